"""Run mpi-sppy with HiGHS on a two-stage LP that `benchmarks.decomposition` has saved.

    mpiexec -n 2 PYTHON -m mpi4py mpisppy_peer.py DATA.npz l-shaped|hedging OPTIMUM SECONDS

It prints JSON after each iteration. The measure favours the peer: its clock starts once the
scenarios' Pyomo models exist, the L-shaped method stops as soon as its lower bound alone is close
to the known optimum, and the bounds of progressive hedging are computed while its clock stands.
"""

import json
import sys
import time

import highspy
import numpy as np
import pyomo.environ as pyo
from mpi4py import MPI
from mpisppy.extensions.extension import Extension
from mpisppy.opt.lshaped import LShapedMethod
from mpisppy.opt.ph import PH
from mpisppy.utils import sputils
from scipy import sparse

GAP = 1e-4
WORLD = MPI.COMM_WORLD
#: Each penalty is this times the variable's cost, over the spread of the scenarios' own choices.
RHO_FACTOR = 1.0


class Scenarios:
    """Whole scenarios, with the first stage's variables and rows first."""

    def __init__(self, path):
        self.data = dict(np.load(path))
        self.first = int(self.data["first"])
        self.weights = self.data["weights"]
        self.names = [f"scenario{index}" for index in range(len(self.weights))]

    def arrays(self, name):
        index, data = self.names.index(name), self.data
        keys = ("cost", "lower", "upper", "row_lower", "row_upper")
        vectors = [data[key][index] for key in keys]
        shape = len(vectors[3]), len(vectors[0])
        matrix = sparse.csr_matrix((data["entries"][index], (data["rows"], data["columns"])), shape)
        return matrix, *vectors

    def model(self, name):
        matrix, cost, lower, upper, row_lower, row_upper = self.arrays(name)
        model = pyo.ConcreteModel(name)
        model.x = pyo.Var(range(len(cost)), bounds=lambda _, j: _sides(lower[j], upper[j]))
        model.rows = pyo.ConstraintList()
        for i in np.flatnonzero(np.diff(matrix.indptr)):
            span = slice(*matrix.indptr[i : i + 2])
            pairs = zip(matrix.indices[span].tolist(), matrix.data[span].tolist(), strict=True)
            body = pyo.quicksum(value * model.x[j] for j, value in pairs)
            low, high = _sides(row_lower[i], row_upper[i])
            model.rows.add(body == low if low == high else (low, body, high))
        terms = [value * model.x[j] for j, value in enumerate(cost.tolist())]
        model.cost = pyo.Objective(expr=pyo.quicksum(terms))
        first = [model.x[j] for j in range(self.first)]
        sputils.attach_root_node(model, pyo.quicksum(terms[: self.first]), first)
        model._mpisppy_probability = float(self.weights[self.names.index(name)])
        return model

    def highs(self, name):
        matrix, *vectors = self.arrays(name)
        solver, (m, n) = highspy.Highs(), matrix.shape
        solver.setOptionValue("output_flag", False)
        columns = matrix.indptr, matrix.indices, matrix.data, np.zeros(n, np.int32)
        solver.passModel(n, m, matrix.nnz, 2, 1, 0.0, *vectors, *columns)
        return solver


def _sides(*sides):
    return tuple(float(side) if np.isfinite(side) else None for side in sides)


class Watch:
    """The peer's clock, and its progress."""

    def __init__(self, optimum, seconds):
        self.optimum, self.limit = optimum, seconds
        self.seconds, self.iterations, self.gap = 0.0, 0, np.inf
        self.resume()

    def resume(self):
        WORLD.Barrier()
        self._since = time.perf_counter()

    def pause(self):
        self.seconds += WORLD.allreduce(time.perf_counter() - self._since, MPI.MAX)
        self.iterations += 1

    def finished(self, upper, lower):
        self.gap = min(self.gap, (upper - lower) / max(1.0, abs(self.optimum)))
        if WORLD.rank == 0:
            figures = {name: getattr(self, name) for name in ("seconds", "iterations", "gap")}
            print(json.dumps({**figures, "reached": bool(self.gap <= GAP)}), flush=True)
        self.resume()
        return self.gap <= GAP or self.seconds >= self.limit


