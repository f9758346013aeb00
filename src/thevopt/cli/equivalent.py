"""`thevopt equivalent`."""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thevopt.errors import InputError

if TYPE_CHECKING:
    from thevopt.cli.session import Session
    from thevopt.models.equivalent import Equivalent

#: Matrices are printed for up to this many ports, and the ports themselves for up to this many.
_MATRIX_PORTS, _LISTED_PORTS = 8, 40
_EPILOGUE = """\
examples:
  thevopt equivalent grid.sp --ports a b:c -o grid.npz     reduce a netlist, and save it
  thevopt equivalent grid.npz --load a=50 --draw b:c=2m    answer a what-if from the file
  thevopt equivalent grid.npz -o grid_ports.sp             write a subcircuit"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "files", nargs="+", metavar="FILE", help="a netlist, a Gmsh mesh, grid:SIZE or a saved .npz"
    )
    add("--ports", **several, metavar="PORT", help="each is NODE:NODE, or NODE against ground")
    add(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help="OUT.npz to load again, or OUT.sp for SPICE",
    )
    add("--load", **several, metavar="PORT=OHMS", help="put resistors across ports")
    add("--draw", **several, metavar="PORT=AMPERES", help="draw currents from ports")
    add = parser.add_argument_group("reading").add_argument
    add("--format", help="spice or gmsh (default: recognised)")
    add("--blocks", type=int, metavar="K", help="tear the network into K subnetworks")
    add("--terminals", **several, metavar="NAME=VOLTS", help="hold boundaries of a Gmsh mesh")
    add("--conductivity", **several, metavar="NAME=S", help="of a Gmsh mesh's named regions")
    parser.epilog = _EPILOGUE


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from thevopt.models.equivalent import SPICE_SUFFIXES

    output = arguments.output
    if output is not None and output.suffix.lower() not in (".npz", *SPICE_SUFFIXES):
        raise InputError("an equivalent is written as .npz, or as a subcircuit in .sp", output)
    session.check_output(output)
    loads = {"resistance": _values(arguments.load), "current": _values(arguments.draw)}
    started = time.perf_counter()
    equivalent = _equivalent(arguments, session)
    figures = {
        "ports": equivalent.ports,
        "resistance": equivalent.resistance,
        "open_circuit_voltage": equivalent.open_circuit_voltage,
        "short_circuit_current": equivalent.short_circuit_current,
        "conductance": equivalent.conductance,
        "ranks": session.comm.size,
        "seconds": {"total": time.perf_counter() - started},
    }
    if any(loads.values()):
        operating = equivalent.loaded(**loads)
        figures |= {"loaded_voltage": operating.voltages, "loaded_current": operating.currents}
    if output is not None:
        with session.comm.shared_errors():
            if session.comm.rank == 0:
                equivalent.save(output)
    _print(figures, session)
    session.emit(figures)
    if output is not None:
        session.note(f"\nequivalent  {output}")
    return 0


def _equivalent(arguments: argparse.Namespace, session: Session) -> Equivalent:
    from thevopt.models.equivalent import Equivalent
    from thevopt.models.network import Network

    path = arguments.files[0]
    if path.lower().endswith(".npz"):
        with session.comm.shared_errors():
            if len(arguments.files) > 1:
                raise InputError("give one saved equivalent; Equivalent.combine joins several")
            saved = Equivalent.load(path)
        return Equivalent.combine([saved], arguments.ports) if arguments.ports else saved
    if not arguments.ports:
        raise InputError("name the ports with --ports, such as --ports a b:c")
    network = session.read()
    if not isinstance(network, Network):
        raise InputError("is not a netlist, a Gmsh mesh or a grid, so it has no ports", path)
    return network.equivalent(arguments.ports)


def _values(words: Sequence[str] | None) -> dict[str, float]:
    from thevopt.formats.spice_expression import ExpressionError, number

    values = {}
    for word in words or ():
        port, _, text = word.rpartition("=")
        try:
            value = number(text)
        except ExpressionError as error:
            raise InputError(str(error)) from None
        if value is None or not port:
            raise InputError(f"write a load as PORT=VALUE, such as a:b=10k, not '{word}'")
        values[port] = value
    return values


def _print(figures: dict[str, Any], session: Session) -> None:
    from thevopt.problem.result import Table

    ports = figures["ports"]
    columns = {
        "port": ports,
        "resistance (ohm)": figures["resistance"].diagonal(),
        "open circuit (V)": figures["open_circuit_voltage"],
        "short circuit (A)": figures["short_circuit_current"],
        "loaded (V)": figures.get("loaded_voltage"),
        "loaded (A)": figures.get("loaded_current"),
    }
    columns = {name: values for name, values in columns.items() if values is not None}
    rows = list(zip(*columns.values(), strict=True))[:_LISTED_PORTS]
    more = f" (the first {len(rows)} of {len(ports):,})" if len(rows) < len(ports) else ""
    session.table(Table(f"Ports{more}", list(columns), rows))
    for key, title in (
        ("resistance", "Thevenin resistance (ohm)"),
        ("conductance", "Norton conductance (S)"),
    ):
        if figures[key] is not None and 1 < len(ports) <= _MATRIX_PORTS:
            rows = [(port, *row) for port, row in zip(ports, figures[key], strict=True)]
            session.table(Table(title, ("", *ports), rows))
    if figures["short_circuit_current"] is None:
        session.say("\nThere is no Norton form: shorting the ports would short an ideal source.")
    elif figures["conductance"] is None:
        session.say("\nThe ports are dependent, so other short-circuit currents do as well.")
