"""Mehrotra's predictor-corrector step (1992), with Gondzio's centrality correctors (1996)."""

from __future__ import annotations

import numpy as np

from thevopt.methods.convex.iterate import Iterate
from thevopt.methods.convex.newton import Allowance
from thevopt.methods.convex.passes import Step, Trial

#: More correctors save iterations, but no time: each costs about as much as a factorisation.
_CORRECTORS = 2
#: Among many blocks a few always cut the predictor short, so it overstates the need to centre.
_MOST_CENTRING = 0.2
#: A corrector aims at a step this many times as long, plus this much.
_STRETCH, _REACH = 1.5, 0.3
#: Steps at least this long need no corrector.
_LONG_STEP = 0.9
#: A corrector that adds less than this to the two steps together is the last.
_SMALL_GAIN = 0.1
#: The range, around the target, into which correctors move the products.
_CENTRAL_RANGE = (0.3, 5.0)
#: The share of the way to the boundary that is taken when progress is slow, and when it is fast.
_STEP_FRACTIONS = (0.9, 0.9999)
#: Between those, the step stops short by this times the share of mu that a full one would leave.
_CAUTION = 0.3
#: The target stays above this share of the gap that is wanted: lower only harms the pivots.
_LEAST_TARGET = 0.02
#: The share of a residual, or of the smallest slack, by which a direction may be wrong.
_INEXACTNESS = 0.1
#: A direction whose error is this many allowances would undo progress, and is computed again.
_USELESS, _ATTEMPTS = 100.0, 3
#: An updated residual carries the rounding errors of earlier, larger points. It is computed afresh
#: whenever mu has fallen by this factor, and after this many updates.
_FRESH_FALL, _MOST_UPDATES = 100.0, 5


class Mehrotra(Iterate):
    """The infeasible primal-dual method."""

    #: The last direction's error, as a multiple of what was allowed.
    _excess = 0.0
    #: Mu at the last residual that was computed afresh, and the updates since.
    _fresh, _updates = np.inf, 0

    def iterate(self, wanted: Allowance) -> None:
        mu = self.state.mu
        step = self._direction(wanted)
        left = 1.0 + step.change_in_mu(*self._lengths(step, 1.0)) / mu if mu else 0.0
        fraction = float(np.clip(1.0 - _CAUTION * left, *_STEP_FRACTIONS))
        self.lengths = self._lengths(step, fraction)
        self._advance(mu + step.change_in_mu(*self.lengths))

    def _advance(self, mu: float) -> None:
        added = self._regularisation(mu)
        if _FRESH_FALL * mu > self._fresh and self._updates < _MOST_UPDATES:
            self._updates += 1
            self._adopt(self.passes.advance_and_assess(*self.lengths, added))
        else:
            self._fresh, self._updates = mu, 0
            self.passes.advance(*self.lengths)
            self._adopt(self.passes.assess(added))

    def _direction(self, wanted: Allowance) -> Step:
        """Find a direction. A useless one is tried again with the regularisation that it showed."""
        allowed, kkt = self._allowance(wanted), self.newton.kkt
        failed = self._excess > _USELESS
        for attempt in range(_ATTEMPTS):
            # Pivoting can cost a hundred times more, so a direct solver gets a second iteration.
            desperate = attempt == _ATTEMPTS - 1 and (failed or kkt.krylov_iterations)
            if desperate and (change := kkt.strengthen()):
                self._note(change)
            if attempt:
                self.reassess()
            kkt.factor(self.passes.diagonal)
            step = self._predict_and_correct(wanted)
            thorough = attempt > 0 or self._excess > 1.0 or not self.form.pairs
            step, excess = self.newton.refine(step, allowed, thorough=thorough)
            if excess <= _USELESS or (not self.form.pairs and excess < np.inf):
                break
        self._excess = excess
        return step

    def _predict_and_correct(self, wanted: Allowance) -> Step:
        passes, mu = self.passes, self.state.mu
        self.newton.solve(passes.du)
        if not self.form.pairs:
            return Step(np.inf, np.inf, 0.0, 0.0, 0.0)
        # The target is often at its cap, and then a pass is saved.
        guess = _MOST_CENTRING * mu
        affine = passes.complete_affine(guess)
        left = 1.0 + affine.change_in_mu(*self._lengths(affine, 1.0)) / mu
        target = min(mu * max(left, 0.0) ** 3, guess)
        target = max(target, min(mu, _LEAST_TARGET * wanted.gap / self.form.pairs))
        if target != guess:
            passes.retarget(target - guess)
        self.newton.solve(passes.du)
        return self._centred(passes.complete_aimed(), target)

    def _centred(self, step: Step, target: float) -> Step:
        """Correct the few products that would block a longer step."""
        low, high = (share * target for share in _CENTRAL_RANGE)
        for _ in range(0 if self.newton.kkt.approximate else _CORRECTORS):
            lengths = self._lengths(step, 1.0)
            if min(lengths) >= _LONG_STEP:
                break
            primal, dual = (min(1.0, _STRETCH * length + _REACH) for length in lengths)
            trial = Trial(primal, dual, low, high)
            self.passes.centre(trial)
            self.newton.solve(self.passes.cu)
            candidate = self.passes.complete_centred(trial)
            gain = sum(self._lengths(candidate, 1.0)) - sum(lengths)
            if gain > 0.0:
                self.passes.accept()
                step = candidate
            if not gain > _SMALL_GAIN:
                break
        return step

    def _allowance(self, wanted: Allowance) -> Allowance:
        state = self.state
        if not self.form.pairs:
            # One step is the answer, so it is worth refining far beyond the tolerance.
            return Allowance((1e-4 * wanted.residuals[0], 1e-4 * wanted.residuals[1]), np.inf)
        slacks = (state.mu / max(size, 1e-30) for size in reversed(state.largest))
        residuals = np.subtract(state.residuals, state.noise)
        primal, dual = np.maximum(np.maximum(residuals, wanted.residuals), list(slacks))
        gap = max(state.mu * self.form.pairs, wanted.gap, abs(np.subtract(*state.objectives)))
        limits = (_INEXACTNESS * primal, _INEXACTNESS * dual)
        return Allowance(limits, _INEXACTNESS * gap, state.noise)

    def _lengths(self, step: Step, fraction: float) -> tuple[float, float]:
        primal, dual = min(1.0, fraction * step.primal), min(1.0, fraction * step.dual)
        return (min(primal, dual),) * 2 if self.form.quadratic else (primal, dual)
