"""The iterative KKT solver: PETSc's GMRES on the distributed matrix (Conejo et al., Figure 2)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.kkt.assembly import Assembly
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.preconditioners import PRECONDITIONERS, Preconditioner
from thevopt.kkt.protocol import Inertia
from thevopt.parallel import petsc

#: The relative residual that is sought if the method names none.
_TOLERANCE = 1e-10
#: Restarts lose the few large eigenvalues that the ports cause, so they are as rare as memory
#: allows: the basis has at most this many vectors, and on any rank at most this many bytes.
_LONGEST_BASIS, _BASIS_BYTES, _SHORTEST_BASIS = 500, 1 << 30, 30
_DIAGONAL_BASIS = 100
_CYCLES = 2
#: For one triangle's entry: both halves in PETSc, the map that refills them, a copy, and factors.
_BYTES_PER_ENTRY = 250


class GmresSolver:
    """Solves with KSP, preconditioned by the ranks' own factors. PETSc's options override its."""

    name = "gmres"
    approximate = False

    def __init__(
        self, matrix: TreeMatrix, preconditioner: str, note: Callable[[str], None]
    ) -> None:
        library = petsc.require(matrix.comm, f"--kkt {self.name}")
        self._comm, self._note = matrix.comm, note
        self.assembly = Assembly(matrix)
        self._shell = PreconditionerShell(self.assembly, preconditioner)
        self._solution, self._side = self.assembly.mat.createVecs()
        self.ksp = library.KSP().create(petsc.communicator(matrix.comm))
        self.ksp.setName("KKT solver")
        self.ksp.setOperators(self.assembly.mat)
        self._pc = self.ksp.getPC()
        self._pc.setType("python")
        self._pc.setPythonContext(self._shell)
        self._configure(restart_length(matrix, preconditioner))
        self.ksp.setTolerances(rtol=_TOLERANCE, atol=0.0, divtol=1e300)
        try:
            self.ksp.setFromOptions()
        except library.Error as error:
            GmresSolver.close(self)
            raise _refusal(error) from None
        self._user_tolerance = library.Options().hasName("ksp_rtol")
        self.krylov_iterations = 0
        #: Whether the latest solve reached its tolerance.
        self.converged = True
        self._warned = False
        self._nothing_dropped = preconditioner != "diagonal" and not matrix.tree.sizes.ports

    def factor(self, diagonal: Floats, *, convex: bool = True) -> Inertia:
        self.assembly.refill(diagonal)
        used = self._pc.getType() == "python"
        counts = self._shell.update(convex) if used else np.zeros(2)
        surplus, repaired = self._comm.allreduce(counts)
        return Inertia(int(surplus), int(repaired), exact=used and self._nothing_dropped)

    def solve(self, vector: Floats, tolerance: float = 0.0) -> None:
        side = self.assembly.side(vector)
        self.assembly.write(self._solved(side, tolerance), vector)

    def limit(self, iterations: int) -> None:
        """Let the next solve take no more iterations than these."""
        self.ksp.setTolerances(max_it=iterations)

    def strengthen(self) -> str | None:
        return None

    def close(self) -> None:
        for each in (self._pc, self.ksp, self._solution, self._side):
            each.destroy()
        self._shell.close()
        self.assembly.close()

    def _configure(self, restart: int) -> None:
        # Blocks without their ports are nearly singular. The flexible form keeps each solution
        # with them, where plain GMRES would solve once more and lose what it had gained.
        self.ksp.setType("fgmres")
        self._set_restart(restart)

    def _set_restart(self, restart: int) -> None:
        self.ksp.setGMRESRestart(restart)
        self.ksp.setTolerances(max_it=_CYCLES * restart)
        if_needed = 1
        petsc.call("KSPGMRESSetCGSRefinementType", self.ksp, if_needed)

    def _solved(self, side: Floats, tolerance: float) -> Floats:
        solution = self._iterate(side, max(tolerance, _TOLERANCE))
        if not self.converged and not self._warned:
            self._warned = True
            self._note(
                f"GMRES stopped short of its tolerance after {self.ksp.getIterationNumber()} "
                "iterations; if the solve fails, try another --preconditioner or --kkt thevenin"
            )
        return solution

    def _iterate(self, side: Floats, tolerance: float, guess: Floats | None = None) -> Floats:
        if not self._user_tolerance:
            self.ksp.setTolerances(rtol=tolerance)
        self._side.array[:] = side
        self._solution.array[:] = 0.0 if guess is None else guess
        try:
            self.ksp.solve(self._side, self._solution)
        except petsc.module().Error as error:
            if self._pc.getType() == "python":
                raise
            raise _refusal(error) from None
        if self.ksp.getType() != "preonly":
            self.krylov_iterations += self.ksp.getIterationNumber()
        self.converged = self.ksp.getConvergedReason() > 0
        return self._solution.array_r.copy()

    def _precondition(self, side: Floats) -> Floats:
        self._side.array[:] = side
        self._pc.apply(self._side, self._solution)
        return self._solution.array_r.copy()

    def _norm(self, values: Floats) -> float:
        return float(np.sqrt(self._comm.sum(float(values @ values))))


class PreconditionerShell:
    """What PETSc calls. It gives the preconditioner its name in -ksp_view and -log_view."""

    def __init__(self, assembly: Assembly, name: str) -> None:
        self._assembly, self._name = assembly, name
        self._preconditioner: Preconditioner | None = None
        event = petsc.module().Log.Event
        self._factoring, self._solving = event("ThevoptFactor"), event("ThevoptSolve")

    def update(self, convex: bool) -> Floats:
        with self._factoring:
            if self._preconditioner is None:
                self._preconditioner = PRECONDITIONERS[self._name](self._assembly)
            return self._preconditioner.update(convex)

    def apply(self, _: Any, side: Any, solution: Any) -> None:
        assert self._preconditioner is not None
        with self._solving:
            solution.array[:] = self._preconditioner.apply(side.array_r)

    def view(self, _: Any, viewer: Any) -> None:
        sizes = self._assembly.matrix.tree.sizes
        viewer.printfASCII(f"thevopt {self._name}: {sizes.blocks} blocks, {sizes.ports} ports\n")

    def close(self) -> None:
        if self._preconditioner is not None:
            self._preconditioner.close()


def _refusal(error: Exception) -> InputError:
    """Turn PETSc's complaint about an option into the user's mistake that it is."""
    cause = str(error).strip().splitlines()[-1].split("] ", 1)[-1]
    return InputError(f"PETSc cannot use its options: {cause}")


def restart_length(matrix: TreeMatrix, preconditioner: str) -> int:
    """Return the vectors in GMRES's basis, each with its preconditioned twin. Collective."""
    fitting = _BASIS_BYTES // (16 * max(1, int(matrix.comm.max(matrix.layout.size))))
    if preconditioner == "diagonal":
        # No length is enough for it, and the cost of a cycle grows with the square.
        fitting = min(fitting, _DIAGONAL_BASIS)
    else:
        # The error has at most rank 2 * ports. After that only a restart removes rounding errors.
        fitting = min(fitting, 2 * matrix.tree.sizes.ports + _SHORTEST_BASIS)
    return min(_LONGEST_BASIS, max(_SHORTEST_BASIS, fitting))


def memory(matrix: TreeMatrix) -> int:
    """Return the bytes of the matrix, its copies and a short basis on this rank."""
    entries = sum(part.tiling.count * len(part.rows) for part in matrix.parts)
    return _BYTES_PER_ENTRY * entries + 8 * matrix.layout.size * (
        matrix.vectors + 2 * _SHORTEST_BASIS
    )
