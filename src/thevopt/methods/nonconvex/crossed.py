"""Bounds that admit no value, which make a problem infeasible before any iteration."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.methods.nonconvex.flat import FlatProblem
from thevopt.methods.nonconvex.solutions import solutions
from thevopt.methods.nonconvex.start import Guess
from thevopt.problem.result import Result


def crossed_bounds(flat: FlatProblem) -> str | None:
    """Name the first variable or constraint whose bounds admit no value. Collective."""
    found = None
    for rows, lower, upper in (
        (True, flat.row_lower, flat.row_upper),
        (False, flat.lower, flat.upper),
    ):
        crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        if crossed.any():
            found = f"the bounds of {flat.name(int(crossed.argmax()), rows=rows)} cross"
    return next(filter(None, flat.comm.allgather(found)), None)


def infeasible_result(flat: FlatProblem, cause: str) -> Result:
    x = np.nan_to_num(np.clip(flat.start, flat.lower, flat.upper), posinf=0.0, neginf=0.0)
    with np.errstate(all="ignore"):
        evaluation = flat.evaluate(x)
        crossing = np.concatenate([flat.lower - flat.upper, flat.row_lower - flat.row_upper])
    parts = solutions(flat, Guess(x, np.zeros(flat.n), np.zeros(flat.m)), evaluation)
    objective, primal = flat.comm.sum(evaluation.objective), np.fmax.reduce(crossing, initial=0.0)
    result = Result("infeasible", objective, 0, flat.comm.max(primal), 0.0, 0.0, "interior-point")
    return replace(result, details={"crossed_bounds": cause}, _solution=parts)
