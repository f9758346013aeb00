"""What modelling the uncertainty of a two-stage problem is worth, and what foresight would be.

For a minimisation with optimum RP (Birge and Louveaux, chapter 4),

    WS <= RP <= EEV,    VSS = EEV - RP,    EVPI = RP - WS.

EEV is the expected cost of the first-stage decisions that are best for the mean data, and WS
the expected cost if every scenario could choose its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError
from thevopt.formats.smps_core import Core
from thevopt.models.scenario_batches import stage_batch
from thevopt.models.scenario_tree import Nodes
from thevopt.models.scenarios import StochasticProblem
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Batch, Values
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result, Table
from thevopt.problem.tree import Tree

#: Computed decisions are this close to exact ones, relatively. Where those are on the edge of
#: what the scenarios allow, the computed ones may be outside, and get this much play.
_PLAN_ACCURACY = 1e-7


@dataclass(frozen=True)
class _Figure:
    """An optimal value, infinite if there is none, and NaN if that is not known."""

    value: float
    status: str

    def shown(self) -> str | float:
        return self.value if self.status == "optimal" else self.status.replace("_", " ")


class _Built(Problem):
    """A problem whose batches are made already."""

    def __init__(self, batches: Sequence[Batch], maximize: bool) -> None:
        super().__init__(maximize=maximize)
        self._batches = batches

    def _distribute(self, comm: Communicator) -> Tree:
        return Tree(self._batches, comm, self.maximize)


def require_two_stages(problem: Problem) -> StochasticProblem:
    """Refuse a problem that cannot be evaluated, before any time is spent on solving it."""
    if not isinstance(problem, StochasticProblem):
        raise InputError("--evaluate needs a two-stage stochastic program in SMPS files")
    if (stages := len(problem._scenarios.counts)) != 2:
        raise InputError(f"--evaluate needs a two-stage problem, and this one has {stages} stages")
    return problem


def evaluate(
    problem: Problem, result: Result, comm: Communicator, solve: Callable[[Problem], Result]
) -> Result:
    """Add EV, EEV, WS, VSS and EVPI to an optimal result, by three more solves. Collective."""
    stochastic = require_two_stages(problem)
    if result.status != "optimal":
        return result
    core, sense = stochastic._core, -1.0 if problem.maximize else 1.0
    root, leaves = stochastic._own_nodes(comm)
    root = comm.share(root)
    total = comm.sum(leaves.weights.sum())
    stopped = False

    def optimum(top: Batch, below: Sequence[Batch]) -> tuple[_Figure, Result | None]:
        nonlocal stopped
        if stopped:
            return _Figure(math.nan, "interrupted"), None
        found = solve(_Built([top, *below] if comm.rank == 0 else below, problem.maximize))
        stopped = found.status == "interrupted"
        values = {"optimal": found.objective, "infeasible": sense * math.inf}
        values["unbounded"] = -sense * math.inf
        return _Figure(values.get(found.status, math.nan), found.status), found

    first = stage_batch(core, root)
    mean = stage_batch(core, _mean(leaves, total, comm))
    ev, planned = optimum(first, [mean] if comm.rank == 0 else [])
    eev, decisions = _Figure(math.nan, "undefined"), {}
    if planned is not None and planned.root is not None and ev.status == "optimal":
        plan = planned.root.values
        below = [stage_batch(core, leaves)] if len(leaves.paths) else []
        eev, _ = optimum(_fixed(first, plan, 0.0), below)
        if eev.status not in ("optimal", "unbounded", "time_limit"):
            eev, _ = optimum(_fixed(first, plan, _PLAN_ACCURACY), below)
        decisions = dict(zip(first.variable_names or (), plan.tolist(), strict=True))
    ws, _ = optimum(*_with_foresight(core, root, leaves, total))
    return _reported(result, sense, ev, eev, ws, decisions)


def _mean(leaves: Nodes, total: float, comm: Communicator) -> Nodes:
    likely = leaves.weights > 0.0
    mean = comm.allreduce(leaves.weights[likely] @ leaves.values[likely]) / total
    return Nodes(np.zeros((1, 1), np.int32), np.array([total]), leaves.targets, mean[None, :])


def _fixed(first: Batch, values: Floats, play: float) -> Batch:
    """Fix the first stage. Its constraints go, as the values meet them to a tolerance only."""
    none, reach = Values(np.zeros(0)), play * np.maximum(1.0, np.abs(values))
    return replace(
        first,
        lower=Values(np.clip(values - reach, first.lower.shared, first.upper.shared)),
        upper=Values(np.clip(values + reach, first.lower.shared, first.upper.shared)),
        row_lower=none,
        row_upper=none,
        matrix=first.matrix.take(np.zeros(0, np.int64)),
        constraint_names=None,
    )


def _with_foresight(
    core: Core, root: Nodes, leaves: Nodes, total: float
) -> tuple[Batch, list[Batch]]:
    """Return an empty root, and blocks that each have their own copy of the first stage."""
    m, n = core.shape
    merged = replace(core, variable_stages=np.ones(n, int), constraint_stages=np.ones(m, int))
    top = stage_batch(merged, replace(root, targets=root.targets[:0], values=root.values[:, :0]))
    if not len(leaves.paths):
        return top, []
    targets = np.concatenate([root.targets, leaves.targets])
    values = np.hstack([root.values.repeat(len(leaves.paths), axis=0), leaves.values])
    order = np.argsort(targets)
    batch = stage_batch(merged, replace(leaves, targets=targets[order], values=values[:, order]))
    # The first stage counts once, also where the probabilities do not sum to 1.
    early, hessian = core.variable_stages == 0, batch.hessian
    once = np.where(early[hessian.rows] & early[hessian.columns], 1.0 / total, 1.0)
    hessian = replace(hessian, values=hessian.values.scaled(once))
    cost = batch.cost.scaled(np.where(early, 1.0 / total, 1.0))
    return top, [replace(batch, cost=cost, hessian=hessian)]


def _reported(
    result: Result, sense: float, ev: _Figure, eev: _Figure, ws: _Figure, plan: dict[str, float]
) -> Result:
    def gain(better: float, worse: float) -> float:
        # Neither measure can be negative, but for the solves' tolerance.
        return max(sense * (worse - better), 0.0)

    def shown(value: float) -> str | float:
        return value if math.isfinite(value) else "infinite" if value > 0.0 else "unknown"

    vss, evpi = gain(result.objective, eev.value), gain(ws.value, result.objective)
    values = {"rp": result.objective, "ev": ev.value, "eev": eev.value, "ws": ws.value}
    values |= {"vss": vss, "evpi": evpi}
    evaluation = {
        **{key: value if math.isfinite(value) else None for key, value in values.items()},
        "ev_status": ev.status,
        "eev_status": eev.status,
        "ws_status": ws.status,
        "ev_first_stage": plan,
    }
    rows: list[tuple[str | float, ...]] = [
        ("RP", "the stochastic optimum", result.objective),
        ("EV", "the optimum for the mean data", ev.shown()),
        ("EEV", "the expected result of that solution", eev.shown()),
        ("WS", "the wait-and-see value", ws.shown()),
        ("VSS", "the value of the stochastic solution", shown(vss)),
        ("EVPI", "the expected value of perfect information", shown(evpi)),
    ]
    table = Table("Value of modelling the uncertainty", ("measure", "meaning", "value"), rows)
    details = {**result.details, "evaluation": evaluation}
    return replace(result, details=details, _tables=[*result._tables, table])
