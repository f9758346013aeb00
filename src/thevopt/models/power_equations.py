"""The AC power flow equations of one area in polar form, with exact derivatives.

Each branch is two *arcs*, one from each end. With `s` the arc's own end, `r` the other and
`d` their difference in angle, the power that arrives at `s` is

    P = g_ss v_s^2 + A        A = v_s v_r (g cos d + b sin d)
    Q = -b_ss v_s^2 + B       B = v_s v_r (g sin d - b cos d)

where the admittances are negated. Then dA/dd = -B and dB/dd = A. A rating `R` is the row
`(P^2 + Q^2) / 2R <= R / 2`, whose multiplier is the price of the rating itself.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.models.power_grid import Complexes


@dataclass(frozen=True)
class Nodes:
    """Where each bus of an area, its boundary included, is among the variables and the rows."""

    angle: Integers
    magnitude: Integers
    active: Integers
    reactive: Integers
    shunt: Complexes


@dataclass(frozen=True)
class Branches:
    """An area's branches as (from and to end, branch), those with a rating first."""

    ends: Integers
    own: Complexes
    mutual: Complexes
    ratings: Floats
    rating_rows: Integers


@dataclass(frozen=True)
class Polynomials:
    """The terms of degree 2 and more of some variables' costs, highest power first."""

    columns: Integers
    coefficients: Floats

    def derivative(self, v: Floats, order: int) -> Floats:
        x, total = v[self.columns], np.zeros(len(self.columns))
        degrees = range(self.coefficients.shape[1] + 1, 1, -1)
        for degree, coefficient in zip(degrees, self.coefficients.T, strict=True):
            total = total * x + coefficient * np.prod(degree - np.arange(order))
        return total * x ** (2 - order)


class _Flows:
    """The arcs at one point."""

    def __init__(self, v: Floats, equations: PowerEquations) -> None:
        nodes, ends = equations.nodes, equations.branches.ends
        self.point, self.voltages = v.copy(), v[nodes.magnitude]
        phasors = self.voltages * np.exp(1j * v[nodes.angle])
        product = phasors[ends[0]] * phasors[ends[1]].conj()
        crossing = np.array([product, product.conj()]) * equations.mutual
        self.a, self.b = crossing.real.copy(), crossing.imag.copy()
        near = self.voltages[ends]
        self.inverse, square = 1.0 / near, near * near
        self.own_p, self.own_q = equations.own_p * square, equations.own_q * square
        self.p, self.q = self.own_p + self.a, self.own_q + self.b
        self._slopes: tuple[Floats, Floats] | None = None

    def slopes(self) -> tuple[Floats, Floats]:
        """Return the derivatives of P and of Q by (d, v_s, v_r)."""
        if self._slopes is None:
            near, far = self.inverse, self.inverse[::-1]
            self._slopes = (
                np.array([-self.b, (self.p + self.own_p) * near, self.a * far]),
                np.array([self.a, (self.q + self.own_q) * near, self.b * far]),
            )
        return self._slopes


