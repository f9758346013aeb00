"""Steady conduction on a Gmsh mesh, as a circuit whose terminals are the named boundaries."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError, InputWarning, suggestion
from thevopt.formats.gmsh import Mesh, read_mesh
from thevopt.formats.netlist import GROUND, Branches, Netlist
from thevopt.formats.text import parse_number, quoted
from thevopt.models.circuit import Circuit
from thevopt.models.conduction_elements import element_resistors
from thevopt.models.network import NetworkResult, Readings
from thevopt.parallel.comm import Communicator
from thevopt.problem.result import Table

#: Numbers by name, or words such as `inner=1`.
Assigned = Mapping[str, float] | Sequence[str]


def read_gmsh(
    paths: Sequence[Path],
    comm: Communicator,
    *,
    blocks: int | None = None,
    terminals: Assigned | None = None,
    conductivity: Assigned | float | None = None,
) -> Conduction:
    """Read a mesh on every rank. Collective.

    `terminals` holds boundaries at voltages, and all others are insulated. `conductivity` is one
    number, or one for each of some regions, and 1 elsewhere.
    """
    with comm.shared_errors():
        if len(paths) != 1:
            raise InputError("a Gmsh problem is one file", paths[1])
        mesh = read_mesh(paths[0])
        held = _assigned(terminals or {}, "boundary", mesh.boundaries, paths[0])
        resistors = _resistors(mesh, 1.0 if conductivity is None else conductivity, paths[0])
    return Conduction(mesh, resistors, held, paths[0], blocks, comm)


class Conduction(Circuit):
    """A mesh's nodes are `n1`, `n2`, ... in the file's order, and each boundary is a node too.

    A boundary that is a terminal or a port is a perfect conductor.
    """

    def __init__(
        self,
        mesh: Mesh,
        resistors: Branches,
        held: Mapping[str, float],
        path: Path,
        blocks: int | None,
        comm: Communicator,
    ) -> None:
        used = np.unique(np.concatenate([resistors.plus, resistors.minus]))
        first = 1 + len(mesh.boundaries)
        number = np.full(len(mesh.points), -1)
        number[used] = first + np.arange(len(used))
        #: The mesh nodes of each boundary, by the boundary's own node.
        self._contacts = {
            node: number[points][number[points] >= 0]
            for node, points in enumerate(mesh.boundaries.values(), 1)
        }
        self._held = {1 + list(mesh.boundaries).index(name): volts for name, volts in held.items()}
        names = ["0", *mesh.boundaries, *(f"n{point + 1}" for point in used.tolist())]
        wires = Branches(number[resistors.plus], number[resistors.minus], resistors.values)
        super().__init__(Netlist(names, wires, path=path, passive=True), blocks, comm)

    def _node(self, name: str) -> int | None:
        exact = [node for node in self._contacts if self._name(node) == name]
        return exact[0] if exact else super()._node(name)

    def _hint(self, name: str) -> str:
        return _known(name, "boundary", [self._name(node) for node in self._contacts])

    def _driven(self) -> Netlist:
        return self._wired(self._held or self._default_terminals(), ())

    def _with_ports(self, nodes: Integers) -> Netlist:
        return self._wired(self._held, set(nodes.tolist()) & self._contacts.keys())

    def _default_terminals(self) -> dict[int, float]:
        path = self._netlist.path
        for one in self._contacts:
            for other in range(one + 1, len(self._contacts) + 1):
                if not self._touch(one, other):
                    high, low = quoted(self._name(one)), quoted(self._name(other))
                    cause = f"no --terminals are given, so {high} is at 1 V and {low} at 0 V"
                    warnings.warn(InputWarning(cause, path), stacklevel=2)
                    return {one: 1.0, other: 0.0}
        cause = "has no two physical boundaries that lie apart; name some, and give --terminals"
        raise InputError(cause, path)

    def _touch(self, one: int, other: int) -> bool:
        return bool(np.isin(self._contacts[one], self._contacts[other]).any())

    def _wired(self, held: Mapping[int, float], ports: Collection[int]) -> Netlist:
        """Short the terminals and ports to their mesh nodes, and ground the unused names."""
        active = sorted({*held, *ports})
        for one in active:
            for other in active[: active.index(one)]:
                if held.get(one, np.nan) != held.get(other, np.nan) and self._touch(one, other):
                    both = f"{quoted(self._name(other))} and {quoted(self._name(one))}"
                    cause = f"boundaries {both} touch, so they cannot be at different voltages"
                    raise InputError(cause, self._netlist.path)
        fixed = [node for node in self._contacts if node in held or node not in active]
        plus = np.concatenate([fixed, *(self._contacts[node] for node in active)]).astype(np.int64)
        minus = np.repeat(
            [GROUND, *active], [len(fixed), *(len(self._contacts[n]) for n in active)]
        )
        values = np.zeros(len(plus))
        values[: len(fixed)] = [held.get(node, 0.0) for node in fixed]
        names = [self._name(node) if node in held else "" for node in fixed]
        sources = Branches(plus, minus, values, names + [""] * (len(plus) - len(fixed)))
        return replace(self._netlist, voltage_sources=sources)

    def _readings(self, voltages: Floats) -> Readings:
        """Leave out the boundaries that are not terminals."""
        sources = self._plan.core.netlist.voltage_sources
        shown = np.arange(len(voltages)) > len(self._contacts)
        shown[sources.minus[sources.minus != GROUND]] = True
        return Readings([self._name(node) for node in np.flatnonzero(shown)], voltages[shown])

    def _described(self, result: NetworkResult, voltages: Floats) -> NetworkResult:
        rows = [
            (name, result.voltages[name], -amperes) for name, amperes in result.currents.items()
        ]
        terminals = {name: {"voltage": volts, "current": amperes} for name, volts, amperes in rows}
        table = Table("Terminals", ("boundary", "volts", "amperes into the mesh"), rows)
        return replace(result, details={**result.details, "terminals": terminals}, _tables=[table])


def _resistors(mesh: Mesh, conductivity: Assigned | float, path: Path) -> Branches:
    regions = sorted({name for cells in mesh.cells for name in cells.regions})
    given = [str(conductivity)] if isinstance(conductivity, int | float) else conductivity
    values = _assigned(given, "region", regions, path)
    if not all(value > 0.0 for value in values.values()):
        raise InputError("a conductivity must be positive")
    parts = []
    for shape in sorted({cells.shape for cells in mesh.cells}):
        chosen = [cells for cells in mesh.cells if cells.shape == shape]
        corners = np.vstack([cells.corners for cells in chosen])
        # Format 2 repeats an element for each physical group that it is in.
        _, first, element = np.unique(
            np.sort(corners), axis=0, return_index=True, return_inverse=True
        )
        sigma = np.full(len(first), values.get("", 1.0))
        starts = np.cumsum([0] + [len(cells.corners) for cells in chosen])
        for name, value in values.items():
            for cells, start in zip(chosen, starts, strict=False):
                if name in cells.regions:
                    sigma[element.ravel()[start + cells.regions[name]]] = value
        resistors, flat = element_resistors(shape, corners[first], mesh.points, sigma)
        if flat.any():
            nodes = " ".join(f"n{point + 1}" for point in corners[first][flat.argmax()])
            raise InputError(f"the {shape} with the nodes {nodes} is flat", path)
        parts.append(resistors)
    plus, minus = (np.concatenate([getattr(p, end) for p in parts]) for end in ("plus", "minus"))
    keys = np.minimum(plus, minus) * len(mesh.points) + np.maximum(plus, minus)
    keys, edge = np.unique(keys, return_inverse=True)
    conductances = np.bincount(edge, np.concatenate([part.values for part in parts]))
    return Branches(keys // len(mesh.points), keys % len(mesh.points), conductances.astype(float))


def _assigned(given: Assigned, kind: str, known: Collection[str], path: Path) -> dict[str, float]:
    """Return the values by name. A region's value may have no name, and is then under ""."""
    words = [given] if isinstance(given, str) else given
    if isinstance(words, Mapping):
        words = [f"{name}={value}" for name, value in words.items()]
    values = {}
    for word in words:
        name, _, value = word.rpartition("=")
        if not name and kind == "boundary":
            raise InputError(f"write a terminal as NAME=VOLTS, not {quoted(word)}")
        if name and name not in known:
            raise InputError(f"has no {kind} {quoted(name)}{_known(name, kind, known)}", path)
        values[name] = parse_number(value, finite=True)
    return values


def _known(name: str, kind: str, known: Collection[str]) -> str:
    listing = ", ".join(map(quoted, list(known)[:20])) or "none"
    return suggestion(name, known) or f"; its {kind} names are {listing}"
