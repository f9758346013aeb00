"""The blocks' LPs at given linking variables `y`:

    minimise  e(y) + c' x   subject to  row_lower <= A x + b(y) <= row_upper  and bounds on x

Each row may be violated at the price `penalty`, so that every `y` gives a basis.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.methods.decomposition.highs import KeptBases, Outcome, run
from thevopt.methods.decomposition.programs import all_rows, constant, diagonal
from thevopt.methods.decomposition.subsystem import units_of
from thevopt.methods.rosen.patch import Patch, Standard, Vertex
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.nonlinear import Terms, add_up

#: Derivatives that differ by more than this between two points are not constant.
_SAME = 1e-9


@dataclass(frozen=True)
class Solved:
    """The LPs of a batch at one `y`. Arrays have one row per block."""

    outcome: Outcome
    #: Weighted, without the penalty.
    objective: float
    #: The weighted sum of the rows' violations, and the largest.
    violation: float
    worst: float
    offsets: Floats
    vertices: list[Vertex]


@dataclass(frozen=True)
class Tangent:
    """The gradients of `e`, and the entries of the Jacobians of `b`."""

    gradients: Floats
    entries: Floats


class Subproblems:
    """The blocks of one batch."""

    def __init__(self, batch: Batch, ports: Integers, start: Floats) -> None:
        self.batch, self.ports, self.units = batch, ports, units_of(batch.weights)
        self._terms, self._bases = Terms(batch), KeptBases(batch.count)
        self._own = batch.matrix.columns < batch.variables
        self._counted = (batch.weights > 0.0)[:, None]
        gradients, entries = self._terms.derivatives(self._arguments(start))
        self.cost = gradients[:, : batch.variables] * self._counted
        self._entries = entries[:, self._own]
        m, each = batch.constraints, np.arange(batch.constraints)
        own = batch.matrix.rows[self._own], batch.matrix.columns[self._own]
        self._matrix = Entries.joined(
            [
                Entries(*own, Values.of(self._entries)),
                diagonal(each, batch.variables + each, 1.0),
                diagonal(each, batch.variables + m + each, -1.0),
            ]
        )
        self._lower = Values.joined([batch.lower, constant(0.0, 2 * m)])
        self._upper = Values.joined([batch.upper, constant(np.inf, 2 * m)])
        self._standard: dict[int, Any] = {}

    def is_linear(self, start: Floats) -> bool:
        """Tell whether `A` and `c` are the same at a second, unrelated point."""
        v = self._arguments(start)
        gradients, entries = self._terms.derivatives(v + 0.37 + 0.1 * np.cos(np.arange(v.shape[1])))
        own = gradients[:, : self.batch.variables] * self._counted
        pairs = (own, self.cost), (entries[:, self._own], self._entries)
        return all(np.allclose(a, b, _SAME, _SAME, equal_nan=False) for a, b in pairs)

    def solve(self, y: Floats, penalty: float) -> Solved:
        batch, n = self.batch, self.batch.variables
        costs, offsets = self._terms.values(self._arguments(y))
        if not (np.isfinite(costs).all() and np.isfinite(offsets).all()):
            return Solved("failed", np.inf, 0.0, 0.0, offsets, [])
        lps, vertices = self._programs(offsets, penalty), []
        for block in range(batch.count):
            highs = self._bases.solver(lps, block)
            if (outcome := run(highs)) != "optimal":
                return Solved(outcome, np.inf, 0.0, 0.0, offsets, [])
            vertices.append(self._vertex(highs, block, offsets[block]))
        unknowns = np.array([vertex.unknowns for vertex in vertices])
        violations = unknowns[:, n : lps.variables]
        objective = batch.weights @ (costs + (self.cost * unknowns[:, :n]).sum(axis=1))
        total, worst = self.units @ violations.sum(axis=1), violations.max(initial=0.0)
        return Solved("optimal", objective, total, worst, offsets, vertices)

    def tangent(self, y: Floats) -> Tangent:
        gradients, entries = self._terms.derivatives(self._arguments(y))
        return Tangent(gradients[:, self.batch.variables :] * self._counted, entries[:, ~self._own])

    def gradient(self, tangent: Tangent, duals: Floats, length: int) -> Floats:
        """Return the blocks' part of the Lagrangian's gradient in `y`, for unweighted duals."""
        rows, columns = self._coupling()
        pulls = add_up(columns, tangent.entries * duals[:, rows], self.ports.shape[1])
        weighted = self.units[:, None] * (tangent.gradients - pulls)
        return np.bincount(self.ports.ravel(), weighted.ravel(), length).astype(np.float64)

    def errors(self, tangent: Tangent, here: Solved, there: Solved, step: Floats) -> Floats:
        """Return how far each `b` is from its tangent after a step."""
        rows, columns = self._coupling()
        moves = tangent.entries * step[self.ports][:, columns]
        return there.offsets - here.offsets - add_up(rows, moves, self.batch.constraints)

    def patches(self, solved: Solved, tangent: Tangent, penalty: float) -> list[Patch]:
        batch, patches = self.batch, []
        lower = all_rows(Values.joined([self._lower, batch.row_lower]), batch.count)
        upper = all_rows(Values.joined([self._upper, batch.row_upper]), batch.count)
        others = np.repeat([penalty, penalty, 0.0], batch.constraints)
        for block, vertex in enumerate(solved.vertices):
            cost = np.append(self.cost[block], others)
            lp = Standard(self._standard_matrix(block), cost, lower[block], upper[block])
            jacobian = np.zeros((batch.constraints, self.ports.shape[1]))
            np.add.at(jacobian, self._coupling(), tangent.entries[block])
            patches.append(Patch(lp, vertex, jacobian, self.ports[block]))
        return patches

    def _arguments(self, y: Floats) -> Floats:
        return np.hstack([np.zeros((self.batch.count, self.batch.variables)), y[self.ports]])

    def _coupling(self) -> tuple[Integers, Integers]:
        matrix = self.batch.matrix
        return matrix.rows[~self._own], matrix.columns[~self._own] - self.batch.variables

    def _programs(self, offsets: Floats, penalty: float) -> Batch:
        def each(table: Floats) -> Values:
            return Values(table[0], np.arange(table.shape[1]), table)

        batch = self.batch
        cost = np.hstack([self.cost, np.full((batch.count, 2 * batch.constraints), penalty)])
        sides = (each(side.rows() - offsets) for side in (batch.row_lower, batch.row_upper))
        row_lower, row_upper = sides
        return Batch(
            *(batch.paths, batch.weights, each(cost), self._lower, self._upper),
            *(row_lower, row_upper, self._matrix),
        )

    def _vertex(self, highs: Any, block: int, offsets: Floats) -> Vertex:
        solution, columns = highs.getSolution(), len(self._lower)
        basic = highs.getBasicVariables()[1] if len(offsets) else np.zeros(0, np.int64)
        basis = np.sort(np.where(basic >= 0, basic, columns - 1 - basic))
        sides = self.batch.row_lower.row(block), self.batch.row_upper.row(block)
        activities = offsets + solution.row_value
        # A nonbasic row is on a bound, but for the rounding in adding its offset back.
        nearer = np.where(activities - sides[0] <= sides[1] - activities, *sides)
        tight = np.isfinite(nearer) & ~np.isin(columns + np.arange(len(offsets)), basis)
        unknowns = np.append(solution.col_value, np.where(tight, nearer, activities))
        return Vertex(basis, unknowns, np.array(solution.row_dual))

    def _standard_matrix(self, block: int) -> Any:
        from scipy import sparse

        key = block if len(self._matrix.values.varying) else 0
        if key not in self._standard:
            m, each = self.batch.constraints, np.arange(self.batch.constraints)
            whole = Entries.joined([self._matrix, diagonal(each, len(self._lower) + each, -1.0)])
            triplets = whole.values.row(key), (whole.rows, whole.columns)
            self._standard[key] = sparse.csc_matrix(triplets, (m, len(self._lower) + m))
        return self._standard[key]
