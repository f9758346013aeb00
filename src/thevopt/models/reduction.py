"""Three ways to a port function: from a block's matrices, from its solver, and from others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.models.quadratic import Quadratic, Saddle, eliminate
from thevopt.problem.batch import Batch, Entries
from thevopt.problem.block import Block, Lineage

#: `probe(ports, start)` returns the optimal value, its gradient by the ports, and the solution.
Probe = Callable[[Floats, Any], tuple[float, ArrayLike, Any]]
#: How far probes may be from one quadratic, relative to their size. Iterative solvers are inexact.
_PROBE_TOLERANCE = 1e-4


def as_batch(block: Block) -> Batch:
    """Check a block on its own, taking the numbers of linking unknowns from its matrices."""
    reads = (block.coupling, block.cross_hessian, block.linking_hessian)
    variables = max((_shape(each)[1] for each in reads if each is not None), default=0)
    constraints = 0 if block.contribution is None else _shape(block.contribution)[0]
    return block._batch(Lineage((0,), 1.0, (variables,), (constraints,)))


def _shape(matrix: Any) -> tuple[int, ...]:
    return (
        matrix.shape
        if hasattr(matrix, "tocoo")
        else np.atleast_2d(np.asarray(matrix, object)).shape
    )


def closed_form(batch: Batch) -> Quadratic:
    """Eliminate a block. Its ports are the variables that it reads, then its contributions."""
    from scipy import sparse

    n, m = batch.variables, batch.constraints
    read, entered = len(batch.port_variables), len(batch.port_constraints)
    fixed, equal = _equalities(batch)
    triangle = _sparse(batch.hessian, (n + read + entered,) * 2)
    hessian = (
        triangle + triangle.T - sparse.diags(triangle.diagonal())
        if n + read + entered
        else triangle
    ).tocsr()
    rows = _sparse(batch.matrix, (m + entered, n + read + entered))
    # A contribution is a port by the constraint `contribution x - p = 0`.
    rows = rows - _selection(m + np.arange(entered), n + read + np.arange(entered), rows.shape)
    pins = _selection(np.arange(len(fixed)), fixed, (len(fixed), rows.shape[1]))
    matrix = sparse.vstack([rows[np.concatenate([equal, m + np.arange(entered)])], pins]).tocsr()
    sides = [batch.row_lower.shared[equal], np.zeros(entered), batch.lower.shared[fixed]]
    return eliminate(
        Saddle(
            hessian[:n, :n],
            batch.cost.shared,
            matrix[:, :n],
            np.concatenate(sides),
            hessian[:n, n:].toarray(),
            matrix[:, n:].toarray(),
            hessian[n:, n:].toarray(),
            float(batch.constant.shared[0]),
        )
    )


def _equalities(batch: Batch) -> tuple[Integers, Integers]:
    """Return the fixed variables and the equality constraints, and refuse inequalities."""
    found = []
    for what, lower, upper, name in (
        ("variable", batch.lower.shared, batch.upper.shared, batch.variable_name),
        ("constraint", batch.row_lower.shared, batch.row_upper.shared, batch.constraint_name),
    ):
        equal = (lower == upper) & np.isfinite(lower)
        bounded = np.flatnonzero(~equal & ((lower != -np.inf) | (upper != np.inf)))
        if len(bounded):
            first = int(bounded[0])
            hint = "; a Block's lower is 0 unless you give lower=-inf" if what == "variable" else ""
            raise InputError(
                f"{what} {name(first)} has the bounds [{lower[first]:g}, {upper[first]:g}], "
                f"and only equalities are allowed{hint}"
            )
        found.append(np.flatnonzero(equal))
    return found[0], found[1]


def _sparse(entries: Entries, shape: tuple[int, ...]) -> Any:
    from scipy import sparse

    return sparse.csr_matrix((entries.values.shared, (entries.rows, entries.columns)), shape)


def _selection(rows: Integers, columns: Integers, shape: tuple[int, ...]) -> Any:
    from scipy import sparse

    return sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape)


def probed(probe: Probe, around: Floats, steps: Floats, names: Sequence[str]) -> Quadratic:
    """Find the function from one solve at `around` and one per port (Bertsekas, Section 2).

    The gradient is `M (p - b)`, so a step along a port changes it by one column of `M`.
    """
    value, gradient, start = _answer(probe, around, None, "at the first point")
    solutions = [_solution(start)]
    matrix = np.empty((len(around), len(around)))
    for port, step in enumerate(steps):
        point = around.copy()
        point[port] += step
        other, slope, start = _answer(probe, point, start, f"with port {names[port]} moved")
        solutions.append(_solution(start))
        matrix[:, port] = (slope - gradient) / step
        rise = 0.5 * step * (slope[port] + gradient[port])
        if abs(other - value - rise) > _PROBE_TOLERANCE * (abs(other) + abs(value) + abs(rise)):
            raise InputError(
                f"along port {names[port]} the value changes by {other - value:.6g}, but the "
                f"gradients give {rise:.6g}; check their sign, and that the block is quadratic"
            )
    noise = np.abs(matrix).max(initial=0.0) + np.abs(gradient / steps).max(initial=0.0)
    if np.abs(matrix - matrix.T).max(initial=0.0) > _PROBE_TOLERANCE * noise:
        raise InputError("the probes give an unsymmetric matrix; solve them more accurately")
    matrix = 0.5 * (matrix + matrix.T)
    linear = gradient - matrix @ around
    function = Quadratic.free(matrix, linear, value - 0.5 * float(around @ (gradient + linear)))
    if any(each is None for each in solutions):
        return function
    table = np.array(solutions).T
    slopes = (table[:, 1:] - table[:, :1]) / steps
    return replace(function, response=np.column_stack([table[:, 0] - slopes @ around, slopes]))


def _answer(probe: Probe, point: Floats, start: Any, where: str) -> tuple[float, Floats, Any]:
    answer = probe(point.copy(), start)
    if not isinstance(answer, Sequence) or len(answer) != 3:
        raise InputError("a probe must return (value, gradient, solution)")
    value, gradient = float(answer[0]), np.array(answer[1], np.float64, ndmin=1)
    if gradient.shape != point.shape:
        raise InputError(f"a probe's gradient has shape {gradient.shape}; expected {point.shape}")
    if not np.isfinite([value, *gradient]).all():
        raise InputError(f"the probe {where} has no finite answer; every port must be free to move")
    return value, gradient, answer[2]


def _solution(state: Any) -> Floats | None:
    """Copy a solver's solution, which it may overwrite next time. Other states are not kept."""
    return np.array(state, np.float64).ravel() if isinstance(state, np.ndarray) else None


