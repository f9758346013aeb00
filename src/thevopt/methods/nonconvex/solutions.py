"""Between the method's iterates and the solutions and checkpoints that users get."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.methods.nonconvex.flat import Evaluation, FlatProblem
from thevopt.methods.nonconvex.program import Point, Program
from thevopt.methods.nonconvex.start import Guess
from thevopt.problem.batch import Batch
from thevopt.problem.nonlinear import NonlinearBatch
from thevopt.problem.result import BatchSolution
from thevopt.problem.state import State


def guess_of(program: Program, point: Point, factor: float | None = None) -> Guess:
    """Unscale an iterate whose objective had `factor`, by default the program's."""
    n, factor = program.flat.n, factor or program.factor
    duals = -program.scales * point.y / factor
    return Guess(point.primal.w[:n], point.lagrangian[:n] / factor, duals)


def _units(batch: Batch) -> tuple[Floats | float, Floats | float]:
    if isinstance(batch, NonlinearBatch) and batch.units is not None:
        return batch.units[: batch.variables], batch.units[batch.variables :]
    return 1.0, 1.0


def solutions(flat: FlatProblem, guess: Guess, evaluation: Evaluation) -> list[BatchSolution]:
    values, reduced = flat.by_variables(guess.values), flat.by_variables(guess.reduced_costs)
    activities, duals = flat.by_rows(evaluation.rows), flat.by_rows(guess.duals)
    return [
        BatchSolution(
            batch, values[i] * unit, reduced[i] / unit, activities[i] * row, duals[i] / row
        )
        for i, batch in enumerate(flat.batches)
        for unit, row in [_units(batch)]
    ]


def guess_from(flat: FlatProblem, earlier: Sequence[BatchSolution]) -> Guess:
    """Take a start from a solution of a problem with the same blocks on this rank. Collective."""
    found = {
        part.batch.path(block): (part, block)
        for part in earlier
        for block in range(part.batch.count)
    }
    columns: list[list[Floats]] = [[], [], []]
    with flat.comm.shared_errors():
        for batch in flat.batches:
            unit, row = _units(batch)
            for index in range(batch.count):
                part, block = found.get(batch.path(index), (None, 0))
                sizes = (batch.variables, batch.constraints)
                if part is None or (part.values.shape[1], part.duals.shape[1]) != sizes:
                    raise InputError(
                        f"start has no block {batch.block_name(index)} with {sizes[0]} variables "
                        f"and {sizes[1]} constraints on this rank"
                    )
                columns[0].append(part.values[block] / unit)
                columns[1].append(part.reduced_costs[block] * unit)
                columns[2].append(part.duals[block] * row)
    return Guess(*(np.nan_to_num(np.concatenate([np.zeros(0), *each])) for each in columns))


def state_of(flat: FlatProblem, guess: Guess) -> State:
    return State(
        {
            "values": flat.by_variables(guess.values),
            "reduced_costs": flat.by_variables(guess.reduced_costs),
            "duals": flat.by_rows(guess.duals),
        }
    )


def guess_from_state(flat: FlatProblem, state: State) -> Guess:
    return Guess(
        *(flat.joined(state.blocks[name]) for name in ("values", "reduced_costs", "duals"))
    )
