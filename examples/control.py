"""Bring a cart to rest at the origin, with and without limits on its force and its speed."""

import numpy as np

import thevopt

dt = 0.05
cart = {
    "A": [[1, dt], [0, 1]],
    "B": [[dt**2 / 2], [dt]],
    "Q": np.diag([1.0, 0.1]),
    "R": 0.01,
    "initial": [5, 0],
    "steps": 400,
    "windows": 8,
}
limits = {"input_bounds": (-2, 2), "state_bounds": ([-np.inf, -1.5], [np.inf, 1.5])}

for options in ({}, limits):
    result = thevopt.solve(thevopt.ControlProblem(**cart, **options))
    force, speed = np.abs(result.inputs).max(), np.abs(result.states[:, 1]).max()
    print(f"{result.status}: cost {result.objective:.3f}, force {force:.2f}, speed {speed:.2f}")
