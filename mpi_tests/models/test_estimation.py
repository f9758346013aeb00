"""Least squares against one dense solve."""

import numpy as np
import pytest
from scipy import linalg

import thevopt
from thevopt.models import estimation
from thevopt.models.estimation import LeastSquaresProblem, Measurements


def group(index):
    rng, rows = np.random.default_rng(index), 8 + index % 2
    local, shared = rng.normal(size=(rows, index % 3)), rng.normal(size=(rows, 3))
    return Measurements(local, shared, rng.normal(size=rows), rng.uniform(0.1, 2, rows))


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("dense_entries", [0, 10**6])
def test_estimates_and_covariance(comm, monkeypatch, dense_entries):
    monkeypatch.setattr(estimation, "_DENSE_ENTRIES", dense_entries)
    groups = [group(index) for index in range(7)]
    columns = [np.vstack([g.shared for g in groups]), linalg.block_diag(*(g.local for g in groups))]
    deviation = np.concatenate([g.deviation for g in groups])
    matrix = np.hstack(columns) / deviation[:, None]
    observed = np.concatenate([g.observed for g in groups]) / deviation
    expected, squares, *_ = np.linalg.lstsq(matrix, observed, rcond=None)
    result = thevopt.solve(LeastSquaresProblem(group, 3, count=7))
    assert result.objective == pytest.approx(squares[0] / 2, rel=1e-8)
    assert result.shared == pytest.approx(expected[:3], abs=1e-8)
    assert result.covariance == pytest.approx(np.linalg.inv(matrix.T @ matrix)[:3, :3], rel=1e-9)
    (local,) = [found for found in comm.allgather(result.local(2)) if found is not None]
    assert local == pytest.approx(expected[4:6], abs=1e-8)


def test_a_parameter_that_the_local_ones_absorb_has_no_covariance():
    shared = np.column_stack([np.arange(3), np.ones(3)])
    groups = [Measurements(np.ones((3, 1)), shared, [1, 3, 5]), Measurements(None, [[1, 0]], [2])]
    with pytest.warns(thevopt.InputWarning, match="shared parameter 1"):
        result = thevopt.solve(LeastSquaresProblem(groups, 2))
    assert result.covariance is None
    assert result.shared[0] == pytest.approx(2)


def test_a_faulty_group_is_named():
    with pytest.raises(thevopt.InputError, match=r"group 1: shared has shape \(1, 2\)"):
        thevopt.solve(LeastSquaresProblem([group(0), Measurements(None, [[1, 2]], [1])], 3))
