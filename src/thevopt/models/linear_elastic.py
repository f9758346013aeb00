"""Proving a model infeasible by its least violation, where the method's iterates find no ray.

    minimise  sum(p + q)   subject to   row_lower <= A x + p - q <= row_upper,   p, q >= 0

This always has an optimum, and its duals are a ray of the model if that is above zero. It settles
models that miss feasibility by little, such as supplies that almost add up to the demands.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.problem import Problem
from thevopt.problem.residuals import infeasibility_ray
from thevopt.problem.result import BatchSolution
from thevopt.problem.tree import Tree

#: An interior point has no zeros, so duals below these sizes are dropped in turn. The largest is 1.
_CUTS = (0.0, 1e-11, 1e-9, 1e-7, 1e-5)


class ElasticProblem(Problem):
    """The least violation of this rank's `batches`."""

    def __init__(self, batches: Sequence[Batch]) -> None:
        super().__init__()
        self._batches = batches

    def _distribute(self, comm: Communicator) -> Tree:
        return Tree([_elastic(batch) for batch in self._batches], comm)


def ray_of(tree: Tree, solution: Sequence[BatchSolution]) -> list[BatchSolution] | None:
    """Return a checked ray of `tree` from its elastic problem's solution. Collective."""
    for cut in _CUTS:
        duals = [np.where(np.abs(part.duals) > cut, part.duals, 0.0) for part in solution]
        if (ray := infeasibility_ray(tree, duals)) is not None:
            return ray
    return None


def _elastic(batch: Batch) -> Batch:
    own, added, matrix = batch.variables, 2 * batch.constraints, batch.matrix
    slacks = np.arange(added)
    moved = replace(matrix, columns=matrix.columns + added * (matrix.columns >= own))
    return replace(
        batch,
        cost=Values(np.append(np.zeros(own), np.ones(added))),
        lower=Values.joined([batch.lower, Values(np.zeros(added))]),
        upper=Values.joined([batch.upper, Values(np.full(added, np.inf))]),
        matrix=Entries.joined(
            [moved, Entries(slacks // 2, own + slacks, Values((-1.0) ** slacks))]
        ),
        hessian=Entries(),
        constant=Values(np.zeros(1)),
    )
