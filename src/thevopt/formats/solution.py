"""Solutions as CSV, with the columns kind, block, name, value and dual."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from thevopt.problem.result import BatchSolution, Rows

HEADER = "kind,block,name,value,dual\n"
#: Lines in one piece of text: about a megabyte.
_CHUNK_LINES = 1 << 14
#: A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SEPARATORS = ',";\t\r\n'


def solution_rows(parts: Iterable[BatchSolution]) -> Iterator[Rows]:
    """Yield each block's variables, with their reduced costs as duals, and its constraints."""
    for part in parts:
        batch = part.batch
        variables = [batch.variable_name(index) for index in range(batch.variables)]
        constraints = [batch.constraint_name(index) for index in range(batch.constraints)]
        for block in range(batch.count):
            name = batch.block_name(block)
            yield Rows("variable", name, variables, part.values[block], part.reduced_costs[block])
            yield Rows("constraint", name, constraints, part.activities[block], part.duals[block])


def csv_chunks(groups: Iterable[Rows], header: bool = True) -> Iterator[str]:
    """Yield the text in pieces. Numbers have the digits that give the same double back."""
    lines = [HEADER] if header else []
    # Blocks of one batch share their lists of names, which are then quoted once.
    quoted: dict[str, tuple[Sequence[str], list[str]]] = {}
    for rows in groups:
        if rows.kind not in quoted or quoted[rows.kind][0] is not rows.names:
            quoted[rows.kind] = (rows.names, _text_cells(rows.names))
        names, lead = quoted[rows.kind][1], f"{rows.kind},{_text_cell(rows.block)}"
        for first in range(0, len(names), _CHUNK_LINES):
            part = slice(first, first + _CHUNK_LINES)
            values = rows.values[part].tolist()
            duals = [""] * len(values) if rows.duals is None else rows.duals[part].tolist()
            lines += [
                f"{lead},{n},{v},{d}\n" for n, v, d in zip(names[part], values, duals, strict=True)
            ]
            if len(lines) >= _CHUNK_LINES:
                yield "".join(lines)
                lines = []
    yield "".join(lines)


def _text_cells(names: Iterable[str]) -> list[str]:
    """Look at all names at once, as few lists have one that needs care."""
    cells = list(map(str, names))
    joined = "\0" + "\0".join(cells)
    marks = (*_SEPARATORS, *(f"\0{start}" for start in (" ", *_FORMULA_STARTS)))
    return list(map(_text_cell, cells)) if any(mark in joined for mark in marks) else cells


def _text_cell(text: str) -> str:
    """Write a name so that it stays one cell of text, in a spreadsheet too."""
    text = str(text)
    if text.lstrip(" ").startswith(_FORMULA_STARTS):
        text = "'" + text
    if any(mark in text for mark in _SEPARATORS):
        return '"' + text.replace('"', '""') + '"'
    return text
