"""Nesting the parts of a recursive bisection where one master would be large."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Integers
from thevopt.partition.graph import SEPARATOR, Graph, separator_of
from thevopt.partition.pattern import Pattern
from thevopt.partition.structure import Path, Structure

#: A master of this many unknowns takes as long as a block, and one rank factors it alone.
LARGE_MASTER = 500


def nested(pattern: Pattern, labels: Integers, origin: str) -> Structure:
    """Sink each separator vertex into the smallest half, quarter, ... of the parts that it joins.

    A range of parts gets a master of its own only while it would leave a large one above.
    """
    near, far = pattern.border(labels)
    blocks = np.zeros(pattern.vertices, np.int64)
    paths: list[Path] = []

    def place(path: Path, first: int, last: int, separator: Integers) -> None:
        block = len(paths)
        paths.append(path)
        blocks[separator] = block
        if last - first == 1:
            blocks[labels == first] = block
        elif last - first < 4 or len(separator) <= LARGE_MASTER:
            for part in range(first, last):
                place((*path, part - first), part, part + 1, separator[:0])
        else:
            middle = first + (last - first) // 2
            sides = _sides(labels, near, far, separator, middle)
            place((*path, 0), first, middle, separator[sides == 0])
            place((*path, 1), middle, last, separator[sides == 1])

    place((), 0, int(labels.max()) + 1, np.flatnonzero(labels == SEPARATOR))
    return Structure(tuple(paths), blocks, origin)


def _sides(
    labels: Integers, near: Integers, far: Integers, separator: Integers, middle: int
) -> Integers:
    """Tell for each vertex of `separator` the half that it belongs to, if only one."""
    number = np.full(len(labels), -1)
    number[separator] = np.arange(len(separator))
    one, other, parts = number[near], number[far], labels[far]
    touches = np.zeros((2, len(separator)), bool)
    outward = (one >= 0) & (parts != SEPARATOR)
    touches[(parts[outward] >= middle).astype(int), one[outward]] = True
    within = (one >= 0) & (other >= 0)
    one, other = one[within], other[within]
    # A vertex that touches no part, such as a stray variable, follows its neighbours.
    sides = np.where(touches[0] != touches[1], touches[1].astype(int), SEPARATOR)
    following = ~touches.any(axis=0)[one] & (sides[other] != SEPARATOR)
    sides[one[following]] = sides[other[following]]
    return separator_of(Graph.of_edges(len(separator), one, other), sides)
