"""Writing a distributed problem as one free MPS file, which no rank ever holds.

Each rank renders its own blocks, a few at a time. MPS wants all entries of a column together,
also those in other ranks' blocks, so the pieces carry keys and rank 0 merges the ranks' streams.
"""

from __future__ import annotations

import heapq
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from operator import itemgetter
from typing import IO

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.text import PathLike, atomic_writer
from thevopt.models.export_names import (
    BOUND_SET,
    OBJECTIVE,
    RANGE_SET,
    RHS_SET,
    Names,
    assembled_names,
)
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.tree import Tree

#: A sort key, which is a depth, a path and a column, and some lines.
_Piece = tuple[tuple[int, tuple[int, ...], int], str]
_LINES_PER_PIECE = 20_000
_BYTES_PER_MESSAGE = 1 << 20
#: Which bounds a variable or a constraint has. The last stands for two that are equal.
_NEITHER, _BELOW, _ABOVE, _BOTH, _EQUAL = range(5)


def write_mps(tree: Tree, path: PathLike, name: str = "") -> None:
    """Write a linear or quadratic problem. Collective; only rank 0 touches the file."""
    comm = tree.comm
    with comm.shared_errors():
        for batch in tree.batches:
            _check(batch)
    sections = _sections(tree, re.sub(r"[\s\x00-\x1f]+", "_", name))
    with comm.shared_errors(), ExitStack() as stack:
        # Whatever happens to the file, the other ranks must be told to stop before this ends.
        if comm.rank == 0:
            stack.callback(comm.share, None)
            _write(stack.enter_context(atomic_writer(path)), sections, comm)
        else:
            _serve(sections, comm)


@dataclass(frozen=True)
class _Section:
    title: str
    pieces: Iterator[_Piece]
    #: Whether different blocks may have entries at one place, which must then be added up.
    overlapping: bool = False


def _check(batch: Batch) -> None:
    if type(batch) is not Batch:
        raise InputError("MPS holds linear and quadratic problems only, and this one is nonlinear")
    varying = np.union1d(batch.row_lower.varying, batch.row_upper.varying)
    crossed = batch.row_lower.shared > batch.row_upper.shared
    lower, upper = batch.row_lower.take(varying).rows(), batch.row_upper.take(varying).rows()
    crossed[varying] = (lower > upper).any(axis=0)
    if crossed.any():
        name = batch.constraint_name(int(crossed.argmax()))
        raise InputError(f"the bounds of constraint '{name}' cross, which MPS cannot express")


def _sections(tree: Tree, name: str) -> list[_Section]:
    """Plan the file. Collective, but the sections' pieces are made without communicating."""
    names = assembled_names(tree)
    batches = [batch.negated() if tree.sense < 0 else batch for batch in tree.batches]
    leaves = [link.below is None for link in tree.links]
    constant = tree.comm.sum(sum((b.weights * b.constant.rows()[:, 0]).sum() for b in batches))

    def each(lines: Callable[[Batch, Names], Iterator[_Piece]]) -> Iterator[_Piece]:
        return heapq.merge(*map(lines, batches, names), key=itemgetter(0))

    def by_column(table: Callable[[Batch, Names], _Table]) -> Iterator[_Piece]:
        streams = map(_column_pieces, batches, names, map(table, batches, names), leaves)
        return heapq.merge(*streams, key=itemgetter(0))

    def shared_entry(batch: Batch) -> bool:
        matrix = batch.matrix
        return bool(
            ((matrix.rows >= batch.constraints) & (matrix.columns >= batch.variables)).any()
        )

    def shared_product(batch: Batch) -> bool:
        return bool(
            (np.minimum(batch.hessian.rows, batch.hessian.columns) >= batch.variables).any()
        )

    sense = "OBJSENSE\n    MAX\n" if tree.sense < 0 else ""
    offset = f"    {RHS_SET} {OBJECTIVE} {-constant!r}\n" if constant else ""
    sections = [
        _Section(f"NAME {name or 'thevopt'}\n{sense}ROWS\n N {OBJECTIVE}\n", each(_row_kinds)),
        _Section("COLUMNS\n", by_column(_matrix_table), tree.anywhere(shared_entry)),
        _Section(f"RHS\n{offset}", each(_right_hand_sides)),
        _Section("RANGES\n", each(_ranges)),
        _Section("BOUNDS\n", each(_bounds)),
    ]
    if tree.anywhere(lambda batch: len(batch.hessian) > 0):
        sections.append(
            _Section("QUADOBJ\n", by_column(_hessian_table), tree.anywhere(shared_product))
        )
    return sections


