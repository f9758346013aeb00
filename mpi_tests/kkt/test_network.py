"""Conjugate gradients on random networks, against HiGHS."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import thevopt
from thevopt.kkt import network
from thevopt.models.flow import FlowProblem


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(
    ("gains", "limit", "kkt"), [(0, 2000, "cg"), (0.2, 2000, "cg"), (0, 8, "thevenin")]
)
def test_a_network_without_separators(comm, monkeypatch, gains, limit, kkt):
    monkeypatch.setattr(network, "WIDE_LEVEL", 50)
    monkeypatch.setattr(network, "_ITERATION_LIMIT", limit)
    rng, nodes, arcs = np.random.default_rng(0), 200, np.arange(1600)
    tails, heads = rng.integers(nodes, size=(2, len(arcs)))
    gain, cost = 1 + gains * rng.uniform(-1, 1, len(arcs)), rng.uniform(1, 100, len(arcs))
    incidence = sparse.csr_matrix((np.r_[gain**0, -gain], (np.r_[tails, heads], np.r_[arcs, arcs])))
    supply = incidence @ rng.uniform(0, 1, len(arcs))
    result = thevopt.solve(FlowProblem(tails, heads, supply, cost, upper=1, gain=gain))
    expected = linprog(cost, A_eq=incidence, b_eq=supply, bounds=(0, 1))
    assert (result.status, result.kkt) == ("optimal", kkt)
    assert result.objective == pytest.approx(expected.fun, rel=1e-7)


def test_an_infeasible_network_is_still_recognised(monkeypatch):
    monkeypatch.setattr(network, "WIDE_LEVEL", 50)
    tails, heads = np.random.default_rng(0).integers(200, size=(2, 1600))
    supply = np.r_[100, np.zeros(198), -100]
    assert thevopt.solve(FlowProblem(tails, heads, supply, 1, upper=1)).status == "infeasible"
