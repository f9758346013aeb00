"""Analysing a pattern once, for all the blocks that share it. native/records.h has the result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Flags, Integers, ranges
from thevopt.factor.narrowing import narrowed
from thevopt.factor.ordering import Graph, Supernodes, best_order
from thevopt.factor.part import Part
from thevopt.native.library import load

#: A variable with more entries than this, and than 4 times the mean, is ordered with the core.
_DENSE_COLUMN = 48
#: Panel widths: lanes must keep a few rows in the first cache, and BLAS wants long products.
_WIDEST_PANEL = {True: 24, False: 96}
#: The multiply-adds that scattering one entry of an update costs, with lanes and without.
_UPDATE_COST = {True: 3.0, False: 6.0}
#: Below this many multiply-adds per entry, supernodes are too narrow to help a solve.
_NARROW_FLOPS_PER_ENTRY = 25.0
#: A solve can read the port rows of L from memory twice, or go through the cached rest a second
#: time. This is the cost of the first per entry, in the operations of the second.
_BORDER_COST = 6
#: Factors larger than this will have left the caches before the first solve reads them.
_CACHED_BYTES = 4e6


@dataclass(frozen=True)
class Plan:
    """Everything about a factorisation that does not depend on the values."""

    #: Each unknown's and port's turn in the elimination.
    positions: Integers
    #: The part's entries in the kernel's order.
    entry_order: Integers
    #: The integer fields of the kernel's Factor record.
    fields: dict[str, Any]
    #: Lengths of the work array and of the largest panel, and the values kept per block.
    work: int
    panel: int
    stored: int
    #: Multiply-adds per block, and the entries of its L.
    flops: float
    nonzeros: int

    def memory(self, part: Part) -> int:
        """Return the bytes of the factorisation's values."""
        return 8 * part.tiling.width * (self.work + self.panel + part.tiling.groups * self.stored)


@dataclass(frozen=True)
class _Panels:
    """The core's columns in dense panels. The port block counts as one more."""

    firsts: Integers
    row_starts: Integers
    heights: Integers
    rows: Integers
    panel_of: Integers
    offsets: Integers

    def arguments(self) -> tuple[Any, ...]:
        lists = (self.firsts, self.row_starts, self.heights, self.rows, self.panel_of)
        return (len(self.heights), *lists)

    def locate(self, these: Integers, those: Integers) -> Integers:
        places = np.empty(len(these), np.int64)
        ends = (np.ascontiguousarray(each, np.int32) for each in (these, those))
        load("analysis").call("locate", *self.arguments(), self.offsets, len(places), *ends, places)
        return places

    def fields(self) -> dict[str, Any]:
        """Return what the kernel's Factor record needs to know of the panels."""
        analysis = load("analysis")
        updates = np.empty(analysis.call("plan_updates", *self.arguments(), None), np.int32)
        analysis.call("plan_updates", *self.arguments(), updates)
        own = np.append(0, np.cumsum(self.rows < self.firsts[-2]))
        return {
            **{name: value for name, value in vars(self).items() if name != "panel_of"},
            "panels": len(self.heights),
            "own_heights": own[self.row_starts + self.heights] - own[self.row_starts],
            "updates": updates,
            "port_offset": int(self.offsets[-1]),
        }


