"""Presolve for all blocks of a batch at once, in the time that it takes for one.

What differs between the blocks, or lies outside them, becomes a pinned free column of one small
model: a port, a variable with its own cost or bounds, or a parameter `t` in `a'x - t = 0` for a
right side that varies. A reduction that holds for any value of these holds for every block.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.linear import LinearModel, Triplets
from thevopt.presolve.program import Limits, Point, joined, select, subtract_product
from thevopt.presolve.rounds import Postsolve, presolve
from thevopt.problem.batch import Batch, Entries, Values


@dataclass(frozen=True)
class BatchPostsolve:
    """The way back from a reduced batch. The model's columns are variables, ports, parameters."""

    original: Batch
    postsolve: Postsolve
    #: The original's index of each row of the model, and of each row kept out of it.
    modelled: Integers
    withheld: Integers
    #: (blocks, parameters).
    parameters: Floats

    def restore(self, reduced: Point, ports: Floats) -> tuple[Floats, Floats]:
        """Return the original's values and duals, given the values of the port variables."""
        batch, rows = self.original, len(self.postsolve.rows)
        outside = np.hstack([ports, reduced.affine * self.parameters])
        point = self.postsolve.restore(
            Point(
                np.hstack([reduced.values, outside]),
                np.hstack([reduced.reduced_costs, np.zeros_like(outside)]),
                reduced.duals[:, :rows],
                reduced.affine,
                batch.weights[:, None],
            )
        )
        duals = np.empty((batch.count, batch.constraints))
        duals[:, self.modelled], duals[:, self.withheld] = point.duals, reduced.duals[:, rows:]
        return np.ascontiguousarray(point.values[:, : batch.variables]), duals

    def reduce(self, original: Point) -> tuple[Floats, Floats]:
        """Return the reduced batch's values and duals for a point of the original."""
        outside = ((0, 0), (0, self.postsolve.shape[1] - self.original.variables))
        values, costs = (
            np.pad(each, outside) for each in (original.values, original.reduced_costs)
        )
        point = self.postsolve.reduce(Point(values, costs, original.duals[:, self.modelled]))
        own = self.postsolve.columns < self.original.variables
        return point.values[:, own], np.hstack([point.duals, original.duals[:, self.withheld]])


def presolve_batch(batch: Batch) -> tuple[Batch, BatchPostsolve] | None:
    """Reduce a batch of linear blocks without children, or return None if one looks infeasible."""
    sides, parameters, varying, regular = _parametrised_sides(batch)
    withheld = np.append(~regular, np.ones(len(batch.port_constraints), bool))
    withheld[batch.matrix.rows[batch.matrix.values.varying]] = True
    moving = ~withheld[varying]
    model, limits = _model(batch, withheld, sides, varying[moving])
    reduced, postsolve = presolve(model, limits)
    if postsolve.proof is not None:
        return None
    own = withheld[: batch.constraints]
    back = BatchPostsolve(
        batch, postsolve, np.flatnonzero(~own), np.flatnonzero(own), parameters[:, moving]
    )
    assert limits.pinned is not None
    return _batch(reduced, back, limits.pinned, withheld), back


def _parametrised_sides(batch: Batch) -> tuple[Floats, Floats, Integers, Flags]:
    """Write each row's bounds as two shared ones plus a parameter.

    Return the shared bounds, the parameters, their rows, and which rows have that form.
    """
    varying = np.union1d(batch.row_lower.varying, batch.row_upper.varying)
    shape = (batch.count, len(varying))
    low, high = (
        np.broadcast_to(side.take(varying).rows(), shape)
        for side in (batch.row_lower, batch.row_upper)
    )
    parameters = np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 0.0))
    shifted = np.array([low - parameters, high - parameters])
    sides = np.array([batch.row_lower.shared, batch.row_upper.shared])
    sides[:, varying] = shifted[:, 0]
    regular = np.ones(batch.constraints, bool)
    regular[varying] = (shifted == shifted[:, :1]).all(axis=(0, 1))
    return sides, parameters, varying, regular