def joined(
    parts: Sequence[tuple[Quadratic, float, Integers]], additive: Flags, kept: Integers
) -> Quadratic:
    """Join weighted functions, each with its ports' places among all ports, and keep some ports.

    The parts see one value of a port, or, if it is `additive`, shares that add up to it. A port
    that is not kept takes its best value, or the total 0 if it is additive.
    """
    from scipy import sparse

    places = np.concatenate([each for _, _, each in parts])
    count = len(places)
    inner = np.setdiff1d(np.flatnonzero(~additive), kept)
    # One tie for each use of a shared port, and one for each additive port.
    ties, tie = np.unique(
        np.where(additive[places], count + places, np.arange(count)), return_inverse=True
    )
    shares = _selection(tie, np.arange(count), (len(ties), count))
    totals = -(shares @ _selection(np.arange(count), places, (count, len(additive)))).sign().tocsc()
    rows = sparse.block_diag([sparse.csr_matrix(part.rows) for part, _, _ in parts])
    hessians = [sparse.csr_matrix(weight * part.matrix) for part, weight, _ in parts]
    function = eliminate(
        Saddle(
            sparse.block_diag([*hessians, sparse.csr_matrix((len(inner),) * 2)], "csr"),
            np.concatenate([*(w * part.linear for part, w, _ in parts), np.zeros(len(inner))]),
            sparse.bmat([[shares, totals[:, inner]], [rows, None]], "csr"),
            np.concatenate([np.zeros(len(ties)), *(part.sides for part, _, _ in parts)]),
            np.zeros((count + len(inner), len(kept))),
            np.vstack([totals[:, kept].toarray(), np.zeros((rows.shape[0], len(kept)))]),
            np.zeros((len(kept), len(kept))),
            sum(weight * part.at_zero for part, weight, _ in parts),
        )
    )
    assert function.response is not None
    # The interior of the whole is its parts' ports.
    return replace(function, response=function.response[:count])
