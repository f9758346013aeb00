"""What a solve will need, for those who do not want to start it."""

from __future__ import annotations

from thevopt.kkt.analysis import Analysis, Estimate
from thevopt.kkt.matrix import Piece, TreeMatrix, saddle_entries
from thevopt.problem.nonlinear import is_nonlinear
from thevopt.problem.tree import Tree


def estimate(tree: Tree) -> Estimate:
    """Estimate this rank's needs in an interior-point solve by the Thevenin solver. Collective."""
    pieces = [Piece(saddle_entries(*each)) for each in zip(tree.batches, tree.links, strict=True)]
    # The convex method has 10 vectors, which are longer by its slacks and bounds.
    matrix = (
        TreeMatrix(tree, pieces) if is_nonlinear(tree) else TreeMatrix(tree, pieces, vectors=12)
    )
    return Analysis(matrix).estimate()
