"""The report: one HTML page with no script, which loads nothing from elsewhere."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from contextlib import closing
from html import escape
from typing import Any

from thevopt.errors import InputError
from thevopt.formats.text import PathLike, atomic_writer, plain_name
from thevopt.problem.options import check_type
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result
from thevopt.report import outcome, page_views
from thevopt.report.log import printable
from thevopt.report.page_views import facts_panel, panel, table_panel
from thevopt.report.scenario_costs import Spread, cost_spread
from thevopt.report.structure import Picture, density

#: Even a name that escaped its quoting could then neither run nor fetch anything.
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
#: The details that stand beside the objective, and the figures that describe the structure.
_CARDS = {"bound": "bound", "power": "power (W)"}
_SIZES = (
    *("variables", "constraints", "nonzeros", "blocks", "ports", "stages", "scenarios", "nodes"),
    *("presolved_variables", "presolved_constraints", "presolved_nonzeros", "structure"),
)
_STYLE = """
body { margin: 0; background: #f3f5f7; color: #1d2733; font: 14px/1.45 system-ui, sans-serif }
main { max-width: 1080px; margin: auto; padding: 24px 16px 48px }
h1 { margin: 0; font-size: 26px; overflow-wrap: anywhere }
h2 { margin: 28px 0 10px; font-size: 18px }
p { margin: 6px 0; color: #55616e }
dl { display: flex; flex-wrap: wrap; gap: 12px; margin: 16px 0 }
dl div, figure { background: white; border: 1px solid #dde2e7; border-radius: 6px; padding: 12px }
dl div { flex: auto }
dt { color: #55616e }
dd { margin: 0; font-size: 19px; font-weight: 600 }
.optimal div:first-child dd { color: #00704f }
.other div:first-child dd { color: #b23c00 }
.panels { display: flex; flex-wrap: wrap; gap: 12px }
figure { flex: 1 1 420px; margin: 0; min-width: 0; break-inside: avoid }
figure.wide { flex-basis: 100%; order: 1 }
figcaption { margin-bottom: 8px; font-weight: 600; overflow-wrap: anywhere }
svg { display: block; max-width: 100%; margin: auto }
svg.chart { width: 100%; max-width: 560px; overflow: visible }
.structure svg { width: 340px; height: 340px }
text { font-size: 11.5px; fill: #3c4855 }
image { image-rendering: pixelated }
.grid { stroke: #e4e8ec; fill: none }
.mark { stroke: #d55e00; stroke-width: 1.5; stroke-dasharray: 4 3 }
.legend { display: flex; flex-wrap: wrap; justify-content: center; gap: 2px 14px; font-size: 13px }
.legend i { display: inline-block; width: 10px; height: 10px; margin-right: 5px }
.rows { max-height: 400px; overflow: auto }
table { width: 100%; border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: 3px 5px; border-bottom: 1px solid #edf0f3; text-align: right }
th { position: sticky; top: 0; background: white; color: #55616e; font-weight: 400 }
.word { text-align: left; overflow-wrap: break-word }
.word:not(:first-child) { padding-left: 18px }
@media print { body { background: white } .rows { max-height: none } }
"""


def write_report(problem: Problem, result: Result, path: PathLike) -> None:
    """Write a page about a problem and the result of solving it. Collective.

    It shows the outcome, the solution, convergence, the block structure and the ranks' times.
    """
    check_type("problem", problem, Problem, "a Problem")
    check_type("result", result, Result, "the Result of solving the problem")
    check_report_name(path)
    comm = result._comm
    solved: Any = problem._as_solved(comm) if hasattr(problem, "_as_solved") else problem
    with closing(solved._distribute(comm)) as tree:
        picture, spread = density(tree), None
        if "scenarios" in result.details and result.status == "optimal":
            shapes = [(batch.count, batch.variables) for batch in tree.batches]
            if comm.any(shapes != [part.values.shape for part in result._solution]):
                raise InputError("the result is that of another problem")
            spread = cost_spread(tree, result._solution)
    with comm.shared_errors():
        if comm.rank == 0:
            sections = {
                "Solution" if _has_point(result) else "Cause": _solution(problem, result, spread),
                "Convergence": _convergence(result),
                "Structure": _structure(problem, result, picture),
                "Time": page_views.times(result),
            }
            body = "".join(_section(title, panels) for title, panels in sections.items())
            with atomic_writer(path) as stream:
                stream.write(_page(problem.name or "Problem", _outcome(result) + body))


def check_report_name(path: PathLike) -> None:
    """Refuse a name that promises another format, and may be that of an input."""
    check_type("path", path, str | os.PathLike, "a path")
    if plain_name(path).suffix.lower() not in ("", ".html", ".htm"):
        raise InputError("a report's name ends in .html", path)


def _page(name: str, body: str) -> str:
    return printable(
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(name)}: thevopt report</title>\n<style>{_STYLE}</style></head>\n"
        f"<body><main><h1>{escape(name)}</h1>\n{body}</main></body></html>\n"
    )


def _section(title: str, panels: Sequence[str]) -> str:
    inside = "\n".join(filter(None, panels))
    return inside and f'<section><h2>{title}</h2><div class="panels">\n{inside}</div></section>\n'


def _outcome(result: Result) -> str:
    details, has_point = result.details, _has_point(result)
    known = {name: details[name] for name in _CARDS if math.isfinite(details.get(name, math.nan))}
    figures = {
        "status": result.status.replace("_", " "),
        "objective": f"{result.objective:,.10g}" if has_point else "none",
        **{_CARDS[name]: f"{value:,.7g}" for name, value in known.items() if has_point},
        "iterations": f"{result.iterations:,}",
        "time": f"{result.seconds['total']:,.2f} s",
        "memory": f"{sum(result.peak_memory_mb):,.0f} MB",
    }
    cards = "".join(f"<div><dt>{a}</dt><dd>{escape(b)}</dd></div>" for a, b in figures.items())
    how = ", ".join(filter(None, [result.method, result.kkt, details.get("master")]))
    lead = f"thevopt ({how}) on {outcome.counted(result.ranks, 'rank')}."
    if has_point:
        lead += (
            f" Primal residual {result.primal_residual:.1e}, "
            f"dual residual {result.dual_residual:.1e}, gap {result.gap:.1e}."
        )
    kind = "optimal" if result.status == "optimal" else "other"
    return f'<p>{escape(lead)}</p><dl class="{kind}">{cards}</dl><p>{escape(_remark(result))}</p>\n'


def _remark(result: Result) -> str:
    """Say what the status means for the rest of the page."""
    local = result.details.get("local_optimum")
    if result.status == "optimal":
        return "The problem may be nonconvex, so this optimum is local." if local else ""
    if result.status == "unbounded":
        return "The objective improves without limit."
    if result.status != "infeasible":
        return "The values below are those of the best point found, which is not optimal."
    if crossed := result.details.get("crossed_bounds"):
        return f"No point is feasible: {crossed}."
    return "No point near this one is feasible." if local else "No point is feasible."


def _has_point(result: Result) -> bool:
    return result.status not in ("infeasible", "unbounded")


def _solution(problem: Problem, result: Result, spread: Spread | None) -> list[str]:
    panels, details = [], result.details
    if spread is not None:
        panels += page_views.scenario_costs(spread, problem.maximize)
    if _has_point(result):
        panels.append(page_views.decisions(details.get("first_stage", {})))
        panels += page_views.drop_maps(result)
    if "power_flow" in details and result.status == "optimal":
        panels += page_views.power_flow(details["power_flow"])
    return panels + [table_panel(table) for table in outcome.tables(result)]


def _convergence(result: Result) -> list[str]:
    if result.status == "optimal" and result.iterations <= 1:
        return []
    return page_views.convergence(result._history, _has_point(result))


def _structure(problem: Problem, result: Result, picture: Picture) -> list[str]:
    figures = outcome.figures(result)
    facts = {name: figures[name] for name in _SIZES if name in figures}
    if not result.constraints:
        facts.pop("nonzeros", None)
    drawing = ""
    if picture.counts.any():
        stage = " after presolve" * (picture.variables != result.variables)
        key = " Blue entries lie within blocks, and orange ones link them."
        drawing = f"{picture.svg()}<p>{picture.subject}{stage}.{key * bool(result.ports)}</p>"
    sizes = facts_panel("Sizes", {**facts, **outcome.description(problem)})
    return [panel("Blocks", drawing, "structure"), sizes]
