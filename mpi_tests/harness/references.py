"""The public problems in THEVOPT_DATA and their known answers."""

import csv
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

DATA = Path(os.environ["THEVOPT_DATA"]).resolve() if os.environ.get("THEVOPT_DATA") else None
NO_DATA = "set THEVOPT_DATA to the folder of public problems"


@dataclass(frozen=True)
class Reference:
    """One row of references.csv."""

    name: str
    family: str
    size: str
    files: tuple[Path, ...]
    #: The row's options as keywords of `thevopt.read`.
    options: dict
    status: str
    objective: float | None

    @property
    def arguments(self):
        """The files and options as words of the command line."""
        words = [str(path) for path in self.files]
        for name, value in self.options.items():
            words += ["--" + name.replace("_", "-"), *([] if value is True else [str(value)])]
        return words


def read_references():
    with open(DATA / "references.csv", newline="") as table:
        return [_reference(row) for row in csv.DictReader(table)]


def reference_rows(family, size="test"):
    """Return one family's rows as parameters of a test, which skips without the data."""
    if DATA is None:
        return [pytest.param(None, marks=pytest.mark.skip(reason=NO_DATA), id=family)]
    rows = [row for row in read_references() if (row.family, row.size) == (family, size)]
    return [pytest.param(row, id=row.name) for row in rows]


def _reference(row):
    options = {}
    for option in row["options"].split("--")[1:]:
        name, *value = option.split()
        options[name.replace("-", "_")] = DATA / value[0] if value else True
    files = tuple(DATA / name for name in row["files"].split())
    objective = float(row["objective"]) if row["objective"] else None
    return Reference(
        row["name"], row["family"], row["size"], files, options, row["status"], objective
    )
