"""Fit one curve to the readings of many sensors, each of which has an offset of its own."""

import numpy as np

import thevopt

TRUTH, NOISE = np.array([2.0, -0.5]), 0.1


def sensor(index):
    """Each rank calls this for its own sensors only."""
    rng = np.random.default_rng(index)
    t = rng.uniform(0, 3, 20)
    curve = np.column_stack([t, t**2])
    observed = rng.normal() + curve @ TRUTH + rng.normal(0, NOISE, len(t))
    return thevopt.Measurements(np.ones((len(t), 1)), curve, observed, deviation=NOISE)


result = thevopt.solve(thevopt.LeastSquaresProblem(sensor, shared=2, count=100))
for estimate, variance in zip(result.shared, result.covariance.diagonal(), strict=True):
    print(f"{result.status}: {estimate:.4f} +- {variance**0.5:.4f}")
