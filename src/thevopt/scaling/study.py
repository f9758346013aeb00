"""A study's folder: what is to be solved, and the runs that are done."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from thevopt.errors import InputError
from thevopt.formats.text import atomic_writer

VERSION = 1
#: In a file's name, this stands for the size of a run.
SIZE_MARK = "{size}"


@dataclass(frozen=True)
class Run:
    """One solve. In a weak study `size` is per rank; it is None for a problem as it stands."""

    size: int | None
    ranks: int
    repeat: int

    @property
    def name(self) -> str:
        size = "" if self.size is None else f"size-{self.size}-"
        return f"{size}ranks-{self.ranks}-run-{self.repeat + 1}"


@dataclass(frozen=True)
class Study:
    """What all runs of a folder share. Sizes and rank counts may be added later."""

    folder: Path
    #: Empty for the generated stochastic program.
    files: list[str]
    #: Further words for `thevopt solve`.
    options: list[str]
    weak: bool

    def open(self) -> None:
        """Make the folder, or check that it belongs to this study."""
        own = {"version": VERSION, **asdict(self)}
        del own["folder"]
        path = self.folder / "study.json"
        found = _load(path)
        if found and (version := found.get("version", VERSION)) != VERSION:
            cause = f"has version {version!r}, and this thevopt reads version {VERSION}"
            raise InputError(cause, path)
        if os.path.exists(path) and found != own:
            raise InputError("holds another study; give this one a folder of its own", self.folder)
        try:
            (self.folder / "runs").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot be written: {error.strerror}", self.folder) from None
        with atomic_writer(path) as stream:
            json.dump(own, stream, indent=2)

    def total_size(self, run: Run) -> int | None:
        return run.size and run.size * (run.ranks if self.weak else 1)

    def path(self, run: Run, suffix: str) -> Path:
        return self.folder / "runs" / (run.name + suffix)

    def result(self, run: Run) -> dict[str, Any] | None:
        """Return a run's JSON, or None if it is still to be done."""
        found = _load(self.path(run, ".json"))
        return found if found and found.get("status") not in (None, "interrupted") else None

    def solve_words(self, run: Run) -> list[str]:
        """Return the words after `thevopt`, and generate the run's problem if need be."""
        size = self.total_size(run)
        files, options = self.files, self.options
        if not files:
            files = self._generated(size or 1)
        elif any(SIZE_MARK in name for name in files):
            files = [name.replace(SIZE_MARK, str(size)) for name in files]
        elif size is not None:
            options = [*options, f"--sample={size}"]
        return ["solve", *files, *options, "--json"]

    def _generated(self, scenarios: int) -> list[str]:
        from thevopt.models.scenario_example import write_example

        stem = (self.folder / "runs" / f"plant-{scenarios}").resolve()
        if not os.path.exists(f"{stem}.sto"):
            write_example(stem, scenarios)
        return [f"{stem}.{suffix}" for suffix in ("cor", "tim", "sto")]


def planned(sizes: Sequence[int | None], ranks: Sequence[int], repeats: int) -> list[Run]:
    """List the runs. Repeats come last, so that a slow spell does not fall on one setting."""
    return [
        Run(size, count, repeat)
        for repeat in range(repeats)
        for size in dict.fromkeys(sizes)
        for count in sorted(set(ranks))
    ]


def _load(path: Path) -> dict[str, Any] | None:
    try:
        found = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return found if isinstance(found, dict) else None