def _model(
    batch: Batch, withheld: Flags, sides: Floats, moving: Integers
) -> tuple[LinearModel, Limits]:
    variables, matrix = batch.variables, batch.matrix
    first_parameter = variables + len(batch.port_variables)
    columns = np.arange(first_parameter + len(moving))
    pinned = columns >= variables
    pinned[matrix.columns[withheld[matrix.rows]]] = True
    for values in (batch.cost, batch.lower, batch.upper):
        pinned[values.varying] = True

    def padded(values: Values, where_pinned: float) -> Floats:
        return np.where(pinned, where_pinned, np.pad(values.shared, (0, len(pinned) - variables)))

    entries = joined(
        select(Triplets(matrix.rows, matrix.columns, matrix.values.shared), ~withheld[matrix.rows]),
        Triplets(moving, columns[first_parameter:], np.full(len(moving), -1.0)),
    )
    row_lower, row_upper = sides[:, ~withheld[: batch.constraints]]
    model = LinearModel(
        cost=padded(batch.cost, 0.0),
        lower=padded(batch.lower, -np.inf),
        upper=padded(batch.upper, np.inf),
        row_lower=row_lower,
        row_upper=row_upper,
        matrix=replace(entries, rows=(np.cumsum(~withheld) - 1)[entries.rows]),
        integer=np.zeros(len(pinned), bool),
        variable_names=(),
        constraint_names=(),
    )
    # A batch has no cost on its ports.
    return model, Limits(None, pinned, (columns >= variables) & (columns < first_parameter))


def _batch(reduced: LinearModel, back: BatchPostsolve, pinned: Flags, withheld: Flags) -> Batch:
    """Give the reduced model back what was pinned, withheld or made a parameter."""
    batch, left = back.original, back.postsolve.columns
    own = left[left < batch.variables]
    first_parameter = len(own) + len(batch.port_variables)

    def variable_values(given: Values, found: Floats, added: Floats | float = 0.0) -> Values:
        kept, added = given.take(own), np.broadcast_to(added, len(own))
        shared = np.where(pinned[own], kept.shared + added, found[: len(own)])
        return Values(shared, kept.varying, kept.table + added[kept.varying])

    entries = reduced.matrix
    moves = select(entries, entries.columns >= first_parameter)
    rows, places = np.unique(moves.rows, return_inverse=True)
    shifts = np.zeros((batch.count, len(rows)))
    moves = Triplets(places, moves.columns - first_parameter, moves.values)
    subtract_product(shifts, moves, back.parameters)

    def row_values(given: Values, found: Floats) -> Values:
        finite = np.isfinite(found[rows])
        table = found[rows[finite]] + shifts[:, finite]
        return Values.joined([Values(found, rows[finite], table), given.take(back.withheld)])

    entries = select(entries, entries.columns < first_parameter)
    aside = batch.matrix.take(np.flatnonzero(withheld[batch.matrix.rows]))
    aside_rows = len(reduced.row_lower) + (np.cumsum(withheld) - 1)[aside.rows]
    earnings = back.parameters @ reduced.cost[first_parameter:]
    return replace(
        batch,
        cost=variable_values(batch.cost, reduced.cost, reduced.cost[: len(own)]),
        lower=variable_values(batch.lower, reduced.lower),
        upper=variable_values(batch.upper, reduced.upper),
        row_lower=row_values(batch.row_lower, reduced.row_lower),
        row_upper=row_values(batch.row_upper, reduced.row_upper),
        matrix=Entries.joined(
            [
                Entries(entries.rows, entries.columns, Values(entries.values)),
                Entries(aside_rows, np.searchsorted(left, aside.columns), aside.values),
            ]
        ),
        constant=_constants(batch.constant.rows() + reduced.constant + earnings[:, None]),
        variable_names=None,
        constraint_names=None,
        order=None,
    )


def _constants(table: Floats) -> Values:
    """Store one for each block even if all are equal, which may depend on the rank."""
    return Values(np.zeros(1), np.zeros(1, np.int64), table)
