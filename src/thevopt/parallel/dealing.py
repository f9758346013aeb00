"""Giving blocks to ranks."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats


def deal(count: int, rank: int, ranks: int, work: Floats | None = None) -> range:
    """Return the consecutive blocks of one rank, with equal shares of the estimated work."""
    if work is None or not work.sum() > 0.0:
        return range(-(-count * rank // ranks), -(-count * (rank + 1) // ranks))
    middles = (np.cumsum(work) - 0.5 * work) / work.sum()
    owners = np.minimum((middles * ranks).astype(np.int64), ranks - 1)
    first, last = np.searchsorted(owners, [rank, rank + 1])
    return range(int(first), int(last))
