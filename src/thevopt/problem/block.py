"""A block as users write it, and its translation into a batch of one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.problem.batch import Batch, Entries, Values, default_block_name

#: Bounds of this size and beyond are infinite, as in MPS files.
INFINITE_BOUND = 1e20
#: How far a Hessian may be from its transpose, relative to its largest entry: rounding only.
_SYMMETRY_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Block:
    """A linear or quadratic block with variables `x`.

        objective     weight * (constant + cost' x + 1/2 x' hessian x
                                + x' cross_hessian z + 1/2 z' linking_hessian z)
        constraints   row_lower <= matrix x + coupling z <= row_upper
        bounds        lower <= x <= upper
        and `contribution x` is added to the linking constraints.

    `z` is the linking variables: those of the block's ancestors, the root's first. The linking
    constraints are the ancestors' constraints in the same order. Matrices are dense arrays or
    SciPy sparse matrices, and Hessians are given in full. Scalars stand for constant vectors.
    `weight` is relative to the parent's, like a conditional probability.
    """

    cost: ArrayLike = ()
    _: KW_ONLY
    matrix: Any = None
    row_lower: ArrayLike = -np.inf
    row_upper: ArrayLike = np.inf
    lower: ArrayLike = 0.0
    upper: ArrayLike = np.inf
    hessian: Any = None
    coupling: Any = None
    contribution: Any = None
    cross_hessian: Any = None
    linking_hessian: Any = None
    constant: float = 0.0
    weight: float = 1.0
    name: str | None = None
    variable_names: Sequence[str] | None = None
    constraint_names: Sequence[str] | None = None

    def _batch(self, lineage: Lineage) -> Batch:
        """Check the block and translate it. Other kinds of block provide the same method."""
        try:
            return _translate(self, lineage)
        except InputError as error:
            raise InputError(
                f"block {self.name or default_block_name(lineage.path)}: {error}"
            ) from None


@dataclass(frozen=True)
class Lineage:
    """Where a block stands: its path, its parent's weight, and the sizes of its ancestors."""

    path: tuple[int, ...] = ()
    weight: float = 1.0
    variables: tuple[int, ...] = ()
    constraints: tuple[int, ...] = ()

    def child(self, parent: Batch, index: int) -> Lineage:
        return Lineage(
            (*self.path, index),
            float(parent.weights[0]),
            (*self.variables, parent.variables),
            (*self.constraints, parent.constraints),
        )


def ports_of(indices: Integers, sizes: Sequence[int]) -> Integers:
    """Turn indices into the ancestors' concatenated unknowns into (depth, index) pairs."""
    starts = np.cumsum([0, *sizes])
    depths = np.searchsorted(starts, indices, side="right") - 1
    return np.column_stack([depths, indices - starts[depths]]).astype(np.int64)


def _translate(block: Block, lineage: Lineage) -> Batch:
    cost = _vector("cost", block.cost, None)
    n, m = len(cost), _constraint_count(block)
    linking_n, linking_m = sum(lineage.variables), sum(lineage.constraints)
    own = _entries("matrix", block.matrix, (m, n))
    coupling = _entries("coupling", block.coupling, (m, linking_n))
    contribution = _entries("contribution", block.contribution, (linking_m, n))
    hessian = _triangle("hessian", block.hessian, n)
    cross = _entries("cross_hessian", block.cross_hessian, (n, linking_n))
    linking = _triangle("linking_hessian", block.linking_hessian, linking_n)

    read = np.unique(
        np.concatenate([coupling.columns, cross.columns, linking.rows, linking.columns])
    )
    entered = np.unique(contribution.rows)

    def port(indices: Integers) -> Integers:
        return n + np.searchsorted(read, indices)

    weight, constant = (_vector(k, getattr(block, k), 1)[0] for k in ("weight", "constant"))
    if weight < 0.0:
        raise InputError(f"weight is {weight:g}; it must not be negative")
    name = block.name
    return Batch(
        paths=np.array([lineage.path], np.int32).reshape(1, len(lineage.path)),
        weights=np.array([lineage.weight * weight]),
        cost=Values(cost),
        lower=_bounds("lower", block.lower, n),
        upper=_bounds("upper", block.upper, n),
        row_lower=_bounds("row_lower", block.row_lower, m),
        row_upper=_bounds("row_upper", block.row_upper, m),
        matrix=Entries.joined(
            [
                own,
                Entries(coupling.rows, port(coupling.columns), coupling.values),
                Entries(
                    m + np.searchsorted(entered, contribution.rows),
                    contribution.columns,
                    contribution.values,
                ),
            ]
        ),
        hessian=Entries.joined(
            [
                hessian,
                Entries(port(cross.columns), cross.rows, cross.values),
                Entries(port(linking.rows), port(linking.columns), linking.values),
            ]
        ),
        constant=Values(np.array([constant])),
        port_variables=ports_of(read, lineage.variables),
        port_constraints=ports_of(entered, lineage.constraints),
        variable_names=_names("variable_names", block.variable_names, n),
        constraint_names=_names("constraint_names", block.constraint_names, m),
        naming=None if name is None else lambda _: name,
    )


