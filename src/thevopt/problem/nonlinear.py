"""A batch of one block with smooth functions on top of its linear and quadratic terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.problem.batch import Batch
from thevopt.problem.tree import Tree


class Functions(Protocol):
    """Smooth functions of `v`: a block's own variables, then its port variables.

    Rows are the block's own constraints, then its terms in its port constraints. A batch may
    have further variables and rows at the end, which the functions ignore. Where a function is
    not defined it gives NaN. The caller changes no array that it gets.
    """

    @property
    def jacobian_entries(self) -> int:
        """How many leading entries of the batch's `matrix` are theirs."""

    @property
    def hessian_entries(self) -> int:
        """How many leading entries of the batch's `hessian` are theirs."""

    def values(self, v: Floats) -> tuple[float, Floats]:
        """Return the objective and the leading rows."""

    def derivatives(self, v: Floats) -> tuple[Floats, Floats]:
        """Return the leading part of the objective's gradient, and the Jacobian's entries."""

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


class Terms:
    """Evaluates any batch, without its weights. Arrays have one row for each block.

    `v` is the own and then the port variables, and rows are the own and then the port
    constraints. Derivatives have the patterns of the batch's `matrix` and `hessian`.
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.columns = batch.variables + len(batch.port_variables)
        self.rows = batch.constraints + len(batch.port_constraints)
        self._functions = batch.functions if isinstance(batch, NonlinearBatch) else None
        self._sign = batch.sign if isinstance(batch, NonlinearBatch) else 1.0
        linear = self._functions.jacobian_entries if self._functions else 0
        quadratic = self._functions.hessian_entries if self._functions else 0
        self._linear = batch.matrix.rows[linear:], batch.matrix.columns[linear:]
        self._quadratic = batch.hessian.rows[quadratic:], batch.hessian.columns[quadratic:]
        self._slopes = self._each(batch.matrix.values.rows()[:, linear:])
        self._curvatures = self._each(batch.hessian.values.rows()[:, quadratic:])
        self._halved = self._curvatures * np.where(np.equal(*self._quadratic), 0.5, 1.0)
        self._cost = np.zeros((batch.count, self.columns))
        self._cost[:, : batch.variables] = batch.cost.rows()
        self._constant = batch.constant.rows()[:, 0]

    def _each(self, rows: Floats) -> Floats:
        return np.broadcast_to(rows, (self.batch.count, rows.shape[1]))

    def values(self, v: Floats) -> tuple[Floats, Floats]:
        """Return the objectives and the rows."""
        objectives = self._constant + (self._cost * v).sum(axis=1)
        if self._halved.size:
            one, other = self._quadratic
            objectives += (self._halved * v[:, one] * v[:, other]).sum(axis=1)
        rows = add_up(self._linear[0], self._slopes * v.take(self._linear[1], axis=1), self.rows)
        if self._functions:
            objective, leading = self._functions.values(v[0])
            objectives += self._sign * objective
            rows[0, : len(leading)] += leading
        return objectives, rows

    def derivatives(self, v: Floats) -> tuple[Floats, Floats]:
        """Return the objectives' gradients and the Jacobians' entries."""
        gradients = self._cost.copy()
        if self._halved.size:
            one, other = self._quadratic
            gradients += add_up(one, self._halved * v[:, other], self.columns)
            gradients += add_up(other, self._halved * v[:, one], self.columns)
        if not self._functions:
            return gradients, self._slopes
        leading, entries = self._functions.derivatives(v[0])
        gradients[0, : len(leading)] += self._sign * leading
        return gradients, np.concatenate([entries, self._slopes[0]])[None, :]

    def hessian(self, v: Floats, factors: Floats, multipliers: Floats) -> Floats:
        """Return the entries of the Hessians of `factor * objective + multipliers' rows`."""
        constant = factors[:, None] * self._curvatures
        if not self._functions:
            return constant
        entries = self._functions.hessian(v[0], self._sign * float(factors[0]), multipliers[0])
        return np.concatenate([entries, constant[0]])[None, :]


def add_up(places: Integers, values: Floats, length: int) -> Floats:
    """Sum each row of `values` into a row of some length."""
    count = len(values)
    if count > 1:
        places = (places + length * np.arange(count)[:, None]).ravel()
    sums = np.bincount(places, values.ravel(), count * length)
    return sums.astype(np.float64, copy=False).reshape(count, length)
