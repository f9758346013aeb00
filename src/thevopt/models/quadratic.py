"""A quadratic function of ports, and how eliminating a block's unknowns produces one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Flags, Floats
from thevopt.errors import InputError

#: Added to the diagonal of the equilibrated KKT matrix, so that a singular one can be factored.
#: Directions whose eigenvalue is not well above it count as null.
_REGULARISATION = 1e-12
#: A unit vector whose part in the null space is smaller than this has none.
_NULL_TOLERANCE = 1e-8
#: The backward error at which a solution is accepted.
_RESIDUAL_TOLERANCE = 1e-11
#: Curvature above minus this, on the equilibrated Hessian, is rounding error.
_CURVATURE_TOLERANCE = 1e-8
#: The weight of the constraints in the test for curvature on their null space.
_CURVATURE_PENALTY = 1e6
#: Singular values of the equilibrated matrix below this fraction of the largest count as 0.
RANK_TOLERANCE = 1e-12
#: A remainder below this fraction of the terms that it comes from is rounding error.
CONSISTENCY_TOLERANCE = 1e-8
_PROJECTION_STEPS = 4
_REFINEMENT_STEPS = 8


@dataclass(frozen=True)
class Quadratic:
    """`1/2 p' matrix p + linear' p + at_zero`, where `rows p = sides`."""

    matrix: Floats
    linear: Floats
    at_zero: float
    rows: Floats
    sides: Floats
    #: The interior is `response @ [1, *p]`. None if it was not kept.
    response: Floats | None = None

    @staticmethod
    def free(matrix: Floats, linear: Floats, at_zero: float) -> Quadratic:
        return Quadratic(matrix, linear, at_zero, np.zeros((0, len(linear))), np.zeros(0))

    def inverse(self) -> tuple[Floats, int]:
        """Return a generalised inverse that does not depend on the ports' units, and the rank."""
        if not len(self.linear):
            return self.matrix, 0
        sizes = np.maximum(np.abs(self.matrix).max(axis=0), np.abs(self.matrix).max(axis=1))
        # A row of rounding errors must not be scaled up into a port of its own.
        real = sizes > np.finfo(float).eps * sizes.max()
        scale = real / np.sqrt(np.where(real, sizes, 1.0))
        if len(self.rows):
            scale = np.ones(len(sizes))
        left, singular, right = np.linalg.svd(scale[:, None] * self.matrix * scale)
        rank = int(np.count_nonzero(singular > RANK_TOLERANCE * singular[0]))
        inverse = (right[:rank].T / singular[:rank]) @ left[:, :rank].T
        return scale[:, None] * inverse * scale, rank


@dataclass(frozen=True)
class Saddle:
    """A problem in `x` with parameters `p`. The matrices are SciPy's.

    minimise    constant + cost' x + 1/2 x' hessian x + x' cross p + 1/2 p' port_hessian p
    subject to  matrix x + coupling p = sides
    """

    hessian: Any
    cost: Floats
    matrix: Any
    sides: Floats
    cross: Floats
    coupling: Floats
    port_hessian: Floats
    constant: float


def eliminate(problem: Saddle) -> Quadratic:
    """Return the optimal value as a function of `p` (Bertsekas, Proposition 2.1).

        [ R   B' ] [x]   [-w]   [ cross  ]
        [ B   0  ] [y] = [ c] - [coupling] p,   or   K u = r - E p,   so   M = -E' inv(K) E.

    Where `K` is singular, only the `p` that make this consistent are feasible.
    """
    n = len(problem.cost)
    kkt = _KKT(problem)
    r = np.concatenate([-problem.cost, problem.sides])
    e = np.vstack([problem.cross, problem.coupling])
    rows, particular, basis = _feasible_ports(kkt, r, e)
    shifted = r - e @ particular
    u = kkt.solve(np.column_stack([shifted, -e @ basis]))
    u0, slopes = u[:, 0], u[:, 1:] @ basis.T
    onto = basis @ basis.T
    matrix = onto @ (problem.port_hessian @ onto + e.T @ slopes)
    held = problem.port_hessian @ particular
    return Quadratic(
        0.5 * (matrix + matrix.T) if kkt.symmetric else matrix,
        onto @ (held + e.T @ u0),
        problem.constant + 0.5 * float(particular @ held - shifted @ u0),
        rows,
        rows @ particular,
        np.column_stack([u0[:n], slopes[:n]]),
    )


