"""Time the whole thevopt process on power flow cases against the solve alone of Ipopt.

    python -m benchmarks.power_flow [ROW ...] [-n RANKS] [--same-start]

The rows are those of references.csv in THEVOPT_DATA: by default its `opf` `speed` rows.
"""

import argparse
import sys

from benchmarks import harness

#: The published objectives have five digits.
_TOLERANCE = 1e-4
_COLUMNS = (
    "Case",
    "thevopt (s)",
    "Iterations",
    "Error",
    "Ipopt (s)",
    "Iterations",
    "Error",
    "Ratio",
)


def compare(row, ranks, seconds, same_start, solve_limit):
    """Return the cells of one case, the ratio of the times, and whether thevopt is right."""
    ours = harness.run_thevopt(row.arguments, ranks, seconds)
    command = [sys.executable, "-m", "benchmarks.ipopt_power_flow", row.arguments[0]]
    command += ["--seconds", str(solve_limit)]
    theirs = harness.run([*command, *["--same-start"] * same_start], seconds).json
    found, ratio = ours.json, theirs.get("seconds", float("nan")) / ours.seconds
    cells = [row.name]
    for time, figures in ((ours.seconds, found), (theirs.get("seconds"), theirs)):
        cells += [harness.figure(time) if time else "none", figures.get("iterations", "")]
        cells.append(f"{row.error(figures.get('objective')):.0e}")
    right = found.get("status") == "optimal" and found["objective"] < row.objective * (
        1 + _TOLERANCE
    )
    return [*cells, harness.figure(ratio)], ratio, right


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("rows", nargs="*")
    parser.add_argument("-n", "--ranks", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=900.0, help="seconds for each process")
    parser.add_argument("--same-start", action="store_true", help="start Ipopt where thevopt does")
    parser.add_argument("--solve-limit", type=float, default=600.0, help="seconds for Ipopt alone")
    given = parser.parse_args()
    compared = []
    for row in harness.references("opf", "speed", given.rows):
        compared.append(
            compare(row, given.ranks, given.time_limit, given.same_start, given.solve_limit)
        )
        print(*compared[-1][0], file=sys.stderr)
    cells, ratios, right = zip(*compared, strict=True)
    print(f"{harness.hardware()}; thevopt on {given.ranks} ranks\n")
    print(harness.table(_COLUMNS, cells))
    print(f"\nGeometric mean of the ratios: {harness.figure(harness.geometric_mean(ratios))}")
    return 0 if all(right) else 1


if __name__ == "__main__":
    sys.exit(main())
