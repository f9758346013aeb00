"""From the answers at the pins back to a solution of the user's problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.methods.decomposition.hub import Hub
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.programs import all_rows, users_units
from thevopt.methods.decomposition.record import Ending, Record, Witness
from thevopt.problem.batch import Values
from thevopt.problem.nonlinear import Terms, add_up, is_nonlinear
from thevopt.problem.residuals import check
from thevopt.problem.result import BatchSolution, BlockSolution, Result
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class Assessment:
    """A point measured on the original problem. Residuals are relative, in the largest entry."""

    solution: Sequence[BatchSolution]
    objective: float
    primal_residual: float
    dual_residual: float
    #: The sum of each price times the distance to its bound, against the objective.
    complementarity: float


def conclude(record: Record, ending: Ending, method: str, details: Mapping[str, Any]) -> Result:
    """Return the best point of a record, with the duals of its best bound. Collective."""
    network, point, status = record.network, record.point, ending.status
    found = assess_witnesses(network, point, record.prices)
    objective, dual_residual = found.objective, found.dual_residual
    if network.black_boxes:
        objective, dual_residual = np.nan if point is None else point.objective, np.nan
    if status == "optimal" and found.primal_residual > record.tol:
        record.monitor.note("the point that closed the gap does not satisfy the constraints")
        status = "numerical_failure"
    sense = network.tree.sense
    return Result(
        status,
        objective,
        record.iterations,
        found.primal_residual,
        dual_residual if record.dual_residual is None else record.dual_residual,
        record.gap,
        method,
        details={**details, "bound": sense * record.lower},
        _solution=found.solution,
        _ray=ending.ray,
    )


def root_of(start: Result | None, hub: Hub) -> BlockSolution | None:
    """Return the root block of an earlier result, which leads the hub's unknowns."""
    if start is None or start.root is None:
        return None
    own, root = hub.sources[hub.seats[()].source], start.root
    if (len(root.values), len(root.duals)) != (own.variables, own.constraints):
        raise InputError("start is the result of a problem with another shape")
    column, row = hub.root_units
    return replace(root, values=root.values / column, duals=root.duals * row)


def assess_witnesses(network: Network, point: Witness | None, prices: Witness | None) -> Assessment:
    """Measure the values of one witness with the duals of another. Collective."""
    tree, hub = network.tree, network.hub
    values = [np.clip(np.zeros((b.count, 1)), b.lower.rows(), b.upper.rows()) for b in tree.batches]
    duals = [np.zeros((batch.count, batch.constraints)) for batch in tree.batches]
    hub_values, hub_duals = hub.start.copy(), np.zeros(hub.batch.constraints)
    if (best := point or prices) is not None:
        _place_values(network, best, values)
    if point is not None and network.comm.rank == 0:
        hub_values[:] = point.hub
    if prices is not None:
        hub_duals += prices.hub if network.comm.rank == 0 else 0.0
        _place_duals(network, prices, duals, hub_duals)
    network.comm.broadcast(hub_values)
    hub_duals = network.comm.allreduce(hub_duals)
    for index in hub.inner:
        values[index], duals[index] = hub.share_of(tree.batches[index], hub_values, hub_duals)
    return assess(tree, values, duals)


def _place_values(network: Network, witness: Witness, values: list[Floats]) -> None:
    pins = network.split(witness.reply.values)
    for group, inside, own in zip(network.groups, witness.reply.insides, pins, strict=True):
        if group.source is not None:
            table = values[group.source]
            if inside is not None:
                table[group.blocks] = inside.values[:, : table.shape[1]]
            elif table.shape[1] == group.constraints.shape[1]:
                table[group.blocks] = own[:, group.variables.shape[1] :]


def _place_duals(network: Network, witness: Witness, duals: list[Floats], hub: Floats) -> None:
    for group, inside in zip(network.groups, witness.reply.insides, strict=True):
        if group.source is not None and inside is not None:
            table, weighted = duals[group.source], group.units[:, None] * inside.duals
            own = table.shape[1]
            table[group.blocks] = weighted[:, :own]
            np.add.at(hub, group.copied, weighted[:, own : own + group.copied.shape[1]])


def assess(tree: Tree, values: Sequence[Floats], duals: Sequence[Floats]) -> Assessment:
    """Measure each batch's values and duals, for linear and nonlinear blocks alike. Collective."""
    if is_nonlinear(tree):
        return _assess_nonlinear(tree, values, duals)
    found = check(tree, values, duals)
    residuals = found.primal_residual, found.dual_residual, found.gap
    return Assessment(found.solution, found.objective, *residuals)


def _assess_nonlinear(tree: Tree, values: Sequence[Floats], duals: Sequence[Floats]) -> Assessment:
    own = [np.hstack(pair) for pair in zip(values, duals, strict=True)]
    fronts, objective, steepest = [], 0.0, 0.0
    for batch, link, *known in zip(tree.batches, tree.links, own, tree.spread(own), strict=True):
        terms, unknowns = Terms(batch), np.hstack(known)
        v, multipliers = unknowns[:, link.column_places], unknowns[:, link.row_places]
        (costs, rows), (gradients, slopes) = terms.values(v), terms.derivatives(v)
        gradients *= batch.weights[:, None]
        pulls = slopes * multipliers[:, batch.matrix.rows]
        front = np.zeros_like(unknowns)
        front[:, link.column_places] = gradients - add_up(batch.matrix.columns, pulls, v.shape[1])
        front[:, link.row_places] = rows
        fronts.append(front)
        objective += float(batch.weights @ costs)
        steepest = max(steepest, np.abs(gradients).max(initial=0.0), np.abs(pulls).max(initial=0.0))
    tree.collect(fronts)
    solution, errors, slack = [], np.zeros(3), 0.0
    for batch, front, x, y in zip(tree.batches, fronts, values, duals, strict=True):
        reduced, activities = np.hsplit(front[:, : batch.size], [batch.variables])
        part = BatchSolution(batch, x, reduced, activities, y)
        solution.append(_in_users_units(part))
        *largest, idle = _errors(part)
        errors, slack = np.maximum(errors, largest), slack + idle
    violation, level, unpaid, steepest = tree.comm.allreduce([*errors, steepest], "max")
    residuals = violation / (1.0 + level), unpaid / (1.0 + steepest)
    objective, slack = tree.comm.allreduce([objective, slack])
    return Assessment(solution, objective, *residuals, slack / max(1.0, abs(objective)))


def _in_users_units(part: BatchSolution) -> BatchSolution:
    column, row = users_units(part.batch)
    scaled = part.values * column, part.reduced_costs / column, part.activities * row
    return BatchSolution(part.batch, *scaled, part.duals / row)


def _errors(part: BatchSolution) -> list[float]:
    """Return the largest violation, level and price of a missing bound, and the complementarity."""
    batch = part.batch
    levels = np.hstack([part.values, part.activities])
    prices = np.hstack([part.reduced_costs, part.duals])
    lower = all_rows(Values.joined([batch.lower, batch.row_lower]), batch.count)
    upper = all_rows(Values.joined([batch.upper, batch.row_upper]), batch.count)
    distances = np.where(prices > 0.0, levels - lower, upper - levels)
    unpaid = np.abs(prices) * np.isinf(distances)
    idle = np.abs(prices * np.where(np.isinf(distances), 0.0, distances)).sum()
    violations = np.maximum(lower - levels, levels - upper)
    return [*(each.max(initial=0.0) for each in (violations, np.abs(levels), unpaid)), idle]
