"""The areas of a Lagrangian relaxation, and the point that they improve together."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.methods.decomposition.area import Area
from thevopt.methods.decomposition.conclusion import Assessment, assess, root_of
from thevopt.methods.decomposition.expansions import Expansions, Member, hub_member, owners
from thevopt.methods.decomposition.hub import Hub
from thevopt.parallel.timing import phase
from thevopt.problem.nonlinear import NonlinearBatch
from thevopt.problem.result import Result
from thevopt.problem.state import State
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class _Leaf:
    """A member, and where a point has the values of its own columns and the duals of its rows."""

    member: Member
    values: Integers
    duals: Integers


class Areas:
    """This rank's areas. All methods are collective.

    A point is the hub's values and duals, on every rank, and then each leaf's values and duals.
    """

    def __init__(self, tree: Tree) -> None:
        self.tree, self._hub, comm = tree, (hub := Hub(tree)), tree.comm
        self._n, self._size = hub.batch.variables, hub.batch.size
        self._leaves: list[_Leaf] = []
        #: The part of a point that each batch of leaves has, with one row per block.
        self._tables: dict[int, Integers] = {}
        length = self._size
        for index in hub.leaves:
            batch = tree.batches[index]
            table = length + np.arange(batch.count * batch.size).reshape(batch.count, batch.size)
            self._tables[index], length = table, length + table.size
            for row, ports in enumerate(zip(*hub.ports(batch), strict=True)):
                member = Member(batch.subset(np.array([row])), *ports)
                self._leaves.append(_Leaf(member, *np.split(table[row], [batch.variables])))
        none = np.zeros(0, np.int64)
        self._all = [*self._leaves, _Leaf(hub_member(comm, hub.batch), none, none)]
        self._expansions = Expansions(comm, [leaf.member for leaf in self._all], hub.batch)
        self._lower, self._upper = np.full(length, -np.inf), np.full(length, np.inf)
        self._start = np.zeros(length)
        self._start[: self._n] = hub.start
        seats = [(np.arange(self._n), hub.batch)]
        for places, block in seats + [(leaf.values, leaf.member.block) for leaf in self._leaves]:
            self._lower[places], self._upper[places] = block.lower.row(0), block.upper.row(0)
            if isinstance(block, NonlinearBatch):
                self._start[places] = block.start
        self._start = self.within_bounds(self._start)
        self._divide()

    def _divide(self) -> None:
        """Share out the hub, and measure prices and influences, by the derivatives at the start."""
        comm, start = self.tree.comm, self._start
        derivatives = [
            leaf.member.terms.derivatives(start[None, self._places(leaf, leaf.member)[0]])
            for leaf in self._all
        ]
        #: The steepest slope of the objective, as the scale of the duals.
        self.price = comm.max(max(np.abs(g).max(initial=0.0) for g, _ in derivatives)) or 1.0
        slopes = [entries[0] for _, entries in derivatives[:-1]]
        own = [leaf.member.block.path(0) for leaf in self._leaves]
        number = {path: k for k, path in enumerate(sorted(chain(*comm.allgather(own))))}
        numbered = [
            (number[path], leaf.member, entries)
            for path, leaf, entries in zip(own, self._leaves, slopes, strict=True)
        ]
        whole = self._expansions.unpacked(self._expanded(start)[0])
        variables, rows = owners(comm, numbered, whole)
        self._areas = [Area(m, self._hub.batch, variables == k, rows == k) for k, m, _ in numbered]

        squares, self._linking = np.zeros(len(start)), np.zeros(len(start))
        for leaf, area, entries in zip(self._leaves, self._areas, slopes, strict=True):
            columns, duals = self._places(leaf, area)
            squares[columns] += area.influence(entries)
            self._linking[duals] = area.linking
        self._linking[self._n : self._size] = 1.0
        hub = whole.jacobian
        across = hub.values.shared**2 * (variables[hub.columns] != rows[hub.rows])
        squares[: self._n] = comm.allreduce(squares[: self._n]) + np.bincount(
            hub.columns, across, self._n
        )
        squares[: self._n] = np.maximum(squares[: self._n], 1.0)
        #: How much each variable moves the constraints of other areas.
        self._influence = np.sqrt(squares)

    def _places(self, leaf: _Leaf, ports: Member | Area) -> tuple[Integers, Integers]:
        """Return where a point has all columns, and all rows, of a member or an area."""
        return np.append(leaf.values, ports.read), np.append(leaf.duals, self._n + ports.entered)

    def _expanded(self, point: Floats) -> tuple[Floats, list[Floats]]:
        """Return the sum of all members' expansions, and those of this rank's."""
        own = [
            self._expansions.packed(
                leaf.member, *(point[p] for p in self._places(leaf, leaf.member))
            )
            for leaf in self._all
        ]
        return self.tree.comm.allreduce(np.sum(own, axis=0)), own

    def weights(self) -> Floats:
        """Return the factors from a move of the point to the change that other areas see."""
        weights = self._influence + self._linking / self.price
        weights[: self._size] *= self.tree.comm.rank == 0
        return weights

    def within_bounds(self, point: Floats) -> Floats:
        return np.clip(point, self._lower, self._upper)

    def first(self, start: Result | None) -> Floats:
        point = self._start.copy()
        if (root := root_of(start, self._hub)) is not None:
            point[: len(root.values)] = root.values
            point[self._n : self._n + len(root.duals)] = self.tree.sense * root.duals
        return self.within_bounds(point)

    def solve(self, point: Floats, step: float, spring: float) -> tuple[Floats, str | None]:
        """Solve every area at a point. Return the new point, and the name of one that failed."""
        comm, image, failed = self.tree.comm, np.zeros(len(point)), []
        whole, own = self._expanded(point)
        with phase("solves"):
            for leaf, area, part in zip(self._leaves, self._areas, own, strict=False):
                columns, rows = self._places(leaf, area)
                others = self._expansions.unpacked(whole - part)
                springs = spring * self._influence[columns] ** 2
                found = area.solve(point[columns], point[rows], others, springs, step)
                if found is None:
                    failed.append(leaf.member.block.block_name(0))
                    break
                image[columns[area.decided]] = found[0][area.decided]
                image[rows[area.enforced]] = found[1][area.enforced]
        image[: self._size] = comm.allreduce(image[: self._size])
        return image, next(chain(*comm.allgather(failed))) if comm.any(bool(failed)) else None

    def assess(self, point: Floats) -> Assessment:
        return assess(self.tree, *self._by_batch(point))

    def _by_batch(self, point: Floats) -> tuple[list[Floats], list[Floats]]:
        pairs = [
            np.hsplit(point[self._tables[index]], [batch.variables])
            if index in self._tables
            else self._hub.share_of(batch, point[: self._n], point[self._n : self._size])
            for index, batch in enumerate(self.tree.batches)
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def state(self, point: Floats, stiffenings: int) -> State:
        values, duals = self._by_batch(point)
        shared = {"hub": point[: self._size], "stiffenings": stiffenings}
        return State({"values": values, "duals": duals}, shared)

    def restored(self, saved: State) -> Floats:
        point = self._start.copy()
        point[: self._size] = saved.shared["hub"]
        for index, table in self._tables.items():
            point[table] = np.hstack([saved.blocks[name][index] for name in ("values", "duals")])
        return point
