"""From the blocks that were solved back to the user's model: postsolve, and the check."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.linear import LinearModel
from thevopt.models.linear_blocks import Cutter, Members
from thevopt.parallel.comm import Communicator
from thevopt.partition.structure import Path
from thevopt.presolve.program import Point, product
from thevopt.presolve.rounds import Postsolve
from thevopt.problem import residuals
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.result import BatchSolution, BlockSolution, Result, Table
from thevopt.problem.tree import Tree

#: A certificate names at most this many constraints or variables.
_NAMED = 10
#: Smaller shares of a ray are the method's noise.
_NEGLIGIBLE_SHARE = 1e-6


@dataclass(frozen=True)
class PlacedSolution(BatchSolution):
    """One block's part of a point, with the index in the model of its columns and rows."""

    columns: Integers
    rows: Integers


#: A block's path, values, reduced costs and duals: what travels to rank 0.
Part = tuple[Path, Floats, Floats, Floats]


def gathered(parts: Sequence[BatchSolution], comm: Communicator) -> list[Part]:
    """Return every block's point on rank 0. Collective."""
    own = [(p.batch.paths, p.values, p.reduced_costs, p.duals) for p in parts]
    return [
        (tuple(path), *point)
        for batches in comm.gather(own)
        for paths, *arrays in batches
        for path, *point in zip(paths.tolist(), *arrays, strict=True)
    ]


def assembled(
    parts: Sequence[Part], paths: Sequence[Path], columns: Members, rows: Members
) -> Point:
    """Put the blocks' points in the order of the model that they were cut from."""
    ordered = sorted(parts, key=lambda part: part[0])
    assert [part[0] for part in ordered] == list(paths)
    values, reduced_costs, duals = (np.concatenate([p[k] for p in ordered]) for k in (1, 2, 3))
    where, row_where = (m.starts[m.blocks] + m.places for m in (columns, rows))
    return Point(values[where], reduced_costs[where], duals[row_where])


@dataclass(frozen=True)
class Answer:
    """A result on the original model. `result` has its figures, and no arrays."""

    result: Result
    point: BatchSolution
    ray: BatchSolution | None
    #: Whether the status holds for the original, and not only for what presolve left.
    confirmed: bool


def judged(
    model: LinearModel,
    postsolve: Postsolve,
    result: Result,
    point: Point,
    ray: Point | None,
    tolerance: float,
) -> Answer:
    """Restore a result of the reduced model, and measure it on the original. Not collective.

    `point` and the objective have the user's sense; a ray is always the minimisation's.
    """
    sense = -1.0 if model.maximize else 1.0
    with (
        closing(Tree([_whole(model)], Communicator(), sense < 0)) as tree,
        np.errstate(all="ignore"),
    ):
        point = postsolve.restore(
            Point(point.values, sense * point.reduced_costs, sense * point.duals)
        )
        checked = residuals.check(tree, [point.values[None]], [point.duals[None]])
        proof = _proof(tree, postsolve, result, ray)
        crossing = residuals.crossed_bounds(tree)
    details, tables = dict(result.details), []
    if proof is not None:
        details["certificate"], table = _certificate(model, result.status == "infeasible", proof)
        tables.append(table)
    elif crossing is not None:
        details["certificate"] = {"crossed_bounds": crossing}
    confirmed = {
        "optimal": checked.error <= tolerance,
        "infeasible": proof is not None or crossing is not None,
        "unbounded": proof is not None,
    }
    restated = replace(
        result,
        objective=sense * checked.objective,
        primal_residual=checked.primal_residual,
        dual_residual=checked.dual_residual,
        gap=checked.gap,
        variables=len(model.cost),
        constraints=len(model.row_lower),
        details=details | {"nonzeros": len(model.matrix)},
        root=None,
        _tables=tables,
        _solution=(),
        _ray=(),
        _comm=Communicator(),
    )
    (found,) = checked.solution
    found = replace(found, reduced_costs=sense * found.reduced_costs, duals=sense * found.duals)
    return Answer(restated, found, proof, confirmed.get(result.status, True))


