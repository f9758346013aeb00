"""The problem as a function of the linking variables alone: equation (3) of the paper."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.conclusion import Assessment, assess
from thevopt.methods.decomposition.hub import Hub
from thevopt.methods.decomposition.programs import program
from thevopt.methods.rosen.allocation import allocated
from thevopt.methods.rosen.master import Local
from thevopt.methods.rosen.patch import Patch
from thevopt.methods.rosen.subproblems import Solved, Subproblems, Tangent
from thevopt.problem.batch import Entries, Values
from thevopt.problem.nonlinear import Terms, add_up
from thevopt.problem.tree import Tree

#: A step without curvature is at most this many times the size of the linking variables.
_REACH = 100.0


@dataclass(frozen=True)
class Point:
    """The linking variables, with the blocks' LPs solved there. The figures cover all ranks."""

    y: Floats
    parts: Sequence[Solved]
    hub_rows: Floats
    #: Infinite where a function is undefined or an LP has no optimum.
    objective: float
    #: Sums of the violations in the blocks and in the hub, and the largest in either.
    block_violation: float
    hub_violation: float
    worst: float


@dataclass(frozen=True)
class Derivatives:
    tangents: Sequence[Tangent]
    hub_gradient: Floats
    hub_entries: Floats


class Partitioned:
    """This rank's subproblems, and on rank 0 the hub. All methods are collective."""

    def __init__(self, tree: Tree) -> None:
        self.tree, self.comm, self.hub = tree, tree.comm, Hub(tree)
        own, leaves = allocated(self.comm, self.hub, [tree.batches[k] for k in self.hub.leaves])
        self.lower, self.upper = own.lower.row(0), own.upper.row(0)
        self.start = np.pad(self.hub.start, (0, own.variables - len(self.hub.start)))
        self.start = np.clip(self.start, self.lower, self.upper)
        if self.comm.rank > 0:
            none = np.zeros(0)
            own = program(0.0 * self.start, (self.lower, self.upper), (none, none), Entries())
        self._own, self._terms = own, Terms(own)
        self.batches = [Subproblems(batch, ports, self.start) for batch, ports in leaves]
        self.units = np.concatenate([np.zeros(0), *(each.units for each in self.batches)])

    def at(self, y: Floats, penalty: float) -> Point:
        parts = [each.solve(y, penalty) for each in self.batches]
        (cost,), (rows,) = self._terms.values(y[None, :])
        excess = np.abs(np.clip(0.0, *self._row_room(rows)))
        objective = self._own.weights[0] * cost + sum(part.objective for part in parts)
        sums = self.comm.allreduce([objective, sum(part.violation for part in parts), excess.sum()])
        worst = self.comm.max(max([excess.max(initial=0.0), *(part.worst for part in parts)]))
        if not np.isfinite(sums).all():
            return Point(y, parts, rows, np.inf, 0.0, 0.0, np.inf)
        return Point(y, parts, rows, sums[0], sums[1], sums[2], worst)

    def derivatives(self, y: Floats) -> Derivatives:
        (gradient,), (entries,) = self._terms.derivatives(y[None, :])
        tangents = [each.tangent(y) for each in self.batches]
        return Derivatives(tangents, self._own.weights[0] * gradient, entries)

    def patches(self, point: Point, at: Derivatives, penalty: float) -> list[Patch]:
        triples = zip(self.batches, point.parts, at.tangents, strict=True)
        return [p for each, part, tangent in triples for p in each.patches(part, tangent, penalty)]

    def gradient(
        self, at: Derivatives, duals: Sequence[Floats], hub_duals: Floats | None
    ) -> Floats:
        """Return the Lagrangian's gradient, given each block's duals: equation (9)."""
        n, matrix = len(self.start), self._own.matrix
        total = at.hub_gradient.copy()
        if hub_duals is not None and len(matrix):
            total -= np.bincount(matrix.columns, at.hub_entries * hub_duals[matrix.rows], n)
        for each, tangent, own in zip(
            self.batches, at.tangents, self._by_batch(duals), strict=True
        ):
            total += each.gradient(tangent, own, n)
        return self.comm.allreduce(total)

    def local(self, point: Point, at: Derivatives, hessian: Floats, penalty: float) -> Local:
        duals = [vertex.duals for part in point.parts for vertex in part.vertices]
        jacobian = Entries(self._own.matrix.rows, self._own.matrix.columns, Values(at.hub_entries))
        room = self.lower - point.y, self.upper - point.y
        gradient = self.gradient(at, duals, None)
        reach = _REACH * (1.0 + np.abs(point.y).max(initial=0.0))
        row_room = self._row_room(point.hub_rows)
        return Local(gradient, hessian, room, row_room, jacobian, penalty, reach)

    def bend(
        self, patches: Sequence[Patch], at: Derivatives, here: Point, there: Point
    ) -> tuple[Floats, Floats]:
        """Correct the patches for the curvature between two points, and return the hub's room."""
        step, matrix = there.y - here.y, self._own.matrix
        known = zip(self.batches, at.tangents, here.parts, there.parts, strict=True)
        errors = [row for each, line, a, b in known for row in each.errors(line, a, b, step)]
        for patch, error in zip(patches, errors, strict=True):
            patch.bend(error)
        moves = (at.hub_entries * step[matrix.columns])[None, :]
        return self._row_room(there.hub_rows - add_up(matrix.rows, moves, len(there.hub_rows))[0])

    def assess(self, point: Point, duals: Sequence[Floats], hub_duals: Floats) -> Assessment:
        """Measure a point and its duals on the original problem."""
        tree, hub = self.tree, self.hub
        hub_duals = self.comm.allreduce(
            np.pad(hub_duals, (0, hub.batch.constraints - len(hub_duals)))
        )
        found = {
            index: hub.share_of(tree.batches[index], point.y, hub_duals) for index in hub.inner
        }
        leaves = zip(hub.leaves, self.batches, point.parts, self._by_batch(duals), strict=True)
        for index, each, part, own in leaves:
            batch = tree.batches[index]
            values = np.clip(np.zeros((batch.count, 1)), batch.lower.rows(), batch.upper.rows())
            for block, vertex in enumerate(part.vertices):
                values[block] = vertex.unknowns[: batch.variables]
            found[index] = values, each.units[:, None] * own[:, : batch.constraints]
        pairs = [found[index] for index in range(len(tree.batches))]
        return assess(tree, [pair[0] for pair in pairs], [pair[1] for pair in pairs])

    def no_duals(self) -> list[Floats]:
        batches = [each.batch for each in self.batches]
        return [np.zeros(batch.constraints) for batch in batches for _ in range(batch.count)]

    def _row_room(self, rows: Floats) -> tuple[Floats, Floats]:
        return self._own.row_lower.shared - rows, self._own.row_upper.shared - rows

    def _by_batch(self, duals: Sequence[Floats]) -> list[Floats]:
        ends = np.cumsum([each.batch.count for each in self.batches], dtype=np.int64)
        pairs = zip(self.batches, ends, strict=True)
        return [np.array(duals[end - each.batch.count : end]) for each, end in pairs]
