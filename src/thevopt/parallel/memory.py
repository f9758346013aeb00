"""How much memory this process has used, and how much its node can still give."""

from __future__ import annotations

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

MEGABYTE = 1 << 20


def peak_megabytes() -> float:
    """Return this process's largest resident size."""
    # getrusage would count the process that started this one, so it is only the fallback.
    peak = _kilobytes(Path("/proc/self/status"), "VmHWM")
    return round((peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024, 1)


def node_limit(root: Path = Path("/")) -> tuple[float, str]:
    """Return the megabytes that this job may use on this node, and what sets that limit."""
    limits = [*_cgroup_limits(root), *_slurm_limits()]
    if total := _kilobytes(root / "proc/meminfo", "MemTotal"):
        limits.append((total / 1024, "the node"))
    return min(limits, default=(float("inf"), "the node"))


def _kilobytes(path: Path, name: str) -> int | None:
    with suppress(OSError):
        for line in path.read_text().splitlines():
            if line.startswith(name + ":"):
                return int(line.split()[1])
    return None


def _cgroup_limits(root: Path) -> Iterator[tuple[float, str]]:
    """Yield the limit of this process's control group and of each group above it."""
    try:
        groups = [
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        ]
    except OSError:
        return
    for _, controllers, name in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(name.lstrip("/"))
        for folder in [group, *group.parents]:
            with suppress(OSError, ValueError):
                limit = int((root / "sys/fs/cgroup" / mount / folder / file).read_text())
                yield limit / MEGABYTE, "its cgroup"


def _slurm_limits() -> Iterator[tuple[float, str]]:
    def number(name: str) -> int:
        value = os.environ.get(name, "")
        return int(value) if value.isdigit() else 0

    # SLURM takes 0 to mean all of the node.
    limit = number("SLURM_MEM_PER_NODE") or number("SLURM_MEM_PER_CPU") * number(
        "SLURM_CPUS_ON_NODE"
    )
    if limit:
        yield float(limit), "SLURM"
