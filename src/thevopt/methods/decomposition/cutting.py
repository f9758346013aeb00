"""Primal and dual decomposition with a cutting-plane master.

The two are mirror images. The answers to each drive give one bound, the model gives the other,
and its multipliers mix the answers into a drive of the opposite kind that attains that bound.
"""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.models import (
    Model,
    PriceModel,
    Proposal,
    ValueModel,
    Wiring,
)
from thevopt.methods.decomposition.network import Network, Reply
from thevopt.methods.decomposition.record import Ending, Record, Witness
from thevopt.methods.decomposition.steering import Bisection, TrustRegion
from thevopt.methods.decomposition.storing import Saved, resume
from thevopt.methods.decomposition.subsystem import Drive, Verdict
from thevopt.parallel.timing import phase

_OUTCOMES = ("optimal", "empty", "open", "failed")


class Master:
    """Carries drives from rank 0's model to the blocks, and their cuts back. All is collective."""

    def __init__(
        self,
        network: Network,
        drive: Drive,
        start: Floats,
        *,
        bisect: bool = False,
        costs: bool = True,
    ) -> None:
        self.network, self.drive, comm = network, drive, network.comm
        self._blocks = comm.allgather(len(network.block_units))
        self._pins = comm.allgather(len(network.net))
        owners = network.owner + sum(self._blocks[: comm.rank])
        net, owner, first = (
            comm.gather_array(each.astype(float), self._pins)
            for each in (network.net, owners, start)
        )
        units = comm.gather_array(network.block_units, self._blocks)
        self.asked = Proposal("optimal", np.zeros(0), columns=np.zeros(0), duals=np.zeros(0))
        #: For each round, the verdicts, numbers and vectors of this rank's blocks.
        self._cuts: list[tuple[Floats, Floats, Floats]] = []
        if comm.rank == 0:
            wiring = Wiring(net.astype(np.int64), owner.astype(np.int64), units)
            self.model: Model = (
                ValueModel(network, wiring, costs)
                if drive == "at_values"
                else PriceModel(network, wiring)
            )
            point = np.zeros(len(self.model.widths))
            point[self.model.coordinate] = first
            self.steering = (Bisection if bisect else TrustRegion)(self.model, point)

    @phase("master")
    def propose(self, tol: float) -> tuple[str, float, float]:
        """Choose the next drive. Return the outcome, the hub's value there, and the best bound."""
        message = np.zeros(3)
        if self.network.comm.rank == 0:
            self.asked = self.steering.propose(tol)
            bound = -np.inf if self.steering.proof is None else self.steering.proof.value
            message[:] = _OUTCOMES.index(self.asked.outcome), self.asked.hub_value, bound
        self.network.comm.broadcast(message)
        return _OUTCOMES[int(message[0])], message[1], message[2]

    def ask(self) -> Reply:
        return self.network.ask(self.drive, self.spread(self.asked.point))

    def spread(self, point: Floats) -> Floats:
        on_pins = point[self.model.coordinate] if self.network.comm.rank == 0 else point
        return self.network.comm.scatter_array(on_pins, self._pins)

    def saved(self) -> Saved:
        """Return the trust region and the cuts. Each rank saves those of its own blocks."""
        first = self.network.comm.rank == 0
        centre = self.spread(self.steering.centre if first else np.zeros(0))
        verdicts, numbers, vectors = zip(*self._cuts, strict=True)
        return Saved(
            {"centre": [centre], "cuts": vectors},
            {"verdicts": verdicts, "cuts": numbers},
            {"radius": self.steering.radius} if first else {},
        )

    def restore(self, saved: Saved) -> None:
        """Take up the cuts of a checkpoint, whose centre was the start."""
        blocks = saved.blocks
        for cuts in zip(blocks["verdicts"], blocks["cuts"], saved.pins["cuts"], strict=True):
            self._add(*cuts)
        if self.network.comm.rank == 0:
            self.steering.resume(saved.numbers["radius"])

    def learn(self, reply: Reply) -> None:
        """Add the cuts of the blocks' answers."""
        comm, numbers, vectors = self.network.comm, reply.costs, reply.values
        if self.drive == "at_values":
            tangent = self.network.by_block(reply.prices * reply.values)
            numbers, vectors = numbers - tangent * (reply.verdicts == Verdict.SOLVED), reply.prices
        self._add(reply.verdicts, numbers, vectors)
        if comm.rank == 0:
            total = reply.total if self.drive == "at_values" else -reply.total
            solved = reply.worst == Verdict.SOLVED
            self.steering.observe(self.asked, self.asked.hub_value + total if solved else np.inf)

    def _add(self, verdicts: Floats, numbers: Floats, vectors: Floats) -> None:
        comm = self.network.comm
        self._cuts.append((verdicts, numbers, vectors))
        verdicts, numbers = (comm.gather_array(a, self._blocks) for a in (verdicts, numbers))
        vectors = comm.gather_array(vectors, self._pins)
        if comm.rank == 0:
            self.model.add(verdicts, numbers, vectors)

    def refutation(self) -> tuple[Floats, list[Floats]]:
        """Return the hub's part of a ray, and for each round the shares of this rank's blocks."""
        comm, none = self.network.comm, np.zeros(0)
        hub, shares = (
            self.model.refutation() if comm.rank == 0 else (none, [none] * len(self._cuts))
        )
        return comm.share(hub), [comm.scatter_array(each, self._blocks) for each in shares]

    def proof(self) -> tuple[Floats, Proposal]:
        """Return the opposite drive that attains the model's bound, and rank 0's proposal."""
        proof, mixed = self.asked, np.zeros(0)
        if self.network.comm.rank == 0:
            assert self.steering.proof is not None
            proof = self.steering.proof
            mixed = self.model.opposite(proof)
        return self.network.comm.scatter_array(mixed, self._pins), proof


