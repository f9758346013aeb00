"""A batch of one block with smooth functions on top of its linear and quadratic terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

from thevopt.arrays import Floats
from thevopt.problem.batch import Batch
from thevopt.problem.tree import Tree


class Functions(Protocol):
    """Smooth functions of `v`: a block's own variables, then its port variables.

    Rows are the block's own constraints, then its terms in its port constraints. Where a
    function is not defined it gives NaN. The caller changes no array that it gets.
    """

    #: How many leading entries of the batch's `matrix`, and of its `hessian`, are theirs.
    jacobian_entries: int
    hessian_entries: int

    def values(self, v: Floats) -> tuple[float, Floats]:
        """Return the objective and the leading rows."""

    def derivatives(self, v: Floats) -> tuple[Floats, Floats]:
        """Return the objective's gradient and the Jacobian's entries."""

    def hessian(self, v: Floats, factor: float, multipliers: Floats) -> Floats:
        """Return the entries of the Hessian of `factor * objective + multipliers' rows`."""


@dataclass(frozen=True, kw_only=True)
class NonlinearBatch(Batch):
    """One block whose objective and rows are those of a `Batch` plus `functions`.

    The leading entries of `matrix` and `hessian` only give the patterns of the functions'
    derivatives, and their values are not read.
    """

    functions: Functions
    #: Where the block's own variables start.
    start: Floats
    #: The factor of the functions' objective: -1 once the batch is negated.
    sign: float = 1.0
    #: The factors from the variables, and then the rows, to the units in which users get them.
    units: Floats | None = None

    def negated(self) -> NonlinearBatch:
        opposite = super().negated()
        assert isinstance(opposite, NonlinearBatch)
        return replace(opposite, sign=-self.sign)


def is_nonlinear(tree: Tree) -> bool:
    """Tell whether any block has nonlinear functions. Collective."""
    return tree.anywhere(lambda batch: isinstance(batch, NonlinearBatch))