def analyse(part: Part, child_rows: Integers, child_columns: Integers) -> Plan:
    """Plan the factorisation of a part that also receives entries from its children."""
    if (narrowing := narrowed(part)) is not None:
        part = narrowing.part
    size, front = part.size, part.size + part.ports
    pivots = _simple_pivots(part)
    simple = len(pivots)
    positions = np.empty(front, np.int32)
    in_core = np.ones(front, bool)
    in_core[pivots] = False
    core = np.flatnonzero(in_core[:size])
    positions[np.concatenate([pivots, core, np.arange(size, front)])] = np.arange(front)

    entry_order, rows, columns, simple_starts, first_border = _sort_entries(part, positions, simple)
    direct = slice(simple_starts[-1], None)
    partners = simple_starts[1:].repeat(np.diff(simple_starts)) - np.arange(simple_starts[-1])
    pair_rows = rows[: len(partners)].repeat(partners)
    pair_columns = rows[ranges(np.arange(len(partners)), partners)]
    child_rows, child_columns = positions[child_rows], positions[child_columns]

    these = np.concatenate([pair_rows, rows[direct], child_rows]) - simple
    those = np.concatenate([pair_columns, columns[direct], child_columns]) - simple
    inside = these >= 0
    graph = Graph.of(len(core), front - simple, these[inside], those[inside])
    covered = np.zeros(front, bool)
    covered[rows[: len(partners)]] = True
    covered[positions[part.places]] = True
    constraints = part.signs[core] < 0
    waits = constraints & ~part.firm[core] & ~covered[simple:size]
    given = None if part.order is None else positions[part.order[in_core[part.order]]] - simple
    found = best_order(graph, waits, constraints, part.tiling.groups, given)

    final = np.arange(front, dtype=np.int32)
    final[simple + found.order] = np.arange(simple, size)
    positions, rows, columns = final[positions], final[rows], final[columns]
    panels = _panels(found, simple, front, lanes=part.tiling.width > 1)
    signs = np.empty(size)
    signs[positions[:size]] = part.signs
    reaches_ports = part.below is not None or bool((rows[: len(partners)] >= size).any())
    pivot_places = panels.locate(np.arange(size), np.arange(size))
    storage = _storage(part, found, panels, pivot_places, reaches_ports)
    sizes = np.diff(panels.offsets)
    fields = {
        "simple": simple,
        "simple_starts": simple_starts,
        "entry_rows": rows,
        "entry_columns": columns,
        "first_border": first_border,
        "pair_places": panels.locate(final[pair_rows], final[pair_columns]),
        "entry_places": panels.locate(rows, columns),
        "pivot_places": pivot_places,
        "signs": signs,
        **panels.fields(),
        "child_entries": len(child_rows),
        "child_places": panels.locate(final[child_rows], final[child_columns]),
        **storage,
    }
    return Plan(
        positions,
        entry_order,
        fields,
        work=int(panels.offsets[-1]) + part.ports * (part.ports + 1) // 2,
        panel=int(sizes.max(initial=0)),
        stored=storage["stored"],
        flops=found.flops() + len(pair_rows),
        nonzeros=int(found.column_counts().sum()) + len(partners),
    )


def _simple_pivots(part: Part) -> Integers:
    """Return the unknowns that are diagonal when they are eliminated in this order.

    First come firm constraints on a single variable, such as bounds. Then come the variables
    that touch only constraints, which turns a linear program into its normal equations.
    """
    front = part.size + part.ports
    off = part.rows != part.columns
    these = np.concatenate([part.rows[off], part.columns[off]])
    those = np.concatenate([part.columns[off], part.rows[off]])
    degrees = np.bincount(these, minlength=front)
    # A port counts as a constraint here: it is not eliminated, so its sign does not matter.
    variables = np.concatenate([part.signs > 0, np.zeros(part.ports, bool)])
    beside_variable = np.bincount(these[variables[those]], minlength=front) > 0
    free: Flags = np.arange(front) < part.size
    free[part.places] = False
    bounds = free & ~variables & (degrees == 1) & beside_variable
    bounds[: part.size] &= part.firm
    columns = free & variables & ~beside_variable
    if columns.any():
        columns &= degrees <= max(_DENSE_COLUMN, min(4.0 * degrees[columns].mean(), 400))
    chosen = np.flatnonzero(columns)
    # Equal lengths in a row let the processor predict the loops over them.
    lengths = degrees - np.bincount(these[bounds[those]], minlength=front)
    chosen = chosen[np.argsort(lengths[chosen], kind="stable")]
    return np.concatenate([np.flatnonzero(bounds), chosen])


