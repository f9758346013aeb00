"""Vectors over the pins and the blocks in checkpoints, in a form that fits any rank count."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.record import Record
from thevopt.problem.state import State

_PINS, _BLOCKS = "pins.", "blocks."


@dataclass(frozen=True)
class Saved:
    """Named lists of vectors over this rank's pins and over its blocks, and rank 0's numbers."""

    pins: Mapping[str, Sequence[Floats]]
    blocks: Mapping[str, Sequence[Floats]] = field(default_factory=dict)
    numbers: Mapping[str, float] = field(default_factory=dict)


def resume(record: Record, snapshot: Callable[[], Saved]) -> Saved | None:
    """Offer a state for checkpoints, and return the saved one, if any. Collective."""
    network = record.network
    widths = {_PINS: [width for _, width in network.shapes], _BLOCKS: [1] * len(network.groups)}
    widest = {_PINS: max(int(network.comm.max(max(widths[_PINS], default=0))), 1), _BLOCKS: 1}

    def state() -> State:
        now = snapshot()
        tables = {
            kind + name: _by_batch(network, vectors, widths[kind], widest[kind])
            for kind, named in ((_PINS, now.pins), (_BLOCKS, now.blocks))
            for name, vectors in named.items()
        }
        return State(tables, now.numbers)

    saved = record.monitor.resume(network.tree, state)
    if saved is None:
        return None
    record.iterations = saved.iteration
    pins, blocks = (
        {
            name.removeprefix(kind): _vectors(network, tables, widths[kind], widest[kind])
            for name, tables in saved.blocks.items()
            if name.startswith(kind)
        }
        for kind in (_PINS, _BLOCKS)
    )
    return Saved(pins, blocks, {name: float(value) for name, value in saved.shared.items()})


def _by_batch(
    network: Network, vectors: Sequence[Floats], widths: Sequence[int], widest: int
) -> list[Floats]:
    """Return one row per block of the tree. The root's row is that of the hub's curvature."""
    tables = [np.zeros((batch.count, len(vectors), widest)) for batch in network.tree.batches]
    for number, vector in enumerate(vectors):
        start = 0
        for group, width in zip(network.groups, widths, strict=True):
            count = len(group.blocks)
            piece = vector[start : (start := start + count * width)].reshape(count, width)
            tables[group.source or 0][group.blocks, number, :width] = piece
    return [table.reshape(len(table), -1) for table in tables]


def _vectors(
    network: Network, tables: Sequence[Floats], widths: Sequence[int], widest: int
) -> list[Floats]:
    count = int(network.comm.max(tables[0].shape[1] // widest if tables else 0))
    pieces = [np.zeros((count, 0))]
    for group, width in zip(network.groups, widths, strict=True):
        blocks = len(group.blocks)
        table = tables[group.source or 0][group.blocks].reshape(blocks, count, widest)
        pieces.append(table[:, :, :width].swapaxes(0, 1).reshape(count, blocks * width))
    return list(np.hstack(pieces))
