"""The method on trees of blocks, and its decisions."""

import math
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize, rosen, rosen_der

import thevopt
from thevopt import Block, NonlinearBlock, Problem
from thevopt.methods.monitor import Monitor
from thevopt.methods.nonconvex import solve_nonconvex
from thevopt.problem.options import Options

PRICES = np.array([1.0, 2.0, 3.0, 4.0, 5.0])


def consumer(index):
    """Has the utility `price * log x`, and draws on the first linking constraint."""
    return NonlinearBlock(
        [3.0],
        objective=lambda v: PRICES[index] * math.log(v[0]),
        gradient=lambda v: [PRICES[index] / v[0]],
        constraints=lambda v: v,
        jacobian=lambda v: [[1.0]],
        hessian=lambda v, factor, _: [[-factor * PRICES[index] / v[0] ** 2]],
        enters=[0],
    )


def market(budget):
    return Problem(Block(row_upper=[budget]), consumer, len(PRICES), maximize=True)


def by_this_method(problem, comm):
    with closing(problem._distribute(comm)) as tree:
        return solve_nonconvex(tree, Options(), Monitor(comm))


@pytest.mark.ranks(1, 2, 3)
def test_a_linking_constraint_has_its_price_and_nan_is_cut_back(comm):
    result = thevopt.solve(market(0.3))
    shares = 0.3 * PRICES / PRICES.sum()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(PRICES @ np.log(shares))
    assert result.root.duals == pytest.approx([PRICES.sum() / 0.3])
    for block in result.local_blocks():
        if block.path:
            assert block.values == pytest.approx([shares[block.path[0]]])


@pytest.mark.ranks(1, 3)
def test_weighted_batches_and_nonlinear_blocks_mix_in_a_nested_tree(comm):
    """Eleven scenarios pay for |z - d|^2 through x = z - d, below a node with cosh(u - z)."""
    demands, weights = np.linspace(0.0, 2.0, 11), np.arange(1.0, 12.0) / 66.0

    def scenario(k):
        rows = {"row_lower": -demands[k], "row_upper": -demands[k], "coupling": [[-1.0, 0.0]]}
        return Block(
            [0.0], hessian=[[2.0]], matrix=[[1.0]], lower=-np.inf, weight=weights[k], **rows
        )

    node = NonlinearBlock(
        [0.0],
        objective=lambda v: np.cosh(v[0] - v[1]),
        gradient=lambda v: np.sinh(v[0] - v[1]) * np.array([1.0, -1.0]),
        reads=[0],
        weight=0.5,
    )
    result = thevopt.solve(Problem(Block([0.1]), [Problem(node, scenario, 11)]))
    z = weights @ demands - 0.1
    assert result.status == "optimal"
    assert result.root.values == pytest.approx([z], abs=1e-6)
    assert result.objective == pytest.approx(0.1 * z + 0.5 + 0.5 * weights @ (z - demands) ** 2)


@pytest.mark.ranks(1, 2, 3)
def test_functions_of_several_blocks_need_not_be_separable(comm):
    """min |x0 - 2|^2 + |x1 - 1|^2 + exp(x0[1] x1[0]) with x0[1]^2 x1[0] >= 3, and x2 apart."""
    root = NonlinearBlock(
        [1.0, 1.0],
        objective=lambda v: np.exp(v[0] * v[1]),
        gradient=lambda v: np.exp(v[0] * v[1]) * v[::-1],
        constraints=lambda v: [v[0] ** 2 * v[1]],
        jacobian=lambda v: [2 * v[0] * v[1], v[0] ** 2],
        row_lower=3.0,
        copies={0: (0, 1), 1: (1, 0)},
    )
    second = NonlinearBlock(
        [0, 0], objective=lambda v: (v - 1) @ (v - 1), gradient=lambda v: 2 * v - 2
    )
    first = Block([-4.0, -4.0], hessian=2 * np.eye(2), constant=8.0)
    result = thevopt.solve(
        Problem(root, [first, Problem(second), Block([1.0], contribution=[[0]])])
    )
    expected = minimize(
        lambda a: (a[0] - 2) ** 2 + (3 / a[0] ** 2 - 1) ** 2 + np.exp(3 / a[0]), [2.0], tol=1e-12
    )
    assert result.status == "optimal"
    assert result.objective == pytest.approx(expected.fun)
    assert result.root.values[0] == pytest.approx(expected.x[0], rel=1e-5)


