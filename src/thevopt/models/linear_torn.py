"""A model that rank 0 has presolved, torn and handed out, and what becomes of its result."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thevopt.arrays import Integers
from thevopt.formats.linear import LinearModel
from thevopt.models import linear_answer
from thevopt.models.linear_blocks import Cutter, MatrixCutter, Members, owners, pattern_of
from thevopt.models.linear_plan import Plan, Source, make_plan, original_structure
from thevopt.models.parking import Parked
from thevopt.parallel.comm import Communicator
from thevopt.presolve.program import Point
from thevopt.problem.batch import Batch
from thevopt.problem.merging import merge
from thevopt.problem.problem import Problem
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

    @property
    def presolved(self) -> bool:
        return self.written != self.solved or self.infeasible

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
        self.outline, self._batches, self._plan = _dealt(source.fetch(), comm, presolve, named)
        super().__init__(maximize=self.outline.maximize)
        source.release()
        self._plan.release()

    def _distribute(self, comm: Communicator) -> Tree:
        return Tree(self._batches, comm, self.maximize)

    def plan(self) -> Plan | None:
        """Return the plan on rank 0. Collective."""
        kept = self._plan.fetch()
        return kept and kept[0]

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
        wanted = self._comm.gather([b.path(k) for b in self._batches for k in range(b.count)])
        own = self._comm.hand_out(lambda rank: {p: shares[p] for p in wanted[rank] if shares})
        parts = []
        for batch in sorted(self._batches, key=lambda batch: batch.depth):
            blocks = [own[batch.path(block)] for block in range(batch.count)]
            x, z, y = (np.array(rows) for rows in zip(*blocks, strict=True))
            parts.append(BatchSolution(batch, x, z, np.zeros_like(y), y))
        return replace(start, _solution=parts)

    def restored(self, result: Result, tolerance: float) -> tuple[Result, bool]:
        """Return the result for the model as written, and whether its status holds. Collective."""
        comm = self._comm
        points = [linear_answer.gathered(parts, comm) for parts in (result._solution, result._ray)]
        source, kept = self._source.fetch(), self._plan.fetch()
        answer, cutter, homes = None, None, np.zeros(0)
        if source is not None and kept is not None:
            plan, homes = kept
            answer = _answer(source.model, plan, result, points, tolerance)
            cutter = Cutter(source.model, original_structure(source, plan), named=True)

        def share(rank: int) -> list[list[linear_answer.PlacedSolution]]:
            assert answer is not None and cutter is not None
            wholes = [answer.point] if answer.ray is None else [answer.point, answer.ray]
            blocks = np.flatnonzero(homes == rank).tolist()
            return [linear_answer.placed(cutter, block, *wholes) for block in blocks]

        own = comm.hand_out(share)
        figures, confirmed = comm.share(answer and (answer.result, answer.confirmed))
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
    dealer = None if source is None else _Dealer(source, comm.size, presolve, named)
    outline = comm.share(None if dealer is None else dealer.outline)
    assert outline is not None
    singles = comm.hand_out(lambda rank: [] if dealer is None else dealer.batches(rank))
    kept = None if dealer is None else (dealer.plan, dealer.owners)
    return outline, merge(singles), Parked(kept, comm)


class _Dealer:
    """The whole, while rank 0 hands it out."""

    def __init__(self, source: Source, ranks: int, presolve: bool, named: bool) -> None:
        reduced, self.plan = make_plan(source, ranks, presolve)
        structure = self.plan.structure
        self.owners = owners(structure, pattern_of(reduced).work, ranks)
        self._cutter = MatrixCutter(reduced, structure, named)
        self.outline = Outline(
            maximize=bool(source.model.maximize),
            written=_sizes(source.model),
            solved=_sizes(reduced),
            origin=structure.origin,
            leaves=len(structure.leaves()),
            infeasible=self.plan.postsolve.proof is not None,
        )

    def batches(self, rank: int) -> list[Batch]:
        return [self._cutter.batch(b) for b in np.flatnonzero(self.owners == rank).tolist()]


def _sizes(model: LinearModel) -> tuple[int, int, int]:
    return len(model.cost), len(model.row_lower), len(model.matrix)


def _members(plan: Plan) -> tuple[Members, Members]:
    variables = len(plan.postsolve.columns)
    structure = plan.structure
    return Members.of(structure, slice(variables)), Members.of(structure, slice(variables, None))


def _answer(
    model: LinearModel,
    plan: Plan,
    result: Result,
    points: list[list[linear_answer.Part]],
    tolerance: float,
) -> linear_answer.Answer:
    columns, rows = _members(plan)
    point, ray = (
        linear_answer.assembled(parts, plan.structure.paths, columns, rows) if parts else None
        for parts in points
    )
    if point is None:
        values = np.zeros(len(columns.blocks))
        point = Point(values, values, np.zeros(len(rows.blocks)))
    return linear_answer.judged(model, plan.postsolve, result, point, ray, tolerance)
