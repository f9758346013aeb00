"""Row and column scales that all the blocks of a batch share, so that their values stay shared."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from thevopt.arrays import Flags, Floats
from thevopt.problem.batch import Batch
from thevopt.problem.links import Link
from thevopt.problem.products import hessian_diagonal
from thevopt.problem.tree import Tree

#: Passes towards a geometric mean of 1, which undoes the units that the modeller chose.
_GEOMETRIC_PASSES = 2
#: An entry this many binary orders below the largest of its line is noise, and sets no scale.
_WIDEST_SPREAD = 20.0


class _Lines:
    """The binary logarithms of one batch's matrix entries, grouped by row and by column."""

    def __init__(self, batch: Batch, link: Link, active: Flags) -> None:
        rows = link.row_places[batch.matrix.rows]
        columns = link.column_places[batch.matrix.columns]
        sizes = batch.matrix.values.magnitudes()
        kept = (sizes > 0) & active[rows] & active[columns]
        self._front = len(active)
        self._groups = []
        for lines, across in ((rows[kept], columns[kept]), (columns[kept], rows[kept])):
            order = np.argsort(lines, kind="stable")
            starts = np.flatnonzero(np.diff(lines[order], prepend=-1))
            logs = np.log2(sizes[kept][order])
            self._groups.append((lines[order][starts], starts, across[order], logs))

    def extremes(self, by_column: bool, scales: Floats) -> Floats:
        """Return each line's largest entry and minus its least, with the other side scaled."""
        lines, starts, across, logs = self._groups[by_column]
        extremes = np.full((2, self._front), -np.inf)
        if len(lines):
            scaled = logs + scales[across]
            extremes[0, lines] = np.maximum.reduceat(scaled, starts)
            extremes[1, lines] = -np.minimum.reduceat(scaled, starts)
        return extremes


def equilibrate(tree: Tree, active: Sequence[Flags]) -> list[Floats]:
    """Return a power of two for each batch's variables and constraints. Collective."""
    ports = tree.spread_common([flags.astype(float) for flags in active])
    batches = [
        _Lines(batch, link, np.concatenate([own, theirs > 0]))
        for batch, link, own, theirs in zip(tree.batches, tree.links, active, ports, strict=True)
    ]
    logs = [np.zeros(batch.size) for batch in tree.batches]
    passes = [(False, True), (True, True)] * _GEOMETRIC_PASSES + [(False, False), (True, False)]
    in_matrix = [np.zeros(batch.size, bool) for batch in tree.batches]
    for by_column, geometric in passes if tree.sizes.nonzeros else ():
        fronts = map(np.concatenate, zip(logs, tree.spread_common(logs), strict=True))
        extremes = [b.extremes(by_column, front) for b, front in zip(batches, fronts, strict=True)]
        for which in range(1 + geometric):
            tree.collect_largest([each[which] for each in extremes])
        for own, each, placed in zip(logs, extremes, in_matrix, strict=True):
            lines = np.flatnonzero(np.isfinite(each[0, : len(own)]))
            largest, least = each[0, lines], -each[1, lines]
            spread = np.minimum(largest - least, _WIDEST_SPREAD) if geometric else 0.0
            own[lines] = 0.5 * spread - largest
            placed[lines] = True
    _place_loose_variables(tree, logs, in_matrix)
    return [np.exp2(np.round(own)) for own in logs]


def _place_loose_variables(tree: Tree, logs: Sequence[Floats], placed: Sequence[Flags]) -> None:
    """Give a variable that is in no constraint the curvature, or else the cost, of the others."""
    loose = [~flags[: b.variables] for flags, b in zip(placed, tree.batches, strict=True)]
    if not tree.comm.any(any(flags.any() for flags in loose)):
        return
    costs = [batch.cost.magnitudes() for batch in tree.batches]
    roots = [
        np.sqrt(np.abs(diagonal.sum(axis=0)) / (batch.weights.sum() or 1.0))
        for batch, diagonal in zip(tree.batches, hessian_diagonal(tree), strict=True)
    ]
    for sizes in (costs, roots):
        totals = np.zeros(2)
        for own, flags, size in zip(logs, loose, sizes, strict=True):
            others = np.flatnonzero(~flags & (size > 0))
            totals += [(np.log2(size[others]) + own[others]).sum(), len(others)]
        total, count = tree.comm.allreduce(totals)
        for own, flags, size in zip(logs, loose, sizes, strict=True):
            these = np.flatnonzero(flags & (size > 0))
            own[these] = total / (count or 1.0) - np.log2(size[these])
