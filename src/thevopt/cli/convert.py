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
        help="OUT.mps or OUT.qps, which may be compressed; a name with no suffix is a block folder",
    )


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from dataclasses import asdict

    from thevopt.formats.text import plain_name
    from thevopt.models.export import write_mps
    from thevopt.models.folder import write_folder
    from thevopt.report.outcome import sizes_text

    output = arguments.output
    suffix = plain_name(output).suffix.lower()
    as_mps = suffix in (".mps", ".qps") or output.is_char_device() or output.is_fifo()
    if not as_mps and output.suffix not in ("", ".blocks") and not output.is_dir():
        raise InputError("convert writes .mps, .qps, or a block folder with no suffix", output)
    session.check_output(output if as_mps else None)
    problem = session.read()
    with closing(problem._distribute(session.comm)) as tree:
        (write_mps if as_mps else write_folder)(tree, output, problem.name)
    session.say(f"wrote {output}: {sizes_text(tree.sizes)}")
    session.emit({"output": output, **asdict(tree.sizes)})
    return 0
