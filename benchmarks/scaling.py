"""Strong and weak scaling of the sampled storm problem, beside what this machine allows.

    python -m benchmarks.scaling [strong] [weak] [--output build/scaling]

Studies resume, so delete the output folder to measure again.
"""

from __future__ import annotations

import argparse
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.harness import hardware, references, run, run_thevopt

STRONG_SIZES = (200, 600, 2000)
WEAK_SIZE = 1000


def study(files: tuple[str, ...], folder: Path, repeats: int, *options: object) -> list[dict]:
    words = [*files, "--ranks", 1, 2, "--repeats", repeats, "--output", folder, *options]
    done = run_thevopt([str(word) for word in words], command="scale")
    print(done.stderr)
    if done.returncode:
        sys.exit("the study failed")
    return done.json["measured"]


def strong(files: tuple[str, ...], folder: Path, repeats: int) -> None:
    points = study(files, folder / "strong", repeats, "--sizes", *STRONG_SIZES)
    for small, large in zip(points[:2], points[-2:], strict=True):
        time = large["solve"] / large["iterations"] / (small["solve"] / small["iterations"])
        print(
            f"{large['size'] / small['size']:g} times the scenarios on {small['ranks']} rank(s): "
            f"{time:.1f} times the time per iteration, "
            f"{large['memory_mb'] / small['memory_mb']:.1f} times the memory"
        )


def weak(files: tuple[str, ...], folder: Path, repeats: int) -> None:
    study(files, folder / "weak", repeats, "--weak", "--sizes", WEAK_SIZE)

    def solve(_: int = 0) -> float:
        words = [
            sys.executable,
            "-m",
            "thevopt",
            "solve",
            *files,
            f"--sample={WEAK_SIZE}",
            "--json",
        ]
        return run(words, environment={"OPENBLAS_NUM_THREADS": "1"}).json["seconds"]["solve"]

    with ThreadPoolExecutor(2) as pool:
        ratios = [solve() / max(pool.map(solve, range(2))) for _ in range(repeats)]
    print(
        f"two independent one-rank runs at once reach {statistics.median(ratios):.0%} "
        f"of one alone ({min(ratios):.0%} to {max(ratios):.0%})"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parts = {"strong": strong, "weak": weak}
    parser.add_argument("parts", nargs="*", help="strong, weak (default: both)")
    parser.add_argument("--output", type=Path, default=Path("build/scaling"))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    if not set(arguments.parts) <= parts.keys():
        parser.error("the parts are strong and weak")
    print(hardware())
    files = references(names=["storm-full"])[0].arguments
    for name in arguments.parts or parts:
        parts[name](files, arguments.output.resolve(), arguments.repeats)


if __name__ == "__main__":
    main()
