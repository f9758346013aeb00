"""Section 4 of Boyd, Xiao and Mutapcic's notes: optimal control as a chain of subsystems.

The state is the complicating variable between past and future. Block `t` reads the states before
and after its step, so the hypergraph is a chain, and its constraints' duals are the adjoint state.
"""

import numpy as np
from figures import finish, follow, panels

import thevopt

STEPS, INITIAL = 6, 4.0


def step(t):
    """x(t + 1) = 1.1 x(t) + u(t), at the cost (u(t)^2 + x(t + 1)^2) / 2, with |u| <= 2."""
    before, after = np.eye(STEPS + 1)[t : t + 2]
    return thevopt.Block(
        [0.0],
        hessian=[[1.0]],
        linking_hessian=np.diag(after),
        matrix=[[1.0]],
        coupling=[1.1 * before - after],
        row_lower=0.0,
        row_upper=0.0,
        lower=-2.0,
        upper=2.0,
    )


lower, upper = np.full(STEPS + 1, -10.0), np.full(STEPS + 1, 10.0)
lower[0] = upper[0] = INITIAL
problem = thevopt.Problem(thevopt.Block(np.zeros(STEPS + 1), lower=lower, upper=upper), step, STEPS)
optimum = thevopt.solve(problem).objective

figure, (states, gaps) = panels(1, 2)
lines = []
for method in ("primal", "dual", "prox"):
    result, log = follow(problem, method=method)
    states.plot(result.root.values, marker=".", label=method)
    errors = log["gap"]
    if method == "prox":
        errors = np.maximum(log["primal_residual"], log["dual_residual"])
    gaps.semilogy(range(1, result.iterations + 1), errors, label=method)
    lines.append(f"bound {log['bound'][-1]:.6f} optimum {optimum:.6f} cost {result.objective:.6f}")
states.set(xlabel="time", ylabel="state")
gaps.set(xlabel="iteration", ylabel="gap, or for prox the larger residual")
gaps.legend()
finish(result, figure, "control_chain.svg", *lines)
