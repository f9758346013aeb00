"""Cutting a connected KKT graph into parts, by way of a smaller graph on its constraints."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.partition.graph import (
    SEPARATOR,
    Graph,
    consecutive,
    partition,
    separated_halves,
    separator_of,
)
from thevopt.partition.pattern import Pattern, shrunk, without_strays

#: A variable with at most this many entries never links. The factorisation eliminates such
#: variables first, which is stable, and leaves a clique of their constraints.
_SHORT_COLUMN = 8


@dataclass(frozen=True)
class Skeleton:
    """A pattern without the vertices set aside, and with its short columns made cliques."""

    pattern: Pattern
    graph: Graph
    #: The pattern's vertex for each of the graph's.
    members: Integers
    #: The entries of the short columns: the variable, and the graph's vertex.
    short: tuple[Integers, Integers]
    #: Short columns that have no constraint in the graph.
    loose: Integers

    def halved(self, parts: int, seed: int = 0) -> Integers:
        """Label the graph's vertices by recursive bisection."""
        return partition(self.graph, parts, seed=seed, imbalance=0.05, halving=True)

    def separated_first(self, parts: int) -> Integers:
        """Like `halved`, for an even count, with more care for the first and largest separator."""
        sides = separated_halves(self.graph)
        labels = sides.copy()
        for side in (0, 1):
            members = np.flatnonzero(sides == side)
            within = partition(self.graph.induced(members), parts // 2, halving=True)
            labels[members] = side * (parts // 2) + within
        return labels

    def separated(self, labels: Integers, parts: int) -> Integers:
        """Turn parts of the graph into parts of the pattern and one separator."""
        labels = separator_of(self.graph, labels)
        full = np.full(self.pattern.vertices, SEPARATOR)
        full[self.members] = labels
        variables, rows = self.short
        inside = labels[rows] != SEPARATOR
        full[variables[inside]] = labels[rows[inside]]
        full[self.loose] = consecutive(self.pattern.work[self.loose], parts)
        return without_strays(self.pattern, shrunk(self.pattern, full))


def dense_vertices(pattern: Pattern) -> Flags:
    """Mark the vertices that would link any parts, and only mislead and slow the partitioner."""
    return pattern.degrees > max(100.0, 40.0 * pattern.degrees.mean())


def skeleton_of(pattern: Pattern, aside: Flags) -> Skeleton:
    inside = ~(aside[pattern.tails] | aside[pattern.heads])
    tails, heads = pattern.tails[inside], pattern.heads[inside]
    heights = np.bincount(tails, minlength=pattern.vertices)
    short = (heights <= _SHORT_COLUMN) & ~aside
    short[pattern.variables :] = False
    curved = heads < pattern.variables
    short[tails[curved]] = short[heads[curved]] = False
    members = np.flatnonzero(~short & ~aside)
    number = np.cumsum(~short & ~aside) - 1

    entries = np.flatnonzero(short[tails])
    entries = entries[np.argsort(tails[entries], kind="stable")]
    variables, rows = tails[entries], number[heads[entries]]
    shares = pattern.work[variables] / heights[variables]
    weights = pattern.work[members] + np.bincount(rows, shares, len(members))
    tall = ~short[tails]
    edges = [(number[tails[tall]], number[heads[tall]])]
    for gap in range(1, _SHORT_COLUMN):
        pairs = np.flatnonzero(variables[gap:] == variables[:-gap])
        edges.append((rows[pairs], rows[pairs + gap]))
    graph = Graph.of_edges(len(members), *np.concatenate(edges, axis=1))
    graph = Graph(graph.starts, graph.neighbours, weights, _cut_prices(graph))
    loose = np.flatnonzero(short & (heights == 0))
    return Skeleton(pattern, graph, members, (variables, rows), loose)


def _cut_prices(graph: Graph) -> Floats:
    """Price edges so that a cut costs about as much as the vertices that cover it."""
    degrees = graph.degrees()
    return 1.0 / np.maximum(degrees[graph.sources()], degrees[graph.neighbours])
