"""The kernel beside MUMPS in the Thevenin solver, on grids of resistors.

python -m benchmarks.factorisations                one rank: the kernel against MUMPS
mpirun -n 2 python -m benchmarks.factorisations    the kernel on one rank against MUMPS on all
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import reduce

import numpy as np
import scipy.sparse

import thevopt
from benchmarks.harness import figure, hardware, table
from thevopt.kkt.estimate import estimate
from thevopt.kkt.matrix import Piece, TreeMatrix, saddle_entries
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.parallel import petsc
from thevopt.parallel.threads import divide_cores
from thevopt.parallel.world import communicator
from thevopt.problem.tree import Tree


def grid(sides: tuple[int, ...], ported: bool) -> thevopt.Problem:
    """Return one block. If it is `ported`, one of its faces is the root."""
    lines = [scipy.sparse.diags([-1.0, 2.01, -1.0], [-1, 0, 1], (side, side)) for side in sides]
    whole = reduce(scipy.sparse.kronsum, lines).tocsr()
    if not ported:
        return thevopt.Problem(thevopt.Block(np.zeros(whole.shape[0]), hessian=whole))
    p = whole.shape[0] // sides[-1]
    inner = thevopt.Block(
        np.zeros(whole.shape[0] - p), hessian=whole[p:, p:], cross_hessian=whole[p:, :p]
    )
    return thevopt.Problem(thevopt.Block(np.zeros(p), hessian=whole[:p, :p]), [inner])


def slabs(side: int, count: int) -> thevopt.Problem:
    """Return a chain of thin blocks between faces of `side` by `side` ports."""
    line = scipy.sparse.diags([-1.0, 2.01, -1.0], [-1, 0, 1], (side, side))
    p = side * side
    face = scipy.sparse.kronsum(line, line) + 2.0 * scipy.sparse.identity(p)

    def slab(index: int) -> thevopt.Block:
        ends = sum(scipy.sparse.eye(p, (count + 1) * p, (index + k) * p) for k in (0, 1))
        return thevopt.Block(np.zeros(p), hessian=face, cross_hessian=-ends)

    faces = scipy.sparse.block_diag([face] * (count + 1))
    return thevopt.Problem(thevopt.Block(np.zeros((count + 1) * p), hessian=faces), slab, count)


CASES: dict[str, Callable[[], thevopt.Problem]] = {
    "300 x 300": lambda: grid((300, 300), False),
    "30 x 30 x 30": lambda: grid((30, 30, 30), False),
    "30 x 30 x 30, 900 ports": lambda: grid((30, 30, 30), True),
    "45 x 45 x 45": lambda: grid((45, 45, 45), False),
    "60 x 60 x 60": lambda: grid((60, 60, 60), False),
    "master of 4,500 ports": lambda: slabs(30, 4),
}


def timed(tree: Tree, factor: str) -> list[float]:
    """Return the seconds of the set-up with a first factorisation, of the next, and of a solve."""
    pieces = [Piece(saddle_entries(*each)) for each in zip(tree.batches, tree.links, strict=True)]
    matrix = TreeMatrix(tree, pieces)
    diagonal, vector = matrix.layout.zeros(), matrix.multiply(matrix.layout.zeros() + 1.0)
    clock = [time.perf_counter()]
    with closing(TheveninSolver(matrix, factor)) as solver:
        for _ in range(2):
            solver.factor(diagonal)
            clock.append(time.perf_counter())
        solver.solve(vector)
        clock.append(time.perf_counter())
    if not tree.comm.max(np.abs(vector - 1.0).max(initial=0.0)) < 1e-8:
        raise SystemExit(f"the solution by {factor} is wrong")
    return list(tree.comm.allreduce(np.diff(clock), "max"))


def main() -> None:
    comm = communicator()
    divide_cores(comm.mpi)
    petsc.require_mumps(comm, "this benchmark")
    rows = []
    for name, make in CASES.items():
        with closing(make()._distribute(comm)) as tree:
            flops = comm.sum(estimate(tree).flops)
            kernel, mumps = timed(tree, "kernel"), timed(tree, "mumps")
        ratios = [figure(other / own) for own, other in zip(kernel, mumps, strict=True)]
        rows.append([name, f"{flops:.0e}", f"{kernel[1]:.3f}", *ratios])
        if comm.rank == 0:
            print(*rows[-1], sep="  ", file=sys.stderr)
    if comm.rank == 0:
        print(f"{hardware()}; ranks: {comm.size}. The last columns are MUMPS / kernel.\n")
        columns = ["Multiply-adds", "Kernel (s)", "First factorisation", "Later ones", "Solve"]
        print(table(["Case", *columns], rows))


if __name__ == "__main__":
    main()
