"""IR drop: how far each node of a supply net is from its supply, and where."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.netlist import GROUND, Netlist
from thevopt.partition.graph import components
from thevopt.problem.result import Table

#: A map has at most this many cells along a side.
MAP_CELLS = 200
_MAXIMUM_MAPS = 6
_MAXIMUM_ROWS = 20
#: Names such as `n1_m4_4800_9600` end in x and y.
_COORDINATES = re.compile(r"_(-?\d+(?:\.\d+)?)_(-?\d+(?:\.\d+)?)$")


@dataclass(frozen=True)
class DropMap:
    """The worst drop in each cell, in volts, or NaN if it has no node. Row 0 has the lowest y."""

    net: str
    drop: Floats
    extent: tuple[float, float, float, float]


@dataclass(frozen=True)
class SupplyNet:
    """The nodes that sources of one voltage feed through resistors and shorts."""

    voltage: float
    nodes: Integers
    drops: Floats


def supply_nets(netlist: Netlist, voltages: Floats) -> list[SupplyNet]:
    """Return the nets, largest first. Where supplies are joined, a node goes with the nearest."""
    sources, resistors = netlist.voltage_sources, netlist.resistors
    grounded = (sources.plus == GROUND) != (sources.minus == GROUND)
    shorts = sources.values == 0.0
    tails = np.concatenate([resistors.plus, sources.plus[shorts]])
    heads = np.concatenate([resistors.minus, sources.minus[shorts]])
    inner = (tails != GROUND) & (heads != GROUND)
    island = components(len(voltages), tails[inner], heads[inner])
    pads = (sources.plus + sources.minus)[grounded]
    supplies = np.where(sources.minus == GROUND, sources.values, -sources.values)[grounded] + 0.0
    levels, level = np.unique(supplies, return_inverse=True)
    if not len(levels):
        return []
    # Sorted by island and then by level, the two supplies around a node's voltage are adjacent.
    keys = np.unique(island[pads] * len(levels) + level)
    above = np.searchsorted(keys, island * len(levels) + np.searchsorted(levels, voltages))
    islands, nearby = np.divmod(keys[np.clip([above - 1, above], 0, len(keys) - 1)], len(levels))
    distances = np.where(islands == island, np.abs(levels[nearby] - voltages), np.inf)
    drops = distances.min(axis=0)
    net = np.where(distances[0] <= distances[1], nearby[0], nearby[1])
    net[np.isinf(drops)] = -1
    counts = np.bincount(net + 1, minlength=len(levels) + 1)[1:]
    order = np.argsort(net, kind="stable")
    members = np.split(order, np.searchsorted(net[order], np.arange(len(levels))))[1:]
    return [
        SupplyNet(float(levels[index]), members[index], drops[members[index]])
        for index in np.argsort(-counts, kind="stable")
        if counts[index]
    ]


def net_name(voltage: float) -> str:
    return f"{voltage:g} V"


def net_figures(voltage: float, nodes: int, drop: float, node: str) -> dict[str, Any]:
    return {"voltage": voltage, "nodes": nodes, "worst_drop": drop, "worst_node": node}


def drop_table(nets: Sequence[Mapping[str, Any]]) -> Table:
    rows = [
        (net_name(net["voltage"]), net["nodes"], net["worst_drop"], net["worst_node"])
        for net in nets[:_MAXIMUM_ROWS]
    ]
    return Table("Worst IR drop", ("supply net", "nodes", "drop (V)", "at node"), rows)


class DropMaps(Sequence[DropMap]):
    """The maps of the nets whose nodes have coordinates in their names, drawn on first use."""

    def __init__(self, nets: Sequence[SupplyNet], names: Sequence[str]) -> None:
        self._nets, self._names = nets[:_MAXIMUM_MAPS], names
        self._maps: list[DropMap] | None = None

    def _drawn(self) -> list[DropMap]:
        if self._maps is None:
            self._maps = [found for net in self._nets if (found := _map(net, self._names))]
        return self._maps

    def __len__(self) -> int:
        return len(self._drawn())

    def __getitem__(self, index: Any) -> Any:
        return self._drawn()[index]


def _map(net: SupplyNet, names: Sequence[str]) -> DropMap | None:
    matches = [_COORDINATES.search(names[node]) for node in net.nodes.tolist()]
    placed = np.array([match is not None for match in matches])
    if 2 * np.count_nonzero(placed) <= len(placed):
        return None
    x, y = np.array([match.groups() for match in matches if match], np.float64).T
    if x.min() == x.max() or y.min() == y.max():
        return None
    # Cells finer than the spacing of the nodes would leave most of the map empty.
    limit = min(MAP_CELLS, max(2, int(np.sqrt(len(x)) / 3), min(int(np.sqrt(len(x))), 16)))
    shape = (min(limit, len(np.unique(y))), min(limit, len(np.unique(x))))
    extent = (float(x.min()), float(x.max()), float(y.min()), float(y.max()))
    worst = rasterise(x, y, net.drops[placed], extent, shape)
    return DropMap(net_name(net.voltage), np.where(worst < 0.0, np.nan, worst), extent)


def rasterise(
    x: Floats, y: Floats, drops: Floats, extent: Sequence[float], shape: tuple[int, int]
) -> Floats:
    """Return the largest drop in each cell, and -1 in empty cells."""
    rows = _cells(y, extent[2], extent[3], shape[0])
    columns = _cells(x, extent[0], extent[1], shape[1])
    worst = np.full(shape[0] * shape[1], -1.0)
    np.maximum.at(worst, rows * shape[1] + columns, drops)
    return worst.reshape(shape)


def _cells(at: Floats, low: float, high: float, count: int) -> Integers:
    return np.minimum(((at - low) * (count / (high - low))).astype(np.int64), count - 1)
