"""The panels of a report. Each function returns pieces of HTML, and none is collective."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from thevopt.arrays import Floats
from thevopt.methods.monitor import Iteration
from thevopt.parallel.timing import PHASES
from thevopt.problem.result import Result, Table
from thevopt.report import charts
from thevopt.report.log import cell_text, is_word
from thevopt.report.scenario_costs import Spread

#: The most bars in one chart.
_BARS = 14
#: With more ranks than this, the slowest and the quickest stand for all.
_RANKS = 16
#: The figures of the methods' logs that go to zero, and those that go to the optimum.
_ERRORS = ("residual", "gap", "violation", "stationarity")
_OBJECTIVES = ("objective", "bound")
#: An error below this is rounding.
_ROUNDING = 1e-17
#: Up to this many buses, each has a bar of its own.
_FEW_BUSES = 30
#: A line is at its rating from this percentage on.
_FULL = 99.99
#: The characters of a table's line that fit beside another panel.
_HALF_PAGE = 70
#: The sizes that a table shows without an exponent.
_PLAIN = (1e-5, 1e12)
#: The digits of a column's largest number, and the fewest that its smallest gets.
_DIGITS, _FEWEST_DIGITS = 6, 3


def panel(title: str, body: str, kind: str = "") -> str:
    """Put a caption over some HTML, if there is any."""
    return (
        body and f'<figure class="{kind}"><figcaption>{escape(title)}</figcaption>{body}</figure>'
    )


def table_panel(table: Table) -> str:
    given = [[row[k] for row in table.rows] for k in range(len(table.columns))]
    wordy = [any(map(is_word, column)) for column in given]
    columns = list(map(_cells, given))

    def line(tag: str, cells: Iterable[str]) -> str:
        opened = [f'<{tag} class="word">' if word else f"<{tag}>" for word in wordy]
        texts = (f"{a}{escape(b)}</{tag}>" for a, b in zip(opened, cells, strict=True))
        return f"<tr>{''.join(texts)}</tr>"

    head = line("th", table.columns) if any(table.columns) else ""
    body = "".join(line("td", row) for row in zip(*columns, strict=True))
    width = sum(2 + max(map(len, [a, *b])) for a, b in zip(table.columns, columns, strict=True))
    kind = "wide" if width > _HALF_PAGE else ""
    return panel(table.title, f'<div class="rows"><table>{head}{body}</table></div>', kind)


def facts_panel(title: str, facts: Mapping[str, Any]) -> str:
    rows = [
        (name.replace("_", " "), f"{value:,}" if type(value) is int else cell_text(value))
        for name, value in facts.items()
    ]
    return table_panel(Table(title, ("", ""), rows))


def convergence(history: Sequence[Iteration], with_objective: bool) -> list[str]:
    names = dict.fromkeys(name for each in history for name in each.figures)
    # A second attempt counts from zero again, and is drawn after the first.
    steps = np.maximum(np.diff([each.number for each in history]), 1)
    counts = np.cumsum([history[0].number, *steps]) if history else np.zeros(0)

    def figures(endings: tuple[str, ...]) -> dict[str, Floats]:
        return {
            name.replace("_", " "): np.array([each.figures.get(name) for each in history], float)
            for name in names
            if name.endswith(endings)
        }

    errors = {name: (counts, np.maximum(v, _ROUNDING)) for name, v in figures(_ERRORS).items()}
    falling = charts.line_chart(errors, "iteration", "error", logarithmic=True)
    objectives = figures(_OBJECTIVES) if with_objective else {}
    first = _first_near_the_end(list(objectives.values()))
    late = {name: (counts[first:], values[first:]) for name, values in objectives.items()}
    title = f"Objective, from iteration {counts[first]}" if first else "Objective"
    closing = charts.line_chart(late, "iteration", "objective")
    return [panel("Residuals and gap", falling), panel(title, closing)]


def _first_near_the_end(curves: Sequence[Floats]) -> int:
    """Skip the first iterations, up to half, while their values would flatten all the others."""
    if not curves or not np.isfinite(last := curves[0][-1]):
        return 0
    far = np.nan_to_num(np.abs(np.array(curves) - last), posinf=0.0) > abs(last)
    early = np.flatnonzero(far.any(axis=0)[: far.shape[1] // 2])
    return int(early.max(initial=-1)) + 1


def times(result: Result) -> list[str]:
    ranks = result._rank_seconds
    shown, title = list(range(len(ranks))), "Time by phase and rank"
    if len(ranks) > _RANKS:
        order = sorted(shown, key=lambda rank: ranks[rank]["factoring"] + ranks[rank]["solves"])
        shown = sorted(order[: _RANKS // 2] + order[-_RANKS // 2 :])
        title += f" (the {_RANKS} of {len(ranks):,} with most and least work)"
    parts = {name: [ranks[rank].get(name, 0.0) for rank in shown] for name in ("read", *PHASES)}
    # Set-up holds collectives of its own, so it is no part beside the phases.
    rest = np.array([ranks[rank]["total"] for rank in shown]) - np.sum([*parts.values()], axis=0)
    parts["other"] = np.maximum(rest, 0.0).tolist()
    columns = ("rank", *parts, "peak MB")
    rows: list[list[str | float]] = [
        [rank, *(f"{part[row]:.3f}" for part in parts.values()), round(result.peak_memory_mb[rank])]
        for row, rank in enumerate(shown)
    ]
    chart = charts.bar_chart([f"rank {rank}" for rank in shown], parts, "seconds")
    chart += "<p>Reduction includes waiting. Other is set-up and vector work.</p>"
    note = f"Seconds and memory (imbalance {result.imbalance:.2f})"
    return [panel(title, chart), table_panel(Table(note, columns, rows))]


def decisions(values: Mapping[str, float]) -> str:
    names, levels = list(values), np.array(list(values.values()), np.float64)
    if not len(names):
        return ""
    largest = np.argsort(-np.abs(levels), kind="stable")[:_BARS]
    chart = charts.bar_chart([names[k] for k in largest], {"value": levels[largest]}, "value")
    return panel(_title("First-stage decisions", len(names), "largest"), chart)


def scenario_costs(spread: Spread, maximize: bool) -> list[str]:
    noun = "objective" if maximize else "cost"
    chart = charts.histogram(
        spread.edges,
        100 * spread.probabilities,
        f"{noun}, all stages",
        "probability (%)",
        spread.mean,
    )
    rows: list[tuple[str, float]] = [
        ("mean", spread.mean),
        ("standard deviation", spread.deviation),
        ("least", spread.least),
        *((f"{percent}% quantile", value) for percent, value in spread.quantiles.items()),
        ("greatest", spread.greatest),
    ]
    table = Table(f"Scenario {noun}s", ("", ""), rows)
    return [panel(f"Spread of scenario {noun}s", chart), table_panel(table)]


def power_flow(flow: Mapping[str, Any]) -> list[str]:
    buses, branches = flow["buses"], flow["branches"]
    prices, unit = np.array(buses["price_per_mwh"]), "price per MWh"
    panels, shown, title = [], np.arange(len(prices)), "Nodal prices"
    if len(prices) > _FEW_BUSES:
        order = np.argsort(-prices, kind="stable")
        chart = charts.line_chart({unit: (shown + 1, prices[order])}, "buses, dearest first", unit)
        panels.append(panel(title, chart))
        shown, title = order[np.r_[: _BARS // 2, -_BARS // 2 : 0]], "Dearest and cheapest buses"
    names = [f"bus {buses['bus'][k]}" for k in shown]
    panels.append(panel(title, charts.bar_chart(names, {unit: prices[shown]}, unit)))
    loading = np.nan_to_num(np.array(branches["loading_percent"]), posinf=0.0)
    rated, full = np.count_nonzero(loading), np.count_nonzero(loading >= _FULL)
    if rated > _BARS:
        ranked = {"% of rating": (np.arange(1, rated + 1), np.sort(loading)[::-1][:rated])}
        chart = charts.line_chart(ranked, "lines, fullest first", "% of rating")
        panels.append(panel(f"Line loading ({full:,} of {rated:,} are at their rating)", chart))
    if rated:
        fullest = np.argsort(-loading, kind="stable")[: min(_BARS, rated)].tolist()
        labels = [f"{branches['from'][k]} → {branches['to'][k]}" for k in fullest]
        chart = charts.bar_chart(labels, {"loading": loading[fullest]}, "% of rating", mark=100.0)
        panels.append(panel(_title("Loaded lines", rated, "fullest"), chart))
    return panels


def drop_maps(result: Result) -> list[str]:
    return [
        panel(
            f"IR drop on the {each.net} net",
            charts.heat_map(np.where(each.drop < 0, np.nan, 1e3 * each.drop), each.extent, "mV"),
        )
        for each in getattr(result, "_drop_maps", ())
    ]


def _title(title: str, count: int, kind: str) -> str:
    return title if count <= _BARS else f"{title} (the {_BARS} {kind} of {count:,})"


def _cells(column: Sequence[Any]) -> list[str]:
    """Give a column's numbers the same decimals, unless a small one would lose its digits."""
    sizes = [abs(value) for value in column if isinstance(value, float) and value]
    if not sizes or not all(_PLAIN[0] <= size < _PLAIN[1] for size in sizes):
        return list(map(cell_text, column))
    decimals = max(_DIGITS - 1 - math.floor(math.log10(max(sizes))), 0)
    decimals = max(decimals, _FEWEST_DIGITS - 1 - math.floor(math.log10(min(sizes))))
    while decimals and all(f"{size:.{decimals}f}".endswith("0") for size in sizes):
        decimals -= 1
    return [f"{v + 0.0:,.{decimals}f}" if isinstance(v, float) else cell_text(v) for v in column]
