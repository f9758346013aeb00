"""Block-structured optimisation on MPI.

The names in `__all__` and the two adapters are public, and every other module is internal. Names
load on first use, so importing the package starts neither NumPy, MPI nor PETSc.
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
    from thevopt.models.control import ControlProblem
    from thevopt.models.equivalent import Equivalent
    from thevopt.models.estimation import LeastSquaresProblem, Measurements
    from thevopt.models.flow import FlowProblem
    from thevopt.models.stochastic_qp import Outcome, StochasticQP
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
    "ControlProblem",
    "Equivalent",
    "FlowProblem",
    "InputError",
    "InputWarning",
    "LeastSquaresProblem",
    "Measurements",
    "NonlinearBlock",
    "Outcome",
    "Problem",
    "Result",
    "StochasticQP",
    "read",
    "solve",
    "write_report",
    "write_solution",
]

_HOMES = {
    "BlackBox": "methods.decomposition.blackbox",
    "Block": "problem.block",
    "ControlProblem": "models.control",
    "Equivalent": "models.equivalent",
    "FlowProblem": "models.flow",
    "InputError": "errors",
    "InputWarning": "errors",
    "LeastSquaresProblem": "models.estimation",
    "Measurements": "models.estimation",
    "NonlinearBlock": "problem.nonlinear_block",
    "Outcome": "models.stochastic_qp",
    "Problem": "problem.problem",
    "Result": "problem.result",
    "StochasticQP": "models.stochastic_qp",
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
