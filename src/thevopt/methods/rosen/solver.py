"""Rosen's partitioning with a Han-Powell master.

Each iteration takes one SQP step in the patch of the blocks' present bases. At the patch's own
optimum, duals of the wrong sign give a sensitivity step across its boundary. Every step lowers
the true merit function, which no basis enters, so the bases cannot cycle.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.blackbox import BlackBoxBatch
from thevopt.methods.decomposition.conclusion import root_of
from thevopt.methods.decomposition.diagnosis import prove_no_optimum
from thevopt.methods.decomposition.refusals import NotApplicable, check_tree, refuse_any
from thevopt.methods.decomposition.solver import DEFAULT_ITERATIONS, DEFAULT_TOLERANCE
from thevopt.methods.monitor import Monitor
from thevopt.methods.rosen import bfgs
from thevopt.methods.rosen.master import Local, MasterFailure, Step, solve_master
from thevopt.methods.rosen.partitioned import Derivatives, Partitioned, Point
from thevopt.methods.rosen.patch import Patch
from thevopt.problem.nonlinear import is_nonlinear
from thevopt.problem.options import Options
from thevopt.problem.result import Result, Status
from thevopt.problem.state import State
from thevopt.problem.tree import Tree

#: The BFGS matrix is dense, and factored in every iteration.
_MOST_LINKING_VARIABLES = 2000
#: Steps are negligible at this share of the tolerance, which leaves a margin for the final check.
_MARGIN = 0.01
#: A relative decrease below this is lost in the tolerances of the LPs and of the master.
_NOISE = 1e-9
#: A crossing that gains less than this share of the objective has met a degenerate basis.
_CREEP = 1e-2
#: More unknowns are freed while they add this share to the gain.
_WORTHWHILE = 0.1
#: The share of the predicted decrease that a step must achieve.
_ARMIJO = 1e-4
_HALVINGS = 30
#: The penalty grows tenfold this often before the rows are given up.
_PENALTY_RISES = 8
#: Linking variables this large mean that the objective has no bound.
_RUNAWAY = 1e12


def solve_rosen(
    tree: Tree,
    options: Options,
    monitor: Monitor,
    start: Result | None = None,
    *,
    keep_matrix: bool = True,
) -> Result:
    """Solve by Rosen's partitioning. Collective.

    Without `keep_matrix`, each change of basis resets the BFGS matrix, for comparison.
    """
    problem = _partition(tree)
    y, root = problem.start.copy(), root_of(start, problem.hub)
    if root is not None:
        y[: len(root.values)] = root.values
    search = _Search(problem, options.tol or DEFAULT_TOLERANCE, keep_matrix)
    limit = DEFAULT_ITERATIONS if options.max_iterations is None else options.max_iterations
    try:
        status = search.run(np.clip(y, problem.lower, problem.upper), monitor, limit)
    except MasterFailure:
        monitor.note("the master's quadratic program could not be solved")
        status = "numerical_failure"
    ending = prove_no_optimum(tree, monitor) if status == "numerical_failure" else None
    found = problem.assess(search.point, search.duals, search.hub_duals)
    return Result(
        status if ending is None else ending.status,
        found.objective,
        search.iterations,
        found.primal_residual,
        found.dual_residual,
        found.complementarity,
        "rosen",
        details={"crossovers": search.crossovers, "basis_changes": search.basis_changes},
        _solution=found.solution,
        _ray=() if ending is None else ending.ray,
    )


def _partition(tree: Tree) -> Partitioned:
    check_tree(tree, "rosen")
    boxes = [batch for batch in tree.batches if isinstance(batch, BlackBoxBatch)]
    reasons = [f"block {box.block_name(0)} is a black box, which has no basis" for box in boxes]
    refuse_any(tree, "rosen", reasons)
    problem = Partitioned(tree)
    curved = [each.batch for each in problem.batches if not each.is_linear(problem.start)]
    reasons = [f"block {b.block_name(0)} is not linear in its own variables" for b in curved]
    refuse_any(tree, "rosen", reasons)
    if len(problem.start) > _MOST_LINKING_VARIABLES:
        raise NotApplicable(
            "rosen",
            f"its dense master takes {_MOST_LINKING_VARIABLES:,} linking variables and terms in "
            f"linking constraints, and there are {len(problem.start):,}",
        )
    return problem


class _Search:
    """The iterate and the steps that change it. All ranks take the same decisions."""

    def __init__(self, problem: Partitioned, tol: float, keep_matrix: bool) -> None:
        self._problem, self._comm, self._tol, self._keep = problem, problem.comm, tol, keep_matrix
        self._nonlinear = is_nonlinear(problem.tree)
        curved = self._nonlinear or problem.tree.anywhere(lambda batch: len(batch.hessian) > 0)
        #: The Hessian of a linear problem is known to be zero, and BFGS updates leave it so.
        self._matrix = self._first_matrix = np.eye(len(problem.start)) * curved
        costs = [np.abs(each.cost).max(initial=0.0) for each in problem.batches]
        scale = 1.0 + self._comm.max(max(costs, default=0.0))
        #: The prices of a violation: in a block's LP, and of the hub's rows in the merit function.
        self._penalty, self._hub_penalty = 10.0 * scale, 0.0
        self._rises = self.iterations = self.crossovers = self.basis_changes = 0
        self.duals: Sequence[Floats] = problem.no_duals()
        self.hub_duals = np.zeros(0)

    def run(self, y: Floats, monitor: Monitor, limit: int) -> Status:
        problem = self._problem
        self.point = problem.at(self._resumed(y, monitor), self._penalty)
        at = problem.derivatives(self.point.y)
        while True:
            if self.point.objective == np.inf:
                if self._raise_penalty():
                    continue
                monitor.note("a block's LP has no optimum, or a function is undefined at the start")
                return "numerical_failure"
            patches = problem.patches(self.point, at, self._penalty)
            local = problem.local(self.point, at, self._matrix, self._penalty * self._weight())
            step = self._direction(local, patches)
            self.duals, self.hub_duals = [patch.duals for patch in patches], step.duals
            self.iterations += 1
            stop = monitor.iteration(self.iterations, limit, **self._figures(local, step))
            stationary = self._negligible(local, step)
            if stationary and self._is_optimal():
                return "optimal"
            if stop is not None:
                return stop
            stuck = stationary and self.point.worst > _MARGIN * self._tol
            moved = None if stuck else self._line_search(local, step, patches, at)
            if moved is not None and np.abs(moved.y).max(initial=0.0) < _RUNAWAY:
                at = self._accept(moved, at)
            elif moved is None and self._is_optimal():
                return "optimal"
            elif not (self.point.worst > 0.0 and self._raise_penalty()):
                monitor.note("no step improves this point, though it is not optimal")
                return "numerical_failure"

    def _resumed(self, y: Floats, monitor: Monitor) -> Floats:
        def snapshot() -> State:
            return State(
                shared={"y": self.point.y, "matrix": self._matrix, "penalty": self._penalty}
            )

        saved = monitor.resume(self._problem.tree, snapshot)
        if saved is None:
            return y
        self.iterations, self._matrix = saved.iteration, saved.shared["matrix"]
        self._penalty = float(saved.shared["penalty"])
        return np.array(saved.shared["y"])

    def _direction(self, local: Local, patches: Sequence[Patch]) -> Step:
        """Return the SQP step in this patch or, at its optimum, the step that crosses over."""
        comm, units = self._comm, self._problem.units
        step = solve_master(comm, local, patches, units)
        if not self._negligible(local, step):
            return step
        if not self._release(patches, together=True):
            return step
        step = solve_master(comm, local, patches, units)
        if self._negligible(local, step) or self._creeping(step):
            step = self._one_by_one(local, patches)
        self.crossovers += not self._negligible(local, step)
        return step

    def _release(self, patches: Sequence[Patch], together: bool) -> bool:
        freed = [patch.release(_MARGIN * self._tol, together) for patch in patches]
        return self._comm.any(any(freed))

    def _creeping(self, step: Step) -> bool:
        return -step.slope < _CREEP * max(1.0, abs(self.point.objective))

    def _one_by_one(self, local: Local, patches: Sequence[Patch]) -> Step:
        """Free wrongly priced unknowns separately, until more of them add little to the step."""
        comm, units = self._comm, self._problem.units
        for patch in patches:
            patch.withdraw()
        self._release(patches, together=False)
        step = solve_master(comm, local, patches, units)
        while self._release(patches, together=False):
            before, step = step, solve_master(comm, local, patches, units)
            if step.slope > (1.0 + _WORTHWHILE) * before.slope and not self._negligible(
                local, step
            ):
                break
        return step

    def _negligible(self, local: Local, step: Step) -> bool:
        tolerance, point = _MARGIN * self._tol, self.point
        gain = -step.slope / max(1.0, abs(point.objective))
        flat = self._stationarity(local, step) <= tolerance and gain <= tolerance
        return (flat or gain <= _NOISE) and point.hub_violation - step.violation <= tolerance

    def _stationarity(self, local: Local, step: Step) -> float:
        """The master's optimality conditions make `M dy` the gradient of the Lagrangian."""
        relative = np.abs(local.hessian @ step.move) / (1.0 + np.abs(local.gradient))
        return float(relative.max(initial=0.0))

    def _is_optimal(self) -> bool:
        found = self._problem.assess(self.point, self.duals, self.hub_duals)
        residuals = found.primal_residual, found.dual_residual, found.complementarity
        return max(residuals) <= self._tol

    def _figures(self, local: Local, step: Step) -> dict[str, float]:
        return {
            "objective": self._problem.tree.sense * self.point.objective,
            "violation": self.point.worst,
            "stationarity": self._stationarity(local, step),
            "crossovers": self.crossovers,
        }

    def _merit(self, point: Point) -> float:
        penalties = self._penalty * point.block_violation + self._hub_penalty * point.hub_violation
        return point.objective + penalties

    def _line_search(
        self, local: Local, step: Step, patches: Sequence[Patch], at: Derivatives
    ) -> Point | None:
        """Backtrack on Han's merit function, along an arc that follows curved constraints."""
        here, problem = self.point, self._problem
        price = 1.5 * self._comm.max(np.abs(step.duals).max(initial=0.0))
        self._hub_penalty = max(price, 0.5 * (price + self._hub_penalty))
        slope = step.slope - self._hub_penalty * (here.hub_violation - step.violation)
        bend = np.zeros(len(here.y))
        lengths = [1.0] * self._nonlinear + [0.5**k for k in range(_HALVINGS)]
        for trial, length in enumerate(lengths if slope < 0.0 else []):
            y = np.clip(
                here.y + length * step.move + length**2 * bend, problem.lower, problem.upper
            )
            there = problem.at(y, self._penalty)
            if self._merit(there) < self._merit(here) + _ARMIJO * length * slope:
                return there
            if trial == 0 and self._nonlinear and there.objective < np.inf:
                bend = self._correction(
                    replace(local, row_room=problem.bend(patches, at, here, there)), step, patches
                )
        return None

    def _correction(self, bent: Local, step: Step, patches: Sequence[Patch]) -> Floats:
        try:
            bend = solve_master(self._comm, bent, patches, self._problem.units).move - step.move
        except MasterFailure:
            return 0.0 * step.move
        return bend * (np.linalg.norm(bend) < np.linalg.norm(step.move))

    def _accept(self, moved: Point, at: Derivatives) -> Derivatives:
        """Move, and update the matrix. It does not depend on the basis: equation (11)."""
        problem = self._problem
        there = problem.derivatives(moved.y)
        old, new = (problem.gradient(each, self.duals, self.hub_duals) for each in (at, there))
        self._matrix = bfgs.updated(self._matrix, moved.y - self.point.y, new - old)
        if self._comm.any(_other_bases(self.point, moved)):
            self.basis_changes += 1
            self._matrix = self._matrix if self._keep else self._first_matrix
        worse = moved.worst > 1.0 + 2.0 * self.point.worst
        self.point = moved
        if worse and not self._nonlinear:
            self._raise_penalty()
        return there

    def _raise_penalty(self) -> bool:
        if self._rises == _PENALTY_RISES:
            return False
        self._rises, self._penalty = self._rises + 1, 10.0 * self._penalty
        self.point = self._problem.at(self.point.y, self._penalty)
        return True

    def _weight(self) -> float:
        return max(1.0, self._comm.sum(self._problem.units.sum()))


def _other_bases(one: Point, other: Point) -> bool:
    return any(
        not np.array_equal(a.basis, b.basis)
        for before, after in zip(one.parts, other.parts, strict=True)
        for a, b in zip(before.vertices, after.vertices, strict=True)
    )
