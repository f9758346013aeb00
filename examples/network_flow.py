"""Two commodities share a small network whose arcs have congestion costs and one bottleneck."""

import numpy as np

import thevopt

tails, heads = [0, 1, 2, 3, 3, 0, 1], [2, 2, 3, 4, 5, 4, 5]
supply = [[4, 0, 0, 0, -4, 0], [0, 3, 0, 0, 0, -3]]
capacity = [np.inf, np.inf, 5, np.inf, np.inf, np.inf, np.inf]

problem = thevopt.FlowProblem(
    tails, heads, supply, cost=[1, 1, 1, 1, 1, 8, 6], quadratic=0.2, capacity=capacity
)
result = thevopt.solve(problem)
print(f"{result.status}: cost {result.objective:.4f}")
print(result.flows.round(3))
