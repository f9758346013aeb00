"""How far an iterate is from a solution: in the user's units, and in the method's own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.nonconvex.flat import Evaluation, FlatProblem, Slopes
from thevopt.methods.nonconvex.program import Point, Program

#: s_max of equation (5): multipliers above this size relax the method's own dual error.
_LARGE_MULTIPLIER = 100.0
#: A row is known to about 1e-15 of its terms, so this share of them joins its scale.
_ROUNDING_SHARE = 1e-7


@dataclass(frozen=True)
class Quality:
    """Relative residuals of the original, unscaled problem."""

    objective: float
    primal: float
    dual: float
    gap: float

    def within(self, tolerance: float) -> bool:
        return all(each <= tolerance for each in (self.primal, self.dual, self.gap))


def violations(flat: FlatProblem, rows: Floats, terms: Floats | float = 0.0) -> Floats:
    """Return how far each row is outside its bounds, relative to the nearest value inside."""
    inside = np.clip(rows, flat.row_lower, flat.row_upper)
    return np.abs(rows - inside) / (1.0 + np.abs(inside) + _ROUNDING_SHARE * terms)


def row_terms(flat: FlatProblem, at: Evaluation, slopes: Slopes) -> Floats:
    """Return |J| |x|: the size of the terms that each row sums. Collective."""
    return flat.product([np.abs(each) for each in slopes.jacobians], [np.abs(v) for v in at.inputs])


def measure(program: Program, point: Point, tolerance: float) -> Quality:
    """Check the optimality conditions of the original problem. Collective.

    Each entry of the Lagrangian's gradient is taken relative to the terms that it sums. These
    cost a pass over the Jacobian, so they count only once the gap has closed; until then the
    residuals are upper bounds.
    """
    flat, primal, n = program.flat, point.primal, program.flat.n
    products = point.z @ primal.gaps + np.abs(point.y) @ np.abs(primal.residuals)
    gap = flat.comm.sum(products) / program.factor / (1.0 + abs(primal.original))
    sizes = np.abs(point.slopes.gradient)
    terms: Floats | float = 0.0
    if gap <= tolerance:
        magnitudes = [np.abs(entries) for entries in point.slopes.jacobians]
        terms = row_terms(flat, primal.evaluation, point.slopes)
        prices = flat.spread(np.abs(program.scales * point.y) / program.factor, rows=True)
        # Dependent rows allow multipliers of any size, which must not excuse any gradient.
        most = _LARGE_MULTIPLIER * flat.comm.max(sizes.max(initial=0.0))
        sizes = sizes + np.minimum(flat.transposed_product(magnitudes, prices), most)
    errors, scales = np.abs(point.stationarity), program.scales[program.extra_rows]
    slack_sizes = program.factor / scales + np.abs(point.y[program.extra_rows])
    worst = [
        violations(flat, primal.evaluation.rows, terms).max(initial=0.0),
        (errors[:n] / (1.0 + sizes)).max(initial=0.0) / program.factor,
        (errors[n:] / slack_sizes).max(initial=0.0),
    ]
    infeasible, *duals = flat.comm.allreduce(worst, "max").tolist()
    return Quality(primal.original, infeasible, max(duals), gap)


@dataclass(frozen=True)
class Errors:
    """The parts of the scaled optimality error of equation (5), over all ranks."""

    primal: float
    dual: float
    #: The least, mean and greatest product of a gap and its multiplier.
    least: float
    mean: float
    most: float
    product_scale: float
    #: The mean squares of the three kinds of residual, added up.
    squares: float
    #: The largest multiplier of a row, relative to the objective's gradient.
    multiplier: float

    def of_barrier(self, mu: float) -> float:
        off_centre = max(self.most - mu, mu - self.least, 0.0) if self.most else 0.0
        return max(self.primal, self.dual, off_centre / self.product_scale)


def errors_of(program: Program, point: Point) -> Errors:
    """Measure an iterate of the standard form. Collective."""
    comm, residuals, products = (
        program.flat.comm,
        point.primal.residuals,
        point.z * point.primal.gaps,
    )
    bounds, rows = (max(count, 1) for count in program.counts)
    extremes = [np.abs(residuals), np.abs(point.stationarity), products]
    primal, dual, most, multiplier, gradient, least = comm.allreduce(
        [
            *(
                each.max(initial=0.0)
                for each in [*extremes, np.abs(point.y), np.abs(point.gradient)]
            ),
            -products.min(initial=np.inf),
        ],
        "max",
    )
    total, sum_z, sum_y, size, *squares = comm.allreduce(
        [products.sum(), point.z.sum(), np.abs(point.y).sum(), len(point.stationarity)]
        + [each @ each for each in extremes]
    )
    dual_scale = max(1.0, (sum_y + sum_z) / (bounds + rows) / _LARGE_MULTIPLIER)
    product_scale = max(1.0, sum_z / bounds / _LARGE_MULTIPLIER)
    mean_squares = squares[0] / rows + squares[1] / max(size, 1.0) + squares[2] / bounds
    return Errors(
        primal,
        dual / dual_scale,
        -least,
        total / bounds,
        most,
        product_scale,
        mean_squares,
        multiplier / (1.0 + gradient),
    )
