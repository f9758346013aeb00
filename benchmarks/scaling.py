"""Strong and weak scaling of the sampled storm problem, beside what this machine allows.

    python -m benchmarks.scaling [--docs]

A round runs every setting once, so that a slow spell of the machine falls on all alike.
With --docs the tables and plots replace those of docs/scaling.md.
"""

from __future__ import annotations

import argparse
import re
import shutil
import statistics
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness import CHECKOUT, hardware, references, run, run_thevopt, table

#: The strong study's sizes and the weak one's, in units of the smallest.
STRONG_SIZES, WEAK_SIZE = (1, 3, 10), 5
PLOTS = {
    "strong/measured.png": "strong-measured.png",
    "strong/prediction.png": "strong-predicted.png",
    "weak/measured.png": "weak-measured.png",
}


def study(folder: Path, rounds: int, *options: object) -> dict:
    """Bring a study up to some rounds, and return its figures."""
    files = references(names=["storm-full"])[0].arguments
    words = [*files, "--ranks", 1, 2, "--repeats", rounds, "--output", folder, *options]
    done = run_thevopt([str(word) for word in words], command="scale")
    if done.returncode:
        sys.exit(f"the study failed:\n{done.stderr}")
    return done.json


def independent(scenarios: int) -> float:
    """Return the solve time of the slower of two one-rank runs that start together."""
    files = references(names=["storm-full"])[0].arguments
    words = [sys.executable, "-m", "thevopt", "solve", *files, f"--sample={scenarios}", "--json"]

    def solve(_: int) -> float:
        return run(words, environment={"OPENBLAS_NUM_THREADS": "1"}).json["seconds"]["solve"]

    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(solve, range(2)))


def strong_table(points: list[dict]) -> str:
    def per_iteration(point: dict) -> float:
        return point["solve"] / point["iterations"]

    rows = [
        [
            f"{one['size']:,}",
            *(f"{point['solve']:.2f} s" for point in (one, two)),
            f"{two['efficiency']:.0%}",
            *(f"{point['memory_mb']:,.0f} MB" for point in (one, two)),
        ]
        for one, two in zip(points[0::2], points[1::2], strict=True)
    ]
    growth = [
        [
            small["ranks"],
            f"{per_iteration(large) / per_iteration(small):.1f} times",
            f"{large['memory_mb'] / small['memory_mb']:.1f} times",
        ]
        for small, large in zip(points[:2], points[-2:], strict=True)
    ]
    columns = ["Scenarios", "Solve on 1 rank", "On 2 ranks", "Strong efficiency"]
    return "\n\n".join(
        [
            table([*columns, "Memory on 1 rank", "Largest of 2"], rows),
            table(["Ranks", "Time per iteration for 10 times the scenarios", "Memory"], growth),
        ]
    )


def weak_table(points: list[dict], pair_seconds: float) -> str:
    one, two = points
    alone = one["solve"] / pair_seconds
    rows = [
        ("1 rank", one["iterations"], one["solve"], 1.0, 1.0),
        (
            "2 ranks",
            two["iterations"],
            two["solve"],
            two["efficiency"],
            two["iteration_efficiency"],
        ),
        ("Two independent one-rank runs at once", one["iterations"], pair_seconds, alone, alone),
    ]
    columns = [f"{one['size']:,} scenarios per rank", "Iterations", "Solve", "Weak efficiency"]
    cells = [[*row[:2], f"{row[2]:.2f} s", f"{row[3]:.0%}", f"{row[4]:.0%}"] for row in rows]
    return table([*columns, "Per iteration"], cells)


def check_table(size: int, prediction: dict) -> str:
    rows = [
        [
            check["ranks"],
            f"{check['seconds']:.2f} s, {check['memory_mb']:,.0f} MB",
            f"{check['predicted_seconds']:.2f} s, {check['predicted_memory_mb']:,.0f} MB",
        ]
        for check in prediction["held_out"]
    ]
    advice = f"Its recommended rank count for that size is {prediction['recommended_ranks']:,}."
    columns = [f"Ranks for {size:,} scenarios", "Measured, with reading", "Predicted"]
    return f"{table(columns, rows)}\n\n{advice}"


def publish(sections: dict[str, str], folder: Path, docs: Path) -> None:
    text = (docs / "scaling.md").read_text()
    for name, section in sections.items():
        start, end = re.search(rf"(?s)<!-- {name} -->\n(.*?)<!-- end -->", text).span(1)
        text = f"{text[:start]}{section}\n{text[end:]}"
    (docs / "scaling.md").write_text(text)
    for source, target in PLOTS.items():
        shutil.copyfile(folder / source, docs / "images" / target)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=9, help="the median counts; default: 9")
    parser.add_argument("--smallest", type=int, default=200, help="scenarios; default: 200")
    parser.add_argument("--docs", type=Path, nargs="?", const=CHECKOUT / "docs", metavar="DIR")
    arguments = parser.parse_args()
    sizes, per_rank = [arguments.smallest * k for k in STRONG_SIZES], arguments.smallest * WEAK_SIZE
    with tempfile.TemporaryDirectory() as name:
        folder, pairs = Path(name), []
        for rounds in range(1, arguments.rounds + 1):
            strong = study(folder / "strong", rounds, "--sizes", *sizes)
            weak = study(folder / "weak", rounds, "--weak", "--sizes", per_rank)
            pairs.append(independent(per_rank))
            print(f"round {rounds} of {arguments.rounds} is done", file=sys.stderr, flush=True)
        sections = {
            "machine": f"Machine: {hardware()}. Each figure is the median of {len(pairs)} runs.",
            "strong": strong_table(strong["measured"]),
            "weak": weak_table(weak["measured"], statistics.median(pairs)),
            "check": check_table(sizes[-1], strong["prediction"]),
        }
        print("\n\n".join(sections.values()))
        if arguments.docs:
            publish(sections, folder, arguments.docs)


if __name__ == "__main__":
    main()
