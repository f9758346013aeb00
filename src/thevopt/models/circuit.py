"""A linear circuit at DC, torn into subnetworks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError, suggestion
from thevopt.formats.netlist import GROUND, GROUND_NAMES, Branches, Netlist
from thevopt.formats.spice import read_netlist
from thevopt.models.circuit_core import Core, CoreSolution
from thevopt.models.circuit_drop import DropMaps, drop_table, net_figures, supply_nets
from thevopt.models.circuit_nodal import islands, refuse_floating
from thevopt.models.network import Network, NetworkResult, Readings, Response, listed
from thevopt.parallel.comm import Communicator
from thevopt.problem.result import Result, Rows, Table
from thevopt.problem.tree import Tree

#: A circuit with up to this many nodes or sources has them all printed.
_PRINTED = 40
#: `optimal` needs each node's current law to hold to this fraction of the terms in it.
_KIRCHHOFF_TOLERANCE = 1e-8
#: Currents into an island cancel if their sum is below this fraction of their size.
_BALANCE_TOLERANCE = 1e-12
#: Searching more names than this for a near miss would take longer than the solve.
_SUGGESTIBLE = 20_000


def read_spice(paths: Sequence[Path], comm: Communicator, *, blocks: int | None = None) -> Circuit:
    """Read a netlist on every rank. Collective."""
    with comm.shared_errors():
        netlist = read_netlist(paths)
    return Circuit(netlist, blocks, comm)


@dataclass(frozen=True)
class _Plan:
    """What turns the blocks' variables back into node voltages."""

    core: Core
    solution: CoreSolution | None
    #: Each supernode's voltage where it is known, and elsewhere that from which it departs.
    held: Floats
    #: The supernodes of each of this rank's blocks.
    members: dict[tuple[int, ...], Integers]


class Circuit(Network):
    """A netlist. `blocks` is the number of subnetworks, by default one for each rank."""

    _plan: _Plan

    def __init__(
        self, netlist: Netlist, blocks: int | None = None, comm: Communicator | None = None
    ) -> None:
        super().__init__("" if netlist.path is None else netlist.path.name, blocks, comm)
        self._netlist = netlist

    def _summary(self) -> dict[str, int]:
        netlist = self._netlist
        counts = {
            "nodes": len(netlist.nodes) - 1,
            "resistors": len(netlist.resistors),
            "voltage sources": len(netlist.voltage_sources),
            "current sources": len(netlist.current_sources),
            "controlled sources": len(netlist.controlled),
        }
        return {name: count for name, count in counts.items() if count}

    def _driven(self) -> Netlist:
        """Return the netlist to solve."""
        return self._netlist

    def _distribute(self, comm: Communicator) -> Tree:
        netlist, parts = self._driven(), self._blocks or comm.planned
        refuse_floating(netlist)
        core = Core(netlist)
        solution = core.solve(np.zeros((0, 2), np.int64), comm, parts) if core.active else None
        nodal, held = core.nodal(solution)
        tree, members = nodal.tree(comm, parts)
        supernodes = {path: nodal.supernodes[unknowns] for path, unknowns in members.items()}
        self._plan = _Plan(core, solution, held, supernodes)
        return tree

    def _conclude(self, result: Result, tree: Tree) -> Result:
        plan, netlist = self._plan, self._plan.core.netlist
        found = np.zeros(len(plan.held))
        for block in result.local_blocks():
            found[plan.members[block.path]] = block.values
        merged = plan.core.merged
        parts = plan.held[merged.of] + merged.offsets, tree.comm.allreduce(found)[merged.of]
        voltages, resistors = parts[0] + parts[1], netlist.resistors
        # Taken apart, the differences keep the digits of drops that are far below the supply.
        across = np.add(*(part[resistors.plus] - part[resistors.minus] for part in parts))
        currents, error = _currents(plan, voltages, across)
        power = resistors.values @ across**2
        # The other methods promise less, and an explicit tolerance is the user's own choice.
        allowed = max(_KIRCHHOFF_TOLERANCE, 1e3 * result.dual_residual)
        failed = (
            result.status == "optimal"
            and result.method == "interior-point"
            and not error <= allowed
        )
        readings = self._readings(voltages)

        def rows() -> Iterator[Rows]:
            if tree.comm.rank == 0:
                yield Rows("voltage", "", list(readings), readings.array)
                yield Rows("current", "", list(currents), currents.array)

        concluded = replace(
            NetworkResult(**vars(result)),
            status="numerical_failure" if failed else result.status,
            details={**result.details, "nodes": len(readings), "power": float(power)},
            voltages=readings,
            currents=currents,
            _rows=rows,
        )
        return self._described(concluded, voltages)

    def _readings(self, voltages: Floats) -> Readings:
        return Readings(self._netlist.nodes[1:], voltages[1:])

    def _described(self, result: NetworkResult, voltages: Floats) -> NetworkResult:
        """Add the supply nets, and the tables that people read."""
        names = self._netlist.nodes
        nets = supply_nets(self._netlist, voltages)
        figures = [
            net_figures(
                net.voltage,
                len(net.nodes),
                float(net.drops.max()),
                names[net.nodes[net.drops.argmax()]],
            )
            for net in nets
        ]
        tables = [drop_table(figures)] if len(names) > _PRINTED and nets else []
        if len(names) <= _PRINTED or not nets:
            tables.append(_table("Node voltages", ("node", "volts"), result.voltages))
        if 0 < len(result.currents) <= _PRINTED:
            tables.append(_table("Source currents", ("element", "amperes"), result.currents))
        return replace(
            result,
            details={**result.details, "supply_nets": figures},
            _tables=tables,
            _drop_maps=DropMaps(nets, names),
        )

    @cached_property
    def _numbers(self) -> dict[str, int]:
        numbers = {name.lower(): number for number, name in enumerate(self._netlist.nodes)}
        return dict.fromkeys(GROUND_NAMES, GROUND) | numbers

    def _node(self, name: str) -> int | None:
        return self._numbers.get(name.lower())

    def _name(self, node: int) -> str:
        return self._netlist.nodes[node]

    def _hint(self, name: str) -> str:
        return suggestion(name.lower(), self._numbers) if len(self._numbers) < _SUGGESTIBLE else ""

    def _with_ports(self, nodes: Integers) -> Netlist:
        """Return the netlist that has these nodes as ports."""
        return self._netlist

    def _response(self, pairs: Integers, comm: Communicator) -> Response:
        netlist, references = _referenced(self._with_ports(pairs.ravel()), pairs)
        refuse_floating(netlist)
        core = Core(netlist)
        solution = core.solve(pairs, comm, self._blocks or comm.size)
        held = np.zeros(len(core.merged))
        held[solution.supernodes] = solution.voltages
        across = (held[core.merged.of[pairs]] + core.merged.offsets[pairs]) @ [1.0, -1.0]
        return Response(solution.resistance, across, references[pairs])

    def _drawing(self, pairs: Integers, currents: Floats) -> Circuit:
        netlist = self._with_ports(pairs.ravel())
        loads = _extended(netlist.current_sources, Branches(pairs[:, 0], pairs[:, 1], currents))
        netlist, _ = _referenced(replace(netlist, current_sources=loads), pairs)
        return Circuit(netlist, self._blocks, self._home)


