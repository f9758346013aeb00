"""The LP of section 5 of Boyd, Xiao and Mutapcic's notes, by allocation and by pricing.

Two blocks of 10 variables and 100 inequalities share 5 resources. The four panels are the
notes' figures 1 to 4, for other random data.
"""

import numpy as np
from figures import finish, follow, panels

import thevopt

rng = np.random.default_rng(13)
blocks = [
    thevopt.Block(
        rng.random(10),
        matrix=rng.normal(size=(100, 10)),
        row_upper=rng.random(100),
        contribution=rng.normal(size=(5, 10)),
        lower=-np.inf,
    )
    for _ in range(2)
]
problem = thevopt.Problem(thevopt.Block(row_upper=rng.random(5)), blocks)
optimum = thevopt.solve(problem).objective

# A net averages over its two pins, so these are the notes' steps 0.1 / sqrt(k) and 1 / sqrt(k).
limits = {"master": "subgradient", "max_iterations": 150, "tol": 1e-6}
_, allocation = follow(problem, method="primal", step=0.2, **limits)
result, pricing = follow(problem, method="dual", step=2.0, **limits)
costs, bounds = np.array(allocation["latest"]), np.array(pricing["latest"])

figure, axes = panels(2, 2)
for (left, right), values, name, side in (
    (axes[0], costs, "master objective", "primal"),
    (axes[1], bounds, "dual function", "dual"),
):
    steps = np.arange(1, len(values) + 1)
    left.plot(steps, values)
    left.axhline(optimum, color="grey", linestyle="--")
    left.set(xlabel="iteration", ylabel=name)
    right.semilogy(steps, np.abs(values - optimum))
    right.set(xlabel="iteration", ylabel=f"{side} residual")
finish(
    result,
    figure,
    "shared_resources.svg",
    f"bound {np.nanmax(bounds):.6f} optimum {optimum:.6f} cost {np.nanmin(costs):.6f}",
)
