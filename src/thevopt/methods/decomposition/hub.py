"""The blocks that have children, joined into one: a tree of any depth becomes a star."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.methods.decomposition.programs import program, users_units
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.links import Path
from thevopt.problem.nonlinear import NonlinearBatch
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class Seat:
    """Where an inner block comes from, and where its unknowns start in the hub."""

    source: int
    block: int
    variable: int
    constraint: int


class Hub:
    """The root and the other inner blocks. Every rank has their data; making one is collective."""

    def __init__(self, tree: Tree) -> None:
        #: The indices of this rank's batches that are in the hub, and of those that are not.
        self.inner = [
            index
            for index, (batch, link) in enumerate(zip(tree.batches, tree.links, strict=True))
            if link.below is not None or batch.depth == 0
        ]
        self.leaves = sorted(set(range(len(tree.batches))) - set(self.inner))
        everywhere = tree.comm.allgather([_data_of(tree.batches[index]) for index in self.inner])
        self.sources = [batch for batches in everywhere for batch in batches]
        self.seats = _seats(self.sources)
        #: All inner blocks as one. Only rank 0's has the functions of a nonlinear root.
        self.batch = self._joined()
        #: Where the hub's variables start, within their bounds.
        self.start = np.clip(0.0, self.batch.lower.shared, self.batch.upper.shared)
        root = tree.batches[0] if tree.comm.rank == 0 else None
        if isinstance(root, NonlinearBatch) and len(self.seats) == 1:
            self.batch, self.start = root, root.start
        self.start = tree.comm.share(self.start)
        #: The factors from the root's variables, and from its rows, to those in a result.
        self.root_units = tree.comm.share([] if root is None else users_units(root))

    def ancestors(self, batch: Batch) -> list[list[Seat]]:
        """Return each block's ancestors, the root first."""
        return [
            [self.seats[tuple(path[:depth])] for depth in range(batch.depth)]
            for path in batch.paths.tolist()
        ]

    def ports(self, batch: Batch) -> tuple[Integers, Integers]:
        """Return the hub's index of each block's port variables, and of its port constraints."""
        starts = np.array(
            [[(seat.variable, seat.constraint) for seat in line] for line in self.ancestors(batch)],
            np.int64,
        ).reshape(batch.count, batch.depth, 2)
        variables, constraints = batch.port_variables, batch.port_constraints
        return (
            starts[:, variables[:, 0], 0] + variables[:, 1],
            starts[:, constraints[:, 0], 1] + constraints[:, 1],
        )

    def share_of(self, batch: Batch, values: Floats, duals: Floats) -> tuple[Floats, Floats]:
        """Return an inner batch's part of the hub's values and duals."""
        seats = [self.seats[tuple(path)] for path in batch.paths.tolist()]
        return (
            np.array([values[s.variable : s.variable + batch.variables] for s in seats]),
            np.array([duals[s.constraint : s.constraint + batch.constraints] for s in seats]),
        )

    def _joined(self) -> Batch:
        blocks = [
            self.sources[seat.source].subset(np.array([seat.block])) for seat in self.seats.values()
        ]
        matrices, hessians = [], []
        for block, seat in zip(blocks, self.seats.values(), strict=True):
            read, entered = self.ports(block)
            columns = np.concatenate([seat.variable + np.arange(block.variables), read[0]])
            rows = np.concatenate([seat.constraint + np.arange(block.constraints), entered[0]])
            matrices.append(_moved(block.matrix, rows, columns, 1.0))
            hessians.append(_moved(block.hessian, columns, columns, block.weights[0]))

        def stacked(name: str) -> Floats:
            return np.concatenate([getattr(block, name).row(0) for block in blocks])

        joined = program(
            np.concatenate([block.weights[0] * block.cost.row(0) for block in blocks]),
            (stacked("lower"), stacked("upper")),
            (stacked("row_lower"), stacked("row_upper")),
            Entries.joined(matrices),
            Entries.joined(hessians),
        )
        offset = sum(block.weights[0] * block.constant.row(0) for block in blocks)
        return replace(joined, constant=Values(np.asarray(offset)))


def _data_of(batch: Batch) -> Batch:
    """Return the numbers of a batch, without the names and functions that cannot travel."""
    numbers = Batch(**{each.name: getattr(batch, each.name) for each in fields(Batch)})
    return replace(numbers, variable_names=None, constraint_names=None, naming=None)


def _seats(sources: list[Batch]) -> dict[Path, Seat]:
    """Seat the blocks in the order of their paths, which no rank count changes."""
    blocks = [
        (tuple(path), source, block)
        for source, batch in enumerate(sources)
        for block, path in enumerate(batch.paths.tolist())
    ]
    seats, variable, constraint = {}, 0, 0
    for path, source, block in sorted(blocks):
        seats[path] = Seat(source, block, variable, constraint)
        variable += sources[source].variables
        constraint += sources[source].constraints
    return seats


def _moved(entries: Entries, rows: Integers, columns: Integers, factor: float) -> Entries:
    values = Values(factor * entries.values.row(0))
    return Entries(rows[entries.rows], columns[entries.columns], values)
