"""MUMPS as a factorisation of blocks: for those that are large, or that defeat static pivots."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.factor.lanes import LaneFactor
from thevopt.factor.mumps import Mumps
from thevopt.factor.part import Part, Tiling
from thevopt.factor.protocol import Received, Sent
from thevopt.factor.symbolic import Plan
from thevopt.parallel.comm import Communicator

_NONE = np.zeros(0, np.int64)
_EMPTY = np.zeros(0)


class MumpsFactor:
    """One MUMPS factorisation for each of some `blocks` of a part, by default all.

    With a `team`, this rank is its first and the others each have a `Helper`.
    """

    def __init__(
        self,
        part: Part,
        received: Received | None = None,
        sent: Sent | None = None,
        *,
        blocks: Integers | None = None,
        team: Communicator | None = None,
    ) -> None:
        self._part, self._received, self._sent = part, received, sent
        self._blocks = np.arange(part.tiling.count) if blocks is None else blocks
        rows = np.concatenate([part.rows, _NONE if received is None else received.rows])
        columns = np.concatenate([part.columns, _NONE if received is None else received.columns])
        rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        self._border = np.flatnonzero((rows >= part.size) & (columns < part.size))
        self._border_ports = rows[self._border] - part.size
        self._border_unknowns = columns[self._border]
        self._border_values = np.zeros((len(self._blocks), len(self._border)))
        self.places = _places(part.tiling, self._blocks)
        tiling = part.tiling
        spare = np.arange(tiling.count, tiling.groups * tiling.width)
        self._spare_places = _places(tiling, spare if tiling.count - 1 in self._blocks else _NONE)
        self._solvers = [
            Mumps(team or Communicator(), part.size, part.ports, rows, columns)
            for _ in self._blocks
        ]

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        part, received, sent = self._part, self._received, self._sent
        counts = np.zeros(2, np.int64)
        for index, (block, solver) in enumerate(zip(self._blocks, self._solvers, strict=True)):
            values, weight = part.values(block), part.weights[block]
            if received is not None:
                values = np.concatenate([values, received.values[block] / weight])
            self._border_values[index] = values[self._border]
            counts += solver.factor(values, diagonal[self.places[index]])
            if sent is not None:
                sent.values[part.parents[block], sent.places] += weight * solver.complement()
        surplus = int(counts[0]) - len(self._blocks) * int(np.count_nonzero(part.signs < 0))
        return convex_counts(surplus, int(counts[1])) if convex else (surplus, int(counts[1]))

    def condense(self, vector: Floats) -> None:
        part = self._part
        for index, block in enumerate(self._blocks):
            front = np.concatenate([vector[self.places[index]], np.zeros(part.ports)])
            if part.below is not None:
                front[part.places] += part.below.sums[block] / part.weights[block]
            side, terms = front[: part.size], front[part.size :]
            vector[self.places[index]] = side
            if part.above is not None and part.ports:
                inner = self._solvers[index].solve(side)[self._border_unknowns]
                weights = self._border_values[index] * inner
                terms -= np.bincount(self._border_ports, weights, part.ports)
                part.above.sums[part.parents[block], part.slots] += part.weights[block] * terms

    def expand(self, vector: Floats) -> None:
        part = self._part
        for index, block in enumerate(self._blocks):
            above = part.above
            ports = _EMPTY if above is None else above.values[part.parents[block], part.slots]
            weights = self._border_values[index] * ports[self._border_ports]
            pull = np.bincount(self._border_unknowns, weights, part.size)
            solution = self._solvers[index].solve(vector[self.places[index]] - pull)
            vector[self.places[index]] = solution
            if block == part.tiling.count - 1:
                vector[self._spare_places] = solution
            if part.below is not None:
                part.below.values[block] = np.concatenate([solution, ports])[part.places]

    def close(self) -> None:
        for solver in self._solvers:
            solver.close()


class Helper:
    """What a rank without blocks does for the `MumpsFactor` of its team's first rank."""

    def __init__(self, team: Communicator, size: int, ports: int) -> None:
        self._solver, self._ports = Mumps(team, size, ports, _NONE, _NONE), ports

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        self._solver.factor(_EMPTY, _EMPTY)
        return 0, 0

    def condense(self, vector: Floats) -> None:
        if self._ports:
            self._solver.solve(_EMPTY)

    def expand(self, vector: Floats) -> None:
        self._solver.solve(_EMPTY)

    def close(self) -> None:
        self._solver.close()


class MixedFactor:
    """Leaves in vector lanes, of which some `blocks` are left to MUMPS.

    Those keep their lanes with weight 0, so that the kernel's work on them counts for nothing.
    """

    def __init__(self, part: Part, plan: Plan, sent: Sent | None, blocks: Integers) -> None:
        weights = part.weights.copy()
        weights[blocks] = 0.0
        self._lanes = LaneFactor(replace(part, weights=weights), plan, None, sent)
        self._mumps = MumpsFactor(part, None, sent, blocks=blocks)
        self._sides = np.zeros(self._mumps.places.shape)

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        lanes, mumps = (each.factor(diagonal, convex) for each in (self._lanes, self._mumps))
        return lanes[0] + mumps[0], lanes[1] + mumps[1]

    def condense(self, vector: Floats) -> None:
        self._mumps.condense(vector)
        self._sides = vector[self._mumps.places]
        vector[self._mumps.places] = 0.0
        self._lanes.condense(vector)

    def expand(self, vector: Floats) -> None:
        self._lanes.expand(vector)
        vector[self._mumps.places] = self._sides
        self._mumps.expand(vector)

    def close(self) -> None:
        self._mumps.close()


def convex_counts(surplus: int, null: int) -> tuple[int, int]:
    """Count pivots of the wrong sign in a convex problem as the rounding errors that they are."""
    return 0, max(abs(surplus), null)


def _places(tiling: Tiling, lanes: Integers) -> Integers:
    """Return where the unknowns in some lanes are in a flat vector, with one row per lane."""
    groups, within = np.divmod(lanes[:, None], tiling.width)
    places = np.empty((len(lanes), tiling.size), np.int64)
    for start, unknowns in tiling.runs:
        turns = groups * len(unknowns) + np.arange(len(unknowns))
        places[:, unknowns] = start + turns * tiling.width + within
    return places
