"""CPLEX LP files, with the additions of Gurobi, HiGHS, SCIP and the modelling languages."""

from __future__ import annotations

import math
import warnings
from array import array
from collections import defaultdict
from collections.abc import MutableSequence

import numpy as np

from thevopt.arrays import Floats
from thevopt.errors import InputError, InputWarning, suggestion
from thevopt.formats.linear import LinearModel, Triplets, summed
from thevopt.formats.lp_tokens import Section, sections
from thevopt.formats.text import PathLike, quoted, read_text
from thevopt.problem.block import INFINITE_BOUND

_DIGITS = "0123456789"
#: The first character of a number, or the first two. Old models have names such as `.COST`.
_NUMERIC = frozenset([*_DIGITS, *(f".{digit}" for digit in _DIGITS)])
_SIGNS = {"+": 1.0, "-": -1.0}
#: -1 if the left side is at most the right, 1 if at least, 0 if equal.
_RELATIONS = {"<": -1, "<=": -1, "=<": -1, ">": 1, ">=": 1, "=>": 1, "=": 0, "==": 0}
_SYMBOLS = frozenset(["", *"+-:*^[]/<>="])
_NOT_NAMES = frozenset(["inf", "infinity", "nan"])


def read_lp(path: PathLike) -> LinearModel:
    """Read a linear or quadratic program. Integer variables are marked, not refused."""
    head, *rest = sections(read_text(path), path)
    if head.text.strip() or not rest or rest[0].kind not in ("min", "max", "constraints"):
        found = head.tokens()[0] or (rest[0].keyword if rest else "")
        if not found:
            raise InputError("the file is empty", path)
        raise head.error(f"an LP file begins with Minimize or Maximize, not {quoted(found)}", 0)
    reader = _Reader()
    for section in rest:
        if section.kind == "end":
            if section.text.strip() or section is not rest[-1]:
                raise section.error("the file goes on after End", 0)
            return reader.model()
        reader.read(section)
    raise rest[-1].error("the file is cut short: it has no End", len(rest[-1].text))


def _is_number(token: str) -> bool:
    return token[:1] in _NUMERIC or token[:2] in _NUMERIC


