"""The stoch file of an SMPS problem: independent factors, or a list of scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.cards import Cards, Header, Source, parse_either_format, sections, undefined
from thevopt.formats.smps_core import Core
from thevopt.formats.smps_targets import TargetNames, combine
from thevopt.formats.text import quoted

#: A SCENARIOS file with more changes than this is read again by each rank, for its own.
MOST_CHANGES_KEPT = 500_000
#: The parent of a scenario that branches from the core.
ROOT = -1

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
_KEYWORDS = dict.fromkeys(
    ["STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS", *_UNSUPPORTED, "ENDATA"]
)


@dataclass(frozen=True, eq=False)
class Factor:
    """A random variable or vector that is independent of the others."""

    name: str
    line: int
    #: The stage at which its outcome becomes known.
    stage: int
    #: How an outcome meets the core's value: REPLACE, ADD or MULTIPLY.
    rule: str
    targets: Integers
    #: DISCRETE, or the name of a continuous distribution.
    law: str = "DISCRETE"
    parameters: tuple[float, float] = (0.0, 0.0)
    #: (outcomes, targets), and their probabilities as written.
    outcomes: Floats = field(default_factory=lambda: np.zeros((0, 0)))
    probabilities: Floats = field(default_factory=lambda: np.ones(1))


@dataclass(frozen=True, eq=False)
class Changes:
    """New values for targets, each in one scenario or one outcome of a block."""

    owners: Integers
    targets: Integers
    values: Floats
    lines: Integers

    def __getitem__(self, which: Flags | Integers) -> Changes:
        return Changes(
            self.owners[which], self.targets[which], self.values[which], self.lines[which]
        )

    @staticmethod
    def joined(pieces: Sequence[Changes]) -> Changes:
        none = np.zeros(0, np.int64)
        columns = [(p.owners, p.targets, p.values, p.lines) for p in pieces]
        return Changes(
            *map(np.concatenate, zip((none, none, np.zeros(0), none), *columns, strict=True))
        )


@dataclass(frozen=True, eq=False)
class ScenarioList:
    """Scenarios that each equal their parent before they branch, and list what differs after."""

    names: Sequence[str]
    lines: Integers
    parents: Integers
    branches: Integers
    probabilities: Floats
    #: All that any scenario changes, increasing.
    targets: Integers
    #: None if they were too many to keep: `read_changes` then gets those of some scenarios.
    changes: Changes | None


def read_stoch(path: Path, core: Core) -> list[Factor] | ScenarioList:
    def parse(source: Source) -> list[Factor] | ScenarioList:
        return _Reader(source, core, None).read()

    return parse_either_format(path, parse)


def read_changes(path: Path, core: Core, wanted: Flags) -> Changes:
    """Read a SCENARIOS file again, keeping the changes of the wanted scenarios alone."""
    listed = parse_either_format(path, lambda source: _Reader(source, core, wanted).read())
    if not isinstance(listed, ScenarioList) or len(listed.names) != len(wanted):
        raise InputError("has changed since it was first read", path)
    assert listed.changes is not None
    return listed.changes


class _Reader:
    def __init__(self, source: Source, core: Core, wanted: Flags | None) -> None:
        self.source = source
        names = TargetNames(core)
        self.readers = {
            "INDEP": (independent := _Independent(source, names)),
            "BLOCKS": (blocks := _Blocks(source, names)),
            "SCENARIOS": (scenarios := _Scenarios(source, names, wanted)),
        }
        self.core = core
        self.independent, self.blocks, self.scenarios = independent, blocks, scenarios

    def read(self) -> list[Factor] | ScenarioList:
        kinds = set()
        for header, cards in sections(self.source, _KEYWORDS):
            keyword = header.keyword
            if keyword in _UNSUPPORTED:
                cause = f"{keyword} sections ({_UNSUPPORTED[keyword]}) are not supported"
                raise self.source.error(cause, header.line)
            if keyword not in self.readers:
                cards.expect(np.zeros(len(cards), bool), "INDEP, BLOCKS or SCENARIOS")
                continue
            law, rule = self._manner(header)
            if len(cards):
                kinds.add(keyword)
                if "SCENARIOS" in kinds and len(kinds) > 1:
                    cause = "SCENARIOS cannot be mixed with INDEP or BLOCKS"
                    raise self.source.error(cause, header.line)
                if keyword == "INDEP":
                    self.independent.add(cards, law, rule)
                else:
                    (self.blocks if keyword == "BLOCKS" else self.scenarios).add(cards, rule)
        if "SCENARIOS" in kinds:
            return self.scenarios.finish()
        factors = sorted(self.independent.finish() + self.blocks.finish(), key=lambda f: f.line)
        self._check_overlaps(factors)
        if not factors:
            self.source.warn(
                "none", "there is no random data, so the core is the one scenario", None
            )
        return factors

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

    def _check_overlaps(self, factors: Sequence[Factor]) -> None:
        first_lines: dict[int, int] = {}
        for factor in factors:
            for target in factor.targets.tolist():
                if target in first_lines and factor.rule == "REPLACE":
                    cause = f"{self.core.describe(target)} is random already"
                    raise self.source.error(
                        f"{cause}, from line {first_lines[target]}", factor.line
                    )
                first_lines.setdefault(target, factor.line)


def _probabilities(cards: Cards, k: int | Integers) -> Floats:
    values = cards.numbers(k)
    cards.require(values >= 0.0, "a probability cannot be negative")
    return values


def _revealed(source: Source, core: Core, factor: Factor) -> Factor:
    """Settle when a factor becomes known: as written, but no later than its first target."""
    stages = core.stages(factor.targets)
    first, periods = int(stages.min()), list(core.periods)
    certain = factor.law == "DISCRETE" and len(factor.probabilities) == 1
    if not factor.probabilities.sum() > 0.0:
        raise source.error(f"the probabilities of {factor.name} are all zero", factor.line)
    if not certain and (first == 0 or factor.stage > first):
        target = core.describe(int(factor.targets[stages.argmin()]))
        when = f"before period {quoted(periods[factor.stage])}" if first else "in the first period"
        cause = f"{target} belongs to period {quoted(periods[first])}"
        raise source.error(f"{cause}, so it must be known {when} and cannot be random", factor.line)
    stage = factor.stage if 0 < factor.stage <= first else first
    return replace(factor, stage=stage)


class _Independent:
    """INDEP sections. All lines about one target make one factor."""

    def __init__(self, source: Source, names: TargetNames) -> None:
        self.source, self.names = source, names
        #: By target, law and rule: the line, the stage, and the two numbers of each card.
        self.found: dict[tuple[int, str, str], list[tuple[int, int, float, float]]] = {}

    def add(self, cards: Cards, law: str, rule: str) -> None:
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
                self.found.setdefault((target, law, rule), []).append(card)

    def finish(self) -> list[Factor]:
        core = self.names.core
        factors = []
        for (target, law, rule), cards in self.found.items():
            lines, stages, first, second = zip(*cards, strict=True)
            targets, _ = self.names.expanded(np.array([target]))
            name = core.describe(int(targets[0]))
            if len(set(stages) - {-1}) > 1:
                raise self.source.error(f"{name} is random in two periods", lines[-1])
            if law != "DISCRETE" and len(cards) > 1:
                raise self.source.error(f"{name} is random already, from line {lines[0]}", lines[1])
            common = (name, lines[0], max(stages), rule, targets, law)
            if law == "DISCRETE":
                outcomes = np.repeat(np.array(first)[:, None], len(targets), axis=1)
                factor = Factor(*common, outcomes=outcomes, probabilities=np.array(second))
            else:
                factor = Factor(*common, parameters=(first[0], second[0]))
            factors.append(_revealed(self.source, core, factor))
        return factors


def _check_parameters(cards: Cards, law: str, first: Floats, second: Floats) -> None:
    if law == "UNIFORM":
        cards.require(first <= second, "a uniform distribution needs its lower end first")
    elif law in ("NORMAL", "LOGNORM"):
        cards.require(second >= 0.0, "a variance cannot be negative")
    else:
        cards.require((first > 0.0) & (second > 0.0), f"{law} needs two positive parameters")


class _Blocks:
    """BLOCKS sections. An outcome lists what differs from its block's first outcome."""

    def __init__(self, source: Source, names: TargetNames) -> None:
        self.source, self.names = source, names
        #: By block: the number, line, stage, probability and rule of each outcome.
        self.found: dict[str, list[tuple[int, int, int, float, str]]] = {}
        self.count = 0
        self.pieces: list[Changes] = []

    def add(self, cards: Cards, rule: str) -> None:
        opens = self.names.opening(cards, "BL")
        heads = cards[opens]
        heads.expect(
            (heads.count == 3) | (heads.count == 4), "BL, a name, a period and a probability"
        )
        stages = np.full(len(heads), -1)
        stages[heads.count == 4] = self.names.periods(heads[heads.count == 4].skipping(2))
        chances = _probabilities(heads, heads.count - 1).tolist()
        self.pieces.append(_changes(self.names, cards, opens, self.count, "BL"))
        columns = (heads.column(1), heads.line.tolist(), stages.tolist(), chances)
        for name, line, stage, chance in zip(*columns, strict=True):
            self.found.setdefault(name, []).append((self.count, line, stage, chance, rule))
            self.count += 1

    def finish(self) -> list[Factor]:
        changes = Changes.joined(self.pieces)
        block_of = np.zeros(self.count, np.int64)
        for block, outcomes in enumerate(self.found.values()):
            block_of[[outcome[0] for outcome in outcomes]] = block
        order = np.argsort(block_of[changes.owners], kind="stable")
        cuts = np.searchsorted(block_of[changes.owners][order], np.arange(len(self.found) + 1))
        return [
            self._factor(name, changes[order[cuts[block] : cuts[block + 1]]])
            for block, name in enumerate(self.found)
        ]

    def _factor(self, block: str, changes: Changes) -> Factor:
        numbers, lines, stages, chances, rules = zip(*self.found[block], strict=True)
        name, core = f"block {quoted(block)}", self.names.core
        if len(set(stages) - {-1}) > 1 or len(set(rules)) > 1:
            cause = f"the outcomes of {name} must have one period and be in one kind of section"
            raise self.source.error(cause, lines[-1])
        if not len(changes.owners):
            raise self.source.error(f"{name} changes nothing", lines[0])
        targets, column = np.unique(changes.targets, return_inverse=True)
        row = np.searchsorted(numbers, changes.owners)
        unchanged = {"REPLACE": core.values(targets), "ADD": 0.0, "MULTIPLY": 1.0}[rules[0]]
        outcomes = np.empty((len(numbers), len(targets)))
        outcomes[:] = unchanged
        outcomes[:, column[row == 0]] = changes.values[row == 0]
        outcomes[row, column] = changes.values
        common = (name, lines[0], max(stages), rules[0], targets)
        factor = Factor(*common, outcomes=outcomes, probabilities=np.array(chances))
        return _revealed(self.source, core, factor)


