"""Count the iterations of Rosen's method with its BFGS matrix kept across bases, and reset.

python -m benchmarks.rosen [--problems N]
"""

import argparse
from contextlib import closing
from dataclasses import dataclass

import numpy as np

import thevopt
from benchmarks.harness import table
from thevopt.methods.monitor import Monitor
from thevopt.methods.rosen import solve_rosen
from thevopt.parallel.comm import Communicator
from thevopt.problem.options import Options


@dataclass
class Partitioned:
    """A convex problem with blocks that are linear in `x` and nonlinear in `y`:

    minimise    1/2 (y - centre)' Q (y - centre) + sum(y^4) / 40 + sum_i c_i' x_i
    subject to  y' y <= radius^2,   A_i x_i + T_i y - curve_i y' y >= sides_i,   0 <= x_i <= 4
    """

    curvature: np.ndarray
    centre: np.ndarray
    radius: float
    #: Each block's c, A, T, curve and sides.
    blocks: list

    @staticmethod
    def drawn(seed, linking=4, blocks=3, variables=6, rows=5, degenerate=False):
        """Draw one that is feasible near y = 0. `degenerate` repeats rows and rounds the data."""
        rng = np.random.default_rng(seed)
        axes = rng.normal(size=(linking, linking)) * np.geomspace(0.3, 3.0, linking)
        parts = []
        for _ in range(blocks):
            cost, matrix = rng.uniform(0.5, 3.0, variables), rng.normal(0.4, 1, (rows, variables))
            coupling, curve = rng.normal(size=(rows, linking)), rng.uniform(0.0, 0.05, rows)
            sides = matrix @ rng.uniform(0.0, 1.5, variables) - 0.1
            if degenerate:
                twice = np.arange(2 * rows) % rows
                cost, matrix, coupling = (
                    cost.round(),
                    matrix.round()[twice],
                    coupling.round()[twice],
                )
                curve, sides = np.zeros(2 * rows), np.zeros(2 * rows)
            parts.append((cost, matrix, coupling, curve, sides))
        centre = rng.normal(0.0, 2.0, linking)
        return Partitioned(axes @ axes.T + 0.1 * np.eye(linking), centre, 1.5 * linking**0.5, parts)

    def problem(self):
        q, centre = self.curvature, self.centre
        root = thevopt.NonlinearBlock(
            np.zeros(len(centre)),
            objective=lambda y: 0.5 * (y - centre) @ q @ (y - centre) + (y**4).sum() / 40,
            gradient=lambda y: q @ (y - centre) + y**3 / 10,
            constraints=lambda y: [y @ y],
            jacobian=lambda y: 2 * y[None, :],
            row_upper=[self.radius**2],
        )
        return thevopt.Problem(root, self._block, len(self.blocks))

    def _block(self, index):
        cost, matrix, coupling, curve, sides = self.blocks[index]
        n = len(cost)
        return thevopt.NonlinearBlock(
            np.zeros(n),
            objective=lambda v: cost @ v[:n],
            gradient=lambda v: np.append(cost, 0 * v[n:]),
            constraints=lambda v: matrix @ v[:n] + coupling @ v[n:] - curve * (v[n:] @ v[n:]),
            jacobian=lambda v: np.hstack([matrix, coupling - 2 * np.outer(curve, v[n:])]),
            row_lower=sides,
            lower=0.0,
            upper=4.0,
            reads=range(len(self.centre)),
        )


def run(problem, keep_matrix):
    with closing(problem._distribute(Communicator())) as tree:
        options = Options(method="rosen")
        return solve_rosen(tree, options, Monitor(tree.comm), keep_matrix=keep_matrix)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=10, help="for each size")
    seeds, lines = range(parser.parse_args().problems), []
    for linking, blocks in ((2, 2), (4, 3), (8, 6)):
        problems = [Partitioned.drawn(seed, linking, blocks).problem() for seed in seeds]
        kept, reset = ([run(problem, keep) for problem in problems] for keep in (True, False))
        solved = [sum(result.status == "optimal" for result in each) for each in (kept, reset)]
        means = [np.mean([result.iterations for result in each]) for each in (kept, reset)]
        changes = np.mean([result.details["basis_changes"] for result in kept])
        figures = [f"{value:.1f}" for value in (changes, *means)]
        lines.append([linking, blocks, *figures, "{} and {}".format(*solved)])
    columns = ["linking variables", "blocks", "changes of basis", "kept", "reset", "solved"]
    print(f"Mean iterations on {len(seeds)} problems of each size\n\n{table(columns, lines)}")


if __name__ == "__main__":
    main()