def _sort_entries(
    part: Part, positions: Integers, simple: int
) -> tuple[Integers, Integers, Integers, Integers, int]:
    """Order the entries: the simple pivots' columns, the rest, and last the core's border."""
    these, those = positions[part.rows], positions[part.columns]
    rows, columns = np.maximum(these, those), np.minimum(these, those)
    in_simple = (columns < simple) & (rows != columns)
    border = (rows >= part.size) & (columns < part.size)
    keys = np.where(in_simple, columns, simple + border)
    order = np.argsort(2 * keys.astype(np.int64) + border, kind="stable")
    starts = np.searchsorted(keys[order], np.arange(simple + 2))
    return order, rows[order], columns[order], starts[:-1], int(starts[-1])


def _panels(found: Supernodes, simple: int, front: int, lanes: bool) -> _Panels:
    """Merge supernodes where that adds few zeros, and cut the wide ones."""
    count = len(found.firsts) - 1
    opens = np.empty(count, np.int32)
    structure = (found.firsts, found.row_starts, found.rows)
    load("analysis").call("amalgamate", count, *structure, _UPDATE_COST[lanes], opens)
    opening = np.flatnonzero(opens)
    closing = np.append(opening[1:], count)[: len(opening)] - 1
    # A merged supernode has the columns of all its members, and the rows of the last.
    closes = np.zeros(count, bool)
    closes[closing] = True
    taken = np.where(closes, np.diff(found.row_starts), np.diff(found.firsts))
    rows = found.rows[ranges(found.row_starts[:-1], taken)] + np.int32(simple)
    starts = np.append(0, np.cumsum(taken))
    first, widths = found.firsts[opening], found.firsts[closing + 1] - found.firsts[opening]

    cuts = -(-widths // _WIDEST_PANEL[lanes])
    whole = np.repeat(np.arange(len(cuts)), cuts)
    skipped = ranges(np.zeros(len(cuts), np.int64), cuts) * widths[whole] // cuts[whole]
    row_starts = starts[opening][whole] + skipped
    heights = starts[closing + 1][whole] - row_starts
    size = simple + len(found.order)
    firsts = np.concatenate([simple + first[whole] + skipped, [size, front]]).astype(np.int32)
    widths = np.diff(firsts[:-1])
    panel_of = np.zeros(size, np.int32)
    panel_of[simple:] = np.repeat(np.arange(len(whole)), widths)
    offsets = np.cumsum(np.append(simple, heights * widths))
    return _Panels(firsts, row_starts, heights.astype(np.int32), rows, panel_of, offsets)


def _storage(
    part: Part, found: Supernodes, panels: _Panels, pivot_places: Integers, reaches_ports: bool
) -> dict[str, Any]:
    """Decide what is kept of each block's panels for the solves."""
    counts = found.column_counts()
    alone = part.tiling.count == 1
    if alone and found.flops() > _NARROW_FLOPS_PER_ENTRY * counts.sum():
        return {"stored": 0, "keeps_border": 1}
    simple = part.size - len(counts)
    ends = np.repeat(found.row_starts[1:], np.diff(found.firsts))
    rows = found.rows[ranges(ends - counts, counts)] + np.int32(simple)
    columns = np.repeat(np.arange(simple, part.size, dtype=np.int32), counts)
    own = rows < part.size
    inner = np.count_nonzero(own)
    second_time = 2 * inner + len(part.rows) + part.size
    keeps_border = alone or reaches_ports or _BORDER_COST * (len(rows) - inner) <= second_time
    if not keeps_border:
        rows, columns = rows[own], columns[own]
    stored = part.size + len(rows)
    return {
        "stored": stored,
        "streams": int(8 * stored * part.tiling.count > _CACHED_BYTES),
        "keeps_border": int(keeps_border),
        "picks": np.concatenate([pivot_places, panels.locate(rows, columns)]),
        "column_starts": np.searchsorted(columns, np.arange(simple, part.size + 1)),
        "column_rows": rows,
    }
