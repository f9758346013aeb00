"""One iteration of Algorithm A of Waechter and Biegler (2006), on any standard form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.nonconvex.barrier import Barrier
from thevopt.methods.nonconvex.filter import Filter, Search
from thevopt.methods.nonconvex.newton import ROUGH, Direction, Newton
from thevopt.methods.nonconvex.program import Point, Program, Trial
from thevopt.methods.nonconvex.quality import errors_of
from thevopt.methods.nonconvex.system import System

#: tau_min of equation (8): the share of the way to a bound that a step may always go.
_BOUNDARY_SHARE = 0.99
#: p_max and kappa_soc of Section 2.4.
_CORRECTIONS, _CORRECTION_GAIN = 4, 0.99
#: kappa_Sigma of equation (16): how far a multiplier may be from mu / gap.
_MULTIPLIER_RANGE = 1e10
#: A step this small relative to the point cannot be judged by function values (Section 3.9).
_TINY_STEP = 10.0 * float(np.finfo(float).eps)
#: After this many steps in a row that only the filter's old entries cut, they are dropped.
_BLOCKED_STEPS, _FILTER_RESETS = 5, 5
#: At a clear violation, a multiplier this large or this many short steps call for restoration.
_CLEARLY_INFEASIBLE, _DIVERGED_MULTIPLIER = 1e-4, 1e8
_SHORT_STEP, _SHORT_STEPS = 1e-3, 8
#: A direction that fails and reaches farther than this is tried again with a shift.
_FARTHEST = 1e4


@dataclass(frozen=True)
class Step:
    """A step that was taken, for the log."""

    length: float = 0.0
    tiny: bool = False


class Descent:
    """An iterate, and the state that moves it. Every method is collective."""

    def __init__(self, program: Program, system: System, point: Point, barrier: Barrier) -> None:
        self.program, self.comm, self.barrier = program, program.flat.comm, barrier
        self.newton = Newton(program, system)
        self.filter = Filter(point.primal.violation)
        self._blocked = self._resets = self._short = 0
        self.move_to(point, Step())

    def move_to(self, point: Point, step: Step) -> None:
        self.point, self.last = point, step
        self._short = self._short + 1 if 0.0 < step.length < _SHORT_STEP else 0
        self.errors = errors_of(self.program, point)

    def struggling(self, unscaled_violation: float) -> bool:
        """Tell whether the iterate is infeasible and shows that it will stay so."""
        infeasible = max(self.errors.primal, unscaled_violation) > _CLEARLY_INFEASIBLE
        diverging = self.errors.multiplier > _DIVERGED_MULTIPLIER
        return infeasible and (diverging or self._short > _SHORT_STEPS)

    def iterate(self, least_mu: float) -> bool:
        """Take one step, or return False if none is acceptable."""
        before = self.barrier.mu
        self.barrier.review(self.errors, least_mu, self.last.tiny)
        direction = self._direction()
        if self.barrier.mu != before:
            self.filter.entries.clear()
        if direction is None:
            return False
        if self._search(direction):
            return True
        if self.barrier.free:
            self.barrier.hold(self.errors)
            self.filter.entries.clear()
            direction = self.newton.direction(self.barrier.mu)
            if self._search(direction):
                return True
        if self._lower_the_error(direction):
            return True
        if self._reach(direction) > _FARTHEST:
            shorter = self._direction(_FARTHEST)
            if shorter is not None and self._search(shorter):
                return True
        system = self.newton.system
        return system.solver.approximate and system.strengthen() and self.iterate(least_mu)

    def _direction(self, farthest: float = np.inf) -> Direction | None:
        for _ in self.newton.factorisations(self.point):
            if self.barrier.free:
                direction = self._predict_and_correct()
            else:
                direction = self.newton.direction(self.barrier.mu)
            if self.newton.acceptable(direction) and self._reach(direction) <= farthest:
                return direction
            if not direction.accurate and self.newton.system.strengthen():
                return self._direction(farthest)
        return None

    def _reach(self, direction: Direction) -> float:
        """Return the length of a direction relative to the point."""
        return self.comm.max(
            (np.abs(direction.w) / (1.0 + np.abs(self.point.primal.w))).max(initial=0.0)
        )

    def _predict_and_correct(self) -> Direction:
        """Choose the barrier parameter by a probe, and correct for its curvature (Mehrotra)."""
        gaps, z, barrier = self.point.primal.gaps, self.point.z, self.barrier
        affine = self.newton.direction(0.0, tolerance=ROUGH)
        primal, dual = self._lengths(affine, 1.0)
        reached = self.comm.sum(np.dot(gaps + primal * affine.gaps, z + dual * affine.z))
        barrier.probe(self.errors, reached / self.program.counts[0])
        # The probe's whole second-order term misleads where its steps are short. That of the
        # steps that it can take is too small, and costs a third more iterations.
        bend = np.sqrt(primal * dual) * affine.gaps * affine.z
        return self.newton.direction(barrier.mu, bend=bend)

    def _lengths(self, direction: Direction, share: float | None = None) -> tuple[float, float]:
        """Return the longest primal and dual steps that keep off the bounds: equation (15)."""
        if share is None:
            share = max(
                _BOUNDARY_SHARE, 1.0 - max(min(self.barrier.mu, self.errors.of_barrier(0.0)), 1e-8)
            )
        falls = [direction.gaps / self.point.primal.gaps, direction.z / self.point.z]
        primal, dual = self.comm.allreduce([-each.min(initial=0.0) for each in falls], "max")
        return share / max(primal, share), share / max(dual, share)

    def _trial(self, direction: Direction, length: float) -> Trial:
        primal, program = self.point.primal, self.program
        w = np.minimum(np.maximum(primal.w + length * direction.w, program.lower), program.upper)
        return program.trial(w, primal.gaps + length * direction.gaps)

    def _start_search(self, direction: Direction) -> tuple[Search, bool]:
        """Return the line search, and whether the direction is too short for one."""
        primal, mu = self.point.primal, self.barrier.mu
        slope = self.point.gradient @ direction.w
        slope += mu * (self.program.damping - 1.0 / primal.gaps) @ direction.gaps
        moves = np.count_nonzero(np.abs(direction.w) > _TINY_STEP * (1.0 + np.abs(primal.w)))
        slope, moves = self.comm.allreduce([float(slope), moves])
        tiny = not moves and self.errors.primal < _CLEARLY_INFEASIBLE
        return Search(self.filter, mu, primal.violation, primal.merit(mu), float(slope)), tiny

    def _search(self, direction: Direction) -> bool:
        """Backtrack to a point that the filter accepts. One that gives NaN never is."""
        search, tiny = self._start_search(direction)
        longest, dual = self._lengths(direction)
        length, blocked = longest, False
        while length >= search.shortest_step() or length == longest:
            trial = self._trial(direction, length)
            acceptable = trial.finite if tiny else search.accepts(trial, length)
            if acceptable and self._accept(trial, direction, Step(length, tiny), dual):
                search.record(trial, length)
                self._watch_filter(blocked)
                return True
            if length == longest and self._correct(search, trial, length):
                return True
            blocked = search.improves(trial, length)
            length *= 0.5
        return False

    def _correct(self, search: Search, trial: Trial, first: float) -> bool:
        """Try second-order corrections of a full step that raised the violation."""
        if not trial.finite or trial.violation < search.violation or not trial.violation:
            return False
        residuals, length = self.point.primal.residuals, first
        for _ in range(_CORRECTIONS):
            residuals, violation = length * residuals + trial.residuals, trial.violation
            direction = self.newton.direction(search.mu, residuals=residuals)
            length, dual = self._lengths(direction)
            trial = self._trial(direction, length)
            if search.accepts(trial, first) and self._accept(trial, direction, Step(length), dual):
                search.record(trial, first)
                return True
            if not trial.violation < _CORRECTION_GAIN * violation:
                break
        return False

    def _watch_filter(self, blocked: bool) -> None:
        self._blocked = self._blocked + 1 if blocked else 0
        if self._blocked >= _BLOCKED_STEPS and self._resets < _FILTER_RESETS:
            self.filter.entries.clear()
            self._blocked, self._resets = 0, self._resets + 1

    def _lower_the_error(self, direction: Direction) -> bool:
        """Take a step that the filter refuses if it nears the barrier problem's solution.

        Close to it, rounding hides the progress from the filter (Section 3.3).
        """
        point, last, mu = self.point, self.last, self.barrier.mu
        error, length = self.errors.of_barrier(mu), min(self._lengths(direction))
        trial = self._trial(direction, length)
        if trial.finite and self._accept(trial, direction, Step(length), length):
            if self.errors.of_barrier(mu) <= 0.99 * error:
                return True
            self.move_to(point, last)
        return False

    def _accept(self, trial: Trial, direction: Direction, step: Step, dual: float) -> bool:
        y = self.point.y + step.length * direction.y
        z = centred(self.point.z + dual * direction.z, trial.gaps, self.barrier.mu)
        point = self.program.point(trial, y, z)
        if point is not None:
            self.move_to(point, step)
        return point is not None


def centred(z: Floats, gaps: Floats, mu: float) -> Floats:
    """Keep the bounds' multipliers within reach of the central path."""
    central = mu / gaps
    return np.minimum(np.maximum(z, central / _MULTIPLIER_RANGE), central * _MULTIPLIER_RANGE)
