"""The direct KKT solver: each block is replaced by its Thevenin equivalent (Bertsekas 1996)."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats
from thevopt.factor.lanes import LaneFactor
from thevopt.factor.protocol import BlockFactor, Received, Sent
from thevopt.factor.symbolic import analyse
from thevopt.kkt.cliques import sums_at
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.protocol import Inertia
from thevopt.problem.links import reduce_shared


class TheveninSolver:
    """Factors the blocks from the leaves up. Each leaves an equivalent in its parent's matrix.

        [ K_i   B_i ]
        [ B_i'  C_i ]   ->   M = sum_i  w_i (C_i - B_i' inv(K_i) B_i)

    A reduction sums M over the ranks that hold a parent's children, and the parent's owner goes
    on. At the root that is the master system, equation (28) of the paper.
    """

    name = "thevenin"
    krylov_iterations = 0

    def __init__(self, matrix: TreeMatrix) -> None:
        self._matrix = matrix
        tree = matrix.tree
        self._sums = [sums_at(matrix, depth) for depth in range(tree.depths)]
        at = {id(each.junction): each for level in self._sums for each in level}
        self._received: list[Received | None] = []
        self._sent: list[Sent | None] = []
        for part, link in zip(matrix.parts, tree.links, strict=True):
            self._received.append(link.below and at[id(link.below)].received(part.places))
            self._sent.append(link.above and at[id(link.above)].sent(part.slots))
        none = np.zeros(0, np.int64)
        self._plans = [
            analyse(part, *((none, none) if got is None else (got.rows, got.columns)))
            for part, got in zip(matrix.parts, self._received, strict=True)
        ]
        self._factors: list[BlockFactor] = [
            LaneFactor(*each)
            for each in zip(matrix.parts, self._plans, self._received, self._sent, strict=True)
        ]

    def factor(self, diagonal: Floats, *, convex: bool = True) -> Inertia:
        surplus, repaired = self._matrix.comm.allreduce(self._factor_up_to(0, diagonal, convex))
        return Inertia(int(surplus), int(repaired))

    def solve(self, vector: Floats) -> None:
        self._matrix.ascend(lambda batch: self._factors[batch].condense(vector))
        self._matrix.descend(lambda batch: self._factors[batch].expand(vector))

    def equivalent(self, diagonal: Floats, *, convex: bool = True) -> Floats:
        """Return the master matrix, dense and not factored, on rank 0. Collective.

        It is over the root's unknowns, and includes the root's own entries and diagonal.
        """
        self._factor_up_to(1, diagonal, convex)
        reduce_shared([(each.junction, each.values) for each in self._sums[0]])
        if self._matrix.comm.rank:
            return np.zeros((0, 0))
        root, received = self._matrix.parts[0], self._received[0]
        half = np.zeros((root.size, root.size))
        half[root.rows, root.columns] = root.shared
        if received is not None:
            half[received.rows, received.columns] += received.values[0] / root.weights[0]
        return half + half.T + np.diag(root.tiling.get(diagonal)[0] - np.diag(half))

    def strengthen(self) -> str | None:
        return None

    def close(self) -> None:
        for factor in self._factors:
            factor.close()

    def _factor_up_to(self, top: int, diagonal: Floats, convex: bool) -> Floats:
        counts = np.zeros(2)
        tree = self._matrix.tree
        for level in self._sums:
            for each in level:
                each.values.fill(0.0)
        for depth in reversed(range(top, tree.depths)):
            reduce_shared([(each.junction, each.values) for each in self._sums[depth]])
            for batch, factor in zip(tree.batches, self._factors, strict=True):
                if batch.depth == depth:
                    counts += factor.factor(diagonal, convex)
        return counts
