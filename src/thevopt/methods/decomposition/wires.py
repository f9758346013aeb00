"""The elements on the wires: each says how the blocks are driven, and how fast the nets move."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.network import Network, Reply
from thevopt.methods.decomposition.settling import Settled
from thevopt.methods.decomposition.storing import Saved
from thevopt.methods.decomposition.subsystem import Drive

STEP_RULES: Mapping[str, Callable[[int], float]] = {
    "diminishing": lambda k: k**-0.5,
    "square-summable": lambda k: 1.0 / k,
    "constant": lambda k: 1.0,
}
#: Unless a step is given, the first moves the state by this share of its size.
_FIRST_MOVE = 0.3
#: A conductance this much larger, or smaller, leaves the hub's cost next to no say in a step.
STIFF = 1e4


class Wire:
    """What connects each pin to its net. All methods are collective."""

    kind: Drive

    def __init__(self, network: Network) -> None:
        self.network = network

    def begin(self, values: Floats, prices: Floats) -> tuple[Floats, Floats]:
        """Return the targets and conductances on which the nets settle first."""
        raise NotImplementedError

    def drive(self, values: Floats, prices: Floats) -> Reply:
        raise NotImplementedError

    def conductances(self, reply: Reply) -> Floats:
        """Return each wire's conductance over the step that follows these answers."""
        raise NotImplementedError

    def mean_conductances(self) -> Floats:
        """Return the conductances with which to settle a mean of many answers."""
        raise NotImplementedError

    def advance(
        self, values: Floats, prices: Floats, reply: Reply, now: Settled
    ) -> tuple[Floats, Floats]:
        """Return the next values and prices."""
        return now.values, now.prices

    def saved(self, pins: Mapping[str, list[Floats]]) -> Saved:
        """Return a checkpoint's state: these vectors, and what the wire itself remembers."""
        raise NotImplementedError

    def restore(self, saved: Saved) -> None:
        raise NotImplementedError

    def _size(self, pins: Floats) -> float:
        """Return the root mean square, by the blocks' weights."""
        units = self.network.units
        square, total = self.network.comm.allreduce([units @ pins**2, units.sum()])
        return float(np.sqrt(square / total)) if total else 0.0


class Stepped(Wire):
    """A capacitor on each net, or an inductor on each pin: the projected subgradient method."""

    def __init__(self, network: Network, kind: Drive, step: float | None, rule: str) -> None:
        super().__init__(network)
        self.kind, self._step, self._rule, self._count = kind, step, STEP_RULES[rule], 0

    def begin(self, values: Floats, prices: Floats) -> tuple[Floats, Floats]:
        conductances = self.network.units * (STIFF if self.kind == "at_values" else 1.0 / STIFF)
        return values - prices / conductances, conductances

    def drive(self, values: Floats, prices: Floats) -> Reply:
        return self.network.ask(self.kind, values if self.kind == "at_values" else prices)

    def conductances(self, reply: Reply) -> Floats:
        if self._step is None:
            levels, prices = self._size(reply.values), self._size(reply.prices / self.network.units)
            state, slope = (levels, prices) if self.kind == "at_values" else (prices, levels)
            if not self.network.convex:
                # Nonlinear costs do not show in the first prices, so the total sets their scale.
                pins = self.network.comm.sum(self.network.units.sum())
                state = max(state, abs(reply.total) / (pins * slope or 1.0))
            self._step = _FIRST_MOVE * max(state, 1.0) / (slope or 1.0)
        self._count += 1
        return self._scaled(self._step * self._rule(self._count))

    def mean_conductances(self) -> Floats:
        return self._scaled(self._step or 1.0)

    def _scaled(self, step: float) -> Floats:
        return self.network.units * (1.0 / step if self.kind == "at_values" else step)

    def saved(self, pins: Mapping[str, list[Floats]]) -> Saved:
        return Saved(pins, numbers={"step": self._step or 0.0, "count": self._count})

    def restore(self, saved: Saved) -> None:
        self._step, self._count = saved.numbers["step"] or None, int(saved.numbers["count"])
