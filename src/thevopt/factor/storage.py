"""What is kept of each block's factor for the solves, in the order in which they read it.

First come the inverses of the simple pivots. The core follows in strips: neighbouring columns of L
with one structure, row by row, with the inverse pivots on the diagonal and no zeros.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from thevopt.arrays import Integers, ranges
from thevopt.factor.ordering import Supernodes
from thevopt.factor.panels import Panels
from thevopt.factor.part import Part

#: A strip's unknowns stay in registers. KEPT_STRIP in native/kernel.c is the same.
_WIDEST_STRIP = 6
#: From this many multiply-adds per entry, a single block is solved straight from its panels.
_WIDE_FLOPS_PER_ENTRY = 25.0
#: A solve can read the port rows of L from memory twice, or go through the cached rest a second
#: time. This is the cost of the first per entry, in the operations of the second.
_BORDER_COST = 12
#: Factors larger than this will have left the caches before the first solve reads them.
_CACHED_BYTES = 4e6


def plan_storage(
    part: Part, found: Supernodes, panels: Panels, reaches_ports: bool
) -> dict[str, Any]:
    """Return the fields of the kernel's Factor record that concern the store.

    The port rows of L can be dropped unless a simple pivot or a child `reaches_ports`.
    """
    counts, alone = found.column_counts(), part.tiling.count == 1
    if alone and found.flops() > _WIDE_FLOPS_PER_ENTRY * counts.sum():
        return {"stored": 0, "keeps_border": 1}
    simple = part.size - len(counts)
    firsts = _strip_firsts(found, panels.firsts[:-1] - simple)
    widths, heights = np.diff(firsts), counts[firsts[:-1]] + 1
    ends = found.row_starts[np.searchsorted(found.firsts, firsts[:-1], side="right")]
    rows = found.rows[ranges(ends - heights, heights)] + np.int32(simple)
    strips = np.repeat(np.arange(len(widths)), heights)
    firsts += simple
    lengths = np.minimum(rows - firsts[strips] + 1, widths[strips])

    own = rows < part.size
    second_time = 2 * lengths[own].sum() + len(part.rows) + part.size
    keeps_border = alone or reaches_ports or _BORDER_COST * lengths[~own].sum() <= second_time
    if not keeps_border:
        rows, strips, lengths = rows[own], strips[own], lengths[own]
    core = panels.locate(rows.repeat(lengths), ranges(firsts[strips], lengths))
    starts = np.cumsum(np.append(simple, lengths))
    below = rows >= firsts[strips + 1]
    return {
        "stored": int(starts[-1]),
        "streams": int(8 * starts[-1] * part.tiling.count > _CACHED_BYTES),
        "keeps_border": int(keeps_border),
        "picks": np.concatenate([np.arange(simple), core]),
        "kept_starts": starts[np.searchsorted(firsts[strips], panels.firsts[:-1])],
        "strips": len(widths),
        "strip_firsts": firsts,
        "strip_starts": np.searchsorted(strips[below], np.arange(len(firsts))),
        "strip_rows": rows[below],
    }


def _strip_firsts(found: Supernodes, panel_firsts: Integers) -> Integers:
    """Cut the core where a supernode or a panel starts, and wherever a strip is full."""
    cuts = np.union1d(found.firsts, panel_firsts).astype(np.int64)
    pieces = -(-np.diff(cuts) // _WIDEST_STRIP)
    within = ranges(np.zeros(len(pieces), np.int64), pieces)
    return np.append(cuts[:-1].repeat(pieces) + _WIDEST_STRIP * within, cuts[-1])
