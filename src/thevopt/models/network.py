"""What netlists, grids and meshes have in common: node voltages, ports and equivalents."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.netlist import GROUND
from thevopt.formats.spice_writer import Terminals
from thevopt.formats.text import quoted
from thevopt.models.circuit_drop import DropMap
from thevopt.models.equivalent import Equivalent
from thevopt.models.equivalent_ports import port_names
from thevopt.models.quadratic import Quadratic
from thevopt.parallel.comm import Communicator
from thevopt.parallel.threads import divided_cores
from thevopt.parallel.world import communicator
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result


class Readings(Mapping[str, float]):
    """Values by name, in any letter case. `array` has them in the order of the names."""

    def __init__(self, names: Sequence[str] = (), array: Floats | None = None) -> None:
        self._names = names
        self.array = np.zeros(0) if array is None else array

    @cached_property
    def _index(self) -> dict[str, int]:
        return {name.lower(): index for index, name in enumerate(self._names)}

    def __getitem__(self, name: str) -> float:
        return float(self.array[self._index[str(name).lower()]])

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


@dataclass(frozen=True)
class NetworkResult(Result):
    """A result with a network's voltages and currents."""

    #: By node. For a grid given by its parameters, only this rank's nodes.
    voltages: Readings = field(default_factory=Readings, repr=False)
    #: By source or inductor, from its first node through it to its second.
    currents: Readings = field(default_factory=Readings, repr=False)
    _drop_maps: Sequence[DropMap] = field(default=(), repr=False)


@dataclass(frozen=True)
class Response:
    """The voltages across some pairs of nodes are `voltage - resistance @ drawn`."""

    resistance: Floats
    voltage: Floats
    #: For both nodes of each pair: ground, or the node that stands for it in an island.
    references: Integers


class Network(Problem):
    """A resistive network. Nodes have numbers, and ground is 0."""

    def __init__(self, name: str, blocks: int | None, comm: Communicator | None) -> None:
        super().__init__(name=name)
        if blocks is not None and blocks < 1:
            raise InputError(f"--blocks must be at least 1, not {blocks}")
        self._blocks = blocks
        self._home = comm

    def equivalent(self, ports: Sequence[str], *, comm: Any = None) -> Equivalent:
        """Reduce the network to some ports: `"a:b"`, or `"a"` against ground. Collective.

        The result's port values are the currents that a load draws from `a` and returns to `b`.
        """
        ranks = self._home if comm is None and self._home is not None else communicator(comm)
        pairs = self._pairs(ports)
        port_names(ports, len(ports))
        # Each node against ground too, for a subcircuit that takes any load.
        nodes = np.array([node for node in dict.fromkeys(pairs.ravel().tolist()) if node != GROUND])
        pins = np.column_stack([nodes, np.full_like(nodes, GROUND)])
        with divided_cores(ranks.mpi):
            response = self._response(np.vstack([pairs, pins]), ranks)
        count, references = len(pairs), response.references
        for port in np.flatnonzero(references[:count, 0] != references[:count, 1]):
            a, b = (quoted(self._name(end)) for end in pairs[port])
            raise InputError(
                f"port {quoted(ports[port])} cannot carry a current: no DC path joins {a} and {b}"
            )
        resistance = response.resistance[:count, :count].copy()
        function = Quadratic.free(resistance, -response.voltage[:count], 0.0)
        free = count + np.flatnonzero(nodes != references[count:, 0])
        terminals = Terminals(
            [self._name(node) for node in nodes[free - count]],
            [self._name(node) for node in references[free, 0]],
            response.resistance[np.ix_(free, free)],
            response.voltage[free],
        )
        return Equivalent._blank()._set(function, ports, True, terminals=terminals)

    def loaded(self, ports: Sequence[str], currents: ArrayLike) -> Network:
        """Return the network with these currents drawn from these ports, to solve its interior."""
        pairs, drawn = self._pairs(ports), np.atleast_1d(np.asarray(currents, np.float64))
        if drawn.shape != (len(pairs),) or not np.isfinite(drawn).all():
            raise InputError(f"give one finite current for each of the {len(pairs)} ports")
        return self._drawing(pairs, drawn)

    def _pairs(self, ports: Sequence[str]) -> Integers:
        if isinstance(ports, str) or not len(ports) or not all(isinstance(p, str) for p in ports):
            raise InputError("give the ports as a list of names, such as ['a', 'b:c']")
        return np.array([self._pair(port) for port in ports], np.int64)

    def _pair(self, port: str) -> tuple[int, int]:
        """Split a port at its colon. A node's own name may have colons too."""
        splits = [(port[:at], port[at + 1 :]) for at, mark in enumerate(port) if mark == ":"]
        for names in [(port, "0"), *splits]:
            plus, minus = map(self._node, names)
            if plus is not None and minus is not None:
                if plus == minus:
                    raise InputError(f"port {quoted(port)} has the same node at both ends")
                return plus, minus
        unknown = next(name for name in (splits or [(port, "0")])[0] if self._node(name) is None)
        cause = f"there is no node {quoted(unknown)}{self._hint(unknown)}"
        raise InputError(f"port {quoted(port)}: {cause}")

    def _node(self, name: str) -> int | None:
        raise NotImplementedError

    def _name(self, node: int) -> str:
        raise NotImplementedError

    def _hint(self, name: str) -> str:
        """Return the end of the message about a node that does not exist."""
        raise NotImplementedError

    def _response(self, pairs: Integers, comm: Communicator) -> Response:
        raise NotImplementedError

    def _drawing(self, pairs: Integers, currents: Floats) -> Network:
        raise NotImplementedError


def listed(name: Callable[[int], str], numbers: Sequence[int] | Integers, limit: int = 8) -> str:
    """Name the first few of some nodes or elements, for a message."""
    more = f" and {len(numbers) - limit:,} more" if len(numbers) > limit else ""
    return ", ".join(quoted(name(int(number))) for number in numbers[:limit]) + more
