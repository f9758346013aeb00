"""Vectors over the pins in checkpoints, in a form that fits any rank count."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.record import Record
from thevopt.problem.state import State


def resume(record: Record, snapshot: Callable[[], Mapping[str, Floats]]) -> dict[str, Floats]:
    """Offer named vectors for checkpoints, and return the saved ones, if any. Collective."""
    network = record.network

    def state() -> State:
        return State({name: _by_batch(network, pins) for name, pins in snapshot().items()})

    saved = record.monitor.resume(network.tree, state)
    if saved is None:
        return {}
    record.iterations = saved.iteration
    return {name: _by_pin(network, tables) for name, tables in saved.blocks.items()}


def _by_batch(network: Network, pins: Floats) -> list[Floats]:
    """Return one row per block of the tree. The root's row has the pins of the hub's curvature."""
    pieces = network.split(pins)
    width = int(network.comm.max(max((piece.shape[1] for piece in pieces), default=0)))
    tables = [np.zeros((batch.count, width)) for batch in network.tree.batches]
    for group, piece in zip(network.groups, pieces, strict=True):
        tables[group.source or 0][group.blocks, : piece.shape[1]] = piece
    return tables


def _by_pin(network: Network, tables: Sequence[Floats]) -> Floats:
    pins = np.zeros(len(network.net))
    for group, piece in zip(network.groups, network.split(pins), strict=True):
        piece[...] = tables[group.source or 0][group.blocks, : piece.shape[1]]
    return pins
