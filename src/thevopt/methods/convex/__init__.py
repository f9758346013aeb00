"""The primal-dual interior-point method for linear and convex quadratic problems."""

from thevopt.methods.convex.convexity import is_convex
from thevopt.methods.convex.solver import ConvexSolver, solve_convex

__all__ = ["ConvexSolver", "is_convex", "solve_convex"]
