"""The transformation to standard form: each leaf gets private copies of its ports, its pins."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.methods.decomposition.blackbox import BlackBoxBatch, Callbacks
from thevopt.methods.decomposition.hub import Hub
from thevopt.methods.decomposition.programs import all_rows, constant, diagonal, program
from thevopt.methods.decomposition.subsystem import Programs, Subsystem, units_of
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.nonlinear import Functions, NonlinearBatch
from thevopt.problem.tree import Tree

#: Leaves get copies of their ancestors unless that makes them this many times larger.
_LARGEST_GROWTH = 10
NO_PORTS = np.zeros((0, 2), np.int64)


@dataclass(frozen=True)
class Group:
    """A subsystem and its wiring. Arrays have one row per block."""

    subsystem: Subsystem
    units: Floats
    #: The hub's variable that each of the first pins copies, and the constraint of each other pin.
    variables: Integers
    constraints: Integers
    #: The hub's constraints of which the blocks' last rows are copies.
    copied: Integers
    #: The tree's batch that the blocks come from, or None for the hub's curvature.
    source: int | None
    blocks: Integers


def can_fold(tree: Tree, hub: Hub) -> bool:
    """Tell whether the leaves can hold their past, as in a scenario tree. Collective."""
    largest = max(source.size for source in hub.sources)

    def objects(batch: Batch) -> bool:
        return type(batch) is not Batch or len(batch.port_constraints) > 0

    leaves = [tree.batches[index] for index in hub.leaves]
    swollen = any(leaf.depth * largest > _LARGEST_GROWTH * leaf.size for leaf in leaves)
    refused = tree.comm.any(swollen or any(objects(batch) for batch in tree.batches))
    return hub.batch.constraints > 0 and not refused


def groups_of(tree: Tree, hub: Hub, fold: bool) -> Iterator[Group]:
    """Yield this rank's leaves. With `fold`, each also holds its ancestors' constraints."""
    for index in hub.leaves:
        batch = tree.batches[index]
        if fold:
            yield from _folded(batch, index, hub)
            continue
        read, entered = hub.ports(batch)
        subsystem: Subsystem
        if isinstance(batch, BlackBoxBatch):
            subsystem = Callbacks(batch)
        else:
            subsystem = _pinned(batch, hub, read, entered, 0)
        wiring = read, entered, entered[:, :0]
        yield Group(subsystem, units_of(batch.weights), *wiring, index, np.arange(batch.count))


def curvature_group(hub: Batch) -> Group:
    """Return the hub's quadratic term as one more block, so that the hub itself is linear."""
    hessian = hub.hessian
    read = np.union1d(hessian.rows, hessian.columns)
    rows, columns = np.searchsorted(read, hessian.rows), np.searchsorted(read, hessian.columns)
    alone = program(
        np.zeros(len(read)),
        (hub.lower.row(0)[read], hub.upper.row(0)[read]),
        (np.zeros(0), np.zeros(0)),
        Entries(),
        Entries(rows, columns, hessian.values.scaled(hub.weights[0])),
    )
    none = np.zeros((1, 0), np.int64)
    subsystem = Programs(alone, np.arange(len(read)))
    return Group(subsystem, np.ones(1), read[None, :], none, none, None, np.zeros(1, np.int64))


def _pinned(batch: Batch, hub: Hub, read: Integers, entered: Integers, copies: int) -> Programs:
    """Make each port variable a column, and each term `h(x)` in a port constraint `h(x) - t = 0`.

    While `t` is held, it is an allocation: `h(x) <= t` if the constraint has no lower bound.
    The last `copies` rows involve the pins alone, and are left to the hub while those are held.
    """
    n, m, terms = batch.variables, batch.constraints, entered.shape[1]
    pins = n + np.arange(read.shape[1] + terms)
    sums = diagonal(m + np.arange(terms), pins[read.shape[1] :], -1.0)

    def bounds(own: Values, linking: Values, infinity: float) -> Values:
        return Values.joined([own, Values.of(linking.row(0)[read]), constant(infinity, terms)])

    def held(own: Values, linking: Values, infinity: float) -> Values:
        allocated = Values.of(np.where(np.isinf(linking.row(0)[entered]), infinity, 0.0))
        kept = own.take(np.arange(m - copies))
        return Values.joined([kept, constant(infinity, copies), allocated])

    free = replace(
        _without_idle_costs(batch, len(pins)),
        lower=bounds(batch.lower, hub.batch.lower, -np.inf),
        upper=bounds(batch.upper, hub.batch.upper, np.inf),
        row_lower=Values.joined([batch.row_lower, constant(0.0, terms)]),
        row_upper=Values.joined([batch.row_upper, constant(0.0, terms)]),
        matrix=Entries.joined([batch.matrix, sums]),
        port_variables=NO_PORTS,
        port_constraints=NO_PORTS,
        variable_names=None,
        constraint_names=None,
        order=None,
    )
    free = with_start(free, n + read.shape[1], np.append(hub.start[read[0]], np.zeros(terms)))
    sides = (
        held(batch.row_lower, hub.batch.row_lower, -np.inf),
        held(batch.row_upper, hub.batch.row_upper, np.inf),
    )
    return Programs(free, pins, replace(free, row_lower=sides[0], row_upper=sides[1]))


