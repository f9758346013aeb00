"""Reductions of a linear or quadratic program, and their undoing in primal and dual values."""
