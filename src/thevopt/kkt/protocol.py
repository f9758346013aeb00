"""What a method may ask of a KKT solver."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from thevopt.arrays import Floats


@dataclass(frozen=True)
class Inertia:
    """What the pivots of a factorisation showed, summed over all ranks."""

    #: Negative pivots minus constraints: 0 when the matrix has the inertia of a minimum.
    surplus_negative: int
    #: Pivots that were replaced, because rounding had destroyed them.
    repaired: int
    #: False if the counts are those of a preconditioner and not of the matrix.
    exact: bool = True


class KKTSolver(Protocol):
    """Solves `(matrix + diag(diagonal)) u = rhs` for a `TreeMatrix`. Every call is collective.

        [ H + D_x     J'   ]      D_x >= 0 and D_y >= 0,
        [    J      -D_y   ]      so `diagonal` is negative on the constraints.

    Vectors have the matrix's `layout`.
    """

    #: The value of the `kkt` key of the result.
    name: str
    krylov_iterations: int
    #: Solutions are inexact on purpose. A method takes them as they are, without refinement.
    approximate: bool

    def factor(self, diagonal: Floats, *, convex: bool = True) -> Inertia:
        """Prepare to solve with the matrix's present values. `diagonal` must stay unchanged.

        With `convex`, a pivot of the wrong sign can only be rounding error, and is repaired.
        Without it, signs are kept and counted.
        """

    def solve(self, vector: Floats, tolerance: float = 0.0) -> None:
        """Overwrite a right-hand side with the solution. The caller refines it if need be.

        An iterative solver may stop when the residual is `tolerance` times the right-hand side.
        """

    def strengthen(self) -> str | None:
        """Switch to something slower and more accurate, and say what; None if nothing is left.

        A method calls this when refinement fails, and then factors again.
        """

    def close(self) -> None:
        """Release what the garbage collector must not, such as PETSc objects."""
