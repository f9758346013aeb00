"""A two-stage problem from one Pyomo model per scenario, each made by the rank that owns it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thevopt.adapters._linear import check_model
from thevopt.adapters._pyomo_model import Translation, translate
from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError, InputWarning
from thevopt.formats.linear import LinearModel
from thevopt.parallel.comm import Communicator
from thevopt.parallel.dealing import deal
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.merging import merge
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result
from thevopt.problem.tree import Tree

#: The names of components, or a function from a model to its components.
FirstStage = Sequence[str] | Callable[[Any], Sequence[Any]] | None
#: A constraint on the first stage alone: its columns, its coefficients and its two bounds.
_Row = tuple[tuple[int, ...], tuple[float, ...], float, float]
_SUM_TOLERANCE = 1e-8


@dataclass(frozen=True)
class _Scenario:
    index: int
    name: Any
    probability: float
    translation: Translation
    #: How many of the leading variables are the first stage.
    linking: int


class ScenarioModels(Problem):
    """Scenario models tied together by their first-stage variables. Making it is collective.

    The root has those variables, their expected cost, and the first scenario's constraints on
    them alone. A scenario that repeats such a constraint leaves it to the root.
    """

    def __init__(
        self,
        create: Callable[[Any], Any],
        names: Sequence[Any],
        first_stage: FirstStage,
        probabilities: Mapping[Any, float] | Sequence[float] | None,
        comm: Communicator,
        relax_integers: bool,
    ) -> None:
        with comm.shared_errors():
            given = _given_probabilities(names, probabilities)
            self._scenarios = [
                _made(create, names, index, first_stage, given, relax_integers)
                for index in deal(len(names), comm.rank, comm.size)
            ]
        # Rank 0 always has the first scenario.
        outlines = [_outline(scenario) for scenario in self._scenarios[:1] if comm.rank == 0]
        maximize, linking, rows = comm.share(outlines)[0]
        super().__init__(maximize=maximize)
        self._linking: list[str] = linking
        self._rows: dict[_Row, tuple[int, str]] = rows
        with comm.shared_errors():
            for scenario in self._scenarios:
                self._check(scenario, names[0])
        #: For each scenario, the root's row that stands for each of its own, or -1.
        self._in_root = [self._places_in_root(scenario) for scenario in self._scenarios]
        self._total = comm.sum(sum(scenario.probability for scenario in self._scenarios))
        if not self._total > 0.0:
            raise InputError("the probabilities are all zero")
        if abs(self._total - 1.0) > _SUM_TOLERANCE:
            cause = f"the probabilities sum to {self._total:.10g} and are used as given"
            warnings.warn(InputWarning(cause), stacklevel=3)

    @property
    def models(self) -> dict[Any, Any]:
        return {scenario.name: scenario.translation.model for scenario in self._scenarios}

    def load(self, result: Result, comm: Communicator) -> None:
        """Store the solution in this rank's models, with duals given the scenario. Collective."""
        root = result.root
        assert root is not None
        # A root's dual is split evenly over the probability of the scenarios that state its row.
        stated = np.zeros(len(self._rows))
        for scenario, in_root in zip(self._scenarios, self._in_root, strict=True):
            np.add.at(stated, in_root[in_root >= 0], scenario.probability)
        stated = comm.allreduce(stated)
        shares = np.divide(root.duals, stated, out=np.zeros(len(stated)), where=stated > 0.0)
        blocks = {block.path: block for block in result.local_blocks()}
        for scenario, in_root in zip(self._scenarios, self._in_root, strict=True):
            block = blocks[(scenario.index,)]
            scale = 1.0 / scenario.probability if scenario.probability else 0.0
            duals = np.append(shares, 0.0)[in_root]
            duals[in_root < 0] = scale * block.duals
            reduced = np.append(root.reduced_costs / self._total, scale * block.reduced_costs)
            scenario.translation.load(np.append(root.values, block.values), duals, reduced)

    def _check(self, scenario: _Scenario, first: Any) -> None:
        linear = scenario.translation.linear
        if list(linear.variable_names[: scenario.linking]) != self._linking:
            raise InputError(
                f"scenarios '{first}' and '{scenario.name}' differ in their first-stage variables"
            )
        if linear.maximize != self.maximize:
            raise InputError(f"of scenarios '{first}' and '{scenario.name}', only one maximises")

    def _places_in_root(self, scenario: _Scenario) -> Integers:
        places = np.full(len(scenario.translation.constraints), -1)
        for index, row in _first_stage_rows(scenario).items():
            places[index] = self._rows[row][0] if row in self._rows else -1
        return places

    def _distribute(self, comm: Communicator) -> Tree:
        singles = list(map(_scenario_batch, self._scenarios, self._in_root))
        root = self._root_batch(comm)
        return Tree([*([root] if comm.rank == 0 else []), *merge(singles)], comm, self.maximize)

    def _root_batch(self, comm: Communicator) -> Batch:
        count = len(self._linking)
        cost, lower, upper = np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf)
        for scenario in self._scenarios:
            linear = scenario.translation.linear
            cost += scenario.probability * linear.cost[:count]
            lower, upper = (
                np.maximum(lower, linear.lower[:count]),
                np.minimum(upper, linear.upper[:count]),
            )
        rows = list(self._rows)
        return Batch(
            paths=np.zeros((1, 0), np.int32),
            weights=np.ones(1),
            cost=Values(comm.allreduce(cost)),
            lower=Values(comm.allreduce(lower, "max")),
            upper=Values(comm.allreduce(upper, "min")),
            row_lower=Values(np.array([row[2] for row in rows], float)),
            row_upper=Values(np.array([row[3] for row in rows], float)),
            matrix=Entries(
                np.array([index for index, row in enumerate(rows) for _ in row[0]], np.int64),
                np.array([column for row in rows for column in row[0]], np.int64),
                Values(np.array([value for row in rows for value in row[1]], float)),
            ),
            variable_names=self._linking,
            constraint_names=[name for _, name in self._rows.values()],
        )


