"""Dividing a node's cores among its ranks."""

from __future__ import annotations

import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)


def usable_cores() -> set[int]:
    """Return the cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def machine() -> str:
    """Identify this node. Containers on one machine differ in name, but share its cores."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as identity:
            return identity.read().strip()
    except OSError:
        return os.uname().nodename


def fair_share(own: set[int], node: list[set[int]]) -> int:
    """Count a rank's threads, when each core is split among the ranks that may run on it."""
    users = Counter(core for cores in node for core in cores)
    return max(1, int(sum(1 / users[core] for core in own) + 1e-9))


def divide_cores(mpi: Any) -> None:
    """Set the BLAS threads for the rest of this process, unless the user has. Collective."""
    threads = _threads(mpi)
    if threads is not None:
        _limit(threads)


@contextmanager
def divided_cores(mpi: Any) -> Iterator[None]:
    """Like `divide_cores`, but leave the caller's process as it was. Collective."""
    threads = _threads(mpi)
    if threads is None:
        yield
        return
    limits = _limit(threads)
    try:
        yield
    finally:
        for name in THREAD_VARIABLES:
            os.environ.pop(name, None)
        if limits is not None:
            limits.restore_original_limits()


def _threads(mpi: Any) -> int | None:
    if mpi is None or mpi.Get_size() == 1:
        return None
    host, own = machine(), usable_cores()
    node = [cores for name, cores in mpi.allgather((host, own)) if name == host]
    return None if any(map(os.environ.get, THREAD_VARIABLES)) else fair_share(own, node)


def _limit(threads: int) -> Any:
    """Tell the libraries that load later by the environment, and the loaded ones directly."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(threads)))
    if "numpy" not in sys.modules:
        return None
    from threadpoolctl import threadpool_limits

    return threadpool_limits(threads)
