"""Network flows against published optima, HiGHS and a dense solve."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linprog

import thevopt
from mpi_tests.harness.references import reference_rows
from thevopt.models.flow import FlowProblem


def network(seed, side=6, gains=False):
    """Return a grid with arcs both ways, its incidence matrix, and a random generator."""
    rng = np.random.default_rng(seed)
    node = np.arange(side * side).reshape(side, side)
    a, b = np.append(node[:-1], node[:, :-1]), np.append(node[1:], node[:, 1:])
    tails, heads = np.append(a, b), np.append(b, a)
    gain = rng.uniform(0.8, 1.1, len(tails)) if gains else np.ones(len(tails))
    nodes = node.reshape(-1, 1)
    return tails, heads, gain, (nodes == tails) - gain * (nodes == heads), rng


@pytest.mark.ranks(2)
@pytest.mark.parametrize("row", reference_rows("flow"))
def test_published_optima(comm, row):
    result = thevopt.solve(thevopt.read(*row.files))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(row.objective, rel=1e-6)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("gains", [False, True])
def test_subnetworks_with_bounds_and_gains(comm, gains):
    tails, heads, gain, incidence, rng = network(1, gains=gains)
    supply, cost = incidence @ rng.uniform(0.2, 1, len(tails)), rng.uniform(-1, 9, len(tails))
    expected = linprog(cost, A_eq=incidence, b_eq=supply, bounds=(0.1, 1))
    problem = FlowProblem(tails, heads, supply, cost, lower=0.1, upper=1, gain=gain, blocks=4)
    result = thevopt.solve(problem)
    assert (result.status, result.blocks) == ("optimal", 4)
    assert result.objective == pytest.approx(expected.fun, rel=1e-7)
    assert result.flows == pytest.approx(expected.x, abs=1e-4)
    if gains:
        assert result.potentials == pytest.approx(expected.eqlin.marginals, abs=1e-4)


@pytest.mark.ranks(1, 2, 3)
def test_quadratic_costs_obey_ohms_law(comm):
    tails, heads, _, incidence, rng = network(2, side=9)
    ohms, cost, some = rng.uniform(1, 5, (3, len(tails)))
    supply = incidence @ some
    volts = np.linalg.pinv(incidence / ohms @ incidence.T) @ (supply + incidence @ (cost / ohms))
    result = thevopt.solve(FlowProblem(tails, heads, supply, cost, quadratic=ohms, lower=-np.inf))
    assert result.status == "optimal"
    assert result.flows == pytest.approx((incidence.T @ volts - cost) / ohms, abs=1e-6)


@pytest.mark.ranks(1, 2, 3)
def test_commodities_share_capacities(comm):
    tails, heads, _, incidence, rng = network(3, side=4)
    some, cost = rng.uniform(0, 1, (2, 2, len(tails)))
    supply, capacity = some @ incidence.T, 1.01 * some.sum(axis=0)
    joint, each = np.tile(np.eye(len(tails)), 2), np.kron(np.eye(2), incidence)
    expected = linprog(cost.ravel() - 0.4, joint, capacity, each, supply.ravel())
    result = thevopt.solve(FlowProblem(tails, heads, supply, cost - 0.4, capacity=capacity))
    assert result.objective == pytest.approx(expected.fun, rel=1e-7)
    assert result.flows.ravel() == pytest.approx(expected.x, abs=1e-4)


def test_the_small_transport_problem():
    # Both depot routes from plant 1 and the direct arc from plant 2 are the cheapest.
    result = thevopt.solve(thevopt.read(Path(__file__).parents[2] / "meshes" / "transport.min"))
    assert result.objective == pytest.approx(2 * 2 + 2 * 3 + 3 * 4)


@pytest.mark.parametrize(
    ("supply", "options", "status"),
    [
        ([1, -2], {}, "infeasible"),
        ([3, -3], {"upper": 2}, "infeasible"),
        ([0, 0], {"lower": 3, "upper": 2}, "infeasible"),
        ([1, -1], {"cost": -1}, "unbounded"),
    ],
)
def test_flows_without_an_optimum(supply, options, status):
    assert thevopt.solve(FlowProblem([0, 1], [1, 0], supply, **options)).status == status


def test_arguments_are_checked():
    with pytest.raises(thevopt.InputError, match="heads must be a list of nodes from 0 to 1"):
        FlowProblem([0], [2], [1, -1])
    with pytest.raises(thevopt.InputError, match="cost has shape"):
        FlowProblem([0], [1], [1, -1], [1, 2])
