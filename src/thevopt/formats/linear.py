"""A linear or quadratic program as plain arrays: what the MPS and LP readers return."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.text import PathLike, quoted
from thevopt.problem.block import INFINITE_BOUND


@dataclass(frozen=True, eq=False)
class Triplets:
    """A sparse matrix in any order, with at most one entry at each place."""

    rows: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    columns: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    values: Floats = field(default_factory=lambda: np.zeros(0))

    def __len__(self) -> int:
        return len(self.rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearModel:
    """Minimise, or maximise, `constant + cost' x + 1/2 x' hessian x` subject to

        row_lower <= matrix x <= row_upper,    lower <= x <= upper.

    Missing bounds are infinite, and bounds may cross.
    """

    name: str = ""
    #: None if the file does not state its sense.
    maximize: bool | None = None
    objective_name: str = ""
    constant: float = 0.0
    cost: Floats
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    matrix: Triplets
    #: The lower triangle: an entry off the diagonal stands for its mirror image too.
    hessian: Triplets = field(default_factory=Triplets)
    integer: Flags
    #: The line that first declares an integer variable.
    integer_line: int | None = None
    variable_names: Sequence[str]
    constraint_names: Sequence[str]


def summed(rows: ArrayLike, columns: ArrayLike, values: ArrayLike) -> Triplets:
    """Return a matrix whose entries at one place are added up, without its zeros."""
    keys = (np.asarray(rows, np.int64) << 32) + np.asarray(columns, np.int64)
    places, place = np.unique(keys, return_inverse=True)
    sums = np.bincount(place, np.asarray(values, np.float64), len(places)).astype(np.float64)
    kept = sums != 0.0
    return Triplets(places[kept] >> 32, places[kept] & (2**32 - 1), sums[kept])


def with_infinities(values: Floats) -> Floats:
    return np.where(np.abs(values) >= INFINITE_BOUND, np.copysign(np.inf, values), values)


def refuse_integers(
    model: LinearModel, path: PathLike | None = None, option: str = "--relax-integers"
) -> None:
    """Raise an `InputError` if the model has integer variables."""
    found = np.flatnonzero(model.integer)
    if len(found):
        name = quoted(model.variable_names[found[0]])
        others = f" and {len(found) - 1:,} more are" if len(found) > 1 else " is"
        raise InputError(
            f"variable {name}{others} integer, and thevopt solves continuous problems; "
            f"{option} solves the relaxation",
            path,
            model.integer_line,
        )
