"""Single blocks and masters in HiGHS, which keeps their bases from one solve to the next."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.methods.decomposition.programs import Points
from thevopt.problem.batch import Batch, Entries

Outcome = Literal["optimal", "infeasible", "unbounded", "failed"]

#: Beyond this many blocks in a batch, neighbours share a solver and its basis, to bound memory.
_MOST_SOLVERS = 512
#: The active-set method may cycle; this many steps per unknown are far more than it needs.
_QP_STEPS_PER_UNKNOWN = 20
_OUTCOMES: dict[str, Outcome] = {
    "kOptimal": "optimal",
    "kModelEmpty": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
}


def load(batch: Batch, block: int = 0, highs: Any = None) -> Any:
    """Return a silent solver that holds one block of a batch without ports."""
    import highspy

    if highs is None:
        highs = highspy._core._Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        # Presolve would discard the basis, and cannot tell infeasible from unbounded.
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.setOptionValue("qp_regularization_value", 1e-11)
        highs.setOptionValue("qp_iteration_limit", 100 + _QP_STEPS_PER_UNKNOWN * batch.size)
    n, m = batch.variables, batch.constraints
    starts, rows, values = _columns(batch.matrix, block, n)
    vectors = [batch.cost, batch.lower, batch.upper, batch.row_lower, batch.row_upper]
    highs.passModel(
        *(n, m, len(values), 1, 1, batch.constant.row(block)[0]),
        *(vector.row(block) for vector in vectors),
        *(starts, rows, values, np.zeros(n, np.int32)),
    )
    if len(batch.hessian):
        rows, columns = batch.hessian.rows, batch.hessian.columns
        lower = Entries(np.maximum(rows, columns), np.minimum(rows, columns), batch.hessian.values)
        starts, rows, values = _columns(lower, block, n)
        highs.passHessian(n, len(values), 1, starts, rows, values)
    return highs


def run(highs: Any, confirm: bool = False) -> Outcome:
    """Solve from the kept basis. Start afresh after a failure, or to `confirm` no optimum."""
    if highs.run().name == "kError":
        # A process has one pool of HiGHS threads, and the user's code may have sized it first.
        highs.setOptionValue("threads", 0)
        highs.run()
    outcome = _OUTCOMES.get(highs.getModelStatus().name, "failed")
    doubtful = outcome == "failed" or (confirm and outcome != "optimal")
    if doubtful and not highs.getHessianNumNz():
        highs.clearSolver()
        highs.run()
    return _OUTCOMES.get(highs.getModelStatus().name, "failed")


def _columns(entries: Entries, block: int, count: int) -> tuple[Integers, Integers, Floats]:
    """Return one block's matrix by columns, with the entries at one place added up."""
    height = int(entries.rows.max(initial=0)) + 1
    keys = entries.columns.astype(np.int64) * height + entries.rows
    places, place = np.unique(keys, return_inverse=True)
    values = np.bincount(place, entries.values.row(block), len(places)).astype(np.float64)
    return np.searchsorted(places // height, np.arange(count + 1)), places % height, values


class KeptBases:
    """Solves the blocks of batches that differ only in their costs, bounds and Hessians.

    Every position that differs between two calls must be among the `varying` ones.
    """

    def __init__(self, count: int, tolerance: float = 1e-7) -> None:
        self._count, self._tolerance = count, tolerance
        self._solvers: dict[int, tuple[Any, int]] = {}
        self._latest: Any = None

    def solve(self, batch: Batch, blocks: Integers | None = None) -> Points:
        """Return a point for each of these blocks, by default all."""
        points = Points.empty(batch if blocks is None else batch.subset(blocks))
        for row, block in enumerate(range(batch.count) if blocks is None else blocks.tolist()):
            highs = self.solver(batch, block)
            if run(highs) == "optimal":
                solution = highs.getSolution()
                points.solved[row] = True
                points.objectives[row] = highs.getObjectiveValue()
                points.values[row] = solution.col_value
                points.reduced_costs[row] = solution.col_dual
                points.duals[row] = solution.row_dual
        return points

    def solver(self, batch: Batch, block: int) -> Any:
        """Return the solver of one block, with its data up to date."""
        slot = block * min(self._count, _MOST_SOLVERS) // self._count
        highs, held = self._solvers.get(slot, (None, -1))
        other_matrix = held != block and len(batch.matrix.values.varying)
        if highs is None or other_matrix or len(batch.hessian):
            donor = None if len(batch.hessian) else highs or self._latest
            basis = None if donor is None else donor.getBasis()
            highs = load(batch, block, highs)
            highs.setOptionValue("primal_feasibility_tolerance", self._tolerance)
            highs.setOptionValue("dual_feasibility_tolerance", self._tolerance)
            if basis is not None and basis.valid:
                highs.setBasis(basis)
        else:
            _update(highs, batch, block)
        self._solvers[slot] = (highs, block)
        self._latest = highs
        return highs


def _update(highs: Any, batch: Batch, block: int) -> None:
    if len(batch.constant.varying):
        highs.changeObjectiveOffset(batch.constant.row(block)[0])
    if len(batch.cost.varying):
        highs.changeColsCost(len(batch.cost.varying), batch.cost.varying, batch.cost.table[block])
    for lower, upper, change in (
        (batch.lower, batch.upper, highs.changeColsBounds),
        (batch.row_lower, batch.row_upper, highs.changeRowsBounds),
    ):
        if len(lower.varying) or len(upper.varying):
            places = np.union1d(lower.varying, upper.varying)
            change(len(places), places, lower.row(block)[places], upper.row(block)[places])
