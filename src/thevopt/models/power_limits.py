"""The limits that bind in a solved power flow, and those that an infeasible one violates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.matpower import Branch, Bus, Case, DcLine, Gen
from thevopt.models.power_grid import Grid
from thevopt.models.power_solution import Quantity

#: A limit binds within this distance in per unit, if it also has a price.
_NEAR, _LEAST_PRICE = 1e-4, 1e-4
#: A violation below this, in per unit, is not worth a line.
_LEAST_VIOLATION = 1e-6

Record = dict[str, str | float]


@dataclass(frozen=True)
class _Limits:
    """One kind of quantity with its bounds, for some rows of a table."""

    what: str
    unit: str
    #: One per unit, in `unit`.
    base: float
    place: Callable[[int], str]
    elements: Integers
    values: Floats
    lower: Floats
    upper: Floats
    prices: Floats

    def record(self, index: int, limit: float, side: str, **more: float) -> Record:
        return {
            "limit": f"{self.what} {side}".rstrip(),
            "where": self.place(int(self.elements[index])),
            "value": float(self.values[index]),
            "bound": float(limit),
            "unit": self.unit,
            **more,
        }


def _all_limits(grid: Grid, case: Case, found: Mapping[str, Quantity]) -> Iterator[_Limits]:
    bus, gen, branch, dcline, base = case.bus, case.gen, case.branch, case.dcline, case.base_mva

    def at_bus(row: int) -> str:
        return f"bus {bus[row, Bus.BUS_I]:.0f}"

    def at_gen(row: int) -> str:
        return f"generator {row + 1} at bus {gen[row, Gen.GEN_BUS]:.0f}"

    def at_branch(row: int) -> str:
        return f"branch {row + 1} ({branch[row, 0]:.0f}-{branch[row, 1]:.0f})"

    def at_dc_line(row: int) -> str:
        return f"DC line {row + 1} ({dcline[row, 0]:.0f}-{dcline[row, 1]:.0f})"

    for kind, what, unit, scale, place, bounds in (
        ("P", "active balance", "MW", base, at_bus, None),
        ("Q", "reactive balance", "MVAr", base, at_bus, bus[:, [Bus.QD, Bus.QD]]),
        ("Vm", "voltage", "p.u.", 1.0, at_bus, bus[:, [Bus.VMIN, Bus.VMAX]]),
        ("Pg", "active output", "MW", base, at_gen, gen[:, [Gen.PMIN, Gen.PMAX]]),
        ("Qg", "reactive output", "MVAr", base, at_gen, gen[:, [Gen.QMIN, Gen.QMAX]]),
        ("angle", "angle difference", "deg", np.degrees(1.0), at_branch, _angle_bounds(grid)),
        ("Pdc", "DC flow", "MW", base, at_dc_line, dcline[:, [DcLine.PMIN, DcLine.PMAX]]),
    ):
        each = found[kind]
        lower, upper = (_active_loads(grid) if bounds is None else bounds)[each.elements].T
        yield _Limits(
            what, unit, scale, place, each.elements, each.values, lower, upper, each.prices
        )
    for kind, end, column in (("Sf", "from", Branch.PF), ("St", "to", Branch.PT)):
        rows, prices = found[kind].elements, found[kind].prices
        flows, ratings = np.hypot(*branch[rows, column : column + 2].T), grid.ratings(rows)
        yield _Limits(
            f"{end}-end flow", "MVA", base, at_branch, rows, flows, -ratings, ratings, prices
        )


def _angle_bounds(grid: Grid) -> Floats:
    return np.column_stack(grid.angle_limits(np.arange(len(grid.ends))))


def _active_loads(grid: Grid) -> Floats:
    live, loads = grid.live_dc_lines, grid.case.bus[:, Bus.PD].copy()
    np.add.at(loads, grid.dc_ends[live, 1], grid.case.dcline[live, DcLine.LOSS0])
    return np.column_stack([loads, loads])


def binding_limits(grid: Grid, case: Case, found: Mapping[str, Quantity]) -> list[Record]:
    """List the limits that have a price, first those where one percent of room is worth most."""
    ranked = []
    for limits in _all_limits(grid, case, found):
        bounds = np.where(limits.prices > 0.0, limits.lower, limits.upper)
        near = np.abs(limits.values - bounds) <= _NEAR * limits.base
        prices = np.abs(limits.prices)
        for index in np.flatnonzero(near & (prices > _LEAST_PRICE) & (limits.lower < limits.upper)):
            side = "minimum" if limits.prices[index] > 0.0 else "maximum"
            record = limits.record(index, bounds[index], side, price=float(prices[index]))
            ranked.append((prices[index] * abs(bounds[index]), record))
    return [record for _, record in sorted(ranked, key=lambda pair: -pair[0])]


def violated_limits(grid: Grid, case: Case, found: Mapping[str, Quantity]) -> list[Record]:
    """List the balances and limits that a point misses, the worst in per unit first."""
    ranked = []
    for limits in _all_limits(grid, case, found):
        short, over = limits.lower - limits.values, limits.values - limits.upper
        misses = np.maximum(short, over)
        for index in np.flatnonzero(misses > _LEAST_VIOLATION * limits.base):
            low = short[index] > over[index]
            side = "minimum" if low else "maximum"
            if limits.what.endswith("balance"):
                side = "short" if low else "in surplus"
            bound = (limits.lower if low else limits.upper)[index]
            record = limits.record(index, bound, side, violation=float(misses[index]))
            ranked.append((misses[index] / limits.base, record))
    return [record for _, record in sorted(ranked, key=lambda pair: -pair[0])]
