"""Measuring a point, or a ray, on the user's own unscaled problem. Every function is collective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.native.library import Record, load
from thevopt.problem.batch import Batch, Values
from thevopt.problem.products import Product, activities, curvature, prices
from thevopt.problem.records import input_span, output_span, values_record
from thevopt.problem.result import BatchSolution
from thevopt.problem.tree import Tree

#: A ray must be exact for a matrix whose entries are each within this share of the given ones.
RAY_TOLERANCE = 1e-9
#: A bound this many times farther away than the value is large has no multiplier, so that
#: rounding in one, times a bound of 1e15, is not taken for a gap.
_FAR = 1e4
#: The share of a row's terms, and of the largest row's, by which it is always measured. At the
#: default tolerance that allows for some tens of roundings.
_ROUNDING_SHARE = 1e-6
#: The least weight by which a block's duals are measured, as a share of an even one.
_LEAST_WEIGHT = 1e-4


@dataclass(frozen=True)
class Checked:
    """A point with its relative residuals, each the largest over all rows or columns."""

    objective: float
    primal_residual: float
    dual_residual: float
    gap: float
    solution: Sequence[BatchSolution]

    @property
    def error(self) -> float:
        """The worst of the three measures; infinite if one is not a number."""
        worst = float(np.max([self.primal_residual, self.dual_residual, self.gap]))
        return np.inf if np.isnan(worst) else worst


def check(tree: Tree, values: Sequence[Floats], duals: Sequence[Floats]) -> Checked:
    """Measure the optimality of a point of a linear or quadratic tree.

    A primal residual is a distance outside the bounds. A dual one is the size of a multiplier that
    has no bound to belong to. The gap sums each multiplier times the distance from its bound.

    Each residual is relative to 1 plus the terms of its own row or column. Those count only up to
    the largest bound or cost, so a point cannot look feasible by being huge. A block's duals are
    measured in its own units, which keeps unlikely scenarios as accurate as the others.
    """
    largest = np.zeros(2)
    for batch in tree.batches:
        sides = (batch.lower, batch.upper, batch.row_lower, batch.row_upper)
        largest = np.maximum(largest, [max(map(_largest, sides)), _largest(batch.cost)])
    largest_bound, largest_cost = tree.comm.allreduce(largest, "max")
    columns, hessian = prices(tree, duals), curvature(tree, values)
    rows = activities(tree, values)
    largest_row = tree.comm.max(np.max([0.0] + [row.magnitudes.max(initial=0.0) for row in rows]))
    figures = np.zeros(4)
    measure = Record(
        load("analysis"),
        "Measure",
        largest_bound=largest_bound,
        largest_cost=largest_cost,
        rounding=_ROUNDING_SHARE * min(largest_row, largest_bound),
        rounding_share=_ROUNDING_SHARE,
        far=_FAR,
        least_unit=_LEAST_WEIGHT / tree.sizes.blocks,
        figures=figures,
    )
    for b, batch in enumerate(tree.batches):
        blocks = (measure, batch.count, np.ascontiguousarray(batch.weights, np.float64))
        load("analysis").call(
            "measure_variables",
            *blocks,
            *map(values_record, (batch.cost, batch.lower, batch.upper)),
            input_span(values[b]),
            output_span(columns[b].sums),
            *map(input_span, (columns[b].magnitudes, hessian[b].sums, hessian[b].magnitudes)),
        )
        load("analysis").call(
            "measure_constraints",
            *blocks,
            *map(values_record, (batch.row_lower, batch.row_upper)),
            *map(input_span, (rows[b].sums, duals[b], rows[b].magnitudes)),
        )
        figures[0] += (batch.weights * batch.constant.rows()[:, 0]).sum()
    objective, gap = tree.comm.allreduce(figures[:2])
    primal, dual = tree.comm.allreduce(figures[2:], "max")
    solution = [
        BatchSolution(batch, values[b], columns[b].sums, rows[b].sums, duals[b])
        for b, batch in enumerate(tree.batches)
    ]
    relative = abs(gap) / max(1.0, abs(objective))
    return Checked(objective, primal, dual, relative, solution)


def infeasibility_ray(tree: Tree, duals: Sequence[Floats]) -> list[BatchSolution] | None:
    """Return these multipliers as a ray if they prove that no point is feasible (Farkas).

    They do if `y' A x` is greater for all activities within the constraints' bounds than for all
    `x` within the variables' bounds. The ray's reduced costs are `-A' y`.
    """
    duals = [
        np.clip(y, _open(batch.row_upper, -np.inf), _open(batch.row_lower, np.inf))
        for batch, y in zip(tree.batches, duals, strict=True)
    ]
    ray, totals = [], np.zeros(3)
    for batch, y, column in zip(tree.batches, duals, prices(tree, duals), strict=True):
        reduced = -column.sums
        allowed = np.clip(reduced, _open(batch.upper, -np.inf), _open(batch.lower, np.inf))
        totals[2] += _inexact(reduced - allowed, column)
        for multipliers, lower, upper in (
            (np.where(_significant(column), allowed, 0.0), batch.lower, batch.upper),
            (y, batch.row_lower, batch.row_upper),
        ):
            bounds = np.where(multipliers > 0, lower.rows(), upper.rows())
            terms = multipliers * np.where(multipliers == 0, 0.0, bounds)
            totals[:2] += [terms.sum(), np.abs(terms).sum()]
        ray.append(BatchSolution(batch, np.zeros_like(reduced), allowed, np.zeros_like(y), y))
    value, magnitude, violations = tree.comm.allreduce(totals)
    return ray if violations == 0 and value > RAY_TOLERANCE * magnitude else None


def unboundedness_ray(tree: Tree, values: Sequence[Floats]) -> list[BatchSolution] | None:
    """Return this direction as a ray if the objective falls along it and no bound ever stops it."""
    values = [
        np.clip(x, *_cone(batch.lower, batch.upper))
        for batch, x in zip(tree.batches, values, strict=True)
    ]
    ray, totals = [], np.zeros(3)
    products = zip(activities(tree, values), curvature(tree, values), strict=True)
    for batch, x, (row, bent) in zip(tree.batches, values, products, strict=True):
        excess = row.sums - np.clip(row.sums, *_cone(batch.row_lower, batch.row_upper))
        terms = batch.weights[:, None] * batch.cost.rows() * x
        inexact = _inexact(excess, row) + _inexact(bent.sums, bent)
        totals += [-terms.sum(), np.abs(terms).sum(), inexact]
        ray.append(BatchSolution(batch, x, np.zeros_like(x), row.sums, np.zeros_like(row.sums)))
    fall, magnitude, violations = tree.comm.allreduce(totals)
    return ray if violations == 0 and fall > RAY_TOLERANCE * magnitude else None


def crossed_bounds(tree: Tree) -> str | None:
    """Describe the first variable or constraint that no value can satisfy, if there is one."""
    found = next(filter(None, map(_crossing, tree.batches)), None)
    return next(filter(None, tree.comm.allgather(found))) if tree.comm.any(bool(found)) else None


def _crossing(batch: Batch) -> str | None:
    for kind, name, lower, upper in (
        ("variable", batch.variable_name, batch.lower, batch.upper),
        ("constraint", batch.constraint_name, batch.row_lower, batch.row_upper),
    ):
        highest, lowest = lower.extremes()[1], upper.extremes()[0]
        suspects = np.flatnonzero(_cross(highest, lowest))
        low, high = np.broadcast_arrays(lower.take(suspects).rows(), upper.take(suspects).rows())
        for block, k in np.argwhere(_cross(low, high))[:1]:
            where = f" of block {batch.block_name(block)}" if batch.depth else ""
            bounds = f"at least {low[block, k]:g} and at most {high[block, k]:g}"
            return f"{kind} '{name(suspects[k])}'{where} must be {bounds}"
    return None


def _cross(lower: Floats, upper: Floats) -> np.ndarray:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _largest(values: Values) -> float:
    sizes = np.abs(np.concatenate(values.extremes()))
    return float(sizes[np.isfinite(sizes)].max(initial=0.0))


def _open(bounds: Values, limit: float) -> Floats:
    """Return a multiplier's limit: none where the bound exists, and 0 where it does not."""
    return np.where(np.isfinite(bounds.rows()), limit, 0.0)


def _cone(lower: Values, upper: Values) -> tuple[Floats, Floats]:
    """Return the limits of a direction that never meets a bound."""
    low, high = lower.rows(), upper.rows()
    return np.where(np.isfinite(low), 0.0, low), np.where(np.isfinite(high), 0.0, high)


def _significant(product: Product) -> np.ndarray:
    return np.abs(product.sums) > RAY_TOLERANCE * product.magnitudes


def _inexact(errors: Floats, product: Product) -> int:
    return int(np.count_nonzero(~(np.abs(errors) <= RAY_TOLERANCE * product.magnitudes)))
