"""The core file of an SMPS problem, cut into stages by its time file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.cards import Cards, Source, parse_either_format, sections
from thevopt.formats.linear import LinearModel
from thevopt.formats.mps import MpsFile
from thevopt.formats.text import quoted

_KEYWORDS = dict.fromkeys(["TIME", "NAME", "PERIODS", "ROWS", "COLUMNS", "ENDATA"])
#: The rows and the columns that border the matrix, counted from its end.
OBJECTIVE, LOWER, UPPER = range(3)
RHS, RANGE = range(2)


@dataclass(frozen=True, eq=False)
class Core:
    """The deterministic model, and the stage of each of its variables and constraints.

    A *target* is a number of the model that may be random. It is a place, counted row by row, in

        [ matrix   rhs        range ]
        [ cost     -constant        ]
        [ lower                     ]
        [ upper                     ]
    """

    path: Path
    mps: MpsFile
    periods: Mapping[str, int]
    variable_stages: Integers
    constraint_stages: Integers

    @property
    def model(self) -> LinearModel:
        return self.mps.model

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.constraint_stages), len(self.variable_stages)

    def targets(self, rows: Integers | int, columns: Integers | int) -> Integers:
        return np.asarray(rows * (self.shape[1] + 2) + columns)

    def places(self, targets: Integers) -> tuple[Integers, Integers]:
        return np.divmod(targets, self.shape[1] + 2)

    def stages(self, targets: Integers) -> Integers:
        """Return the stage whose blocks hold each target. A random constant is in the last."""
        rows, columns = self.places(targets)
        by_column = np.append(self.variable_stages, [len(self.periods) - 1] * 2)[columns]
        by_row = np.append(self.constraint_stages, [0] * 3)[rows]
        return np.where(rows < self.shape[0], by_row, by_column)

    def values(self, targets: Integers) -> Floats:
        """Return the core's value of each target. A missing range is NaN."""
        known, values = self._everything
        found = np.searchsorted(known, targets).clip(max=len(known) - 1)
        return np.where(known[found] == targets, values[found], 0.0)

    def describe(self, target: int) -> str:
        row, column = map(int, self.places(np.array(target)))
        m, n = self.shape
        if column >= n:
            name = self.model.constraint_names[row] if row < m else self.model.objective_name
            return f"the {('right-hand side', 'range')[column - n]} of row {quoted(name)}"
        name = quoted(self.model.variable_names[column])
        if row < m:
            return f"the entry of column {name} in row {quoted(self.model.constraint_names[row])}"
        return f"the {('cost', 'lower bound', 'upper bound')[row - m]} of column {name}"

    @cached_property
    def _everything(self) -> tuple[Integers, Floats]:
        (m, n), model = self.shape, self.model
        pieces = [
            (self.targets(model.matrix.rows, model.matrix.columns), model.matrix.values),
            (self.targets(np.arange(m + 1), n + RHS), np.append(self.mps.rhs, -model.constant)),
            (self.targets(np.arange(m), n + RANGE), self.mps.ranges),
            (self.targets(m + OBJECTIVE, np.arange(n)), model.cost),
            (self.targets(m + LOWER, np.arange(n)), model.lower),
            (self.targets(m + UPPER, np.arange(n)), model.upper),
        ]
        targets, values = map(np.concatenate, zip(*pieces, strict=True))
        order = np.argsort(targets)
        return targets[order], values[order]


def read_time(path: Path, mps: MpsFile, core_path: Path) -> Core:
    """Read a time file, implicit or explicit."""
    return parse_either_format(path, lambda source: _TimeReader(source, mps, core_path).read())


