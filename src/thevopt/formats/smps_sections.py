"""One share of a stoch file as arrays. What spans shares is left to `smps_stoch`."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from thevopt.arrays import Flags, Floats, Integers, ranges
from thevopt.errors import InputError
from thevopt.formats.cards import Cards, Header, Place, Source, sections_from
from thevopt.formats.smps_core import Core
from thevopt.formats.smps_targets import TargetNames, combine
from thevopt.formats.text import quoted

_LAWS = {"DISCRETE": "DISCRETE", "UNIFORM": "UNIFORM", "NORMAL": "NORMAL", "GAMMA": "GAMMA"}
_LAWS |= {"BETA": "BETA", "LOGNORM": "LOGNORM", "LOGNORMAL": "LOGNORM"}
_RULES = ("REPLACE", "ADD", "MULTIPLY")
_UNSUPPORTED = {
    "CHANCE": "chance constraints",
    "ICC": "integrated chance constraints",
    "NODES": "trees given node by node",
    "DISTRIB": "named distributions",
    "SIMPLE": "simple recourse penalties",
    "ROBUST": "robust penalties",
    "PLINQUAD": "piecewise linear-quadratic penalties",
}
_SUPPORTED = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS", "ENDATA")
_KEYWORDS = dict.fromkeys([*_SUPPORTED, *_UNSUPPORTED])
#: Stands for the header of a section that began in an earlier share.
_EARLIER = Header("", [], 0)


class Changes(NamedTuple):
    """New values for targets, in the order of their owners: scenarios, or outcomes of blocks."""

    owners: Integers
    targets: Integers
    values: Floats

    def take(self, which: Flags | Integers) -> Changes:
        return Changes(self.owners[which], self.targets[which], self.values[which])

    def of(self, owners: Integers) -> Changes:
        """Return the changes of some owners, which are given in increasing order."""
        starts, stops = (np.searchsorted(self.owners, owners + k) for k in (0, 1))
        whole = (stops - starts).sum() == len(self.owners)
        return self if whole else self.take(ranges(starts, stops - starts))

    @staticmethod
    def joined(pieces: Sequence[Changes]) -> Changes:
        filled = [piece for piece in pieces if len(piece.owners)]
        if len(filled) == 1:
            return filled[0]
        empty = Changes(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
        return Changes(*map(np.concatenate, zip(empty, *filled, strict=True)))


class Heads(NamedTuple):
    """The BL or SC lines, each of which opens an owner."""

    lines: Integers
    #: When an outcome becomes known, or -1; when a scenario branches.
    stages: Integers
    probabilities: Floats
    #: The place in `Outline.labels` of an outcome's block, or of a scenario's parent.
    labels: Integers

    @staticmethod
    def joined(pieces: Sequence[Heads]) -> Heads:
        none = np.zeros(0, np.int64)
        empty = Heads(none, none, np.zeros(0), none)
        return Heads(*map(np.concatenate, zip(empty, *pieces, strict=True)))


@dataclass(eq=False)
class Outline:
    """What the readers of other shares must know of one."""

    #: Where the share ends.
    place: Place
    #: The line of the first header of each kind of section that has data.
    kinds: dict[str, int] = field(default_factory=dict)
    #: INDEP cards by target, law and rule: the line, the stage and the two numbers of each.
    independent: dict[tuple[int, str, str], list[tuple[int, int, float, float]]] = field(
        default_factory=dict
    )
    heads: Heads = field(default_factory=lambda: Heads.joined([]))
    #: Blocks by name and rule, or parents by name.
    labels: dict[tuple[str, str], int] = field(default_factory=dict)
    #: The targets of each block, by label. The key -1 has those of the changes before the first
    #: head, or in a list of scenarios all.
    targets: dict[int, Integers] = field(default_factory=dict)
    #: Changes before the first head are this error, unless an earlier share has a head.
    headless: InputError | None = None


class Share(NamedTuple):
    outline: Outline
    #: Owners count from the share's first head, so those before it have -1.
    changes: Changes
    #: The scenarios' names.
    names: list[str]


def survey(source: Source, chunks: Iterable[str]) -> Place:
    """Count a share's lines and find its last header, at a fraction of the cost of reading it."""
    place = Place(header=_EARLIER)
    for chunk in chunks:
        lines = place.lines + chunk.count("\n") + (not chunk.endswith("\n"))
        if (last := max(map(chunk.upper().rfind, _SUPPORTED))) >= 0:
            start = chunk[: chunk.find("\n", last) + 1 or None]
            deque(sections_from(place, source, [start], _KEYWORDS, bare_words=True), maxlen=0)
        place.lines = lines
    return place


