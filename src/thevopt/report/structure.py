"""A picture of the constraint matrix, reordered so that blocks lie along the diagonal.

Each block comes after its descendants, so linking variables are on the right and linking
constraints at the bottom. Every rank counts its own entries per cell, and no rank holds the matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.text import PathLike, atomic_writer
from thevopt.problem.batch import Batch
from thevopt.problem.links import Link
from thevopt.problem.tree import Tree
from thevopt.report.pictures import picture_kind, save_figure

#: Entries binned at a time, to bound the memory of a large batch.
_CHUNK = 1 << 20
_COLOURS = ("#2b6cb0", "#dd6b20")
_SVG_SIZE = 480


@dataclass(frozen=True)
class Picture:
    """`counts[0]` is the entries per cell within blocks, and `counts[1]` those in ports."""

    counts: Floats
    constraints: int
    variables: int

    @property
    def subject(self) -> str:
        if not self.constraints:
            return f"The Hessian of {self.variables:,} variables"
        return f"{self.constraints:,} constraints by {self.variables:,} variables"

    def text(self, width: int = 64, height: int = 24) -> str:
        """Draw with `#` for entries within blocks and `+` for those that link them."""
        own, linking = _coarsened(self.counts, height, width) > 0
        cells = np.where(own, "#", np.where(linking, "+", " "))
        rule = "." + "-" * cells.shape[1] + "."
        lines = ["|" + "".join(row) + "|" for row in cells.tolist()]
        return "\n".join([rule, *lines, rule.replace(".", "'")])

    def svg(self) -> str:
        _, height, width = self.counts.shape
        shapes = [
            f'<path fill="{colour}" d="{_runs(layer > 0)}"/>'
            for colour, layer in zip(_COLOURS[::-1], self.counts[::-1], strict=True)
        ]
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" role="img" viewBox="0 0 {width} {height}" '
            f'width="{_SVG_SIZE}" height="{_SVG_SIZE}" preserveAspectRatio="none" '
            f'shape-rendering="crispEdges"><title>{self.subject}: '
            "blocks in blue, linking entries in orange</title>"
            f'<rect width="{width}" height="{height}" fill="#f4f4f4"/>{"".join(shapes)}</svg>'
        )

    def save(self, path: PathLike) -> None:
        """Write SVG, or with matplotlib PNG or PDF. Not collective."""
        if picture_kind(path, plain_svg=True) == "svg":
            with atomic_writer(path) as stream:
                stream.write(self.svg())
        else:
            save_figure(self._figure(), path)

    def _figure(self) -> Any:
        from matplotlib.colors import ListedColormap
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6, 6), layout="constrained")
        rows = "constraints" if self.constraints else "variables"
        axes = figure.subplots(subplot_kw={"xlabel": "variables", "ylabel": rows})
        axes.imshow(
            np.where(self.counts[0] > 0, 1, 2 * (self.counts[1] > 0)),
            ListedColormap(["white", *_COLOURS]),
            vmin=0,
            vmax=2,
            extent=(0, max(self.variables, 1), max(self.constraints or self.variables, 1), 0),
            aspect="auto",
            interpolation="nearest",
        )
        return figure


def density(tree: Tree, cells: int = 192) -> Picture:
    """Count the entries in each of at most `cells` by `cells` cells. Collective.

    A problem without constraints, such as a circuit, has its structure in the Hessian.
    """
    constraints, variables = tree.sizes.constraints, tree.sizes.variables
    square = not constraints
    height, width = (max(1, min(cells, size)) for size in (constraints or variables, variables))
    own = [
        np.hstack(
            [
                (first[:, :1] + np.arange(batch.variables)) * width // max(variables, 1),
                (first[:, 1:] + np.arange(batch.constraints)) * height // max(constraints, 1),
            ]
        ).astype(np.float64)
        for batch, first in zip(tree.batches, _first_places(tree), strict=True)
    ]
    counts = np.zeros((2, height, width))
    for batch, link, *front in zip(tree.batches, tree.links, own, tree.spread(own), strict=True):
        _count(batch, link, np.hstack(front).astype(np.int64), counts, square)
    return Picture(tree.comm.allreduce(counts), constraints, variables)


def _first_places(tree: Tree) -> list[Integers]:
    """Return each block's first column and first row in the reordered matrix. Collective.

    The ranks exchange one row for each run of leaves, so most blocks cost them nothing.
    """
    last = np.iinfo(np.int32).max
    runs = [_run_starts(batch, link) for batch, link in zip(tree.batches, tree.links, strict=True)]
    own = [
        np.column_stack(
            [
                batch.paths[starts],
                np.full((len(starts), tree.depths - batch.depth), last),
                np.outer(np.diff(starts, append=batch.count), (batch.variables, batch.constraints)),
            ]
        ).astype(np.int64)
        for batch, starts in zip(tree.batches, runs, strict=True)
    ]
    everyone = tree.comm.allgather(np.vstack([np.zeros((0, tree.depths + 2), np.int64), *own]))
    table = np.vstack(everyone)
    order = np.lexsort(table[:, : tree.depths].T[::-1])
    firsts = np.empty((len(table), 2), np.int64)
    firsts[order] = np.cumsum(table[order, -2:], axis=0) - table[order, -2:]
    places, row = [], sum(len(rows) for rows in everyone[: tree.comm.rank])
    for batch, starts in zip(tree.batches, runs, strict=True):
        blocks = np.arange(batch.count)
        run = np.searchsorted(starts, blocks, "right") - 1
        within = np.outer(blocks - starts[run], (batch.variables, batch.constraints))
        places.append(firsts[row + run] + within)
        row += len(starts)
    return places


def _run_starts(batch: Batch, link: Link) -> Integers:
    """Return the blocks that do not directly follow the one before them in the picture."""
    if link.below is not None or not batch.depth:
        return np.arange(batch.count)
    steps = np.diff(batch.paths, axis=0)
    follows = (steps[:, -1] == 1) & ~steps[:, :-1].any(axis=1)
    return np.flatnonzero(np.concatenate([[True], ~follows]))


def _count(batch: Batch, link: Link, cells: Integers, counts: Floats, square: bool) -> None:
    """Add a batch's entries, given the cell of each place in each block's front."""
    rows, columns = link.row_places[batch.matrix.rows], link.column_places[batch.matrix.columns]
    if square:
        ends = link.column_places[batch.hessian.rows], link.column_places[batch.hessian.columns]
        rows, columns = np.concatenate(ends), np.concatenate(ends[::-1])
    linking = (np.maximum(rows, columns) >= batch.size) | (link.below is not None)
    _, height, width = counts.shape
    step = max(1, _CHUNK // max(len(rows), 1))
    for start in range(0, batch.count, step):
        some = cells[start : start + step]
        flat = (linking * height + some[:, rows]) * width + some[:, columns]
        counts += np.bincount(flat.ravel(), minlength=counts.size).reshape(counts.shape)


def _coarsened(counts: Floats, height: int, width: int) -> Floats:
    for axis, size in ((1, height), (2, width)):
        if counts.shape[axis] > size:
            counts = np.add.reduceat(counts, np.arange(size) * counts.shape[axis] // size, axis)
    return counts


def _runs(filled: np.ndarray) -> str:
    """Return SVG path data with one rectangle for each run of filled cells in a row."""
    rows, columns = np.nonzero(np.diff(np.pad(filled, ((0, 0), (1, 1))), axis=1))
    starts, lengths = columns[::2].tolist(), (columns[1::2] - columns[::2]).tolist()
    runs = zip(starts, rows[::2].tolist(), lengths, strict=True)
    return "".join(f"M{x} {y}h{length}v1h-{length}z" for x, y, length in runs)
