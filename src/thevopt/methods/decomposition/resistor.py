"""The wire of prox decomposition: an inductor and a resistor in parallel, and with momentum a
capacitor too."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.anderson import Anderson
from thevopt.methods.decomposition.network import Network, Reply
from thevopt.methods.decomposition.settling import Settled
from thevopt.methods.decomposition.storing import Saved
from thevopt.methods.decomposition.subsystem import Drive, Programs, Verdict
from thevopt.methods.decomposition.wires import Wire

#: Steps before the first balancing. The intervals then grow, so the resistances come to rest.
_FIRST_BALANCE = 3
_INTERVAL_GROWTH = 0.2
#: The steps that are mixed between two balancings, and how far each is carried.
_MEMORY, _OVERRELAXATION = 20, 1.6
#: One balancing changes a resistance by at most this factor.
_LARGEST_CHANGE = 10.0
#: Each net counts this share of the mean net's movement, so that one at rest follows the others.
_SYMPATHY = 0.1
#: Balancing keeps every resistance within this factor of its first value.
_RANGE = 1e6
#: A Thevenin conductance is kept within this factor of the typical one: an LP's is 0 or infinite.
_THEVENIN_RANGE = 1e3


class Resistor(Wire):
    """`resistance` is a fixed number for blocks of weight 1, or says how to find one."""

    kind: Drive = "prox"

    def __init__(self, network: Network, resistance: str | float, momentum: bool) -> None:
        super().__init__(network)
        self._resistance, self._momentum = resistance, momentum
        self._conductances = network.units / (1.0 if isinstance(resistance, str) else resistance)
        self._first = self._conductances
        self._count = self._run = 0
        self._due = float(_FIRST_BALANCE)
        #: The values and prices at the last balancing.
        self._anchor: tuple[Floats, Floats] | None = None
        #: The values, the prices and the dissipation of the last step.
        self._last: tuple[Floats, Floats, float] | None = None
        self._mixer = Anderson(network.comm, _MEMORY)

    def begin(self, values: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """Start from what each block does on its own, as progressive hedging does."""
        network = self.network
        if "at_prices" in network.drives and network.convex:
            reply = network.ask("at_prices", prices)
            solved = (reply.verdicts == Verdict.SOLVED)[network.owner]
            values = np.where(solved, reply.values, values)
            if isinstance(self._resistance, str) and reply.worst == Verdict.SOLVED:
                self._first = self._conductances = network.units * self._guess(values, prices)
        return values - prices / self._conductances, self._conductances

    def _guess(self, values: Floats, prices: Floats) -> float:
        """Return the conductance at which the blocks' disagreement weighs as much as the costs."""
        network = self.network
        sums, units = network.by_net(network.units * values, network.units)
        spread = self._size(values - (sums / units)[network.net] * ~network.series)
        spread, cost = max(spread, 0.01 * self._size(values)), self._size(prices / network.units)
        return cost / spread if cost and spread else 1.0

    def drive(self, values: Floats, prices: Floats) -> Reply:
        return self.network.ask("prox", values + prices / self._conductances, self._conductances)

    def conductances(self, reply: Reply) -> Floats:
        return self._conductances

    def advance(
        self, values: Floats, prices: Floats, reply: Reply, now: Settled
    ) -> tuple[Floats, Floats]:
        self._count += 1
        self._anchor = self._anchor or (values, prices)
        if self._count == 1 and self._resistance == "thevenin":
            self._match_blocks(reply)
        elif self._count >= self._due and isinstance(self._resistance, str):
            self._balance(now, *self._anchor)
        elif self._momentum:
            return self._coast(now, values, prices)
        elif isinstance(self._resistance, str):
            return self._mixed(now, values, prices)
        self._last, self._run = None, 0
        self._mixer.forget()
        return now.values, now.prices

    def _mixed(self, now: Settled, values: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """Cancel the ringing of the circuit.

        Where linear blocks stay on one face, nothing in them dissipates, and values and prices
        circle the optimum for hundreds of steps whatever the resistances are.
        """
        state, root = np.append(values, prices), np.sqrt(self._conductances)
        image = state + _OVERRELAXATION * (np.append(now.values, now.prices) - state)
        values, prices = np.split(self._mixer.next(state, image, np.append(root, 1.0 / root)), 2)
        return values, prices

    def _movements(self, now: Settled, values: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """Return the squares of the dual and of the primal residual, in one unit: a cost."""
        g = self._conductances
        return np.square(now.values - values) * g, np.square(now.prices - prices) / g

    def _balance(self, now: Settled, values: Floats, prices: Floats) -> None:
        """Move each net's resistance to where its two residuals, summed over time, are equal."""
        sums = self.network.by_net(*self._movements(now, values, prices))
        means = sums.sum(axis=1, keepdims=True) / max(1, self.network.nets)
        own = 0.0 if self._resistance == "thevenin" else 1.0
        dual, primal = own * sums + _SYMPATHY * means + np.finfo(float).tiny
        largest = np.log(_LARGEST_CHANGE)
        change = np.exp(np.clip(0.5 * (np.log(primal) - np.log(dual)), -largest, largest))
        changed = self._conductances * change[self.network.net]
        self._conductances = np.clip(changed, self._first / _RANGE, self._first * _RANGE)
        self._anchor = now.values, now.prices
        self._due = _FIRST_BALANCE + (1.0 + _INTERVAL_GROWTH) * self._count

    def _coast(self, now: Settled, values: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """Carry on part of the last move, and restart from rest when the residuals grow."""
        dissipation = self.network.comm.sum(float(np.sum(self._movements(now, values, prices))))
        last, self._last = self._last, (now.values, now.prices, dissipation)
        if last is None or dissipation > last[2]:
            self._run = 0
            return now.values, now.prices
        self._run += 1
        push = self._run / (self._run + 3.0)
        return now.values + push * (now.values - last[0]), now.prices + push * (
            now.prices - last[1]
        )

    def _match_blocks(self, reply: Reply) -> None:
        """Give each wire the conductance that its block shows at that pin."""
        from thevopt.methods.decomposition.stiffness import pin_stiffness

        network = self.network
        own = np.zeros(len(network.net))
        for group, inside, rows in zip(
            network.groups, reply.insides, network.split(own), strict=True
        ):
            if isinstance(group.subsystem, Programs) and inside is not None and network.convex:
                rows[...] = pin_stiffness(group.subsystem, inside)
        known = own > 0.0
        logs, count = network.comm.allreduce([np.log(own[known]).sum(), known.sum()])
        if count:
            typical = np.exp(logs / count)
            own = np.clip(
                np.where(known, own, typical), typical / _THEVENIN_RANGE, typical * _THEVENIN_RANGE
            )
            self._first = self._conductances = network.units * own

    def saved(self, pins: Mapping[str, list[Floats]]) -> Saved:
        numbers = {"count": self._count, "due": self._due}
        return Saved({**pins, "conductances": [self._conductances]}, numbers=numbers)

    def restore(self, saved: Saved) -> None:
        self._first = self._conductances = saved.pins["conductances"][0]
        self._count, self._due = int(saved.numbers["count"]), saved.numbers["due"]
