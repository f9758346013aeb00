"""A power flow's result in engineering units: tables for people, and `details` for programs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from thevopt.arrays import Flags, Floats
from thevopt.formats.matpower import Branch, Bus, Case, Gen
from thevopt.formats.matpower_writer import write_case
from thevopt.models.power_area import Groups
from thevopt.models.power_grid import Division, Grid
from thevopt.models.power_limits import Record, binding_limits, violated_limits
from thevopt.models.power_solution import gather_quantities, solved_case
from thevopt.parallel.comm import Communicator
from thevopt.problem.result import BatchSolution, Result, Table, block_solution

#: The rows of a table for people, and the decimals in `details`. Solution files have everything.
_SHOWN, _DECIMALS = 10, 6
#: The heading of each column in the tables for people.
_HEADINGS = {
    "pg_mw": "P (MW)",
    "qg_mvar": "Q (MVAr)",
    "p_from_mw": "P (MW)",
    "q_from_mvar": "Q (MVAr)",
    "loading_percent": "loading (%)",
    "generation_mw": "generation (MW)",
    "load_mw": "load (MW)",
    "export_mw": "export (MW)",
    "least_vm_pu": "least V (p.u.)",
    "greatest_vm_pu": "greatest V (p.u.)",
    "least_price": "least price (/MWh)",
    "greatest_price": "greatest price (/MWh)",
}
Columns = Mapping[str, np.ndarray]


def conclude(grid: Grid, division: Division, result: Result, comm: Communicator) -> Result:
    """Add the dispatch, voltages, flows, prices and limits to a result. Collective."""
    found = gather_quantities(result._solution, comm)
    case = solved_case(grid, found, result.objective)
    gens, ties = _generators(grid, case), _branches(grid, case, division.tie_lines(grid))
    areas = _areas(grid, division, case)
    sections = {
        "areas": areas,
        "buses": _buses(grid, division, case),
        "generators": gens,
        "branches": _branches(grid, case, grid.live_branches),
        "tie_lines": ties,
    }
    details: dict[str, Any] = {name: _listed(columns) for name, columns in sections.items()}
    violated = [] if result.status == "optimal" else violated_limits(grid, case, found)
    binding = binding_limits(grid, case, found)
    if result.status == "optimal":
        details["binding_limits"] = binding
        tables = [
            _table("Areas", areas, areas["load_mw"]),
            _table("Dispatch", gens, gens["pg_mw"]),
            _table("Tie lines", ties, ties["p_from_mw"]),
            _records("Binding limits, with their price per hour and unit", binding),
        ]
    else:
        details["violations"] = violated
        tables = [_records("Balances and limits that are violated most", violated)]
    if result.status == "infeasible" and result.iterations:
        blocking = [{k: v for k, v in each.items() if k != "price"} for each in binding]
        details["blocking_limits"] = blocking
        tables.append(_records("Limits that keep the violation from falling", blocking))

    def write(path: Path) -> None:
        with comm.shared_errors():
            if comm.rank == 0:
                write_case(path, case, f"Optimal power flow by thevopt. Status: {result.status}.")

    parts = [_with_apparent_flows(part, case) for part in result._solution]
    return replace(
        result,
        details={**result.details, "power_flow": details},
        root=comm.share(block_solution(parts[0], 0) if comm.rank == 0 else None),
        _solution=parts,
        _tables=[table for table in tables if table.rows],
        _writers={".m": write},
    )


def _with_apparent_flows(part: BatchSolution, case: Case) -> BatchSolution:
    """Give the rows of the ratings the flows in MVA, and not the squares that the model uses."""
    names, activities = part.batch.constraint_names, part.activities.copy()
    assert isinstance(names, Groups)
    for group in names.groups:
        if column := {"Sf": Branch.PF, "St": Branch.PT}.get(group.kind):
            activities[0, group.places] = np.hypot(
                *case.branch[group.elements, column : column + 2].T
            )
    return replace(part, activities=activities)


def _whole(numbers: Floats) -> np.ndarray:
    return numbers.astype(np.int64) if (numbers == np.rint(numbers)).all() else numbers


def _buses(grid: Grid, division: Division, case: Case) -> Columns:
    bus = case.bus[grid.live_buses]
    return {
        "bus": _whole(bus[:, Bus.BUS_I]),
        "area": _whole(division.areas[grid.live_buses]),
        "vm_pu": bus[:, Bus.VM],
        "va_deg": bus[:, Bus.VA],
        "price_per_mwh": bus[:, Bus.LAM_P],
        "price_per_mvarh": bus[:, Bus.LAM_Q],
    }


def _generators(grid: Grid, case: Case) -> Columns:
    gen = case.gen[grid.live_gens]
    return {
        "generator": np.flatnonzero(grid.live_gens) + 1,
        "bus": _whole(gen[:, Gen.GEN_BUS]),
        "pg_mw": gen[:, Gen.PG],
        "qg_mvar": gen[:, Gen.QG],
    }


def _branches(grid: Grid, case: Case, chosen: Flags) -> Columns:
    rows, branch = np.flatnonzero(chosen), case.branch[chosen]
    pf, qf, pt, qt = branch[:, Branch.PF : Branch.QT + 1].T
    return {
        "branch": rows + 1,
        "from": _whole(branch[:, Branch.F_BUS]),
        "to": _whole(branch[:, Branch.T_BUS]),
        "p_from_mw": pf,
        "q_from_mvar": qf,
        "p_to_mw": pt,
        "q_to_mvar": qt,
        "loading_percent": 100.0
        * np.maximum(np.hypot(pf, qf), np.hypot(pt, qt))
        / grid.ratings(rows),
    }


def _areas(grid: Grid, division: Division, case: Case) -> Columns:
    live, ties = grid.live_buses, division.tie_lines(grid)
    labels, area = np.unique(division.areas[live], return_inverse=True)
    order = np.argsort(area, kind="stable")
    firsts = np.searchsorted(area[order], np.arange(len(labels)))

    def over_areas(reduction: np.ufunc, by_bus: np.ndarray) -> Floats:
        return reduction.reduceat(by_bus[live][order], firsts)

    leaving = case.branch[ties][:, [Branch.PF, Branch.PT]].ravel()
    generation = np.bincount(grid.gen_bus, case.gen[:, Gen.PG], len(live))
    return {
        "area": _whole(labels),
        "buses": np.bincount(area),
        "generation_mw": over_areas(np.add, generation),
        "load_mw": over_areas(np.add, case.bus[:, Bus.PD]),
        "export_mw": over_areas(np.add, np.bincount(grid.ends[ties].ravel(), leaving, len(live))),
        "least_vm_pu": over_areas(np.minimum, case.bus[:, Bus.VM]),
        "greatest_vm_pu": over_areas(np.maximum, case.bus[:, Bus.VM]),
        "least_price": over_areas(np.minimum, case.bus[:, Bus.LAM_P]),
        "greatest_price": over_areas(np.maximum, case.bus[:, Bus.LAM_P]),
    }


def _listed(columns: Columns) -> dict[str, list]:
    return {name: np.round(column, _DECIMALS).tolist() for name, column in columns.items()}


def _title(title: str, count: int, kind: str) -> str:
    return title if count <= _SHOWN else f"{title} (the {kind} {_SHOWN} of {count:,})"


def _table(title: str, columns: Columns, sizes: Floats) -> Table:
    """Show the rows with the largest `sizes`, in the case's order."""
    shown = np.sort(np.argsort(-np.abs(sizes), kind="stable")[:_SHOWN])
    names = [name for name in columns if "_to_" not in name]
    cells = [np.round(columns[name][shown], 4).tolist() for name in names]
    headings = [_HEADINGS.get(name, name) for name in names]
    return Table(_title(title, len(sizes), "largest"), headings, list(zip(*cells, strict=True)))


def _records(title: str, records: Sequence[Record]) -> Table:
    rows = [
        [cell if isinstance(cell, str) else round(cell, 4) for cell in record.values()]
        for record in records[:_SHOWN]
    ]
    return Table(_title(title, len(records), "first"), list(records[0]) if records else [], rows)
