"""Time thevopt on linear programs that come without blocks, beside HiGHS and Clarabel.

    python -m benchmarks.linear               the speed rows and five small ones; about 6 minutes
    python -m benchmarks.linear pds-10 --peers highs-ipx highs-hipo

Every solver's time starts when the file has been read, so thevopt's includes presolve, detection,
postsolve and the check on the original. "Process" is thevopt from start to exit. A peer that
fails, is wrong or runs out of time counts with the time limit, so speed-ups over it are bounds.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import (
    Reference,
    Run,
    figure,
    geometric_mean,
    hardware,
    references,
    run_thevopt,
    table,
)
from benchmarks.peers import Timing, time_peer

INTERIOR = ("highs-ipx", "highs-hipo")
SIMPLEX = "highs-simplex"
PEERS = (*INTERIOR, SIMPLEX, "clarabel")
#: Rows on which simplex is at its best. They count in no mean.
SMALL = ("stocfor2", "ship12l", "osa-07", "pds-02", "ken-11")
#: A run of thevopt also starts ranks and reads, so it may take this many times the limit.
_PROCESS_ALLOWANCE = 3


@dataclass(frozen=True)
class Outcome:
    """One row's measurements."""

    row: Reference
    run: Run
    peers: dict[str, Timing]
    limit: float

    @property
    def right(self) -> bool:
        return _is_right(self.row, self.run)

    @property
    def seconds(self) -> float:
        return _after_reading(self.run) if self.right else self.limit

    def best(self, peers: Sequence[str]) -> float:
        """Return the time of the fastest right answer among some peers, or the limit."""
        timings = (self.peers[peer] for peer in peers)
        right = [t.seconds for t in timings if self.row.agrees(t.status, t.objective)]
        return min(right, default=self.limit)

    def cell(self, peer: str) -> str:
        timing = self.peers[peer]
        if self.row.agrees(timing.status, timing.objective):
            return _time(timing.seconds)
        return f"> {self.limit:g}" if timing.status == "time_limit" else "no answer"


def _time(seconds: float) -> str:
    return figure(seconds) if seconds >= 0.1 else f"{seconds:.3f}"


def _is_right(row: Reference, run: Run) -> bool:
    return row.agrees(run.json.get("status"), run.json.get("objective"))


def _after_reading(run: Run) -> float:
    return float(run.json["seconds"]["total"] - run.json["seconds"]["read"])


def measure(row: Reference, arguments: argparse.Namespace) -> Outcome:
    limit = arguments.time_limit
    allowed = _PROCESS_ALLOWANCE * limit
    runs = [run_thevopt(row.arguments, arguments.ranks, allowed) for _ in range(arguments.repeats)]
    wrong = [run for run in runs if not _is_right(row, run)]
    run = wrong[0] if wrong else sorted(runs, key=_after_reading)[len(runs) // 2]
    print(f"{row.name}: thevopt {run.json.get('seconds', run.stderr[-2000:])}", file=sys.stderr)
    peers = {}
    for peer in arguments.peers:
        peers[peer] = timing = time_peer(peer, Path(row.arguments[0]), limit)
        print(f"{row.name}: {peer} {timing.status} after {timing.seconds:.2f} s", file=sys.stderr)
    ran = {peer: timing for peer, timing in peers.items() if timing.status != "missing"}
    return Outcome(row, run, ran, limit)


def report(outcomes: Sequence[Outcome], ranks: int) -> str:
    peers = [peer for peer in PEERS if all(peer in outcome.peers for outcome in outcomes)]
    rows = [
        [
            f"`{outcome.row.name}`",
            *(f"{outcome.run.json.get(key, 0):,}" for key in ("blocks", "ports", "iterations")),
            _time(outcome.run.seconds),
            _time(outcome.seconds) if outcome.right else "wrong",
            *map(outcome.cell, peers),
        ]
        for outcome in outcomes
    ]
    columns = ["Problem", "Blocks", "Ports", "Iterations", "Process", "thevopt", *peers]
    lines = [table(columns, rows), "", f"Seconds, on {hardware()}. thevopt has {ranks} ranks."]
    return "\n".join([*lines, *_means(outcomes, peers), *_simplex_wins(outcomes, peers)])


def _means(outcomes: Sequence[Outcome], peers: Sequence[str]) -> Iterator[str]:
    large = [outcome for outcome in outcomes if outcome.row.size == "speed"]
    rivals = {peer: [peer] for peer in peers}
    if set(INTERIOR) <= set(peers):
        rivals["the faster of HiGHS's interior-point solvers on each row"] = list(INTERIOR)
    for title, group in rivals.items() if large else ():
        mean = geometric_mean(outcome.best(group) / outcome.seconds for outcome in large)
        yield f"Speed-up in geometric mean on the speed rows over {title}: {figure(mean)}"


def _simplex_wins(outcomes: Sequence[Outcome], peers: Sequence[str]) -> Iterator[str]:
    if SIMPLEX in peers:
        leads = {each.row.name: each.seconds / each.best([SIMPLEX]) for each in outcomes}
        wins = [f"`{name}` ({lead:.1f} times)" for name, lead in leads.items() if lead > 1.0]
        yield f"Simplex is faster on {', '.join(wins) or 'no row'}."


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="names in references.csv")
    parser.add_argument("--peers", nargs="*", default=PEERS, choices=PEERS)
    parser.add_argument("--ranks", "-n", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="runs of thevopt; the median counts")
    parser.add_argument("--time-limit", type=float, default=20.0, help="seconds for each solve")
    arguments = parser.parse_args()
    rows = references("mps", "speed", arguments.rows)
    rows += [] if arguments.rows else references("mps", names=SMALL)
    outcomes = [measure(row, arguments) for row in rows]
    print(report(outcomes, arguments.ranks))
    return 0 if all(outcome.right for outcome in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
