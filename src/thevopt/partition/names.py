"""Parts suggested by a time or scenario index in the constraints' names."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from thevopt.arrays import Integers
from thevopt.partition.graph import SEPARATOR, consecutive
from thevopt.partition.skeleton import Skeleton

_NUMBER = re.compile(r"[0-9]{1,15}")
#: The numbers of a name that are tried as the index: the last, the first, the last but one.
_FIELDS = (-1, 0, -2)
_SAMPLE = 400


def indexed_parts(
    skeleton: Skeleton, names: Sequence[str], rows: Integers, parts: int
) -> Iterator[Integers]:
    """Yield, for each plausible index, labels that cut its range into parts of equal work.

    The pattern's constraint `i` is called `names[rows[i]]`.
    """
    members = skeleton.members - skeleton.pattern.variables
    constraints = np.flatnonzero(members >= 0)
    named = rows[members[constraints]].tolist()
    if not len(names) or not _has_indices(names, named):
        return
    numbers = [_NUMBER.findall(names[row]) for row in named]
    seen: list[Integers] = []
    for field in _FIELDS:
        index = np.full(len(members), -1)
        index[constraints] = [int(n[field]) if -len(n) <= field < len(n) else -1 for n in numbers]
        _inherit(skeleton, index)
        values, steps = np.unique(index, return_inverse=True)
        if len(values) > parts and not any(np.array_equal(index, other) for other in seen):
            seen.append(index)
            loads = np.bincount(steps, skeleton.graph.weights) * (values >= 0)
            yield np.where(index >= 0, consecutive(loads, parts)[steps], SEPARATOR)


def _has_indices(names: Sequence[str], rows: list[int]) -> bool:
    """Tell names such as `balance[north,17]` from serial numbers such as `R17` and from words."""
    sample = [names[row] for row in rows[:: max(1, len(rows) // _SAMPLE)]]
    numbered = [name for name in sample if _NUMBER.search(name)]
    stems = {_NUMBER.sub("#", name) for name in numbered}
    several = len(stems) > 1 or any(stem.count("#") > 1 for stem in stems)
    return 2 * len(numbered) > len(sample) and several


def _inherit(skeleton: Skeleton, index: Integers) -> None:
    """Give the vertices that have no index that of a neighbour."""
    graph = skeleton.graph
    sources = graph.sources()
    open_ends = (index[sources] < 0) & (index[graph.neighbours] >= 0)
    index[sources[open_ends]] = index[graph.neighbours[open_ends]]
