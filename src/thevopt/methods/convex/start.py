"""Starting points. Every function is collective."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.kkt.protocol import KKTSolver
from thevopt.methods.convex.standard import StandardForm
from thevopt.native.vectors import weighted_dot

#: The diagonal of equations, and of free variables, in the least-squares problems.
_LOOSE_EQUATION, _LOOSE_VARIABLE = 1e-6, 1e-2
#: A limit this many times the typical one is taken as a stand-in for infinity, and not aimed at.
_REMOTE = 100.0
#: A warm start keeps at least this share of a cold one's complementarity, to be able to move.
_WARM_SHARE = 1e-4
#: The pairs of a checkpoint stay as they are while their products are within this factor of mu.
_KEPT_SPREAD = 100.0


@dataclass(frozen=True)
class Start:
    u: Floats
    v: Floats
    mu: float
    #: The typical size of a variable, and of a multiplier.
    means: tuple[float, float]


def cold_start(form: StandardForm, kkt: KKTSolver) -> Start:
    """Take the least-squares primal and dual points, and shift them inside (Mehrotra 1992)."""
    if not form.pairs:
        return Start(form.layout.zeros(), form.layout.zeros(), 0.0, form.typical)
    positive, inequality, free, equality = form.layout.sections
    q, diagonal = form.q, form.layout.zeros()
    weights = form.layout.weights()
    sides, costs = form.typical
    # With a Hessian, the unit of the norms matters: this one balances it against the costs.
    unit = costs / sides
    remote = 1.0 + (np.minimum(q[inequality], 0.0) / (_REMOTE * sides)) ** 2
    diagonal[positive], diagonal[free] = unit, unit * _LOOSE_VARIABLE
    diagonal[inequality], diagonal[equality] = -remote / unit, -_LOOSE_EQUATION / unit
    kkt.factor(diagonal)

    u, v = form.layout.zeros(), form.layout.zeros()
    for vector, section in ((v, positive), (u, inequality), (v, free), (u, equality)):
        np.negative(q[section], out=vector[section])
    kkt.solve(u)
    kkt.solve(v)
    slacks = diagonal[inequality] * u[inequality]
    u[inequality], u[equality] = v[inequality], v[equality]
    v[positive] *= -unit
    v[inequality] = slacks
    del diagonal, slacks

    primal, dual = (u[positive], v[inequality]), (v[positive], u[inequality])
    means = []
    for pair, floor in ((primal, sides), (dual, costs)):
        deficit = form.tree.comm.max(-min(part.min(initial=0.0) for part in pair))
        for part in pair:
            part += max(1.5 * deficit, 1e-3 * floor)
    # Remote limits keep their large slacks, so their multipliers start small.
    damping = np.sqrt(remote, out=remote)
    v[inequality] /= damping
    paired = slice(0, inequality.stop)
    product = form.tree.comm.sum(weighted_dot(weights[paired], u[paired], v[paired]))
    for pair in (primal, dual):
        total = weights[positive] @ pair[0] + weights[inequality] @ pair[1]
        means.append(form.tree.comm.sum(float(total)) / (form.pairs or 1.0))
    mu = product / (form.pairs or 1.0)
    for pair, other in zip((primal, dual), reversed(means), strict=True):
        for part in pair:
            part += 0.5 * mu / other
    v[inequality] *= damping
    u[inequality] /= damping
    return Start(u, v, 2.25 * mu, (means[0], means[1]))


def warm_start(form: StandardForm, u: Floats, mu: float | None = None) -> Start:
    """Move an earlier point onto the central path, as far out as its errors require.

    `mu` is given for an iterate of this same problem, which need only be near the path.
    """
    positive, inequality, free, equality = form.layout.sections
    weights, v = form.layout.weights(), form.matrix.multiply(u)
    v += form.q
    v[inequality] *= -1.0
    sizes = form.typical
    error = 0.0
    for section, (own, other) in ((positive, sizes), (inequality, sizes[::-1])):
        a, b = u[section] / own, v[section] / other
        error += weights[section] @ (np.abs(np.minimum(a, b)) * np.clip(np.maximum(a, b), 1, 10))
    for section, size in ((free, sizes[1]), (equality, sizes[0])):
        error += weights[section] @ np.abs(v[section]) / size
    share = form.tree.comm.sum(error) / (form.pairs or 1.0)
    share = max(share, _WARM_SHARE) if mu is None else max(mu / (sizes[0] * sizes[1]), 0.1 * share)
    spread = 1.0 if mu is None else _KEPT_SPREAD
    for section, (own, other) in ((positive, sizes), (inequality, sizes[::-1])):
        a, b = u[section] / own, v[section] / other
        # Keep the difference of each pair, and bring its product into a range around `share`.
        product = np.clip(np.maximum(a, 0.0) * b, share / spread, share * spread)
        product[np.minimum(a, b) <= 0.0] = share
        larger = 0.5 * (np.abs(a - b) + np.sqrt((a - b) ** 2 + 4.0 * product))
        u[section] = own * np.where(a > b, larger, product / larger)
        v[section] = other * np.where(a > b, product / larger, larger)
    return Start(u, v, share * sizes[0] * sizes[1] if form.pairs else 0.0, sizes)


def central_start(form: StandardForm) -> Start:
    """Give every pair the same product, in the units of the problem's data."""
    positive, inequality, *_ = form.layout.sections
    sides, costs = form.typical
    u, v = form.layout.zeros(), form.layout.zeros()
    u[positive] = v[inequality] = sides
    v[positive] = u[inequality] = costs
    return Start(u, v, sides * costs, form.typical)
