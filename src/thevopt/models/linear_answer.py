"""From the blocks that were solved back to the user's model: postsolve, and the check."""

from __future__ import annotations

from collections.abc import Sequence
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
        (tuple(path), x, z, y)
        for batches in comm.gather(own)
        for paths, *arrays in batches
        for path, x, z, y in zip(paths.tolist(), *arrays, strict=True)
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


class Original:
    """The user's model as a tree of one block, on which points and rays are checked."""

    def __init__(self, model: LinearModel, postsolve: Postsolve) -> None:
        self.model, self._postsolve = model, postsolve
        self._tree = Tree([_whole(model)], Communicator(), bool(model.maximize))

    def checked(self, reduced: Point) -> residuals.Checked:
        """Restore a point of the reduced minimisation, and measure it."""
        with np.errstate(all="ignore"):
            point = self._postsolve.restore(reduced)
            return residuals.check(self._tree, [point.values[None]], [point.duals[None]])

    def proof(self, infeasible: bool, reduced: Point | None) -> BatchSolution | None:
        """Return the ray that the reduced model's leads to, if it passes the check."""
        ray = self._postsolve.proof
        if ray is None and reduced is not None:
            ray = self._postsolve.restore(replace(reduced, affine=0.0))
        if ray is None:
            return None
        if infeasible:
            parts = residuals.infeasibility_ray(self._tree, [ray.duals[None]])
        else:
            parts = residuals.unboundedness_ray(self._tree, [ray.values[None]])
        return None if parts is None else parts[0]

    def crossing(self) -> str | None:
        return residuals.crossed_bounds(self._tree)


@dataclass(frozen=True)
class Answer:
    """A result on the original model. `result` has its figures, and no arrays."""

    result: Result
    #: The point, and the ray if there is one.
    points: Sequence[BatchSolution]
    #: Whether the status holds for the original, and not only for what presolve left.
    confirmed: bool


def judged(
    original: Original,
    result: Result,
    checked: residuals.Checked,
    ray: Point | None,
    tolerance: float,
) -> Answer:
    """Restate the result of the reduced model for the original."""
    model, infeasible = original.model, result.status == "infeasible"
    sense = -1.0 if model.maximize else 1.0
    proof = original.proof(infeasible, ray)
    crossing = original.crossing() if infeasible else None
    details, tables = {**result.details, "nonzeros": len(model.matrix)}, []
    if crossing is not None:
        details["crossed_bounds"] = crossing
        tables.append(Table("No point is feasible", ("cause",), [[crossing]]))
    elif proof is not None:
        details["certificate"], table = _certificate(model, infeasible, proof)
        tables.append(table)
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
        details=details,
        root=None,
        _tables=tables,
        _solution=(),
        _ray=(),
        _comm=Communicator(),
    )
    (found,) = checked.solution
    found = replace(found, reduced_costs=sense * found.reduced_costs, duals=sense * found.duals)
    points = [found] if proof is None else [found, proof]
    return Answer(restated, points, confirmed.get(result.status, True))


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
