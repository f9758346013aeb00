"""A model of time and memory, fitted to a study's runs.

With `n` unknowns in `B` blocks on `p` ranks, the busiest rank holds `s = n ceil(B / p) / B`.

    blocks, per iteration   a s + b + c log2(p) + d s [p > 1]    d: shared memory bus, waiting
    master, per iteration   e + f n
    iterations              g + h log(n)
    reading and set-up      i + j s + k n
    memory of a rank        l + m s + o [p > 1] + q n            o: the MPI library

No coefficient is negative. Terms that the runs cannot tell from earlier ones are left out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats
from thevopt.scaling.points import Point

MOST_RANKS = 4096
#: The recommendation is the most ranks that keep this efficiency: beyond it, cores mostly wait.
WORTHWHILE_EFFICIENCY = 0.7
#: A term is kept if this much of it, relatively, is not a combination of the earlier ones.
_INDEPENDENCE = 0.02


@dataclass(frozen=True)
class Shape:
    """What the model knows of a run."""

    unknowns: float
    blocks: float
    ranks: int

    @property
    def share(self) -> float:
        return self.unknowns * math.ceil(self.blocks / self.ranks) / self.blocks


Terms = Callable[[Shape], Sequence[float]]
_LAWS: dict[str, tuple[Terms, Callable[[Point], float]]] = {
    "blocks": (
        lambda x: (x.share, 1.0, math.log2(x.ranks), x.share * (x.ranks > 1)),
        lambda point: (point.solve - point.master) / max(point.iterations, 1),
    ),
    "master": (lambda x: (1.0, x.unknowns), lambda point: point.master / max(point.iterations, 1)),
    "iterations": (lambda x: (1.0, math.log(x.unknowns)), lambda point: max(point.iterations, 1)),
    "start": (lambda x: (1.0, x.share, x.unknowns), lambda point: point.total - point.solve),
    "memory": (lambda x: (1.0, x.share, x.ranks > 1, x.unknowns), lambda point: point.memory_mb),
}


@dataclass(frozen=True)
class Prediction:
    ranks: int
    unknowns: int
    predicted_seconds: float
    predicted_efficiency: float
    predicted_memory_mb: float


@dataclass(frozen=True)
class Check:
    """A measured run beside what a model that never saw its size predicts."""

    unknowns: int
    ranks: int
    seconds: float
    predicted_seconds: float
    memory_mb: float
    predicted_memory_mb: float


class CostModel:
    def __init__(self, measured: Sequence[Point]) -> None:
        self.coefficients = {
            name: _fit([terms(_shape(point)) for point in measured], list(map(value, measured)))
            for name, (terms, value) in _LAWS.items()
        }

    def seconds(self, shape: Shape) -> float:
        iteration = self._law("blocks", shape) + self._law("master", shape)
        return self._law("start", shape) + self._law("iterations", shape) * iteration

    def memory_mb(self, shape: Shape) -> float:
        return self._law("memory", shape)

    def sweep(self, like: Point, weak: bool) -> list[Prediction]:
        """Predict a point's problem, or in a weak study its load per rank, on 1, 2, 4 ... ranks."""
        shapes = []
        for ranks in (2**power for power in range(MOST_RANKS.bit_length())):
            growth = ranks / like.ranks if weak else 1.0
            shapes.append(Shape(like.unknowns * growth, max(round(like.blocks * growth), 1), ranks))
        alone = self.seconds(shapes[0])
        return [
            Prediction(
                shape.ranks,
                round(shape.unknowns),
                self.seconds(shape),
                alone / self.seconds(shape) / (1 if weak else shape.ranks),
                self.memory_mb(shape),
            )
            for shape in shapes
        ]

    def _law(self, name: str, shape: Shape) -> float:
        return float(np.dot(_LAWS[name][0](shape), self.coefficients[name]))


def usable(measured: Sequence[Point]) -> list[Point]:
    """Return the points that a model may learn from; none unless they have two rank counts."""
    sound = [point for point in measured if point.status == "optimal" and not point.oversubscribed]
    return sound if len({point.ranks for point in sound}) > 1 else []


def recommended_ranks(predictions: Sequence[Prediction]) -> int:
    return max(p.ranks for p in predictions if p.predicted_efficiency >= WORTHWHILE_EFFICIENCY)


def held_out(measured: Sequence[Point]) -> list[Check]:
    """Predict the largest size from the others, if there are two or more of them."""
    sizes = sorted({point.size or 0 for point in measured})
    smaller = usable([point for point in measured if point.size != sizes[-1]])
    if len(sizes) < 3 or not smaller:
        return []
    model = CostModel(smaller)
    return [
        Check(
            point.unknowns,
            point.ranks,
            point.total,
            model.seconds(_shape(point)),
            point.memory_mb,
            model.memory_mb(_shape(point)),
        )
        for point in measured
        if point.size == sizes[-1]
    ]


def _shape(point: Point) -> Shape:
    return Shape(max(point.unknowns, 1), max(point.blocks, 1), point.ranks)


def _fit(terms: Sequence[Sequence[float]], values: Sequence[float]) -> Floats:
    """Minimise the relative errors."""
    from scipy.optimize import nnls

    coefficients = np.zeros(len(terms[0]))
    if not max(values) > 0.0:
        return coefficients
    scale = np.maximum(values, 1e-3 * max(values))
    matrix = np.array(terms, dtype=float) / scale[:, None]
    lengths = np.linalg.norm(matrix, axis=0)
    kept: list[int] = []
    for column in np.flatnonzero(lengths).tolist():
        trial = [*kept, column]
        if np.linalg.matrix_rank(matrix[:, trial] / lengths[trial], _INDEPENDENCE) == len(trial):
            kept = trial
    coefficients[kept] = nnls(matrix[:, kept] / lengths[kept], values / scale)[0] / lengths[kept]
    return coefficients
