"""The method against Ipopt, on regular, degenerate, badly started and unsolvable problems."""

import numpy as np
import pytest

import thevopt

casadi = pytest.importorskip("casadi")
from mpi_tests.methods.nonconvex.standard_problems import PROBLEMS, WAECHTER_BIEGLER  # noqa: E402


def solve(problem, **options):
    x, objective, rows, upper = problem.expressions()
    bounds = {"lower": problem.lower, "upper": problem.upper, "row_lower": 0.0, "row_upper": upper}
    block = thevopt.NonlinearBlock.from_casadi(x, objective, rows, start=problem.start, **bounds)
    return thevopt.solve(thevopt.Problem(block), **options)


@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_ipopt(name):
    problem = PROBLEMS[name]
    result, (status, objective) = solve(problem), problem.by_ipopt()
    assert result.status == status == problem.status
    if status != "optimal":
        return
    assert result.objective == pytest.approx(
        objective, rel=problem.tolerance, abs=problem.tolerance
    )
    x, cost, rows, upper = problem.expressions()
    point = result.root
    lagrangian = cost - casadi.dot(casadi.DM(point.duals), rows) if len(upper) else cost
    evaluate = casadi.Function("at", [x], [cost, rows, casadi.gradient(lagrangian, x)])
    value, activities, gradient = (each.full().ravel() for each in evaluate(point.values))
    assert value == pytest.approx(result.objective)
    assert (activities > -1e-7).all() and (activities < upper + 1e-7).all()
    assert (point.values >= problem.lower).all() and (point.values <= problem.upper).all()
    assert point.reduced_costs == pytest.approx(gradient, abs=1e-6)
    inside = np.minimum(point.values - problem.lower, problem.upper - point.values) > 1e-3
    assert np.abs(gradient[inside]).max(initial=0.0) < 1e-4 * (1.0 + abs(objective))


@pytest.mark.parametrize(
    ("name", "published"),
    [("hs71", 17.0140173), ("hs43", -44.0), ("hs100", 680.6300573), ("hs7", -np.sqrt(3.0))],
)
def test_reaches_the_published_optimum(name, published):
    assert solve(PROBLEMS[name]).objective == pytest.approx(published, rel=1e-7)


def test_a_local_minimum_of_the_violation_is_left():
    result = solve(WAECHTER_BIEGLER)
    assert result.status == "optimal"
    assert result.root.values == pytest.approx([1.0, 0.0, 0.5], abs=1e-6)


def test_full_steps_survive_the_maratos_effect():
    steps = []
    solve(PROBLEMS["maratos"], callback=lambda each: steps.append(each.figures["step"]))
    assert steps[1:] == [1.0] * len(steps[1:])
    assert len(steps) < 8


def test_an_infeasible_problem_returns_the_least_violation():
    result = solve(PROBLEMS["disjoint_discs"])
    assert result.root.values == pytest.approx([1.5, 0.0], abs=1e-4)
    assert result.primal_residual == pytest.approx(1.25, rel=1e-4)
