"""One batch's share of a symmetric matrix, as the kernel and the factorisations take it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers, aligned_zeros
from thevopt.native.library import Record, kernel


@dataclass(frozen=True)
class Tiling:
    """One batch in a flat vector.

    Blocks are taken in groups of `width`, one per vector lane, and the last block also fills
    the spare lanes.
    """

    count: int
    width: int
    #: For each section of the vector: where the batch starts in it, and the unknowns there.
    runs: Sequence[tuple[int, Integers]]

    @property
    def groups(self) -> int:
        return -(-self.count // self.width)

    @property
    def size(self) -> int:
        return sum(len(unknowns) for _, unknowns in self.runs)

    def padded(self, rows: np.ndarray) -> np.ndarray:
        """Repeat the last block's row for the spare lanes."""
        spare = -self.count % self.width
        return np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)]) if spare else rows

    def lanes(self, rows: np.ndarray) -> np.ndarray:
        """Rearrange one row per block as (groups, columns, width)."""
        return self.padded(rows).reshape(self.groups, self.width, rows.shape[1]).transpose(0, 2, 1)

    def view(self, vector: np.ndarray, section: int) -> np.ndarray:
        """Return this batch's part of one section as (groups, unknowns, width)."""
        start, unknowns = self.runs[section]
        shape = (self.groups, len(unknowns), self.width)
        return vector[start : start + self.groups * len(unknowns) * self.width].reshape(shape)

    def put(self, vector: np.ndarray, rows: np.ndarray) -> None:
        """Write the batch's unknowns, given as one row per block or one row for all."""
        lanes = rows[:, :, None] if len(rows) == 1 else self.lanes(rows)
        for section, (_, unknowns) in enumerate(self.runs):
            self.view(vector, section)[...] = lanes[:, unknowns]

    def get(self, vector: np.ndarray, unknowns: range | None = None) -> np.ndarray:
        """Return a range of the batch's unknowns, or all of them, with one row per block."""
        wanted = range(self.size) if unknowns is None else unknowns
        rows = np.empty((self.groups, self.width, len(wanted)), vector.dtype)
        for section, (_, here) in enumerate(self.runs):
            first, last = np.searchsorted(here, [wanted.start, wanted.stop])
            lanes = self.view(vector, section)[:, first:last]
            rows[:, :, here[first:last] - wanted.start] = lanes.transpose(0, 2, 1)
        return rows.reshape(self.groups * self.width, len(wanted))[: self.count]


@dataclass(frozen=True)
class Exchange:
    """What crosses a junction during a product or a solve, with one row per parent."""

    #: Down: the parents' values at the junction's keys.
    values: Floats
    #: Up: the children's terms, each times its block's weight.
    sums: Floats


@dataclass(frozen=True)
class Part:
    """For each block of a batch, a symmetric matrix over its own unknowns and then its ports.

        [ K    B ]
        [ B'   C ]

    The lower triangle is listed, without repeats: by columns, and then the diagonal.
    """

    tiling: Tiling
    #: +1 for a variable and -1 for a constraint: the sign that its pivot should have.
    signs: Floats
    #: Constraints whose diagonal is safe to pivot on before any of their variables.
    firm: Flags
    rows: Integers
    columns: Integers
    #: The values of all blocks, except at `varying`. The matrix's owner may overwrite them.
    shared: Floats
    varying: Integers
    #: (groups, varying, width)
    table: Floats
    #: One per lane of each group; 0 in spare lanes.
    weights: Floats
    #: Each block's row, and each port's column, in `above`.
    parents: Integers
    slots: Integers
    above: Exchange | None
    #: The unknown or port behind each column of `below`.
    places: Integers
    below: Exchange | None
    #: An elimination order of the own unknowns, if the model knows a good one.
    order: Integers | None = None

    @property
    def size(self) -> int:
        return len(self.signs)

    @property
    def ports(self) -> int:
        return len(self.slots)

    def values(self, block: int) -> Floats:
        """Return one block's entries."""
        values = self.shared.copy()
        group, lane = divmod(block, self.tiling.width)
        values[self.varying] = self.table[group, :, lane]
        return values

    def frame(self, positions: Integers, shared: Floats, varying: Integers) -> Record:
        """Describe the part to a kernel routine that has its own order of unknowns and entries."""
        tiling, width = self.tiling, self.tiling.width
        record = Record(
            kernel(),
            "Frame",
            width=width,
            count=tiling.count,
            groups=tiling.groups,
            size=self.size,
            ports=self.ports,
            sections=len(tiling.runs),
            starts=[start for start, _ in tiling.runs],
            lengths=[len(unknowns) for _, unknowns in tiling.runs],
            positions=positions[np.concatenate([unknowns for _, unknowns in tiling.runs])],
            weights=self.weights,
            parents=tiling.padded(self.parents),
            slots=self.slots,
            below_keys=len(self.places),
            places=positions[self.places],
            entries=len(shared),
            shared=shared,
            varying=len(varying),
            varying_entries=varying,
            table=self.table,
            values=aligned_zeros(len(shared) * width if len(varying) else 0),
            scratch=aligned_zeros((2 * self.size + 4 * self.ports) * width),
        )
        if self.above is not None:
            values, sums = self.above.values, self.above.sums
            record.set(above_keys=values.shape[1], above_values=values, above_sums=sums)
        if self.below is not None:
            record.set(below_values=self.below.values, below_sums=self.below.sums)
        return record
