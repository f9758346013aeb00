"""Scenario trees, of which a rank works out only its own nodes.

A stage's nodes are numbered so that siblings are consecutive. The leaves are dealt evenly, and
any other node goes with its first leaf, so each rank has one range of nodes at each stage.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.smps_core import Core
from thevopt.formats.smps_stoch import ROOT, Changes, Factor, ScenarioList, read_changes
from thevopt.formats.smps_targets import combine
from thevopt.formats.text import quoted
from thevopt.models.scenario_sampling import drawn, uniforms
from thevopt.parallel.dealing import deal

Naming = Callable[[tuple[int, ...]], str]


@dataclass(frozen=True)
class Nodes:
    """Some nodes of one stage, with the values of the stage's random targets."""

    paths: Integers
    weights: Floats
    targets: Integers
    #: (nodes, targets)
    values: Floats
    naming: Naming | None = None


class ScenarioTree(Protocol):
    @property
    def counts(self) -> Sequence[int]:
        """The number of nodes at each stage."""

    def nodes(self, rank: int, ranks: int) -> list[Nodes]:
        """Return one rank's nodes, stage by stage."""


@dataclass(frozen=True)
class _Shape:
    """Who is whose child. Without `firsts`, the children are spread evenly over the parents."""

    counts: Sequence[int]
    #: For each stage but the last, every node's first child, and then the number of children.
    firsts: Sequence[Integers] | None = None

    def first_children(self, stage: int, nodes: Integers) -> Integers:
        if self.firsts is not None:
            return self.firsts[stage][nodes]
        return -(-nodes * self.counts[stage + 1] // self.counts[stage])

    def parents(self, stage: int, nodes: Integers) -> Integers:
        if self.firsts is not None:
            return np.searchsorted(self.firsts[stage - 1], nodes, side="right") - 1
        return nodes * self.counts[stage - 1] // self.counts[stage]

    def lineages(self, rank: int, ranks: int) -> list[list[Integers]]:
        """Return, for each stage, the ancestors of a rank's nodes from the root to themselves."""
        leaves = deal(self.counts[-1], rank, ranks)
        ends = np.array([leaves.start, leaves.stop])
        result = []
        for stage in reversed(range(len(self.counts))):
            lineage = [np.arange(*ends)]
            for above in range(stage, 0, -1):
                lineage.insert(0, self.parents(above, lineage[0]))
            result.append(lineage)
            if stage:
                ends = self.parents(stage, ends - 1) + 1
        return result[::-1]

    def paths(self, lineage: Sequence[Integers]) -> Integers:
        paths = np.empty((len(lineage[0]), len(lineage) - 1), np.int32)
        for stage, (parents, nodes) in enumerate(itertools.pairwise(lineage)):
            paths[:, stage] = nodes - self.first_children(stage, parents)
        return paths

    def equal_weights(self, lineage: Sequence[Integers]) -> Floats:
        """Return the probabilities of nodes if siblings are equally likely."""
        weights = np.ones(len(lineage[0]))
        for stage, parents in enumerate(lineage[:-1]):
            weights /= self.first_children(stage, parents + 1) - self.first_children(stage, parents)
        return weights


def _sampled_shape(branching: Sequence[bool], leaves: int) -> _Shape:
    """Return a tree with these many leaves that widens by one ratio at each branching stage."""
    total = max(sum(branching), 1)
    return _Shape([round(leaves ** (done / total)) for done in itertools.accumulate(branching)])


def _is_certain(factor: Factor) -> bool:
    return factor.law == "DISCRETE" and len(factor.probabilities) == 1


class FactorTree:
    """Every combination of independent factors' outcomes, or a sample of them."""

    def __init__(
        self, core: Core, factors: Sequence[Factor], sample: int | None = None, seed: int = 0
    ) -> None:
        self._core, self._factors, self._seed = core, factors, seed
        self._sampled = sample is not None
        stages = [[f for f in factors if f.stage == stage] for stage in range(len(core.periods))]
        #: How many consecutive nodes of its stage share one outcome of a factor.
        self._strides: dict[Factor, int] = {}
        widths = []
        for revealed in stages:
            widths.append(1)
            for factor in reversed(revealed):
                self._strides[factor] = widths[-1]
                widths[-1] *= len(factor.probabilities)
        if sample is None:
            self._shape = _Shape(list(itertools.accumulate(widths, operator.mul)))
        else:
            self._shape = _sampled_shape([not all(map(_is_certain, f)) for f in stages], sample)
        self._targets = np.unique(np.concatenate([[], *(f.targets for f in factors)])).astype(int)

    @property
    def counts(self) -> Sequence[int]:
        return self._shape.counts

    def nodes(self, rank: int, ranks: int) -> list[Nodes]:
        return [self._stage(lineage) for lineage in self._shape.lineages(rank, ranks)]

    def _stage(self, lineage: Sequence[Integers]) -> Nodes:
        stage, core = len(lineage) - 1, self._core
        targets = self._targets[core.stages(self._targets) == stage]
        values = np.tile(core.values(targets), (len(lineage[0]), 1))
        weights = self._shape.equal_weights(lineage) if self._sampled else np.ones(len(values))
        for stream, factor in enumerate(self._factors):
            if factor.stage > stage:
                continue
            nodes = lineage[factor.stage]
            here = core.stages(factor.targets) == stage
            if not self._sampled:
                chosen = nodes // self._strides[factor] % len(factor.probabilities)
                if stage:
                    weights *= factor.probabilities[chosen]
                outcomes = factor.outcomes[:, here][chosen]
            elif here.any():
                outcomes = drawn(factor, uniforms(self._seed, stream, nodes))
                outcomes = np.broadcast_to(outcomes, (len(nodes), len(here)))[:, here]
            if here.any():
                columns = np.searchsorted(targets, factor.targets[here])
                if factor.rule != "REPLACE":
                    outcomes = combine(factor.rule, values[:, columns], outcomes)
                values[:, columns] = outcomes
        return Nodes(self._shape.paths(lineage), weights, targets, values)


@dataclass(frozen=True)
class _Layout:
    """Listed scenarios as a tree."""

    shape: _Shape
    #: The scenario of each leaf.
    order: Integers
    #: For each stage, every node's first leaf, and every node's probability.
    first_leaves: Sequence[Integers] = field(repr=False)
    weights: Sequence[Floats] = field(repr=False)


def _layout(listed: ScenarioList, stages: int) -> _Layout:
    # A scenario's node at a stage is that of its nearest ancestor that has branched by then.
    # The extra last element stands for the core, which ROOT indexes.
    everyone = np.arange(len(listed.names))
    founders = []
    for stage in range(stages):
        founder = np.append(np.where(listed.branches <= stage, everyone, listed.parents), ROOT)
        while not np.array_equal(further := founder[founder], founder):
            founder = further
        founders.append(founder[:-1])
    order = np.lexsort(founders[::-1])
    starts = [np.flatnonzero(np.diff(founder[order], prepend=ROOT - 1)) for founder in founders]
    firsts = [
        np.append(np.searchsorted(below, above), len(below))
        for above, below in itertools.pairwise(starts)
    ]
    weights = [np.add.reduceat(listed.probabilities[order], start) for start in starts]
    return _Layout(_Shape([len(start) for start in starts], firsts), order, starts, weights)


class ListedTree:
    """The scenarios of a SCENARIOS section, or a sample of them."""

    def __init__(
        self, core: Core, listed: ScenarioList, path: Path, sample: int | None = None, seed: int = 0
    ) -> None:
        self._core, self._listed, self._path, self._seed = core, listed, path, seed
        self._layout = _layout(listed, len(core.periods))
        self._sampled = sample is not None
        self._shape = self._layout.shape
        if sample is not None:
            widens = [False] + [a < b for a, b in itertools.pairwise(self._shape.counts)]
            self._shape = _sampled_shape(widens, sample)

    @property
    def counts(self) -> Sequence[int]:
        return self._shape.counts

    def nodes(self, rank: int, ranks: int) -> list[Nodes]:
        layout, shape = self._layout, self._shape
        lineages = shape.lineages(rank, ranks)
        sources = [self._draw(each) if self._sampled else each[-1] for each in lineages]
        leaves = [first[nodes] for first, nodes in zip(layout.first_leaves, sources, strict=True)]
        # With the leaf before its own, the ranks together compare all neighbours.
        compared = np.unique(np.concatenate([*leaves, (leaves[-1][:1] - 1).clip(min=0)]))
        wanted = self._with_ancestors(layout.order[compared])
        changes = self._listed.changes or read_changes(self._path, self._core, wanted)
        changes = changes[wanted[changes.owners]]
        place = np.cumsum(wanted) - 1
        result = []
        for stage, (lineage, nodes) in enumerate(zip(lineages, sources, strict=True)):
            targets, table = self._table(stage, wanted, changes)
            if stage < len(lineages) - 1:
                self._check_shared(stage, compared, targets, table[place[layout.order[compared]]])
            equal = self._sampled or stage == 0
            weights = shape.equal_weights(lineage) if equal else layout.weights[stage][nodes]
            values = table[place[layout.order[leaves[stage]]]]
            naming = None if self._sampled or stage == 0 else self._name
            result.append(Nodes(shape.paths(lineage), weights, targets, values, naming))
        return result

    def _draw(self, lineage: Sequence[Integers]) -> Integers:
        """Walk down the listed tree, choosing each child by its conditional probability."""
        nodes = lineage[0]
        for stage in range(1, len(lineage)):
            sums = np.append(0.0, np.cumsum(self._layout.weights[stage]))
            first, stop = (self._layout.shape.first_children(stage - 1, nodes + k) for k in (0, 1))
            levels = uniforms(self._seed, stage, lineage[stage])
            chosen = np.searchsorted(sums, sums[first] + levels * (sums[stop] - sums[first])) - 1
            nodes = chosen.clip(first, stop - 1)
        return nodes

    def _with_ancestors(self, scenarios: Integers) -> Flags:
        wanted = np.zeros(len(self._listed.names) + 1, bool)
        wanted[scenarios] = True
        jump = np.append(self._listed.parents, ROOT)
        while (jump[wanted] != ROOT).any():
            wanted[jump[wanted]] = True
            jump = jump[jump]
        return wanted[:-1]

    def _table(self, stage: int, wanted: Flags, changes: Changes) -> tuple[Integers, Floats]:
        """Return a stage's targets, and their values in each wanted scenario."""
        core, listed = self._core, self._listed
        targets = listed.targets[core.stages(listed.targets) == stage]
        if len(targets) < len(listed.targets):
            changes = changes[core.stages(changes.targets) == stage]
        place = np.append(np.cumsum(wanted) - 1, ROOT)
        table = np.full((np.count_nonzero(wanted) + 1, len(targets)), np.nan)
        table[place[changes.owners], np.searchsorted(targets, changes.targets)] = changes.values
        table[ROOT] = core.values(targets)
        # Each round fills the gaps from twice as far up the line of parents.
        above = np.append(place[listed.parents[wanted]], ROOT)
        while True:
            np.copyto(table, table[above], where=np.isnan(table))
            if (above == ROOT).all():
                return targets, table
            above = above[above]

    def _check_shared(self, stage: int, leaves: Integers, targets: Integers, table: Floats) -> None:
        """Check that scenarios agree for as long as they share their nodes."""
        node = np.searchsorted(self._layout.first_leaves[stage], leaves, side="right")
        same = (table[1:] == table[:-1]) | (np.isnan(table[1:]) & np.isnan(table[:-1]))
        clashes = np.argwhere(~same & (node[1:] == node[:-1])[:, None])
        if len(clashes):
            row, column = clashes[0]
            pair = np.sort(self._layout.order[leaves[row : row + 2]])
            first, second = (quoted(self._listed.names[scenario]) for scenario in pair)
            cause = (
                f"scenarios {first} and {second} have not branched in period "
                f"{quoted(list(self._core.periods)[stage])}, but they differ in "
                f"{self._core.describe(int(targets[column]))}"
            )
            raise InputError(cause, self._path, int(self._listed.lines[pair[1]]))

    def _name(self, path: tuple[int, ...]) -> str:
        """Name a leaf after its scenario, and another node after its first one and its period."""
        layout, node = self._layout, np.zeros(1, np.int64)
        for stage, index in enumerate(path):
            node = layout.shape.first_children(stage, node) + index
        name = self._listed.names[layout.order[layout.first_leaves[len(path)][node[0]]]]
        periods = list(self._core.periods)
        return name if len(path) == len(periods) - 1 else f"{name}@{periods[len(path)]}"


def rounded_count(count: int) -> str:
    """Write a count in full, or as 1.2e70 if it is huge."""
    if count < 10**10:
        return f"{count:,}"
    exponent = math.floor(math.log10(count))
    return f"{count / 10**exponent:.1f}e{exponent}"
