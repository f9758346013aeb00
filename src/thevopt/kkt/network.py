"""Conjugate gradients for a network that has no small separators.

Such a network's factor is dense in any order. With the arcs eliminated, its Newton system is
that of a resistor network, `J inv(D_x) J' + D_y`. The preconditioner keeps the diagonal and only
the strongest resistors: early on the diagonal is enough, and near the optimum the strongest are
the basis.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.factor.part import Part
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.protocol import Inertia, KKTSolver

#: With fewer nodes than this at one distance from a start, the factorisation is cheap enough.
WIDE_LEVEL = 2000
#: The resistors kept besides a spanning tree, per node. More would make the preconditioner fill.
_EXTRA_RESISTORS = 0.05
#: Keeps the preconditioner of a network without a grounded node definite.
_DIAGONAL_SHARE = 1e-13
_TIGHTEST_TOLERANCE = 1e-10
_ITERATION_LIMIT = 2000


@dataclass(frozen=True)
class _Shape:
    """A block's unknowns by kind, and where the entries of two kinds of row are."""

    arcs: Integers
    nodes: Integers
    #: Rows that bound one arc each.
    bounds: Integers
    node_entries: Integers
    bound_entries: Integers


def network_solver(
    matrix: TreeMatrix, direct: Callable[[], KKTSolver], note: Callable[[str], None]
) -> KKTSolver | None:
    """Return this solver if the problem is one wide network, and otherwise None. Collective."""
    if matrix.tree.depths > 1:
        return None
    shape = _wide_network(matrix.parts[0]) if matrix.parts else None
    if not matrix.comm.any(shape is not None):
        return None
    note("KKT solver: conjugate gradients, as this network has no small separators")
    return NetworkSolver(matrix, shape, direct, note)


def _wide_network(part: Part) -> _Shape | None:
    arc = part.signs > 0
    node = ~arc & ~part.firm
    strict = np.flatnonzero(part.rows != part.columns) if node.sum() > WIDE_LEVEL else None
    if strict is None or (arc[part.rows[strict]] == arc[part.columns[strict]]).any():
        return None
    rows, arcs = _oriented(part, strict)
    at_node = node[rows]
    if (
        np.bincount(arcs[at_node]).max(initial=0) > 2
        or np.bincount(rows[~at_node]).max(initial=0) > 1
    ):
        return None
    if _widest_level(rows[at_node], arcs[at_node], part.size) <= WIDE_LEVEL:
        return None
    kinds = map(np.flatnonzero, (arc, node, ~arc & ~node))
    return _Shape(next(kinds), next(kinds), next(kinds), strict[at_node], strict[~at_node])


def _oriented(part: Part, entries: Integers) -> tuple[Integers, Integers]:
    """Return the constraint and the variable of each entry."""
    rows, columns = part.rows[entries], part.columns[entries]
    swapped = part.signs[rows] > 0
    return np.where(swapped, columns, rows), np.where(swapped, rows, columns)


