"""Linear and quadratic programs that come whole, from MPS, QPS and LP files or from a modeller."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from thevopt.errors import InputError
from thevopt.formats.dec import Annotation, write_dec
from thevopt.formats.linear import LinearModel
from thevopt.formats.linear_files import read_linear_files
from thevopt.formats.text import PathLike
from thevopt.methods.convex.solver import DEFAULT_TOLERANCE
from thevopt.methods.monitor import Monitor
from thevopt.models.linear_answer import PlacedSolution, in_order
from thevopt.models.linear_plan import Source, original_structure
from thevopt.models.linear_torn import TornProblem
from thevopt.models.parking import Parked
from thevopt.parallel.comm import Communicator
from thevopt.problem.options import Options, check_number
from thevopt.problem.problem import Problem
from thevopt.problem.result import BlockSolution, Result, Status
from thevopt.problem.tree import Tree

Iterate = Callable[[Problem, Options, Result | None], Result]

#: The least tolerance that is worth asking of the method in double precision.
_TIGHTEST = 1e-12


def read_linear(
    paths: Sequence[Path],
    comm: Communicator,
    *,
    blocks: int | None = None,
    dec: PathLike | None = None,
    relax_integers: bool = False,
    maximize: bool = False,
    presolve: bool = True,
) -> Problem:
    """Read an MPS, QPS or LP file, with its `.dec` file if it has one, or a block folder."""
    if comm.share(len(paths) == 1 and paths[0].is_dir()):
        from thevopt.models.folder import FolderProblem

        if blocks is not None or dec is not None:
            raise InputError("is torn already, so it takes no --blocks or --dec", paths[0])
        return FolderProblem(paths[0], comm, maximize, presolve)
    model = annotation = None
    with comm.shared_errors():
        if comm.rank == 0:
            model, annotation = read_linear_files(paths, dec, relax_integers, maximize)
    return LinearProblem(
        model, comm, blocks=blocks, annotation=annotation, maximize=maximize, presolve=presolve
    )


class LinearProblem(Problem):
    """A model that rank 0 of `comm` gives. It is presolved and torn when it is first solved."""

    def __init__(
        self,
        model: LinearModel | None,
        comm: Communicator,
        *,
        blocks: int | None = None,
        annotation: Annotation | None = None,
        maximize: bool = False,
        presolve: bool = True,
    ) -> None:
        check_number("blocks", blocks, whole=True, positive=True)
        source, name = None, ""
        if model is not None and comm.rank == 0:
            name, maximize = model.name, maximize or bool(model.maximize)
            source = Source(replace(model, maximize=maximize), annotation, blocks)
        name, maximize, annotated = comm.share((name, maximize, annotation is not None))
        if annotated and blocks is not None:
            raise InputError("give --blocks or --dec, not both")
        super().__init__(maximize=maximize, name=name)
        self._source = Parked(source, comm)
        self._comm, self._blocks, self._presolve = comm, blocks, presolve
        self._torn: dict[tuple[bool, int], TornProblem] = {}

    def in_model_order(self, result: Result) -> BlockSolution:
        """Return a result's whole point on every rank. Collective."""
        return in_order(result, result._solution, everywhere=True)

    def write_dec(self, path: PathLike) -> None:
        """Write the root's children as blocks, with all of the model's constraints. Collective."""
        plan, source = self._as_solved(self._comm).plan(), self._source.fetch()
        with self._comm.shared_errors():
            if plan is not None and source is not None:
                labels = original_structure(source, plan).top_level()[len(source.model.cost) :]
                write_dec(path, source.model.constraint_names, labels)

    def _summary(self) -> Mapping[str, str | int | float]:
        """Describe the model as written and its structure, once it has been torn."""
        if not self._torn:
            return {}
        outline = next(iter(self._torn.values())).outline
        sizes = dict(zip(("variables", "constraints", "nonzeros"), outline.written, strict=True))
        return {**sizes, "structure": outline.origin}

    def _distribute(self, comm: Communicator) -> Tree:
        """Return the model as written, torn and with its names."""
        self._check_ranks(comm)
        return TornProblem(self._source, comm, presolve=False, named=True)._distribute(comm)

    def _as_solved(self, comm: Communicator, presolve: bool = True) -> TornProblem:
        """Return the blocks that the interior-point method gets. Collective."""
        self._check_ranks(comm)
        key = (presolve and self._presolve, comm.planned)
        if key not in self._torn:
            self._torn[key] = TornProblem(self._source, comm, presolve=key[0])
        return self._torn[key]

    def _check_ranks(self, comm: Communicator) -> None:
        if not comm.same_ranks(self._comm):
            raise InputError("this model must be solved on the ranks that were given it")

    def _drive(
        self,
        iterate: Iterate,
        comm: Communicator,
        options: Options,
        monitor: Monitor,
        start: Result | None,
    ) -> Result:
        """Solve what presolve leaves, and again with more care if that fails the original."""
        run = _Attempts(iterate, options)
        started = time.perf_counter()
        # Presolve may drop bounds that keep a decomposition method's subproblems bounded.
        interior = options.method == "interior-point"
        torn = self._as_solved(comm, presolve=interior)
        self._describe(torn, monitor)
        result = run.attempt(torn, run.tolerance, self._checked_start(start, torn))
        if run.error_of_optimum > 0.0:
            tighter = max(_TIGHTEST, 0.1 * run.tolerance**2 / run.error_of_optimum)
            monitor.note(f"the original's residuals are too large; solving to {tighter:.0e}")
            result = run.attempt(torn, tighter, None)
        if result.status == "numerical_failure" and torn.outline.presolved and not options.resume:
            monitor.note("the presolved problem gave no answer that holds; solving the original")
            torn = self._as_solved(comm, presolve=False)
            result = run.attempt(torn, run.tolerance, None)
        stored = options.checkpoint or options.resume
        if result.status == "numerical_failure" and interior and not stored:
            monitor.note("no answer; looking for the least violation of the constraints")
            result = run.refuted(torn, comm) or replace(result, iterations=run.iterations)
        setup = time.perf_counter() - started - run.solving
        return replace(result, seconds={**result.seconds, "setup": setup, "solve": run.solving})

    def _describe(self, torn: TornProblem, monitor: Monitor) -> None:
        outline = torn.outline
        if outline.presolved:
            variables, constraints, nonzeros = outline.written
            size = f"{variables:,} variables, {constraints:,} constraints and {nonzeros:,} nonzeros"
            verdict = "proves it infeasible" if outline.infeasible else "solves it"
            monitor.note(f"{size} before presolve" + f", which {verdict}" * outline.settled)
        if not outline.settled:
            short = outline.leaves < (self._blocks or 0)
            limit = f"; the problem is too small for {self._blocks} blocks" if short else ""
            monitor.note(f"structure: {outline.origin}{limit}")

    def _checked_start(self, start: Result | None, torn: TornProblem) -> Result | None:
        if start is None:
            return None
        foreign = not all(isinstance(part, PlacedSolution) for part in start._solution)
        if self._comm.any(foreign) or torn.outline.written[:2] != (
            start.variables,
            start.constraints,
        ):
            raise InputError("start is the result of a problem with another shape")
        return torn.reduced_start(start)