@pytest.mark.ranks(1, 2)
def test_a_nonconvex_quadratic_program_leaves_its_maximum(comm):
    blocks = [Block([0.0], hessian=[[-2.0]], lower=-1.0, upper=1.0) for _ in range(9)]
    result = by_this_method(Problem(blocks=blocks), comm)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-9.0)


def circle(**keywords):
    return NonlinearBlock(
        [0.0, 0.0], constraints=lambda v: [v @ v], jacobian=lambda v: 2 * v, **keywords
    )


def test_a_start_at_which_the_violation_is_greatest_is_not_called_infeasible():
    result = thevopt.solve(Problem(circle(row_lower=1.0, row_upper=1.0)))
    assert result.status == "optimal"
    assert np.linalg.norm(result.root.values) == pytest.approx(1.0)


@settings(max_examples=15, deadline=None)
@given(st.integers(-6, 6), st.integers(-3, 8), st.integers(-4, 5))
def test_the_answer_does_not_depend_on_the_units(row, cost, length):
    """min a + b on the disc of radius sqrt(2), in other units."""
    row, cost, length = 10.0**row, 10.0**cost, 10.0**length
    block = NonlinearBlock(
        [0.3 * length, 0.1 * length],
        objective=lambda v: cost * v.sum() / length,
        gradient=lambda v: np.full(2, cost / length),
        constraints=lambda v: [row * (v @ v) / length**2],
        jacobian=lambda v: 2 * row * v / length**2,
        hessian=lambda v, _, y: 2 * row * y[0] * np.eye(2) / length**2,
        row_upper=2.0 * row,
    )
    result = thevopt.solve(Problem(block))
    assert result.status == "optimal"
    assert result.root.values / length == pytest.approx([-1.0, -1.0], abs=1e-3)


@pytest.mark.ranks(1, 2)
def test_a_warm_start_saves_iterations(comm):
    first = thevopt.solve(market(0.3))
    again, nearby = (thevopt.solve(market(budget), start=first) for budget in (0.3, 0.31))
    cold = thevopt.solve(market(0.31))
    assert again.status == nearby.status == "optimal"
    assert again.iterations <= 1
    assert nearby.iterations < cold.iterations
    assert nearby.objective == pytest.approx(cold.objective)


@pytest.mark.ranks(1, 2)
def test_a_start_of_another_shape_is_refused(comm):
    with pytest.raises(thevopt.InputError, match="start has no block root with 0 variables"):
        thevopt.solve(market(1.0), start=thevopt.solve(Problem(circle(row_upper=1.0))))


@pytest.mark.ranks(1, 2)
def test_a_limit_returns_a_point_and_a_checkpoint_continues(comm, shared_path):
    stopped = thevopt.solve(market(0.3), max_iterations=4, checkpoint=shared_path)
    assert (stopped.status, stopped.iterations) == ("iteration_limit", 4)
    assert np.isfinite(stopped.objective)
    numbers = []
    resumed = thevopt.solve(
        market(0.3), resume=shared_path, callback=lambda i: numbers.append(i.number)
    )
    assert (resumed.status, numbers[0]) == ("optimal", 4)
    assert resumed.objective == pytest.approx(PRICES @ np.log(0.3 * PRICES / PRICES.sum()))


