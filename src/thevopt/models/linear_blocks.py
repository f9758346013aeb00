"""Cutting a whole model into the batches of a structure, and giving them to ranks."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.linear import LinearModel
from thevopt.partition.graph import consecutive
from thevopt.partition.pattern import Pattern
from thevopt.partition.structure import Structure
from thevopt.problem.batch import Batch, Entries, Values


def pattern_of(model: LinearModel) -> Pattern:
    matrix, hessian, variables = model.matrix, model.hessian, len(model.cost)
    coupling = hessian.rows != hessian.columns
    return Pattern(
        variables,
        len(model.row_lower),
        np.concatenate([matrix.columns, hessian.columns[coupling]]).astype(np.int64),
        np.concatenate([matrix.rows + variables, hessian.rows[coupling]]).astype(np.int64),
    )


def owners(structure: Structure, work: Floats, ranks: int) -> Integers:
    """Deal the leaves in order, given each vertex's work. A parent lives with its first leaf."""
    leaves = np.array(structure.leaves())
    loads = np.bincount(structure.blocks, work, len(structure.paths))[leaves]
    dealt = np.arange(ranks) if len(leaves) == ranks else consecutive(loads, ranks)
    result = dealt[np.searchsorted(leaves, np.arange(len(structure.paths)))]
    result[0] = 0
    return result


@dataclass(frozen=True)
class Members:
    """The variables, or the constraints, sorted by block."""

    blocks: Integers
    order: Integers
    starts: Integers
    #: The index of each within its block.
    places: Integers

    @staticmethod
    def of(structure: Structure, vertices: slice) -> Members:
        blocks = structure.blocks[vertices]
        keys = [blocks] if structure.order is None else [structure.order[vertices], blocks]
        order = np.lexsort(keys)
        starts = np.searchsorted(blocks[order], np.arange(len(structure.paths) + 1))
        places = np.empty(len(blocks), np.int64)
        places[order] = np.arange(len(blocks)) - starts[blocks[order]]
        return Members(blocks, order, starts, places)

    def within(self, block: int) -> Integers:
        return self.order[self.starts[block] : self.starts[block + 1]]


class Cutter:
    """A model's vectors by block. `bare` batches have these and no matrices."""

    def __init__(self, model: LinearModel, structure: Structure, named: bool) -> None:
        self.model, self.paths, self.named = model, structure.paths, named
        self.columns = Members.of(structure, slice(len(model.cost)))
        self.rows = Members.of(structure, slice(len(model.cost), None))

    def bare(self, block: int) -> Batch:
        model, path = self.model, self.paths[block]
        columns, rows = self.columns.within(block), self.rows.within(block)
        return Batch(
            paths=np.array([path], np.int32).reshape(1, len(path)),
            weights=np.ones(1),
            cost=Values(model.cost[columns]),
            lower=Values(model.lower[columns]),
            upper=Values(model.upper[columns]),
            row_lower=Values(model.row_lower[rows]),
            row_upper=Values(model.row_upper[rows]),
            matrix=Entries(),
            constant=Values(np.array([0.0 if block else model.constant])),
            variable_names=_picked(model.variable_names, columns) if self.named else None,
            constraint_names=_picked(model.constraint_names, rows) if self.named else None,
        )


class MatrixCutter(Cutter):
    """Also the matrices: an entry belongs to the deeper of the two blocks that it joins."""

    def __init__(self, model: LinearModel, structure: Structure, named: bool) -> None:
        super().__init__(model, structure, named)
        matrix, hessian, columns = model.matrix, model.hessian, self.columns
        depths = np.array([len(path) for path in structure.paths])
        of_matrix = np.maximum(self.rows.blocks[matrix.rows], columns.blocks[matrix.columns])
        of_hessian = np.maximum(columns.blocks[hessian.rows], columns.blocks[hessian.columns])
        rows, self.entered = _localised(self.rows, matrix.rows, of_matrix, depths)
        variables, self.read = _localised(
            columns,
            np.concatenate([matrix.columns, hessian.rows, hessian.columns]),
            np.concatenate([of_matrix, of_hessian, of_hessian]),
            depths,
        )
        one, other = variables[len(matrix) :].reshape(2, -1)
        count = len(depths)
        self.matrices = _split(of_matrix, rows, variables[: len(matrix)], matrix.values, count)
        self.hessians = _split(
            of_hessian, np.maximum(one, other), np.minimum(one, other), hessian.values, count
        )

    def batch(self, block: int) -> Batch:
        return replace(
            self.bare(block),
            matrix=_copied(self.matrices[block]),
            hessian=_copied(self.hessians[block]),
            port_variables=self.read[block].copy(),
            port_constraints=self.entered[block].copy(),
        )


def _picked(names: Sequence[str], indices: Integers) -> list[str]:
    return [names[index] for index in indices.tolist()]


def _localised(
    members: Members, indices: Integers, blocks: Integers, depths: Integers
) -> tuple[Integers, list[Integers]]:
    """Return each index as its entry's block sees it, own or port, and each block's ports."""
    local, total = members.places[indices], max(len(members.blocks), 1)
    foreign = np.flatnonzero(members.blocks[indices] != blocks)
    users = blocks[foreign]
    sorted_places = members.starts[members.blocks[indices[foreign]]] + local[foreign]
    pairs, port = np.unique(users * total + sorted_places, return_inverse=True)
    firsts = np.searchsorted(pairs, np.arange(len(depths)) * total)
    local[foreign] = np.diff(members.starts)[users] + port - firsts[users]
    used = members.order[pairs % total]
    ports = np.column_stack([depths[members.blocks[used]], members.places[used]])
    return local, np.split(ports, firsts[1:])


_Triple = tuple[Integers, Integers, Floats]


def _split(
    blocks: Integers, rows: Integers, columns: Integers, values: Floats, count: int
) -> list[_Triple]:
    """Sort entries by block, row and column, so that equal patterns give equal arrays."""
    heights = np.zeros(count, np.int64)
    np.maximum.at(heights, blocks, rows + 1)
    lines = (np.cumsum(heights) - heights)[blocks] + rows
    order = np.argsort(lines * (columns.max(initial=0) + 1) + columns, kind="stable")
    ends = np.searchsorted(blocks[order], np.arange(count + 1)).tolist()
    rows, columns, values = rows[order], columns[order], values[order]
    return [(rows[a:b], columns[a:b], values[a:b]) for a, b in itertools.pairwise(ends)]


def _copied(triple: _Triple) -> Entries:
    """Copy, since a view would keep the whole model's arrays alive."""
    rows, columns, values = triple
    return Entries(rows.copy(), columns.copy(), Values(values.copy()))
