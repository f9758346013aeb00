"""The point at which an optimal power flow starts.

Flat voltages drive enormous currents through a transformer that has a tap or a phase shift and a
small impedance. So the magnitudes are the smoothest that follow the taps, and the angles are those
of a DC power flow with the shifts.
"""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.formats.matpower import Branch, Bus, Gen
from thevopt.kkt.matrix import Piece, TreeMatrix
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.models.power_grid import Grid
from thevopt.parallel.comm import Communicator
from thevopt.problem.batch import Entries, Values
from thevopt.problem.block import Block, Lineage
from thevopt.problem.tree import Tree

#: Admittances that tie a bus to a voltage: any bus loosely, a reference bus firmly.
_LOOSE, _FIRM = 1e-6, 1e8
#: A magnitude this far from the middle of its range is tied ten times as firmly, a few times.
_OUTER_SHARE, _ROUNDS = 0.45, 4
#: The DC power flow is scaled down until no branch has a wider angle than this, in degrees.
_WIDEST_ANGLE = 45.0


@dataclass(frozen=True)
class Start:
    """Each bus's angle in degrees and its magnitude, and each generator's output in MW."""

    angles: Floats
    magnitudes: Floats
    dispatch: Floats


def starting_point(grid: Grid) -> Start:
    rows, dispatch = np.flatnonzero(grid.live_branches), _even_dispatch(grid)
    impedances = np.hypot(*grid.case.branch[rows][:, [Branch.BR_R, Branch.BR_X]].T)
    with closing(_Network(len(grid.case.bus), grid.ends[rows], 1.0 / impedances)) as network:
        return Start(_angles(grid, network, dispatch), _magnitudes(grid, network), dispatch)


def _even_dispatch(grid: Grid) -> Floats:
    """Meet each island's load with all its generators at the same share of their range."""
    bus, gen, count = grid.case.bus, grid.case.gen, grid.islands.max() + 1
    reach = np.abs(bus[:, Bus.PD]).sum()
    least, most = (
        np.clip(gen[:, side], -reach, reach) * grid.live_gens for side in (Gen.PMIN, Gen.PMAX)
    )
    island = grid.islands[grid.gen_bus]
    lacking = np.bincount(grid.islands, bus[:, Bus.PD], count) - np.bincount(island, least, count)
    share = lacking / np.maximum(np.bincount(island, most - least, count), _LOOSE)
    return least + np.clip(share, 0.0, 1.0)[island] * (most - least)


def _angles(grid: Grid, network: _Network, dispatch: Floats) -> Floats:
    bus, rows = grid.case.bus, np.flatnonzero(grid.live_branches)
    reference = np.zeros(grid.islands.max() + 1)
    reference[grid.islands[grid.references]] = bus[grid.references, Bus.VA]
    anchors = np.where(grid.references, bus[:, Bus.VA], reference[grid.islands])
    ties = np.where(grid.references, _FIRM, _LOOSE)
    idle = network.levels(grid.case.branch[rows, Branch.SHIFT], ties * anchors, ties)
    surplus = np.bincount(grid.gen_bus, dispatch, len(bus)) - bus[:, Bus.PD]
    loaded = network.levels(np.zeros(len(rows)), np.degrees(surplus / grid.case.base_mva), ties)
    widest = np.abs(np.diff(loaded[grid.ends[rows]])).max(initial=_WIDEST_ANGLE)
    return idle + loaded * (_WIDEST_ANGLE / widest)


def _magnitudes(grid: Grid, network: _Network) -> Floats:
    least, most = (np.clip(grid.case.bus[:, side], 0.5, 2.0) for side in (Bus.VMIN, Bus.VMAX))
    middle = np.where(most - least < 0.5, 0.5 * (least + most), np.clip(1.0, least, most))
    steps = np.log(np.abs(grid.ratios(np.flatnonzero(grid.live_branches))))
    ties = np.ones(len(middle))
    for _ in range(_ROUNDS):
        magnitudes = np.exp(network.levels(steps, ties * np.log(middle), ties))
        ties[np.abs(magnitudes - middle) > _OUTER_SHARE * (most - least)] *= 10.0
    return magnitudes


class _Network:
    """The weighted Laplacian of a grid, on this rank alone."""

    def __init__(self, buses: int, ends: Integers, weights: Floats) -> None:
        self._buses, self._ends, self._weights = buses, ends, weights
        tree = Tree([Block(np.zeros(buses))._batch(Lineage())], Communicator())
        matrix = TreeMatrix(tree, [Piece(Entries(ends[:, 0], ends[:, 1], Values(-weights)))])
        self._degrees = np.bincount(ends.ravel(), np.repeat(weights, 2), buses)
        self._layout, self._solver = matrix.layout, TheveninSolver(matrix)

    def levels(self, steps: Floats, sources: Floats, ties: Floats) -> Floats:
        """Minimise sum weights (u_from - u_to - steps)^2 + sum (ties u^2 - 2 sources u)."""
        pulls = np.outer(self._weights * steps, [1.0, -1.0]).ravel()
        side = sources + np.bincount(self._ends.ravel(), pulls, self._buses)
        vector, diagonal = (
            self._layout.pack([each[None, :]]) for each in (side, self._degrees + ties)
        )
        self._solver.factor(diagonal)
        self._solver.solve(vector)
        return self._layout.unpack(vector)[0][0]

    def close(self) -> None:
        self._solver.close()
