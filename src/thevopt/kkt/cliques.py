"""Where the children's equivalents are summed for their parents."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.factor.protocol import Received, Sent
from thevopt.problem.links import Junction, gather_shared, share_from_owners
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class Sum:
    """The summed equivalents at one junction.

    Each child's is dense on its own ports, so the pattern is a union of cliques. `pairs` lists
    its lower triangle in increasing order, as `row * keys + column`.
    """

    junction: Junction
    pairs: Integers
    #: (parents, pairs)
    values: Floats

    def sent(self, slots: Integers) -> Sent:
        if len(slots) * (len(slots) + 1) // 2 == len(self.pairs):
            return Sent(np.arange(len(self.pairs), dtype=np.int32), self.values)
        return Sent(np.searchsorted(self.pairs, _pairs(slots, self.junction)), self.values)

    def received(self, places: Integers) -> Received:
        rows, columns = np.divmod(self.pairs, max(len(places), 1))
        return Received(places[rows], places[columns], self.values)


def sums_at(tree: Tree, depth: int) -> list[Sum]:
    """Lay out the sums for the parents at one depth, alike on all their ranks. Collective."""
    level = tree.level(depth)
    local = [own_cliques(tree, junction) for junction in level]
    gathered = [_distinct(cliques) for cliques in gather_shared(level, local)]
    return list(map(sum_of, level, share_from_owners(level, gathered)))


def own_cliques(tree: Tree, junction: Junction) -> list[Integers]:
    """Return the different sets of ports that a junction's children on this rank have."""
    return _distinct([tree.links[child].slots for child in junction.children])


def sum_of(junction: Junction, cliques: Sequence[Integers]) -> Sum:
    whole = [clique for clique in cliques if len(clique) == len(junction.keys)]
    lists = [_pairs(clique, junction) for clique in whole or cliques]
    if len(lists) == 1:
        pairs = lists[0]
    else:
        pairs = np.sort(np.concatenate([np.zeros(0, np.int64), *lists]), kind="stable")
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
    return Sum(junction, pairs, np.zeros((junction.count, len(pairs))))


def _distinct(cliques: Sequence[Integers]) -> list[Integers]:
    return list({clique.tobytes(): clique for clique in cliques}.values())


def _pairs(slots: Integers, junction: Junction) -> Integers:
    return (slots[:, None] * len(junction.keys) + slots)[np.tri(len(slots), dtype=bool)]
