"""Blocks that fall apart by themselves once the densest rows and columns are set aside."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from thevopt.arrays import Flags, Integers
from thevopt.partition.graph import SEPARATOR, components, renumbered
from thevopt.partition.pattern import Pattern, shrunk

#: One component with more than this share of the work is the problem, not a block of it.
_LARGEST_SHARE = 0.6
#: At most this share of the vertices is set aside on trial.
_ASIDE_SHARE = 0.15
#: The ratio between two degree thresholds that are tried.
_THRESHOLD_STEP = 1.4
#: Components lighter than this fraction of a typical one are crumbs, such as first-stage rows.
_CRUMB = 0.25
#: Crumbs go to the master if together they are at most this share of the work.
_CRUMBS_SHARE = 0.05


def natural_pieces(pattern: Pattern) -> Integers | None:
    """Label the components left by the best set of dense rows, columns or both, if any is good."""
    is_row = np.arange(pattern.vertices) >= pattern.variables
    best, best_score = None, np.inf
    for eligible in (is_row, ~is_row, np.ones_like(is_row)):
        for labels in _trials(pattern, eligible):
            loads = pattern.loads(labels)
            share = loads.max() / loads.sum()
            if share > _LARGEST_SHARE:
                break
            labels = shrunk(pattern, labels)
            loads = pattern.loads(labels)
            share = loads.max() / loads.sum()
            # Twice the ports must give four times the blocks.
            score = (pattern.ports(labels) + 1) * np.sqrt(share)
            if share <= _LARGEST_SHARE and score < best_score:
                best, best_score = labels, score
    return None if best is None else _without_crumbs(pattern, renumbered(best))


def _trials(pattern: Pattern, eligible: Flags) -> Iterator[Integers]:
    """Yield the components as ever denser vertices come back, each time joining the last ones."""
    levels = np.log(np.maximum(pattern.degrees, 1)) / np.log(_THRESHOLD_STEP)
    levels = np.where(eligible, levels, 0).astype(np.int8)
    counts = np.bincount(levels)
    above = pattern.vertices - np.cumsum(counts)
    edge_levels = np.maximum(levels[pattern.tails], levels[pattern.heads])
    labels, done = np.arange(pattern.vertices), -1
    for level in np.flatnonzero((above <= _ASIDE_SHARE * pattern.vertices) & (counts > 0)):
        new = np.flatnonzero((edge_levels > done) & (edge_levels <= level))
        ends = labels[pattern.tails[new]], labels[pattern.heads[new]]
        labels, done = components(labels.max() + 1, *ends)[labels], level
        # Without most constraints any matrix falls apart, which helps only if they are few.
        if 2 * above[level] < pattern.constraints or pattern.has_small_equivalent(above[level]):
            yield np.where(levels > level, SEPARATOR, labels)


def _without_crumbs(pattern: Pattern, labels: Integers) -> Integers:
    loads = pattern.loads(labels)
    ordered = np.sort(loads)
    typical = ordered[np.searchsorted(np.cumsum(ordered), 0.5 * loads.sum())]
    crumbs = loads < _CRUMB * typical
    if loads[crumbs].sum() > _CRUMBS_SHARE * loads.sum():
        crumbs = np.bincount(labels[pattern.variables :] + 1, minlength=len(loads) + 1)[1:] > 0
        crumbs &= np.bincount(labels[: pattern.variables] + 1, minlength=len(loads) + 1)[1:] == 0
    if np.count_nonzero(~crumbs) < 2:
        return labels
    return renumbered(np.where(np.append(crumbs, True)[labels], SEPARATOR, labels))
