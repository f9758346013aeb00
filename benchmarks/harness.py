"""What the benchmarks share: capped processes, the reference answers, and tables."""

from __future__ import annotations

import csv
import json
import math
import os
import platform
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

#: The folder from which `python -m benchmarks.NAME` works.
CHECKOUT = Path(__file__).resolve().parent.parent
#: An objective is right within this, relative to max(1, |reference|).
TOLERANCE = 1e-6
_WATCH_SECONDS = 0.25
_GRACE_SECONDS = 3.0


@dataclass(frozen=True)
class Run:
    """A finished process."""

    returncode: int
    stdout: str
    stderr: str
    seconds: float
    #: The largest sampled sum of resident memory over the process and its descendants.
    peak_mb: float
    #: "time" or "memory" if a cap ended it.
    capped: str | None

    @property
    def json(self) -> dict[str, Any]:
        """The JSON object on standard output, or an empty one."""
        with suppress(ValueError):
            return json.loads(self.stdout[self.stdout.index("{") :])
        return {}


@dataclass(frozen=True)
class Reference:
    """One row of references.csv."""

    name: str
    family: str
    size: str
    #: The files and options, as words of `thevopt solve`.
    arguments: tuple[str, ...]
    status: str
    objective: float | None

    def error(self, objective: float | None) -> float:
        """Return an objective's relative error, or 0 if the row has none to compare."""
        if self.objective is None:
            return 0.0
        if objective is None or not math.isfinite(objective):
            return math.inf
        return abs(objective - self.objective) / max(1.0, abs(self.objective))

    def agrees(self, status: str | None, objective: float | None) -> bool:
        # The power flow table has five digits.
        tolerance = 1e-4 if self.family == "opf" else TOLERANCE
        return status == self.status and self.error(objective) <= tolerance


def data_folder() -> Path:
    folder = os.environ.get("THEVOPT_DATA")
    if not folder or not (Path(folder) / "references.csv").is_file():
        sys.exit("set THEVOPT_DATA to the folder that holds references.csv")
    return Path(folder).resolve()


def references(
    family: str | None = None, size: str | None = None, names: Sequence[str] = ()
) -> list[Reference]:
    """Return the rows with these names, or else those of a family and a size."""
    folder = data_folder()
    with open(folder / "references.csv", newline="") as table:
        rows = [_reference(row, folder) for row in csv.DictReader(table)]
    rows = [row for row in rows if family in (None, row.family)]
    if unknown := set(names) - {row.name for row in rows}:
        sys.exit(f"no such rows in references.csv: {', '.join(sorted(unknown))}")
    return [row for row in rows if (row.name in names if names else size in (None, row.size))]


def _reference(row: Mapping[str, str], folder: Path) -> Reference:
    files = [str(folder / word) for word in row["files"].split()]
    options = [str(folder / w) if (folder / w).is_file() else w for w in row["options"].split()]
    objective = float(row["objective"]) if row["objective"] else None
    arguments = (*files, *options)
    return Reference(row["name"], row["family"], row["size"], arguments, row["status"], objective)


def default_memory_mb() -> float:
    """Leave a quarter of the machine's memory to everything else."""
    return 0.75 * os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**20


def run(
    command: Sequence[str | Path],
    seconds: float = math.inf,
    memory_mb: float | None = None,
    environment: Mapping[str, str] | None = None,
) -> Run:
    """Run a command to its end or to a cap. Memory is watched where there is a /proc."""
    start = time.perf_counter()
    process = subprocess.Popen(
        command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        errors="replace",
        cwd=CHECKOUT,
        env={**os.environ, **(environment or {})},
    )
    watch = _Watch(process, start + seconds, memory_mb or default_memory_mb())
    watch.start()
    try:
        stdout, stderr = process.communicate()
        elapsed = time.perf_counter() - start
    finally:
        watch.done.set()
        watch.join()
        if process.poll() is None:
            _end(process)
    return Run(process.returncode, stdout, stderr, elapsed, watch.peak_mb, watch.capped)


def run_thevopt(
    arguments: Sequence[str | Path],
    ranks: int = 1,
    seconds: float = math.inf,
    memory_mb: float | None = None,
    command: str = "solve",
) -> Run:
    """Run thevopt as a user does: a whole process that starts its ranks and reads its files."""
    words = [sys.executable, "-m", "thevopt", command, *arguments, "--json"]
    return run([*words, "-n", str(ranks)] if ranks > 1 else words, seconds, memory_mb)


class _Watch(threading.Thread):
    def __init__(self, process: subprocess.Popen, deadline: float, memory_mb: float) -> None:
        super().__init__(daemon=True)
        self.process, self.deadline, self.memory_mb = process, deadline, memory_mb
        self.done = threading.Event()
        self.peak_mb = 0.0
        self.capped: str | None = None

    def run(self) -> None:
        while not self.done.wait(_WATCH_SECONDS):
            self.peak_mb = max(self.peak_mb, sum(map(_resident_mb, _family(self.process.pid))))
            if self.peak_mb > self.memory_mb or time.perf_counter() > self.deadline:
                self.capped = "memory" if self.peak_mb > self.memory_mb else "time"
                _end(self.process)
                return


def _family(pid: int) -> list[int]:
    """Return a process and its descendants."""
    family = [pid]
    for member in family:
        with suppress(OSError):
            for children in Path(f"/proc/{member}/task").glob("*/children"):
                family += map(int, children.read_text().split())
    return family


def _resident_mb(pid: int) -> float:
    with suppress(OSError):
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 2**20
    return 0.0


def _end(process: subprocess.Popen) -> None:
    """Ask first, so that a launcher can clean up after its ranks."""
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(_GRACE_SECONDS)
        return
    for pid in _family(process.pid):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def figure(value: float) -> str:
    """Write a time or a ratio with three digits."""
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.{1 if value >= 9.995 else 2}f}"


def table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return a Markdown table whose first column is flush left and the others flush right."""
    cells = [[str(cell).replace("|", "\\|") for cell in row] for row in (columns, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    padded = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def hardware() -> str:
    """Describe this machine in one line."""
    model = platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        model = next(line for line in lines if line.startswith("model name")).split(": ", 1)[1]
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    return f"{model}, {os.cpu_count()} cores, {memory:.0f} GB"