def _write(stream: IO[str], sections: Sequence[_Section], comm: Communicator) -> None:
    def fetched(section: int, rank: int) -> Iterator[_Piece]:
        while True:
            comm.share((section, rank))
            message: list[_Piece] = comm.gather(list[_Piece]())[rank]
            if not message:
                return
            yield from message

    for index, section in enumerate(sections):
        others = [fetched(index, rank) for rank in range(1, comm.size)]
        pieces = heapq.merge(section.pieces, *others, key=itemgetter(0))
        stream.write(section.title)
        stream.writelines(_added_up(pieces) if section.overlapping else map(itemgetter(1), pieces))
    stream.write("ENDATA\n")


def _serve(sections: Sequence[_Section], comm: Communicator) -> None:
    request: tuple[int, int] | None
    while request := comm.share(None):
        section, rank = request
        message: list[_Piece] = []
        size = 0
        for piece in sections[section].pieces if rank == comm.rank else ():
            message.append(piece)
            size += len(piece[1])
            if size > _BYTES_PER_MESSAGE:
                break
        comm.gather(message)


def _added_up(pieces: Iterable[_Piece]) -> Iterator[str]:
    for _, group in itertools.groupby(pieces, key=itemgetter(0)):
        sums: dict[str, float] = {}
        for _, text in group:
            for line in text.split("\n")[:-1]:
                place, _, value = line.rpartition(" ")
                sums[place] = sums.get(place, 0.0) + float(value)
        yield "".join(f"{place} {value!r}\n" for place, value in sums.items())


