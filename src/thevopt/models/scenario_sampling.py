"""Random draws that depend on a seed and a counter alone, so any rank can make any of them."""

from __future__ import annotations

import math

import numpy as np

from thevopt.arrays import Floats, Integers, mixed

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def uniforms(seed: int, stream: int, counters: Integers) -> Floats:
    """Return one number strictly between 0 and 1 for each counter (SplitMix64)."""
    start = mixed(mixed(np.array([seed % 2**64], np.uint64) + _GOLDEN) + np.uint64(stream))
    bits = mixed(start + (counters.astype(np.uint64) + np.uint64(1)) * _GOLDEN)
    return ((bits >> np.uint64(12)).astype(np.float64) + 0.5) / 2.0**52


def drawn(probabilities: Floats, levels: Floats) -> Integers:
    """Return the outcome of a discrete factor at each level."""
    sums = np.cumsum(probabilities)
    return np.searchsorted(sums, levels * sums[-1])


def quantiles(law: str, first: float, second: float, levels: Floats) -> Floats:
    """Return the value of a continuous factor at each level."""
    if law == "UNIFORM":
        return first + (second - first) * levels
    from scipy import special

    if law == "GAMMA":
        return first * special.gammaincinv(second, levels)
    if law == "BETA":
        return special.betaincinv(first, second, levels)
    normal = first + math.sqrt(second) * special.ndtri(levels)
    with np.errstate(over="ignore"):
        return normal if law == "NORMAL" else np.exp(normal)
