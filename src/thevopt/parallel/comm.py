"""The collectives that thevopt uses, on an MPI communicator or on one plain process."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.parallel.timing import phase

T = TypeVar("T")
Reduction = Literal["sum", "max", "min"]
_serials = itertools.count()
_REDUCTION = phase("reduction")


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
        #: The rank count for which a model chooses its blocks. A checkpoint dictates its own.
        self.planned = self.size
        self.traffic = traffic or Traffic()
        #: Counts communicators in the order in which this process made them.
        self.serial = next(_serials)

    def planning_for(self, ranks: int) -> Communicator:
        """Return these ranks with another `planned`. Local."""
        other = copy.copy(self)
        other.planned = ranks
        return other

    def allreduce(self, values: ArrayLike, reduction: Reduction = "sum") -> Floats:
        """Return the elementwise reduction over ranks as a new array."""
        result = np.array(values, dtype=np.float64, order="C")
        if self.size > 1:
            from mpi4py import MPI

            self.traffic.bytes += result.nbytes
            with _REDUCTION:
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
        with _REDUCTION:
            return (self.mpi.Reduce if wait else self.mpi.Ireduce)(
                send, receive, _operation(reduction)
            )

    def broadcast(self, buffer: Floats, root: int = 0, *, wait: bool = True) -> Any:
        """Overwrite a contiguous array with the root's. Without `wait`, return the MPI request."""
        if self.size == 1:
            return None
        self.traffic.bytes += buffer.nbytes
        with _REDUCTION:
            return (self.mpi.Bcast if wait else self.mpi.Ibcast)(buffer, root)

    def gather_array(self, local: Floats, counts: Sequence[int]) -> Floats:
        """Return the ranks' vectors, of these lengths, joined on rank 0 and empty elsewhere."""
        local = np.array(local, dtype=np.float64)
        if self.size == 1:
            return local
        self.traffic.bytes += local.nbytes
        whole = np.empty(int(np.sum(counts)) if self.rank == 0 else 0)
        with _REDUCTION:
            self.mpi.Gatherv(local, (whole, list(counts)) if self.rank == 0 else None)
        return whole

    def allgather_array(self, local: Floats) -> Floats:
        """Return the ranks' arrays, which have one shape, stacked on every rank."""
        if self.size == 1:
            return np.array([local], dtype=np.float64)
        self.traffic.bytes += local.nbytes
        stack = np.empty((self.size, *local.shape))
        with _REDUCTION:
            self.mpi.Allgather(np.ascontiguousarray(local, np.float64), stack)
        return stack

    def scatter_array(self, whole: Floats, counts: Sequence[int]) -> Floats:
        """Cut rank 0's vector into pieces of these lengths, and return this rank's."""
        if self.size == 1:
            return np.array(whole, dtype=np.float64)
        local = np.empty(counts[self.rank])
        self.traffic.bytes += local.nbytes
        source = (np.ascontiguousarray(whole, np.float64), list(counts)) if self.rank == 0 else None
        with _REDUCTION:
            self.mpi.Scatterv(source, local)
        return local

    def share(self, item: T, root: int = 0) -> T:
        """Return the root's object on every rank."""
        return item if self.size == 1 else self.mpi.bcast(item, root)

    def hand_out(self, make: Callable[[int], T]) -> T:
        """Return `make(rank)`, which rank 0 calls for one rank at a time."""
        if self.size == 1:
            return make(0)
        with self._private() as mpi:
            if self.rank > 0:
                return mpi.recv(source=0)
            for rank in range(1, self.size):
                mpi.send(make(rank), rank)
        return make(0)

    def gather(self, item: T) -> list[T]:
        """Return every rank's object on rank 0, and an empty list elsewhere."""
        return [item] if self.size == 1 else self.mpi.gather(item) or []

    def allgather(self, item: T) -> list[T]:
        """Return every rank's object on every rank."""
        return [item] if self.size == 1 else self.mpi.allgather(item)

    def exchange(self, items: Mapping[int, T]) -> dict[int, T]:
        """Send objects to some ranks, and return those sent here by their senders, in order."""
        parcels = [None if rank == self.rank else items.get(rank) for rank in range(self.size)]
        parcels = parcels if self.size == 1 else self.mpi.alltoall(parcels)
        parcels[self.rank] = items.get(self.rank)
        return {rank: item for rank, item in enumerate(parcels) if item is not None}

    def stream(self, pieces: Iterable[str]) -> Generator[str, None, None]:
        """Yield every rank's text on rank 0, in rank order, holding one piece at a time.

        Every rank takes the first item, which is empty: on the others that call sends their
        text. If rank 0 closes the generator early, they stop.
        """
        if self.size == 1:
            yield ""
            yield from pieces
            return
        with self._private() as private:
            if self.rank == 0:
                yield from _receive_text(private, pieces)
            else:
                _send_text(private, pieces)
                yield ""

    def same_ranks(self, other: Communicator) -> bool:
        """Tell whether two communicators have the same processes in the same order. Local."""
        if self.size == 1 or other.size == 1:
            return self.size == other.size
        from mpi4py import MPI

        return MPI.Comm.Compare(self.mpi, other.mpi) in (MPI.IDENT, MPI.CONGRUENT)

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
    def _private(self) -> Iterator[Any]:
        """Lend a communicator on which messages cannot meet the caller's own."""
        private = self.mpi.Dup()
        try:
            yield private
        finally:
            private.Free()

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


def _send_text(mpi: Any, pieces: Iterable[str]) -> None:
    for piece in itertools.chain(pieces, [None]):
        if not mpi.recv(source=0):
            return
        mpi.send(piece, 0)


def _receive_text(mpi: Any, own: Iterable[str]) -> Iterator[str]:
    unfinished = list(range(1, mpi.Get_size()))
    try:
        yield ""
        yield from own
        while unfinished:
            mpi.send(True, unfinished[0])
            piece = mpi.recv(source=unfinished[0])
            if piece is None:
                unfinished.pop(0)
            else:
                yield piece
    finally:
        for rank in unfinished:
            mpi.send(False, rank)


def _operation(reduction: Reduction) -> Any:
    from mpi4py import MPI

    return {"sum": MPI.SUM, "max": MPI.MAX, "min": MPI.MIN}[reduction]
