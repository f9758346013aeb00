"""From a Pyomo model to plain arrays, and from a solution back into the model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import Solution
from pyomo.repn import generate_standard_repn

from thevopt.adapters._linear import hessian_of
from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.formats.linear import LinearModel, summed, with_infinities

_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


@dataclass(frozen=True)
class Translation:
    """A model as arrays, with its Pyomo variables and constraints in the arrays' order."""

    model: Any
    linear: LinearModel
    variables: Sequence[Any]
    constraints: Sequence[Any]

    def load(self, values: Floats, duals: Floats, reduced_costs: Floats) -> None:
        """Store values, and duals if the model has import suffixes called `dual` and `rc`."""
        for variable, value in zip(self.variables, values.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        for name, components, figures in (
            ("dual", self.constraints, duals),
            ("rc", self.variables, reduced_costs),
        ):
            suffix = self.model.component(name)
            if isinstance(suffix, pyo.Suffix) and suffix.import_enabled():
                suffix.clear_all_values()
                suffix.update(zip(components, figures.tolist(), strict=True))

    def attach(self, results: Any, values: Floats, duals: Floats, reduced_costs: Floats) -> None:
        """Put a solution into Pyomo's results, for `model.solutions.load_from`."""
        solution, symbols = Solution(), SymbolMap()
        for place, variable in enumerate(self.variables):
            symbols.addSymbol(variable, f"x{place}")
            figures = {"Value": float(values[place]), "Rc": float(reduced_costs[place])}
            solution.variable[f"x{place}"] = figures
        for place, constraint in enumerate(self.constraints):
            symbols.addSymbol(constraint, f"c{place}")
            solution.constraint[f"c{place}"] = {"Dual": float(duals[place])}
        results.solution.insert(solution)
        results._smap = symbols


def translate(model: Any, leading: Iterable[Any] = ()) -> Translation:
    """Translate a model's active parts. The `leading` variables come first, used or not."""
    _refuse_unknown(model)
    variables = {id(variable): variable for variable in leading}
    places = {key: place for place, key in enumerate(variables)}

    def columns_of(used: Iterable[Any]) -> list[int]:
        variables.update((id(variable), variable) for variable in used)
        return [places.setdefault(id(variable), len(places)) for variable in used]

    constraints = list(model.component_data_objects(pyo.Constraint, active=True))
    rows: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    sides = np.empty((2, len(constraints)))
    for row, constraint in enumerate(constraints):
        terms, sides[:, row] = _constraint(constraint)
        rows += [row] * len(terms.linear_vars)
        columns += columns_of(terms.linear_vars)
        values += terms.linear_coefs
    objective, maximize = _objective(model)
    costly = columns_of(objective.linear_vars)
    first, second = (columns_of([pair[k] for pair in objective.quadratic_vars]) for k in (0, 1))

    ordered = list(variables.values())
    bounds = np.array([_bounds(variable) for variable in ordered], float).reshape(-1, 2)
    cost = np.zeros(len(ordered))
    cost[costly] = objective.linear_coefs
    linear = LinearModel(
        name=model.name,
        maximize=maximize,
        constant=float(objective.constant),
        cost=cost,
        lower=with_infinities(bounds[:, 0]),
        upper=with_infinities(bounds[:, 1]),
        row_lower=with_infinities(sides[0]),
        row_upper=with_infinities(sides[1]),
        matrix=summed(rows, columns, values),
        hessian=hessian_of(first, second, np.array(objective.quadratic_coefs, float)),
        integer=np.array([not (v.is_continuous() or v.fixed) for v in ordered], bool),
        variable_names=[variable.name for variable in ordered],
        constraint_names=[constraint.name for constraint in constraints],
    )
    return Translation(model, linear, ordered, constraints)


def _refuse_unknown(model: Any) -> None:
    if not hasattr(model, "component_data_objects") or not model.is_constructed():
        raise InputError(f"expected a concrete Pyomo model, not {type(model).__name__}")
    for kind in model.collect_ctypes(active=True):
        if issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD:
            for component in model.component_data_objects(kind, active=True):
                raise InputError(f"'{component.name}' is a {kind.__name__}, which is not supported")


def _terms(component: Any, expression: Any, quadratic: bool) -> Any:
    try:
        terms = generate_standard_repn(expression, quadratic=quadratic)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"'{component.name}' cannot be evaluated: {error}") from None
    if terms.nonlinear_expr is not None:
        raise InputError(f"'{component.name}' is not linear{' or quadratic' * quadratic}")
    return terms


def _constraint(constraint: Any) -> tuple[Any, tuple[float, float]]:
    terms = _terms(constraint, constraint.body, quadratic=False)
    lower, upper = _or_infinite(constraint.lb, constraint.ub)
    return terms, (lower - terms.constant, upper - terms.constant)


def _objective(model: Any) -> tuple[Any, bool]:
    found = list(model.component_data_objects(pyo.Objective, active=True))
    if len(found) > 1:
        raise InputError(f"objectives '{found[0].name}' and '{found[1].name}' are both active")
    if not found:
        return _terms(model, 0.0, quadratic=True), False
    return _terms(found[0], found[0].expr, quadratic=True), found[0].sense == pyo.maximize


def _bounds(variable: Any) -> tuple[float, float]:
    return (variable.value,) * 2 if variable.fixed else _or_infinite(*variable.bounds)


def _or_infinite(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -np.inf if lower is None else lower, np.inf if upper is None else upper
