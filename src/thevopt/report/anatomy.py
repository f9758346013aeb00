"""What `thevopt inspect` finds: the levels of a tree, and each rank's share of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from thevopt.kkt.estimate import estimate
from thevopt.parallel.memory import needs, shortage
from thevopt.problem.result import Table
from thevopt.problem.tree import Sizes, Tree

#: With more ranks than this, the table shows only the lightest and the heaviest.
_SHOWN_RANKS = 16


@dataclass(frozen=True)
class Level:
    """The blocks at one depth. Each pair is the least and the most that one of them has."""

    depth: int
    blocks: int
    variables: tuple[int, int]
    constraints: tuple[int, int]
    ports: tuple[int, int]


@dataclass(frozen=True)
class Share:
    """One rank's part. Its work and memory are estimates for the Thevenin solver."""

    rank: int
    blocks: int
    unknowns: int
    flops: float
    memory_mb: float


@dataclass(frozen=True)
class Anatomy:
    sizes: Sizes
    levels: Sequence[Level]
    shares: Sequence[Share]
    #: Why the solve would not fit, if it would not.
    shortage: str | None

    @property
    def imbalance(self) -> float:
        """The busiest rank's work over the mean."""
        work = [share.flops for share in self.shares]
        return max(work) * len(work) / sum(work) if sum(work) else 1.0

    @property
    def memory_mb(self) -> float:
        return sum(share.memory_mb for share in self.shares)

    def figures(self) -> dict[str, Any]:
        return {
            **asdict(self.sizes),
            "ranks": len(self.shares),
            "imbalance": self.imbalance,
            "estimated_memory_mb": [share.memory_mb for share in self.shares],
            "fits": self.shortage is None,
            "levels": list(map(asdict, self.levels)),
            "shares": list(map(asdict, self.shares)),
        }

    def tables(self) -> list[Table]:
        levels: list[list[str | float]] = [
            [each.depth, each.blocks, *map(_span, (each.variables, each.constraints, each.ports))]
            for each in self.levels
        ]
        shares = self.shares
        if len(shares) > _SHOWN_RANKS:
            shares = [pick(shares, key=lambda share: share.flops) for pick in (min, max)]
        ranks: list[list[str | float]] = [
            [
                each.rank,
                each.blocks,
                each.unknowns,
                f"{each.flops / 1e6:,.1f}",
                round(each.memory_mb),
            ]
            for each in shares
        ]
        title = f"Ranks, estimated: imbalance {self.imbalance:.2f}, {self.memory_mb:,.0f} MB in all"
        return [
            Table("Levels", ("depth", "blocks", "variables", "constraints", "ports"), levels),
            Table(title, ("rank", "blocks", "unknowns", "Mflop per factorisation", "MB"), ranks),
        ]


def examine(tree: Tree) -> Anatomy:
    """Describe a tree. Collective."""
    comm, cost = tree.comm, estimate(tree)
    memory = needs(comm, cost.bytes, cost.fixed_bytes)
    blocks = sum(batch.count for batch in tree.batches if batch.depth or tree.depths == 1)
    unknowns = sum(batch.count * batch.size for batch in tree.batches)
    own = Share(
        comm.rank, blocks, unknowns, float(cost.flops), round(memory[comm.rank].megabytes, 1)
    )
    local = [
        Level(
            batch.depth,
            batch.count,
            *((n, n) for n in (batch.variables, batch.constraints, link.ports)),
        )
        for batch, link in zip(tree.batches, tree.links, strict=True)
    ]
    levels = _merged([level for some in comm.allgather(_merged(local)) for level in some])
    return Anatomy(tree.sizes, levels, comm.allgather(own), shortage(memory))


def _merged(levels: Sequence[Level]) -> list[Level]:
    """Combine the entries of each depth."""
    groups: dict[int, list[Level]] = {}
    for level in sorted(levels, key=lambda level: level.depth):
        groups.setdefault(level.depth, []).append(level)

    def extremes(group: Sequence[Level], name: str) -> tuple[int, int]:
        ends = [end for level in group for end in getattr(level, name)]
        return min(ends), max(ends)

    return [
        Level(
            depth,
            sum(level.blocks for level in group),
            *(extremes(group, name) for name in ("variables", "constraints", "ports")),
        )
        for depth, group in groups.items()
    ]


def _span(ends: tuple[int, int]) -> str | float:
    return ends[0] if ends[0] == ends[1] else f"{ends[0]}-{ends[1]}"
