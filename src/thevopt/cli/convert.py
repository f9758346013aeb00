"""`thevopt convert`."""

from __future__ import annotations

import argparse
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from thevopt.cli.arguments import add_reading
from thevopt.errors import InputError

if TYPE_CHECKING:
    from thevopt.cli.session import Session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="OUT",
        help="OUT.mps or OUT.qps, which may be compressed: the whole problem as free MPS",
    )


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from dataclasses import asdict

    from thevopt.formats.text import plain_name
    from thevopt.models.export import write_mps
    from thevopt.report.outcome import sizes_text

    output = arguments.output
    if plain_name(output).suffix.lower() not in (".mps", ".qps") and not output.is_char_device():
        raise InputError("convert writes MPS, so the name must end in .mps or .qps", output)
    session.check_output(output)
    problem = session.read()
    with closing(problem._distribute(session.comm)) as tree:
        write_mps(tree, output, problem.name)
    session.say(f"wrote {output}: {sizes_text(tree.sizes)}")
    session.emit({"output": output, **asdict(tree.sizes)})
    return 0
