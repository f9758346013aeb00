"""Judging the iterates: is one optimal, which was the best, and has the method stalled?"""

from __future__ import annotations

import math

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.convex.iterate import Iterate
from thevopt.methods.convex.newton import Allowance
from thevopt.methods.convex.standard import StandardForm
from thevopt.problem.residuals import Checked, check

#: The method has stalled if no error falls to this share of its record for so many iterations.
_PROGRESS, _PATIENCE = 0.9, 12
#: No method is followed beyond this factor, by which its iterates have grown or shrunk.
_DIVERGENCE = 1e20
#: Residuals are driven to the tolerance times the largest side or cost, but times at most this
#: many typical ones: the largest is often a stand-in for infinity.
_SPREAD = 10.0
#: A row with small terms can need a residual below the largest row's rounding, but not this low.
_LEAST_GOAL = 1e-20


class Progress:
    """Follows cheap estimates in scaled units, and checks the user's problem when they are met."""

    def __init__(self, form: StandardForm, tolerance: float) -> None:
        self._form, self._tolerance = form, tolerance
        #: What the estimated primal residual, dual residual and gap must reach before a check.
        self._goals = np.full(3, tolerance)
        self._estimates = np.full(3, np.inf)
        self._attainable = self._goals
        self._size = 1.0
        self._best_error = math.inf
        self._best: Floats | None = None
        self._best_is_latest = False
        self.optimum: Checked | None = None
        self.restart()

    def restart(self) -> None:
        """Forget the records by which a stall is seen, for another method."""
        self._records = np.full(4, np.inf)
        self._idle = 0

    @property
    def stalled(self) -> bool:
        return self._idle >= _PATIENCE

    def wanted(self) -> Allowance:
        form = self._form
        sizes = np.minimum(form.largest, _SPREAD * np.array(form.typical))
        primal, dual = self._goals[:2] * sizes
        return Allowance((primal, dual), self._goals[2] * self._size)

    def observe(self, method: Iterate) -> dict[str, float]:
        """Take in the method's latest iterate, and return its figures for the log. Collective."""
        form, state = self._form, method.state
        primal, dual = (objective + form.constant for objective in state.objectives)
        # Where all costs are tiny, a gap that is small beside 1 would say nothing.
        self._size = max(min(1.0, math.prod(form.typical)), abs(primal))
        complementarity = state.mu * form.pairs
        gap = np.maximum(abs(primal - dual), complementarity) / self._size
        self._estimates = np.array([*np.divide(state.residuals, form.largest), gap])
        self._attainable = np.maximum(self._goals, [*np.divide(state.noise, form.largest), 0.0])
        self._note_records(np.array([*self._estimates[:2], complementarity, method.remaining]))
        error = float(np.nan_to_num(self._estimates.max(), nan=np.inf, posinf=np.inf))
        self._keep_best(method, max(error, self._tolerance))
        return {
            "objective": form.tree.sense * primal,
            "dual_objective": form.tree.sense * dual,
            "primal_residual": self._estimates[0],
            "dual_residual": self._estimates[1],
            "gap": gap,
            "primal_step": method.lengths[0],
            "dual_step": method.lengths[1],
        }

    def is_optimal(self, method: Iterate) -> bool:
        """Check the latest iterate if it looks optimal, and if it is not, aim lower. Collective."""
        if not (self._estimates <= self._attainable).all():
            return False
        checked = self._checked(method)
        errors = np.array([checked.primal_residual, checked.dual_residual, checked.gap])
        if checked.error <= self._tolerance:
            errors[:] = self._outer_error(checked)
        if (errors <= self._tolerance).all():
            self.optimum = checked
            return True
        lower = 0.5 * np.maximum(self._estimates * self._tolerance / errors, 1e-3 * self._goals)
        lower = np.clip(lower, _LEAST_GOAL, 0.5 * self._goals)
        self._goals = np.where(errors <= self._tolerance, self._goals, lower)
        if self._best_is_latest:
            self._best_error = float(errors.max())
        method.reassess()
        return False

    def is_feasible(self, method: Iterate) -> bool:
        """Like `is_optimal`, for the constraints alone."""
        if not self._estimates[0] <= self._attainable[0]:
            return False
        checked = self._checked(method)
        if checked.primal_residual <= self._tolerance:
            self.optimum = checked
            return True
        method.reassess()
        return False

    def set_aside(self, method: Iterate) -> None:
        """Keep the best point when a method ends."""
        if self._best_is_latest or self._best is None:
            self._best, self._best_is_latest = method.passes.u, False

    def best(self) -> tuple[Checked, bool]:
        """Return the best point that was set aside, and whether it is optimal. Collective."""
        form = self._form
        u = np.nan_to_num(form.layout.zeros() if self._best is None else self._best)
        checked = check(form.tree, form.values(u), form.duals(u))
        optimal = checked.error <= self._tolerance and self._outer_error(checked) <= self._tolerance
        return checked, optimal

    def _checked(self, method: Iterate) -> Checked:
        # The check needs about as much memory as the method's work vectors give up.
        method.passes.allocate()
        form, u = self._form, method.passes.u
        return check(form.tree, form.values(u), form.duals(u))

    def _outer_error(self, checked: Checked) -> float:
        outer = self._form.tree.outer_error
        return checked.error if outer is None else outer(checked.solution)

    def _note_records(self, errors: Floats) -> None:
        wanted = np.append(self._goals * [1.0, 1.0, self._size], 1.0 / _DIVERGENCE)
        improved = (errors < _PROGRESS * self._records) & (self._records > wanted)
        self._idle = 0 if improved.any() else self._idle + 1
        if not np.isfinite(errors).all() or errors[2] > _DIVERGENCE**2 * self._records[2]:
            self._idle = _PATIENCE
        self._records = np.where(improved, errors, self._records)

    def _keep_best(self, method: Iterate, error: float) -> None:
        """Copy a point only when the next one turns out worse."""
        if error <= self._best_error and error < math.inf:
            self._best_error, self._best, self._best_is_latest = error, None, True
        elif self._best_is_latest:
            self._best, self._best_is_latest = method.passes.cu.copy(), False
