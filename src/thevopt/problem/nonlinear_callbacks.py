"""Users' callbacks as `Functions`: shapes are checked, and matrices are read at their patterns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError

#: A derivative without a pattern is dense, up to this many entries.
_LARGEST_DENSE = 4_000_000
#: The relative step of central differences: the cube root of the rounding unit.
DIFFERENCE_STEP = 6e-6


class Pattern:
    """The places of a derivative's entries. A symmetric one keeps one of each mirrored pair."""

    def __init__(self, what: str, given: Any, shape: tuple[int, int], symmetric: bool) -> None:
        self.what, self.shape, self.symmetric = what, shape, symmetric
        rows, columns = _places(f"{what}_pattern", given, shape)
        self._listed = None if given is None else len(rows)
        mirrored = np.isin(rows * shape[1] + columns, columns * shape[1] + rows)
        self._kept = np.flatnonzero(~(symmetric & mirrored & (rows < columns)))
        self.rows, self.columns = rows[self._kept], columns[self._kept]
        self._keys, self._firsts = np.unique(self.rows * shape[1] + self.columns, return_index=True)

    def entries(self, returned: Any) -> Floats:
        """Read what a callback returned: one value for each listed place, or a matrix."""
        if hasattr(returned, "tocoo"):
            sparse = returned.tocoo()
            self._check_shape(sparse.shape)
            return self._placed(sparse.row, sparse.col, sparse.data)
        values = numbers(self.what, returned)
        if values.shape == (self._listed,):
            return values[self._kept]
        if values.ndim < 2 and 1 in self.shape and values.size == np.prod(self.shape):
            values = values.reshape(self.shape)
        self._check_shape(values.shape)
        if self._listed is None:
            return values.ravel()[self._kept]
        rows, columns = np.nonzero(values)
        return self._placed(rows, columns, values[rows, columns])

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        if tuple(shape) != self.shape:
            listed = "" if self._listed is None else f" or ({self._listed},)"
            raise InputError(f"{self.what} returned shape {shape}; expected {self.shape}{listed}")

    def _placed(self, rows: Any, columns: Any, values: Floats) -> Floats:
        rows, columns = rows.astype(np.int64), columns.astype(np.int64)
        keys = rows * self.shape[1] + columns
        inside = np.isin(keys, self._keys)
        stray = ~inside & (values != 0.0) & ~np.isnan(values)
        if self.symmetric:
            stray &= ~np.isin(columns * self.shape[1] + rows, self._keys)
        if stray.any():
            place = f"[{rows[stray.argmax()]}, {columns[stray.argmax()]}]"
            raise InputError(f"{self.what} has an entry at {place}, which its pattern lacks")
        slots = self._firsts[np.searchsorted(self._keys, keys[inside])]
        return np.bincount(slots, values[inside], len(self.rows)).astype(np.float64)

    def column(self, entries: Floats, index: int) -> Floats:
        """Return one column of the matrix in full."""
        here = self.columns == index
        column = np.bincount(self.rows[here], entries[here], self.shape[0]).astype(np.float64)
        if self.symmetric:
            there = (self.rows == index) & ~here
            column += np.bincount(self.columns[there], entries[there], self.shape[0])
        return column


def _places(what: str, given: Any, shape: tuple[int, int]) -> tuple[Integers, Integers]:
    if given is None:
        if shape[0] * shape[1] > _LARGEST_DENSE:
            raise InputError(f"give {what}: without it a {shape[0]} by {shape[1]} matrix is dense")
        return np.divmod(np.arange(shape[0] * shape[1]), max(shape[1], 1))
    if hasattr(given, "tocoo"):
        given = (given.tocoo().row, given.tocoo().col)
    pair = numbers(what, given)
    if pair.ndim != 2 or len(pair) != 2:
        raise InputError(f"{what} must be (rows, columns) or a sparse matrix")
    return indices(f"{what} row", pair[0], shape[0]), indices(f"{what} column", pair[1], shape[1])


def indices(what: str, given: Any, limit: float) -> Integers:
    values = numbers(what, given).ravel()
    wrong = values[~((values >= 0) & (values < limit) & (values == np.rint(values)))]
    if len(wrong):
        raise InputError(f"{what} {wrong[0]:g} is not a whole number from 0 to {limit - 1:g}")
    return values.astype(np.int64)


