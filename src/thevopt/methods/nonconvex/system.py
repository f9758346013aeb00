"""The scaled KKT matrix: refilled at each iterate, factored with static pivots, and refined."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.kkt.choice import make_solver
from thevopt.kkt.matrix import Piece, TreeMatrix, saddle_entries
from thevopt.kkt.protocol import Inertia
from thevopt.kkt.refinement import least_residual
from thevopt.methods.nonconvex.program import Program
from thevopt.native.vectors import weighted_dot
from thevopt.problem.batch import Values
from thevopt.problem.options import Options

#: What the factored matrix adds to the diagonal, so that pivots may be taken in any order.
#: Refinement removes it again. Like the next, it is relative to the equilibrated matrix.
_REGULARISATION = 1e-7
#: What stays on the rows' diagonal, so that dependent rows leave the multipliers bounded.
_DUAL_PROXIMITY = 1e-12
#: Equilibration goes on from the last matrix's units until none changes by this factor.
_SETTLED, _PASSES = 4.0, 12
_LEAST_UNIT, _GREATEST_UNIT = 1e-30, 1e30
#: Relative residuals: one that need not be improved at a slow rate, and one that is useless.
_LOOSE, _FAILED = 1e-5, 1e-3
_REFINEMENTS = 10


class System:
    """Solves `[H + D_x, J'; J, -D_y]` in a program's scaling. Every method is collective.

    Fixed variables and rows without bounds are cut out of the matrix and get 0.
    """

    def __init__(self, program: Program, options: Options, note: Callable[[str], None]) -> None:
        flat = self._flat = program.flat
        self._note = note
        self._idle = np.flatnonzero(
            np.concatenate([program.fixed[: flat.n], program.scales == 0.0])
        )
        self._signs = np.repeat([1.0, -1.0], [flat.n, flat.m])
        columns = flat.spread(np.where(program.fixed[: flat.n], 0.0, 1.0))
        rows = flat.spread(program.scales, rows=True)
        self._factors = [
            np.hstack(
                [
                    column[:, batch.hessian.rows] * column[:, batch.hessian.columns],
                    row[:, batch.matrix.rows] * column[:, batch.matrix.columns],
                ]
            )
            for batch, column, row in zip(flat.batches, columns, rows, strict=True)
        ]
        self._matrix = TreeMatrix(flat.tree, self._pieces(), sections=2)
        layout = self._matrix.layout
        numbers = np.arange(flat.n + flat.m, dtype=np.float64)
        parts = zip(
            flat.by_variables(numbers[: flat.n]), flat.by_rows(numbers[flat.n :]), strict=True
        )
        #: The unknown at each place of the matrix's vectors, and the place of each unknown.
        self._sources = layout.pack([np.hstack(pair) for pair in parts]).astype(np.int64)
        self._real = layout.weights()
        self._places = np.empty(len(numbers), np.int64)
        self._places[self._sources[self._real > 0.0]] = np.flatnonzero(self._real)
        self._diagonal = layout.zeros()
        #: The size of each unknown's row: dividing by their roots on both sides equilibrates.
        self._units = np.ones(layout.size)
        self._metric = self._real
        self._equilibrated = False
        self.solver = make_solver(self._matrix, options, note)

    def _pieces(self) -> list[Piece]:
        flat, pieces = self._flat, []
        unequal = flat.by_rows(flat.row_upper > flat.row_lower)
        for index, (batch, link) in enumerate(zip(flat.batches, flat.tree.links, strict=True)):
            entries = replace(saddle_entries(batch, link), values=_values(self._factors[index]))
            sections = np.repeat([0, 1], [batch.variables, batch.constraints])
            firm = np.concatenate([np.zeros(batch.variables, bool), unequal[index].all(axis=0)])
            pieces.append(Piece(entries, sections=sections, firm=firm))
        return pieces

    def load(self, jacobians: Sequence[Floats], hessians: Sequence[Floats]) -> None:
        """Take the derivatives for the factorisations that follow."""
        for index, parts in enumerate(zip(hessians, jacobians, strict=True)):
            entries = np.concatenate(parts, axis=1)
            entries *= self._factors[index]
            self._matrix.set_values(index, _values(entries))
        self._equilibrated = False

    def _packed(self, vector: Floats) -> Floats:
        layout = self._matrix.layout
        return layout.take(vector, self._sources, layout.zeros())

    def _equilibrate(self, diagonal: Floats) -> None:
        """Bring each row's 2-norm near 1 (Ruiz 2001). The matrix must hold squares."""
        inverse, square = self._matrix.layout.zeros(), diagonal * diagonal
        for _ in range(_PASSES):
            np.divide(1.0, self._units, out=inverse)
            sums = self._matrix.multiply(inverse) + square * inverse
            units = np.clip(np.sqrt(sums * self._units), _LEAST_UNIT, _GREATEST_UNIT)
            self._units = np.where(sums > 0.0, units, 1.0)
            change = self._units * inverse
            extremes = [change.max(initial=1.0), 1.0 / change.min(initial=1.0)]
            if self._flat.comm.max(max(extremes)) < _SETTLED:
                break
        self._metric = self._real / self._units

    def factor(self, variables: Floats, rows: Floats) -> Inertia:
        """Factor with the diagonals D_x and D_y."""
        diagonal = np.concatenate([variables, -rows])
        diagonal[self._idle] = self._signs[self._idle]
        self._diagonal = self._packed(diagonal)
        if not self._equilibrated:
            with _squared(self._matrix):
                self._equilibrate(self._diagonal)
            self._equilibrated = True
        small = self._packed(self._signs)
        small *= np.minimum(self._units, 1.0)
        self._diagonal += _DUAL_PROXIMITY * np.minimum(small, 0.0)
        regularised = np.add(self._diagonal, _REGULARISATION * small, out=small)
        return self.solver.factor(regularised, convex=False)

    def solve(
        self, variables: Floats, rows: Floats, tolerance: float
    ) -> tuple[Floats, Floats, bool]:
        """Solve to a relative residual, and tell whether the solution can be used."""
        side = np.concatenate([variables, rows])
        side[self._idle] = 0.0
        solution, accurate = self._packed(side), True
        if self.solver.approximate:
            self.solver.solve(solution, tolerance)
        else:
            solution, accurate = self._refined(solution, tolerance)
        solution = solution[self._places]
        return solution[: self._flat.n], solution[self._flat.n :], accurate

    def strengthen(self) -> bool:
        """Ask for a more accurate solver, which must factor anew, and tell whether there is one."""
        remedy = self.solver.strengthen()
        if remedy:
            self._note(remedy)
        return bool(remedy)

    def _refined(self, residual: Floats, tolerance: float) -> tuple[Floats, bool]:
        """Refine against the matrix without its regularisation, in the equilibrated units."""
        size = left = self._norm(residual)

        def multiply(step: Floats) -> Floats:
            image = self._matrix.multiply(step)
            image += self._diagonal * step
            return image

        def solve(step: Floats) -> None:
            self.solver.solve(step, 0.1 * tolerance * size / left)

        def enough(residual: Floats) -> bool:
            nonlocal left
            before, left = left, self._norm(residual)
            return left <= tolerance * size or 0.5 * before < left <= _LOOSE * size

        steps = _REFINEMENTS if size > 0.0 else 0
        comm = self._flat.comm
        solution = least_residual(multiply, solve, residual, self._metric, comm, enough, steps)
        return solution, self._norm(residual) <= max(tolerance, _FAILED) * size

    def _norm(self, vector: Floats) -> float:
        return math.sqrt(self._flat.comm.sum(weighted_dot(self._metric, vector, vector)))

    def curvature(self, dx: Floats) -> float:
        """Return dx' H dx."""
        vector = self._packed(np.concatenate([dx, np.zeros(self._flat.m)]))
        return self._flat.comm.sum(weighted_dot(self._real, vector, self._matrix.multiply(vector)))

    def close(self) -> None:
        self.solver.close()


@contextmanager
def _squared(matrix: TreeMatrix) -> Iterator[None]:
    """Square each entry for a while, which costs less than filling the matrix twice."""
    stores = [store for part in matrix.parts for store in (part.shared, part.table)]
    kept = [store.copy() for store in stores]
    for store in stores:
        store *= store
    yield
    for store, values in zip(stores, kept, strict=True):
        store[...] = values


def _values(rows: Floats) -> Values:
    """Return the entries of a batch, all of which count as varying between its blocks."""
    return Values(rows[0]) if len(rows) == 1 else Values(rows[0], np.arange(rows.shape[1]), rows)
