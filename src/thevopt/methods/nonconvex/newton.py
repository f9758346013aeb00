"""Newton directions of the barrier problem, with the inertia correction of Section 3.1.

The bounds' multipliers and the extras are eliminated, which leaves

    [ H + Sigma_x + shift     J'                        ] [ dx ]
    [ J                      -sum 1 / (Sigma_e + shift) ] [ dy ]
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.nonconvex.program import Point, Program
from thevopt.methods.nonconvex.system import System

#: The first shift ever, the least and the greatest (Algorithm IC).
_FIRST_SHIFT, _LEAST_SHIFT, _GREATEST_SHIFT = 1e-4, 1e-20, 1e30
#: The factors by which a shift shrinks between iterations, grows, and grows the first time.
_SHRINK, _GROW, _FIRST_GROW = 1.0 / 3.0, 8.0, 100.0
#: Without exact inertia, a step must see this much curvature (Chiang and Zavala 2016).
_LEAST_CURVATURE = 1e-12
#: The relative residual of the linear system for a step, and for an estimate.
ACCURATE, ROUGH = 1e-8, 1e-3


@dataclass(frozen=True)
class Direction:
    w: Floats
    gaps: Floats
    y: Floats
    z: Floats
    #: Whether the linear system was solved well enough.
    accurate: bool


class Newton:
    """Factors the matrix of one iterate at a time, and solves with it. All calls are collective."""

    def __init__(self, program: Program, system: System) -> None:
        self.program, self.system = program, system
        #: The multiple of the identity that is added to the Hessian now, and the last but 0.
        self.shift = self._last_shift = 0.0
        self._exact = True

    def factorisations(self, point: Point) -> Iterator[float]:
        """Factor with ever larger shifts, and yield each that gives the inertia of a minimum."""
        self._point, self._ratios = point, point.z / point.primal.gaps
        sigma = self.program.on_entries(self._ratios)
        if self.program.pull is not None:
            sigma[: self.program.flat.n] += self.program.pull
        self.system.load(point.slopes.jacobians, point.hessians)
        self._last_shift = self.shift or self._last_shift
        for shift in self._shifts():
            self.shift, self._diagonal = shift, sigma + shift
            if self._factor():
                yield self.shift

    def _shifts(self) -> Iterator[float]:
        last = self._last_shift
        yield 0.0
        shift = max(_LEAST_SHIFT, _SHRINK * last) if last else _FIRST_SHIFT
        while shift < _GREATEST_SHIFT:
            yield shift
            shift *= _GROW if last and shift < 1e5 * last else _FIRST_GROW

    def _factor(self) -> bool:
        program, n = self.program, self.program.flat.n
        self._compliance = 1.0 / self._diagonal[n:]
        inertia = self.system.factor(self._diagonal[:n], program.on_rows(self._compliance))
        self._exact = inertia.exact
        return inertia.surplus_negative <= 0 or not inertia.exact

    def direction(
        self,
        mu: float,
        *,
        residuals: Floats | None = None,
        bend: Floats | None = None,
        tolerance: float | None = None,
    ) -> Direction:
        """Aim each product of a gap and its multiplier at `mu`, less `bend`.

        `residuals` replaces those of the rows, for a second-order correction.
        """
        program, point, n = self.program, self._point, self.program.flat.n
        pushes = (mu if bend is None else mu - bend) / point.primal.gaps
        side = (
            program.on_entries(program.signs * (pushes - mu * program.damping)) - point.lagrangian
        )
        rows = point.primal.residuals if residuals is None else residuals
        rows = rows + program.on_rows(program.extra_signs * self._compliance * side[n:])
        dx, dy, accurate = self.system.solve(side[:n], -rows, tolerance or ACCURATE)
        extras = self._compliance * (side[n:] - program.extra_signs * dy[program.extra_rows])
        dw = np.concatenate([dx, extras])
        gaps = program.signs * dw[program.places]
        return Direction(dw, gaps, dy, pushes - point.z - self._ratios * gaps, accurate)

    def curvature(self, dw: Floats) -> tuple[float, float]:
        """Return dw' (H + Sigma + shift) dw and dw' dw."""
        bent = self.system.curvature(dw[: self.program.flat.n])
        diagonal, square = self.program.flat.comm.allreduce([self._diagonal @ dw**2, dw @ dw])
        return bent + diagonal, square

    def acceptable(self, direction: Direction) -> bool:
        """Tell whether a direction is accurate and, if the inertia is unknown, curves upward."""
        if self._exact or not direction.accurate:
            return direction.accurate
        curvature, square = self.curvature(direction.w)
        return curvature >= _LEAST_CURVATURE * square

    def downhill(self) -> Floats | None:
        """Look for a direction along the constraints in which the unshifted matrix curves down.

        This is inverse iteration with the shifted matrix that was factored last.
        """
        program, n = self.program, self.program.flat.n
        dw = np.random.default_rng(program.flat.comm.rank).standard_normal(len(program.lower))
        for _ in range(20):
            rows = program.on_rows(program.extra_signs * self._compliance * dw[n:])
            dx, dy, _ = self.system.solve(dw[:n], -rows, ACCURATE)
            extras = self._compliance * (dw[n:] - program.extra_signs * dy[program.extra_rows])
            dw = np.concatenate([dx, extras])
            curvature, square = self.curvature(dw)
            if not square > 0.0:
                return None
            dw /= np.sqrt(square)
            if curvature / square - self.shift < -0.01 * self.shift - 1e-6:
                return dw
        return None
