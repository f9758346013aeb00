"""Primal, dual, prox and momentum decomposition as one time-stepper (Boyd's circuits).

    method     on the wires         the blocks are driven    state
    primal     C                    at fixed values          values v
    dual       L                    at fixed prices          prices y
    prox       L parallel to R      through R                v and y
    momentum   L, R and C           through R                v, y and their rates of change

In each, the blocks answer with values x, and with g the wire's conductance over one time step

    v <- the values nearest to x - y / g that the nets allow
    y <- y + g (v - x)

For a capacitor, y is the price that the blocks have just answered, and x is v.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.conclusion import assess_witnesses
from thevopt.methods.decomposition.engine import FULL_ACCURACY
from thevopt.methods.decomposition.network import Network, Reply
from thevopt.methods.decomposition.record import Ending, Record, Witness
from thevopt.methods.decomposition.settling import Nets, Settled
from thevopt.methods.decomposition.storing import resume
from thevopt.methods.decomposition.subsystem import Verdict
from thevopt.methods.decomposition.wires import STIFF, Wire

#: Steps between attempts at the bounds that a method does not get for free.
_PROBE_EVERY = 5
#: A method that lacks a bound after this many steps has the problem tested for one.
_PATIENCE = 50
#: Blocks solve to this share of the error that is left, and at first to the roughest tolerance.
_ACCURACY_SHARE, _ROUGHEST = 0.02, 1e-4
#: A step to satisfy cuts goes this far past them, so as to end strictly inside.
_OVERSHOOT = 1.5


@dataclass(frozen=True)
class Residuals:
    """Relative distances from the circuit's equilibrium."""

    primal: float
    dual: float
    #: What the two residuals are worth at the present prices and values, against the objective.
    worth: float
    objective: float

    @property
    def largest(self) -> float:
        return max(self.primal, self.dual, self.worth)


def run_circuit(
    record: Record, wire: Wire, start: tuple[Floats, Floats], diagnose: Callable[[], Ending | None]
) -> Ending:
    """Step in time until the bounds meet or both residuals are small. Collective."""
    network, nets = record.network, Nets(record.network)
    saved = resume(record, lambda: wire.saved({"values": [values], "prices": [prices]}))
    if saved:
        (values,), (prices,) = saved.pins["values"], saved.pins["prices"]
        wire.restore(saved)
    else:
        now = nets.settle(*wire.begin(*start))
        if now.verdict != Verdict.SOLVED:
            return record.explain(now.verdict, "the root")
        values, prices = now.values, now.prices
    prober, before = _Prober(record, nets, wire), None if saved else now
    accuracy = _ROUGHEST
    while True:
        network.settle_for(accuracy)
        reply = wire.drive(values, prices)
        if ending := record.trouble(reply):
            return ending
        if reply.worst == Verdict.CUT:
            now = _step_inside(network, nets, wire, reply, values, prices)
        else:
            conductances = wire.conductances(reply)
            current = reply.prices if wire.kind == "at_values" else prices
            now = nets.settle(reply.values - current / conductances, conductances)
        if now.verdict != Verdict.SOLVED:
            return record.explain(now.verdict, "the root")
        residuals = _residuals(network, reply, now)
        latest = prober.observe(before, reply, now)
        values, prices = wire.advance(values, prices, reply, now)
        exact = wire.kind != "prox" or accuracy <= max(0.1 * record.tol, FULL_ACCURACY)
        converged = exact and residuals.largest <= record.tol and _holds(record, reply, now)
        accuracy = _accuracy(min(residuals.largest, record.gap), accuracy)
        ending = record.log(
            converged,
            **(
                latest
                if network.convex
                else {"objective": network.tree.sense * residuals.objective}
            ),
            primal_residual=residuals.primal,
            dual_residual=residuals.dual,
        )
        if ending is None and record.iterations == _PATIENCE:
            ending = diagnose()
        if ending is not None:
            if record.gap > record.tol and (converged or record.point is None):
                _keep_iterate(record, reply, now, residuals)
            return ending
        before = now


def _accuracy(error: float, before: float) -> float:
    """Return the tolerance for the blocks' next answers, which only ever tightens."""
    return max(min(before, _ACCURACY_SHARE * error), FULL_ACCURACY)


def _holds(record: Record, reply: Reply, now: Settled) -> bool:
    """Tell whether the iterate meets the original constraints, which may magnify a mismatch."""
    found = assess_witnesses(record.network, Witness(np.nan, reply, now.hub_values), None)
    return found.primal_residual <= record.tol


