"""Solving a linopy model: `thevopt.adapters.linopy.solve(model)`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from thevopt.adapters._linear import hessian_of, solve_model
from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.linear import LinearModel, Triplets, summed, with_infinities
from thevopt.problem.result import Result

__all__ = ["solve"]

#: linopy's status and termination condition for each of thevopt's statuses.
_STATUSES = {
    "optimal": ("ok", "optimal"),
    "infeasible": ("warning", "infeasible"),
    "unbounded": ("warning", "unbounded"),
    "iteration_limit": ("ok", "iteration_limit"),
    "time_limit": ("ok", "time_limit"),
    "interrupted": ("aborted", "user_interrupt"),
    "numerical_failure": ("error", "internal_solver_error"),
}


def solve(model: Any, **options: Any) -> Result:
    """Solve a linear or quadratic `linopy.Model`, and store its status, values and duals in it.

    Collective: every rank passes the same model and gets the whole solution. `options` are those
    of `thevopt.solve`, and `blocks`, `presolve` and `relax_integers`.
    """
    _refuse_discrete(model)
    variables, constraints = _Labels(model.variables), _Labels(model.constraints)
    result, point = solve_model(_translated(model, variables, constraints), **options)
    model.reset_solution()
    model.status, model.termination_condition = _STATUSES[result.status]
    if model.status == "ok":
        model.objective.set_value(result.objective)
        variables.store("solution", point.values)
        constraints.store("dual", point.duals)
    return result


class _Labels:
    """The variables, or the constraints, that are not masked: their order and their names."""

    def __init__(self, container: Any) -> None:
        self.groups = [(name, container[name]) for name in container]
        self.masks = [group.labels.values != -1 for _, group in self.groups]
        self.starts = np.cumsum([0, *(mask.sum() for mask in self.masks)]).tolist()
        labels = self.gathered("labels", np.int64)
        #: The place of each label. The extra last one serves the label -1.
        self.places = np.full(labels.max(initial=-1) + 2, -1)
        self.places[labels] = np.arange(len(labels))

    def __len__(self) -> int:
        return self.starts[-1]

    def names(self) -> list[str]:
        """Name the members by their coordinates, which help to find the blocks."""
        names = []
        for (name, group), mask in zip(self.groups, self.masks, strict=True):
            axes = [list(map(str, group.labels.get_index(dim))) for dim in group.labels.dims]
            places = (
                ",".join(map(list.__getitem__, axes, at)) for at in np.argwhere(mask).tolist()
            )
            names += [f"{name}[{place}]" if axes else str(name) for place in places]
        return names

    def gathered(self, field: str, dtype: Any) -> Any:
        pieces = [
            _aligned(getattr(group, field), group.labels)[mask]
            for (_, group), mask in zip(self.groups, self.masks, strict=True)
        ]
        return np.concatenate([np.zeros(0, dtype), *pieces]).astype(dtype)

    def find(self, labels: Integers) -> Integers:
        """Return the labels' places, with -1 for a masked or a removed one."""
        return self.places[labels.clip(max=len(self.places) - 1)]

    def store(self, field: str, values: Floats) -> None:
        padded = np.append(values, np.nan)
        for _, group in self.groups:
            labels = group.labels
            setattr(group, field, labels.copy(data=padded[self.find(labels.values)]))


def _aligned(array: Any, labels: Any) -> Any:
    """Return an array's values with the labels' dimensions first, in their order."""
    return array.broadcast_like(labels).transpose(*labels.dims, ...).values


def _refuse_discrete(model: Any) -> None:
    for name in model.variables:
        attributes = model.variables[name].attrs
        if attributes.get("sos_type") or attributes.get("semi_continuous"):
            kind = "in a special ordered set" if attributes.get("sos_type") else "semi-continuous"
            raise InputError(f"variable '{name}' is {kind}, and thevopt solves continuous problems")
    for name in model.constraints:
        if getattr(model.constraints[name], "is_indicator", False):
            raise InputError(f"'{name}' is an indicator constraint, which is not supported")


def _translated(model: Any, variables: _Labels, constraints: _Labels) -> LinearModel:
    signs = constraints.gathered("sign", "U2")
    sides = with_infinities(constraints.gathered("rhs", np.float64))
    whole = [any(map(g.attrs.get, ("integer", "binary"))) for _, g in variables.groups]
    linear = LinearModel(
        maximize=model.objective.sense == "max",
        cost=np.zeros(len(variables)),
        lower=with_infinities(variables.gathered("lower", np.float64)),
        upper=with_infinities(variables.gathered("upper", np.float64)),
        row_lower=np.where(signs == "<=", -np.inf, sides),
        row_upper=np.where(signs == ">=", np.inf, sides),
        matrix=Triplets(),
        integer=np.repeat(np.array(whole, bool), np.diff(variables.starts)),
        variable_names=variables.names(),
        constraint_names=constraints.names(),
    )
    rows, columns, values = _terms(variables, constraints)
    # linopy leaves out a constraint whose variables are all masked.
    empty = np.bincount(rows, minlength=len(constraints)) == 0
    linear.row_lower[empty], linear.row_upper[empty] = -np.inf, np.inf
    linear = replace(linear, matrix=summed(rows, columns, values))
    return _with_objective(linear, model.objective.expression, variables)


def _terms(variables: _Labels, constraints: _Labels) -> tuple[Integers, Integers, Floats]:
    pieces = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for (_, group), mask in zip(constraints.groups, constraints.masks, strict=True):
        columns = variables.find(_aligned(group.vars, group.labels)[mask])
        values = _aligned(group.coeffs, group.labels)[mask]
        rows = constraints.find(group.labels.values[mask])[np.nonzero(columns >= 0)[0]]
        pieces.append((rows, columns[columns >= 0], values[columns >= 0]))
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    return rows, columns, values


def _with_objective(linear: LinearModel, expression: Any, variables: _Labels) -> LinearModel:
    values = expression.coeffs.values.ravel()
    # A quadratic expression has two variables in each term, of which one may be missing.
    labels = expression.vars.transpose(..., *expression.coeffs.dims).values
    factors = (
        variables.find(labels.reshape(-1, len(values))) if len(values) else np.zeros((1, 0), int)
    )
    count, highest = (factors >= 0).sum(axis=0), factors.max(axis=0)
    np.add.at(linear.cost, highest[count == 1], values[count == 1])
    hessian = hessian_of(highest[count == 2], factors.min(axis=0)[count == 2], values[count == 2])
    return replace(linear, hessian=hessian, constant=float(expression.const.sum()))