@pytest.mark.ranks(1, 2)
def test_crossed_bounds_are_infeasible(comm):
    result = thevopt.solve(
        Problem(blocks=[circle(row_upper=1), circle(row_upper=1, lower=2, upper=1)])
    )
    assert result.status == "infeasible"
    assert result.details["crossed_bounds"] == "the bounds of variable x0 of block 1 cross"


@pytest.mark.ranks(1, 2)
def test_a_start_outside_the_domain_is_named_on_every_rank(comm):
    bad = NonlinearBlock([-1.0], objective=lambda v: math.log(v[0]), gradient=lambda v: 1 / v)
    with pytest.raises(thevopt.InputError, match="objective of block 1 is not finite at the start"):
        thevopt.solve(Problem(blocks=[circle(row_upper=1.0), bad]))


def test_a_ray_along_an_equality_is_unbounded(comm):
    rows = {"matrix": [[1.0, -3.0]], "row_lower": 1.0, "row_upper": 1.0}
    result = by_this_method(Problem(Block([0.0, 0.0], hessian=-np.eye(2), **rows)), comm)
    assert result.status == "unbounded"
    assert result._ray[0].values[0] == pytest.approx([1.0, 1.0 / 3.0])


def test_a_distant_minimum_is_not_unbounded(comm):
    result = by_this_method(Problem(Block([-1.0], upper=1e12)), comm)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(-1e12)


@pytest.mark.parametrize(
    ("cost", "first", "second"), [(1.0, 1e-3, 1.0), (1e-3, 0.1, 1e5), (1e3, 1e5, 1e3)]
)
def test_parallel_planes_are_infeasible_in_any_units(cost, first, second):
    units = np.array([first, second])
    block = NonlinearBlock(
        [0.0, 0.0],
        objective=lambda v: cost * (v[0] ** 4 + v[1] ** 2),
        gradient=lambda v: cost * np.array([4 * v[0] ** 3, 2 * v[1]]),
        constraints=lambda v: units * (v.sum() - np.array([1.0, 2.0])),
        jacobian=lambda v: np.outer(units, [1.0, 1.0]),
        row_lower=[0.0, 0.0],
        row_upper=0.0,
        lower=-50.0 if first < 0.01 else -np.inf,
        upper=50.0 if first < 0.01 else np.inf,
    )
    result = thevopt.solve(Problem(block), max_iterations=100)
    assert result.status == "infeasible"
    assert 1.0 - 1e-6 <= result.root.values.sum() <= 2.0 + 1e-6


def test_bounds_that_stand_for_none_do_not_throw_the_start_away():
    functions = {"objective": rosen, "gradient": rosen_der}
    free, boxed = (
        thevopt.solve(Problem(NonlinearBlock([23.0, 12.0], **functions, **bounds)))
        for bounds in ({}, {"lower": [-1e10, -1.5], "upper": 1e10})
    )
    assert boxed.root.values == pytest.approx([1.0, 1.0], abs=1e-5)
    assert boxed.iterations < 2 * free.iterations


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("power", [2, 4])
def test_a_slope_below_the_tolerance_is_followed(comm, power):
    watts = NonlinearBlock(
        [0.0],
        objective=lambda v: (v[0] / 1e9 - 1.0) ** power,
        gradient=lambda v: power * (v / 1e9 - 1.0) ** (power - 1) / 1e9,
        hessian=lambda v, f, _: [
            [f * power * (power - 1) * (v[0] / 1e9 - 1) ** (power - 2) / 1e18]
        ],
    )
    result = thevopt.solve(Problem(blocks=[watts, watts]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0.0, abs=1e-5)


def test_an_objective_that_falls_ever_more_slowly_has_no_optimum():
    block = NonlinearBlock([1.0], objective=lambda v: -np.log(v[0]), gradient=lambda v: -1 / v)
    result = thevopt.solve(Problem(block), max_iterations=40)
    assert (result.status, result.iterations) == ("iteration_limit", 40)