def _constraint_count(block: Block) -> int:
    for what in ("matrix", "coupling"):
        matrix = getattr(block, what)
        if matrix is not None:
            shape = matrix.shape if hasattr(matrix, "tocoo") else _numbers(what, matrix).shape
            return int(shape[0]) if len(shape) == 2 else 1
    sides = [_numbers(what, getattr(block, what)) for what in ("row_lower", "row_upper")]
    return max(side.size if side.ndim else int(np.isfinite(side)) for side in sides)


def _numbers(what: str, given: Any) -> Floats:
    try:
        return np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from None


def _vector(what: str, given: ArrayLike, length: int | None, finite: bool = True) -> Floats:
    values = _numbers(what, given)
    if values.ndim == 0:
        values = np.full(1 if length is None else length, values)
    if values.ndim != 1 or length not in (None, len(values)):
        expected = "a vector" if length is None else f"({length},)"
        raise InputError(f"{what} has shape {values.shape}; expected {expected}")
    bad = np.flatnonzero(~np.isfinite(values) if finite else np.isnan(values))
    if len(bad):
        raise InputError(f"{what}[{bad[0]}] is {values[bad[0]]}")
    return values.copy()


def _bounds(what: str, given: ArrayLike, length: int) -> Values:
    values = _vector(what, given, length, finite=False)
    return Values(np.where(np.abs(values) >= INFINITE_BOUND, np.copysign(np.inf, values), values))


def _entries(what: str, given: Any, shape: tuple[int, int]) -> Entries:
    if given is None:
        return Entries()
    if hasattr(given, "tocoo"):
        sparse = given.tocsr().tocoo(copy=True)
        sparse.sum_duplicates()
        found, rows, columns, values = sparse.shape, sparse.row, sparse.col, sparse.data
    else:
        dense = np.atleast_2d(_numbers(what, given))
        found, (rows, columns, *_) = dense.shape, np.nonzero(dense)
        values = dense[rows, columns]
    if tuple(found) != shape:
        raise InputError(f"{what} has shape {tuple(found)}; expected {shape}")
    values = _numbers(what, values)
    bad = np.flatnonzero(~np.isfinite(values))
    if len(bad):
        raise InputError(f"{what}[{rows[bad[0]]}, {columns[bad[0]]}] is {values[bad[0]]}")
    return Entries(rows.astype(np.int64), columns.astype(np.int64), Values(values))


def _triangle(what: str, given: Any, size: int) -> Entries:
    """Return the lower triangle of a matrix that must be symmetric."""
    full = _entries(what, given, (size, size))
    values = full.values.shared
    pairs = np.maximum(full.rows, full.columns) * size + np.minimum(full.rows, full.columns)
    places, pair = np.unique(pairs, return_inverse=True)
    skew = np.abs(np.bincount(pair, values * np.sign(full.rows - full.columns), len(places)))
    if skew.max(initial=0.0) > _SYMMETRY_TOLERANCE * np.abs(values).max(initial=0.0):
        row, column = divmod(int(places[skew.argmax()]), size)
        raise InputError(
            f"{what} is not symmetric: [{row}, {column}] differs from [{column}, {row}]; "
            "give both triangles"
        )
    return full.take(np.flatnonzero(full.rows >= full.columns))


def _names(what: str, given: Sequence[str] | None, length: int) -> Sequence[str] | None:
    if given is not None and len(given) != length:
        raise InputError(f"{what} has {len(given)} names; expected {length}")
    return given
