"""The figures of a study: one point for each size and rank count."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from thevopt.parallel.timing import PHASES
from thevopt.scaling.study import Run, Study


@dataclass(frozen=True)
class Point:
    """The repeat with the median solve time. Times are in seconds."""

    size: int | None
    ranks: int
    cores: int
    #: More ranks than cores: the times then say nothing about scaling.
    oversubscribed: bool
    status: str
    objective: float | None
    unknowns: int
    blocks: int
    iterations: int
    total: float
    solve: float
    factoring: float
    reduction: float
    master: float
    solves: float
    imbalance: float
    #: On the largest rank.
    memory_mb: float
    #: Of the solve phase, against the fewest ranks of this size. In a weak study it is scaled.
    speedup: float = 1.0
    efficiency: float = 1.0
    #: Of one iteration, as a larger problem may need more of them.
    iteration_efficiency: float = 1.0

    @property
    def per_iteration(self) -> float:
        return self.solve / max(self.iterations, 1)


def points(study: Study, runs: Iterable[Run]) -> list[Point]:
    repeats: dict[tuple[int | None, int], list[Point]] = {}
    for run in runs:
        if (result := study.result(run)) is not None:
            repeats.setdefault((run.size, run.ranks), []).append(_point(run, result))
    medians = [
        sorted(each, key=lambda p: p.solve)[(len(each) - 1) // 2] for each in repeats.values()
    ]
    return [_compared(point, curve[0], study.weak) for curve in curves(medians) for point in curve]


def curves(found: Sequence[Point]) -> list[list[Point]]:
    """Group points by size, each group by rising rank count."""
    groups: dict[int | None, list[Point]] = {}
    for point in sorted(found, key=lambda point: (point.size or 0, point.ranks)):
        groups.setdefault(point.size, []).append(point)
    return list(groups.values())


def _point(run: Run, result: dict[str, Any]) -> Point:
    return Point(
        size=run.size,
        oversubscribed=result["ranks"] > result["cores"],
        unknowns=result["variables"] + result["constraints"],
        memory_mb=max(result["peak_memory_mb"]),
        **{name: result["seconds"][name] for name in ("total", "solve", *PHASES)},
        **{name: result[name] for name in ("ranks", "cores", "status", "objective")},
        **{name: result[name] for name in ("blocks", "iterations", "imbalance")},
    )


def _compared(point: Point, base: Point, weak: bool) -> Point:
    growth = point.ranks / base.ranks
    ideal = 1.0 if weak else growth
    efficiency = base.solve / point.solve / ideal
    return replace(
        point,
        speedup=efficiency * growth,
        efficiency=efficiency,
        iteration_efficiency=base.per_iteration / point.per_iteration / ideal,
    )
