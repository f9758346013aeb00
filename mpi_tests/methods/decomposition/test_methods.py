"""Every method against independent optima, with honest bounds and honest endings."""

import numpy as np
import pytest

import thevopt
from mpi_tests.methods.convex import oracle
from mpi_tests.methods.decomposition.cases import (
    assert_brackets,
    assert_solves,
    linear_optimum,
    newsvendor,
    smooth_problem,
    solved,
    two_plants,
)
from mpi_tests.problem.random_trees import assemble, random_tree
from thevopt import Block, Problem
from thevopt.methods.decomposition import highs, models
from thevopt.parallel.comm import Communicator

METHODS = {
    "primal": {"method": "primal"},
    "dual": {"method": "dual"},
    "prox": {"method": "prox"},
    "momentum": {"method": "prox", "momentum": True},
    "thevenin": {"method": "prox", "resistance": "thevenin"},
    "primal-steps": {"method": "primal", "step": 0.5, "step_rule": "constant"},
    "dual-steps": {"method": "dual", "step": 0.5, "step_rule": "constant"},
}


def tree_of(seed, quadratic=False):
    return random_tree(seed, [[3], [2, 2], [5]][seed % 3], quadratic)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("method", ["primal", "dual"])
def test_cutting_planes_on_random_nested_problems(comm, method):
    """These have both kinds of linking, and infeasible and unbounded subproblems."""
    for seed in range(18, 26):
        tree = tree_of(seed)
        result = assert_solves(tree.problem(), comm, linear_optimum(tree), method=method)
        assert result.gap <= 1e-4
        assert result.dual_residual <= 1e-4
    for seed in (14, 21):
        problem = tree_of(seed, quadratic=True).problem()
        assert_solves(problem, comm, thevopt.solve(problem, comm=comm).objective, method=method)


@pytest.mark.ranks(1, 3)
def test_prox_on_random_nested_problems(comm):
    """Without mixing, values and prices circle the optimum of the first for over 400 steps."""
    for seed, quadratic in ((18, False), (15, False), (13, True), (21, True)):
        problem = tree_of(seed, quadratic).problem()
        optimum = thevopt.solve(problem, comm=comm).objective
        assert_solves(problem, comm, optimum, method="prox", max_iterations=250)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("name", METHODS)
def test_one_and_three_ranks_agree_with_the_interior_point_method(comm, name):
    problem = smooth_problem(seed=1)
    exact = thevopt.solve(problem, comm=comm)
    together = assert_solves(problem, comm, exact.objective, **METHODS[name])
    np.testing.assert_allclose(together.root.values, exact.root.values, atol=0.03)
    np.testing.assert_allclose(together.root.duals, exact.root.duals, atol=0.03)
    if comm.rank == 0:
        alone = thevopt.solve(problem, comm=Communicator(), **METHODS[name])
        assert alone.objective == pytest.approx(together.objective, rel=1e-4)
        assert abs(alone.iterations - together.iterations) <= 5


@pytest.mark.parametrize("method", ["primal", "dual"])
@pytest.mark.parametrize("rule", ["diminishing", "square-summable"])
def test_subgradient_steps_solve_a_linear_problem(comm, method, rule):
    assert_solves(newsvendor(), comm, -6.6, tol=0.02, method=method, step_rule=rule, step=2.0)


@pytest.mark.parametrize("method", ["primal", "dual"])
def test_subgradient_steps_return_from_drives_that_have_no_answer(comm, method):
    """Minimise z + 2|z - 3| where one block needs z >= 1. No price beyond 2 bounds the other."""
    blocks = [
        Block([2.0, 2.0], matrix=[[1, -1]], coupling=[[1]], row_lower=3, row_upper=3),
        Block([0.0], matrix=[[-1]], coupling=[[1]], row_lower=1),
    ]
    problem = Problem(Block([1.0], lower=-np.inf), blocks)
    _, log = solved(problem, comm, method=method, step=5.0, tol=0.02, max_iterations=300)
    assert_brackets(log, 3.0)
    assert log[-1]["objective" if method == "primal" else "bound"] == pytest.approx(3.0, abs=0.1)
    assert any(figures["primal_residual"] == np.inf for figures in log)


@pytest.mark.ranks(1, 3)
def test_bisection(comm):
    for method in ("primal", "dual"):
        result = assert_solves(two_plants(), comm, -12.0, method=method, master="bisection")
        assert result.root.duals == pytest.approx([-2.0], abs=1e-2)
    result = assert_solves(newsvendor(), comm, -6.6, method="primal", master="bisection")
    assert result.root.values == pytest.approx([6.0], abs=1e-2)


