"""The choice of solver for the blocks of a batch: kept bases, or all at once in vector lanes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.arrays import Integers
from thevopt.methods.decomposition.highs import KeptBases
from thevopt.methods.decomposition.programs import Points, measured, program
from thevopt.methods.monitor import Monitor
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries
from thevopt.problem.nonlinear import NonlinearBatch
from thevopt.problem.options import Options
from thevopt.problem.result import Result
from thevopt.problem.tree import Tree

#: Quadratic batches with more unknowns than this in all are solved faster in vector lanes.
_ACTIVE_SET_UNKNOWNS = 600


class Engine:
    """Solves a batch without ports again and again, as its costs and bounds change."""

    def __init__(self, count: int) -> None:
        self._bases = KeptBases(count)
        self._previous: Result | None = None

    def solve(self, batch: Batch, blocks: Integers | None = None) -> Points:
        """Return a point for each of these blocks, by default all."""
        if isinstance(batch, NonlinearBatch):
            return self._solve_nonlinear(batch)
        if not len(batch.hessian):
            return self._bases.solve(batch, blocks)
        chosen = batch if blocks is None else batch.subset(blocks)
        if chosen.count * chosen.size <= _ACTIVE_SET_UNKNOWNS:
            found = self._bases.solve(batch, blocks)
            return measured(chosen, found.values, found.duals)
        return self._solve_in_lanes(chosen)

    def insist(self, batch: Batch, blocks: Integers) -> Points:
        """Solve blocks that have a solution, though `solve` found none, one at a time."""
        points = Points.empty(batch.subset(blocks))
        for row in range(len(blocks)):
            points.put(np.array([row]), self._solve_in_lanes(batch.subset(blocks[row : row + 1])))
        return points

    def _solve_in_lanes(self, batch: Batch) -> Points:
        from thevopt.methods.convex import solve_convex

        tree = _local_tree(batch)
        result = solve_convex(tree, Options(kkt="thevenin"), Monitor(tree.comm))
        if not result._solution:
            return Points.empty(batch)
        part = result._solution[-1]
        points = measured(batch, part.values, part.duals)
        return replace(points, solved=points.solved | (result.status == "optimal"))

    def _solve_nonlinear(self, batch: NonlinearBatch) -> Points:
        from thevopt.methods.nonconvex import solve_nonconvex

        tree = _local_tree(batch)
        result = solve_nonconvex(tree, Options(), Monitor(tree.comm), self._previous)
        if result.status != "optimal" and self._previous is not None:
            result = solve_nonconvex(tree, Options(), Monitor(tree.comm), None)
        self._previous = result if result.status == "optimal" else None
        part = result._solution[-1]
        solved, costs = np.array([result.status == "optimal"]), np.array([result.objective])
        return Points(solved, costs, part.values, part.reduced_costs, part.duals)


def _local_tree(batch: Batch) -> Tree:
    """Return a tree on this process alone, of the blocks below an empty root."""
    if batch.count == 1:
        alone = replace(batch, paths=np.zeros((1, 0), np.int32), weights=np.ones(1))
        return Tree([alone], Communicator())
    none = np.zeros(0)
    root = program(none, (none, none), (none, none), Entries())
    paths = np.arange(batch.count, dtype=np.int32)[:, None]
    return Tree([root, replace(batch, paths=paths, weights=np.ones(batch.count))], Communicator())
