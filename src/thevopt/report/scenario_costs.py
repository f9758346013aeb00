"""The distribution of cost over a solved scenario tree. No rank sees another's scenarios."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.result import BatchSolution
from thevopt.problem.tree import Tree

#: Entries of an array that are worked on at a time, so that temporaries stay small.
_CHUNK = 1 << 15

_BINS = 40
_PERCENTS = (5, 50, 95)
#: Enough bisections to find a quantile to the last digit.
_HALVINGS = 60
#: Costs this close, relative to their size, differ only by the solve's tolerance.
_SAME = 1e-6


@dataclass(frozen=True)
class Spread:
    """Figures of the scenarios' costs, weighted by probability, in the user's sense."""

    least: float
    greatest: float
    mean: float
    deviation: float
    #: By percent: the least cost that is not exceeded with that probability.
    quantiles: Mapping[int, float]
    edges: Floats
    probabilities: Floats


def cost_spread(tree: Tree, solution: Sequence[BatchSolution]) -> Spread | None:
    """Describe the scenarios' costs from the root to the leaf, if they are finite. Collective."""
    comm = tree.comm
    costs, weights = _path_costs(tree, _block_costs(tree, solution))
    costs, weights = tree.sense * costs[weights > 0], weights[weights > 0]
    total = comm.sum(weights.sum())
    if comm.any(not (np.abs(costs) < 1e150).all()) or not total > 0.0:
        return None
    weights = weights / total
    least, greatest = comm.min(costs.min(initial=np.inf)), comm.max(costs.max(initial=-np.inf))
    mean = comm.sum(float(weights @ costs))
    deviation = comm.sum(float(weights @ (costs - mean) ** 2)) ** 0.5
    size = max(abs(least), abs(greatest), 1.0)
    # An odd share keeps equal costs off an edge, where rounding would split them.
    margins = (0.0, 0.0) if greatest - least > _SAME * size else (0.0105 * size, 0.01 * size)
    edges = np.linspace(least - margins[0], greatest + margins[1], _BINS + 1)
    probabilities = comm.allreduce(np.histogram(costs, edges, weights=weights)[0])
    quantiles = _quantiles(costs, weights, least, greatest, comm)
    return Spread(least, greatest, mean, deviation, quantiles, edges, probabilities)


def _block_costs(tree: Tree, solution: Sequence[BatchSolution]) -> list[Floats]:
    """Return each block's own term of the objective, without its weight. Collective."""
    own = [
        np.hstack([part.values, part.duals]) if link.below else part.values
        for part, link in zip(solution, tree.links, strict=True)
    ]
    found = []
    for batch, link, part, ports in zip(
        tree.batches, tree.links, solution, tree.spread(own), strict=True
    ):
        hessian, costs = batch.hessian, np.zeros(batch.count)
        rows, columns = link.column_places[hessian.rows], link.column_places[hessian.columns]
        halves = np.where(rows == columns, 0.5, 1.0)
        step = max(1, _CHUNK // max(1, batch.size))
        for first in range(0, batch.count, step):
            some = slice(first, first + step)
            front = np.hstack([part.values[some], part.duals[some], ports[some]])
            products = halves * front[:, rows] * front[:, columns]
            costs[some] = (
                batch.constant.rows(some)[:, 0]
                + (batch.cost.rows(some) * part.values[some]).sum(axis=1)
                + (hessian.values.rows(some) * products).sum(axis=1)
            )
        found.append(costs)
    return found


def _path_costs(tree: Tree, costs: Sequence[Floats]) -> tuple[Floats, Floats]:
    """Return the cost and the weight of this rank's scenarios. Collective.

    Ancestors may be on other ranks, so the costs travel down a tree of the same shape whose
    blocks have one variable each, and all their ancestors' as ports.
    """
    batches = [_one_variable(batch, own) for batch, own in zip(tree.batches, costs, strict=True)]
    with closing(Tree(batches, tree.comm)) as slim:
        own = [np.broadcast_to(batch.cost.rows(), (batch.count, 1)) for batch in slim.batches]
        leaves = [
            np.column_stack([mine[:, 0] + above.sum(axis=1), batch.weights])
            for batch, mine, above in zip(slim.batches, own, slim.spread(own), strict=True)
            if batch.depth == slim.depths - 1
        ]
    table = np.vstack([np.zeros((0, 2)), *leaves])
    return table[:, 0], table[:, 1]


def _one_variable(batch: Batch, costs: Floats) -> Batch:
    one, none = Values(np.zeros(1)), Values(np.zeros(0))
    ports = np.column_stack([np.arange(batch.depth), np.zeros(batch.depth, np.int64)])
    cost = Values.of(costs[:, None])
    return Batch(
        batch.paths, batch.weights, cost, one, one, none, none, Entries(), port_variables=ports
    )


def _quantiles(
    costs: Floats, weights: Floats, least: float, greatest: float, comm: Communicator
) -> dict[int, float]:
    order = np.argsort(costs)
    ascending, below = costs[order], np.concatenate([[0.0], np.cumsum(weights[order])])
    wanted = np.array(_PERCENTS) / 100 - 1e-12
    low, high = np.full(len(wanted), least), np.full(len(wanted), greatest)
    for _ in range(_HALVINGS):
        middle = 0.5 * (low + high)
        enough = comm.allreduce(below[np.searchsorted(ascending, middle, "right")]) >= wanted
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return dict(zip(_PERCENTS, high.tolist(), strict=True))
