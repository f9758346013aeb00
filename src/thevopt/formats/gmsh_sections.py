"""The sections of a Gmsh file, text or binary, as runs of numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.text import decode, parse_number, read_bytes

#: What a binary file stores: C's `int`, `size_t` and `double`.
INT, SIZE, REAL = np.dtype("i4"), np.dtype("i8"), np.dtype("f8")

_FORMAT = re.compile(rb"\$MeshFormat\s+(\S+)[ \t]+(\S+)[ \t]+(\S+)\s*?\n", re.IGNORECASE)
_OPENING = re.compile(rb"\$(\w+)[^\S\n]*\n")
_LARGEST_WHOLE = 2.0**53
_CHUNK_BYTES = 1 << 18


class Section(Protocol):
    """A cursor that never hands out more than the file holds, whatever size the file declares."""

    def count(self) -> int:
        """Read a count that is text in a binary file too."""

    def take(self, kind: np.dtype, count: int) -> np.ndarray: ...

    def numbered_points(self, count: int) -> tuple[Integers, Floats]:
        """Read rows of a number and three coordinates."""

    def error(self, cause: str) -> InputError:
        """Blame what was read last."""

    def finish(self) -> None:
        """Check that nothing is left."""


class File:
    """Finds the sections. Those of a binary file are not searched for line numbers."""

    def __init__(self, path: Path) -> None:
        self.path, self._data = path, read_bytes(path)
        if not self._data:
            raise InputError("is empty", path)
        header = _FORMAT.search(self._data, 0, _CHUNK_BYTES)
        self.binary = header is not None and header[2] == b"1"
        if not self.binary:
            self._data = decode(self._data, path).encode()
            header = _FORMAT.search(self._data)
        if header is None:
            raise InputError("is not a Gmsh mesh: it has no $MeshFormat section", path)
        self.version = header[1].decode(errors="replace")
        one = self._data[header.end() : header.end() + INT.itemsize]
        if self.binary and (header[3] != b"8" or one != np.ones(1, INT).tobytes()):
            raise InputError("is damaged, or from another kind of processor; save it as text", path)
        self._spans = dict(self._sections())

    def _sections(self) -> Iterator[tuple[str, tuple[int, int]]]:
        position, seen = 0, set[str]()
        while opening := _OPENING.search(self._data, position):
            name = opening[1].decode()
            closing = re.compile(rb"\$End%s\b" % opening[1], re.IGNORECASE)
            end = closing.search(self._data, opening.end())
            if end is None:
                cause = f"${name} has no $End{name}; the file may be cut short"
                raise InputError(cause, self.path, self._line(opening.start()))
            if name.lower() in seen & {"nodes", "elements"}:
                cause = f"there is a second ${name} section"
                raise InputError(cause, self.path, self._line(opening.start()))
            seen.add(name.lower())
            position = end.end()
            yield name.lower(), (opening.end(), end.start())

    def _line(self, position: int) -> int | None:
        return None if self.binary else 1 + self._data.count(b"\n", 0, position)

    def has(self, name: str) -> bool:
        return name.lower() in self._spans

    def lines(self, name: str) -> Iterator[tuple[int | None, str]]:
        """Yield the lines of a section that is always text, if it is there, with their numbers."""
        start, end = self._spans.get(name.lower(), (0, 0))
        first = self._line(start)
        for offset, line in enumerate(decode(self._data[start:end], self.path).split("\n")):
            if line.strip():
                yield first and first + offset, line.strip()

    def section(self, name: str) -> Section:
        if not self.has(name):
            raise InputError(f"has no ${name} section; it may be cut short", self.path)
        start, end = self._spans[name.lower()]
        if self.binary:
            return _BinarySection(name, memoryview(self._data)[start:end], self.path)
        return TextSection(name, self._data[start:end], self.path, self._line(start) or 1)


class TextSection:
    def __init__(self, name: str, body: bytes, path: Path, first_line: int) -> None:
        self._name, self._path, self._first_line = name, path, first_line
        values, lengths = [np.zeros(0)], [0]
        start = 0
        while start < len(body):
            end = body.find(b"\n", start + _CHUNK_BYTES) + 1 or len(body)
            rows = [line.split() for line in body[start:end].splitlines()]
            values.append(self._numbers(rows, first_line + len(lengths) - 1))
            lengths += map(len, rows)
            start = end
        #: All numbers, the place of each line's first among them, and the place of the next.
        self.values, self.firsts, self.position = np.concatenate(values), np.cumsum(lengths), 0

    def _numbers(self, rows: list[list[bytes]], first_line: int) -> Floats:
        try:
            values = np.fromiter(map(float, itertools.chain.from_iterable(rows)), np.float64)
            if np.isfinite(values).all():
                return values
        except ValueError:
            pass
        return np.array(
            [
                parse_number(word.decode(), self._path, line, finite=True)
                for line, row in enumerate(rows, first_line)
                for word in row
            ]
        )

    def count(self) -> int:
        return int(self.take(SIZE, 1)[0])

    def take(self, kind: np.dtype, count: int) -> np.ndarray:
        if not 0 <= count <= len(self.values) - self.position:
            raise self.error(_SHORTER.format(self._name))
        start, self.position = self.position, self.position + count
        values = self.values[start : self.position]
        return values if kind == REAL else self._whole(values, start, 1)

    def numbered_points(self, count: int) -> tuple[Integers, Floats]:
        start, lengths = self.position, np.diff(self.firsts)
        if (wrong := (self.firsts[:-1] >= start) & (lengths != 0) & (lengths != 4)).any():
            place = self.firsts[wrong.argmax()]
            raise self.error("expected a node's number and three coordinates", place)
        rows = self.take(REAL, 4 * count).reshape(count, 4)
        return self._whole(rows[:, 0], start, 4), rows[:, 1:].copy()

    def _whole(self, values: Floats, start: int, stride: int) -> Integers:
        if (wrong := (values != np.rint(values)) | (np.abs(values) > _LARGEST_WHOLE)).any():
            first = int(wrong.argmax())
            raise self.error(f"{values[first]:g} is not a count or a tag", start + stride * first)
        return values.astype(np.int64)

    def error(self, cause: str, place: int | None = None) -> InputError:
        place = max(self.position - 1, 0) if place is None else place
        offset = int(np.searchsorted(self.firsts, place, side="right")) - 1
        return InputError(cause, self._path, self._first_line + offset)

    def finish(self) -> None:
        if self.position < len(self.values):
            raise self.error(_LONGER.format(self._name), self.position)


class _BinarySection:
    def __init__(self, name: str, body: memoryview, path: Path) -> None:
        self._name, self._body, self._path, self._position = name, body, path, 0

    def count(self) -> int:
        line = bytes(self._body[self._position : self._position + 20]).partition(b"\n")[0]
        if not line.strip().isdigit():
            raise self.error(f"${self._name} does not start with a count")
        self._position += len(line) + 1
        return int(line)

    def take(self, kind: np.dtype, count: int) -> np.ndarray:
        start, self._position = self._position, self._position + count * kind.itemsize
        if not start <= self._position <= len(self._body):
            raise self.error(_SHORTER.format(self._name))
        return np.frombuffer(self._body[start : self._position], kind)

    def numbered_points(self, count: int) -> tuple[Integers, Floats]:
        rows = self.take(np.dtype([("number", INT), ("point", REAL, 3)]), count)
        return rows["number"].astype(np.int64), rows["point"].copy()

    def error(self, cause: str) -> InputError:
        return InputError(cause, self._path)

    def finish(self) -> None:
        if bytes(self._body[self._position :]).strip():
            raise self.error(_LONGER.format(self._name))


_SHORTER = "${} holds less than it declares"
_LONGER = "${} holds more than it declares"
