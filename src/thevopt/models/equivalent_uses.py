"""What an equivalent's function is attached to: a load, or the other blocks of a problem."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.models.quadratic import CONSISTENCY_TOLERANCE, RANK_TOLERANCE, Quadratic
from thevopt.problem.block import Block, Lineage


def operating_point(function: Quadratic, ohms: Floats, currents: Floats) -> tuple[Floats, Floats]:
    """Return each port's voltage and whole current, with a resistor and a sink across it."""
    drawn = currents.copy()
    closed = np.flatnonzero(np.isfinite(ohms))
    matrix, rows, sides = function.matrix, function.rows, function.sides
    system = np.block(
        [
            [matrix[np.ix_(closed, closed)] + np.diag(ohms[closed]), rows[:, closed].T],
            [rows[:, closed], np.zeros((len(rows), len(rows)))],
        ]
    )
    rhs = (0.0 - function.linear - matrix @ drawn)[closed]
    solution = _solved(system, np.concatenate([rhs, sides - rows @ drawn]))
    drawn[closed] += solution[: len(closed)]
    voltages = 0.0 - function.linear - matrix @ drawn
    return voltages - rows.T @ solution[len(closed) :], drawn


def _solved(system: Floats, rhs: Floats) -> Floats:
    """Solve a load's equations. Shorts in parallel share their current equally."""
    size = np.abs(rhs).max(initial=0.0)
    try:
        solution = np.linalg.solve(system, rhs)
        terms = (np.abs(system) @ np.abs(solution)).max(initial=0.0)
        if terms * RANK_TOLERANCE <= size and np.diag(system).all():
            return solution
    except np.linalg.LinAlgError:
        pass
    solution = np.linalg.lstsq(system, rhs, rcond=RANK_TOLERANCE)[0]
    if np.abs(system @ solution - rhs).max() > CONSISTENCY_TOLERANCE * size:
        raise InputError("this load shorts an ideal source, or draws a current that cannot flow")
    return solution


def stand_in(
    function: Quadratic,
    ports: Sequence[str],
    additive: Flags,
    places: Integers,
    weight: float,
    lineage: Lineage,
) -> Block:
    """Return a block whose variables are the port values."""
    from scipy import sparse

    count = len(ports)
    sizes = np.where(additive, sum(lineage.constraints), sum(lineage.variables))
    for port in np.flatnonzero((places >= sizes) | (places < 0)):
        kind = "constraint" if additive[port] else "variable"
        raise InputError(
            f"port '{ports[port]}' of an equivalent stands for linking {kind} "
            f"{places[port]}, but there are {sizes[port]}; attach it with at()"
        )
    skew = np.abs(function.matrix - function.matrix.T).max(initial=0.0)
    if skew > CONSISTENCY_TOLERANCE * np.abs(function.matrix).max(initial=0.0):
        raise InputError("an unsymmetric equivalent is not a cost, so it cannot be a block")
    shared, adding = np.flatnonzero(~additive), np.flatnonzero(additive)
    sides = np.concatenate([np.zeros(len(shared)), function.sides])
    reads = (-np.ones(len(shared)), (np.arange(len(shared)), places[shared]))
    enters = (np.ones(len(adding)), (places[adding], adding))
    return Block(
        function.linear,
        hessian=0.5 * (function.matrix + function.matrix.T),
        constant=function.at_zero,
        lower=-np.inf,
        matrix=np.vstack([np.eye(count)[shared], function.rows]),
        row_lower=sides,
        row_upper=sides,
        coupling=sparse.coo_matrix(reads, (len(sides), sum(lineage.variables))),
        contribution=sparse.coo_matrix(enters, (sum(lineage.constraints), count)),
        weight=weight,
        variable_names=ports,
    )