def numbers(what: str, given: Any) -> Floats:
    if given is None:
        raise InputError(f"{what} gave None, not numbers")
    try:
        return np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is not an array of numbers: {error}") from None


@dataclass(frozen=True)
class Callbacks:
    """The functions of one block. A callback that is None stands for 0, or for differences."""

    name: str
    objective: Callable[..., Any] | None
    gradient: Callable[..., Any] | None
    constraints: Callable[..., Any] | None
    jacobian: Callable[..., Any] | None
    second: Callable[..., Any] | None
    jacobian_pattern: Pattern
    hessian_pattern: Pattern
    #: The place of each of the user's rows among the batch's.
    row_places: Integers
    #: The bounds of `v`, which differences keep within.
    lower: Floats
    upper: Floats

    @property
    def jacobian_entries(self) -> int:
        return len(self.jacobian_pattern.rows)

    @property
    def hessian_entries(self) -> int:
        return len(self.hessian_pattern.rows)

    def values(self, v: Floats) -> tuple[float, Floats]:
        rows = np.zeros(self.row_places.max(initial=-1) + 1)
        rows[self.row_places] = self._vector("constraints", len(self.row_places), v)
        return float(self._vector("objective", 1, v)[0]), rows

    def derivatives(self, v: Floats) -> tuple[Floats, Floats]:
        entries = self._call(self.jacobian, self.jacobian_pattern.entries, self.jacobian_entries, v)
        return self._vector("gradient", len(self.lower), v), entries

    def hessian(self, v: Floats, factor: float, multipliers: Floats) -> Floats:
        pattern, prices = self.hessian_pattern, multipliers[self.row_places]
        if self.second is not None:
            return self._call(self.second, pattern.entries, len(pattern.rows), v, factor, prices)
        entries = np.zeros(len(pattern.rows))
        for index in np.unique(pattern.columns):
            column = self.difference(lambda at: self.lagrangian(at, factor, prices), v, index)
            entries[pattern.columns == index] = column[pattern.rows[pattern.columns == index]]
        return entries

    def lagrangian(self, v: Floats, factor: float, prices: Floats) -> Floats:
        """Return the gradient of `factor * objective + prices' constraints`."""
        (gradient, entries), pattern = self.derivatives(v), self.jacobian_pattern
        forces = np.bincount(pattern.columns, entries * prices[pattern.rows], len(gradient))
        return factor * gradient + forces

    def difference(self, function: Callable[[Floats], Floats], v: Floats, index: int) -> Floats:
        """Differentiate by one variable, from points within its bounds where it has room."""
        step = DIFFERENCE_STEP * max(1.0, abs(v[index]))
        ahead, behind = v.copy(), v.copy()
        ahead[index] = min(v[index] + step, 0.5 * (v[index] + self.upper[index]))
        behind[index] = max(v[index] - step, 0.5 * (v[index] + self.lower[index]))
        if ahead[index] <= behind[index]:
            ahead[index], behind[index] = v[index] + step, v[index] - step
        return (function(ahead) - function(behind)) / (ahead[index] - behind[index])

    def _vector(self, what: str, length: int, v: Floats) -> Floats:
        def read(returned: Any) -> Floats:
            values = numbers(what, returned).ravel()
            if len(values) != length:
                hint = " (row_lower or row_upper gives their number)" * (what == "constraints")
                raise InputError(f"{what} returned {len(values)} values; expected {length}{hint}")
            return values

        return self._call(getattr(self, what), read, length, v)

    def _call(
        self,
        callback: Callable[..., Any] | None,
        read: Callable[[Any], Floats],
        length: int,
        v: Floats,
        *more: Any,
    ) -> Floats:
        if callback is None:
            return np.zeros(length)
        try:
            return read(callback(v[: len(self.lower)].copy(), *more))
        except InputError as error:
            raise InputError(f"block {self.name}: {error}") from None
        except (ArithmeticError, ValueError) as error:
            # The math module raises where NumPy gives NaN.
            domain = str(error).startswith(("math domain", "expected a positive", "expected a non"))
            if isinstance(error, ValueError) and not domain:
                raise
            return np.full(length, np.nan)
