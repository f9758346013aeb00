"""Eliminating a variable through an equation.

The equation `a x_j + r' x = b` gives `x_j = (b - r' x) / a`, which replaces `x_j` in the cost and
in the other rows. The row stays, as `r' x` between the bounds that those of `x_j` imply. This
one step covers three classic reductions, since the next pass over the rows finishes them:

    x_j is in no other row     it was a slack, and the row becomes an inequality
    r has one entry            the row becomes a bound
    x_j is implied free        the row is redundant
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers, noise, ranges
from thevopt.formats.linear import Triplets
from thevopt.presolve.program import (
    Point,
    Program,
    difference,
    joined,
    least_of_each,
    product,
    select,
    subtract_product,
    summed,
    take,
    transposed_product,
)
from thevopt.presolve.rows import term_ranges

#: A pivot is at least this fraction of its row's largest entry, as in threshold LU.
_PIVOT_THRESHOLD = 0.01
#: Passes that add pivots which do not clash with those already chosen.
_SELECTION_PASSES = 4


def substitute_short(program: Program) -> None:
    """Eliminate slacks, and one variable of equations that have two."""
    entries, scores = _candidates(program, None)
    if len(entries):
        _eliminate(program, take(program.matrix, _independent(program, entries, scores)))


def substitute_free(program: Program) -> None:
    """Also eliminate variables whose bounds the rows imply, where that adds no entries."""
    if not (program.row_lower == program.row_upper).any():
        return
    terms = term_ranges(program.matrix, program.lower, program.upper)
    floor, cap = implied = _implied(program, program.matrix, terms, terms)
    free = _anywhere(program.matrix, floor, program.lower)
    free &= _anywhere(program.matrix, cap, program.upper)
    entries, scores = _candidates(program, free)
    if len(entries):
        entries = _independent(program, entries, scores)
        _drop_implied_bounds(program, entries, implied)
        _eliminate(program, take(program.matrix, entries))


def _candidates(program: Program, free: Flags | None) -> tuple[Integers, Floats]:
    """Return the entries that may be pivots, with a score that is lower for better ones."""
    matrix, lengths = program.matrix, program.lengths()
    usable = (program.row_lower == program.row_upper) & (lengths > 1) & _within_group(program)
    length, height = lengths[matrix.rows], program.heights()[matrix.columns]
    good = (length == 2) | (height == 1)
    if free is not None:
        good |= free[matrix.columns] & ((length - 1) * (height - 1) < length + height)
    if program.limits.costless is not None:
        shielded = program.row_sums(program.marked(program.limits.costless)[matrix.columns]) > 0
        good &= ~shielded[matrix.rows] | (program.cost[matrix.columns] == 0)
    entries = np.flatnonzero(good & usable[matrix.rows] & program.removable()[matrix.columns])
    if not len(entries):
        return entries, np.zeros(0)
    largest = np.zeros(len(lengths))
    starts = np.cumsum(lengths) - lengths
    largest[lengths > 0] = np.maximum.reduceat(np.abs(matrix.values), starts[lengths > 0])
    size = np.abs(matrix.values[entries]) / largest[matrix.rows[entries]]
    entries, size = entries[size >= _PIVOT_THRESHOLD], size[size >= _PIVOT_THRESHOLD]
    # Random ties let a constant share of a chain of equations go in each pass.
    ties = noise(len(entries), len(program.steps))
    return entries, height[entries] - 0.5 * size + 0.25 * ties


def _within_group(program: Program) -> Flags:
    if (groups := program.limits.groups) is None:
        return np.ones(len(program.rows), bool)
    columns, rows = groups[0][program.columns], groups[1][program.rows]
    return program.row_sums(columns[program.matrix.columns] != rows[program.matrix.rows]) == 0


def _implied(
    program: Program, rows: Triplets, own: tuple[Floats, Floats], others: tuple[Floats, Floats]
) -> tuple[Flags, Flags]:
    """Tell for each entry of some whole rows whether its row implies its lower and upper bound.

    `own` and `others` are each term's range, as the one in question and as one of the others.
    """
    with np.errstate(invalid="ignore"):
        floor = program.row_lower[rows.rows] - _others(rows.rows, others[1], np.inf) >= own[0]
        cap = program.row_upper[rows.rows] - _others(rows.rows, others[0], -np.inf) <= own[1]
    positive = rows.values > 0
    return np.where(positive, floor, cap), np.where(positive, cap, floor)


def _anywhere(rows: Triplets, implied: Flags, bounds: Floats) -> Flags:
    result = np.isinf(bounds)
    result[rows.columns[implied]] = True
    return result


def _drop_implied_bounds(program: Program, pivots: Integers, implied: tuple[Flags, Flags]) -> None:
    """Free the pivots' variables of the bounds that other rows imply without each other's help."""
    matrix, columns = program.matrix, program.matrix.columns[pivots]
    lower, upper = program.lower.copy(), program.upper.copy()
    low = columns[_anywhere(matrix, implied[0], lower)[columns] & ~implied[0][pivots]]
    high = columns[_anywhere(matrix, implied[1], upper)[columns] & ~implied[1][pivots]]
    lower[low], upper[high] = -np.inf, np.inf
    freed = (lower != program.lower) | (upper != program.upper)
    if not freed.any():
        return
    touched = np.zeros(len(program.rows), bool)
    touched[matrix.rows[freed[matrix.columns]]] = True
    rows = select(matrix, touched[matrix.rows])
    own = term_ranges(rows, program.lower, program.upper)
    floor, cap = _implied(program, rows, own, term_ranges(rows, lower, upper))
    program.lower[low[_anywhere(rows, floor, program.lower)[low]]] = -np.inf
    program.upper[high[_anywhere(rows, cap, program.upper)[high]]] = np.inf


def _others(rows: Integers, terms: Floats, infinity: float) -> Floats:
    """Return for each entry the sum of the other terms in its row."""
    endless = np.isinf(terms)
    finite = np.where(endless, 0.0, terms)
    bounded = np.bincount(rows, endless)[rows] == endless
    return np.where(bounded, np.bincount(rows, finite)[rows] - finite, infinity)


def _independent(program: Program, entries: Integers, scores: Floats) -> Integers:
    """Choose pivots so that no pivot's row holds another pivot's column (Luby's method)."""
    candidates = take(program.matrix, entries)
    best = least_of_each(candidates.rows, scores)
    best = best[least_of_each(candidates.columns[best], scores[best])]
    best = best[np.argsort(scores[best], kind="stable")]
    pivots = take(candidates, best)
    of_row, of_column = np.full(len(program.rows), -1), np.full(len(program.columns), -1)
    of_row[pivots.rows] = of_column[pivots.columns] = np.arange(len(pivots))
    one, other = of_row[program.matrix.rows], of_column[program.matrix.columns]
    clash = (one >= 0) & (other >= 0) & (one != other)
    better, worse = np.minimum(one[clash], other[clash]), np.maximum(one[clash], other[clash])
    chosen, undecided = np.zeros(len(pivots), bool), np.ones(len(pivots), bool)
    for _ in range(_SELECTION_PASSES):
        winners = undecided.copy()
        winners[worse[undecided[better]]] = False
        chosen |= winners
        undecided &= ~winners
        undecided[worse[winners[better]]] = False
    return entries[best[chosen]]


def _eliminate(program: Program, pivots: Triplets) -> None:
    matrix, height, width = program.matrix, len(program.rows), len(program.columns)
    of_row, of_column = np.full(height, -1), np.full(width, -1)
    of_row[pivots.rows] = of_column[pivots.columns] = np.arange(len(pivots))
    in_row, in_column = of_row[matrix.rows] >= 0, of_column[matrix.columns] >= 0
    rest, others = select(matrix, in_row & ~in_column), select(matrix, in_column & ~in_row)
    side, cost = program.row_lower[pivots.rows], program.cost[pivots.columns]
    solved = Triplets(pivots.columns[of_row[rest.rows]], rest.columns, rest.values)
    priced = Triplets(pivots.rows[of_column[others.columns]], others.rows, others.values)
    ends = np.array([program.lower[pivots.columns], program.upper[pivots.columns]])
    slack = program.heights()[pivots.columns] == 1
    program.steps.append(
        _Substituted(
            program.original(pivots),
            side,
            cost,
            np.where(slack, ends, [[-np.inf], [np.inf]]),
            Triplets(program.columns[solved.rows], program.columns[solved.columns], solved.values),
            Triplets(program.rows[priced.rows], program.rows[priced.columns], priced.values),
        )
    )

    prices, values = np.zeros(height), np.zeros(width)
    prices[pivots.rows], values[pivots.columns] = cost / pivots.values, side / pivots.values
    program.constant += float(program.cost @ values)
    program.cost = difference(program.cost, transposed_product(rest, prices, width))
    program.shift_rows(product(others, values, height))
    bounds = difference(np.array([side, side]), pivots.values * ends)
    program.row_lower[pivots.rows], program.row_upper[pivots.rows] = np.sort(bounds, axis=0)

    if len(others):
        fill = _fill(take(pivots, of_column[others.columns]), rest, others, height)
        program.matrix = summed(joined(matrix, fill), width)
    program.drop_columns(of_column >= 0)


def _fill(pivots: Triplets, rest: Triplets, others: Triplets, height: int) -> Triplets:
    """Return what replaces the entries `others`, given the pivot of each."""
    lengths = np.bincount(rest.rows, minlength=height)
    counts: Integers = lengths[pivots.rows]
    sources = ranges((np.cumsum(lengths) - lengths)[pivots.rows], counts)
    factors = np.repeat(-others.values / pivots.values, counts)
    return Triplets(
        np.repeat(others.rows, counts), rest.columns[sources], factors * rest.values[sources]
    )


@dataclass(frozen=True)
class _Substituted:
    pivots: Triplets
    side: Floats
    cost: Floats
    #: The bounds of slacks. A row's residual must stay in the row, whose terms it is measured
    #: against, and not move to a slack that may be far smaller.
    limits: Floats
    #: `r'`, in the row that has the number of the pivot's column.
    rest: Triplets
    #: The rest of the pivot's column, in the row that has the number of the pivot's row.
    others: Triplets

    def undo(self, point: Point) -> None:
        rows, columns, pivots = self.pivots.rows, self.pivots.columns, self.pivots.values
        point.values[..., columns] = point.affine * self.side
        subtract_product(point.values, self.rest, point.values)
        point.values[..., columns] /= pivots
        if point.affine:
            point.values[..., columns] = np.clip(point.values[..., columns], *self.limits)
        scaled = pivots * point.duals[..., rows]
        point.reduced_costs[..., columns] = -scaled
        point.duals[..., rows] = scaled + point.costs(self.cost)
        subtract_product(point.duals, self.others, point.duals)
        point.duals[..., rows] /= pivots

    def redo(self, point: Point) -> None:
        pivots = self.pivots
        point.duals[..., pivots.rows] = -point.reduced_costs[..., pivots.columns] / pivots.values
