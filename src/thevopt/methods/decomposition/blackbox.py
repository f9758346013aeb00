"""A block that users supply as callbacks, with its own solver and private data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.methods.decomposition.programs import constant, diagonal
from thevopt.methods.decomposition.subsystem import Answer, Drive, Verdict
from thevopt.problem.batch import Batch, default_block_name
from thevopt.problem.block import Lineage, ports_of

_DRIVES: tuple[Drive, ...] = ("at_values", "at_prices", "prox")


@dataclass(frozen=True, eq=False)
class BlackBox:
    """A convex block that is known only by how it answers at its ports.

    Its port values `p` are the linking variables that it `reads`, then what it adds to each
    linking constraint that it `enters`; both are lists of indices. With `f(p)` its least cost:

        at_values(p)          returns f(p) and a subgradient of f there; or, where p is infeasible,
                              (inf, a, b) such that a'p > b, and a'q <= b for every feasible q
        at_prices(y)          returns f(p) and the p that minimises f(p) - y'p; or, if none does,
                              (-inf, d, s) with a direction d along which f has slope s < y'd
        prox(target, g)       returns f(p) and the p that minimises f(p) + sum(g (p - target)^2) / 2

    The methods `primal`, `dual` and `prox` need one of these each, in that order. They use the
    others, where given, to prove bounds. `weight` multiplies `f`.
    """

    _: KW_ONLY
    reads: ArrayLike = ()
    enters: ArrayLike = ()
    at_values: Callable[[Floats], Sequence[Any]] | None = None
    at_prices: Callable[[Floats], Sequence[Any]] | None = None
    prox: Callable[[Floats, Floats], Sequence[Any]] | None = None
    weight: float = 1.0
    name: str | None = None

    def _batch(self, lineage: Lineage) -> Batch:
        name = self.name or default_block_name(lineage.path)
        try:
            read = _indices("reads", self.reads, "variables", sum(lineage.variables))
            entered = _indices("enters", self.enters, "constraints", sum(lineage.constraints))
            _check_callbacks(self)
        except InputError as error:
            raise InputError(f"block {name}: {error}") from None
        each = np.arange(len(entered))
        return BlackBoxBatch(
            paths=np.array([lineage.path], np.int32).reshape(1, len(lineage.path)),
            weights=np.array([lineage.weight * self.weight]),
            cost=constant(0.0, len(each)),
            lower=constant(-np.inf, len(each)),
            upper=constant(np.inf, len(each)),
            row_lower=constant(0.0, 0),
            row_upper=constant(0.0, 0),
            matrix=diagonal(each, each, 1.0),
            port_variables=ports_of(read, lineage.variables),
            port_constraints=ports_of(entered, lineage.constraints),
            variable_names=[f"contribution{index}" for index in entered],
            naming=lambda _: name,
            box=self,
        )


@dataclass(frozen=True, kw_only=True)
class BlackBoxBatch(Batch):
    """One black box. Its own variables are its contributions to the linking constraints."""

    box: BlackBox

    def negated(self) -> BlackBoxBatch:
        """Return the batch unchanged: a solve refuses to maximise black boxes."""
        return replace(self)


def _indices(what: str, given: ArrayLike, kind: str, count: int) -> Integers:
    indices = np.atleast_1d(given)
    if indices.ndim != 1 or (len(indices) and indices.dtype.kind not in "iu"):
        raise InputError(f"{what} must be a list of integer indices")
    outside = indices[(indices < 0) | (indices >= count)]
    if len(outside):
        raise InputError(f"{what} has index {outside[0]}, but there are {count} linking {kind}")
    if len(np.unique(indices)) < len(indices):
        raise InputError(f"{what} has an index twice")
    return indices.astype(np.int64)


def _check_callbacks(box: BlackBox) -> None:
    given = [drive for drive in _DRIVES if getattr(box, drive) is not None]
    if not given:
        raise InputError("give at least one of at_values, at_prices and prox")
    for drive in given:
        if not callable(getattr(box, drive)):
            raise InputError(f"{drive} is not a function")
    if not (isinstance(box.weight, int | float | np.number) and 0.0 < box.weight < np.inf):
        raise InputError(f"weight is {box.weight!r}; a black box's must be a positive number")


class Callbacks:
    """A black box as a subsystem. It checks every answer, as a wrong one would spoil the bounds."""

    def __init__(self, batch: BlackBoxBatch) -> None:
        self.drives = frozenset(d for d in _DRIVES if getattr(batch.box, d) is not None)
        self._box, self._name = batch.box, batch.block_name(0)
        self._weight = float(batch.weights[0])

    def at_values(self, values: Floats) -> Answer:
        verdict, number, vector = self._call("at_values", np.inf, values[0])
        factor = self._weight if verdict == Verdict.SOLVED else 1.0
        return _answer(verdict, factor * number, values, factor * vector)

    def at_prices(self, prices: Floats) -> Answer:
        verdict, number, vector = self._call("at_prices", -np.inf, prices[0] / self._weight)
        return _answer(verdict, self._weight * number, vector, prices)

    def prox(self, targets: Floats, conductances: Floats) -> Answer:
        verdict, cost, values = self._call("prox", None, targets[0], conductances[0] / self._weight)
        return _answer(verdict, self._weight * cost, values, conductances * (targets - values))

    def _call(
        self, drive: Drive, cut_marker: float | None, *arguments: Floats
    ) -> tuple[Verdict, float, Floats]:
        given = arguments[0]
        reply = getattr(self._box, drive)(*(argument.copy() for argument in arguments))
        where = f"block {self._name}: {drive}"
        try:
            first, second, *rest = reply
            numbers = [np.asarray(each, np.float64).item() for each in (first, *rest)]
            vector = np.array(second, np.float64).reshape(1, len(given))
        except (TypeError, ValueError):
            raise InputError(
                f"{where} must return a cost and a vector of length {len(given)}"
            ) from None
        is_cut = numbers[0] == cut_marker and len(numbers) == 2
        if len(numbers) != 1 + is_cut or not np.isfinite([numbers[-1], *vector[0]]).all():
            raise InputError(f"{where} returned {reply!r}, which is neither finite nor a cut")
        if is_cut and not vector[0] @ given > numbers[1]:
            raise InputError(f"{where} returned a cut that does not exclude its argument")
        return Verdict.CUT if is_cut else Verdict.SOLVED, numbers[-1], vector


def _answer(verdict: Verdict, cost: float, values: Floats, prices: Floats) -> Answer:
    return Answer(np.array([verdict]), np.array([cost]), values, prices)
