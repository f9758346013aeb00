"""GMRES for as long as it is cheaper than the Thevenin solver would be, and then that."""

from __future__ import annotations

from collections.abc import Callable

from thevopt.arrays import Floats
from thevopt.kkt.gmres import GmresSolver
from thevopt.kkt.protocol import Inertia, KKTSolver

#: One factorisation's solves may take this many times their allowance, out of earlier savings.
_OVERDRAFT = 3


class AutomaticSolver:
    """Counts GMRES's iterations against an `allowance` for each factorisation.

    Counts decide and not clocks, so that all ranks agree, and a solve can be repeated.
    """

    approximate = False

    def __init__(
        self,
        iterative: GmresSolver,
        direct: Callable[[], KKTSolver],
        allowance: int,
        note: Callable[[str], None],
    ) -> None:
        self._iterative, self._make_direct, self._note = iterative, direct, note
        self._solver: KKTSolver = iterative
        self._allowance = allowance
        #: The count of iterations at which GMRES has cost more than it has saved.
        self._limit = 0
        self.name, self.krylov_iterations = iterative.name, 0

    def factor(self, diagonal: Floats, *, convex: bool = True) -> Inertia:
        self._last = diagonal, convex
        most = self.krylov_iterations + _OVERDRAFT * self._allowance
        self._limit = min(self._limit + self._allowance, most)
        return self._solver.factor(diagonal, convex=convex)

    def solve(self, vector: Floats, tolerance: float = 0.0) -> None:
        iterative = self._iterative
        if self._solver is iterative:
            side, before = vector.copy(), self.krylov_iterations
            iterative.limit(max(1, self._limit - before))
            iterative.solve(vector, tolerance)
            self.krylov_iterations = iterative.krylov_iterations
            if iterative.converged:
                return
            spent = self.krylov_iterations - before
            self._note(self._switch(f"GMRES has stalled, or costs more ({spent} iterations)"))
            self._solver.factor(self._last[0], convex=self._last[1])
            vector[:] = side
        self._solver.solve(vector, tolerance)

    def strengthen(self) -> str | None:
        if self._solver is self._iterative:
            return self._switch("GMRES's directions are not accurate enough")
        return self._solver.strengthen()

    def close(self) -> None:
        self._solver.close()

    def _switch(self, cause: str) -> str:
        self._iterative.close()
        self._solver = self._make_direct()
        self.name = self._solver.name
        return f"{cause}, so --kkt auto changes to the Thevenin solver"
