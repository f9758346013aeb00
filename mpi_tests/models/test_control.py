"""Control against a Riccati recursion, and with bounds against bounded least squares."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import thevopt
from thevopt.models.control import ControlProblem


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("windows", [None, 1, 4, 30])
def test_windows_agree_with_the_riccati_recursion(comm, windows):
    rng, steps = np.random.default_rng(0), 30
    a, b = 0.6 * rng.normal(size=(steps, 4, 4)), rng.normal(size=(4, 2))
    q, r, terminal = np.diag([1.0, 2, 0, 1]), np.array([[1, 0.3], [0.3, 2]]), 5 * np.eye(4)
    cost_to_go, gains = terminal, []
    for now in a[::-1]:
        gains.insert(0, np.linalg.solve(r + b.T @ cost_to_go @ b, b.T @ cost_to_go @ now))
        cost_to_go = q + now.T @ cost_to_go @ (now - b @ gains[0])
    x = rng.normal(size=4)
    result = thevopt.solve(ControlProblem(a, b, q, r, x, steps, terminal=terminal, windows=windows))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(x @ cost_to_go @ x / 2, rel=1e-8)
    for t in range(steps):
        assert result.inputs[t] == pytest.approx(-gains[t] @ x, abs=1e-7)
        x = (a[t] - b @ gains[t]) @ x
        assert result.states[t + 1] == pytest.approx(x, abs=1e-7)


@pytest.mark.ranks(1, 2, 3)
def test_tracking_with_bounded_inputs(comm):
    a, b, steps, start = np.array([[1, 0.2], [0, 1]]), np.array([[0], [0.2]]), 24, np.array([2, 0])
    reference, wind = np.outer(np.linspace(0, 1, steps + 1), [1, 0]), np.array([0, 0.02])
    drift, response = [start], [np.zeros((2, steps))]
    for t in range(steps):
        drift.append(a @ drift[-1] + wind)
        response.append(a @ response[-1] + b * (np.arange(steps) == t))
    target = np.append(reference - drift, np.zeros(steps))
    expected = lsq_linear(np.vstack([*response, 0.5 * np.eye(steps)]), target, (-0.7, 0.4), "bvls")
    options = {"reference": reference, "disturbance": wind, "input_bounds": (-0.7, 0.4)}
    result = thevopt.solve(
        ControlProblem(a, b, np.eye(2), 0.25, start, steps, windows=5, **options)
    )
    assert expected.active_mask.any()
    assert result.objective == pytest.approx(expected.cost, rel=1e-7)
    assert result.inputs.ravel() == pytest.approx(expected.x, abs=1e-4)


def test_state_bounds_hold_at_the_windows_ends():
    result = thevopt.solve(ControlProblem(1, 1, 1, 0, 5, 6, state_bounds=(2, 9), windows=3))
    assert result.states.ravel() == pytest.approx([5, 2, 2, 2, 2, 2, 2], abs=1e-6)
    bounds = {"state_bounds": (0, 2), "input_bounds": (-1, 1)}
    assert (
        thevopt.solve(ControlProblem(1, 1, 1, 1, 5, 6, windows=3, **bounds)).status == "infeasible"
    )


def test_shapes_are_checked():
    with pytest.raises(thevopt.InputError, match=r"B has shape \(1, 2\)"):
        ControlProblem(np.eye(2), [0, 1], np.eye(2), 1, [1, 1], 5)
