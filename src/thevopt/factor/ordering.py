"""Choosing the order in which a block's core is eliminated."""

from __future__ import annotations

import ctypes
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Integers
from thevopt.native.library import load

_BY_DEGREE, _BY_FILL, _BY_MEAN_FILL = range(3)

# A search for a better order must be cheap beside the factorisations that it shortens. These
# are its costs in the multiply-adds of one factorisation, given some tens of those per solve.
_GREEDY_COST_PER_EDGE = 30
_DISSECTION_COST_PER_EDGE = 600
_DISSECTION_START_COST = 3e7
#: What storing an entry of L and solving with it costs, in multiply-adds.
_COST_PER_ENTRY = 30


@dataclass(frozen=True)
class Graph:
    """Adjacency lists. The first `own` nodes are eliminated, and the others are ports."""

    own: int
    starts: Integers
    adjacent: Integers

    @staticmethod
    def of(own: int, nodes: int, these: Integers, those: Integers) -> Graph:
        starts = np.zeros(nodes + 1, np.int64)
        adjacent = np.empty(2 * len(these), np.int32)
        ends = (np.ascontiguousarray(each, np.int32) for each in (these, those))
        marks = np.zeros(nodes, np.int32)
        load("analysis").call("build_graph", nodes, len(these), *ends, starts, adjacent, marks)
        return Graph(own, starts, adjacent[: starts[-1]])

    @property
    def nodes(self) -> int:
        return len(self.starts) - 1

    def own_edges(self) -> tuple[Integers, Integers]:
        """Return both directions of each edge that touches no port, sorted by origin."""
        origins = np.repeat(np.arange(self.own, dtype=np.int32), np.diff(self.starts)[: self.own])
        targets = self.adjacent[: len(origins)]
        inside = targets < self.own
        return origins[inside], targets[inside]


@dataclass(frozen=True)
class Supernodes:
    """An order, and the structure of L in it. A supernode's rows start with its own columns."""

    order: Integers
    firsts: Integers
    row_starts: Integers
    rows: Integers

    def column_counts(self) -> Integers:
        """Return the entries below the diagonal in each column."""
        ends = np.diff(self.row_starts) + self.firsts[:-1] - 1
        return np.repeat(ends, np.diff(self.firsts)) - np.arange(len(self.order))

    def flops(self) -> float:
        """Return the multiply-adds of one factorisation."""
        counts = self.column_counts().astype(float)
        return float((counts * (counts + 3.0)).sum()) / 2.0

    def cost(self) -> float:
        return self.flops() + _COST_PER_ENTRY * float(self.column_counts().sum())


def best_order(
    graph: Graph, waits: Flags, constraints: Flags, groups: int, given: Integers | None
) -> Supernodes:
    """Try the orderings that the work of `groups` factorisations pays for, and keep the cheapest.

    A node that `waits` comes after one of its neighbours.
    """
    if given is not None:
        best = _supernodes(graph, _delayed(graph, given, waits, constraints))
    else:
        best = _supernodes(graph, _greedy(graph, waits, _BY_MEAN_FILL))
        edges = len(graph.adjacent)
        sparse = len(best.firsts) > 2
        if sparse and groups * best.cost() > 10 * _GREEDY_COST_PER_EDGE * edges:
            others = [_supernodes(graph, _greedy(graph, waits, r)) for r in (_BY_DEGREE, _BY_FILL)]
            best = min([best, *others], key=Supernodes.cost)
        dissection_cost = _DISSECTION_COST_PER_EDGE * edges + _DISSECTION_START_COST
        if sparse and groups * best.flops() > dissection_cost:
            order = _delayed(graph, _dissection(graph), waits, constraints)
            best = min([best, _supernodes(graph, order)], key=Supernodes.cost)
    return _variables_first(graph, best, constraints)


def _greedy(graph: Graph, waits: Flags, rule: int) -> Integers:
    order = np.empty(graph.own, np.int32)
    lists = (graph.starts, graph.adjacent, waits.astype(np.int32))
    if not load("analysis").call("order_greedily", graph.nodes, graph.own, *lists, rule, order):
        raise MemoryError("no memory to order a block")
    return order


def _dissection(graph: Graph) -> Integers:
    import pymetis

    origins, targets = graph.own_edges()
    if not len(origins):
        return np.arange(graph.own)
    starts = np.searchsorted(origins, np.arange(graph.own + 1))
    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, targets.astype(np.int64)))
    return np.asarray(order)


def _delayed(graph: Graph, order: Integers, waits: Flags, constraints: Flags) -> Integers:
    """Move each waiting node behind the first of its variables."""
    if not waits.any():
        return order
    turns = np.empty(graph.own)
    turns[order] = np.arange(graph.own)
    origins, targets = graph.own_edges()
    wanted = waits[origins] & ~constraints[targets]
    earliest = np.full(graph.own, np.inf)
    np.minimum.at(earliest, origins[wanted], turns[targets[wanted]] + 0.5)
    return np.argsort(np.where(np.isfinite(earliest), np.maximum(turns, earliest), turns))


def _variables_first(graph: Graph, found: Supernodes, constraints: Flags) -> Supernodes:
    """Put each supernode's variables before its constraints: it adds no fill, and is stabler."""
    supernode = np.repeat(np.arange(len(found.firsts) - 1), np.diff(found.firsts))
    keys = 2 * supernode + constraints[found.order]
    if (np.diff(keys) >= 0).all():
        return found
    return _supernodes(graph, found.order[np.argsort(keys, kind="stable")])


class _Pool(ctypes.Structure):
    _fields_ = (
        ("data", ctypes.POINTER(ctypes.c_int32)),
        ("size", ctypes.c_int64),
        ("capacity", ctypes.c_int64),
    )


def _supernodes(graph: Graph, order: Integers) -> Supernodes:
    analysis, own = load("analysis"), graph.own
    order = np.array(order, np.int32)
    lists = (graph.starts, graph.adjacent, order)
    scratch = np.empty(graph.nodes + 4 * own, np.int32)
    analysis.call("postorder", own, *lists, scratch)
    rank = np.arange(graph.nodes, dtype=np.int32)
    rank[order] = np.arange(own)
    firsts, row_starts = np.zeros(own + 1, np.int32), np.zeros(own + 1, np.int64)
    pool = _Pool()
    outputs = (firsts, row_starts, ctypes.byref(pool))
    count = analysis.call("find_supernodes", graph.nodes, own, *lists, rank, *outputs, scratch)
    rows = np.empty(pool.size, np.int32)
    ctypes.memmove(rows.ctypes.data, pool.data, rows.nbytes)
    analysis.call("release", ctypes.byref(pool))
    if count < 0:
        raise MemoryError("no memory to analyse a block")
    return Supernodes(order, firsts[: count + 1], row_starts[: count + 1], rows)
