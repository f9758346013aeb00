"""The convex method on problems whose answers are known in closed form."""

import numpy as np
import pytest

import thevopt
from mpi_tests.methods.convex import oracle
from mpi_tests.problem.random_trees import assemble, random_tree
from thevopt import Block, Problem
from thevopt.methods.convex import is_convex, solver
from thevopt.methods.convex.homogeneous import Homogeneous
from thevopt.methods.convex.passes import Passes
from thevopt.methods.convex.start import central_start


def newsvendor(demands, weights=None, size=1):
    """Buy at 1 and sell at 3, in `size` equal shops: the optimum is the demands' 2/3 quantile."""

    def scenario(index):
        weight = 1.0 / len(demands) if weights is None else weights[index]
        return Block(
            np.full(size, -3.0 / size),
            upper=demands[index],
            matrix=np.eye(size),
            coupling=-np.ones((size, 1)),
            row_upper=0.0,
            weight=weight,
        )

    return Problem(Block([1.0]), scenario, len(demands))


@pytest.mark.ranks(1, 3, 5)
def test_values_and_duals_with_more_ranks_than_blocks(comm):
    result = thevopt.solve(newsvendor([10.0, 20.0], [0.5, 0.5]), comm=comm)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(20 - 3 * 15)
    assert result.root.values == pytest.approx([20.0])
    for block in result.local_blocks():
        if block.path == (0,):
            assert block.reduced_costs == pytest.approx([-1.5])
        if block.path == (1,):
            assert block.duals == pytest.approx([-1.0])
    assert comm.sum(len(list(result.local_blocks()))) == 3


@pytest.mark.ranks(2, 3)
def test_each_rank_builds_only_its_own_blocks(comm):
    built = []

    def block(index):
        built.append(index)
        return Block([1.0], lower=index)

    assert thevopt.solve(Problem(None, block, 7), comm=comm).objective == pytest.approx(21)
    assert sorted(index for each in comm.allgather(built) for index in each) == list(range(7))


@pytest.mark.ranks(2)
def test_bytes_per_iteration_do_not_grow_with_the_blocks(comm):
    def per_iteration(size):
        marks = []
        thevopt.solve(
            newsvendor(np.arange(1.0, 9.0), size=size),
            comm=comm,
            callback=lambda _: marks.append(comm.traffic.bytes),
        )
        return np.diff(marks)

    small, large = per_iteration(1), per_iteration(300)
    # An iteration has two to four directions. Each block of the large problem has 7,200 bytes.
    assert 0 < large.max() <= 2 * small.min() < 4000


@pytest.mark.parametrize("weight", [0.0, 1e-12])
def test_an_impossible_scenario_still_binds(weight):
    def scenario(index):
        needed, share = [(1.0, 1.0), (5.0, weight)][index]
        return Block([2.0], matrix=[[-1.0]], coupling=[[1.0]], row_lower=needed, weight=share)

    result = thevopt.solve(Problem(Block([1.0]), scenario, 2))
    assert (result.status, result.objective) == ("optimal", pytest.approx(5.0))


def test_blocks_of_one_pattern_with_different_kinds_of_bound():
    inf = np.inf
    bounds = [(0, inf), (-inf, 1), (-inf, inf), (2, 2), (-1e15, 1e15), (4, 9), (-1e9, -3)]

    def block(index):
        low, high = bounds[index]
        return Block(
            [-3.0, -3.0],
            hessian=np.eye(2),
            lower=[low, -inf],
            upper=[high, inf],
            matrix=[[0.0, 1.0]],
            row_lower=low,
            row_upper=high,
        )

    result = thevopt.solve(Problem(None, block, len(bounds)))
    assert result.status == "optimal"
    for index, (low, high) in enumerate(bounds):
        assert result.block(index).values == pytest.approx([np.clip(3, low, high)] * 2, abs=1e-6)


def test_a_large_solution_is_not_taken_for_infeasibility():
    """x[0] >= 1 and x[k + 1] >= 10 x[k], which multipliers 1, 0.1, ... nearly refute."""
    size = 13
    chain = np.eye(size) - 10 * np.eye(size, k=-1)
    result = thevopt.solve(
        Problem(Block(np.eye(size)[-1], matrix=chain, row_lower=np.eye(size)[0]))
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(1e12))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_costs_in_any_unit_give_the_same_point(unit):
    block = Block([-unit, -2 * unit], matrix=[[1, 1], [1, 3]], row_upper=[4, 6])
    assert thevopt.solve(Problem(block)).root.values == pytest.approx([3, 1])


