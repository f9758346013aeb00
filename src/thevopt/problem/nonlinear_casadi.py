"""Callbacks with exact sparse derivatives from CasADi expressions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError


def casadi_callbacks(symbols: Any, objective: Any, constraints: Any) -> tuple[dict[str, Any], int]:
    """Return a `NonlinearBlock`'s functions and patterns, and how many rows they have."""
    try:
        import casadi
    except ImportError:
        raise InputError("CasADi is not installed: pip install 'thevopt[casadi]'") from None

    v = casadi.veccat(*symbols)
    kind = type(v)
    if kind not in (casadi.SX, casadi.MX) or not v.is_valid_input():
        raise InputError("the variables must be CasADi symbols, made by SX.sym or MX.sym")
    listed = constraints if isinstance(constraints, list | tuple) else [constraints]
    cost, rows = kind(objective), kind(casadi.veccat(*listed)) if listed else kind(0, 1)
    if cost.numel() != 1:
        raise InputError(f"the objective has {cost.numel()} elements; it must be a scalar")
    factor, prices = kind.sym("factor"), kind.sym("multipliers", rows.numel())
    jacobian = casadi.jacobian(rows, v)
    hessian = casadi.tril(casadi.hessian(factor * cost + casadi.dot(prices, rows), v)[0])

    def compiled(expression: Any, *inputs: Any) -> Callable[..., Floats]:
        try:
            function = casadi.Function("block", [v, *inputs], [expression])
        except RuntimeError:
            raise InputError(
                "an expression uses a symbol that is not among the variables"
            ) from None
        return lambda *arguments: np.array(function(*arguments).nonzeros())

    fields = {
        "objective": compiled(casadi.densify(cost)),
        "gradient": compiled(casadi.densify(casadi.gradient(cost, v))),
        "constraints": compiled(casadi.densify(rows)),
        "jacobian": compiled(jacobian),
        "jacobian_pattern": jacobian.sparsity().get_triplet(),
        "hessian": compiled(hessian, factor, prices),
        "hessian_pattern": hessian.sparsity().get_triplet(),
    }
    return fields, rows.numel()
