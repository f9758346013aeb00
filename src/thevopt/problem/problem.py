"""The problem type that users build and that every reader returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.parallel.comm import Communicator
from thevopt.parallel.dealing import deal
from thevopt.parallel.memory import BYTES_PER_UNKNOWN, Forecast
from thevopt.problem.batch import Batch, default_block_name
from thevopt.problem.block import Block, Lineage
from thevopt.problem.merging import merge
from thevopt.problem.options import check_switch
from thevopt.problem.result import Result
from thevopt.problem.tree import Tree

#: From this many blocks of a rank on, each doubling is checked against the memory.
_FORECAST_BLOCKS = 8


class Problem:
    """A root block, which holds the linking variables and constraints, and the blocks below it.

    `blocks` is a function from an index below `count` to a `Block`, or to a `Problem` for
    another level. Each rank calls it for its own blocks only. A list works too. `work`
    estimates each block's relative cost, to balance the ranks.

    Models that make whole batches at once derive from this class and override `_distribute`.
    """

    #: That of the latest solve, in megabytes.
    _memory_limit: float | None = None

    def __init__(
        self,
        root: Block | None = None,
        blocks: Callable[[int], Block | Problem] | Sequence[Block | Problem] = (),
        count: int | None = None,
        *,
        maximize: bool = False,
        work: ArrayLike | None = None,
        name: str = "",
    ) -> None:
        if isinstance(blocks, Sequence):
            listed = list(blocks)
            if count not in (None, len(listed)):
                raise InputError(f"count is {count}, but {len(listed)} blocks are given")
            blocks, count = listed.__getitem__, len(listed)
        if not callable(blocks):
            raise InputError(f"blocks must be a function or a list, not a {type(blocks).__name__}")
        if not isinstance(count, int | np.integer) or count < 0:
            raise InputError("give the number of blocks as count, a whole number")
        if root is not None and not hasattr(root, "_batch"):
            hint = "; the blocks come second" if isinstance(root, Sequence) else ""
            raise InputError(f"root must be a Block or None, not a {type(root).__name__}{hint}")
        check_switch("maximize", maximize)
        self.name = str(name)
        self.maximize = maximize
        self._root = Block() if root is None else root
        # A root whose functions read the blocks' own variables must rewrite the blocks too.
        self._block = self._root._adopt(blocks, count) if hasattr(self._root, "_adopt") else blocks
        self._count = count
        self._work = None if work is None else _checked_work(work, count)

    def _admit(self, comm: Communicator, memory_limit: float | None) -> None:
        """Prepare for a solve. A model that knows its size refuses here what cannot fit."""
        self._memory_limit = memory_limit

    def _distribute(self, comm: Communicator) -> Tree:
        """Build this rank's blocks. Collective."""
        singles: list[Batch] = []
        share: _Share | None = (self, Lineage(), comm.rank, comm.size)
        many = self._count > _FORECAST_BLOCKS * comm.size
        forecast = Forecast(comm, self._memory_limit) if many else None
        # Ranks that outnumber the blocks descend together, one level per round.
        while comm.any(share is not None):
            share = _descend(share, singles, comm, forecast)
        return Tree(merge(singles), comm, self.maximize)

    def _conclude(self, result: Result, tree: Tree) -> Result:
        """Restate a result in the model's own terms. Collective."""
        return result

    def _child(self, lineage: Lineage) -> Block | Problem:
        child = self._block(lineage.path[-1])
        name = default_block_name(lineage.path)
        if not isinstance(child, Problem) and not hasattr(child, "_batch"):
            raise InputError(f"block {name} is a {type(child).__name__}, not a Block or a Problem")
        if isinstance(child, Problem) and type(child)._distribute is not Problem._distribute:
            raise InputError(f"block {name}: a problem read from a file cannot be nested")
        if isinstance(child, Problem) and child.maximize:
            raise InputError(f"block {name}: only the outermost problem sets maximize")
        return child


def _checked_work(work: ArrayLike, count: int) -> Floats:
    given = np.asarray(work)
    numeric = given.dtype.kind in "iuf" and given.shape == (count,)
    if not numeric or not (np.isfinite(given) & (given >= 0)).all():
        raise InputError(f"work must be {count} finite numbers that are not negative")
    return given.astype(np.float64)


#: A problem, its place, and this rank's index and the rank count in the team that shares it.
_Share = tuple[Problem, Lineage, int, int]


def _descend(
    share: _Share | None, singles: list[Batch], comm: Communicator, forecast: Forecast | None
) -> _Share | None:
    """Build one level of a shared problem, and return the child that this rank shares next."""
    child: Block | Problem | None = None
    member = team = 0
    with comm.shared_errors():
        if share is not None:
            problem, lineage, rank, ranks = share
            root = problem._root._batch(lineage)
            if rank == 0:
                singles.append(root)
            if not 0 < problem._count < ranks:
                own = deal(problem._count, rank, ranks, problem._work)
                for done, index in enumerate(own, 1):
                    place = lineage.child(root, index)
                    singles.extend(_whole(problem._child(place), place))
                    if forecast and done >= _FORECAST_BLOCKS and done.bit_count() == 1:
                        unknowns = sum(single.size for single in singles)
                        forecast.check(done / len(own), BYTES_PER_UNKNOWN * unknowns)
            else:
                index = rank * problem._count // ranks
                ranks_of_child = deal(ranks, index, problem._count)
                member, team = rank - ranks_of_child.start, len(ranks_of_child)
                place = lineage.child(root, index)
                if member == 0:
                    child = problem._child(place)
                    if not isinstance(child, Problem):
                        singles.append(child._batch(place))
    nested = comm.allgather(isinstance(child, Problem))[comm.rank - member]
    with comm.shared_errors():
        if nested and child is None:
            child = problem._child(place)
    return (child, place, member, team) if isinstance(child, Problem) else None


def _whole(top: Block | Problem, place: Lineage) -> Iterator[Batch]:
    """Yield every block of a subtree. A stack, as trees may be deeper than Python recurses."""
    pending = [(top, place)]
    while pending:
        node, lineage = pending.pop()
        if not isinstance(node, Problem):
            yield node._batch(lineage)
            continue
        root = node._root._batch(lineage)
        yield root
        places = [lineage.child(root, index) for index in range(node._count)]
        pending += reversed([(node._child(each), each) for each in places])
