"""Which factorisations several ranks share. docs/kkt.md has the measurements."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from thevopt.factor.symbolic import Plan
from thevopt.kkt.cliques import own_cliques
from thevopt.parallel import petsc
from thevopt.problem.tree import Tree

#: From this many multiply-adds, MUMPS on 2 ranks is about level with the kernel on one.
_LEAST_FLOPS = 5e10
#: So it is given at least twice as many.
_LEAST_RANKS = 4
#: Forming, dealing and collecting one entry of a shared tail, in the kernel's multiply-adds.
_COST_PER_TAIL_ENTRY = 650.0
#: A tail is stored as a dense matrix, so its first column must be at least this full.
_LEAST_DENSITY = 0.5
#: The estimate is rough, so sharing must promise this share of the whole factorisation.
_LEAST_SAVING = 0.05


@dataclass(frozen=True)
class Team:
    """The ranks that factor one block. The first owns it, and the others have no blocks."""

    ranks: list[int]
    batch: int
    depth: int
    size: int
    ports: int
    flops: float
    least_ranks: int
    #: The unknowns at the end of the order that the team factors as a dense matrix. With none,
    #: MUMPS factors the whole block.
    tail: int = 0


def distributes_master(tree: Tree, factor: str) -> bool:
    """Tell whether all ranks should share the master. Collective."""
    comm = tree.comm
    if comm.size == 1 or not tree.sizes.ports or factor == "kernel":
        return False
    if factor == "mumps":
        return True
    if comm.size < _LEAST_RANKS or tree.sizes.ports**3 / 6 < _LEAST_FLOPS:
        return False
    # An equivalent is dense, and most ports are shared by two blocks or by all.
    cubes = [len(each) ** 3 / 6 for j in tree.level(0) for each in own_cliques(tree, j)]
    flops = min(comm.sum(sum(cubes)), tree.sizes.ports**3 / 6)
    return flops >= _LEAST_FLOPS and petsc.has_mumps(comm)


def teams(tree: Tree, plans: Mapping[int, Plan], factor: str) -> list[Team]:
    """Give the ranks without blocks to the largest factorisations. Collective."""
    comm, forced = tree.comm, factor == "mumps"
    if factor == "kernel" or comm.size == 1 or not comm.any(not tree.batches):
        return []
    if not forced and tree.depths == 1 and (team := comm.share(_tail_team(plans, comm.size))):
        return [team]
    own = [
        _alone(tree, index, plan, forced)
        for index, plan in plans.items()
        if tree.batches[index].count == 1 and plan.flops > (0.0 if forced else _LEAST_FLOPS)
    ]
    offers = comm.allgather((not tree.batches, own))
    idle = [rank for rank, (free, _) in enumerate(offers) if free]
    candidates = [team for _, each in offers for team in each]
    while candidates and idle:
        slowest = max(candidates, key=lambda team: team.flops / len(team.ranks))
        needed = max(1, slowest.least_ranks - len(slowest.ranks))
        if needed > len(idle):
            break
        slowest.ranks.extend(idle.pop() for _ in range(needed))
    found = [team for team in candidates if len(team.ranks) > 1]
    return found if found and petsc.has_mumps(comm) else []


def _tail_team(plans: Mapping[int, Plan], ranks: int) -> Team | None:
    """Find the tail of the root's factor whose sharing saves the most time, if any does."""
    if not plans:
        return None
    plan = plans[0]
    firsts, heights = plan.fields["firsts"][:-1], plan.fields["heights"].astype(float)
    size, widths = len(plan.positions), np.diff(firsts)
    tails = size - firsts[:-1].astype(float)
    alone = np.cumsum((heights**3 - (heights - widths) ** 3)[::-1])[::-1] / 6
    savings = alone - tails**3 / (6 * ranks) - _COST_PER_TAIL_ENTRY * tails**2 / 2
    savings[heights < _LEAST_DENSITY * tails] = 0.0
    if not savings.max(initial=0.0) > _LEAST_SAVING * plan.flops:
        return None
    return Team(list(range(ranks)), 0, 0, size, 0, plan.flops, 2, int(tails[savings.argmax()]))


def _alone(tree: Tree, index: int, plan: Plan, forced: bool) -> Team:
    size, ports = len(plan.fields["signs"]), tree.links[index].ports
    least = 2 if forced else _LEAST_RANKS
    return Team([tree.comm.rank], index, tree.batches[index].depth, size, ports, plan.flops, least)
