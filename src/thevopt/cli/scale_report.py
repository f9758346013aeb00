"""The tables, files and plots of `thevopt scale`."""

from __future__ import annotations

import csv
import importlib.util
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from thevopt.cli.session import Session, strict
from thevopt.formats.text import atomic_writer
from thevopt.problem.result import Table
from thevopt.scaling import model
from thevopt.scaling.points import Point, points
from thevopt.scaling.study import VERSION, Run, Study


def report(study: Study, runs: Sequence[Run], session: Session) -> dict[str, Any]:
    """Print and write what the finished runs show, and return it as figures."""
    measured = points(study, runs)
    figures = {"version": VERSION, "weak": study.weak, "measured": list(map(asdict, measured))}
    if not measured:
        return figures
    plotting = importlib.util.find_spec("matplotlib") is not None
    if plotting:
        from thevopt.scaling.plots import plot_measured

        plot_measured(measured, study.weak, study.folder / "measured.png")
    else:
        session.warn("there are no plots without matplotlib; run 'pip install matplotlib'")
    session.table(_measured_table(measured, study.weak))
    _write_csv(study.folder / "measured.csv", measured)
    if sound := model.usable(measured):
        figures["prediction"] = _predict(study, sound, session, plotting)
    else:
        session.say("\nA prediction needs optimal runs on two rank counts that have enough cores.")
    with atomic_writer(study.folder / "scaling.json") as stream:
        json.dump(strict(figures), stream, indent=2)
    session.note(f"\nthe tables and plots are in {study.folder}")
    return figures


def _predict(
    study: Study, sound: Sequence[Point], session: Session, plotting: bool
) -> dict[str, Any]:
    fitted, most = model.CostModel(sound), max(point.ranks for point in sound)
    predictions = fitted.sweep(sound[-1], study.weak)
    recommended, checks = model.recommended_ranks(predictions), model.held_out(sound)
    _write_csv(study.folder / "prediction.csv", predictions)
    if plotting:
        from thevopt.scaling.plots import plot_predicted

        plot_predicted(predictions, most, study.folder / "prediction.png")
    if checks:
        session.table(_check_table(checks))
    session.table(_prediction_table(predictions, most))
    session.say(
        f"\nPredicted to keep {model.WORTHWHILE_EFFICIENCY:.0%} efficiency up to "
        f"{recommended:,} rank{'s' * (recommended > 1)}, which is the recommended count."
    )
    return {
        "fitted_up_to_ranks": most,
        "recommended_ranks": recommended,
        "coefficients": fitted.coefficients,
        "points": list(map(asdict, predictions)),
        "held_out": list(map(asdict, checks)),
    }


def _measured_table(measured: Sequence[Point], weak: bool) -> Table:
    columns = ["size", "ranks", "iterations", "total s", "solve s", "speed-up", "efficiency"]
    columns += ["per iteration", "MB/rank", "imbalance", ""]
    rows: list[list[Any]] = [
        [
            *(point.size, point.ranks, point.iterations),
            *(f"{value:.2f}" for value in (point.total, point.solve, point.speedup)),
            *(f"{value:.0%}" for value in (point.efficiency, point.iteration_efficiency)),
            round(point.memory_mb),
            f"{point.imbalance:.2f}",
            _remark(point),
        ]
        for point in measured
    ]
    return Table(f"{'Weak' if weak else 'Strong'} scaling, measured", columns, rows)


def _remark(point: Point) -> str:
    remarks = [f"oversubscribed: {point.cores} cores"] * point.oversubscribed
    return ", ".join(remarks + [point.status] * (point.status != "optimal"))


def _check_table(checks: Sequence[model.Check]) -> Table:
    columns = ["unknowns", "ranks", "measured s", "predicted s", "measured MB", "predicted MB"]
    rows: list[list[Any]] = [
        [
            *(check.unknowns, check.ranks),
            *(f"{value:.2f}" for value in (check.seconds, check.predicted_seconds)),
            *(round(value) for value in (check.memory_mb, check.predicted_memory_mb)),
        ]
        for check in checks
    ]
    return Table("The largest size, predicted from the smaller ones alone", columns, rows)


def _prediction_table(predictions: Sequence[model.Prediction], most: int) -> Table:
    rows: list[list[Any]] = [
        [
            *(each.ranks, each.unknowns),
            *(f"{each.predicted_seconds:.2f}", f"{each.predicted_efficiency:.0%}"),
            round(each.predicted_memory_mb),
        ]
        for each in predictions
    ]
    title = f"PREDICTION, not measured: a model fitted to runs on up to {most} ranks"
    return Table(title, ["ranks", "unknowns", "total s", "efficiency", "MB/rank"], rows)


def _write_csv(path: Path, records: Sequence[Any]) -> None:
    with atomic_writer(path) as stream:
        writer = csv.DictWriter(stream, list(asdict(records[0])), lineterminator="\n")
        writer.writeheader()
        writer.writerows(map(asdict, records))
