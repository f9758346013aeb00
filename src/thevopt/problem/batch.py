"""Blocks with one sparsity pattern, with what they share stored once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from thevopt.arrays import Floats, Integers

Selection = slice | Integers
_JOINED_ROWS = 128


@dataclass(frozen=True)
class Values:
    """One vector for each block of a batch.

    Block `b` has `shared`, with `table[b]` in place of the positions `varying`.
    """

    shared: Floats
    varying: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    table: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @staticmethod
    def of(rows: Floats) -> Values:
        """Compress an array with one row per block."""
        varying = np.flatnonzero((rows != rows[0]).any(axis=0))
        return Values(rows[0].copy(), varying, np.ascontiguousarray(rows[:, varying]))

    def __len__(self) -> int:
        return len(self.shared)

    def rows(self, blocks: Selection = slice(None)) -> Floats:
        """Return one row per block, or a single read-only row that broadcasts if none differs."""
        if not len(self.varying):
            return np.broadcast_to(self.shared, (1, len(self)))
        table = self.table[blocks]
        rows = np.tile(self.shared, (len(table), 1))
        rows[:, self.varying] = table
        return rows

    def row(self, block: int) -> Floats:
        return self.rows(slice(block, block + 1))[0].copy()

    def extremes(self) -> tuple[Floats, Floats]:
        """Return the least and the greatest value at each position."""
        least, greatest = self.shared.copy(), self.shared.copy()
        if len(self.varying):
            least[self.varying] = _down_columns(np.minimum, self.table)
            greatest[self.varying] = _down_columns(np.maximum, self.table)
        return least, greatest

    def magnitudes(self) -> Floats:
        """Return the largest absolute value at each position."""
        least, greatest = self.extremes()
        return np.maximum(-least, greatest)

    def subset(self, blocks: Selection) -> Values:
        return replace(self, table=self.table[blocks]) if len(self.varying) else self

    def take(self, positions: Integers) -> Values:
        """Return the values at some positions."""
        column = np.full(len(self), -1)
        column[self.varying] = np.arange(len(self.varying))
        column = column[positions]
        varying = np.flatnonzero(column >= 0)
        return Values(self.shared[positions], varying, self.table[:, column[varying]])

    def mapped(self, function: Callable[[Floats], Floats]) -> Values:
        """Apply an elementwise function."""
        return Values(function(self.shared), self.varying, function(self.table))

    def scaled(self, factors: Floats | float) -> Values:
        spread = np.broadcast_to(factors, self.shared.shape)
        return Values(self.shared * spread, self.varying, self.table * spread[self.varying])

    @staticmethod
    def joined(pieces: Sequence[Values]) -> Values:
        """Concatenate the vectors of each block."""
        shared = np.concatenate([piece.shared for piece in pieces])
        starts = np.cumsum([0] + [len(piece) for piece in pieces])
        varied = [(start, p) for start, p in zip(starts, pieces, strict=False) if len(p.varying)]
        if not varied:
            return Values(shared)
        varying = np.concatenate([start + piece.varying for start, piece in varied])
        return Values(shared, varying, np.hstack([piece.table for _, piece in varied]))


def _down_columns(operation: np.ufunc, table: Floats) -> Floats:
    """Reduce each column. NumPy pays for every row, so many short rows are joined first."""
    whole = len(table) - len(table) % _JOINED_ROWS
    if whole and table.flags.c_contiguous:
        joined = operation.reduce(table[:whole].reshape(whole // _JOINED_ROWS, -1))
        table = np.concatenate([joined.reshape(_JOINED_ROWS, -1), table[whole:]])
    return operation.reduce(table)


@dataclass(frozen=True)
class Entries:
    """A sparse matrix for each block of a batch. Entries at one place add up."""

    rows: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    columns: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    values: Values = field(default_factory=lambda: Values(np.zeros(0)))

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, positions: Integers) -> Entries:
        return Entries(self.rows[positions], self.columns[positions], self.values.take(positions))

    def subset(self, blocks: Selection) -> Entries:
        return replace(self, values=self.values.subset(blocks))

    @staticmethod
    def joined(pieces: Sequence[Entries]) -> Entries:
        return Entries(
            np.concatenate([piece.rows for piece in pieces]),
            np.concatenate([piece.columns for piece in pieces]),
            Values.joined([piece.values for piece in pieces]),
        )


def _no_ports() -> Integers:
    return np.zeros((0, 2), np.int64)


@dataclass(frozen=True)
class Batch:
    """Blocks at one depth of the tree that share a pattern and live on one rank.

    With `v` a block's own variables followed by its port variables, it adds

        weight * (constant + cost' x + 1/2 v' hessian v)

    to the objective. The rows of `matrix v` are its own constraints, followed by its terms in
    its port constraints. Weights never apply to constraints.
    """

    #: (blocks, depth): each block's index among its siblings, after those of its ancestors.
    paths: Integers
    #: Absolute, so a scenario's is its probability and not a conditional one.
    weights: Floats
    cost: Values
    lower: Values
    upper: Values
    row_lower: Values
    row_upper: Values
    matrix: Entries
    #: One triangle: an entry off the diagonal stands for its mirror image too.
    hessian: Entries = field(default_factory=Entries)
    constant: Values = field(default_factory=lambda: Values(np.zeros(1)))
    #: (ports, 2): the depth of an ancestor, and the index of its variable or constraint.
    port_variables: Integers = field(default_factory=_no_ports)
    port_constraints: Integers = field(default_factory=_no_ports)
    variable_names: Sequence[str] | None = None
    constraint_names: Sequence[str] | None = None
    #: A block's name from its path.
    naming: Callable[[tuple[int, ...]], str] | None = None
    #: An order in which to eliminate the variables and constraints, if the model knows a good one.
    order: Integers | None = None

    @property
    def count(self) -> int:
        return len(self.paths)

    @property
    def depth(self) -> int:
        return int(self.paths.shape[1])

    @property
    def variables(self) -> int:
        return len(self.cost)

    @property
    def constraints(self) -> int:
        return len(self.row_lower)

    @property
    def size(self) -> int:
        """The unknowns of one block: its variables, then its constraints' multipliers."""
        return self.variables + self.constraints

    def path(self, block: int) -> tuple[int, ...]:
        return tuple(self.paths[block].tolist())

    def block_name(self, block: int) -> str:
        path = self.path(block)
        return self.naming(path) if self.naming else default_block_name(path)

    def variable_name(self, index: int) -> str:
        return f"x{index}" if self.variable_names is None else self.variable_names[index]

    def constraint_name(self, index: int) -> str:
        return f"c{index}" if self.constraint_names is None else self.constraint_names[index]

    def subset(self, blocks: Selection) -> Batch:
        return replace(
            self,
            paths=self.paths[blocks],
            weights=self.weights[blocks],
            cost=self.cost.subset(blocks),
            lower=self.lower.subset(blocks),
            upper=self.upper.subset(blocks),
            row_lower=self.row_lower.subset(blocks),
            row_upper=self.row_upper.subset(blocks),
            matrix=self.matrix.subset(blocks),
            hessian=self.hessian.subset(blocks),
            constant=self.constant.subset(blocks),
        )

    def negated(self) -> Batch:
        """Return the batch with the opposite objective."""
        hessian = replace(self.hessian, values=self.hessian.values.scaled(-1.0))
        constant = self.constant.scaled(-1.0)
        return replace(self, cost=self.cost.scaled(-1.0), hessian=hessian, constant=constant)


def default_block_name(path: tuple[int, ...]) -> str:
    return ".".join(map(str, path)) or "root"
