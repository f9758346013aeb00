"""Tearing a graph into a tree of parts, with the separators between them as their ancestors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Integers
from thevopt.parallel.dealing import deal
from thevopt.partition.graph import SEPARATOR, Graph, partition, separator_of

#: The largest separator that one master holds. Its dense factorisation then takes a moment.
FLAT_SEPARATOR = 1500


@dataclass(frozen=True)
class Region:
    """A part or a separator. It lives with the first of the parts below it."""

    path: tuple[int, ...]
    first_part: int


@dataclass(frozen=True)
class Dissection:
    """Every edge lies within one region, or joins a region to one of its ancestors."""

    parts: int
    #: Parents come before their children.
    regions: Sequence[Region]
    #: Each vertex's region.
    home: Integers

    def owned(self, rank: int, ranks: int) -> list[int]:
        mine = deal(self.parts, rank, ranks)
        return [index for index, region in enumerate(self.regions) if region.first_part in mine]

    def depths(self) -> Integers:
        """Return the depth of each vertex's region."""
        return np.array([len(region.path) for region in self.regions])[self.home]


def dissect(graph: Graph, parts: int, flat_separator: int = FLAT_SEPARATOR) -> Dissection:
    """Cut a graph into at most `parts` parts under one separator, or under nested ones."""
    labels = partition(graph, parts)
    used, labels = np.unique(labels, return_inverse=True)
    if len(used) < 2:
        return whole(graph.vertices)
    flat = separator_of(graph, labels)
    if np.count_nonzero(flat == SEPARATOR) <= flat_separator or len(used) == 2:
        used, home = np.unique(np.append(flat, SEPARATOR), return_inverse=True)
        leaves = [Region((part,), part) for part in range(len(used) - 1)]
        return Dissection(len(leaves), [Region((), 0), *leaves], home[:-1])
    return _nested(graph, labels, len(used))


def whole(vertices: int) -> Dissection:
    return Dissection(1, [Region((), 0)], np.zeros(vertices, np.int64))


def _nested(graph: Graph, labels: Integers, parts: int) -> Dissection:
    """Halve the range of labels again and again, as METIS did when it numbered the parts."""
    regions: list[Region] = []
    home = np.zeros(graph.vertices, np.int64)

    def place(piece: Graph, members: Integers, path: tuple[int, ...], low: int, high: int) -> None:
        home[members] = len(regions)
        regions.append(Region(path, low))
        if high - low == 1:
            return
        middle = (low + high) // 2
        sides = separator_of(piece, (labels[members] >= middle).astype(np.int64))
        for side, bounds in enumerate([(low, middle), (middle, high)]):
            inside = np.flatnonzero(sides == side)
            if len(inside):
                place(piece.induced(inside), members[inside], (*path, side), *bounds)

    place(graph, np.arange(graph.vertices), (), 0, parts)
    return Dissection(parts, regions, home)


def groups(labels: Integers, count: int) -> list[Integers]:
    """Return the increasing positions of each label below `count`. Negative ones are left out."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count + 1)))[1:-1]
