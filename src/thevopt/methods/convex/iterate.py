"""What the two interior-point methods share: the point, its measures, and Newton's equations."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from thevopt.kkt.protocol import KKTSolver
from thevopt.methods.convex.newton import Allowance, Newton
from thevopt.methods.convex.passes import Assessment, Passes, Regularisation
from thevopt.methods.convex.standard import StandardForm
from thevopt.methods.convex.start import Start


class Iterate(ABC):
    """A point and the rule that moves it. Every method is collective."""

    def __init__(
        self, form: StandardForm, kkt: KKTSolver, start: Start, note: Callable[[str], None]
    ) -> None:
        self.form, self._note = form, note
        self.passes = Passes(form, start.u, start.v)
        self.newton = Newton(kkt, self.passes)
        #: The primal and the dual length of the last step.
        self.lengths = (0.0, 0.0)
        #: A measure that falls while the method works, where its residuals need not.
        self.remaining = 1.0
        #: The typical size of a variable, and of a multiplier.
        self._means = start.means
        self._adopt(self.passes.assess(self._regularisation(start.mu)))

    @abstractmethod
    def iterate(self, wanted: Allowance) -> None:
        """Take one step towards a point with the wanted residuals and gap."""

    def reassess(self) -> None:
        """Compute again what `Passes.assess` leaves in the vectors."""
        self._adopt(self.passes.assess(self._regularisation(self.state.mu)))

    def _regularisation(self, mu: float) -> Regularisation:
        return self.newton.regularisation(mu, self._means)

    def _adopt(self, state: Assessment) -> None:
        self.state = state
        # A mean of zero, as with a solution at the origin, says nothing about units.
        primal, dual = (
            max(new, 0.1 * old) for new, old in zip(state.means, self._means, strict=True)
        )
        self._means = (primal, dual)
