"""Writing a MATPOWER case."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import IO

import numpy as np

from thevopt.formats.matpower import Branch, Bus, Case, Cost, DcLine, Gen
from thevopt.formats.matpower_script import Value
from thevopt.formats.text import atomic_writer, plain_name

_COLUMNS = {
    "bus": Bus,
    "gen": Gen,
    "branch": Branch,
    "gencost": Cost,
    "dcline": DcLine,
    "dclinecost": Cost,
}


def write_case(path: str | os.PathLike[str], case: Case, comment: str = "") -> None:
    """Write a case file of version 2, with every digit of every number."""
    function = re.sub(r"\W", "_", plain_name(Path(path)).stem, flags=re.ASCII)
    with atomic_writer(path) as stream:
        stream.write(
            f"function mpc = {function if function[:1].isalpha() else 'case' + function}\n"
        )
        stream.writelines(f"% {line}\n" for line in comment.splitlines())
        stream.write(f"mpc.version = '2';\nmpc.baseMVA = {_literal(case.base_mva)};\n")
        for name, known in _COLUMNS.items():
            table = getattr(case, name)
            if len(table) or not name.startswith("dc"):
                columns = list(known)[: table.shape[1]]
                stream.write("\n%\t" + "\t".join(column.name for column in columns) + "\n")
                _write_field(stream, name, table)
        for name, value in case.extras.items():
            stream.write("\n")
            _write_field(stream, name, value)


def _write_field(stream: IO[str], name: str, value: Value) -> None:
    if isinstance(value, str) or (isinstance(value, np.ndarray) and value.size == 1):
        stream.write(f"mpc.{name} = {_literal(value)};\n")
        return
    opening, closing = "{}" if isinstance(value, list) else "[]"
    stream.write(f"mpc.{name} = {opening}\n")
    for row in value if isinstance(value, list) else value.tolist():
        stream.write("\t" + "\t".join(map(_literal, row)) + ";\n")
    stream.write(f"{closing};\n")


def _literal(value: Value | float) -> str:
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0").replace("inf", "Inf").replace("nan", "NaN")
    if isinstance(value, str):
        return "'" + " ".join(value.replace("'", "''").splitlines()) + "'"
    if isinstance(value, np.ndarray) and value.size == 1:
        return _literal(float(value.item()))
    opening, closing = "{}" if isinstance(value, list) else "[]"
    return opening + "; ".join(" ".join(map(_literal, row)) for row in value) + closing
