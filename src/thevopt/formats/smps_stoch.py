"""What the shares of a stoch file say together: independent factors, or a list of scenarios."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.cards import Source
from thevopt.formats.smps_core import Core
from thevopt.formats.smps_sections import Changes, Heads, Outline, refuse_mixture
from thevopt.formats.smps_targets import TargetNames
from thevopt.formats.text import quoted

#: The parent of a scenario that branches from the core.
ROOT = -1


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
    #: Those of the outcomes, as written.
    probabilities: Floats = field(default_factory=lambda: np.ones(1))
    #: The outcomes of a single number.
    values: Floats = field(default_factory=lambda: np.zeros(0))
    #: For a block: each outcome's place among the file's BL lines. The shares have its values.
    owners: Integers | None = None

    def outcomes(self, core: Core, which: Integers, changes: Changes) -> Floats:
        """Return some outcomes, in increasing order from the first, as (outcomes, targets)."""
        table = np.empty((len(which), len(self.targets)))
        if self.owners is None:
            table[:] = self.values[which, None]
            return table
        changes = changes.of(self.owners[which])
        rows = np.searchsorted(self.owners[which], changes.owners)
        columns = np.searchsorted(self.targets, changes.targets)
        table[:] = {"REPLACE": core.values(self.targets), "ADD": 0.0, "MULTIPLY": 1.0}[self.rule]
        # An outcome lists what differs from its block's first.
        table[:, columns[rows == 0]] = changes.values[rows == 0]
        table[rows, columns] = changes.values
        return table


class ScenarioList(NamedTuple):
    """Scenarios that each equal their parent before they branch. The shares have what differs."""

    #: The line of the first.
    line: int
    parents: Integers
    branches: Integers
    probabilities: Floats
    #: All that any scenario changes, increasing.
    targets: Integers


def lists_scenarios(source: Source, outlines: Sequence[Outline]) -> bool:
    """Check that the shares make a whole file, and tell whether it has SCENARIOS."""
    kinds = {kind: line for each in reversed(outlines) for kind, line in each.kinds.items()}
    refuse_mixture(source, kinds)
    for outline in outlines:
        if outline.headless is not None:
            raise outline.headless
        if len(outline.heads.lines):
            break
    outlines[-1].place.require_end(source)
    return "SCENARIOS" in kinds


def scenario_list(
    source: Source, core: Core, outlines: Sequence[Outline], parents: Integers
) -> ScenarioList:
    lines, branches, chances, _ = Heads.joined([outline.heads for outline in outlines])
    if not chances.sum() > 0.0:
        raise source.error("the probabilities of the scenarios are all zero", lines[0])
    if len(core.periods) == 1 and len(lines) > 1:
        raise source.error("a second scenario needs a second period", lines[1])
    targets = np.unique(np.concatenate([outline.targets[-1] for outline in outlines]))
    # All scenarios share the first stage, even those said to branch in it.
    return ScenarioList(int(lines[0]), parents, branches.clip(min=1), chances, targets)


def factors(source: Source, core: Core, outlines: Sequence[Outline]) -> list[Factor]:
    found = _independent(source, core, outlines) + _blocks(source, outlines)
    found = [_revealed(source, core, factor) for factor in sorted(found, key=lambda f: f.line)]
    first_lines: dict[int, int] = {}
    for factor in found:
        for target in factor.targets.tolist():
            if target in first_lines and factor.rule == "REPLACE":
                cause = f"{core.describe(target)} is random already"
                raise source.error(f"{cause}, from line {first_lines[target]}", factor.line)
            first_lines.setdefault(target, factor.line)
    if not found:
        source.warn("none", "there is no random data, so the core is the one scenario", None)
    return found


def _independent(source: Source, core: Core, outlines: Sequence[Outline]) -> list[Factor]:
    """Make one factor of all INDEP lines about one target."""
    merged: dict[tuple[int, str, str], list[tuple[int, int, float, float]]] = {}
    for outline in outlines:
        for key, cards in outline.independent.items():
            merged.setdefault(key, []).extend(cards)
    names, found = TargetNames(core), []
    for (target, law, rule), cards in merged.items():
        lines, stages, first, second = zip(*cards, strict=True)
        targets, _ = names.expanded(np.array([target]))
        name = core.describe(int(targets[0]))
        if len(set(stages) - {-1}) > 1:
            raise source.error(f"{name} is random in two periods", lines[-1])
        if law != "DISCRETE" and len(cards) > 1:
            raise source.error(f"{name} is random already, from line {lines[0]}", lines[1])
        common = (name, lines[0], max(stages), rule, targets, law)
        if law == "DISCRETE":
            found.append(Factor(*common, probabilities=np.array(second), values=np.array(first)))
        else:
            found.append(Factor(*common, parameters=(first[0], second[0])))
    return found


def _blocks(source: Source, outlines: Sequence[Outline]) -> list[Factor]:
    numbers: dict[tuple[str, str], int] = {}
    targets: dict[int, list[Integers]] = {}
    pieces, last = [], -1
    for outline in outlines:
        own = [*(numbers.setdefault(label, len(numbers)) for label in outline.labels), last]
        for label, changed in outline.targets.items():
            targets.setdefault(own[label], []).append(changed)
        pieces.append(outline.heads._replace(labels=np.array(own)[outline.heads.labels]))
        last = int(np.append(last, pieces[-1].labels)[-1])
    heads = Heads.joined(pieces)
    order = np.argsort(heads.labels, kind="stable")
    groups = np.split(order, np.searchsorted(heads.labels[order], np.arange(len(numbers))))[1:]
    found: dict[str, Factor] = {}
    for number, ((block, rule), owners) in enumerate(zip(numbers, groups, strict=True)):
        name, lines, stages = f"block {quoted(block)}", heads.lines[owners], heads.stages[owners]
        if block in found or ((stages >= 0) & (stages < stages.max())).any():
            cause = f"the outcomes of {name} must have one period and be in one kind of section"
            raise source.error(cause, lines[-1])
        changed = np.unique(np.concatenate([owners[:0], *targets.get(number, [])]))
        if not len(changed):
            raise source.error(f"{name} changes nothing", lines[0])
        common = (name, int(lines[0]), int(stages.max()), rule, changed)
        found[block] = Factor(*common, probabilities=heads.probabilities[owners], owners=owners)
    return list(found.values())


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
