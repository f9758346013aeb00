"""The graph of a KKT matrix, and tidying a labelling of it into blocks and a separator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.partition.graph import SEPARATOR, components, renumbered

#: Variables with no constraint in their block go to the master if they are at most this share
#: of the work: they would add ports to a block, and cost the master next to nothing.
_STRAY_SHARE = 0.05


@dataclass(frozen=True)
class Pattern:
    """One vertex for each variable and then each constraint, and one edge for each entry."""

    variables: int
    constraints: int
    #: Every tail is a variable. A head is a constraint, or a variable for a Hessian's entry.
    tails: Integers
    heads: Integers

    @property
    def vertices(self) -> int:
        return self.variables + self.constraints

    @cached_property
    def degrees(self) -> Integers:
        return np.bincount(np.concatenate([self.tails, self.heads]), minlength=self.vertices)

    @cached_property
    def work(self) -> Floats:
        """Each vertex's cost per iteration, in units of one entry."""
        return 2.0 + 0.5 * self.degrees

    def has_small_equivalent(self, ports: int) -> bool:
        """Tell whether a dense matrix on so many ports is not much larger than this one."""
        return bool(ports**2 <= 4 * self.work.sum())

    def loads(self, labels: Integers, parts: int = 0) -> Floats:
        """Return the work of each part."""
        return np.bincount(labels + 1, self.work, parts + 1)[1:].astype(np.float64)

    def pieces(self, aside: Flags) -> Integers:
        """Label the components that are left without the vertices `aside`."""
        inside = ~(aside[self.tails] | aside[self.heads])
        labels = components(self.vertices, self.tails[inside], self.heads[inside])
        return renumbered(np.where(aside, SEPARATOR, labels))

    def border(self, labels: Integers) -> tuple[Integers, Integers]:
        """Return the two ends of each edge that leaves a separator vertex, that one first."""
        aside = labels == SEPARATOR
        forward, backward = np.flatnonzero(aside[self.tails]), np.flatnonzero(aside[self.heads])
        return (
            np.concatenate([self.tails[forward], self.heads[backward]]),
            np.concatenate([self.heads[forward], self.tails[backward]]),
        )

    def ports(self, labels: Integers) -> int:
        """Count the separator's vertices that touch a part."""
        near, far = self.border(labels)
        return int(np.count_nonzero(np.bincount(near[labels[far] != SEPARATOR])))


def shrunk(pattern: Pattern, labels: Integers) -> Integers:
    """Move the separator's vertices that touch only one part into that part."""
    labels = labels.copy()
    near, far = pattern.border(labels)
    for _ in range(3):
        touching = labels[far] != SEPARATOR
        wanted = np.full(len(labels), SEPARATOR)
        wanted[near[touching]] = labels[far[touching]]
        wanted[near[touching & (wanted[near] != labels[far])]] = SEPARATOR
        rivals = (near < far) & (wanted[far] != SEPARATOR) & (wanted[near] != wanted[far])
        wanted[near[rivals]] = SEPARATOR
        moved = wanted != SEPARATOR
        if not moved.any():
            break
        labels[moved] = wanted[moved]
        near, far = near[~moved[near]], far[~moved[near]]
    return labels


def without_strays(pattern: Pattern, labels: Integers) -> Integers:
    """Move vertices with no neighbour in their part to the separator, unless that empties it.

    Such a constraint would have no pivot in its block.
    """
    inside = labels[pattern.tails] == labels[pattern.heads]
    stray = labels != SEPARATOR
    stray[pattern.tails[inside]] = stray[pattern.heads[inside]] = False
    variables = slice(pattern.variables)
    if pattern.work[variables][stray[variables]].sum() > _STRAY_SHARE * pattern.work.sum():
        stray[variables] = False
    stray &= np.bincount(labels + 1, ~stray)[labels + 1] > 0
    return np.where(stray, SEPARATOR, labels)