def place_after(surveys: Iterable[Place]) -> Place:
    """Return where the share that follows some others begins."""
    place = Place()
    for each in surveys:
        if each.header is not None and each.header.keyword:
            place.header = replace(each.header, line=place.lines + each.header.line)
        place.lines += each.lines
        place.ended |= each.ended
    return place


def read_sections(source: Source, core: Core, chunks: Iterable[str], place: Place) -> Share:
    """Read the share that begins at a place."""
    reader = _Reader(source, core, place)
    for header, cards in sections_from(place, source, chunks, _KEYWORDS):
        reader.add(header, cards)
    return reader.finish()


def refuse_mixture(source: Source, kinds: dict[str, int]) -> None:
    if "SCENARIOS" in kinds and len(kinds) > 1:
        line = max(kinds["SCENARIOS"], sorted(kinds.values())[1])
        raise source.error("SCENARIOS cannot be mixed with INDEP or BLOCKS", line)


class _Reader:
    def __init__(self, source: Source, core: Core, place: Place) -> None:
        self.source, self.names = source, TargetNames(core)
        self.outline = Outline(place)
        self.count = 0
        self.heads: list[Heads] = []
        self.changes: list[Changes] = []
        self.scenarios: list[str] = []

    def add(self, header: Header, cards: Cards) -> None:
        keyword = header.keyword
        if keyword in _UNSUPPORTED:
            cause = f"{keyword} sections ({_UNSUPPORTED[keyword]}) are not supported"
            raise self.source.error(cause, header.line)
        if keyword not in ("INDEP", "BLOCKS", "SCENARIOS"):
            cards.expect(np.zeros(len(cards), bool), "INDEP, BLOCKS or SCENARIOS")
            return
        law, rule = self._manner(header)
        if not len(cards):
            return
        self.outline.kinds.setdefault(keyword, header.line)
        refuse_mixture(self.source, self.outline.kinds)
        if keyword == "INDEP":
            self._independent(cards, law, rule)
            return
        word = "BL" if keyword == "BLOCKS" else "SC"
        opens = self.names.opening(cards, word)
        if not (self.count or opens[0] or self.outline.headless):
            found = quoted(" ".join(cards.fields(0)))
            cause = f"expected a line that starts with {word}, but found {found}"
            self.outline.headless = self.source.error(cause, cards.line[0])
        opening = cards[opens]
        heads = self._outcomes(opening, rule) if word == "BL" else self._scenarios(opening)
        changes = self._changes(cards[~opens], (self.count - 1 + np.cumsum(opens))[~opens])
        if word == "SC" and rule != "REPLACE":
            values = combine(rule, self.names.core.values(changes.targets), changes.values)
            changes = changes._replace(values=values)
        self.count += len(heads.lines)
        self.heads.append(heads)
        self.changes.append(changes)

    def finish(self) -> Share:
        outline, changes = self.outline, Changes.joined(self.changes)
        self.changes.clear()
        outline.heads = Heads.joined(self.heads)
        if "BLOCKS" in outline.kinds:
            labels = np.append(outline.heads.labels, -1)[changes.owners]
            order = np.argsort(labels, kind="stable")
            found, starts = np.unique(labels[order], return_index=True)
            groups = np.split(changes.targets[order], starts)[1:]
            outline.targets = dict(zip(found.tolist(), map(np.unique, groups), strict=True))
        else:
            outline.targets = {-1: np.unique(changes.targets)}
        return Share(outline, changes, self.scenarios)

    def _manner(self, header: Header) -> tuple[str, str]:
        law, rule = "DISCRETE", "REPLACE"
        for word in map(str.upper, header.arguments):
            if word in _RULES:
                rule = word
            elif word == "DISCRETE" or (word in _LAWS and header.keyword == "INDEP"):
                law = _LAWS[word]
            else:
                known = (
                    ", ".join(dict.fromkeys(_LAWS.values())) if header.keyword == "INDEP" else law
                )
                cause = f"{header.keyword} {quoted(word)} is not supported; it takes {known}"
                raise self.source.error(cause, header.line)
        return law, rule

    def _independent(self, cards: Cards, law: str, rule: str) -> None:
        form = "a column, a row, a value, perhaps a period, and a probability"
        cards.expect((cards.count >= 4) & (cards.count <= 6), form)
        bound = self.names.bound_rows(cards) >= 0
        cards.expect(bound | (cards.count <= 5), form)
        # A bound has a set's name too, unless its third field is the value already.
        with_set = bound & (cards.count >= 5) & (cards.find(2, self.names.core.mps.columns) >= 0)
        with_set |= cards.count == 6
        rest = cards.skipping(with_set)
        targets = np.zeros(len(cards), np.int64)
        targets[bound] = self.names.bounds(cards[bound], rest[bound].skipping(1))
        plain = cards[~bound]
        targets[~bound] = self.names.entries(self.names.columns(plain), plain.skipping(1))
        stages = np.full(len(cards), -1)
        stages[rest.count == 5] = self.names.periods(rest[rest.count == 5].skipping(3))
        if law == "DISCRETE":
            first, second = (
                self.names.values(rest.skipping(2), targets),
                _probabilities(rest, rest.count - 1),
            )
        else:
            first, second = rest.numbers(2), rest.numbers(rest.count - 1)
            _check_parameters(cards, law, first, second)
        columns = (cards.line.tolist(), stages.tolist(), first.tolist(), second.tolist())
        for target, card in zip(targets.tolist(), zip(*columns, strict=True), strict=True):
            if target >= 0:
                self.outline.independent.setdefault((target, law, rule), []).append(card)

    def _outcomes(self, heads: Cards, rule: str) -> Heads:
        heads.expect(
            (heads.count == 3) | (heads.count == 4), "BL, a name, a period and a probability"
        )
        stages = np.full(len(heads), -1)
        stages[heads.count == 4] = self.names.periods(heads[heads.count == 4].skipping(2))
        chances = _probabilities(heads, heads.count - 1)
        return Heads(heads.line, stages, chances, self._labels(heads, 1, rule))

    def _scenarios(self, heads: Cards) -> Heads:
        dated = heads.count == 5
        two_stages = len(self.names.core.periods) <= 2
        form = "SC, a name, a parent, a probability and a period"
        heads.expect(dated | ((heads.count == 4) & two_stages), form)
        self.scenarios += heads.column(1)
        branches = np.ones(len(heads), np.int64)
        branches[dated] = self.names.periods(heads[dated].skipping(4))
        return Heads(heads.line, branches, _probabilities(heads, 3), self._labels(heads, 2, ""))

    def _labels(self, heads: Cards, k: int, rule: str) -> Integers:
        labels, (words, places) = self.outline.labels, heads.condensed(k)
        found = [labels.setdefault((word, rule), len(labels)) for word in words]
        return np.array(found, np.int64)[places]

    def _changes(self, cards: Cards, owners: Integers) -> Changes:
        """Read the cards between the BL or SC lines."""
        names = self.names
        bound = names.bound_rows(cards) >= 0
        good = np.where(bound, (cards.count == 3) | (cards.count == 4), cards.count % 2 == 1)
        cards.expect(good & (cards.count >= 3), "a column and pairs of a row and a value")
        plain, bounds = cards[~bound], cards[bound]
        pairs, origin = plain.skipping(1).pairs()
        tails = bounds.skipping(bounds.count - 2)
        pieces = []
        for which, targets, ends in (
            (owners[~bound][origin], names.entries(names.columns(plain)[origin], pairs), pairs),
            (owners[bound], names.bounds(bounds, tails), tails),
        ):
            values = names.values(ends.skipping(1), targets)
            targets, source = names.expanded(targets)
            pieces.append(Changes(which[source], targets, values[source]))
        changes = Changes.joined(pieces)
        return changes.take(np.argsort(changes.owners, kind="stable")) if len(bounds) else changes


def _probabilities(cards: Cards, k: int | Integers) -> Floats:
    values = cards.numbers(k)
    cards.require(values >= 0.0, "a probability cannot be negative")
    return values


def _check_parameters(cards: Cards, law: str, first: Floats, second: Floats) -> None:
    if law == "UNIFORM":
        cards.require(first <= second, "a uniform distribution needs its lower end first")
    elif law in ("NORMAL", "LOGNORM"):
        cards.require(second >= 0.0, "a variance cannot be negative")
    else:
        cards.require((first > 0.0) & (second > 0.0), f"{law} needs two positive parameters")
