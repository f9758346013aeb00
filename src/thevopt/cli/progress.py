"""Progress on long reads."""

from __future__ import annotations

import os
import sys
import time
from pathlib import Path

from thevopt.cli.ranks import TERMINAL_VARIABLE
from thevopt.parallel.memory import MEGABYTE
from thevopt.report.log import printable

#: A read that ends sooner than this shows nothing.
_DELAY_SECONDS = 1.0
#: Seconds between redrawings of the bar on a terminal, and between lines in a log file.
_REDRAW_SECONDS = 0.1
_LINE_SECONDS = 5.0
_BAR_WIDTH = 24
_CLEAR_LINE = "\r\x1b[K"


class ReadingProgress:
    """A bar on a terminal, and an occasional line elsewhere. Both go to standard error."""

    def __init__(self, delay: float = _DELAY_SECONDS) -> None:
        self._terminal = sys.stderr.isatty() or TERMINAL_VARIABLE in os.environ
        self._due = time.monotonic() + delay
        self._drawn = False

    def __enter__(self) -> ReadingProgress:
        return self

    def __exit__(self, *_: object) -> None:
        self._clear()

    def __call__(self, path: Path, done: int, total: int) -> None:
        if done >= total:
            self._clear()
        elif time.monotonic() >= self._due:
            self._due = time.monotonic() + (_REDRAW_SECONDS if self._terminal else _LINE_SECONDS)
            name = printable(path.name)[:32]
            share = f"{done / total:4.0%} of {total / MEGABYTE:,.0f} MB"
            if self._terminal:
                bar = ("#" * (_BAR_WIDTH * done // total)).ljust(_BAR_WIDTH, ".")
                _write(f"{_CLEAR_LINE}{name} [{bar}] {share}")
                self._drawn = True
            else:
                _write(f"reading {name}: {share.strip()}\n")

    def _clear(self) -> None:
        if self._drawn:
            _write(_CLEAR_LINE)
            self._drawn = False


def _write(text: str) -> None:
    print(text, end="", file=sys.stderr, flush=True)
