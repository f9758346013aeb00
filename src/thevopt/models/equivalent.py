"""A block or a network as its ports see it."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.equivalent_file import read_arrays, write_arrays
from thevopt.formats.spice_writer import Terminals, write_subcircuit
from thevopt.formats.text import PathLike, plain_name
from thevopt.models.checking import numbers
from thevopt.models.equivalent_ports import (
    PortValues,
    per_port,
    place_names,
    port_indices,
    port_names,
)
from thevopt.models.equivalent_uses import operating_point, stand_in
from thevopt.models.quadratic import CONSISTENCY_TOLERANCE, Quadratic
from thevopt.models.reduction import Probe, as_batch, closed_form, joined, probed
from thevopt.problem.batch import Batch
from thevopt.problem.block import Block, Lineage

SPICE_SUFFIXES = (".sp", ".spice", ".cir", ".net", ".ckt", ".sub", ".lib", ".inc")


@dataclass(frozen=True)
class Operating:
    """Each port's voltage, and the current that its load draws."""

    voltages: Floats
    currents: Floats


class Equivalent:
    """The optimal value of a quadratic block as a function of its ports `p`:

        1/2 (p - offset)' matrix (p - offset) + constant

    In a circuit `p` is the currents drawn, `matrix` the resistance, and `offset` the
    short-circuit current. Degenerate blocks add the term `slope' p` or have `restrictions`.

    An equivalent can stand in a `Problem` in place of a block. Ports given here stand for the
    first linking variables; `at` attaches them elsewhere.
    """

    #: The ports' names.
    ports: tuple[str, ...]
    #: Multiplies the function in a `Problem` and in `combine`, like a block's weight.
    weight: float
    _function: Quadratic
    #: The ports that are contributions to linking constraints, and not linking variables.
    _additive: Flags
    #: Each port's index among the linking variables, or among the linking constraints.
    _places: Integers
    #: For a circuit: the equivalent at each node of the ports.
    _terminals: Terminals | None

    def __init__(
        self,
        matrix: ArrayLike,
        offset: ArrayLike,
        constant: float = 0.0,
        *,
        ports: Sequence[str] | None = None,
    ) -> None:
        b = np.atleast_1d(numbers("offset", offset))
        m = np.atleast_2d(numbers("matrix", matrix))
        if b.ndim != 1 or m.shape != (len(b), len(b)):
            raise InputError(f"matrix has shape {m.shape}, and offset has shape {b.shape}")
        at_zero = float(numbers("constant", constant) + 0.5 * b @ m @ b)
        self._set(Quadratic.free(m, -m @ b, at_zero), port_names(ports, len(b)))

    def _set(
        self,
        function: Quadratic,
        ports: Sequence[str],
        additive: ArrayLike = False,
        places: Integers | None = None,
        weight: float = 1.0,
        terminals: Terminals | None = None,
    ) -> Equivalent:
        self._function, self.ports, self.weight = function, tuple(ports), weight
        self._additive = np.broadcast_to(np.asarray(additive, bool), len(ports))
        self._places = np.arange(len(ports)) if places is None else places
        self._terminals = terminals
        function.matrix.setflags(write=False)
        return self

    @classmethod
    def _blank(cls) -> Equivalent:
        return cls.__new__(cls)

    @classmethod
    def of(cls, block: Block) -> Equivalent:
        """Reduce a convex block that has only equality constraints, by the closed form.

        Its ports are the linking variables that it reads, named `z0`, `z1`, ..., and then its
        contributions to the linking constraints that it enters, named `c0`, `c1`, ...
        """
        if not isinstance(block, Block):
            raise InputError(f"expected a Block, not a {type(block).__name__}")
        batch = as_batch(block)
        try:
            function = closed_form(batch)
        except InputError as error:
            raise InputError(f"{block.name or 'the block'} has no equivalent: {error}") from None
        places = np.concatenate([batch.port_variables[:, 1], batch.port_constraints[:, 1]])
        additive = np.arange(len(places)) >= len(batch.port_variables)
        names = place_names(places, additive)
        return cls._blank()._set(function, names, additive, places, float(batch.weights[0]))

    @classmethod
    def from_probes(
        cls,
        solve: Probe,
        ports: int | Sequence[str],
        *,
        around: ArrayLike = 0.0,
        step: ArrayLike = 1.0,
    ) -> Equivalent:
        """Reduce a block with its own solver, in one call more than there are ports.

        `solve(p, start)` solves the block with its ports fixed at `p`. It returns the optimal
        value, its gradient by `p` (the ports' multipliers), and the solution. `start` is the
        solution of the call before, or None. Solutions that are arrays give `interior`.
        """
        count = int(ports) if isinstance(ports, int | np.integer) else len(ports)
        names = port_names(None if isinstance(ports, int | np.integer) else ports, count)
        steps = per_port("step", step, names)
        if not steps.all():
            raise InputError("step must not be 0")
        function = probed(solve, per_port("around", around, names), steps, names)
        return cls._blank()._set(function, names)

    @classmethod
    def combine(cls, parts: Sequence[Equivalent], keep: Sequence[str] | None = None) -> Equivalent:
        """Join equivalents at the ports that have the same name, and keep some ports, or all.

        Parts share a linking variable's value. Their contributions, and their currents in a
        circuit, add up. A variable that is not kept takes its best value, and a sum is held at 0.
        The `interior` of the result is the parts' port values, one part after another.
        """
        if not len(parts):
            raise InputError("there are no equivalents to combine")
        kinds: dict[str, tuple[bool, int]] = {}
        for part in parts:
            for name, adds, place in zip(part.ports, part._additive, part._places, strict=True):
                if kinds.setdefault(name, (bool(adds), int(place)))[0] != adds:
                    raise InputError(
                        f"port '{name}' is a variable in one part and a sum in another"
                    )
        names = list(kinds)
        kept = port_indices(names if keep is None else port_names(keep, len(keep)), names)
        additive = np.array([adds for adds, _ in kinds.values()], bool)
        pieces = [(part._function, part.weight, port_indices(part.ports, names)) for part in parts]
        try:
            function = joined(pieces, additive, kept)
        except InputError as error:
            raise InputError(f"the combination has no equivalent: {error}") from None
        chosen = [names[index] for index in kept]
        distinct = len({kinds[name] for name in chosen}) == len(chosen)
        places = np.array([kinds[name][1] for name in chosen], np.int64) if distinct else None
        return cls._blank()._set(function, chosen, additive[kept], places)

    def at(
        self,
        reads: Sequence[int] = (),
        enters: Sequence[int] = (),
        *,
        weight: float | None = None,
    ) -> Equivalent:
        """Attach the ports, in order, to these linking variables and then these constraints."""
        places = np.array([*reads, *enters])
        if len(places) != len(self.ports) or not all(p == int(p) >= 0 for p in places):
            raise InputError(f"give one index for each of the {len(self.ports)} ports")
        additive = np.arange(len(places)) >= len(reads)
        places = places.astype(np.int64)
        names = port_names(place_names(places, additive), len(places))
        weight = self.weight if weight is None else float(numbers("weight", weight))
        return self._blank()._set(self._function, names, additive, places, weight)

    def renamed(self, names: Mapping[str, str]) -> Equivalent:
        """Rename some ports, to say where `combine` joins them."""
        port_indices(list(names), self.ports)
        other = copy.copy(self)
        other.ports = tuple(port_names([names.get(p, p) for p in self.ports], len(self.ports)))
        other._terminals = None
        return other

    @property
    def matrix(self) -> Floats:
        """The paper's `M`. Controlled sources make it unsymmetric."""
        return self._function.matrix

    @property
    def offset(self) -> Floats:
        """The paper's `b`: the ports' best values. If many are best, a short one of them."""
        rows, sides = self.restrictions
        return rows.T @ sides - self._inverse[0] @ self._function.linear

    @property
    def slope(self) -> Floats:
        """The gradient at `offset`. It is 0 unless the value falls without end along the ports."""
        if self._inverse[1] == len(self.ports):
            return np.zeros(len(self.ports))
        linear, pull = self._function.linear, self.matrix @ self.offset
        size = np.abs(linear).max(initial=0.0)
        return np.where(np.abs(linear + pull) > CONSISTENCY_TOLERANCE * size, linear + pull, 0.0)

    @property
    def constant(self) -> float:
        """The paper's gamma: the value at `offset`, less the term of `slope`."""
        return self._function.at_zero - 0.5 * float(self.offset @ self.matrix @ self.offset)

    @property
    def restrictions(self) -> tuple[Floats, Floats]:
        """`(C, d)`: the block is feasible only where `C p = d`. Usually `C` has no rows."""
        return self._function.rows.copy(), self._function.sides.copy()

    @property
    def resistance(self) -> Floats:
        """`matrix`, by its name in a circuit."""
        return self.matrix

    @property
    def open_circuit_voltage(self) -> Floats:
        """`M b`, so that the port voltages are `open_circuit_voltage - resistance @ currents`."""
        return 0.0 - self._function.linear

    @property
    def short_circuit_current(self) -> Floats | None:
        """`offset`, or None if shorting all ports would short an ideal source."""
        return None if self.slope.any() else self.offset

    @property
    def conductance(self) -> Floats | None:
        """The Norton form's matrix, or None if the ports are dependent and `matrix` is singular."""
        inverse, rank = self._inverse
        return inverse.copy() if rank == len(self.ports) else None

    @cached_property
    def _inverse(self) -> tuple[Floats, int]:
        return self._function.inverse()

    def value(self, ports: PortValues) -> float:
        """Return the block's optimal value at these port values, without its weight."""
        p, function = self._feasible(ports), self._function
        return function.at_zero + float(p @ (function.linear + 0.5 * function.matrix @ p))

    def gradient(self, ports: PortValues) -> Floats:
        """Return `M (p - b)`: the ports' multipliers, or minus their voltages."""
        return self._function.linear + self.matrix @ self._feasible(ports)

    def interior(self, ports: PortValues) -> Floats:
        """Return the block's optimal variables at these port values."""
        response = self._function.response
        if response is None:
            raise InputError(
                "this equivalent does not hold its interior; for a network, solve "
                "network.loaded(equivalent.ports, currents)"
            )
        return response[:, 0] + response[:, 1:] @ self._feasible(ports)

    def loaded(self, *, resistance: PortValues = np.inf, current: PortValues = 0.0) -> Operating:
        """Put a resistance across each port and draw a current from it (Bertsekas, equation 26).

        A port that a mapping leaves out has no such load. A resistance of 0 is a short circuit.
        """
        ohms = per_port("resistance", resistance, self.ports, np.inf)
        drawn = per_port("current", current, self.ports)
        return Operating(*operating_point(self._function, ohms, drawn))

    def save(self, path: PathLike, *, interior: bool = True) -> None:
        """Write an archive for `load`, or a SPICE subcircuit if the name ends in `.sp`."""
        if plain_name(path).suffix.lower() in SPICE_SUFFIXES:
            write_subcircuit(path, self._terminals or self._terminals_by_name())
            return
        arrays = {**vars(self._function), "weight": self.weight, "places": self._places}
        arrays |= {"ports": np.array(self.ports, str), "additive": self._additive}
        if not interior or self._function.response is None:
            del arrays["response"]
        if self._terminals is not None:
            arrays |= {f"terminal_{key}": value for key, value in vars(self._terminals).items()}
        write_arrays(path, arrays)

    @classmethod
    def load(cls, path: PathLike) -> Equivalent:
        """Read an archive that `save` wrote. Nothing in it is unpickled or executed."""
        a = read_arrays(path)
        function = Quadratic(a["matrix"], a["linear"], float(a["at_zero"]), a["rows"], a["sides"])
        terminals = None
        if "terminal_plus" in a:
            nodes = (a["terminal_plus"].tolist(), a["terminal_minus"].tolist())
            terminals = Terminals(*nodes, a["terminal_resistance"], a["terminal_voltage"])
        return cls._blank()._set(
            replace(function, response=a.get("response")),
            a["ports"].tolist(),
            a["additive"],
            a["places"],
            float(a["weight"]),
            terminals,
        )

    def __repr__(self) -> str:
        shown = ", ".join(self.ports[:6]) + (", ..." if len(self.ports) > 6 else "")
        return f"<Equivalent at {len(self.ports)} ports: {shown}>"

    def _terminals_by_name(self) -> Terminals:
        if len(self._function.rows):
            raise InputError("an equivalent with restrictions has no Thevenin subcircuit")
        plus, _, minus = zip(*(name.partition(":") for name in self.ports), strict=True)
        return Terminals(plus, [m or "0" for m in minus], self.matrix, self.open_circuit_voltage)

    def _feasible(self, ports: PortValues) -> Floats:
        p = per_port("ports", ports, self.ports)
        rows, sides = self._function.rows, self._function.sides
        miss = rows.T @ (rows @ p - sides)
        size = max(np.abs(p).max(initial=0.0), np.abs(sides).max(initial=0.0), 1.0)
        wrong = np.flatnonzero(np.abs(miss) > 100 * CONSISTENCY_TOLERANCE * size)
        if len(wrong):
            names = ", ".join(self.ports[index] for index in wrong[:8])
            raise InputError(
                f"the block is infeasible at these values of {names}; see restrictions"
            )
        return p

    def _batch(self, lineage: Lineage) -> Batch:
        return stand_in(
            self._function, self.ports, self._additive, self._places, self.weight, lineage
        )._batch(lineage)
