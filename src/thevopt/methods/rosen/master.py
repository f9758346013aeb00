"""The quadratic program of one Han-Powell iteration: equation (10) of the paper.

    minimise    gradient' dy + 1/2 dy' M dy + (reduced costs)' s
    subject to  the hub's bounds and linearised constraints, and the bounds that the patches hold

Rank 0 solves it. Blocks add the bounds that its solution crosses, until it crosses none.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.engine import Engine
from thevopt.methods.decomposition.programs import Points, dense_entries, program
from thevopt.methods.rosen.patch import Patch
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries, Values


class MasterFailure(ArithmeticError):
    """The master QP could not be solved. It is raised on all ranks."""


@dataclass(frozen=True)
class Local:
    """The problem around the present `y`. Only rank 0's has the hub's constraints."""

    gradient: Floats
    hessian: Floats
    #: How far each linking variable, and each of the hub's rows, may fall and rise.
    room: tuple[Floats, Floats]
    row_room: tuple[Floats, Floats]
    jacobian: Entries
    #: The price of leaving a violated row of the hub violated.
    penalty: float
    #: How far a linking variable may move in a master without curvature.
    reach: float


@dataclass(frozen=True)
class Step:
    """A solution of the master. Only rank 0's has the hub's duals."""

    move: Floats
    #: The first-order change of the objective, and the violation of the hub's rows that is left.
    slope: float
    violation: float
    duals: Floats


def solve_master(comm: Communicator, local: Local, patches: Sequence[Patch], units: Floats) -> Step:
    """Return the step, and leave the duals that go with it in the patches. Collective."""
    while True:
        step, moves, multipliers = _solve_held(comm, local, patches, units)
        crossed = [p.hold_violated(step.move, own) for p, own in zip(patches, moves, strict=True)]
        if not comm.any(any(crossed)):
            for patch, own, unit in zip(patches, multipliers, units, strict=True):
                patch.price(own / unit)
            return step


def _solve_held(
    comm: Communicator, local: Local, patches: Sequence[Patch], units: Floats
) -> tuple[Step, list[Floats], list[Floats]]:
    heights = np.array([len(patch.held) for patch in patches], np.int64)
    widths = np.array([patch.released.shape[1] for patch in patches], np.int64)
    rows_of, columns_of = _counts(comm, heights.sum()), _counts(comm, widths.sum())
    n = len(local.gradient)
    first = sum(rows_of[: comm.rank]), n + sum(columns_of[: comm.rank])
    rows, columns, entries = (_gathered(comm, t) for t in _tables(patches, units, *first))
    message = np.zeros(n + 3)
    moves = multipliers = duals = np.zeros(0)
    if comm.rank == 0:
        solved, step, moves, multipliers = _solve_assembled(local, rows, columns, entries)
        message[:], duals = (solved, step.slope, step.violation, *step.move), step.duals
    comm.broadcast(message)
    if not message[0]:
        raise MasterFailure
    moves, multipliers = (
        comm.scatter_array(moves, columns_of),
        comm.scatter_array(multipliers, rows_of),
    )
    return (
        Step(message[3:], message[1], message[2], duals),
        np.split(moves, np.cumsum(widths))[:-1],
        np.split(multipliers, np.cumsum(heights))[:-1],
    )


def _tables(patches: Sequence[Patch], units: Floats, row: int, column: int) -> list[Floats]:
    """Return the rows' sides, the columns' costs and limits, and the entries as triplets."""
    rows, columns, entries = [np.zeros((0, 2))], [np.zeros((0, 2))], [np.zeros((0, 3))]
    for patch, unit in zip(patches, units, strict=True):
        width = patch.released.shape[1]
        if width:
            costs, limits = patch.release_terms()
            columns.append(np.column_stack([unit * costs, limits]))
        if len(patch.held):
            slopes = dense_entries(patch.slopes[patch.held])
            places = np.append(patch.ports, column + np.arange(width))[slopes.columns]
            rows.append(np.column_stack(patch.sides(patch.held)))
            entries.append(np.column_stack([row + slopes.rows, places, slopes.values.shared]))
        row, column = row + len(patch.held), column + width
    return [np.vstack(each) for each in (rows, columns, entries)]


def _solve_assembled(
    local: Local, rows: Floats, columns: Floats, entries: Floats
) -> tuple[bool, Step, Floats, Floats]:
    """Each violated row of the hub gets a column that undoes its violation, so zero is feasible."""
    n, m, released = len(local.gradient), len(local.row_room[0]), len(columns)
    excess = np.clip(0.0, *local.row_room)
    violated = np.flatnonzero(excess)
    held = entries[:, :2].astype(np.int64)
    relaxed = n + released + np.arange(len(violated))
    qp = program(
        np.concatenate([local.gradient, columns[:, 0], np.full(len(violated), local.penalty)]),
        (
            np.append(local.room[0], np.zeros(released + len(violated))),
            np.concatenate([local.room[1], columns[:, 1], np.abs(excess[violated])]),
        ),
        (np.append(local.row_room[0], rows[:, 0]), np.append(local.row_room[1], rows[:, 1])),
        Entries.joined(
            [
                local.jacobian,
                Entries(m + held[:, 0], held[:, 1], Values(entries[:, 2])),
                Entries(violated, relaxed, Values(np.sign(excess[violated]))),
            ]
        ),
        dense_entries(np.tril(local.hessian)),
    )
    points = _minimum(qp, local, len(violated))
    values, duals = points.values[0], points.duals[0]
    slope = qp.cost.shared[: n + released] @ values[: n + released]
    step = Step(values[:n], slope, values[relaxed].sum(), duals[:m])
    return bool(points.solved[0]), step, values[n : n + released], duals[m:]


def _minimum(qp: Batch, local: Local, violated: int) -> Points:
    """Solve the QP. Without curvature, or where degeneracy defeats that, use the simplex method."""
    if len(qp.hessian):
        engine = Engine(1)
        points = engine.solve(qp)
        points = points if points.solved[0] else engine.insist(qp, np.zeros(1, np.int64))
        if points.solved[0]:
            return points
    n = len(local.gradient)
    points = _within_reach(replace(qp, hessian=Entries()), n, local.reach)
    # Along the LP's direction, go as far as the curvature lets the cost fall.
    here = np.where(np.arange(qp.variables) < qp.variables - violated, 0.0, qp.upper.shared)
    move = points.values[0] - here
    fall, bend = max(-qp.cost.shared @ move, 0.0), move[:n] @ local.hessian @ move[:n]
    if bend > fall:
        points.values[0] = here + move * fall / bend
    return points


def _within_reach(lp: Batch, n: int, reach: float) -> Points:
    """Limit the first `n` variables, but only if need be: idle ones would go to their limits."""
    for limit in (np.inf, reach):
        lower, upper = lp.lower.row(0), lp.upper.row(0)
        lower[:n][lower[:n] < -reach], upper[:n][upper[:n] > reach] = -limit, limit
        points = Engine(1).solve(replace(lp, lower=Values(lower), upper=Values(upper)))
        if points.solved[0] and np.abs(points.values[0, :n]).max(initial=0.0) <= reach:
            break
    return points


def _counts(comm: Communicator, own: int) -> list[int]:
    return [int(count) for count in comm.allreduce(own * (np.arange(comm.size) == comm.rank))]


def _gathered(comm: Communicator, table: Floats) -> Floats:
    return comm.gather_array(table.ravel(), _counts(comm, table.size)).reshape(-1, table.shape[1])
