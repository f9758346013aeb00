"""What a method returns, and what users get."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from thevopt.arrays import Floats
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch

Status = Literal[
    "optimal",
    "infeasible",
    "unbounded",
    "iteration_limit",
    "time_limit",
    "interrupted",
    "numerical_failure",
]
#: A table on the screen has at most this many values; the solution file has them all.
_SHOWN_VALUES = 40
#: An interior point leaves variables this far from zero, relative to the largest. A value beyond
#: the second figure is shown however large the others are.
_NEGLIGIBLE, _NOTICEABLE = 1e-7, 1e-4


@dataclass(frozen=True)
class BatchSolution:
    """A point for one batch, with one row per block.

    Duals are those of the assembled problem, so they include the weights. A constraint's dual
    is the derivative of the objective by its bound, and `reduced_costs = gradient - A' duals`.
    """

    batch: Batch
    values: Floats
    reduced_costs: Floats
    activities: Floats
    duals: Floats


@dataclass(frozen=True)
class BlockSolution:
    """The values and duals of one block."""

    name: str
    path: tuple[int, ...]
    values: Floats
    reduced_costs: Floats
    activities: Floats
    duals: Floats


@dataclass(frozen=True)
class Table:
    """Figures for people to read, such as the first-stage decisions or the loaded lines."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float]]


@dataclass(frozen=True)
class Rows:
    """Lines of a solution file that share a kind and a block."""

    kind: str
    block: str
    names: Sequence[str]
    values: Floats
    #: None leaves the column empty.
    duals: Floats | None = None


@dataclass(frozen=True)
class Result:
    """The outcome of a solve. All ranks hold the same figures, and each its own blocks."""

    status: Status
    objective: float
    iterations: int
    primal_residual: float
    dual_residual: float
    gap: float
    method: str
    kkt: str | None = None
    krylov_iterations: int = 0
    variables: int = 0
    constraints: int = 0
    blocks: int = 0
    ports: int = 0
    ranks: int = 1
    #: The cores on which the ranks may run. Fewer than `ranks` means that they took turns.
    cores: int = 1
    seconds: Mapping[str, float] = field(default_factory=dict)
    peak_memory_mb: Sequence[float] = ()
    #: The slowest rank's time in its blocks' factorisations and solves, over the mean.
    imbalance: float = 1.0
    #: The root block, on every rank: the linking variables and the linking constraints.
    root: BlockSolution | None = None
    #: Further figures of the method or the model. They become keys of the JSON output.
    details: Mapping[str, Any] = field(default_factory=dict)
    _tables: Sequence[Table] = field(default=(), repr=False)
    _solution: Sequence[BatchSolution] = field(default=(), repr=False)
    #: The checked ray of an `infeasible` problem (in `duals`) or an `unbounded` one (`values`).
    _ray: Sequence[BatchSolution] = field(default=(), repr=False)
    #: A model's own lines for the solution file, in place of `_solution`'s: this rank's share.
    _rows: Callable[[], Iterable[Rows]] | None = field(default=None, repr=False)
    #: A model's own kinds of solution file: a collective writer for each suffix, such as ".m".
    _writers: Mapping[str, Callable[[Path], None]] = field(default_factory=dict, repr=False)
    #: For the report: the log's iterations, and each rank's seconds by stage and phase.
    _history: Sequence[Any] = field(default=(), repr=False)
    _rank_seconds: Sequence[Mapping[str, float]] = field(default=(), repr=False)
    _comm: Communicator = field(default_factory=Communicator, repr=False, compare=False)

    def local_blocks(self) -> Iterator[BlockSolution]:
        """Yield the blocks that this rank owns."""
        for part in self._solution:
            for block in range(part.batch.count):
                yield block_solution(part, block)

    def block(self, *path: int) -> BlockSolution | None:
        """Return a block by its index at each level, or None if another rank owns it."""
        for part in self._solution:
            if part.batch.depth == len(path):
                found = np.flatnonzero((part.batch.paths == path).all(axis=1))
                if len(found):
                    return block_solution(part, int(found[0]))
        return None


def largest_values(title: str, name: Callable[[int], str], values: Floats) -> Table:
    """List some variables in their own order: all if they are few, else the largest nonzero."""
    sizes = np.abs(values)
    zero = sizes <= min(_NEGLIGIBLE * max(1.0, sizes.max(initial=0.0)), _NOTICEABLE)
    values, nonzero = np.where(zero, 0.0, values), np.flatnonzero(~zero)
    shown = np.arange(len(values))
    if len(values) > _SHOWN_VALUES:
        shown = np.sort(nonzero[np.argsort(-sizes[nonzero], kind="stable")[:_SHOWN_VALUES]])
        cut = f"; the {len(shown)} largest" if len(shown) < len(nonzero) else ""
        title += f" ({len(nonzero):,} of {len(values):,} are not zero{cut})"
    rows: list[list[str | float]] = [[name(index), values[index]] for index in shown.tolist()]
    return Table(title, ("variable", "value"), rows)


def block_solution(part: BatchSolution, block: int) -> BlockSolution:
    return BlockSolution(
        part.batch.block_name(block),
        part.batch.path(block),
        part.values[block],
        part.reduced_costs[block],
        part.activities[block],
        part.duals[block],
    )