def l_shaped(scenarios, watch):
    class Converger:
        def __init__(self, method, *_):
            self.method = method

        def convergence_value(self):
            watch.pause()

        def is_converged(self):
            return watch.finished(watch.optimum, self.method._LShaped_bound)

    options = {"root_solver": "highs", "sp_solver": "highs", "verbose": False}
    method = LShapedMethod({**options, "max_iter": 1000}, scenarios.names, scenarios.model)
    watch.resume()
    method.lshaped_algorithm(converger=Converger)


def hedging(scenarios, watch):
    first = np.arange(scenarios.first)

    def each(parameter):
        return np.array([parameter["ROOT", j].value for j in first.tolist()])

    class Rho(Extension):
        def post_iter0(self):
            """Set the penalties by the rule of Watson and Woodruff."""
            local = self.opt.local_scenarios
            choices = {
                k: np.array([m.x[j].value for j in first.tolist()]) for k, m in local.items()
            }
            weights = {name: model._mpisppy_probability for name, model in local.items()}
            mean = WORLD.allreduce(sum(weights[k] * x for k, x in choices.items()))
            spread = WORLD.allreduce(sum(weights[k] * abs(x - mean) for k, x in choices.items()))
            cost = np.abs(scenarios.data["cost"][0, first])
            rho = RHO_FACTOR * np.where(cost > 0, cost, 1.0) / np.maximum(spread, 1.0)
            for model in local.values():
                for j in first.tolist():
                    model._mpisppy_model.rho["ROOT", j] = rho[j]

    class Converger:
        def __init__(self, method):
            self.method, self.solvers, self.upper, self.lower = method, {}, np.inf, -np.inf

        def is_converged(self):
            watch.pause()
            totals = np.zeros(2)
            for name, model in self.method.local_scenarios.items():
                if name not in self.solvers:
                    self.solvers[name] = scenarios.highs(name), scenarios.highs(name)
                (held, priced), state = self.solvers[name], model._mpisppy_model
                held.changeColsBounds(len(first), first, each(state.xbars), each(state.xbars))
                cost = scenarios.data["cost"][0, first] + each(state.W)
                priced.changeColsCost(len(first), first, cost)
                values = [_optimum(held, np.inf), _optimum(priced, -np.inf)]
                totals += model._mpisppy_probability * np.array(values)
            upper, lower = WORLD.allreduce(totals)
            self.upper, self.lower = min(self.upper, upper), max(self.lower, lower)
            return watch.finished(self.upper, self.lower)

        def post_everything(self):
            pass

    quiet = dict.fromkeys(("verbose", "display_progress", "display_timing"), False)
    options = {"solver_name": "highs", "PHIterLimit": 10000, "defaultPHrho": 1.0, "convthresh": -1}
    options |= {"iter0_solver_options": {}, "iterk_solver_options": {}, **quiet}
    # HiGHS's QP solver stalls on these subproblems, so mpi-sppy has to use tangents in their place.
    options["linearize_proximal_terms"] = True
    method = PH(options, scenarios.names, scenarios.model, extensions=Rho, ph_converger=Converger)
    watch.resume()
    method.ph_main(finalize=False)


def _optimum(solver, otherwise):
    solver.run()
    solved = solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return solver.getObjectiveValue() if solved else otherwise


def main():
    path, method, optimum, seconds = sys.argv[1:]
    watch = Watch(float(optimum), float(seconds))
    {"l-shaped": l_shaped, "hedging": hedging}[method](Scenarios(path), watch)


if __name__ == "__main__":
    main()
