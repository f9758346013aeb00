"""Refusing a scenario tree that cannot fit, before any of it is built."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from thevopt.formats.smps_core import Core
from thevopt.models.scenario_batches import stage_batch
from thevopt.models.scenario_tree import ScenarioTree, rounded_count
from thevopt.parallel.comm import Communicator
from thevopt.parallel.dealing import deal
from thevopt.parallel.memory import BYTES_PER_UNKNOWN, needs, require_memory, shortage
from thevopt.problem.tree import Tree

#: A node's path, weight and links, with what it takes to work them out.
_BYTES_PER_NODE = 100
#: A random value is in the tree's table, in a batch, and in its scaled or presolved copy.
_BYTES_PER_VALUE = 24
#: The leaves of the miniature tree, which are enough to fill the kernel's lanes many times.
_MINIATURE_LEAVES = 512


def require_room(
    core: Core, scenarios: ScenarioTree, comm: Communicator, limit_mb: float | None
) -> None:
    """Refuse a tree whose own tables do not fit, whatever it is built for. Collective."""
    if shortage(needs(comm, _tree_bytes(core, scenarios) / comm.size, 0.0, limit_mb)):
        _refuse(core, scenarios, comm, limit_mb, presolve=False)


def admit(
    core: Core, scenarios: ScenarioTree, comm: Communicator, limit_mb: float | None, presolve: bool
) -> None:
    """Refuse a solve that could run out of memory before its method checks that. Collective."""
    stages = np.concatenate([core.variable_stages, core.constraint_stages])
    unknowns = float(np.array(scenarios.counts)[stages].sum(dtype=float))
    rough = _tree_bytes(core, scenarios) + BYTES_PER_UNKNOWN * unknowns
    if shortage(needs(comm, rough / comm.size, 0.0, limit_mb)):
        _refuse(core, scenarios, comm, limit_mb, presolve)


def _tree_bytes(core: Core, scenarios: ScenarioTree) -> float:
    counts = np.array(scenarios.counts, float)
    values = counts[core.stages(scenarios.targets)].sum()
    return float(_BYTES_PER_NODE * counts.sum() + _BYTES_PER_VALUE * values)


def _refuse(
    core: Core, scenarios: ScenarioTree, comm: Communicator, limit_mb: float | None, presolve: bool
) -> None:
    """Scale up the analysis of the tree's first leaves, and refuse if that does not fit either."""
    from thevopt.kkt.estimate import estimate
    from thevopt.presolve.batches import presolve_batch

    count = scenarios.counts[-1]
    leaves = range(min(count, _MINIATURE_LEAVES))
    batches = [stage_batch(core, nodes) for nodes in scenarios.nodes(leaves, comm)]
    if presolve and len(batches) > 1 and not len(batches[-1].hessian):
        batches[-1] = (presolve_batch(batches[-1]) or batches[-1:])[0]
    with closing(Tree(batches, Communicator())) as miniature:
        small = estimate(miniature)
    each = (small.bytes - small.fixed_bytes) / len(leaves) + _tree_bytes(core, scenarios) / count
    own = small.fixed_bytes + each * len(deal(count, comm.rank, comm.size))
    advice = f", or --sample N with fewer than these {rounded_count(count)} scenarios"
    require_memory(comm, own, small.fixed_bytes, limit_mb, advice)
