"""What a method has proved so far, and the points that prove it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.network import Network, Reply
from thevopt.methods.decomposition.subsystem import Verdict
from thevopt.methods.monitor import Monitor
from thevopt.problem.result import BatchSolution, Status


@dataclass(frozen=True)
class Witness:
    """The blocks' answers, with the hub's values or duals that go with them (on rank 0)."""

    objective: float
    reply: Reply
    hub: Floats


@dataclass(frozen=True)
class Ending:
    """How a method stopped."""

    status: Status
    #: Set when the status is a failure that a test for infeasibility may yet explain.
    suspect: bool = False
    ray: Sequence[BatchSolution] = ()


class Record:
    """The best feasible point, the best bound, and the log. All ranks hold the same figures."""

    def __init__(self, network: Network, monitor: Monitor, tol: float, limit: int) -> None:
        self.network, self.monitor, self.tol, self.limit = network, monitor, tol, limit
        self.iterations = 0
        self.upper, self.lower = np.inf, -np.inf
        self.point: Witness | None = None
        self.prices: Witness | None = None
        #: The method's own dual residual, where the last iterate and not the best is returned.
        self.dual_residual: float | None = None

    @property
    def gap(self) -> float:
        return relative_gap(self.upper, self.lower)

    def offer_point(self, hub_cost: float, reply: Reply, hub_values: Floats) -> None:
        """Keep the answers at fixed values if they are feasible and the best yet."""
        objective = hub_cost + reply.total
        if reply.worst == Verdict.SOLVED and objective < self.upper:
            self.upper, self.point = objective, Witness(objective, reply, hub_values)

    def offer_prices(self, hub_value: float, reply: Reply, hub_duals: Floats) -> None:
        """Keep the answers at fixed prices if they give the best bound yet."""
        bound = hub_value + reply.total
        if reply.worst == Verdict.SOLVED and bound > self.lower and self.network.convex:
            self.lower, self.prices = bound, Witness(bound, reply, hub_duals)

    def log(self, converged: bool = False, **figures: float) -> Ending | None:
        """Count and report an iteration, and say whether it is the last. Collective."""
        self.iterations += 1
        sense = self.network.tree.sense
        bounds = {"objective": sense * self.upper, "bound": sense * self.lower, "gap": self.gap}
        shown = bounds if self.network.convex else {}
        stop = self.monitor.iteration(self.iterations, self.limit, **shown, **figures)
        if converged or self.gap <= self.tol:
            return Ending("optimal")
        return None if stop is None else Ending(stop)

    def trouble(self, reply: Reply) -> Ending | None:
        """Say why the method cannot go on after these answers, if so. Collective."""
        if reply.worst <= Verdict.CUT:
            return None
        return self.explain(reply.worst, f"block {self.network.culprit(reply)}")

    def explain(self, verdict: Verdict, who: str) -> Ending:
        if verdict == Verdict.EMPTY:
            self.monitor.note(f"{who} has no feasible point, whatever its ports do")
            return Ending("infeasible")
        if verdict == Verdict.BOTTOMLESS:
            self.monitor.note(f"the cost of {who} falls without bound while its ports are held")
        else:
            self.monitor.note(f"the subproblem of {who} could not be solved")
        return Ending("numerical_failure", suspect=True)


def relative_gap(upper: float, lower: float) -> float:
    if not np.isfinite([upper, lower]).all():
        return np.inf
    return float(abs(upper - lower) / max(1.0, min(abs(upper), abs(lower))))
