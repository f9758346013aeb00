"""The outer loop: descend, restore feasibility when that fails, and decide on the status."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.methods.monitor import Monitor
from thevopt.methods.nonconvex.barrier import FIRST_BARRIER, Barrier
from thevopt.methods.nonconvex.crossed import crossed_bounds, infeasible_result
from thevopt.methods.nonconvex.descent import Descent, Step
from thevopt.methods.nonconvex.flat import Evaluation, FlatProblem
from thevopt.methods.nonconvex.program import DAMPING, Point, Program, Trial
from thevopt.methods.nonconvex.quality import Quality, errors_of, measure, violations
from thevopt.methods.nonconvex.restoration import PENALTY, Restoration
from thevopt.methods.nonconvex.solutions import (
    guess_from,
    guess_from_state,
    guess_of,
    solutions,
    state_of,
)
from thevopt.methods.nonconvex.start import (
    COLD_PUSH,
    Guess,
    cold_start,
    interior_point,
    scaled_program,
    warm_start,
    with_estimated_multipliers,
)
from thevopt.methods.nonconvex.system import System
from thevopt.methods.nonconvex.unbounded import runaway
from thevopt.problem.block import INFINITE_BOUND
from thevopt.problem.options import Options
from thevopt.problem.result import Result, Status
from thevopt.problem.tree import Tree

_TOLERANCE, _ITERATIONS = 1e-8, 3000
#: A point counts as feasible, when points are compared, within this multiple of the tolerance.
_NEARLY = 100.0
#: Iterations that may pass in which the residuals do not fall and the objective hardly changes.
_PATIENCE, _HARDLY = 30, 1e-7
#: How often the method begins again at a feasible point from which it finds no step.
_RESTARTS = 5
#: kappa_resto: the share of the violation at which restoration ends, the first time and later.
_FIRST_GAIN, _LATER_GAIN = 0.9, 0.1
#: After this many restorations that only undo the descent's steps, the next must get further.
_RELAPSES = 5
#: How often the method leaves a stationary point that is not a minimum, and by what share of it.
_ESCAPES, _ESCAPE_LENGTH = 5, 0.1


def solve_nonconvex(
    tree: Tree, options: Options, monitor: Monitor, start: Result | None = None
) -> Result:
    """Find a local minimum of a tree of any blocks. Collective."""
    flat = FlatProblem(tree)
    if crossed := crossed_bounds(flat):
        monitor.note(crossed)
        return infeasible_result(flat, crossed)
    guess = None if start is None else guess_from(flat, start._solution)
    with np.errstate(all="ignore"):
        x = flat.start if guess is None else guess.values
        program = scaled_program(flat, x, options.tol or _TOLERANCE)
        with closing(System(program, options, monitor.note)) as system:
            return _Solver(program, system, options, monitor, guess).run()


@dataclass(frozen=True)
class _Candidate:
    """A point that may be returned."""

    quality: Quality
    guess: Guess
    evaluation: Evaluation


class _Solver:
    """One solve. Every method is collective, and all ranks take the same branches."""

    def __init__(
        self,
        program: Program,
        system: System,
        options: Options,
        monitor: Monitor,
        guess: Guess | None,
    ) -> None:
        self.program, self.flat, self.system, self.monitor = program, program.flat, system, monitor
        self.tolerance = options.tol or _TOLERANCE
        self.limit = _ITERATIONS if options.max_iterations is None else options.max_iterations
        self.iteration = self.restorations = self.restarts = self.escapes = self.idle = 0
        self.ray: Floats | None = None
        #: The monitor's reason to stop, and the objective's change, at the latest iteration.
        self.stop: Status | None = None
        self.change = 0.0
        self.least_error = np.inf
        #: The least violation at which a restoration ended, and how many in a row fell short of it.
        self.least_restored, self.relapses = np.inf, 0
        saved = monitor.resume(self.flat.tree, lambda: state_of(self.flat, self.latest.guess))
        if saved is not None:
            guess, self.iteration = guess_from_state(self.flat, saved), saved.iteration
        self.begin(cold_start(program, system) if guess is None else warm_start(program, guess))
        self.best = self.latest = self.candidate(self.descent.point)

    def begin(self, point: Point) -> None:
        mu = min(FIRST_BARRIER, errors_of(self.program, point).mean or FIRST_BARRIER)
        barrier = Barrier(mu, adaptive=self.program.counts[0] > 0)
        self.descent = Descent(self.program, self.system, point, barrier)

    def begin_at(self, x: Floats, push: float) -> bool:
        """Begin again near a point, unless the functions are not defined there."""
        try:
            point = interior_point(self.program, x, push)
        except InputError:
            return False
        self.begin(with_estimated_multipliers(self.program, self.system, point))
        return True

    def run(self) -> Result:
        status = self.converge()
        while status == "optimal" and (self.leave_saddle(self.descent) or self.step_on()):
            found, status = self.best, self.converge()
            gained = self.best.quality.objective < found.quality.objective - self.margin()
            if not gained and status in ("optimal", "numerical_failure"):
                self.best = found
                return self.result("optimal")
            if status == "optimal" and self.stop:
                return self.result(self.stop)
        return self.result(status)

    def margin(self) -> float:
        """Return the least change of the objective that counts."""
        return _NEARLY * self.tolerance * (1.0 + abs(self.best.quality.objective))

    def step_on(self) -> bool:
        """Take another step from a point within the tolerance, unless the objective has settled.

        A variable in very small units has a slope below any tolerance, far from its optimum.
        """
        if self.stop or (self.descent.last.length and self.change <= self.margin()):
            return False
        moved = self.descent.iterate(self.least_mu())
        self.iteration += moved
        return moved

    def converge(self) -> Status:
        self.idle, self.least_error = 0, np.inf
        while True:
            previous = self.latest
            self.stop = self.report(self.polished(self.candidate(self.descent.point)), self.descent)
            self.change = abs(self.latest.quality.objective - previous.quality.objective)
            if status := self.verdict(previous) or self.stop:
                return status
            self.iteration += 1
            stalled = self.idle > _PATIENCE or self.descent.struggling(self.latest.quality.primal)
            if stalled or not self.descent.iterate(self.least_mu()):
                self.idle = 0
                if status := self.restore():
                    return status

    def candidate(self, point: Point) -> _Candidate:
        quality = measure(self.program, point, self.tolerance)
        return _Candidate(quality, guess_of(self.program, point), point.primal.evaluation)

    def polished(self, candidate: _Candidate) -> _Candidate:
        """Try other multipliers at a stalled point: where rows lose rank, Newton's lag for ever."""
        if self.idle % 3 != 2 or not replace(candidate.quality, dual=0.0).within(self.tolerance):
            return candidate
        point = with_estimated_multipliers(self.program, self.system, self.descent.point, np.inf)
        other = self.candidate(point)
        return other if other.quality.within(self.tolerance) else candidate

    def least_mu(self) -> float:
        """Return the barrier parameter at which the residuals are well within the tolerance."""
        scale = self.program.factor * (1.0 + abs(self.latest.quality.objective))
        # The damping pushes with `DAMPING * mu`, which stays in the dual residual.
        most = min(100.0, self.program.factor / DAMPING)
        return 0.1 * self.tolerance * min(scale / max(self.program.counts[0], 1), most)

    def report(self, latest: _Candidate, descent: Descent) -> Status | None:
        """Log an iteration, keep the best point, and return the monitor's reason to stop."""
        self.latest, quality = latest, latest.quality
        if self.rank_of(quality) < self.rank_of(self.best.quality):
            self.best = latest
        return self.monitor.iteration(
            self.iteration,
            self.limit,
            objective=self.flat.tree.sense * quality.objective,
            primal_residual=quality.primal,
            dual_residual=quality.dual,
            gap=quality.gap,
            barrier=descent.barrier.mu,
            shift=descent.newton.shift,
            step=descent.last.length,
        )

    def was_feasible(self) -> bool:
        return self.best.quality.primal <= _NEARLY * self.tolerance

    def rank_of(self, quality: Quality) -> tuple[float, float]:
        return max(quality.primal, _NEARLY * self.tolerance), quality.objective

    def verdict(self, previous: _Candidate) -> Status | None:
        quality, x = self.latest.quality, self.latest.guess.values
        if quality.within(self.tolerance):
            self.best = self.latest
            return "optimal"
        self.ray = runaway(self.flat, x, x - previous.guess.values, self.tolerance)
        if self.ray is not None:
            self.monitor.note(
                f"the last step leads on to a feasible objective beyond {INFINITE_BOUND:g}"
            )
            return "unbounded"
        error = max(quality.primal, quality.dual, quality.gap)
        change = self.change / (1.0 + abs(quality.objective))
        self.idle = self.idle + 1 if change < _HARDLY and error > 0.99 * self.least_error else 0
        self.least_error = min(self.least_error, error) if change < _HARDLY else error
        if self.idle > _PATIENCE and quality.primal <= _NEARLY * self.tolerance:
            self.monitor.note(f"the residuals stopped falling at {self.least_error:.1e}")
            return "numerical_failure"
        return None

    def restore(self) -> Status | None:
        """Lower the violation until the descent can go on, or return why it cannot."""
        outer = self.descent
        if self.latest.quality.primal <= self.tolerance:
            return self.restart()
        self.monitor.note("the steps make no progress: restoring feasibility")
        gain = _LATER_GAIN if self.restorations else _FIRST_GAIN
        if self.relapses >= _RELAPSES:
            gain *= min(1.0, self.least_restored / outer.point.primal.violation)
        restoration = Restoration(outer, gain)
        self.restorations += 1
        outcome = self.follow(restoration)
        reached = self.descent.point.primal.violation
        relapsed = _FIRST_GAIN * self.least_restored < reached and not self.was_feasible()
        self.relapses = self.relapses + 1 if relapsed else 0
        self.least_restored = min(self.least_restored, reached)
        return self.end_restoration(restoration) if outcome == "stationary" else outcome

    def follow(self, restoration: Restoration) -> Status | Literal["stationary"] | None:
        """Iterate until a restoration hands the descent a new point, or ends without one."""
        inner = restoration.descent
        while True:
            moved = restoration.iterate(0.1 * self.tolerance)
            trial = restoration.original()
            if restoration.succeeded(trial) and (point := restoration.point(trial)):
                self.resume(point)
                return None
            if stop := self.report(self.infeasible_candidate(restoration, trial), inner):
                return stop
            self.iteration += 1
            if inner.errors.of_barrier(0.0) <= self.tolerance * PENALTY or not moved:
                return "stationary"

    def resume(self, point: Point) -> None:
        self.descent.move_to(with_estimated_multipliers(self.program, self.system, point), Step())

    def infeasible_candidate(self, restoration: Restoration, trial: Trial) -> _Candidate:
        """Return a point of the restoration, whose duals are those of the total violation."""
        inner = restoration.descent
        worst = violations(self.flat, trial.evaluation.rows).max(initial=0.0)
        errors = (
            inner.errors.dual / PENALTY,
            inner.errors.most / inner.errors.product_scale / PENALTY,
        )
        quality = Quality(trial.original, self.flat.comm.max(worst), *errors)
        return _Candidate(quality, guess_of(inner.program, inner.point, PENALTY), trial.evaluation)

    def end_restoration(self, restoration: Restoration) -> Status | None:
        """Decide what it means that the violation cannot be lowered any further."""
        quality = self.latest.quality
        if quality.primal <= _NEARLY * self.tolerance:
            return self.restart()
        if self.leave_saddle(restoration.descent):
            return None
        stationary = self.latest
        if point := restoration.point(restoration.original()):
            self.monitor.note("the violation stopped falling: trying other weights for the rows")
            self.descent.move_to(point, Step())
            self.descent.filter.entries.clear()
            outcome = self.follow(Restoration(self.descent, _FIRST_GAIN, weighted=True))
            if outcome != "stationary":
                return outcome
        if max(quality.dual, quality.gap) > _NEARLY * self.tolerance:
            self.monitor.note("restoration cannot lower the violation")
            return "numerical_failure"
        if self.was_feasible():
            self.monitor.note(
                "the violation has a local minimum here, but an earlier point was feasible"
            )
            return "numerical_failure"
        self.monitor.note("the violation has a local minimum above 0: no feasible point is near")
        self.best = stationary
        return "infeasible"

    def restart(self) -> Status | None:
        """Begin again at a feasible point that the filter or the multipliers hold fast."""
        self.restarts += 1
        if self.restarts <= _RESTARTS and self.begin_at(self.latest.guess.values, COLD_PUSH**2):
            return None
        self.monitor.note("no step improves this feasible point")
        return "numerical_failure"

    def leave_saddle(self, descent: Descent) -> bool:
        """Move downhill from a stationary point at which the Lagrangian curves down."""
        newton = descent.newton
        if (descent.last.length and not newton.shift) or self.escapes >= _ESCAPES:
            return False
        if not next(newton.factorisations(descent.point), 0.0):
            return False
        direction = newton.downhill()
        if direction is None:
            return False
        x, dx = self.latest.guess.values, direction[: self.flat.n]
        longest = self.flat.comm.max((np.abs(dx) / (1.0 + np.abs(x))).max(initial=0.0))
        if not longest or not self.begin_at(x + _ESCAPE_LENGTH * dx / longest, COLD_PUSH):
            return False
        self.monitor.note("this stationary point is not a minimum: leaving it downhill")
        self.escapes, self.iteration = self.escapes + 1, self.iteration + 1
        return True

    def result(self, status: Status) -> Result:
        best, solver = self.best, self.system.solver
        parts = solutions(self.flat, best.guess, best.evaluation)
        ray = parts if status == "infeasible" else []
        if self.ray is not None:
            ray = solutions(self.flat, replace(best.guess, values=self.ray), best.evaluation)
        return Result(
            status,
            best.quality.objective,
            self.iteration,
            best.quality.primal,
            best.quality.dual,
            best.quality.gap,
            method="interior-point",
            kkt=solver.name,
            krylov_iterations=solver.krylov_iterations,
            details={"local_optimum": True, "restorations": self.restorations},
            _solution=parts,
            _ray=ray,
        )
