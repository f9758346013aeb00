"""Writing a Thevenin equivalent as a SPICE subcircuit."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.formats.netlist import GROUND_NAMES
from thevopt.formats.text import PathLike, atomic_writer, plain_name

#: Holds a group of pins that has no other path to ground. It carries no current then.
_TIE_OHMS = 1e9


@dataclass(frozen=True)
class Terminals:
    """`voltage - resistance @ drawn` is the voltage from each `minus` node up to its `plus`."""

    plus: Sequence[str]
    minus: Sequence[str]
    resistance: Floats
    voltage: Floats


def write_subcircuit(path: PathLike, terminals: Terminals) -> None:
    """Write a subcircuit that is named after the file. Its pins are the nodes, bar ground."""
    name = _identifier(plain_name(path).stem)
    with atomic_writer(path) as stream:
        stream.writelines(line + "\n" for line in _lines(name, terminals))


def _lines(name: str, terminals: Terminals) -> Iterator[str]:
    pins = _pins(terminals)
    pairs = [(pins[a], pins[b]) for a, b in zip(terminals.plus, terminals.minus, strict=True)]
    chosen, floating = _forest(pairs)
    yield "* DC Thevenin equivalent, written by thevopt (format 1)"
    yield "* Vk is port k's open-circuit voltage and senses its current. The Fk_j sum its drop."
    yield f".subckt {name} {' '.join(pin for pin in pins.values() if pin != '0')}"
    for k in chosen:
        plus, minus = pairs[k]
        yield f"V{k} {plus} _m{k} DC {float(terminals.voltage[k])!r}"
        yield f"E{k} _m{k} {minus} _s{k} 0 1"
        yield f"R{k} _s{k} 0 1"
        for j in chosen:
            if terminals.resistance[k, j] != 0.0:
                yield f"F{k}_{j} 0 _s{k} V{j} {float(terminals.resistance[k, j])!r}"
    for index, pin in enumerate(floating):
        yield f"Rtie{index} {pin} 0 {_TIE_OHMS:g}"
    yield f".ends {name}"


def _identifier(name: str) -> str:
    """Keep only what every simulator takes as part of a name. A leading `_` is for inner nodes."""
    return re.sub(r"\W", "_", name, flags=re.ASCII).lstrip("_") or "n"


def _pins(terminals: Terminals) -> dict[str, str]:
    pins: dict[str, str] = {}
    taken = set(GROUND_NAMES)
    for node in np.column_stack([terminals.plus, terminals.minus]).ravel().tolist():
        if node.lower() in GROUND_NAMES:
            pins[node] = "0"
        elif node not in pins:
            pin = _identifier(node)
            while pin.lower() in taken:
                pin += "_"
            pins[node] = pin
            taken.add(pin.lower())
    return pins


def _forest(pairs: Sequence[tuple[str, str]]) -> tuple[list[int], list[str]]:
    """Return the ports that close no loop, and one pin of each group that misses ground.

    The other ports' voltages follow from these, and sources for them would make a loop.
    """
    parent = {"0": "0"}

    def top(pin: str) -> str:
        while parent.setdefault(pin, pin) != pin:
            pin = parent[pin]
        return pin

    chosen = []
    for index, pair in enumerate(pairs):
        plus, minus = map(top, pair)
        if plus != minus:
            parent[plus] = minus
            chosen.append(index)
    return chosen, [pin for pin in parent if parent[pin] == pin and pin != top("0")]
