"""The two-stage quadratic program of Bertsekas's Section 4, in the paper's letters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.errors import InputError
from thevopt.models.checking import numbers, sparse_matrix
from thevopt.problem.block import Block
from thevopt.problem.problem import Problem


@dataclass(frozen=True, eq=False)
class Outcome:
    """A second stage: `probability (1/2 y' R y + w' y)`, where `A x + B y = c` and `D y = d`."""

    R: Any
    w: ArrayLike
    A: Any
    B: Any
    c: ArrayLike
    D: Any = None
    d: ArrayLike = ()
    probability: float = 1.0

    def block(self) -> Block:
        """Return the outcome as a block that reads `x`, such as for `Equivalent.of`."""
        from scipy import sparse

        w, c, d = (numbers(name, getattr(self, name)).ravel() for name in "wcd")
        a = sparse_matrix("A", self.A, len(c), None)
        own = np.zeros((0, len(w))) if self.D is None else self.D
        rows = [sparse_matrix("B", self.B, len(c), len(w)), sparse_matrix("D", own, len(d), len(w))]
        return Block(
            w,
            hessian=self.R,
            lower=-np.inf,
            matrix=sparse.vstack(rows),
            coupling=sparse.vstack([a, sparse.csr_matrix((len(d), a.shape[1]))]),
            row_lower=np.append(c, d),
            row_upper=np.append(c, d),
            weight=self.probability,
        )


class StochasticQP(Problem):
    """Minimise `1/2 x' P x - v' x` plus the outcomes' costs, subject to `E x = e`: equation (27).

    `outcomes` is a list, or a function of an index below `count` that each rank calls for its own
    outcomes. In the result, `root.values` is `x`, and `block(j).values` is outcome j's `y`.
    """

    def __init__(
        self,
        P: Any,
        v: ArrayLike,
        outcomes: Callable[[int], Outcome] | Sequence[Outcome],
        count: int | None = None,
        *,
        E: Any = None,
        e: ArrayLike = (),
    ) -> None:
        outcome = outcomes if callable(outcomes) else outcomes.__getitem__

        def block(index: int) -> Block:
            try:
                return outcome(index).block()
            except InputError as error:
                raise InputError(f"outcome {index}: {error}") from None

        cost, sides = -numbers("v", v).ravel(), numbers("e", e).ravel()
        matrix = sparse_matrix(
            "E", np.zeros((0, len(cost))) if E is None else E, len(sides), len(cost)
        )
        root = Block(
            cost, hessian=P, lower=-np.inf, matrix=matrix, row_lower=sides, row_upper=sides
        )
        super().__init__(root, block, count if callable(outcomes) else len(outcomes))
