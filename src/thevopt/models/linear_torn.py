"""A model that rank 0 has presolved, torn and handed out, and what becomes of its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from thevopt.arrays import Integers
from thevopt.formats.linear import LinearModel
from thevopt.models import linear_answer
from thevopt.models.linear_blocks import Cutter, MatrixCutter, Members, owners, pattern_of
from thevopt.models.linear_plan import Plan, Source, make_plan, original_structure
from thevopt.models.parking import Parked
from thevopt.parallel.comm import Communicator
from thevopt.presolve.program import MAX_REFUSALS, Point
from thevopt.presolve.rounds import bounds_cross
from thevopt.problem.batch import Batch
from thevopt.problem.merging import merge
from thevopt.problem.problem import Problem
from thevopt.problem.residuals import Checked
from thevopt.problem.result import BatchSolution, Result, block_solution
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class Outline:
    """What every rank knows of the blocks."""

    maximize: bool
    #: Variables, constraints and nonzeros, as written and as solved.
    written: tuple[int, int, int]
    solved: tuple[int, int, int]
    origin: str
    leaves: int
    infeasible: bool
    #: Whether bounds that stand for infinity were dropped.
    relaxed: bool

    @property
    def presolved(self) -> bool:
        return self.written != self.solved or self.infeasible or self.relaxed

    @property
    def settled(self) -> bool:
        """Whether presolve left nothing for a method to do."""
        return self.infeasible or self.solved[:2] == (0, 0)

    def details(self) -> dict[str, Any]:
        names = ("presolved_variables", "presolved_constraints", "presolved_nonzeros")
        return {"structure": self.origin, **dict(zip(names, self.solved, strict=True))}


class TornProblem(Problem):
    """This rank's blocks. Making one is collective, and rank 0 then lets go of the whole."""

    def __init__(
        self, source: Parked[Source], comm: Communicator, *, presolve: bool, named: bool = False
    ) -> None:
        self._source, self._comm = source, comm
        self.outline, self.batches, self._plan = _dealt(source.fetch(), comm, presolve, named)
        super().__init__(maximize=self.outline.maximize)
        #: What the original's residuals may be.
        self.tolerance = 0.0
        self._refusals = 0
        self._accepted: _Restoration | None = None
        source.release()
        self._plan.release()

    def _distribute(self, comm: Communicator) -> Tree:
        tree = Tree(self.batches, comm, self.maximize)
        tree.outer_error = self._original_error if self.outline.presolved else None
        return tree

    def plan(self) -> Plan | None:
        """Return the plan on rank 0. Collective."""
        kept = self._plan.fetch()
        return None if kept is None else kept[0]

    def reduced_start(self, start: Result) -> Result:
        """Restate an earlier result of the model for these blocks. Collective."""
        point, plan = linear_answer.in_order(start, start._solution, False), self.plan()
        shares = None
        if plan is not None:
            sense = -1.0 if self.maximize else 1.0
            given = Point(point.values, sense * point.reduced_costs, sense * point.duals)
            left, (columns, rows) = plan.postsolve.reduce(given), _members(plan)
            shares = {
                path: (
                    left.values[columns.within(block)],
                    sense * left.reduced_costs[columns.within(block)],
                    sense * left.duals[rows.within(block)],
                )
                for block, path in enumerate(plan.structure.paths)
            }
        wanted = self._comm.gather([b.path(k) for b in self.batches for k in range(b.count)])
        own = self._comm.hand_out(lambda rank: {p: shares[p] for p in wanted[rank] if shares})
        parts = []
        for batch in sorted(self.batches, key=lambda batch: batch.depth):
            blocks = [own[batch.path(block)] for block in range(batch.count)]
            x, z, y = (np.array(rows) for rows in zip(*blocks, strict=True))
            parts.append(BatchSolution(batch, x, z, np.zeros_like(y), y))
        return replace(start, _solution=parts)

    def _original_error(self, solution: Sequence[BatchSolution]) -> float:
        """Measure a point of the tree's minimisation on the model as written. Collective."""
        parts = linear_answer.gathered(solution, self._comm)
        source, kept = self._source.fetch(), self._plan.fetch()
        error = 0.0
        if source is not None and kept is not None:
            restoration = _Restoration(source, *kept)
            error = restoration.checked(parts, 1.0).error
            # The method stops at this point, and `restored` would do the same work again.
            self._accepted = restoration if error <= self.tolerance else None
        error = self._comm.share(error)
        self._refusals = self._refusals + 1 if error > self.tolerance else 0
        return error if self._refusals <= MAX_REFUSALS else 0.0

    def restored(self, result: Result) -> tuple[Result, bool]:
        """Return the result for the model as written, and whether its status holds. Collective."""
        comm, restoration, self._accepted = self._comm, self._accepted, None
        point, ray = (linear_answer.gathered(p, comm) for p in (result._solution, result._ray))
        if not comm.share(restoration is not None):
            source, kept = self._source.fetch(), self._plan.fetch()
            restoration = None if source is None or kept is None else _Restoration(source, *kept)
        verdict = None
        if restoration is not None:
            verdict = restoration.judge(result, point, ray, self.tolerance)
        own = comm.hand_out(lambda rank: [] if restoration is None else restoration.share(rank))
        verdict = comm.share(verdict)
        assert verdict is not None
        figures, confirmed = verdict
        restated = replace(
            figures,
            details={**figures.details, **self.outline.details()},
            seconds=result.seconds,
            root=comm.share(block_solution(own[0][0], 0) if comm.rank == 0 else None),
            _solution=[parts[0] for parts in own],
            _ray=[ray for parts in own for ray in parts[1:]],
            _comm=comm,
        )
        return restated, confirmed


