"""The three ways in which blocks answer at their pins."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Literal, Protocol

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.methods.decomposition.engine import Engine
from thevopt.methods.decomposition.highs import KeptBases
from thevopt.methods.decomposition.programs import (
    Points,
    all_rows,
    elastic_program,
    nearest_program,
    overwritten,
    ray_program,
)
from thevopt.problem.batch import Batch, Entries, Values
from thevopt.problem.nonlinear import NonlinearBatch

Drive = Literal["at_values", "at_prices", "prox"]

#: A drive this close to one that a block can answer, relative to its size, is off by rounding.
_ROUNDING = 1e-6
#: A direction that lowers the cost by less than this is no ray: the simplex method's tolerance.
_FLAT = 1e-7


class Verdict(IntEnum):
    """What a block found, from the best news to the worst."""

    SOLVED = 0
    #: No answer to this drive, but a cut that excludes it.
    CUT = 1
    #: The cost falls without bound while the pins stay where they are.
    BOTTOMLESS = 2
    FAILED = 3
    #: No point satisfies the block's constraints, whatever its pins do.
    EMPTY = 4


@dataclass(frozen=True)
class Answer:
    """One row for each block: its weighted cost at `values`, of which `prices` is a subgradient.

    A `CUT` at fixed values says `prices' x <= cost` for every feasible `x`. A `CUT` at fixed
    prices is a ray, and says `values' y <= cost` for every `y` that keeps the block bounded.
    """

    verdicts: Integers
    costs: Floats
    values: Floats
    prices: Floats
    #: The blocks' private unknowns, which never leave their rank. A block without an answer has
    #: its ray there: one of duals if it is infeasible, and one of values if it is unbounded.
    inside: Points | None = None


class Subsystem(Protocol):
    """Blocks with equally many pins. Arrays have one row per block."""

    drives: frozenset[Drive]

    def at_values(self, values: Floats) -> Answer:
        """Minimise the cost with the pins held at these values."""

    def at_prices(self, prices: Floats) -> Answer:
        """Minimise `cost - prices' x` over the pins' values `x`."""

    def prox(self, targets: Floats, conductances: Floats) -> Answer:
        """Minimise `cost + 1/2 sum(conductances * (x - targets)**2)`."""


def units_of(weights: Floats) -> Floats:
    """Return the factors from the blocks' own costs and prices to those of the whole problem."""
    return np.where(weights > 0.0, weights, 1.0)


