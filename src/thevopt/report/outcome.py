"""A problem and its result, as text for people and as figures for programs."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

from thevopt.problem.problem import Problem
from thevopt.problem.result import Result, Table, largest_values
from thevopt.problem.tree import Sizes
from thevopt.report.log import cell_text


def description(problem: Problem) -> Mapping[str, Any]:
    """Return what a model says of itself."""
    return getattr(problem, "_summary", dict)()


def heading(problem: Problem, files: Sequence[str]) -> str:
    facts = [f"{name.replace('_', ' ')} {cell_text(v)}" for name, v in description(problem).items()]
    name = problem.name or os.path.basename(files[0])
    return f"{name}: {', '.join(facts)}" if facts else name


def sizes_text(sizes: Sizes) -> str:
    return (
        f"{counted(sizes.variables, 'variable')}, {counted(sizes.constraints, 'constraint')} and "
        f"{counted(sizes.nonzeros, 'nonzero')}, in {counted(sizes.blocks, 'block')} "
        f"with {counted(sizes.ports, 'port')}"
    )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def figures(result: Result) -> dict[str, Any]:
    """Return the object of `--json`. A model's long vectors are in the solution file only."""
    names = [
        f.name for f in fields(Result) if f.name[0] != "_" and f.name not in ("root", "details")
    ]
    own = {name: getattr(result, name) for name in names}
    return own | {name: value for name, value in result.details.items() if name not in own}


def tables(result: Result) -> Sequence[Table]:
    """Return the model's tables, or else the root's largest variables by name."""
    root = next((part for part in result._solution if part.batch.depth == 0), None)
    if result._tables or root is None or result.status in ("infeasible", "unbounded"):
        return [table for table in result._tables if len(table.rows)]
    title = "Linking variables" if result.ports else "Variables"
    table = largest_values(title, root.batch.variable_name, root.values[0])
    return [table] if table.rows else []


def summary(result: Result) -> str:
    """Return the closing lines of the log."""
    seconds, memory = result.seconds, result.peak_memory_mb
    how = ", ".join(filter(None, [result.method, result.kkt]))
    krylov = f", {result.krylov_iterations} Krylov iterations" if result.krylov_iterations else ""
    phases = ", ".join(f"{name} {seconds[name]:.2f}" for name in ("read", "setup", "solve"))
    largest = f" ({max(memory):,.0f} on the largest rank)" if len(memory) > 1 else ""
    lines = {
        "status": result.status,
        "objective": f"{result.objective:.10g}",
        "iterations": f"{result.iterations} ({how}{krylov})",
        "residuals": (
            f"primal {result.primal_residual:.1e}, dual {result.dual_residual:.1e}, "
            f"gap {result.gap:.1e}"
        ),
        "time": f"{seconds['total']:.2f} s ({phases})",
        "memory": f"{sum(memory):,.0f} MB{largest}",
    }
    return "\n".join(f"{name:12}{text}" for name, text in lines.items())
