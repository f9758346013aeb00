"""Reading time and memory of each format, at a usual size and at ten times that.

    python -m benchmarks.reading [FORMATS] [--size N]

Each file is read in a process of its own. The time is processor time and the memory is the rise
of the peak, both after a small file of the same format has loaded the reader.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.harness import hardware, table

#: Each line of a problem, with the suffix of its file.
Lines = Iterator[tuple[str, str]]

_MEASURE = """
import pathlib, re, sys, time, warnings, thevopt
warnings.simplefilter("ignore")
def megabytes(key):
    return int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
thevopt.read(list(pathlib.Path(sys.argv[1]).iterdir()))
memory, started = megabytes("VmRSS"), time.process_time()
thevopt.read(list(pathlib.Path(sys.argv[2]).iterdir()))
print(time.process_time() - started, megabytes("VmHWM") - memory)
"""


def mps(n: int) -> Lines:
    yield "mps", "NAME CHAIN\nROWS\n N COST"
    yield from (("mps", f" G R{k}") for k in range(n + 1))
    yield "mps", "COLUMNS"
    yield from (("mps", f" X{k} COST {k % 9}.5 R{k} 1\n X{k} R{k + 1} -0.5") for k in range(n))
    yield "mps", "RHS\n B R0 1\nENDATA"


def lp(n: int) -> Lines:
    yield "lp", "min"
    yield from (("lp", f" + {k % 9}.5 x{k}") for k in range(n))
    yield "lp", "st"
    yield from (("lp", f" r{k}: x{k} - 0.5 x{k + 1} >= 1") for k in range(n))
    yield "lp", "end"
    yield "dec", "NBLOCKS\n1\nBLOCK 1"
    yield from (("dec", f"r{k}") for k in range(n))


def smps(n: int) -> Lines:
    yield "cor", "NAME S\nROWS\n N COST\n L A\n G D\nCOLUMNS\n X COST 1 A 1\n X D 1\n Y COST 2 D 1"
    yield "cor", "RHS\n B A 9 D 1\nENDATA"
    yield "tim", "TIME S\nPERIODS\n X A T1\n Y D T2\nENDATA"
    yield "sto", "STOCH S\nSCENARIOS DISCRETE"
    yield from (("sto", f" SC S{k} ROOT {1 / n} T2\n B D {k % 9}.5") for k in range(n))
    yield "sto", "ENDATA"


def matpower(n: int) -> Lines:
    yield "m", "function mpc = chain\nmpc.version = '2';\nmpc.baseMVA = 100;\nmpc.bus = ["
    yield from (("m", f"{k + 1} {1 if k else 3} 1 0 0 0 1 1 0 220 1 1.1 0.9;") for k in range(n))
    yield "m", "];\nmpc.branch = ["
    yield from (("m", f"{k} {k + 1} 0.01 0.05 0 150 0 0 0 0 1 -30 30;") for k in range(1, n))
    yield "m", "];\nmpc.gen = [1 0 0 90 -90 1 100 1 200 0];\nmpc.gencost = [2 0 0 2 10 0];"


def spice(n: int) -> Lines:
    yield "sp", "ladder\nV1 n0 0 1"
    yield from (("sp", f"R{k} n{k} n{k + 1} 0.{k % 9 + 1}\nI{k} n{k} 0 1e-6") for k in range(n))


def dimacs(n: int) -> Lines:
    yield "min", f"p min {n + 1} {n}\nn 1 1\nn {n + 1} -1"
    yield from (("min", f"a {k + 1} {k + 2} 0 9 {k % 9}") for k in range(n))


def gmsh(n: int) -> Lines:
    yield "msh", f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{n + 2}"
    yield from (("msh", f"{k + 1} {k / 2} {k % 2} 0") for k in range(n + 2))
    yield "msh", f"$EndNodes\n$Elements\n{n}"
    yield from (("msh", f"{k} 2 2 1 1 {k} {k + 1} {k + 2}") for k in range(1, n + 1))
    yield "msh", "$EndElements"


FORMATS = {make.__name__: make for make in (mps, lp, smps, matpower, spice, dimacs, gmsh)}


def written(make: Callable[[int], Lines], size: int, parent: str) -> Path:
    folder = Path(tempfile.mkdtemp(dir=parent))
    files: dict[str, list[str]] = {}
    for suffix, line in make(size):
        files.setdefault(suffix, []).append(line + "\n")
    for suffix, lines in files.items():
        (folder / f"problem.{suffix}").write_text("".join(lines))
    return folder


def measure(make: Callable[[int], Lines], size: int) -> tuple[float, float, float]:
    """Return the files' megabytes, and the seconds and megabytes of reading them."""
    with tempfile.TemporaryDirectory() as parent:
        small, large = written(make, 1000, parent), written(make, size, parent)
        output = subprocess.check_output([sys.executable, "-c", _MEASURE, small, large], text=True)
        seconds, memory = map(float, output.split())
        return sum(path.stat().st_size for path in large.iterdir()) / 2**20, seconds, memory


def main() -> None:
    parser = argparse.ArgumentParser(description=(__doc__ or "").split("\n")[0])
    parser.add_argument("formats", nargs="*", help=f"some of {', '.join(FORMATS)}")
    parser.add_argument("--size", type=int, default=50_000, help="rows, scenarios or nodes")
    arguments = parser.parse_args()
    if unknown := set(arguments.formats) - set(FORMATS):
        parser.error(f"no such formats: {', '.join(sorted(unknown))}")
    rows = []
    for name in arguments.formats or FORMATS:
        usual, large = (measure(FORMATS[name], arguments.size * factor) for factor in (1, 10))
        cells = [
            f"{a:.{digits}f} → {b:.{digits}f} ({b / max(a, 1e-3):.1f}x)"
            for a, b, digits in zip(usual, large, (1, 2, 0), strict=True)
        ]
        rows.append([name, *cells])
    print(table(["format", "file, MB", "seconds", "memory, MB"], rows))
    print(hardware())


if __name__ == "__main__":
    main()
