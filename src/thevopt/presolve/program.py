"""The program that presolve shrinks, and the record of how to undo each change."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.linear import LinearModel, Triplets

#: Differences up to this, relative to the numbers that made them, are rounding errors.
ROUNDING = 1e-12
#: A smaller relative violation proves nothing: files print their numbers with about 9 digits.
VIOLATION = 1e-9
#: After so many optima that fail on the original, more iterations will not help. The method is
#: then let stop, and the final check sends the problem to a solve without presolve.
MAX_REFUSALS = 10


@dataclass
class Point:
    """Primal and dual values of a minimisation: `reduced_costs = gradient - A' duals`.

    The arrays are vectors, or have one row for each block of a batch.
    """

    values: Floats
    reduced_costs: Floats
    duals: Floats
    #: 1 for a solution. 0 for a ray, in which costs and finite bounds count as zero.
    affine: float = 1.0
    #: The factor on each block's objective.
    weights: Floats | float = 1.0

    def costs(self, given: Floats) -> Floats:
        return self.affine * self.weights * given


class Step(Protocol):
    """A reduction. Its indices, and those of its points, are the original model's."""

    def undo(self, point: Point) -> None:
        """Turn a point of the program after this step into one of the program before it."""

    def redo(self, point: Point) -> None:
        """Turn a solution of the program before this step into one of the program after it."""


class InfeasibleError(Exception):
    """A combination of the present rows, with the multipliers `duals`, cannot be met."""

    def __init__(self, duals: Floats) -> None:
        super().__init__()
        self.duals = duals


@dataclass(frozen=True)
class Limits:
    """What presolve must respect, by the model's indices."""

    #: A label for each column and each row. No reduction mixes two labels.
    groups: tuple[Integers, Integers] | None = None
    #: Free columns that stand for something outside the model, and so must stay as they are.
    pinned: Flags | None = None
    #: Pinned columns that cannot take on a cost either.
    costless: Flags | None = None


class Program:
    """A minimisation whose rows and columns are renumbered as others go.

    The matrix is sorted by row and then by column. The Hessian holds both triangles.
    """

    def __init__(self, model: LinearModel, limits: Limits) -> None:
        self.cost, self.constant = model.cost.copy(), model.constant
        self.lower, self.upper = model.lower.copy(), model.upper.copy()
        self.row_lower, self.row_upper = model.row_lower.copy(), model.row_upper.copy()
        self.matrix = summed(model.matrix, len(self.cost))
        self.hessian = mirrored(model.hessian)
        #: The index in the model of each column and row that is left.
        self.columns, self.rows = np.arange(len(self.cost)), np.arange(len(self.row_lower))
        self.limits = limits
        self.steps: list[Step] = []

    @property
    def size(self) -> int:
        return len(self.rows) + len(self.columns)

    def row_sums(self, terms: Floats | Flags) -> Floats:
        """Add one term per matrix entry along each row."""
        return np.asarray(np.bincount(self.matrix.rows, terms, len(self.rows)), np.float64)

    def column_sums(self, terms: Floats) -> Floats:
        return np.asarray(np.bincount(self.matrix.columns, terms, len(self.columns)), np.float64)

    def lengths(self) -> Integers:
        """Count each row's entries."""
        return np.bincount(self.matrix.rows, minlength=len(self.rows))

    def heights(self) -> Integers:
        """Count each column's entries."""
        return np.bincount(self.matrix.columns, minlength=len(self.columns))

    def marked(self, flags: Flags | None) -> Flags:
        """Return one of the limits' flags for the columns that are left."""
        return np.zeros(len(self.columns), bool) if flags is None else flags[self.columns]

    def removable(self) -> Flags:
        """Tell which columns are not pinned and have no quadratic term."""
        linear = np.bincount(self.hessian.rows, minlength=len(self.columns)) == 0
        return linear & ~self.marked(self.limits.pinned)

    def original(self, entries: Triplets) -> Triplets:
        """Return entries of the matrix with the model's indices."""
        return Triplets(self.rows[entries.rows], self.columns[entries.columns], entries.values)

    def drop_rows(self, gone: Flags) -> None:
        """Remove rows. Their duals come back as zeros."""
        if not gone.any():
            return
        kept = ~gone
        left = select(self.matrix, kept[self.matrix.rows])
        self.matrix = Triplets(_numbers(kept)[left.rows], left.columns, left.values)
        self.rows = self.rows[kept]
        self.row_lower, self.row_upper = self.row_lower[kept], self.row_upper[kept]

    def drop_columns(self, gone: Flags) -> None:
        """Remove columns. Their values and reduced costs come back as zeros."""
        kept = ~gone
        number = _numbers(kept)
        left = select(self.matrix, kept[self.matrix.columns])
        self.matrix = Triplets(left.rows, number[left.columns], left.values)
        left = select(self.hessian, kept[self.hessian.rows] & kept[self.hessian.columns])
        self.hessian = Triplets(number[left.rows], number[left.columns], left.values)
        self.columns, self.cost = self.columns[kept], self.cost[kept]
        self.lower, self.upper = self.lower[kept], self.upper[kept]

    def shift_rows(self, amounts: Floats) -> None:
        """Move a constant term of each row to its bounds."""
        self.row_lower = difference(self.row_lower, amounts)
        self.row_upper = difference(self.row_upper, amounts)


