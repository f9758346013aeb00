"""The words of a text as places in its bytes.

A large model repeats its names and numbers many times. Finding the repeats with array operations
leaves Python one string to make, look up or convert for each different word.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from thevopt.arrays import Integers

_CELL = 8
#: Longer words would make the table of all words' cells too wide, so they are cut out singly.
_LONGEST = 16 * _CELL
_MASKS = np.array([256**length - 1 for length in range(_CELL + 1)], np.uint64)
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


class Words:
    """Word `i` is the UTF-8 text `data[starts[i]:ends[i]]`, without a zero byte or a line end."""

    def __init__(self, data: bytes, starts: Integers, ends: Integers) -> None:
        self._data, self.starts, self._ends = data + bytes(_LONGEST), starts, ends
        #: The eight bytes that start at each byte.
        self._cells: Integers = np.ndarray(
            len(self._data) - _CELL + 1, "<u8", self._data, strides=(1,)
        )

    @staticmethod
    def split(data: bytes) -> Words:
        """Cut a text that ends in a line end at its spaces and control characters."""
        ink = np.frombuffer(b"\n" + data, np.uint8) > ord(" ")
        edges = np.flatnonzero(ink[1:] != ink[:-1])
        return Words(data, edges[0::2].copy(), edges[1::2].copy())

    @staticmethod
    def of(words: Sequence[str]) -> Words:
        data = "\n".join([*words, ""]).encode()
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        return Words(data, np.append(0, ends + 1)[:-1], ends)

    def may_hold(self, word: str) -> bool:
        return word.encode() in self._data

    def strings(self, which: Integers) -> list[str]:
        starts, ends = self.starts[which], self._ends[which]
        if len(which) < 16 or (ends - starts).max() > _LONGEST:
            spans = zip(starts.tolist(), ends.tolist(), strict=True)
            return [self._data[start:end].decode() for start, end in spans]
        cells = [*self._packed(starts, ends), np.full(len(which), ord("\n"), np.uint64)]
        letters = np.column_stack(cells).astype("<u8").view(np.uint8)
        return letters[letters != 0].tobytes().decode().split("\n")[:-1]

    def condensed(self, which: Integers) -> tuple[list[str], Integers]:
        """Return some words in order, with nearly all repeats left out, and each one's place."""
        starts, ends = self.starts[which], self._ends[which]
        everyone = np.arange(len(which))
        if len(which) < 16 or (ends - starts).max() > _LONGEST:
            return self.strings(which), everyone
        cells = self._packed(starts, ends)
        digests = np.zeros(len(which), np.uint64)
        for cell in cells:
            digests = (digests ^ cell ^ (cell >> np.uint64(29))) * _SCRAMBLE
        bits = len(which).bit_length() + 1
        slots = (digests >> np.uint64(64 - bits)).astype(np.intp)
        table = np.empty(1 << bits, np.int32)
        # Of several assignments to one slot the last stays.
        table[slots[::-1].copy()] = everyone[::-1].copy()
        # Each word points to the first one in its slot, or to itself if that is another word.
        first = table[slots].astype(np.intp)
        for cell in cells:
            first = np.where(cell[first] == cell, first, everyone)
        kept = first == everyone
        return self.strings(which[kept]), (np.cumsum(kept) - 1)[first]

    def _packed(self, starts: Integers, ends: Integers) -> list[Integers]:
        """Return the words' first eight bytes, their next eight and so on, padded with zeros."""
        lengths = ends - starts
        return [
            self._cells[starts + done] & _MASKS[(lengths - done).clip(0, _CELL)]
            for done in range(0, int(lengths.max()), _CELL)
        ]