def _without_idle_costs(batch: Batch, pins: int) -> Batch:
    """Give the pins a cost of zero, and likewise all of a block whose weight is zero."""
    cost = Values.joined([batch.cost, constant(0.0, pins)])
    if batch.weights.all():
        return replace(batch, cost=cost)

    def counted(values: Values) -> Values:
        return Values.of(all_rows(values, batch.count) * (batch.weights > 0.0)[:, None])

    hessian = replace(batch.hessian, values=counted(batch.hessian.values))
    return replace(batch, cost=counted(cost), hessian=hessian, constant=counted(batch.constant))


def _folded(batch: Batch, index: int, hub: Hub) -> Iterator[Group]:
    """Yield the blocks of a batch with all their ancestors' variables as pins: whole scenarios."""
    lines = hub.ancestors(batch)
    table = np.array(
        [[(s.source, s.block, s.variable, s.constraint) for s in line] for line in lines], np.int64
    )
    kinds, kind = np.unique(table[:, :, 0], axis=0, return_inverse=True)
    for number, sources in enumerate(kinds):
        blocks = np.flatnonzero(kind.ravel() == number)
        seats = table[blocks]
        past = [hub.sources[s].subset(seats[:, depth, 1]) for depth, s in enumerate(sources)]
        read = np.hstack([seats[:, [d], 2] + np.arange(a.variables) for d, a in enumerate(past)])
        rows = np.hstack([seats[:, [d], 3] + np.arange(a.constraints) for d, a in enumerate(past)])
        whole = _with_past(batch.subset(blocks), past)
        subsystem = _pinned(whole, hub, read, read[:, :0], rows.shape[1])
        yield Group(subsystem, units_of(whole.weights), read, read[:, :0], rows, index, blocks)


def _with_past(leaf: Batch, past: list[Batch]) -> Batch:
    starts = leaf.variables + np.cumsum([0] + [ancestor.variables for ancestor in past])

    def columns(batch: Batch, first: int) -> Integers:
        depths, indices = batch.port_variables.T
        return np.concatenate([first + np.arange(batch.variables), starts[depths] + indices])

    matrices, first_row = [], 0
    for batch, first in zip([leaf, *past], [0, *starts], strict=False):
        matrix = batch.matrix
        moved = columns(batch, first)[matrix.columns]
        matrices.append(Entries(first_row + matrix.rows, moved, matrix.values))
        first_row += batch.constraints
    own, hessian = columns(leaf, 0), leaf.hessian
    return replace(
        leaf,
        row_lower=Values.joined([batch.row_lower for batch in [leaf, *past]]),
        row_upper=Values.joined([batch.row_upper for batch in [leaf, *past]]),
        matrix=Entries.joined(matrices),
        hessian=Entries(own[hessian.rows], own[hessian.columns], hessian.values),
    )


def with_sums(hub: Batch, rows: Integers) -> Batch:
    """Add a free variable to each of these rows, which stands for terms of the blocks."""
    wider = replace(
        hub,
        cost=Values.joined([hub.cost, constant(0.0, len(rows))]),
        lower=Values.joined([hub.lower, constant(-np.inf, len(rows))]),
        upper=Values.joined([hub.upper, constant(np.inf, len(rows))]),
        matrix=Entries.joined(
            [hub.matrix, diagonal(rows, hub.variables + np.arange(len(rows)), 1.0)]
        ),
        order=None,
    )
    return with_start(wider, hub.variables, np.zeros(len(rows)))


def with_start(batch: Batch, arguments: int, start: Floats) -> Batch:
    """Fit a nonlinear batch to its added columns. Its functions read the first `arguments`."""
    if not isinstance(batch, NonlinearBatch):
        return batch
    functions = _Leading(batch.functions, arguments)
    return replace(batch, functions=functions, start=np.append(batch.start, start), units=None)


class _Leading:
    """Nonlinear functions of the first few variables of a longer vector."""

    def __init__(self, functions: Functions, count: int) -> None:
        self._functions, self._count = functions, count
        self.jacobian_entries = functions.jacobian_entries
        self.hessian_entries = functions.hessian_entries

    def values(self, v: Floats) -> tuple[float, Floats]:
        return self._functions.values(v[: self._count])

    def derivatives(self, v: Floats) -> tuple[Floats, Floats]:
        gradient, jacobian = self._functions.derivatives(v[: self._count])
        return np.append(gradient, np.zeros(len(v) - self._count)), jacobian

    def hessian(self, v: Floats, factor: float, multipliers: Floats) -> Floats:
        return self._functions.hessian(v[: self._count], factor, multipliers)
