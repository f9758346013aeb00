"""Seeded problems for the decomposition methods, and their optima by an independent solver."""

import numpy as np
import scipy.optimize

import thevopt
from mpi_tests.problem.random_trees import assemble


def solved(problem, comm, **options):
    """Return the result and each iteration's figures."""
    log = []
    result = thevopt.solve(
        problem, comm=comm, callback=lambda it: log.append(it.figures), **options
    )
    return result, log


def assert_brackets(log, optimum, sense=1):
    slack = 1e-6 * max(1.0, abs(optimum))
    for figures in log:
        assert sense * (figures["bound"] - optimum) <= slack
        assert sense * (figures["objective"] - optimum) >= -slack


def assert_solves(problem, comm, optimum, tol=1e-4, **options):
    result, log = solved(problem, comm, tol=tol, **options)
    assert result.status == "optimal"
    assert abs(result.objective - optimum) <= tol * max(1.0, abs(optimum))
    assert result.primal_residual <= tol
    assert_brackets(log, optimum, -1 if problem.maximize else 1)
    return result


def linear_optimum(tree):
    """Solve a linear tree from `random_tree` whole, with SciPy."""
    whole = assemble(tree)
    found = scipy.optimize.milp(
        whole.cost,
        constraints=scipy.optimize.LinearConstraint(whole.matrix, whole.row_lower, whole.row_upper),
        bounds=scipy.optimize.Bounds(whole.lower, whole.upper),
    )
    return found.fun + whole.constant


def smooth_problem(seed, blocks=4):
    """Return strictly convex blocks that share two variables and one budget."""
    rng = np.random.default_rng(seed)

    def block():
        return thevopt.Block(
            rng.normal(-1.0, 1.0, 3),
            hessian=np.diag(rng.uniform(1.0, 2.0, 3)),
            cross_hessian=rng.uniform(-0.3, 0.3, (3, 2)),
            linking_hessian=np.eye(2),
            contribution=rng.uniform(0.5, 1.0, (1, 3)),
            lower=-np.inf,
        )

    root = thevopt.Block(rng.normal(size=2), lower=-1.0, upper=1.0, row_upper=[1.0])
    return thevopt.Problem(root, [block() for _ in range(blocks)])


def newsvendor(maximize=False):
    """Buy z <= 10 at 1, and sell at 3 up to a demand of 2, 4 or 6 with chances 0.3, 0.3, 0.4.

    Each unit up to the sixth sells with a chance above 1/3, so z = 6 earns 3 * 4.2 - 6 = 6.6.
    """
    sign = -1.0 if maximize else 1.0
    blocks = [
        thevopt.Block([-3 * sign], matrix=[[1]], coupling=[[-1]], row_upper=0, upper=d, weight=p)
        for d, p in ((2, 0.3), (4, 0.3), (6, 0.4))
    ]
    root = thevopt.Block([sign], matrix=[[1.0]], row_upper=10.0)
    return thevopt.Problem(root, blocks, maximize=maximize)


def two_plants():
    """Two plants share 5 units, worth 3 each up to 2 in one and 2 each up to 4 in the other.

    The optimum is -12, and the resource's dual is -2.
    """
    blocks = [thevopt.Block([-v], upper=u, contribution=[[1.0]]) for v, u in ((3, 2), (2, 4))]
    return thevopt.Problem(thevopt.Block(row_upper=[5.0]), blocks)
