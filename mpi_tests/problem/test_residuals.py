"""The check that stands between a method and the word `optimal`."""

import numpy as np
import pytest

from thevopt import Block, Problem
from thevopt.problem.residuals import check, infeasibility_ray, unboundedness_ray


def measure(block, comm, x, y):
    return check(Problem(block)._distribute(comm), [np.array([x], float)], [np.array([y], float)])


PLAN = Block([-1.0, -2.0], matrix=[[1, 1], [1, 3]], row_upper=[4, 6], upper=1e15)


def test_the_optimum_passes(comm):
    checked = measure(PLAN, comm, [3, 1], [-0.5, -0.5])
    assert (checked.error, checked.objective, checked.gap) == (0.0, -5.0, 0.0)


@pytest.mark.parametrize(
    ("x", "y", "failing"),
    [
        ([3.001, 1], [-0.5, -0.5], "primal_residual"),
        ([3, 1], [-0.5, -0.499], "dual_residual"),
        ([3, 1], [-3.0, 0.5], "dual_residual"),
        ([2, 1], [-0.5, -0.5], "gap"),
        ([np.nan, 1], [-0.5, -0.5], "primal_residual"),
    ],
)
def test_each_kind_of_error_is_seen(comm, x, y, failing):
    assert getattr(measure(PLAN, comm, x, y), failing) > 1e-5


def test_a_huge_point_does_not_hide_a_violation(comm):
    block = Block([0.0, 0.0], matrix=[[1, -1]], row_lower=1)
    assert measure(block, comm, [1e10, 1e10], [0]).primal_residual > 1e-5


def test_rays(comm):
    apart = Block([0, 0], lower=-np.inf, matrix=[[1, -1], [-1, 1]], row_lower=[1, 0])
    tree = Problem(apart)._distribute(comm)
    assert infeasibility_ray(tree, [np.array([[1.0, 1.0]])]) is not None
    assert infeasibility_ray(tree, [np.array([[1.0, 1.0 + 1e-6]])]) is None
    tree = Problem(Block([-1, 0], matrix=[[1, -1]], row_upper=1))._distribute(comm)
    assert unboundedness_ray(tree, [np.array([[1.0, 1.0]])]) is not None
    assert unboundedness_ray(tree, [np.array([[1.0, 0.999999]])]) is None
    assert unboundedness_ray(tree, [np.array([[0.0, 1.0]])]) is None
