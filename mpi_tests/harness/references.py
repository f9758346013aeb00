"""The public problems in THEVOPT_DATA and their known answers, as tests use them."""

import itertools
import os
from pathlib import Path

import pytest

from benchmarks import harness

DATA = Path(os.environ["THEVOPT_DATA"]).resolve() if os.environ.get("THEVOPT_DATA") else None
NO_DATA = "set THEVOPT_DATA to the folder of public problems"


class Reference(harness.Reference):
    """A row of references.csv that also gives the arguments of `thevopt.read`."""

    @property
    def files(self):
        return tuple(map(Path, itertools.takewhile(_is_value, self.arguments)))

    @property
    def options(self):
        return {
            word[2:].replace("-", "_"): Path(following) if _is_value(following) else True
            for word, following in itertools.pairwise([*self.arguments, "--"])
            if not _is_value(word)
        }


def read_references():
    return [Reference(**vars(row)) for row in harness.references()]


def reference_rows(family, size="test"):
    """Return one family's rows as parameters of a test, which skips without the data."""
    if DATA is None:
        return [pytest.param(None, marks=pytest.mark.skip(reason=NO_DATA), id=family)]
    rows = [row for row in read_references() if (row.family, row.size) == (family, size)]
    return [pytest.param(row, id=row.name) for row in rows]


def _is_value(word):
    return not word.startswith("--")