@pytest.mark.parametrize("method", ["primal", "dual", "prox", "rosen"])
def test_maximising_and_starting_from_an_earlier_result(comm, method):
    first = thevopt.solve(newsvendor(maximize=True), method=method)
    again = thevopt.solve(newsvendor(maximize=True), method=method, start=first)
    for result in (first, again):
        assert result.status == "optimal"
        assert result.objective == pytest.approx(6.6, rel=1e-4)
        assert result.block(1).values == pytest.approx([4.0], abs=1e-2)


@pytest.mark.parametrize("method", ["primal", "dual", "prox", "rosen"])
def test_a_block_of_weight_zero_still_constrains(method):
    blocks = [
        Block([1.0], matrix=[[1]], coupling=[[1]], row_lower=1),
        Block([-9.0], matrix=[[-1]], coupling=[[1]], row_lower=4, weight=0.0),
    ]
    result = thevopt.solve(Problem(Block([2.0], upper=9.0), blocks), method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(8.0, rel=1e-4))


def test_blocks_share_solvers_and_cuts_when_they_are_many(comm, monkeypatch):
    monkeypatch.setattr(highs, "_MOST_SOLVERS", 2)
    monkeypatch.setattr(models, "_MOST_CUTS", 2)
    for seed in (2, 8, 14):
        tree = random_tree(seed, [7])
        assert_solves(tree.problem(), comm, linear_optimum(tree), method="primal")


def _hopeless():
    at_least = Block([1.0], matrix=[[-1]], coupling=[[1]], row_lower=2)
    at_most = Block([1.0], matrix=[[1]], coupling=[[1]], row_upper=1)
    empty = Block([1.0], matrix=[[1]], row_upper=-1)
    follower = Block([-2.0], matrix=[[1]], coupling=[[-1]], row_upper=0)
    return [
        ("infeasible", [at_least, at_most]),
        ("infeasible", [at_least, empty]),
        ("infeasible", [at_least, at_most, Block([-1.0])]),
        ("unbounded", [at_least, Block([-1.0])]),
        ("unbounded", [at_least, follower]),
    ]


@pytest.mark.ranks(2)
@pytest.mark.parametrize("method", ["primal", "dual", "prox", "rosen"])
def test_problems_without_an_optimum(comm, method):
    for status, blocks in _hopeless():
        result = thevopt.solve(Problem(Block([1.0]), blocks), comm=comm, method=method)
        assert result.status == status
        assert comm.any(bool(result._ray))


def spoiled(seed):
    """Return a random nested LP with some costs or some bounds moved far."""
    tree, rng = tree_of(seed), np.random.default_rng(seed)
    for _, node in tree.walk():
        names = ["cost"] if seed % 4 < 2 else ["row_lower", "row_upper"]
        shift = rng.normal(0.0, 1.5, len(node.fields[names[0]]))
        node.fields.update({name: node.fields[name] + shift for name in names})
    return tree


@pytest.mark.ranks(2)
@pytest.mark.parametrize("method", ["primal", "dual"])
def test_rays_hold_on_the_assembled_problem(comm, method):
    seen = set()
    for tree in map(spoiled, (*range(8), 25, 28, 57)):
        whole, result = assemble(tree), thevopt.solve(tree.problem(), comm=comm, method=method)
        values, _, duals = oracle.gathered(result._ray, whole, comm)
        if result.status == "infeasible":
            oracle.assert_farkas(whole, duals)
        elif result.status == "unbounded":
            oracle.assert_descent_ray(whole, values)
        else:
            assert result.objective == pytest.approx(linear_optimum(tree), rel=1e-4)
        seen.add(result.status)
    assert seen >= {"infeasible", "unbounded"}


@pytest.mark.ranks(2)
@pytest.mark.parametrize("method", ["primal", "dual"])
def test_a_checkpoint_keeps_the_cuts_on_another_rank_count(comm, shared_path, method):
    problem = smooth_problem(seed=3)
    whole = thevopt.solve(problem, comm=comm, method=method)
    options = {"method": method, "max_iterations": whole.iterations - 1}
    _, stopped = solved(problem, comm, checkpoint=shared_path, **options)
    if comm.rank == 0:
        resumed, log = solved(problem, Communicator(), method=method, resume=shared_path)
        assert log[0]["gap"] <= 1.001 * stopped[-1]["gap"] < np.inf
        assert len(log) <= 4 < whole.iterations / 2
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-4)


