"""What is in service in a case, and which block each bus belongs to."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError, InputWarning
from thevopt.formats.matpower import ISOLATED_BUS, REFERENCE_BUS, Branch, Bus, Case, DcLine, Gen
from thevopt.partition.graph import SEPARATOR, Graph, components, partition, separator_of

#: The block of a boundary bus, and of a bus that is out of service.
ROOT, NOWHERE = SEPARATOR, -2
#: MATPOWER takes ratings from this size on as no limit.
_NO_RATING = 1e10
Complexes = NDArray[np.complex128]


@dataclass(frozen=True)
class Grid:
    """A case with its references resolved. Every array has one entry per row of its table."""

    case: Case
    #: The row of `case.bus` at each generator, and at the two ends of each branch and DC line.
    gen_bus: Integers
    ends: Integers
    dc_ends: Integers
    live_buses: Flags
    live_gens: Flags
    live_branches: Flags
    live_dc_lines: Flags
    islands: Integers
    #: The buses whose angle is fixed: at least one in each island.
    references: Flags
    #: The dispatchable loads that keep their power factor.
    fixed_ratios: Flags

    def admittances(self, rows: Integers) -> tuple[Complexes, Complexes]:
        """Return the own and the mutual admittance of branches, as (from and to end, branch).

        The current into an end is `own * its voltage + mutual * the other end's voltage`.
        """
        branch = self.case.branch[rows]
        series = 1.0 / (branch[:, Branch.BR_R] + 1j * branch[:, Branch.BR_X])
        ratio = self.ratios(rows)
        tap = ratio * np.exp(1j * np.radians(branch[:, Branch.SHIFT]))
        own = series + 0.5j * branch[:, Branch.BR_B]
        return np.array([own / ratio**2, own]), np.array([-series / tap.conj(), -series / tap])

    def ratios(self, rows: Integers) -> Floats:
        taps = self.case.branch[rows, Branch.TAP]
        return np.where(taps == 0.0, 1.0, taps)

    def ratings(self, rows: Integers) -> Floats:
        """Return the limits of the apparent power in MVA, infinite where there is none."""
        ratings = np.abs(self.case.branch[rows, Branch.RATE_A])
        return np.where((ratings == 0.0) | (ratings >= _NO_RATING), np.inf, ratings)

    def angle_limits(self, rows: Integers) -> tuple[Floats, Floats]:
        """Return the limits of the angle difference in degrees, infinite where there is none."""
        least, most = self.case.branch[rows, Branch.ANGMIN], self.case.branch[rows, Branch.ANGMAX]
        free = (least == 0.0) & (most == 0.0)
        return (
            np.where(free | (least <= -360.0), -np.inf, least),
            np.where(free | (most >= 360.0), np.inf, most),
        )


def grid_of(case: Case, dc_lines: bool, path: str | os.PathLike[str] | None = None) -> Grid:
    """Find the equipment in service, the islands and their reference buses."""

    def warn(cause: str) -> None:
        warnings.warn(InputWarning(cause, path), stacklevel=3)

    bus, gen = case.bus, case.gen
    gen_bus = case.rows_of(gen[:, Gen.GEN_BUS])
    ends, dc_ends = case.rows_of(case.branch[:, :2]), case.rows_of(case.dcline[:, :2])
    buses = bus[:, Bus.BUS_TYPE] != ISOLATED_BUS
    gens = (gen[:, Gen.GEN_STATUS] > 0) & buses[gen_bus]
    branches = (case.branch[:, Branch.BR_STATUS] != 0) & buses[ends].all(axis=1)
    links = (case.dcline[:, DcLine.BR_STATUS] > 0) & buses[dc_ends].all(axis=1)
    if links.any() and not dc_lines:
        warn("the DC lines are left out, as MATPOWER does by default; --dc-lines models them")
        links = np.zeros_like(links)

    islands = components(len(bus), *ends[branches].T)
    fed = np.isin(islands, islands[np.concatenate([gen_bus[gens], dc_ends[links].ravel()])])
    loaded = np.isin(islands, islands[(bus[:, [Bus.PD, Bus.QD]] != 0).any(axis=1)])
    if not (buses & (fed | loaded)).any():
        raise InputError("the case has neither a generator in service nor a load", path)
    if (dead := buses & ~fed & ~loaded).any():
        warn(f"left out, as they reach no generator and no load: {_listed(bus[dead])}")
    if (starved := buses & ~fed & loaded).any():
        warn(f"there is load but no generator in service in the island of {_listed(bus[starved])}")
    buses &= ~dead
    branches &= buses[ends[:, 0]]

    loads = gens & (gen[:, Gen.PMIN] < 0) & (gen[:, Gen.PMAX] == 0)
    limits = np.count_nonzero(gen[:, [Gen.QMIN, Gen.QMAX]], axis=1)
    if unclear := np.count_nonzero(loads & (limits == 2)):
        warn(
            f"{unclear} generators have PMIN < PMAX = 0 like dispatchable loads, but two nonzero "
            "reactive limits; their power factor is left free"
        )
    fixed_ratios = loads & (limits == 1) & np.isfinite(gen[:, [3, 4, 9]]).all(axis=1)
    references = buses & (bus[:, Bus.BUS_TYPE] == REFERENCE_BUS)
    adrift = np.flatnonzero(buses & ~np.isin(islands, islands[references]))
    references[adrift[np.unique(islands[adrift], return_index=True)[1]]] = True
    return Grid(
        case,
        gen_bus,
        ends,
        dc_ends,
        buses,
        gens,
        branches,
        links,
        islands,
        references,
        fixed_ratios,
    )


def _listed(bus: Floats) -> str:
    numbers = ", ".join(f"{number:.0f}" for number in bus[:8, Bus.BUS_I])
    more = f" and {len(bus) - 8} more" if len(bus) > 8 else ""
    return f"{'bus' if len(bus) == 1 else 'buses'} {numbers}{more}"


@dataclass(frozen=True)
class Division:
    """A grid cut into blocks. One end of each tie line is a boundary bus, which the root holds."""

    #: The area of each bus, as users know it.
    areas: Floats
    #: The block of each bus: an index, `ROOT` or `NOWHERE`.
    blocks: Integers
    #: The area that each block is, without its boundary buses.
    labels: Floats

    def tie_lines(self, grid: Grid) -> Flags:
        return grid.live_branches & (self.areas[grid.ends[:, 0]] != self.areas[grid.ends[:, 1]])


def divide(grid: Grid, areas: ArrayLike | None, count: int | None, ranks: int) -> Division:
    """Use the given areas, or `count` cut by METIS, or the file's if every rank gets one."""
    live = np.flatnonzero(grid.live_buses)
    graph = Graph.of_edges(len(grid.live_buses), *grid.ends[grid.live_branches].T).induced(live)
    named = np.array(grid.case.bus[:, Bus.BUS_AREA] if areas is None else areas, np.float64)
    if named.shape != grid.live_buses.shape:
        raise InputError(f"areas must have one label for each of the {len(grid.live_buses)} buses")
    if areas is None and count is None and len(np.unique(named[live])) < ranks:
        count = ranks
    if count is not None:
        work = Graph(graph.starts, graph.neighbours, 2.0 + graph.degrees())
        named[live] = 1 + partition(work, min(count, len(live)))
    labels, area = np.unique(named[live], return_inverse=True)
    blocks = np.full(len(named), NOWHERE)
    blocks[live] = separator_of(graph, area) if len(labels) > 1 else ROOT
    blocks[grid.dc_ends[grid.live_dc_lines]] = ROOT
    inner = blocks >= 0
    kept, blocks[inner] = np.unique(blocks[inner], return_inverse=True)
    return Division(named, blocks, labels[kept])
