"""`thevopt inspect`."""

from __future__ import annotations

import argparse
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thevopt.cli.arguments import add_reading
from thevopt.errors import InputError

if TYPE_CHECKING:
    from thevopt.cli.session import Session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading(parser)
    add = parser.add_argument_group("output").add_argument
    add("--picture", type=Path, metavar="OUT.svg", help="draw the structure; also .png and .pdf")
    add("--write-dec", type=Path, metavar="OUT.dec", help="write the blocks of an MPS or LP file")


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from thevopt.report import anatomy, outcome
    from thevopt.report.structure import density

    comm = session.comm
    session.check_output(arguments.picture)
    session.check_output(arguments.write_dec)
    problem = session.read()
    if arguments.write_dec is not None:
        if not hasattr(problem, "write_dec"):
            raise InputError("--write-dec needs an MPS, QPS or LP file; 'convert' writes one")
        problem.write_dec(arguments.write_dec)
    solved: Any = problem._as_solved(comm) if hasattr(problem, "_as_solved") else problem
    session.say(outcome.heading(problem, arguments.files))
    with closing(solved._distribute(comm)) as tree:
        found, picture = anatomy.examine(tree), density(tree)
    session.say(outcome.sizes_text(found.sizes) + " after presolve" * (solved is not problem))
    for table in found.tables():
        session.table(table)
    if found.shortage:
        session.warn(found.shortage)
    session.note("\nStructure (# within blocks, + links them)\n" + picture.text())
    with comm.shared_errors():
        if arguments.picture is not None and comm.rank == 0:
            picture.save(arguments.picture)
    model = outcome.description(problem)
    figures = {"name": problem.name, "model": model, **found.figures()}
    if solved is not problem:
        # As in the JSON of `solve`, the sizes are those of the problem as it was written.
        figures |= {**solved.outline.details(), **model}
    session.emit(figures)
    return 0
