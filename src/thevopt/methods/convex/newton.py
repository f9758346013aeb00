"""Solving Newton's equations accurately enough with a regularised factorisation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, largest
from thevopt.kkt.protocol import KKTSolver
from thevopt.kkt.refinement import least_residual
from thevopt.methods.convex.passes import Defect, Passes, Regularisation, Step

#: Regularisation as a share of the ratio between multipliers and variables: at first, and limits.
_FIRST_SHARE, _LEAST_SHARE, _GREATEST_SHARE = 1e-12, 1e-22, 1e-6
#: Regularisation adapts once an error reaches this share of what is allowed, by this factor.
_WARNING, _ADAPTATION = 0.3, 30.0
#: At first few steps are taken, as a new factorisation with adapted regularisation costs less.
_FIRST_KRYLOV_STEPS, _KRYLOV_STEPS = 2, 8
#: The relative residuals asked of an iterative KKT solver, for a direction and for a correction.
_DIRECTION_TOLERANCE, _CORRECTION_TOLERANCE = 1e-7, 1e-4


@dataclass(frozen=True)
class Allowance:
    """The errors that a direction may have: in the constraints, in the costs, and in the gap."""

    residuals: tuple[float, float]
    gap: float
    #: Rounding makes the largest error this large anyway. Regularisation has no such excuse, as it
    #: also bends the rows whose terms are small.
    noise: tuple[float, float] = (0.0, 0.0)

    @property
    def attainable(self) -> tuple[float, float]:
        return max(self.residuals[0], self.noise[0]), max(self.residuals[1], self.noise[1])

    def excess(self, defect: Defect) -> float:
        """Return the worst error as a multiple of its allowance; infinite if not a number."""
        errors = np.array([*defect.total, defect.effect]) / [*self.attainable, self.gap]
        return float(np.nan_to_num(errors.max(), nan=np.inf, posinf=np.inf))


class Newton:
    """The KKT solver with its proximal regularisation and refinement. Collective.

    Regularisation keeps static pivots stable, and bends the step. Each direction's error shows
    which of the two effects is the larger, and the next factorisation is adjusted against it.
    """

    def __init__(self, kkt: KKTSolver, passes: Passes) -> None:
        self.kkt, self._passes = kkt, passes
        self._primal_share = self._dual_share = _FIRST_SHARE
        self._added = Regularisation(0.0, 0.0, 0.0, 1.0)
        self.solves = 0

    def regularisation(self, mu: float, means: tuple[float, float]) -> Regularisation:
        primal, dual = means
        relaxed = min(1.0, self._primal_share / _FIRST_SHARE)
        self._added = Regularisation(
            self._primal_share * dual / primal,
            self._dual_share * primal / dual,
            max(mu, 0.0) * relaxed,
            primal,
        )
        return self._added

    def solve(self, vector: Floats, tolerance: float = _DIRECTION_TOLERANCE) -> None:
        self.solves += 1
        self.kkt.solve(vector, tolerance)

    def refine(self, step: Step, allowed: Allowance, *, thorough: bool) -> tuple[Step, float]:
        """Refine the direction, and return its new step and its excess over the allowance."""
        passes = self._passes
        defect = passes.defect(self._added)
        excess = allowed.excess(defect)
        if self.kkt.approximate:
            return step, 0.0 if np.isfinite(excess) else excess
        self._adapt(defect, allowed)
        steps = _KRYLOV_STEPS if thorough else _FIRST_KRYLOV_STEPS
        # A plain step needs no memory, and is mostly enough.
        for plain in (True, False):
            if not 1.0 < excess < np.inf:
                break
            if plain:
                self.solve(passes.cu, _CORRECTION_TOLERANCE)
            else:
                passes.cu[:] = self.correction(passes.cu, allowed.attainable, steps=steps)
            step = passes.complete_refined()
            passes.accept()
            excess = allowed.excess(passes.defect(self._added))
        return step, excess

    def correction(
        self,
        residual: Floats,
        allowed: tuple[float, float],
        *,
        steps: int = _KRYLOV_STEPS,
        regularised: bool = False,
    ) -> Floats:
        """Solve with the Newton matrix, to given errors in the constraints and in the costs."""
        passes, layout = self._passes, self._passes.form.layout
        comm = passes.form.tree.comm
        limits = list(zip(layout.sections, allowed[::-1] * 2, strict=True))
        metric = layout.weights()
        for section, limit in limits:
            metric[section] *= (min(allowed) / limit) ** 2

        def multiply(direction: Floats) -> Floats:
            image = passes.form.matrix.multiply(direction)
            if regularised:
                return image + passes.diagonal * direction
            for section, sign in zip(layout.sections, (1.0, -1.0), strict=False):
                image[section] += sign * passes.v[section] / passes.u[section] * direction[section]
            return image

        def enough(left: Floats) -> bool:
            return not comm.any(any(largest(left[s]) > 0.5 * limit for s, limit in limits))

        def solve(vector: Floats) -> None:
            self.solve(vector, _CORRECTION_TOLERANCE)

        return least_residual(multiply, solve, residual, metric, comm, enough, steps)

    def _adapt(self, defect: Defect, allowed: Allowance) -> None:
        """Lower a regularisation whose own error is too large; raise one against rounding."""
        shares = np.array([self._dual_share, self._primal_share])
        total, bent = np.array(defect.total), np.array(defect.bent)
        explained = total <= 2.0 * bent
        lower = bent > _WARNING * np.array(allowed.residuals)
        lower |= explained.all() and defect.effect > _WARNING * allowed.gap
        # Rounding in the constraints comes from a tiny primal diagonal, and the other way round.
        rounding = np.where(explained, 0.0, np.nan_to_num(total / allowed.attainable, nan=np.inf))
        raised = np.clip(np.sqrt(rounding[::-1]), _ADAPTATION, _ADAPTATION**3)
        # An error so large that the direction is useless outweighs one that refinement removes.
        lower &= raised == _ADAPTATION
        shares *= np.select([lower, rounding[::-1] > 1.0], [1.0 / _ADAPTATION, raised], 1.0)
        self._dual_share, self._primal_share = np.clip(shares, _LEAST_SHARE, _GREATEST_SHARE)
