"""The DC value of each kind of SPICE element, from the words after its nodes."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.errors import InputError
from thevopt.formats.spice_deck import Card, keyword
from thevopt.formats.spice_scope import Scope
from thevopt.formats.text import quoted

_WAVEFORMS = ("pulse", "sin", "sine", "exp", "pwl", "sffm", "am", "trnoise")
_SOURCE_WORDS = ("dc", "ac", "distof1", "distof2", *_WAVEFORMS)
_RESISTOR_WORDS = ("r", "resistance", "scale", "tc", "tc1", "tc2", "temp", "dtemp")
_WITHOUT_DC_EFFECT = ("ac", "noisy", "noise", "l", "w")
_ROOM_TEMPERATURE = 27.0


class Settings:
    """An element's leading words, and the words after each `name=` or keyword."""

    def __init__(self, words: Sequence[str], card: Card, scope: Scope) -> None:
        self.card, self.scope = card, scope
        self.leading: list[str] = []
        self.named: dict[str, list[str]] = {}
        keywords = _SOURCE_WORDS if card.text.lstrip()[0] in "viVI" else ()
        current = self.leading
        for word, following in zip(words, [*words[1:], ""], strict=False):
            if following == "=" or word.lower() in keywords:
                current = self.named[word.lower()] = []
            elif word != "=":
                current.append(word)

    def error(self, cause: str) -> InputError:
        return self.card.error(f"{quoted(self.card.words()[0])} {cause}")

    def value(self, word: str) -> float:
        return self.scope.value(word, self.card)

    def get(self, name: str, default: float) -> float:
        if name not in self.named:
            return default
        if len(self.named[name]) != 1:
            raise self.error(f"needs one value for {name}; put an expression in braces")
        return self.value(self.named[name][0])

    def copies(self) -> float:
        copies = self.get("m", 1.0)
        if not copies > 0.0:
            raise self.error("needs a positive m")
        return copies

    def allow(self, names: Collection[str]) -> None:
        for name in self.named:
            if name not in names and name != "m":
                raise self.error(f"has {quoted(name)}, which is not supported")


@dataclass(frozen=True)
class Conditions:
    """What `.temp` and `.options` say about all resistors."""

    temperature: float
    nominal_temperature: float
    #: The resistance from every node to ground.
    shunt: float

    @staticmethod
    def of(cards: Sequence[Card], scope: Scope) -> Conditions:
        values = {"temp": _ROOM_TEMPERATURE, "tnom": _ROOM_TEMPERATURE, "rshunt": math.inf}
        for card in cards:
            words = card.text.lower().replace("=", " ").split()
            if keyword(card) == ".temp" or keyword(card).startswith(".opt"):
                for name, word in itertools.pairwise(words):
                    if name.lstrip(".") in values:
                        values[name.lstrip(".")] = scope.value(word, card)
                if not values["rshunt"] > 0.0:
                    raise card.error("rshunt must be positive")
        return Conditions(values["temp"], values["tnom"], values["rshunt"])


def resistance(settings: Settings, conditions: Conditions) -> float:
    settings.allow((*_RESISTOR_WORDS, *_WITHOUT_DC_EFFECT))
    words = settings.leading + settings.named.get("r", settings.named.get("resistance", []))
    models = [card for word in words if (card := settings.scope.model(word.lower()))]
    words = [word for word in words if not settings.scope.model(word.lower())]
    model = Settings(models[0].words()[3:] if models else [], settings.card, settings.scope)
    if len(words) > 1:
        raise settings.error(f"has {quoted(words[1])} after its value, and there is no such model")
    value = settings.value(words[0]) if words else _modelled_resistance(settings, model)
    pair = [*map(settings.value, settings.named.get("tc", [])), 0.0, 0.0]
    linear = settings.get("tc1", pair[0] or model.get("tc1", 0.0))
    quadratic = settings.get("tc2", pair[1] or model.get("tc2", 0.0))
    temperature = settings.get("temp", conditions.temperature + settings.get("dtemp", 0.0))
    warming = temperature - model.get("tnom", conditions.nominal_temperature)
    return value * settings.get("scale", 1.0) * (1.0 + warming * (linear + warming * quadratic))


def _modelled_resistance(settings: Settings, model: Settings) -> float:
    if "rsh" in model.named and "l" in settings.named:
        length = settings.get("l", 0.0) - 2.0 * model.get("short", 0.0)
        width = settings.get("w", model.get("defw", 10e-6)) - 2.0 * model.get("narrow", 0.0)
        if width > 0.0:
            return model.get("rsh", 0.0) * length / width
    for name in ("r", "res"):
        if name in model.named:
            return model.get(name, 0.0)
    raise settings.error("has no value")


def source_value(settings: Settings) -> float:
    """Return the DC value, or else the waveform's value at time 0."""
    settings.allow((*_SOURCE_WORDS, "r", "td"))
    words = settings.leading + settings.named.get("dc", [])
    if len(words) > 1:
        raise settings.error(f"has a second value, {quoted(words[1])}")
    if words:
        return settings.value(words[0])
    if not settings.named or "dc" in settings.named:
        settings.card.warn(f"{quoted(settings.card.words()[0])} has no value, so it is 0")
    for name in _WAVEFORMS:
        if name in settings.named:
            return _initial(name, [*map(settings.value, settings.named[name])], settings)
    return 0.0


def _initial(waveform: str, values: list[float], settings: Settings) -> float:
    if len(values) < 2 or (waveform == "pwl" and len(values) % 2):
        raise settings.error(f"has too few values for {waveform.upper()}")
    if waveform == "pwl":
        return float(np.interp(-settings.get("td", 0.0), values[::2], values[1::2]))
    if waveform in ("am", "trnoise"):
        return 0.0
    first, second, third, fourth, _, sixth, seventh = [*values, *[0.0] * 5][:7]
    if waveform == "sffm":
        return first + second * math.sin(
            math.radians(sixth) + fourth * math.sin(math.radians(seventh))
        )
    if (fourth if waveform.startswith("sin") else third) < 0.0:
        raise settings.error("starts before time 0; give its DC value")
    return first + second * math.sin(math.radians(sixth)) if waveform.startswith("sin") else first


def controls(kind: str, settings: Settings) -> tuple[float, list[float], list[str]]:
    """Return a controlled source's constant, its gains, and its controlling nodes or sources."""
    words = settings.leading
    if words and words[0].lower() in ("vcvs", "vccs", "cccs", "ccvs"):
        words = words[1:]
    first = words[0].lower() if words else ""
    if first in ("value", "table", "laplace") or {"value", "vol", "cur"} & settings.named.keys():
        raise settings.error("is a behavioural source; only a constant gain is supported")
    settings.allow(())
    width = 2 if kind in "eg" else 1
    if first != "poly" or len(words) <= width + 1:
        if len(words) != width + 1:
            needs = "two controlling nodes" if width == 2 else "a controlling source"
            raise settings.error(f"needs two nodes, {needs} and a gain")
        return 0.0, [settings.value(words[-1])], words[:-1]
    count = int(settings.value(words[1]))
    names, terms = words[2 : 2 + width * count], [*map(settings.value, words[2 + width * count :])]
    if count < 1 or not terms:
        raise settings.error("has too few values for POLY")
    if any(terms[count + 1 :]):
        raise settings.error("is not linear; only the constant and linear terms may be nonzero")
    # SPICE 2 takes the lone coefficient of a POLY(1) as its gain.
    terms = [0.0, *terms] if len(terms) == count == 1 else terms + [0.0] * count
    return terms[0], terms[1 : count + 1], names