def _given_probabilities(
    names: Sequence[Any], probabilities: Mapping[Any, float] | Sequence[float] | None
) -> Sequence[float] | None:
    if not names or len(set(names)) < len(names):
        raise InputError("scenarios must be a list of different names, at least one")
    if isinstance(probabilities, Mapping):
        probabilities = [probabilities[name] for name in names if name in probabilities]
    if probabilities is not None and len(probabilities) != len(names):
        raise InputError("probabilities must have one number for each scenario")
    return probabilities


def _made(
    create: Callable[[Any], Any],
    names: Sequence[Any],
    index: int,
    first_stage: FirstStage,
    probabilities: Sequence[float] | None,
    relax_integers: bool,
) -> _Scenario:
    name = names[index]
    try:
        model = create(name)
        leading = _first_stage_variables(model, first_stage)
        translation = translate(model, leading)
        check_model(translation.linear, relax_integers)
        own = getattr(model, "_mpisppy_probability", "uniform")
        chance = own if probabilities is None else probabilities[index]
        chance = 1.0 / len(names) if chance == "uniform" else float(chance)
        if not 0.0 <= chance < np.inf:
            raise InputError(f"the probability is {chance}")
    except InputError as error:
        raise InputError(f"scenario '{name}': {error}") from None
    return _Scenario(index, name, chance, translation, len(leading))


def _first_stage_variables(model: Any, first_stage: FirstStage) -> list[Any]:
    if first_stage is None:
        nodes = getattr(model, "_mpisppy_node_list", [])
        if len(nodes) != 1:
            raise InputError(
                "name the first-stage variables of this two-stage model in first_stage"
            )
        return list(nodes[0].nonant_vardata_list)
    given: Any = first_stage(model) if callable(first_stage) else first_stage
    found: dict[int, Any] = {}
    for item in [given] if isinstance(given, str) or hasattr(given, "ctype") else given:
        component = model.find_component(item) if isinstance(item, str) else item
        if getattr(getattr(component, "ctype", None), "__name__", "") != "Var":
            raise InputError(f"first-stage variable '{item}' is not a variable of the model")
        members = component.values() if component.is_indexed() else [component]
        found |= {id(variable): variable for variable in members}
    # Sets may list their members in another order in another model.
    return sorted(found.values(), key=lambda variable: variable.name)


def _outline(scenario: _Scenario) -> tuple[bool, list[str], dict[_Row, tuple[int, str]]]:
    """Return the sense, the first-stage variables, and the root's rows with place and name."""
    linear = scenario.translation.linear
    rows: dict[_Row, tuple[int, str]] = {}
    for index, row in _first_stage_rows(scenario).items():
        rows.setdefault(row, (len(rows), linear.constraint_names[index]))
    return bool(linear.maximize), list(linear.variable_names[: scenario.linking]), rows


def _first_stage_rows(scenario: _Scenario) -> dict[int, _Row]:
    linear = scenario.translation.linear
    matrix, count = linear.matrix, len(linear.row_lower)
    later = np.bincount(matrix.rows[matrix.columns >= scenario.linking], minlength=count)
    starts = np.searchsorted(matrix.rows, np.arange(count + 1))
    return {
        row: (
            tuple(matrix.columns[starts[row] : starts[row + 1]].tolist()),
            tuple(matrix.values[starts[row] : starts[row + 1]].tolist()),
            float(linear.row_lower[row]),
            float(linear.row_upper[row]),
        )
        for row in np.flatnonzero(later == 0).tolist()
    }


def _scenario_batch(scenario: _Scenario, in_root: Integers) -> Batch:
    linear: LinearModel = scenario.translation.linear
    linking, own, kept = scenario.linking, len(linear.cost) - scenario.linking, in_root < 0
    matrix = Entries(linear.matrix.rows, linear.matrix.columns, Values(linear.matrix.values))
    matrix = matrix.take(np.flatnonzero(kept[matrix.rows]))
    used = np.unique(np.concatenate([matrix.columns, linear.hessian.rows, linear.hessian.columns]))
    ports = used[used < linking]
    place = np.arange(len(linear.cost)) - linking
    place[ports] = own + np.arange(len(ports))
    first, second = place[linear.hessian.rows], place[linear.hessian.columns]

    def later(values: Floats) -> Values:
        return Values(values[linking:])

    return Batch(
        paths=np.array([[scenario.index]], np.int32),
        weights=np.array([scenario.probability]),
        cost=later(linear.cost),
        lower=later(linear.lower),
        upper=later(linear.upper),
        row_lower=Values(linear.row_lower[kept]),
        row_upper=Values(linear.row_upper[kept]),
        matrix=replace(
            matrix, rows=(np.cumsum(kept) - 1)[matrix.rows], columns=place[matrix.columns]
        ),
        hessian=Entries(
            np.maximum(first, second), np.minimum(first, second), Values(linear.hessian.values)
        ),
        constant=Values(np.array([linear.constant])),
        port_variables=np.column_stack([np.zeros_like(ports), ports]),
        variable_names=linear.variable_names[linking:],
        constraint_names=[linear.constraint_names[row] for row in np.flatnonzero(kept)],
        naming=lambda _: str(scenario.name),
    )
