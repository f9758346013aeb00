"""Choosing the blocks of a matrix that comes without any."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.partition.dissection import nested
from thevopt.partition.graph import SEPARATOR, Graph, consecutive, packed, renumbered
from thevopt.partition.names import indexed_parts
from thevopt.partition.natural import natural_pieces
from thevopt.partition.pattern import Pattern, shrunk, without_strays
from thevopt.partition.skeleton import dense_vertices, skeleton_of
from thevopt.partition.structure import Structure, one_block, one_level
from thevopt.partition.twins import twin_classes

NO_STRUCTURE = "no useful block structure"

#: A master of this many unknowns takes as long as a block, and one rank factors it alone.
LARGE_MASTER = 500

#: Each distinct block costs Python calls in every solve, as much as a tenth of this work.
_BLOCK_WORK = 100_000.0
#: So many blocks per rank cost too little to be worth joining.
_FREE_BLOCKS = 4
#: A block in a batch costs Python calls only in set-up, as much as a tenth of this work.
_TWIN_WORK = 2000.0
#: So many blocks per rank in a batch cost too little to be worth joining.
_TWINS = 200
#: Below this work a second rank costs more in messages than it saves.
_PARALLEL_WORK = 20_000.0
#: The most that the busiest rank may have, relative to the mean.
_IMBALANCE = 1.2
#: Ports per constraint: up to the first a structure is useful, and from the second a heavy master
#: outweighs what the blocks share.
_FEW_PORTS, _MANY_PORTS = 0.1, 0.25
#: The multiply-adds of a dense factorisation that take as long as a unit of work.
_FLOPS_PER_WORK = 400.0
#: Ports per vertex: up to the first natural blocks need no rival, up to the second they may win.
_NEGLIGIBLE_PORTS, _NATURAL_PORTS = 0.02, 0.125
#: Further partitions are tried once the cube of the ports is this many times the work.
_SEARCH_COST, _SEEDS = 300.0, (1, 2, 3)
#: Natural blocks and those from names mean something to users, so they win close contests.
_PREFERENCE = 1.25


@dataclass(frozen=True)
class RowNames:
    """The pattern's constraint `i` is called `names[rows[i]]`."""

    names: Sequence[str]
    rows: Integers


def detect(
    pattern: Pattern, ranks: int, blocks: int | None = None, names: RowNames | None = None
) -> Structure:
    """Find blocks with few ports that keep `ranks` busy, or one level of exactly `blocks`.

    There are fewer than `blocks` only if the pattern has too few independent variables.
    """
    if blocks == 1:
        return one_block(pattern, "one block, as asked")
    if pattern.variables < 2:
        return one_block(pattern, NO_STRUCTURE)
    blocks = blocks and min(blocks, pattern.variables)
    pieces = natural_pieces(pattern)
    natural, aside = None, dense_vertices(pattern)
    if pieces is not None:
        natural, ports = _joined(pattern, pieces, ranks, blocks), pattern.ports(pieces)
        if ports <= _NEGLIGIBLE_PORTS * pattern.vertices and pattern.has_small_equivalent(ports):
            if natural is not None:
                return natural
            aside = pieces == SEPARATOR
        elif blocks is None and (
            ports > _NATURAL_PORTS * pattern.vertices or _master_dominates(pattern, ports)
        ):
            natural = None
    labels, origin = _dissected(pattern, aside, blocks or max(ranks, 2), names)
    limit = _PREFERENCE * pattern.ports(labels) if labels.max() > 0 else np.inf
    if natural is not None and pattern.ports(natural.top_level()) <= limit:
        return natural
    if blocks is not None:
        return one_level(_filled(pattern, labels, blocks), origin)
    return _judged(pattern, labels, origin, ranks)


def _per_constraint(pattern: Pattern, ports: float) -> float:
    coupled = np.count_nonzero(np.bincount(pattern.tails[pattern.heads < pattern.variables]))
    return ports / max(pattern.constraints + coupled, 1)


def _master_dominates(pattern: Pattern, ports: float) -> bool:
    """Tell whether one rank would factor the master for longer than all work on the blocks.

    Left as one block, such a problem's factor has a dense tail, which the ranks can share.
    """
    heavy = ports**3 / 6 > _FLOPS_PER_WORK * pattern.work.sum()
    return heavy and _per_constraint(pattern, ports) > _MANY_PORTS


def _joined(pattern: Pattern, pieces: Integers, ranks: int, blocks: int | None) -> Structure | None:
    """Make blocks of components, or return None if they cannot share the work evenly."""
    loads = pattern.loads(pieces)
    origin = f"{len(loads):,} components"
    if pattern.ports(pieces):
        origin += " without the densest rows and columns"
    if blocks is not None:
        if len(loads) != blocks and not _even(loads, blocks):
            return None
        return one_level(_gathered(pattern, pieces, packed(loads, blocks)), origin)
    if loads.sum() > _PARALLEL_WORK and not _even(loads, ranks):
        return None
    count = ranks * max(_FREE_BLOCKS, int(loads.sum() / ranks / _BLOCK_WORK))
    if len(loads) <= count:
        bins = np.argsort(np.argsort(packed(loads, ranks), kind="stable"))
        return one_level(np.append(bins, SEPARATOR)[pieces], origin)
    if twins := twin_classes(pattern, pieces):
        classes, colours = twins
        order = np.argsort(np.lexsort((colours, pieces)))
        bins = _twins_apart(loads, classes, ranks)
        return one_level(np.append(bins, SEPARATOR)[pieces], origin).sorted_by(order)
    count = count if _even(loads, count) else ranks
    return one_level(_gathered(pattern, pieces, packed(loads, max(count, 2))), origin + ", joined")


