"""Powell's damped BFGS estimate of the Lagrangian's Hessian in the linking variables."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats

#: Powell's choice: one update keeps at least this share of the curvature along the step.
_DAMPING = 0.2
#: Linear problems drive eigenvalues to zero. Below this share of the largest, the QP loses digits.
_SMALLEST_EIGENVALUE = 1e-9


def updated(matrix: Floats, step: Floats, change: Floats) -> Floats:
    """Return the estimate after a step over which the Lagrangian's gradient changed so."""
    predicted = matrix @ step
    expected, seen = step @ predicted, step @ change
    if not expected > 0.0:
        return matrix
    if seen < _DAMPING * expected:
        share = (1.0 - _DAMPING) * expected / (expected - seen)
        change = share * change + (1.0 - share) * predicted
    matrix = matrix - np.outer(predicted, predicted) / expected
    matrix += np.outer(change, change) / (step @ change)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    floor = _SMALLEST_EIGENVALUE * eigenvalues[-1]
    return matrix if eigenvalues[0] >= floor else vectors * eigenvalues.clip(floor) @ vectors.T
