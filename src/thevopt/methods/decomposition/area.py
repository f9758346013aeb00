"""One subproblem of the Lagrangian relaxation: (16) and (17) of Conejo, Nogales and Prieto.

    minimise    f(x, others) - (their duals)' (their linking constraints)
    subject to  the area's own constraints, linking or not

with the others' variables fixed at their last values. An area is a leaf and its share of the hub.
A constraint links, or in the paper is complicating, if it has a variable of another area.

Two terms damp the iteration, and vanish at its end. An own linking constraint may miss its
bounds by `s`, at the cost `dual s + step s^2 / 2`, so its dual moves by `step s` as in (15). And a
spring holds each variable that others see near its last value.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.methods.decomposition.engine import Engine
from thevopt.methods.decomposition.expansions import Expansion, Member
from thevopt.methods.decomposition.pinning import NO_PORTS, with_start
from thevopt.methods.decomposition.programs import constant, diagonal, product, symmetric
from thevopt.problem.batch import Batch, Entries, Values


class Area:
    """Its columns are the leaf's own, then the hub's that it reads or decides. Rows are alike."""

    def __init__(self, member: Member, hub: Batch, variables: Flags, rows: Flags) -> None:
        """`variables` and `rows` mark the hub's that this area decides."""
        self.member, self._engine = member, Engine(1)
        block, matrix = member.block, member.block.matrix
        #: The hub's index of the columns, and of the rows, that follow the leaf's own.
        self.read = np.append(member.read, np.setdiff1d(np.flatnonzero(variables), member.read))
        self.entered = np.append(member.entered, np.setdiff1d(np.flatnonzero(rows), member.entered))
        self.decided = np.append(np.ones(block.variables, bool), variables[self.read])
        self.enforced = np.append(np.ones(block.constraints, bool), rows[self.entered])
        self.linking = np.arange(len(self.enforced)) >= block.constraints
        self.linking[matrix.rows[~self.decided[matrix.columns]]] = True
        self._column = _places(self.read, block.variables, variables)
        self._row = _places(self.entered, block.constraints, rows)
        self._bounds = [
            np.append(own.row(0), shared.row(0)[places])
            for own, shared, places in (
                (block.lower, hub.lower, self.read),
                (block.upper, hub.upper, self.read),
                (block.row_lower, hub.row_lower, self.entered),
                (block.row_upper, hub.row_upper, self.entered),
            )
        ]

    def influence(self, slopes: Floats) -> Floats:
        """Return each column's sum of squares in the constraints that another area enforces.

        For a column that another area decides, it is the sum in those that this one enforces.
        """
        matrix = self.member.block.matrix
        across = self.decided[matrix.columns] != self.enforced[matrix.rows]
        return np.bincount(matrix.columns, across * slopes**2, len(self.decided)).astype(np.float64)

    def solve(
        self, values: Floats, duals: Floats, others: Expansion, springs: Floats, step: float
    ) -> tuple[Floats, Floats] | None:
        """Return new values and duals, of which the decided and the enforced ones count."""
        batch = self._subproblem(values, duals, others, springs, step)
        points = self._engine.solve_nonconvex(batch)
        if not points.solved[0]:
            return None
        return points.values[0, : len(values)], points.duals[0]

    def _subproblem(
        self, values: Floats, duals: Floats, others: Expansion, springs: Floats, step: float
    ) -> Batch:
        block, width, height = self.member.block, len(values), len(duals)
        jacobian = _within(others.jacobian, self._row, self._column)
        held = np.flatnonzero(self.decided)
        hessian = Entries.joined(
            [
                _within(others.hessian, self._column, self._column),
                Entries(held, held, Values(springs[held])),
            ]
        )
        # The others' gradient has priced the constraints that this area enforces instead.
        cost = np.append(
            block.cost.shared, others.gradient[self.read] * self.decided[block.variables :]
        )
        cost += product(jacobian, duals[None, :], width, transpose=True)[0]
        cost -= product(symmetric(hessian), values[None, :], width)[0]
        shift = np.append(np.zeros(block.constraints), others.rows[self.entered])
        shift -= product(jacobian, values[None, :], height)[0]

        soft = np.flatnonzero(self.linking)
        slacks = width + np.arange(len(soft))
        damped = slacks[self.enforced[soft]]
        lower, upper = (np.where(self.decided, side, values) for side in self._bounds[:2])
        row_lower, row_upper = (np.where(self.enforced, s - shift, 0.0) for s in self._bounds[2:])
        subproblem = replace(
            block,
            cost=Values(np.append(cost, duals[soft])),
            lower=Values.joined([Values(lower), constant(-np.inf, len(soft))]),
            upper=Values.joined([Values(upper), constant(np.inf, len(soft))]),
            row_lower=Values(row_lower),
            row_upper=Values(row_upper),
            matrix=Entries.joined([block.matrix, jacobian, diagonal(soft, slacks, 1.0)]),
            hessian=Entries.joined([block.hessian, hessian, diagonal(damped, damped, step)]),
            port_variables=NO_PORTS,
            port_constraints=NO_PORTS,
            variable_names=None,
            constraint_names=None,
            order=None,
        )
        added = np.append(values[block.variables :], np.zeros(len(soft)))
        return with_start(subproblem, self.member.terms.columns, added)


def _places(indices: Integers, first: int, owned: Flags) -> Integers:
    """Return the area's index of each of the hub's unknowns that it owns, and -1 for the rest."""
    places = np.full(len(owned), -1)
    places[indices] = first + np.arange(len(indices))
    return np.where(owned, places, -1)


def _within(entries: Entries, rows: Integers, columns: Integers) -> Entries:
    moved = Entries(rows[entries.rows], columns[entries.columns], entries.values)
    return moved.take(np.flatnonzero((moved.rows >= 0) & (moved.columns >= 0)))
