"""The first iterate: from the blocks' own starting values, or from an earlier solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.methods.nonconvex.flat import Evaluation, FlatProblem, Slopes
from thevopt.methods.nonconvex.newton import ACCURATE
from thevopt.methods.nonconvex.program import Point, Program, pushed_inside, standard_form
from thevopt.methods.nonconvex.quality import errors_of, violations
from thevopt.methods.nonconvex.system import System

#: kappa_1 of Section 3.6, and the least that a warm start keeps from its bounds.
COLD_PUSH, _WARM_PUSH = 1e-2, 1e-9
#: lambda_max of Section 3.6: a larger estimate of the multipliers is discarded.
_LARGEST_ESTIMATE = 1000.0
#: The most that a gap times its multiplier starts at. A bound of 1e10 that stands for none would
#: otherwise set the barrier parameter, and the first step would throw the start away.
_LARGEST_PRODUCT = 1e4
#: Inequalities are widened by this share of the tolerance.
_RELAXATION = 0.1


@dataclass(frozen=True)
class Guess:
    """A primal-dual point of the original problem, with the signs of a `BatchSolution`."""

    values: Floats
    reduced_costs: Floats
    duals: Floats


def scaled_program(flat: FlatProblem, x: Floats, tolerance: float) -> Program:
    """Return the standard form, scaled near `x`. Collective."""
    _, slopes = _defined(flat, pushed_inside(x, flat.lower, flat.upper, COLD_PUSH))
    return standard_form(flat, slopes, _RELAXATION * tolerance)


def cold_start(program: Program, system: System) -> Point:
    """Start from the blocks' values, with multipliers by least squares. Collective."""
    point = interior_point(program, program.flat.start, COLD_PUSH)
    return with_estimated_multipliers(program, system, point)


def warm_start(program: Program, guess: Guess) -> Point:
    """Start from a guess, as far from the bounds as it is from solving this problem. Collective."""
    flat = program.flat
    close = interior_point(program, guess.values, _WARM_PUSH, guess)
    outside = np.abs(guess.values - np.clip(guess.values, flat.lower, flat.upper))
    misses = np.concatenate([violations(flat, close.primal.evaluation.rows), outside])
    errors = errors_of(program, close)
    error = max(flat.comm.max(misses.max(initial=0.0)), 0.01 * errors.dual)
    push = float(np.clip(0.1 * error, _WARM_PUSH, COLD_PUSH))
    return interior_point(program, guess.values, push, guess)


def interior_point(program: Program, x: Floats, push: float, guess: Guess | None = None) -> Point:
    """Return an iterate that keeps `push` from its bounds. Collective."""
    flat, n = program.flat, program.flat.n
    x = pushed_inside(x, flat.lower, flat.upper, push)
    evaluation, slopes = _defined(flat, x)
    slacks = (program.scales * evaluation.rows)[program.extra_rows]
    w = np.concatenate([x, pushed_inside(slacks, program.lower[n:], program.upper[n:], push)])
    gaps = np.maximum(program.gaps_of(w), np.finfo(float).eps * np.abs(w[program.places]))
    y, z = np.zeros(flat.m), np.minimum(1.0, _LARGEST_PRODUCT / gaps)
    if guess is not None:
        np.divide(-program.factor * guess.duals, program.scales, y, where=program.scales > 0.0)
        forces = np.concatenate([program.factor * guess.reduced_costs, -y[program.extra_rows]])
        z = np.maximum(program.signs * forces[program.places], 0.0)
        mean = flat.comm.sum(z @ gaps) / max(program.counts[0], 1)
        z = np.maximum(z, np.minimum(0.1 * max(mean, push) / gaps, 1.0))
    point = program.point(program.trial(w, gaps, evaluation), y, z, slopes)
    if point is None:
        raise InputError("a second derivative is not finite at the start; start elsewhere")
    return point


def with_estimated_multipliers(
    program: Program, system: System, point: Point, largest: float = _LARGEST_ESTIMATE
) -> Point:
    """Choose the rows' multipliers that make the Lagrangian flattest: equation (36)."""
    n = program.flat.n
    if not program.counts[1]:
        return point
    system.load(point.slopes.jacobians, [np.zeros_like(entries) for entries in point.hessians])
    system.factor(np.ones(n), program.on_rows(np.ones(len(program.extra_rows))))
    side = -point.stationarity
    _, dy, accurate = system.solve(
        side[:n], -program.on_rows(program.extra_signs * side[n:]), ACCURATE
    )
    if not accurate or not program.flat.comm.max(np.abs(dy).max(initial=0.0)) <= largest:
        return point
    return program.point(point.primal, point.y + dy, point.z, point.slopes) or point


def _defined(flat: FlatProblem, x: Floats) -> tuple[Evaluation, Slopes]:
    """Evaluate at a start, where there is no shorter step to fall back on."""
    evaluation = flat.evaluate(x)
    with flat.comm.shared_errors():
        objectives = [t.values(v)[0] for t, v in zip(flat.terms, evaluation.inputs, strict=True)]
        _require_finite(flat, "the objective", objectives)
        if not (finite := np.isfinite(evaluation.rows)).all():
            raise InputError(f"{flat.name(int(finite.argmin()), rows=True)} {_UNDEFINED}")
    slopes = flat.differentiate(evaluation)
    with flat.comm.shared_errors():
        _require_finite(flat, "the Jacobian", slopes.jacobians)
        if not (finite := np.isfinite(slopes.gradient)).all():
            raise InputError(f"the gradient by {flat.name(int(finite.argmin()))} {_UNDEFINED}")
    return evaluation, slopes


_UNDEFINED = "is not finite at the start; start elsewhere, or add bounds"


def _require_finite(flat: FlatProblem, what: str, parts: Sequence[Floats]) -> None:
    for batch, part in zip(flat.batches, parts, strict=True):
        if not (finite := np.isfinite(part).reshape(batch.count, -1).all(axis=1)).all():
            raise InputError(
                f"{what} of block {batch.block_name(int(finite.argmin()))} {_UNDEFINED}"
            )
