"""Batches without ports as independent programs: changing them, and measuring points on them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.nonlinear import NonlinearBatch
from thevopt.problem.tree import Tree

#: A solver's answer is accepted if its relative KKT residuals are below this.
ACCEPTED_RESIDUAL = 1e-6


@dataclass(frozen=True)
class Points:
    """One point for each block of a batch, in the block's own unweighted units."""

    solved: Flags
    objectives: Floats
    values: Floats
    reduced_costs: Floats
    duals: Floats

    @staticmethod
    def empty(batch: Batch) -> Points:
        count, columns = batch.count, (batch.count, batch.variables)
        duals = np.zeros((count, batch.constraints))
        return Points(
            np.zeros(count, bool), np.zeros(count), np.zeros(columns), np.zeros(columns), duals
        )

    def put(self, blocks: Integers, others: Points) -> None:
        for name, array in vars(self).items():
            array[blocks] = getattr(others, name)


def program(
    cost: Floats,
    bounds: tuple[Floats, Floats],
    row_bounds: tuple[Floats, Floats],
    matrix: Entries,
    hessian: Entries | None = None,
) -> Batch:
    """Return a batch of one block that stands alone."""
    sides = [Values(np.asarray(side, np.float64)) for side in (*bounds, *row_bounds)]
    lower, upper, row_lower, row_upper = sides
    alone = np.zeros((1, 0), np.int32), np.ones(1)
    return Batch(
        *alone, Values(cost), lower, upper, row_lower, row_upper, matrix, hessian or Entries()
    )


def local_tree(batch: Batch) -> Tree:
    """Return a tree on this process alone, of the blocks below an empty root."""
    if batch.count == 1:
        alone = replace(batch, paths=np.zeros((1, 0), np.int32), weights=np.ones(1))
        return Tree([alone], Communicator())
    none = np.zeros(0)
    root = program(none, (none, none), (none, none), Entries())
    paths = np.arange(batch.count, dtype=np.int32)[:, None]
    return Tree([root, replace(batch, paths=paths, weights=np.ones(batch.count))], Communicator())


def constant(value: float, length: int) -> Values:
    return Values(np.full(length, value))


def diagonal(rows: Integers, columns: Integers, value: float) -> Entries:
    return Entries(rows, columns, constant(value, len(rows)))


def dense_entries(matrix: Floats) -> Entries:
    rows, columns = np.nonzero(matrix)
    return Entries(rows, columns, Values(matrix[rows, columns]))


def all_rows(values: Values, count: int) -> Floats:
    """Return one read-only row per block."""
    return np.broadcast_to(values.rows(), (count, len(values)))


def users_units(batch: Batch) -> list[Floats]:
    """Return the factors from a batch's variables, and from its rows, to those in a result."""
    units = batch.units if isinstance(batch, NonlinearBatch) else None
    return np.split(np.ones(batch.size) if units is None else units, [batch.variables])


def overwritten(values: Values, positions: Integers, table: Floats) -> Values:
    """Return values with one row of `table` per block in place of some positions."""
    kept = ~np.isin(values.varying, positions)
    tables = [values.table[:, kept], table] if kept.any() else [table]
    varying = np.concatenate([values.varying[kept], positions])
    return Values(values.shared, varying, np.hstack(tables))


def product(entries: Entries, vectors: Floats, length: int, transpose: bool = False) -> Floats:
    """Multiply each block's matrix by its row of `vectors`."""
    rows, columns = entries.rows, entries.columns
    if transpose:
        rows, columns = columns, rows
    terms = entries.values.rows() * vectors[:, columns]
    places = np.arange(len(vectors))[:, None] * length + rows
    sums = np.bincount(places.ravel(), terms.ravel(), len(vectors) * length)
    return sums.reshape(len(vectors), length).astype(np.float64, copy=False)


def symmetric(triangle: Entries) -> Entries:
    """Return both triangles of a Hessian."""
    off = triangle.take(np.flatnonzero(triangle.rows != triangle.columns))
    return Entries.joined([triangle, Entries(off.columns, off.rows, off.values)])


def curvature(batch: Batch, values: Floats) -> Floats:
    """Return each block's Hessian times its values."""
    return product(symmetric(batch.hessian), values, batch.variables)


