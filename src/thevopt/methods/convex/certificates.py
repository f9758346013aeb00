"""Turning diverging iterates into checked rays. Every function is collective."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.convex.passes import Assessment
from thevopt.methods.convex.standard import StandardForm
from thevopt.problem.residuals import infeasibility_ray, unboundedness_ray
from thevopt.problem.result import BatchSolution, Status

#: An iterate is tried as a ray once it shows that a solution would be this many times larger
#: than the problem's data.
_SUSPICIOUS = 1e7
#: An interior point has no zeros, so entries below these shares of the largest are dropped in turn.
_CUTS = (0.0, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5)


def find_ray(
    form: StandardForm, u: Floats, state: Assessment
) -> tuple[Status, Sequence[BatchSolution]] | None:
    """Return a ray of the dual problem (`infeasible`) or of the primal one (`unbounded`)."""
    sides, costs = form.typical
    slope, dual_slope = state.slopes
    if dual_slope > _SUSPICIOUS * sides * state.ray_errors[1]:
        for cut in _CUTS:
            kept = np.where(np.abs(u) > cut * state.largest[1], u, 0.0)
            if (
                ray := infeasibility_ray(form.tree, form.duals(kept / state.largest[1]))
            ) is not None:
                return "infeasible", ray
    if -slope > _SUSPICIOUS * costs * state.ray_errors[0]:
        for cut in _CUTS:
            kept = np.where(np.abs(u) > cut * state.largest[0], u, 0.0) / state.largest[0]
            if (ray := unboundedness_ray(form.tree, form.values(kept, ray=True))) is not None:
                return "unbounded", ray
    return None
