"""Bertsekas's two-stage quadratic program: buy ahead, then cover each outcome's demand.

The answer is found twice: by `solve`, and from the outcomes' equivalents by equation (28).
"""

import numpy as np

import thevopt

P, v = np.array([[1.0]]), np.array([-2.0])
outcomes = [
    thevopt.Outcome(
        R=np.diag([2.0, 6.0]), w=[3, 1], A=[[1]], B=[[1, 1]], c=[demand], probability=chance
    )
    for demand, chance in [(8, 0.3), (10, 0.5), (15, 0.2)]
]

result = thevopt.solve(thevopt.StochasticQP(P, v, outcomes))
print(f"{result.status}: buy {result.root.values[0]:.6f} ahead")

recourse = thevopt.Equivalent.combine([thevopt.Equivalent.of(each.block()) for each in outcomes])
M, b = recourse.matrix, recourse.offset
print(f"equation (28): {np.linalg.solve(P + M, v + M @ b)[0]:.6f}")
