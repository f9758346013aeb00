"""A symmetric matrix that is spread over a tree of blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.factor.part import Exchange, Part
from thevopt.kkt.layout import Layout
from thevopt.native.library import Record, kernel
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.links import Junction, Link, broadcast_shared, reduce_shared
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class Piece:
    """What each block of one batch adds to the matrix.

    Indices run over the batch's variables, its constraints, the `extras` and then its ports. An
    entry off the diagonal stands for its mirror image too, and entries at one place add up.
    """

    entries: Entries
    #: The signs of unknowns that the method adds: +1 for a variable, -1 for a constraint.
    extras: Floats = field(default_factory=lambda: np.zeros(0))
    #: The section of the vectors that each unknown is in. By default there is one.
    sections: Integers | None = None
    #: Constraints whose diagonal is safe to pivot on before any of their variables.
    firm: Flags | None = None


def saddle_entries(batch: Batch, link: Link) -> Entries:
    """Return a batch's Hessian entries and then its matrix entries, placed in its front."""
    hessian, matrix, columns = batch.hessian, batch.matrix, link.column_places
    return Entries.joined(
        [
            Entries(columns[hessian.rows], columns[hessian.columns], hessian.values),
            Entries(link.row_places[matrix.rows], columns[matrix.columns], matrix.values),
        ]
    )


class TreeMatrix:
    """The sum of the blocks' pieces, with each block's rows in its own units.

        K = inv(W) sum_i w_i piece_i,      W = the weight of the block that owns each row

    Without `weights` this is the plain symmetric sum. With them, which must be positive, it is
    symmetric in the inner product that they define.
    """

    def __init__(
        self,
        tree: Tree,
        pieces: Sequence[Piece],
        weights: Sequence[Floats] | None = None,
        sections: int = 1,
        vectors: int = 20,
    ) -> None:
        self.tree, self.comm = tree, tree.comm
        #: How many vectors of this size its method holds at a time, for the memory estimate.
        self.vectors = vectors
        self.layout = Layout(
            [
                np.zeros(batch.size + len(p.extras), int) if p.sections is None else p.sections
                for batch, p in zip(tree.batches, pieces, strict=True)
            ],
            sections,
            [np.ones(batch.count) for batch in tree.batches] if weights is None else weights,
        )
        self._exchanges = {
            id(j): Exchange(np.zeros((j.count, len(j.keys))), np.zeros((j.count, len(j.keys))))
            for j in tree.junctions
        }
        self._merges: list[Integers] = []
        self.parts = [self._part(index, piece) for index, piece in enumerate(pieces)]
        for index, piece in enumerate(pieces):
            self.set_values(index, piece.entries.values)
        self._records = [_records(part) for part in self.parts]
        self._levels = [
            (
                [index for index, batch in enumerate(tree.batches) if batch.depth == depth],
                [(junction, self.exchange(junction)) for junction in tree.level(depth)],
            )
            for depth in range(tree.depths)
        ]

    def exchange(self, junction: Junction) -> Exchange:
        return self._exchanges[id(junction)]

    def set_values(self, batch: int, values: Values) -> None:
        """Replace a piece's values. The same entries must vary between blocks as before."""
        part, merge = self.parts[batch], self._merges[batch]
        if not len(part.varying):
            part.shared[:] = np.bincount(merge, values.shared, len(part.shared))
            return
        fixed = values.shared.copy()
        fixed[values.varying] = 0.0
        part.shared[:] = np.bincount(merge, fixed, len(part.shared))
        slots = np.searchsorted(part.varying, merge[values.varying])
        part.table[...] = part.shared[part.varying, None]
        if len(slots) == len(part.varying):
            part.table[:, slots] += part.tiling.lanes(values.table)
        else:
            np.add.at(
                part.table.swapaxes(0, 1), slots, part.tiling.lanes(values.table).swapaxes(0, 1)
            )

    def multiply(self, vector: Floats, out: Floats | None = None) -> Floats:
        """Return the product with a vector. Collective."""
        product = self.layout.zeros() if out is None else out
        call, records = kernel().call, self._records

        def offer(batch: int) -> None:
            if self.parts[batch].below is not None:
                call("offer", records[batch][0], vector)

        self.descend(offer)
        self.ascend(lambda batch: call("multiply", *records[batch], vector, product))
        return product

    def ascend(self, visit: Callable[[int], object], top: int = 0) -> None:
        """Visit batches from the deepest up to depth `top`, each after its children. Collective."""
        for exchange in self._exchanges.values():
            exchange.sums.fill(0.0)
        for batches, junctions in reversed(self._levels[top:]):
            reduce_shared([(junction, exchange.sums) for junction, exchange in junctions])
            for batch in batches:
                visit(batch)

    def descend(self, visit: Callable[[int], object], top: int = 0) -> None:
        """Visit batches from depth `top` down, after their parents' values. Collective."""
        for batches, junctions in self._levels[top:]:
            for batch in batches:
                visit(batch)
            broadcast_shared([(junction, exchange.values) for junction, exchange in junctions])

    def _part(self, index: int, piece: Piece) -> Part:
        batch, link = self.tree.batches[index], self.tree.links[index]
        tiling, extras = self.layout.tilings[index], len(piece.extras)
        signs = np.concatenate(
            [np.ones(batch.variables), -np.ones(batch.constraints), piece.extras]
        )
        front = len(signs) + link.ports
        entries = piece.entries
        rows = np.maximum(entries.rows, entries.columns).astype(np.int64)
        columns = np.minimum(entries.rows, entries.columns).astype(np.int64)
        keys = np.where(rows == columns, front, columns) * front + rows
        keys, merge = np.unique(keys, return_inverse=True)
        self._merges.append(merge)
        columns, rows = np.divmod(keys, max(front, 1))
        varying = np.unique(merge[entries.values.varying])
        places = np.zeros(0, np.int64) if link.below is None else link.below.places
        order = batch.order
        return Part(
            tiling=tiling,
            signs=signs,
            firm=np.zeros(len(signs), bool) if piece.firm is None else piece.firm,
            rows=rows.astype(np.int32),
            columns=np.where(columns == front, rows, columns).astype(np.int32),
            shared=np.zeros(len(keys)),
            varying=varying,
            table=np.zeros((tiling.groups, len(varying), tiling.width)),
            weights=self.layout.lane_weights[index],
            parents=link.parents,
            slots=link.slots,
            above=None if link.above is None else self.exchange(link.above),
            places=places + extras * (places >= batch.size),
            below=None if link.below is None else self.exchange(link.below),
            order=None if order is None else np.append(np.arange(batch.size, len(signs)), order),
        )


def _records(part: Part) -> tuple[Record, Record]:
    front = part.size + part.ports
    strict = part.columns[: np.count_nonzero(part.rows != part.columns)]
    starts = np.searchsorted(strict, np.arange(front + 1))
    frame = part.frame(np.arange(front), part.shared, part.varying)
    return frame, Record(kernel(), "Columns", starts=starts, rows=part.rows)
