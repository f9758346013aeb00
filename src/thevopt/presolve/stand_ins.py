"""Bounds such as 1e12 that modellers write for infinity.

Where the optimal points reach such a bound, an interior-point method ends halfway to it, and has
too few digits left for the other data. Without the bound it stays near them.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.formats.linear import LinearModel

#: A stand-in is at least so large, and so many times every bound that is not one.
_LEAST_SIZE, _LEAST_GAP = 1e8, 1e4


def without_stand_ins(model: LinearModel) -> LinearModel | None:
    """Return the model without them, if it has any. Its optimum must be checked on the model."""
    outward = [-model.lower, model.upper, -model.row_lower, model.row_upper]
    bounds = np.concatenate(outward)
    bounds = bounds[np.isfinite(bounds)]
    huge = bounds >= _LEAST_SIZE
    limit = max(_LEAST_SIZE, _LEAST_GAP * np.abs(bounds[~huge]).max(initial=0.0))
    if huge.all() or not (bounds >= limit).any():
        return None
    lower, upper, row_lower, row_upper = (np.where(b >= limit, np.inf, b) for b in outward)
    return replace(model, lower=-lower, upper=upper, row_lower=-row_lower, row_upper=row_upper)
