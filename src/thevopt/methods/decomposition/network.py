"""Subsystems and the nets that join their pins.

A linking variable is a *parallel* net: its pins have one value, and their prices add up. A
linking constraint is a *series* net: its pins have one price, and their values add up.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.blackbox import BlackBoxBatch
from thevopt.methods.decomposition.hub import Hub
from thevopt.methods.decomposition.pinning import can_fold, curvature_group, groups_of
from thevopt.methods.decomposition.programs import Points
from thevopt.methods.decomposition.subsystem import Drive, Programs, Verdict
from thevopt.parallel.timing import phase
from thevopt.problem.batch import Entries
from thevopt.problem.nonlinear import is_nonlinear
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class Reply:
    """The answers of this rank's blocks, end to end, and two figures over all ranks."""

    verdicts: Floats
    costs: Floats
    values: Floats
    prices: Floats
    insides: Sequence[Points | None]
    worst: Verdict
    #: What the blocks minimised, summed: their cost, less `prices' values` at fixed prices.
    total: float


class Network:
    """This rank's subsystems. Vectors have one entry per pin, per block or per net.

    With `fold`, the leaves of a scenario tree hold their ancestors' constraints too. With
    `linear_hub`, the hub's quadratic term becomes a subsystem. Making a network is collective.
    """

    def __init__(self, tree: Tree, *, fold: bool = False, linear_hub: bool = False) -> None:
        self.tree, self.comm = tree, tree.comm
        self.hub = hub = Hub(tree)
        self.folded = fold and can_fold(tree, hub)
        self.groups = list(groups_of(tree, hub, self.folded))
        if linear_hub and len(hub.batch.hessian):
            self.groups += [curvature_group(hub.batch)] if self.comm.rank == 0 else []
            hub.batch = replace(hub.batch, hessian=Entries())
        self.black_boxes = tree.anywhere(lambda batch: isinstance(batch, BlackBoxBatch))
        #: Only convex blocks give bounds.
        self.convex = not is_nonlinear(tree)
        drives: tuple[Drive, ...] = ("at_values", "at_prices", "prox")
        has = [all(drive in group.subsystem.drives for group in self.groups) for drive in drives]
        #: The ways in which all blocks can answer.
        self.drives = {
            d for d, ok in zip(drives, self.comm.allreduce(has, "min"), strict=True) if ok
        }
        self._wire()

    def _wire(self) -> None:
        n = self.hub.batch.variables
        tables = [np.hstack([group.variables, n + group.constraints]) for group in self.groups]
        #: The blocks of each group, and the pins of each.
        self.shapes = [table.shape for table in tables]
        unknowns = _joined(tables).astype(np.int64)
        used = np.flatnonzero(self.comm.allreduce(np.bincount(unknowns, None, self.hub.batch.size)))
        #: The hub's variable of each parallel net, and then its constraint of each series net.
        self.variables, self.constraints = used[used < n], used[used >= n] - n
        self.nets = len(used)
        self.block_units = _joined(group.units for group in self.groups)
        widths = _joined(np.full(count, width) for count, width in self.shapes).astype(np.int64)
        #: Each pin's block, its net, whether that is a series net, and its block's unit.
        self.owner = np.repeat(np.arange(len(widths)), widths)
        self.net = np.searchsorted(used, unknowns)
        self.series = unknowns >= n
        self.units = self.block_units[self.owner]

    def ask(self, drive: Drive, *arguments: Floats) -> Reply:
        """Let every block answer. Collective."""
        pieces = zip(self.groups, *(self.split(argument) for argument in arguments), strict=True)
        with self.comm.shared_errors() if self.black_boxes else nullcontext(), phase("solves"):
            answers = [getattr(group.subsystem, drive)(*given) for group, *given in pieces]
        verdicts, costs, values, prices = (
            _joined(getattr(answer, name) for answer in answers)
            for name in ("verdicts", "costs", "values", "prices")
        )
        total = costs.sum() - (prices @ values if drive == "at_prices" else 0.0)
        counts = np.bincount(verdicts.astype(np.int64), minlength=len(Verdict))
        total, *everywhere = self.comm.allreduce([total, *counts])
        worst = Verdict(np.flatnonzero(everywhere).max(initial=0))
        insides = [answer.inside for answer in answers]
        return Reply(verdicts, costs, values, prices, insides, worst, float(total))

    def settle_for(self, accuracy: float) -> None:
        """Let built-in blocks answer through a resistance to this tolerance."""
        for group in self.groups:
            if isinstance(group.subsystem, Programs):
                group.subsystem.settle_for(accuracy)

    def split(self, pins: Floats) -> list[Floats]:
        """Return a view for each group, with one row per block."""
        ends = np.cumsum([blocks * width for blocks, width in self.shapes], dtype=np.int64)
        return [
            pins[end - shape[0] * shape[1] : end].reshape(shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]

    def by_block(self, pins: Floats) -> Floats:
        return np.bincount(self.owner, pins, len(self.block_units)).astype(np.float64)

    def by_net(self, *pins: Floats) -> Floats:
        """Return one row of sums over each net's pins for each vector. Collective."""
        return self.comm.allreduce([np.bincount(self.net, each, self.nets) for each in pins])

    def first_values(self) -> Floats:
        """Return the hub's start at every pin."""
        return np.append(self.hub.start[self.variables], np.zeros(len(self.constraints)))[self.net]

    def first_prices(self) -> Floats:
        """Return prices that share out the hub's linear cost by weight. Collective."""
        cost = np.append(self.hub.batch.cost.shared[self.variables], 0.0 * self.constraints)
        return -self.units * (cost / self.by_net(self.units)[0])[self.net]

    def culprit(self, reply: Reply) -> str:
        """Name the first block with the worst verdict. Collective."""
        starts = np.cumsum([0] + [len(group.blocks) for group in self.groups])
        names = []
        for block in np.flatnonzero(reply.verdicts == reply.worst)[:1]:
            number = int(np.searchsorted(starts, block, side="right")) - 1
            group = self.groups[number]
            index = group.blocks[block - starts[number]]
            names.append(self.tree.batches[group.source or 0].block_name(index))
        return next(name for found in self.comm.allgather(names) for name in found)


def _joined(arrays: Iterable[np.ndarray]) -> Floats:
    return np.concatenate([np.zeros(0), *(array.ravel() for array in arrays)])
