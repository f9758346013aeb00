"""Reading a SPICE netlist for its DC operating point."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from thevopt.arrays import Integers
from thevopt.errors import InputError, suggestion
from thevopt.formats.netlist import GROUND, GROUND_NAMES, Branches, Controlled, Netlist
from thevopt.formats.spice_deck import (
    MAXIMUM_NESTING,
    Card,
    Definition,
    Elements,
    keyword,
    read_deck,
)
from thevopt.formats.spice_plain import Plain, name_hashes, read_plain
from thevopt.formats.spice_scope import Scope, assignments, split_parameters
from thevopt.formats.spice_values import (
    Conditions,
    Settings,
    controls,
    resistance,
    source_value,
)
from thevopt.formats.text import quoted

_REFUSED = {
    "a": "a code model",
    "b": "a behavioural source",
    "d": "a diode",
    "j": "a transistor",
    "m": "a transistor",
    "q": "a transistor",
    "z": "a transistor",
    "s": "a switch",
    "w": "a switch",
    **dict.fromkeys("optuy", "a transmission line"),
}
#: Nested subcircuits multiply. A deck that expands beyond this would only fill the memory.
_MAXIMUM_ELEMENTS = 50_000_000
#: Shorter runs of elements are read faster line by line, and keep their order.
_BULK_CHARACTERS = 2000
#: A resistance below this is 0: its conductance would overflow in a sum.
_SHORT_OHMS = 1e-300


def read_netlist(paths: Sequence[Path]) -> Netlist:
    """Read a netlist and flatten its subcircuits."""
    top = read_deck(paths)
    flattener = _Flattener(top)
    flattener.expand(_Instance(top, flattener.scope))
    return flattener.netlist(paths[0])


@dataclass(frozen=True)
class _Instance:
    definition: Definition
    scope: Scope
    #: What goes before the names of its nodes and elements, such as `x1.x2.`.
    prefix: str = ""
    pins: dict[str, str] = field(default_factory=dict)
    multiplier: float = 1.0
    #: The subcircuits that it is a part of, its own included.
    inside: tuple[Definition, ...] = ()


class _Flattener:
    """Collects elements as flat lists of name, plus node, minus node and value."""

    def __init__(self, top: Definition) -> None:
        self.top = top
        self.scope = Scope(None, top.settings)
        self.conditions = Conditions.of(top.settings, self.scope)
        self.globals = {*GROUND_NAMES, *_global_nodes(top)}
        self.columns: dict[str, list] = {kind: [] for kind in "rvic"}
        self.controlled: list[tuple[Card, str, list[str], float, list[float], list[str]]] = []
        self.plain: list[Plain] = []
        self.sizes: dict[Definition, int] = {}
        #: The elements of the subcircuit instances that have been expanded.
        self.expanded = 0

    def expand(self, instance: _Instance) -> None:
        for run in _chosen(instance):
            bulk = not instance.inside and len(run.text) >= _BULK_CHARACTERS
            for piece in read_plain(run) if bulk else run.cards():
                if isinstance(piece, Plain):
                    self.plain.append(piece)
                else:
                    self._element(piece, instance)

    def _element(self, card: Card, instance: _Instance) -> None:
        self.expanded += bool(instance.inside)
        words = card.words()
        kind = words[0][0].lower() if words else ""
        if kind == "x":
            self._instantiate(card, instance)
            return
        if kind == "k":
            return
        if kind in _REFUSED:
            raise card.error(
                f"{quoted(words[0])} is {_REFUSED[kind]}; only R, V, I, C, L and linear E, F, G "
                "and H elements are supported"
            )
        if not kind or kind not in "rviclefgh":
            raise card.error(f"{quoted(card.text.strip())} is not an element or a command")
        if len(words) < 3 or "=" in words[:4] or (len(words) == 3 and kind not in "vi"):
            raise card.error(f"{quoted(words[0])} needs two nodes and a value")
        name = instance.prefix + words[0]
        ends = [self._node(word, instance) for word in words[1:3]]
        if kind in "cl":
            self.columns["c" if kind == "c" else "v"] += [name, *ends, 0.0]
            return
        settings = Settings(words[3:], card, instance.scope)
        copies = instance.multiplier * settings.copies()
        if kind == "r":
            self.columns["r"] += [name, *ends, resistance(settings, self.conditions) / copies]
        elif kind in "vi":
            value = source_value(settings)
            self.columns[kind] += [name, *ends, value * copies if kind == "i" else value]
        else:
            constant, gains, names = controls(kind, settings)
            if kind in "eg":
                names = [self._node(word, instance) for word in names]
            else:
                names = [instance.prefix + word for word in names]
            # Copies in parallel share one controlling element, which carries all their current.
            output = copies if kind in "fg" else 1.0
            gain = output / instance.multiplier if kind in "fh" else output
            gains = [each * gain for each in gains]
            self.controlled.append((card, name, ends, constant * output, gains, names))

    def _node(self, word: str, instance: _Instance) -> str:
        lower = word.lower()
        if lower in self.globals:
            return word
        return instance.pins.get(lower) or instance.prefix + word

    def _instantiate(self, card: Card, outer: _Instance) -> None:
        words, given = split_parameters(card)
        if len(words) < 2:
            raise card.error(f"{quoted(card.words()[0])} needs its nodes and a subcircuit's name")
        definition = _subcircuit(words[-1], outer, card)
        assert definition.header is not None
        if self.expanded + self._size(definition, 0) > _MAXIMUM_ELEMENTS:
            raise card.error(f"subcircuits expand to more than {_MAXIMUM_ELEMENTS:,} elements")
        (_, _, *pins), defaults = split_parameters(definition.header)
        if len(pins) != len(words) - 2:
            cause = f"subcircuit {quoted(words[-1])} has {len(pins)} pins, not {len(words) - 2}"
            raise card.error(cause)
        scope = Scope(outer.scope, definition.settings)
        inner = scope.formulas
        scope.formulas = {}
        scope.assign(defaults, definition.header)
        scope.formulas |= inner
        multiplier = outer.multiplier
        for name, _, formula in assignments(given, card):
            scope.values[name] = outer.scope.value(formula, card)
            if name == "m" and name not in scope.formulas:
                multiplier *= scope.values.pop(name)
        if not multiplier > 0.0:
            raise card.error("m must be positive")
        nodes = {p.lower(): self._node(w, outer) for p, w in zip(pins, words[1:-1], strict=True)}
        prefix, inside = f"{outer.prefix}{words[0]}.", (*outer.inside, definition)
        self.expand(_Instance(definition, scope, prefix, nodes, multiplier, inside))

    def _size(self, definition: Definition, depth: int) -> int:
        """Count the elements that a subcircuit expands to, leaving out recursion."""
        if definition not in self.sizes and depth < MAXIMUM_NESTING:
            self.sizes[definition] = total = 0
            runs = [run for run in definition.body if isinstance(run, Elements)]
            for card in (card for run in runs for card in run.cards()):
                inner = None
                if card.text.lstrip()[0] in "xX":
                    inner = definition.subcircuit("".join(split_parameters(card)[0][-1:]))
                total += 1 if inner is None else 1 + self._size(inner, depth + 1)
            self.sizes[definition] = total
        return self.sizes.get(definition, 0)

    def netlist(self, path: Path) -> Netlist:
        self._refuse_duplicates(path)
        mentions = [self.columns[kind][end::4] for kind in "rvic" for end in (1, 2)]
        for card, _, ends, _, _, names in self.controlled:
            mentions.append(ends + names if card.text.lstrip()[0] in "egEG" else ends)
        nodes, numbers = _number_nodes([*mentions, *(each.nodes for each in self.plain)])
        if len(nodes) == 1:
            raise InputError("has no circuit; note that its first line is the title", path)
        numbers, bulk = numbers[: len(mentions)], numbers[len(mentions) :]
        resistors, sources, currents = (
            self._branches(kind, numbers[2 * k], numbers[2 * k + 1], bulk)
            for k, kind in enumerate("rvi")
        )
        resistors, sources = _conductances(resistors, sources, self.conditions, len(nodes))
        controlled = list(self._controlled(numbers[8:], sources))
        return Netlist(nodes, resistors, sources, currents, controlled, path)

    def _controlled(self, numbers: Sequence[np.ndarray], sources: Branches) -> Iterator[Controlled]:
        known = {name.lower() for name in sources.names} if self.controlled else set()
        known |= {each[1].lower() for each in self.controlled if each[0].text.lstrip()[0] in "ehEH"}
        for element, nodes in zip(self.controlled, numbers, strict=True):
            card, name, _, constant, gains, names = element
            kind = card.text.lstrip()[0].lower()
            plus, minus, *pairs = nodes.tolist()
            by_voltage = list(zip(gains, pairs[::2], pairs[1::2], strict=False))
            by_current = [] if pairs else list(zip(gains, map(str.lower, names), strict=True))
            for _, control in by_current:
                if control not in known:
                    hint = suggestion(control, known)
                    raise card.error(f"there is no voltage source {quoted(control)}{hint}")
            yield Controlled(name, plus, minus, kind in "eh", constant, by_voltage, by_current)

    def _branches(
        self, kind: str, plus: Integers, minus: Integers, bulk: Sequence[Integers]
    ) -> Branches:
        """Join the elements of one kind that were read in bulk and one by one."""
        column = self.columns[kind]
        ends, values, names = [], [], []
        for plain, numbers in zip(self.plain, bulk, strict=True):
            chosen = plain.kinds == ord(kind)
            ends.append(numbers[plain.ends[chosen]])
            values.append(plain.values[chosen])
            # Only those names are kept whose currents are reported.
            named = (kind == "v") | ((kind == "r") & (np.abs(values[-1]) < _SHORT_OHMS))
            names += [name.decode() for name in plain.names[chosen][named].tolist()]
        ends.append(np.column_stack([plus, minus]))
        values.append(np.array(column[3::4], np.float64))
        for name, value in zip(column[::4], column[3::4], strict=True):
            if kind == "v" or (kind == "r" and abs(value) < _SHORT_OHMS):
                names.append(name)
        plus, minus = np.vstack(ends).T.copy()
        return Branches(plus, minus, np.concatenate(values), names)

    def _refuse_duplicates(self, path: Path) -> None:
        names = [name for column in self.columns.values() for name in column[::4]]
        names = [name.lower() for name in names + [each[1] for each in self.controlled]]
        if len(set(names)) < len(names):
            _refuse_repeated_name(self.top)
            raise InputError("two elements have the same name once subcircuits are expanded", path)
        if self.plain:
            width = max(each.names.itemsize for each in self.plain)
            short = np.array([name.encode() for name in names if len(name) <= width], bytes)
            hashes = [name_hashes(each) for each in (short, *(p.names for p in self.plain))]
            if not np.diff(np.sort(np.concatenate(hashes))).all():
                _refuse_repeated_name(self.top)


def _refuse_repeated_name(definition: Definition) -> None:
    seen: dict[str, Card] = {}
    for run in definition.body:
        for card in run.cards() if isinstance(run, Elements) else ():
            name = card.text.split()[0]
            first = seen.setdefault(name.lower(), card)
            if first is not card:
                raise card.error(f"{quoted(name)} is already defined, at {first.path}:{first.line}")
    for inner in definition.subcircuits.values():
        _refuse_repeated_name(inner)


def _chosen(instance: _Instance) -> Iterator[Elements]:
    """Yield the elements that the `.if` commands select."""
    # For each open `.if`: its card, whether this branch is on, and whether one has been.
    branches: list[tuple[Card, bool, bool]] = []
    for piece in instance.definition.body:
        active = not branches or branches[-1][1]
        if isinstance(piece, Elements):
            if active:
                yield piece
            continue
        command = keyword(piece)
        if command != ".if" and not branches:
            raise piece.error(f"{command} has no .if")
        done = not active if command == ".if" else branches.pop()[2]
        if command != ".endif":
            test = piece.text[len(command) :]
            on = not done and (command == ".else" or instance.scope.value(test, piece) != 0.0)
            branches.append((piece, on, done or on))
    if branches:
        raise branches[-1][0].error("this branch has no .endif")


def _global_nodes(definition: Definition) -> Iterator[str]:
    for card in definition.settings:
        if keyword(card) == ".global":
            yield from card.text.lower().split()[1:]
    for inner in definition.subcircuits.values():
        yield from _global_nodes(inner)


def _subcircuit(name: str, caller: _Instance, card: Card) -> Definition:
    definition = caller.definition.subcircuit(name)
    if definition is None:
        known = [each for outer in caller.definition.enclosing() for each in outer.subcircuits]
        hint = suggestion(name.lower(), known)
        raise card.error(f"subcircuit {quoted(name)} is not defined{hint}")
    if definition in caller.inside:
        raise card.error(f"subcircuit {quoted(name)} contains itself")
    if len(caller.inside) >= MAXIMUM_NESTING:
        raise card.error(f"subcircuit {quoted(name)} is nested more than {MAXIMUM_NESTING} deep")
    return definition


def _number_nodes(mentions: Sequence[list[str]]) -> tuple[list[str], list[np.ndarray]]:
    """Number the nodes without regard to letter case. Each keeps one of its spellings."""
    numbers, names = dict.fromkeys(GROUND_NAMES, GROUND), ["0"]
    number, result = numbers.setdefault, []
    for spellings in mentions:
        known = len(names)
        found = np.array([number(name.lower(), len(numbers) - 1) for name in spellings], np.int64)
        new, first = np.unique(found, return_index=True)
        names += [spellings[index] for index in first[new >= known].tolist()]
        result.append(found)
    return names, result


def _conductances(
    resistors: Branches, sources: Branches, conditions: Conditions, nodes: int
) -> tuple[Branches, Branches]:
    """Turn resistances into conductances, and those of 0 ohms, which have names, into 0 V."""
    open_ = np.abs(resistors.values) >= _SHORT_OHMS
    shunted = np.arange(1, nodes if math.isfinite(conditions.shunt) else 1)
    conductances = Branches(
        np.concatenate([resistors.plus[open_], shunted]),
        np.concatenate([resistors.minus[open_], np.full_like(shunted, GROUND)]),
        np.concatenate(
            [1.0 / resistors.values[open_], np.full(len(shunted), 1.0 / conditions.shunt)]
        ),
    )
    return conductances, Branches(
        np.concatenate([sources.plus, resistors.plus[~open_]]),
        np.concatenate([sources.minus, resistors.minus[~open_]]),
        np.concatenate([sources.values, np.zeros(len(resistors.names))]),
        [*sources.names, *resistors.names],
    )
