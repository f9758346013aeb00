"""The update of the nets, which every circuit shares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.pinning import with_sums
from thevopt.methods.decomposition.programs import objectives, product
from thevopt.methods.decomposition.subsystem import Programs, Verdict
from thevopt.parallel.timing import phase
from thevopt.problem.batch import Batch
from thevopt.problem.nonlinear import NonlinearBatch

#: Averages of the blocks' solutions meet their common constraints this well, relative to size.
_SATISFIED = 1e-8


@dataclass(frozen=True)
class Settled:
    """Values that the nets and the hub allow, and prices at which the hub would choose them."""

    verdict: Verdict
    values: Floats
    prices: Floats
    hub_cost: float
    #: On rank 0 only.
    hub_values: Floats
    hub_duals: Floats


class Nets:
    """Finds the pin values `v` that minimise

        hub's cost + 1/2 sum(conductances * (v - targets)**2)

    The hub sees each net as one source: conductances add in parallel, and resistances in series.
    With no cost or constraint in the hub this is the slides' average, `(E'E)^-1 E' x`.
    """

    def __init__(self, network: Network) -> None:
        self._network = network
        self._series = np.arange(network.nets) >= len(network.variables)
        self._hub = _HubProx(network) if network.comm.rank == 0 else None

    @phase("master")
    def settle(self, targets: Floats, conductances: Floats) -> Settled:
        """Collective."""
        network, series = self._network, self._series
        sizes = np.where(network.series, 1.0 / conductances, conductances)
        size, source = network.by_net(sizes, np.where(network.series, 1.0, sizes) * targets)
        message, hub_values, hub_duals = np.zeros(network.nets + 2), np.zeros(0), np.zeros(0)
        if self._hub is not None:
            sources = np.where(series, source, source / size)
            verdict, cost, hub_values, hub_duals = self._hub.solve(
                sources, np.where(series, 1.0 / size, size)
            )
            levels = hub_values[self._hub.pins]
            message[:] = verdict, cost, *np.where(series, (levels - sources) / size, levels)
            hub_values = hub_values[: network.hub.batch.variables]
        network.comm.broadcast(message)
        common = message[2:][network.net]
        values = np.where(network.series, targets + common / conductances, common)
        prices = np.where(network.series, common, conductances * (common - targets))
        return Settled(Verdict(int(message[0])), values, prices, message[1], hub_values, hub_duals)

    def consistent_part(self, pins: Floats) -> Floats:
        """Project on the moves that keep each parallel net level and each series net's sum."""
        network = self._network
        sums, counts = network.by_net(pins, np.ones(len(pins)))
        means = (sums / counts)[network.net]
        return np.where(network.series, pins - means, means)


class _HubProx:
    """The hub, with one more variable for the sum on each series net."""

    def __init__(self, network: Network) -> None:
        hub, entered = network.hub.batch, network.constraints
        sums = hub.variables + np.arange(len(entered))
        self.pins = np.append(network.variables, sums)
        self._batch = batch = with_sums(hub, entered)
        self._programs = Programs(batch, self.pins)
        # A constraint on a sum alone is a bound on that sum.
        alone = ~np.isin(entered, hub.matrix.rows)
        self._rows, self._sums = entered[alone], sums[alone]
        self._lower, self._upper = batch.lower.row(0), batch.upper.row(0)
        self._lower[self._sums] = batch.row_lower.shared[self._rows]
        self._upper[self._sums] = batch.row_upper.shared[self._rows]

    def solve(self, sources: Floats, conductances: Floats) -> tuple[Verdict, float, Floats, Floats]:
        """Return the verdict, the hub's cost, its values and its duals."""
        batch = self._batch
        values = self._separately(sources, conductances)
        if values is not None and _satisfies(batch, values):
            prices, duals = np.zeros(batch.variables), np.zeros(batch.constraints)
            prices[self.pins] = conductances * (values[self.pins] - sources)
            duals[self._rows] = prices[self._sums]
            return Verdict.SOLVED, objectives(batch, values[None, :])[0], values, duals
        answer = self._programs.prox(sources[None, :], conductances[None, :])
        assert answer.inside is not None
        duals = batch.weights[0] * answer.inside.duals[0]
        return answer.verdicts[0], answer.costs[0], answer.inside.values[0], duals

    def _separately(self, sources: Floats, conductances: Floats) -> Floats | None:
        """Minimise over each variable's bounds, if the cost is separable."""
        batch, hessian = self._batch, self._batch.hessian
        if isinstance(batch, NonlinearBatch) or (hessian.rows != hessian.columns).any():
            return None
        slopes = batch.cost.row(0)
        slopes[self.pins] -= conductances * sources
        bends = np.bincount(hessian.rows, hessian.values.shared, batch.variables).astype(float)
        bends[self.pins] += conductances
        downhill = np.where(slopes == 0.0, 0.0, np.copysign(np.inf, -slopes))
        best = np.divide(-slopes, bends, out=downhill, where=bends > 0.0)
        return np.clip(best, self._lower, self._upper)


def _satisfies(batch: Batch, values: Floats) -> bool:
    if not np.isfinite(values).all():
        return False
    activities = product(batch.matrix, values[None, :], batch.constraints)[0]
    excess = np.maximum(batch.row_lower.shared - activities, activities - batch.row_upper.shared)
    return bool((excess <= _SATISFIED * (1.0 + np.abs(activities))).all())
