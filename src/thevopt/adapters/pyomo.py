"""The Pyomo plug-in. Importing this module makes `SolverFactory("thevopt")` work."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from pyomo.common.collections import Bunch
from pyomo.opt import SolverFactory, SolverResults, SolverStatus, TerminationCondition

import thevopt
from thevopt.adapters._linear import solve_model
from thevopt.adapters._pyomo_model import translate
from thevopt.adapters._pyomo_scenarios import FirstStage, ScenarioModels
from thevopt.errors import InputError
from thevopt.parallel.world import communicator
from thevopt.problem.result import Result

__all__ = ["Solver"]

_STATUSES = {
    "optimal": (SolverStatus.ok, TerminationCondition.optimal),
    "infeasible": (SolverStatus.warning, TerminationCondition.infeasible),
    "unbounded": (SolverStatus.warning, TerminationCondition.unbounded),
    "iteration_limit": (SolverStatus.aborted, TerminationCondition.maxIterations),
    "time_limit": (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    "interrupted": (SolverStatus.aborted, TerminationCondition.userInterrupt),
    "numerical_failure": (SolverStatus.error, TerminationCondition.solverFailure),
}
#: Pyomo's keywords about files, which scripts pass to every solver. There are no files here.
_ABOUT_FILES = ("keepfiles", "symbolic_solver_labels", "io_options", "report_timing", "suffixes")


@SolverFactory.register("thevopt", doc="Block-structured LPs and QPs on MPI")
class Solver:
    """Solves linear and quadratic Pyomo models.

    `options` holds keywords of `thevopt.solve`, and `blocks`, `presolve` and `relax_integers`.
    After a solve, `result` is thevopt's own `Result`, and `models` has this rank's scenario
    models by name.
    """

    name = "thevopt"

    def __init__(self, options: Mapping[str, Any] | None = None, **_: Any) -> None:
        self.options = Bunch(**(options or {}))
        self.result: Result | None = None
        self.models: dict[Any, Any] = {}
        self._load: Callable[[], None] | None = None

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *_: object) -> None:
        return None

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return False

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in thevopt.__version__.split(".") if part.isdigit())

    def solve(
        self,
        model: Any,
        *,
        scenarios: Iterable[Any] | None = None,
        first_stage: FirstStage = None,
        probabilities: Mapping[Any, float] | Sequence[float] | None = None,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
        **more: Any,
    ) -> Any:
        """Solve a model, or a two-stage problem of scenario models. Collective.

        With `scenarios`, a list of names, `model` is a function from a name to that scenario's
        model, and each rank calls it for its own only. `first_stage` names the variables that
        all scenarios share. `probabilities` are equal by default. Models that are prepared for
        mpi-sppy need neither.
        """
        settings = {"log": tee, **self.options, **(options or {}), **more}
        settings = {name: value for name, value in settings.items() if name not in _ABOUT_FILES}
        if timelimit is not None:
            settings["time_limit"] = timelimit
        self.result, self.models, self._load = None, {}, None
        comm = communicator(settings.pop("comm", None))
        if scenarios is None:
            with comm.shared_errors():
                translation = translate(model)
            result, point = solve_model(translation.linear, comm=comm, **settings)
            figures = point.values, point.duals, point.reduced_costs
            load = partial(translation.load, *figures)
            results = _results(result, bool(translation.linear.maximize))
        else:
            relax = settings.pop("relax_integers", False)
            problem = ScenarioModels(
                model, list(scenarios), first_stage, probabilities, comm, relax
            )
            result = thevopt.solve(problem, comm=comm, **settings)
            load = partial(problem.load, result, comm)
            self.models, results = problem.models, _results(result, problem.maximize)
        self.result = result
        if result.status not in ("infeasible", "unbounded"):
            self._load = load
            if load_solutions:
                load()
            elif scenarios is None:
                translation.attach(results, *figures)
        return results

    def load_vars(self) -> None:
        """Store the last solution, after a solve with `load_solutions=False`. Collective."""
        if self._load is None:
            raise InputError("there is no solution to load")
        self._load()


def _results(result: Result, maximize: bool) -> Any:
    results = SolverResults()
    solver, problem = results.solver, results.problem
    solver.name = "thevopt"
    solver.status, solver.termination_condition = _STATUSES[result.status]
    solver.termination_message = result.status
    solver.wallclock_time = result.seconds.get("total")
    problem.sense = "maximize" if maximize else "minimize"
    problem.number_of_variables = result.variables
    problem.number_of_constraints = result.constraints
    if result.status == "optimal":
        problem.lower_bound = problem.upper_bound = result.objective
    return results