def _numbers(kept: Flags) -> Integers:
    return np.cumsum(kept) - 1


def difference(values: Floats, amounts: Floats) -> Floats:
    """Subtract, and give exactly zero where only rounding errors are left."""
    result = values - amounts
    result[np.abs(result) < 0.01 * ROUNDING * np.abs(amounts)] = 0.0
    return result


def select(matrix: Triplets, chosen: Flags) -> Triplets:
    return take(matrix, np.flatnonzero(chosen))


def take(matrix: Triplets, entries: Integers) -> Triplets:
    return Triplets(matrix.rows[entries], matrix.columns[entries], matrix.values[entries])


def joined(first: Triplets, second: Triplets) -> Triplets:
    return Triplets(
        np.concatenate([first.rows, second.rows]),
        np.concatenate([first.columns, second.columns]),
        np.concatenate([first.values, second.values]),
    )


def mirrored(triangle: Triplets) -> Triplets:
    """Return both triangles of a symmetric matrix."""
    below = select(triangle, triangle.rows != triangle.columns)
    return joined(triangle, transposed(below))


def summed(matrix: Triplets, width: int) -> Triplets:
    """Sort by row and column, add the entries at one place, and drop those that cancel."""
    if not len(matrix):
        return Triplets()
    keys = matrix.rows.astype(np.int64) * width + matrix.columns
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], matrix.values[order]
    firsts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    sums = np.add.reduceat(values, firsts)
    real = np.abs(sums) > 0.01 * ROUNDING * np.abs(values[firsts])
    entries = order[firsts[real]]
    return Triplets(matrix.rows[entries], matrix.columns[entries], sums[real])


def product(matrix: Triplets, vector: Floats, height: int) -> Floats:
    terms = matrix.values * vector[matrix.columns]
    return np.bincount(matrix.rows, terms, height).astype(np.float64, copy=False)


def transposed_product(matrix: Triplets, vector: Floats, width: int) -> Floats:
    return product(transposed(matrix), vector, width)


def combined(operation: np.ufunc, keys: Integers, terms: Floats) -> tuple[Integers, Floats]:
    """Return the distinct keys, and the terms of each combined along the last axis."""
    if not len(keys):
        return keys, terms
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    return keys[order[firsts]], operation.reduceat(terms.T[order], firsts, axis=0).T


def subtract_product(target: Floats, matrix: Triplets, vectors: Floats) -> None:
    """Subtract `matrix @ vector` from `target` for each block, touching no other entries."""
    rows, sums = combined(np.add, matrix.rows, vectors[..., matrix.columns] * matrix.values)
    target[..., rows] -= sums


def transposed(matrix: Triplets) -> Triplets:
    return Triplets(matrix.columns, matrix.rows, matrix.values)


def least_of_each(owners: Integers, scores: Floats) -> Integers:
    """Return the position of the least score of each owner that occurs."""
    order = np.lexsort((scores, owners))
    return order[np.diff(owners[order], prepend=-1) != 0]
