"""Dual decomposition of nonlinear blocks that read linking variables, such as areas of a grid.

This is the Lagrangian relaxation of Section 2 of Conejo, Nogales and Prieto. A nonconvex Lagrangian
has no minimum over copies of the linking variables, so there are none: each variable and each
constraint belongs to one area, and all areas solve at once with the others' at their last values.
The plain iteration needs weak coupling, their condition (25). They mend that with GMRES, and so
here Anderson's method mixes the steps.
"""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.anderson import Anderson
from thevopt.methods.decomposition.areas import Areas
from thevopt.methods.decomposition.blackbox import BlackBoxBatch
from thevopt.methods.decomposition.conclusion import Assessment
from thevopt.methods.decomposition.wires import STEP_RULES
from thevopt.methods.monitor import Monitor
from thevopt.problem.nonlinear import is_nonlinear
from thevopt.problem.options import Options
from thevopt.problem.result import Result, Status
from thevopt.problem.tree import Tree

#: A variable's spring, as a share of the stiffness that the step gives the others' constraints.
_SPRING = 0.1
_MEMORY = 60
#: After this many iterations without a better point the springs stiffen, up to so many times.
_PATIENCE, _STIFFENINGS, _STIFFER = 60, 4, 3.0


def is_relaxable(tree: Tree) -> bool:
    """Tell whether the problem needs this method, and shows it its functions. Collective."""
    boxes = tree.anywhere(lambda batch: isinstance(batch, BlackBoxBatch))
    return is_nonlinear(tree) and tree.anywhere(lambda b: len(b.port_variables) > 0) and not boxes


def solve_relaxed(tree: Tree, options: Options, monitor: Monitor, start: Result | None) -> Result:
    """Find a local optimum. `options` must state the tolerance and the limit. Collective."""
    areas = Areas(tree)
    status, found, iterations = _iterate(areas, areas.first(start), options, monitor)
    residuals = found.primal_residual, found.dual_residual, found.complementarity
    details = {"master": "subgradient", "local_optimum": True}
    return Result(
        status,
        found.objective,
        iterations,
        *residuals,
        "dual",
        details=details,
        _solution=found.solution,
    )


def _iterate(
    areas: Areas, point: Floats, options: Options, monitor: Monitor
) -> tuple[Status, Assessment, int]:
    assert options.tol is not None and options.max_iterations is not None
    tree, count, stiffenings = areas.tree, 0, 0
    if saved := monitor.resume(tree, lambda: areas.state(point, stiffenings)):
        point, count = areas.restored(saved), saved.iteration
        stiffenings = int(saved.shared["stiffenings"])
    first_step, rule = options.step or areas.price, STEP_RULES[options.step_rule or "constant"]
    mixer, weights = Anderson(tree.comm, _MEMORY), areas.weights()
    best, least, improved = areas.assess(point), np.inf, count
    unmixed = point
    while True:
        step = first_step * rule(count + 1)
        image, failed = areas.solve(point, step, _SPRING * _STIFFER**stiffenings * first_step)
        if failed is not None and point is not unmixed:
            point = unmixed
            mixer.forget()
            continue
        if failed is not None:
            monitor.note(f"the subproblem of block {failed} could not be solved")
            return "numerical_failure", best, count
        found, count = areas.assess(image), count + 1
        move = tree.comm.max(np.abs(weights * (image - point)).max(initial=0.0))
        error = max(found.primal_residual, found.dual_residual, found.complementarity, move)
        if error < least:
            best, least, improved = found, error, count
        point, unmixed = areas.within_bounds(mixer.next(point, image, weights)), image
        stop = monitor.iteration(
            count,
            options.max_iterations,
            objective=tree.sense * found.objective,
            primal_residual=found.primal_residual,
            dual_residual=found.dual_residual,
            move=move,
        )
        if error <= options.tol:
            return "optimal", best, count
        if stop is not None:
            return stop, best, count
        if count - improved >= _PATIENCE:
            if stiffenings == _STIFFENINGS:
                monitor.note(f"the residuals stopped falling at {least:.1e}")
                return "numerical_failure", best, count
            stiffenings, improved = stiffenings + 1, count
            mixer.forget()
