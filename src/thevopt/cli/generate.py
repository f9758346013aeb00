"""`thevopt generate`."""

from __future__ import annotations

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from thevopt.cli.arguments import add_common

if TYPE_CHECKING:
    from thevopt.cli.session import Session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    kinds = parser.add_subparsers(dest="kind", metavar="KIND", title="kinds", required=True)

    def kind(name: str, summary: str, output: str) -> argparse.ArgumentParser:
        added = kinds.add_parser(name, help=summary, description=summary)
        added.add_argument(
            "-o", "--output", type=Path, default=Path(output), help=f"default: {output}"
        )
        add_common(added, ranks=False)
        return added

    add = kind(
        "stochastic", "investment in power stations, as three SMPS files", "plant"
    ).add_argument
    add("--scenarios", type=int, default=1000, metavar="N", help="default: 1000")
    add("--stages", type=int, default=2, metavar="N", help="default: 2")
    add("--regions", type=int, default=8, metavar="N", help="sets a block's size (default: 8)")
    add("--seed", type=int, default=0, metavar="S", help="default: 0")

    add = kind(
        "mesh", "a resistor grid or a layered power grid, as a netlist", "mesh.sp"
    ).add_argument
    add("shape", metavar="SHAPE", help="such as 300x300, 50x50x50,seed=1 or 300x300,layers=4")


def execute(arguments: argparse.Namespace, session: Session) -> int:
    paths: Sequence[Path] = []
    with session.comm.shared_errors():
        if session.comm.rank == 0:
            paths = {"stochastic": _stochastic, "mesh": _mesh}[arguments.kind](arguments)
    session.say("wrote " + ", ".join(map(str, paths)))
    session.note(f"solve it with: thevopt solve {shlex.join(map(str, paths))}")
    session.emit({"files": list(paths)})
    return 0


def _stochastic(arguments: argparse.Namespace) -> Sequence[Path]:
    from thevopt.models.scenario_example import write_example

    stem = arguments.output / "plant" if arguments.output.is_dir() else arguments.output
    if stem.suffix.lower() in (".cor", ".tim", ".sto", ".smps"):
        stem = stem.with_suffix("")
    sizes = (arguments.scenarios, arguments.stages, arguments.regions)
    return write_example(stem, *sizes, arguments.seed)


def _mesh(arguments: argparse.Namespace) -> Sequence[Path]:
    from thevopt.models.mesh import Grid

    Grid.parse(arguments.shape).write(arguments.output)
    return [arguments.output]
