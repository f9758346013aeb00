"""Turning a builder's arguments into arrays, with errors that name the argument."""

from __future__ import annotations

from typing import Any

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError


def numbers(
    what: str, given: Any, shape: tuple[int, ...] | None = None, *, infinite: bool = False
) -> Floats:
    """Return finite numbers, or with `infinite` any but NaN, broadcast to `shape` if given."""
    try:
        values = np.array(given.toarray() if hasattr(given, "toarray") else given, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not an array of numbers") from None
    if (np.isnan(values) if infinite else ~np.isfinite(values)).any():
        raise InputError(f"{what} has a value that is not {'a number' if infinite else 'finite'}")
    try:
        return values if shape is None else np.broadcast_to(values, shape)
    except ValueError:
        raise InputError(f"{what} has shape {values.shape}; expected {shape}") from None


def sparse_matrix(what: str, given: Any, rows: int | None, columns: int | None) -> Any:
    """Return a SciPy matrix of a given shape. None leaves a side open."""
    from scipy import sparse

    dense = None if sparse.issparse(given) else np.atleast_2d(numbers(what, given))
    shape = given.shape if dense is None else dense.shape
    if len(shape) != 2 or rows not in (None, shape[0]) or columns not in (None, shape[1]):
        expected = ", ".join("any" if side is None else str(side) for side in (rows, columns))
        raise InputError(f"{what} has shape {shape}; expected ({expected})")
    return sparse.csr_matrix(given if dense is None else dense)