class _Scenarios:
    """SCENARIOS sections."""

    def __init__(self, source: Source, names: TargetNames, wanted: Flags | None) -> None:
        self.source, self.names, self.wanted = source, names, wanted
        self.index: dict[str, int] = {}
        self.heads: list[tuple[Integers, Integers, Integers, Floats]] = []
        self.targets = np.zeros(0, np.int64)
        self.pieces: list[Changes] | None = []
        self.kept = 0

    def add(self, cards: Cards, rule: str) -> None:
        opens = self.names.opening(cards, "SC")
        before = len(self.index)
        self._add_heads(cards[opens])
        changes = _changes(self.names, cards, opens, before, "SC")
        if rule != "REPLACE":
            changes.values[:] = combine(
                rule, self.names.core.values(changes.targets), changes.values
            )
        self.targets = np.union1d(self.targets, changes.targets)
        self.kept += len(changes.owners)
        if self.wanted is not None:
            changes = changes[self.wanted[changes.owners.clip(max=len(self.wanted) - 1)]]
        elif self.kept > MOST_CHANGES_KEPT:
            self.pieces = None
        if self.pieces is not None:
            self.pieces.append(changes)

    def _add_heads(self, heads: Cards) -> None:
        dated = heads.count == 5
        two_stages = len(self.names.core.periods) <= 2
        form = "SC, a name, a parent, a probability and a period"
        heads.expect(dated | ((heads.count == 4) & two_stages), form)
        numbers = np.arange(len(self.index), len(self.index) + len(heads))
        found = np.array(list(map(self.index.setdefault, heads.column(1), numbers.tolist())))
        heads.require(found == numbers, lambda f: f"scenario {quoted(f[1])} is defined twice")
        parents = heads.find(2, self.index, ROOT)
        parents[parents >= numbers] = ROOT
        rooted = np.array([name.strip("'\"").upper() == "ROOT" for name in heads.column(2)], bool)
        heads.require(
            (parents != ROOT) | rooted,
            lambda fields: undefined("parent", fields[2], "the scenarios above", ["ROOT"]),
        )
        branches = np.ones(len(heads), np.int64)
        branches[dated] = self.names.periods(heads[dated].skipping(4))
        self.heads.append((heads.line, parents, branches, _probabilities(heads, 3)))

    def finish(self) -> ScenarioList:
        lines, parents, branches, chances = map(np.concatenate, zip(*self.heads, strict=True))
        if not chances.sum() > 0.0:
            raise self.source.error("the probabilities of the scenarios are all zero", lines[0])
        if len(self.names.core.periods) == 1 and len(lines) > 1:
            raise self.source.error("a second scenario needs a second period", lines[1])
        changes = None if self.pieces is None else Changes.joined(self.pieces)
        # All scenarios share the first stage, even those said to branch in it.
        branches = branches.clip(min=1)
        return ScenarioList(
            list(self.index), lines, parents, branches, chances, self.targets, changes
        )


def _changes(names: TargetNames, cards: Cards, opens: Flags, before: int, word: str) -> Changes:
    """Read the cards between the BL or SC lines, of which `before` were in earlier pieces."""
    owners = (before - 1 + np.cumsum(opens))[~opens]
    cards = cards[~opens]
    cards.expect(owners >= 0, f"a line that starts with {word}")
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
        pieces.append(Changes(which[source], targets, values[source], ends.line[source]))
    return Changes.joined(pieces)
