"""Refining a solution where plain iterative refinement converges too slowly or not at all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from thevopt.arrays import Floats
from thevopt.parallel.comm import Communicator

#: Steps in a row that may each gain less than a tenth before the search ends.
_PATIENCE = 3


def least_residual(
    multiply: Callable[[Floats], Floats],
    solve: Callable[[Floats], None],
    residual: Floats,
    metric: Floats,
    comm: Communicator,
    enough: Callable[[Floats], bool],
    steps: int,
) -> Floats:
    """Return a correction that makes `sum(metric * residual^2)` least (flexible GCR). Collective.

    `solve` inverts `multiply` roughly, in place. `residual` is updated, and `enough` is asked
    about it after each step. Regularisation and repaired pivots disturb few directions, so few
    steps remove them, and no step can make the residual grow.
    """
    correction = np.zeros_like(residual)
    directions: list[tuple[Floats, Floats]] = []

    def dot(these: Floats, those: Floats) -> float:
        return comm.sum(np.einsum("i,i,i", metric, these, those))

    size, slow = dot(residual, residual), 0
    for _ in range(steps):
        direction = residual.copy()
        solve(direction)
        image = multiply(direction)
        for earlier, its_image in directions:
            overlap = dot(image, its_image)
            direction -= overlap * earlier
            image -= overlap * its_image
        norm = np.sqrt(dot(image, image))
        if not 0.0 < norm < np.inf:
            break
        direction /= norm
        image /= norm
        directions.append((direction, image))
        length = dot(residual, image)
        correction += length * direction
        residual -= length * image
        before, size = size, dot(residual, residual)
        slow = slow + 1 if size > 0.81 * before else 0
        if slow == _PATIENCE or enough(residual):
            break
    return correction
