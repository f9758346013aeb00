"""One rank's share of a problem: what every method consumes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch
from thevopt.problem.links import Junction, broadcast_shared, connect, reduce_shared
from thevopt.problem.result import BatchSolution


@dataclass(frozen=True)
class Sizes:
    """Counts over all ranks."""

    variables: int
    constraints: int
    nonzeros: int
    #: Blocks below the root, or 1 if the root is the whole problem.
    blocks: int
    #: The root's variables and constraints that other blocks use.
    ports: int


class Tree:
    """The batches of one rank, parents before children, always as a minimisation.

    Each block is on exactly one rank, and the root, whose path is empty, is on rank 0. Any such
    distribution works; consecutive blocks on one rank communicate least. `batches` may be cut
    finer than those given. Making a tree and closing it are collective.
    """

    def __init__(self, batches: Sequence[Batch], comm: Communicator, maximize: bool = False):
        self.comm = comm
        #: -1 if the user maximises: the factor from this tree's objective and duals to theirs.
        self.sense = -1.0 if maximize else 1.0
        self.depths = int(comm.max(max((batch.depth for batch in batches), default=0))) + 1
        minimised = [batch.negated() if maximize else batch for batch in batches]
        self.batches, self.links, self.junctions = connect(minimised, comm, self.depths)
        self.sizes = self._count()
        #: For a tree that was made by reducing the user's problem: the error of a solution once
        #: it is restored to that problem. Collective.
        self.outer_error: Callable[[Sequence[BatchSolution]], float] | None = None

    def close(self) -> None:
        for junction in self.junctions:
            for _, comm in junction.shared:
                comm.free()
            junction.shared.clear()

    def level(self, depth: int) -> list[Junction]:
        """Return the junctions whose parents are at one depth."""
        return [junction for junction in self.junctions if junction.depth == depth]

    def spread(self, own: Sequence[Floats]) -> list[Floats]:
        """Return each batch's port values, given each batch's own unknowns. Collective.

        `own[b]` is (blocks, size). The result is (blocks, ports), possibly as a read-only view.
        """
        ports = [np.zeros((batch.count, 0)) for batch in self.batches]
        for depth in range(self.depths - 1):
            buffers = [(j, self._offer(j, j.count, own, ports)) for j in self.level(depth)]
            broadcast_shared(buffers)
            for junction, buffer in buffers:
                for child in junction.children:
                    link = self.links[child]
                    rows = buffer[:, link.slots]
                    shape = (len(link.parents), link.ports)
                    ports[child] = (
                        np.broadcast_to(rows, shape) if junction.count == 1 else rows[link.parents]
                    )
        return ports

    def collect(self, fronts: Sequence[Floats]) -> None:
        """Add each block's port entries to the unknowns that they stand for. Collective.

        `fronts[b]` is (blocks, size + ports). This is the transpose of `spread`, in place.
        For leaves the ports alone will do.
        """
        for depth in reversed(range(self.depths - 1)):
            buffers = [(j, np.zeros((j.count, len(j.keys)))) for j in self.level(depth)]
            for junction, buffer in buffers:
                for child in junction.children:
                    link = self.links[child]
                    terms = fronts[child][:, fronts[child].shape[1] - link.ports :]
                    if junction.count == 1:
                        buffer[0, link.slots] += terms.sum(axis=0)
                    else:
                        np.add.at(buffer, (link.parents[:, None], link.slots), terms)
            reduce_shared(buffers)
            for junction, buffer in buffers:
                if junction.batch is not None:
                    fronts[junction.batch][:, junction.places] += buffer

    def spread_common(self, own: Sequence[Floats]) -> list[Floats]:
        """Like `spread`, for one vector per batch that holds for all its blocks. Collective."""
        rows = [values[None, :] for values in own]
        ports = [np.zeros((1, 0)) for _ in self.batches]
        for depth in range(self.depths - 1):
            offers = [(j, self._offer(j, 1, rows, ports)) for j in self.level(depth)]
            broadcast_shared(
                [(j, offer if j.count == 1 else offer.repeat(j.count, 0)) for j, offer in offers]
            )
            for junction, offer in offers:
                for child in junction.children:
                    ports[child] = offer[:, self.links[child].slots]
        return [values[0] for values in ports]

    def collect_largest(self, fronts: Sequence[Floats]) -> None:
        """Like `collect`, for one vector per batch, keeping the maximum. Collective."""
        for depth in reversed(range(self.depths - 1)):
            buffers = [(j, np.full((j.count, len(j.keys)), -np.inf)) for j in self.level(depth)]
            for junction, buffer in buffers:
                for child in junction.children:
                    slots, terms = (
                        self.links[child].slots,
                        fronts[child][self.batches[child].size :],
                    )
                    buffer[0, slots] = np.maximum(buffer[0, slots], terms)
                buffer[1:] = buffer[0]
            reduce_shared(buffers, "max")
            for junction, buffer in buffers:
                if junction.batch is not None:
                    front, places = fronts[junction.batch], junction.places
                    front[places] = np.maximum(front[places], buffer.max(axis=0))

    def anywhere(self, test: Callable[[Batch], bool]) -> bool:
        """Tell whether a batch on any rank passes a test. Collective."""
        return self.comm.any(any(test(batch) for batch in self.batches))

    def _offer(
        self, junction: Junction, rows: int, own: Sequence[Floats], ports: Sequence[Floats]
    ) -> Floats:
        buffer = np.zeros((rows, len(junction.keys)))
        if junction.batch is not None:
            size, places = self.batches[junction.batch].size, junction.places
            inside = places < size
            buffer[:, inside] = own[junction.batch][:, places[inside]]
            buffer[:, ~inside] = ports[junction.batch][:, places[~inside] - size]
        return buffer

    def _count(self) -> Sizes:
        totals = np.zeros(5)
        for batch in self.batches:
            each = [batch.variables, batch.constraints, len(batch.matrix), batch.depth > 0]
            totals[:4] += batch.count * np.array(each, dtype=float)
        totals[4] = sum(len(j.keys) for j in self.level(0) if j.batch is not None)
        variables, constraints, nonzeros, blocks, ports = map(int, self.comm.allreduce(totals))
        return Sizes(variables, constraints, nonzeros, max(blocks, 1), ports)
