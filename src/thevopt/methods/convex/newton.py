"""Solving Newton's equations accurately enough with a regularised factorisation."""

from __future__ import annotations

import os
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.kkt.protocol import KKTSolver
from thevopt.kkt.refinement import least_residual
from thevopt.methods.convex.passes import Defect, Passes, Regularisation, Step


def T(name: str, default: float) -> float:
    return float(os.environ.get("T_" + name, default))


#: Regularisation as a share of the ratio between multipliers and variables: at first, and limits.
_FIRST_SHARE, _LEAST_SHARE, _GREATEST_SHARE = T("REG", 1e-12), 1e-22, 1e-6
#: Regularisation adapts once an error reaches this share of what is allowed.
_WARNING = 0.3
_KRYLOV_STEPS = 8
#: The relative residuals asked of an iterative KKT solver, for a direction and for a correction.
_DIRECTION_TOLERANCE, _CORRECTION_TOLERANCE = 1e-7, 1e-4


@dataclass(frozen=True)
class Allowance:
    """The errors that a direction may have: in the constraints, in the costs, and in the gap."""

    residuals: tuple[float, float]
    gap: float

    def excess(self, defect: Defect) -> float:
        """Return the worst error as a multiple of its allowance; infinite if not a number."""
        errors = np.array([*defect.total, defect.effect]) / [*self.residuals, self.gap]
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
            primal * T("FREE", 1.0),
        )
        return self._added

    def solve(self, vector: Floats, tolerance: float = _DIRECTION_TOLERANCE) -> None:
        self.solves += 1
        self.kkt.solve(vector, tolerance)

    def refine(self, step: Step, allowed: Allowance) -> tuple[Step, float]:
        """Refine the direction, and return its new step and its excess over the allowance."""
        passes = self._passes
        defect = passes.defect(self._added)
        excess = allowed.excess(defect)
        if self.kkt.approximate:
            return step, 0.0 if np.isfinite(excess) else excess
        self._adapt(defect, allowed)
        self.last = (excess, defect, allowed)
        # A plain step needs no memory, and is mostly enough.
        for plain in (True, False):
            if not 1.0 < excess < np.inf:
                break
            if plain:
                self.solve(passes.cu, _CORRECTION_TOLERANCE)
            else:
                passes.cu[:] = self.correction(passes.cu, allowed.residuals)
            step = passes.complete_refined()
            passes.accept()
            excess = allowed.excess(passes.defect(self._added))
        return step, excess

    def correction(self, residual: Floats, allowed: tuple[float, float]) -> Floats:
        """Solve with the matrix that has no regularisation, to errors in constraints and costs."""
        passes, layout = self._passes, self._passes.form.layout
        comm = passes.form.tree.comm
        limits = list(zip(layout.sections, allowed[::-1] * 2, strict=True))
        metric = layout.weights()
        for section, limit in limits:
            metric[section] *= (min(allowed) / limit) ** 2

        def multiply(direction: Floats) -> Floats:
            image = passes.form.matrix.multiply(direction)
            for section, sign in zip(layout.sections, (1.0, -1.0), strict=False):
                image[section] += sign * passes.v[section] / passes.u[section] * direction[section]
            return image

        def enough(left: Floats) -> bool:
            return not comm.any(any((np.abs(left[s]) > 0.5 * limit).any() for s, limit in limits))

        def solve(vector: Floats) -> None:
            self.solve(vector, _CORRECTION_TOLERANCE)

        return least_residual(multiply, solve, residual, metric, comm, enough, _KRYLOV_STEPS)

    def _adapt(self, defect: Defect, allowed: Allowance) -> None:
        """Lower a regularisation whose own error is too large; raise one against rounding."""
        shares = np.array([self._dual_share, self._primal_share])
        total, rounding = (np.array(e) / allowed.residuals for e in (defect.total, defect.rounding))
        bent = total > 2.0 * rounding
        if defect.effect > _WARNING * allowed.gap:
            total = np.maximum(total, defect.effect / allowed.gap)
        shares[bent & (total > _WARNING)] *= T("DOWN", 0.03)
        # Rounding in the constraints comes from a tiny primal diagonal, and the other way round.
        shares[(~bent & ~(rounding <= 1.0))[::-1] & ~(bent & (total > _WARNING))] *= T("UP", 30.0)
        self._dual_share, self._primal_share = np.clip(shares, _LEAST_SHARE, _GREATEST_SHARE)