class PowerEquations:
    """The nonlinear terms of an area: the power that reaches its buses, ratings and costs."""

    def __init__(self, nodes: Nodes, branches: Branches, costs: Polynomials, rows: int) -> None:
        self.nodes, self.branches, self.costs, self.rows = nodes, branches, costs, rows
        self.mutual = -branches.mutual.conj()
        self.own_p, self.own_q = -branches.own.real, branches.own.imag.copy()
        self._shunt_p, self._shunt_q = -nodes.shunt.real, nodes.shunt.imag.copy()
        self._rated = np.s_[..., : len(branches.ratings)]
        self._flows: _Flows | None = None
        self.jacobian_entries = len(self.jacobian_pattern()[0])
        self.hessian_entries = len(self.hessian_pattern()[0])

    def _at(self, v: Floats) -> _Flows:
        if self._flows is None or not np.array_equal(self._flows.point, v):
            self._flows = _Flows(v, self)
        return self._flows

    def _by_bus(self, arcs: Floats) -> Floats:
        sums = np.bincount(self.branches.ends.ravel(), arcs.ravel(), len(self.nodes.angle))
        return sums.astype(np.float64, copy=False)

    def values(self, v: Floats) -> tuple[float, Floats]:
        flows, rows = self._at(v), np.zeros(self.rows)
        square = flows.voltages**2
        rows[self.nodes.active] = self._by_bus(flows.p) + self._shunt_p * square
        rows[self.nodes.reactive] = self._by_bus(flows.q) + self._shunt_q * square
        apparent = flows.p[self._rated] ** 2 + flows.q[self._rated] ** 2
        rows[self.branches.rating_rows] = apparent * (0.5 / self.branches.ratings)
        return float(self.costs.derivative(v, 0).sum()), rows

    def jacobian_pattern(self) -> tuple[Integers, Integers]:
        angle, magnitude = self.nodes.angle, self.nodes.magnitude
        near, far = self.branches.ends, self.branches.ends[::-1]
        places = []
        for row in (self.nodes.active, self.nodes.reactive):
            places += [(row, angle), (row, magnitude)]
            places += [(row[near], angle[far]), (row[near], magnitude[far])]
        for columns in (angle[near], angle[far], magnitude[near], magnitude[far]):
            places.append((self.branches.rating_rows, columns[self._rated]))
        return _flat([row for row, _ in places]), _flat([column for _, column in places])

    def derivatives(self, v: Floats) -> tuple[Floats, Floats]:
        flows, entries = self._at(v), []
        dp, dq = flows.slopes()
        for slope, shunt in ((dp, self._shunt_p), (dq, self._shunt_q)):
            by_voltage = self._by_bus(slope[1]) + 2.0 * shunt * flows.voltages
            entries += [self._by_bus(slope[0]), by_voltage, -slope[0], slope[2]]
        rated = self._rated
        slope = (flows.p[rated] * dp[rated] + flows.q[rated] * dq[rated]) / self.branches.ratings
        gradient = np.zeros(len(v))
        gradient[self.costs.columns] = self.costs.derivative(v, 1)
        return gradient, _flat([*entries, slope[0], -slope[0], slope[1], slope[2]])

    def hessian_pattern(self) -> tuple[Integers, Integers]:
        angle, magnitude, ends = self.nodes.angle, self.nodes.magnitude, self.branches.ends
        first = [angle, angle, magnitude, angle[ends[0]], magnitude[ends[0]], angle[ends[::-1]]]
        second = [angle, magnitude, magnitude, angle[ends[1]], magnitude[ends[1]], magnitude[ends]]
        one, other = _flat([*first, self.costs.columns]), _flat([*second, self.costs.columns])
        return np.maximum(one, other), np.minimum(one, other)

    def hessian(self, v: Floats, factor: float, multipliers: Floats) -> Floats:
        flows, rated = self._at(v), self._rated
        bus_p, bus_q = multipliers[self.nodes.active], multipliers[self.nodes.reactive]
        price_p, price_q = bus_p[self.branches.ends], bus_q[self.branches.ends]
        rent = multipliers[self.branches.rating_rows] / self.branches.ratings
        price_p[rated] += rent * flows.p[rated]
        price_q[rated] += rent * flows.q[rated]

        # The second derivatives of each arc by pairs of d, v_s and v_r.
        level, slope = price_p * flows.a + price_q * flows.b, price_q * flows.a - price_p * flows.b
        near, far = flows.inverse, flows.inverse[::-1]
        dd, ds, dr, sr = -level, slope * near, slope * far, level * (near[0] * near[1])
        ss, rr = 2.0 * (price_p * self.own_p + price_q * self.own_q), np.zeros_like(level)
        dp, dq = (each[rated] for each in flows.slopes())
        priced_p, priced_q = rent * dp, rent * dq
        for term, i, j in ((dd, 0, 0), (ds, 0, 1), (dr, 0, 2), (ss, 1, 1), (sr, 1, 2), (rr, 2, 2)):
            term[rated] += priced_p[i] * dp[j] + priced_q[i] * dq[j]

        angles, mixed = dd + dd[::-1], ds - dr[::-1]
        shunts = 2.0 * (bus_p * self._shunt_p + bus_q * self._shunt_q)
        on_buses = [self._by_bus(angles), self._by_bus(mixed), self._by_bus(ss + rr[::-1]) + shunts]
        on_branches = [-angles[0], sr[0] + sr[1], -mixed]
        return _flat([*on_buses, *on_branches, factor * self.costs.derivative(v, 2)])


def _flat(parts: list) -> np.ndarray:
    return np.concatenate([part.ravel() for part in parts])
