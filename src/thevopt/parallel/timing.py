"""Where the time of a solve goes. A phase inside another is not counted twice."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import ContextDecorator, contextmanager
from contextvars import ContextVar
from typing import Literal, get_args

#: "reduction" is all time in array collectives, so it includes waiting for other ranks.
Phase = Literal["factoring", "reduction", "master", "solves"]
PHASES: tuple[Phase, ...] = get_args(Phase)


class _Clock:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = dict.fromkeys(PHASES, 0.0)
        self.open: list[Phase] = []
        self._since = 0.0

    def charge(self) -> None:
        now = time.perf_counter()
        if self.open:
            self.seconds[self.open[-1]] += now - self._since
        self._since = now


_clock: ContextVar[_Clock | None] = ContextVar("clock", default=None)


class phase(ContextDecorator):
    """Count the time of a `with` block, or of a decorated function, towards a phase."""

    def __init__(self, name: Phase) -> None:
        self._name = name

    def __enter__(self) -> None:
        if clock := _clock.get():
            clock.charge()
            clock.open.append(self._name)

    def __exit__(self, *_: object) -> None:
        if clock := _clock.get():
            clock.charge()
            clock.open.pop()


@contextmanager
def timed_phases() -> Iterator[dict[str, float]]:
    """Collect this rank's seconds in each phase."""
    clock = _Clock()
    token = _clock.set(clock)
    try:
        yield clock.seconds
    finally:
        _clock.reset(token)
