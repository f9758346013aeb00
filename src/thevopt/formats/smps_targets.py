"""From the names in a stoch file to the numbers of the core that they stand for."""

from __future__ import annotations

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.cards import Cards, any_case, undefined
from thevopt.formats.linear import with_infinities
from thevopt.formats.mps import GREATER, LESS
from thevopt.formats.smps_core import LOWER, OBJECTIVE, RANGE, RHS, UPPER, Core
from thevopt.formats.text import quoted

#: A row below the core's border, for the two targets of an FX bound.
_BOTH = 3
_BOUND_ROWS = any_case({"LO": LOWER, "LI": LOWER, "UP": UPPER, "UI": UPPER, "FX": _BOTH})


def combine(rule: str, core: Floats, outcome: Floats) -> Floats:
    """Return targets' values after an outcome. A missing range counts as zero."""
    if rule == "REPLACE":
        return outcome
    core = np.where(np.isnan(core), 0.0, core)
    with np.errstate(all="ignore"):
        changed = core + outcome if rule == "ADD" else core * outcome
    return np.where(np.isinf(core), core, changed)


class TargetNames:
    """Looks up cards of a stoch file. A target of -1 is in an N row that the model leaves out."""

    def __init__(self, core: Core) -> None:
        self.core = core
        mps, (m, n) = core.mps, core.shape
        self._rows = np.full(len(mps.rows), -1)
        self._rows[mps.constraints] = np.arange(m)
        if mps.model.objective_name in mps.rows:
            self._rows[mps.rows[mps.model.objective_name]] = m + OBJECTIVE
        self._columns = any_case({"RHS": n + RHS, "RIGHT": n + RHS, "RHS1": n + RHS})
        self._columns |= any_case({"RANGES": n + RANGE, "RANGE": n + RANGE, "RNG": n + RANGE})
        for section, column in (("RANGES", n + RANGE), ("RHS", n + RHS)):
            if section in mps.sets:
                self._columns[mps.sets[section]] = column
        self._columns |= mps.columns

    def opening(self, cards: Cards, word: str) -> Flags:
        """Tell which cards start with BL or SC and are not about a column of that name."""
        opens = cards.count >= (4 if word == "SC" else 3)
        opens[opens] = self._keywords(cards[opens], any_case({word: 0})) >= 0
        return opens

    def bound_rows(self, cards: Cards) -> Integers:
        """Return the bordering row of each card that sets a bound, and -1 for the others."""
        return self._keywords(cards, _BOUND_ROWS)

    def _keywords(self, cards: Cards, index: dict[str, int]) -> Integers:
        found = cards.find(0, index)
        if any(word in self._columns for word in index):
            in_row = cards.find(np.minimum(cards.count - 1, 1), self.core.mps.rows) >= 0
            found[in_row & (cards.find(0, self._columns) >= 0)] = -1
        return found

    def columns(self, cards: Cards) -> Integers:
        """Look up field 0: a column, or the set of right-hand sides or of ranges."""
        found = cards.find(0, self._columns)
        known = [*self.core.mps.columns, *self.core.mps.sets.values()] if -1 in found else []
        cards.require(found >= 0, lambda f: undefined("column", f[0], self.core.path.name, known))
        return found

    def entries(self, columns: Integers, cards: Cards) -> Integers:
        """Return the targets in these columns and in the rows that field 0 names."""
        core, (m, n) = self.core, self.core.shape
        rows = self._rows[cards.lookup(0, core.mps.rows, "row", core.path.name)]
        row_stages = np.append(core.constraint_stages, len(core.periods))[rows]
        cards.require(
            np.append(core.variable_stages, [0, 0])[columns] <= row_stages,
            lambda fields: f"row {quoted(fields[0])} cannot hold a column of a later period",
        )
        left_out = (rows < 0) | ((rows == m + OBJECTIVE) & (columns == n + RANGE))
        return np.where(left_out, -1, core.targets(rows, columns))

    def bounds(self, cards: Cards, named: Cards) -> Integers:
        """Return the targets of bounds, whose columns are field 0 of `named`."""
        columns = named.lookup(0, self.core.mps.columns, "column", self.core.path.name)
        return self.core.targets(self.core.shape[0] + self.bound_rows(cards), columns)

    def periods(self, cards: Cards) -> Integers:
        """Look up field 0, in any letter case."""
        periods = self.core.periods
        folded = {name.upper(): stage for name, stage in periods.items()}
        words = cards.column(0)
        index = {w: periods.get(w, folded.get(w.strip("'\"").upper(), -1)) for w in set(words)}
        stages = cards.find(0, index)
        cards.require(stages >= 0, lambda f: undefined("period", f[0], "the time file", periods))
        return stages

    def values(self, cards: Cards, targets: Integers) -> Floats:
        """Read field 0. Only a value that lifts a bound may be infinite."""
        written = cards.numbers(0, finite=False)
        values = with_infinities(written)
        if np.isfinite(values).all():
            return values
        (m, n), (rows, columns) = self.core.shape, self.core.places(targets)
        kinds = np.append(self.core.mps.kinds, [-1] * 4)[rows]
        rises = (rows == m + UPPER) | ((columns == n + RHS) & (kinds == LESS))
        falls = (rows == m + LOWER) | ((columns == n + RHS) & (kinds == GREATER))
        lifts = np.where(values > 0.0, rises, falls) | (columns == n + RANGE)
        cards.require(
            lifts | np.isfinite(values), lambda f: f"{quoted(f[0])} is not a finite number"
        )
        return values

    def expanded(self, targets: Integers) -> tuple[Integers, Integers]:
        """Split FX bounds in two and drop what is left out. Also return where each came from."""
        m = self.core.shape[0]
        rows, columns = self.core.places(targets)
        both = np.flatnonzero(rows == m + _BOTH)
        kept = np.flatnonzero(targets >= 0)
        if not len(both):
            return targets[kept], kept
        origin = np.sort(np.concatenate([kept, both]))
        second = np.append(False, origin[1:] == origin[:-1])
        rows = np.where(rows[origin] == m + _BOTH, m + LOWER + second, rows[origin])
        return self.core.targets(rows, columns[origin]), origin
