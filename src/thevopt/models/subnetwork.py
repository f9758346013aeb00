"""A piece of a resistive network as a block.

The node voltages `v` of a network minimise its co-content, which is the dual of Bertsekas's (3):

    sum over resistors of 1/2 g (v_a - v_b)^2  -  sum over nodes of injected current times v

A block's variables are its nodes' voltages less their supply's, and its ports are the separator
nodes that it touches.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.tree import Tree

_DEPTH_SHIFT = 40


def place(depth: Any, index: Any) -> Integers:
    """Pack a node's block's depth, and its index in that block, into one number."""
    return (np.asarray(depth, np.int64) << _DEPTH_SHIFT) + index


def unpacked(places: Integers) -> Integers:
    """Return places as a batch's ports: one row of depth and index for each."""
    return np.column_stack(np.divmod(places, 1 << _DEPTH_SHIFT))


class Names(Sequence[str]):
    """Names that are made when they are asked for."""

    def __init__(self, name: Callable[[int], str], numbers: Integers) -> None:
        self._name, self._numbers = name, numbers

    def __len__(self) -> int:
        return len(self._numbers)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Names(self._name, self._numbers[index])
        return self._name(int(self._numbers[index]))

    def __iter__(self) -> Iterator[str]:
        return map(self._name, map(int, self._numbers))


@dataclass(frozen=True)
class Subnetwork:
    path: tuple[int, ...]
    names: Sequence[str]
    #: Each resistor's ends, as places in this block or in its ancestors.
    tails: Integers
    heads: Integers
    conductances: Floats
    #: Each own node's conductance to ground, and the current into it.
    shunt: Floats
    injection: Floats
    constant: float = 0.0
    #: An order in which to eliminate the nodes, if one is known.
    order: Integers | None = None

    def batch(self, unit: int | None = None) -> Batch:
        """Return the block.

        With `unit`, the injections multiply that variable of the root, which stands for the
        number 1. The equivalent at the root then holds the linear term as its last row.
        """
        n, start = len(self.shunt), place(len(self.path), 0)
        ends = np.concatenate([self.tails, self.heads]) - start
        outside = np.flatnonzero(ends < 0)
        units = np.array([] if unit is None or not self.path else [unit], np.int64)
        ports = np.union1d(ends[outside] + start, units)
        ends[outside] = n + np.searchsorted(ports, ends[outside] + start)
        tails, heads = ends.reshape(2, -1)
        everything = np.arange(n + len(ports))
        diagonal = np.zeros(len(everything))
        diagonal[:n] = self.shunt
        for end in (tails, heads):
            diagonal += np.bincount(end, self.conductances, len(everything))
        rows, columns = (
            [everything, np.maximum(tails, heads)],
            [everything, np.minimum(tails, heads)],
        )
        values = [diagonal, -self.conductances]
        if unit is not None:
            fed = np.flatnonzero(self.injection)
            rows.append(np.full(len(fed), n + np.searchsorted(ports, unit) if self.path else unit))
            columns.append(fed)
            values.append(-self.injection[fed])
        return Batch(
            paths=np.array([self.path], np.int32).reshape(1, len(self.path)),
            weights=np.ones(1),
            cost=Values(-self.injection if unit is None else np.zeros(n)),
            lower=Values(np.full(n, -np.inf)),
            upper=Values(np.full(n, np.inf)),
            row_lower=Values(np.zeros(0)),
            row_upper=Values(np.zeros(0)),
            matrix=Entries(),
            hessian=Entries(
                np.concatenate(rows), np.concatenate(columns), Values(np.concatenate(values))
            ),
            constant=Values(np.array([self.constant])),
            port_variables=unpacked(ports),
            variable_names=self.names,
            order=self.order,
        )


def root_matrix(tree: Tree) -> Floats:
    """Return the Norton equivalent of a tree of subnetworks at its root, on rank 0. Collective."""
    from thevopt.kkt.matrix import Piece, TreeMatrix, saddle_entries
    from thevopt.kkt.thevenin import TheveninSolver

    pieces = [Piece(saddle_entries(*each)) for each in zip(tree.batches, tree.links, strict=True)]
    matrix = TreeMatrix(tree, pieces)
    with closing(TheveninSolver(matrix)) as solver:
        return solver.equivalent(matrix.layout.zeros())
