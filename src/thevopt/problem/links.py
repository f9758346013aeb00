"""Where each block meets its parent, on this rank or on another.

A block's *front* is its variables, its constraints and then its ports. Its ports include those
that only its descendants use, so every block exchanges data with its parent alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.parallel.comm import Communicator, Reduction
from thevopt.problem.batch import Batch

Path = tuple[int, ...]

# A port's key packs (is a constraint, ancestor's depth, index), so variables sort first.
_DEPTH_SHIFT = 32
_KIND_SHIFT = 62


@dataclass
class Junction:
    """The unknowns in the fronts of one batch that its children use.

    Data crosses a junction in arrays with one row per parent. A parent that lives on another
    rank has a junction of its own here, with one row and no batch.
    """

    depth: int
    batch: int | None
    count: int
    #: Rows whose children are on several ranks. Rank 0 of each communicator owns the parent.
    shared: list[tuple[int, Communicator]] = field(default_factory=list)
    children: list[int] = field(default_factory=list)
    keys: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    #: Where each key is in the parents' front; empty for a parent on another rank.
    places: Integers = field(default_factory=lambda: np.zeros(0, np.int64))


@dataclass(frozen=True)
class Link:
    """How one batch hangs in the tree."""

    #: The junction with its parents, or None for the root.
    above: Junction | None
    #: The junction with its children, or None for leaves.
    below: Junction | None
    #: Each block's row in `above`.
    parents: Integers
    #: Each port's column in `above`, increasing.
    slots: Integers
    #: The place in the front of each column, and of each row, of the batch's matrix.
    column_places: Integers
    row_places: Integers
    #: How many ports are variables. They come before the constraints.
    variable_ports: int

    @property
    def ports(self) -> int:
        return len(self.slots)


def reduce_shared(buffers: Sequence[tuple[Junction, Floats]], reduction: Reduction = "sum") -> None:
    """Combine the rows of one depth's shared parents on their owners. Collective."""
    _complete(
        [
            comm.reduce(buffer[row], reduction, wait=junction.depth == 0)
            for junction, buffer in buffers
            for row, comm in junction.shared
        ]
    )


def broadcast_shared(buffers: Sequence[tuple[Junction, Floats]]) -> None:
    """Copy the rows of one depth's shared parents from their owners. Collective."""
    _complete(
        [
            comm.broadcast(buffer[row], wait=junction.depth == 0)
            for junction, buffer in buffers
            for row, comm in junction.shared
        ]
    )


def _complete(requests: list) -> None:
    # Below the root a rank is in several groups, and waiting on each in turn would chain them.
    for request in requests:
        if request is not None:
            request.Wait()


def connect(
    batches: Sequence[Batch], comm: Communicator, depths: int
) -> tuple[list[Batch], list[Link], list[Junction]]:
    """Order batches by depth, split them until each has one junction, and link them. Collective."""
    placed: list[Batch] = []
    parents: list[Integers] = []
    junctions: list[Junction] = []
    for depth in range(depths):
        level = [batch for batch in batches if batch.depth == depth and batch.count]
        if depth == 0:
            placed += level
            parents += [np.zeros(1, np.int32) for _ in level]
            continue
        families = [_families(batch) for batch in level]
        wanted = {path for paths, _ in families for path in paths}
        homes, new = _find_parents(placed, wanted, depth - 1, comm)
        junctions += new
        for batch, (paths, family) in zip(level, families, strict=True):
            which, rows = np.array([homes[path] for path in paths], np.int32).T
            for index in np.unique(which):
                members = np.flatnonzero(which[family] == index)
                new[index].children.append(len(placed))
                placed.append(batch if len(members) == batch.count else batch.subset(members))
                parents.append(rows[family[members]])
    return placed, _close_ports(placed, parents, junctions), junctions


def _families(batch: Batch) -> tuple[list[Path], Integers]:
    """Return the parent of each run of siblings, and each block's run."""
    lineage = batch.paths[:, :-1]
    starts = np.concatenate([[True], (lineage[1:] != lineage[:-1]).any(axis=1)])
    return [tuple(path) for path in lineage[starts].tolist()], np.cumsum(starts) - 1


