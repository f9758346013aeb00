"""How stiffly a block resists a move of each pin: the diagonal of its Thevenin matrix."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.kkt.matrix import Piece, TreeMatrix, saddle_entries
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.methods.decomposition.programs import Points, product, program
from thevopt.methods.decomposition.subsystem import Programs
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.tree import Tree

#: Slacks and prices count as at least this share of their means, which rounds an LP's corners.
_SMOOTHING = 0.1
#: The barrier diagonal stays within this factor of the block's own scale, to keep pivots safe.
_EXTREME = 1e8


def pin_stiffness(blocks: Programs, points: Points) -> Floats:
    """Return one unweighted row per block, with each bound as the spring of a barrier there."""
    batch, n = blocks.held, blocks.held.variables - len(blocks.pins)
    springs = _springs(batch, points)
    variables, rows = springs[:, :n], -1.0 / springs[:, batch.variables :]
    stiffness = np.zeros((batch.count, len(blocks.pins)))
    for block in range(batch.count if stiffness.size else 0):
        tree = _seen_from_pins(batch.subset(np.array([block])), n)
        pairs = zip(tree.batches, tree.links, strict=True)
        matrix = TreeMatrix(tree, [Piece(saddle_entries(*pair)) for pair in pairs])
        own = np.append(variables[block], rows[block])[None, :]
        solver = TheveninSolver(matrix)
        thevenin = solver.equivalent(matrix.layout.pack([np.zeros((1, len(blocks.pins))), own]))
        solver.close()
        stiffness[block] = np.diag(thevenin)
    return stiffness


def _springs(batch: Batch, points: Points) -> Floats:
    """Return price over slack for the nearer bound of each variable, and then of each row."""
    levels = np.hstack([points.values, product(batch.matrix, points.values, batch.constraints)])
    prices = np.abs(np.hstack([points.reduced_costs, points.duals]))
    lower = Values.joined([batch.lower, batch.row_lower]).rows()
    upper = Values.joined([batch.upper, batch.row_upper]).rows()
    slacks = np.abs(np.minimum(levels - lower, upper - levels))
    level, price = np.abs(levels).mean() or 1.0, prices.mean() or 1.0
    springs = (prices + _SMOOTHING * price) / (slacks + _SMOOTHING * level)
    springs = np.where(lower == upper, np.inf, springs)
    return np.clip(springs, price / level / _EXTREME, price / level * _EXTREME)


def _seen_from_pins(block: Batch, n: int) -> Tree:
    """Return a tree whose root has the block's last columns as its only variables."""
    own, pins = np.arange(n), np.arange(block.variables - n)
    none, free = np.zeros(0), np.full(len(pins), np.inf)
    child = replace(
        block,
        paths=np.zeros((1, 1), np.int32),
        weights=np.ones(1),
        cost=block.cost.take(own),
        lower=block.lower.take(own),
        upper=block.upper.take(own),
        port_variables=np.column_stack([0 * pins, pins]),
    )
    root = program(np.zeros(len(pins)), (-free, free), (none, none), Entries())
    return Tree([root, child], Communicator())
