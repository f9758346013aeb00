"""Prox decomposition with and without momentum: an LR and an RLC circuit on the wires.

The subsystems are black boxes: 20 resistors in a row, between sources of 1 V and 0 V. Each
minimises its content, half its dissipated power. News travels one resistor per step, so the LR
circuit relaxes slowly, and the capacitor's momentum carries it further.
"""

import numpy as np
from figures import finish, follow, panels

import thevopt

COUNT = 20


def resistor(index):
    laplacian = np.array([[1.0, -1.0], [-1.0, 1.0]])

    def prox(target, conductances):
        voltages = np.linalg.solve(laplacian + np.diag(conductances), conductances * target)
        return 0.5 * voltages @ laplacian @ voltages, voltages

    return thevopt.BlackBox(reads=[index, index + 1], prox=prox)


lower, upper = np.full(COUNT + 1, -np.inf), np.full(COUNT + 1, np.inf)
lower[[0, -1]] = upper[[0, -1]] = 1.0, 0.0
nodes = thevopt.Block(np.zeros(COUNT + 1), lower=lower, upper=upper)
problem = thevopt.Problem(nodes, resistor, COUNT)

figure, axes = panels(1, 1)
lines = []
for name, momentum in (("LR", False), ("RLC", True)):
    result, log = follow(problem, method="prox", resistance=1.0, momentum=momentum, tol=1e-6)
    axes.semilogy(np.maximum(log["primal_residual"], log["dual_residual"]), label=name)
    lines.append(f"{name} iterations {result.iterations} content {result.objective:.6f}")
axes.set(xlabel="iteration", ylabel="larger residual")
axes.legend()
finish(result, figure, "rlc_momentum.svg", *lines)
