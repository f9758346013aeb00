"""Telling a convex quadratic objective from a nonconvex one."""

from __future__ import annotations

import numpy as np

from thevopt.kkt.matrix import Piece, TreeMatrix
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.products import curvature, hessian_diagonal
from thevopt.problem.tree import Tree

#: Each diagonal entry may be short by this share of its row, as in a singular Hessian that was
#: written with 8 digits.
_SLACK = 1e-8


def is_convex(tree: Tree) -> bool:
    """Tell whether the assembled Hessian is positive semidefinite. Collective."""
    if not tree.anywhere(_needs_factoring):
        return True
    rows = curvature(tree, [np.ones((1, batch.variables)) for batch in tree.batches])
    diagonal_and_rows = zip(hessian_diagonal(tree), rows, strict=True)
    weak = any((2.0 * d < (1.0 - _SLACK) * row.magnitudes).any() for d, row in diagonal_and_rows)
    if not tree.comm.any(weak):
        return True  # Diagonally dominant, as networks are.
    pieces = []
    for batch, link in zip(tree.batches, tree.links, strict=True):
        hessian, places = batch.hessian, link.column_places
        values = Values.of(hessian.values.rows() * batch.weights[:, None])
        pieces.append(Piece(Entries(places[hessian.rows], places[hessian.columns], values)))
    matrix = TreeMatrix(tree, pieces)
    diagonals = []
    for batch, row in zip(tree.batches, rows, strict=True):
        shifts = np.where(row.magnitudes > 0, _SLACK * row.magnitudes, 1.0)
        diagonals.append(np.hstack([shifts, -np.ones((len(shifts), batch.constraints))]))
    solver = TheveninSolver(matrix)
    inertia = solver.factor(matrix.layout.pack(diagonals), convex=False)
    solver.close()
    return inertia.surplus_negative == 0


def _needs_factoring(batch: Batch) -> bool:
    hessian = batch.hessian
    return bool(((hessian.rows != hessian.columns) | (hessian.values.extremes()[0] < 0)).any())
