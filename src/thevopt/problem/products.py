"""Products with the assembled problem's matrices, block by block. Every function is collective."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.native.library import load
from thevopt.problem.batch import Batch, Values
from thevopt.problem.tree import Tree

#: Entries of an array that are worked on at a time, so that temporaries stay in the cache.
_CHUNK = 1 << 15


@dataclass(frozen=True)
class Product:
    """One batch's rows of a product, and the sum of the absolute terms behind each."""

    sums: Floats
    magnitudes: Floats


def chunks(batch: Batch) -> Iterator[slice]:
    """Cut a batch's blocks into runs of a size that suits the cache."""
    step = max(1, _CHUNK // max(1, batch.size))
    return (slice(first, first + step) for first in range(0, batch.count, step))


def activities(tree: Tree, values: Sequence[Floats]) -> list[Product]:
    """Return `A x`."""
    terms = [
        [(link.row_places[b.matrix.rows], link.column_places[b.matrix.columns], b.matrix.values)]
        for b, link in zip(tree.batches, tree.links, strict=True)
    ]
    return _multiply(tree, terms, values, from_rows=False, to_rows=True)


def prices(tree: Tree, duals: Sequence[Floats]) -> list[Product]:
    """Return `A' y`."""
    terms = [
        [(link.column_places[b.matrix.columns], link.row_places[b.matrix.rows], b.matrix.values)]
        for b, link in zip(tree.batches, tree.links, strict=True)
    ]
    return _multiply(tree, terms, duals, from_rows=True, to_rows=False)


def curvature(tree: Tree, values: Sequence[Floats]) -> list[Product]:
    """Return `H x` for the weighted Hessian. Without one, each batch gets a single zero row."""
    if not tree.anywhere(lambda batch: len(batch.hessian) > 0):
        return [Product(*np.zeros((2, 1, batch.variables))) for batch in tree.batches]
    terms = []
    for batch, link in zip(tree.batches, tree.links, strict=True):
        lower = batch.hessian
        upper = lower.take(np.flatnonzero(lower.rows != lower.columns))
        places = link.column_places
        terms.append(
            [
                (places[lower.rows], places[lower.columns], lower.values),
                (places[upper.columns], places[upper.rows], upper.values),
            ]
        )
    return _multiply(tree, terms, values, from_rows=False, to_rows=False, weighted=True)


def hessian_diagonal(tree: Tree) -> list[Floats]:
    """Return the diagonal of the weighted Hessian."""
    terms = []
    for batch, link in zip(tree.batches, tree.links, strict=True):
        diagonal = batch.hessian.take(np.flatnonzero(batch.hessian.rows == batch.hessian.columns))
        places = link.column_places[diagonal.rows]
        terms.append([(places, places, diagonal.values)])
    ones = [np.ones((1, batch.variables)) for batch in tree.batches]
    products = _multiply(tree, terms, ones, from_rows=False, to_rows=False, weighted=True)
    return [product.sums for product in products]


def _multiply(
    tree: Tree,
    terms: Sequence[Sequence[tuple[Integers, Integers, Values]]],
    vectors: Sequence[Floats],
    *,
    from_rows: bool,
    to_rows: bool,
    weighted: bool = False,
) -> list[Product]:
    """Multiply by entries that are placed in the fronts, from and to variables or constraints."""

    def span(batch: Batch, rows: bool) -> slice:
        return slice(batch.variables, batch.size) if rows else slice(0, batch.variables)

    def parent(index: int, width: int) -> Floats:
        """Return room for a parent's unknowns. Leaves, which are most blocks, need none."""
        return np.zeros((tree.batches[index].count, width if tree.links[index].below else 0))

    own = [parent(index, batch.size) for index, batch in enumerate(tree.batches)]
    for batch, link, unknowns, vector in zip(tree.batches, tree.links, own, vectors, strict=True):
        if link.below:
            unknowns[:, span(batch, from_rows)] = vector
    ports = tree.spread(own)

    results, fronts = [], []
    for index, (batch, link) in enumerate(zip(tree.batches, tree.links, strict=True)):
        width, wanted = batch.size + link.ports, span(batch, to_rows)
        kept = slice(0 if link.below else batch.size, width)
        result = np.zeros((2, batch.count, 0 if link.below else wanted.stop - wanted.start))
        front = np.zeros((2, batch.count, kept.stop - kept.start))
        vector = np.broadcast_to(vectors[index], (batch.count, vectors[index].shape[1]))
        for blocks in chunks(batch):
            x = np.zeros((len(vector[blocks]), width))
            x[:, span(batch, from_rows)], x[:, batch.size :] = vector[blocks], ports[index][blocks]
            out = np.zeros((2, *x.shape))
            for rows, columns, values in terms[index]:
                _add_products(rows, columns, values.subset(blocks), x, out)
            if weighted:
                out *= batch.weights[blocks, None]
            front[:, blocks] = out[:, :, kept]
            if not link.below:
                result[:, blocks] = out[:, :, wanted]
        fronts.append(front)
        results.append(front[:, :, wanted] if link.below else result)
    for which in range(2):
        tree.collect([front[which] for front in fronts])
    return [Product(*result) for result in results]


def _add_products(
    rows: Integers, columns: Integers, values: Values, x: Floats, out: Floats
) -> None:
    pattern = (np.ascontiguousarray(each, np.int64) for each in (rows, columns))
    varying = np.ascontiguousarray(values.varying, np.int64)
    table = np.ascontiguousarray(values.table, np.float64)
    matrix = (
        len(rows),
        *pattern,
        np.array(values.shared, np.float64),
        len(varying),
        varying,
        table,
    )
    width = x.shape[1]
    load("analysis").call("add_products", len(x), *matrix, x, width, out[0], out[1], width)
