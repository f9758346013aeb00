"""The feasibility restoration problem of Section 3.3.

    minimise    rho sum (p + n) + zeta / 2 |D (x - x_R)|^2
    subject to  rows(w) - p + n = 0,      p, n >= 0

It has the pattern of the original, so the same iteration and the same KKT solver serve it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.nonconvex.barrier import Barrier
from thevopt.methods.nonconvex.descent import Descent, centred
from thevopt.methods.nonconvex.program import Point, Program, Trial, pushed_inside

#: rho: the price of a violation.
PENALTY = 1000.0
#: The range of a row's price, relative to that: it undoes the row's scaling up to the second.
_LEAST_PRICE, _GREATEST_PRICE = 1e-2, 1e3
#: Restoration starts this share of the violation away from the bounds, which hold a stalled point.
_PUSH = 1e-4
#: Multipliers beyond this size, on return, say nothing about the original problem.
_LARGEST_MULTIPLIER = 1000.0


class Restoration:
    """Looks for a point with `gain` times the violation that the filter of `outer` accepts.

    Rows have one price in the user's units, so that the point is of use if none is feasible. With
    `weighted` prices also follow the violations, like the slope of the 2-norm, whose local minima
    are not the 1-norm's. Every method is collective.
    """

    def __init__(self, outer: Descent, gain: float, weighted: bool = False) -> None:
        self._outer, self._program, self._gain = outer, outer.program, gain
        start = outer.point.primal
        outer.filter.add(start.violation, start.merit(outer.barrier.mu))
        self._rows = np.flatnonzero(self._program.scales)
        self._units = np.minimum(1.0 / self._program.scales[self._rows], _GREATEST_PRICE)
        self._prices, self._goal = PENALTY * self._units, np.inf
        if weighted:
            misses = self._misses(start)
            worst = outer.comm.max(misses.max(initial=0.0))
            self._prices *= np.maximum(misses / worst, _LEAST_PRICE)
            self._goal = gain * outer.comm.sum(misses.sum())
        mu = max(outer.barrier.mu, outer.errors.primal)
        begin = self._freed(outer.point, _PUSH * min(1.0, outer.errors.primal))
        start = begin.primal
        self._weights = 1.0 / np.maximum(1.0, np.abs(start.w[: self._program.flat.n])) ** 2
        program = self._elastic(start, mu)
        w = np.concatenate([start.w, *_split(start.residuals[self._rows], mu / self._prices)])
        #: Which bounds are those of the original problem.
        self._inherited = program.places < len(start.w)
        gaps = program.gaps_of(w)
        gaps[self._inherited] = start.gaps
        z = mu / gaps
        z[self._inherited] = np.minimum(z[self._inherited], PENALTY)
        trial = program.trial(w, gaps, start.evaluation)
        point = program.point(trial, np.zeros_like(outer.point.y), z, begin.slopes)
        assert point is not None
        self.descent = Descent(program, outer.newton.system, point, Barrier(mu, adaptive=False))

    def _misses(self, trial: Trial) -> Floats:
        return self._units * np.abs(trial.residuals[self._rows])

    def _freed(self, point: Point, push: float) -> Point:
        program = self._program
        w = pushed_inside(point.primal.w, program.lower, program.upper, push)
        trial = program.trial(w, np.maximum(program.gaps_of(w), point.primal.gaps))
        return (trial.finite and program.point(trial, point.y, point.z)) or point

    def _elastic(self, start: Trial, mu: float) -> Program:
        program, count = self._program, len(self._rows)
        return replace(
            program,
            factor=0.0,
            lower=np.concatenate([program.lower, np.zeros(2 * count)]),
            upper=np.concatenate([program.upper, np.full(2 * count, np.inf)]),
            extra_rows=np.concatenate([program.extra_rows, self._rows, self._rows]),
            extra_signs=np.concatenate([program.extra_signs, np.repeat([-1.0, 1.0], count)]),
            extra_costs=np.concatenate([program.extra_costs, self._prices, self._prices]),
            centre=start.w[: program.flat.n].copy(),
            pull=np.sqrt(mu) * self._weights,
        )

    def iterate(self, least_mu: float) -> bool:
        descent, mu = self.descent, self.descent.barrier.mu
        moved = descent.iterate(least_mu)
        if descent.barrier.mu != mu or not moved:
            moved = self._recentre() or moved
        return moved

    def _recentre(self) -> bool:
        """Draw the point towards where it is now, as weakly as the barrier allows.

        This also sets the violations to their best values. Return whether the point improved.
        """
        descent, point, mu = self.descent, self.descent.point, self.descent.barrier.mu
        original = self.original()
        program = self._elastic(original, mu)
        w = np.concatenate([original.w, *_split(original.residuals[self._rows], mu / self._prices)])
        gaps = program.gaps_of(w)
        gaps[self._inherited] = original.gaps
        trial = program.trial(w, gaps, original.evaluation)
        moved = program.point(trial, point.y, centred(point.z, gaps, mu), point.slopes)
        assert moved is not None
        descent.program = descent.newton.program = program
        descent.filter.entries.clear()
        descent.move_to(moved, descent.last)
        return trial.violation < 0.5 * point.primal.violation

    def original(self) -> Trial:
        """Return the present point as one of the original problem."""
        primal = self.descent.point.primal
        w, gaps = primal.w[: len(self._program.lower)], primal.gaps[self._inherited]
        return self._program.trial(w, gaps, primal.evaluation)

    def succeeded(self, trial: Trial) -> bool:
        outer = self._outer
        return (
            outer.comm.sum(self._misses(trial).sum()) <= self._goal
            and trial.violation <= self._gain * outer.point.primal.violation
            and outer.filter.admits(trial.violation, trial.merit(outer.barrier.mu))
        )

    def point(self, trial: Trial) -> Point | None:
        """Return the iterate with which the original problem goes on."""
        mu = self._outer.barrier.mu
        z = centred(np.minimum(mu / trial.gaps, _LARGEST_MULTIPLIER), trial.gaps, mu)
        y = np.zeros_like(self._outer.point.y)
        return self._program.point(trial, y, z, self.descent.point.slopes)


def _split(residuals: Floats, ratios: Floats) -> tuple[Floats, Floats]:
    """Return the p and n with p - n = residuals that are best at mu / price: equation (33)."""
    half = 0.5 * ratios
    lesser = half + half**2 / (np.hypot(0.5 * residuals, half) + 0.5 * np.abs(residuals))
    return lesser + np.maximum(residuals, 0.0), lesser + np.maximum(-residuals, 0.0)
