"""The choice of solver for the blocks of a batch: kept bases, or all at once in vector lanes."""

from __future__ import annotations

import weakref
from dataclasses import replace

import numpy as np

from thevopt.arrays import Integers
from thevopt.methods.decomposition.highs import KeptBases
from thevopt.methods.decomposition.programs import Points, local_tree, measured
from thevopt.methods.monitor import Monitor
from thevopt.problem.batch import Batch
from thevopt.problem.nonlinear import NonlinearBatch
from thevopt.problem.options import Options
from thevopt.problem.result import Result

#: Quadratic batches with more unknowns than this in all are solved faster in vector lanes.
_ACTIVE_SET_UNKNOWNS = 600
#: The tolerance for an LP that is infeasible or unbounded by too little to yield a cut.
_LENIENT = 1e-5
FULL_ACCURACY = 1e-8
#: A block that needs more iterations than this has no solution, as an LP will then show.
_LANE_OPTIONS = Options(kkt="thevenin", max_iterations=150)


class Engine:
    """Solves a batch without ports again and again, as its costs and bounds change.

    With `same_bounds`, only costs and Hessian values change, so one analysis serves every solve.
    """

    def __init__(self, count: int, same_bounds: bool = False) -> None:
        self._bases, self._same_bounds = KeptBases(count), same_bounds
        self._lanes: _Lanes | None = None
        self._previous: Result | None = None
        #: The tolerance of repeated solves in vector lanes.
        self.accuracy = FULL_ACCURACY

    def solve(self, batch: Batch, blocks: Integers | None = None) -> Points:
        """Return a point for each of these blocks, by default all."""
        if isinstance(batch, NonlinearBatch):
            return self.solve_nonconvex(batch)
        if not len(batch.hessian):
            return self._bases.solve(batch, blocks)
        chosen = batch if blocks is None else batch.subset(blocks)
        if chosen.count * chosen.size <= _ACTIVE_SET_UNKNOWNS:
            found = self._bases.solve(batch, blocks)
            return measured(chosen, found.values, found.duals)
        if blocks is not None or not self._same_bounds:
            return _Lanes(chosen).solve(chosen)
        self._lanes = self._lanes or _Lanes(batch)
        return self._lanes.solve(batch, self.accuracy)

    def insist(self, batch: Batch, blocks: Integers) -> Points:
        """Solve blocks that have a solution, though `solve` found none, one at a time."""
        if not len(batch.hessian):
            return KeptBases(batch.count, _LENIENT).solve(batch, blocks)
        points = Points.empty(batch.subset(blocks))
        for row in range(len(blocks)):
            single = batch.subset(blocks[row : row + 1])
            points.put(np.array([row]), _Lanes(single).solve(single))
        return points

    def solve_nonconvex(self, batch: Batch) -> Points:
        """Return a local minimum of one block."""
        from thevopt.methods.nonconvex import solve_nonconvex

        tree = local_tree(batch)
        result = solve_nonconvex(tree, Options(), Monitor(tree.comm), self._previous)
        if result.status != "optimal" and self._previous is not None:
            result = solve_nonconvex(tree, Options(), Monitor(tree.comm), None)
        self._previous = result if result.status == "optimal" else None
        part = result._solution[-1]
        solved, costs = np.array([result.status == "optimal"]), np.array([result.objective])
        return Points(solved, costs, part.values, part.reduced_costs, part.duals)


class _Lanes:
    """The interior-point method on all blocks of a batch at once, from their last solution."""

    def __init__(self, batch: Batch) -> None:
        from thevopt.methods.convex.solver import ConvexSolver

        self._tree, self._loaded = local_tree(batch), batch
        self._solver = ConvexSolver(self._tree, _LANE_OPTIONS, lambda _: None)
        # The solver lives on this process alone, so the order of closing does not matter.
        weakref.finalize(self, self._solver.close)
        self._previous: Result | None = None

    def solve(self, batch: Batch, accuracy: float = FULL_ACCURACY) -> Points:
        self._solver.options = replace(_LANE_OPTIONS, tol=accuracy)
        if batch is not self._loaded:
            held = self._tree.batches[-1]
            self._tree.batches[-1] = replace(held, cost=batch.cost, hessian=batch.hessian)
            self._solver.reload()
            self._loaded = batch
        result = self._solver.solve(Monitor(self._tree.comm), self._previous)
        self._previous = result if result.status == "optimal" else None
        part = result._solution[-1]
        points = measured(batch, part.values, part.duals)
        return replace(points, solved=points.solved | (result.status == "optimal"))
