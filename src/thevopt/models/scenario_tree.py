"""Scenario trees, of which a rank works out only its own nodes.

A stage's nodes are numbered so that siblings are consecutive. The leaves are dealt evenly, and
any other node goes with its first leaf, so each rank has one range of nodes at each stage.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.smps_core import Core
from thevopt.formats.smps_sections import Changes
from thevopt.formats.smps_stoch import ROOT, Factor, ScenarioList
from thevopt.formats.smps_targets import combine
from thevopt.formats.text import quoted
from thevopt.models.scenario_reading import Holdings, Listing
from thevopt.models.scenario_sampling import drawn, quantiles, uniforms
from thevopt.parallel.comm import Communicator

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

    @property
    def targets(self) -> Integers:
        """All that is random, increasing."""

    def nodes(self, leaves: range, comm: Communicator) -> list[Nodes]:
        """Return some leaves and the nodes that go with them, stage by stage. Collective."""


class _Shape(NamedTuple):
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

    def lineages(self, leaves: range) -> list[list[Integers]]:
        """Return, for each stage, the ancestors of a rank's nodes from the root to themselves."""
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
        self, core: Core, factors: Sequence[Factor], held: Holdings, sample: int | None, seed: int
    ) -> None:
        self._core, self._factors, self._held, self._seed = core, factors, held, seed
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
        self.targets = np.unique(np.concatenate([[], *(f.targets for f in factors)])).astype(int)

    @property
    def counts(self) -> Sequence[int]:
        return self._shape.counts

    def nodes(self, leaves: range, comm: Communicator) -> list[Nodes]:
        lineages = self._shape.lineages(leaves)
        used = [self._used(index, lineages) for index in range(len(self._factors))]
        owners = [
            f.owners[u] for f, u in zip(self._factors, used, strict=True) if f.owners is not None
        ]
        changes = Changes.joined([])
        if owners:
            changes = self._held.fetch(np.sort(np.concatenate(owners)), comm).changes
        return [self._stage(lineage, used, changes) for lineage in lineages]

    def _chosen(self, index: int, nodes: Integers) -> Integers:
        """Return a discrete factor's outcome at some nodes of its stage."""
        factor = self._factors[index]
        if self._sampled:
            return drawn(factor.probabilities, uniforms(self._seed, index, nodes))
        return nodes // self._strides[factor] % len(factor.probabilities)

    def _used(self, index: int, lineages: Sequence[Sequence[Integers]]) -> Flags:
        """Tell which outcomes of a factor a rank needs. Of a block it may need few."""
        factor = self._factors[index]
        used = np.full(len(factor.probabilities), factor.owners is None)
        used[0] = True
        for lineage in lineages[factor.stage :] if factor.owners is not None else ():
            used[self._chosen(index, lineage[factor.stage])] = True
        return used

    def _stage(self, lineage: Sequence[Integers], used: Sequence[Flags], changes: Changes) -> Nodes:
        stage, core = len(lineage) - 1, self._core
        targets = self.targets[core.stages(self.targets) == stage]
        values = np.tile(core.values(targets), (len(lineage[0]), 1))
        weights = self._shape.equal_weights(lineage) if self._sampled else np.ones(len(values))
        for index, factor in enumerate(self._factors):
            here = core.stages(factor.targets) == stage
            if factor.stage > stage or (self._sampled and not here.any()):
                continue
            nodes = lineage[factor.stage]
            if factor.law == "DISCRETE":
                chosen = self._chosen(index, nodes)
                if stage and not self._sampled:
                    weights *= factor.probabilities[chosen]
                table = factor.outcomes(core, np.flatnonzero(used[index]), changes)[:, here]
                outcomes = table.take((np.cumsum(used[index]) - 1)[chosen], axis=0)
            else:
                levels = uniforms(self._seed, index, nodes)
                outcomes = quantiles(factor.law, *factor.parameters, levels)[:, None]
            columns = np.searchsorted(targets, factor.targets[here])
            if factor.rule != "REPLACE":
                outcomes = combine(factor.rule, values[:, columns], outcomes)
            values[:, columns] = outcomes
        return Nodes(self._shape.paths(lineage), weights, targets, values)


class _Layout(NamedTuple):
    """Listed scenarios as a tree."""

    shape: _Shape
    #: The scenario of each leaf.
    order: Integers
    #: For each stage, every node's first leaf, and every node's probability.
    first_leaves: Sequence[Integers]
    weights: Sequence[Floats]


