"""Solving a problem, and writing its solution."""

from __future__ import annotations

import functools
import os
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from thevopt.errors import InputError
from thevopt.formats.solution import csv_chunks, solution_rows
from thevopt.formats.text import atomic_writer, plain_name
from thevopt.methods.monitor import Iteration, Monitor
from thevopt.parallel.comm import Communicator
from thevopt.parallel.memory import peak_megabytes
from thevopt.parallel.signals import Requests, catching_signals
from thevopt.parallel.threads import divided_cores, machine, usable_cores
from thevopt.parallel.timing import timed_phases
from thevopt.parallel.world import communicator
from thevopt.problem.nonlinear import is_nonlinear
from thevopt.problem.options import OPTION_NAMES, Options, check_known, check_type
from thevopt.problem.problem import Problem
from thevopt.problem.result import BlockSolution, Result, block_solution
from thevopt.problem.tree import Tree
from thevopt.readers import FORMATS, origin, read
from thevopt.report.log import Log
from thevopt.report.outcome import sizes_text

if TYPE_CHECKING:
    from thevopt.checkpoints.store import FolderStore

Callback = Callable[[Iteration], bool | None]
Method = Callable[[Tree, Options, Monitor, Result | None], Result]


def solve(
    problem: Problem,
    *,
    comm: Any = None,
    callback: Callback | None = None,
    start: Result | None = None,
    log: bool | TextIO = False,
    evaluate: bool = False,
    **options: Any,
) -> Result:
    """Solve a problem. Collective.

    `options` are those of `thevopt solve`, such as `method="prox"`, `kkt="gmres"`, `tol=1e-6` or
    `time_limit=60`. `comm` is an mpi4py communicator: by default the one on which the problem
    was read, or else that of all ranks. `callback` gets each iteration's `number`, `seconds` and
    `figures` on every rank, and stops the solve by returning True on any. `start` is an earlier
    result for a problem of the same shape on the same ranks. `log` prints the iteration log on
    rank 0, to standard output or to a stream. `evaluate` adds VSS and EVPI of a two-stage
    stochastic program to the result's `details`.
    """
    check_known(options, OPTION_NAMES)
    settings = Options(**options)
    check_type("start", start, Result | None, "the Result of an earlier solve")
    check_type("callback", callback, Callable | None, "a function")
    if log and not hasattr(log, "write"):
        check_type("log", log, bool, "True or an open text stream")
    problem, ranks = _placed(problem, comm)
    if evaluate:
        from thevopt.models.scenario_value import require_two_stages

        require_two_stages(problem)
    printer = Log((sys.stdout if log is True else log or None) if ranks.rank == 0 else None)

    history: list[Iteration] = []

    def observe(iteration: Iteration) -> bool | None:
        history.append(iteration)
        printer.iteration(iteration)
        return None if callback is None else callback(iteration)

    with divided_cores(ranks.mpi), catching_signals(settings.checkpoint is not None) as requests:
        started = time.perf_counter()
        store = _store(settings, ranks, printer)
        if store is not None:
            ranks = ranks.planning_for(store.planned_ranks)
        monitor = Monitor(ranks, settings.time_limit, observe, printer.note, store, requests)
        with timed_phases() as phases:
            result = replace(_run(problem, ranks, settings, monitor, start), _history=history)
        if store is not None:
            result = replace(result, details={**result.details, "checkpoint": store.figures()})
        if evaluate:
            printer.note("\nsolving for the mean data, with that plan fixed, and with foresight")
            result = _evaluated(problem, result, ranks, settings, requests, started)
        return _measured(result, problem, ranks, time.perf_counter() - started, phases)


