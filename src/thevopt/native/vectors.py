"""Two operations on flat vectors that NumPy would do slowly, or through a temporary."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats
from thevopt.native.library import kernel


def weighted_dot(weights: Floats, these: Floats, those: Floats) -> float:
    """Return this rank's `sum(weights * these * those)`."""
    total = np.zeros(1)
    kernel().call("weighted_dot", _length(weights, these, those), weights, these, those, total)
    return float(total[0])


def add_multiple(target: Floats, factor: float, source: Floats) -> None:
    """Do `target += factor * source`."""
    kernel().call("add_multiple", _length(target, source), target, float(factor), source)


def _length(*vectors: Floats) -> int:
    if any(each.shape != (len(vectors[0]),) or each.dtype != np.float64 for each in vectors):
        raise TypeError("the kernel needs vectors of doubles with one length")
    return len(vectors[0])
