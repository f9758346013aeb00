"""Comparing a block's derivatives with finite differences."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from thevopt.arrays import Floats
from thevopt.problem.nonlinear_callbacks import DIFFERENCE_STEP, Callbacks

#: A difference quotient is uncertain by this share of the function's value over the step.
_ROUNDING = 1e-14


def mismatches(functions: Callbacks, v: Floats, tolerance: float) -> Iterator[str]:
    """Describe each entry of a derivative that differs, entries outside the patterns included."""
    places, random = functions.row_places, np.random.default_rng(0)
    factor, prices = random.uniform(0.5, 1.5), random.uniform(0.5, 1.5, len(places))
    gradient, jacobian = functions.derivatives(v)

    def compare(
        label: str, given: Floats, function: Callable[[Floats], Floats], index: int
    ) -> Iterator[str]:
        expected = functions.difference(function, v, index)
        noise = _ROUNDING * np.abs(function(v)) / (DIFFERENCE_STEP * max(1.0, abs(v[index])))
        allowed = tolerance * np.maximum(1.0, np.abs(expected)) + noise
        for row in np.flatnonzero(~(np.abs(given - expected) <= allowed)):
            entry = label.format(row=row, column=index)
            yield f"{entry} is {given[row]:.8g}, but differences give {expected[row]:.8g}"

    def objective(at: Floats) -> Floats:
        return np.array([functions.values(at)[0]])

    def constraints(at: Floats) -> Floats:
        return functions.values(at)[1][places]

    for index in range(len(v)):
        yield from compare("gradient[{column}]", gradient[index : index + 1], objective, index)
    for index in range(len(v)):
        column = functions.jacobian_pattern.column(jacobian, index)
        yield from compare("jacobian[{row}, {column}]", column, constraints, index)
    multipliers = np.bincount(places, prices).astype(np.float64)
    hessian = functions.hessian(v, factor, multipliers)
    for index in range(len(v)):
        yield from compare(
            "hessian[{row}, {column}]",
            functions.hessian_pattern.column(hessian, index),
            lambda at: functions.lagrangian(at, factor, prices),
            index,
        )
