"""Reading lines such as `R1 a b 0.5` many at a time. They are nearly all of a large netlist."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.spice_deck import Card, Elements
from thevopt.formats.spice_expression import ExpressionError, number

_CHUNK_CHARACTERS = 1 << 22
#: Words are compared as rows of one width, so a line with a longer word is read on its own.
_LONGEST_WORD = 96
_LOWER = np.frombuffer(bytes(range(256)).lower(), np.uint8)
_DIGITS = np.isin(np.arange(256), [0, *b"0123456789.+-eE"])
#: Bytes that may separate words or quote them. Their lines go to the full parser.
_SPECIAL = bytes(byte >= 128 or byte in b"(),{}'\"" or 0 < byte < 9 for byte in range(256))
_MASKS = np.tri(_LONGEST_WORD + 1, _LONGEST_WORD, -1, np.uint8) * np.uint8(255)
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Plain:
    """Resistors and independent sources, in the order of their lines."""

    #: The lower-case first letter of each name, as a byte.
    kinds: Integers
    #: As bytes.
    names: np.ndarray
    values: Floats
    nodes: list[str]
    #: (elements, 2): places in `nodes`.
    ends: Integers


def read_plain(run: Elements) -> Iterator[Plain | Card]:
    """Yield the plain elements in bulk, and each other line as a card."""
    start, line = 0, run.first_line
    while start < len(run.text):
        end = run.text.find("\n", start + _CHUNK_CHARACTERS) + 1 or len(run.text)
        chunk = _Chunk(run.text[start:end])
        plain, others = chunk.elements()
        yield plain
        for index in others.tolist():
            yield Card(chunk.line(index), run.path, line + index)
        start, line = end, line + len(chunk.breaks) - 2


def name_hashes(names: np.ndarray) -> Integers:
    """Hash byte strings without regard to letter case."""
    width = -(-names.itemsize // 8) * 8
    return _hashes(_LOWER[names.astype(f"S{width}").view(np.uint8)].reshape(-1, width))


def _hashes(rows: np.ndarray) -> Integers:
    """Hash rows of bytes. Their padding comes first and leaves the state 0, so width is free."""
    state = np.zeros(len(rows), np.uint64)
    for column in rows.view(np.uint64).T[::-1]:
        state ^= column
        state *= _MULTIPLIER
        state ^= state >> np.uint64(29)
    return state


class _Chunk:
    """Whole lines as bytes, and where each word starts and ends."""

    def __init__(self, text: str) -> None:
        self.data = f"\n{text}\n".encode(errors="replace") + bytes(_LONGEST_WORD)
        self.bytes = np.frombuffer(self.data, np.uint8)
        self.breaks = np.flatnonzero(self.bytes == ord("\n"))
        blank = self.bytes <= ord(" ")
        self.starts, self.ends = (np.flatnonzero(blank[1:] != blank[:-1]) + 1).reshape(-1, 2).T

    def line(self, index: int) -> str:
        return self.data[self.breaks[index] + 1 : self.breaks[index + 1]].decode()

    def elements(self) -> tuple[Plain, Integers]:
        """Return the plain elements, and the numbers of the other lines that are no comments."""
        firsts = np.searchsorted(self.starts, self.breaks)
        lines = np.flatnonzero(np.diff(firsts))
        lines = lines[self.bytes[self.starts[firsts[lines]]] != ord("*")]
        first, counts = firsts[lines], np.diff(firsts)[lines]
        last, kinds = first + counts - 1, _LOWER[self.bytes[self.starts[first]]]
        source, resistor = (kinds == ord("v")) | (kinds == ord("i")), kinds == ord("r")
        keyword = np.maximum(last - 1, 0)
        dc = self._begin(keyword, b"dc") & (self.ends[keyword] - self.starts[keyword] == 2)
        skipped = 2 * (resistor & self._begin(last, b"r="))
        fits = ((counts == 4) & (source | resistor)) | ((counts == 5) & source & dc)
        chosen = np.flatnonzero(fits & ~np.isin(lines, self._odd_lines(last[skipped > 0])))
        values = _numbers(self._words(last[chosen], skipped[chosen]))
        chosen, values = chosen[np.isfinite(values)], values[np.isfinite(values)]
        nodes, ends = _distinct(self._words((first[chosen, None] + [1, 2]).ravel()))
        names = _strings(self._words(first[chosen]))
        plain = Plain(kinds[chosen], names, values, nodes, ends.reshape(-1, 2))
        return plain, np.delete(lines, chosen)

    def _begin(self, words: Integers, letters: bytes) -> Flags:
        one, two = (_LOWER[self.bytes[self.starts[words] + k]] for k in (0, 1))
        return (one == letters[0]) & (two == letters[1])

    def _odd_lines(self, assigned: Integers) -> Integers:
        """Return the lines with a special byte, a long word, or an `=` outside `R=value`."""
        special = np.flatnonzero(np.frombuffer(self.data.translate(_SPECIAL), bool))
        signs = np.setdiff1d(np.flatnonzero(self.bytes == ord("=")), self.starts[assigned] + 1)
        long = self.starts[self.ends - self.starts > _LONGEST_WORD]
        return np.searchsorted(self.breaks, np.concatenate([special, signs, long])) - 1

    def _words(self, words: Integers, skipped: Integers | int = 0) -> np.ndarray:
        """Return words as rows of bytes, padded with zeros to a multiple of 8."""
        starts = self.starts[words] + skipped
        lengths = self.ends[words] - starts
        width = -(-int(lengths.max(initial=1)) // 8) * 8
        return sliding_window_view(self.bytes, width)[starts] & _MASKS[:, :width][lengths]


def _strings(rows: np.ndarray) -> np.ndarray:
    return rows.view(f"S{rows.shape[1]}").ravel()


def _distinct(rows: np.ndarray) -> tuple[list[str], Integers]:
    """Return the different words in the order of their first use, and each row's place in them."""
    hashes, which = np.unique(_hashes(rows), return_inverse=True)
    first = np.full(len(hashes), len(rows))
    np.minimum.at(first, which, np.arange(len(rows)))
    if not np.array_equal(rows[first[which]], rows):
        _, first, which = np.unique(_strings(rows), return_index=True, return_inverse=True)
    new = np.zeros(len(rows), bool)
    new[first] = True
    words = b" ".join(_strings(rows[new]).tolist()).decode().split(" ")
    return words[: len(first)], (np.cumsum(new) - 1)[first][which]


def _numbers(rows: np.ndarray) -> Floats:
    """Return each word's value, or NaN if the full parser must look at it."""
    values, decimal = np.full(len(rows), np.nan), _DIGITS[rows].all(axis=1)
    with suppress(ValueError):
        values[decimal] = list(map(float, _strings(rows[decimal]).tolist()))
    words, which = _distinct(rows[~decimal])
    values[~decimal] = np.array([_scaled(word) for word in words], np.float64)[which]
    return values


def _scaled(word: str) -> float | None:
    try:
        return number(word)
    except ExpressionError:
        return None
