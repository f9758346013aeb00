"""Signals, turned into requests that the ranks act on together at the next iteration."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FrameType


@dataclass
class Requests:
    """What this rank has been asked to do."""

    stop: bool = False
    save: bool = False


@contextmanager
def catching_signals(checkpoints: bool) -> Iterator[Requests]:
    """Let Ctrl-C ask for a stop; with checkpoints also SIGTERM, while SIGUSR1 asks for one."""
    requests = Requests()

    def handle(number: int, _: FrameType | None) -> None:
        if number == signal.SIGUSR1:
            requests.save = True
        elif number == signal.SIGINT and requests.stop:
            raise KeyboardInterrupt
        else:
            requests.stop = True

    caught = [signal.SIGINT, *([signal.SIGTERM, signal.SIGUSR1] if checkpoints else [])]
    if threading.current_thread() is not threading.main_thread():
        caught = []
    previous = {number: signal.signal(number, handle) for number in caught}
    try:
        yield requests
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
