"""Time thevopt on circuits and grids, beside ngspice, SciPy and PETSc.

    python -m benchmarks.circuits ibmpg2        against ngspice, both as whole processes
    python -m benchmarks.circuits equivalent    200 ports of 1,000,000 nodes, and a what-if
    python -m benchmarks.circuits large         10,000,000 nodes, against MUMPS and multigrid

thevopt is timed as a whole process. SciPy and PETSc are timed without start-up and assembly.
"""

from __future__ import annotations

import argparse
import gzip
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import thevopt
from benchmarks.harness import Run, data_folder, figure, hardware, run, run_thevopt, table
from thevopt.parallel.launch import launch_command

Row = Sequence[str]
_COLUMNS = ("solver", "seconds", "over thevopt", "peak MB", "difference")
_PEERS = {"equivalent": ["splu", "splu-symmetric"], "large": ["mumps", "gamg", "hypre"]}


def ibmpg2(arguments: argparse.Namespace, folder: Path) -> Iterator[Row]:
    netlist = folder / "ibmpg2.sp"
    netlist.write_bytes(gzip.decompress((data_folder() / "spice/ibm/ibmpg2.spice.gz").read_bytes()))
    words = [netlist, "--solution", folder / "ibmpg2.csv"]
    ours = sorted((_ours(words, arguments) for _ in range(3)), key=lambda each: each.seconds)[1]
    yield _row("thevopt", ours, ours.seconds, ours.seconds)
    peer = run(["ngspice", "-b", netlist], arguments.time_limit, arguments.memory)
    yield _row("ngspice", peer, peer.seconds if peer.returncode == 0 else None, ours.seconds)


def equivalent(arguments: argparse.Namespace, folder: Path) -> Iterator[Row]:
    side = arguments.side or 1000
    size, saved = f"{side}x{side}", folder / "grid.npz"
    sites = np.random.default_rng(0).choice(side * side, 200, replace=False)
    ports = [f"n0_{site % side}_{site // side}" for site in sites]
    ours = _ours([f"grid:{size}", "--ports", *ports, "-o", saved], arguments, "equivalent")
    yield _row("thevopt equivalent", ours, ours.seconds, ours.seconds)
    for name in arguments.peers:
        peer = _peer([name, size, *ports], 1, arguments)
        yield _compared(name, peer, "resistance", ours.json["resistance"], ours.seconds)

    seconds = statistics.median(_what_if(saved, ports[k]) for k in range(9))
    yield ("load the file, change a load", f"{seconds:.4f}", "", "", "")
    solve = _ours([f"grid:{size}"], arguments)
    yield _row("a new solve, over that", solve, solve.json["seconds"]["total"], seconds)


def _what_if(saved: Path, port: str) -> float:
    """Time reading the equivalent and loading all its ports, with a current drawn from one."""
    started = time.perf_counter()
    thevopt.Equivalent.load(saved).loaded(resistance=100.0, current={port: 0.01})
    return time.perf_counter() - started


def large(arguments: argparse.Namespace, folder: Path) -> Iterator[Row]:
    size = "x".join([str(arguments.side or 3163)] * 2)
    ours = _ours([f"grid:{size}"], arguments)
    yield _row("thevopt", ours, ours.seconds, ours.seconds)
    drop = ours.json["supply_nets"][0]["worst_drop"]
    for name in arguments.peers:
        peer = _peer([name, size], arguments.ranks, arguments)
        yield _compared(name, peer, "worst_drop", drop, ours.seconds)


def _ours(words: list, arguments: argparse.Namespace, command: str = "solve") -> Run:
    finished = run_thevopt(words, arguments.ranks, arguments.time_limit, arguments.memory, command)
    if finished.returncode:
        sys.exit(f"thevopt failed ({finished.capped}):\n{finished.stderr[-2000:]}")
    return finished


def _peer(words: list[str], ranks: int, arguments: argparse.Namespace) -> Run:
    launcher, environment = launch_command(ranks) if ranks > 1 else ([], {})
    threads = {"OPENBLAS_NUM_THREADS": "1"} if ranks > 1 else {}
    command = [*launcher, sys.executable, "-m", "benchmarks.grid_peers", *words]
    return run(command, arguments.time_limit, arguments.memory, {**environment, **threads})


def _compared(name: str, peer: Run, key: str, expected: object, base: float) -> Row:
    row = _row(name, peer, peer.json.get("seconds"), base)
    if not peer.json:
        return row
    return (*row[:-1], f"{np.abs(np.subtract(peer.json[key], expected)).max():.0e}")


def _row(name: str, finished: Run, seconds: float | None, base: float) -> Row:
    memory = f"{finished.peak_mb:,.0f}"
    if finished.capped == "time":
        return (
            name,
            f"> {figure(finished.seconds)}",
            f"> {figure(finished.seconds / base)}",
            memory,
            "",
        )
    if seconds is None:
        return (name, "out of memory" if finished.capped else "failed", "", memory, "")
    return (name, figure(seconds), figure(seconds / base), memory, "")


def main() -> None:
    cases = {case.__name__: case for case in (ibmpg2, equivalent, large)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("case", choices=cases)
    parser.add_argument("-n", "--ranks", type=int, default=2)
    parser.add_argument("--side", type=int, help="the nodes along a side of the grid")
    parser.add_argument("--peers", nargs="*", choices=[*_PEERS["equivalent"], *_PEERS["large"]])
    parser.add_argument("--time-limit", type=float, default=600.0, help="seconds for each process")
    parser.add_argument("--memory", type=float, help="megabytes for each process")
    arguments = parser.parse_args()
    if arguments.peers is None:
        arguments.peers = _PEERS.get(arguments.case, [])
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for row in cases[arguments.case](arguments, Path(folder)):
            print(*row, sep="  ", file=sys.stderr, flush=True)
            rows.append(row)
    print(f"{hardware()}; {arguments.ranks} ranks\n\n{table(_COLUMNS, rows)}")


if __name__ == "__main__":
    main()
