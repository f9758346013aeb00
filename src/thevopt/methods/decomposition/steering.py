"""Where a cutting-plane master asks next: within a trust region, or by bisection."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.models import Box, Model, Proposal

#: A region this wide means that the drives grow without bound.
_WIDEST = 1e13
#: Rounds between attempts at a bound while the region still promises much.
_BOUND_EVERY = 5


class TrustRegion:
    """Minimises the model in a box around the best point, as Linderoth and Wright do."""

    def __init__(self, model: Model, start: Floats) -> None:
        self._model = model
        self.centre, self._value = start, np.inf
        self.radius = max(1.0, 0.1 * np.abs(start / model.widths).max(initial=0.0))
        self._setbacks = self._rounds = 0
        self._revisit = False
        #: The best minimum of the model without a box: a bound on the true minimum.
        self.proof: Proposal | None = None

    def resume(self, radius: float) -> None:
        """Go on from a checkpoint's cuts. The blocks answer at the centre first, the best point."""
        self.radius, self._revisit = radius, True
        self._keep(self._model.solve(None))

    def observe(self, asked: Proposal, value: float) -> None:
        """Move and resize the box, given the true value at a proposal (infinite if cut off)."""
        promised = self._value - asked.value
        if value == np.inf:
            return
        if value < self._value:
            if asked.confined and self._value - value >= 0.5 * promised:
                self.radius *= 2.0
            self.centre, self._value, self._setbacks = asked.point, value, 0
        elif promised > 0.0:
            overshoot = (value - self._value) / promised
            self._setbacks += 1
            if overshoot > 3.0 or (self._setbacks >= 3 and overshoot > 1.0):
                self.radius /= min(overshoot, 4.0)
                self._setbacks = 0

    def propose(self, tol: float) -> Proposal:
        """Return the next point, or the reason why there is none."""
        revisit, self._revisit = self._revisit, False
        if revisit and (there := self._model.solve((self.centre,) * 2)).outcome == "optimal":
            return replace(there, confined=False)
        return self._advance(tol)

    def _advance(self, tol: float) -> Proposal:
        self._rounds += 1
        proposal = self._within_reach()
        if proposal.outcome != "optimal" or proposal.value == -np.inf:
            return proposal
        negligible = tol * max(1.0, abs(self._value))
        if not proposal.confined:
            self._keep(proposal)
        elif self._value - proposal.value <= negligible:
            self._keep(self._model.solve(None))
            if self._value - proposal.value <= 0.1 * negligible:
                self.radius *= 4.0
        elif self._rounds % _BOUND_EVERY == 0:
            self._keep(self._model.solve(None))
        return proposal

    def _keep(self, free: Proposal) -> None:
        if free.value > (-np.inf if self.proof is None else self.proof.value):
            self.proof = free

    def _box(self) -> Box:
        reach = self.radius * self._model.widths
        return self.centre - reach, self.centre + reach

    def _within_reach(self) -> Proposal:
        """Minimise in the box, widening it until the cuts leave some of it."""
        while self.radius < _WIDEST:
            proposal = self._model.solve(self._box())
            if proposal.outcome != "empty":
                return proposal
            if self.radius > 1e3 and self._model.excludes_all():
                return proposal
            self.radius *= 4.0
        return Proposal("failed", self.centre)


class Bisection(TrustRegion):
    """Halves an interval of the first coordinate, which determines the others.

    The newest cut is exact where it was made, so the model's minimum lies on the downhill side.
    """

    def __init__(self, model: Model, start: Floats) -> None:
        super().__init__(model, start)
        self._interval = [-np.inf, np.inf]
        self._latest: Floats | None = None

    def observe(self, asked: Proposal, value: float) -> None:
        self._latest = asked.point
        if value < self._value or self._value == np.inf:
            self.centre, self._value = asked.point, value

    def _advance(self, tol: float) -> Proposal:
        downhill = self._within_reach()
        if downhill.outcome != "optimal" or self._latest is None:
            return downhill
        self._keep(self._model.solve(None) if downhill.confined else downhill)
        self.radius *= 2.0 if downhill.confined else 1.0
        if downhill.value > -np.inf:
            self._interval[int(downhill.point[0] < self._latest[0])] = self._latest[0]
        low, high = self._interval
        if not (np.isfinite([low, high]).all() and low < downhill.point[0] < high):
            return downhill
        lower, upper = self._box()
        lower[0] = upper[0] = 0.5 * (low + high)
        middle = self._model.solve((lower, upper))
        return middle if middle.outcome == "optimal" else downhill
