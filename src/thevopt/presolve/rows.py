"""Rows that the bounds decide: redundant, forcing and infeasible ones, and singletons."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.linear import Triplets
from thevopt.presolve.program import (
    ROUNDING,
    VIOLATION,
    InfeasibleError,
    Point,
    Program,
    combined,
    least_of_each,
    select,
    subtract_product,
    take,
    transposed,
)


def term_ranges(matrix: Triplets, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Return the least and the greatest value of each term `a_ij x_j` within the bounds."""
    at_lower = matrix.values * lower[matrix.columns]
    at_upper = matrix.values * upper[matrix.columns]
    return np.minimum(at_lower, at_upper), np.maximum(at_lower, at_upper)


def reduce_rows(program: Program) -> None:
    """Remove empty, redundant, forcing and singleton rows, or raise `InfeasibleError`."""
    terms = term_ranges(program.matrix, program.lower, program.upper)
    least, greatest = map(program.row_sums, terms)
    low, high = program.row_lower, program.row_upper
    # An infinite side is never violated or forcing, and NaN compares as false.
    with np.errstate(invalid="ignore"):
        above, below = (least - high) / (1 + np.abs(high)), (low - greatest) / (1 + np.abs(low))
        low_idle = np.isinf(low) | (least >= low - ROUNDING * np.abs(low))
        high_idle = np.isinf(high) | (greatest <= high + ROUNDING * np.abs(high))
    _refuse_violated(above, below)
    redundant = low_idle & high_idle
    singleton = (program.lengths() == 1) & ~redundant
    if program.limits.pinned is not None:
        singleton &= (
            program.row_sums(program.marked(program.limits.pinned)[program.matrix.columns]) == 0
        )
    sides = np.where(below >= -ROUNDING, 1, np.where(above >= -ROUNDING, -1, 0))
    sides[redundant | singleton] = 0
    program.row_lower = np.where(low_idle & (low != high), -np.inf, low)
    program.row_upper = np.where(high_idle & (low != high), np.inf, high)
    forcing = _force(program, sides)
    bounds = _bound_by_singletons(program, singleton)
    program.drop_rows(redundant | forcing | bounds)


def _refuse_violated(above: Floats, below: Floats) -> None:
    violation = np.nan_to_num(np.fmax(above, below), nan=0.0)
    if violation.max(initial=0.0) > VIOLATION:
        row = violation.argmax()
        duals = np.zeros(len(violation))
        duals[row] = 1.0 if below[row] > VIOLATION else -1.0
        raise InfeasibleError(duals)


def _force(program: Program, sides: Integers) -> Flags:
    """Fix the variables of rows that can only just reach their lower (+1) or upper (-1) bound."""
    forcing = sides != 0
    if not forcing.any():
        return forcing
    entries = select(program.matrix, forcing[program.matrix.rows])
    upward = entries.values * sides[entries.rows] > 0
    # Where two rows pull a variable apart one of them stays, and the next pass finds it violated.
    lowered = np.zeros(len(program.columns), bool)
    lowered[entries.columns[~upward]] = True
    forcing[entries.rows[upward & lowered[entries.columns]]] = False
    upward, entries = upward[forcing[entries.rows]], select(entries, forcing[entries.rows])
    up, down = entries.columns[upward], entries.columns[~upward]
    program.lower[up] = program.upper[up]
    program.upper[down] = program.lower[down]
    program.steps.append(_Forced(program.original(entries), sides[entries.rows]))
    return forcing


@dataclass(frozen=True)
class _Forced:
    entries: Triplets
    sides: Integers

    def undo(self, point: Point) -> None:
        """Give each row the least dual that lets its variables rest on their bounds."""
        entries = self.entries
        needed = self.sides * point.reduced_costs[..., entries.columns] / entries.values
        rows, sizes = combined(np.maximum, entries.rows, np.maximum(needed, 0.0))
        point.duals[..., rows] = sizes * combined(np.maximum, entries.rows, 1.0 * self.sides)[1]
        subtract_product(point.reduced_costs, transposed(entries), point.duals)

    def redo(self, point: Point) -> None:
        """The rows and their variables all go next, so nothing changes."""


def _bound_by_singletons(program: Program, singleton: Flags) -> Flags:
    """Turn rows with one entry into bounds, and return the rows that are then redundant."""
    if not singleton.any():
        return singleton
    entries = select(program.matrix, singleton[program.matrix.rows])
    columns = entries.columns
    ends = program.row_lower[entries.rows], program.row_upper[entries.rows]
    low, high = np.sort(np.array(ends) / entries.values, axis=0)
    lower, upper = program.lower, program.upper

    # A row that contradicts the bounds so far stays, and the next pass finds it violated.
    fits = ~_exceeds(low, upper[columns])
    raising = _tightest(columns, -low, fits & (low > lower[columns]))
    lower[columns[raising]] = np.minimum(low[raising], upper[columns[raising]])
    fits &= ~_exceeds(lower[columns], high)
    cutting = _tightest(columns, high, fits & (high < upper[columns]))
    upper[columns[cutting]] = np.maximum(high[cutting], lower[columns[cutting]])

    entries, rows = program.original(entries), entries.rows
    program.steps.append(_Bounded(take(entries, raising), take(entries, cutting)))
    done = np.zeros(len(singleton), bool)
    done[rows[fits]] = True
    return done


def _exceeds(low: Floats, high: Floats) -> Flags:
    return low - high > ROUNDING * (1 + np.minimum(np.abs(low), np.abs(high)))


def _tightest(columns: Integers, scores: Floats, eligible: Flags) -> Integers:
    entries = np.flatnonzero(eligible)
    return entries[least_of_each(columns[entries], scores[entries])]


@dataclass(frozen=True)
class _Bounded:
    """The singleton rows that gave lower bounds, and those that gave upper bounds."""

    raising: Triplets
    cutting: Triplets

    def undo(self, point: Point) -> None:
        for entries, part in ((self.raising, np.maximum), (self.cutting, np.minimum)):
            price = part(point.reduced_costs[..., entries.columns], 0.0)
            point.duals[..., entries.rows] += price / entries.values
            point.reduced_costs[..., entries.columns] -= price

    def redo(self, point: Point) -> None:
        for entries, part in ((self.raising, np.maximum), (self.cutting, np.minimum)):
            price = part(point.duals[..., entries.rows] * entries.values, 0.0)
            point.reduced_costs[..., entries.columns] += price
