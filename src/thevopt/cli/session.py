"""What a command works with: its ranks, its input and its output."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from thevopt.cli.arguments import reading_options
from thevopt.cli.progress import ReadingProgress
from thevopt.errors import InputError, InputWarning
from thevopt.formats.text import reporting_progress
from thevopt.parallel.comm import Communicator
from thevopt.problem.problem import Problem
from thevopt.problem.result import Table
from thevopt.readers import read
from thevopt.report.log import printable, table_text


class Session:
    """Only rank 0 prints, so commands need not ask which rank they are."""

    def __init__(self, arguments: argparse.Namespace, comm: Communicator, data: TextIO | None):
        self.comm = comm
        #: Where the iteration log goes: the `log` argument of `thevopt.solve`.
        self.log: TextIO | bool = not arguments.quiet and sys.stdout
        self._arguments = arguments
        self._data = data
        self._warnings: dict[str, None] = {}

    def read(self, **overrides: Any) -> Problem:
        """Read the command's files with its options. Collective."""
        options = reading_options(self._arguments) | overrides
        with ExitStack() as stack:
            if self.comm.rank == 0 and self.log:
                stack.enter_context(reporting_progress(stack.enter_context(ReadingProgress())))
            problem = read(*self._arguments.files, comm=self.comm, **options)
        self.collect_warnings()
        return problem

    def say(self, text: str = "") -> None:
        """Print an outcome. With `--json` it goes to standard error, unless `--quiet` drops it."""
        if self.comm.rank == 0 and (self.log or not self._arguments.json):
            print(printable(text), flush=True)

    def note(self, text: str = "") -> None:
        """Print a line of the log, which `--quiet` drops."""
        if self.log:
            self.say(text)

    def table(self, table: Table) -> None:
        self.say("\n" + table_text(table))

    def emit(self, figures: Mapping[str, Any]) -> None:
        """Print the one object of `--json`, if it was asked for."""
        if self._data is not None:
            self._data.write(json.dumps(strict(figures), allow_nan=False) + "\n")
            self._data.flush()

    def warn(self, text: str) -> None:
        """Print a warning, once. Other ranks' wait for `collect_warnings`."""
        if text not in self._warnings and self.comm.rank == 0:
            print(f"thevopt: warning: {printable(text)}", file=sys.stderr, flush=True)
        self._warnings[text] = None

    def collect_warnings(self) -> None:
        """Print the warnings that only other ranks have met. Collective."""
        for texts in self.comm.gather(list(self._warnings)):
            for text in texts:
                self.warn(text)

    def check_output(self, path: str | os.PathLike[str] | None) -> None:
        """Refuse now an output that could not be written after the work. Collective."""
        if path is not None:
            with self.comm.shared_errors():
                if self.comm.rank == 0:
                    _check_output(Path(path), getattr(self._arguments, "files", ()))


@contextmanager
def open_session(arguments: argparse.Namespace, mpi: Any) -> Iterator[Session]:
    """Set up a command's output, warnings and PETSc options."""
    comm = Communicator(mpi)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    if arguments.petsc:
        words = [f'"{word}"' if " " in word else word for word in arguments.petsc]
        os.environ["PETSC_OPTIONS"] = " ".join(
            [os.environ.get("PETSC_OPTIONS", ""), *words]
        ).strip()
    data = _reserve_standard_output() if arguments.json else None
    with redirect_stdout(sys.stderr if data else sys.stdout), warnings.catch_warnings():
        session = Session(arguments, comm, data if comm.rank == 0 else None)
        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = lambda message, *_, **__: session.warn(str(message))
        yield session
    if arguments.petsc and not comm.any("petsc4py.PETSc" in sys.modules):
        session.warn(f"this run did not need PETSc, so '{' '.join(arguments.petsc)}' had no effect")
    session.collect_warnings()


def strict(value: Any) -> Any:
    """Turn figures into what strict JSON holds: null stands for NaN and infinity."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(name): strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _reserve_standard_output() -> TextIO:
    """Return standard output, and send all that PETSc or HiGHS prints to standard error."""
    sys.stdout.flush()
    reserved = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    return reserved


def _check_output(path: Path, inputs: list[str] | tuple[()]) -> None:
    target = Path(os.path.realpath(path))
    if os.path.isdir(target):
        raise InputError("cannot be written: it is a folder", path)
    if os.path.exists(path) and not os.path.isfile(path):
        return
    if any(target == Path(os.path.realpath(name)) for name in inputs):
        raise InputError("is also an input; write the output to another file", path)
    if not os.path.isdir(target.parent):
        raise InputError(f"cannot be written: there is no folder {path.parent}", path)
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError("cannot be written: its folder is read-only", path)