@pytest.mark.parametrize("method", ["primal", "dual", "prox"])
def test_a_limit_is_not_called_optimal(comm, method):
    problem = smooth_problem(seed=2)
    result, log = solved(problem, comm, method=method, max_iterations=2, tol=1e-9)
    assert (result.status, result.iterations, len(log)) == ("iteration_limit", 2, 2)
    assert np.isfinite(result.objective)


@pytest.mark.ranks(2)
@pytest.mark.parametrize("method", ["primal", "dual", "prox", "rosen"])
def test_a_checkpoint_resumes(comm, shared_path, method):
    options = {"comm": comm, "method": method}
    stopped = thevopt.solve(newsvendor(), checkpoint=shared_path, max_iterations=1, **options)
    resumed, log = solved(newsvendor(), resume=shared_path, **options)
    assert (stopped.status, resumed.status) == ("iteration_limit", "optimal")
    assert resumed.objective == pytest.approx(-6.6, rel=1e-4)
    assert resumed.iterations == len(log) + 1


@pytest.mark.ranks(1, 2)
def test_methods_say_why_they_do_not_apply(comm):
    saddle = Block([1.0], hessian=[[1.0]], cross_hessian=[[1.0]])
    for problem, options, reason in [
        (Problem(Block([1.0])), {"method": "prox"}, "the problem is one block"),
        (Problem(Block([1.0]), [Block([1.0]), saddle]), {"method": "dual"}, "1 is not convex"),
        (
            smooth_problem(0),
            {"method": "primal", "master": "bisection"},
            "one port, and there are 3",
        ),
        (newsvendor(), {"method": "dual", "master": "bisection"}, "there are 3 prices"),
        (Problem(Block([1.0]), [saddle]), {"method": "rosen"}, "not linear in its own variables"),
    ]:
        with pytest.raises(thevopt.InputError, match=f"does not apply: .*{reason}"):
            thevopt.solve(problem, comm=comm, **options)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "primal") for name in ("lands", "stormg2-27", "4node-32", "pltexpa2-16")),
        *(("lands", method) for method in ("dual", "prox", "rosen")),
        ("lands3-indep", "prox"),
        ("gap8_4", "dual"),
        ("gap8_4", "rosen"),
        ("pltexpa2-6", "rosen"),
        pytest.param("4node-32", "rosen", marks=pytest.mark.long),
        *(
            pytest.param(name, "prox", marks=pytest.mark.long)
            for name in ("stormg2-27", "4node-32", "pltexpa2-16")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::thevopt.InputWarning")
def test_published_optima(reference, name, method):
    row = reference(name)
    result = thevopt.solve(thevopt.read(*row.files, **row.options), method=method)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(row.objective, rel=1e-4)


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    "options", [{"method": "prox"}, {"method": "dual", "step": 2.0, "step_rule": "constant"}]
)
def test_nonlinear_blocks(comm, options):
    """Each block costs (x - 1)^2 / 2 - x, and (x1^2 + x2^2) / 4 <= 1/2 holds both at x = 1."""
    block = thevopt.NonlinearBlock(
        [0.5],
        objective=lambda x: -x[0] + 0.5 * (x[0] - 1) ** 2,
        gradient=lambda x: x - 2,
        constraints=lambda x: 0.25 * x**2,
        jacobian=lambda x: 0.5 * x[None, :],
        row_lower=[],
        row_upper=[],
        enters=[0],
    )
    problem = Problem(Block(row_upper=[0.5]), [block, block])
    result = thevopt.solve(problem, comm=comm, tol=1e-3, max_iterations=100, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-2.0, rel=2e-3))
    assert result.root.duals == pytest.approx([-2.0], abs=0.05)


def test_the_user_may_have_started_highs_with_more_threads():
    import highspy

    highspy.Highs.resetGlobalScheduler(True)
    theirs = highspy.Highs()
    theirs.setOptionValue("output_flag", False)
    theirs.setOptionValue("threads", 3)
    theirs.addVar(0.0, 1.0)
    theirs.run()
    block = thevopt.Block([2.0], matrix=[[1.0]], coupling=[[1.0]], row_lower=3.0)
    problem = thevopt.Problem(thevopt.Block([1.0], upper=1.0), [block])
    assert thevopt.solve(problem, method="primal").objective == pytest.approx(5.0, rel=1e-4)
    highspy.Highs.resetGlobalScheduler(True)
