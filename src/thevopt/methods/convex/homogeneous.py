"""The homogeneous self-dual method (Andersen and Ye 1999), for problems that may have no optimum.

It solves the standard form with `q` scaled by a further unknown `tau >= 0`, whose complement is

    kappa = -(x' H x / tau + sum(sign q u)).

Its iterates converge on any convex problem: to an optimum, or as `tau` vanishes to a ray. They
are divided by `tau` after each step, so that they can be measured like any other point.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, largest
from thevopt.methods.convex.iterate import Iterate
from thevopt.methods.convex.newton import Allowance
from thevopt.native.vectors import weighted_dot

_STEP_FRACTION = 0.99
#: The error of each solve, relative to its right-hand side. Rays need nearly all the digits.
_ACCURACY = 1e-13


@dataclass(frozen=True)
class _Direction:
    u: Floats
    v: Floats
    tau: float
    kappa: float


class Homogeneous(Iterate):
    """The homogeneous method. An iteration costs a few of Mehrotra's."""

    _kappa: float | None = None

    def iterate(self, wanted: Allowance) -> None:
        form, passes = self.form, self.passes
        paired = np.r_[tuple(form.layout.sections[:2])]
        u, v = passes.u[paired], passes.v[paired]
        kappa = (self.state.mu or 1.0) if self._kappa is None else self._kappa
        mu = (self.state.mu * form.pairs + kappa) / (form.pairs + 1.0)
        weights, signs = form.layout.weights(), np.ones(form.layout.size)
        for section in form.layout.sections[1::2]:
            signs[section] = -1.0

        def dot(these: Floats, those: Floats) -> float:
            return form.tree.comm.sum(weighted_dot(weights, these, those))

        bent = form.matrix.multiply(passes.u * (signs > 0)) * (signs > 0)
        curvature, gradient = dot(passes.u, bent), signs * form.q + 2.0 * bent
        shortfall = kappa + curvature + dot(signs * form.q, passes.u)
        self.newton.kkt.factor(passes.diagonal)
        per_tau = self._solved(-form.q)
        pivot = min(dot(gradient, per_tau) - curvature, 0.0) - kappa

        def direction(share: float, products: Floats, product: float) -> _Direction:
            rhs = -share * passes.r
            rhs[paired] += signs[paired] * products / u
            du = self._solved(rhs.copy())
            tau = -(share * shortfall + product + dot(gradient, du)) / pivot
            du += tau * per_tau
            # The two solutions can be huge and nearly cancel, which leaves their rounding errors.
            du += self._solved(rhs - tau * form.q - form.matrix.multiply(du) - passes.diagonal * du)
            return _Direction(du, (products - v * du[paired]) / u, tau, product - kappa * tau)

        def longest(step: _Direction) -> float:
            ratios = [(-step.u[paired] / u).max(initial=0.0), (-step.v / v).max(initial=0.0)]
            return 1.0 / form.tree.comm.max(max(*ratios, -step.tau, -step.kappa / kappa, 1e-9))

        affine = direction(1.0, -u * v, -kappa)
        sigma = max((1.0 - min(1.0, longest(affine))) ** 3, 1e-4)
        products = sigma * mu - u * v - affine.u[paired] * affine.v
        step = direction(1.0 - sigma, products, sigma * mu - kappa - affine.tau * affine.kappa)
        length = min(1.0, _STEP_FRACTION * longest(step))

        tau = 1.0 + length * step.tau
        passes.cu[:] = (passes.u + length * step.u) / tau
        passes.v[paired] = (v + length * step.v) / tau
        passes.u, passes.cu = passes.cu, passes.u
        self._kappa = (kappa + length * step.kappa) / tau
        self.remaining *= 1.0 - length * (1.0 - sigma)
        self.lengths = (length, length)
        self._adopt(passes.assess(self._regularisation(0.0)))

    def _solved(self, rhs: Floats) -> Floats:
        sections = self.form.layout.sections
        local = [max(largest(rhs[s]) for s in sections[k::2]) for k in (1, 0)]
        primal, dual = self.form.tree.comm.allreduce(local, "max")
        ratio = self._means[0] / self._means[1]
        size = _ACCURACY * max(primal, dual * ratio, 1e-100)
        # Without regularisation the matrix is singular if a ray runs along free unknowns alone.
        return self.newton.correction(rhs, (size, size / ratio), regularised=True)
