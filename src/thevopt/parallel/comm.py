"""The collectives that thevopt uses, on an MPI communicator or on one plain process."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats
from thevopt.errors import InputError

T = TypeVar("T")
Reduction = Literal["sum", "max", "min"]
_serials = itertools.count()


@dataclass
class Traffic:
    """Bytes that this rank has passed to buffer collectives."""

    bytes: int = 0


class Communicator:
    """A group of ranks. `mpi` is an mpi4py communicator, or None for one process without MPI.

    Every method is collective. Those that take objects pickle them and belong in set-up code;
    loops use the ones that take arrays.
    """

    def __init__(self, mpi: Any = None, traffic: Traffic | None = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.traffic = traffic or Traffic()
        #: Counts communicators in the order in which this process made them.
        self.serial = next(_serials)

    def allreduce(self, values: ArrayLike, reduction: Reduction = "sum") -> Floats:
        """Return the elementwise reduction over ranks as a new array."""
        result = np.array(values, dtype=np.float64, order="C")
        if self.size > 1:
            from mpi4py import MPI

            self.traffic.bytes += result.nbytes
            self.mpi.Allreduce(MPI.IN_PLACE, result.reshape(-1), _operation(reduction))
        return result

    def sum(self, value: float) -> float:
        return float(self.allreduce(value))

    def max(self, value: float) -> float:
        return float(self.allreduce(value, "max"))

    def min(self, value: float) -> float:
        return float(self.allreduce(value, "min"))

    def any(self, flag: bool) -> bool:
        return self.max(float(flag)) > 0.0

    def reduce(self, buffer: Floats, reduction: Reduction = "sum", *, wait: bool = True) -> Any:
        """Reduce a contiguous array into rank 0's. Without `wait`, return the MPI request."""
        if self.size == 1:
            return None
        from mpi4py import MPI

        self.traffic.bytes += buffer.nbytes
        send, receive = (MPI.IN_PLACE, buffer) if self.rank == 0 else (buffer, None)
        return (self.mpi.Reduce if wait else self.mpi.Ireduce)(send, receive, _operation(reduction))

    def broadcast(self, buffer: Floats, root: int = 0, *, wait: bool = True) -> Any:
        """Overwrite a contiguous array with the root's. Without `wait`, return the MPI request."""
        if self.size == 1:
            return None
        self.traffic.bytes += buffer.nbytes
        return (self.mpi.Bcast if wait else self.mpi.Ibcast)(buffer, root)

    def share(self, item: T, root: int = 0) -> T:
        """Return the root's object on every rank."""
        return item if self.size == 1 else self.mpi.bcast(item, root)

    def gather(self, item: T) -> list[T]:
        """Return every rank's object on rank 0, and an empty list elsewhere."""
        return [item] if self.size == 1 else self.mpi.gather(item) or []

    def allgather(self, item: T) -> list[T]:
        """Return every rank's object on every rank."""
        return [item] if self.size == 1 else self.mpi.allgather(item)

    def subgroup(self, ranks: Sequence[int]) -> Communicator:
        """Return a communicator of these ranks, in this order. Only they call; they `free` it."""
        if len(ranks) == 1:
            return Communicator(None, self.traffic)
        everyone = self.mpi.Get_group()
        group = everyone.Incl(list(ranks))
        created = self.mpi.Create_group(group)
        group.Free()
        everyone.Free()
        return Communicator(created, self.traffic)

    def free(self) -> None:
        """Release a communicator that `subgroup` made."""
        if self.mpi is not None:
            self.mpi.Free()
            self.mpi = None

    @contextmanager
    def shared_errors(self) -> Iterator[None]:
        """Raise the lowest failing rank's `InputError` on every rank.

        The body must not communicate: a rank that fails would skip the collective.
        """
        failure: InputError | None = None
        try:
            yield
        except InputError as error:
            failure = error
        first = int(self.min(self.size if failure is None else self.rank))
        if first < self.size:
            message = self.share(str(failure), first)
            raise failure if failure is not None and first == self.rank else InputError(message)


def _operation(reduction: Reduction) -> Any:
    from mpi4py import MPI

    return {"sum": MPI.SUM, "max": MPI.MAX, "min": MPI.MIN}[reduction]
