"""Choosing the KKT solver."""

from __future__ import annotations

from collections.abc import Callable

from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.protocol import KKTSolver
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.problem.options import Options


def make_solver(matrix: TreeMatrix, options: Options, note: Callable[[str], None]) -> KKTSolver:
    """Return the solver that the options ask for. Collective."""
    return TheveninSolver(matrix)