class _Attempts:
    """Solves of one model, which share a limit on iterations."""

    def __init__(self, iterate: Iterate, options: Options) -> None:
        self._iterate, self._options = iterate, options
        self.tolerance = options.tol or DEFAULT_TOLERANCE
        self.iterations, self.solving = 0, 0.0
        #: The largest residual on the original, if the last optimum did not hold there.
        self.error_of_optimum = 0.0

    def attempt(self, torn: TornProblem, tolerance: float, start: Result | None) -> Result:
        torn.tolerance = self.tolerance
        if torn.outline.settled:
            verdict: Status = "infeasible" if torn.outline.infeasible else "optimal"
            result = Result(verdict, 0.0, 0, 0.0, 0.0, 0.0, "presolve", blocks=1)
        else:
            result = self._solved(torn, tolerance, start)
        self._latest = result
        tightened = tolerance < self.tolerance and result.status == "numerical_failure"
        claim = replace(result, status="optimal") if tightened else result
        result, confirmed = torn.restored(claim)
        # Without presolve the method has made its own check on the original.
        confirmed = confirmed or not torn.outline.presolved
        error = max(result.primal_residual, result.dual_residual, result.gap)
        self.error_of_optimum = error if result.status == "optimal" and not confirmed else 0.0
        status = result.status if confirmed else "numerical_failure"
        return replace(result, status=status, iterations=self.iterations)

    def refuted(self, torn: TornProblem, comm: Communicator) -> Result | None:
        """Return the last attempt, which was at `torn`, as infeasible if that can be proved."""
        from thevopt.models.linear_elastic import ElasticProblem, ray_of

        least = self._solved(ElasticProblem(torn.batches), _TIGHTEST, None)
        with closing(torn._distribute(comm)) as tree:
            ray = ray_of(tree, least._solution)
        if ray is None:
            return None
        result, confirmed = torn.restored(replace(self._latest, status="infeasible", _ray=ray))
        return replace(result, iterations=self.iterations) if confirmed else None

    def _solved(self, problem: Problem, tolerance: float, start: Result | None) -> Result:
        options = self._options
        if tolerance < self.tolerance:
            options = replace(options, tol=tolerance)
        if options.max_iterations is not None:
            options = replace(options, max_iterations=options.max_iterations - self.iterations)
        result = self._iterate(problem, options, start)
        self.iterations += result.iterations
        self.solving += result.seconds.get("solve", 0.0)
        return result
