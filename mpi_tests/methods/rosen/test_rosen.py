"""Rosen's partitioning against a hand-derived path and against Ipopt."""

import numpy as np
import pytest

import thevopt
from benchmarks.rosen import Partitioned, run
from mpi_tests.methods.decomposition.cases import linear_optimum
from mpi_tests.problem.random_trees import random_tree
from thevopt import Block, Problem
from thevopt.methods.rosen import bfgs, master


def crossing(copies=1):
    """Minimise (y - 4)^2 - 3 x1 - x2 subject to x1 + x2 <= y, x1 <= 2 and x >= 0, from y = 0.

    While y <= 2 the basis has x1 = y, and the cost (y - 4)^2 - 3 y falls all the way to the
    boundary y = 2. Beyond it x2 = y - 2, and (y - 4)^2 - 4 - y is least at y = 4.5, with -8.25.
    """
    block = Block(
        [-3.0, -1.0],
        matrix=[[1, 1], [1, 0]] * copies,
        coupling=[[-1], [0]] * copies,
        row_upper=[0, 2] * copies,
    )
    return Problem(Block([-8.0], hessian=[[2.0]], constant=16.0), [block])


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("copies", [1, 3])
def test_the_path_crosses_a_basis_boundary(comm, copies):
    """Copies of the rows make every basis degenerate."""
    path = []
    result = thevopt.solve(
        crossing(copies),
        comm=comm,
        method="rosen",
        callback=lambda it: path.append(it.figures["objective"]),
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(-8.25))
    assert result.root.values == pytest.approx([4.5])
    assert pytest.approx(-2.0) in path, "the path stops on the boundary, at y = 2"
    assert (np.diff(path) < 0).all()
    assert result.details["crossovers"] >= 1
    if (block := result.block(0)) is not None:
        assert block.values == pytest.approx([2.0, 2.5])
        assert block.duals.reshape(copies, 2).sum(axis=0) == pytest.approx([-1.0, -2.0])


def ipopt_optimum(data):
    casadi = pytest.importorskip("casadi")
    y = casadi.SX.sym("y", len(data.centre))
    away, square = y - data.centre, casadi.dot(y, y)
    objective = 0.5 * casadi.dot(away, data.curvature @ away) + casadi.sum1(y**4) / 40
    unknowns, rows = [y], [data.radius**2 - square]
    for cost, matrix, coupling, curve, sides in data.blocks:
        unknowns.append(x := casadi.SX.sym("x", len(cost)))
        objective += casadi.dot(casadi.DM(cost), x)
        rows += [matrix @ x + coupling @ y - casadi.DM(curve) * square - sides, x, 4 - x]
    program = {"x": casadi.vertcat(*unknowns), "f": objective, "g": casadi.vertcat(*rows)}
    quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    solver = casadi.nlpsol("ipopt", "ipopt", program, quiet)
    found = solver(lbg=0)
    assert solver.stats()["success"]
    return float(found["f"])


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("degenerate", [False, True])
def test_random_problems_agree_with_ipopt(comm, degenerate):
    for seed in range(4):
        data = Partitioned.drawn(seed, degenerate=degenerate)
        result = thevopt.solve(data.problem(), comm=comm, method="rosen", max_iterations=100)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(ipopt_optimum(data), rel=1e-4)


@pytest.mark.ranks(1, 3)
def test_random_nested_lps_with_both_kinds_of_linking(comm):
    for seed in (2, 19, 20, 22, 25):
        tree = random_tree(seed, [[3], [2, 2], [5]][seed % 3])
        result = thevopt.solve(tree.problem(), comm=comm, method="rosen", max_iterations=20)
        assert (result.status, result.objective) == ("optimal", pytest.approx(linear_optimum(tree)))


def test_a_nonlinear_block_in_a_linking_constraint():
    """Minimise (y - 3)^2 - x with x <= 4 - y^2 / 4 and x + y <= 4.

    On the line x = 4 - y the cost is least at y = 2.5, where the curved row is slack.
    """
    block = thevopt.NonlinearBlock(
        [0.0],
        objective=lambda v: -v[0],
        gradient=lambda v: np.array([-1.0, 0.0]),
        constraints=lambda v: [v[0] + v[1] ** 2 / 4, v[0]],
        jacobian=lambda v: np.array([[1.0, v[1] / 2], [1.0, 0.0]]),
        row_upper=[4.0],
        reads=[0],
        enters=[0],
    )
    root = Block([-6.0], hessian=[[2.0]], constant=9.0, matrix=[[1.0]], row_upper=4.0)
    result = thevopt.solve(Problem(root, [block]), method="rosen")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1.25))
    assert [*result.root.values, *result.root.duals] == pytest.approx([2.5, -1.0], abs=1e-4)


def test_the_simplex_method_stands_in_for_a_failing_qp_solver(monkeypatch):
    class Failing(master.Engine):
        def solve(self, batch, blocks=None):
            return master.Points.empty(batch) if len(batch.hessian) else super().solve(batch)

        insist = solve

    monkeypatch.setattr(master, "Engine", Failing)
    result = thevopt.solve(crossing(copies=3), method="rosen")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-8.25))


def test_keeping_the_matrix_saves_iterations():
    problems = [Partitioned.drawn(seed).problem() for seed in range(3)]
    kept, reset = (sum(run(p, keep).iterations for p in problems) for keep in (True, False))
    assert kept < reset


def test_the_damped_update_stays_positive_definite():
    rng, matrix = np.random.default_rng(0), np.eye(4)
    for _ in range(50):
        matrix = bfgs.updated(matrix, rng.normal(size=4), rng.normal(size=4))
        assert np.linalg.eigvalsh(matrix)[0] > 0
    step = rng.normal(size=4)
    assert bfgs.updated(np.eye(4), step, 3 * step) @ step == pytest.approx(3 * step)
