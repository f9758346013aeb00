"""Gathering single blocks that share a pattern into batches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from thevopt.problem.batch import Batch, Values

#: A batch has one scaling. Blocks are kept apart if this share of their rows and columns differ
#: in size by this ratio.
_LINES_APART, _UNIT_RATIO = 0.1, 100.0
#: Parts of one pattern that are looked for; any further blocks stay single.
_MOST_PARTS = 256


def merge(singles: Iterable[Batch]) -> list[Batch]:
    """Join batches of one block each wherever depth, pattern, ports and names agree."""
    groups: dict[tuple, list[Batch]] = {}
    for single in singles:
        groups.setdefault(_signature(single), []).append(single)
    alike = (similar for group in groups.values() for similar in _by_units(group))
    return [group[0] if len(group) == 1 else _stacked(group) for group in alike]


def _by_units(group: list[Batch]) -> Iterator[list[Batch]]:
    """Split blocks of one pattern until one scaling suits each part."""
    if len(group) == 1 or not len(group[0].matrix):
        yield group
        return
    sizes = np.abs([single.matrix.values.shared for single in group])
    largest = []
    for lines in (group[0].matrix.rows, group[0].matrix.columns):
        order = np.argsort(lines, kind="stable")
        starts = np.flatnonzero(np.diff(lines[order], prepend=-1))
        largest.append(np.maximum.reduceat(sizes[:, order], starts, axis=1))
    units, left = np.hstack(largest), np.arange(len(group))
    for _ in range(_MOST_PARTS):
        rest, first = units[left], units[left[0]]
        apart = (rest > _UNIT_RATIO * first) | (first > _UNIT_RATIO * rest)
        # A line with one small entry, or none, is chance. Many such lines are other units.
        differs = (apart & (rest > 0) & (first > 0)).mean(axis=1) > _LINES_APART
        yield [group[index] for index in left[~differs]]
        left = left[differs]
        if not len(left):
            return
    yield from ([group[index]] for index in left)


def _signature(batch: Batch) -> tuple:
    if type(batch) is not Batch:
        return (id(batch),)
    indices = (
        batch.matrix.rows,
        batch.matrix.columns,
        batch.hessian.rows,
        batch.hessian.columns,
        batch.port_variables,
        batch.port_constraints,
    )
    names = (batch.variable_names, batch.constraint_names)
    return (
        batch.depth,
        batch.variables,
        batch.constraints,
        *(np.asarray(array, np.int64).tobytes() for array in indices),
        *(None if given is None else tuple(given) for given in names),
    )


def _stacked(group: Sequence[Batch]) -> Batch:
    def stack(values: Iterable[Values]) -> Values:
        return Values.of(np.array([each.shared for each in values]))

    first = group[0]
    names = {single.path(0): single.block_name(0) for single in group}
    return replace(
        first,
        paths=np.vstack([single.paths for single in group]),
        weights=np.concatenate([single.weights for single in group]),
        cost=stack(single.cost for single in group),
        lower=stack(single.lower for single in group),
        upper=stack(single.upper for single in group),
        row_lower=stack(single.row_lower for single in group),
        row_upper=stack(single.row_upper for single in group),
        matrix=replace(first.matrix, values=stack(single.matrix.values for single in group)),
        hessian=replace(first.hessian, values=stack(single.hessian.values for single in group)),
        constant=stack(single.constant for single in group),
        naming=names.__getitem__,
    )
