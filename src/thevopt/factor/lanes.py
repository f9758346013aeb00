"""The C kernel as a factorisation of blocks."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats, aligned_zeros
from thevopt.factor.narrowing import Transform, narrowed
from thevopt.factor.part import Part
from thevopt.factor.protocol import Received, Sent
from thevopt.factor.symbolic import Plan
from thevopt.native.library import Record, kernel


class LaneFactor:
    """LDL' with static pivots: one block per vector lane, or one block in bands of rows."""

    def __init__(
        self, part: Part, plan: Plan, received: Received | None = None, sent: Sent | None = None
    ) -> None:
        self._transform: Transform | None = None
        if sent is not None and (narrowing := narrowed(part)) is not None:
            self._transform = Transform(part, narrowing, sent)
            part, sent = narrowing.part, self._transform.sent
        self._part, self._entry_order = part, plan.entry_order
        self._kernel = kernel()
        width = part.tiling.width
        self._shared = np.empty(len(plan.entry_order))
        turn = np.empty(len(plan.entry_order), np.int64)
        turn[plan.entry_order] = np.arange(len(turn))
        self._frame = part.frame(plan.positions, self._shared, turn[part.varying])
        self._record = Record(
            self._kernel,
            "Factor",
            work=aligned_zeros(plan.work * width),
            scaled=aligned_zeros(plan.panel * width),
            store=aligned_zeros(plan.stored * width * part.tiling.groups),
            **plan.fields,
        )
        if received is not None:
            self._record.set(child_equivalents=received.values)
        if sent is not None:
            self._record.set(
                parent_entries=sent.values.shape[1],
                parent_places=sent.places,
                parent_equivalents=sent.values,
            )

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        if self._transform is not None:
            self._transform.take_values()
        np.take(self._part.shared, self._entry_order, out=self._shared, mode="clip")
        counts = np.zeros(2)
        self._kernel.call("factor", self._frame, self._record, diagonal, convex, counts)
        if self._transform is not None:
            self._transform.send_equivalents()
        return int(counts[0]), int(counts[1])

    def condense(self, vector: Floats) -> None:
        self._kernel.call("condense", self._frame, self._record, vector)
        if self._transform is not None:
            self._transform.send_sums()

    def expand(self, vector: Floats) -> None:
        if self._transform is not None:
            self._transform.fetch_ports()
        self._kernel.call("expand", self._frame, self._record, vector)

    def close(self) -> None:
        """Nothing to do: NumPy owns all the memory."""
