"""A dense LDL' with static pivots, whose rows are dealt to ranks like cards.

It is left-looking, by panels of columns. Every rank has an equal share of every panel, so each
step is one matrix product of the same size on all ranks. A rank stores `8 n^2 / ranks` bytes, and
receives the lower triangle once per factorisation.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, lapack

from thevopt.arrays import Floats
from thevopt.parallel.comm import Communicator

#: Wider panels make BLAS no faster, and leave more to the rank that factors their top.
PANEL = 192
#: The kernel's rule (native/kernel.c): a pivot below the first share of the terms that made it is
#: replaced by the second, and one made of nothing by the third number.
_LOST_PIVOT, _REPAIRED_PIVOT, _EMPTY_PIVOT = 1e-15, 1e-14, 1e-8
_SMALLEST_PIVOT = 1e-150
#: BLAS multiplies by a triangle's inverse four times faster than it solves with the triangle. Up to
#: this condition number, in Skeel's sense, that loses few digits.
_WELL_CONDITIONED = 1e3


class DenseFactor:
    """`A = L S L'` with signs `S`, for the `signs` that the pivots should have.

    Matrices and vectors come and go on the team's first rank. Every call is collective.
    """

    def __init__(self, team: Communicator, signs: Floats) -> None:
        self._team, self._size = team, len(signs)
        #: The rows of one panel that each rank has. The identity pads the last panel.
        self._depth = -(-self._size // (-(-self._size // PANEL) * team.size))
        width = self._depth * team.size
        count = -(-self._size // width)
        self._panels = [
            (slice(k * width, (k + 1) * width), slice(k * self._depth, (k + 1) * self._depth))
            for k in range(count)
        ]
        self._wanted = np.pad(signs, (0, count * width - self._size), mode="edge")
        self._signs = self._wanted.copy()
        #: Row `i` of the matrix is row `i // ranks` here, on rank `i % ranks`.
        self._rows = np.zeros((count * self._depth, count * width))
        #: The transposes of the triangles on L's diagonal, on every rank.
        self._tops: list[Floats] = []

    def factor(self, triangle: Floats, convex: bool) -> tuple[int, int]:
        """Factor a lower triangle, given row by row. Return the negative and repaired pivots."""
        team, rows, signs = self._team, self._rows, self._signs
        self._deal(triangle)
        self._tops, repaired = [], 0
        for panel, own in self._panels:
            done = slice(panel.start)
            earlier = self._collected(rows[own, done])
            magnitudes = np.einsum("ij,ij->i", earlier, earlier)
            earlier *= signs[done]
            columns = rows[own.start :, done] @ earlier.T
            np.subtract(rows[own.start :, panel], columns, out=columns)
            top = self._collected(columns[: self._depth])
            # One rank decides, as processors that round differently may repair different pivots.
            if team.rank == 0:
                magnitudes += np.abs(top.diagonal())
                repaired += _factor_top(top, self._wanted[panel], magnitudes, convex)
            team.broadcast(top)
            signs[panel] = np.sign(top.diagonal())
            np.fill_diagonal(top, np.abs(top.diagonal()))
            self._tops.append(top.T)
            if own.stop < len(rows):
                below = _divided(columns[self._depth :], top)
                np.multiply(below, signs[panel], out=rows[own.stop :, panel])
        return int(np.count_nonzero(signs[: self._size] < 0)), repaired

    def solve(self, side: Floats) -> Floats:
        """Return `inv(A) side`. Beyond the first rank `side` is empty."""
        team, rows = self._team, self._rows
        x = np.pad(side, (0, len(self._signs) - len(side)))
        team.broadcast(x)
        steps = list(zip(self._panels, self._tops, strict=True))
        for (panel, own), top in steps:
            known = self._collected(rows[own, : panel.start] @ x[: panel.start])
            x[panel] = blas.dtrsv(top, x[panel] - known, trans=1)
        x *= self._signs
        later = np.zeros_like(x)
        for (panel, own), top in reversed(steps):
            x[panel] = blas.dtrsv(top, x[panel] - team.allreduce(later[panel]))
            later[: panel.start] += x[panel][team.rank :: team.size] @ rows[own, : panel.start]
        return x[: self._size]

    def _deal(self, triangle: Floats) -> None:
        team = self._team
        for panel, own in self._panels:
            hands = np.zeros((0 if team.rank else team.size, self._depth, panel.stop))
            for row in range(panel.start, panel.stop) if team.rank == 0 else ():
                turn, rank = divmod(row - panel.start, team.size)
                if row < self._size:
                    hands[rank, turn, : row + 1] = triangle[row * (row + 1) // 2 :][: row + 1]
                else:
                    hands[rank, turn, row] = self._wanted[row]
            hand = team.scatter_array(hands.ravel(), [self._depth * panel.stop] * team.size)
            self._rows[own, : panel.stop] = hand.reshape(self._depth, panel.stop)

    def _collected(self, hand: Floats) -> Floats:
        """Return a panel's rows in order, from each rank's share."""
        hands = self._team.allgather_array(hand)
        rows = np.ascontiguousarray(hands.swapaxes(0, 1))
        return rows.reshape(self._depth * self._team.size, *hand.shape[1:])


def _divided(rows: Floats, top: Floats) -> Floats:
    """Return `rows inv(top)'` for a lower triangle. `rows` is overwritten."""
    top = np.tril(top)
    inverse, _ = lapack.dtrtri(top.T)
    if (np.abs(inverse.T) @ np.abs(top).sum(axis=1)).max() < _WELL_CONDITIONED:
        return blas.dtrmm(1.0, inverse, rows.T, trans_a=1, overwrite_b=1).T
    return blas.dtrsm(1.0, top.T, rows.T, trans_a=1, overwrite_b=1).T


def _factor_top(top: Floats, wanted: Floats, magnitudes: Floats, convex: bool) -> int:
    """Overwrite a lower triangle with L, with S as its diagonal's signs. Count the repairs."""
    limits = _LOST_PIVOT * magnitudes + _SMALLEST_PIVOT
    if (wanted == wanted[0]).all():
        upper, failed = lapack.dpotrf(wanted[0] * top.T)
        if not failed and (upper.diagonal() ** 2 > limits).all():
            top[:] = upper.T
            np.fill_diagonal(top, wanted * upper.diagonal())
            return 0
    signs, repaired = wanted.copy(), 0
    for j, sign in enumerate(wanted.tolist()):
        row = top[j, :j]
        column = top[j:, j] - top[j:, :j] @ (row * signs[:j])
        pivot, magnitude = column[0], magnitudes[j] + row @ row
        if not (pivot * sign if convex else abs(pivot)) > _LOST_PIVOT * magnitude + _SMALLEST_PIVOT:
            stand_in = max(abs(pivot), _REPAIRED_PIVOT * magnitude)
            pivot = sign * (stand_in if stand_in > _SMALLEST_PIVOT else _EMPTY_PIVOT)
            repaired += 1
        signs[j] = np.sign(pivot)
        root = signs[j] * np.sqrt(abs(pivot))
        top[j:, j] = column / root
        top[j, j] = root
    return repaired
