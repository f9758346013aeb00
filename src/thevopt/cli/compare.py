"""`thevopt compare`."""

from __future__ import annotations

import argparse
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from thevopt.cli.arguments import add_reading, add_solving, solving_options
from thevopt.errors import InputError
from thevopt.problem.options import Options

if TYPE_CHECKING:
    from thevopt.cli.session import Session
    from thevopt.methods.monitor import Iteration
    from thevopt.problem.problem import Problem
    from thevopt.problem.result import Table

METHODS: Mapping[str, Mapping[str, Any]] = {
    "interior-point": {},
    "primal-cutting-plane": {"method": "primal", "master": "cutting-plane"},
    "primal-subgradient": {"method": "primal", "master": "subgradient"},
    "dual-cutting-plane": {"method": "dual", "master": "cutting-plane"},
    "dual-subgradient": {"method": "dual", "master": "subgradient"},
    "prox": {"method": "prox"},
    "prox-momentum": {"method": "prox", "momentum": True},
    "rosen": {"method": "rosen"},
}
#: Unless told otherwise each method gets this long, as some never reach the tolerance.
_LIMITS = {"max_iterations": 1000, "time_limit": 30.0}
_MEASURES = ("primal_residual", "dual_residual", "violation", "stationarity")


@dataclass
class Trial:
    """One method's run, or with a `reason` its refusal. The fields are those of the JSON."""

    method: str
    status: str = "not_applicable"
    reason: str | None = None
    objective: float = math.nan
    gap: float = math.nan
    iterations: int = 0
    seconds: float = math.nan
    bytes: int = 0
    #: For each iteration its number, its seconds, and the error that the method itself can show.
    history: list[tuple[int, float, float]] = field(default_factory=list)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_reading(parser)
    add_solving(parser, methods=False)
    add = parser.add_argument_group("comparing").add_argument
    names = ", ".join(METHODS)
    add("--methods", nargs="+", choices=METHODS, metavar="NAME", help=f"default: all of {names}")
    add("--plot", type=Path, metavar="OUT.svg", help="save the convergence plot (.svg, .png, .pdf)")
    parser.epilog = (
        f"Each method stops after {_LIMITS['max_iterations']} iterations or "
        f"{_LIMITS['time_limit']:g} seconds, unless you give other limits."
    )


def execute(arguments: argparse.Namespace, session: Session) -> int:
    from thevopt.report import convergence, outcome, pictures

    options = {**_LIMITS, **solving_options(arguments)}
    Options(**options)
    session.check_output(arguments.plot)
    if arguments.plot is not None:
        pictures.picture_kind(arguments.plot)
    problem = session.read()
    session.note(outcome.heading(problem, arguments.files))
    trials = []
    for name in dict.fromkeys(arguments.methods or METHODS):
        trials.append(trial := _try(name, problem, options, session))
        session.note(f"{name}: {trial.reason or trial.status}")
        if trial.status == "interrupted":
            break
    session.collect_warnings()
    ran = [trial for trial in trials if trial.reason is None]
    if not ran:
        raise InputError(f"no method applies; {trials[0].method}: {trials[0].reason}")
    curves = {trial.method: trial.history for trial in ran}
    session.table(_table(ran))
    session.note("\n" + convergence.text(curves))
    session.emit({"ranks": session.comm.size, "methods": [asdict(trial) for trial in trials]})
    with session.comm.shared_errors():
        if arguments.plot is not None and session.comm.rank == 0:
            convergence.save(curves, arguments.plot)
    return 0 if any(trial.status == "optimal" for trial in ran) else 1


def _try(name: str, problem: Problem, options: Mapping[str, Any], session: Session) -> Trial:
    """Run one method. Collective."""
    from thevopt import api
    from thevopt.methods.decomposition.refusals import NotApplicable

    comm, trial = session.comm, Trial(name)

    def observe(iteration: Iteration) -> None:
        trial.history.append((iteration.number, iteration.seconds, _error(iteration.figures)))

    before = comm.traffic.bytes
    try:
        result = api.solve(problem, comm=comm, callback=observe, **options, **METHODS[name])
    except NotApplicable as refusal:
        return Trial(name, reason=f"does not apply: {refusal.reason}")
    trial.bytes = int(comm.sum(comm.traffic.bytes - before))
    trial.status, trial.objective, trial.gap = result.status, result.objective, result.gap
    trial.iterations = result.iterations
    trial.seconds = result.seconds["total"] - result.seconds["read"]
    return trial


def _error(figures: Mapping[str, float]) -> float:
    """Return the proven gap, or the largest residual of a method that has no gap yet."""
    gap = figures.get("gap", math.inf)
    residuals = [figures[name] for name in _MEASURES if name in figures]
    if "bound" in figures and gap < math.inf:
        return float(gap)
    return float(max([*residuals, gap] if gap < math.inf else residuals, default=math.inf))


def _table(trials: Sequence[Trial]) -> Table:
    from thevopt.problem.result import Table

    def row(trial: Trial) -> list[str | float]:
        gap = f"{trial.gap:.1e}" if math.isfinite(trial.gap) else "-"
        counts = f"{trial.iterations:,}", f"{trial.seconds:.2f}", f"{trial.bytes:,}"
        return [trial.method, trial.status, f"{trial.objective:.9g}", gap, *counts]

    columns = ("method", "status", "objective", "gap", "iterations", "seconds", "bytes exchanged")
    return Table("Comparison", columns, [row(trial) for trial in trials])
