"""Gathering single blocks that share a pattern into batches."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from thevopt.problem.batch import Batch, Values


def merge(singles: Iterable[Batch]) -> list[Batch]:
    """Join batches of one block each wherever depth, pattern, ports and names agree."""
    groups: dict[tuple, list[Batch]] = {}
    for single in singles:
        groups.setdefault(_signature(single), []).append(single)
    return [group[0] if len(group) == 1 else _stacked(group) for group in groups.values()]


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
