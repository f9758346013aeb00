"""Sections 1 and 2 of Boyd, Xiao and Mutapcic's notes: minimise f1(u, y) + f2(v, y).

Each function is the largest of 100 affine ones, in 20 private variables and the one shared `y`.
Bisection finds `y` in primal decomposition, and the price of its two copies in dual.
"""

import numpy as np
from figures import finish, follow, panels

import thevopt

rng = np.random.default_rng(0)


def largest_of_affine():
    """Minimise the last variable, which every affine function must stay below."""
    return thevopt.Block(
        np.eye(21)[-1],
        matrix=np.column_stack([rng.normal(size=(100, 20)), -np.ones(100)]),
        coupling=rng.normal(size=(100, 1)),
        row_upper=rng.normal(size=100),
        lower=-np.inf,
    )


blocks = [largest_of_affine(), largest_of_affine()]
problem = thevopt.Problem(thevopt.Block([0.0], lower=-np.inf), blocks)
optimum = thevopt.solve(problem).objective

figure, axes = panels(1, 2)
lines = []
for panel, method in zip(axes, ("primal", "dual"), strict=True):
    result, log = follow(problem, method=method, master="bisection")
    for name in ("objective", "bound"):
        panel.plot(range(1, result.iterations + 1), log[name], marker=".", label=name)
    panel.axhline(optimum, color="grey", linestyle="--")
    panel.set(xlabel="iteration", title=f"{method} decomposition")
    panel.legend()
    lines.append(f"bound {log['bound'][-1]:.6f} optimum {optimum:.6f} cost {result.objective:.6f}")
finish(result, figure, "complicating_variable.svg", *lines)