def _dealt(
    source: Source | None, comm: Communicator, presolve: bool, named: bool
) -> tuple[Outline, list[Batch], Parked[tuple[Plan, Integers]]]:
    """Return the outline, this rank's batches, and the plan with each block's rank. Collective."""
    dealer = None if source is None else _Dealer(source, comm, presolve, named)
    outline = comm.share(None if dealer is None else dealer.outline)
    assert outline is not None
    singles = comm.hand_out(lambda rank: [] if dealer is None else dealer.batches(rank))
    kept = None if dealer is None else (dealer.plan, dealer.owners)
    return outline, merge(singles), Parked(kept, comm)


class _Dealer:
    """The whole, while rank 0 hands it out."""

    def __init__(self, source: Source, comm: Communicator, presolve: bool, named: bool) -> None:
        reduced, self.plan = make_plan(source, comm.planned, presolve)
        structure = self.plan.structure
        self.owners = owners(structure, pattern_of(reduced).work, comm.size)
        self._cutter = MatrixCutter(reduced, structure, named)
        self.outline = Outline(
            maximize=bool(source.model.maximize),
            written=_sizes(source.model),
            solved=_sizes(reduced),
            origin=structure.origin,
            leaves=len(structure.leaves()),
            infeasible=self.plan.postsolve.proof is not None or bounds_cross(source.model),
            relaxed=self.plan.relaxed,
        )

    def batches(self, rank: int) -> list[Batch]:
        return [self._cutter.batch(b) for b in np.flatnonzero(self.owners == rank).tolist()]


def _sizes(model: LinearModel) -> tuple[int, int, int]:
    return len(model.cost), len(model.row_lower), len(model.matrix)


def _members(plan: Plan) -> tuple[Members, Members]:
    variables = len(plan.postsolve.columns)
    structure = plan.structure
    return Members.of(structure, slice(variables)), Members.of(structure, slice(variables, None))


class _Restoration:
    """The whole, while rank 0 carries a result back to it."""

    def __init__(self, source: Source, plan: Plan, homes: Integers) -> None:
        self._source, self._plan, self._homes = source, plan, homes
        self._original = linear_answer.Original(source.model, plan.postsolve)
        self._columns, self._rows = _members(plan)
        self._latest: tuple[Point, Checked] | None = None
        self._points: Sequence[BatchSolution] = ()

    def checked(self, parts: Sequence[linear_answer.Part], sense: float) -> Checked:
        """Measure the blocks' point, whose duals have `sense`. With no parts it is zero."""
        zeros = np.zeros(len(self._columns.blocks))
        point = self._assembled(parts) or Point(zeros, zeros, np.zeros(len(self._rows.blocks)))
        point = Point(point.values.copy(), sense * point.reduced_costs, sense * point.duals)
        if self._latest is None or not _same(self._latest[0], point):
            self._latest = point, self._original.checked(point)
        return self._latest[1]

    def judge(
        self,
        result: Result,
        point: Sequence[linear_answer.Part],
        ray: Sequence[linear_answer.Part],
        tolerance: float,
    ) -> tuple[Result, bool]:
        checked = self.checked(point, -1.0 if self._source.model.maximize else 1.0)
        answer = linear_answer.judged(
            self._original, result, checked, self._assembled(ray), tolerance
        )
        self._points = answer.points
        return answer.result, answer.confirmed

    def share(self, rank: int) -> list[list[linear_answer.PlacedSolution]]:
        """Return the point, and the ray if any, of each of a rank's blocks."""
        blocks = np.flatnonzero(self._homes == rank).tolist()
        return [linear_answer.placed(self._cutter, block, *self._points) for block in blocks]

    @cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self._source.model, original_structure(self._source, self._plan), named=True)

    def _assembled(self, parts: Sequence[linear_answer.Part]) -> Point | None:
        paths = self._plan.structure.paths
        return linear_answer.assembled(parts, paths, self._columns, self._rows) if parts else None


def _same(one: Point, other: Point) -> bool:
    return np.array_equal(one.values, other.values) and np.array_equal(one.duals, other.duals)
