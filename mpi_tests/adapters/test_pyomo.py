"""The Pyomo plug-in, beside HiGHS through Pyomo and the published farmer's problem."""

from types import SimpleNamespace

import pytest

from mpi_tests.harness.command import run_python
from thevopt import InputError

pyo = pytest.importorskip("pyomo.environ")
farmer = pytest.importorskip("examples.pyomo_farmer")


def with_suffixes(model):
    for name in ("dual", "rc"):
        if model.component(name) is None:
            model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return model


def storage(sense):
    """A store that trades over 12 hours, with ranges, a fixed variable and an inactive row."""
    model = with_suffixes(pyo.ConcreteModel())
    hours = range(12)
    model.price = pyo.Param(hours, initialize=lambda _, t: 10 + (7 * t) % 11 + t / 7, mutable=True)
    model.level = pyo.Var(range(13), bounds=(0, 7.3))
    model.level[0].fix(1.1)
    model.trade = pyo.Var(hours)
    model.flow = pyo.Constraint(
        hours, rule=lambda m, t: m.level[t + 1] == 0.9 * m.level[t] + m.trade[t]
    )
    model.limits = pyo.Block()
    model.limits.rate = pyo.Constraint(hours, rule=lambda _, t: (-1.7, model.trade[t] + 0.5, 3.1))
    model.off = pyo.Constraint(expr=model.level[3] >= 100)
    model.off.deactivate()
    cost = 4 + sum(model.price[t] * model.trade[t] for t in hours)
    model.goal = pyo.Objective(expr=sense * cost, sense=sense)
    return model


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("sense", [1, -1])
def test_values_and_duals_are_those_of_highs(sense):
    ours, theirs = storage(sense), storage(sense)
    results = pyo.SolverFactory("thevopt").solve(ours, options={"blocks": 3}, keepfiles=False)
    pyo.SolverFactory("appsi_highs").solve(theirs)
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound == pytest.approx(pyo.value(theirs.goal))
    for suffix in ("dual", "rc"):
        found, expected = (
            {c.name: v for c, v in m.component(suffix).items()} for m in (ours, theirs)
        )
        # A fixed variable is a constant, as in Pyomo's LP files.
        expected.pop("level[0]", None)
        assert found == pytest.approx(expected, abs=1e-5)
    assert ours.trade.extract_values() == pytest.approx(theirs.trade.extract_values(), abs=1e-5)


@pytest.mark.parametrize("through", ["solver", "results"])
def test_a_quadratic_objective_and_loading_later(through):
    model = with_suffixes(pyo.ConcreteModel())
    model.x, model.y = pyo.Var(), pyo.Var()
    model.sum = pyo.Constraint(expr=model.x + model.y >= 5)
    model.goal = pyo.Objective(expr=(model.x - 1) ** 2 + (model.x - model.y) ** 2)
    solver = pyo.SolverFactory("thevopt")
    results = solver.solve(model, load_solutions=False)
    assert model.x.value is None
    if through == "solver":
        solver.load_vars()
    else:
        model.solutions.load_from(results)
    # On the line the objective is (x - 1)^2 + (2x - 5)^2, least at x = 2.2.
    assert (model.x.value, model.y.value, model.dual[model.sum]) == pytest.approx((2.2, 2.8, 1.2))


def test_an_infeasible_model_keeps_its_values():
    model = storage(1)
    model.off.activate()
    results = pyo.SolverFactory("thevopt").solve(model)
    assert results.solver.termination_condition == pyo.TerminationCondition.infeasible
    assert model.trade[0].value is None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda m: setattr(m.trade[2], "domain", pyo.Integers),
            r"'trade\[2\]' is integer.*relax_int",
        ),
        (
            lambda m: m.add_component("c", pyo.Constraint(expr=m.trade[1] ** 2 <= 1)),
            "'c' is not linear",
        ),
        (lambda m: m.add_component("o", pyo.Objective(expr=m.trade[1])), "both active"),
        (lambda m: m.add_component("s", pyo.SOSConstraint(var=m.level, sos=1)), "SOSConstraint"),
        (lambda m: m.price[3].set_value(float("nan")), r"cost of 'trade\[3\]'"),
    ],
)
def test_what_cannot_be_solved_is_named(change, message):
    model = storage(1)
    change(model)
    with pytest.raises(InputError, match=message):
        pyo.SolverFactory("thevopt").solve(model)


def for_mpi_sppy(harvest):
    model = farmer.farm(harvest)
    model._mpisppy_node_list = [SimpleNamespace(nonant_vardata_list=list(model.acres.values()))]
    model._mpisppy_probability = 1 / 3
    return model


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("marking", ["names", "function", "mpi-sppy"])
def test_the_farmer_gets_the_published_solution(comm, marking):
    made = []

    def create(harvest):
        made.append(harvest)
        return for_mpi_sppy(harvest) if marking == "mpi-sppy" else farmer.farm(harvest)

    first_stage = {"names": ["acres"], "function": lambda model: model.acres}.get(marking)
    solver = pyo.SolverFactory("thevopt")
    solver.solve(create, scenarios=farmer.HARVESTS, first_stage=first_stage)
    assert solver.result.objective == pytest.approx(108390)
    assert made == list(solver.models)
    assert [name for own in comm.allgather(made) for name in own] == list(farmer.HARVESTS)
    for harvest, model in solver.models.items():
        assert model.acres.extract_values() == pytest.approx(
            {"wheat": 170, "corn": 80, "beets": 250}
        )
        profit = {"poor": 48820, "fair": 109350, "rich": 167000}[harvest]
        assert pyo.value(model.profit) == pytest.approx(profit)
        # One more acre grows 2.5 tons of wheat, which always sells at 170.
        assert model.dual[model.land] == pytest.approx(2.5 * 170 - 150)
        assert model.dual[model.balance["wheat"]] == pytest.approx(-170)


@pytest.mark.ranks(1, 3)
def test_scenarios_may_differ_on_the_first_stage_and_be_quadratic():
    def create(target):
        model = pyo.ConcreteModel()
        model.x, model.y = pyo.Var(bounds=(None, 10 + target)), pyo.Var()
        model.floor = pyo.Constraint(expr=model.x >= target - 5)
        model.goal = pyo.Objective(expr=(model.x - target) ** 2 + (model.y - model.x) ** 2)
        return model

    solver = pyo.SolverFactory("thevopt")
    for chances, best in (({0: 0.25, 8: 0.75}, 6.0), ([0.875, 0.125], 3.0)):
        solver.solve(create, scenarios=[0, 8], first_stage="x", probabilities=chances)
        assert solver.result.root.values == pytest.approx([best])
        assert [m.y.value for m in solver.models.values()] == pytest.approx(
            [best] * len(solver.models)
        )


@pytest.mark.ranks(1, 2)
def test_a_mistake_in_one_scenario_reaches_every_rank():
    def create(harvest):
        model = farmer.farm(harvest)
        model.dumped.domain = pyo.Integers if harvest == "rich" else pyo.Reals
        return model

    solver = pyo.SolverFactory("thevopt")
    with pytest.raises(InputError, match="scenario 'rich': variable 'dumped' is integer"):
        solver.solve(create, scenarios=farmer.HARVESTS, first_stage=["acres"])
    with pytest.raises(InputError, match="'acre' is not a variable"):
        solver.solve(create, scenarios=farmer.HARVESTS, first_stage=["acre"])


def test_the_example_as_a_script_on_two_ranks():
    finished = run_python(farmer.__file__, ranks=2)
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("170 acres of wheat") == 3
