"""Conejo, Nogales and Prieto's Lagrangian relaxation, on power flows and on a closed form."""

import numpy as np
import pytest

import thevopt
from benchmarks.inner_iterations import CASES
from thevopt.methods.decomposition.anderson import Anderson
from thevopt.parallel.comm import Communicator


@pytest.mark.ranks(2)
def test_areas_reach_the_interior_point_optimum(comm, data):
    """Three copies of the 30-bus case with congested lines, compared in MW, degrees and prices."""
    problem = CASES["MOPF2"]()
    exact = thevopt.solve(problem, comm=comm)
    result = thevopt.solve(problem, comm=comm, method="dual", max_iterations=59)
    assert result.status == "optimal", "the paper's Table 2 has 59 iterations"
    assert result.objective == pytest.approx(exact.objective, rel=1e-4)
    for found, expected in zip(result.local_blocks(), exact.local_blocks(), strict=True):
        np.testing.assert_allclose(found.values, expected.values, atol=0.2)
    np.testing.assert_allclose(result.root.duals, exact.root.duals, atol=0.02)


def circle(sign=1.0):
    """Minimise (x - 2)^2 + 2 (w - 3)^2 + (z - 1)^2 with x = z^2 and w = z, where z links.

    The derivative 4 z (z^2 - 2) + 4 (z - 3) + 2 (z - 1) has one real root.
    """
    curved = thevopt.NonlinearBlock(
        [1.0],
        objective=lambda v: sign * (v[0] - 2) ** 2,
        gradient=lambda v: sign * np.array([2 * (v[0] - 2), 0.0]),
        constraints=lambda v: [v[0] - v[1] ** 2],
        jacobian=lambda v: np.array([[1.0, -2 * v[1]]]),
        row_lower=[0.0],
        row_upper=[0.0],
        reads=[0],
    )
    flat = thevopt.Block(
        [-6 * sign],
        hessian=[[2 * sign]],
        constant=9 * sign,
        matrix=[[1]],
        coupling=[[-1]],
        row_lower=0,
        row_upper=0,
    )
    root = thevopt.Block([-2 * sign], hessian=[[2 * sign]], constant=sign, lower=0.5)
    problem = thevopt.Problem(root, [curved, flat, flat], maximize=sign < 0)
    z = np.roots([4.0, 0.0, -2.0, -14.0]).real.max()
    return problem, z, sign * ((z**2 - 2) ** 2 + 2 * (z - 3) ** 2 + (z - 1) ** 2)


def test_linear_and_nonlinear_blocks_that_maximise():
    problem, z, optimum = circle(-1.0)
    result = thevopt.solve(problem, method="dual")
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-4))
    assert result.root.values == pytest.approx([z], abs=1e-3)


@pytest.mark.ranks(2)
def test_a_checkpoint_resumes_on_another_rank_count(comm, shared_path):
    problem, _, optimum = circle()
    stopped = thevopt.solve(
        problem, comm=comm, method="dual", checkpoint=shared_path, max_iterations=4
    )
    assert stopped.status == "iteration_limit"
    if comm.rank == 0:
        result = thevopt.solve(problem, comm=Communicator(), method="dual", resume=shared_path)
        assert result.details["checkpoint"]["resumed_at"] == 4
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-4))


def test_an_area_without_a_solution_is_not_called_optimal():
    impossible = thevopt.NonlinearBlock(
        [1.0],
        objective=lambda v: v[0] + v[1] ** 2,
        gradient=lambda v: np.array([1.0, 2 * v[1]]),
        constraints=lambda v: [v[0] ** 2],
        jacobian=lambda v: np.array([[2 * v[0], 0.0]]),
        row_upper=[-1.0],
        reads=[0],
    )
    result = thevopt.solve(thevopt.Problem(thevopt.Block([1.0]), [impossible]), method="dual")
    assert result.status == "numerical_failure"
    assert result.primal_residual > 0.1


def test_mixing_solves_a_linear_map_that_diverges():
    matrix, side = np.array([[0.0, 1.1, 0.0], [-1.1, 0.0, 0.0], [0.0, 0.3, 0.5]]), np.ones(3)
    mixer, point = Anderson(Communicator(), memory=5), np.zeros(3)
    for _ in range(5):
        point = mixer.next(point, matrix @ point + side, np.ones(3))
    assert point == pytest.approx(np.linalg.solve(np.eye(3) - matrix, side), abs=1e-5)