def _find_parents(
    batches: Sequence[Batch], wanted: set[Path], depth: int, comm: Communicator
) -> tuple[dict[Path, tuple[int, int]], list[Junction]]:
    """Return the junction and row of each wanted parent, and that depth's junctions. Collective."""
    owned = {
        tuple(path): (index, row)
        for index, batch in enumerate(batches)
        if batch.depth == depth
        for row, path in enumerate(batch.paths.tolist())
    }
    askers: dict[Path, list[int]] = {}
    for rank, paths in enumerate(comm.allgather(sorted(wanted - owned.keys()))):
        for path in paths:
            askers.setdefault(path, []).append(rank)
    offers = comm.allgather([path for path in askers if path in owned])
    owners = {path: rank for rank, paths in enumerate(offers) for path in paths}

    junctions: list[Junction] = []
    of_batch: dict[int, int] = {}
    homes: dict[Path, tuple[int, int]] = {}
    for path in sorted(wanted | set(offers[comm.rank])):
        if path not in owned:
            homes[path] = (len(junctions), 0)
            junctions.append(Junction(depth, None, 1))
            continue
        index, row = owned[path]
        if index not in of_batch:
            of_batch[index] = len(junctions)
            junctions.append(Junction(depth, index, batches[index].count))
        homes[path] = (of_batch[index], row)
    for path in sorted(askers):
        if path in homes:
            index, row = homes[path]
            junctions[index].shared.append((row, comm.subgroup([owners[path], *askers[path]])))
    return homes, junctions


def gather_shared(level: Sequence[Junction], items: Sequence[list]) -> list[list]:
    """Extend each local junction's list by those of its parents' other ranks. Collective.

    `level` is one depth's junctions. All ranks visit their groups in the order of creation,
    which is the same everywhere, so no two wait for each other.
    """
    merged = [list(own) for own in items]
    for index, comm in _groups(level):
        for others in comm.gather(items[index] if comm.rank else [])[1:]:
            merged[index] += others
    return merged


def share_from_owners(level: Sequence[Junction], items: Sequence) -> list:
    """Replace the item of each remote parent's junction by its owner's. Collective."""
    result = list(items)
    for index, comm in _groups(level):
        result[index] = comm.share(result[index])
    return result


def _groups(level: Sequence[Junction]) -> list[tuple[int, Communicator]]:
    groups = [(i, comm) for i, junction in enumerate(level) for _, comm in junction.shared]
    return sorted(groups, key=lambda group: group[1].serial)


def _keys(ports: Integers, constraints: bool) -> Integers:
    wide = ports.astype(np.int64)
    return (int(constraints) << _KIND_SHIFT) | (wide[:, 0] << _DEPTH_SHIFT) | wide[:, 1]


def _close_ports(
    batches: Sequence[Batch], parents: Sequence[Integers], junctions: Sequence[Junction]
) -> list[Link]:
    """Pass the children's ports up through their parents, deepest first. Collective."""
    declared = [(_keys(b.port_variables, False), _keys(b.port_constraints, True)) for b in batches]
    ports = [np.unique(np.concatenate(pair)) for pair in declared]
    for depth in sorted({junction.depth for junction in junctions}, reverse=True):
        level = [junction for junction in junctions if junction.depth == depth]
        local = [[_union([ports[child] for child in j.children])] for j in level]
        unions = [_union(keys) for keys in gather_shared(level, local)]
        for junction, keys in zip(level, share_from_owners(level, unions), strict=True):
            junction.keys = keys
            if junction.batch is None:
                continue
            batch = batches[junction.batch]
            own = (keys & ((1 << _KIND_SHIFT) - 1)) >> _DEPTH_SHIFT == depth
            ports[junction.batch] = np.union1d(ports[junction.batch], keys[~own])
            index = (keys & ((1 << _DEPTH_SHIFT) - 1)) + (keys >> _KIND_SHIFT) * batch.variables
            passed = batch.size + np.searchsorted(ports[junction.batch], keys)
            junction.places = np.where(own, index, passed)

    above = {child: junction for junction in junctions for child in junction.children}
    below = {junction.batch: junction for junction in junctions}
    links = []
    for index, (batch, keys) in enumerate(zip(batches, ports, strict=True)):
        variables, constraints = (batch.size + np.searchsorted(keys, k) for k in declared[index])
        links.append(
            Link(
                above=above.get(index),
                below=below.get(index),
                parents=parents[index],
                slots=np.searchsorted(above[index].keys, keys) if index in above else keys,
                column_places=np.concatenate([np.arange(batch.variables), variables]),
                row_places=np.concatenate([np.arange(batch.variables, batch.size), constraints]),
                variable_ports=int(np.count_nonzero(keys >> _KIND_SHIFT == 0)),
            )
        )
    return links


def _union(keys: Sequence[Integers]) -> Integers:
    return np.unique(np.concatenate([np.zeros(0, np.int64), *keys]))
