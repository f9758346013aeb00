"""Solve rows of references.csv with default settings, and check their statuses and objectives.

python -m benchmarks.check --family smps --size test large
python -m benchmarks.check stormg2-27 afiro -n 3
"""

from __future__ import annotations

import argparse
import sys

from benchmarks.harness import Reference, Run, figure, references, run_thevopt, table

_EXIT_REFUSED = 2


def status_of(run: Run) -> str:
    if run.capped:
        return f"over the {run.capped} cap"
    if run.returncode == _EXIT_REFUSED and run.stderr.strip() and "Traceback" not in run.stderr:
        return "refused"
    return run.json.get("status", f"exit code {run.returncode}")


def check(row: Reference, arguments: argparse.Namespace) -> tuple[bool, list[object]]:
    run = run_thevopt(row.arguments, arguments.ranks, arguments.time_limit, arguments.memory)
    status, objective = status_of(run), run.json.get("objective")
    right = row.agrees(status, objective)
    cells = [
        row.name,
        row.family,
        status,
        "" if row.objective is None else f"{row.error(objective):.0e}",
        run.json.get("iterations", ""),
        figure(run.seconds),
        f"{sum(run.json.get('peak_memory_mb', [run.peak_mb])):,.0f}",
        "right" if right else f"WRONG: expected {row.status}",
    ]
    print(*cells, file=sys.stderr, flush=True)
    return right, cells


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("rows", nargs="*", help="names in references.csv; default: all")
    parser.add_argument("--family", nargs="+", help="such as smps, mps, qp or opf")
    parser.add_argument("--size", nargs="+", choices=["test", "speed", "large", "sample"])
    parser.add_argument("--ranks", "-n", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=1800.0, help="seconds for each row")
    parser.add_argument("--memory", type=float, help="MB for each row; default: 3/4 of the machine")
    arguments = parser.parse_args()
    rows = [
        row
        for row in references(names=arguments.rows)
        if row.family in (arguments.family or [row.family])
        and row.size in (arguments.size or [row.size])
    ]
    if not rows:
        parser.error("no row of references.csv matches")
    verdicts, cells = zip(*(check(row, arguments) for row in rows), strict=True)
    columns = ["Problem", "Family", "Status", "Error", "Iterations", "Seconds", "MB", "Verdict"]
    print(table(columns, cells))
    print(f"\n{sum(verdicts)} of {len(rows)} rows are right.")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