def _whole(model: LinearModel) -> Batch:
    matrix, hessian = model.matrix, model.hessian
    return Batch(
        paths=np.zeros((1, 0), np.int32),
        weights=np.ones(1),
        cost=Values(model.cost),
        lower=Values(model.lower),
        upper=Values(model.upper),
        row_lower=Values(model.row_lower),
        row_upper=Values(model.row_upper),
        matrix=Entries(matrix.rows, matrix.columns, Values(matrix.values)),
        hessian=Entries(hessian.rows, hessian.columns, Values(hessian.values)),
        constant=Values(np.array([model.constant])),
        variable_names=model.variable_names,
        constraint_names=model.constraint_names,
    )


def _proof(
    tree: Tree, postsolve: Postsolve, result: Result, ray: Point | None
) -> BatchSolution | None:
    """Return the original's ray, if the reduced model's leads to one that passes the check."""
    restored = postsolve.proof or (ray and postsolve.restore(replace(ray, affine=0.0)))
    if restored is None:
        return None
    if result.status == "infeasible":
        parts = residuals.infeasibility_ray(tree, [restored.duals[None]])
    else:
        parts = residuals.unboundedness_ray(tree, [restored.values[None]])
    return None if parts is None else parts[0]


def _certificate(
    model: LinearModel, infeasible: bool, ray: BatchSolution
) -> tuple[dict[str, Any], Table]:
    """Name what weighs most in a ray, with each row measured by its length."""
    matrix, rows = model.matrix, len(model.row_lower)
    if not infeasible:
        steps = ray.values[0] / np.abs(ray.values).max()
        moving = _heaviest(np.abs(steps))
        along = product(replace(matrix, values=np.abs(matrix.values)), np.abs(steps), rows)
        listed = [{"name": model.variable_names[j], "direction": steps[j]} for j in moving]
        crossed = [{"name": model.constraint_names[i]} for i in _heaviest(along)]
        title = "The objective improves without end as these variables move"
        table = Table(title, ("variable", "direction"), [[*each.values()] for each in listed])
        return {"variables": listed, "constraints": crossed}, table
    duals = ray.duals[0] / np.abs(ray.duals).max()
    lengths = np.sqrt(np.bincount(matrix.rows, matrix.values**2, rows))
    weights = np.abs(duals) * np.where(lengths > 0, lengths, 1.0)
    listed = [
        {
            "name": model.constraint_names[i],
            "side": "lower" if duals[i] > 0 else "upper",
            "bound": model.row_lower[i] if duals[i] > 0 else model.row_upper[i],
            "multiplier": duals[i],
            "weight": weights[i] / weights.sum(),
        }
        for i in _heaviest(weights)
    ]
    involved = np.count_nonzero(weights > _NEGLIGIBLE_SHARE * weights.max())
    title = f"These constraints conflict, given the bounds ({len(listed)} heaviest of {involved:,})"
    columns = ("constraint", "side", "bound", "multiplier", "weight")
    return {"constraints": listed}, Table(title, columns, [[*each.values()] for each in listed])


def _heaviest(weights: Floats) -> list[int]:
    order = np.argsort(-weights, kind="stable")[:_NAMED]
    return order[weights[order] > _NEGLIGIBLE_SHARE * weights.max(initial=0.0)].tolist()


def placed(cutter: Cutter, block: int, *points: BatchSolution) -> list[PlacedSolution]:
    """Return one block's part of each of some points of the whole model."""
    batch, columns, rows = (
        cutter.bare(block),
        cutter.columns.within(block),
        cutter.rows.within(block),
    )
    return [
        PlacedSolution(
            batch,
            point.values[:, columns],
            point.reduced_costs[:, columns],
            point.activities[:, rows],
            point.duals[:, rows],
            columns,
            rows,
        )
        for point in points
    ]


def in_order(result: Result, parts: Sequence[BatchSolution], everywhere: bool) -> BlockSolution:
    """Join the placed parts of a point, on every rank or on rank 0 alone. Collective."""
    own = [
        (p.columns, p.values, p.reduced_costs, p.rows, p.activities, p.duals)
        for p in parts
        if isinstance(p, PlacedSolution)
    ]
    values, reduced_costs = np.zeros((2, result.variables))
    activities, duals = np.zeros((2, result.constraints))
    for blocks in (result._comm.allgather if everywhere else result._comm.gather)(own):
        for columns, x, z, rows, activity, y in blocks:
            values[columns], reduced_costs[columns] = x[0], z[0]
            activities[rows], duals[rows] = activity[0], y[0]
    return BlockSolution("model", (), values, reduced_costs, activities, duals)
