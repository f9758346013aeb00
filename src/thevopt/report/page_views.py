"""The panels of a report. Each function returns pieces of HTML, and none is collective."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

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


def panel(title: str, body: str, kind: str = "") -> str:
    """Put a caption over some HTML, if there is any."""
    return (
        body and f'<figure class="{kind}"><figcaption>{escape(title)}</figcaption>{body}</figure>'
    )


def table_panel(table: Table) -> str:
    wordy = [
        any(is_word(row[column]) for row in table.rows) for column in range(len(table.columns))
    ]

    def line(tag: str, cells: Iterable[Any]) -> str:
        opened = [f'<{tag} class="word">' if word else f"<{tag}>" for word in wordy]
        texts = (f"{a}{escape(_cell(b))}</{tag}>" for a, b in zip(opened, cells, strict=False))
        return f"<tr>{''.join(texts)}</tr>"

    head = line("th", table.columns) if any(table.columns) else ""
    body = "".join(line("td", row) for row in table.rows)
    columns = zip(table.columns, *table.rows, strict=False)
    width = sum(2 + max(len(_cell(value)) for value in column) for column in columns)
    kind = "wide" if width > _HALF_PAGE else ""
    return panel(table.title, f'<div class="rows"><table>{head}{body}</table></div>', kind)


def facts_panel(title: str, facts: Mapping[str, Any]) -> str:
    """List the numbers and words among some figures."""
    rows = [
        (name.replace("_", " "), f"{value:,}" if type(value) is int else _cell(value))
        for name, value in facts.items()
        if isinstance(value, str | numbers.Real)
    ]
    return table_panel(Table(title, ("", ""), rows)) if rows else ""


def convergence(history: Sequence[Iteration]) -> list[str]:
    names = dict.fromkeys(name for each in history for name in each.figures)
    # A second attempt counts from zero again, and is drawn after the first.
    steps = np.maximum(np.diff([each.number for each in history]), 1)
    counts = np.cumsum([history[0].number, *steps]) if history else []

    def series(chosen: Iterable[str], least: float) -> dict[str, Any]:
        return {
            name.replace("_", " "): (
                counts,
                np.maximum(np.array([each.figures.get(name) for each in history], float), least),
            )
            for name in chosen
        }

    errors = [name for name in names if name.endswith(_ERRORS)]
    objectives = [name for name in names if name.endswith(_OBJECTIVES)]
    falling = charts.line_chart(series(errors, _ROUNDING), "iteration", "error", logarithmic=True)
    closing = charts.line_chart(series(objectives, -math.inf), "iteration", "objective")
    return [panel("Residuals and gap", falling), panel("Objective", closing)]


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
    parts["set-up and vector work"] = np.maximum(rest, 0.0).tolist()
    columns = ("rank", "read", *PHASES, "other", "peak MB")
    rows: list[list[str | float]] = [
        [rank, *(f"{part[row]:.3f}" for part in parts.values()), round(result.peak_memory_mb[rank])]
        for row, rank in enumerate(shown)
    ]
    chart = charts.bar_chart([f"rank {rank}" for rank in shown], parts, "seconds")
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
    if len(prices) <= _FEW_BUSES:
        by_bus = charts.bar_chart([f"bus {bus}" for bus in buses["bus"]], {unit: prices}, unit)
    else:
        ranked = {unit: (np.arange(1, len(prices) + 1), np.sort(prices)[::-1])}
        by_bus = charts.line_chart(ranked, "buses, dearest first", unit)
    panels = [panel("Nodal prices", by_bus)]
    loading = np.nan_to_num(np.array(branches["loading_percent"]), posinf=0.0)
    rated, full = np.count_nonzero(loading), np.count_nonzero(loading >= _FULL)
    if rated > _BARS:
        ranked = {"loading": (np.arange(1, rated + 1), np.sort(loading)[::-1][:rated])}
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


def _cell(value: Any) -> str:
    """Group the digits of large numbers, for which a page has the room."""
    if isinstance(value, float) and 1e4 <= abs(value) < 1e12:
        return f"{value:,.7g}" if abs(value) < 1e6 else f"{value:,.0f}"
    return cell_text(value)