class _Lines:
    """The lines of a batch: each a start, and a value that may differ between blocks."""

    def __init__(self, batch: Batch, names: Names, starts: Sequence[str], values: Values) -> None:
        self._suffixes = names.suffixes(batch.paths)
        order = np.argsort(values.varying)
        self._varying, self._table = values.varying[order], values.table[:, order]
        self._starts, self._shared = starts, values.shared

    def rendered(self, lines: range, blocks: range) -> Iterator[tuple[int, str]]:
        """Yield these lines for these blocks in pieces, each with the number of its first block."""
        first, stop = np.searchsorted(self._varying, [lines.start, lines.stop])
        ends = [f" {value!r}\n" for value in self._shared[lines.start : lines.stop].tolist()]
        for argument, line in enumerate(self._varying[first:stop].tolist(), len(self._suffixes)):
            ends[line - lines.start] = f" {{{argument}!r}}\n"
        form = "".join(map(str.__add__, self._starts[lines.start : lines.stop], ends))
        step = max(_LINES_PER_PIECE // max(len(lines), 1), 1)
        for block in blocks[::step]:
            some = slice(block, min(block + step, blocks.stop))
            numbers = self._table[some, first:stop].T.tolist()
            yield block, "".join(map(form.format, *(s[some] for s in self._suffixes), *numbers))


@dataclass(frozen=True)
class _Table:
    """Entries to list by column. Their rows index `row_names`."""

    entries: Entries
    row_names: Sequence[str]


def _matrix_table(batch: Batch, names: Names) -> _Table:
    matrix = _distinct(batch.matrix)
    # A column exists in MPS only through an entry, so one without any gets its zero cost.
    bare = np.bincount(matrix.columns, minlength=batch.variables)[: batch.variables] == 0
    costly = np.flatnonzero((batch.cost.magnitudes() > 0.0) | bare)
    objective = np.full(len(costly), len(names.constraints))
    costs = Entries(objective, costly, _weighted(batch.cost.take(costly), batch.weights))
    return _Table(Entries.joined([costs, matrix]), [*names.constraints, OBJECTIVE])


def _hessian_table(batch: Batch, names: Names) -> _Table:
    depths, indices = _homes(batch)
    order = (depths << 32) + indices
    rows, columns = batch.hessian.rows, batch.hessian.columns
    swap = order[rows] < order[columns]
    values = _weighted(batch.hessian.values, batch.weights)
    entries = Entries(np.where(swap, columns, rows), np.where(swap, rows, columns), values)
    return _Table(_distinct(entries), names.variables)


def _homes(batch: Batch) -> tuple[Integers, Integers]:
    """Return the depth of each of a batch's columns, and its index there."""
    own = np.column_stack([np.full(batch.variables, batch.depth), np.arange(batch.variables)])
    depths, indices = np.vstack([own, batch.port_variables]).astype(np.int64).T
    return depths, indices


def _weighted(values: Values, weights: Floats) -> Values:
    if (weights == weights[0]).all():
        return values.scaled(float(weights[0]))
    return Values.of(values.rows() * weights[:, None])


def _distinct(entries: Entries) -> Entries:
    """Add up the entries that are at one place."""
    keys = (entries.columns.astype(np.int64) << 32) + entries.rows
    places, place = np.unique(keys, return_inverse=True)
    if len(places) == len(keys):
        return entries
    values = entries.values.rows()
    sums = np.zeros((len(values), len(places)))
    np.add.at(sums.T, place, values.T)
    return Entries(places & (2**32 - 1), places >> 32, Values.of(sums))


def _column_pieces(batch: Batch, names: Names, table: _Table, leaf: bool) -> Iterator[_Piece]:
    depths, indices = (each[table.entries.columns] for each in _homes(batch))
    order = np.lexsort((indices, depths))
    blocks = np.lexsort(batch.paths.T[::-1]) if batch.depth else np.zeros(1, np.int64)
    entries, depths, indices = (
        table.entries.take(order).subset(blocks),
        depths[order],
        indices[order],
    )
    batch = batch.subset(blocks)
    places = zip(entries.columns.tolist(), entries.rows.tolist(), strict=True)
    starts = [f"    {names.variables[column]} {table.row_names[row]}" for column, row in places]
    lines = _Lines(batch, names, starts, entries.values)
    for depth in np.unique(depths).tolist():
        here = range(*np.searchsorted(depths, [depth, depth + 1]))
        if leaf and depth == batch.depth:
            # No other block has entries in a leaf's columns, so they need no keys of their own.
            columns, families = [here], [range(batch.count)]
        else:
            columns = _runs(np.diff(indices[here.start : here.stop]) != 0, here.start)
            families = _runs(np.diff(batch.paths[:, :depth], axis=0).any(axis=1), 0)
        for family, column in itertools.product(families, columns):
            for block, text in lines.rendered(column, family):
                yield (depth, batch.path(block)[:depth], int(indices[column.start])), text


def _runs(changes: Flags, start: int) -> list[range]:
    """Cut a range that begins at `start` wherever an item differs from the one before."""
    cuts = [0, *(np.flatnonzero(changes) + 1).tolist(), len(changes) + 1]
    return [range(start + first, start + stop) for first, stop in itertools.pairwise(cuts)]


def _bound_kinds(lower: Floats, upper: Floats) -> Integers:
    kinds = _BELOW * np.isfinite(lower) + _ABOVE * np.isfinite(upper)
    return np.where((lower == upper) & (kinds == _BOTH), _EQUAL, kinds).astype(np.int8)


def _alike(batch: Batch, rows: bool) -> Iterator[tuple[Batch, Integers]]:
    """Cut a batch into runs whose constraints, or variables, have the same kinds of bounds."""
    lower, upper = (batch.row_lower, batch.row_upper) if rows else (batch.lower, batch.upper)
    varying = np.union1d(lower.varying, upper.varying)
    kinds = _bound_kinds(lower.take(varying).rows(), upper.take(varying).rows())
    changes = (
        np.diff(kinds, axis=0).any(axis=1) if len(varying) else np.zeros(batch.count - 1, bool)
    )
    for run in _runs(changes, 0):
        part = batch.subset(slice(run.start, run.stop))
        yield part, _bound_kinds(lower.row(run.start), upper.row(run.start))


def _valued(batch: Batch, names: Names, starts: Sequence[str], values: Values) -> Iterator[_Piece]:
    if starts:
        lines = _Lines(batch, names, starts, values)
        for block, text in lines.rendered(range(len(starts)), range(batch.count)):
            yield (batch.depth, batch.path(block), 0), text


def _plain(batch: Batch, names: Names, lines: Sequence[str]) -> Iterator[_Piece]:
    form = "".join(line + "\n" for line in lines)
    step = max(_LINES_PER_PIECE // max(len(lines), 1), 1)
    for block in range(0, batch.count if lines else 0, step):
        suffixes = names.suffixes(batch.paths[block : block + step])
        yield (batch.depth, batch.path(block), 0), "".join(map(form.format, *suffixes))


def _listed(
    batch: Batch, names: Names, start: str, which: Flags, values: Values, rows: bool = True
) -> Iterator[_Piece]:
    chosen = np.flatnonzero(which)
    known = names.constraints if rows else names.variables
    starts = [f"{start} {known[index]}" for index in chosen.tolist()]
    return _valued(batch, names, starts, values.take(chosen))


def _row_kinds(batch: Batch, names: Names) -> Iterator[_Piece]:
    for part, kinds in _alike(batch, rows=True):
        rows = zip(kinds.tolist(), names.constraints, strict=False)
        yield from _plain(part, names, [f" {'NGLGE'[kind]} {name}" for kind, name in rows])


def _right_hand_sides(batch: Batch, names: Names) -> Iterator[_Piece]:
    for part, kinds in _alike(batch, rows=True):
        below = np.isin(kinds, (_BELOW, _BOTH, _EQUAL))
        for side, used in ((part.row_lower, below), (part.row_upper, kinds == _ABOVE)):
            yield from _listed(
                part, names, f"    {RHS_SET}", used & (side.magnitudes() > 0.0), side
            )


def _ranges(batch: Batch, names: Names) -> Iterator[_Piece]:
    for part, kinds in _alike(batch, rows=True):
        ranged = np.flatnonzero(kinds == _BOTH)
        widths = Values.of(part.row_upper.take(ranged).rows() - part.row_lower.take(ranged).rows())
        starts = [f"    {RANGE_SET} {names.constraints[row]}" for row in ranged.tolist()]
        yield from _valued(part, names, starts, widths)


def _bounds(batch: Batch, names: Names) -> Iterator[_Piece]:
    for part, kinds in _alike(batch, rows=False):
        words = {_NEITHER: "FR", _ABOVE: "MI"}
        columns = zip(kinds.tolist(), names.variables, strict=False)
        yield from _plain(
            part, names, [f" {words[k]} {BOUND_SET} {n}" for k, n in columns if k in words]
        )
        # Readers differ on a negative upper bound unless the lower one is stated.
        stated = (part.lower.magnitudes() > 0.0) | (part.upper.extremes()[0] < 0.0)
        for word, which, values in (
            ("FX", kinds == _EQUAL, part.lower),
            ("LO", np.isin(kinds, (_BELOW, _BOTH)) & stated, part.lower),
            ("UP", np.isin(kinds, (_ABOVE, _BOTH)), part.upper),
        ):
            yield from _listed(part, names, f" {word} {BOUND_SET}", which, values, rows=False)