class _TimeReader:
    def __init__(self, source: Source, mps: MpsFile, core_path: Path) -> None:
        self.source, self.mps, self.core_path = source, mps, core_path
        self.periods: dict[str, int] = {}
        self.lines: list[int] = []
        #: In an implicit file, the place in the core of each period's first column and row.
        self.starts: list[tuple[int, int]] = []
        self.columns = np.full(len(mps.columns), -1)
        self.rows = np.full(len(mps.rows), -1)

    def read(self) -> Core:
        explicit = False
        for header, cards in sections(self.source, _KEYWORDS, bare_words=True):
            if header.keyword == "PERIODS":
                self._periods(cards)
            elif header.keyword == "ROWS":
                self._assign(cards, self.rows, self.mps.rows, "row")
            elif header.keyword == "COLUMNS":
                self._assign(cards, self.columns, self.mps.columns, "column")
            else:
                cards.expect(np.zeros(len(cards), bool), "a section such as PERIODS")
            explicit = explicit or header.keyword in ("ROWS", "COLUMNS")
        if not self.periods:
            raise InputError("there are no periods", self.source.path)
        if not explicit:
            self._assign_by_order()
        stages = self.columns, self.rows[self.mps.constraints]
        core = Core(self.core_path, self.mps, self.periods, *stages)
        self._check(core)
        return core

    def _periods(self, cards: Cards) -> None:
        cards.expect((cards.count == 3) | (cards.count == 1), "a column, a row and a period's name")
        for name, line in zip(cards.column(cards.count - 1), cards.line.tolist(), strict=True):
            if name in self.periods:
                raise self.source.error(f"period {quoted(name)} is defined twice", line)
            self.periods[name] = len(self.periods)
            self.lines.append(line)
        full = cards[cards.count == 3]
        columns = full.lookup(0, self.mps.columns, "column", self.core_path.name)
        rows = full.lookup(1, self.mps.rows, "row", self.core_path.name)
        self.starts += zip(columns.tolist(), rows.tolist(), strict=True)

    def _assign(self, cards: Cards, stages: Integers, index: Mapping[str, int], what: str) -> None:
        cards.expect(cards.count == 2, f"a {what} and its period")
        places = cards.lookup(0, index, what, self.core_path.name)
        periods = cards.lookup(1, self.periods, "period", "PERIODS")
        earlier = stages[places]
        stages[places] = periods
        single = (stages[places] == periods) & ((earlier < 0) | (earlier == periods))
        cards.require(single, lambda fields: f"{what} {quoted(fields[0])} is in two periods")

    def _assign_by_order(self) -> None:
        if len(self.starts) != len(self.periods):
            cause = "each period needs its first column and row, or ROWS and COLUMNS sections"
            raise self.source.error(cause, self.lines[0])
        columns, rows = (list(places) for places in zip(*self.starts, strict=True))
        objective = self.mps.rows.get(self.mps.model.objective_name)
        # The objective stands for "from the top" in the first period and "no rows" in others.
        for stage in reversed(range(len(rows))):
            if rows[stage] == objective:
                rows[stage] = [*rows, len(self.rows)][stage + 1] if stage else 0
        for stage in range(1, len(rows)):
            if columns[stage] <= columns[stage - 1] or rows[stage] < rows[stage - 1]:
                cause = f"this period starts before the previous one in {self.core_path.name}"
                advice = "; list the periods in order, or write an EXPLICIT time file"
                raise self.source.error(cause + advice, self.lines[stage])
        self.columns = np.searchsorted(columns[1:], np.arange(len(self.columns)), side="right")
        self.rows = np.searchsorted(rows[1:], np.arange(len(self.rows)), side="right")

    def _check(self, core: Core) -> None:
        model = core.model
        for what, stages, names in (
            ("column", core.variable_stages, model.variable_names),
            ("row", core.constraint_stages, model.constraint_names),
        ):
            if len(missing := np.flatnonzero(stages < 0)):
                raise InputError(
                    f"{what} {quoted(names[missing[0]])} has no period", self.source.path
                )
        rows, columns = model.matrix.rows, model.matrix.columns
        early = np.flatnonzero(core.constraint_stages[rows] < core.variable_stages[columns])
        if len(early):
            row, column = rows[early[0]], columns[early[0]]
            entry = core.describe(int(core.targets(row, column)))
            cause = f"{entry} ties a constraint to a decision of this later period"
            raise self.source.error(cause, self.lines[core.variable_stages[column]])
