"""A flat linear circuit at DC, as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from thevopt.arrays import Floats, Integers

GROUND = 0
GROUND_NAMES = ("0", "gnd")


@dataclass(frozen=True)
class Branches:
    """Two-terminal elements of one kind. Current is positive from `plus` through one to `minus`."""

    plus: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    minus: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    values: Floats = field(default_factory=lambda: np.zeros(0))
    #: Empty if the elements have no names.
    names: Sequence[str] = ()

    def __len__(self) -> int:
        return len(self.plus)

    def take(self, chosen: Integers) -> Branches:
        names = [self.names[index] for index in chosen.tolist()] if self.names else ()
        return Branches(self.plus[chosen], self.minus[chosen], self.values[chosen], names)

    def outflow(self, currents: Floats, nodes: int) -> Floats:
        """Return the current that leaves each node through these elements."""
        leaving = np.bincount(self.plus, currents, nodes) - np.bincount(self.minus, currents, nodes)
        return leaving.astype(np.float64, copy=False)


@dataclass(frozen=True)
class Controlled:
    """A source whose voltage (E, H) or current (F, G) is `constant` plus its controls' terms."""

    name: str
    plus: int
    minus: int
    sets_voltage: bool
    constant: float = 0.0
    #: A gain, and the two nodes whose voltage difference it multiplies.
    by_voltage: Sequence[tuple[float, int, int]] = ()
    #: A gain, and the lower-case name of the element whose current it multiplies.
    by_current: Sequence[tuple[float, str]] = ()
    #: In series with a voltage.
    resistance: float = 0.0


@dataclass(frozen=True)
class Netlist:
    """Nodes and elements. Node 0 is ground."""

    nodes: Sequence[str]
    #: Conductances, in siemens.
    resistors: Branches
    #: Voltage sources. Inductors and resistors of 0 ohms are sources of 0 V.
    voltage_sources: Branches = field(default_factory=Branches)
    current_sources: Branches = field(default_factory=Branches)
    controlled: Sequence[Controlled] = ()
    path: Path | None = None
    #: The conductances are known to make a semidefinite matrix, though some may be negative.
    passive: bool = False
