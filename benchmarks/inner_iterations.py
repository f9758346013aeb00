"""Tables 1 to 4 of Conejo, Nogales and Prieto (2001), on cases of the same make-up.

python -m benchmarks.inner_iterations [CASE ...]
mpirun -n 2 python -m benchmarks.inner_iterations
"""

from __future__ import annotations

import argparse
import io
import re
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import thevopt
from benchmarks.harness import data_folder, hardware, references, table
from thevopt.formats.matpower import REFERENCE_BUS, Branch, Bus, Case, Cost, Gen, read_case
from thevopt.models.power import PowerFlow
from thevopt.parallel import petsc
from thevopt.parallel.world import communicator

_GENERATOR_BUS = 2
#: Each copy's power costs this much more than the one before, so that the ties carry some.
_COST_STEP = 0.05
#: A tie's resistance and reactance per unit, and its rating in MVA.
_TIE = {Branch.BR_R: 0.02, Branch.BR_X: 0.2, Branch.RATE_A: 100.0, Branch.BR_STATUS: 1.0}


def _case(name: str) -> Case:
    return read_case(data_folder() / "opf" / name)


def replicated(name: str, copies: int, ties: int) -> PowerFlow:
    """Join copies of a network in a ring, by ties between generator buses drawn with a seed."""
    case, random = _case(name), np.random.default_rng(0)
    span = case.bus[:, Bus.BUS_I].max()
    buses, gens, branches, costs = [], [], [], []
    for copy in range(copies):
        bus, gen, branch, cost = map(np.copy, (case.bus, case.gen, case.branch, case.gencost))
        bus[:, Bus.BUS_I] += copy * span
        gen[:, Gen.GEN_BUS] += copy * span
        branch[:, [Branch.F_BUS, Branch.T_BUS]] += copy * span
        cost[:, Cost.COST :] *= 1.0 + _COST_STEP * copy
        if copy:
            bus[bus[:, Bus.BUS_TYPE] == REFERENCE_BUS, Bus.BUS_TYPE] = _GENERATOR_BUS
        for rows, new in zip((buses, gens, branches, costs), (bus, gen, branch, cost), strict=True):
            rows.append(new)
    ends = np.unique(case.gen[:, Gen.GEN_BUS])
    free = [list(random.permutation(ends) + copy * span) for copy in range(copies)]
    for tie in range(ties):
        branch = np.zeros((1, case.branch.shape[1]))
        branch[0, [Branch.F_BUS, Branch.T_BUS]] = [free[(tie + k) % copies].pop() for k in (0, 1)]
        branch[0, list(_TIE)] = list(_TIE.values())
        branches.append(branch)
    bus, gen, branch, gencost = map(np.vstack, (buses, gens, branches, costs))
    joined = replace(case, bus=bus, gen=gen, branch=branch, gencost=gencost, extras={})
    return PowerFlow(joined, areas=np.repeat(np.arange(copies), len(case.bus)))


def divided(name: str, ties: int) -> PowerFlow:
    """Cut a network at the bus number nearest its middle that leaves this many ties."""
    case = _case(name)
    numbers, ends = case.bus[:, Bus.BUS_I], case.branch[:, [Branch.F_BUS, Branch.T_BUS]]
    cuts = np.array([np.count_nonzero((ends <= n).sum(axis=1) == 1) for n in numbers])
    best = np.lexsort((np.abs(numbers - numbers.mean()), np.abs(cuts - ties)))[0]
    return PowerFlow(case, areas=(numbers > numbers[best]).astype(int))


def stochastic(name: str) -> thevopt.Problem:
    (row,) = references(names=[name])
    return thevopt.read(*row.arguments)


