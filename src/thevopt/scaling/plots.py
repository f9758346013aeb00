"""Pictures of a study. Measurements and predictions never share one."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from thevopt.formats.text import atomic_writer
from thevopt.parallel.timing import PHASES
from thevopt.scaling.model import Prediction
from thevopt.scaling.points import Point, curves

#: A field of a point, its axis label, and whether its scale is logarithmic.
_MEASURED = (
    ("total", "time with reading (s)", True),
    ("speedup", "speed-up of the solve phase", False),
    ("efficiency", "efficiency of the solve phase", False),
    ("memory_mb", "memory of the largest rank (MB)", False),
    ("imbalance", "imbalance (slowest rank / mean)", False),
)
_PREDICTED = (
    ("predicted_seconds", "predicted time (s)", True),
    ("predicted_efficiency", "predicted efficiency", False),
    ("predicted_memory_mb", "predicted memory per rank (MB)", False),
)
_IDEAL: dict[str, Any] = {"color": "0.6", "linestyle": ":", "zorder": 1}


def plot_measured(points: Sequence[Point], weak: bool, path: Path) -> None:
    figure = Figure(figsize=(12, 6.5), layout="constrained")
    marked = "; crosses have more ranks than cores" * any(p.oversubscribed for p in points)
    figure.suptitle(f"{'Weak' if weak else 'Strong'} scaling, measured{marked}")
    panels = figure.subplots(2, 3).ravel()
    counts = sorted({point.ranks for point in points})
    for axes, (name, label, logarithmic) in zip(panels, _MEASURED, strict=False):
        for index, curve in enumerate(curves(points)):
            title = f"size {curve[0].size:,}{' per rank' * weak}" if curve[0].size else None
            for crowded, style in ((False, "o-"), (True, "x")):
                part = [point for point in curve if point.oversubscribed == crowded]
                ranks, values = [p.ranks for p in part], [getattr(p, name) for p in part]
                axes.plot(ranks, values, style, color=f"C{index}", label=None if crowded else title)
        if name == "speedup":
            axes.plot(counts, [count / counts[0] for count in counts], **_IDEAL)
        elif name in ("efficiency", "imbalance"):
            axes.axhline(1.0, **_IDEAL)
        _label(axes, counts, label, logarithmic)
    if points[0].size:
        panels[0].legend()
    _split(panels[-1], curves(points)[-1])
    _save(figure, path)


def plot_predicted(predictions: Sequence[Prediction], measured_ranks: int, path: Path) -> None:
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    figure.suptitle(f"Prediction, not measurement: fitted to runs on up to {measured_ranks} ranks")
    counts = [prediction.ranks for prediction in predictions]
    for axes, (name, label, logarithmic) in zip(figure.subplots(1, 3), _PREDICTED, strict=True):
        axes.plot(counts, [getattr(each, name) for each in predictions], "--", color="C3")
        _label(axes, counts[::2], label, logarithmic)
    _save(figure, path)


def _split(axes: Any, curve: Sequence[Point]) -> None:
    names = [f"{point.ranks}{' (x)' * point.oversubscribed}" for point in curve]
    below = [0.0] * len(curve)
    for phase in PHASES:
        seconds = [getattr(point, phase) for point in curve]
        axes.bar(names, seconds, bottom=below, label=phase)
        below = [a + b for a, b in zip(below, seconds, strict=True)]
    rest = [max(point.solve - used, 0.0) for point, used in zip(curve, below, strict=True)]
    axes.bar(names, rest, bottom=below, label="vector work, analysis", color="0.7")
    axes.set(xlabel="ranks", ylabel="solve phase on rank 0, largest size (s)")
    axes.set_ylim(0.0, 1.4 * max(point.solve for point in curve))
    axes.legend(fontsize="small", ncols=2)


def _label(axes: Any, counts: Sequence[int], label: str, logarithmic: bool) -> None:
    axes.set_xscale("log", base=2)
    axes.set_xticks(counts, [str(count) for count in counts])
    axes.set(xlabel="ranks", ylabel=label)
    axes.grid(alpha=0.3)
    if logarithmic:
        axes.set_yscale("log")
    else:
        axes.set_ylim(0.0, 1.1 * axes.get_ylim()[1])


def _save(figure: Figure, path: Path) -> None:
    with atomic_writer(path, binary=True) as stream:
        figure.savefig(stream, format="png", dpi=90)
