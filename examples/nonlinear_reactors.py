"""Share a feed and a heat supply among reactors: nonlinear blocks with callbacks.

Reactor k takes a flow `q` at a temperature `t`, and yields `q (1 - exp(-size_k t / q))`. Heating
takes `q t`. Run it with any number of ranks.
"""

import numpy as np

import thevopt

SIZES = [0.8, 1.0, 1.5, 2.2]
FEED, HEAT = 6.0, 7.0


def reactor(k):
    def product(v):
        q, t = v
        return q * (1 - np.exp(-SIZES[k] * t / q))

    def gradient(v):
        q, t = v
        left = np.exp(-SIZES[k] * t / q)
        return [1 - left * (1 + SIZES[k] * t / q), SIZES[k] * left]

    return thevopt.NonlinearBlock(
        [1.0, 1.0],
        objective=product,
        gradient=gradient,
        constraints=lambda v: [v[0], v[0] * v[1]],
        jacobian=lambda v: [[1.0, 0.0], [v[1], v[0]]],
        enters=[0, 1],
        lower=[0.1, 0.0],
        upper=[np.inf, 2.0],
    )


assert reactor(0).check_derivatives() == []
supplies = thevopt.Block(row_upper=[FEED, HEAT])
result = thevopt.solve(thevopt.Problem(supplies, reactor, len(SIZES), maximize=True))
if result.block() is not None:
    print(f"{result.status}: product {result.objective:.4f}")
    print("prices of feed and heat:", result.root.duals.round(4))