def _layout(listed: ScenarioList, stages: int) -> _Layout:
    # A scenario's node at a stage is that of its nearest ancestor that has branched by then.
    # The extra last element stands for the core, which ROOT indexes.
    everyone = np.arange(len(listed.parents))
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
        self, core: Core, listed: ScenarioList, held: Holdings, sample: int | None, seed: int
    ) -> None:
        self._core, self._held, self._seed = core, held, seed
        self._parents, self.targets = listed.parents, listed.targets
        self._layout = _layout(listed, len(core.periods))
        self._sampled = sample is not None
        self._shape = self._layout.shape
        if sample is not None:
            widens = [False] + [a < b for a, b in itertools.pairwise(self._shape.counts)]
            self._shape = _sampled_shape(widens, sample)

    @property
    def counts(self) -> Sequence[int]:
        return self._shape.counts

    def nodes(self, leaves: range, comm: Communicator) -> list[Nodes]:
        layout, shape = self._layout, self._shape
        lineages = shape.lineages(leaves)
        sources = [self._draw(each) if self._sampled else each[-1] for each in lineages]
        firsts = [first[nodes] for first, nodes in zip(layout.first_leaves, sources, strict=True)]
        # With the leaf before its own, the ranks together compare all neighbours.
        compared = np.unique(np.concatenate([*firsts, (firsts[-1][:1] - 1).clip(min=0)]))
        wanted = self._with_ancestors(layout.order[compared])
        listing = self._held.fetch(wanted, comm)
        rows = np.searchsorted(wanted, layout.order[compared])
        names = _Names(layout, wanted, listing.names, list(self._core.periods))
        result = []
        with comm.shared_errors():
            for stage, (lineage, nodes) in enumerate(zip(lineages, sources, strict=True)):
                targets, table = self._table(stage, wanted, listing.changes)
                if stage < len(lineages) - 1:
                    self._check_shared(stage, compared, rows, targets, table, listing)
                equal = self._sampled or stage == 0
                weights = shape.equal_weights(lineage) if equal else layout.weights[stage][nodes]
                values = table[np.searchsorted(wanted, layout.order[firsts[stage]])]
                naming = None if equal else names.of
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

    def _with_ancestors(self, scenarios: Integers) -> Integers:
        wanted = np.zeros(len(self._parents) + 1, bool)
        wanted[scenarios] = True
        jump = np.append(self._parents, ROOT)
        while (jump[wanted] != ROOT).any():
            wanted[jump[wanted]] = True
            jump = jump[jump]
        return np.flatnonzero(wanted[:-1])

    def _table(self, stage: int, wanted: Integers, changes: Changes) -> tuple[Integers, Floats]:
        """Return a stage's targets, and their values in each wanted scenario."""
        core = self._core
        targets = self.targets[core.stages(self.targets) == stage]
        table = np.full((len(wanted) + 1, len(targets)), np.nan)
        if not len(targets):
            return targets, table
        if len(targets) < len(self.targets):
            changes = changes.take(core.stages(changes.targets) == stage)
        rows = np.searchsorted(wanted, changes.owners)
        table[rows, np.searchsorted(targets, changes.targets)] = changes.values
        table[ROOT] = core.values(targets)
        # Each round fills the gaps from twice as far up the line of parents.
        parents = np.append(self._parents[wanted], ROOT)
        above = np.where(parents == ROOT, ROOT, np.searchsorted(wanted, parents))
        while True:
            np.copyto(table, table[above], where=np.isnan(table))
            if (above == ROOT).all():
                return targets, table
            above = above[above]

    def _check_shared(
        self,
        stage: int,
        leaves: Integers,
        rows: Integers,
        targets: Integers,
        table: Floats,
        listing: Listing,
    ) -> None:
        """Check that leaves, which have these rows, agree for as long as they share their nodes."""
        table = table[rows]
        node = np.searchsorted(self._layout.first_leaves[stage], leaves, side="right")
        same = (table[1:] == table[:-1]) | (np.isnan(table[1:]) & np.isnan(table[:-1]))
        clashes = np.argwhere(~same & (node[1:] == node[:-1])[:, None])
        if len(clashes):
            row, column = clashes[0]
            pair = np.sort(rows[row : row + 2])
            first, second = (quoted(listing.names[each]) for each in pair)
            cause = (
                f"scenarios {first} and {second} have not branched in period "
                f"{quoted(list(self._core.periods)[stage])}, but they differ in "
                f"{self._core.describe(int(targets[column]))}"
            )
            raise InputError(cause, self._held.path, int(listing.lines[pair[1]]))


class _Names(NamedTuple):
    """The names of the scenarios that a rank has fetched."""

    layout: _Layout
    scenarios: Integers
    names: Sequence[str]
    periods: Sequence[str]

    def of(self, path: tuple[int, ...]) -> str:
        """Name a leaf after its scenario, and another node after its first one and its period."""
        layout, node = self.layout, np.zeros(1, np.int64)
        for stage, index in enumerate(path):
            node = layout.shape.first_children(stage, node) + index
        scenario = layout.order[layout.first_leaves[len(path)][node[0]]]
        name = self.names[np.searchsorted(self.scenarios, scenario)]
        return name if len(path) == len(self.periods) - 1 else f"{name}@{self.periods[len(path)]}"


def rounded_count(count: int) -> str:
    """Write a count in full, or as 1.2e70 if it is huge."""
    if count < 10**10:
        return f"{count:,}"
    exponent = math.floor(math.log10(count))
    return f"{count / 10**exponent:.1f}e{exponent}"
