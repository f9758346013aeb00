"""Rows that are multiples of each other, and columns that are."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers, noise, ranges
from thevopt.formats.linear import Triplets
from thevopt.presolve.program import (
    ROUNDING,
    VIOLATION,
    InfeasibleError,
    Point,
    Program,
    least_of_each,
    take,
)


def _multiples(
    matrix: Triplets, eligible: Flags, width: int, labels: Integers | None
) -> tuple[Integers, Integers, Floats]:
    """Return rows, the row that leads the set of each, and the factor from the leader to it.

    The matrix is sorted by row and column. Leaders are listed too, and no set is a single row.
    """
    lengths = np.bincount(matrix.rows, minlength=len(eligible))
    starts = np.cumsum(lengths) - lengths
    scaled = matrix.values / matrix.values[starts[matrix.rows]]
    random = 1.0 + noise(width)
    # Single precision hides the rounding errors of the division.
    hashes = np.bincount(
        matrix.rows, scaled.astype(np.float32) * random[matrix.columns], len(starts)
    )
    if labels is not None:
        hashes = hashes + np.pi * labels
    rows = np.flatnonzero(eligible & (lengths > 0))
    rows = rows[np.argsort(hashes[rows], kind="stable")]
    new = np.diff(hashes[rows], prepend=np.nan) != 0
    leaders = rows[new][np.cumsum(new) - 1]
    alike = ~new & (lengths[rows] == lengths[leaders])
    rows, leaders = rows[alike], leaders[alike]
    own, theirs = ranges(starts[rows], lengths[rows]), ranges(starts[leaders], lengths[rows])
    differs = matrix.columns[own] != matrix.columns[theirs]
    differs |= np.abs(scaled[own] - scaled[theirs]) > 0.01 * ROUNDING * np.abs(scaled[own])
    same = ~np.isin(rows, matrix.rows[own[differs]])
    heads = np.unique(leaders[same])
    rows, leaders = np.concatenate([heads, rows[same]]), np.concatenate([heads, leaders[same]])
    return rows, leaders, matrix.values[starts[rows]] / matrix.values[starts[leaders]]


def merge_rows(program: Program) -> None:
    """Keep one row of each set of parallel rows, with the tightest of their bounds."""
    groups = program.limits.groups
    labels = None if groups is None else groups[1][program.rows]
    everywhere = np.ones(len(program.rows), bool)
    rows, leaders, factors = _multiples(program.matrix, everywhere, len(program.columns), labels)
    if not len(rows):
        return
    ends = np.array([program.row_lower[rows], program.row_upper[rows]])
    low, high = np.sort(ends / factors, axis=0)
    floor, cap = least_of_each(leaders, -low), least_of_each(leaders, high)
    low, high, heads = low[floor], high[cap], leaders[floor]
    with np.errstate(invalid="ignore"):
        excess = np.nan_to_num((low - high) / (1 + np.minimum(np.abs(low), np.abs(high))))
    if excess.max() > VIOLATION:
        pair = [floor[excess.argmax()], cap[excess.argmax()]]
        duals = np.zeros(len(program.rows))
        duals[rows[pair]] = np.array([1.0, -1.0]) / factors[pair]
        raise InfeasibleError(duals)
    program.row_lower[heads] = low
    program.row_upper[heads] = np.where(excess > -ROUNDING, low, high)
    kept, floors, caps = (program.rows[each] for each in (heads, rows[floor], rows[cap]))
    program.steps.append(_MergedRows(kept, floors, factors[floor], caps, factors[cap]))
    gone = np.zeros(len(program.rows), bool)
    gone[rows[rows != leaders]] = True
    program.drop_rows(gone)


@dataclass(frozen=True)
class _MergedRows:
    """Each leader, and the rows that gave it its lower and its upper bound."""

    leaders: Integers
    floors: Integers
    floor_factors: Floats
    caps: Integers
    cap_factors: Floats

    def undo(self, point: Point) -> None:
        duals = point.duals[..., self.leaders]
        point.duals[..., self.leaders] = 0.0
        point.duals[..., self.floors] += np.maximum(duals, 0.0) / self.floor_factors
        point.duals[..., self.caps] += np.minimum(duals, 0.0) / self.cap_factors

    def redo(self, point: Point) -> None:
        lower = np.maximum(point.duals[..., self.floors] * self.floor_factors, 0.0)
        upper = np.minimum(point.duals[..., self.caps] * self.cap_factors, 0.0)
        point.duals[..., self.leaders] = lower + upper


def merge_columns(program: Program) -> None:
    """Replace pairs of parallel columns, costs included, by the sum `x_kept + factor x_gone`."""
    matrix, height = program.matrix, len(program.rows)
    costly = np.flatnonzero(program.cost)
    transposed = Triplets(
        np.concatenate([matrix.columns, costly]),
        np.concatenate([matrix.rows, np.full(len(costly), height)]),
        np.concatenate([matrix.values, program.cost[costly]]),
    )
    transposed = take(transposed, np.argsort(transposed.rows, kind="stable"))
    columns, leaders, factors = _multiples(transposed, program.removable(), height + 1, None)
    order = np.argsort(leaders, kind="stable")
    columns, leaders, factors = columns[order], leaders[order], factors[order]
    place = np.arange(len(leaders)) - np.searchsorted(leaders, leaders)
    second = np.flatnonzero(place % 2 == 1)
    if not len(second):
        return
    kept, gone, factor = columns[second - 1], columns[second], factors[second] / factors[second - 1]
    own = np.array([program.lower[kept], program.upper[kept]])
    added = np.sort(factor * np.array([program.lower[gone], program.upper[gone]]), axis=0)
    program.steps.append(
        _MergedColumns(program.columns[kept], program.columns[gone], factor, own, added)
    )
    program.lower[kept], program.upper[kept] = own + added
    dropped = np.zeros(len(program.columns), bool)
    dropped[gone] = True
    program.drop_columns(dropped)


@dataclass(frozen=True)
class _MergedColumns:
    kept: Integers
    gone: Integers
    factors: Floats
    #: The lower and upper bounds of the two terms of each sum.
    own: Floats
    added: Floats

    def undo(self, point: Point) -> None:
        own, added = (
            np.where(np.isfinite(ends) & (point.affine == 0.0), 0.0, ends)
            for ends in (self.own, self.added)
        )
        total = point.values[..., self.kept]
        term = np.clip(total - np.clip(total - np.clip(0.0, *added), *own), *added)
        point.values[..., self.kept], point.values[..., self.gone] = (
            total - term,
            term / self.factors,
        )
        point.reduced_costs[..., self.gone] = self.factors * point.reduced_costs[..., self.kept]

    def redo(self, point: Point) -> None:
        point.values[..., self.kept] += self.factors * point.values[..., self.gone]
