"""What the Thevenin solver knows before it has any values, and what that says about its cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.factor.protocol import Received, Sent
from thevopt.factor.symbolic import Plan, analyse
from thevopt.kkt.cliques import own_cliques, sum_of, sums_at
from thevopt.kkt.matrix import TreeMatrix


@dataclass(frozen=True)
class Estimate:
    """One rank's needs in a solve, beyond the problem itself."""

    bytes: int
    #: The part of `bytes` that more ranks would not shrink.
    fixed_bytes: int
    #: Multiply-adds of one factorisation.
    flops: float


class Analysis:
    """The symbolic factorisation of every batch. It allocates no factor. Collective.

    For a `distributed` master the root has no plan, and each rank sums only its own cliques.
    """

    def __init__(self, matrix: TreeMatrix, distributed: bool = False) -> None:
        self._matrix, tree = matrix, matrix.tree
        self.sums = [
            [sum_of(junction, own_cliques(tree, junction)) for junction in tree.level(depth)]
            if distributed and depth == 0
            else sums_at(tree, depth)
            for depth in range(tree.depths)
        ]
        at = {id(each.junction): each for level in self.sums for each in level}
        #: These have the batches that have a plan as their keys.
        self.received: dict[int, Received | None] = {}
        self.sent: dict[int, Sent | None] = {}
        self.plans: dict[int, Plan] = {}
        none = np.zeros(0, np.int64)
        for index, (part, link) in enumerate(zip(matrix.parts, tree.links, strict=True)):
            if distributed and link.above is None:
                continue
            got = None if link.below is None else at[id(link.below)].received(part.places)
            self.received[index] = got
            self.sent[index] = None if link.above is None else at[id(link.above)].sent(part.slots)
            self.plans[index] = analyse(
                part, *((none, none) if got is None else (got.rows, got.columns))
            )

    def estimate(self) -> Estimate:
        """Count what is still to be allocated: factors, equivalents and a method's vectors."""
        vectors = self._matrix.vectors
        total = 8 * vectors * self._matrix.layout.size
        total += sum(each.values.nbytes for level in self.sums for each in level)
        fixed = sum(each.values.nbytes for each in self.sums[0])
        flops, largest = 0.0, 0
        for index, plan in self.plans.items():
            part = self._matrix.parts[index]
            total += plan.memory(part)
            flops += plan.flops * part.tiling.count
            one = 8 * (plan.work + plan.panel + plan.stored + vectors * part.size)
            if part.above is None:
                fixed += one
            else:
                largest = max(largest, one)
        return Estimate(total, min(total, fixed + largest), flops)
