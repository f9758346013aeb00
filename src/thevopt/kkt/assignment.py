"""Giving the root's unknowns to blocks, or copies of them, so that the blocks stay nonsingular."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.kkt.subdomains import Family, View
from thevopt.partition.graph import components

_STAYS = -1


def assigned_families(view: View) -> tuple[list[Family], Flags]:
    """Return this rank's blocks with their share of the root, and what stays there. Collective.

    A linking constraint goes to the block that has its largest entries, if that block can spare
    a variable for it. A variable of the root follows the constraint that has its largest entry.
    """
    batches, comm = view.assembly.matrix.tree.batches, view.comm
    blocks = [row for b, rows in zip(batches, view.numbers, strict=True) if b.depth for row in rows]
    first = sum(comm.allgather(len(blocks))[: comm.rank])
    block_of = np.full(view.size, _STAYS)
    for index, unknowns in enumerate(blocks):
        block_of[unknowns] = first + index
    entries, rows = view.entries(np.arange(view.root))
    columns, sizes = view.columns[entries], np.abs(view.values[entries])
    jacobian = (view.signs[rows] < 0) & (view.signs[columns] > 0)

    outer = jacobian & (block_of[columns] != _STAYS)
    homes, strengths = _strongest(rows[outer], block_of[columns[outer]], sizes[outer], view.root)
    best = strengths == comm.allreduce(strengths, "max")
    homes = comm.allreduce(np.where(best, homes, _STAYS), "max").astype(np.int64)
    inner = jacobian & (columns < view.root)
    leaders, _ = _strongest(columns[inner], rows[inner], sizes[inner], view.root)
    led = leaders != _STAYS
    while True:
        homes[led] = homes[leaders[led]]
        gains = {
            int(home) - first: np.flatnonzero(homes == home)
            for home in np.unique(homes[(homes >= first) & (homes < first + len(blocks))])
        }
        refused = np.zeros(view.root)
        for index, gained in gains.items():
            refused[_unmatched(view, blocks[index], gained)] = 1.0
        refused = comm.allreduce(refused)
        if not refused.any():
            break
        homes[refused > 0.0] = _STAYS

    families = [Family(np.append(blocks[index], gained)[None]) for index, gained in gains.items()]
    grown = np.zeros(view.size, bool)
    for index in gains:
        grown[blocks[index]] = True
    families += [
        Family(rows[~grown[rows].any(axis=1)])
        for batch, rows in zip(batches, view.numbers, strict=True)
        if batch.depth
    ]
    return families, homes == _STAYS


def replicated_families(view: View) -> tuple[list[Family], Flags]:
    """Return this rank's children of the root with their copies, and what none copies. Collective.

    A block copies its ports, and the root's other unknowns that hang on those. Its share in a
    copy is in proportion to its weight.
    """
    matrix, comm = view.assembly.matrix, view.comm
    places = comm.share(np.zeros(0, np.int64) if comm.rank else matrix.parts[0].places)
    port = np.zeros(view.root, bool)
    port[places] = True
    entries, rows = view.entries(np.flatnonzero(~port))
    rows, columns = np.flatnonzero(~port)[rows], view.columns[entries]
    inner = ~port[columns]
    labels = components(view.root, rows[inner], columns[inner])

    children = [index for index, batch in enumerate(matrix.tree.batches) if batch.depth == 1]
    copies, totals = [], np.zeros(view.root)
    for index in children:
        copied = np.zeros(view.root, bool)
        copied[places[matrix.parts[index].slots]] = True
        copied |= np.isin(labels, labels[rows[copied[columns]]])
        copies.append(np.flatnonzero(copied))
        totals[copied] += matrix.parts[index].weights.sum()
    totals = comm.allreduce(totals)
    families = []
    for index, copied in zip(children, copies, strict=True):
        own = view.numbers[index]
        weights = matrix.parts[index].weights[: len(own), None]
        families.append(Family(own, copied, np.sqrt(weights / totals[copied])))
    return families, totals == 0.0


def _strongest(
    keys: Integers, candidates: Integers, sizes: Floats, count: int
) -> tuple[Integers, Floats]:
    """Return for each key the candidate with the largest sum of sizes, and that sum."""
    span = int(candidates.max(initial=0)) + 1
    pairs, merge = np.unique(keys.astype(np.int64) * span + candidates, return_inverse=True)
    sums = np.bincount(merge, sizes, len(pairs))
    order = np.lexsort((sums, pairs // span))
    keys, candidates = np.divmod(pairs[order], span)
    last = np.diff(keys, append=count) > 0
    winners, strengths = np.full(count, _STAYS), np.zeros(count)
    winners[keys[last]], strengths[keys[last]] = candidates[last], sums[order][last]
    return winners, strengths


def _unmatched(view: View, own: Integers, gained: Integers) -> Integers:
    """Return the gained constraints that get no variable, when the block's own choose first."""
    from scipy.sparse import csgraph, csr_matrix, diags, hstack

    unknowns = np.append(own, gained)
    constraints = unknowns[(view.signs[unknowns] < 0) & ~view.firm[unknowns]]
    variables = np.sort(unknowns[view.signs[unknowns] > 0])
    entries, rows = view.entries(constraints)
    kept = np.isin(view.columns[entries], variables) & (view.values[entries] != 0.0)
    places = (rows[kept], np.searchsorted(variables, view.columns[entries[kept]]))
    graph = csr_matrix((np.ones(len(places[0])), places), (len(constraints), len(variables)))
    if (csgraph.maximum_bipartite_matching(graph, "column") >= 0).all():
        return constraints[:0]
    is_gained = constraints < view.root
    going_without = diags(np.where(is_gained, 2.0, 3.0))
    _, matches = csgraph.min_weight_full_bipartite_matching(hstack([graph, going_without]).tocsr())
    return constraints[is_gained & (matches >= len(variables))]
