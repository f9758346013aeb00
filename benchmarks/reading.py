"""Reading time and memory of each format, at a usual size and at ten times that.

    python -m benchmarks.reading [FORMATS] [--size N]

Each file is read in a process of its own. The time is processor time and the memory is the rise
of the peak, both after a small file of the same format has loaded the reader.
"""

from __future__ import annotations

import argparse
import math
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.harness import hardware, run, table

#: The lines of each file of a problem, by its suffix.
Files = dict[str, list[str]]

_MEASURE = """
import json, pathlib, re, sys, time, warnings, thevopt
warnings.simplefilter("ignore")
def megabytes(key):
    return int(re.search(key + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1024
thevopt.read(list(pathlib.Path(sys.argv[1]).iterdir()))
memory, started = megabytes("VmRSS"), time.process_time()
thevopt.read(list(pathlib.Path(sys.argv[2]).iterdir()))
seconds = time.process_time() - started
print(json.dumps({"seconds": seconds, "megabytes": megabytes("VmHWM") - memory}))
"""


def mps(n: int) -> Files:
    return {
        "mps": [
            "NAME CHAIN\nROWS\n N COST",
            *(f" G R{k}" for k in range(n + 1)),
            "COLUMNS",
            *(f" X{k} COST {k % 9}.5 R{k} 1\n X{k} R{k + 1} -0.5" for k in range(n)),
            "RHS\n B R0 1\nENDATA",
        ]
    }


def lp(n: int) -> Files:
    costs = (f" + {k % 9}.5 x{k}" for k in range(n))
    rows = (f" r{k}: x{k} - 0.5 x{k + 1} >= 1" for k in range(n))
    return {
        "lp": ["min", *costs, "st", *rows, "end"],
        "dec": ["NBLOCKS\n1\nBLOCK 1", *(f"r{k}" for k in range(n))],
    }


def smps(n: int) -> Files:
    scenarios = (f" SC S{k} ROOT {1 / n} T2\n B D {k % 9}.5" for k in range(n))
    return {
        "cor": [
            "NAME S\nROWS\n N COST\n L A\n G D\nCOLUMNS\n X COST 1 A 1\n X D 1\n Y COST 2 D 1",
            "RHS\n B A 9 D 1\nENDATA",
        ],
        "tim": ["TIME S\nPERIODS\n X A T1\n Y D T2\nENDATA"],
        "sto": ["STOCH S\nSCENARIOS DISCRETE", *scenarios, "ENDATA"],
    }


def matpower(n: int) -> Files:
    return {
        "m": [
            "function mpc = chain\nmpc.version = '2';\nmpc.baseMVA = 100;\nmpc.bus = [",
            *(f"{k + 1} {1 if k else 3} 1 0 0 0 1 1 0 220 1 1.1 0.9;" for k in range(n)),
            "];\nmpc.branch = [",
            *(f"{k} {k + 1} 0.01 0.05 0 150 0 0 0 0 1 -30 30;" for k in range(1, n)),
            "];\nmpc.gen = [1 0 0 90 -90 1 100 1 200 0];\nmpc.gencost = [2 0 0 2 10 0];",
        ]
    }


def spice(n: int) -> Files:
    rungs = (f"R{k} n{k} n{k + 1} 0.{k % 9 + 1}\nI{k} n{k} 0 1e-6" for k in range(n))
    return {"sp": ["ladder\nV1 n0 0 1", *rungs, ".end"]}


def subcircuits(n: int) -> Files:
    cell = ".subckt cell a b r=1\nR1 a m {r}\nR2 m b {2*r}\nI1 m 0 1u\nC1 m 0 1p\n.ends"
    cells = (f"X{k} n{k} n{k + 1} cell r={k % 9 + 1}" for k in range(n // 5))
    return {"sp": ["ladder\nV1 n0 0 1", cell, *cells, ".end"]}


def dimacs(n: int) -> Files:
    arcs = (f"a {k + 1} {k + 2} 0 9 {k % 9}" for k in range(n))
    return {"min": [f"p min {n + 1} {n}\nn 1 1\nn {n + 1} -1", *arcs]}


def gmsh(n: int) -> Files:
    return {
        "msh": [
            f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{n + 2}",
            *(f"{k + 1} {k / 2} {k % 2} 0" for k in range(n + 2)),
            f"$EndNodes\n$Elements\n{n}",
            *(f"{k} 2 2 1 1 {k} {k + 1} {k + 2}" for k in range(1, n + 1)),
            "$EndElements",
        ]
    }


FORMATS = {
    make.__name__: make for make in (mps, lp, smps, matpower, spice, subcircuits, dimacs, gmsh)
}


def written(files: Files, folder: Path) -> Path:
    folder.mkdir()
    for suffix, lines in files.items():
        (folder / f"problem.{suffix}").write_text("\n".join([*lines, ""]))
    return folder


def measure(make: Callable[[int], Files], size: int, limit: float) -> tuple[float, float, float]:
    """Return the files' megabytes, and the seconds and megabytes of reading them."""
    with tempfile.TemporaryDirectory() as parent:
        small, large = (written(make(n), Path(parent, f"{k}")) for k, n in enumerate((1000, size)))
        found = run([sys.executable, "-c", _MEASURE, str(small), str(large)], limit).json
        stored = sum(path.stat().st_size for path in large.iterdir()) / 2**20
        return stored, found.get("seconds", math.nan), found.get("megabytes", math.nan)


def main() -> int:
    parser = argparse.ArgumentParser(description=(__doc__ or "").split("\n")[0])
    parser.add_argument("formats", nargs="*", help=f"some of {', '.join(FORMATS)}")
    parser.add_argument("--size", type=int, default=50_000, help="rows, scenarios or nodes")
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each process")
    given = parser.parse_args()
    if unknown := set(given.formats) - set(FORMATS):
        parser.error(f"no such formats: {', '.join(sorted(unknown))}")
    rows, finished = [], True
    for name in given.formats or FORMATS:
        usual, large = (measure(FORMATS[name], given.size * k, given.time_limit) for k in (1, 10))
        finished &= all(map(math.isfinite, usual + large))
        cells = [
            f"{a:.{digits}f} → {b:.{digits}f} ({b / max(a, 1e-3):.1f}x)"
            for a, b, digits in zip(usual, large, (1, 2, 0), strict=True)
        ]
        rows.append([name, *cells])
        print(*rows[-1], sep="   ", file=sys.stderr)
    print(table(["Format", "File (MB)", "Processor time (s)", "Memory (MB)"], rows))
    print(hardware())
    return 0 if finished else 1


if __name__ == "__main__":
    sys.exit(main())
