"""`thevopt scale`."""

from __future__ import annotations

import argparse
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thevopt.cli.arguments import add_reading, add_solving, option_words, solving_options
from thevopt.errors import InputError
from thevopt.parallel.threads import usable_cores
from thevopt.problem.options import Options

if TYPE_CHECKING:
    from thevopt.cli.session import Session
    from thevopt.scaling.study import Run, Study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("study").add_argument
    counts: dict[str, Any] = {"type": _count, "nargs": "+", "metavar": "N"}
    add("--ranks", dest="counts", **counts, help="default: 1, 2, 4 ... up to this machine's cores")
    add(
        "--sizes",
        **counts,
        help="scenarios to sample or generate, or what {size} in FILE stands for",
    )
    add("--weak", action="store_true", help="take the sizes as per rank")
    add("--generate", action="store_true", help="study the generated stochastic program: no FILE")
    add("--repeats", type=_count, default=1, metavar="N", help="keep the median of N runs")
    add(
        "-o", "--output", type=Path, default=Path("scaling"), metavar="DIR", help="default: scaling"
    )
    add(
        "--launcher",
        choices=("local", "srun", "sbatch"),
        default="local",
        help="srun: steps of the present SLURM job; sbatch: one job for each run",
    )
    add("--sbatch", default="", metavar="OPTIONS", help="such as --sbatch='--time=30 --exclusive'")
    add_reading(parser, required=False)
    add_solving(parser)
    parser.epilog = "Finished runs are kept, so the same command continues or collects a study."


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from thevopt.cli.scale_report import report
    from thevopt.scaling.runners import run_here, submit

    if session.comm.size > 1:
        raise InputError("scale starts its own ranks, so run it without mpirun or srun")
    study, runs = _plan(arguments)
    study.open()
    queued = []
    for run in runs:
        if study.result(run) is not None:
            continue
        if arguments.launcher == "sbatch":
            queued.append(submit(study, run, _sbatch_options(arguments.sbatch)))
            session.note(f"{run.name} is job {queued[-1]}")
            continue
        run_here(study, run, srun=arguments.launcher == "srun")
        if result := study.result(run):
            session.note(f"{run.name}: {result['status']} in {result['seconds']['total']:.2f} s")
        else:
            session.warn(f"{run.name} failed; see {study.path(run, '.log')}")
    figures = report(study, runs, session)
    if queued:
        session.say(f"\n{len(queued)} runs are in the queue; repeat the command to collect them")
    session.emit({**figures, "queued": queued})
    statuses = {(study.result(run) or {}).get("status") for run in runs}
    return 0 if statuses <= {"optimal", *([None] if queued else [])} else 1


def _plan(arguments: argparse.Namespace) -> tuple[Study, Sequence[Run]]:
    from thevopt.scaling.study import SIZE_MARK, Study, planned

    Options(**solving_options(arguments))
    if bool(arguments.files) == arguments.generate:
        raise InputError("name a problem's files or give --generate, and not both")
    if arguments.sizes and arguments.sample is not None:
        raise InputError("--sizes sets the sample, so leave out --sample")
    if arguments.sbatch and arguments.launcher != "sbatch":
        raise InputError("--sbatch belongs to --launcher sbatch")
    marked = any(SIZE_MARK in name for name in arguments.files)
    if not arguments.sizes and (arguments.weak or arguments.generate or marked):
        raise InputError(f"--weak, --generate and {SIZE_MARK} each need --sizes")
    files = [os.path.abspath(name) if os.path.exists(name) else name for name in arguments.files]
    study = Study(arguments.output, files, option_words(arguments), arguments.weak)
    cores = len(usable_cores())
    counts = arguments.counts or [*(2**power for power in range(cores.bit_length())), cores]
    return study, planned(arguments.sizes or [None], counts, arguments.repeats)


def _count(word: str) -> int:
    if not word.isdecimal() or int(word) < 1:
        raise argparse.ArgumentTypeError(f"'{word}' is not a whole number from 1 up")
    return int(word)


def _sbatch_options(text: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"--sbatch cannot be split into words: {error}") from None
