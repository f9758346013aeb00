"""Which factorisations several ranks share through MUMPS. docs/kkt.md has the measurements."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from thevopt.factor.symbolic import Plan
from thevopt.kkt.cliques import own_cliques
from thevopt.parallel import petsc
from thevopt.problem.tree import Tree

#: From this many multiply-adds, MUMPS on one rank is as fast as the kernel on a definite block.
_LEAST_FLOPS = 1.5e10
#: There a second rank is enough. With ports or pivoting MUMPS starts 2 to 3 times behind.
_LEAST_RANKS_IF_DEFINITE, _LEAST_RANKS = 2, 4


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


def _alone(tree: Tree, index: int, plan: Plan, forced: bool) -> Team:
    signs, ports = plan.fields["signs"], tree.links[index].ports
    easy = forced or (not ports and (signs > 0).all())
    least = _LEAST_RANKS_IF_DEFINITE if easy else _LEAST_RANKS
    depth = tree.batches[index].depth
    return Team([tree.comm.rank], index, depth, len(signs), ports, plan.flops, least)
