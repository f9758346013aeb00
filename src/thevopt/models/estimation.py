"""Least squares with parameters that are local to a group of measurements, and shared ones."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats
from thevopt.errors import InputError, InputWarning
from thevopt.models.checking import numbers, sparse_matrix
from thevopt.models.equivalent import Equivalent
from thevopt.problem.block import Block
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result
from thevopt.problem.tree import Tree

#: A group with more entries than this in its dense matrices is reduced as a sparse block.
_DENSE_ENTRIES = 1_000_000
#: What is left of a unit of information about the shared parameters below this is rounding error.
_INFORMATION_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Measurements:
    """`observed = local @ x + shared @ z + noise`, where the noise has this standard `deviation`.

    The matrices are dense or sparse, with a row for each measurement. `local` may be None.
    """

    local: Any
    shared: Any
    observed: ArrayLike
    deviation: ArrayLike = 1.0


@dataclass(frozen=True)
class LeastSquaresResult(Result):
    """A result whose objective is half the sum of the squared, standardised residuals."""

    shared: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    #: Of the shared parameters. None if the measurements do not determine them.
    covariance: Floats | None = field(default=None, repr=False)

    def local(self, group: int) -> Floats | None:
        """Return a group's own parameters, or None if another rank owns it."""
        block = self.block(group)
        return None if block is None else block.values[: len(block.values) - len(block.duals)]


class LeastSquaresProblem(Problem):
    """Estimate `shared` parameters, and each group's own, from groups of `Measurements`.

    `groups` is a list, or a function of an index below `count` that each rank calls for its own
    groups. The residuals are variables, so the condition number is not squared. The sum of the
    groups' equivalents is the information matrix, and its inverse the covariance.
    """

    def __init__(
        self,
        groups: Callable[[int], Measurements] | Sequence[Measurements],
        shared: int,
        count: int | None = None,
    ) -> None:
        if shared < 1:
            raise InputError("shared is the number of shared parameters, and must be at least 1")
        self._group = groups if callable(groups) else groups.__getitem__
        self._shared = shared
        root = Block(np.zeros(shared), lower=-np.inf)
        super().__init__(root, self._residuals, count if callable(groups) else len(groups))

    def _standardised(self, index: int) -> tuple[Any, Any, Floats]:
        from scipy import sparse

        group = self._group(index)
        try:
            observed = numbers("observed", group.observed).ravel()
            rows = len(observed)
            deviation = numbers("deviation", group.deviation, (rows,))
            if not rows or not (deviation > 0.0).all():
                raise InputError("it needs measurements, with positive deviations")
            given = np.zeros((rows, 0)) if group.local is None else group.local
            local = sparse_matrix("local", given, rows, None)
            shared = sparse_matrix("shared", group.shared, rows, self._shared)
        except InputError as error:
            raise InputError(f"group {index}: {error}") from None
        scale = sparse.diags(1.0 / deviation)
        return scale @ local, scale @ shared, observed / deviation

    def _residuals(self, index: int) -> Block:
        from scipy import sparse

        local, shared, observed = self._standardised(index)
        rows, own = local.shape
        return Block(
            np.zeros(own + rows),
            hessian=sparse.diags(np.repeat([0.0, 1.0], [own, rows])).tocsr(),
            lower=-np.inf,
            matrix=sparse.hstack([local, sparse.identity(rows)]),
            coupling=shared,
            row_lower=observed,
            row_upper=observed,
        )

    def _information(self, index: int) -> Floats:
        """Return a group's equivalent, above the information if its own parameters were known."""
        local, shared, _ = self._standardised(index)
        both = np.zeros((self._shared + 1, self._shared))
        both[-1] = shared.multiply(shared).sum(axis=0)
        if local.shape[0] * (local.shape[1] + self._shared) > _DENSE_ENTRIES:
            equivalent = Equivalent.of(self._residuals(index))
            both[np.ix_(equivalent._places, equivalent._places)] = equivalent.matrix
            return both
        a, b = local.toarray(), shared.toarray()
        if a.size:
            a /= np.maximum(np.linalg.norm(a, axis=0), np.finfo(float).tiny)
            b -= a @ np.linalg.lstsq(a, b, rcond=None)[0]
        both[:-1] = b.T @ b
        return both

    def _conclude(self, result: Result, tree: Tree) -> Result:
        own = np.zeros((self._shared + 1, self._shared))
        with tree.comm.shared_errors():
            for block in result.local_blocks():
                own += self._information(block.path[0]) if block.path else 0.0
        total = tree.comm.allreduce(own)
        scale = 1.0 / np.sqrt(np.where(total[-1] > 0.0, total[-1], 1.0))
        values, vectors = np.linalg.eigh(scale[:, None] * total[:-1] * scale)
        covariance = None
        if values[0] > _INFORMATION_TOLERANCE:
            covariance = scale[:, None] * ((vectors / values) @ vectors.T) * scale
        else:
            loosest = np.abs(vectors[:, 0]).argmax()
            cause = f"the measurements do not determine shared parameter {loosest}"
            warnings.warn(InputWarning(f"{cause}, so there is no covariance"), stacklevel=2)
        assert result.root is not None
        concluded = LeastSquaresResult(**vars(result))
        return replace(concluded, shared=result.root.values, covariance=covariance)
