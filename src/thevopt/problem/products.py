"""Products with the assembled problem's matrices, block by block. Every function is collective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, aligned_zeros
from thevopt.native.library import load
from thevopt.problem.batch import Batch, Entries
from thevopt.problem.records import input_span, output_span, values_record
from thevopt.problem.tree import Tree


@dataclass(frozen=True)
class Product:
    """One batch's rows of a product, and the sum of the absolute terms behind each."""

    sums: Floats
    magnitudes: Floats


def activities(tree: Tree, values: Sequence[Floats]) -> list[Product]:
    """Return `A x`."""
    return _multiply(tree, _matrices(tree), values, from_rows=False, to_rows=True)


def prices(tree: Tree, duals: Sequence[Floats]) -> list[Product]:
    """Return `A' y`."""
    transposes = [Entries(each.columns, each.rows, each.values) for each in _matrices(tree)]
    return _multiply(tree, transposes, duals, from_rows=True, to_rows=False)


def curvature(tree: Tree, values: Sequence[Floats]) -> list[Product]:
    """Return `H x` for the weighted Hessian. Without one, each batch gets a single zero row."""
    if not tree.anywhere(lambda batch: len(batch.hessian) > 0):
        return [Product(*np.zeros((2, 1, batch.variables))) for batch in tree.batches]
    terms = []
    for batch, link in zip(tree.batches, tree.links, strict=True):
        lower = batch.hessian
        upper = lower.take(np.flatnonzero(lower.rows != lower.columns))
        whole = Entries.joined([lower, Entries(upper.columns, upper.rows, upper.values)])
        places = link.column_places
        terms.append(Entries(places[whole.rows], places[whole.columns], whole.values))
    return _multiply(tree, terms, values, from_rows=False, to_rows=False, weighted=True)


def hessian_diagonal(tree: Tree) -> list[Floats]:
    """Return the diagonal of the weighted Hessian."""
    terms = []
    for batch, link in zip(tree.batches, tree.links, strict=True):
        diagonal = batch.hessian.take(np.flatnonzero(batch.hessian.rows == batch.hessian.columns))
        places = link.column_places[diagonal.rows]
        terms.append(Entries(places, places, diagonal.values))
    ones = [np.ones((1, batch.variables)) for batch in tree.batches]
    products = _multiply(tree, terms, ones, from_rows=False, to_rows=False, weighted=True)
    return [product.sums for product in products]


def _matrices(tree: Tree) -> list[Entries]:
    return [
        Entries(
            link.row_places[b.matrix.rows], link.column_places[b.matrix.columns], b.matrix.values
        )
        for b, link in zip(tree.batches, tree.links, strict=True)
    ]


def _multiply(
    tree: Tree,
    terms: Sequence[Entries],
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
        width, wanted, entries = batch.size + link.ports, span(batch, to_rows), terms[index]
        # A parent's results are not final until its children's ports have been collected.
        kept = 0 if link.below else batch.size
        result = _pair(batch.count, 0 if link.below else wanted.stop - wanted.start)
        front = _pair(batch.count, width - kept)
        load("analysis").call(
            "multiply_fronts",
            batch.count,
            width,
            len(entries),
            *(np.ascontiguousarray(each, np.int64) for each in (entries.rows, entries.columns)),
            values_record(entries.values),
            np.ascontiguousarray(batch.weights, np.float64) if weighted else None,
            input_span(vectors[index], span(batch, from_rows).start),
            input_span(ports[index], batch.size),
            *(output_span(each, wanted.start) for each in result),
            *(output_span(each, kept) for each in front),
            np.zeros(3 * width),
        )
        fronts.append(front)
        results.append(result)
    for which in range(2):
        tree.collect([front[which] for front in fronts])
    return [
        Product(*(np.ascontiguousarray(each[:, span(batch, to_rows)]) for each in front))
        if link.below
        else Product(*result)
        for batch, link, result, front in zip(
            tree.batches, tree.links, results, fronts, strict=True
        )
    ]


def _pair(count: int, width: int) -> list[Floats]:
    return [aligned_zeros(count * width).reshape(count, width) for _ in range(2)]
