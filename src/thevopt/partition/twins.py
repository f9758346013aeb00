"""Recognising components with one pattern, whatever the order of their rows and columns.

Colour refinement (Weisfeiler and Leman) gives each vertex a hash of its surroundings. Components
with equal colours, each sorted by colour, have equal patterns in all but contrived cases, and
those cost only speed: blocks are batched after an exact comparison.
"""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats, Integers, scrambled
from thevopt.partition.graph import SEPARATOR
from thevopt.partition.pattern import Pattern

#: Fewer equal blocks than a vector has lanes gain nothing from being batched.
_LANES = 8
#: Each class becomes a batch, with its own overhead, so it needs this share of the work.
_CLASS_SHARE = 0.04
_MAX_ROUNDS = 60


def twin_classes(pattern: Pattern, labels: Integers) -> tuple[Integers, Integers] | None:
    """Return each piece's class, or -1 if it has too few twins, and an order for the vertices.

    Return None unless twins are most of the work.
    """
    loads = pattern.loads(labels)
    shapes = np.bincount(labels + 1)[1:] * 2.0**26 + loads
    if loads[_classes(shapes, loads) >= 0].sum() < 0.5 * loads.sum():
        return None
    colours = _colours(pattern, labels, shapes)
    palettes = np.bincount(labels + 1, colours >> np.uint64(40))[1:].astype(np.float64)
    classes = _classes(palettes, loads)
    if loads[classes >= 0].sum() < 0.5 * loads.sum():
        return None
    return classes, np.where(np.append(classes, -1)[labels] >= 0, colours, np.uint64(0))


def _classes(keys: Floats, loads: Floats) -> Integers:
    _, classes, counts = np.unique(keys, return_inverse=True, return_counts=True)
    worthwhile = (counts >= _LANES) & (np.bincount(classes, loads) >= _CLASS_SHARE * loads.sum())
    return np.where(worthwhile[classes], classes, -1)


def _colours(pattern: Pattern, labels: Integers, shapes: Floats) -> Integers:
    """Refine until each piece's vertices differ, singling one out where symmetry stops that."""
    vertices = np.arange(pattern.vertices)
    linking = labels == SEPARATOR
    colours = scrambled(np.where(linking, vertices + 2, vertices >= pattern.variables))
    # One piece of each shape stands for all in the test of progress.
    _, firsts = np.unique(shapes, return_index=True)
    watched = np.flatnonzero(np.isin(labels, firsts))
    distinct = 0
    for _ in range(_MAX_ROUNDS):
        short = (colours >> np.uint64(40)).astype(np.float64)
        sums = np.bincount(pattern.tails, short[pattern.heads], len(colours))
        sums += np.bincount(pattern.heads, short[pattern.tails], len(colours))
        colours = np.where(linking, colours, scrambled(colours + sums.astype(np.uint64)))
        before, distinct = distinct, len(np.unique(colours[watched] + scrambled(labels[watched])))
        if distinct == len(watched):
            break
        if distinct == before and not _single_out(pattern, labels, colours):
            break
    return colours


def _single_out(pattern: Pattern, labels: Integers, colours: Integers) -> bool:
    """Recolour one vertex in each piece, of those that are alike and next to others that are."""
    order = np.lexsort((colours, labels))
    repeats = (colours[order][1:] == colours[order][:-1]) & (np.diff(labels[order]) == 0)
    tied = np.zeros(len(labels), bool)
    tied[order[1:][repeats]] = tied[order[:-1][repeats]] = True
    # Vertices whose neighbours are all told apart have the same neighbours: any order will do.
    both = tied[pattern.tails] & tied[pattern.heads]
    tangled = np.zeros(len(labels), bool)
    tangled[pattern.tails[both]] = True
    candidates = order[tangled[order]]
    chosen = candidates[np.diff(labels[candidates], prepend=-2) != 0]
    colours[chosen] = scrambled(~colours[chosen])
    return bool(len(chosen))
