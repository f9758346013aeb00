"""The loop of the convex interior-point method, and what it does when it fails."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from thevopt.errors import InputError
from thevopt.kkt.choice import make_solver
from thevopt.methods.convex.certificates import find_ray
from thevopt.methods.convex.convexity import is_convex
from thevopt.methods.convex.homogeneous import Homogeneous
from thevopt.methods.convex.iterate import Iterate
from thevopt.methods.convex.mehrotra import Mehrotra
from thevopt.methods.convex.progress import Progress
from thevopt.methods.convex.standard import StandardForm
from thevopt.methods.convex.start import Start, central_start, cold_start, warm_start
from thevopt.methods.monitor import Monitor
from thevopt.problem.batch import Batch
from thevopt.problem.options import Options
from thevopt.problem.residuals import Checked, check, crossed_bounds
from thevopt.problem.result import BatchSolution, Result, Status
from thevopt.problem.state import State
from thevopt.problem.tree import Tree

DEFAULT_TOLERANCE = 1e-8
DEFAULT_ITERATIONS = 500


def solve_convex(
    tree: Tree, options: Options, monitor: Monitor, start: Result | None = None
) -> Result:
    """Solve a linear or quadratic problem. Collective."""
    started = time.perf_counter()
    if (crossing := crossed_bounds(tree)) is not None:
        monitor.note(f"no point is feasible: {crossing}")
        origin = check(
            tree,
            [np.zeros((batch.count, batch.variables)) for batch in tree.batches],
            [np.zeros((batch.count, batch.constraints)) for batch in tree.batches],
        )
        return replace(_result("infeasible", origin, 0), details={"crossed_bounds": crossing})
    if not is_convex(tree):
        from thevopt.methods.nonconvex import solve_nonconvex

        monitor.note("the objective is not convex, so an optimum is only a local one")
        result = solve_nonconvex(tree, options, monitor, start)
        return replace(result, details={**result.details, "local_optimum": True})
    with closing(ConvexSolver(tree, options, monitor.note)) as solver:
        prepared = time.perf_counter()
        result = solver.solve(monitor, start)
    seconds = {"setup": prepared - started, "solve": time.perf_counter() - prepared}
    return replace(result, seconds=seconds)


class ConvexSolver:
    """A problem that is scaled and analysed, to be solved once or many times. Collective."""

    def __init__(self, tree: Tree, options: Options, note: Callable[[str], None]) -> None:
        self.options = options
        self.form = StandardForm(tree)
        self.kkt = make_solver(self.form.matrix, options, note)

    def reload(self) -> None:
        """Take up new costs and Hessian values from the tree's batches."""
        self.form.reload()

    def solve(self, monitor: Monitor, start: Result | None = None) -> Result:
        # Overflow and NaN are outcomes that the loop looks for, not faults.
        with np.errstate(all="ignore"):
            return _Run(self, monitor).result(start)

    def close(self) -> None:
        self.kkt.close()


class _Run:
    """One solve: Mehrotra's method, and the homogeneous one if that stalls."""

    def __init__(self, solver: ConvexSolver, monitor: Monitor) -> None:
        self._form, self._kkt, self._monitor = solver.form, solver.kkt, monitor
        options = solver.options
        self._tolerance = options.tol or DEFAULT_TOLERANCE
        self._limit = (
            DEFAULT_ITERATIONS if options.max_iterations is None else options.max_iterations
        )
        self._iterations = self._solves = 0
        self._method: Iterate | None = None
        self._ray: Sequence[BatchSolution] = ()

    def result(self, start: Result | None) -> Result:
        progress = Progress(self._form, self._tolerance)
        status = self._attempts(self._earlier_point(start), progress, progress.is_optimal)
        if status == "unbounded":
            status, progress = self._unbounded_if_feasible()
        point = progress.optimum
        if point is None:
            point, optimal = progress.best()
            status = "optimal" if optimal and status != "infeasible" else status
        return replace(
            _result(status, point, self._iterations),
            kkt=self._kkt.name,
            krylov_iterations=self._kkt.krylov_iterations,
            details={"kkt_solves": self._solves},
            _ray=self._ray if status in ("infeasible", "unbounded") else (),
        )

    def _attempts(
        self, earlier: list[Start], progress: Progress, done: Callable[[Iterate], bool]
    ) -> Status:
        form, kkt, note = self._form, self._kkt, self._monitor.note
        if earlier:
            if status := self._follow(Mehrotra(form, kkt, earlier.pop(), note), progress, done):
                return status
            note("no progress from the given point; starting afresh")
        if status := self._follow(Mehrotra(form, kkt, cold_start(form, kkt), note), progress, done):
            return status
        note("no progress; restarting with the homogeneous method, which can prove infeasibility")
        status = self._follow(Homogeneous(form, kkt, central_start(form), note), progress, done)
        return status or "numerical_failure"

    def _follow(
        self, method: Iterate, progress: Progress, done: Callable[[Iterate], bool]
    ) -> Status | None:
        """Iterate until there is a reason to stop, or return None if the method stalls."""
        self._method = method
        progress.restart()
        while True:
            status = self._monitor.iteration(
                self._iterations, self._limit, **progress.observe(method)
            )
            if done(method):
                status = "optimal"
            elif found := find_ray(self._form, method.passes.u, method.state):
                status, self._ray = found
            if status or progress.stalled:
                break
            method.iterate(progress.wanted())
            self._iterations += 1
        progress.set_aside(method)
        self._solves += method.newton.solves
        self._method = None
        return status

    def _unbounded_if_feasible(self) -> tuple[Status, Progress]:
        """A ray of falling cost makes the problem unbounded only if it has a feasible point."""
        self._monitor.note("the objective falls along a ray; looking for a feasible point")
        self._form.drop_costs()
        progress = Progress(self._form, self._tolerance)
        status = self._attempts([], progress, progress.is_feasible)
        return "unbounded" if status == "optimal" else status, progress

    def _earlier_point(self, start: Result | None) -> list[Start]:
        """Return a checkpoint's or the caller's point, if there is one."""
        form, tree = self._form, self._form.tree
        if saved := self._monitor.resume(tree, self._snapshot):
            self._iterations = saved.iteration
            point = check(tree, saved.blocks["values"], saved.blocks["duals"])
            return [warm_start(form, form.unknowns(point.solution), float(saved.shared["mu"]))]
        if start is None:
            return []
        with tree.comm.shared_errors():
            _require_same_shape(start._solution, tree)
        values, duals = (
            [getattr(p, name) for p in start._solution] for name in ("values", "duals")
        )
        return [warm_start(form, form.unknowns(check(tree, values, duals).solution))]

    def _snapshot(self) -> State:
        assert self._method is not None
        u = self._method.passes.u
        blocks = {"values": self._form.values(u), "duals": self._form.duals(u)}
        return State(blocks, {"mu": self._method.state.mu})


def _require_same_shape(solution: Sequence[BatchSolution], tree: Tree) -> None:
    def outline(batch: Batch) -> tuple[bytes, int, int]:
        return batch.paths.astype(np.int64).tobytes(), batch.variables, batch.constraints

    if [outline(part.batch) for part in solution] != [outline(batch) for batch in tree.batches]:
        raise InputError("start must come from a problem of the same shape on the same ranks")


def _result(status: Status, point: Checked, iterations: int) -> Result:
    return Result(
        status,
        float(point.objective),
        iterations,
        float(point.primal_residual),
        float(point.dual_residual),
        float(point.gap),
        method="interior-point",
        _solution=point.solution,
    )
