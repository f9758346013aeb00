"""Recognising a file's format, and handing it to that format's reader."""

from __future__ import annotations

import importlib
import inspect
import os
import re
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from thevopt.errors import InputError, suggestion
from thevopt.formats.text import plain_name, read_chunks
from thevopt.parallel.comm import Communicator
from thevopt.parallel.world import communicator
from thevopt.problem.options import check_switch, flag
from thevopt.problem.problem import Problem


@dataclass(frozen=True)
class Format:
    """A kind of input."""

    title: str
    #: The module in `thevopt.models` and the function in it.
    reader: tuple[str, str]
    suffixes: tuple[str, ...]
    #: What a line near the start of such a file looks like.
    signature: str

    def load(self) -> Callable[..., Problem]:
        module, function = self.reader
        return getattr(importlib.import_module(f"thevopt.models.{module}"), function)


#: Where files differ the earlier format wins: an MPS file beside a time file is an SMPS core.
FORMATS = {
    "smps": Format(
        "SMPS",
        ("scenarios", "read_smps"),
        (".cor", ".core", ".tim", ".time", ".sto", ".stoc", ".stoch", ".smps"),
        r"(PERIODS|INDEP|(BLOCKS|SCENARIOS)[ \t]+DISCRETE|SCENARIOS[ \t]*$|STOCH)\b",
    ),
    "gmsh": Format("Gmsh", ("conduction", "read_gmsh"), (".msh",), r"\$MeshFormat"),
    "matpower": Format(
        "MATPOWER", ("power", "read_matpower"), (".m",), r"[ \t]*\w+\.(baseMVA|bus)[ \t]*="
    ),
    "dimacs": Format(
        "DIMACS",
        ("flow", "read_dimacs"),
        (".min", ".dimacs"),
        r"[ \t]*p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+",
    ),
    "linear": Format(
        "MPS, QPS or LP",
        ("linear", "read_linear"),
        (".mps", ".qps", ".lp", ".dec"),
        r"[ \t]*(ROWS|m(in|ax)(imi[sz]e|imum)?|subject to|such that|s\.?t\.?)[ \t]*($|\S*:)",
    ),
    "spice": Format(
        "SPICE",
        ("circuit", "read_spice"),
        (".sp", ".spi", ".spice", ".cir", ".ckt", ".cdl"),
        r"[ \t]*(\.(op|end|subckt|include|lib|param)\b"
        r"|[rvi]\S*[ \t]+\S+[ \t]+\S+[ \t]+(dc|r=|[-+.\d{]))",
    ),
    "grid": Format("grid", ("mesh", "read_grid"), (), r"(?!)"),
}


@dataclass(frozen=True)
class Origin:
    """How a problem was read."""

    paths: Sequence[Path]
    format: str
    options: Mapping[str, Any]
    comm: Communicator
    seconds: float


def read(
    *files: str | os.PathLike[str], comm: Any = None, format: str | None = None, **options: Any
) -> Problem:
    """Read a problem from its file or files. Collective.

    The format is recognised from the names or the content, unless `format` gives it. `options`
    are the reading options of `thevopt solve`, such as `sample=1000, seed=1`, `blocks=8` or
    `relax_integers=True`. `comm` is an mpi4py communicator, by default that of all ranks.
    A mistake in a file raises `InputError` on every rank.
    """
    started = time.perf_counter()
    ranks = communicator(comm)
    paths = _paths(files)
    if format is None:
        with ranks.shared_errors():
            recognised = recognise(paths) if ranks.rank == 0 else ""
        format = ranks.share(recognised)
    format = "linear" if format in ("mps", "qps", "lp") else format
    if format not in FORMATS:
        raise InputError(f"--format is '{format}'; choose from mps, lp, {', '.join(FORMATS)}")
    reader = FORMATS[format].load()
    problem = reader(paths, ranks, **_accepted(options, reader, FORMATS[format].title))
    vars(problem)["_origin"] = Origin(paths, format, options, ranks, time.perf_counter() - started)
    return problem


def origin(problem: Problem) -> Origin | None:
    """Return how a problem was read, or None if it was built."""
    return vars(problem).get("_origin")


def recognise(paths: Sequence[Path]) -> str:
    """Return the key in `FORMATS` of some files that make one problem."""
    found = [_recognise(path) for path in paths]
    for name in FORMATS:
        if name in found:
            return name
    titles = ", ".join(kind.title for kind in FORMATS.values() if kind.suffixes)
    raise InputError(f"the format is not recognised; thevopt reads {titles}", paths[0])


def _recognise(path: Path) -> str | None:
    if not os.path.exists(path):
        if str(path).startswith("grid:"):
            return "grid"
        if os.path.exists(f"{path}.cor") or os.path.exists(f"{path}.core"):
            return "smps"
    if os.path.isdir(path):
        inside = {_by_name(Path(name)) for name in os.listdir(path)}
        return "smps" if "smps" in inside else "linear"
    if name := _by_name(path):
        return name
    if os.path.exists(path) and not os.path.isfile(path):
        raise InputError("a pipe can be read only once, so name its format with --format", path)
    head = next(read_chunks(path), "")
    if not head.strip():
        raise InputError("is empty", path)
    flags = re.IGNORECASE | re.MULTILINE
    return next(
        (n for n, kind in FORMATS.items() if re.search(f"^{kind.signature}", head, flags)), None
    )


def _by_name(path: Path) -> str | None:
    suffix = plain_name(path).suffix.lower()
    return next((name for name, kind in FORMATS.items() if suffix in kind.suffixes), None)


def _paths(files: Sequence[Any]) -> list[Path]:
    if len(files) == 1 and isinstance(files[0], list | tuple):
        files = files[0]
    if not files:
        raise InputError("name at least one file")
    for name in files:
        if not isinstance(name, str | os.PathLike):
            raise InputError(f"a file is named by a string or a path, not a {type(name).__name__}")
    return [Path(name) for name in files]


def _accepted(options: Mapping[str, Any], reader: Callable[..., Any], title: str) -> dict[str, Any]:
    """Return the options that a reader takes, and refuse those that ask for what it cannot do."""
    parameters = inspect.signature(reader).parameters
    known = list(parameters)[2:]
    for name, value in options.items():
        if name in known and isinstance(parameters[name].default, bool):
            check_switch(name, value)
        if name not in known and value is not None and value is not False:
            takes = f"; they take {', '.join(map(flag, known))}" if known else ""
            hint = suggestion(flag(name), map(flag, known)) or takes
            raise InputError(f"{flag(name)} does not apply to {title} files{hint}")
    return {name: value for name, value in options.items() if name in known and value is not None}