class _Reader:
    """A recursive descent over each section's tokens. `at` is the next one."""

    section: Section

    def __init__(self) -> None:
        self.tokens: list[str] = []
        self.at = 0
        self.columns: dict[str, int] = {}
        self.maximize: bool | None = None
        self.objective_name, self.constant = "", 0.0
        self.cost: tuple[list[int], list[float]] = ([], [])
        self.hessian: defaultdict[tuple[int, int], float] = defaultdict(float)
        self.entry_columns, self.entry_values, self.row_ends = array("q"), array("d"), array("q")
        self.row_names: list[str | None] = []
        self.named: set[str] = set()
        self.row_bounds: list[tuple[float, float]] = []
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.integers: list[int] = []
        self.binaries: list[int] = []
        self.integer_line: int | None = None
        #: The first variable that is declared but in no row and not in the objective.
        self.unused: InputWarning | None = None

    def read(self, section: Section) -> None:
        self.section, self.tokens, self.at = section, section.tokens(), 0
        if section.kind in ("min", "max"):
            self.objective()
            return
        if section.kind == "refused" and self.tokens[0]:
            cause = f"the {section.keyword} section is not supported: it makes a discrete problem"
            raise InputError(cause, section.path, section.first_line)
        statement = {"constraints": self.constraint, "lazy": self.constraint, "bounds": self.bound}
        step = statement.get(section.kind, self.integer)
        while self.tokens[self.at]:
            step()

    def expected(self, what: str) -> InputError:
        token = self.tokens[self.at]
        found = quoted(token) if token else "the end of the section"
        return self.section.error(f"expected {what}, not {found}", self.at)

    def objective(self) -> None:
        self.maximize = self.section.kind == "max"
        self.objective_name = self.label() or ""
        self.constant = self.expression(*self.cost)
        if self.tokens[self.at]:
            raise self.expected("+, - or Subject To")

    def constraint(self) -> None:
        name = self.label()
        if name is not None and name in self.named:
            raise self.section.error(f"constraint {quoted(name)} is defined twice", self.at - 2)
        sides, first = [], len(self.entry_columns)
        if self.starts_with_side():
            value = self.number()
            sides.append((-self.relation(), value))
        constant = self.expression(self.entry_columns, self.entry_values)
        if sides and len(self.entry_columns) == first:
            # `0 >= -4` has no variables, and its right side has been read as the expression.
            sides, constant = [(-sides[0][0], constant)], sides[0][1]
        elif not sides or self.tokens[self.at] in _RELATIONS:
            sides.append((self.relation(), self.number()))
        self.refuse_more_terms()
        low, high = self.interval(sides, -math.inf, math.inf)
        self.row_bounds.append((low - constant, high - constant))
        self.row_ends.append(len(self.entry_columns))
        self.row_names.append(name)
        if name is not None:
            self.named.add(name)

    def refuse_more_terms(self) -> None:
        """Catch an indicator, and `x >= 2 y`, whose `y` would pass for the next constraint's."""
        token, following = self.tokens[self.at], self.tokens[self.at + 1]
        if token == "-" and following == ">":
            raise self.section.error("indicator constraints are not supported", self.at)
        if token and following != ":" and self.section.shares_line(self.at):
            raise self.section.error("a constraint's right side must be a single number", self.at)

    def bound(self) -> None:
        sides = []
        if self.starts_with_side():
            value = self.number()
            sides.append((-self.relation(), value))
        column = self.declared()
        if not sides and self.tokens[self.at].lower() == "free":
            self.at += 1
            sides = [(1, -math.inf), (-1, math.inf)]
        elif not sides or self.tokens[self.at] in _RELATIONS:
            sides.append((self.relation(), self.number()))
        low, high = self.interval(sides, math.nan, math.nan)
        for bounds, value in ((self.lower, low), (self.upper, high)):
            if not math.isnan(value):
                bounds[column] = value

    def interval(
        self, sides: list[tuple[int, float]], low: float, high: float
    ) -> tuple[float, float]:
        if len(sides) == 2 and sides[0][0] * sides[1][0] != -1:
            raise self.section.error("the two relations of a range must point one way", self.at - 1)
        for relation, value in sides:
            low, high = value if relation >= 0 else low, value if relation <= 0 else high
        return low, high

    def integer(self) -> None:
        self.integer_line = self.integer_line or self.section.line(self.at)
        (self.binaries if self.section.kind == "binary" else self.integers).append(self.declared())

    def label(self) -> str | None:
        if self.tokens[self.at + 1] != ":":
            return None
        self.at += 2
        return self.tokens[self.at - 2]

    def starts_with_side(self) -> bool:
        at = self.at + (self.tokens[self.at] in _SIGNS)
        token = self.tokens[at]
        numeric = _is_number(token) or token.lower() in _NOT_NAMES
        return numeric and self.tokens[at + 1] in _RELATIONS

    def relation(self) -> int:
        if self.tokens[self.at] not in _RELATIONS:
            raise self.expected("<=, >= or =")
        self.at += 1
        return _RELATIONS[self.tokens[self.at - 1]]

    def sign(self) -> float:
        sign = 1.0
        while self.tokens[self.at] in _SIGNS:
            sign *= _SIGNS[self.tokens[self.at]]
            self.at += 1
        return sign

    def number(self) -> float:
        sign = self.sign()
        try:
            value = float(self.tokens[self.at])
        except ValueError:
            value = math.nan
        if math.isnan(value):
            raise self.expected("a number")
        self.at += 1
        return sign * (value if value < INFINITE_BOUND else math.inf)

    def variable(self) -> int:
        name = self.tokens[self.at]
        column = self.columns.get(name)
        if column is None:
            if name.lower() in _NOT_NAMES:
                raise self.section.error(f"{quoted(name)} is not a finite number", self.at)
            if name[:1] in _SYMBOLS or _is_number(name) or name[0] == ",":
                raise self.expected("a variable")
            column = self.columns[name] = len(self.columns)
        self.at += 1
        return column

    def declared(self) -> int:
        """Read the variable of a bound or a declaration, which may be a slip of the pen."""
        name, known = self.tokens[self.at], len(self.columns)
        if self.unused is None and name not in self.columns:
            cause = f"variable {quoted(name)} is in no constraint and not in the objective"
            hint = suggestion(name, self.columns) if known < 10_000 else ""
            self.unused = InputWarning(cause + hint, self.section.path, self.section.line(self.at))
        return self.variable()

    def coefficient(self) -> float:
        """Read an unsigned number, and the `*` that some write after it."""
        token = self.tokens[self.at]
        value = float(token)
        if math.isinf(value):
            raise self.section.error(f"{quoted(token)} is not a finite number", self.at)
        self.at += 2 if self.tokens[self.at + 1] == "*" else 1
        return value

    def expression(self, columns: MutableSequence[int], values: MutableSequence[float]) -> float:
        """Append the linear terms, and return the sum of the constant ones."""
        tokens, constant, start = self.tokens, 0.0, self.at
        while (token := tokens[self.at]) in _SIGNS or self.at == start:
            if not token or token in _RELATIONS:
                break
            value = self.sign()
            if _is_number(tokens[self.at]):
                value *= self.coefficient()
                if tokens[self.at][:1] in _SYMBOLS or tokens[self.at + 1] == ":":
                    constant += value
                    continue
            if tokens[self.at] == "[":
                self.quadratic(value)
            else:
                columns.append(self.variable())
                values.append(value)
        return constant

    def quadratic(self, factor: float) -> None:
        """Read `[ 2 x ^ 2 + x * y ] / 2`."""
        if self.section.kind not in ("min", "max"):
            raise self.section.error("quadratic constraints are not supported", self.at)
        self.at += 1
        terms: list[tuple[int, int, float]] = []
        while self.tokens[self.at] != "]":
            if terms and self.tokens[self.at] not in _SIGNS:
                raise self.expected("+, - or ]")
            value = self.sign()
            value *= self.coefficient() if _is_number(self.tokens[self.at]) else 1.0
            one = other = self.variable()
            if self.tokens[self.at : self.at + 2] == ["^", "2"]:
                self.at += 2
            elif self.tokens[self.at] == "*":
                self.at += 1
                other = self.variable()
            else:
                raise self.expected("^ 2 or * and a variable")
            terms.append((max(one, other), min(one, other), value))
        self.at += 1
        if self.tokens[self.at] == "/":
            self.at += 1
            if self.number() != 2.0:
                raise self.section.error("a quadratic term is divided by 2 only", self.at - 1)
            factor /= 2.0
        for row, column, value in terms:
            self.hessian[row, column] += factor * value * (2.0 if row == column else 1.0)

    def model(self) -> LinearModel:
        if self.unused is not None:
            warnings.warn(self.unused, stacklevel=3)
        count = len(self.columns)
        lower, upper = _filled(count, 0.0, self.lower), _filled(count, math.inf, self.upper)
        lower[self.binaries] = np.maximum(lower[self.binaries], 0.0)
        upper[self.binaries] = np.minimum(upper[self.binaries], 1.0)
        integer = np.zeros(count, bool)
        integer[self.integers + self.binaries] = True
        row_lower, row_upper = np.array(self.row_bounds).reshape(-1, 2).T.copy()
        places = np.array(list(self.hessian), np.int64).reshape(-1, 2).T
        return LinearModel(
            maximize=self.maximize,
            objective_name=self.objective_name,
            constant=self.constant,
            cost=np.bincount(np.array(self.cost[0], np.int64), self.cost[1], count).astype(float),
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
            matrix=self.matrix(),
            hessian=Triplets(places[0], places[1], np.array(list(self.hessian.values()))),
            integer=integer,
            integer_line=self.integer_line,
            variable_names=list(self.columns),
            constraint_names=[n or self.default_name(i) for i, n in enumerate(self.row_names)],
        )

    def matrix(self) -> Triplets:
        lengths = np.diff(np.array(self.row_ends, np.int64), prepend=0)
        rows = np.repeat(np.arange(len(lengths)), lengths)
        return summed(rows, self.entry_columns, self.entry_values)

    def default_name(self, row: int) -> str:
        name = f"c{row + 1}"
        while name in self.named:
            name += "_"
        return name


def _filled(count: int, default: float, given: dict[int, float]) -> Floats:
    values = np.full(count, default)
    values[list(given)] = list(given.values())
    return values
