"""How strongly each node is tied to a known voltage, where conductances span many decades."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.formats.netlist import GROUND, Branches
from thevopt.models.circuit_nodal import Supernodes
from thevopt.partition.graph import components

#: Conductances within this factor of each other are equally strong.
_STRENGTH_RATIO = 1e4
#: A conductance this many times the ties of its group leaves them half their digits in a sum.
_STIFF_RATIO = 1e8


@dataclass(frozen=True)
class _Level:
    """The groups of supernodes that conductances of one strength tie to those already settled."""

    group: Integers
    #: The resistors that tie, the group of each, and whether its `plus` end is the settled one.
    ties: Integers
    tied: Integers
    from_plus: Flags
    #: For each supernode, the total conductance of its group's ties, or 0.
    strength: Floats


def _levels(resistors: Branches, merged: Supernodes, known: Flags) -> Iterator[_Level]:
    a, b, g = merged.of[resistors.plus], merged.of[resistors.minus], resistors.values
    settled, threshold = known.copy(), np.inf
    while not settled.all() and (weaker := g[(g > 0.0) & (g < threshold)]).size:
        threshold = weaker.max() / _STRENGTH_RATIO
        inner = (g >= threshold) & ~settled[a] & ~settled[b]
        group = components(len(merged), a[inner], b[inner])
        ties = np.flatnonzero((g >= threshold) & (settled[a] != settled[b]))
        tied = group[np.where(settled[a[ties]], b[ties], a[ties])]
        strength = np.bincount(tied, g[ties], len(merged)).astype(np.float64)[group]
        yield _Level(group, ties, tied, settled[a[ties]], strength)
        settled |= strength > 0.0


def nominal_voltages(
    resistors: Branches, merged: Supernodes, known: Flags, voltages: Floats
) -> Floats:
    """Give each free supernode the voltage of the known ones to which it is most strongly tied.

    The unknowns are then IR drops. Those may be 1e-8 of the supply, and a residual or a duality
    gap that is measured against whole voltages would say nothing about them.
    """
    nominal = np.where(known, voltages, 0.0)
    for level in _levels(resistors, merged, known):
        ties, nodes = resistors.take(level.ties), nominal[merged.of] + merged.offsets
        across = (nodes[ties.plus] - nodes[ties.minus]) * np.where(level.from_plus, 1.0, -1.0)
        pull = np.bincount(level.tied, ties.values * across, len(merged))[level.group]
        reached = level.strength > 0.0
        nominal[reached] = pull[reached] / level.strength[reached]
    return nominal


def stiff_resistors(resistors: Branches, merged: Supernodes) -> Flags:
    """Find the resistors that would drown their group's ties in a nodal matrix.

    A milliohm between two teraohms is one. Its current must be an unknown of its own.
    """
    g, stiff = resistors.values, np.zeros(len(resistors), bool)
    if g.max(initial=0.0) > _STIFF_RATIO * g[g > 0.0].min(initial=np.inf):
        a, b = merged.of[resistors.plus], merged.of[resistors.minus]
        for level in _levels(resistors, merged, np.arange(len(merged)) == GROUND):
            stiff |= (a != b) & (level.strength[a] > 0.0) & (g > _STIFF_RATIO * level.strength[a])
    return stiff
