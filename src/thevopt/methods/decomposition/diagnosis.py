"""Telling an infeasible or unbounded problem from a method that is merely slow."""

from __future__ import annotations

from thevopt.methods.decomposition.cutting import search
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.programs import is_convex
from thevopt.methods.decomposition.record import Ending, Record
from thevopt.methods.monitor import Monitor
from thevopt.problem.nonlinear import is_nonlinear
from thevopt.problem.result import Status
from thevopt.problem.tree import Tree


def prove_no_optimum(tree: Tree, monitor: Monitor, feasible: bool = False) -> Status | None:
    """Return `infeasible` or `unbounded` only if cuts prove it. Collective."""
    if is_nonlinear(tree) or tree.anywhere(lambda batch: not is_convex(batch)):
        return None
    network = Network(tree, linear_hub=True)
    point = "found" if feasible else search(network, "at_values")
    if point == "none":
        monitor.note("the linking constraints and the feasibility cuts leave no point")
        return "infeasible"
    if point == "found" and search(network, "at_prices") == "none":
        monitor.note("there is a feasible point, and rays exclude every set of prices")
        return "unbounded"
    return None


class Diagnosis:
    """Tests the problem of a method that lacks a bound, at most once. Collective."""

    def __init__(self, record: Record) -> None:
        self._record, self._done = record, False

    def status(self, ending: Ending) -> Status:
        return ((self.test() if ending.suspect else None) or ending).status

    def test(self) -> Ending | None:
        record, infinity = self._record, float("inf")
        if self._done or record.gap < infinity:
            return None
        self._done = True
        status = prove_no_optimum(record.network.tree, record.monitor, record.upper < infinity)
        return None if status is None else Ending(status)
