"""The dense panels in which a block's core is factored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Integers, ranges
from thevopt.factor.ordering import Supernodes
from thevopt.native.library import load

#: Panel widths: lanes must keep a few rows in the first cache, and a single block a band of them.
#: WIDEST_PANEL in native/panels.h is the second.
_WIDEST_PANEL = {True: 24, False: 96}
#: The multiply-adds that scattering one entry of an update costs, with lanes and without.
_UPDATE_COST = {True: 3.0, False: 6.0}


@dataclass(frozen=True)
class Panels:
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


def cut_panels(found: Supernodes, simple: int, front: int, lanes: bool) -> Panels:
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
    return Panels(firsts, row_starts, heights.astype(np.int32), rows, panel_of, offsets)
