"""Two masters that rank 0 does not factor: one that all ranks share, and none at all."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from thevopt.arrays import Floats
from thevopt.factor.mumps import Mumps
from thevopt.factor.pivoted import convex_counts
from thevopt.kkt.cliques import Sum
from thevopt.kkt.matrix import TreeMatrix


class DistributedMaster:
    """Each rank hands MUMPS the equivalents of its own blocks, so none holds the whole master.

    Rank 0 adds the root's own entries, and has the root's share of every vector. Every call is
    collective.
    """

    def __init__(self, matrix: TreeMatrix, sums: Sequence[Sum]) -> None:
        comm = matrix.comm
        root = self._root = None if comm.rank else matrix.parts[0]
        size, places = comm.share((0, np.zeros(0)) if root is None else (root.size, root.places))
        self._weight = comm.share(0.0 if root is None else float(root.weights[0]))
        self._received = [each.received(places) for each in sums]
        patterns = [(each.rows, each.columns) for each in self._received]
        patterns += [(np.zeros(0, int),) * 2 if root is None else (root.rows, root.columns)]
        rows, columns = map(np.concatenate, zip(*patterns, strict=True))
        self._solver = Mumps(comm, size, 0, rows, columns)

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        """Return the surplus of negative pivots and the null pivots, on rank 0."""
        root, nothing = self._root, np.zeros(0)
        values = [each.values[0] / self._weight for each in self._received]
        values.append(nothing if root is None else root.shared)
        own = nothing if root is None else root.tiling.get(diagonal)[0]
        negative, null = self._solver.factor(np.concatenate(values), own)
        if root is None:
            return 0, 0
        surplus = negative - int(np.count_nonzero(root.signs < 0))
        return convex_counts(surplus, null) if convex else (surplus, null)

    def solve(self, vector: Floats) -> None:
        """Solve for the root, after its children have condensed and before they expand."""
        root = self._root
        if root is None:
            self._solver.solve(np.zeros(0))
            return
        side = root.tiling.get(vector)[0]
        if root.below is not None:
            side[root.places] += root.below.sums[0] / self._weight
        solution = self._solver.solve(side)
        root.tiling.put(vector, solution[None])
        if root.below is not None:
            root.below.values[0] = solution[root.places]

    def close(self) -> None:
        self._solver.close()


class Ground:
    """Holds the root's unknowns at 0, so that each of its children is solved alone."""

    def __init__(self, matrix: TreeMatrix) -> None:
        self._root = None if matrix.comm.rank else matrix.parts[0]

    def factor(self, diagonal: Floats, convex: bool) -> tuple[int, int]:
        return 0, 0

    def solve(self, vector: Floats) -> None:
        if (root := self._root) is not None:
            root.tiling.put(vector, np.zeros((1, root.size)))
            if root.below is not None:
                root.below.values.fill(0.0)

    def close(self) -> None:
        """Nothing to do."""
