"""Mehrotra's predictor-corrector step (1992), with Gondzio's centrality correctors (1996)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from thevopt.kkt.protocol import KKTSolver
from thevopt.methods.convex.newton import Allowance, Newton
from thevopt.methods.convex.passes import Assessment, Passes, Step
from thevopt.methods.convex.standard import StandardForm
from thevopt.methods.convex.start import Start

#: More correctors save iterations, but no time: a direction costs a third of a factorisation.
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


class Mehrotra:
    """The iterate of the infeasible primal-dual method. Every method is collective."""

    #: A measure that falls while the method works, where its residuals need not.
    remaining = 1.0

    def __init__(
        self, form: StandardForm, kkt: KKTSolver, start: Start, note: Callable[[str], None]
    ) -> None:
        self.form, self._note = form, note
        self.passes = Passes(form, start.u, start.v)
        self.newton = Newton(kkt, self.passes)
        self.lengths = (0.0, 0.0)
        self._means = start.means
        self._failed = False
        self.state = self._assess(start.mu)

    def reassess(self) -> None:
        """Compute again what `Passes.assess` leaves in the vectors."""
        self.state = self._assess(self.state.mu)

    def iterate(self, wanted: Allowance) -> None:
        """Take one step towards a point with the wanted residuals and gap."""
        mu = self.state.mu
        step = self._direction(wanted)
        left = 1.0 + step.change_in_mu(*self._lengths(step, 1.0)) / mu if mu else 0.0
        fraction = float(np.clip(1.0 - _CAUTION * left, *_STEP_FRACTIONS))
        self.lengths = self._lengths(step, fraction)
        self.passes.advance(*self.lengths)
        self.state = self._assess(mu + step.change_in_mu(*self.lengths))

    def _direction(self, wanted: Allowance) -> Step:
        """Find a direction. A useless one is tried again with the regularisation that it showed."""
        allowed, kkt = self._allowance(wanted), self.newton.kkt
        for attempt in range(_ATTEMPTS):
            # Pivoting can cost a hundred times more, so a direct solver gets a second iteration.
            desperate = attempt == _ATTEMPTS - 1 and (self._failed or kkt.krylov_iterations)
            if desperate and (change := kkt.strengthen()):
                self._note(change)
            if attempt:
                self.reassess()
            kkt.factor(self.passes.diagonal)
            step, excess = self.newton.refine(self._predict_and_correct(wanted), allowed)
            if excess <= _USELESS or (not self.form.pairs and excess < np.inf):
                break
        self._failed = excess > _USELESS
        return step

    def _predict_and_correct(self, wanted: Allowance) -> Step:
        passes, mu = self.passes, self.state.mu
        self.newton.solve(passes.du)
        affine = passes.complete_affine()
        if not self.form.pairs:
            return affine
        left = 1.0 + affine.change_in_mu(*self._lengths(affine, 1.0)) / mu
        target = mu * min(max(left, 0.0) ** 3, _MOST_CENTRING)
        target = max(target, min(mu, _LEAST_TARGET * wanted.gap / self.form.pairs))
        passes.aim(target)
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
            self.passes.centre(primal, dual, low, high)
            self.newton.solve(self.passes.cu)
            candidate = self.passes.complete_centred()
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

    def _assess(self, mu: float) -> Assessment:
        state = self.passes.assess(self.newton.regularisation(mu, self._means))
        # A mean of zero, as with a solution at the origin, says nothing about units.
        primal, dual = (
            max(new, 0.1 * old) for new, old in zip(state.means, self._means, strict=True)
        )
        self._means = (primal, dual)
        return state

    def _lengths(self, step: Step, fraction: float) -> tuple[float, float]:
        primal, dual = min(1.0, fraction * step.primal), min(1.0, fraction * step.dual)
        return (min(primal, dual),) * 2 if self.form.quadratic else (primal, dual)
