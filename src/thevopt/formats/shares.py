"""Cutting a text file into runs of whole lines, so that each of several readers takes one."""

from __future__ import annotations

import os
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from thevopt.errors import InputError
from thevopt.formats.text import decode, read_chunks, report_progress, reporting_progress

_PIECE_BYTES = 1 << 20
#: The start of a file that is neither an archive nor in UTF-16, and whose lines end in "\n".
_PLAIN = re.compile(rb"(?!BZh)(\xef\xbb\xbf)?[\t\n\r -~]{4}[^\0\n]*\n")


def read_share(path: Path, share: int, shares: int) -> Iterator[str]:
    """Yield one share in pieces of whole lines. In order, the shares make the file's text.

    Of a plain file only the share is read. Any other is unpacked up to the share's end.
    """
    if shares == 1:
        yield from read_chunks(path)
        return
    try:
        with open(path, "rb") as raw:
            size = os.fstat(raw.fileno()).st_size
            start, stop = (size * k // shares for k in (share, share + 1))
            if _PLAIN.match(raw.read(1 << 12)):
                yield from _sought(raw, path, start, stop)
            else:
                yield from _streamed(path, start, stop + (share == shares - 1))
    except (InputError, OSError):
        # Only a reader that begins at the top can give the line.
        deque(read_chunks(path), maxlen=0)
        raise InputError("has changed while it was read", path) from None


def _sought(raw: IO[bytes], path: Path, start: int, stop: int) -> Iterator[str]:
    """Yield the lines that begin between two bytes."""
    raw.seek(max(start - 1, 0))
    if start:
        raw.readline()
    size = os.fstat(raw.fileno()).st_size
    while raw.tell() < stop and (data := raw.read(min(_PIECE_BYTES, stop - raw.tell()))):
        if not data.endswith(b"\n"):
            data += raw.readline()
        report_progress(path, size * (raw.tell() - start) // (stop - start), size)
        if text := decode(data, path).rstrip("\x1a"):
            yield text


def _streamed(path: Path, start: int, stop: int) -> Iterator[str]:
    """Yield the lines between two bytes, as if each chunk were spread evenly over its bytes."""
    chunks, reached = read_chunks(path), [0, 0]

    def note(_: Path, done: int, size: int) -> None:
        reached[:] = done, size

    while (before := reached[0]) < stop:
        with reporting_progress(note):
            chunk = next(chunks, None)
        if chunk is None:
            return
        after, size = reached
        report_progress(path, size * after // stop, size)
        first, last = (_cut(chunk, byte - before, after - before) for byte in (start, stop))
        if first < last:
            yield chunk[first:last]


def _cut(chunk: str, part: int, whole: int) -> int:
    """Return the first start of a line after some part of a chunk."""
    if part <= 0:
        return 0
    return chunk.find("\n", len(chunk) * part // max(whole, 1)) + 1 or len(chunk)
