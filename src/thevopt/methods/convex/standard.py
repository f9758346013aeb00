"""The problem as one monotone complementarity problem, in scaled units.

With `u` the variables and the multipliers, and `sign` +1 on the first and -1 on the second,

    v = sign * (K u + q),      K = [ H   A' ],      q = [  c ]
                                   [ A   0  ]           [ -b ]

and the optimum has `u, v >= 0` with `u v = 0` on positive variables and on inequalities, and
`v = 0` on free variables and on equations. So `v` holds the reduced costs and the slacks.

Each block stays in its own units, and its weight enters only where blocks are summed. The method
then aims at the same complementarity in every scenario, however unlikely.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.kkt.matrix import Piece, TreeMatrix
from thevopt.methods.convex.scaling import equilibrate
from thevopt.methods.convex.shape import INEQUALITY, POSITIVE, Shape, shape_of
from thevopt.problem.batch import Entries, Values
from thevopt.problem.products import activities, curvature
from thevopt.problem.result import BatchSolution
from thevopt.problem.tree import Tree

#: The least weight of a block's barrier, as a share of the mean at its depth. A scenario that is
#: nearly impossible can still bind the first stage, and its duals must stay of ordinary size.
_LEAST_WEIGHT = 1e-3
#: A side or a cost below this share of the largest is rounding, and says nothing about units.
_NEGLIGIBLE = 1e-15
#: `q`, the eight of `Passes`, and the best point. Only a hard problem's refinement takes more.
_VECTORS = 10


class StandardForm:
    """`K` and `q` for a tree, and the way between their unknowns and the user's. Collective."""

    #: The user's objective where `u = 0`.
    constant: float
    #: The geometric mean, and the largest, of the right-hand sides and of the costs in `q`.
    typical: tuple[float, float]
    largest: tuple[float, float]

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.quadratic = tree.anywhere(lambda batch: len(batch.hessian) > 0)
        self._shapes = [shape_of(batch) for batch in tree.batches]
        self._weights = _barrier_weights(tree)
        own = [s.orientation[: b.size] for s, b in zip(self._shapes, tree.batches, strict=True)]
        scales = equilibrate(tree, [orientation != 0 for orientation in own])
        self._port_scales = tree.spread_common([a * b for a, b in zip(own, scales, strict=True)])
        self._scales = [
            _extended(scale, shape, batch.variables)
            for scale, shape, batch in zip(scales, self._shapes, tree.batches, strict=True)
        ]
        self._owner_weights = _owner_weights(tree, self._weights)
        pieces = [self._piece(index) for index in range(len(tree.batches))]
        self.matrix = TreeMatrix(tree, pieces, self._weights, sections=4, vectors=_VECTORS)
        self.layout = self.matrix.layout
        self.q = self.layout.zeros()
        self._fill_q()
        paired = [np.count_nonzero(shape.sections < 2) for shape in self._shapes]
        #: The weighted count of complementary pairs.
        self.pairs = tree.comm.sum(np.dot(paired, [weights.sum() for weights in self._weights]))
        #: The weighted count of the unknowns in each section.
        self.counts = tree.comm.allreduce(
            sum(
                (
                    np.bincount(shape.sections, shape.orientation != 0, 4) * weights.sum()
                    for shape, weights in zip(self._shapes, self._weights, strict=True)
                ),
                np.zeros(4),
            )
        )

    def reload(self) -> None:
        """Take up new costs and Hessian values in the tree's batches."""
        for index in range(len(self.tree.batches)):
            self.matrix.set_values(index, self._piece(index).entries.values)
        self._fill_q()

    def drop_costs(self) -> None:
        """Leave only the search for a feasible point, until the next `reload`."""
        for section in self.layout.sections[::2]:
            self.q[section] = 0.0

    def values(self, u: Floats, *, ray: bool = False) -> list[Floats]:
        """Return the user's variables, moved into their bounds unless this is a direction."""
        result = []
        for index, batch in enumerate(self.tree.batches):
            x = self.layout.tilings[index].get(u, range(batch.variables))
            x *= self._scales[index][: batch.variables]
            if not ray:
                x += self._origin(index).rows()
                np.clip(x, batch.lower.rows(), batch.upper.rows(), out=x)
            result.append(x)
        return result

    def duals(self, u: Floats) -> list[Floats]:
        """Return the multipliers of the assembled problem's constraints."""
        result = []
        for index, batch in enumerate(self.tree.batches):
            y = self.layout.tilings[index].get(u, range(batch.variables, batch.size))
            y *= -self._scales[index][batch.variables : batch.size]
            y *= self._weights[index][:, None]
            result.append(y)
        return result

    def unknowns(self, solution: Sequence[BatchSolution]) -> Floats:
        """Return the `u` of a point of the user's problem."""
        u = self.layout.zeros()
        for index, (part, shape) in enumerate(zip(solution, self._shapes, strict=True)):
            weights, scales = self._weights[index][:, None], self._scales[index]
            primal = np.hstack([part.values, part.activities[:, shape.ranged]])
            x, slacks = np.hsplit(primal - shape.origin.rows(), [part.batch.variables])
            reduced = np.hstack([part.reduced_costs, part.duals[:, shape.ranged]])
            bounds = np.maximum(-reduced[:, shape.bounded] * shape.direction.rows(), 0.0)
            rows = np.hstack([x, -part.duals / weights, slacks, bounds / weights])
            self.layout.tilings[index].put(u, rows / np.where(scales == 0, np.inf, scales))
        return u

    def _sizes(self, first: int) -> tuple[float, float]:
        """Return the geometric mean and the largest of `q` in every other section.

        Each position of a batch counts once, by its mean over the blocks. Both are 1 if all vanish.
        """
        comm, means, weights = self.tree.comm, [np.zeros(0)], [np.zeros(0)]
        for tiling, lanes in zip(self.layout.tilings, self.layout.lane_weights, strict=True):
            for section in (first, first + 2):
                view = np.abs(tiling.view(self.q, section))
                total = np.einsum("gkl,gl->k", view, lanes.reshape(-1, tiling.width))
                means.append(total / lanes.sum())
                weights.append(np.full(len(total), lanes.sum()))
        sizes, weight = np.concatenate(means), np.concatenate(weights)
        largest = comm.max(sizes.max(initial=0.0))
        kept = sizes > _NEGLIGIBLE * largest
        logs, count = comm.allreduce([weight[kept] @ np.log(sizes[kept]), weight[kept].sum()])
        return (float(np.exp(logs / count)), largest) if count else (1.0, 1.0)

    def _origin(self, index: int) -> Values:
        return self._shapes[index].origin.take(np.arange(self.tree.batches[index].variables))

    def _objective_share(self, index: int) -> Floats:
        return self.tree.batches[index].weights / self._weights[index]

    def _piece(self, index: int) -> Piece:
        batch, link, shape = self.tree.batches[index], self.tree.links[index], self._shapes[index]
        size, slacks, bounds = batch.size, len(shape.ranged), len(shape.bounded)
        columns, rows = (
            places + (slacks + bounds) * (places >= size)
            for places in (link.column_places, link.row_places)
        )
        hessian, matrix = batch.hessian, batch.matrix
        bent = _per_block(hessian.values, self._objective_share(index)[:, None])
        linking = matrix.take(np.flatnonzero(matrix.rows >= batch.constraints))
        matrix = matrix.take(np.flatnonzero(matrix.rows < batch.constraints))
        if len(linking):
            # Sums over blocks are weighted, and a linking constraint's sum must not be.
            owners = self._owner_weights[index][:, link.row_places[linking.rows] - size]
            ratios = owners / self._weights[index][:, None]
            linking = replace(linking, values=_per_block(linking.values, ratios))
        bounded = shape.bounded + batch.constraints * (shape.bounded >= batch.variables)
        entries = Entries.joined(
            [
                Entries(columns[hessian.rows], columns[hessian.columns], bent),
                Entries(rows[matrix.rows], columns[matrix.columns], matrix.values),
                Entries(rows[linking.rows], columns[linking.columns], linking.values),
                Entries(rows[shape.ranged], size + np.arange(slacks), Values(-np.ones(slacks))),
                Entries(size + slacks + np.arange(bounds), bounded, shape.direction),
            ]
        )
        scales = np.concatenate([self._scales[index], self._port_scales[index]])
        factors = scales[entries.rows] * scales[entries.columns]
        entries = replace(entries, values=entries.values.scaled(factors))
        return Piece(
            entries.take(np.flatnonzero(factors)),
            extras=np.repeat([1.0, -1.0], [slacks, bounds]),
            sections=shape.sections,
            firm=np.arange(len(shape.sections)) >= size + slacks,
        )

    def _fill_q(self) -> None:
        """Write `q`, with the variables' origins moved into it, and measure it."""
        tree = self.tree
        origins = [self._origin(index).rows() for index in range(len(tree.batches))]
        moved = tree.comm.any(any(origin.any() for origin in origins))
        rows, bent = (activities(tree, origins), curvature(tree, origins)) if moved else ([], [])
        constant = 0.0
        for index, (batch, shape) in enumerate(zip(tree.batches, self._shapes, strict=True)):
            cost = _per_block(batch.cost, self._objective_share(index)[:, None]).rows()
            sides, origin = -shape.sides.rows(), shape.origin.rows()
            objective = batch.constant.rows()[:, 0]
            if moved:
                objective = objective + (batch.cost.rows() * origins[index]).sum(axis=1)
                constant += 0.5 * float((bent[index].sums * origins[index]).sum())
                cost = cost + bent[index].sums / self._weights[index][:, None]
                sides = sides + rows[index].sums
            constant += float((batch.weights * objective).sum())
            slack_origins = np.zeros((len(origin), batch.constraints))
            slack_origins[:, shape.ranged] = origin[:, batch.variables :]
            limits = shape.direction.rows() * origin[:, shape.bounded] - shape.limit.rows()
            pieces = [cost, sides - slack_origins, np.zeros((1, len(shape.ranged))), limits]
            count = max(map(len, pieces))
            q = np.hstack([np.broadcast_to(each, (count, each.shape[1])) for each in pieces])
            q *= self._scales[index]
            self.layout.tilings[index].put(self.q, q)
        self.constant = tree.comm.sum(constant)
        primal, dual = self._sizes(INEQUALITY), self._sizes(POSITIVE)
        self.typical, self.largest = (primal[0], dual[0]), (primal[1], dual[1])


