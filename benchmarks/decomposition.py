"""Time the L-shaped method and progressive hedging against those of mpi-sppy, to a gap of 1e-4.

mpi-sppy is no dependency of thevopt. Give it an environment that shares the same mpi4py:

    python -m venv --system-site-packages sppy && sppy/bin/pip install mpi-sppy highspy
    python -m benchmarks.decomposition --peer-python sppy/bin/python

thevopt's time is that of the whole command, with start-up and reading. See mpisppy_peer.py for
what the peer's time leaves out.
"""

import argparse
import json
import os
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

import thevopt
from benchmarks.harness import figure, hardware, references, run, run_thevopt, table
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.programs import all_rows
from thevopt.parallel.comm import Communicator
from thevopt.parallel.launch import launch_command

METHODS = {
    "l-shaped": ("--method", "primal", "--master", "cutting-plane"),
    "hedging": ("--method", "prox"),
}


def save_scenarios(files, path):
    """Write a two-stage problem as whole scenarios, with the first stage's variables first."""
    with closing(thevopt.read(*files)._distribute(Communicator())) as tree:
        network = Network(tree, fold=True)
    if tree.depths != 2 or not network.folded:
        sys.exit("the peer needs a two-stage problem whose first stage has constraints")
    (group,), root = network.groups, network.hub.batch
    batch, order = (
        group.subsystem.batch,
        np.roll(np.arange(group.subsystem.batch.variables), root.variables),
    )
    arrays = {key: all_rows(getattr(batch, key), batch.count) for key in ("row_lower", "row_upper")}
    for key in ("cost", "lower", "upper"):
        arrays[key] = all_rows(getattr(batch, key), batch.count)[:, order]
    arrays["cost"][:, : root.variables] = root.cost.shared
    arrays["entries"] = all_rows(batch.matrix.values, batch.count)
    places = {"rows": batch.matrix.rows, "columns": np.argsort(order)[batch.matrix.columns]}
    np.savez(path, first=root.variables, weights=batch.weights, **places, **arrays)


def time_peer(python, data, method, optimum, ranks, seconds):
    words, environment = launch_command(ranks)
    script = Path(__file__).with_name("mpisppy_peer.py")
    command = [*words, python, "-m", "mpi4py", script, data, method, str(optimum), str(seconds)]
    done = run(command, environment={**environment, "OPENBLAS_NUM_THREADS": "1"})
    if done.returncode:
        sys.exit(f"mpi-sppy failed:\n{done.stderr[-2000:]}")
    return json.loads([line for line in done.stdout.splitlines() if line.startswith("{")][-1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("row", nargs="?", default="stormg2-125", help="a row of references.csv")
    parser.add_argument("--peer-python", type=os.path.abspath, help="a Python that has mpi-sppy")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("-n", dest="ranks", type=int, default=2)
    parser.add_argument("--seconds", type=float, default=600, help="the cap on the peer's time")
    arguments = parser.parse_args()
    (row,) = references(names=[arguments.row])
    lines = []
    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder) / "scenarios.npz"
        if arguments.peer_python:
            save_scenarios(row.arguments, data)
        for method in arguments.methods:
            own = run_thevopt([*row.arguments, *METHODS[method]], arguments.ranks)
            found = own.json
            if not found or found["status"] != "optimal" or row.error(found["objective"]) > 1e-4:
                sys.exit(f"thevopt did not solve {row.name} by {method}:\n{own.stderr[-2000:]}")
            line = [
                method,
                found["iterations"],
                f"{found['gap']:.1e}",
                figure(own.seconds),
                *"----",
            ]
            if arguments.peer_python:
                limits = arguments.ranks, arguments.seconds
                peer = time_peer(arguments.peer_python, data, method, row.objective, *limits)
                more, seconds = "" if peer["reached"] else "> ", peer["seconds"]
                times = more + figure(seconds), more + figure(seconds / own.seconds)
                line[4:] = peer["iterations"], f"{peer['gap']:.1e}", *times
            lines.append(line)
    print(f"{row.name} on {arguments.ranks} ranks; {hardware()}\n")
    columns = ["iterations", "gap", "seconds"]
    print(table(["method", *columns, *(f"mpi-sppy {name}" for name in columns), "ratio"], lines))


if __name__ == "__main__":
    main()