def objectives(batch: Batch, values: Floats) -> Floats:
    """Return each block's unweighted objective."""
    slopes = batch.cost.rows()
    if len(batch.hessian):
        slopes = slopes + 0.5 * curvature(batch, values)
    return batch.constant.rows()[:, 0] + (slopes * values).sum(axis=1)


def measured(batch: Batch, values: Floats, duals: Floats) -> Points:
    """Return the points, as solved where they meet the optimality conditions."""
    gradients = batch.cost.rows() + curvature(batch, values)
    reduced = gradients - product(batch.matrix, duals, batch.variables, transpose=True)
    activities = product(batch.matrix, values, batch.constraints)
    levels, prices = np.hstack([values, activities]), np.hstack([reduced, duals])
    lower = Values.joined([batch.lower, batch.row_lower]).rows()
    upper = Values.joined([batch.upper, batch.row_upper]).rows()
    slack = np.where(prices > 0.0, levels - lower, upper - levels)
    unbounded = np.isinf(slack)
    costs = objectives(batch, values)
    errors = [
        _largest(np.maximum(lower - levels, levels - upper)) / (1.0 + _largest(np.abs(levels))),
        _largest(np.abs(prices) * unbounded) / (1.0 + _largest(np.abs(gradients))),
        np.abs(prices * np.where(unbounded, 0.0, slack)).sum(axis=1) / (1.0 + np.abs(costs)),
    ]
    return Points(np.max(errors, axis=0) <= ACCEPTED_RESIDUAL, costs, values, reduced, duals)


def _largest(rows: Floats) -> Floats:
    return rows.max(axis=1, initial=0.0)


def nearest_program(batch: Batch, pins: Integers, targets: Floats) -> Batch:
    """Return the LPs for the feasible pin values nearest to `targets`, in the 1-norm.

    The duals of the last rows are a subgradient of that distance.
    """
    n, count = batch.variables, len(pins)
    rows, each = batch.constraints + np.arange(count), np.arange(count)
    sides = Values(np.zeros(count), each, targets)
    return replace(
        batch,
        cost=Values(np.repeat([0.0, 1.0], [n, 2 * count])),
        lower=Values.joined([batch.lower, constant(0.0, 2 * count)]),
        upper=Values.joined([batch.upper, constant(np.inf, 2 * count)]),
        row_lower=Values.joined([batch.row_lower, sides]),
        row_upper=Values.joined([batch.row_upper, sides]),
        matrix=Entries.joined(
            [
                batch.matrix,
                diagonal(rows, pins, 1.0),
                diagonal(rows, n + each, 1.0),
                diagonal(rows, n + count + each, -1.0),
            ]
        ),
        hessian=Entries(),
        constant=constant(0.0, 1),
    )


def elastic_program(batch: Batch) -> Batch:
    """Return the LPs for the least total violation of the rows. Their duals are Farkas's ray."""
    n, m, each = batch.variables, batch.constraints, np.arange(batch.constraints)
    return replace(
        batch,
        cost=Values(np.repeat([0.0, 1.0], [n, 2 * m])),
        lower=Values.joined([batch.lower, constant(0.0, 2 * m)]),
        upper=Values.joined([batch.upper, constant(np.inf, 2 * m)]),
        matrix=Entries.joined(
            [batch.matrix, diagonal(each, n + each, 1.0), diagonal(each, n + m + each, -1.0)]
        ),
        hessian=Entries(),
        constant=constant(0.0, 1),
    )


def ray_program(batch: Batch) -> Batch:
    """Return the LPs for the steepest feasible direction without curvature, in the unit cube."""

    def cone(bounds: Values, open_side: float) -> Values:
        shared, table = (
            np.where(np.isinf(part), open_side, 0.0) for part in (bounds.shared, bounds.table)
        )
        return Values(shared, bounds.varying, table)

    hessian, flat = symmetric(batch.hessian), constant(0.0, batch.variables)
    return replace(
        batch,
        lower=cone(batch.lower, -1.0),
        upper=cone(batch.upper, 1.0),
        row_lower=Values.joined([cone(batch.row_lower, -np.inf), flat]),
        row_upper=Values.joined([cone(batch.row_upper, np.inf), flat]),
        matrix=Entries.joined(
            [batch.matrix, replace(hessian, rows=hessian.rows + batch.constraints)]
        ),
        hessian=Entries(),
        constant=constant(0.0, 1),
    )
