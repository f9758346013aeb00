"""One block whose factor ends in a large dense triangle, its tail, which several ranks share.

A matrix without small separators has such a tail in any order, and most of its work is there. The
kernel eliminates the head with the tail as its ports, and leaves an equivalent that is dense.
"""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats, Integers, aligned_zeros
from thevopt.factor.dense import DenseFactor
from thevopt.factor.lanes import LaneFactor
from thevopt.factor.part import Exchange, Part, Tiling
from thevopt.factor.protocol import Sent
from thevopt.factor.symbolic import Plan, analyse
from thevopt.parallel.comm import Communicator
from thevopt.parallel.timing import phase

_NONE = np.zeros(0, np.int64)
_EMPTY = np.zeros(0)


class TailFactor:
    """One block with neither ports nor children. The team's other ranks have a `TailHelper`."""

    def __init__(self, part: Part, plan: Plan, tail: int, team: Communicator) -> None:
        order = np.argsort(plan.positions)
        size = part.size - tail
        # As within any supernode, it is stabler to eliminate the variables first.
        order[size:] = order[size:][np.argsort(-part.signs[order[size:]], kind="stable")]
        self._part = part
        self._head, self._entries = _head(part, order, size)
        places = part.tiling.get(np.arange(_end(part.tiling)))[0][order]
        self._head_places, self._tail_places = places[:size], places[size:]
        self._vector = aligned_zeros(size)
        self._equivalent = np.zeros((1, tail * (tail + 1) // 2))
        self._diagonal = np.cumsum(np.arange(1, tail + 1)) - 1
        sent = Sent(np.arange(self._equivalent.size, dtype=np.int32), self._equivalent)
        self._lanes = LaneFactor(self._head, analyse(self._head, _NONE, _NONE), None, sent)
        signs = team.share(part.signs[order[size:]])
        self._dense, self._constraints = DenseFactor(team, signs), np.count_nonzero(signs < 0)

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        self._head.shared[:] = self._part.values(0)[self._entries]
        self._vector[:] = diagonal[self._head_places]
        self._equivalent.fill(0.0)
        self._equivalent[0, self._diagonal] = diagonal[self._tail_places]
        surplus, repaired = self._lanes.factor(self._vector, convex)
        negative, more = self._dense.factor(self._equivalent[0], convex)
        return surplus + negative - int(self._constraints), repaired + more

    def condense(self, vector: Floats) -> None:
        """With no ports there is nothing to pass on."""

    def expand(self, vector: Floats) -> None:
        ports = self._head.above
        assert ports is not None
        self._vector[:], ports.sums[0] = vector[self._head_places], vector[self._tail_places]
        self._lanes.condense(self._vector)
        ports.values[0] = self._dense.solve(ports.sums[0])
        self._lanes.expand(self._vector)
        vector[self._head_places], vector[self._tail_places] = self._vector, ports.values[0]

    def close(self) -> None:
        self._lanes.close()


class TailHelper:
    """What a rank without blocks does for the `TailFactor` of its team's first rank."""

    def __init__(self, team: Communicator) -> None:
        self._dense = DenseFactor(team, team.share(_EMPTY))

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        with phase("factoring"):
            self._dense.factor(_EMPTY, convex)
        return 0, 0

    def condense(self, vector: Floats) -> None:
        """The first rank does not communicate here."""

    def expand(self, vector: Floats) -> None:
        with phase("solves"):
            self._dense.solve(_EMPTY)

    def close(self) -> None:
        """Nothing to do: NumPy owns all the memory."""


def added_bytes(tail: int, team: Communicator) -> int:
    """Return what sharing adds on this rank: its rows, and on the first the equivalent."""
    return 8 * tail**2 // team.size + (0 if team.rank else (8 + 4) * tail**2 // 2)


def _end(tiling: Tiling) -> int:
    return max(start + len(unknowns) for start, unknowns in tiling.runs)


def _head(part: Part, order: Integers, size: int) -> tuple[Part, Integers]:
    """Return the part of the first `size` unknowns in `order`, and the entries that it takes."""
    turns = np.argsort(order)
    these, those = turns[part.rows], turns[part.columns]
    rows, columns = np.maximum(these, those), np.minimum(these, those)
    entries = np.lexsort((rows, columns, rows == columns))
    ports = part.size - size
    head = Part(
        tiling=Tiling(1, 1, [(0, np.arange(size))]),
        signs=part.signs[order[:size]],
        firm=part.firm[order[:size]],
        rows=rows[entries].astype(np.int32),
        columns=columns[entries].astype(np.int32),
        shared=np.zeros(len(entries)),
        varying=_NONE,
        table=np.zeros((1, 0, 1)),
        weights=np.ones(1),
        parents=np.zeros(1, np.int64),
        slots=np.arange(ports),
        above=Exchange(np.zeros((1, ports)), np.zeros((1, ports))),
        places=_NONE,
        below=None,
        order=np.arange(size),
    )
    return head, entries
