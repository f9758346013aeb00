"""Network flows with linear or quadratic costs, gains, bounds and several commodities."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.dimacs import read_flow
from thevopt.models.checking import numbers
from thevopt.models.subnetwork import Names, place, unpacked
from thevopt.parallel.comm import Communicator
from thevopt.parallel.dealing import deal
from thevopt.partition.dissection import Dissection, dissect, groups, whole
from thevopt.partition.graph import Graph
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.block import INFINITE_BOUND, Block, Lineage
from thevopt.problem.merging import merge
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result, Rows, Table
from thevopt.problem.tree import Tree

#: A network is left whole if the separators would take more than this share of its nodes.
_WORTHWHILE_SEPARATOR = 0.2
_PRINTED_ARCS = 10


def read_dimacs(
    paths: Sequence[Path], comm: Communicator, *, blocks: int | None = None
) -> FlowProblem:
    """Read a minimum-cost flow file on every rank. Collective."""
    with comm.shared_errors():
        if len(paths) != 1:
            raise InputError("a DIMACS problem is one file", paths[1])
        data = read_flow(paths[0])
    bounds = {"lower": data.lower, "upper": data.upper}
    problem = FlowProblem(data.tails, data.heads, data.supply, data.cost, **bounds, blocks=blocks)
    problem.name, problem._first = paths[0].name, 1
    return problem


@dataclass(frozen=True)
class FlowResult(Result):
    """A result with the whole flow on every rank. Several commodities have one row each."""

    flows: Floats = field(default_factory=lambda: np.zeros(0), repr=False)
    #: The derivative of the cost by each node's supply.
    potentials: Floats = field(default_factory=lambda: np.zeros(0), repr=False)


class FlowProblem(Problem):
    """Flows `x` on the arcs from `tails` to `heads`, whose nodes are numbered from 0.

        minimise    sum of cost x + 1/2 quadratic x^2
        subject to  sum of x leaving a node - sum of gain x entering it = supply
                    lower <= x <= upper,   and the sum of x over commodities <= capacity

    `supply` has one number for each node, or one row for each commodity. The arcs' data are
    scalars, one number for each arc, or one row for each commodity.

    Each commodity is a block. A single one is cut by METIS into `blocks` subnetworks, by default
    one for each rank, and the nodes between them give the linking constraints.
    """

    def __init__(
        self,
        tails: ArrayLike,
        heads: ArrayLike,
        supply: ArrayLike,
        cost: ArrayLike = 0.0,
        *,
        quadratic: ArrayLike = 0.0,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = np.inf,
        gain: ArrayLike = 1.0,
        capacity: ArrayLike = np.inf,
        blocks: int | None = None,
    ) -> None:
        super().__init__()
        supplies = numbers("supply", supply)
        if supplies.ndim not in (1, 2) or not supplies.size:
            raise InputError("supply needs a number for each node, or a row for each commodity")
        self._single, self._supply = supplies.ndim == 1, np.atleast_2d(supplies)
        self._tails = _nodes("tails", tails, supplies.shape[-1])
        self._heads = _nodes("heads", heads, supplies.shape[-1])
        if len(self._tails) != len(self._heads):
            raise InputError(f"there are {len(self._tails)} tails and {len(self._heads)} heads")
        shape = (len(self._supply), len(self._tails))
        self._cost, self._gain = numbers("cost", cost, shape), numbers("gain", gain, shape)
        self._quadratic = numbers("quadratic", quadratic, shape)
        self._lower, self._upper = _bounds("lower", lower, shape), _bounds("upper", upper, shape)
        self._capacity = _bounds("capacity", capacity, shape[1:])
        if (self._quadratic < 0.0).any():
            raise InputError("quadratic must not be negative")
        if blocks is not None and (blocks < 1 or shape[0] > 1):
            raise InputError("blocks must be at least 1, and applies to a single commodity")
        if shape[0] == 1:
            self._upper = np.minimum(self._upper, self._capacity)
        self._blocks = blocks
        #: The number of the first node and of the first arc, in names.
        self._first = 0
        #: For each of this rank's blocks: its commodity, its arcs and its nodes.
        self._members: dict[tuple[int, ...], tuple[int, Integers, Integers]] = {}

    def _summary(self) -> dict[str, int]:
        return {"nodes": self._supply.shape[1], "arcs": len(self._tails)}

    def _arc_name(self, arc: int) -> str:
        ends = (self._tails[arc] + self._first, self._heads[arc] + self._first)
        return f"a{arc + self._first}_{ends[0]}_{ends[1]}"

    def _node_name(self, node: int) -> str:
        return f"n{node + self._first}"

    def _distribute(self, comm: Communicator) -> Tree:
        self._members = {}
        build = self._subnetworks if len(self._supply) == 1 else self._commodities
        return Tree(build(comm), comm)

    def _subnetworks(self, comm: Communicator) -> list[Batch]:
        dissection = comm.share(self._dissect(comm.planned) if comm.rank == 0 else None)
        assert dissection is not None
        regions, home = dissection.regions, dissection.home
        nodes = groups(home, len(regions))
        places = np.zeros(len(home), np.int64)
        for region, members in zip(regions, nodes, strict=True):
            places[members] = place(len(region.path), np.arange(len(members)))
        deeper = np.where(places[self._tails] > places[self._heads], self._tails, self._heads)
        arcs = groups(home[deeper], len(regions))
        return [
            self._block_of(regions[index].path, 0, arcs[index], nodes[index], places)
            for index in dissection.owned(comm.rank, comm.size)
        ]

    def _dissect(self, ranks: int) -> Dissection:
        nodes = self._supply.shape[1]
        if (self._blocks or ranks) == 1:
            return whole(nodes)
        torn = dissect(Graph.of_edges(nodes, self._tails, self._heads), self._blocks or ranks)
        parents = {region.path[:-1] for region in torn.regions if region.path}
        separating = np.array([region.path in parents for region in torn.regions])[torn.home]
        return torn if self._blocks or separating.mean() <= _WORTHWHILE_SEPARATOR else whole(nodes)

    def _commodities(self, comm: Communicator) -> list[Batch]:
        limited = np.flatnonzero(self._capacity < np.inf)
        arcs, nodes = np.arange(len(self._tails)), np.arange(self._supply.shape[1])
        batches = []
        if comm.rank == 0:
            names = Names(self._arc_name, limited)
            batches.append(
                Block(row_upper=self._capacity[limited], constraint_names=names)._batch(Lineage())
            )
        shares = np.arange(len(limited))
        entered = Entries(len(nodes) + shares, limited, Values(np.ones(len(limited))))
        for commodity in deal(len(self._supply), comm.rank, comm.size):
            batch = self._block_of((commodity,), commodity, arcs, nodes, place(1, nodes))
            matrix = Entries.joined([batch.matrix, entered])
            batches.append(replace(batch, matrix=matrix, port_constraints=unpacked(shares)))
        return merge(batches)

    def _block_of(
        self,
        path: tuple[int, ...],
        commodity: int,
        arcs: Integers,
        nodes: Integers,
        places: Integers,
    ) -> Batch:
        """Return the block of some arcs, with the conservation rows of its own nodes."""
        self._members[path] = (commodity, arcs, nodes)
        ends = places[np.concatenate([self._tails[arcs], self._heads[arcs]])]
        rows = ends - place(len(path), 0)
        outside = rows < 0
        ports, port = np.unique(ends[outside], return_inverse=True)
        rows[outside] = len(nodes) + port
        terms = np.concatenate([np.ones(len(arcs)), -self._gain[commodity, arcs]])
        curved = np.flatnonzero(self._quadratic[:, arcs].any(axis=0))
        return Batch(
            paths=np.array([path], np.int32).reshape(1, len(path)),
            weights=np.ones(1),
            cost=Values(self._cost[commodity, arcs]),
            lower=Values(self._lower[commodity, arcs]),
            upper=Values(self._upper[commodity, arcs]),
            row_lower=Values(self._supply[commodity, nodes]),
            row_upper=Values(self._supply[commodity, nodes]),
            matrix=Entries(rows, np.tile(np.arange(len(arcs)), 2), Values(terms)),
            hessian=Entries(curved, curved, Values(self._quadratic[commodity, arcs[curved]])),
            port_constraints=unpacked(ports),
            variable_names=Names(self._arc_name, arcs),
            constraint_names=Names(self._node_name, nodes),
        )

    def _conclude(self, result: Result, tree: Tree) -> Result:
        flows, reduced = np.zeros((2, *self._cost.shape))
        sent, potentials = np.zeros((2, *self._supply.shape))
        for block in result.local_blocks():
            if block.path in self._members:
                commodity, arcs, nodes = self._members[block.path]
                flows[commodity, arcs], reduced[commodity, arcs] = block.values, block.reduced_costs
                sent[commodity, nodes], potentials[commodity, nodes] = block.activities, block.duals
        flows, reduced, sent, potentials = map(
            tree.comm.allreduce, (flows, reduced, sent, potentials)
        )
        total = flows.sum(axis=0)
        largest = np.argsort(-np.abs(total), kind="stable")[:_PRINTED_ARCS].tolist()
        lines = [(self._arc_name(arc), float(total[arc])) for arc in largest]

        def rows() -> Iterator[Rows]:
            """List a torn network in the order of its file, whatever the tearing."""
            if tree.comm.rank == 0:
                arcs, nodes = np.arange(flows.shape[1]), np.arange(sent.shape[1])
                yield Rows("variable", "root", Names(self._arc_name, arcs), flows[0], reduced[0])
                yield Rows(
                    "constraint", "root", Names(self._node_name, nodes), sent[0], potentials[0]
                )

        return replace(
            FlowResult(**vars(result)),
            flows=flows[0] if self._single else flows,
            potentials=potentials[0] if self._single else potentials,
            _tables=[Table("Largest flows", ("arc", "flow"), lines)],
            _rows=rows if len(flows) == 1 else None,
        )


def _nodes(what: str, given: ArrayLike, count: int) -> Integers:
    values = numbers(what, given)
    if values.ndim != 1 or ((values < 0) | (values >= count) | (values % 1 != 0)).any():
        raise InputError(f"{what} must be a list of nodes from 0 to {count - 1}")
    return values.astype(np.int64)


def _bounds(what: str, given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    values = numbers(what, given, shape, infinite=True)
    return np.where(np.abs(values) >= INFINITE_BOUND, np.copysign(np.inf, values), values)
