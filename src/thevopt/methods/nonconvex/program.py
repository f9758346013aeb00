"""The scaled standard form that the method iterates on.

    minimise    factor f(x) + cost' e + 1/2 (x - centre)' diag(pull) (x - centre)
    subject to  scales * c(x) - targets + E e = 0,      bounds on w = (x, e)

The *extras* `e` each enter one row with a coefficient of 1 or -1: they are the inequalities'
slacks and, during restoration, the violations. The Lagrangian is `objective + y' rows - z' gaps`,
where `gaps` has the distance to each finite bound.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.methods.nonconvex.flat import Evaluation, FlatProblem, Slopes

#: Scaling brings gradients down to this size, by at most the second factor (Section 3.8).
LARGEST_GRADIENT, SMALLEST_SCALE = 100.0, 1e-8
#: kappa_d of Section 3.7: keeps a variable with one bound from drifting away from it.
DAMPING = 1e-5


@dataclass(frozen=True)
class Trial:
    """A primal point and what the filter needs of it. The numbers are sums over all ranks."""

    w: Floats
    #: Kept apart from `w`, in which a tiny gap would be lost to rounding.
    gaps: Floats
    evaluation: Evaluation
    residuals: Floats
    #: f(x) as the user wrote it, and this program's objective.
    original: float
    objective: float
    #: The 1-norm of the residuals: theta.
    violation: float
    #: What the barrier parameter multiplies in the barrier function.
    barrier: float

    def merit(self, mu: float) -> float:
        return self.objective + mu * self.barrier

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.objective + self.violation + self.barrier))


@dataclass(frozen=True)
class Point:
    """A primal-dual iterate with all derivatives."""

    primal: Trial
    y: Floats
    z: Floats
    slopes: Slopes
    hessians: Sequence[Floats]
    #: The gradients by `w` of the objective, and of the objective plus y' rows.
    gradient: Floats
    lagrangian: Floats
    #: The gradient of the whole Lagrangian.
    stationarity: Floats


@dataclass(frozen=True)
class Program:
    """One rank's part of the standard form. Methods that evaluate are collective."""

    flat: FlatProblem
    factor: float
    #: 0 for a row that has no bounds.
    scales: Floats
    targets: Floats
    lower: Floats
    upper: Floats
    extra_rows: Integers
    extra_signs: Floats
    extra_costs: Floats
    centre: Floats | None = None
    pull: Floats | None = None

    @cached_property
    def fixed(self) -> Flags:
        """The entries of `w` that never move."""
        return self.lower == self.upper

    @cached_property
    def _bounded(self) -> tuple[Integers, Integers]:
        below, above = (np.isfinite(side) & ~self.fixed for side in (self.lower, self.upper))
        return np.flatnonzero(below), np.flatnonzero(above)

    @cached_property
    def places(self) -> Integers:
        """The entry of `w` that each bound holds: the lower bounds, then the upper ones."""
        return np.concatenate(self._bounded)

    @cached_property
    def signs(self) -> Floats:
        return np.repeat([1.0, -1.0], [len(side) for side in self._bounded])

    @cached_property
    def damping(self) -> Floats:
        return DAMPING * (np.isinf(self.lower) | np.isinf(self.upper))[self.places]

    @cached_property
    def counts(self) -> tuple[int, int]:
        """The numbers of bounds and of rows on all ranks."""
        bounds, rows = self.flat.comm.allreduce([len(self.places), self.flat.m])
        return int(bounds), int(rows)

    def gaps_of(self, w: Floats) -> Floats:
        below, above = self._bounded
        return np.concatenate([w[below] - self.lower[below], self.upper[above] - w[above]])

    def on_entries(self, by_bound: Floats) -> Floats:
        """Add up a value for each bound on the entries of `w`."""
        return np.bincount(self.places, by_bound, len(self.lower)).astype(np.float64, copy=False)

    def on_rows(self, by_extra: Floats) -> Floats:
        return np.bincount(self.extra_rows, by_extra, self.flat.m).astype(np.float64, copy=False)

    def trial(self, w: Floats, gaps: Floats, known: Evaluation | None = None) -> Trial:
        n = self.flat.n
        evaluation = known or self.flat.evaluate(w[:n])
        residuals = self.scales * evaluation.rows - self.targets
        residuals += self.on_rows(self.extra_signs * w[n:])
        objective = self.factor * evaluation.objective + self.extra_costs @ w[n:]
        if self.pull is not None and self.centre is not None:
            objective += 0.5 * self.pull @ (w[:n] - self.centre) ** 2
        barrier = self.damping @ gaps - np.log(gaps).sum()
        sums = np.array([evaluation.objective, objective, np.abs(residuals).sum(), barrier])
        return Trial(w, gaps, evaluation, residuals, *self.flat.comm.allreduce(sums).tolist())

    def point(
        self, primal: Trial, y: Floats, z: Floats, known: Slopes | None = None
    ) -> Point | None:
        """Complete an iterate, or return None if a derivative is not finite."""
        flat, n = self.flat, self.flat.n
        slopes = known or flat.differentiate(primal.evaluation)
        prices = flat.spread(self.scales * y, rows=True)
        hessians = flat.hessians(primal.evaluation, self.factor, prices)
        gradient = np.concatenate([self.factor * slopes.gradient, self.extra_costs])
        if self.pull is not None and self.centre is not None:
            gradient[:n] += self.pull * (primal.w[:n] - self.centre)
        forces = flat.transposed_product(slopes.jacobians, prices)
        lagrangian = gradient + np.concatenate([forces, self.extra_signs * y[self.extra_rows]])
        stationarity = lagrangian - self.on_entries(self.signs * z)
        stationarity[self.fixed] = 0.0
        total = stationarity.sum() + sum(entries.sum() for entries in hessians)
        if flat.comm.any(not np.isfinite(total)):
            return None
        return Point(primal, y, z, slopes, hessians, gradient, lagrangian, stationarity)