def run_cutting_planes(record: Record, drive: Drive, start: Floats, bisect: bool) -> Ending:
    """Alternate between the master and the blocks until the bounds meet. Collective."""
    network, primal = record.network, drive == "at_values"
    saved = resume(record, lambda: master.saved())
    master = Master(network, drive, saved.pins["centre"][0] if saved else start, bisect=bisect)
    if saved:
        master.restore(saved)
    n, m = network.hub.batch.variables, network.hub.batch.constraints
    outcome, hub_value, bound = master.propose(record.tol)
    ending = None
    while ending is None and outcome == "optimal":
        reply = master.ask()
        if ending := record.trouble(reply):
            break
        if primal:
            record.offer_point(hub_value, reply, master.asked.columns[:n])
        else:
            record.offer_prices(-hub_value, reply, master.asked.duals[:m])
        master.learn(reply)
        outcome, hub_value, bound = master.propose(record.tol)
        record.lower, record.upper = (bound, record.upper) if primal else (record.lower, -bound)
        ending = record.log()
    if bound > -np.inf:
        (_recover_prices if primal else _recover_point)(record, master)
    if ending is None and outcome == "empty" and primal:
        return Ending("infeasible")
    return ending or Ending("numerical_failure", suspect=True)


def _recover_prices(record: Record, master: Master) -> None:
    """Find the blocks' duals that go with the bound: those at the best point need not."""
    network = record.network
    prices, proof = master.proof()
    reply = network.ask("at_prices", prices) if "at_prices" in network.drives else None
    if reply is None or reply.worst != Verdict.SOLVED:
        reply = None if record.point is None else record.point.reply
    if reply is not None:
        record.prices = Witness(record.lower, reply, proof.duals[: network.hub.batch.constraints])


def _recover_point(record: Record, master: Master) -> None:
    """Hold the pins at the master's mixture of answers, which is feasible by convexity."""
    network = record.network
    values, proof = master.proof()
    hub = proof.columns[: network.hub.batch.variables]
    if "at_values" not in network.drives:
        none = np.zeros(0)
        insides = [None] * len(network.groups)
        mixed = Reply(none, none, values, 0.0 * values, insides, Verdict.SOLVED, np.nan)
        record.point = Witness(record.upper, mixed, hub)
        return
    own = network.hub.batch
    cost = own.constant.shared[0] + own.cost.shared @ hub if network.comm.rank == 0 else 0.0
    record.upper = np.inf
    record.offer_point(network.comm.sum(cost), network.ask("at_values", values), hub)
