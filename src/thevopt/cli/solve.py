"""`thevopt solve`."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import thevopt
from thevopt.cli.arguments import add_reading, add_solving, solving_options
from thevopt.parallel.signals import catching_signals
from thevopt.problem.options import Options

if TYPE_CHECKING:
    from thevopt.cli.session import Session


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading(parser)
    add_solving(parser)
    add = parser.add_argument_group("checkpoints").add_argument
    add(
        "--checkpoint",
        metavar="DIR",
        help="save the iterate at intervals, on SIGUSR1 and on a stop",
    )
    add("--checkpoint-every", type=float, metavar="SECONDS", help="the interval (default: 300)")
    add("--resume", metavar="DIR", help="continue from a checkpoint, on any number of ranks")
    add = parser.add_argument_group("output").add_argument
    add(
        "--solution", type=Path, metavar="OUT.csv", help="write values and duals (or OUT.m: a case)"
    )
    add(
        "--report", type=Path, metavar="OUT.html", help="write a page with charts and the structure"
    )
    add("--evaluate", action="store_true", help="add VSS and EVPI of a two-stage problem")
    parser.epilog = "Options such as -ksp_monitor and -log_view are passed on to PETSc."


def execute(arguments: argparse.Namespace, session: Session) -> int:
    # A scheduler's warning may come while the input is read or the solution is written.
    with catching_signals(arguments.checkpoint is not None, interrupts=False):
        return _solve(arguments, session)


def _solve(arguments: argparse.Namespace, session: Session) -> int:
    from thevopt import api
    from thevopt.report import outcome

    options = solving_options(arguments)
    Options(**options)
    session.check_output(arguments.solution)
    session.check_output(arguments.report)
    if arguments.report is not None:
        from thevopt.report import page

        page.check_report_name(arguments.report)
    session.note(f"thevopt {thevopt.__version__} on {outcome.counted(session.comm.size, 'rank')}")
    problem = session.read()
    if arguments.solution is not None:
        api.check_solution_suffix(arguments.solution, getattr(problem, "_solution_suffixes", ()))
    session.note(outcome.heading(problem, arguments.files))
    result = api.solve(
        problem, comm=session.comm, log=session.log, evaluate=arguments.evaluate, **options
    )
    session.collect_warnings()
    if session.log:
        for table in outcome.tables(result):
            session.table(table)
    session.note()
    session.say(outcome.summary(result))
    session.emit(outcome.figures(result))
    if arguments.solution is not None:
        api.write_solution(result, arguments.solution)
        session.note(f"solution    {arguments.solution}")
    if arguments.report is not None:
        page.write_report(problem, result, arguments.report)
        session.note(f"report      {arguments.report}")
    return 0 if result.status == "optimal" else 1
