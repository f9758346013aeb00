"""Reading MPS and QPS files, fixed and free."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.cards import (
    Cards,
    Header,
    Source,
    any_case,
    parse_either_format,
    sections,
    undefined,
)
from thevopt.formats.linear import LinearModel, Triplets, summed, with_infinities
from thevopt.formats.text import PathLike, quoted

FREE, EQUAL, LESS, GREATER = range(4)
_ROW_KINDS = any_case({"N": FREE, "E": EQUAL, "L": LESS, "G": GREATER})
_BOUND_NAMES = ("UP", "LO", "FX", "LI", "UI", "FR", "MI", "PL", "BV", "SC", "SI")
_UP, _LO, _FX, _LI, _UI, _FR, _MI, _PL, _BV, _SC, _SI = range(len(_BOUND_NAMES))
_BOUND_KINDS = any_case({name: kind for kind, name in enumerate(_BOUND_NAMES)})
_MARKERS = ("'MARKER'", "'marker'", '"MARKER"', "MARKER", "marker")
_SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
_SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION", "QUADS", "HESSIAN")
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "cones",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_LINEAR = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_KEYWORDS = dict.fromkeys([*_LINEAR, *_QUADRATIC, *_UNSUPPORTED, "ENDATA"])


@dataclass(frozen=True, eq=False)
class MpsFile:
    """A model, with what the file says beyond it. The other files of SMPS refer to that."""

    model: LinearModel
    #: The place of each name in the ROWS section, N rows included, and in COLUMNS.
    rows: Mapping[str, int]
    columns: Mapping[str, int]
    #: The place in ROWS of each of the model's constraints.
    constraints: Integers
    #: Each constraint's kind, right-hand side and range. A missing range is NaN.
    kinds: Integers
    rhs: Floats
    ranges: Floats
    #: The name of the set that was used, by section.
    sets: Mapping[str, str]


def read_mps(path: PathLike) -> LinearModel:
    """Read an MPS or QPS file."""
    return read_mps_file(path).model


def read_mps_file(path: PathLike) -> MpsFile:
    return parse_either_format(path, lambda source: _Reader(source).read())


def row_bounds(kinds: Integers, rhs: Floats, ranges: Floats) -> tuple[Floats, Floats]:
    """Return the bounds of constraints. The arguments broadcast."""
    width = np.where(np.isnan(ranges), np.where(kinds == EQUAL, 0.0, np.inf), np.abs(ranges))
    downward = (kinds == LESS) | ((kinds == EQUAL) & (ranges < 0.0))
    # The far side of an infinite right-hand side is infinite too, and not NaN.
    start = np.where(np.isinf(rhs), 0.0, rhs)
    return np.where(downward, start - width, rhs), np.where(downward, rhs, start + width)


class _Entries:
    """Matrix entries with their lines, collected piece by piece."""

    def __init__(self) -> None:
        none = np.zeros(0, np.int64)
        self.pieces = [(none, none, np.zeros(0), none)]

    def joined(self) -> tuple[Integers, Integers, Floats, Integers]:
        rows, columns, values, lines = map(np.concatenate, zip(*self.pieces, strict=True))
        return rows, columns, values, lines


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.name = ""
        self.maximize: bool | None = None
        self.objective: tuple[str, int] | None = None
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self.kinds = np.zeros(0, np.int64)
        self.entries, self.quadratic = _Entries(), _Entries()
        self.last_column: int | None = None
        self.marking = False
        self.marked: list[Integers] = []
        self.integer_line: int | None = None
        #: By section: the first set's name, the latest one, and the first set's entries.
        self.sets: dict[str, str] = {}
        self.latest_set: dict[str, str] = {}
        self.vectors = {section: _Entries() for section in ("RHS", "RANGES", "BOUNDS")}
        self.full_hessian: bool | None = None

    def read(self) -> MpsFile:
        ended = False
        seen = set()
        for header, cards in sections(self.source, _KEYWORDS):
            seen.add(header.keyword)
            # Older QPS files put the quadratic part after ENDATA, as a file of its own.
            if not ended or header.keyword in _QUADRATIC:
                self._section(header, cards)
            ended = ended or header.keyword == "ENDATA"
            if ended and len(cards) and header.keyword not in _QUADRATIC:
                self.source.warn("end", "the text after ENDATA is ignored", cards.line[0])
        for section in ("ROWS", "COLUMNS"):
            if section not in seen:
                raise InputError(f"there is no {section} section", self.source.path)
        if self.maximize is None and self.source.first_line.lower() == "*sense:maximize":
            self.maximize = True
            cause = (
                "this comment is how PuLP asks to maximise, and is honoured; most solvers ignore it"
            )
            self.source.warn("sense", cause, 1)
        return self._assemble()

    def _section(self, header: Header, cards: Cards) -> None:
        keyword = header.keyword
        if keyword == "NAME":
            self.name = " ".join(header.arguments)
            cards.expect(np.zeros(len(cards), bool), "a section such as ROWS")
        elif keyword.startswith("OBJ"):
            self._setting(header, cards)
        elif keyword == "ENDATA" or not len(cards):
            return
        elif keyword in _UNSUPPORTED:
            cause = f"{keyword} sections ({_UNSUPPORTED[keyword]}) are not supported"
            raise self.source.error(cause, header.line)
        elif keyword == "ROWS":
            self._rows(cards)
        elif keyword == "COLUMNS":
            self._columns(cards)
        elif keyword == "BOUNDS":
            self._bounds(cards)
        elif keyword in _QUADRATIC:
            self._quadratic(header, cards)
        else:
            self._sides(keyword, cards)

    def _setting(self, header: Header, cards: Cards) -> None:
        given = [(header.arguments, header.line)] if header.arguments else []
        given += [(cards.fields(card), cards.line[card]) for card in range(len(cards))]
        for fields, line in given:
            word = " ".join(fields)
            if header.keyword == "OBJNAME":
                self.objective = (word, line)
            elif word.upper() in _SENSES:
                self.maximize = _SENSES[word.upper()]
            else:
                raise self.source.error(f"expected MIN or MAX, but found {quoted(word)}", line)

    def _rows(self, cards: Cards) -> None:
        kinds = cards.find(0, _ROW_KINDS)
        cards.expect((cards.count == 2) & (kinds >= 0), "N, E, L or G and a row's name")
        places = np.arange(len(self.rows), len(self.rows) + len(cards))
        found = np.array(list(map(self.rows.setdefault, cards.column(1), places.tolist())))
        cards.require(found == places, lambda fields: f"row {quoted(fields[1])} is defined twice")
        self.kinds = np.concatenate([self.kinds, kinds])

    def _columns(self, cards: Cards) -> None:
        form = "a column's name and pairs of a row and a value"
        cards.expect(cards.count >= 2, form)
        cards, integer = self._without_markers(cards)
        # In the fixed format a blank name continues the column.
        named = cards.count % 2 == 1
        cards.expect(named | self.source.fixed, form)
        if self.last_column is None:
            cards[:1].expect(named[:1], form)
        names, places = cards[named].condensed(0)
        index = self.columns
        numbers = np.array([index.setdefault(name, len(index)) for name in names], np.int64)
        columns = np.append(self.last_column or 0, numbers[places])[np.cumsum(named)]
        if len(cards):
            self.last_column = int(columns[-1])
        self.marked.append(columns[integer])
        self._note_integers(cards, integer)
        pairs, origin = cards.skipping(named).pairs()
        rows = pairs.lookup(0, self.rows, "row", "ROWS")
        self.entries.pieces.append((rows, columns[origin], pairs.numbers(1), pairs.line))

    def _without_markers(self, cards: Cards) -> tuple[Cards, Flags]:
        """Return the cards that hold entries, and whether each stands between integer markers."""
        if not (cards.words.may_hold("MARKER") or cards.words.may_hold("marker")):
            return cards, np.full(len(cards), self.marking)
        words = {word: 1 for word in _MARKERS if word not in self.rows}
        marker = cards.find(cards.count - 2, words) > 0
        states = [self.marking]
        for card in np.flatnonzero(marker):
            word = cards.fields(card)[-1].strip("'\"").upper()
            if word not in ("INTORG", "INTEND"):
                raise self.source.error(f"marker {quoted(word)} is not supported", cards.line[card])
            states.append(word == "INTORG")
        self.marking = states[-1]
        return cards[~marker], np.array(states)[np.cumsum(marker)][~marker]

    def _note_integers(self, cards: Cards, integer: Flags) -> None:
        if self.integer_line is None and integer.any():
            self.integer_line = int(cards.line[integer][0])

    def _first_set(self, section: str, cards: Cards, named: Flags) -> Flags:
        """Tell which cards belong to a section's first set. Field 0 of `named` cards names one."""
        names, places = cards[named].condensed(0)
        if names:
            self.sets.setdefault(section, names[0])
        first = self.sets.get(section, "")
        inside = np.array([name == first for name in names], bool)[places]
        inside = np.append(self.latest_set.get(section, first) == first, inside)
        if names:
            self.latest_set[section] = names[places[-1]]
        used = inside[np.cumsum(named)]
        if not used.all():
            cause = f"{section} has several sets; only the first, {quoted(first)}, is used"
            self.source.warn(section, cause, cards.line[~used][0])
        return used

    def _sides(self, section: str, cards: Cards) -> None:
        cards.expect(cards.count >= 2, "a set's name and pairs of a row and a value")
        named = cards.count % 2 == 1
        pairs, origin = cards.skipping(named).pairs()
        rows = pairs.lookup(0, self.rows, "row", "ROWS")
        values = with_infinities(pairs.numbers(1, finite=False))
        used = self._first_set(section, cards, named)[origin]
        self.vectors[section].pieces.append(
            (rows[used], rows[used], values[used], pairs.line[used])
        )

    def _bounds(self, cards: Cards) -> None:
        kinds = cards.find(0, _BOUND_KINDS)
        valued = kinds <= _UI
        form = "a bound's type, such as UP, a set's name, a column and a value"
        cards.expect((kinds >= 0) & (cards.count >= 2 + valued) & (cards.count <= 4), form)
        cards.require(kinds < _SC, "semi-continuous variables are not supported")
        named = cards.count == 4
        # Three fields are a set and a column, or a column and a value that is not needed.
        unsure = np.flatnonzero(~valued & (cards.count == 3))
        some = cards[unsure]
        named[unsure] = (some.find(2, self.columns) >= 0) | (some.find(1, self.columns) < 0)
        rest = cards.skipping(1 + named)
        columns = rest.lookup(0, self.columns, "column", "COLUMNS")
        values = np.zeros(len(cards))
        values[valued] = with_infinities(rest[valued].numbers(1, finite=False))
        used = self._first_set("BOUNDS", cards.skipping(1), named)
        self._note_integers(cards, used & np.isin(kinds, (_LI, _UI, _BV)))
        piece = (kinds[used], columns[used], values[used], cards.line[used])
        self.vectors["BOUNDS"].pieces.append(piece)

    def _quadratic(self, header: Header, cards: Cards) -> None:
        if header.keyword == "QSECTION" and header.arguments:
            row = self.rows.get(" ".join(header.arguments))
            if row is not None and self.kinds[row] != FREE:
                raise self.source.error("quadratic constraints are not supported", header.line)
            if row is not None and row != self._objective_row():
                return
        full = header.keyword == "QMATRIX"
        if self.full_hessian not in (None, full):
            raise self.source.error("give either QMATRIX or QUADOBJ, not both", header.line)
        self.full_hessian = full
        cards.expect((cards.count >= 3) & (cards.count % 2 == 1), "two columns and a value")
        columns = cards.lookup(0, self.columns, "column", "COLUMNS")
        pairs, origin = cards.skipping(1).pairs()
        rows = pairs.lookup(0, self.columns, "column", "COLUMNS")
        self.quadratic.pieces.append((rows, columns[origin], pairs.numbers(1), pairs.line))

    def _objective_row(self) -> int:
        """Return the objective's place in ROWS, or -1 if there is none."""
        if self.objective is None:
            return int(np.argmax(self.kinds == FREE)) if FREE in self.kinds else -1
        name, line = self.objective
        if name not in self.rows:
            raise self.source.error(undefined("objective", name, "ROWS", self.rows), line)
        if self.kinds[self.rows[name]] != FREE:
            raise self.source.error(f"objective {quoted(name)} is not an N row", line)
        return self.rows[name]

    def _assemble(self) -> MpsFile:
        objective = self._objective_row()
        names = list(self.rows)
        constraints = np.flatnonzero(self.kinds != FREE)
        kinds = self.kinds[constraints]
        cost, matrix = self._cost_and_matrix(objective)
        rhs = self._side("RHS", 0.0, objective)
        ranges = self._side("RANGES", np.nan, objective)[constraints]
        row_lower, row_upper = row_bounds(kinds, rhs[constraints], ranges)
        lower, upper, integer = self._variable_bounds()
        model = LinearModel(
            name=self.name,
            maximize=self.maximize,
            objective_name=names[objective] if objective >= 0 else "",
            constant=0.0 - float(rhs[objective]) if objective >= 0 else 0.0,
            cost=cost,
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
            matrix=matrix,
            hessian=self._hessian(),
            integer=integer,
            integer_line=self.integer_line,
            variable_names=list(self.columns),
            constraint_names=[names[row] for row in constraints.tolist()],
        )
        return MpsFile(
            model, self.rows, self.columns, constraints, kinds, rhs[constraints], ranges, self.sets
        )

    def _cost_and_matrix(self, objective: int) -> tuple[Floats, Triplets]:
        rows, columns, values, lines = self.entries.joined()
        if (again := _first_repeat(columns * len(self.rows) + rows)) is not None:
            column, row = list(self.columns)[columns[again]], list(self.rows)[rows[again]]
            cause = f"column {quoted(column)} has a second entry in row {quoted(row)}"
            raise self.source.error(cause, lines[again])
        cost = np.zeros(len(self.columns))
        cost[columns[rows == objective]] = values[rows == objective]
        binding = self.kinds != FREE
        kept = binding[rows] & (values != 0.0)
        return cost, Triplets((np.cumsum(binding) - 1)[rows[kept]], columns[kept], values[kept])

    def _side(self, section: str, default: float, objective: int) -> Floats:
        rows, _, values, lines = self.vectors[section].joined()
        side = np.full(len(self.rows), default)
        side[rows] = values
        if len(replaced := np.flatnonzero(side[rows] != values)):
            name = quoted(list(self.rows)[rows[replaced[0]]])
            cause = f"row {name} has several values in {section}; the last is used"
            self.source.warn(section + " twice", cause, lines[replaced[0]])
        if section == "RHS":
            kinds = self.kinds[rows]
            harmless = np.where(kinds == FREE, rows != objective, kinds != EQUAL)
            harmless &= (kinds == FREE) | ((values > 0.0) == (kinds == LESS))
            if len(bad := np.flatnonzero(np.isinf(values) & ~harmless)):
                name = quoted(list(self.rows)[rows[bad[0]]])
                cause = f"row {name} cannot have the right-hand side {values[bad[0]]}"
                raise self.source.error(cause, lines[bad[0]])
        return side

    def _variable_bounds(self) -> tuple[Floats, Floats, Flags]:
        kinds, columns, values, lines = self.vectors["BOUNDS"].joined()
        count = len(self.columns)
        lower, upper, integer = np.zeros(count), np.full(count, np.inf), np.zeros(count, bool)
        below = np.isin(kinds, (_LO, _LI, _FX, _FR, _MI, _BV))
        above = np.isin(kinds, (_UP, _UI, _FX, _FR, _PL, _BV))
        lowest = np.where(np.isin(kinds, (_FR, _MI)), -np.inf, values)
        highest = np.where(np.isin(kinds, (_FR, _PL)), np.inf, np.where(kinds == _BV, 1.0, values))
        lower[columns[below]] = lowest[below]
        upper[columns[above]] = highest[above]
        if len(bad := np.flatnonzero(below & (lowest == np.inf) | above & (highest == -np.inf))):
            cause = f"a {_BOUND_NAMES[kinds[bad[0]]]} bound cannot be {values[bad[0]]}"
            raise self.source.error(cause, lines[bad[0]])

        sunk = (upper < 0.0) & (np.bincount(columns[below], minlength=count) == 0)
        if sunk.any():
            lower[sunk] = -np.inf
            card = np.flatnonzero(sunk[columns])[0]
            cause = (
                f"column {quoted(list(self.columns)[columns[card]])} has a negative upper bound "
                "and no lower bound, which is taken as minus infinity; some solvers keep 0"
            )
            self.source.warn("negative UP", cause, lines[card])
        for marked in self.marked:
            integer[marked] = True
        binary = integer & (np.bincount(columns, minlength=count) == 0)
        if binary.any():
            upper[binary] = 1.0
            cause = "integer columns without bounds are taken as binary; some solvers differ"
            self.source.warn("binary", cause, self.integer_line)
        integer[columns[np.isin(kinds, (_LI, _UI, _BV))]] = True
        return lower, upper, integer

    def _hessian(self) -> Triplets:
        rows, columns, values, lines = self.quadratic.joined()
        count = len(self.columns)
        keys = np.maximum(rows, columns) * count + np.minimum(rows, columns)
        if self.full_hessian:
            places, place = np.unique(keys, return_inverse=True)
            skew = np.bincount(place, values * np.sign(rows - columns), len(places))
            if len(odd := np.flatnonzero(np.abs(skew[place]) > 1e-9 * np.abs(values))):
                cause = "QMATRIX is not symmetric, so it is averaged with its transpose"
                self.source.warn("skew", cause + "; QUADOBJ takes one triangle", lines[odd[0]])
            values = np.where(rows == columns, values, 0.5 * values)
        elif (again := _first_repeat(keys)) is not None:
            cause = "this entry repeats one or mirrors it, and the two are added"
            self.source.warn("mirror", cause + "; QMATRIX takes both triangles", lines[again])
        return summed(np.maximum(rows, columns), np.minimum(rows, columns), values)


def _first_repeat(keys: Integers) -> int | None:
    """Return the first position whose key has occurred before."""
    # Keys come nearly sorted, which the stable sort exploits.
    order = np.argsort(keys, kind="stable")
    repeats = order[1:][keys[order[1:]] == keys[order[:-1]]]
    return int(repeats.min()) if len(repeats) else None
