"""General solvers on an MPS file, each in a process of its own and timed on its solve alone."""

from __future__ import annotations

import argparse
import json
import signal
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.harness import run

PEERS = ("highs-simplex", "highs-ipx", "highs-hipo", "piqp", "clarabel")
THREADS = 2
#: Time for starting and reading, which a peer's limit does not count.
_READING_SECONDS = 300.0

#: Runs a loaded solver and returns its status, and its objective without the constant.
_Solve = Callable[[], tuple[str, float]]


@dataclass(frozen=True)
class Timing:
    """A peer's answer. The status is thevopt's word for it, "memory", "missing" or "failed"."""

    status: str
    objective: float | None
    seconds: float
    peak_mb: float


def time_peer(
    peer: str, model: Path, seconds: float, memory_mb: float | None = None, cost_scale: float = 1.0
) -> Timing:
    """Solve with the objective times `cost_scale`, and report it unscaled."""
    command = [sys.executable, "-m", "benchmarks.peers", peer, str(Path(model).resolve())]
    command += ["--seconds", repr(seconds), "--cost-scale", repr(cost_scale)]
    pools = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "RAYON_NUM_THREADS")
    done = run(command, seconds + _READING_SECONDS, memory_mb, dict.fromkeys(pools, str(THREADS)))
    if done.json:
        return Timing(**done.json, peak_mb=done.peak_mb)
    late = done.capped == "time" or done.returncode == -signal.SIGALRM
    status = "time_limit" if late else done.capped or "failed"
    return Timing(status, None, seconds, done.peak_mb)


def _read(path: str, scale: float) -> tuple[Any, float, float]:
    """Return HiGHS with the scaled minimisation, the factor that undoes that, and the constant."""
    import highspy
    import numpy as np

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(path) == highspy.HighsStatus.kError:
        sys.exit(f"HiGHS cannot read {path}")
    model = highs.getModel()
    lp, constant = model.lp_, model.lp_.offset_
    factor = -scale if lp.sense_ == highspy.ObjSense.kMaximize else scale
    lp.col_cost_ = factor * np.asarray(lp.col_cost_)
    lp.sense_, lp.offset_, lp.integrality_ = highspy.ObjSense.kMinimize, 0.0, []
    model.hessian_.value_ = factor * np.asarray(model.hessian_.value_)
    highs.passModel(model)
    return highs, 1.0 / factor, constant


def _highs(solver: str, highs: Any) -> _Solve:
    import highspy

    options = {"solver": solver, "threads": THREADS}
    if solver != "simplex":
        # thevopt returns no basis either.
        options["run_crossover"] = "off"
    if any(highs.setOptionValue(*item) != highspy.HighsStatus.kOk for item in options.items()):
        raise ImportError(f"this HiGHS has no {solver}")

    def solve() -> tuple[str, float]:
        highs.run()
        status = highs.modelStatusToString(highs.getModelStatus()).lower()
        return status, highs.getInfo().objective_function_value

    return solve


def _arrays(highs: Any) -> tuple[Any, ...]:
    """Return the Hessian's upper triangle, the cost, the matrix and the four bounds."""
    import numpy as np
    from scipy import sparse

    model = highs.getModel()
    lp, matrix, quadratic = model.lp_, model.lp_.a_matrix_, model.hessian_
    n = lp.num_col_
    rows = sparse.csc_matrix((matrix.value_, matrix.index_, matrix.start_), (lp.num_row_, n))
    hessian = sparse.csc_matrix((n, n))
    if quadratic.dim_:
        hessian = sparse.csr_matrix((quadratic.value_, quadratic.index_, quadratic.start_), (n, n))
    bounds = map(np.array, (lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_))
    return hessian.tocsc(), np.array(lp.col_cost_), rows.tocsr(), *bounds


def _piqp(highs: Any) -> _Solve:
    import piqp

    hessian, cost, rows, row_lower, row_upper, lower, upper = _arrays(highs)
    equal = row_lower == row_upper
    equalities = rows[equal].tocsc(), row_lower[equal]
    inequalities = rows[~equal].tocsc(), row_lower[~equal], row_upper[~equal]
    words = {"SOLVED": "optimal", "PRIMAL_INFEASIBLE": "infeasible", "DUAL_INFEASIBLE": "unbounded"}

    def solve() -> tuple[str, float]:
        solver = piqp.SparseSolver()
        solver.setup(hessian, cost, *equalities, *inequalities, lower, upper)
        status = solver.solve().name.removeprefix("PIQP_")
        return words.get(status, "failed"), solver.result.info.primal_obj

    return solve


def _clarabel(highs: Any) -> _Solve:
    import clarabel
    import numpy as np
    from scipy import sparse

    hessian, cost, rows, row_lower, row_upper, lower, upper = _arrays(highs)
    rows = sparse.vstack([rows, sparse.identity(len(cost))], format="csr")
    lower, upper = np.append(row_lower, lower), np.append(row_upper, upper)
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    matrix = sparse.vstack([rows[equal], rows[above], -rows[below]], format="csc")
    sides = np.concatenate([upper[equal], upper[above], -lower[below]])
    zeros = int(equal.sum())
    cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(len(sides) - zeros)]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, THREADS
    words = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}

    def solve() -> tuple[str, float]:
        solution = clarabel.DefaultSolver(hessian, cost, matrix, sides, cones, settings).solve()
        return words.get(str(solution.status).removeprefix("Almost"), "failed"), solution.obj_val

    return solve


_LOADERS: dict[str, Callable[[Any], _Solve]] = {
    "highs-simplex": partial(_highs, "simplex"),
    "highs-ipx": partial(_highs, "ipx"),
    "highs-hipo": partial(_highs, "hipo"),
    "piqp": _piqp,
    "clarabel": _clarabel,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peer", choices=PEERS)
    parser.add_argument("model")
    parser.add_argument("--seconds", type=float, default=600.0)
    parser.add_argument("--cost-scale", type=float, default=1.0)
    arguments = parser.parse_args()
    highs, factor, constant = _read(arguments.model, arguments.cost_scale)
    try:
        solve = _LOADERS[arguments.peer](highs)
    except ImportError:
        print(json.dumps({"status": "missing", "objective": None, "seconds": 0.0}))
        return
    del highs
    # Not every peer has a time limit. An alarm without a handler ends any of them.
    signal.setitimer(signal.ITIMER_REAL, arguments.seconds)
    start = time.perf_counter()
    status, objective = solve()
    seconds = time.perf_counter() - start
    signal.setitimer(signal.ITIMER_REAL, 0.0)
    answer = {"status": status, "objective": factor * objective + constant, "seconds": seconds}
    print(json.dumps(answer))


if __name__ == "__main__":
    main()
