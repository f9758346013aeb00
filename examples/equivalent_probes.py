"""Reduce a block with its own solver, and put the equivalent in a problem.

The block is a chain of springs under gravity. Its ports are the heights of its two ends, and
its solver is warm-started Gauss-Seidel.
"""

import numpy as np

import thevopt

MASSES, STIFFNESS, WEIGHT = 9, 10.0, 1.0


def hang(ends, start):
    """Return the least energy, the forces on the ends, and the heights."""
    heights = np.zeros(MASSES + 2) if start is None else start
    heights[[0, -1]] = ends
    for _ in range(400):
        for k in range(1, MASSES + 1):
            heights[k] = (heights[k - 1] + heights[k + 1] - WEIGHT / STIFFNESS) / 2
    stretch = np.diff(heights)
    energy = STIFFNESS * stretch @ stretch / 2 + WEIGHT * heights[1:-1].sum()
    return energy, STIFFNESS * np.array([-stretch[0], stretch[-1]]), heights


chain = thevopt.Equivalent.from_probes(hang, ["left", "right"])
print("stiffness between the ends:", chain.matrix[0, 0].round(9))

# Two such chains hang in a row between heights 0 and 2. Their joint rests on a shelf at -1.
hooks = thevopt.Block(np.zeros(3), lower=[0, -1, 2], upper=[0, np.inf, 2])
result = thevopt.solve(thevopt.Problem(hooks, [chain.at([0, 1]), chain.at([1, 2])]))
print(f"{result.status}: the joint is at {result.root.values[1]:.4f}")
print("the first chain:", chain.interior(result.root.values[:2]).round(2))
