"""Piecewise linear models of the blocks, which the cutting-plane masters minimise on rank 0.

`ValueModel` bounds the cost as a function of the pins' values from below: Benders' master.
`PriceModel` does the same for the negated dual function: it is the dual of Dantzig and Wolfe's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.methods.decomposition.highs import load, run
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.subsystem import Verdict

#: Beyond this many blocks, neighbours share their cuts, so that the master stays small.
_MOST_CUTS = 256
#: Tighter than the blocks' tolerance, so that a block never repeats a cut that the master holds.
_MASTER_TOLERANCE = 1e-9
#: Cuts give way by this much, or rounding in two opposite ones would exclude every drive.
_GIVE = 1e-8

Box = tuple[Floats, Floats]


@dataclass(frozen=True)
class Wiring:
    """The pins of all ranks, end to end. See `Network`."""

    net: Integers
    owner: Integers
    block_units: Floats


@dataclass(frozen=True)
class Proposal:
    """The minimum of a model. It is `empty` if cuts exclude every point, `open` if unbounded."""

    outcome: Literal["optimal", "empty", "open", "failed"]
    point: Floats
    #: The model's value, and the part of that which is the hub's and therefore exact.
    value: float = -np.inf
    hub_value: float = np.nan
    #: Whether the box kept the model from falling further.
    confined: bool = True
    columns: Any = None
    duals: Any = None


class Model:
    """An LP that starts as the hub. A point has one coordinate for each distinct drive."""

    #: Each pin's coordinate, and each coordinate's share of a trust region's radius.
    coordinate: Integers
    widths: Floats

    def __init__(self, network: Network, wiring: Wiring) -> None:
        self._hub, self._wiring = network.hub.batch, wiring
        self._highs = load(self._hub)
        self._highs.setOptionValue("primal_feasibility_tolerance", _MASTER_TOLERANCE)
        self._highs.setOptionValue("dual_feasibility_tolerance", _MASTER_TOLERANCE)
        self._series = wiring.net >= len(network.variables)
        self._unknown = np.append(network.variables, network.constraints)[wiring.net]
        #: For each round of cuts: each block's row or column (or -1), and the pins' entries.
        self._rounds: list[tuple[Integers, Floats]] = []

    def add(self, verdicts: Floats, numbers: Floats, vectors: Floats) -> None:
        """Take one cut from each block."""
        raise NotImplementedError

    def solve(self, box: Box | None) -> Proposal:
        raise NotImplementedError

    def opposite(self, proposal: Proposal) -> Floats:
        """Return the mixture of the blocks' answers that proves a proposal's value."""
        raise NotImplementedError

    def excludes_all(self) -> bool:
        """Tell whether the cuts leave no point, however large the box."""
        return self.solve(None).outcome == "empty"

    def refutation(self) -> tuple[Floats, list[Floats]]:
        """Show that the cuts exclude every point, which may spoil the model.

        Return the hub's part of a ray, and for each round the share of each block's ray.
        """
        raise NotImplementedError

    def _shares(self, multipliers: Floats) -> list[Floats]:
        padded = np.append(multipliers, 0.0)
        return [padded[np.minimum(places, len(multipliers))] for places, _ in self._rounds]

    def _mixture(self, multipliers: Floats) -> Floats:
        mixed = np.zeros(len(self._series))
        for shares, (_, vectors) in zip(self._shares(multipliers), self._rounds, strict=True):
            mixed += shares[self._wiring.owner] * vectors
        return mixed

    def _add_columns(self, cost: Floats, bounds: tuple[Any, Any], *entries: Any) -> Integers:
        first, count = self._highs.getNumCol(), len(cost)
        lower, upper = (np.broadcast_to(side, count) for side in bounds)
        self._highs.addCols(count, cost, lower, upper, *_compressed(count, *entries))
        return first + np.arange(count)

    def _add_rows(self, lower: Floats, upper: Any, *entries: Any) -> Integers:
        first, count = self._highs.getNumRow(), len(lower)
        upper = np.broadcast_to(upper, count)
        self._highs.addRows(count, lower, upper, *_compressed(count, *entries))
        return first + np.arange(count)


def _compressed(
    count: int, major: Any = (), minor: Any = (), values: Any = ()
) -> tuple[int, Integers, Integers, Floats]:
    """Return triplets as HiGHS takes new rows or columns. Entries at one place add up."""
    major, minor = np.asarray(major, np.int64), np.asarray(minor, np.int64)
    width = int(minor.max(initial=0)) + 1
    places, place = np.unique(major * width + minor, return_inverse=True)
    sums = np.bincount(place, np.broadcast_to(values, len(place)), len(places))
    places, sums = places[sums != 0.0], sums[sums != 0.0]
    return len(sums), np.searchsorted(places // width, np.arange(count)), places % width, sums


class ValueModel(Model):
    """Minimises the hub's cost plus, for each bundle of blocks, an `estimate` above its cuts.

    Without `costs`, any point that no feasibility cut excludes will do.
    """

    def __init__(self, network: Network, wiring: Wiring, costs: bool = True) -> None:
        super().__init__(network, wiring)
        hub, rows = self._hub, self._unknown[self._series]
        column = self._unknown.copy()
        free = (-np.inf, np.inf)
        column[self._series] = self._add_columns(
            np.zeros(len(rows)), free, np.arange(len(rows)), rows, 1.0
        )
        self._columns, self.coordinate = np.unique(column, return_inverse=True)
        self.widths = np.ones(len(self._columns))
        self._lower = np.append(hub.lower.shared, np.full(len(rows), -np.inf))[self._columns]
        self._upper = np.append(hub.upper.shared, np.full(len(rows), np.inf))[self._columns]
        self._allocate_everything(network.constraints)
        blocks = len(wiring.block_units)
        self._bundle = np.arange(blocks) * min(blocks, _MOST_CUTS) // blocks
        self._weights = np.bincount(self._bundle, wiring.block_units).astype(np.float64)
        self._estimates = self._add_columns(self._weights, (0.0, 0.0))
        self._has_cut = np.zeros(len(self._weights), bool)
        self._costs = costs
        if not costs:
            self._highs.changeColsCost(
                hub.variables, np.arange(hub.variables), 0.0 * hub.cost.shared
            )

    def _allocate_everything(self, entered: Integers) -> None:
        """Make one-sided constraints on the blocks alone tight: a block need not use its share."""
        lower, upper = self._hub.row_lower.shared[entered], self._hub.row_upper.shared[entered]
        tight = (np.isinf(lower) != np.isinf(upper)) & ~np.isin(entered, self._hub.matrix.rows)
        sides = np.where(np.isinf(lower), upper, lower)[tight]
        self._highs.changeRowsBounds(len(sides), entered[tight], sides, sides)

    def add(self, verdicts: Floats, numbers: Floats, vectors: Floats) -> None:
        """A solved block costs at least `number + vector' x`; a cut is `vector' x <= number`."""
        owner, bundle = self._wiring.owner, self._bundle
        places, factors = np.full(len(verdicts), -1), np.ones(len(verdicts))
        whole = np.bincount(bundle, verdicts != Verdict.SOLVED) == 0
        whole &= self._costs
        solved, row = whole[bundle], (np.cumsum(whole) - 1)[bundle]
        factors[solved] = 1.0 / self._weights[bundle[solved]]
        pins = solved[owner]
        added = self._add_rows(
            np.bincount(bundle, factors * numbers)[whole],
            np.inf,
            np.append(row[owner[pins]], np.arange(whole.sum())),
            np.append(self._columns[self.coordinate[pins]], self._estimates[whole]),
            np.append(-(factors[owner] * vectors)[pins], np.ones(whole.sum())),
        )
        places[solved] = added[row[solved]]
        new = self._estimates[whole & ~self._has_cut]
        self._highs.changeColsBounds(len(new), new, np.full(len(new), -np.inf), np.inf + new)
        self._has_cut |= whole

        cut = np.flatnonzero(verdicts == Verdict.CUT)
        cut = cut[np.unique(bundle[cut], return_index=True)[1]]
        pins = np.isin(owner, cut)
        entries = np.searchsorted(cut, owner[pins]), self._columns[self.coordinate[pins]]
        places[cut] = self._add_rows(-numbers[cut] - _GIVE, np.inf, *entries, -vectors[pins])
        self._rounds.append((places, factors[owner] * vectors))

    def solve(self, box: Box | None) -> Proposal:
        lower, upper = self._lower, self._upper
        if box is not None:
            lower, upper = np.clip(box[0], lower, upper), np.clip(box[1], lower, upper)
        self._highs.changeColsBounds(len(lower), self._columns, lower, upper)
        outcome = run(self._highs, confirm=True)
        if outcome != "optimal":
            names: Any = {"infeasible": "empty", "unbounded": "open", "failed": "failed"}
            return Proposal(names[outcome], lower)
        solution = self._highs.getSolution()
        columns, slopes = np.array(solution.col_value), np.array(solution.col_dual)[self._columns]
        pressed = np.where(slopes > 0.0, lower > self._lower, upper < self._upper)
        hub_value = (
            self._hub.constant.shared[0] + self._hub.cost.shared @ columns[: self._hub.variables]
        )
        return Proposal(
            "optimal",
            columns[self._columns],
            self._highs.getObjectiveValue() if self._has_cut.all() else -np.inf,
            hub_value,
            bool((pressed & (slopes != 0.0)).any()),
            columns,
            np.array(solution.row_dual),
        )

    def opposite(self, proposal: Proposal) -> Floats:
        return self._mixture(proposal.duals)

    def refutation(self) -> tuple[Floats, list[Floats]]:
        """The duals of the least violation are Farkas's ray, as the model has no costs."""
        rows = np.tile(np.arange(self._highs.getNumRow()), 2)
        signs = np.repeat([1.0, -1.0], len(rows) // 2)
        self._add_columns(np.ones(len(rows)), (0.0, np.inf), np.arange(len(rows)), rows, signs)
        run(self._highs)
        duals = np.array(self._highs.getSolution().row_dual)
        return duals[: self._hub.constraints], self._shares(duals)


class PriceModel(Model):
    """Mixes the blocks' answers into a point that the nets and the hub allow. Prices are duals.

    A box on the prices is a market that buys and sells any amount at the box's two sides.
    """

    def __init__(self, network: Network, wiring: Wiring) -> None:
        super().__init__(network, wiring)
        parallel = ~self._series
        read, row = self._unknown[parallel], self._unknown.copy()
        row[parallel] = self._add_rows(0.0 * read, 0.0, np.arange(len(read)), read, -1.0)
        self._rows, self.coordinate = np.unique(row, return_inverse=True)
        self.widths = np.ones(len(self._rows))
        self.widths[self.coordinate[parallel]] = wiring.block_units[wiring.owner[parallel]]
        self._mixtures = self._add_rows(0.0 * wiring.block_units, 0.0)
        self._has_point = np.zeros(len(self._mixtures), bool)
        signs = np.repeat([1.0, -1.0], len(self._rows))
        entries = np.arange(len(signs)), np.tile(self._rows, 2), signs
        self._market = self._add_columns(0.0 * signs, (0.0, 0.0), *entries)

    def add(self, verdicts: Floats, numbers: Floats, vectors: Floats) -> None:
        """A solved block offers the values `vector` at the cost `number`; a cut is a ray."""
        solved = np.flatnonzero(verdicts == Verdict.SOLVED)
        places = self._add_columns(
            numbers + _GIVE * self._wiring.block_units * (verdicts == Verdict.CUT),
            (0.0, np.inf),
            np.append(self._wiring.owner, solved),
            np.append(self._rows[self.coordinate], self._mixtures[solved]),
            np.append(vectors, np.ones(len(solved))),
        )
        new = self._mixtures[solved[~self._has_point[solved]]]
        self._highs.changeRowsBounds(len(new), new, np.ones(len(new)), np.ones(len(new)))
        self._has_point[solved] = True
        self._rounds.append((places, vectors))

    def solve(self, box: Box | None) -> Proposal:
        market, count = self._market, len(self._market)
        if box is not None:
            self._highs.changeColsCost(count, market, np.append(box[1], -box[0]))
        volume = np.full(count, 0.0 if box is None else np.inf)
        self._highs.changeColsBounds(count, market, np.zeros(count), volume)
        outcome = run(self._highs, confirm=True)
        if outcome != "optimal":
            names: Any = {"infeasible": "open", "unbounded": "empty", "failed": "failed"}
            return Proposal(names[outcome], 0.0 * self.widths)
        solution, objective = self._highs.getSolution(), self._highs.getObjectiveValue()
        columns, duals = np.array(solution.col_value), np.array(solution.row_dual)
        return Proposal(
            "optimal",
            duals[self._rows],
            -objective if self._has_point.all() else -np.inf,
            duals[self._mixtures[self._has_point]].sum() - objective,
            bool((columns[market] > _MASTER_TOLERANCE).any()),
            columns,
            duals,
        )

    def opposite(self, proposal: Proposal) -> Floats:
        return self._mixture(proposal.columns)

    def excludes_all(self) -> bool:
        """The LP cannot tell: until the answers mix into a point, it is infeasible as well."""
        return self._steepest()[0] < -_GIVE

    def refutation(self) -> tuple[Floats, list[Floats]]:
        columns = self._steepest()[1]
        return columns[: self._hub.variables], self._shares(columns)

    def _steepest(self) -> tuple[float, Floats]:
        """Return the slope and the steepest direction in the unit cube that no bound stops."""
        lp = self._highs.getLp()
        upper = np.array(lp.col_upper_)
        upper[self._market] = 0.0
        lp.col_lower_, lp.col_upper_ = _cone(lp.col_lower_, upper, 1.0)
        lp.row_lower_, lp.row_upper_ = _cone(lp.row_lower_, lp.row_upper_, np.inf)
        lp.offset_ = 0.0
        highs = load(self._hub)
        highs.passModel(lp)
        run(highs)
        return highs.getObjectiveValue(), np.array(highs.getSolution().col_value)


def _cone(lower: Floats, upper: Floats, reach: float) -> Box:
    return np.where(np.isinf(lower), -reach, 0.0), np.where(np.isinf(upper), reach, 0.0)
