"""The entry point: which network, wire and master a set of options stands for."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.decomposition.circuit import run_circuit
from thevopt.methods.decomposition.conclusion import conclude, root_of
from thevopt.methods.decomposition.cutting import run_cutting_planes
from thevopt.methods.decomposition.diagnosis import Diagnosis
from thevopt.methods.decomposition.network import Network
from thevopt.methods.decomposition.record import Record
from thevopt.methods.decomposition.refusals import check_network, check_tree
from thevopt.methods.decomposition.relaxation import is_relaxable, solve_relaxed
from thevopt.methods.decomposition.resistor import Resistor
from thevopt.methods.decomposition.subsystem import Drive
from thevopt.methods.decomposition.wires import Stepped, Wire
from thevopt.methods.monitor import Monitor
from thevopt.problem.nonlinear import is_nonlinear
from thevopt.problem.options import Options
from thevopt.problem.result import Result
from thevopt.problem.tree import Tree

#: These methods converge slowly at the end, so they ask less than the interior-point method.
DEFAULT_TOLERANCE = 1e-4
DEFAULT_ITERATIONS = 5000
_DRIVES: dict[str, Drive] = {"primal": "at_values", "dual": "at_prices", "prox": "prox"}


def solve_decomposed(
    tree: Tree, options: Options, monitor: Monitor, start: Result | None = None
) -> Result:
    """Solve by primal, dual or prox decomposition. Collective."""
    drive, master = _DRIVES[options.method], _master(tree, options)
    check_tree(tree, options.method)
    tol = options.tol or DEFAULT_TOLERANCE
    limit = DEFAULT_ITERATIONS if options.max_iterations is None else options.max_iterations
    if drive == "at_prices" and master == "subgradient" and is_relaxable(tree):
        return solve_relaxed(tree, replace(options, tol=tol, max_iterations=limit), monitor, start)
    cutting = master in ("cutting-plane", "bisection")
    # Whole scenarios stay bounded at most prices, but have more pins for a master to model.
    fold = not cutting or (drive == "at_prices" and master != "bisection")
    network = Network(tree, fold=fold, linear_hub=cutting)
    check_network(network, options.method, drive, master)
    record = Record(network, monitor, tol, limit)
    diagnosis, first = Diagnosis(record), _first_state(network, start)
    if cutting:
        point = first[drive == "at_prices"]
        ending = run_cutting_planes(record, drive, point, master == "bisection")
    else:
        ending = run_circuit(record, _wire(network, drive, options), first, diagnosis.test)
    details = {"momentum": options.momentum} if master is None else {"master": master}
    return conclude(record, diagnosis.final(ending), options.method, details)


def _master(tree: Tree, options: Options) -> str | None:
    if options.method == "prox":
        return None
    stepped = options.step is not None or options.step_rule is not None
    return options.master or ("subgradient" if stepped or is_nonlinear(tree) else "cutting-plane")


def _wire(network: Network, drive: Drive, options: Options) -> Wire:
    if drive == "prox":
        return Resistor(network, options.resistance or "balanced", options.momentum)
    return Stepped(network, drive, options.step, options.step_rule or "diminishing")


def _first_state(network: Network, start: Result | None) -> tuple[Floats, Floats]:
    """Return the pins' first values and prices: those of an earlier result's root, if given."""
    values, prices = network.first_values(), network.first_prices()
    if (root := root_of(start, network.hub)) is not None:
        unknown = np.append(network.variables, network.constraints)[network.net]
        read = ~network.series & (unknown < len(root.values))
        entered = network.series & (unknown < len(root.duals))
        values[read] = root.values[unknown[read]]
        prices[entered] = network.tree.sense * root.duals[unknown[entered]]
    return values, prices
