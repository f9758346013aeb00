"""One block of an optimal power flow: its variables, its rows and their names, in per unit."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats, Integers
from thevopt.formats.matpower import POLYNOMIAL, Bus, Cost, DcLine, Gen
from thevopt.models.power_equations import Branches, Nodes, Polynomials, PowerEquations
from thevopt.models.power_grid import ROOT, Division, Grid
from thevopt.models.power_start import Start
from thevopt.problem.batch import Entries, Values
from thevopt.problem.nonlinear import NonlinearBatch

_DEGREES = float(np.degrees(1.0))


@dataclass(frozen=True)
class Group:
    """Consecutive variables or rows of one kind, such as "Pg", for some rows of a case's table."""

    kind: str
    elements: Integers
    #: What names call each element: a bus's number, or another element's row from 1.
    numbers: Integers
    places: slice


class Groups(Sequence[str]):
    """The variables or the rows of a block. As a sequence it gives their names, made on demand."""

    def __init__(self) -> None:
        self.groups: list[Group] = []
        self._fields: list[Floats] = []

    def add(
        self, kind: str, elements: Integers, *fields: ArrayLike, numbers: Any = None
    ) -> Integers:
        """Append a group with its unit, bounds and start in that unit, and return its places."""
        places = slice(len(self), len(self) + len(elements))
        self.groups.append(
            Group(kind, elements, elements + 1 if numbers is None else numbers, places)
        )
        table = np.array(np.broadcast_arrays(elements, *fields)[1:], np.float64)
        table[1:] /= table[0]
        self._fields.append(table)
        return np.arange(places.start, places.stop)

    def fields(self) -> Floats:
        """Return the units, then the lower bounds, upper bounds and starts in per unit."""
        return np.hstack(self._fields)

    def __len__(self) -> int:
        return self.groups[-1].places.stop if self.groups else 0

    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        if isinstance(index, range):
            return [self[each] for each in index]
        group = self.groups[bisect.bisect_right(self.groups, index, key=lambda g: g.places.stop)]
        return f"{group.kind}[{group.numbers[index - group.places.start]}]"


def area_batch(grid: Grid, division: Division, block: int, start: Start) -> NonlinearBatch:
    """Build the root or an area."""
    return _Area(grid, division, block, start).batch()


