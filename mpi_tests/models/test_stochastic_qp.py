"""The stochastic quadratic program against Bertsekas's closed form."""

import numpy as np
import pytest
from scipy import linalg

import thevopt
from thevopt.models.stochastic_qp import Outcome, StochasticQP


def outcome(index):
    rng = np.random.default_rng(index)
    w, a, b, c, d = (rng.normal(size=shape) for shape in (5, (2, 3), (2, 5), 2, (1, 5)))
    return Outcome(np.diag(rng.uniform(1, 3, 5)), w, a, b, c, d, [0], (index + 1) / 15)


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("constrained", [False, True])
def test_equation_28(comm, constrained):
    p, v = np.diag([1.0, 2, 3]), np.array([1.0, -1, 2])
    master, pull = p.copy(), v.copy()
    for each in map(outcome, range(5)):
        null = linalg.null_space(each.D)
        inverse = null @ np.linalg.inv(null.T @ each.R @ null) @ null.T
        m = each.probability * np.linalg.inv(each.B @ inverse @ each.B.T)
        master += each.A.T @ m @ each.A
        pull += each.A.T @ m @ (each.c + each.B @ inverse @ each.w)
    expected, along = np.linalg.solve(master, pull), np.linalg.solve(master, np.ones(3))
    expected += constrained * along * (1 - expected.sum()) / along.sum()
    budget = {"E": [[1, 1, 1]], "e": [1]} if constrained else {}
    result = thevopt.solve(StochasticQP(p, v, outcome, 5, **budget))
    assert result.status == "optimal"
    assert result.root.values == pytest.approx(expected, abs=1e-8)
