"""The AC optimal power flow of a MATPOWER case, with one block for each area."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from thevopt.arrays import Integers
from thevopt.errors import InputError
from thevopt.formats.matpower import Case, read_case
from thevopt.models.power_area import area_batch
from thevopt.models.power_grid import ROOT, Division, divide, grid_of
from thevopt.models.power_results import conclude
from thevopt.models.power_start import starting_point
from thevopt.parallel.comm import Communicator
from thevopt.problem.problem import Problem
from thevopt.problem.result import Result
from thevopt.problem.tree import Tree


def read_matpower(
    paths: Sequence[Path],
    comm: Communicator,
    *,
    blocks: int | None = None,
    areas: ArrayLike | None = None,
    dc_lines: bool = False,
) -> PowerFlow:
    """Read a case file. Collective."""
    with comm.shared_errors():
        if len(paths) != 1:
            raise InputError(f"a MATPOWER case is one file, but {len(paths)} are given")
        case = read_case(paths[0])
        return PowerFlow(case, blocks=blocks, areas=areas, dc_lines=dc_lines, path=paths[0])


class PowerFlow(Problem):
    """The cheapest dispatch of a case that keeps all its limits.

    The blocks are `areas`, which has a label for each bus, or `blocks` parts cut by METIS, or
    else the case's own areas. If those are fewer than the ranks, METIS cuts one for each rank.
    """

    _solution_suffixes = (".m",)

    def __init__(
        self,
        case: Case,
        *,
        blocks: int | None = None,
        areas: ArrayLike | None = None,
        dc_lines: bool = False,
        path: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(name=case.name)
        if blocks is not None and areas is not None:
            raise InputError("give either blocks or areas")
        if blocks is not None and blocks < 1:
            raise InputError(f"the number of blocks is {blocks}; it must be at least 1")
        self._grid = grid_of(case, dc_lines, path)
        self._areas, self._parts = areas, blocks
        self._divisions: dict[int, Division] = {}

    def _division(self, ranks: int) -> Division:
        if ranks not in self._divisions:
            self._divisions[ranks] = divide(self._grid, self._areas, self._parts, ranks)
        return self._divisions[ranks]

    def _distribute(self, comm: Communicator) -> Tree:
        with comm.shared_errors():
            division = self._division(comm.planned)
        sizes = np.bincount(division.blocks[division.blocks >= 0])
        own = np.flatnonzero(_owners(sizes, comm.size) == comm.rank).tolist()
        start = starting_point(self._grid)
        blocks = [ROOT, *own] if comm.rank == 0 else own
        return Tree([area_batch(self._grid, division, block, start) for block in blocks], comm)

    def _conclude(self, result: Result, tree: Tree) -> Result:
        return conclude(self._grid, self._division(tree.comm.planned), result, tree.comm)

    def _summary(self) -> Mapping[str, str | int | float]:
        grid = self._grid
        return {
            "buses": int(grid.live_buses.sum()),
            "generators": int(grid.live_gens.sum()),
            "branches": int(grid.live_branches.sum()),
        }


def _owners(sizes: Integers, ranks: int) -> Integers:
    """Give each area, largest first, to the rank that has least."""
    owners, loads = np.zeros(len(sizes), np.int64), np.zeros(ranks)
    for area in np.argsort(-sizes, kind="stable"):
        owners[area] = loads.argmin()
        loads[owners[area]] += sizes[area]
    return owners
