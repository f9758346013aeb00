"""How much memory this process has used, and whether a solve will fit its nodes."""

from __future__ import annotations

import math
import os
import resource
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from thevopt.errors import InputError
from thevopt.parallel.threads import machine

if TYPE_CHECKING:
    from thevopt.parallel.comm import Communicator

MEGABYTE = 1 << 20
#: What Python, NumPy and MPI take in every rank, however small its share.
_PROCESS_MEGABYTES = 50.0
#: A forecast waits until this share of a rank's room is taken: the first blocks may be unusual.
_TELLING_SHARE = 0.2
#: Less than a method allocates in all for a variable or a constraint, and more than it does
#: before its own, exact check.
BYTES_PER_UNKNOWN = 100


@dataclass(frozen=True)
class Need:
    """One rank's megabytes, and the limit of its node."""

    node: str
    megabytes: float
    #: The part that more ranks would not divide, such as the master.
    fixed: float
    limit: float
    #: What sets the limit.
    source: str


def needs(
    comm: Communicator, own_bytes: float, fixed_bytes: float = 0.0, limit_mb: float | None = None
) -> list[Need]:
    """Return what each rank will hold once it has allocated `own_bytes` more. Collective.

    `fixed_bytes` is the part of them that does not shrink as ranks are added.
    """
    resident = _resident_megabytes()
    fixed = min(resident, _PROCESS_MEGABYTES) + fixed_bytes / MEGABYTE
    limit = node_limit() if limit_mb is None else (limit_mb, "--memory-limit")
    return comm.allgather(Need(machine(), resident + own_bytes / MEGABYTE, fixed, *limit))


def require_memory(
    comm: Communicator,
    own_bytes: float,
    fixed_bytes: float = 0.0,
    limit_mb: float | None = None,
    advice: str = "",
) -> None:
    """Refuse an allocation that some node cannot hold. The arguments are those of `needs`."""
    _refuse_shortage(needs(comm, own_bytes, fixed_bytes, limit_mb), advice)


class Forecast:
    """Watches ranks build equal shares of an unknown size. Making one is collective."""

    def __init__(self, comm: Communicator, limit_mb: float | None) -> None:
        self._ranks = needs(comm, 0.0, 0.0, limit_mb)
        own = self._ranks[comm.rank]
        self._start = own.megabytes
        self._room = own.limit / sum(need.node == own.node for need in self._ranks) - self._start

    def check(self, done: float, later_bytes: float) -> None:
        """Refuse the whole if a share `done` of it, with what that will need later, is too much."""
        grown = _resident_megabytes() - self._start + later_bytes / MEGABYTE
        if grown > _TELLING_SHARE * self._room:
            _refuse_shortage(
                [replace(n, megabytes=n.megabytes + grown / done) for n in self._ranks]
            )


def _refuse_shortage(ranks: Sequence[Need], advice: str = "") -> None:
    if cause := shortage(ranks):
        raise InputError(f"{cause}{advice}. --memory-limit MB overrides the limit")


def shortage(ranks: Sequence[Need]) -> str | None:
    """Say what does not fit, and how many ranks would do; or return None if all fits."""
    nodes: dict[str, list[Need]] = {}
    for need in ranks:
        nodes.setdefault(need.node, []).append(need)
    fullest = max(nodes.values(), key=lambda node: sum(n.megabytes for n in node) - node[0].limit)
    wanted, limit = sum(need.megabytes for need in fullest), fullest[0].limit
    if wanted <= limit:
        return None
    cause = (
        f"the solve needs about {wanted:,.0f} MB on one node, "
        f"and {fullest[0].source} allows {limit:,.0f} MB"
    )
    room = limit - sum(need.fixed for need in fullest)
    if room <= 0.0:
        return f"{cause}; more nodes would not help, as {limit - room:,.0f} MB of it do not divide"
    count = max(math.ceil(sum(n.megabytes - n.fixed for n in ranks) / room), len(nodes) + 1)
    return f"{cause}; {count * len(fullest):,} ranks on {count:,} such nodes would do"


def peak_megabytes() -> float:
    """Return this process's largest resident size."""
    # getrusage would count the process that started this one, so it is only the fallback.
    peak = _kilobytes(Path("/proc/self/status"), "VmHWM")
    return round((peak or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1024, 1)


def node_limit(root: Path = Path("/")) -> tuple[float, str]:
    """Return the megabytes that this job may use on this node, and what sets that limit."""
    limits = [*_cgroup_limits(root), *_slurm_limits()]
    if total := _kilobytes(root / "proc/meminfo", "MemTotal"):
        limits.append((total / 1024, "its memory"))
    return min(limits, default=(math.inf, "nothing"))


def _resident_megabytes() -> float:
    return (_kilobytes(Path("/proc/self/status"), "VmRSS") or 0) / 1024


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