def _twins_apart(loads: Floats, classes: Integers, ranks: int) -> Integers:
    """Number the blocks rank by rank: one that joins pieces without twins, then a run of twins.

    Very many tiny twins are taken several at a time, which gives fewer blocks that still agree.
    """
    runs = []
    for kind in np.unique(classes[classes >= 0]):
        members = np.flatnonzero(classes == kind)
        size = max(1, min(int(_TWIN_WORK / loads[members[0]]), len(members) // (_TWINS * ranks)))
        runs.append(members[len(members) % size :].reshape(-1, size))
    twins = np.concatenate([run.ravel() for run in runs])
    groups = np.concatenate([np.full(len(run), run.shape[1]) for run in runs])
    group = np.repeat(np.arange(len(groups)), groups)
    homes = consecutive(np.bincount(group, loads[twins]).astype(np.float64), ranks)
    bins = np.full(len(loads), -1)
    bins[twins] = group + homes[group] + 1
    odd = np.flatnonzero(bins < 0)
    if len(odd):
        places = packed(loads[odd], ranks)
        bins[odd] = np.searchsorted(homes, places) + places
    return bins


def _even(loads: Floats, bins: int) -> bool:
    if len(loads) < bins:
        return False
    return bool(np.bincount(packed(loads, bins), loads).max() <= _IMBALANCE * loads.sum() / bins)


def _gathered(pattern: Pattern, pieces: Integers, bins: Integers) -> Integers:
    return without_strays(pattern, shrunk(pattern, np.append(bins, SEPARATOR)[pieces]))


def _dissected(
    pattern: Pattern, aside: Flags, parts: int, names: RowNames | None
) -> tuple[Integers, str]:
    """Cut by METIS and by each index in the names, and return the cut with the fewest ports."""
    skeleton = skeleton_of(pattern, aside)
    best = skeleton.separated(skeleton.halved(parts), parts)
    # A large master costs the cube of its size in each iteration, and cuts differ by up to half.
    ports = pattern.ports(best)
    if ports**3 > _SEARCH_COST * pattern.work.sum() and not _master_dominates(
        pattern, ports / parts
    ):
        seeded = (skeleton.halved(parts, seed) for seed in _SEEDS)
        guesses = seeded if parts % 2 else [skeleton.separated_first(parts)]
        cuts = (skeleton.separated(guess, parts) for guess in guesses)
        best = min(
            [best, *(cut for cut in cuts if _balanced(pattern, cut, parts))], key=pattern.ports
        )
    origin, limit = "graph partitioning", _PREFERENCE * pattern.ports(best)
    for guess in indexed_parts(skeleton, names.names, names.rows, parts) if names else ():
        labels = skeleton.separated(guess, parts)
        if (ports := pattern.ports(labels)) < limit and _balanced(pattern, labels, parts):
            best, origin, limit = labels, "an index in the constraints' names", ports
    return renumbered(best), origin


def _balanced(pattern: Pattern, labels: Integers, parts: int) -> bool:
    loads = pattern.loads(labels, parts)
    return bool(loads.min() > 0 and loads.max() <= _IMBALANCE * loads.mean())


def _filled(pattern: Pattern, labels: Integers, blocks: int) -> Integers:
    """Add blocks of one variable each, whose neighbours become linking, until there are enough."""
    sizes = np.bincount(labels + 1)[1:].tolist()
    if len(sizes) >= blocks:
        return labels
    labels, graph = labels.copy(), Graph.of_edges(pattern.vertices, pattern.tails, pattern.heads)
    for variable in np.argsort(pattern.degrees[: pattern.variables], kind="stable").tolist():
        taken = [variable, *graph.neighbours[graph.starts[variable] : graph.starts[variable + 1]]]
        losses = Counter(label for label in labels[taken].tolist() if label != SEPARATOR)
        if all(sizes[label] > lost for label, lost in losses.items()):
            for label, lost in losses.items():
                sizes[label] -= lost
            labels[taken], labels[variable] = SEPARATOR, len(sizes)
            sizes.append(1)
        if len(sizes) == blocks:
            break
    return labels


def _judged(pattern: Pattern, labels: Integers, origin: str, ranks: int) -> Structure:
    """Keep a cut if it has few ports, or if it is the best way to use the ranks."""
    loads = pattern.loads(labels)
    if len(loads) < 2 or loads.max() > 0.8 * loads.sum():
        return one_block(pattern, NO_STRUCTURE)
    tree = nested(labels, *pattern.border(labels), LARGE_MASTER)
    structure = Structure(tuple(region.path for region in tree.regions), tree.home, origin)
    if _per_constraint(pattern, pattern.ports(labels)) <= _FEW_PORTS:
        return structure
    parallel = ranks > 1 and pattern.work.sum() > _PARALLEL_WORK
    if parallel and not _master_dominates(pattern, pattern.ports(structure.top_level())):
        return replace(structure, origin=f"{NO_STRUCTURE}; dissected for {ranks} ranks")
    return one_block(pattern, NO_STRUCTURE)
