"""Primal, dual and prox decomposition: blocks that exchange only port values and prices."""

from thevopt.methods.decomposition.solver import solve_decomposed

__all__ = ["solve_decomposed"]
