"""What each block tells the others in a Lagrangian relaxation, and who decides the hub's part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.methods.decomposition.programs import program
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.nonlinear import NonlinearBatch, Terms

#: How much an entry outside the hub's constraints counts in a block's claim to a variable.
_WEAK_CLAIM = 1e-6
_NOBODY = -1


class Member:
    """One block with its weight multiplied in, and the hub's index of its columns and rows.

    The hub itself is a member that has nothing of its own.
    """

    def __init__(self, block: Batch, read: Integers, entered: Integers) -> None:
        weight = float(block.weights[0])
        block = replace(
            block,
            weights=np.ones(1),
            cost=Values(weight * block.cost.row(0)),
            constant=Values(weight * block.constant.row(0)),
            hessian=replace(block.hessian, values=block.hessian.values.scaled(weight)),
        )
        if isinstance(block, NonlinearBatch):
            block = replace(block, sign=weight * block.sign)
        self.block, self.terms, self.read, self.entered = block, Terms(block), read, entered
        #: The hub's index of every column and of every row, or -1 for the block's own.
        self.columns = np.append(np.full(self.terms.columns - len(read), -1), read)
        self.rows = np.append(np.full(self.terms.rows - len(entered), -1), entered)


@dataclass(frozen=True)
class Expansion:
    """Some members' terms to second order in the hub's variables, all else being fixed."""

    #: Their terms in the hub's constraints, and the gradient of their part of the Lagrangian.
    rows: Floats
    gradient: Floats
    jacobian: Entries
    #: The lower triangle.
    hessian: Entries


class Expansions:
    """Packs an expansion into a vector of one layout for all members, so that they add up.

    Making one is collective.
    """

    def __init__(self, comm: Communicator, members: Sequence[Member], hub: Batch) -> None:
        self._n, self._m = hub.variables, hub.constraints
        self._keys = []
        for kind in range(2):
            own = [np.zeros(0, np.int64), *(self._places(member)[kind] for member in members)]
            keys = np.unique(np.concatenate(comm.allgather(np.unique(np.concatenate(own)))))
            self._keys.append(keys[keys >= 0])
        self.length = self._m + self._n + sum(map(len, self._keys))

    def _places(self, member: Member) -> tuple[Integers, Integers]:
        """Return a key for each entry of the Jacobian and the Hessian: -1 outside the hub."""
        matrix, hessian = member.block.matrix, member.block.hessian
        one, other = member.columns[hessian.rows], member.columns[hessian.columns]
        pairs = (
            (member.rows[matrix.rows], member.columns[matrix.columns]),
            (np.maximum(one, other), np.minimum(one, other)),
        )
        first, second = (np.where((r >= 0) & (c >= 0), r * self._n + c, -1) for r, c in pairs)
        return first, second

    def packed(self, member: Member, values: Floats, duals: Floats) -> Floats:
        """Expand a member at the values of all its columns and the duals of all its rows."""
        terms, matrix, v = member.terms, member.block.matrix, values[None, :]
        (gradient,), (slopes,) = terms.derivatives(v)
        gradient = gradient - np.bincount(matrix.columns, slopes * duals[matrix.rows], len(values))
        (bends,) = terms.hessian(v, np.ones(1), -duals[None, :])
        parts = [
            _sums(member.rows, terms.values(v)[1][0], self._m),
            _sums(member.columns, gradient, self._n),
        ]
        for keys, own, entries in zip(
            self._keys, self._places(member), (slopes, bends), strict=True
        ):
            places = np.where(own >= 0, np.searchsorted(keys, own), -1)
            parts.append(_sums(places, entries, len(keys)))
        return np.concatenate(parts)

    def unpacked(self, vector: Floats) -> Expansion:
        rows, gradient, *entries = np.split(
            vector, np.cumsum([self._m, self._n, len(self._keys[0])])
        )
        jacobian, hessian = (
            Entries(keys // self._n, keys % self._n, Values(values))
            for keys, values in zip(self._keys, entries, strict=True)
        )
        return Expansion(rows, gradient, jacobian, hessian)


def hub_member(comm: Communicator, hub: Batch) -> Member:
    """Return the hub on rank 0, which has its functions, and elsewhere a member with no terms."""
    if comm.rank > 0:
        none = np.zeros(0)
        hub = program(none, (none, none), (none, none), Entries())
    return Member(hub, np.arange(hub.variables), np.arange(hub.constraints))


def owners(
    comm: Communicator,
    leaves: Sequence[tuple[int, Member, Floats]],
    whole: Expansion,
) -> tuple[Integers, Integers]:
    """Give each of the hub's variables, and each of its constraints, to a leaf. Collective.

    `leaves` have their numbers and the entries of their Jacobians. A variable goes to the leaf
    that is most strongly tied to it, so a boundary bus goes to the area with its stiffest lines.
    A constraint follows its largest entry, and so does a variable that no leaf reads.
    """
    n, m = len(whole.gradient), len(whole.rows)
    claims = [(number, _claims(member, slopes, n, m)) for number, member, slopes in leaves]
    best = comm.allreduce(np.max([np.zeros(n + m), *(each for _, each in claims)], axis=0), "max")
    first = np.full(n + m, np.inf)
    for number, each in claims:
        first = np.where((each == best) & (best > 0.0), np.minimum(first, number), first)
    first = comm.allreduce(first, "min")
    variables, claimed = np.split(np.where(first < np.inf, first, _NOBODY).astype(np.int64), [n])
    rows = np.full(m, _NOBODY)
    entries = whole.jacobian.take(np.argsort(np.abs(whole.jacobian.values.shared), kind="stable"))
    _follow(rows, entries.rows, variables[entries.columns])
    rows = np.where(rows == _NOBODY, claimed, rows)
    while _follow(variables, entries.columns, rows[entries.rows]):
        _follow(rows, entries.rows, variables[entries.columns])
    return variables.clip(0), rows.clip(0)


def _claims(member: Member, slopes: Floats, n: int, m: int) -> Floats:
    rows = member.rows[member.block.matrix.rows]
    columns = member.columns[member.block.matrix.columns]
    on_variables = _sums(columns, np.abs(slopes) * np.where(rows >= 0, 1.0, _WEAK_CLAIM), n)
    claims = np.append(on_variables, _sums(rows, np.abs(slopes), m))
    claims[np.append(member.read, n + member.entered)] += np.finfo(float).tiny
    return claims


def _follow(owned: Integers, places: Integers, leaders: Integers) -> bool:
    """Give each place without an owner that of its last entry. Tell whether there was any."""
    known = np.flatnonzero((owned[places] == _NOBODY) & (leaders != _NOBODY))[::-1]
    found, last = np.unique(places[known], return_index=True)
    owned[found] = leaders[known[last]]
    return bool(len(found))


def _sums(places: Integers, values: Floats, length: int) -> Floats:
    """Add up values by their places, leaving out those at -1."""
    return np.bincount(places + 1, values, length + 1)[1:].astype(np.float64)
