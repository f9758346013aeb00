"""Rosen's partitioning, for blocks that are linear in their own variables."""

from thevopt.methods.rosen.solver import solve_rosen

__all__ = ["solve_rosen"]
