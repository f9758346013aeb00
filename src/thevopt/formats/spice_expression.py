"""SPICE numbers with scale factors, and the expressions of `.param`, as ngspice reads them."""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Protocol

from thevopt.formats.text import quoted

_DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)(?:[ed][+-]?\d+)?"
_NUMBER = re.compile(rf"([+-]?{_DIGITS})(?!\d)(meg|mil|[tgkmuµμnpf])?[^\W\d_]*(\d*)", re.IGNORECASE)
_TOKEN = re.compile(rf"{_DIGITS}[^\W\d_]*|[^\W\d][\w.]*|\*\*|[<>=!]=|<>|&&|\|\||\S")
_EXPONENTS = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "n": -9, "p": -12, "f": -15}
_EXPONENTS |= dict.fromkeys("uµμ", -6)
_METRES_PER_MIL = 25.4e-6

_POWER = 7
#: Each operator's precedence and meaning. All associate to the left, and a power drops the sign
#: of its base, as in ngspice.
_OPERATORS: dict[str, tuple[int, Callable[[float, float], float]]] = {
    "||": (2, lambda a, b: bool(a or b)),
    "&&": (3, lambda a, b: bool(a and b)),
    "==": (4, operator.eq),
    "!=": (4, operator.ne),
    "<>": (4, operator.ne),
    "<": (4, operator.lt),
    ">": (4, operator.gt),
    "<=": (4, operator.le),
    ">=": (4, operator.ge),
    "+": (5, operator.add),
    "-": (5, operator.sub),
    "*": (6, operator.mul),
    "/": (6, operator.truediv),
    "%": (6, math.fmod),
    "\\": (6, lambda a, b: math.trunc(abs(a / b))),
    "**": (_POWER, lambda a, b: math.pow(abs(a), b)),
    "^": (_POWER, lambda a, b: math.pow(abs(a), b)),
}
_ELEMENTARY = (
    "sqrt exp log10 floor ceil sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
)
_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in _ELEMENTARY.split()},
    "abs": math.fabs,
    "arctan": math.atan,
    "int": math.trunc,
    "nint": lambda x: round(x),
    "ln": lambda x: math.log(x),
    "log": lambda x: math.log(x),
    "max": max,
    "min": min,
    "pow": math.pow,
    "pwr": lambda x, y: math.pow(abs(x), y),
    "sgn": lambda x: (x > 0) - (x < 0),
    "sqr": lambda x: x * x,
    "ternary_fcn": lambda test, yes, no: yes if test else no,
}


class ExpressionError(ValueError):
    """A fault whose file and line the caller knows."""


class Names(Protocol):
    """The parameters and the user's functions that an expression can see."""

    def parameter(self, name: str) -> float: ...

    def call(self, name: str, arguments: Sequence[float]) -> float | None:
        """Return None if the user has defined no such function."""


Formula = Callable[[Names], float]


@lru_cache(maxsize=4096)
def number(word: str) -> float | None:
    """Read `10kOhm`, `1MEG` or `2.5e-3`. Return None if the word is no number."""
    match = _NUMBER.fullmatch(word)
    if match is None:
        return None
    digits, scale = match[1].lower().replace("d", "e"), (match[2] or "").lower()
    if match[3]:
        raise ExpressionError(
            f"{quoted(word)} has digits after its letters, which simulators read differently; "
            "write it with a decimal point"
        )
    if scale == "mil":
        return float(digits) * _METRES_PER_MIL
    # Adding exponents rounds once, so `100m` is the same number as `0.1`.
    mantissa, _, exponent = digits.partition("e")
    return float(f"{mantissa}e{int(exponent[:12] or 0) + _EXPONENTS.get(scale, 0)}")


def evaluate(text: str, names: Names) -> float:
    """Return the finite value of a number or an expression."""
    try:
        value = number(text)
        if value is None:
            value = float(_compiled(text.lower())(names))
    except ZeroDivisionError:
        raise ExpressionError(f"{quoted(text)} divides by zero") from None
    except RecursionError:
        raise ExpressionError(f"{quoted(text)} is nested too deeply, or calls itself") from None
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise ExpressionError(f"{quoted(text)} is not a finite number")
    return value


@lru_cache(maxsize=4096)
def _compiled(text: str) -> Formula:
    parser = _Parser(text)
    formula = parser.expression()
    parser.expect("")
    return formula


class _Parser:
    """Precedence climbing. It returns closures, so a branch not taken is not evaluated."""

    def __init__(self, text: str) -> None:
        self.text = text
        plain = text.replace("{", "(").replace("}", ")").replace("'", " ").replace('"', " ")
        self.tokens = ["", *reversed(_TOKEN.findall(plain))]

    def accept(self, token: str) -> bool:
        found = self.tokens[-1] == token
        if found and token:
            self.tokens.pop()
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.fault()

    def fault(self) -> ExpressionError:
        place = f"at {quoted(self.tokens[-1])}" if self.tokens[-1] else "at its end"
        return ExpressionError(f"{quoted(self.text)} is not a number or an expression: see {place}")

    def expression(self) -> Formula:
        test = self.binary(0)
        if not self.accept("?"):
            return test
        yes = self.expression()
        self.expect(":")
        no = self.expression()
        return lambda names: yes(names) if test(names) else no(names)

    def binary(self, weakest: int) -> Formula:
        left = self.operand()
        while self.tokens[-1] in _OPERATORS and _OPERATORS[self.tokens[-1]][0] >= weakest:
            precedence, meaning = _OPERATORS[self.tokens.pop()]
            left = _applied(meaning, left, self.binary(precedence + 1))
        return left

    def operand(self) -> Formula:
        for sign, meaning in (("-", operator.neg), ("+", operator.pos), ("!", operator.not_)):
            if self.accept(sign):
                return _applied(meaning, self.binary(_POWER))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        token = self.tokens[-1]
        value = number(token)
        if value is None and not (token[:1].isalpha() or token[:1] == "_"):
            raise self.fault()
        self.tokens.pop()
        if value is not None:
            return lambda _: value
        if not self.accept("("):
            return lambda names: names.parameter(token)
        arguments: list[Formula] = []
        while not self.accept(")"):
            if arguments:
                self.expect(",")
            arguments.append(self.expression())
        return lambda names: _call(token, [each(names) for each in arguments], names)


def _applied(meaning: Callable[..., float], *operands: Formula) -> Formula:
    return lambda names: float(meaning(*[operand(names) for operand in operands]))


def _call(name: str, arguments: Sequence[float], names: Names) -> float:
    value = names.call(name, arguments)
    if value is not None:
        return value
    if name not in _FUNCTIONS:
        raise ExpressionError(f"function {quoted(name)} is not defined")
    try:
        return float(_FUNCTIONS[name](*arguments))
    except (TypeError, ValueError):
        shown = ", ".join(f"{each:g}" for each in arguments)
        raise ExpressionError(f"{name}({shown}) has no value") from None
