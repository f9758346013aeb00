"""A batch's arrays as native/residuals.c takes them."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats
from thevopt.native.library import Record, load
from thevopt.problem.batch import Values


def values_record(values: Values) -> Record:
    return Record(
        load("analysis"),
        "Values",
        row=np.array(values.shared, np.float64),
        varying=len(values.varying),
        positions=values.varying,
        table=np.ascontiguousarray(values.table, np.float64),
    )


def input_span(rows: Floats, first: int = 0) -> Record:
    """Describe an array with one row per block, or one for all, that starts at a front's column."""
    return output_span(np.ascontiguousarray(rows, np.float64), first)


def output_span(rows: Floats, first: int = 0) -> Record:
    """Like `input_span`, for a contiguous array that the kernel writes."""
    length = rows.shape[1]
    stride = length if len(rows) > 1 else 0
    return Record(load("analysis"), "Span", first=first, length=length, stride=stride, rows=rows)