def write_solution(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a solution as CSV, or in a model's own format if the suffix names one. Collective.

    The ranks pass their lines to rank 0 a piece at a time, and the file appears only when whole.
    """
    check_type("result", result, Result, "a Result")
    check_type("path", path, str | os.PathLike, "a path")
    path, comm = Path(path), result._comm
    if writer := result._writers.get(plain_name(path).suffix.lower()):
        writer(path)
        return
    check_solution_suffix(path, result._writers)
    rows = solution_rows(result._solution) if result._rows is None else result._rows()
    chunks = comm.stream(csv_chunks(rows, header=comm.rank == 0))
    with comm.shared_errors(), closing(chunks):
        next(chunks)
        if comm.rank == 0:
            with atomic_writer(path) as stream:
                stream.writelines(chunks)


def check_solution_suffix(path: Path, own: Iterable[str]) -> None:
    """Refuse a name that promises a format other than CSV and a model's own."""
    suffix = plain_name(path).suffix.lower()
    inputs = [each for kind in FORMATS.values() for each in kind.suffixes]
    if suffix not in own and suffix in (*inputs, ".json", ".npz", ".xlsx", ".html"):
        kinds = " or ".join([".csv", *own])
        raise InputError(f"this problem's solution is written as {kinds}, not {suffix}", path)


def _placed(problem: Problem, comm: Any) -> tuple[Problem, Communicator]:
    """Return a problem and its ranks. A file is read again if other ranks are to solve it."""
    if not isinstance(problem, Problem):
        hint = "; read a file with thevopt.read" if isinstance(problem, str | os.PathLike) else ""
        raise InputError(f"solve needs a Problem, not a {type(problem).__name__}{hint}")
    source = origin(problem)
    ranks = source.comm if comm is None and source is not None else communicator(comm)
    if source is not None and not ranks.same_ranks(source.comm):
        problem = read(*source.paths, comm=ranks, format=source.format, **source.options)
    return problem, ranks


def _store(options: Options, comm: Communicator, printer: Log) -> FolderStore | None:
    if options.checkpoint is None and options.resume is None:
        return None
    from thevopt.checkpoints.store import FolderStore

    return FolderStore(options, comm, printer.note)


def _evaluated(
    problem: Problem,
    result: Result,
    comm: Communicator,
    options: Options,
    requests: Requests,
    started: float,
) -> Result:
    """Solve the variants of a stochastic program, in what is left of the time limit."""
    from thevopt.models.scenario_value import evaluate

    def solve_variant(variant: Problem) -> Result:
        limit = options.time_limit
        left = None if limit is None else limit - (time.perf_counter() - started)
        return _run(variant, comm, options, Monitor(comm, left, requests=requests), None)

    return evaluate(problem, result, comm, solve_variant)


def _run(
    problem: Problem, comm: Communicator, options: Options, monitor: Monitor, start: Result | None
) -> Result:
    """Solve a problem in the way that its model asks for.

    A model with `_solve` may need no iterations. One with `_drive` has others solved in its place.
    """

    def iterate(given: Problem, settings: Options, first: Result | None) -> Result:
        return _iterate(given, comm, settings, monitor, first)

    direct, drive = getattr(problem, "_solve", None), getattr(problem, "_drive", None)
    if direct is not None and (result := direct(comm, options, monitor)) is not None:
        return result
    if drive is not None:
        return drive(iterate, comm, options, monitor, start)
    return iterate(problem, options, start)


def _iterate(
    problem: Problem, comm: Communicator, options: Options, monitor: Monitor, start: Result | None
) -> Result:
    started = time.perf_counter()
    problem._admit(comm, options.memory_limit)
    with closing(problem._distribute(comm)) as tree:
        monitor.note(sizes_text(tree.sizes))
        method = _method(tree, options)
        if options.method == "interior-point" and getattr(problem, "_presolves_leaves", False):
            from thevopt.presolve.trees import solve_presolved

            method = functools.partial(solve_presolved, method)
        distributed = time.perf_counter()
        result = method(tree, options, monitor, start and _in_sense(start, tree.sense))
        # A method may count its own analysis as set-up.
        analysis = result.seconds.get("setup", 0.0)
        solving = time.perf_counter() - distributed - analysis
        stages = {"setup": distributed - started + analysis, "solve": solving}
        result = _in_sense(result, tree.sense)
        sizes = asdict(tree.sizes)
        result = replace(
            result,
            details={"nonzeros": sizes.pop("nonzeros"), **result.details},
            seconds={**result.seconds, **stages},
            root=comm.share(_root(result)),
            _comm=comm,
            **sizes,
        )
        return problem._conclude(result, tree)


def _method(tree: Tree, options: Options) -> Method:
    if options.method == "rosen":
        from thevopt.methods.rosen import solve_rosen

        return solve_rosen
    if options.method != "interior-point":
        from thevopt.methods.decomposition import solve_decomposed

        return solve_decomposed
    if tree.anywhere(lambda batch: hasattr(batch, "box")):
        raise InputError("black-box blocks need --method primal, dual or prox")
    if is_nonlinear(tree):
        from thevopt.methods.nonconvex import solve_nonconvex

        return solve_nonconvex
    from thevopt.methods.convex import solve_convex

    return solve_convex


def _in_sense(result: Result, sense: float) -> Result:
    """Turn a result of the minimisation into one of the user's problem, or back."""
    if sense > 0:
        return result
    flipped = [
        replace(part, duals=-part.duals, reduced_costs=-part.reduced_costs)
        for part in result._solution
    ]
    return replace(result, objective=-result.objective, _solution=flipped)


def _root(result: Result) -> BlockSolution | None:
    return next((block_solution(p, 0) for p in result._solution if p.batch.depth == 0), None)


def _measured(
    result: Result, problem: Problem, comm: Communicator, seconds: float, phases: dict[str, float]
) -> Result:
    """Add the times, the balance and each rank's memory.

    The stages are those of their slowest rank. The phases are rank 0's, which has the master.
    """
    source = origin(problem)
    reading = 0.0 if source is None else source.seconds
    stages = {"read": reading, "setup": 0.0, "solve": seconds, **result.seconds}
    stages["total"] = reading + seconds
    local = (stages, phases, peak_megabytes(), machine(), usable_cores())
    times, splits, memory, nodes, cores = zip(*comm.allgather(local), strict=True)
    slowest = {name: max(each.get(name, 0.0) for each in times) for name in times[0]}
    work = [split["factoring"] + split["solves"] for split in splits]
    return replace(
        result,
        seconds={**slowest, **splits[0]},
        imbalance=max(work) * comm.size / sum(work) if sum(work) else 1.0,
        peak_memory_mb=list(memory),
        _rank_seconds=[{**own, **split} for own, split in zip(times, splits, strict=True)],
        ranks=comm.size,
        cores=len({(node, core) for node, some in zip(nodes, cores, strict=True) for core in some}),
        _comm=comm,
    )
