"""A tree's matrix as a distributed PETSc matrix, whose rows live with their blocks."""

from __future__ import annotations

from typing import Any

import numpy as np

from thevopt.arrays import Flags, Floats
from thevopt.factor.coordinates import CoordinateMatrix
from thevopt.factor.part import Part
from thevopt.kkt.matrix import TreeMatrix

#: A variable without any curvature counts as having this much.
_SMALLEST_PIVOT = 1e-20


class Assembly:
    """The symmetric matrix `sqrt(W) (K + diagonal) inv(sqrt(W))`, for the weights `W`.

    Its plain norm is the weighted one in which a method measures residuals. A rank numbers its
    unknowns block by block, without the spare lanes, and the root's come first of all. The
    pattern is allocated once. Methods are collective unless they say otherwise.
    """

    def __init__(self, matrix: TreeMatrix) -> None:
        self.matrix, self.comm = matrix, matrix.comm
        parts, layout = matrix.parts, matrix.layout
        ends = np.cumsum([0] + [part.tiling.count * part.size for part in parts])
        self.size = int(ends[-1])
        self.first = sum(self.comm.allgather(self.size)[: self.comm.rank])
        #: How many unknowns the root has.
        self.root: int = self.comm.share(0 if self.comm.rank else parts[0].size)
        #: For each batch, the local number of each block's unknowns.
        self.numbers = [
            np.arange(start, end).reshape(part.tiling.count, part.size)
            for part, start, end in zip(parts, ends, ends[1:], strict=False)
        ]
        self._layout, places = layout, np.arange(layout.size)
        self._places = _joined([tiling.get(places) for tiling in layout.tilings], int)
        self._sources = layout.pack([1.0 * each for each in self.numbers]).astype(np.int64)
        #: The square root of each unknown's weight.
        self.units = np.sqrt(layout.weights()[self._places])
        self.signs = _joined([np.tile(part.signs, part.tiling.count) for part in parts], float)
        self.firm = _joined([np.tile(part.firm, part.tiling.count) for part in parts], bool)

        rows, columns = (
            each.astype(np.int64) for each in self._ends(self.first + np.arange(self.size))
        )
        weights = [np.repeat(p.weights[: p.tiling.count], len(p.rows)) for p in parts]
        self._factors = _joined(weights, float) / np.multiply(*self._ends(self.units))
        self._mirrored = np.flatnonzero(rows != columns)
        diagonal = self.first + np.arange(self.size)
        self._whole = CoordinateMatrix(
            self.comm,
            self.size,
            np.concatenate([rows, columns[self._mirrored], diagonal]),
            np.concatenate([columns, rows[self._mirrored], diagonal]),
            "KKT matrix",
        )
        border, opposite = self._kinds()
        # Two ports of a deep block may be one of the root's and one of another ancestor's.
        crossing = (rows < self.root) != (columns < self.root)
        swapped = crossing & (columns < rows)
        rows, columns = np.where(swapped, columns, rows), np.where(swapped, rows, columns)
        self._border = np.flatnonzero(border | crossing)
        self._border_opposite = opposite[self._border]
        self._coupling = CoordinateMatrix(
            self.comm, self.size, columns[self._border], rows[self._border], "blocks by ports"
        )
        self._saddle = np.flatnonzero(opposite & ~border)
        ends = np.stack([rows[self._saddle], columns[self._saddle]]) - self.first
        self._variables, self._constraints = np.where(self.signs[ends[0]] > 0, ends, ends[::-1])
        self._in, self._out = self.mat.createVecs()
        #: The method's own array, as of the latest `refill`.
        self.diagonal = np.zeros(0)
        #: Rough sizes of each pivot within its block, and of what the equivalents of
        #: a port's blocks would add to its diagonal.
        self.pivots, self.equivalents = np.ones(self.size), np.zeros(self.size)

    @property
    def mat(self) -> Any:
        return self._whole.mat

    def refill(self, diagonal: Floats) -> None:
        self.diagonal = diagonal
        values = _joined([_block_values(part) for part in self.matrix.parts], float)
        values *= self._factors
        self._whole.refill(np.concatenate([values, values[self._mirrored], diagonal[self._places]]))
        self.mat.getDiagonal(self._out)
        self.pivots = np.maximum(np.abs(self._out.array_r), _SMALLEST_PIVOT)
        terms = values[self._saddle] ** 2 / self.pivots[self._variables]
        self.pivots += np.bincount(self._constraints, terms, self.size)
        border = values[self._border]
        self._coupling.refill(border**2 * self._border_opposite)
        self.equivalents = self.to_ports(1.0 / self.pivots)
        self._coupling.refill(border)

    def side(self, vector: Floats) -> Floats:
        """Return the right-hand side that belongs to one of the tree's matrix. Local."""
        return vector[self._places] * self.units

    def write(self, solution: Floats, vector: Floats) -> None:
        """Turn a solution into one of the tree's matrix. Local."""
        self._layout.take(solution / self.units, self._sources, vector)

    def multiply(self, values: Floats) -> Floats:
        return self._product(self.mat.mult, values)

    def from_ports(self, values: Floats) -> Floats:
        """Return `B p` in each block's rows, for the values `p` of its ports."""
        return self._product(self._coupling.mat.mult, values)

    def to_ports(self, values: Floats) -> Floats:
        """Return the sum of `B' x` in the ports' rows, for the blocks' values `x`."""
        return self._product(self._coupling.mat.multTranspose, values)

    def close(self) -> None:
        self._in.destroy()
        self._out.destroy()
        self._coupling.close()
        self._whole.close()

    def _product(self, operation: Any, values: Floats) -> Floats:
        self._in.array[:] = values
        operation(self._in, self._out)
        return self._out.array_r.copy()

    def _ends(self, values: np.ndarray) -> tuple[Floats, Floats]:
        """Return the value at the row, and at the column, of each block's entries. Collective."""
        own = [values[each].astype(np.float64) for each in self.numbers]
        fronts = map(np.hstack, zip(own, self.matrix.tree.spread(own), strict=True))
        pairs = list(zip(fronts, self.matrix.parts, strict=True))
        return (
            _joined([front[:, part.rows] for front, part in pairs], float),
            _joined([front[:, part.columns] for front, part in pairs], float),
        )

    def _kinds(self) -> tuple[Flags, Flags]:
        """Tell which entries join a block to its ports, and which its variables to constraints."""
        border, opposite = [], []
        for part, link in zip(self.matrix.parts, self.matrix.tree.links, strict=True):
            variable = np.append(part.signs > 0, np.arange(part.ports) < link.variable_ports)
            inside = part.columns < part.size
            border.append(np.tile(inside & (part.rows >= part.size), part.tiling.count))
            mixed = inside & (variable[part.rows] != variable[part.columns])
            opposite.append(np.tile(mixed, part.tiling.count))
        return _joined(border, bool), _joined(opposite, bool)


def _block_values(part: Part) -> Floats:
    """Return each block's entries, with one row per block."""
    tiling = part.tiling
    values = np.tile(part.shared, (tiling.count, 1))
    lanes = part.table.transpose(0, 2, 1).reshape(tiling.groups * tiling.width, len(part.varying))
    values[:, part.varying] = lanes[: tiling.count]
    return values


def _joined(arrays: list[np.ndarray], kind: type) -> np.ndarray:
    return np.concatenate([np.zeros(0, kind), *(each.ravel() for each in arrays)])
