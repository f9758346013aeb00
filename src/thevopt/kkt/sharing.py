"""Which factorisations several ranks share through MUMPS. docs/kkt.md has the measurements."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from thevopt.factor.symbolic import Plan
from thevopt.kkt.cliques import own_cliques
from thevopt.parallel import petsc
from thevopt.problem.tree import Tree

#: MUMPS needs this many ranks to overtake the kernel on one.
_LEAST_RANKS = 4
#: From this many multiply-adds, a factorisation repays MUMPS's messages and loading PETSc.
_LEAST_FLOPS = 5e9


@dataclass(frozen=True)
class Team:
    """The ranks that factor one block. The first owns it, and the others have no blocks."""

    ranks: list[int]
    batch: int
    depth: int
    size: int
    ports: int
    flops: float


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
    comm = tree.comm
    least_ranks, least_flops = (2, 0.0) if factor == "mumps" else (_LEAST_RANKS, _LEAST_FLOPS)
    if factor == "kernel" or comm.size < least_ranks or not comm.any(not tree.batches):
        return []
    batches, links = tree.batches, tree.links
    own = [
        Team(
            [comm.rank], b, batches[b].depth, len(plan.fields["signs"]), links[b].ports, plan.flops
        )
        for b, plan in plans.items()
        if batches[b].count == 1 and plan.flops > least_flops
    ]
    offers = comm.allgather((not batches, own))
    idle = [rank for rank, (free, _) in enumerate(offers) if free]
    candidates = [team for _, each in offers for team in each]
    while candidates and idle:
        slowest = max(candidates, key=lambda team: team.flops / len(team.ranks))
        needed = max(1, least_ranks - len(slowest.ranks))
        if needed > len(idle):
            break
        slowest.ranks.extend(idle.pop() for _ in range(needed))
    found = [team for team in candidates if len(team.ranks) > 1]
    return found if found and petsc.has_mumps(comm) else []
