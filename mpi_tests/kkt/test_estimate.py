"""The memory estimate, and the refusal that comes before the allocation."""

import tracemalloc
from contextlib import closing

import pytest

import thevopt
from benchmarks.crossing import day_ahead
from thevopt.kkt import thevenin
from thevopt.kkt.estimate import estimate


def test_estimate_is_near_what_a_solve_allocates(comm):
    problem = day_ahead(100, 64)
    with closing(problem._distribute(comm)) as tree:
        needs = estimate(tree)
    thevopt.solve(day_ahead(4, 2))
    tracemalloc.start()
    try:
        thevopt.solve(problem, kkt="thevenin", max_iterations=2)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak / 3 < needs.bytes < 1.5 * peak
    # Whatever the ranks, one of them factors a dense master of 100 ports.
    assert 8 * 100**2 / 2 < needs.fixed_bytes < needs.bytes / 4
    assert needs.flops > 100**3 / 6


@pytest.mark.ranks(1, 2)
def test_too_little_memory_is_refused_before_any_factor_exists(comm, monkeypatch):
    monkeypatch.setattr(thevenin, "LaneFactor", lambda *_: pytest.fail("a factor was allocated"))
    problem = thevopt.Problem(thevopt.Block([1.0]), [thevopt.Block([1.0], matrix=[[1.0]])] * 2)
    with pytest.raises(thevopt.InputError, match="needs about"):
        thevopt.solve(problem, kkt="thevenin", memory_limit=1)
