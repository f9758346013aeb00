"""The two inner iterations of Conejo, Nogales and Prieto that are inexact on purpose."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from thevopt.arrays import Floats
from thevopt.kkt.gmres import GmresSolver
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.protocol import Inertia

#: Steps of the power method. The growth over their second half estimates a spectral radius.
_POWER_STEPS = 40
#: Figure 3's J, for which the paper gives no value, and its largest tolerance.
_REFINEMENTS, _LOOSEST = 10, 0.95
#: What `strengthen` does to the largest tolerance, and where that ends.
_TIGHTENING, _TIGHTEST = 1e-2, 1e-12


class SimpleSolver(GmresSolver):
    """Section 3.1: the preconditioner's solution is the direction, equation (24)."""

    name = "simple"
    approximate = True
    _factored = False

    def factor(self, diagonal: Floats, *, convex: bool = True) -> Inertia:
        self._factored = True
        return super().factor(diagonal, convex=convex)

    def spectral_radius(self) -> float:
        """Estimate that of `I - inv(preconditioner) K`, equation (25). Collective."""
        error = np.random.default_rng(self._comm.rank).standard_normal(self.assembly.size)
        growths = []
        for _ in range(_POWER_STEPS):
            error -= self._precondition(self.assembly.multiply(error))
            growths.append(self._norm(error))
            if not 0.0 < growths[-1] < np.inf:
                return 0.0 if growths[-1] == 0.0 else np.inf
            error /= growths[-1]
        return float(np.exp(np.log(growths[_POWER_STEPS // 2 :]).mean()))

    def close(self) -> None:
        if self._factored:
            radius = self.spectral_radius()
            verdict = (
                "below 1, so it converges near this point"
                if radius < 1.0
                else "not below 1, so it need not converge: --kkt gmres corrects its directions"
            )
            self._note(f"the simple iteration's spectral radius is about {radius:.3g}, {verdict}")
        super().close()

    def _configure(self, restart: int) -> None:
        self.ksp.setType("preonly")


class RefiningSolver(GmresSolver):
    """Figure 3: refinement while it helps, then GMRES to a tolerance that follows the progress."""

    name = "refine"
    approximate = True

    def __init__(
        self, matrix: TreeMatrix, preconditioner: str, note: Callable[[str], None]
    ) -> None:
        super().__init__(matrix, preconditioner, note)
        #: The paper's t, and the residuals r of the last two outer iterations.
        self.tolerance: float | None = None
        self._before, self._latest = 0.0, 0.0
        self._loosest = _LOOSEST

    def factor(self, diagonal: Floats, *, convex: bool = True) -> Inertia:
        if self.tolerance is not None and self._latest:
            ratio = self._before / self._latest
            self.tolerance *= 1.25 if ratio > 1.0 else 0.25 if ratio < 0.99 else 0.75
            self.tolerance = min(max(self.tolerance, _TIGHTEST), self._loosest)
            self._before, self._latest = self._latest, 0.0
        return super().factor(diagonal, convex=convex)

    def strengthen(self) -> str | None:
        if self.tolerance is None or self.tolerance <= _TIGHTEST:
            return None
        self.tolerance = self._loosest = max(_TIGHTEST, _TIGHTENING * self.tolerance)
        return f"a direction was too rough, so GMRES's tolerance stays below {self._loosest:.0e}"

    def _configure(self, restart: int) -> None:
        self.ksp.setType("gmres")
        self.ksp.setInitialGuessNonzero(True)
        self._set_restart(restart)

    def _solved(self, side: Floats, tolerance: float) -> Floats:
        direction = self._precondition(side)
        residual = side - self.assembly.multiply(direction)
        size = self._norm(residual)
        for _ in range(_REFINEMENTS):
            refined = direction + self._precondition(residual)
            residual = side - self.assembly.multiply(refined)
            before, size = size, self._norm(residual)
            if self.tolerance is None and size > 0.0:
                self.tolerance = min(0.8 * before / size, _LOOSEST)
            if not size < before:
                break
            direction = refined
        # With a guess, KSP measures against the preconditioned right-hand side, as the paper does.
        direction = self._iterate(side, self.tolerance or _LOOSEST, direction)
        self._latest = self._norm(side - self.assembly.multiply(direction))
        return direction
