"""What the adapters share: solving a model that is plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.api import solve
from thevopt.errors import InputError
from thevopt.formats.linear import LinearModel, Triplets, refuse_integers, summed
from thevopt.models.linear import LinearProblem
from thevopt.parallel.world import communicator
from thevopt.problem.result import Result


def hessian_of(first: ArrayLike, second: ArrayLike, coefficients: ArrayLike) -> Triplets:
    """Return the Hessian's lower triangle for a sum of terms `coefficient * first * second`."""
    twice = np.where(np.equal(first, second), 2.0, 1.0)
    return summed(np.maximum(first, second), np.minimum(first, second), twice * coefficients)


def check_model(model: LinearModel, relax_integers: bool) -> None:
    """Refuse integers, and the NaN that a gap in a user's data leaves."""
    variables, constraints = model.variable_names, model.constraint_names
    for what, names, bad in (
        ("the cost of", variables, np.flatnonzero(~np.isfinite(model.cost))),
        ("a bound of", variables, np.flatnonzero(np.isnan(model.lower) | np.isnan(model.upper))),
        (
            "a bound of",
            constraints,
            np.flatnonzero(np.isnan([model.row_lower, model.row_upper]).any(0)),
        ),
        ("a coefficient of", constraints, model.matrix.rows[~np.isfinite(model.matrix.values)]),
        ("a quadratic cost of", variables, model.hessian.rows[~np.isfinite(model.hessian.values)]),
    ):
        if len(bad):
            raise InputError(f"{what} '{names[bad[0]]}' is not a finite number")
    if not np.isfinite(model.constant):
        raise InputError("the objective's constant is not a finite number")
    if not relax_integers:
        refuse_integers(model, option="relax_integers=True")


def solve_model(
    model: LinearModel,
    *,
    comm: Any = None,
    blocks: int | None = None,
    presolve: bool = True,
    relax_integers: bool = False,
    **options: Any,
) -> tuple[Result, Any]:
    """Return the result, and the point in the model's order on every rank. Collective."""
    ranks = communicator(comm)
    with ranks.shared_errors():
        check_model(model, relax_integers)
    problem = LinearProblem(
        model if ranks.rank == 0 else None,
        ranks,
        blocks=blocks,
        maximize=bool(model.maximize),
        presolve=presolve,
    )
    result = solve(problem, comm=ranks, **options)
    return result, problem.in_model_order(result)
