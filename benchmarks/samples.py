"""The time of storm-full with 10,000 sampled scenarios, beside that with 1,000.

    python -m benchmarks.samples

Each is timed as a whole process. The two take turns, and the medians count.
"""

from __future__ import annotations

import argparse
import statistics
import sys

from benchmarks.harness import Run, figure, hardware, references, run_thevopt, table


def solve(scenarios: int, ranks: int) -> Run:
    files = references(names=["storm-full"])[0].arguments
    done = run_thevopt([*files, "--sample", str(scenarios)], ranks)
    if done.json.get("status") != "optimal":
        sys.exit(f"{scenarios} scenarios were not solved:\n{done.stderr[-2000:]}")
    return done


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--ranks", "-n", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    sizes = (1000, 10_000)
    rounds = [[solve(size, arguments.ranks) for size in sizes] for _ in range(arguments.repeats)]
    answers = [run.json for run in rounds[0]]
    seconds = [statistics.median(run.seconds for run in runs) for runs in zip(*rounds, strict=True)]
    rows = []
    for size, answer, time in zip(sizes, answers, seconds, strict=True):
        counts = (size, answer["variables"], answer["iterations"], sum(answer["peak_memory_mb"]))
        rows.append([*(f"{count:,.0f}" for count in counts), figure(time)])
    print(table(["Scenarios", "Variables", "Iterations", "MB", "Seconds"], rows))
    ratio, added = seconds[1] / seconds[0], answers[1]["iterations"] / answers[0]["iterations"]
    print(f"\nOn {hardware()}, with {arguments.ranks} ranks.")
    print(f"{figure(ratio)} times the time, or {figure(ratio / added)} times at equal iterations.")


if __name__ == "__main__":
    main()
