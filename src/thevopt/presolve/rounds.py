"""Applying the reductions in rounds, and carrying points back through them."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.linear import LinearModel
from thevopt.presolve.columns import reduce_columns
from thevopt.presolve.duplicates import merge_columns, merge_rows
from thevopt.presolve.program import (
    InfeasibleError,
    Limits,
    Point,
    Program,
    Step,
    select,
    transposed_product,
)
from thevopt.presolve.rows import reduce_rows
from thevopt.presolve.substitution import substitute_free, substitute_short

#: A round costs about as much as an iteration of the method, so it must remove this share of
#: the rows and columns to earn another.
_WORTHWHILE = 0.005
_MAX_ROUNDS = 40


@dataclass(frozen=True)
class Postsolve:
    """What leads back from a reduced model to its original."""

    #: The original's index of each column and each row that is left.
    columns: Integers
    rows: Integers
    #: The original's numbers of rows and columns.
    shape: tuple[int, int]
    steps: Sequence[Step] = ()
    #: The multipliers of the original's rows, if presolve itself proved it infeasible.
    proof: Point | None = None

    def restore(self, reduced: Point) -> Point:
        """Return the original's point, or ray, for one of the reduced model."""
        height, width = self.shape
        point = replace(
            reduced,
            values=_expanded(reduced.values, self.columns, width),
            reduced_costs=_expanded(reduced.reduced_costs, self.columns, width),
            duals=_expanded(reduced.duals, self.rows, height),
        )
        for step in reversed(self.steps):
            step.undo(point)
        return point

    def reduce(self, original: Point) -> Point:
        """Return the reduced model's point for a solution of the original, as a warm start."""
        point = deepcopy(original)
        for step in self.steps:
            step.redo(point)
        kept = (..., self.columns)
        return Point(point.values[kept], point.reduced_costs[kept], point.duals[..., self.rows])


def _expanded(values: Floats, places: Integers, length: int) -> Floats:
    # The steps pick unknowns, so each one's values for all blocks lie together.
    full = np.zeros((*values.shape[:-1], length), order="F")
    full[..., places] = values
    return full


def unchanged(model: LinearModel) -> Postsolve:
    height, width = len(model.row_lower), len(model.cost)
    return Postsolve(np.arange(width), np.arange(height), (height, width))


def presolve(model: LinearModel, limits: Limits | None = None) -> tuple[LinearModel, Postsolve]:
    """Reduce a minimisation. The reduced model has the same optimal value, and no names."""
    if bounds_cross(model):
        return model, unchanged(model)
    program, ray = Program(model, limits or Limits()), None
    try:
        _reduce(program)
    except InfeasibleError as error:
        width = len(program.columns)
        prices = -transposed_product(program.matrix, error.duals, width)
        ray = Point(np.zeros(width), prices, error.duals, affine=0.0)
    postsolve = replace(
        unchanged(model), columns=program.columns, rows=program.rows, steps=program.steps
    )
    if ray is not None:
        postsolve = replace(postsolve, proof=postsolve.restore(ray))
    return _model_of(program), postsolve


def bounds_cross(model: LinearModel) -> bool:
    pairs = (model.lower, model.upper), (model.row_lower, model.row_upper)
    return any(((low > high) | (low == np.inf) | (high == -np.inf)).any() for low, high in pairs)


def _reduce(program: Program) -> None:
    for _ in range(_MAX_ROUNDS):
        enough = (1.0 - _WORTHWHILE) * program.size
        reduce_rows(program)
        reduce_columns(program)
        substitute_short(program)
        if program.size >= enough:
            substitute_free(program)
        if program.size >= enough:
            merge_rows(program)
            merge_columns(program)
        if program.size >= enough:
            break
    reduce_rows(program)
    reduce_columns(program)


def _model_of(program: Program) -> LinearModel:
    return LinearModel(
        constant=program.constant,
        cost=program.cost,
        lower=program.lower,
        upper=program.upper,
        row_lower=program.row_lower,
        row_upper=program.row_upper,
        matrix=program.matrix,
        hessian=select(program.hessian, program.hessian.rows >= program.hessian.columns),
        integer=np.zeros(len(program.cost), bool),
        variable_names=(),
        constraint_names=(),
    )
