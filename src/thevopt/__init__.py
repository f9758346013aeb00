"""Block-structured optimisation on MPI.

Names load on first use, so importing the package starts neither NumPy, MPI nor PETSc.
"""

from __future__ import annotations

import importlib

# Importing it from typing would cost more than the rest of this module.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from thevopt.api import solve, write_solution
    from thevopt.errors import InputError, InputWarning
    from thevopt.methods.decomposition.blackbox import BlackBox
    from thevopt.models.equivalent import Equivalent
    from thevopt.problem.block import Block
    from thevopt.problem.nonlinear_block import NonlinearBlock
    from thevopt.problem.problem import Problem
    from thevopt.problem.result import Result
    from thevopt.readers import read
    from thevopt.report.page import write_report

__version__ = "0.1.0"
__all__ = [
    "BlackBox",
    "Block",
    "Equivalent",
    "InputError",
    "InputWarning",
    "NonlinearBlock",
    "Problem",
    "Result",
    "read",
    "solve",
    "write_report",
    "write_solution",
]

_HOMES = {
    "BlackBox": "methods.decomposition.blackbox",
    "Block": "problem.block",
    "Equivalent": "models.equivalent",
    "InputError": "errors",
    "InputWarning": "errors",
    "NonlinearBlock": "problem.nonlinear_block",
    "Problem": "problem.problem",
    "Result": "problem.result",
    "read": "readers",
    "solve": "api",
    "write_report": "report.page",
    "write_solution": "api",
}


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'thevopt' has no attribute '{name}'")
        value = globals()[name] = getattr(importlib.import_module(f"thevopt.{_HOMES[name]}"), name)
        return value
