"""Ending a job in which some or all ranks have failed, with one message and no hang."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Any, NoReturn

from thevopt.errors import InputError

EXIT_INPUT = 2
EXIT_INTERNAL = 3
#: What shells report for a process that Ctrl-C ended.
EXIT_CANCELLED = 130

#: How long a failed rank waits to learn whether the others have failed too.
_PATIENCE_SECONDS = 2.0
#: Higher ranks wait longer, so that the lowest failed rank is the one that reports.
_STAGGER_SECONDS = 0.25
_STAGGERED_RANKS = 16
#: The highest tag that every MPI allows.
_FAILED_TAG = 32767


def running_mpi() -> Any:
    """Return mpi4py's MPI module if MPI is running, and None otherwise."""
    module = sys.modules.get("mpi4py.MPI")
    return module if module and module.Is_initialized() and not module.Is_finalized() else None


def fail(code: int, report: Callable[[], object]) -> None:
    """Have one rank call `report`. Return after an input error on all ranks, and else abort."""
    mpi = running_mpi()
    if mpi is None or mpi.COMM_WORLD.Get_size() == 1:
        report()
    elif code != EXIT_INPUT or not _all_failed(mpi.COMM_WORLD):
        time.sleep(_STAGGER_SECONDS * min(mpi.COMM_WORLD.Get_rank(), _STAGGERED_RANKS))
        report()
        _abort(mpi.COMM_WORLD, code)
    elif mpi.COMM_WORLD.Get_rank() == 0:
        report()


def abort_on_uncaught_errors() -> None:
    """Make an exception that ends one rank's script end the job, where it would hang."""
    previous = sys.excepthook
    if getattr(previous, "__module__", None) == __name__:
        return

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        code = EXIT_INPUT if isinstance(error, InputError) else EXIT_INTERNAL
        fail(code, lambda: previous(kind, error, trace))
        sys.exit(code)

    sys.excepthook = hook


def flush_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError):
            stream.flush()


def _all_failed(world: Any) -> bool:
    """Meet the other failed ranks by messages, as the sound ones may be inside a collective."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    nothing = bytearray()
    if world.Get_rank() > 0:
        answer = world.Irecv(nothing, 0, _FAILED_TAG)
        return _completes(
            [world.Isend(nothing, 0, _FAILED_TAG), answer], deadline + _STAGGER_SECONDS
        )
    others = range(1, world.Get_size())
    if not _completes([world.Irecv(nothing, rank, _FAILED_TAG) for rank in others], deadline):
        return False
    for rank in others:
        world.Send(nothing, rank, _FAILED_TAG)
    return True


def _completes(requests: list[Any], deadline: float) -> bool:
    while not type(requests[0]).Testall(requests):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


def _abort(world: Any, code: int) -> NoReturn:
    flush_streams()
    # Some launchers drop output that they have not yet passed on when a job is aborted.
    time.sleep(0.05)
    world.Abort(code)
    os._exit(code)
