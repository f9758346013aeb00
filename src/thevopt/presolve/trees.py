"""Solving a tree with its leaves presolved, where that saves more than postsolve costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.convex.solver import DEFAULT_TOLERANCE
from thevopt.methods.monitor import Monitor
from thevopt.presolve.program import MAX_REFUSALS, Point
from thevopt.problem import residuals
from thevopt.problem.batch import Batch
from thevopt.problem.links import Link
from thevopt.problem.options import Options
from thevopt.problem.result import BatchSolution, Result
from thevopt.problem.state import State
from thevopt.problem.tree import Tree

if TYPE_CHECKING:
    from thevopt.presolve.batches import BatchPostsolve

Method = Callable[[Tree, Options, Monitor, Result | None], Result]

#: Postsolve and a second check cost about a tenth of a solve, and the saving must exceed that.
LEAST_SAVING = 0.11
#: Presolve takes some milliseconds, so a smaller tree gains nothing.
LEAST_UNKNOWNS = 50_000
#: The blocks of each batch on which the saving is judged.
_SAMPLE = 32


def solve_presolved(
    method: Method, tree: Tree, options: Options, monitor: Monitor, start: Result | None = None
) -> Result:
    """Run the interior-point `method`, and return a result for `tree` itself. Collective."""
    sizes = tree.sizes
    large = start is None and sizes.variables + sizes.constraints >= LEAST_UNKNOWNS
    if options.checkpoint or options.resume:
        # The nonconvex method saves more than postsolve can carry over.
        large = large and not tree.anywhere(lambda b: type(b) is not Batch or len(b.hessian) > 0)
    leaves = [
        large and _is_linear_leaf(*each) for each in zip(tree.batches, tree.links, strict=True)
    ]
    if not (large and _pays(tree, leaves)):
        return method(tree, options, monitor, start)
    from thevopt.presolve.batches import presolve_batch

    pairs = [
        presolve_batch(b) if leaf else None for b, leaf in zip(tree.batches, leaves, strict=True)
    ]
    batches = [given if p is None else p[0] for given, p in zip(tree.batches, pairs, strict=True)]
    with closing(Tree(batches, tree.comm)) as reduced:
        reduced.sense = tree.sense
        left = reduced.sizes
        monitor.note(
            f"presolve leaves {left.variables:,} variables, {left.constraints:,} constraints"
        )
        way_back = _WayBack(tree, reduced, [None if p is None else p[1] for p in pairs])
        way_back.tolerance = options.tol or DEFAULT_TOLERANCE
        reduced.outer_error = way_back.error
        # What presolve removes depends on a rank's blocks, and a checkpoint must not.
        with monitor.storing(tree, way_back.restored_state, way_back.reduced_state):
            result = way_back.restored(method(reduced, options, monitor, None))
    if result.status != "numerical_failure":
        return result
    monitor.note("the presolved problem gave no answer that holds; solving the original")
    if options.max_iterations is not None:
        options = replace(options, max_iterations=options.max_iterations - result.iterations)
    again = method(tree, options, monitor, None)
    return replace(again, iterations=result.iterations + again.iterations)


def _is_linear_leaf(batch: Batch, link: Link) -> bool:
    leaf = link.below is None and link.above is not None
    return leaf and type(batch) is Batch and not len(batch.hessian)


def _pays(tree: Tree, leaves: Sequence[bool]) -> bool:
    """Judge the saving by a few blocks of each batch, which costs the same for any number."""
    from thevopt.presolve.batches import presolve_batch

    work = np.zeros(2)
    for batch, leaf in zip(tree.batches, leaves, strict=True):
        pair = presolve_batch(batch.subset(slice(_SAMPLE))) if leaf else None
        work += batch.count * np.array([_work(batch), _work(batch if pair is None else pair[0])])
    before, after = tree.comm.allreduce(work)
    return bool(after <= (1.0 - LEAST_SAVING) * before)


def _work(batch: Batch) -> float:
    """Count a block's unknowns in the method: an inequality has a slack as well as a multiplier."""
    inequalities = np.count_nonzero(batch.row_lower.row(0) != batch.row_upper.row(0))
    return batch.size + inequalities + 0.1 * len(batch.matrix)


class _WayBack:
    """From a reduced tree to its original. The two have their batches in the same order."""

    def __init__(self, tree: Tree, reduced: Tree, steps: Sequence[BatchPostsolve | None]) -> None:
        self._tree, self._reduced, self._steps = tree, reduced, steps
        self.tolerance = DEFAULT_TOLERANCE
        self._refusals = 0
        self._accepted: tuple[Sequence[BatchSolution], residuals.Checked] | None = None

    def error(self, solution: Sequence[BatchSolution]) -> float:
        error = self._checked(solution).error
        self._refusals += error > self.tolerance
        return error if self._refusals <= MAX_REFUSALS else 0.0

    def restored(self, result: Result) -> Result:
        checked, status = self._checked(result._solution), result.status
        ray: Sequence[BatchSolution] | None = ()
        if self._tree.comm.any(bool(result._ray)):
            values, duals = self._point(result._ray, affine=0.0)
            if status == "infeasible":
                ray = residuals.infeasibility_ray(self._tree, duals)
            else:
                ray = residuals.unboundedness_ray(self._tree, values)
        elif status == "infeasible":
            ray = None
        if ray is None or (status == "optimal" and checked.error > self.tolerance):
            status = "numerical_failure"
        sizes = self._reduced.sizes
        left = {"presolved_variables": sizes.variables, "presolved_constraints": sizes.constraints}
        return replace(
            result,
            status=status,
            objective=checked.objective,
            primal_residual=checked.primal_residual,
            dual_residual=checked.dual_residual,
            gap=checked.gap,
            details={**result.details, **left},
            _solution=checked.solution,
            _ray=ray or (),
        )

    def restored_state(self, state: State) -> State:
        parts = residuals.check(
            self._reduced, state.blocks["values"], state.blocks["duals"]
        ).solution
        values, duals = self._point(parts, affine=1.0)
        return replace(state, blocks={"values": values, "duals": duals})

    def reduced_state(self, state: State) -> State:
        parts = residuals.check(self._tree, state.blocks["values"], state.blocks["duals"]).solution
        values, duals = [part.values for part in parts], [part.duals for part in parts]
        for b, (part, step) in enumerate(zip(parts, self._steps, strict=True)):
            if step is not None:
                values[b], duals[b] = step.reduce(
                    Point(part.values, part.reduced_costs, part.duals)
                )
        return replace(state, blocks={"values": values, "duals": duals})

    def _checked(self, solution: Sequence[BatchSolution]) -> residuals.Checked:
        if self._accepted is not None and self._accepted[0] is solution:
            return self._accepted[1]
        with np.errstate(all="ignore"):
            checked = residuals.check(self._tree, *self._point(solution, affine=1.0))
        self._accepted = (solution, checked) if checked.error <= self.tolerance else None
        return checked

    def _point(
        self, parts: Sequence[BatchSolution], affine: float
    ) -> tuple[list[Floats], list[Floats]]:
        reduced = self._reduced
        ports = reduced.spread([np.hstack([part.values, part.duals]) for part in parts])
        values, duals = [part.values for part in parts], [part.duals for part in parts]
        for b, (part, step) in enumerate(zip(parts, self._steps, strict=True)):
            if step is not None:
                places = reduced.links[b].column_places[part.batch.variables :] - part.batch.size
                point = Point(part.values, part.reduced_costs, part.duals, affine)
                values[b], duals[b] = step.restore(point, ports[b][:, places])
        return values, duals
