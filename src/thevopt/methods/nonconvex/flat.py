"""A tree seen as one nonlinear program, each rank holding a part of every vector."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.problem.nonlinear import NonlinearBatch, Terms, add_up
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class Evaluation:
    """The functions at a point, as the user wrote them."""

    #: For each batch, its blocks' own and port variables.
    inputs: Sequence[Floats]
    #: This rank's share.
    objective: float
    rows: Floats


@dataclass(frozen=True)
class Slopes:
    """The first derivatives at a point."""

    gradient: Floats
    #: For each batch, the entries of its blocks' Jacobians.
    jacobians: Sequence[Floats]


class FlatProblem:
    """Variables and rows are each one vector, batch after batch and block after block.

    Every method that evaluates is collective.
    """

    def __init__(self, tree: Tree) -> None:
        self.tree, self.comm, self.batches = tree, tree.comm, tree.batches
        self.terms = [Terms(batch) for batch in self.batches]
        self._variable_ends = np.cumsum([0, *(b.count * b.variables for b in self.batches)])
        self._row_ends = np.cumsum([0, *(b.count * b.constraints for b in self.batches)])
        self.n, self.m = int(self._variable_ends[-1]), int(self._row_ends[-1])
        self.lower, self.upper, self.row_lower, self.row_upper = (
            self.joined(getattr(batch, side).rows() for batch in self.batches)
            for side in ("lower", "upper", "row_lower", "row_upper")
        )
        self.start = self.joined(
            batch.start[None, :]
            if isinstance(batch, NonlinearBatch)
            else np.zeros((1, batch.variables))
            for batch in self.batches
        )

    def joined(self, parts: Iterable[Floats]) -> Floats:
        """Join one array for each batch, which has a row for each block or one for all."""
        full = (
            part if len(part) == batch.count else np.repeat(part, batch.count, axis=0)
            for part, batch in zip(parts, self.batches, strict=True)
        )
        return np.concatenate([np.zeros(0), *(part.ravel() for part in full)])

    def by_variables(self, vector: Floats) -> list[Floats]:
        """Return each batch's part of a vector of variables, with one row per block."""
        return self._split(vector, self._variable_ends)

    def by_rows(self, vector: np.ndarray) -> list[Floats]:
        return self._split(vector, self._row_ends)

    def _split(self, vector: Floats, ends: Integers) -> list[Floats]:
        return [
            vector[start:end].reshape(batch.count, (end - start) // batch.count)
            for batch, start, end in zip(self.batches, ends, ends[1:], strict=False)
        ]

    def spread(self, vector: Floats, *, rows: bool = False) -> list[Floats]:
        """Return each block's own and then port entries of a vector of variables or of rows."""
        parts = self.by_rows(vector) if rows else self.by_variables(vector)
        own = [np.zeros((batch.count, batch.size)) for batch in self.batches]
        for index, (front, part) in enumerate(zip(own, parts, strict=True)):
            front[:, self._own(index, rows)] = part
        return [
            np.concatenate([part, ports[:, self._ports(index, rows) - own[index].shape[1]]], axis=1)
            for index, (part, ports) in enumerate(zip(parts, self.tree.spread(own), strict=True))
        ]

    def collect(self, parts: Sequence[Floats], *, rows: bool = False) -> Floats:
        """Add up the blocks' own and port entries: the transpose of `spread`."""
        fronts = []
        for index, (batch, part) in enumerate(zip(self.batches, parts, strict=True)):
            front = np.zeros((batch.count, batch.size + self.tree.links[index].ports))
            count = batch.constraints if rows else batch.variables
            front[:, self._own(index, rows)] = part[:, :count]
            front[:, self._ports(index, rows)] = part[:, count:]
            fronts.append(front)
        self.tree.collect(fronts)
        return self.joined(front[:, self._own(index, rows)] for index, front in enumerate(fronts))

    def _own(self, index: int, rows: bool) -> slice:
        batch = self.batches[index]
        return slice(batch.variables, batch.size) if rows else slice(batch.variables)

    def _ports(self, index: int, rows: bool) -> Integers:
        batch, link = self.batches[index], self.tree.links[index]
        return (
            link.row_places[batch.constraints :] if rows else link.column_places[batch.variables :]
        )

    def evaluate(self, x: Floats) -> Evaluation:
        inputs = self.spread(x)
        with self.comm.shared_errors():
            values = [terms.values(v) for terms, v in zip(self.terms, inputs, strict=True)]
        objective = sum(b.weights @ each for b, (each, _) in zip(self.batches, values, strict=True))
        return Evaluation(inputs, float(objective), self.collect([r for _, r in values], rows=True))

    def differentiate(self, at: Evaluation) -> Slopes:
        with self.comm.shared_errors():
            parts = [terms.derivatives(v) for terms, v in zip(self.terms, at.inputs, strict=True)]
        weighted = [b.weights[:, None] * g for b, (g, _) in zip(self.batches, parts, strict=True)]
        return Slopes(self.collect(weighted), [jacobian for _, jacobian in parts])

    def hessians(self, at: Evaluation, factor: float, prices: Sequence[Floats]) -> list[Floats]:
        """Return the entries of each batch's Lagrangian. `prices` are the spread multipliers."""
        with self.comm.shared_errors():
            return [
                terms.hessian(v, factor * terms.batch.weights, multipliers)
                for terms, v, multipliers in zip(self.terms, at.inputs, prices, strict=True)
            ]

    def transposed_product(self, jacobians: Sequence[Floats], prices: Sequence[Floats]) -> Floats:
        """Return J' y, given y spread."""
        return self.collect(
            [
                add_up(matrix.columns, entries * y.take(matrix.rows, axis=1), terms.columns)
                for terms, entries, y in zip(self.terms, jacobians, prices, strict=True)
                for matrix in [terms.batch.matrix]
            ]
        )

    def product(self, jacobians: Sequence[Floats], inputs: Sequence[Floats]) -> Floats:
        """Return J x, given x spread."""
        parts = [
            add_up(matrix.rows, entries * v.take(matrix.columns, axis=1), terms.rows)
            for terms, entries, v in zip(self.terms, jacobians, inputs, strict=True)
            for matrix in [terms.batch.matrix]
        ]
        return self.collect(parts, rows=True)

    def row_norms(self, jacobians: Sequence[Floats]) -> Floats:
        """Return the length of each row of the Jacobian's entries."""
        squares = [
            add_up(terms.batch.matrix.rows, entries**2, terms.rows)
            for terms, entries in zip(self.terms, jacobians, strict=True)
        ]
        return np.sqrt(self.collect(squares, rows=True))

    def name(self, place: int, *, rows: bool = False) -> str:
        """Say which variable or constraint of which block an entry of a vector is."""
        ends = self._row_ends if rows else self._variable_ends
        index = int(np.searchsorted(ends, place, side="right")) - 1
        batch = self.batches[index]
        block, own = divmod(
            int(place - ends[index]), batch.constraints if rows else batch.variables
        )
        what = (
            f"constraint {batch.constraint_name(own)}"
            if rows
            else f"variable {batch.variable_name(own)}"
        )
        return f"{what} of block {batch.block_name(block)}"
