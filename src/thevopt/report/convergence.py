"""Plots of how fast several methods converge, for the terminal and as a picture."""

from __future__ import annotations

import math
import string
from collections.abc import Mapping, Sequence
from pathlib import Path

from thevopt.report.pictures import save_figure

#: By method, for each iteration: its number, its seconds and its error.
Curves = Mapping[str, Sequence[tuple[int, float, float]]]

#: The powers of ten between which errors are drawn. Those beyond are drawn on the edge.
_SMALLEST, _LARGEST = -8, 1
_LABEL = "gap, or largest residual"


def text(curves: Curves, width: int = 72) -> str:
    """Draw error against iteration, both on logarithmic axes, with one letter for each method."""
    drawn = _finite(curves)
    last = max((number for curve in drawn.values() for number, *_ in curve), default=1)
    grid = [[" "] * width for _ in range(2 * (_LARGEST - _SMALLEST) + 1)]
    letters = dict(zip(drawn, string.ascii_lowercase, strict=False))
    for name, curve in drawn.items():
        for number, _, error in curve:
            row = grid[round(2 * (_LARGEST - math.log10(error)))]
            column = round((width - 1) * math.log(number) / math.log(max(last, 2)))
            row[column] = letters[name] if row[column] in (" ", letters[name]) else "*"
    labels = [f"1e{_LARGEST - k // 2}" if k % 2 == 0 else "" for k in range(len(grid))]
    lines = [f"{a:>5} |{''.join(row)}".rstrip() for a, row in zip(labels, grid, strict=True)]
    axis = f"{'':7}1{'iteration (logarithmic)':^{width - 7}}{max(last, 2):>6}"
    legend = [f"{'':7}{letter} {name}" for name, letter in letters.items()]
    return "\n".join([_LABEL.capitalize(), *lines, f"{'':6}+{'-' * width}", axis, *legend])


def save(curves: Curves, path: Path) -> None:
    """Draw error against iteration and against time. Not collective."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    by_iteration, by_time = figure.subplots(1, 2, sharey=True)
    for name, curve in _finite(curves).items():
        numbers, seconds, errors = zip(*curve, strict=True)
        by_iteration.loglog(numbers, errors, marker=".", markersize=3, label=name)
        by_time.loglog(seconds, errors, marker=".", markersize=3)
    by_iteration.set(xlabel="iteration", ylabel=_LABEL)
    by_time.set(xlabel="seconds")
    if by_iteration.lines:
        by_iteration.legend(fontsize="small")
    save_figure(figure, path)


def _finite(curves: Curves) -> Curves:
    """Keep the iterations that have an error, and move that into the range of the axes."""
    kept = {
        name: [
            (number, seconds, min(max(error, 10.0**_SMALLEST), 10.0**_LARGEST))
            for number, seconds, error in curve
            if number > 0 and math.isfinite(error)
        ]
        for name, curve in curves.items()
    }
    return {name: curve for name, curve in kept.items() if curve}
