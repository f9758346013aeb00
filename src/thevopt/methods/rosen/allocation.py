"""Linking constraints as linking variables, which are all that Rosen's method knows.

A block's term `h(x)` in a linking constraint becomes its own constraint `h(x) - t = 0`, and the
linking constraint takes the new linking variable `t`, an allocation, in its place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, chain

import numpy as np

from thevopt.arrays import Integers
from thevopt.methods.decomposition.hub import Hub
from thevopt.methods.decomposition.pinning import NO_PORTS, with_start, with_sums
from thevopt.methods.decomposition.programs import constant, diagonal
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Entries, Values


def allocated(
    comm: Communicator, hub: Hub, leaves: Sequence[Batch]
) -> tuple[Batch, list[tuple[Batch, Integers]]]:
    """Return the hub with the allocations, and each batch with the variables that it reads.

    Allocations are in the order of their blocks' paths, which no rank count changes. Collective.
    """
    ports = [hub.ports(batch) for batch in leaves]
    own = [
        (batch.path(block), rows)
        for batch, (_, entered) in zip(leaves, ports, strict=True)
        for block, rows in enumerate(entered.tolist())
        if rows
    ]
    terms = dict(sorted(chain(*comm.allgather(own))))
    starts = accumulate(map(len, terms.values()), initial=hub.batch.variables)
    first = dict(zip(terms, starts, strict=False))
    batches = []
    for batch, (read, entered) in zip(leaves, ports, strict=True):
        if width := entered.shape[1]:
            firsts = np.array([[first[batch.path(block)]] for block in range(batch.count)])
            batches.append((_reading(batch), np.hstack([read, firsts + np.arange(width)])))
        else:
            batches.append((batch, read))
    return with_sums(hub.batch, np.fromiter(chain(*terms.values()), np.int64)), batches


def _reading(batch: Batch) -> Batch:
    columns = batch.variables + len(batch.port_variables)
    each = np.arange(len(batch.port_constraints))
    zeros = constant(0.0, len(each))
    changed = replace(
        batch,
        row_lower=Values.joined([batch.row_lower, zeros]),
        row_upper=Values.joined([batch.row_upper, zeros]),
        matrix=Entries.joined(
            [batch.matrix, diagonal(batch.constraints + each, columns + each, -1.0)]
        ),
        port_variables=np.vstack([batch.port_variables, batch.port_constraints]),
        port_constraints=NO_PORTS,
    )
    return with_start(changed, columns, np.zeros(0))
