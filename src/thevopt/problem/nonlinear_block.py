"""A block of smooth functions as users write it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.problem.batch import Batch, Entries, Values, default_block_name
from thevopt.problem.block import Block, Lineage, ports_of
from thevopt.problem.nonlinear import NonlinearBatch
from thevopt.problem.nonlinear_callbacks import Callbacks, Pattern, indices, numbers
from thevopt.problem.nonlinear_casadi import casadi_callbacks
from thevopt.problem.nonlinear_check import mismatches
from thevopt.problem.nonlinear_copies import copying

#: The derivative check moves this share of its size away from the start, which is often special.
_CHECK_OFFSET = 0.1


@dataclass(frozen=True, eq=False)
class NonlinearBlock:
    """A block with smooth functions, whose variables `x` begin at `start`.

        objective     weight * objective(v)
        constraints   row_lower <= constraints(v) <= row_upper
        bounds        lower <= x <= upper, by default none

    `v` is `x` followed by the linking variables that `reads` lists. After the block's own,
    `constraints` returns one term for each linking constraint that `enters` lists. Linking
    variables and constraints are numbered as for a `Block`.

    `jacobian(v)` and `hessian(v, factor, multipliers)`, the Hessian of `factor * objective +
    multipliers' constraints`, return a dense or sparse matrix, or one value for each place of
    their pattern. A pattern is `(rows, columns)` or a sparse matrix, and a Hessian's may list
    one triangle. Without `hessian`, differences of the first derivatives stand in for it.

    In a parent, `copies={j: (i, k)}` makes `x[j]` a copy of variable `k` of child `i`, so that
    the parent's functions can couple its children in any way.
    """

    start: ArrayLike
    _: KW_ONLY
    objective: Callable[[Floats], Any] | None = None
    gradient: Callable[[Floats], Any] | None = None
    constraints: Callable[[Floats], Any] | None = None
    jacobian: Callable[[Floats], Any] | None = None
    hessian: Callable[[Floats, float, Floats], Any] | None = None
    jacobian_pattern: Any = None
    hessian_pattern: Any = None
    row_lower: ArrayLike = -np.inf
    row_upper: ArrayLike = np.inf
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    reads: Sequence[int] = ()
    enters: Sequence[int] = ()
    copies: Mapping[int, tuple[int, int]] = field(default_factory=dict)
    weight: float = 1.0
    name: str | None = None
    variable_names: Sequence[str] | None = None
    constraint_names: Sequence[str] | None = None

    @classmethod
    def from_casadi(
        cls,
        variables: Any,
        objective: Any = 0.0,
        constraints: Any = (),
        *,
        linking: Any = None,
        start: ArrayLike = 0.0,
        **keywords: Any,
    ) -> NonlinearBlock:
        """Build a block from CasADi expressions, which give all derivatives and their patterns.

        `variables` is the symbol of `x`, and `linking` that of the linking variables in `reads`,
        which are the first ones by default. Other keywords are the block's own.
        """
        symbols = [variables] if linking is None else [variables, linking]
        functions, rows = casadi_callbacks(symbols, objective, constraints)
        linked = 0 if linking is None else linking.numel()
        if len(keywords.setdefault("reads", range(linked))) != linked:
            raise InputError(f"reads must list the {linked} variables that linking stands for")
        own = rows - len(keywords.get("enters", ()))
        if own < 0:
            raise InputError("constraints needs a last element for each entry of enters")
        if not rows:
            functions.update(constraints=None, jacobian=None, jacobian_pattern=None)
        for side, default in (("row_lower", -np.inf), ("row_upper", np.inf)):
            if np.ndim(keywords.get(side, default)) == 0:
                keywords[side] = np.full(own, keywords.get(side, default))
        begin = numbers("start", start).ravel()
        if len(begin) not in (1, variables.numel()):
            raise InputError(f"start has {len(begin)} values; expected {variables.numel()}")
        return cls(np.broadcast_to(begin, variables.numel()), **functions, **keywords)

    def check_derivatives(self, v: ArrayLike | None = None, tol: float = 1e-5) -> list[str]:
        """Compare the derivatives with finite differences, and describe each entry that differs.

        The default `v` is a point near the start, with the linking variables near 1.
        """
        functions = self._functions(self._bounded(Lineage()), self.name or "to check")
        lower, upper = functions.lower, functions.upper
        if v is None:
            start = np.append(self._start(), np.ones(len(self.reads))).clip(lower, upper)
            reach = _CHECK_OFFSET * (1.0 + np.abs(start))
            least, most = np.maximum(start - reach, lower), np.minimum(start + reach, upper)
            v = least + np.random.default_rng(0).uniform(0.2, 0.8, len(start)) * (most - least)
        point = numbers("v", v).ravel()
        if len(point) != len(lower):
            raise InputError(f"v has {len(point)} values; expected {len(lower)}")
        with np.errstate(all="ignore"):
            return list(mismatches(functions, point, tol))

    def _adopt(self, blocks: Callable[[int], Any], count: int) -> Callable[[int], Any]:
        return copying(blocks, count, self._originals()) if self.copies else blocks

    def _originals(self) -> list[tuple[int, int]]:
        pairs = indices("copies:", list(self.copies.values()), np.inf)
        if len(pairs) != 2 * len(self.copies):
            raise InputError("copies must give a pair (block, variable) for each copy")
        return [(child, variable) for child, variable in pairs.reshape(-1, 2).tolist()]

    def _start(self) -> Floats:
        start = np.atleast_1d(numbers("start", self.start))
        if start.ndim != 1 or not np.isfinite(start).all():
            raise InputError("start must be a vector of finite numbers, one for each variable")
        return start

    def _bounded(self, lineage: Lineage) -> Batch:
        """Return a batch that has this block's bounds, names and weight, but no functions."""
        shared = {each.name for each in fields(Block)} & {each.name for each in fields(self)}
        keywords = {name: getattr(self, name) for name in shared - {"hessian"}}
        return Block(np.zeros(len(self._start())), **keywords)._batch(lineage)

    def _functions(self, plain: Batch, name: str) -> Callbacks:
        for pair in (("objective", "gradient"), ("constraints", "jacobian")):
            if sum(getattr(self, each) is None for each in pair) == 1:
                raise InputError(f"give both {pair[0]} and {pair[1]}, or use from_casadi")
        for what in ("objective", "gradient", "constraints", "jacobian", "hessian"):
            if not (getattr(self, what) is None or callable(getattr(self, what))):
                raise InputError(f"{what} must be a function of the variables")
        size, own = plain.variables + len(self.reads), np.arange(plain.constraints)
        rows = np.append(own, len(own) + len(self.copies) + np.arange(len(self.enters)))
        pattern = ((), ()) if self.jacobian is None else self.jacobian_pattern
        return Callbacks(
            name,
            self.objective,
            self.gradient,
            self.constraints,
            self.jacobian,
            self.hessian,
            Pattern("jacobian", pattern, (len(rows), size), symmetric=False),
            Pattern("hessian", self.hessian_pattern, (size, size), symmetric=True),
            rows,
            np.append(plain.lower.shared, np.full(len(self.reads), -np.inf)),
            np.append(plain.upper.shared, np.full(len(self.reads), np.inf)),
        )

    def _batch(self, lineage: Lineage) -> Batch:
        name = self.name or default_block_name(lineage.path)
        try:
            return self._translate(lineage, name)
        except InputError as error:
            cause = str(error).removeprefix(f"block {name}: ")
            raise InputError(f"block {name}: {cause}") from None

    def _translate(self, lineage: Lineage, name: str) -> Batch:
        plain = self._bounded(lineage)
        functions = self._functions(plain, name)
        first, second = functions.jacobian_pattern, functions.hessian_pattern
        copies = indices("copies: variable", list(self.copies), plain.variables)
        ties = Entries(
            plain.constraints + np.arange(len(copies)), copies, Values(np.ones(len(copies)))
        )
        names = plain.constraint_names
        changes: dict[str, Any] = {
            "matrix": Entries.joined(
                [_empty(functions.row_places[first.rows], first.columns), ties]
            ),
            "hessian": _empty(second.rows, second.columns),
            "row_lower": Values(np.pad(plain.row_lower.shared, (0, len(copies)))),
            "row_upper": Values(np.pad(plain.row_upper.shared, (0, len(copies)))),
            "port_variables": _ports("reads", self.reads, lineage.variables),
            "port_constraints": _ports("enters", self.enters, lineage.constraints),
            "constraint_names": None
            if names is None
            else [*names, *(f"copy[{j}]" for j in copies)],
        }
        inherited = {each.name: getattr(plain, each.name) for each in fields(plain)}
        return NonlinearBatch(
            **inherited | changes, functions=functions, start=self._start().copy()
        )


def _empty(rows: Integers, columns: Integers) -> Entries:
    return Entries(rows, columns, Values(np.zeros(len(rows))))


def _ports(what: str, given: Sequence[int], sizes: Sequence[int]) -> Integers:
    if len(given) and not sum(sizes):
        raise InputError(f"{what} is not empty, but the block's ancestors offer nothing to link to")
    listed = indices(f"{what}:", given, sum(sizes))
    if len(np.unique(listed)) < len(listed):
        raise InputError(f"{what} lists an index twice")
    return ports_of(listed, sizes)
