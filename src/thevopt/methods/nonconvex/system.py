"""The scaled KKT matrix: refilled at each iterate, factored with static pivots, and refined."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.kkt.choice import make_solver
from thevopt.kkt.matrix import Piece, TreeMatrix, saddle_entries
from thevopt.kkt.protocol import Inertia
from thevopt.methods.nonconvex.program import Program
from thevopt.problem.batch import Values
from thevopt.problem.options import Options

#: What the factored matrix adds to the variables' and the rows' diagonal, so that pivots may be
#: taken in any order. Refinement removes it again.
_PRIMAL_REGULARISATION, _DUAL_REGULARISATION = 1e-8, 1e-8
#: What stays on the rows' diagonal, so that dependent rows leave the multipliers bounded.
_DUAL_PROXIMITY = 1e-11
#: Residuals relative to the right-hand side: always good enough, never, and not worth improving.
_TIGHT, _LOOSE, _FAILED = 1e-12, 1e-4, 1e-3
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
        self._padded = layout.size > len(numbers)
        self._diagonal = self._regularised = layout.zeros()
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
        for index, factors in enumerate(self._factors):
            entries = np.concatenate([hessians[index], jacobians[index]], axis=1)
            entries *= factors
            self._matrix.set_values(index, _values(entries))

    def _packed(self, vector: Floats) -> Floats:
        return vector.take(self._sources, out=self._matrix.layout.zeros(), mode="clip")

    def factor(self, variables: Floats, rows: Floats) -> Inertia:
        """Factor with the diagonals D_x and D_y."""
        diagonal = np.concatenate([variables, -_DUAL_PROXIMITY - rows])
        diagonal[self._idle] = self._signs[self._idle]
        self._diagonal = self._packed(diagonal)
        diagonal[: self._flat.n] += _PRIMAL_REGULARISATION
        diagonal[self._flat.n :] -= _DUAL_REGULARISATION
        self._regularised = self._packed(diagonal)
        return self.solver.factor(self._regularised, convex=False)

    def solve(
        self, variables: Floats, rows: Floats, accuracy: float
    ) -> tuple[Floats, Floats, bool]:
        """Solve to a residual of `accuracy`, and tell whether the solution can be used."""
        side = np.concatenate([variables, rows])
        side[self._idle] = 0.0
        solution, accurate = self._refined(self._packed(side), accuracy)
        if not accurate and (remedy := self.solver.strengthen()):
            self._note(remedy)
            self.solver.factor(self._regularised, convex=False)
            return self.solve(variables, rows, accuracy)
        solution = solution[self._places]
        return solution[: self._flat.n], solution[self._flat.n :], accurate

    def _refined(self, residual: Floats, accuracy: float) -> tuple[Floats, bool]:
        """Refine by generalised conjugate residuals, which never let the residual grow."""
        (size,) = np.sqrt(self._dots(residual, [residual]))
        wanted = max(_TIGHT * size, min(accuracy, _LOOSE * size))
        solution, left = self._matrix.layout.zeros(), size
        steps: list[Floats] = []
        images: list[Floats] = []
        while left > wanted and len(steps) < _REFINEMENTS:
            step = self._matrix.layout.zeros()
            step[:] = residual
            self.solver.solve(step)
            image = self._matrix.multiply(step)
            image += self._diagonal * step
            for overlap, old, old_image in zip(
                self._dots(image, images), steps, images, strict=True
            ):
                step -= overlap * old
                image -= overlap * old_image
            square, along = self._dots(image, [image, residual])
            if not 0.0 < square < np.inf:
                break
            steps.append(step / np.sqrt(square))
            images.append(image / np.sqrt(square))
            solution += (along / square) * step
            residual = residual - (along / square) * image
            before, (left,) = left, np.sqrt(self._dots(residual, [residual]))
            if left > 0.5 * before and left <= _LOOSE * size:
                break
        return solution, bool(left <= _FAILED * size)

    def _dots(self, vector: Floats, others: Sequence[Floats]) -> Floats:
        real = vector * self._real if self._padded else vector
        return (
            self._flat.comm.allreduce([real @ other for other in others]) if others else np.zeros(0)
        )

    def curvature(self, dx: Floats) -> float:
        """Return dx' H dx."""
        vector = self._packed(np.concatenate([dx, np.zeros(self._flat.m)]))
        return float(self._dots(vector, [self._matrix.multiply(vector)])[0])

    def close(self) -> None:
        self.solver.close()


def _values(rows: Floats) -> Values:
    """Return the entries of a batch, all of which count as varying between its blocks."""
    return Values(rows[0]) if len(rows) == 1 else Values(rows[0], np.arange(rows.shape[1]), rows)