def _barrier_weights(tree: Tree) -> list[Floats]:
    totals = np.zeros((tree.depths, 2))
    for batch in tree.batches:
        totals[batch.depth] += [batch.weights.sum(), batch.count]
    weights, counts = tree.comm.allreduce(totals).T
    means = np.where(weights > 0, weights, 1.0) / np.maximum(counts, 1.0)
    return [np.maximum(b.weights, _LEAST_WEIGHT * means[b.depth]) for b in tree.batches]


def _owner_weights(tree: Tree, weights: Sequence[Floats]) -> list[Floats]:
    """Return the weight of the block that each port belongs to, if any is a constraint."""
    if not tree.anywhere(lambda batch: len(batch.port_constraints) > 0):
        return []
    return tree.spread(
        [
            np.broadcast_to(each[:, None], (batch.count, batch.size))
            for each, batch in zip(weights, tree.batches, strict=True)
        ]
    )


def _extended(scales: Floats, shape: Shape, variables: int) -> Floats:
    """Add the scales that give slacks and bound rows unit coefficients, and orient them all."""
    slacks = 1.0 / scales[variables + shape.ranged]
    bounds = 1.0 / np.concatenate([scales[:variables], slacks])[shape.bounded]
    return shape.orientation * np.concatenate([scales, slacks, bounds])


def _per_block(values: Values, factors: Floats) -> Values:
    """Multiply by factors that have one row per block, and keep the values shared if possible."""
    if (factors == factors[0]).all():
        return values.scaled(factors[0])
    if not len(values):
        return values
    return Values(values.shared, np.arange(len(values)), values.rows() * factors)
