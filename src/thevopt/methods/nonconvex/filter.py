"""Which trial points a filter line search accepts (Section 2.3)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.methods.nonconvex.program import Trial

#: gamma_theta and gamma_phi of equation (18).
_VIOLATION_MARGIN, _MERIT_MARGIN = 1e-5, 1e-8
#: s_theta and s_phi of the switching condition (19), and eta_phi of Armijo's condition (20).
_VIOLATION_POWER, _SLOPE_POWER, _ARMIJO = 1.1, 2.3, 1e-8
#: gamma_alpha of equation (23), and a floor for it at feasible points.
_STEP_SAFETY, _SHORTEST_STEP = 0.05, 1e-14
_ROUNDING = 10.0 * float(np.finfo(float).eps)


class Filter:
    """The pairs of violation and barrier function that no later iterate may exceed in both."""

    def __init__(self, first_violation: float) -> None:
        #: theta_max and theta_min.
        self.largest = 1e4 * max(1.0, first_violation)
        self.small = 1e-4 * max(1.0, first_violation)
        self.entries: list[tuple[float, float]] = []

    def add(self, violation: float, merit: float) -> None:
        self.entries.append(
            ((1.0 - _VIOLATION_MARGIN) * violation, merit - _MERIT_MARGIN * violation)
        )

    def admits(self, violation: float, merit: float) -> bool:
        return violation <= self.largest and all(
            violation < worst or _at_most(merit, highest) for worst, highest in self.entries
        )


@dataclass(frozen=True)
class Search:
    """One line search from a point, along which the barrier function falls at `slope`."""

    filter: Filter
    mu: float
    violation: float
    merit: float
    slope: float

    def _descends(self, step: float) -> bool:
        """Whether the step is meant to lower the barrier function and not the violation."""
        fall = np.float64(max(-self.slope, 0.0))
        return bool(step * fall**_SLOPE_POWER > np.float64(self.violation) ** _VIOLATION_POWER)

    def _armijo(self, trial: Trial, step: float) -> bool:
        return _at_most(trial.merit(self.mu), self.merit + _ARMIJO * step * self.slope)

    def improves(self, trial: Trial, step: float) -> bool:
        """Whether a trial is better than the point itself."""
        merit = trial.merit(self.mu)
        if not trial.finite or merit - self.merit > 1e5 * max(10.0, abs(self.merit)):
            return False
        if self.violation <= self.filter.small and self._descends(step):
            return self._armijo(trial, step)
        return trial.violation < (1.0 - _VIOLATION_MARGIN) * self.violation or _at_most(
            merit, self.merit - _MERIT_MARGIN * self.violation
        )

    def accepts(self, trial: Trial, step: float) -> bool:
        return self.improves(trial, step) and self.filter.admits(
            trial.violation, trial.merit(self.mu)
        )

    def record(self, trial: Trial, step: float) -> None:
        if not (self._descends(step) and self._armijo(trial, step)):
            self.filter.add(self.violation, self.merit)

    def shortest_step(self) -> float:
        """Return the step below which restoration takes over."""
        shortest = _VIOLATION_MARGIN
        if self.slope < 0.0:
            fall, violation = np.float64(-self.slope), np.float64(self.violation)
            shortest = min(shortest, float(_MERIT_MARGIN * violation / fall))
            if violation <= self.filter.small:
                shortest = min(shortest, float(violation**_VIOLATION_POWER / fall**_SLOPE_POWER))
        return max(_STEP_SAFETY * shortest, _SHORTEST_STEP)


def _at_most(value: float, limit: float) -> bool:
    return value - limit <= _ROUNDING * abs(limit)
