"""Columns whose value is known: fixed, empty and dominated ones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.linear import Triplets
from thevopt.presolve.program import (
    ROUNDING,
    VIOLATION,
    Point,
    Program,
    difference,
    product,
    select,
    subtract_product,
    transposed,
)


def reduce_columns(program: Program) -> None:
    """Remove the columns that are fixed, or that some optimum has on a known bound."""
    lower, upper, linear = program.lower, program.upper, program.removable()
    duals = _dual_signs(program)
    least, greatest = _reduced_cost_ranges(program, *duals)
    down, up = linear & (least >= 0.0), linear & (greatest <= 0.0)
    if _bound_duals_by_singletons(program, linear, *duals):
        # A singleton's own bound holds with equality for it, so only a margin proves anything.
        least, greatest = _reduced_cost_ranges(program, *duals)
        margin = VIOLATION * (1.0 + np.abs(program.cost))
        down, up = down | (linear & (least > margin)), up | (linear & (greatest < -margin))
        _close_binding_rows(program, *duals)
    # A column that improves without end stays: the method tells unbounded from infeasible.
    values = np.where(down & up, np.clip(0.0, lower, upper), np.where(up, upper, lower))
    narrow = upper - lower <= ROUNDING * np.abs(values)
    fix_columns(program, (down | up | narrow) & np.isfinite(values), values)


def _dual_signs(program: Program) -> tuple[Floats, Floats]:
    return (
        np.where(np.isinf(program.row_upper), 0.0, -np.inf),
        np.where(np.isinf(program.row_lower), 0.0, np.inf),
    )


def _reduced_cost_ranges(program: Program, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    matrix = program.matrix
    one, other = matrix.values * low[matrix.rows], matrix.values * high[matrix.rows]
    return (
        program.cost - program.column_sums(np.maximum(one, other)),
        program.cost - program.column_sums(np.minimum(one, other)),
    )


def _bound_duals_by_singletons(program: Program, linear: Flags, low: Floats, high: Floats) -> bool:
    """Tighten `low` and `high`: a column with no upper bound has `cost - a y >= 0`."""
    no_upper, no_lower = np.isinf(program.upper), np.isinf(program.lower)
    useful = (program.heights() == 1) & linear & (no_upper | no_lower)
    if not useful.any():
        return False
    entries = select(program.matrix, useful[program.matrix.columns])
    ratios, positive = program.cost[entries.columns] / entries.values, entries.values > 0
    no_upper, no_lower = no_upper[entries.columns], no_lower[entries.columns]
    caps, floors = np.where(positive, no_upper, no_lower), np.where(positive, no_lower, no_upper)
    np.minimum.at(high, entries.rows[caps], ratios[caps])
    np.maximum.at(low, entries.rows[floors], ratios[floors])
    contradictory = low > high
    low[contradictory], high[contradictory] = -np.inf, np.inf
    return True


def _close_binding_rows(program: Program, low: Floats, high: Floats) -> None:
    """Make equations of the rows whose dual cannot be zero."""
    program.row_upper = np.where(low > VIOLATION, program.row_lower, program.row_upper)
    program.row_lower = np.where(high < -VIOLATION, program.row_upper, program.row_lower)


def fix_columns(program: Program, fixed: Flags, values: Floats) -> None:
    """Replace the columns `fixed` by their `values`."""
    if not fixed.any():
        return
    values = np.where(fixed, values, 0.0)
    entries = select(program.matrix, fixed[program.matrix.columns])
    curvature = select(program.hessian, fixed[program.hessian.columns])
    columns = np.flatnonzero(fixed)
    numbers = program.columns
    program.steps.append(
        _Fixed(
            numbers[columns],
            values[columns],
            program.cost[columns],
            transposed(program.original(entries)),
            Triplets(numbers[curvature.columns], numbers[curvature.rows], -curvature.values),
        )
    )
    gradient = product(curvature, values, len(values))
    program.constant += float(values @ (program.cost + 0.5 * gradient))
    program.cost = difference(program.cost, -gradient)
    program.shift_rows(product(entries, values, len(program.rows)))
    program.drop_columns(fixed)


@dataclass(frozen=True)
class _Fixed:
    columns: Integers
    values: Floats
    cost: Floats
    #: The columns' rows of `A'` and of minus the Hessian.
    entries: Triplets
    curvature: Triplets

    def undo(self, point: Point) -> None:
        point.values[..., self.columns] = point.affine * self.values
        point.reduced_costs[..., self.columns] = point.costs(self.cost)
        subtract_product(point.reduced_costs, self.curvature, point.values)
        subtract_product(point.reduced_costs, self.entries, point.duals)

    def redo(self, point: Point) -> None:
        """The columns go next, so nothing changes."""
