"""Time thevopt on stochastic programs beside general solvers on the deterministic equivalent.

    python -m benchmarks.stochastic                       the speed rows, all five peers
    python -m benchmarks.stochastic --peers fastest       only the peer known to be fastest
    python -m benchmarks.stochastic ssn-1000 --peers piqp
    python -m benchmarks.stochastic --peers none

thevopt is timed as a whole process, reading included, and a peer on its solve alone. A peer that
fails, is wrong or runs out of time counts with the time limit.
"""

from __future__ import annotations

import argparse
import statistics
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import (
    Reference,
    figure,
    geometric_mean,
    hardware,
    references,
    run_thevopt,
    table,
)
from benchmarks.peers import PEERS, Timing, time_peer

#: The winners of a survey of all five. They run first, so that they cap the others soonest.
KNOWN_FASTEST = {
    "assets-large": "piqp",
    "20term-1000": "piqp",
    "pltexpa4-16": "piqp",
    "env-8232": "clarabel",
    "4node-4096": "clarabel",
    "ssn-1000": "clarabel",
    "stormg2-1000": "highs-simplex",
}


@dataclass(frozen=True)
class Outcome:
    """One row's measurements."""

    row: Reference
    answer: dict
    seconds: float
    peers: dict[str, Timing]
    limit: float

    @property
    def right(self) -> bool:
        return self.row.agrees(self.answer.get("status"), self.answer.get("objective"))

    @property
    def fastest(self) -> float | None:
        """The best right peer's time, or the limit. None if no peer ran."""
        ran = [timing for timing in self.peers.values() if timing.status != "missing"]
        times = [t.seconds if self.row.agrees(t.status, t.objective) else self.limit for t in ran]
        return min(times, default=None)


def measure(row: Reference, arguments: argparse.Namespace) -> Outcome:
    limit = arguments.time_limit
    runs = [
        run_thevopt(row.arguments, arguments.ranks, limit, arguments.memory)
        for _ in range(arguments.repeats)
    ]
    wrong = [r for r in runs if not row.agrees(r.json.get("status"), r.json.get("objective"))]
    shown = (wrong or runs)[0]
    seconds = statistics.median(run.seconds for run in runs)
    _note(row, "thevopt", shown.json.get("status", "failed"), shown.json.get("objective"), seconds)
    if not shown.json:
        print(shown.stderr[-2000:], file=sys.stderr)
    peers = dict(_time_peers(row, arguments, shown.json.get("scenarios", 1)))
    return Outcome(row, shown.json, seconds, peers, limit)


def _chosen_peers(row: Reference, asked: Sequence[str]) -> list[str]:
    known = KNOWN_FASTEST.get(row.name)
    if "all" in asked or ("fastest" in asked and known is None):
        return sorted(PEERS, key=lambda peer: peer != known)
    names = (known if word == "fastest" else word for word in asked)
    return list(dict.fromkeys(name for name in names if name in PEERS))


def _time_peers(
    row: Reference, arguments: argparse.Namespace, scenarios: int
) -> Iterator[tuple[str, Timing]]:
    peers = _chosen_peers(row, arguments.peers)
    if not peers:
        return
    with tempfile.TemporaryDirectory(prefix="thevopt-") as folder:
        model = Path(folder) / "equivalent.mps"
        converted = run_thevopt([*row.arguments, "-o", model], command="convert")
        if converted.returncode:
            sys.exit(converted.stderr)
        cap = arguments.time_limit
        for peer in peers:
            # Probabilities make costs so small that a peer may stop early. It then gets a second
            # try with the costs scaled up, and only that one is timed.
            for scale in dict.fromkeys([1.0, float(scenarios)]):
                timing = time_peer(peer, model, cap, arguments.memory, scale)
                _note(
                    row,
                    f"{peer} (costs x {scale:g})",
                    timing.status,
                    timing.objective,
                    timing.seconds,
                )
                right = row.agrees(timing.status, timing.objective)
                if right or timing.objective is None:
                    break
            if right and not arguments.uncapped:
                cap = min(cap, timing.seconds)
            yield peer, timing


def _note(
    row: Reference, solver: str, status: str, objective: float | None, seconds: float
) -> None:
    error = "" if objective is None else f", error {row.error(objective):.0e}"
    print(
        f"{row.name}: {solver}: {status} after {seconds:.2f} s{error}", file=sys.stderr, flush=True
    )


def _peer_cell(row: Reference, timing: Timing | None) -> str:
    if timing is None:
        return "not run"
    if row.agrees(timing.status, timing.objective):
        return figure(timing.seconds)
    if timing.status == "time_limit":
        return f"> {figure(timing.seconds)}"
    if timing.status == row.status:
        return f"{row.error(timing.objective):.0e} off"
    return timing.status if timing.status in ("memory", "missing") else "failed"


def report(outcomes: Sequence[Outcome], ranks: int) -> str:
    peers = [peer for peer in PEERS if any(peer in outcome.peers for outcome in outcomes)]
    rows, ratios = [], []
    for outcome in outcomes:
        answer, row, fastest = outcome.answer, outcome.row, outcome.fastest
        ours = outcome.seconds if outcome.right else outcome.limit
        ratios += [] if fastest is None else [fastest / ours]
        rows.append(
            [
                f"`{row.name}`",
                f"{answer.get('variables', 0):,}",
                answer.get("iterations", ""),
                f"{row.error(answer.get('objective')):.0e}",
                f"{sum(answer.get('peak_memory_mb', [])):,.0f}",
                figure(ours) if outcome.right else "wrong",
                *(_peer_cell(row, outcome.peers.get(peer)) for peer in peers),
                "" if fastest is None else figure(ratios[-1]),
            ]
        )
    columns = ["Problem", "Variables", "Iterations", "Error", "MB", "thevopt", *peers, "Speed-up"]
    lines = [
        table(columns, rows),
        "",
        f"Seconds, on {hardware()}. thevopt has {ranks} ranks, and MB is their summed peak.",
    ]
    if ratios:
        mean, least = figure(geometric_mean(ratios)), figure(min(ratios))
        lines.append(f"Speed-up over the fastest peer: {mean} in geometric mean, at least {least}.")
    return "\n".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="names in references.csv; default: the speed rows")
    parser.add_argument(
        "--peers", nargs="+", default=["all"], choices=["all", "fastest", "none", *PEERS]
    )
    parser.add_argument("--ranks", "-n", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3, help="runs of thevopt; the median counts")
    parser.add_argument("--time-limit", type=float, default=200.0, help="seconds for each solve")
    parser.add_argument(
        "--memory", type=float, help="MB for each solve; default: 3/4 of the machine"
    )
    parser.add_argument(
        "--uncapped", action="store_true", help="do not stop a peer at the best time so far"
    )
    arguments = parser.parse_args()
    outcomes = [measure(row, arguments) for row in references("smps", "speed", arguments.rows)]
    print(report(outcomes, arguments.ranks))
    return 0 if all(outcome.right for outcome in outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
