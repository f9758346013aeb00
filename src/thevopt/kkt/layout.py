"""Where each unknown of each block is in a rank's flat vectors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.parallel.comm import Communicator


@dataclass(frozen=True)
class Tiling:
    """One batch in a flat vector.

    Blocks are taken in groups of `width`, one per vector lane, and the last block also fills
    the spare lanes. Unknown `k` of group `g` starts at `offsets[k] + g * strides[k]`.
    """

    count: int
    width: int
    offsets: Integers
    strides: Integers
    #: For each section: its start in the vector, and the unknowns in it.
    runs: Sequence[tuple[int, Integers]]

    @property
    def groups(self) -> int:
        return -(-self.count // self.width)

    def lanes(self, rows: np.ndarray) -> np.ndarray:
        """Rearrange one row per block as (groups, columns, width)."""
        spare = self.groups * self.width - self.count
        if spare:
            rows = np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)])
        return rows.reshape(self.groups, self.width, rows.shape[1]).transpose(0, 2, 1)

    def view(self, vector: np.ndarray, section: int) -> np.ndarray:
        """Return this batch's part of one section as (groups, unknowns, width)."""
        start, unknowns = self.runs[section]
        shape = (self.groups, len(unknowns), self.width)
        return vector[start : start + self.groups * len(unknowns) * self.width].reshape(shape)


class Layout:
    """Flat vectors in which each of a method's sections is one slice.

    A method does elementwise work on the slices, and never needs to know more. Spare lanes
    repeat a real block and have weight 0, so they change no maximum and no weighted sum.
    """

    def __init__(
        self,
        comm: Communicator,
        sections: Sequence[Integers],
        section_count: int,
        weights: Sequence[Floats],
        widths: Sequence[int],
    ) -> None:
        self.comm = comm
        offsets = [np.zeros(len(each), np.int64) for each in sections]
        strides = [np.zeros(len(each), np.int64) for each in sections]
        runs: list[list[tuple[int, Integers]]] = [[] for _ in sections]
        self.sections: list[slice] = []
        end = 0
        for section in range(section_count):
            start = end
            for index, width in enumerate(widths):
                unknowns = np.flatnonzero(sections[index] == section)
                offsets[index][unknowns] = end + width * np.arange(len(unknowns))
                strides[index][unknowns] = width * len(unknowns)
                runs[index].append((end, unknowns))
                end += -(-len(weights[index]) // width) * width * len(unknowns)
            self.sections.append(slice(start, end))
        self.size = end
        self.tilings = [
            Tiling(len(weights[index]), width, offsets[index], strides[index], runs[index])
            for index, width in enumerate(widths)
        ]
        #: For each batch, the weight of each lane of each group.
        self.lane_weights = [
            np.concatenate([each, np.zeros(-len(each) % width)])
            for each, width in zip(weights, widths, strict=True)
        ]

    def zeros(self) -> Floats:
        """Return a vector that starts on a cache line."""
        return aligned_zeros(self.size)

    def put(self, vector: Floats, batch: int, rows: Floats) -> None:
        """Write one batch's unknowns, given as one row per block or one row for all."""
        tiling = self.tilings[batch]
        lanes = rows[:, :, None] if len(rows) == 1 else tiling.lanes(rows)
        for section, (_, unknowns) in enumerate(tiling.runs):
            tiling.view(vector, section)[...] = lanes[:, unknowns]

    def get(self, vector: np.ndarray, batch: int) -> np.ndarray:
        """Return one batch's unknowns, with one row per block."""
        tiling = self.tilings[batch]
        rows = np.empty((tiling.groups, tiling.width, len(tiling.offsets)), vector.dtype)
        for section, (_, unknowns) in enumerate(tiling.runs):
            rows[:, :, unknowns] = tiling.view(vector, section).transpose(0, 2, 1)
        return rows.reshape(tiling.groups * tiling.width, len(tiling.offsets))[: tiling.count]

    def pack(self, rows: Sequence[Floats]) -> Floats:
        vector = self.zeros()
        for batch, each in enumerate(rows):
            self.put(vector, batch, each)
        return vector

    def unpack(self, vector: Floats) -> list[Floats]:
        return [self.get(vector, batch) for batch in range(len(self.tilings))]

    def weights(self) -> Floats:
        """Return each entry's weight as a vector."""
        vector = self.zeros()
        for tiling, weights in zip(self.tilings, self.lane_weights, strict=True):
            for section in range(len(self.sections)):
                tiling.view(vector, section)[...] = weights.reshape(-1, 1, tiling.width)
        return vector


def aligned_zeros(size: int) -> Floats:
    """Return zeros that start on a cache line, so that no vector load straddles two."""
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size]
