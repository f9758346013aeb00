"""The iteration log and tables, as plain text."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, TextIO

from thevopt.methods.monitor import Iteration
from thevopt.problem.result import Table

#: After this many iterations only every tenth is shown, and so on, plus one every few seconds.
_FULL_LOG = 200
_SILENT_SECONDS = 5.0


class Log:
    """Prints notes and one line per iteration. Without a stream it does nothing."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream
        self._columns: tuple[str, ...] | None = None
        self._shown_at = 0.0

    def note(self, text: str) -> None:
        if self._stream is not None:
            print(printable(text), file=self._stream, flush=True)

    def iteration(self, iteration: Iteration) -> None:
        if self._stream is None:
            return
        columns = tuple(iteration.figures)
        if columns != self._columns:
            self._columns = columns
            titles = [name.replace("_", " ").rjust(_width(name)) for name in columns]
            self.note("\n" + "  ".join(["iter", *titles, "    time"]))
        elif self._skips(iteration):
            return
        self._shown_at = iteration.seconds
        cells = [
            _figure(name, value).rjust(_width(name)) for name, value in iteration.figures.items()
        ]
        self.note("  ".join([f"{iteration.number:4}", *cells, f"{iteration.seconds:7.2f}s"]))

    def _skips(self, iteration: Iteration) -> bool:
        stride = (
            10 ** len(str(iteration.number // _FULL_LOG)) if iteration.number > _FULL_LOG else 1
        )
        return (
            bool(iteration.number % stride) and iteration.seconds < self._shown_at + _SILENT_SECONDS
        )


def _precise(name: str) -> bool:
    return "objective" in name or "bound" in name


def _width(name: str) -> int:
    return max(len(name), 15 if _precise(name) else 8)


def _figure(name: str, value: Any) -> str:
    if value is None or value != value:
        return "-"
    if isinstance(value, numbers.Integral | str):
        return str(value)
    return f"{value:.8e}" if _precise(name) else f"{value:.1e}"


def printable(text: str) -> str:
    """Replace control characters, with which a name in a file could drive the terminal."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    )


def cell_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Integral):
        return f"{int(value):,}" if abs(int(value)) >= 100_000 else str(value)
    return (
        f"{value:.7g}" if isinstance(value, numbers.Real) else "-" if value is None else str(value)
    )


def is_word(value: Any) -> bool:
    return isinstance(value, str) and bool(value.rstrip("%").strip("+-.,0123456789"))


def table_text(table: Table) -> str:
    """Lay out a table, with numbers to the right of their columns and words to the left."""
    cells: list[Sequence[str]] = [
        table.columns,
        *([cell_text(v) for v in row] for row in table.rows),
    ]
    columns = range(len(table.columns))
    widths = [max(len(row[column]) for row in cells) for column in columns]
    wordy = [any(is_word(row[column]) for row in table.rows) for column in columns]
    lines = [
        "  ".join(row[c].ljust(widths[c]) if wordy[c] else row[c].rjust(widths[c]) for c in columns)
        for row in cells
    ]
    return "\n".join([table.title, *(f"  {line}".rstrip() for line in lines if line.strip())])
