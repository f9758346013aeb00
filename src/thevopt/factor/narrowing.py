"""Blocks whose many ports act on few of their unknowns.

If all blocks of a batch have the same border `B = E T`, where `E` picks the unknowns that the
ports touch, then the sum of their equivalents is

    M = T' (sum_i w_i E' inv(K_i) E) T.

So the blocks are factored with `E` as their border, and `T` is applied once per parent.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Integers
from thevopt.factor.part import Exchange, Part
from thevopt.factor.protocol import Sent

#: The touched unknowns must be fewer than this share of the ports, and each parent must have
#: this many blocks on average, for the products with `T` to pay.
_NARROW_SHARE, _BLOCKS_PER_PARENT = 0.7, 8


@dataclass(frozen=True)
class Narrowing:
    #: The part with the border `E`.
    part: Part
    #: Which of the original's entries it keeps, and which make up `T`.
    kept: Integers
    border: Integers
    #: The row of `T` for each of the latter.
    touched: Integers


def narrowed(part: Part) -> Narrowing | None:
    """Return the part with a narrower border, if that is possible and pays."""
    if part.above is None or part.below is not None:
        return None
    parents = len(part.above.sums)
    on_ports = part.rows >= part.size
    border, kept = np.flatnonzero(on_ports), np.flatnonzero(~on_ports)
    unknowns, touched = np.unique(part.columns[border], return_inverse=True)
    count = len(unknowns)
    if (
        not 0 < count < _NARROW_SHARE * part.ports
        or part.tiling.count < _BLOCKS_PER_PARENT * parents
        or unknowns[-1] >= part.size
        or on_ports[part.varying].any()
    ):
        return None
    inner = replace(
        part,
        rows=np.append(part.rows[kept], part.size + np.arange(count)),
        columns=np.append(part.columns[kept], unknowns),
        shared=np.ones(len(kept) + count),
        varying=np.searchsorted(kept, part.varying),
        slots=np.arange(count),
        above=Exchange(np.zeros((parents, count)), np.zeros((parents, count))),
    )
    return Narrowing(inner, kept, border, touched)


class Transform:
    """Applies `T` between a narrowed part and the original's parents."""

    def __init__(self, part: Part, narrowing: Narrowing, sent: Sent) -> None:
        inner = narrowing.part
        assert part.above is not None and inner.above is not None
        self._part, self._narrowing, self._outer = part, narrowing, sent
        self._outside, self._inside = part.above, inner.above
        self._matrix = np.zeros((inner.ports, part.ports))
        pairs = inner.ports * (inner.ports + 1) // 2
        #: Where the narrowed part adds its equivalents.
        self.sent = Sent(np.arange(pairs), np.zeros((len(sent.values), pairs)))

    def take_values(self) -> None:
        part, narrowing = self._part, self._narrowing
        narrowing.part.shared[: len(narrowing.kept)] = part.shared[narrowing.kept]
        ports = part.rows[narrowing.border] - part.size
        self._matrix[narrowing.touched, ports] = part.shared[narrowing.border]

    def send_equivalents(self) -> None:
        matrix, packed = self._matrix, self.sent.values
        rows, columns = np.tril_indices(len(matrix))
        sums = np.empty((len(packed), len(matrix), len(matrix)))
        sums[:, rows, columns] = sums[:, columns, rows] = packed
        lower = np.tri(self._part.ports, dtype=bool)
        self._outer.values[:, self._outer.places] += (matrix.T @ sums @ matrix)[:, lower]
        packed.fill(0.0)

    def send_sums(self) -> None:
        self._outside.sums[:, self._part.slots] += self._inside.sums @ self._matrix
        self._inside.sums.fill(0.0)

    def fetch_ports(self) -> None:
        self._inside.values[...] = self._outside.values[:, self._part.slots] @ self._matrix.T
