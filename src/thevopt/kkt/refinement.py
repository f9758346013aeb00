"""Refining a solution where plain iterative refinement converges too slowly or not at all."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from thevopt.arrays import Floats, aligned_zeros
from thevopt.native.vectors import add_multiple, weighted_dot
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
    correction = aligned_zeros(len(residual))
    #: Each direction, its image, and that image's square. The images are orthogonal.
    directions: list[tuple[Floats, Floats, float]] = []

    def dot(these: Floats, those: Floats) -> float:
        return comm.sum(weighted_dot(metric, these, those))

    size, slow = dot(residual, residual), 0
    for _ in range(steps):
        direction = aligned_zeros(len(residual))
        direction[:] = residual
        solve(direction)
        image = multiply(direction)
        for earlier, its_image, its_square in directions:
            overlap = dot(image, its_image) / its_square
            add_multiple(direction, -overlap, earlier)
            add_multiple(image, -overlap, its_image)
        square = dot(image, image)
        if not 0.0 < square < np.inf:
            break
        directions.append((direction, image, square))
        length = dot(residual, image) / square
        add_multiple(correction, length, direction)
        add_multiple(residual, -length, image)
        before, size = size, dot(residual, residual)
        slow = slow + 1 if size > 0.81 * before else 0
        if slow == _PATIENCE or enough(residual):
            break
    return correction
