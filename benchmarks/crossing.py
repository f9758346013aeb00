"""Where GMRES overtakes the Thevenin solver, as a day-ahead plan gets more periods.

python -m benchmarks.crossing [PORTS ...] [--spread]
mpirun -n 2 python -m benchmarks.crossing
"""

from __future__ import annotations

import argparse

import numpy as np
import scipy.sparse

import thevopt
from benchmarks.harness import figure, hardware, table
from thevopt.parallel import petsc
from thevopt.parallel.world import communicator


def day_ahead(periods: int, scenarios: int, spread: bool = False) -> thevopt.Problem:
    """Order power for each period, and meet uncertain demand with a store and a spot market.

    The store joins each period to the next, so every scenario's equivalent is dense. The market
    couples it weakly to the orders, unless a `spread` between its prices makes scenarios rigid.
    """
    one = scipy.sparse.identity(periods)
    wave = np.sin(2.0 * np.pi * np.arange(periods) / 24.0)
    prices = [0.01, 3.0, -0.5] if spread else [0.01, 1.5, -1.5]

    def scenario(index: int) -> thevopt.Block:
        """The variables are the stored, the bought and the sold power."""
        demand = 5.0 + 2.0 * wave + np.random.default_rng(index).normal(size=periods)
        kept = 0.98 * scipy.sparse.eye(periods, k=-1) - one
        return thevopt.Block(
            np.repeat(prices, periods),
            hessian=scipy.sparse.diags(np.repeat([0.1, 0.5, 0.5], periods)),
            matrix=scipy.sparse.hstack([kept, one, -one]),
            coupling=one,
            row_lower=demand,
            row_upper=demand,
            upper=np.repeat([3.0, np.inf, np.inf], periods),
            weight=1.0 / scenarios,
        )

    orders = thevopt.Block(1.5 + 0.5 * wave, hessian=0.2 * one, upper=8.0)
    return thevopt.Problem(orders, scenario, scenarios)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ports", nargs="*", type=int, default=[200, 400, 800, 1600, 3200])
    parser.add_argument("--scenarios", type=int, default=16)
    parser.add_argument("--spread", action="store_true", help="buy dearer than power sells")
    arguments = parser.parse_args()
    comm = communicator()
    petsc.require(comm, "this benchmark")
    thevopt.solve(day_ahead(24, arguments.scenarios), kkt="gmres")
    rows = []
    for ports in arguments.ports:
        problem = day_ahead(ports, arguments.scenarios, arguments.spread)
        results = [thevopt.solve(problem, kkt=kkt) for kkt in ("thevenin", "gmres", "auto")]
        direct, iterative, auto = results
        for result in results:
            if result.status != "optimal" or abs(result.objective / direct.objective - 1) > 1e-6:
                raise SystemExit(f"{ports} ports: {result.kkt} ended {result.status}, or elsewhere")
        seconds = [result.seconds["solve"] for result in results]
        counts = f"{iterative.iterations}/{iterative.krylov_iterations}"
        changed = auto.kkt == "thevenin" and auto.krylov_iterations
        choice = "gmres, then thevenin" if changed else auto.kkt
        rows.append([ports, *map(figure, [*seconds, seconds[0] / seconds[1]]), counts, choice])
    if comm.rank == 0:
        print(f"{hardware()}; ranks: {comm.size}; scenarios: {arguments.scenarios}\n")
        times = ["Thevenin (s)", "GMRES (s)", "auto (s)", "Thevenin / GMRES"]
        print(table(["Ports", *times, "Outer/GMRES iterations", "auto chose"], rows))


if __name__ == "__main__":
    main()
