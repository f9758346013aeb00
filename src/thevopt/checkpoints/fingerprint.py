"""A hash of a problem that does not depend on how its blocks are batched or dealt to ranks.

A block's hash is a sum over its numbers, so what a batch shares is hashed once. The problem's
is a sum over its blocks. All sums wrap at 64 bits.
"""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats, Integers, mixed
from thevopt.problem.batch import Batch, Values
from thevopt.problem.tree import Tree

#: Numbers that agree in their first 32 bits of mantissa hash alike, bar a rare carry: another
#: processor may round a model's data differently.
_DROPPED_BITS = np.uint64(20)


def fingerprint(tree: Tree) -> str:
    """Return 16 hexadecimal digits. Collective."""
    own = sum(int(_block_hashes(batch).sum(dtype=np.uint64)) for batch in tree.batches)
    return f"{sum(tree.comm.allgather(own)) % 2**64:016x}"


def _block_hashes(batch: Batch) -> Integers:
    hashes = _terms(np.zeros(1, np.uint64), batch.weights[:, None])
    for column in batch.paths.T:
        hashes = mixed(hashes + column.astype(np.uint64) + np.uint64(1))
    ports = np.concatenate([batch.port_variables, batch.port_constraints]).ravel() + 1.0
    vectors = [batch.cost, batch.lower, batch.upper, batch.row_lower, batch.row_upper]
    vectors += [batch.constant, Values(ports)]
    parts = [(np.arange(len(values)), values) for values in vectors]
    for entries in (batch.matrix, batch.hessian):
        parts.append(((entries.rows.astype(np.int64) << 32) + entries.columns, entries.values))
    for index, (places, values) in enumerate(parts):
        keys = mixed(mixed(places.astype(np.uint64)) + np.uint64(index))
        fixed = np.delete(np.arange(len(values)), values.varying)
        hashes = hashes + _terms(keys[fixed], values.shared[None, fixed])
        if len(values.varying):
            hashes += _terms(keys[values.varying], values.table)
    return mixed(hashes)


def _terms(keys: Integers, rows: Floats) -> Integers:
    """Sum the hashes of each row's numbers with their places. A zero counts as absent."""
    bits = np.ascontiguousarray(rows, np.float64).view(np.uint64)
    rounded = (bits + (np.uint64(1) << (_DROPPED_BITS - np.uint64(1)))) >> _DROPPED_BITS
    return np.where(rows == 0.0, np.uint64(0), mixed(keys ^ rounded)).sum(axis=1, dtype=np.uint64)