class _Area:
    """The root's variables start with all angles and then all magnitudes, and its rows with the
    active and then the reactive balances, which is how the areas find their ports.
    """

    def __init__(self, grid: Grid, division: Division, block: int, start: Start) -> None:
        self.grid, self.division, self.block, self.start = grid, division, block, start
        self.case, self.base = grid.case, grid.case.base_mva
        self.variables, self.rows = Groups(), Groups()
        self.entries: list[tuple[Integers, Integers, Floats]] = []
        self.prices: list[tuple[Integers, Floats]] = []
        self.polynomials: list[tuple[Integers, Floats]] = []

        self.buses = np.flatnonzero(division.blocks == block)
        branches = np.flatnonzero(
            grid.live_branches & (division.blocks[grid.ends].max(axis=1) == block)
        )
        self.branches = branches[np.argsort(np.isinf(grid.ratings(branches)), kind="stable")]
        self.boundary = np.setdiff1d(grid.ends[branches], self.buses)
        self.node = np.full(len(self.case.bus), -1)
        nodes = np.concatenate([self.buses, self.boundary])
        self.node[nodes] = np.arange(len(nodes))
        self.dc_lines = np.flatnonzero(grid.live_dc_lines & (block == ROOT))

        self.add_buses()
        self.add_generators(
            np.flatnonzero(grid.live_gens & (division.blocks[grid.gen_bus] == block))
        )
        self.add_dc_lines()

    def put(self, rows: Integers, columns: Integers, values: ArrayLike) -> None:
        self.entries.append((rows, columns, np.broadcast_to(values, rows.shape)))

    def add_buses(self) -> None:
        buses, bus, start = self.buses, self.case.bus[self.buses], self.start
        numbers = bus[:, Bus.BUS_I].astype(np.int64)
        freedom = np.where(self.grid.references[buses], 0.0, np.inf)
        angles = bus[:, Bus.VA] - freedom, bus[:, Bus.VA] + freedom
        magnitudes = np.maximum(bus[:, Bus.VMIN], 0.0), bus[:, Bus.VMAX]
        self.variables.add("Va", buses, _DEGREES, *angles, start.angles[buses], numbers=numbers)
        self.variables.add("Vm", buses, 1.0, *magnitudes, start.magnitudes[buses], numbers=numbers)
        line, ends = self.case.dcline[self.dc_lines], self.node[self.grid.dc_ends[self.dc_lines]]
        active = bus[:, Bus.PD] + np.bincount(ends[:, 1], line[:, DcLine.LOSS0], len(buses))
        for kind, load in (("P", active), ("Q", bus[:, Bus.QD])):
            self.rows.add(kind, buses, self.base, load, load, numbers=numbers)

    def add_power(self, kind: str, elements: Integers, lower: Floats, upper: Floats) -> Integers:
        start = np.clip(0.0, lower, upper)
        bounded = np.isfinite(lower) & np.isfinite(upper)
        start[bounded] = 0.5 * (lower[bounded] + upper[bounded])
        return self.variables.add(kind, elements, self.base, lower, upper, start)

    def add_generators(self, gens: Integers) -> None:
        gen, node = self.case.gen[gens], self.node[self.grid.gen_bus[gens]]
        limits = gen[:, Gen.PMIN], gen[:, Gen.PMAX]
        active = self.variables.add("Pg", gens, self.base, *limits, self.start.dispatch[gens])
        reactive = self.add_power("Qg", gens, gen[:, Gen.QMIN], gen[:, Gen.QMAX])
        self.put(node, active, 1.0)
        self.put(len(self.buses) + node, reactive, 1.0)
        self.add_costs("Pg", gens, active, self.case.gencost[gens])
        if len(self.case.gencost) > len(self.case.gen):
            self.add_costs("Qg", gens, reactive, self.case.gencost[len(self.case.gen) + gens])

        def add_lines(kind: str, which: Integers, slope: Floats, *sides: ArrayLike) -> None:
            rows = self.rows.add(kind, gens[which], self.base, *sides)
            self.put(rows, reactive[which], 1.0)
            self.put(rows, active[which], -slope)

        loads = np.flatnonzero(self.grid.fixed_ratios[gens])
        ratio = (gen[loads, Gen.QMIN] + gen[loads, Gen.QMAX]) / gen[loads, Gen.PMIN]
        add_lines("power_factor", loads, ratio, 0.0, 0.0)
        curved = np.flatnonzero(gen[:, Gen.PC1] != gen[:, Gen.PC2])
        p1, p2, low1, high1, low2, high2 = gen[curved, Gen.PC1 : Gen.QC2MAX + 1].T
        low, high = (low2 - low1) / (p2 - p1), (high2 - high1) / (p2 - p1)
        add_lines("capability_min", curved, low, low1 - low * p1, np.inf)
        add_lines("capability_max", curved, high, -np.inf, high1 - high * p1)

    def add_dc_lines(self) -> None:
        lines, line = self.dc_lines, self.case.dcline[self.dc_lines]
        source, sink = self.node[self.grid.dc_ends[lines]].T
        sent = self.add_power("Pdc", lines, line[:, DcLine.PMIN], line[:, DcLine.PMAX])
        self.put(source, sent, -1.0)
        self.put(sink, sent, 1.0 - line[:, DcLine.LOSS1])
        for kind, node, least in (
            ("Qdc_from", source, DcLine.QMINF),
            ("Qdc_to", sink, DcLine.QMINT),
        ):
            reactive = self.add_power(kind, lines, line[:, least], line[:, least + 1])
            self.put(len(self.buses) + node, reactive, 1.0)
        if len(self.case.dclinecost):
            self.add_costs("Pdc", lines, sent, self.case.dclinecost[lines])

    def add_costs(self, kind: str, elements: Integers, columns: Integers, costs: Floats) -> None:
        """Price some variables by rows of a cost table, whose outputs are in MW or MVAr."""
        smooth = costs[:, Cost.MODEL] == POLYNOMIAL
        counts, numbers = costs[:, Cost.NCOST].astype(np.int64), costs[:, Cost.COST :]
        for count in np.unique(counts[smooth]):
            which = smooth & (counts == count)
            scaled = numbers[which, :count] * self.base ** np.arange(count - 1.0, -1.0, -1.0)
            self.polynomials.append((columns[which], scaled))
        if not smooth.all():
            self.add_pieces(kind, elements[~smooth], columns[~smooth], costs[~smooth])

    def add_pieces(self, kind: str, elements: Integers, columns: Integers, costs: Floats) -> None:
        """Hold a variable for each cost above all its segments' lines, as MATPOWER does."""
        counts, numbers = costs[:, Cost.NCOST].astype(np.int64), costs[:, Cost.COST :]
        owner, segment = np.nonzero(np.arange(counts.max()) < counts[:, None] - 1)
        x, y, next_x, next_y = (numbers[owner, 2 * segment + offset] for offset in range(4))
        slope = (next_y - y) / (next_x - x)
        # In this unit a cost changes about as fast as the output does.
        unit, start = np.ones(len(costs)), np.full(len(costs), -np.inf)
        np.maximum.at(unit, owner, self.base * np.abs(slope))
        np.maximum.at(start, owner, np.maximum(y, next_y))
        cost = self.variables.add(f"cost_{kind}", elements, unit, -np.inf, np.inf, start)
        self.prices.append((cost, unit))
        for each in range(counts.max() - 1):
            k = np.flatnonzero(segment == each)
            units, sides = unit[owner[k]], (y[k] - slope[k] * x[k], np.inf)
            rows = self.rows.add(f"segment{each + 1}_{kind}", elements[owner[k]], units, *sides)
            self.put(rows, cost[owner[k]], 1.0)
            self.put(rows, columns[owner[k]], -slope[k] * self.base / units)

    def both(self, own: int) -> tuple[Integers, Integers]:
        """Return the nodes' first and second places, given the number of the block's own."""
        inner, outer = np.arange(len(self.buses)), own + np.arange(len(self.boundary))
        return np.concatenate([inner, outer]), np.concatenate(
            [inner + len(inner), outer + len(outer)]
        )

    def network(self, costs: Polynomials) -> PowerEquations:
        """Add the limits of the branches, which completes the rows, and return the equations."""
        branches, ends = self.branches, self.node[self.grid.ends[self.branches]].T.copy()
        ratings = self.grid.ratings(branches)
        ratings = ratings[np.isfinite(ratings)]
        rated = branches[: len(ratings)]
        limits = [
            self.rows.add(end, rated, self.base, -np.inf, ratings / 2) for end in ("Sf", "St")
        ]
        angle, magnitude = self.both(len(self.variables))
        least, most = self.grid.angle_limits(branches)
        k = np.flatnonzero(np.isfinite(least) | np.isfinite(most))
        rows = self.rows.add("angle", branches[k], _DEGREES, least[k], most[k])
        self.put(rows, angle[ends[0, k]], 1.0)
        self.put(rows, angle[ends[1, k]], -1.0)
        bus = self.case.bus[self.buses]
        shunt = np.pad(bus[:, Bus.GS] + 1j * bus[:, Bus.BS], (0, len(self.boundary))) / self.base
        return PowerEquations(
            Nodes(angle, magnitude, *self.both(len(self.rows)), shunt),
            Branches(ends, *self.grid.admittances(branches), ratings / self.base, np.array(limits)),
            costs,
            len(self.rows) + 2 * len(self.boundary),
        )

    def objective(self) -> tuple[float, Floats, Polynomials]:
        """Return the constant, the linear costs and the rest."""
        width = max([2, *(table.shape[1] for _, table in self.polynomials)])
        terms = np.zeros((len(self.variables), width))
        for columns, table in self.polynomials:
            terms[columns, width - table.shape[1] :] = table
        for columns, prices in self.prices:
            terms[columns, -2] = prices
        curved = np.flatnonzero(terms[:, :-2].any(axis=1))
        return terms[:, -1].sum(), terms[:, -2].copy(), Polynomials(curved, terms[curved, :-2])

    def batch(self) -> NonlinearBatch:
        constant, cost, polynomials = self.objective()
        equations = self.network(polynomials)
        smooth = (*equations.jacobian_pattern(), np.zeros(equations.jacobian_entries))
        rows, columns, values = map(np.concatenate, zip(smooth, *self.entries, strict=True))
        units, lower, upper, start = self.variables.fields()
        row_units, row_lower, row_upper = self.rows.fields()
        rooted = np.flatnonzero(self.division.blocks == ROOT)
        places = np.searchsorted(rooted, self.boundary)
        ports = np.zeros((2 * len(places), 2), np.int64)
        ports[:, 1] = np.concatenate([places, len(rooted) + places])
        root = self.block == ROOT
        name = "root" if root else f"area {self.division.labels[self.block]:g}"
        return NonlinearBatch(
            paths=np.full((1, 0 if root else 1), self.block, np.int32),
            weights=np.ones(1),
            cost=Values(cost),
            lower=Values(lower),
            upper=Values(upper),
            row_lower=Values(row_lower),
            row_upper=Values(row_upper),
            matrix=Entries(rows, columns, Values(values)),
            hessian=Entries(
                *equations.hessian_pattern(), Values(np.zeros(equations.hessian_entries))
            ),
            constant=Values(np.array([constant])),
            port_variables=ports,
            port_constraints=ports,
            variable_names=self.variables,
            constraint_names=self.rows,
            naming=lambda _: name,
            functions=equations,
            start=start,
            units=np.concatenate([units, row_units]),
        )
