"""Tearing a graph into a tree of parts, with the separators between them as their ancestors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Integers
from thevopt.parallel.dealing import deal
from thevopt.partition.graph import SEPARATOR, Graph, partition, renumbered, separator_of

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
    labels = renumbered(separator_of(graph, partition(graph, parts)))
    if labels.max(initial=0) < 1:
        return whole(graph.vertices)
    sources = graph.sources()
    outward = labels[sources] == SEPARATOR
    return nested(labels, sources[outward], graph.neighbours[outward], flat_separator)


def whole(vertices: int) -> Dissection:
    return Dissection(1, [Region((), 0)], np.zeros(vertices, np.int64))


def nested(labels: Integers, near: Integers, far: Integers, flat_separator: int) -> Dissection:
    """Sink each separator vertex into the smallest half, quarter, ... of the parts that it joins.

    METIS numbers its parts by such halves. A range of parts is split only while its separator is
    larger than `flat_separator`. `near` and `far` are the ends of the edges that leave separator
    vertices.
    """
    regions: list[Region] = []
    home = np.zeros(len(labels), np.int64)

    def place(path: tuple[int, ...], first: int, last: int, separator: Integers) -> None:
        home[separator] = len(regions)
        regions.append(Region(path, first))
        if last - first == 1:
            home[labels == first] = len(regions) - 1
        elif last - first < 4 or len(separator) <= flat_separator:
            for part in range(first, last):
                place((*path, part - first), part, part + 1, separator[:0])
        else:
            middle = first + (last - first) // 2
            sides = _sides(labels, near, far, separator, middle)
            place((*path, 0), first, middle, separator[sides == 0])
            place((*path, 1), middle, last, separator[sides == 1])

    parts = int(labels.max()) + 1
    place((), 0, parts, np.flatnonzero(labels == SEPARATOR))
    return Dissection(parts, regions, home)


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


def groups(labels: Integers, count: int) -> list[Integers]:
    """Return the increasing positions of each label below `count`. Negative ones are left out."""
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.searchsorted(labels[order], np.arange(count + 1)))[1:-1]
