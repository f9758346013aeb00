"""Turning one batch's bounds of every kind into signs and extra rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.problem.batch import Batch, Values

#: The sections of the method's vectors. The first two are paired with a complement.
POSITIVE, INEQUALITY, FREE, EQUALITY = range(4)
#: A variable is not measured from a bound this far behind zero, as that would cost its digits.
_FARTHEST_ORIGIN = 1e6


@dataclass(frozen=True)
class Shape:
    """A batch's unknowns: variables, constraints, slacks, and rows for the remaining bounds.

    A variable is measured from one of its bounds, and a one-sided constraint is turned to read
    `<=`. A constraint with a range becomes an equation with a bounded slack variable.
    """

    #: Per unknown: 1, or -1 to turn it round, or 0 for a fixed variable or a free constraint.
    orientation: Floats
    sections: Integers
    #: The value from which each variable, and then each slack, is measured.
    origin: Values
    #: The right-hand side of each constraint.
    sides: Values
    #: The constraint of each slack.
    ranged: Integers
    #: For each bound row: its variable or slack, and `direction * it <= limit`.
    bounded: Integers
    direction: Values
    limit: Values


def shape_of(batch: Batch) -> Shape:
    low, high = batch.row_lower, batch.row_upper
    equal = _always_equal(low, high)
    only_upper, only_lower = _always(high) & _never(low), _always(low) & _never(high)
    absent = _never(low) & _never(high)
    ranged = np.flatnonzero(~(equal | only_upper | only_lower | absent))

    lower = Values.joined([batch.lower, low.take(ranged)])
    upper = Values.joined([batch.upper, high.take(ranged)])
    fixed = _always_equal(lower, upper)
    from_lower = fixed | (lower.extremes()[0] >= -_FARTHEST_ORIGIN)
    from_upper = ~from_lower & (upper.extremes()[1] <= _FARTHEST_ORIGIN)
    below = np.flatnonzero(~from_lower & ~_never(lower))
    above = np.flatnonzero(~from_upper & ~fixed & ~_never(upper))
    limit = Values.joined([lower.take(below).scaled(-1.0), upper.take(above)])
    signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
    # A block that lacks a bound which its siblings have gets the row 0 <= 1.
    direction = limit.mapped(lambda limits: np.isfinite(limits) * 1.0).scaled(signs)
    limit = limit.mapped(lambda limits: np.where(np.isfinite(limits), limits, 1.0))

    def in_order(variables: np.ndarray, constraints: np.ndarray, bound: float) -> np.ndarray:
        own, slacks = np.split(variables, [batch.variables])
        return np.concatenate([own, constraints, slacks, np.full(len(limit), bound)])

    return Shape(
        orientation=in_order(
            np.select([fixed, from_upper], [0.0, -1.0], 1.0),
            np.select([absent, only_lower], [0.0, -1.0], 1.0),
            1.0,
        ),
        sections=in_order(
            np.where((from_lower | from_upper) & ~fixed, POSITIVE, FREE),
            np.where(only_upper | only_lower, INEQUALITY, EQUALITY),
            INEQUALITY,
        ),
        origin=_chosen(lower, from_lower, upper, from_upper),
        sides=_chosen(low, equal | only_lower, high, only_upper),
        ranged=ranged,
        bounded=np.concatenate([below, above]),
        direction=direction,
        limit=limit,
    )


def _always(bounds: Values) -> Flags:
    return np.isfinite(bounds.magnitudes())


def _never(bounds: Values) -> Flags:
    least, greatest = bounds.extremes()
    return np.isinf(least) & (least == greatest)


def _always_equal(lower: Values, upper: Values) -> Flags:
    equal = lower.shared == upper.shared
    varying = np.union1d(lower.varying, upper.varying).astype(np.int64)
    equal[varying] = (lower.take(varying).rows() == upper.take(varying).rows()).all(axis=0)
    return equal


def _chosen(first: Values, use_first: Flags, second: Values, use_second: Flags) -> Values:
    """Return at each position the first values, or else the second, or else zero."""
    count = len(first)
    index = np.arange(count)
    positions = np.select([use_first, use_second], [index, count + index], 2 * count)
    return Values.joined([first, second, Values(np.zeros(1))]).take(positions)
