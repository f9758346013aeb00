"""The part of MATLAB that case files use: assignments of tables and of arithmetic on them.

Nothing is executed. The text is parsed here, and whatever is not understood is refused.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.errors import suggestion
from thevopt.formats.matpower_tokens import Tokens
from thevopt.formats.text import quoted

#: A matrix, a string, or the rows of a cell array.
Value = Floats | str | list[list[Any]]

_FUNCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
#: The longest range and the deepest brackets, so that a damaged file cannot exhaust the memory.
_LONGEST_RANGE = 10**7
_DEEPEST = 40
#: All expressions together may make this many numbers, or as many for each character of the file.
_NUMBERS, _NUMBERS_PER_CHARACTER = 20_000_000, 20


@dataclass
class Workspace:
    """The variables that a script leaves behind. A field of a struct is named `mpc.bus`."""

    values: dict[str, Value] = field(default_factory=dict)
    #: For each variable, the line on which a row of it was written.
    lines: dict[str, Callable[[int], int]] = field(default_factory=dict)
    #: What the `function` line returns, and the function's name.
    outputs: Sequence[str] = ()
    name: str = ""


def interpret(
    text: str, path: str | os.PathLike[str], indices: Mapping[str, Mapping[str, int]]
) -> Workspace:
    """Evaluate a script. `indices` has the functions that only return named constants."""
    with np.errstate(all="ignore"):
        return _Interpreter(text, path, indices).run()


class _Interpreter(Tokens):
    def __init__(
        self, text: str, path: str | os.PathLike[str], indices: Mapping[str, Mapping[str, int]]
    ) -> None:
        super().__init__(text, path)
        self.indices = indices
        self.space = Workspace()
        #: What `end` means in a subscript.
        self.last: int | None = None
        self.depth = 0
        self.budget = max(_NUMBERS, _NUMBERS_PER_CHARACTER * len(text))

    def run(self) -> Workspace:
        finished = False
        while self.word:
            if self.word == "\n":
                self.skip_idle_lines()
                continue
            if self.take(";", ","):
                continue
            if self.take("end", "return", "endfunction"):
                finished = True
            elif finished:
                self.refuse()
            else:
                self.statement()
            if self.word not in ("\n", ";", ",", ""):
                self.fail(f"expected the end of the statement but found {self.shown()}")
        return self.space

    def refuse(self, start: int | None = None, line: int | None = None) -> NoReturn:
        statement = self.text[self.start if start is None else start :].partition("\n")[0]
        self.fail(
            f"{quoted(statement.strip())} is not a simple assignment; "
            "load the case in MATPOWER and write it again with savecase",
            line,
        )

    def statement(self) -> None:
        start, line = self.start, self.line
        if self.word == "function" and not self.space.values and not self.space.name:
            self.advance()
            self.space.outputs = self.names()
            self.expect("=")
            self.space.name = self.advance()
            if self.take("("):
                self.expect(")")
        elif self.take("define_constants"):
            for constants in self.indices.values():
                self.define(list(constants), constants)
        elif self.word == "[":
            names = self.names()
            if not self.take("=") or len(names) > len(self.indices.get(self.word, ())):
                self.refuse(start, line)
            self.define(names, self.indices.get(self.advance(), {}))
        else:
            name = self.advance() if self.kind == "name" else self.refuse()
            known = self.word == "(" and name in self.space.values
            place = self.subscripts(name) if known else None
            if not self.take("="):
                self.refuse(start, line)
            self.assign(name, place, line)

    def names(self) -> list[str]:
        if not self.take("["):
            return [self.advance()]
        names = []
        while self.kind == "name" or self.word == "~":
            names.append(self.advance())
            self.take(",")
        self.expect("]")
        return names

    def define(self, names: Sequence[str], constants: Mapping[str, int]) -> None:
        for name, number in zip(names, constants.values(), strict=False):
            self.space.values[name] = np.full((1, 1), float(number))

    def assign(self, name: str, place: tuple[Integers, Integers] | None, line: int) -> None:
        self.row_lines = None
        value = self.expression()
        if place is None:
            self.space.values[name] = value.copy() if isinstance(value, np.ndarray) else value
            self.space.lines[name] = self.row_lines or (lambda _: line)
            return
        target, given = self.numeric(self.space.values[name]), self.numeric(value)
        shape = target[place].shape
        if given.size != 1 and np.squeeze(given).shape != np.squeeze(target[place]).shape:
            self.fail(f"cannot put {_size(given.shape)} values in {_size(shape)} places", line)
        target[place] = given if given.size == 1 else given.reshape(shape)

    def subscripts(self, name: str) -> tuple[Integers, Integers]:
        """Read `(rows, columns)` or `(elements)`, and return NumPy's index for it."""
        table = self.numeric(self.space.values[name])
        self.expect("(")
        mark = self.start
        single = "," not in re.sub(r"\[.*?\]", "", self.text[mark : mark + 200].partition(")")[0])
        if single and 1 in table.shape:
            elements = self.subscript(name, table.size)
            none = np.zeros(1, np.int64)
            rows, columns = (none, elements) if table.shape[0] == 1 else (elements, none)
        else:
            rows = self.subscript(name, table.shape[0])
            self.expect(",")
            columns = self.subscript(name, table.shape[1])
        self.expect(")")
        self.spend(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def spend(self, numbers: int) -> None:
        self.budget -= numbers
        if self.budget < 0:
            self.fail("the file's expressions make far more numbers than a case has")

    def subscript(self, name: str, length: int) -> Integers:
        if self.take(":"):
            return np.arange(length)
        outer, self.last = self.last, length
        numbers = self.numeric(self.expression()).ravel()
        self.last = outer
        wrong = numbers[(numbers != np.rint(numbers)) | (numbers < 1) | (numbers > length)]
        if len(wrong):
            self.fail(f"index {wrong[0]:g} of {name} is not a whole number from 1 to {length}")
        return numbers.astype(np.int64) - 1

    def expression(self, listed: bool = False) -> Value:
        """Read one expression. In a `listed` one, as in a table, `1 -2` is two elements."""
        self.depth += 1
        if self.depth > _DEEPEST:
            self.fail("the brackets are nested too deeply")
        parts = [self.sum(listed)]
        while len(parts) < 3 and self.take(":"):
            parts.append(self.sum(listed))
        self.depth -= 1
        value = parts[0] if len(parts) == 1 else self.range(parts)
        self.spend(value.size if isinstance(value, np.ndarray) else 1)
        return value

    def range(self, parts: Sequence[Value]) -> Floats:
        if any(self.numeric(part).size != 1 for part in parts):
            self.fail("the ends of a range must be single numbers")
        first, *steps, last = (self.numeric(part)[0, 0] for part in parts)
        step = steps[0] if steps else 1.0
        count = np.floor((last - first) / step + 1e-10) + 1
        if not abs(count) <= _LONGEST_RANGE:
            self.fail("the range is too long")
        return first + step * np.arange(max(count, 0.0))[None, :]

    def sum(self, listed: bool) -> Value:
        value = self.product(listed)
        while self.word in ("+", "-"):
            if listed and self.spaced and not self.text[self.end : self.end + 1].isspace():
                break
            value = self.combine(value, self.advance(), self.product(listed))
        return value

    def product(self, listed: bool) -> Value:
        value = self.signed(lambda: self.power(listed))
        while operator := self.take("*", "/", ".*", "./"):
            value = self.combine(value, operator, self.signed(lambda: self.power(listed)))
        return value

    def signed(self, operand: Callable[[], Value]) -> Value:
        negative = False
        while sign := self.take("+", "-"):
            negative ^= sign == "-"
        return -self.numeric(operand()) if negative else operand()

    def power(self, listed: bool) -> Value:
        value = self.primary(listed)
        while self.word in ("^", ".^") or (self.word == "'" and not self.spaced):
            operator = self.advance()
            if operator == "'":
                value, self.row_lines = self.numeric(value).T, None
            else:
                value = self.combine(value, operator, self.signed(lambda: self.primary(listed)))
        return value

    def combine(self, left: Value, operator: str, right: Value) -> Floats:
        a, b = self.numeric(left), self.numeric(right)
        elementwise = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}
        if not elementwise.get(operator, True):
            self.fail(f"the matrix operation '{operator}' is not supported; '.{operator}' is")
        if 1 not in (a.size, b.size) and a.shape != b.shape:
            self.fail(f"sizes {_size(a.shape)} and {_size(b.shape)} differ around '{operator}'")
        self.spend(max(a.size, b.size))
        return _OPERATORS[operator[-1]](a, b)

    def primary(self, listed: bool) -> Value:
        if self.kind == "number":
            return np.full((1, 1), float(self.advance().lower().replace("d", "e")))
        if self.kind == "name":
            return self.named(listed)
        if self.word in ("'", '"'):
            return self.string()
        if self.word == "[":
            table = self.plain_table()
            return self.table() if table is None else table
        if self.word == "{":
            return self.rows("}")[0]
        if not self.take("("):
            self.fail(f"expected a value but found {self.shown()}")
        value = self.expression()
        self.expect(")")
        return value

    def named(self, listed: bool) -> Value:
        line, name = self.line, self.advance()
        called = self.word == "(" and not (listed and self.spaced)
        if name in self.space.values:
            value = self.space.values[name]
            # Cell arrays that each hold the last one twice could never be written back.
            if isinstance(value, list) and self.depth > 1:
                self.fail(f"the cell array {name} cannot be part of an expression", line)
            return self.numeric(value)[self.subscripts(name)] if called else value
        if name in _FUNCTIONS and called:
            return _FUNCTIONS[name](self.numeric(self.primary(False)))
        if name in _CONSTANTS:
            return np.full((1, 1), _CONSTANTS[name])
        if name == "end" and self.last is not None:
            return np.full((1, 1), float(self.last))
        hint = suggestion(name, self.space.values)
        self.fail(f"{quoted(name)} is not a number, a variable or a supported function{hint}", line)

    def table(self) -> Floats:
        rows, lines = self.rows("]")
        joined: list[Floats] = []
        places: list[int] = []
        for row, line in zip(rows, lines, strict=True):
            parts = [part for part in map(self.numeric, row) if part.size]
            if len({len(part) for part in parts}) > 1:
                self.fail("the parts of this row differ in height", line)
            if parts:
                joined.append(np.hstack(parts))
                places += [line] * len(joined[-1])
                width, expected = joined[-1].shape[1], joined[0].shape[1]
                if width != expected:
                    self.fail(f"this row has {width} columns, but the first has {expected}", line)
        self.row_lines = places.__getitem__ if places else None
        return np.vstack(joined) if joined else np.zeros((0, 0))

    def rows(self, closing: str) -> tuple[list[list[Any]], list[int]]:
        opened = self.line
        self.advance()
        rows: list[list[Any]] = []
        lines: list[int] = []
        fresh = True
        while not self.take(closing):
            if not self.word:
                self.fail(f"the file ends inside the table that starts on line {opened}")
            if self.take("\n", ";"):
                fresh = True
            elif not self.take(","):
                if fresh:
                    rows.append([])
                    lines.append(self.line)
                    fresh = False
                rows[-1].append(self.expression(listed=True))
                if self.kind in ("number", "name") and not self.spaced:
                    self.fail(f"a number runs into {self.shown()}")
        return rows, lines

    def numeric(self, value: Value) -> Floats:
        if not isinstance(value, np.ndarray):
            self.fail("expected numbers but found text")
        return value


def _size(shape: Sequence[int]) -> str:
    return " by ".join(map(str, shape))