def _table(title: str, columns: Sequence[str], readings: Readings) -> Table:
    rows: list[Any] = list(zip(readings, readings.array[:_PRINTED].tolist(), strict=False))
    more = f" (the first {_PRINTED} of {len(readings):,})" if len(readings) > _PRINTED else ""
    return Table(title + more, columns, rows)


def _extended(first: Branches, unnamed: Branches) -> Branches:
    return Branches(
        np.concatenate([first.plus, unnamed.plus]),
        np.concatenate([first.minus, unnamed.minus]),
        np.concatenate([first.values, unnamed.values]),
        [*first.names, *[""] * len(unnamed)] if len(first.names) == len(first) else (),
    )


def _referenced(netlist: Netlist, pairs: Integers) -> tuple[Netlist, Integers]:
    """Ground one port node in each island that has one. Return each node's reference too."""
    island = islands(netlist)
    references = np.zeros(island.max() + 1, np.int64)
    for node in pairs[::-1].ravel():
        references[island[node]] = node
    references[island[GROUND]] = GROUND
    loads = netlist.current_sources
    crossing = np.where(island[loads.plus] != island[loads.minus], loads.values, 0.0)
    net = np.bincount(island, loads.outflow(crossing, len(island)))
    fed = (np.abs(net) > _BALANCE_TOLERANCE * np.abs(crossing).sum()) & (references != GROUND)
    if fed.any():
        names = listed(netlist.nodes.__getitem__, np.flatnonzero(fed[island]))
        cause = f"current sources feed {names}, and the current has no DC path back"
        raise InputError(f"{cause}, so the open-circuit voltage is infinite", netlist.path)
    tied = references[references != GROUND]
    ties = Branches(tied, np.full_like(tied, GROUND), np.zeros(len(tied)))
    grounded = replace(netlist, voltage_sources=_extended(netlist.voltage_sources, ties))
    return grounded, references[island]


def _currents(plan: _Plan, voltages: Floats, across: Floats) -> tuple[Readings, float]:
    """Return the sources' currents, and the worst relative miss of the current law."""
    core, netlist = plan.core, plan.core.netlist
    resistors, merged = netlist.resistors, core.merged
    ends = np.array([(each.plus, each.minus) for each in core.branches], np.int64).reshape(-1, 2)
    solved = np.zeros(0) if plan.solution is None else plan.solution.currents
    branches = Branches(ends[:, 0], ends[:, 1], solved, [each.name for each in core.branches])
    outflow = resistors.outflow(resistors.values * across * ~core.stiff, len(voltages))
    for sources in (netlist.current_sources, branches):
        outflow += sources.outflow(sources.values, len(voltages))
    sizes = np.full(len(merged), np.finfo(float).tiny)
    for each, scale in (
        (resistors, np.abs(voltages).max()),
        (netlist.current_sources, 1.0),
        (branches, 1.0),
    ):
        for end in (each.plus, each.minus):
            sizes += scale * np.bincount(merged.of[end], np.abs(each.values), len(merged))
    # A supernode that only sources touch has no terms of its own to be measured against.
    sizes += np.finfo(float).eps ** 0.5 * np.abs(solved).max(initial=0.0)
    error = (np.abs(np.bincount(merged.of, outflow)) / sizes)[1:].max(initial=0.0)
    names = [*merged.sources.names, *branches.names]
    values = np.concatenate([merged.currents(outflow), solved])
    named = np.array([bool(name) for name in names], bool)
    return Readings([name for name in names if name], values[named]), float(error)
