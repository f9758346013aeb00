"""Keeping an object of rank 0's in equal slices over the ranks, until it is needed again."""

from __future__ import annotations

import pickle
from typing import Generic, TypeVar

from thevopt.parallel.comm import Communicator

T = TypeVar("T")
#: MPI counts bytes in 32 bits, and a gather must stay below that on rank 0.
_MESSAGE_BYTES = 1 << 30


class Parked(Generic[T]):
    """An object that only rank 0 gave. It is pickled and unpickled by that one process."""

    def __init__(self, item: T | None, comm: Communicator) -> None:
        self._item, self._comm = item, comm
        self._slices: list[bytes] = []

    def release(self) -> None:
        """Spread the object over the ranks, and let go of it on rank 0. Collective."""
        comm = self._comm
        if comm.size > 1 and not self._slices:
            whole = pickle.dumps(self._item, pickle.HIGHEST_PROTOCOL)
            for start in range(0, comm.share(len(whole)), _MESSAGE_BYTES):
                self._slices.append(self._scatter(memoryview(whole)[start:][:_MESSAGE_BYTES]))
        if comm.size > 1:
            self._item = None

    def fetch(self) -> T | None:
        """Return the object on rank 0, and None elsewhere. Collective."""
        if not self._slices:
            return self._item
        whole = b"".join(piece for own in self._slices for piece in self._comm.gather(own))
        return pickle.loads(whole) if whole else None

    def _scatter(self, data: memoryview) -> bytes:
        share = -(-len(data) // self._comm.size)
        return self._comm.hand_out(lambda rank: bytes(data[rank * share : (rank + 1) * share]))
