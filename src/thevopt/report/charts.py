"""Charts as inline SVG. Every text that is given is escaped here."""

from __future__ import annotations

import base64
import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Floats

#: Okabe and Ito's colours, which colour-blind readers can tell apart, and a grey.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#9aa3ad")
_HEAT = np.array([(255, 247, 214), (253, 190, 90), (232, 98, 46), (160, 24, 72), (48, 10, 70)])
_WIDTH, _HEIGHT = 480, 300
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 22, 14, 44
_BAR_HEIGHT = 20
#: What the label of the vertical axis needs to the left of its ticks.
_BESIDE_TICKS = 28
#: The mean width of a character in a label, and the longest label beside a bar.
_LETTER, _LABEL_LETTERS = 6.8, 24
#: A line keeps at most this many points, and shows them singly up to the second count.
_LINE_POINTS, _MARKED_POINTS = 1000, 60


@dataclass(frozen=True)
class _Axis:
    """A linear map from values to pixels, and the values that get a label."""

    low: float
    high: float
    start: float
    end: float
    ticks: Mapping[float, str]

    def __call__(self, value: float) -> float:
        share = (value - self.low) / (self.high - self.low)
        return round(self.start + share * (self.end - self.start), 1)


def line_chart(
    series: Mapping[str, tuple[ArrayLike, ArrayLike]],
    x_label: str,
    y_label: str,
    *,
    logarithmic: bool = False,
) -> str:
    """Draw lines over whole numbers. Points that an axis cannot show are left out."""
    lines = {name: _drawable(*points, logarithmic) for name, points in series.items()}
    lines = {name: points for name, points in lines.items() if len(points)}
    if not lines:
        return ""
    every = np.vstack(list(lines.values()))
    y = (_decades if logarithmic else _axis)(every[:, 1], _HEIGHT - _BOTTOM, _TOP)
    left = max(_LEFT, _BESIDE_TICKS + _LETTER * max(map(len, y.ticks.values()), default=0))
    x = _axis(every[:, 0], left, _WIDTH - _RIGHT, whole=True)
    shapes = [_frame(x, y, x_label, y_label)]
    for points, colour in zip(lines.values(), COLOURS, strict=False):
        places = [(x(a), y(b)) for a, b in points.tolist()]
        path = " ".join(f"{a},{b}" for a, b in places)
        shapes.append(f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>')
        if len(places) <= _MARKED_POINTS:
            shapes += [f'<circle cx="{a}" cy="{b}" r="2.5" fill="{colour}"/>' for a, b in places]
    key = legend(dict(zip(lines, COLOURS, strict=False))) if list(lines) != [y_label] else ""
    return _svg(shapes, f"{y_label} against {x_label}") + key


def histogram(edges: Floats, heights: Floats, x_label: str, y_label: str, mean: float) -> str:
    """Draw one bar between each two edges, and a line at the mean."""
    x = _axis(edges, _LEFT, _WIDTH - _RIGHT)
    y = _axis([0.0, heights.max()], _HEIGHT - _BOTTOM, _TOP + 10)
    shapes = [_frame(x, y, x_label, y_label)]
    for left, right, height in zip(edges[:-1], edges[1:], heights, strict=True):
        if height > 0:
            # A rare, costly scenario must still be seen.
            top = min(y(height), y(0) - 1.5)
            note = f"{left:.6g} to {right:.6g}: {height:.3g}"
            shapes.append(_box(x(left), top, x(right) - x(left) - 0.6, y(0) - top, 0, note))
    shapes.append(f'<path d="M{x(mean)} {y(0)}V{_TOP + 4}" class="mark"/>')
    shapes.append(_text(x(mean), _TOP, "mean", "middle"))
    return _svg(shapes, f"{y_label} by {x_label}")


def bar_chart(
    labels: Sequence[str], parts: Mapping[str, ArrayLike], x_label: str, mark: float | None = None
) -> str:
    """Draw one horizontal bar for each label, with its parts end to end."""
    lengths = np.array(list(parts.values()), np.float64)
    lengths = np.where(np.isfinite(lengths), lengths, 0.0)
    ends = np.cumsum(lengths, axis=0)
    shown = [_shortened(label) for label in labels]
    left, bottom = 14 + _LETTER * max(map(len, shown)), _TOP + _BAR_HEIGHT * len(labels)
    x = _axis([0.0, ends.min(), ends.max(), mark or 0.0], left, _WIDTH - _RIGHT)
    shapes = [_frame(x, _Axis(0, 1, bottom, _TOP, {}), x_label, "")]
    for row, label in enumerate(labels):
        top = _TOP + _BAR_HEIGHT * row
        shapes.append(_text(left - 6, top + 14, shown[row], "end"))
        for part, name in enumerate(parts):
            a, b = sorted((x(ends[part, row] - lengths[part, row]), x(ends[part, row])))
            note = f"{label}, {name}: {lengths[part, row]:.6g}"
            shapes.append(_box(a, top + 3, b - a, _BAR_HEIGHT - 6, part, note))
    if mark is not None:
        shapes.append(f'<path d="M{x(mark)} {bottom}V{_TOP}" class="mark"/>')
    used = {n: c for n, c, some in zip(parts, COLOURS, lengths, strict=False) if some.any()}
    return _svg(shapes, x_label, bottom + _BOTTOM) + (legend(used) if len(parts) > 1 else "")


def heat_map(cells: Floats, extent: Sequence[float], label: str) -> str:
    """Colour cells from their least value to their greatest. Row 0 is lowest, and NaN is empty."""
    known = cells[np.isfinite(cells)]
    if not len(known):
        return ""
    width, height = extent[1] - extent[0], extent[3] - extent[2]
    # The true shape, unless that would be a sliver.
    shape = min(max(height / width, 0.25), 4.0)
    across, down = 310 * min(1.0, 1 / shape), 310 * min(1.0, shape)
    x = _axis(extent[:2], _LEFT, _LEFT + across, exact=True)
    y = _axis(extent[2:], _TOP + down, _TOP, exact=True)
    scale = _axis(known, _TOP + down, _TOP, exact=True)
    bar = _LEFT + across + 14
    shapes = [
        _frame(x, y, "x", "y"),
        _image((cells[::-1] - scale.low) / (scale.high - scale.low), _LEFT, across, down),
        _image(np.linspace(1.0, 0.0, 64)[:, None], bar, 12, down),
        *(_text(bar + 17, scale(at) + 4, text, "start") for at, text in scale.ticks.items()),
        _text(bar + 6, _TOP + down + 36, label, "middle"),
    ]
    return _svg(shapes, f"map of {label}", _TOP + down + _BOTTOM)


def legend(colours: Mapping[str, str]) -> str:
    entries = (
        f'<span><i style="background:{colour}"></i>{escape(name)}</span>'
        for name, colour in colours.items()
    )
    return f'<p class="legend">{"".join(entries)}</p>'


def _drawable(x: ArrayLike, y: ArrayLike, logarithmic: bool) -> Floats:
    points = np.column_stack([x, y]).astype(np.float64)
    with np.errstate(all="ignore"):
        if logarithmic:
            points[:, 1] = np.log10(points[:, 1])
        # The difference of two values must be finite too.
        points = points[np.abs(points[:, 1]) < 1e300]
    kept = np.linspace(0, len(points) - 1, min(len(points), _LINE_POINTS))
    return points[kept.round().astype(np.int64)]


def _axis(
    values: ArrayLike, start: float, end: float, *, whole: bool = False, exact: bool = False
) -> _Axis:
    """Cover some values with round ticks. Unless `exact` or `whole`, end on ticks."""
    low, high = float(np.min(values)), float(np.max(values))
    if high - low <= max(1e-9 * max(abs(low), abs(high)), 1e-100):
        margin = 1.0 if whole else 0.01 * abs(low) if abs(low) > 1e-90 else 1.0
        low, high = low - margin * (low != 0.0), high + margin
    axis = _Axis(low, high, start, end, {})
    for most in (7, 5, 3, 2):
        power = 10.0 ** math.floor(math.log10((high - low) / most))
        step = next(power * k for k in (1, 2, 5, 10, 20) if power * k * most >= high - low)
        step = max(step, 1.0) if whole else step
        if exact or whole:
            counts, ends = range(math.ceil(low / step), math.floor(high / step) + 1), (low, high)
        else:
            counts = range(math.floor(low / step), math.ceil(high / step) + 1)
            ends = (counts[0] * step, counts[-1] * step)
        size = max(abs(low), abs(high))
        axis = _Axis(*ends, start, end, {k * step: _tick(k * step, step, size) for k in counts})
        room = _LETTER * max(map(len, axis.ticks.values()), default=0) + 8 if end > start else 16
        if abs(end - start) * step / (ends[1] - ends[0]) >= room:
            break
    return axis


def _decades(exponents: ArrayLike, start: float, end: float) -> _Axis:
    low = math.floor(np.min(exponents))
    axis = _axis([low, max(math.ceil(np.max(exponents)), low + 1)], start, end, whole=True)
    ticks = {at: f"1e{at:.0f}" if at else "1" for at in axis.ticks}
    return _Axis(axis.low, axis.high, start, end, ticks)


def _tick(value: float, step: float, size: float) -> str:
    decimals = -math.floor(math.log10(step) + 1e-9)
    if value == 0.0 or (size < 1e6 and decimals <= (6 if size >= 0.01 else 4)):
        return f"{value:,.{max(decimals, 0) * (value != 0.0)}f}"
    digits = max(math.floor(math.log10(abs(value))) + decimals, 0)
    mantissa, exponent = f"{value:.{digits}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def _frame(x: _Axis, y: _Axis, x_label: str, y_label: str) -> str:
    grid = [f"M{x(at)} {y.start}V{y.end}" for at in x.ticks]
    grid += [f"M{x.start} {y(at)}H{x.end}" for at in y.ticks]
    turned = _text(-(y.start + y.end) / 2, 12, y_label, "middle")
    return "".join(
        [
            f'<path d="{"".join(grid)}" class="grid"/>',
            *(_text(x(at), y.start + 17, text, "middle") for at, text in x.ticks.items()),
            *(_text(x.start - 6, y(at) + 4, text, "end") for at, text in y.ticks.items()),
            _text((x.start + x.end) / 2, y.start + 36, x_label, "middle"),
            f'<g transform="rotate(-90)">{turned}</g>',
        ]
    )


def _svg(shapes: Sequence[str], label: str, height: float = _HEIGHT) -> str:
    return (
        f'<svg class="chart" role="img" aria-label="{escape(label)}" '
        f'viewBox="0 0 {_WIDTH} {height:g}">{"".join(shapes)}</svg>'
    )


def _text(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:g}" y="{y:g}" text-anchor="{anchor}">{escape(text)}</text>'


def _box(x: float, y: float, width: float, height: float, colour: int, note: str) -> str:
    return (
        f'<rect x="{x:g}" y="{y:g}" width="{max(width, 0):g}" height="{height:g}" '
        f'fill="{COLOURS[colour]}"><title>{escape(note)}</title></rect>'
    )


def _shortened(label: str) -> str:
    """Keep both ends of a long name, since names of one family differ at the end."""
    half = _LABEL_LETTERS // 2
    return label if len(label) <= _LABEL_LETTERS else f"{label[: half - 1]}…{label[-half:]}"


def _image(shares: Floats, left: float, width: float, height: float) -> str:
    """Embed values from 0 to 1 as a PNG, which is far smaller than a rectangle for each."""
    known = np.isfinite(shares)
    stops = np.linspace(0.0, 1.0, len(_HEAT))
    channels = [np.interp(np.where(known, shares, 0.0), stops, each) for each in _HEAT.T]
    pixels = np.dstack([*channels, 255 * known]).astype(np.uint8)
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", shares.shape[1], shares.shape[0], 8, 6, 0, 0, 0),
        b"IDAT" + zlib.compress(b"".join(b"\0" + row.tobytes() for row in pixels)),
        b"IEND",
    )
    png = b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each))
        for each in chunks
    )
    address = "data:image/png;base64," + base64.b64encode(png).decode()
    return (
        f'<image x="{left:g}" y="{_TOP}" width="{width:g}" height="{height:g}" '
        f'preserveAspectRatio="none" href="{address}"/>'
    )
