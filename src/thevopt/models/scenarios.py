"""Stochastic programs from SMPS files: one block for each node of the scenario tree."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from pathlib import Path

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError, InputWarning
from thevopt.formats.linear import refuse_integers
from thevopt.formats.mps import read_mps_file
from thevopt.formats.smps_core import Core, read_time
from thevopt.formats.smps_files import find_smps_files
from thevopt.formats.smps_stoch import Factor, ScenarioList
from thevopt.models.scenario_batches import stage_batch
from thevopt.models.scenario_memory import admit, require_room
from thevopt.models.scenario_reading import read_stoch
from thevopt.models.scenario_tree import FactorTree, ListedTree, Nodes, ScenarioTree, rounded_count
from thevopt.parallel.comm import Communicator
from thevopt.parallel.dealing import deal
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result, largest_values
from thevopt.problem.tree import Tree

#: A block's index among its siblings has 32 bits.
MOST_SCENARIOS = 2**31 - 1
#: Probabilities whose sum is this close to 1 change no digit that a solve vouches for.
_SUM_TOLERANCE = 1e-8


class StochasticProblem(Problem):
    """A core and its scenario tree."""

    def __init__(
        self, core: Core, scenarios: ScenarioTree, maximize: bool, name: str, presolve: bool = True
    ) -> None:
        super().__init__(maximize=maximize, name=name)
        self._presolves_leaves = presolve
        self._core = core
        self._scenarios = scenarios

    def _admit(self, comm: Communicator, memory_limit: float | None) -> None:
        super()._admit(comm, memory_limit)
        admit(self._core, self._scenarios, comm, memory_limit, self._presolves_leaves)

    def _own_nodes(self, comm: Communicator) -> list[Nodes]:
        """Return this rank's nodes, stage by stage. Collective."""
        require_room(self._core, self._scenarios, comm, self._memory_limit)
        return self._scenarios.nodes(deal(self._scenarios.counts[-1], comm.rank, comm.size), comm)

    def _distribute(self, comm: Communicator) -> Tree:
        stages = self._own_nodes(comm)
        batches = [stage_batch(self._core, nodes) for nodes in stages if len(nodes.paths)]
        return Tree(batches, comm, self.maximize)

    def _conclude(self, result: Result, tree: Tree) -> Result:
        assert result.root is not None
        values = result.root.values
        columns = np.flatnonzero(self._core.variable_stages == 0)
        names = [self._core.model.variable_names[column] for column in columns]
        decisions = dict(zip(names, values.tolist(), strict=True))
        counts = self._scenarios.counts
        details = {"stages": len(counts), "scenarios": counts[-1], "first_stage": decisions}
        table = largest_values("First-stage decisions", names.__getitem__, values)
        return replace(
            result, details={**result.details, **details}, _tables=[*result._tables, table]
        )


def read_smps(
    paths: Sequence[Path],
    comm: Communicator,
    *,
    sample: int | None = None,
    seed: int | None = None,
    relax_integers: bool = False,
    maximize: bool = False,
    normalize_probabilities: bool = False,
    presolve: bool = True,
) -> Problem:
    """Read a core, a time and a stoch file, in any order. Collective."""
    with comm.shared_errors():
        _check_sampling(sample, seed)
        files = find_smps_files(paths)
        mps = read_mps_file(files.core)
        if not relax_integers:
            refuse_integers(mps.model, files.core)
        if maximize and mps.model.maximize is False:
            cause = "the file asks to minimise, and --maximize overrides that"
            warnings.warn(InputWarning(cause, files.core), stacklevel=2)
        core = read_time(files.time, mps, files.core)
    random, held = read_stoch(files.stoch, core, comm)
    if normalize_probabilities:
        random = _normalized(random)
    scenarios: ScenarioTree
    if isinstance(random, ScenarioList):
        scenarios = ListedTree(core, random, held, sample, seed or 0)
    else:
        if sample is None:
            _refuse_continuous(random, files.stoch)
        scenarios = FactorTree(core, random, held, sample, seed or 0)
    if (count := scenarios.counts[-1]) > MOST_SCENARIOS:
        cause = f"{rounded_count(count)} scenarios are too many to hold in memory"
        raise InputError(f"{cause}; draw N of them with --sample N", files.stoch)
    if sample is None:
        _warn_about_sums(random, files.stoch)
    name = files.stoch.name.split(".")[0]
    return StochasticProblem(core, scenarios, maximize or bool(mps.model.maximize), name, presolve)


def _check_sampling(sample: object, seed: object) -> None:
    if sample is not None and not (
        isinstance(sample, Integral) and 1 <= int(sample) <= MOST_SCENARIOS
    ):
        raise InputError(f"--sample must be a whole number from 1 to {MOST_SCENARIOS:,}")
    if seed is not None and not isinstance(seed, Integral):
        raise InputError("--seed must be a whole number")


def _normalized(random: list[Factor] | ScenarioList) -> list[Factor] | ScenarioList:
    def scaled(probabilities: Floats) -> Floats:
        return probabilities / probabilities.sum()

    if isinstance(random, ScenarioList):
        return random._replace(probabilities=scaled(random.probabilities))
    return [replace(factor, probabilities=scaled(factor.probabilities)) for factor in random]


def _warn_about_sums(random: list[Factor] | ScenarioList, path: Path) -> None:
    if isinstance(random, ScenarioList):
        sums = [(random.probabilities.sum(), "the scenarios", random.line)]
    else:
        sums = [(factor.probabilities.sum(), factor.name, factor.line) for factor in random]
    total, name, line = max(sums, key=lambda each: abs(each[0] - 1.0), default=(1.0, "", 0))
    if abs(total - 1.0) > _SUM_TOLERANCE:
        cause = (
            f"the probabilities of {name} sum to {total:.10g} and are used as written; "
            "--normalize-probabilities rescales them"
        )
        warnings.warn(InputWarning(cause, path, line), stacklevel=3)


def _refuse_continuous(factors: Sequence[Factor], path: Path) -> None:
    for factor in factors:
        if factor.law != "DISCRETE":
            cause = f"{factor.name} has a continuous distribution; draw N scenarios with --sample N"
            raise InputError(cause, path, factor.line)