class Programs:
    """Blocks given by their data, as a batch without ports in which some columns are the pins.

    `held` is the same batch with the row bounds that apply while the pins are fixed.
    """

    drives: frozenset[Drive] = frozenset({"at_values", "at_prices", "prox"})

    def __init__(self, free: Batch, pins: Integers, held: Batch | None = None) -> None:
        self.batch, self.pins = free, pins
        self.held = held or free
        self._units = units_of(free.weights)[:, None]
        self._pin_costs = all_rows(free.cost.take(pins), free.count)
        self._engines = {drive: Engine(free.count, drive != "at_values") for drive in self.drives}
        self._nearest = KeptBases(free.count)

    def settle_for(self, accuracy: float) -> None:
        """Let `prox` stop at this tolerance. The other drives prove bounds, so they stay exact."""
        self._engines["prox"].accuracy = accuracy

    def at_values(self, values: Floats) -> Answer:
        engine, values = self._engines["at_values"], values.copy()
        points = engine.solve(self._fixed(values))
        verdicts, stuck = _verdicts(points), self._stuck(points)
        normals, limits = np.zeros_like(values), np.zeros(len(values))
        if len(stuck):
            near = self._nearest.solve(nearest_program(self.held, self.pins, values), stuck)
            normals[stuck] = near.duals[:, self.held.constraints :]
            limits[stuck] = (normals * values)[stuck].sum(axis=1) - near.objectives
            far = near.objectives > _ROUNDING * (1.0 + np.abs(normals * values)[stuck].sum(axis=1))
            verdicts[stuck[far]], verdicts[stuck[~near.solved]] = Verdict.CUT, Verdict.EMPTY
            points.duals[stuck] = near.duals[:, : self.held.constraints]
            if len(empty := stuck[~near.solved]):
                points.duals[empty] = (
                    KeptBases(len(values)).solve(elastic_program(self.held), empty).duals
                )
            close = near.solved & ~far
            values[stuck[close]] = near.values[close][:, self.pins]
            self._retry(engine, self._fixed(values), stuck[close], points, verdicts)
        cut = verdicts == Verdict.CUT
        costs = np.where(cut, limits, self._units[:, 0] * points.objectives)
        prices = np.where(cut[:, None], normals, self._units * points.reduced_costs[:, self.pins])
        return Answer(verdicts, costs, values, prices, points)

    def at_prices(self, prices: Floats) -> Answer:
        engine, own = self._engines["at_prices"], prices / self._units
        points = engine.solve(self._priced(own))
        verdicts = _verdicts(points)
        stuck = self._feasible(self._stuck(points), verdicts)
        if len(stuck):
            rays = KeptBases(len(own)).solve(ray_program(self._priced(own)), stuck)
            moves = rays.values[:, self.pins]
            steep = (rays.objectives < -_FLAT) & moves.any(axis=1)
            verdicts[stuck[steep]] = Verdict.CUT
            points.values[stuck], points.objectives[stuck] = rays.values, rays.objectives
            # Prices that miss a ray by rounding move onto it.
            misses = np.minimum(rays.objectives, 0.0) * ~steep
            own[stuck] += moves * (misses / np.maximum((moves**2).sum(axis=1), _ROUNDING))[:, None]
            self._retry(engine, self._priced(own), stuck[~steep], points, verdicts)
        values = points.values[:, self.pins]
        costs = self._units[:, 0] * (points.objectives + (own * values).sum(axis=1))
        return Answer(verdicts, costs, values, prices, points)

    def prox(self, targets: Floats, conductances: Floats) -> Answer:
        engine, own = self._engines["prox"], conductances / self._units
        each = np.arange(len(self.pins))
        springs = Entries(self.pins, self.pins, Values(np.zeros(len(each)), each, own))
        batch = replace(
            self._priced(own * targets), hessian=Entries.joined([self.batch.hessian, springs])
        )
        points = engine.solve(batch)
        verdicts = _verdicts(points)
        self._retry(engine, batch, self._feasible(self._stuck(points), verdicts), points, verdicts)
        values = points.values[:, self.pins]
        added = (own * values * (0.5 * values - targets)).sum(axis=1)
        costs = self._units[:, 0] * (points.objectives - added)
        return Answer(verdicts, costs, values, conductances * (targets - values), points)

    def _fixed(self, values: Floats) -> Batch:
        lower, upper = (
            overwritten(side, self.pins, values) for side in (self.held.lower, self.held.upper)
        )
        return replace(self.held, lower=lower, upper=upper)

    def _priced(self, prices: Floats) -> Batch:
        cost = overwritten(self.batch.cost, self.pins, self._pin_costs - prices)
        return replace(self.batch, cost=cost)

    def _stuck(self, points: Points) -> Integers:
        """Return the unsolved blocks that an LP can say more about."""
        return np.flatnonzero(~points.solved & (not isinstance(self.batch, NonlinearBatch)))

    def _feasible(self, blocks: Integers, verdicts: Integers) -> Integers:
        """Mark the blocks that are empty, and return the others."""
        if not len(blocks):
            return blocks
        nothing = np.zeros((self.batch.count, 0))
        costless = nearest_program(self.batch, np.zeros(0, np.int64), nothing)
        feasible = KeptBases(self.batch.count).solve(costless, blocks).solved
        verdicts[blocks[~feasible]] = Verdict.EMPTY
        return blocks[feasible]

    def _retry(
        self, engine: Engine, batch: Batch, blocks: Integers, points: Points, verdicts: Integers
    ) -> None:
        """Solve feasible blocks again, and tell the bottomless ones from failures."""
        if len(blocks) and not len(batch.hessian):
            points.put(blocks, engine.solve(batch, blocks))
        stuck = blocks[~points.solved[blocks]]
        if len(stuck):
            rays = KeptBases(batch.count).solve(ray_program(batch), stuck)
            falling = rays.objectives < -_ROUNDING
            verdicts[stuck[falling]] = Verdict.BOTTOMLESS
            points.values[stuck[falling]] = rays.values[falling]
            points.put(stuck[~falling], engine.insist(batch, stuck[~falling]))
        verdicts[blocks[points.solved[blocks]]] = Verdict.SOLVED


def _verdicts(points: Points) -> Integers:
    return np.where(points.solved, Verdict.SOLVED, Verdict.FAILED)