CASES: dict[str, Callable[[], thevopt.Problem]] = {
    "MOPF1": lambda: PowerFlow(_case("case9.m"), blocks=2),
    "MOPF2": lambda: replicated("case30.m", 3, 7),
    "MOPF3": lambda: replicated("pglib_opf_case24_ieee_rts.m", 2, 3),
    "MOPF4": lambda: divided("pglib_opf_case57_ieee.m", 11),
    "MOPF5": lambda: replicated("pglib_opf_case24_ieee_rts.m", 3, 5),
    "MOPF6": lambda: replicated("case118.m", 3, 10),
    "MOPF7": lambda: replicated("case118.m", 6, 22),
    "SP1": lambda: stochastic("fxm2-6"),
    "SP2": lambda: stochastic("pltexpa2-6"),
    "SP3": lambda: stochastic("fxm2-16"),
    "SP4": lambda: stochastic("pltexpa2-16"),
}
#: The paper's outer iterations, and GMRES iterations after a slash: direct, simple, Figure 3, and
#: Figure 3 with the Schur and the diagonal preconditioner. A dash did not converge.
PAPER = {
    "MOPF1": ("13", "30", "13/0", "13/23", "13/0"),
    "MOPF2": ("22", "59", "23/74", "22/128", "21/29"),
    "MOPF3": ("21", "38", "21/10", "21/132", "-"),
    "MOPF4": ("23", "-", "42/391", "23/257", "-"),
    "MOPF5": ("26", "58", "26/57", "26/313", "-"),
    "MOPF6": ("36", "39", "35/15", "36/246", "-"),
    "MOPF7": ("43", "52", "39/9", "43/593", "-"),
    "SP1": ("20", "-", "20/43", "21/239", "-"),
    "SP2": ("27", "-", "27/145", "27/184", "-"),
    "SP3": ("21", "-", "22/58", "96/2785", "-"),
    "SP4": ("28", "-", "28/291", "29/265", "-"),
}
PRECONDITIONERS = ("block-diagonal", "replicate", "schur", "diagonal")


class Trials:
    """The solves of one case. Each counts only if it reaches the direct solver's optimum."""

    def __init__(self, name: str, seconds: float) -> None:
        self.problem, self._seconds = CASES[name](), seconds
        thevopt.solve(self.problem, kkt="thevenin", max_iterations=1)
        self.direct = thevopt.solve(self.problem, kkt="thevenin")
        self.radius = "-"

    def cell(self, kkt: str, preconditioner: str = "auto") -> str:
        log = io.StringIO()
        options = {"max_iterations": 250, "time_limit": self._seconds, "log": log}
        result = thevopt.solve(self.problem, kkt=kkt, preconditioner=preconditioner, **options)
        if found := re.findall(r"spectral radius is about (\S+),", log.getvalue()):
            self.radius = found[-1]
        error = abs(result.objective / self.direct.objective - 1.0)
        return _cell(result) if result.status == "optimal" and error < 1e-6 else "-"


def _cell(result: thevopt.Result) -> str:
    inner = f"/{result.krylov_iterations}" if result.kkt in ("gmres", "refine") else ""
    return f"{result.iterations}{inner}, {1000 * result.seconds['solve']:.0f} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=" ".join(CASES))
    parser.add_argument("--time-limit", type=float, default=1.0, help="seconds for each solve")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {min(unknown)}")
    warnings.simplefilter("ignore", thevopt.InputWarning)
    comm = communicator()
    petsc.require(comm, "this benchmark")
    sizes, inner, by_gmres, by_refinement = [], [], [], []
    for name in arguments.cases or CASES:
        trials, paper = Trials(name, arguments.time_limit), PAPER[name]
        direct = trials.direct
        sizes.append([name, direct.blocks, direct.ports, direct.variables, direct.constraints])
        simple = [trials.cell("simple"), trials.radius, paper[1]]
        inner.append([name, _cell(direct), paper[0], *simple, trials.cell("refine"), paper[2]])
        by_gmres.append([name, *(trials.cell("gmres", each) for each in PRECONDITIONERS)])
        schur, diagonal = (trials.cell("refine", each) for each in PRECONDITIONERS[2:])
        by_refinement.append([name, schur, paper[3], diagonal, paper[4]])
        if comm.rank == 0:
            print(*inner[-1], *by_refinement[-1][1:], *by_gmres[-1][1:], sep=" | ", file=sys.stderr)
    tables = {
        "Sizes (Table 1)": (["Blocks", "Ports", "Variables", "Constraints"], sizes),
        "Inner iterations (Tables 2 and 3)": (
            ["Thevenin", "Paper", "simple", "Radius", "Paper", "refine", "Paper"],
            inner,
        ),
        "refine with other preconditioners (Table 4)": (
            ["schur", "Paper", "diagonal", "Paper"],
            by_refinement,
        ),
        "gmres by preconditioner": (PRECONDITIONERS, by_gmres),
    }
    if comm.rank == 0:
        print(
            f"{hardware()}; ranks: {comm.size}. Outer/GMRES iterations; a dash failed or timed out."
        )
        for title, (columns, rows) in tables.items():
            print(f"\n{title}\n\n{table(['Case', *columns], rows)}")


if __name__ == "__main__":
    main()
