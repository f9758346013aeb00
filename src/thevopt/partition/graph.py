"""Undirected graphs: components, seeded partitions and vertex separators."""

from __future__ import annotations

import bisect
import heapq
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers, noise

#: The label of a vertex that belongs to the separator and so to no part.
SEPARATOR = -1
#: METIS adds weights in integers that may have 32 bits, so their total is scaled to this.
_WEIGHT_TOTAL = 2.0**27
#: The most that METIS leaves on one side of a separator.
_LARGER_HALF = 0.6


@dataclass(frozen=True)
class Graph:
    """Each vertex's neighbours, as `neighbours[starts[v]:starts[v + 1]]`, in both directions."""

    starts: Integers
    neighbours: Integers
    #: The work of each vertex, or None for equal work.
    weights: Floats | None = None
    #: The price of cutting each entry of `neighbours`, or None for equal prices.
    edge_weights: Floats | None = None

    @staticmethod
    def of_edges(
        vertices: int,
        tails: Integers,
        heads: Integers,
        weights: Floats | None = None,
        edge_weights: Floats | None = None,
    ) -> Graph:
        """Build a graph from edges given once. Loops are dropped and parallel edges add up."""
        proper = np.asarray(tails) != np.asarray(heads)
        one, other = np.asarray(tails, np.int64)[proper], np.asarray(heads, np.int64)[proper]
        keys = np.concatenate([one * vertices + other, other * vertices + one])
        if edge_weights is None:
            keys, counts = np.unique(keys, return_counts=True)
            summed = counts.astype(np.float64) if counts.max(initial=1) > 1 else None
        else:
            keys, edge = np.unique(keys, return_inverse=True)
            summed = np.bincount(edge, np.tile(np.asarray(edge_weights)[proper], 2), len(keys))
        sources, neighbours = np.divmod(keys, max(vertices, 1))
        return Graph(np.searchsorted(sources, np.arange(vertices + 1)), neighbours, weights, summed)

    @property
    def vertices(self) -> int:
        return len(self.starts) - 1

    def degrees(self) -> Integers:
        return np.diff(self.starts)

    def sources(self) -> Integers:
        """Return the vertex at the near end of each entry of `neighbours`."""
        return np.repeat(np.arange(self.vertices), self.degrees())

    def edges(self) -> tuple[Integers, Integers]:
        """Return the two ends of each edge, once."""
        sources = self.sources()
        once = sources < self.neighbours
        return sources[once], self.neighbours[once]

    def induced(self, members: Integers) -> Graph:
        """Return the graph on some vertices, numbered in the order given."""
        number = np.full(self.vertices, -1)
        number[members] = np.arange(len(members))
        degrees = self.degrees()[members]
        ends = np.concatenate([[0], np.cumsum(degrees)])
        entries = np.arange(ends[-1]) + np.repeat(self.starts[members] - ends[:-1], degrees)
        neighbours = number[self.neighbours[entries]]
        inside = neighbours >= 0
        return Graph(
            np.concatenate([[0], np.cumsum(inside)])[ends],
            neighbours[inside],
            None if self.weights is None else self.weights[members],
            None if self.edge_weights is None else self.edge_weights[entries[inside]],
        )


def components(vertices: int, tails: Integers, heads: Integers) -> Integers:
    """Label the connected components 0, 1, ... in the order of their first vertices."""
    roots = np.arange(vertices)
    while len(tails):
        np.minimum.at(roots, np.maximum(tails, heads), np.minimum(tails, heads))
        while not np.array_equal(shortened := roots[roots], roots):
            roots = shortened
        tails, heads = roots[tails], roots[heads]
        apart = np.flatnonzero(tails != heads)
        tails, heads = tails[apart], heads[apart]
    return (np.cumsum(roots == np.arange(vertices)) - 1)[roots]


def partition(
    graph: Graph, parts: int, *, seed: int = 0, imbalance: float = 0.03, halving: bool = False
) -> Integers:
    """Label each vertex with one of `parts` parts of equal weight that cut few edges.

    A part may be empty or disconnected. The same arguments always give the same labels. With
    `halving` the first `parts // 2` labels are one side of a bisection, and so on within each.
    """
    if parts <= 1 or parts >= graph.vertices:
        return np.arange(graph.vertices) % max(parts, 1)
    if not len(graph.neighbours) or parts > graph.vertices // 2:
        weights = np.ones(graph.vertices) if graph.weights is None else graph.weights
        return consecutive(weights, parts)
    import pymetis

    index = pymetis.zero_copy_dtype()
    _, labels = pymetis.part_graph(
        parts,
        pymetis.CSRAdjacency(graph.starts.astype(index), graph.neighbours.astype(index)),
        vweights=_whole_numbers(graph.weights, index),
        eweights=_whole_numbers(graph.edge_weights, index),
        # K-way refinement leaves parts empty when they are small.
        recursive=halving or parts <= 8 or graph.vertices < 30 * parts,
        options=pymetis.Options(seed=seed, ufactor=max(1, round(1000 * imbalance))),
    )
    return np.asarray(labels, dtype=np.int64)


