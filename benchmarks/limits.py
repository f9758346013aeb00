"""What one rank of this machine can do while the others do the same. It needs a C compiler."""

from __future__ import annotations

import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from thevopt.arrays import aligned_zeros
from thevopt.native.library import Library
from thevopt.parallel.comm import Communicator

#: 512 MB, which no cache holds.
_DOUBLES = 1 << 26
_REPEATS, _REDUCTIONS = 5, 1000


@dataclass(frozen=True)
class Work:
    """The least that an operation must do. An updated byte is read and then written back."""

    reads: float = 0.0
    updates: float = 0.0
    writes: float = 0.0
    multiply_adds: float = 0.0
    reductions: float = 0.0


def measure_rates(comm: Communicator) -> Work:
    """Return how much of each kind of work a rank does in a second, at best. Collective."""
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "limits.so"
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC"]
        source = Path(__file__).with_suffix(".c")
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", built], check=True)
        loops = Library(built)
    data = aligned_zeros(_DOUBLES)
    data[:] = 1.0

    def rate(work: Callable[[], int]) -> float:
        best = 0.0
        for _ in range(_REPEATS):
            comm.any(False)
            start = time.perf_counter()
            best = max(best, work() / (time.perf_counter() - start))
        return comm.sum(best) / comm.size

    def reductions() -> int:
        return sum(int(comm.max(1.0)) for _ in range(_REDUCTIONS))

    names = ("reads", "updates", "writes", "multiply_adds")
    rates = [rate(lambda name=name: loops.call(name, data, _DOUBLES)) for name in names]
    return Work(*rates, rate(reductions))


def least_seconds(work: Work, rates: Work) -> float:
    """Return the time that the limit which binds this work allows."""
    memory = work.reads / rates.reads + work.updates / rates.updates + work.writes / rates.writes
    return max(memory, work.multiply_adds / rates.multiply_adds, work.reductions / rates.reductions)