@pytest.mark.parametrize(
    ("block", "status"),
    [
        (Block(), "optimal"),
        (Block([0.0], lower=-np.inf), "optimal"),
        (Block([1.0], lower=-np.inf), "unbounded"),
        (Block([-1.0]), "unbounded"),
        (Block([1.0], lower=2, upper=1), "infeasible"),
        (Block([1.0], matrix=[[0.0]], row_lower=1), "infeasible"),
        (Block([1.0], matrix=[[1], [1]], row_lower=[1, 2], row_upper=[1, 2]), "infeasible"),
        (Block([-1.0, 0.0], matrix=[[0, 1]], row_upper=-1), "infeasible"),
        (Block([1.0], lower=3, upper=3, matrix=[[1]], row_upper=2), "infeasible"),
        (Block([0.0, -1.0], hessian=np.diag([1.0, 0.0])), "unbounded"),
    ],
)
def test_degenerate_problems(block, status):
    assert thevopt.solve(Problem(block)).status == status


@pytest.mark.ranks(1, 2)
def test_a_limit_returns_the_best_point(comm):
    problem = newsvendor(np.arange(1.0, 31.0))
    errors = []
    for limit in range(1, 5):
        result = thevopt.solve(problem, comm=comm, max_iterations=limit)
        assert (result.status, result.iterations) == ("iteration_limit", limit)
        errors.append(max(result.primal_residual, result.dual_residual, result.gap))
    assert errors[-1] < 0.1 * errors[0] and result.root.values[0] == pytest.approx(20.5, abs=2)


@pytest.mark.ranks(1, 2)
def test_a_warm_start_saves_iterations(comm):
    demands = np.random.default_rng(0).uniform(5, 50, 200)
    first = thevopt.solve(newsvendor(demands), comm=comm)
    cold = thevopt.solve(newsvendor(1.001 * demands), comm=comm)
    warm = thevopt.solve(newsvendor(1.001 * demands), comm=comm, start=first)
    assert warm.objective == pytest.approx(1.001 * first.objective, rel=1e-7)
    assert warm.iterations < cold.iterations
    with pytest.raises(thevopt.InputError, match="same shape"):
        thevopt.solve(newsvendor(demands[1:]), comm=comm, start=first)


@pytest.mark.ranks(1, 2)
def test_the_homogeneous_method_alone(comm, monkeypatch):
    from mpi_tests.methods.convex.test_random import disturbed, solve_and_compare

    monkeypatch.setattr(solver, "Mehrotra", Homogeneous)
    monkeypatch.setattr(solver, "cold_start", lambda form, _: central_start(form))
    trees = (disturbed(random_tree(seed, [3], quadratic=seed % 3 == 0), seed) for seed in range(24))
    statuses = {solve_and_compare(root, comm) for root in trees}
    assert statuses == {"optimal", "infeasible", "unbounded"}


@pytest.mark.ranks(1, 2)
def test_maximising_turns_the_objective_and_the_duals(comm):
    root = random_tree(4, [3], quadratic=True)
    whole = assemble(root)
    for _, node in root.walk():
        for name in ("cost", "hessian", "cross_hessian", "linking_hessian", "constant"):
            node.fields[name] = -node.fields[name]
    result = thevopt.solve(root.problem(maximize=True), comm=comm)
    x, z, y = oracle.gathered(result._solution, whole, comm)
    oracle.assert_optimal(whole, x, -z, -y)
    assert -result.objective == pytest.approx(oracle.highs(whole)[1])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("cross", "convex"), [(0.99, True), (1.0, True), (1.01, False)])
def test_convexity_is_that_of_the_sum(comm, cross, convex):
    """The root's curvature, 4, must cover `cross^2` for each of the four blocks."""
    blocks = [Block([0.0], hessian=[[1.0]], cross_hessian=[[cross]])] * 4
    tree = Problem(Block([0.0], hessian=[[4.0]]), blocks)._distribute(comm)
    assert is_convex(tree) == convex
    tree.close()


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_resuming_costs_at_most_one_iteration(seed, tmp_path):
    problem = random_tree(seed, [12], largest=15).problem()
    whole = thevopt.solve(problem)
    thevopt.solve(problem, max_iterations=whole.iterations - 3, checkpoint=tmp_path)
    resumed = thevopt.solve(problem, resume=tmp_path)
    assert resumed.status == "optimal"
    assert resumed.iterations <= whole.iterations + 1


def test_an_updated_residual_is_the_true_one(monkeypatch):
    update, errors = Passes.advance_and_assess, []

    def compared(passes, *arguments):
        state = update(passes, *arguments)
        true = passes.form.matrix.multiply(passes.u) + passes.form.q
        for section, sign in zip(passes.form.layout.sections, (1.0, -1.0), strict=False):
            true[section] -= sign * passes.v[section]
        errors.append(np.abs(passes.r - true).max() / max(state.largest))
        return state

    monkeypatch.setattr(Passes, "advance_and_assess", compared)
    for seed in range(4):
        thevopt.solve(random_tree(seed, [9], quadratic=seed > 1).problem())
    assert len(errors) > 8
    assert max(errors) < 1e-11
