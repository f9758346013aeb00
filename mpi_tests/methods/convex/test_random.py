"""Random nested problems with both kinds of linking, against HiGHS and the KKT conditions."""

import numpy as np
import pytest

import thevopt
from mpi_tests.methods.convex import oracle
from mpi_tests.problem.random_trees import assemble, random_tree


def solve_and_compare(root, comm):
    whole = assemble(root)
    result = thevopt.solve(root.problem(), comm=comm)
    status, objective = comm.share(oracle.highs(whole) if comm.rank == 0 else None)
    # HiGHS's QP solver gives up on a few of these, and its regularisation turns an unbounded one
    # into a huge optimum. The conditions below still prove the answer.
    status = "unbounded" if status == "optimal" and objective < -1e5 else status
    if status in ("optimal", "infeasible", "unbounded"):
        assert result.status == status
    if status == "optimal":
        assert result.objective == pytest.approx(objective, rel=1e-6, abs=1e-6)
    if result.status == "infeasible":
        oracle.assert_farkas(whole, oracle.gathered(result._ray, whole, comm)[2])
    elif result.status == "unbounded":
        oracle.assert_descent_ray(whole, oracle.gathered(result._ray, whole, comm)[0])
    else:
        assert result.status == "optimal"
        oracle.assert_optimal(whole, *oracle.gathered(result._solution, whole, comm))
    return result.status


def disturbed(root, seed):
    """Move some costs or some constraints, after which there may be no optimum."""
    rng = np.random.default_rng(seed)
    for _, node in root.walk():
        for names in (("cost",), ("row_lower", "row_upper")):
            size = len(node.fields[names[0]])
            shift = 3.0 * rng.normal(size=size) * (rng.random(size) < 0.15)
            for name in names:
                node.fields[name] = node.fields[name] + shift
    return root


def rescaled(root, seed, decades):
    """Change the units of every variable and constraint, which leaves the optimal value."""
    rng = np.random.default_rng(seed)
    units = {}
    for path, node in root.walk():
        given = node.fields
        m, n = given["matrix"].shape
        c, r = units[path] = [10.0 ** rng.uniform(-decades, decades, size) for size in (n, m)]
        above = [units[path[:k]] for k in range(len(path))]
        zc, zr = (np.concatenate([[], *(each[k] for each in above)]) for k in (0, 1))
        factors = {"matrix": np.outer(r, c), "coupling": np.outer(r, zc), "cost": c}
        factors |= {"contribution": np.outer(zr, c), "hessian": np.outer(c, c)}
        factors |= {"cross_hessian": np.outer(c, zc), "linking_hessian": np.outer(zc, zc)}
        factors |= {"lower": 1 / c, "upper": 1 / c, "row_lower": r, "row_upper": r}
        given.update({name: given[name] * factor for name, factor in factors.items()})
    return root


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("quadratic", [False, True], ids=["lp", "qp"])
def test_problems_with_an_optimum(comm, quadratic):
    for seed in range(20 * comm.size, 20 * comm.size + 10):
        assert solve_and_compare(random_tree(seed, quadratic=quadratic), comm) == "optimal"


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("quadratic", [False, True], ids=["lp", "qp"])
def test_problems_that_may_have_none(comm, quadratic):
    seeds = range(30 * comm.size, 30 * comm.size + 30)
    trees = (disturbed(random_tree(seed, [2, 2][: seed % 3], quadratic), seed) for seed in seeds)
    statuses = {solve_and_compare(root, comm) for root in trees}
    assert statuses == {"optimal", "infeasible", "unbounded"}


@pytest.mark.parametrize("quadratic", [False, True], ids=["lp", "qp"])
def test_units_do_not_matter(comm, quadratic):
    for seed in range(12):
        expected = thevopt.solve(random_tree(seed, [4], quadratic).problem()).objective
        result = thevopt.solve(rescaled(random_tree(seed, [4], quadratic), seed, 4).problem())
        assert result.status == "optimal"
        assert result.objective == pytest.approx(expected, rel=1e-6, abs=1e-6)
