"""Signals, turned into requests that the ranks act on together at the next iteration."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType

from thevopt.parallel.job import OPEN_MPI, launched


@dataclass
class Requests:
    """What this rank has been asked to do."""

    stop: bool = False
    save: bool = False


_open: ContextVar[Requests | None] = ContextVar("requests", default=None)


@contextmanager
def catching_signals(checkpoints: bool, interrupts: bool = True) -> Iterator[Requests]:
    """Let Ctrl-C ask for a stop; with checkpoints also SIGTERM, while SIGUSR1 asks for one.

    A block inside another gets the requests that came before it.
    """
    requests = _open.get() or Requests()

    def handle(number: int, _: FrameType | None) -> None:
        if number == signal.SIGUSR1:
            requests.save = True
        elif number == signal.SIGINT and requests.stop:
            raise KeyboardInterrupt
        else:
            requests.stop = True

    job = launched()
    # Open MPI's mpirun keeps Ctrl-C from its ranks, and sends them SIGTERM in its place.
    terminations = checkpoints or (interrupts and job is not None and job[0] == OPEN_MPI)
    caught = [signal.SIGINT] * interrupts + [signal.SIGTERM] * terminations
    caught += [signal.SIGUSR1] * checkpoints
    if threading.current_thread() is not threading.main_thread():
        caught = []
    previous = {number: signal.signal(number, handle) for number in caught}
    token = _open.set(requests if caught else None)
    try:
        yield requests
    finally:
        _open.reset(token)
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
