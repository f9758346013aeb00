"""Solve a MATPOWER case with Ipopt and MUMPS, as CasADi ships them, and print the time as JSON.

    python -m benchmarks.ipopt_power_flow CASE.m [--same-start]

The model has thevopt's variables and rows, which is the smallest usual form. Only the solve is
timed: not reading the case, building the expressions, or differentiating them.
"""

import argparse
import json
import time
import warnings

import casadi
import numpy as np

from thevopt.formats.matpower import POLYNOMIAL, Bus, Cost, Gen, read_case
from thevopt.models.power_grid import grid_of
from thevopt.models.power_start import starting_point


def incidence(rows, count):
    pattern = casadi.Sparsity.triplet(count, len(rows), rows.tolist(), list(range(len(rows))))
    return casadi.DM(pattern, 1.0)


def polynomial_cost(costs, output):
    if (costs[:, Cost.MODEL] != POLYNOMIAL).any():
        raise SystemExit("only polynomial costs are modelled")
    counts, total = costs[:, Cost.NCOST].astype(int), 0
    for power in range(counts.max()):
        column = Cost.COST + np.maximum(counts - 1 - power, 0)
        coefficients = np.where(power < counts, costs[np.arange(len(costs)), column], 0.0)
        total += casadi.dot(casadi.SX(coefficients), output**power)
    return total


def network_rows(grid, va, vm, pg, qg):
    """Return (expression, lower, upper) for the balances, the ratings and the angles."""
    bus, base, rows = grid.case.bus, grid.case.base_mva, np.flatnonzero(grid.live_branches)
    at_bus = incidence(grid.gen_bus[grid.live_gens], len(bus))
    active = at_bus @ pg - bus[:, Bus.GS] / base * vm**2
    reactive = at_bus @ qg + bus[:, Bus.BS] / base * vm**2
    start, end = grid.ends[rows].T
    angle, product = va[start] - va[end], vm[start] * vm[end]
    cosine, sine = product * casadi.cos(angle), product * casadi.sin(angle)
    ratings, limits = grid.ratings(rows) / base, []
    rated = np.flatnonzero(np.isfinite(ratings))
    for near, sign, own, mutual in zip((start, end), (1, -1), *grid.admittances(rows), strict=True):
        p = own.real * vm[near] ** 2 + mutual.real * cosine + sign * mutual.imag * sine
        q = -own.imag * vm[near] ** 2 - mutual.imag * cosine + sign * mutual.real * sine
        active -= incidence(near, len(bus)) @ p
        reactive -= incidence(near, len(bus)) @ q
        limits.append(((p**2 + q**2)[rated], np.full(len(rated), -np.inf), ratings[rated] ** 2))
    least, most = np.radians(grid.angle_limits(rows))
    held, live = (
        np.flatnonzero(np.isfinite(least) | np.isfinite(most)),
        np.flatnonzero(grid.live_buses),
    )
    loads = bus[live][:, [Bus.PD, Bus.QD]].T / base
    return [
        (active[live], loads[0], loads[0]),
        (reactive[live], loads[1], loads[1]),
        *limits,
        (angle[held], least[held], most[held]),
    ]


def solve(path, same_start=False, seconds=1e6):
    with warnings.catch_warnings(action="ignore"):
        grid = grid_of(read_case(path), dc_lines=False)
    case, base = grid.case, grid.case.base_mva
    bus, gen = case.bus, case.gen[grid.live_gens]
    sizes = {"va": len(bus), "vm": len(bus), "pg": len(gen), "qg": len(gen)}
    va, vm, pg, qg = (casadi.SX.sym(name, size) for name, size in sizes.items())
    rows, row_lower, row_upper = zip(*network_rows(grid, va, vm, pg, qg), strict=True)
    cost = polynomial_cost(case.gencost[: len(case.gen)][grid.live_gens], base * pg)
    angles, freedom = np.radians(bus[:, Bus.VA]), np.where(grid.references, 0.0, np.inf)
    lower = [angles - freedom, bus[:, Bus.VMIN], gen[:, Gen.PMIN] / base, gen[:, Gen.QMIN] / base]
    upper = [angles + freedom, bus[:, Bus.VMAX], gen[:, Gen.PMAX] / base, gen[:, Gen.QMAX] / base]
    start = [angles, bus[:, Bus.VM], gen[:, Gen.PG] / base, gen[:, Gen.QG] / base]
    if same_start:
        ours = starting_point(grid)
        start[:3] = np.radians(ours.angles), ours.magnitudes, ours.dispatch[grid.live_gens] / base
    model = {"x": casadi.vertcat(va, vm, pg, qg), "f": cost, "g": casadi.vertcat(*rows)}
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-8, "linear_solver": "mumps"}
    settings["max_wall_time"] = seconds
    solver = casadi.nlpsol("opf", "ipopt", model, {"ipopt": settings, "print_time": False})
    arrays = {"x0": start, "lbx": lower, "ubx": upper, "lbg": row_lower, "ubg": row_upper}
    arguments = {name: np.concatenate(parts) for name, parts in arrays.items()}
    began, cpu = time.perf_counter(), time.process_time()
    found = solver(**arguments)
    return {
        "seconds": time.perf_counter() - began,
        "cpu_seconds": time.process_time() - cpu,
        "status": solver.stats()["return_status"],
        "iterations": solver.stats()["iter_count"],
        "objective": float(found["f"]),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("case")
    parser.add_argument("--same-start", action="store_true", help="start where thevopt does")
    parser.add_argument("--seconds", type=float, default=1e6, help="limit on the solve alone")
    given = parser.parse_args()
    print(json.dumps(solve(given.case, given.same_start, given.seconds)))
