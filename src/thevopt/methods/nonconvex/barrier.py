"""The choice of the barrier parameter (Nocedal, Waechter and Waltz 2009).

While the optimality error keeps falling, Mehrotra's probe picks it anew at every iteration.
Otherwise it is held until its barrier problem is solved, as in Algorithm A, which converges.
"""

from __future__ import annotations

from collections import deque

from thevopt.methods.nonconvex.quality import Errors

FIRST_BARRIER = 0.1
#: kappa_epsilon, kappa_mu and theta_mu of equation (7).
_SOLVED, _LINEAR_DECREASE, _SUPERLINEAR_DECREASE = 10.0, 0.2, 1.5
#: Progress is an error below this share of the greatest of the last few.
_PROGRESS, _MEMORY = 0.9999, 8
#: When progress stops, the parameter is held at this share of the mean complementarity.
_HELD_SHARE = 0.8
_LEAST_CENTRING, _MOST_CENTRING = 1e-6, 1.0


class Barrier:
    """The parameter `mu`, and whether it is `free` to be chosen by the probe."""

    def __init__(self, mu: float, adaptive: bool) -> None:
        self.mu, self.free, self._adaptive = mu, adaptive, adaptive
        self._recent: deque[float] = deque(maxlen=_MEMORY)
        self._least = 0.0

    def review(self, errors: Errors, least: float, stuck: bool) -> None:
        """Choose the mode for the next iteration. `stuck` says that the last could not move."""
        self._least = least
        progress = len(self._recent) < _MEMORY or errors.squares <= _PROGRESS * max(self._recent)
        solved = stuck or errors.of_barrier(self.mu) <= _SOLVED * self.mu
        if self._adaptive and progress and not stuck and (self.free or solved):
            self.free = True
            self._recent.append(errors.squares)
        elif self.free:
            self.hold(errors)
        else:
            while solved and self.mu > least:
                self.mu = max(
                    least, min(_LINEAR_DECREASE * self.mu, self.mu**_SUPERLINEAR_DECREASE)
                )
                solved = errors.of_barrier(self.mu) <= _SOLVED * self.mu

    def hold(self, errors: Errors) -> None:
        self.free, self.mu = False, max(self._least, _HELD_SHARE * errors.mean)

    def probe(self, errors: Errors, reachable: float) -> None:
        """Set the parameter from the mean complementarity that a step without it would reach."""
        centring = min(max((reachable / errors.mean) ** 3, _LEAST_CENTRING), _MOST_CENTRING)
        self.mu = max(self._least, centring * errors.mean)
