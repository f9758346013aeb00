"""Each phase of a solve as a share of the time, and of what the hardware allows.

    python -m benchmarks.roofline              the smps speed rows, on 2 ranks
    python -m benchmarks.roofline ssn-1000 -n 1

A phase's limit is the time that its necessary memory traffic, or its multiply-adds, would take at
the rates that this run measures. docs/performance.md says what is counted.
"""

from __future__ import annotations

import argparse
import statistics
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import thevopt
from benchmarks.harness import CHECKOUT, Reference, geometric_mean, hardware, references, run, table
from benchmarks.limits import Work, measure_rates
from benchmarks.phases import PHASES, Account
from thevopt.native.library import vector_unit
from thevopt.parallel.comm import Communicator
from thevopt.parallel.launch import launch_command
from thevopt.parallel.world import communicator


def account_for(row: Reference, comm: Communicator, rates: Work) -> tuple[Any, Any, float]:
    """Return each phase's seconds and least seconds, and the whole time, as means over ranks."""
    account, start = Account(rates), time.perf_counter()
    problem = thevopt.read(*row.arguments)
    text = sum(Path(file).stat().st_size for file in row.arguments)
    account.add("Reading", time.perf_counter() - start, Work(reads=text))
    with account.watching():
        result = thevopt.solve(problem)
    total = time.perf_counter() - start
    if not row.agrees(result.status, result.objective):
        sys.exit(f"{row.name}: {result.status}, {result.objective}")
    account.split_ports()
    seconds, least = (
        comm.allreduce([ledger[phase] for phase in PHASES]) / comm.size
        for ledger in (account.seconds, account.least)
    )
    return seconds, least, comm.sum(total) / comm.size


def report(rows: list[Reference], comm: Communicator) -> str:
    rates = measure_rates(comm)
    lines, factoring, solves = [], [], []
    for row in rows:
        runs = [account_for(row, comm, rates) for _ in range(2)]
        seconds, least, total = min(runs, key=lambda each: each[2])
        pairs = zip(seconds / total, least / np.maximum(seconds, 1e-9), strict=True)
        cells = [f"{share:.0%} ({reached:.0%})" for share, reached in pairs]
        lines.append([f"`{row.name}`", f"{total:.2f}", *cells, f"{1 - seconds.sum() / total:.0%}"])
        factoring.append(least[1:3].sum() / seconds[1:3].sum())
        solves.append(least[3] / seconds[3])
    machine = (
        f"{hardware()}, {vector_unit()}, {comm.size} ranks. Each reads {rates.reads / 1e9:.1f} GB, "
        f"updates {rates.updates / 1e9:.1f} GB, writes {rates.writes / 1e9:.1f} GB, or does "
        f"{rates.multiply_adds / 1e9:.1f}e9 multiply-adds in a second. "
        f"A reduction takes {1e6 / rates.reductions:.1f} microseconds."
    )
    phases = table(["Problem", "Seconds", *PHASES, "Other"], lines)
    summaries = [_summary("Factoring with the port update", factoring), _summary("Solves", solves)]
    return "\n\n".join([machine, phases, *summaries])


def _summary(name: str, shares: list[float]) -> str:
    spread = f"from {min(shares):.0%} to {max(shares):.0%}"
    return f"{name}: {geometric_mean(shares):.0%} of the limit in geometric mean, {spread}."


def start_up() -> str:
    commands = (["-m", "thevopt", "--help"], ["-c", "import numpy"])
    rounds = [[run([sys.executable, *words]).seconds for words in commands] for _ in range(11)]
    ours, numpy = (1e3 * statistics.median(each) for each in zip(*rounds, strict=True))
    return f"\n`thevopt --help` takes {ours:.0f} ms, and importing NumPy {numpy:.0f} ms."


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="names in references.csv; default: the speed rows")
    parser.add_argument("--ranks", "-n", type=int, default=2)
    parser.add_argument("--as-rank", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    rows = references("smps", "speed", arguments.rows)
    if arguments.as_rank:
        warnings.simplefilter("ignore", thevopt.InputWarning)
        comm = communicator()
        text = report(rows, comm)
        if comm.rank == 0:
            print(text)
        return
    launcher, environment = launch_command(arguments.ranks)
    program = [sys.executable, "-m", "benchmarks.roofline", "--as-rank", *arguments.rows]
    subprocess.run([*launcher, *program], env=environment, cwd=CHECKOUT, check=True)
    print(start_up())


if __name__ == "__main__":
    main()