def separated_halves(graph: Graph) -> Integers:
    """Label two sides and a `SEPARATOR`, which is sought for itself and not from a cut of edges.

    That finds far smaller ones where degrees vary. pymetis offers it only within an ordering by
    nested dissection, which ends with the separator.
    """
    import pymetis

    index = pymetis.zero_copy_dtype()
    _, turns = pymetis.nested_dissection(
        pymetis.CSRAdjacency(graph.starts.astype(index), graph.neighbours.astype(index)),
        vweights=_whole_numbers(graph.weights, index),
    )
    turns, (tails, heads) = np.asarray(turns), graph.edges()
    weights = np.ones(graph.vertices) if graph.weights is None else graph.weights
    latest = np.maximum(turns[tails], turns[heads])

    def pieces(kept: int) -> tuple[Integers, Floats]:
        labels = components(graph.vertices, tails[latest < kept], heads[latest < kept])
        return labels, np.bincount(labels, weights * (turns < kept)).astype(np.float64)

    def too_large(kept: int) -> bool:
        return bool(pieces(kept)[1].max() > _LARGER_HALF * weights.sum())

    kept = bisect.bisect_left(range(graph.vertices + 1), True, key=too_large) - 1
    labels, loads = pieces(kept)
    return np.where(turns < kept, packed(loads, 2)[labels], SEPARATOR)


def separator_of(graph: Graph, labels: Integers) -> Integers:
    """Return `labels` with `SEPARATOR` on a small set of vertices that covers the cut edges."""
    tails, heads = graph.edges()
    cut = (labels[tails] != labels[heads]) & (np.minimum(labels[tails], labels[heads]) >= 0)
    ends, numbers = np.unique(np.concatenate([tails[cut], heads[cut]]), return_inverse=True)
    result = np.array(labels, dtype=np.int64)
    result[ends[_vertex_cover(len(ends), *numbers.reshape(2, -1))]] = SEPARATOR
    return result


def _vertex_cover(vertices: int, tails: Integers, heads: Integers) -> Flags:
    """Cover edges greedily: leaves' neighbours, which is optimal, then peaks of the degree."""
    cover = np.zeros(vertices, bool)
    tie_break = np.argsort(noise(vertices))
    one, other = tails, heads
    while len(one):
        degrees = np.bincount(np.concatenate([one, other]), minlength=vertices)
        priority = degrees * vertices + tie_break
        first_wins = priority[one] > priority[other]
        winners, losers = np.where(first_wins, one, other), np.where(first_wins, other, one)
        leaves = degrees[losers] == 1
        cover[winners[leaves]] = True
        # A long path has two leaves at a time, and would take a round for every few edges.
        if 200 * np.count_nonzero(leaves) < len(one):
            peaks = degrees > 0
            peaks[losers] = False
            cover |= peaks
        bare = ~(cover[one] | cover[other])
        one, other = one[bare], other[bare]
    return cover


def renumbered(labels: Integers) -> Integers:
    """Close the gaps that empty parts leave."""
    used = np.bincount(labels + 1, minlength=1) > 0
    used[0] = True
    return (np.cumsum(used) - 2)[labels + 1]


def consecutive(weights: Floats, parts: int) -> Integers:
    """Label runs of neighbouring items so that the runs have about equal weight."""
    middles = (np.cumsum(weights) - 0.5 * weights) / (weights.sum() or 1.0)
    return np.minimum((middles * parts).astype(np.int64), parts - 1)


def packed(loads: Floats, bins: int) -> Integers:
    """Give each piece one of `bins` bins of about equal load, neighbours together if that does."""
    runs = consecutive(loads, bins)
    sums = np.bincount(runs, loads, bins)
    if sums.min() > 0 and sums.max() <= 1.05 * loads.sum() / bins:
        return runs
    result, heap = np.empty(len(loads), np.int64), [(0.0, index) for index in range(bins)]
    order = np.argsort(-loads, kind="stable")
    for piece, load in zip(order.tolist(), loads[order].tolist(), strict=True):
        total, result[piece] = lightest = heap[0]
        heapq.heapreplace(heap, (total + load, lightest[1]))
    return result


def _whole_numbers(weights: Floats | None, index: np.dtype) -> Integers | None:
    if weights is None or not weights.sum() > 0:
        return None
    scale = min(_WEIGHT_TOTAL / weights.sum(), 1000.0 / weights[weights > 0].min())
    return np.maximum(np.rint(weights * scale), 1).astype(index)
