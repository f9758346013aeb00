"""The region of the linking variables in which one block's basis stays feasible.

The block's LP is `W w = -b(y)` with bounds on `w`, where `w` is its variables and then its rows'
activities. For a basis `B`, and `s` a move of the other unknowns off their bounds,

    w_B(y + dy, s) = w_B(y) - inv(B) (J dy + N s)

and the bounds on `w_B` are the patch's constraints in the master: equations (6) and (14) of
the paper.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers

#: How many of a block's violated constraints, or of its wrongly priced unknowns, join at a time.
_AT_A_TIME = 8
#: The simplex method's tolerance: a smaller violation of a bound is none.
_FEASIBLE = 1e-7
#: Smaller entries of `inv(B) J` are rounding error, and would make the master degenerate.
_NOISE = 1e-11


@dataclass(frozen=True)
class Vertex:
    """A block's optimal basic solution, unweighted."""

    basis: Integers
    unknowns: Floats
    duals: Floats


@dataclass(frozen=True)
class Standard:
    """A block's LP: the sparse matrix `W`, and the cost and bounds of `w`."""

    matrix: Any
    cost: Floats
    lower: Floats
    upper: Floats


class Patch:
    """One block's part in the master QP. The master holds only the constraints that it needs."""

    def __init__(self, lp: Standard, vertex: Vertex, jacobian: Floats, ports: Integers) -> None:
        from scipy.sparse.linalg import splu

        self.lp, self.vertex, self.ports = lp, vertex, ports
        self._factors = splu(lp.matrix[:, vertex.basis]) if len(vertex.basis) else None
        #: The derivative of the basic unknowns by the ports, and then by each released direction.
        self.slopes = self._response(jacobian)
        self._levels = vertex.unknowns[vertex.basis]
        self._shift = np.zeros(len(vertex.basis))
        self._room = (
            np.minimum(lp.lower - vertex.unknowns, 0.0),
            np.maximum(lp.upper - vertex.unknowns, 0.0),
        )
        #: The basic unknowns whose bounds the master holds.
        self.held = np.zeros(0, np.int64)
        #: One column for each direction in which nonbasic unknowns may leave their bounds.
        self.released = np.zeros((len(lp.cost), 0))
        self._single = np.zeros(len(lp.cost), bool)
        #: The rows' duals once the master's multipliers are counted: equation (7).
        self.duals = vertex.duals
        self._transposed = lp.matrix.T

    def sides(self, rows: Integers | slice) -> tuple[Floats, Floats]:
        """Return how far some basic unknowns may fall and rise."""
        below, above = (room[self.vertex.basis[rows]] - self._shift[rows] for room in self._room)
        return below, above

    def release_terms(self) -> tuple[Floats, Floats]:
        """Return each released direction's cost, and the longest move along it."""
        rooms = np.where(self.released < 0.0, *(room[:, None] for room in self._room))
        moving = self.released != 0.0
        limits = np.divide(rooms, self.released, out=np.full_like(rooms, np.inf), where=moving)
        return self._reduced(self.vertex.duals) @ self.released, limits.min(axis=0, initial=np.inf)

    def hold_violated(self, step: Floats, moves: Floats) -> bool:
        """Hold the bounds that a step crosses soonest, and tell whether it crosses any."""
        change = self.slopes @ np.append(step[self.ports], moves)
        below, above = self.sides(slice(None))
        excess = np.maximum(below - change, change - above)
        excess[self.held] = 0.0
        crossed = np.flatnonzero(excess > _FEASIBLE * 0.1)
        soonest = np.argsort(-excess[crossed] / (np.abs(change[crossed]) + _FEASIBLE))
        self.held = np.append(self.held, crossed[soonest[:_AT_A_TIME]])
        return bool(len(crossed))

    def price(self, multipliers: Floats) -> None:
        """Take the master's unweighted multipliers of the held bounds."""
        if len(self.held) and self._factors is not None:
            spread = np.bincount(self.held, multipliers, len(self._levels))
            self.duals = self.vertex.duals - self._factors.solve(spread, "T")

    def release(self, tolerance: float, together: bool) -> bool:
        """Free the nonbasic unknowns whose prices have the wrong sign; tell whether there are any.

        `together` they move along the steepest descent, as in the paper. At a degenerate basis
        that direction may be blocked, so later they move one by one, and none is freed twice.
        """
        descent = -self._reduced(self.duals)
        room = np.where(descent < 0.0, -self._room[0], self._room[1])
        wrong = (
            (np.abs(descent) > tolerance * (1.0 + np.abs(self.lp.cost)))
            & (room > 0.0)
            & ~self._single
        )
        wrong[self.vertex.basis] = False
        if not wrong.any():
            return False
        if together:
            directions = (descent * wrong / np.abs(descent[wrong]).max())[:, None]
        else:
            chosen = np.argsort(-np.abs(descent) * wrong)[: min(_AT_A_TIME, wrong.sum())]
            directions = np.zeros((len(descent), len(chosen)))
            directions[chosen, np.arange(len(chosen))] = np.sign(descent[chosen])
            free = np.flatnonzero((self._room[0][chosen] < 0.0) & (self._room[1][chosen] > 0.0))
            directions = np.hstack([directions, -directions[:, free]])
            self._single[chosen] = True
        self.released = np.hstack([self.released, directions])
        self.slopes = np.hstack([self.slopes, self._response(self.lp.matrix @ directions)])
        return True

    def withdraw(self) -> None:
        """Put the released unknowns back on their bounds."""
        self.released, self.slopes = self.released[:, :0], self.slopes[:, : len(self.ports)]

    def bend(self, error: Floats) -> None:
        """Allow for the amount by which `b` left its tangent: a second-order correction."""
        self._shift = self._response(error[:, None])[:, 0]

    def _reduced(self, duals: Floats) -> Floats:
        return self.lp.cost - self._transposed @ duals

    def _response(self, columns: Floats) -> Floats:
        if self._factors is None or not columns.size:
            return columns
        response = -self._factors.solve(columns)
        return np.where(np.abs(response) > _NOISE, response, 0.0)