def standard_form(flat: FlatProblem, slopes: Slopes, relaxation: float) -> Program:
    """Scale by the derivatives at the start, and give each inequality a slack. Collective.

    The inequalities are widened by `relaxation`, so that two that meet leave an interior.
    """

    def scale(size: Floats) -> Floats:
        return np.clip(LARGEST_GRADIENT / np.maximum(size, 1.0), SMALLEST_SCALE, 1.0)

    moving = flat.lower != flat.upper
    factor = scale(flat.comm.allreduce(np.abs(slopes.gradient[moving]).max(initial=0.0), "max"))
    lower, upper = flat.row_lower, flat.row_upper
    equal, free = lower == upper, np.isinf(lower) & np.isinf(upper)
    scales = np.where(free, 0.0, np.nan_to_num(scale(flat.row_norms(slopes.jacobians)), nan=1.0))
    rows = np.flatnonzero(~equal & ~free)
    least = lower[rows] - relaxation * np.maximum(1.0, np.abs(lower[rows]))
    most = upper[rows] + relaxation * np.maximum(1.0, np.abs(upper[rows]))
    return Program(
        flat,
        float(factor),
        scales,
        targets=scales * np.where(equal, lower, 0.0),
        lower=np.concatenate([flat.lower, scales[rows] * least]),
        upper=np.concatenate([flat.upper, scales[rows] * most]),
        extra_rows=rows,
        extra_signs=np.full(len(rows), -1.0),
        extra_costs=np.zeros(len(rows)),
    )


def pushed_inside(w: Floats, lower: Floats, upper: Floats, push: float) -> Floats:
    """Move a point away from its bounds (Section 3.6)."""

    def margin(bound: Floats) -> Floats:
        size = np.maximum(1.0, np.abs(np.where(np.isfinite(bound), bound, 0.0)))
        return push * np.minimum(size, upper - lower)

    return np.clip(w, lower + margin(lower), upper - margin(upper))
