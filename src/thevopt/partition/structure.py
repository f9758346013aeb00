"""Which block of a tree each variable and each constraint belongs to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Integers
from thevopt.partition.graph import SEPARATOR, Graph, renumbered, separator_of
from thevopt.partition.pattern import Pattern

Path = tuple[int, ...]


@dataclass(frozen=True)
class Structure:
    """A tree of blocks in which every entry joins a block to itself or to an ancestor."""

    #: The blocks in depth-first order, so the root, whose path is empty, is block 0.
    paths: tuple[Path, ...]
    #: The block of each vertex of a `Pattern`.
    blocks: Integers
    #: How the blocks came about, as a phrase for users.
    origin: str
    #: A number for each vertex by which its block sorts its own, or None for their given order.
    order: Integers | None = None

    def leaves(self) -> list[int]:
        following = [*self.paths[1:], ()]
        return [b for b, path in enumerate(self.paths) if len(following[b]) <= len(path)]

    def top_level(self) -> Integers:
        """Label each vertex with the root's child that it is in or under, or as a separator."""
        return np.array([path[0] if path else SEPARATOR for path in self.paths])[self.blocks]

    def sorted_by(self, order: Integers) -> Structure:
        return replace(self, order=order)


def one_level(labels: Integers, origin: str) -> Structure:
    """Make each part a child of the root, and the separator the root."""
    blocks = renumbered(labels) + 1
    return Structure(((), *((index,) for index in range(blocks.max(initial=0)))), blocks, origin)


def one_block(pattern: Pattern, origin: str) -> Structure:
    return Structure(((),), np.zeros(pattern.vertices, np.int64), origin)


def labels_from_rows(pattern: Pattern, rows: Integers, variables: Integers) -> Integers:
    """Complete the constraints' labels: a variable in the rows of several parts is linking.

    `variables` labels those that are in no part's rows.
    """
    labels = np.concatenate([variables, rows])
    inside = (pattern.heads >= pattern.variables) & (labels[pattern.heads] != SEPARATOR)
    tails, parts = pattern.tails[inside], labels[pattern.heads[inside]]
    labels[tails] = parts
    labels[tails[labels[tails] != parts]] = SEPARATOR
    curved = pattern.heads < pattern.variables
    if not curved.any():
        return labels
    graph = Graph.of_edges(pattern.vertices, pattern.tails[curved], pattern.heads[curved])
    return separator_of(graph, labels)
