"""Anderson's acceleration of a fixed-point iteration. On a linear map it is GMRES."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats
from thevopt.parallel.comm import Communicator

#: Keeps the shares bounded where the residual hardly changes from one step to the next.
_REGULARISATION = 1e-8
#: A mixture whose residual is this many times the last one's is taken back.
_SETBACK = 2.0


class Anderson:
    """Mixes the last `memory` steps so that their residuals cancel. Vectors span the ranks."""

    def __init__(self, comm: Communicator, memory: int) -> None:
        self._comm, self._memory = comm, memory
        self.forget()

    def forget(self) -> None:
        """Begin again, as one must when the map or the weights change."""
        self._images: list[Floats] = []
        self._residuals: list[Floats] = []
        self._size = np.inf

    def next(self, point: Floats, image: Floats, weights: Floats) -> Floats:
        """Return the next point, given the map's image of this one. Collective.

        `weights` bring the entries to one unit.
        """
        residual = weights * (image - point)
        size = np.sqrt(self._comm.sum(float(residual @ residual)))
        if len(self._images) > 1 and size > _SETBACK * self._size:
            plain = self._images[-1]
            self.forget()
            return plain
        self._images = [*self._images[-self._memory :], image]
        self._residuals, self._size = [*self._residuals[-self._memory :], residual], size
        steps, changes = np.diff(self._images, axis=0), np.diff(self._residuals, axis=0)
        lengths = np.square(weights * steps).sum(axis=1) + np.square(changes).sum(axis=1)
        gram = changes @ changes.T + np.diag(_REGULARISATION * lengths + np.finfo(float).tiny)
        system = self._comm.allreduce(np.column_stack([gram, changes @ residual]))
        return image - np.linalg.solve(system[:, :-1], system[:, -1]) @ steps
