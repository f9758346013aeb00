"""Recognising iterates that run away."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.nonconvex.flat import FlatProblem
from thevopt.methods.nonconvex.quality import row_terms, violations
from thevopt.problem.block import INFINITE_BOUND

#: Iterates beyond this size are suspected, and a step is tried this many times as long.
_SUSPECT_SIZE, _STRETCHES = 1e6, (0.0, 1e4, 1e8, 1e12, 1e16, 1e20, 1e24)
#: Parts of a step below this share of the longest are taken for noise.
_NOISE = 1e-6


def runaway(flat: FlatProblem, x: Floats, step: Floats, tolerance: float) -> Floats | None:
    """Return a direction from `x` to a feasible point whose objective counts as minus infinity.

    The direction is that of the last step. Collective.
    """
    sizes = [np.abs(each).max(initial=0.0) for each in (x, step)]
    size, longest = flat.comm.allreduce(sizes, "max")
    if size < _SUSPECT_SIZE or not longest > _NOISE * size:
        return None
    blocked = np.isfinite(np.where(step > 0.0, flat.upper, flat.lower))
    ray = np.where(blocked | (np.abs(step) < _NOISE * longest), 0.0, step)
    before = np.inf
    for stretch in _STRETCHES:
        far = flat.evaluate(x + stretch * ray)
        objective = flat.comm.sum(far.objective)
        if not objective < before:
            break
        if objective < -INFINITE_BOUND:
            misses = violations(flat, far.rows, row_terms(flat, far, flat.differentiate(far)))
            return None if flat.comm.any(not (misses <= tolerance).all()) else ray / longest
        before = objective
    return None
