"""Where the children's equivalents are summed for their parents."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.factor.protocol import Received, Sent
from thevopt.kkt.matrix import TreeMatrix
from thevopt.problem.links import Junction, gather_shared, share_from_owners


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
        return Sent(np.searchsorted(self.pairs, _pairs(slots, self.junction)), self.values)

    def received(self, places: Integers) -> Received:
        rows, columns = np.divmod(self.pairs, max(len(places), 1))
        return Received(places[rows], places[columns], self.values)


def sums_at(matrix: TreeMatrix, depth: int) -> list[Sum]:
    """Lay out the sums for the parents at one depth, alike on all their ranks. Collective."""
    tree = matrix.tree
    level = tree.level(depth)
    local = [_distinct([tree.links[child].slots for child in j.children]) for j in level]
    gathered = [_distinct(cliques) for cliques in gather_shared(level, local)]
    sums = []
    for junction, cliques in zip(level, share_from_owners(level, gathered), strict=True):
        whole = [clique for clique in cliques if len(clique) == len(junction.keys)]
        lists = [_pairs(clique, junction) for clique in whole or cliques]
        pairs = np.sort(np.concatenate(lists), kind="stable")
        pairs = pairs[np.diff(pairs, prepend=-1) > 0]
        sums.append(Sum(junction, pairs, np.zeros((junction.count, len(pairs)))))
    return sums


def _distinct(cliques: Sequence[Integers]) -> list[Integers]:
    return list({clique.tobytes(): clique for clique in cliques}.values())


def _pairs(slots: Integers, junction: Junction) -> Integers:
    return (slots[:, None] * len(junction.keys) + slots)[np.tri(len(slots), dtype=bool)]