def _keep_iterate(record: Record, reply: Reply, now: Settled, residuals: Residuals) -> None:
    if reply.worst == Verdict.SOLVED:
        record.point = Witness(residuals.objective, reply, now.hub_values)
        record.prices = Witness(residuals.objective, reply, now.hub_duals)
        record.dual_residual = residuals.dual


def _residuals(network: Network, reply: Reply, now: Settled) -> Residuals:
    """Measure how far the blocks' answers are from what the nets have settled on."""
    if reply.worst != Verdict.SOLVED:
        return Residuals(np.inf, np.inf, np.inf, np.nan)
    apart, unpaid = np.abs(reply.values - now.values), np.abs(reply.prices - now.prices)
    sizes = apart, np.abs(now.values), unpaid / network.units, np.abs(now.prices) / network.units
    largest = network.comm.allreduce([each.max(initial=0.0) for each in sizes], "max")
    worth = apart @ np.abs(now.prices) + unpaid @ np.abs(now.values)
    cost, worth = network.comm.allreduce([reply.costs.sum(), worth])
    objective = now.hub_cost + cost
    primal, dual = largest[0] / (1.0 + largest[1]), largest[2] / (1.0 + largest[3])
    return Residuals(primal, dual, worth / max(1.0, abs(objective)), objective)


def _step_inside(
    network: Network, nets: Nets, wire: Wire, reply: Reply, values: Floats, prices: Floats
) -> Settled:
    """Move the drive across the sum of the blocks' cuts, by Polyak's step."""
    cut = reply.verdicts == Verdict.CUT
    primal = wire.kind == "at_values"
    normal = (reply.prices if primal else reply.values) * cut[network.owner]
    along = nets.consistent_part(normal)
    along = along if primal else normal - along
    excess, reach, whole = network.comm.allreduce(
        [
            normal @ (values if primal else prices) - reply.costs[cut].sum(),
            normal @ along,
            normal @ normal,
        ]
    )
    move = _OVERSHOOT * excess / max(reach, whole / STIFF) * normal
    if primal:
        return nets.settle(values - move, np.full(len(move), STIFF))
    return nets.settle(values - STIFF * (prices - move), np.full(len(move), 1.0 / STIFF))


@dataclass
class _Mean:
    """A mean of the iterates that favours the later ones."""

    weight: float = 0.0
    parts: tuple[Floats, ...] = ()

    def add(self, weight: float, *parts: Floats) -> None:
        self.weight += weight
        share = weight / self.weight
        pairs = zip(self.parts or parts, parts, strict=True)
        self.parts = tuple(old + share * (new - old) for old, new in pairs)


class _Prober:
    """Proves bounds: from values that all blocks accept, and from prices that bound them all."""

    def __init__(self, record: Record, nets: Nets, wire: Wire) -> None:
        self._record, self._network, self._nets, self._wire = record, record.network, nets, wire
        self._mean = _Mean()

    def observe(self, before: Settled | None, reply: Reply, now: Settled) -> dict[str, float]:
        """Take in a step. Return, for the log, the function that a subgradient master follows."""
        record, kind = self._record, self._wire.kind
        if not self._network.convex:
            return {}
        hub, solved = np.nan, reply.worst == Verdict.SOLVED
        if before is not None and kind == "at_values":
            record.offer_point(hub := before.hub_cost, reply, before.hub_values)
        if before is not None and kind == "at_prices":
            record.offer_prices(hub := self._hub_value(before), reply, before.hub_duals)
        if solved and kind != "prox":
            self._mean.add(record.iterations + 1.0, reply.values, reply.prices)
        if solved and (
            record.iterations % _PROBE_EVERY == _PROBE_EVERY - 1 or not record.iterations
        ):
            self._probe(now if kind == "prox" else self._settled_mean())
        latest = self._network.tree.sense * (hub + reply.total) if solved else np.nan
        return {} if kind == "prox" else {"latest": latest}

    def _settled_mean(self) -> Settled:
        """Subgradient methods converge on the opposite side only in the mean."""
        values, prices = self._mean.parts
        conductances = self._wire.mean_conductances()
        return self._nets.settle(values - prices / conductances, conductances)

    def _probe(self, at: Settled) -> None:
        record, network = self._record, self._network
        untried = network.drives - {self._wire.kind} if at.verdict == Verdict.SOLVED else set()
        if "at_values" in untried:
            record.offer_point(at.hub_cost, network.ask("at_values", at.values), at.hub_values)
        if "at_prices" in untried:
            reply = network.ask("at_prices", at.prices)
            record.offer_prices(self._hub_value(at), reply, at.hub_duals)

    def _hub_value(self, at: Settled) -> float:
        """Return the hub's part of the dual function: it chooses these values at these prices."""
        return at.hub_cost + self._network.comm.sum(float(at.prices @ at.values))
