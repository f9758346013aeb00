"""What a method tells the outside, and how it learns that it must stop."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

from thevopt.parallel.comm import Communicator
from thevopt.parallel.signals import Requests
from thevopt.problem.result import Status
from thevopt.problem.state import State
from thevopt.problem.tree import Tree

Restating = Callable[[State], State]


@dataclass(frozen=True)
class Iteration:
    """One line of the log, as a callback gets it. Objectives have the user's sense."""

    number: int
    seconds: float
    #: The method's figures by name, in the order of the log's columns.
    figures: Mapping[str, float]


class Store(Protocol):
    """Where checkpoints go. Both calls are collective."""

    #: Seconds between checkpoints, or None if none are written.
    interval: float | None

    def load(self, tree: Tree) -> State | None: ...

    def save(self, tree: Tree, state: State, iteration: int) -> None: ...


class Monitor:
    """Passes on notes and iterations, and decides for all ranks together when to stop."""

    def __init__(
        self,
        comm: Communicator,
        time_limit: float | None = None,
        callback: Callable[[Iteration], bool | None] | None = None,
        note: Callable[[str], None] | None = None,
        store: Store | None = None,
        requests: Requests | None = None,
    ) -> None:
        self._comm = comm
        self._time_limit = time_limit
        self._callback = callback
        self._note = note
        self._store = store
        self._requests = requests or Requests()
        self._source: tuple[Tree, Callable[[], State]] | None = None
        self._original: tuple[Tree, Restating, Restating] | None = None
        self._started = self._saved = time.perf_counter()

    def note(self, text: str) -> None:
        """Put a sentence in the log. Only rank 0's is shown."""
        if self._note is not None and self._comm.rank == 0:
            self._note(text)

    def resume(self, tree: Tree, snapshot: Callable[[], State]) -> State | None:
        """Return the state to continue from, if any. Call it once, before the loop. Collective.

        `iteration` calls `snapshot` on all ranks together whenever a checkpoint is due.
        """
        tree, restore, reduce = self._original or (tree, _same, _same)
        self._source = (tree, lambda: restore(snapshot()))
        saved = None if self._store is None else self._store.load(tree)
        return None if saved is None else reduce(saved)

    @contextmanager
    def storing(self, original: Tree, restore: Restating, reduce: Restating) -> Iterator[None]:
        """While a method solves a reduced tree, keep its checkpoints in the original's terms."""
        self._original = (original, restore, reduce)
        try:
            yield
        finally:
            self._original = None

    def iteration(self, number: int, limit: int, **figures: float) -> Status | None:
        """Record an iteration, and return the reason to stop if there is one. Collective."""
        now = time.perf_counter()
        seconds = now - self._started
        asked = self._callback is not None and self._callback(Iteration(number, seconds, figures))
        interval = None if self._store is None else self._store.interval
        interrupted, timed_out, due = self._comm.allreduce(
            [
                bool(asked) or self._requests.stop,
                self._time_limit is not None and seconds >= self._time_limit,
                self._requests.save or (interval is not None and now - self._saved >= interval),
            ],
            "max",
        )
        stop: Status | None = "iteration_limit" if number >= limit else None
        if interrupted or timed_out:
            stop = "interrupted" if interrupted else "time_limit"
        if (due or stop) and interval is not None:
            self._save(number)
        return stop

    def _save(self, number: int) -> None:
        if self._store is not None and self._source is not None:
            tree, snapshot = self._source
            self._store.save(tree, snapshot(), number)
        self._requests.save = False
        self._saved = time.perf_counter()


def _same(state: State) -> State:
    return state
