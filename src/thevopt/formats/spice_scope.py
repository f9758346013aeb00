"""The parameters, functions and models that one instance of a subcircuit sees."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator, Sequence

from thevopt.errors import suggestion
from thevopt.formats.spice_deck import Card, keyword
from thevopt.formats.spice_expression import ExpressionError, evaluate
from thevopt.formats.text import quoted

_ASSIGNED = re.compile(r"(?<![\w.])([^\W\d][\w.]*)\s*(?:\(([\w\s,]*)\)\s*)?=(?!=)")
_FUNCTION = re.compile(r"\S+\s+(\w+)\s*\(([\w\s,]*)\)\s*=?(.+)")
_PARAMS_WORD = re.compile(r"\sparams?:", re.IGNORECASE)
#: Functions that each call the next one twice would take for ever to evaluate.
_MAXIMUM_CALLS = 10_000


class Scope:
    """Parameters are evaluated when they are used, so their order is free and the last one wins."""

    def __init__(self, caller: Scope | None = None, settings: Sequence[Card] = ()) -> None:
        self.caller = caller
        self.values: dict[str, float] = {}
        self.formulas: dict[str, tuple[str, Card]] = {}
        self.functions: dict[str, tuple[list[str], str]] = {}
        self.models: dict[str, Card] = {}
        self._pending: set[str] = set()
        #: Counts the calls of the formula that is being evaluated, with those of its functions.
        self._calls = itertools.count()
        for card in settings:
            self._declare(card)

    def value(self, text: str, card: Card) -> float:
        outer, self._calls = self._calls, itertools.count()
        try:
            return evaluate(text, self)
        except ExpressionError as error:
            raise card.error(str(error)) from None
        finally:
            self._calls = outer

    def parameter(self, name: str) -> float:
        for scope in self._chain():
            if name in scope.values:
                return scope.values[name]
            # In `.param r={2*r}` the inner `r` is the caller's.
            if name in scope.formulas and name not in scope._pending:
                scope._pending.add(name)
                scope.values[name] = scope.value(*scope.formulas[name])
                scope._pending.remove(name)
                return scope.values[name]
        if any(name in scope._pending for scope in self._chain()):
            raise ExpressionError(f"parameter {quoted(name)} depends on itself")
        if name == "pi":
            return math.pi
        known = [each for scope in self._chain() for each in (*scope.formulas, *scope.values)]
        hint = suggestion(name, known)
        raise ExpressionError(f"{quoted(name)} is not a number or a parameter{hint}")

    def call(self, name: str, arguments: Sequence[float]) -> float | None:
        for scope in self._chain():
            if name in scope.functions:
                formal, body = scope.functions[name]
                if len(formal) != len(arguments):
                    raise ExpressionError(f"function {quoted(name)} takes {len(formal)} arguments")
                if next(self._calls) >= _MAXIMUM_CALLS:
                    raise ExpressionError(f"this formula makes more than {_MAXIMUM_CALLS:,} calls")
                inner = Scope(self)
                inner._calls = self._calls
                inner.values = dict(zip(formal, arguments, strict=True))
                return evaluate(body, inner)
        return None

    def model(self, name: str) -> Card | None:
        return next((s.models[name] for s in self._chain() if name in s.models), None)

    def assign(self, text: str, card: Card) -> None:
        for name, formal, formula in assignments(text, card):
            if formal is None:
                self.formulas[name] = (formula, card)
            else:
                self.functions[name] = (formal.replace(",", " ").split(), formula)

    def _declare(self, card: Card) -> None:
        command = keyword(card)
        if command == ".param":
            self.assign(card.text[len(command) :], card)
        elif command == ".func":
            match = _FUNCTION.fullmatch(card.text.lower())
            if match is None:
                raise card.error("expected .func NAME(ARGUMENTS) {EXPRESSION}")
            self.functions[match[1]] = (match[2].replace(",", " ").split(), match[3])
        elif command == ".model" and len(card.words()) > 2:
            self.models[card.words()[1].lower()] = card

    def _chain(self) -> Iterator[Scope]:
        scope: Scope | None = self
        while scope is not None:
            yield scope
            scope = scope.caller


def assignments(text: str, card: Card) -> Iterator[tuple[str, str | None, str]]:
    """Yield the name, a function's arguments and the formula of each `name = formula`."""
    before, *parts = _ASSIGNED.split(text.lower())
    if before.strip():
        raise card.error(f"expected NAME=VALUE at {quoted(before.strip())}")
    for name, formal, formula in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        yield name, formal, formula.strip(" \t,")


def split_parameters(card: Card) -> tuple[list[str], str]:
    """Return the words of a `.subckt` or X card before its parameters, and the parameters."""
    text = _PARAMS_WORD.sub(" ", card.text)
    match = _ASSIGNED.search(text)
    start = match.start() if match else len(text)
    return Card(text[:start], card.path, card.line).words(), text[start:]