def _feasible_ports(kkt: _KKT, r: Floats, e: Floats) -> tuple[Floats, Floats, Floats]:
    """Return orthonormal restrictions, the nearest feasible `p` to 0, and the free directions."""
    ports = e.shape[1]
    columns = np.column_stack([r, e])
    if np.abs(kkt.null_part(columns, kkt.variables)[0]).max(initial=0.0) > _NULL_TOLERANCE:
        raise InputError("it is unbounded: its cost falls along a direction with no curvature")
    null, norms = kkt.null_part(columns, ~kkt.variables)
    if np.abs(null).max(initial=0.0) <= _NULL_TOLERANCE:
        return np.zeros((0, ports)), np.zeros(ports), np.eye(ports)
    left, singular, right = np.linalg.svd(null[:, 1:], full_matrices=False)
    rank = int(np.count_nonzero(singular > _NULL_TOLERANCE))
    reached = left[:, :rank].T @ null[:, 0]
    if np.linalg.norm(null[:, 0] - left[:, :rank] @ reached) > _NULL_TOLERANCE:
        raise InputError("its constraints contradict each other, whatever the ports' values")
    rows, sides = right[:rank] * norms[1:], norms[0] * reached / singular[:rank]
    q, triangle = np.linalg.qr(rows.T, mode="complete")
    particular = q[:, :rank] @ np.linalg.solve(triangle[:rank].T, sides)
    return q[:, :rank].T, particular, q[:, rank:]


class _KKT:
    """A pivoted factorisation of the equilibrated, regularised matrix."""

    def __init__(self, problem: Saddle) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        n, m = len(problem.cost), len(problem.sides)
        self.variables = np.arange(n + m) < n
        self.symmetric = (problem.hessian != problem.hessian.T).nnz == 0
        blocks = [[problem.hessian, problem.matrix.T], [problem.matrix, sparse.csr_matrix((m, m))]]
        self.matrix = sparse.bmat(blocks, format="csc")
        self.scale = np.ones(n + m)
        if not n + m:
            return
        for _ in range(10):
            largest = abs(self.matrix).max(axis=1).toarray().ravel()
            step = 1.0 / np.sqrt(np.where(largest > 0.0, largest, 1.0))
            self.matrix = (sparse.diags(step) @ self.matrix @ sparse.diags(step)).tocsc()
            self.scale *= step
        if self.symmetric and n:
            _require_convex(self.matrix[:n, :n], self.matrix[n:, :n])
        self.shift = np.where(self.variables, _REGULARISATION, -_REGULARISATION)
        self.factors = splu((self.matrix + sparse.diags(self.shift)).tocsc())

    def null_part(self, columns: Floats, among: Flags) -> tuple[Floats, Floats]:
        """Project normalised columns on the null vectors `among` some unknowns; give the norms."""
        scaled = (self.scale * among)[:, None] * columns
        norms = np.linalg.norm(scaled, axis=0)
        norms[norms == 0.0] = 1.0
        trial = np.random.default_rng(0).standard_normal((len(among), 1))
        if not among.any() or np.abs(self._project(trial, among)).max() < _NULL_TOLERANCE**2:
            return np.zeros((0, len(norms))), norms
        return self._project(scaled / norms, among), norms

    def _project(self, columns: Floats, among: Flags) -> Floats:
        for _ in range(_PROJECTION_STEPS):
            columns = (self.shift * among)[:, None] * self.factors.solve(columns)
        return columns

    def solve(self, columns: Floats) -> Floats:
        if not len(columns):
            return columns
        rhs = self.scale[:, None] * columns
        u, residual, error = np.zeros_like(rhs), rhs, np.inf
        floor = np.finfo(float).eps * np.abs(rhs).max() + np.finfo(float).tiny
        for _ in range(_REFINEMENT_STEPS):
            u += self.factors.solve(residual)
            residual = rhs - self.matrix @ u
            size = np.abs(rhs).max(axis=0) + np.abs(u).max(axis=0) + floor
            previous, error = error, float((np.abs(residual).max(axis=0) / size).max())
            if not error < 0.5 * previous:
                break
        if not error <= _RESIDUAL_TOLERANCE:
            raise InputError("its constraints or its Hessian are too nearly singular to eliminate")
        return self.scale[:, None] * u


def _require_convex(hessian: Any, matrix: Any) -> None:
    """Refuse a Hessian with negative curvature on the constraints' null space."""
    from scipy import sparse

    if (2.0 * hessian.diagonal() >= np.ravel(abs(hessian).sum(axis=1))).all():
        return
    shifted = hessian + _CURVATURE_TOLERANCE * sparse.identity(hessian.shape[0])
    if not (_definite(shifted) or _definite(shifted + _CURVATURE_PENALTY * (matrix.T @ matrix))):
        raise InputError("it is not convex where its constraints hold, so it has no minimum")


def _definite(matrix: Any) -> bool:
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0.0).all())
