"""Telling an infeasible or unbounded problem from a method that is merely slow."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.cutting import Master
from thevopt.methods.decomposition.network import Network, Reply
from thevopt.methods.decomposition.record import Ending, Record
from thevopt.methods.decomposition.refusals import is_convex_alone
from thevopt.methods.decomposition.subsystem import Drive, Verdict
from thevopt.methods.monitor import Monitor
from thevopt.problem.nonlinear import is_nonlinear
from thevopt.problem.residuals import infeasibility_ray, unboundedness_ray
from thevopt.problem.result import BatchSolution
from thevopt.problem.tree import Tree

#: Rounds that a search for any feasible values, or for any finite bound, may take.
_SEARCH_ROUNDS = 200


def prove_no_optimum(tree: Tree, monitor: Monitor, feasible: bool = False) -> Ending | None:
    """Return `infeasible` or `unbounded` only if cuts prove it, with their ray. Collective."""
    if is_nonlinear(tree) or tree.anywhere(lambda batch: not is_convex_alone(batch)):
        return None
    network = Network(tree, linear_hub=True)
    point, ray = ("found", ()) if feasible else _search(network, "at_values")
    if point == "none":
        monitor.note("the linking constraints and the feasibility cuts leave no point")
        return Ending("infeasible", ray=ray)
    prices, ray = _search(network, "at_prices") if point == "found" else ("unknown", ())
    if prices == "none":
        monitor.note("there is a feasible point, and rays exclude every set of prices")
        return Ending("unbounded", ray=ray)
    return None


class Diagnosis:
    """Tests the problem of a method that lacks a bound, at most once. Collective."""

    def __init__(self, record: Record) -> None:
        self._record, self._done = record, False

    def final(self, ending: Ending) -> Ending:
        """Explain a failure, or find the ray that goes with `infeasible`."""
        wanted = ending.suspect or ending.status == "infeasible"
        return (self.test() if wanted else None) or ending

    def test(self) -> Ending | None:
        record = self._record
        if self._done or record.gap < np.inf:
            return None
        self._done = True
        return prove_no_optimum(record.network.tree, record.monitor, record.upper < np.inf)


def _search(
    network: Network, drive: Drive
) -> tuple[Literal["found", "none", "unknown"], Sequence[BatchSolution]]:
    """Look for feasible values, or for prices that bound the cost. Collective.

    `none` is proved, by one block alone or by cuts that exclude every drive, and has a ray.
    """
    if drive not in network.drives:
        return "unknown", ()
    primal = drive == "at_values"
    start = network.first_values() if primal else network.first_prices()
    master, replies = Master(network, drive, start, costs=False), list[Reply]()
    hopeless = Verdict.EMPTY if primal else Verdict.BOTTOMLESS
    for _ in range(_SEARCH_ROUNDS):
        outcome, *_ = master.propose(0.0)
        if outcome == "empty":
            return "none", _ray(network, primal, replies, *master.refutation())
        if outcome != "optimal":
            break
        reply = master.ask()
        if reply.worst == hopeless:
            hub = network.hub.batch
            none = np.zeros(hub.constraints if primal else hub.variables)
            return "none", _ray(
                network, primal, [reply], none, [1.0 * (reply.verdicts == hopeless)]
            )
        if reply.worst >= Verdict.FAILED:
            break
        if not network.comm.any(bool((reply.verdicts == Verdict.CUT).any())):
            return "found", ()
        master.learn(reply)
        replies.append(reply)
    return "unknown", ()


def _ray(
    network: Network, primal: bool, replies: Sequence[Reply], hub: Floats, shares: Sequence[Floats]
) -> Sequence[BatchSolution]:
    """Mix the blocks' own rays, and return the sum if it passes the check on the whole problem.

    It is one of duals after a `primal` search, and else one of values. Black boxes show none.
    """
    tree = network.tree
    if network.black_boxes:
        return ()
    tables = [np.zeros((b.count, b.constraints if primal else b.variables)) for b in tree.batches]
    for index in network.hub.inner:
        padded = np.pad(hub, (0, network.hub.batch.size))
        tables[index] = network.hub.share_of(tree.batches[index], padded, padded)[primal]
    ends = np.cumsum([len(group.blocks) for group in network.groups], dtype=np.int64)
    for reply, share in zip(replies, shares, strict=True):
        for group, inside, own in zip(
            network.groups, reply.insides, np.split(share, ends), strict=False
        ):
            if group.source is not None and inside is not None:
                table, rays = tables[group.source], inside.duals if primal else inside.values
                table[group.blocks] += own[:, None] * rays[:, : table.shape[1]]
    return (infeasibility_ray if primal else unboundedness_ray)(tree, tables) or ()