def _widest_level(nodes: Integers, arcs: Integers, size: int) -> int:
    """Estimate a separator's size by a breadth-first search that leaves out the hubs."""
    from scipy import sparse
    from scipy.sparse.csgraph import dijkstra

    degrees = np.bincount(nodes, minlength=size)
    kept = degrees[nodes] <= 10 * degrees[degrees > 0].mean() if len(nodes) else nodes
    if not kept.any():
        return 0
    graph = sparse.csr_matrix((np.ones(kept.sum()), (nodes[kept], arcs[kept])), (size, size))
    steps = dijkstra(graph, directed=False, indices=nodes[kept][kept.sum() // 2], unweighted=True)
    return int(np.bincount(steps[np.isfinite(steps) & (degrees > 0)].astype(np.int64)).max())


class NetworkSolver:
    """Runs on the rank that has the block, and changes to the direct solver if it stalls."""

    approximate = False

    def __init__(
        self,
        matrix: TreeMatrix,
        shape: _Shape | None,
        direct: Callable[[], KKTSolver],
        note: Callable[[str], None],
    ) -> None:
        self.name, self.krylov_iterations = "cg", 0
        self._matrix, self._shape, self._note = matrix, shape, note
        self._make_direct = direct
        self._direct: KKTSolver | None = None

    def factor(self, diagonal: Floats, *, convex: bool = True) -> Inertia:
        self._diagonal = diagonal
        if self._direct is None:
            part = self._matrix.parts[0] if self._shape is not None else None
            self._system = _System.of(part, self._shape, diagonal) if convex else None
            if not self._matrix.comm.any(self._system is not None):
                self._note(f"KKT solver: {self.strengthen()}")
        return (
            Inertia(0, 0) if self._direct is None else self._direct.factor(diagonal, convex=convex)
        )

    def solve(self, vector: Floats, tolerance: float = 0.0) -> None:
        if self._direct is None:
            iterations = 0
            if self._system is not None:
                tiling = self._matrix.parts[0].tiling
                solution, iterations = self._system.solve(tiling.get(vector)[0], tolerance)
                if iterations < _ITERATION_LIMIT:
                    tiling.put(vector, solution[None, :])
            iterations = int(self._matrix.comm.max(iterations))
            self.krylov_iterations += iterations
            if iterations < _ITERATION_LIMIT:
                return
            self._note(f"KKT solver: {self.strengthen()}")
            self.factor(self._diagonal)
        assert self._direct is not None
        self._direct.solve(vector, tolerance)

    def strengthen(self) -> str | None:
        if self._direct is not None:
            return self._direct.strengthen()
        self._direct, self._system = self._make_direct(), None
        self.name = self._direct.name
        return "a factorisation takes over from conjugate gradients"

    def close(self) -> None:
        if self._direct is not None:
            self._direct.close()


@dataclass(frozen=True)
class _System:
    """The block with its bounds and then its arcs eliminated."""

    shape: _Shape
    incidence: Any
    bounding: Any
    #: The inverse pivots of the bounds and of the arcs, made positive.
    firmness: Floats
    conductances: Floats
    laplacian: Any
    precondition: Callable[[Floats], Floats]

    @staticmethod
    def of(part: Part | None, shape: _Shape | None, diagonal: Floats) -> _System | None:
        """Return None on a rank without the block, or if a pivot is not positive."""
        from scipy import sparse

        if part is None or shape is None:
            return None
        values, on = part.values(0), part.rows == part.columns
        pivots = part.tiling.get(diagonal)[0] + np.bincount(part.rows[on], values[on], part.size)
        incidence, bounding = (
            sparse.csr_matrix((values[at], _oriented(part, at)), (part.size,) * 2)[rows][
                :, shape.arcs
            ]
            for at, rows in ((shape.node_entries, shape.nodes), (shape.bound_entries, shape.bounds))
        )
        with np.errstate(all="ignore"):
            firmness = -1.0 / pivots[shape.bounds]
            conductances = 1.0 / (pivots[shape.arcs] + bounding.power(2).T @ firmness)
        if not all((np.isfinite(each) & (each >= 0.0)).all() for each in (firmness, conductances)):
            return None
        laplacian = incidence @ sparse.diags(conductances) @ incidence.T
        laplacian = (laplacian - sparse.diags(pivots[shape.nodes])).tocsr()
        try:
            precondition = _strongest(laplacian)
        except RuntimeError:
            return None
        return _System(shape, incidence, bounding, firmness, conductances, laplacian, precondition)

    def solve(self, rhs: Floats, tolerance: float) -> tuple[Floats, int]:
        shape, solution = self.shape, np.empty_like(rhs)
        bounds = self.firmness * rhs[shape.bounds]
        flows = self.conductances * (rhs[shape.arcs] + self.bounding.T @ bounds)
        residual = self.incidence @ flows - rhs[shape.nodes]
        size = min(np.abs(rhs).max(), np.abs(residual).max())
        potentials, iterations = self._iterate(residual, max(tolerance, _TIGHTEST_TOLERANCE) * size)
        flows -= self.conductances * (self.incidence.T @ potentials)
        solution[shape.nodes], solution[shape.arcs] = potentials, flows
        solution[shape.bounds] = self.firmness * (self.bounding @ flows) - bounds
        return solution, iterations

    def _iterate(self, residual: Floats, enough: float) -> tuple[Floats, int]:
        x, direction, before = np.zeros_like(residual), np.zeros_like(residual), 1.0
        for iteration in range(_ITERATION_LIMIT):
            if np.abs(residual).max() <= enough:
                return x, iteration
            z = self.precondition(residual)
            energy = float(residual @ z)
            direction = z + (energy / before) * direction
            image = self.laplacian @ direction
            curvature = direction @ image
            if not curvature > 0.0:
                break
            x += (energy / curvature) * direction
            residual -= (energy / curvature) * image
            before = energy
        return x, _ITERATION_LIMIT


def _strongest(laplacian: Any) -> Callable[[Floats], Floats]:
    """Factor the diagonal with a maximum spanning forest and the next strongest resistors."""
    from scipy import sparse
    from scipy.sparse.csgraph import minimum_spanning_tree
    from scipy.sparse.linalg import splu

    upper, diagonal = sparse.triu(laplacian, 1, "csr"), laplacian.diagonal()
    forest = upper.multiply(minimum_spanning_tree(-abs(upper)) != 0)
    rest = (upper - forest).tocoo()
    # Strength counts against the ends' totals, or all the extras would lie in one stiff cluster.
    strength = np.abs(rest.data) / np.sqrt(diagonal[rest.row] * diagonal[rest.col])
    best = np.argsort(-strength)[: int(_EXTRA_RESISTORS * len(diagonal))]
    kept = forest + sparse.csr_matrix(
        (rest.data[best], (rest.row[best], rest.col[best])), upper.shape
    )
    matrix = (kept + kept.T + sparse.diags(diagonal * (1.0 + _DIAGONAL_SHARE))).tocsc()
    return splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
