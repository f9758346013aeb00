"""Analysing a pattern once, for all the blocks that share it. native/records.h has the result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Flags, Integers, ranges
from thevopt.factor.narrowing import narrowed
from thevopt.factor.ordering import Graph, best_order
from thevopt.factor.panels import cut_panels
from thevopt.factor.part import Part
from thevopt.factor.storage import plan_storage

#: A variable with more entries than this, and than 4 times the mean, is ordered with the core.
_DENSE_COLUMN = 48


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
    panels = cut_panels(found, simple, front, lanes=part.tiling.width > 1)
    signs = np.empty(size)
    signs[positions[:size]] = part.signs
    reaches_ports = part.below is not None or bool((rows[: len(partners)] >= size).any())
    storage = plan_storage(part, found, panels, reaches_ports)
    sizes = np.diff(panels.offsets)
    fields = {
        "simple": simple,
        "simple_starts": simple_starts,
        "entry_rows": rows,
        "entry_columns": columns,
        "first_border": first_border,
        "pair_places": panels.locate(final[pair_rows], final[pair_columns]),
        "entry_places": panels.locate(rows, columns),
        "pivot_places": panels.locate(np.arange(size), np.arange(size)),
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
