"""What a method tells the outside, and how it learns that it must stop."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from thevopt.parallel.comm import Communicator
from thevopt.problem.result import Status


@dataclass(frozen=True)
class Iteration:
    """One line of the log, as a callback gets it. Objectives have the user's sense."""

    number: int
    seconds: float
    #: The method's figures by name, in the order of the log's columns.
    figures: Mapping[str, float]


class Monitor:
    """Passes on notes and iterations, and decides for all ranks together when to stop."""

    def __init__(
        self,
        comm: Communicator,
        time_limit: float | None = None,
        callback: Callable[[Iteration], bool | None] | None = None,
        note: Callable[[str], None] | None = None,
    ) -> None:
        self._comm = comm
        self._time_limit = time_limit
        self._callback = callback
        self._note = note
        self._started = time.perf_counter()

    def note(self, text: str) -> None:
        """Put a sentence in the log. Only rank 0's is shown."""
        if self._note is not None and self._comm.rank == 0:
            self._note(text)

    def iteration(self, number: int, limit: int, **figures: float) -> Status | None:
        """Record an iteration, and return the reason to stop if there is one. Collective."""
        seconds = time.perf_counter() - self._started
        asked = self._callback is not None and self._callback(Iteration(number, seconds, figures))
        late = self._time_limit is not None and seconds >= self._time_limit
        interrupted, timed_out = self._comm.allreduce([bool(asked), late], "max")
        if interrupted:
            return "interrupted"
        if timed_out:
            return "time_limit"
        return "iteration_limit" if number >= limit else None
