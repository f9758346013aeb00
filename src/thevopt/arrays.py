"""The array types used everywhere, and what NumPy lacks for them."""

from __future__ import annotations

import itertools
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[Any]
Flags = NDArray[np.bool_]

_HUGE_PAGE = 2 << 20
#: Vectors that are read side by side start at different places in the caches' sets.
_STAGGERS = itertools.cycle(range(0, 16 * 4416, 4416))


def aligned_zeros(size: int) -> Floats:
    """Return zeros that start on a cache line, so that no vector load straddles two.

    Large arrays ask for huge pages, which `np.zeros` does not do before NumPy 2.
    """
    if 8 * size < _HUGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
        spare = np.zeros(size + 8)
        start = -spare.ctypes.data % 64 // 8
        return spare[start : start + size]
    stagger = next(_STAGGERS)
    try:
        memory = mmap.mmap(-1, 8 * size + _HUGE_PAGE + stagger, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"no memory for {size:,} numbers") from error
    first = -np.frombuffer(memory, np.uint8, 1).ctypes.data % _HUGE_PAGE
    with suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE, first, 8 * size + stagger)
    return np.frombuffer(memory, np.float64, size, first + stagger)


def largest(array: Floats) -> float:
    """Return the largest absolute value, or 0, without a temporary."""
    return float(np.maximum(array.max(initial=0.0), -array.min(initial=0.0)))


def ranges(starts: Integers, lengths: Integers) -> Integers:
    """Concatenate `arange(start, start + length)` for each start and length."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1] if len(ends) else 0)


def mixed(words: Integers) -> Integers:
    """Finish 64-bit words as SplitMix64 does. Samples and checkpoints depend on every bit."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def scrambled(keys: Integers) -> Integers:
    """Scramble 64-bit words."""
    words = (keys.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(31))) * np.uint64(0xD6E8FEB86659FD93)
    return words ^ (words >> np.uint64(29))


def noise(count: int, seed: int = 0) -> Floats:
    """Return numbers in [0, 1) that look random, the same in any NumPy and with no import."""
    return (scrambled(np.arange(count) + (seed << 40)) >> np.uint64(11)) * 2.0**-53
