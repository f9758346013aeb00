"""Boxes of a lattice, and its nested dissection by planes. Axes are z, y and x, in that order."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Integers

#: A box this many times longer than wide is a strip, and one this much wider than thick a sheet.
_STRIP, _SHEET = 64, 4
#: Three coordinates up to this, and a level, fit in one sort key.
_LONGEST_SIDE, _LEVEL_BITS = 1 << 17, 6


@dataclass(frozen=True)
class Box:
    """The sites from `low` up to, but not including, `high`."""

    low: tuple[int, ...]
    high: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(max(high - low, 0) for low, high in zip(self.low, self.high, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __and__(self, other: Box) -> Box:
        return Box(tuple(map(max, self.low, other.low)), tuple(map(min, self.high, other.high)))

    def grown(self) -> Box:
        return Box(tuple(each - 1 for each in self.low), tuple(each + 1 for each in self.high))

    def holds(self, coordinates: Sequence[Any]) -> Any:
        ranges = zip(self.low, coordinates, self.high, strict=True)
        return np.logical_and.reduce([(low <= at) & (at < high) for low, at, high in ranges])

    def slices(self, inner: Box) -> tuple[slice, ...]:
        """Return where a box inside this one is, in an array of this one's shape."""
        ranges = zip(self.low, inner.low, inner.high, strict=True)
        return tuple(slice(low - origin, high - origin) for origin, low, high in ranges)

    def indices(self, inner: Box) -> Integers:
        """Return the positions in this box, row by row, of the sites of a box inside it."""
        z, y, x = np.ogrid[self.slices(inner)]
        return (z * self.shape[1] + y) * self.shape[2] + x

    def between(self, axis: int, low: int, high: int) -> Box:
        return Box(_replaced(self.low, axis, low), _replaced(self.high, axis, high))


def _replaced(values: tuple[int, ...], axis: int, value: int) -> tuple[int, ...]:
    return (*values[:axis], value, *values[axis + 1 :])


@dataclass(frozen=True)
class Cell:
    """A block of the lattice: a box, or the plane between two halves."""

    path: tuple[int, ...]
    box: Box
    #: The planes above it in the tree, the root's first.
    ancestors: tuple[Box, ...]
    first_part: int


def cells(
    box: Box, parts: int, path: tuple[int, ...] = (), above: tuple[Box, ...] = (), first: int = 0
) -> Iterator[Cell]:
    """Cut a box across its longest side, again and again, into at most `parts` equal boxes."""
    axis = int(np.argmax(box.shape))
    low, high = box.low[axis], box.high[axis]
    if parts == 1 or high - low < 3:
        yield Cell(path, box, above, first)
        return
    half = parts // 2
    cut = low + min(max((high - low) * half // parts, 1), high - low - 2)
    plane = box.between(axis, cut, cut + 1)
    yield Cell(path, plane, above, first)
    above = (*above, plane)
    yield from cells(box.between(axis, low, cut), half, (*path, 0), above, first)
    yield from cells(
        box.between(axis, cut + 1, high), parts - half, (*path, 1), above, first + half
    )


def elimination_order(shape: tuple[int, ...]) -> Integers | None:
    """Order a box's sites by nested dissection along diagonals. None if it is only a strip.

    A diagonal separates as well as a row does, with fewer sites for its length. In coordinates
    along the diagonals, a site separates at the level of their lowest set bit. It goes after all
    the sites whose interleaved bits agree with its own above that one.
    """
    thin, middle, long = sorted(shape)
    if long > _STRIP * middle or long > _LONGEST_SIDE:
        return None
    centred = [
        at - side // 2 for at, side in zip(np.indices(shape, sparse=True), shape, strict=True)
    ]
    z, y, x = (centred[axis] for axis in np.argsort(shape, kind="stable"))
    diagonals = [x + y, x - y] if _SHEET * thin < middle else [x + y + z, x + y - z, x - y + z]
    count, bits = len(diagonals), sum(shape).bit_length()
    values = np.arange(2**bits)
    spread = ((values[:, None] >> np.arange(bits)) & 1) @ (1 << count * np.arange(bits))
    lowest = np.frexp(values & -values)[1].astype(np.int64) - 1
    key, level = np.zeros((2, *shape), np.int64)
    for index, diagonal in enumerate(diagonals):
        shifted = diagonal + 2 ** (bits - 1)
        key |= (spread << index)[shifted]
        np.maximum(level, (count * lowest + index)[shifted], out=level)
    return np.argsort((((key | ((2 << level) - 1)) << _LEVEL_BITS) | level).ravel(), kind="stable")
