"""Linear-quadratic control, cut into time windows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.models.checking import numbers
from thevopt.parallel.comm import Communicator
from thevopt.problem.block import Block
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result
from thevopt.problem.tree import Tree

#: Windows that share one pattern fill a vector unit's lanes when there are this many of them.
_WINDOWS_PER_RANK = 8
#: The default leaves at least this many steps in a window.
_SHORTEST_WINDOW = 10

Bounds = tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True)
class ControlResult(Result):
    """A result with the whole trajectory on every rank, one row for each time."""

    states: Floats = field(default_factory=lambda: np.zeros((0, 0)), repr=False)
    inputs: Floats = field(default_factory=lambda: np.zeros((0, 0)), repr=False)


class ControlProblem(Problem):
    """Steer `x[t+1] = A x[t] + B u[t] + disturbance[t]` from `x[0] = initial` for some `steps`.

        minimise  sum over t < steps of 1/2 (e[t]' Q e[t] + u[t]' R u[t])
                  + 1/2 e[steps]' terminal e[steps],        where e = x - reference

    `A`, `B`, `Q` and `R` are one matrix, or one for each step. `terminal` is the last `Q` unless
    it is given. Bounds are pairs of lower and upper, for one time or for each; those of the
    states hold from `x[1]` on.

    Each of the `windows` is a block. It reads its first state as a linking variable, and enters
    its last state in a linking constraint, so it is feasible however short it is.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        Q: ArrayLike,
        R: ArrayLike,
        initial: ArrayLike,
        steps: int,
        *,
        terminal: ArrayLike | None = None,
        reference: ArrayLike = 0.0,
        disturbance: ArrayLike = 0.0,
        state_bounds: Bounds = (-np.inf, np.inf),
        input_bounds: Bounds = (-np.inf, np.inf),
        windows: int | None = None,
    ) -> None:
        super().__init__()
        if steps < 1 or not (windows is None or 1 <= windows <= steps):
            raise InputError("steps must be at least 1, and windows from 1 to steps")
        self._initial = numbers("initial", initial).ravel()
        n, m = len(self._initial), np.atleast_2d(numbers("R", R)).shape[-1]
        self._a, self._b = _matrices("A", A, (steps, n, n)), _matrices("B", B, (steps, n, m))
        self._q, self._r = _matrices("Q", Q, (steps, n, n)), _matrices("R", R, (steps, m, m))
        self._terminal = _matrices(
            "terminal", self._q[-1] if terminal is None else terminal, (1, n, n)
        )
        self._reference = numbers("reference", reference, (steps + 1, n))
        self._disturbance = numbers("disturbance", disturbance, (steps, n))
        self._bounds = [
            (
                numbers("input_bounds", inputs, (steps, m), infinite=True),
                numbers("state_bounds", states, (steps, n), infinite=True),
            )
            for inputs, states in zip(input_bounds, state_bounds, strict=True)
        ]
        self._windows = windows

    def _distribute(self, comm: Communicator) -> Tree:
        from scipy import sparse

        steps, n, _ = self._b.shape
        count = self._windows or max(
            1, min(_WINDOWS_PER_RANK * comm.planned, steps // _SHORTEST_WINDOW)
        )
        self._cuts = np.arange(count + 1) * steps // count
        joints, first = (count - 1) * n, self._initial - self._reference[0]
        root = Block(
            np.zeros(joints),
            lower=-np.inf,
            matrix=-sparse.identity(joints) if joints else None,
            row_lower=np.zeros(joints),
            row_upper=np.zeros(joints),
            constant=0.5 * first @ self._q[0] @ first,
        )
        return Problem(root, self._window, count)._distribute(comm)

    def _window(self, index: int) -> Block:
        """Return the block whose variables are a window's inputs, and then its states."""
        from scipy import sparse

        start, end = self._cuts[index : index + 2]
        steps, n, m = self._b.shape
        length, joints = end - start, (len(self._cuts) - 2) * n
        weights = np.concatenate(
            [self._q[start + 1 : end + 1], self._terminal[: int(end == steps)]]
        )
        reference = self._reference[start + 1 : end + 1]
        pull = np.einsum("tij,tj->ti", weights, reference)
        shape = (length * n, length * (m + n))
        matrix = sparse.eye(*shape, length * m) - _diagonal(self._b[start:end], shape)
        matrix -= _diagonal(self._a[start + 1 : end], shape, n, length * m)
        sides = self._disturbance[start:end].flatten()
        sides[:n] += self._a[0] @ self._initial if index == 0 else 0.0
        square, last = (shape[1],) * 2, np.eye(n)[None][: int(end < steps)]
        lower, upper = (np.append(u[start:end], x[start:end]) for u, x in self._bounds)
        return Block(
            np.append(np.zeros(length * m), -pull),
            hessian=_diagonal(self._r[start:end], square)
            + _diagonal(weights, square, length * m, length * m),
            constant=0.5 * float(np.sum(pull * reference)),
            lower=lower,
            upper=upper,
            matrix=matrix,
            row_lower=sides,
            row_upper=sides,
            coupling=_diagonal(
                -self._a[start : start + (index > 0)], (shape[0], joints), 0, (index - 1) * n
            ),
            contribution=_diagonal(last, (joints, shape[1]), index * n, shape[1] - n),
            name=f"steps {start} to {end}",
        )

    def _conclude(self, result: Result, tree: Tree) -> Result:
        steps, n, m = self._b.shape
        states, inputs = np.zeros((steps, n)), np.zeros((steps, m))
        for block in result.local_blocks():
            if block.path:
                start, end = self._cuts[block.path[0] : block.path[0] + 2]
                inputs[start:end] = block.values[: (end - start) * m].reshape(-1, m)
                states[start:end] = block.values[(end - start) * m :].reshape(-1, n)
        states = np.vstack([self._initial, tree.comm.allreduce(states)])
        return replace(
            ControlResult(**vars(result)), states=states, inputs=tree.comm.allreduce(inputs)
        )


def _matrices(what: str, given: ArrayLike, shape: tuple[int, int, int]) -> Floats:
    values = np.atleast_2d(numbers(what, given))
    if values.shape not in (shape, shape[1:]):
        raise InputError(f"{what} has shape {values.shape}; expected {shape[1:]} or {shape}")
    return np.broadcast_to(values, shape)


def _diagonal(blocks: Floats, shape: tuple[int, int], row: int = 0, column: int = 0) -> Any:
    """Return a sparse matrix with some blocks down a diagonal that starts at a row and a column."""
    from scipy import sparse

    block, i, j = np.nonzero(blocks)
    rows, columns = row + block * blocks.shape[1] + i, column + block * blocks.shape[2] + j
    return sparse.csr_matrix((blocks[block, i, j], (rows, columns)), shape)
