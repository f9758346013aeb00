"""The filter interior-point method of Waechter and Biegler (2006) for nonconvex problems.

Sections and equations that this package cites are those of their paper.
"""

from thevopt.methods.nonconvex.solver import solve_nonconvex

__all__ = ["solve_nonconvex"]
