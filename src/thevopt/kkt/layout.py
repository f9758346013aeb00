"""Where each unknown of each block is in a rank's flat vectors."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from thevopt.arrays import Floats, Integers, aligned_zeros
from thevopt.factor.part import Tiling
from thevopt.native.library import Record, kernel


class Layout:
    """Flat vectors in which each of a method's sections is one slice.

    A method does elementwise work on the slices, and never needs to know more. Spare lanes
    repeat a real block and have weight 0, so they change no maximum and no weighted sum. The few
    entries between two slices align the second, and stay 0.
    """

    def __init__(
        self, sections: Sequence[Integers], section_count: int, weights: Sequence[Floats]
    ) -> None:
        lanes = kernel().call("lanes")
        # A group costs little more than one block alone, so it pays from half full.
        widths = [lanes if len(each) >= max(2, lanes // 2) else 1 for each in weights]
        #: For each batch, the weight of each lane of each group.
        self.lane_weights = [
            np.concatenate([each, np.zeros(-len(each) % width)])
            for each, width in zip(weights, widths, strict=True)
        ]
        runs: list[list[tuple[int, Integers]]] = [[] for _ in sections]
        self.sections: list[slice] = []
        self.size = 0
        # Wide batches go first, where they are aligned to the vector registers.
        widest_first = sorted(range(len(widths)), key=lambda batch: -widths[batch])
        for section in range(section_count):
            self.size += -self.size % max(widths, default=1)
            start = self.size
            for batch in widest_first:
                unknowns = np.flatnonzero(sections[batch] == section)
                runs[batch].append((self.size, unknowns))
                self.size += len(self.lane_weights[batch]) * len(unknowns)
            self.sections.append(slice(start, self.size))
        self.tilings = [
            Tiling(len(each), width, run)
            for each, width, run in zip(weights, widths, runs, strict=True)
        ]

    def zeros(self) -> Floats:
        return aligned_zeros(self.size)

    def pack(self, rows: Sequence[Floats]) -> Floats:
        vector = self.zeros()
        for tiling, each in zip(self.tilings, rows, strict=True):
            tiling.put(vector, each)
        return vector

    def take(self, source: Floats, places: Integers, out: Floats) -> Floats:
        """Fill a vector from an array in another order, given the `pack`ed places in that."""
        np.take(source, places, out=out, mode="clip")
        for before, after in pairwise(self.sections):
            out[before.stop : after.start] = 0.0
        return out

    def unpack(self, vector: Floats) -> list[Floats]:
        return [tiling.get(vector) for tiling in self.tilings]

    def weights(self) -> Floats:
        """Return each entry's weight as a vector."""
        vector = self.zeros()
        for tiling, weights in zip(self.tilings, self.lane_weights, strict=True):
            for section in range(len(self.sections)):
                tiling.view(vector, section)[...] = weights.reshape(-1, 1, tiling.width)
        return vector

    def segments(self) -> Record:
        """Describe the vectors to the kernel's elementwise passes."""
        firsts = np.cumsum([0] + [len(each) for each in self.lane_weights])
        table = [
            (start, tiling.groups, len(unknowns), tiling.width, section, firsts[batch])
            for batch, tiling in enumerate(self.tilings)
            for section, (start, unknowns) in enumerate(tiling.runs)
            if len(unknowns)
        ]
        names = ("starts", "groups", "lengths", "widths", "sections", "weight_starts")
        columns = dict(zip(names, np.array(table).reshape(-1, len(names)).T, strict=True))
        weights = np.concatenate([np.zeros(0), *self.lane_weights])
        return Record(kernel(), "Segments", count=len(table), weights=weights, **columns)
