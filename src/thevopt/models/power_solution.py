"""A solved power flow as a MATPOWER case with its result columns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.matpower import Branch, Bus, Case, DcLine, Gen
from thevopt.models.power_area import Groups
from thevopt.models.power_grid import Complexes, Grid
from thevopt.parallel.comm import Communicator
from thevopt.problem.result import BatchSolution


@dataclass(frozen=True)
class Quantity:
    """All variables or rows of one kind, in engineering units."""

    #: Rows of the kind's table in the case.
    elements: Integers
    values: Floats
    #: The change of the cost with the bound that binds: positive at a lower bound.
    prices: Floats


def gather_quantities(parts: Sequence[BatchSolution], comm: Communicator) -> Mapping[str, Quantity]:
    """Return the whole solution by kind, on every rank. Collective."""
    own = []
    for part in parts:
        for names, values, prices in (
            (part.batch.variable_names, part.values[0], part.reduced_costs[0]),
            (part.batch.constraint_names, part.activities[0], part.duals[0]),
        ):
            assert isinstance(names, Groups)
            own += [(g.kind, g.elements, values[g.places], prices[g.places]) for g in names.groups]
    kinds = defaultdict(list)
    for share in comm.allgather(own):
        for kind, *arrays in share:
            kinds[kind].append(arrays)
    return {
        kind: Quantity(*map(np.concatenate, zip(*pieces, strict=True)))
        for kind, pieces in kinds.items()
    }


def branch_flows(grid: Grid, bus: Floats) -> Complexes:
    """Return the power in MVA that enters each branch, as (from and to end, branch)."""
    rows = np.flatnonzero(grid.live_branches)
    near = (bus[:, Bus.VM] * np.exp(1j * np.radians(bus[:, Bus.VA])))[grid.ends[rows].T]
    own, mutual = grid.admittances(rows)
    flows = np.zeros((2, len(grid.ends)), np.complex128)
    flows[:, rows] = grid.case.base_mva * near * (own * near + mutual * near[::-1]).conj()
    return flows


def solved_case(grid: Grid, found: Mapping[str, Quantity], objective: float) -> Case:
    """Fill in the columns that MATPOWER's `runopf` does."""
    case = grid.case
    bus, gen, branch, dcline = (
        np.pad(table, ((0, 0), (0, len(columns) - table.shape[1]))).astype(np.float64)
        for table, columns in zip(
            (case.bus, case.gen, case.branch, case.dcline), (Bus, Gen, Branch, DcLine), strict=True
        )
    )
    gen[:, [Gen.PG, Gen.QG]] = 0.0
    dcline[:, DcLine.PF : DcLine.QT + 1] = 0.0
    # For each kind: its table, and the columns of its value and of its lower and upper prices.
    for kind, table, value, below, above in (
        ("Va", bus, Bus.VA, None, None),
        ("Vm", bus, Bus.VM, Bus.MU_VMIN, Bus.MU_VMAX),
        ("Pg", gen, Gen.PG, Gen.MU_PMIN, Gen.MU_PMAX),
        ("Qg", gen, Gen.QG, Gen.MU_QMIN, Gen.MU_QMAX),
        ("Sf", branch, None, None, Branch.MU_SF),
        ("St", branch, None, None, Branch.MU_ST),
        ("angle", branch, None, Branch.MU_ANGMIN, Branch.MU_ANGMAX),
        ("Pdc", dcline, DcLine.PF, DcLine.MU_PMIN, DcLine.MU_PMAX),
        ("Qdc_from", dcline, DcLine.QF, DcLine.MU_QMINF, DcLine.MU_QMAXF),
        ("Qdc_to", dcline, DcLine.QT, DcLine.MU_QMINT, DcLine.MU_QMAXT),
    ):
        each = found[kind]
        sides = np.maximum(each.prices, 0.0), np.maximum(-each.prices, 0.0)
        for column, numbers in zip((value, below, above), (each.values, *sides), strict=True):
            if column is not None:
                table[each.elements, column] = numbers
    for kind, price in (("P", Bus.LAM_P), ("Q", Bus.LAM_Q)):
        bus[found[kind].elements, price] = found[kind].prices
    gen[grid.live_gens, Gen.VG] = bus[grid.gen_bus[grid.live_gens], Bus.VM]
    flows = branch_flows(grid, bus)
    branch[:, [Branch.PF, Branch.PT]], branch[:, [Branch.QF, Branch.QT]] = (
        flows.real.T,
        flows.imag.T,
    )
    live = grid.live_dc_lines
    arriving = dcline[:, DcLine.PF] * (1.0 - dcline[:, DcLine.LOSS1]) - dcline[:, DcLine.LOSS0]
    dcline[live, DcLine.PT] = arriving[live]
    dcline[live, DcLine.VF : DcLine.VT + 1] = bus[grid.dc_ends[live], Bus.VM]
    extras = {**case.extras, "f": np.full((1, 1), objective)}
    return replace(case, bus=bus, gen=gen, branch=branch, dcline=dcline, extras=extras)
