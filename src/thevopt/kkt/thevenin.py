"""The direct KKT solver: each block is replaced by its Thevenin equivalent (Bertsekas 1996)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from thevopt.arrays import Floats, Integers
from thevopt.factor.lanes import LaneFactor
from thevopt.factor.protocol import BlockFactor
from thevopt.kkt.analysis import Analysis, Estimate
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.protocol import Inertia
from thevopt.kkt.sharing import Team, distributes_master, teams
from thevopt.parallel import petsc
from thevopt.parallel.comm import Communicator
from thevopt.parallel.timing import phase
from thevopt.problem.links import reduce_shared

if TYPE_CHECKING:
    from thevopt.kkt.master import DistributedMaster, Ground

#: A block whose solves have a larger backward error has lost more than pivoting would.
_FAILING_ERROR = 1e-8
#: MUMPS takes a small block some hundred times longer than a lane does, so a batch moves few.
_MOST_MOVED = 32
_FACTORING, _SOLVES, _MASTER = phase("factoring"), phase("solves"), phase("master")


class TheveninSolver:
    """Factors the blocks from the leaves up. Each leaves an equivalent in its parent's matrix.

        [ K_i   B_i ]
        [ B_i'  C_i ]   ->   M = sum_i  w_i (C_i - B_i' inv(K_i) B_i)

    A reduction sums M over the ranks that hold a parent's children, and the parent's owner goes
    on. At the root that is the master system, equation (28) of the paper.

    `factor` is the option of that name. `admit` may refuse the memory before it is allocated.
    A `grounded` solver holds the root's unknowns at 0, and so needs no master.
    """

    name = "thevenin"
    krylov_iterations = 0
    approximate = False

    def __init__(
        self,
        matrix: TreeMatrix,
        factor: str = "kernel",
        admit: Callable[[Estimate], None] | None = None,
        *,
        grounded: bool = False,
    ) -> None:
        self._matrix, tree = matrix, matrix.tree
        if factor == "mumps":
            petsc.require_mumps(tree.comm, "--factor mumps")
        distributed = not grounded and distributes_master(tree, factor)
        analysis = self._analysis = Analysis(matrix, distributed or grounded)
        if admit is not None:
            admit(analysis.estimate())
        self._factors: dict[int, BlockFactor] = {}
        #: The blocks of each batch that MUMPS factors.
        self._moved: dict[int, Integers] = {}
        self._helper: tuple[int, BlockFactor] | None = None
        self._groups: list[Communicator] = []
        self.teams = teams(tree, analysis.plans, factor)
        for team in self.teams:
            if team.tail:
                self._share_tail(team, admit)
            elif tree.comm.rank in team.ranks:
                self._join(team)
        for index in sorted(analysis.plans.keys() - self._factors.keys()):
            part = matrix.parts[index]
            everything = factor == "mumps" and part.size and part.tiling.width == 1
            self._place(index, np.arange(part.tiling.count if everything else 0))
        #: What takes the place of the root's own factorisation.
        self.master: DistributedMaster | Ground | None = None
        if distributed or grounded:
            from thevopt.kkt import master

            self.master = (
                master.Ground(matrix)
                if grounded
                else master.DistributedMaster(matrix, analysis.sums[0])
            )
        self._root = 0 if tree.comm.rank == 0 and tree.depths > 1 else None
        self._last: tuple[Floats, bool] | None = None

    def factor(self, diagonal: Floats, *, convex: bool = True) -> Inertia:
        self._last = diagonal, convex
        counts = self._factor_up_to(0 if self.master is None else 1, diagonal, convex)
        if self.master is not None:
            with _MASTER:
                counts += self.master.factor(diagonal, convex)
        surplus, repaired = self._matrix.comm.allreduce(counts)
        return Inertia(int(surplus), int(repaired))

    def solve(self, vector: Floats, tolerance: float = 0.0) -> None:
        def condense(batch: int) -> None:
            if batch in self._factors:
                with _MASTER if batch == self._root else _SOLVES:
                    self._factors[batch].condense(vector)

        def expand(batch: int) -> None:
            if batch in self._factors:
                with _MASTER if batch == self._root else _SOLVES:
                    self._factors[batch].expand(vector)

        if self._helper is not None:
            self._helper[1].condense(vector)
        self._matrix.ascend(condense)
        if self.master is not None:
            with _MASTER:
                self.master.solve(vector)
        self._matrix.descend(expand)
        if self._helper is not None:
            self._helper[1].expand(vector)

    def equivalent(self, diagonal: Floats, *, convex: bool = True) -> Floats:
        """Return the master matrix, dense and not factored, on rank 0. Collective.

        It is over the root's unknowns, and includes the root's own entries and diagonal.
        """
        if self.master is not None:
            raise ValueError("no rank holds a distributed master; use factor='kernel'")
        self._factor_up_to(1, diagonal, convex)
        reduce_shared([(each.junction, each.values) for each in self._analysis.sums[0]])
        if self._matrix.comm.rank:
            return np.zeros((0, 0))
        root, received = self._matrix.parts[0], self._analysis.received[0]
        half = np.zeros((root.size, root.size))
        half[root.rows, root.columns] = root.shared
        if received is not None:
            half[received.rows, received.columns] += received.values[0] / root.weights[0]
        return half + half.T + np.diag(root.tiling.get(diagonal)[0] - np.diag(half))

    def strengthen(self) -> str | None:
        """Move the blocks that static pivots have failed to MUMPS."""
        comm = self._matrix.comm
        if self._last is None:
            return None
        errors = self._block_errors(*self._last)
        failing = {index: self._failing(index, errors[index]) for index in self._factors}
        count = int(comm.sum(sum(map(len, failing.values()))))
        if not count or not petsc.has_mumps(comm):
            return None
        for index, blocks in failing.items():
            if len(blocks):
                self._factors.pop(index).close()
                self._place(index, np.union1d(self._moved[index], blocks))
        if any(team.tail for team in self.teams):
            self._helper, self.teams = None, []
        counted = "1 block" if count == 1 else f"{count} blocks"
        return f"static pivots have lost accuracy in {counted}, which MUMPS now factors"

    def sharing(self) -> str | None:
        """Say what the ranks without blocks do."""
        tree, teams = self._matrix.tree, self.teams
        if teams and teams[0].tail:
            tail = f"{teams[0].tail:,} dense rows"
            return f"one block, and all {tree.comm.size} ranks share the {tail} of its factor"
        if teams:
            helpers = sum(len(team.ranks) - 1 for team in teams)
            return f"MUMPS shares the largest factorisations with idle ranks: {helpers}"
        if tree.depths == 1 and tree.comm.size > 1:
            return "one block, on rank 0 alone: sharing a factor of this size would be slower"
        return None

    def close(self) -> None:
        helpers = [] if self._helper is None else [self._helper[1]]
        for factor in (*self._factors.values(), *helpers):
            factor.close()
        if self.master is not None:
            self.master.close()
        for group in self._groups:
            group.free()

    def _share_tail(self, team: Team, admit: Callable[[Estimate], None] | None) -> None:
        """Put all ranks to work on the dense tail of the only block."""
        from thevopt.factor.tail import TailFactor, TailHelper, added_bytes

        comm = self._matrix.comm
        if admit is not None:
            needs = self._analysis.estimate()
            admit(replace(needs, bytes=needs.bytes + added_bytes(team.tail, comm)))
        if comm.rank:
            self._helper = 0, TailHelper(comm)
            return
        self._moved[0] = np.arange(0)
        self._factors[0] = TailFactor(
            self._matrix.parts[0], self._analysis.plans[0], team.tail, comm
        )

    def _join(self, team: Team) -> None:
        from thevopt.factor.pivoted import Helper, MumpsFactor

        group = self._matrix.comm.subgroup(team.ranks)
        self._groups.append(group)
        if group.rank:
            self._helper = team.depth, Helper(group, team.size, team.ports)
            return
        index, analysis = team.batch, self._analysis
        self._moved[index] = np.arange(1)
        self._factors[index] = MumpsFactor(
            self._matrix.parts[index], analysis.received[index], analysis.sent[index], team=group
        )

    def _place(self, index: int, moved: Integers) -> None:
        """Give some blocks of a batch to MUMPS, and the others to the kernel."""
        part, plan = self._matrix.parts[index], self._analysis.plans[index]
        received, sent = self._analysis.received[index], self._analysis.sent[index]
        self._moved[index] = moved
        if not len(moved):
            self._factors[index] = LaneFactor(part, plan, received, sent)
            return
        from thevopt.factor.pivoted import MixedFactor, MumpsFactor

        self._factors[index] = (
            MumpsFactor(part, received, sent)
            if len(moved) == part.tiling.count
            else MixedFactor(part, plan, sent, moved)
        )

    def _failing(self, index: int, errors: Floats) -> Integers:
        """Return the blocks of a batch that should join those with MUMPS, worst first."""
        part, moved = self._matrix.parts[index], self._moved[index]
        errors[moved] = 0.0
        blocks = np.argsort(-errors)[: np.count_nonzero(errors > _FAILING_ERROR)]
        if part.below is None or not len(blocks):
            return blocks[: max(0, _MOST_MOVED - len(moved))]
        # The kernel divides what parents receive by their weights, so they cannot be mixed.
        return np.arange(part.tiling.count if part.tiling.count <= _MOST_MOVED else 0)

    def _block_errors(self, diagonal: Floats, convex: bool) -> list[Floats]:
        """Return each block's backward error in a system whose solution has a modest size."""
        matrix, layout = self._matrix, self._matrix.layout
        random = np.random.default_rng(0)
        scale = 1.0 / np.sqrt(np.maximum(1.0, np.abs(diagonal)))
        known = layout.pack([random.uniform(-1, 1, (1, part.size)) for part in matrix.parts])
        known *= scale
        side = matrix.multiply(known) + diagonal * known
        found = layout.zeros()
        found[:] = side
        self.factor(diagonal, convex=convex)
        self.solve(found)
        size = matrix.comm.max(np.abs(scale * side).max(initial=0.0)) or 1.0
        errors = np.abs(matrix.multiply(found) + diagonal * found - side) * (scale / size)
        errors[np.isnan(errors)] = np.inf
        return [rows.max(axis=1, initial=0.0) for rows in layout.unpack(errors)]

    def _factor_up_to(self, top: int, diagonal: Floats, convex: bool) -> Floats:
        counts = np.zeros(2)
        tree, sums = self._matrix.tree, self._analysis.sums
        for level in sums:
            for each in level:
                each.values.fill(0.0)
        if self._helper is not None and self._helper[0] >= top:
            self._helper[1].factor(diagonal, convex)
        for depth in reversed(range(top, tree.depths)):
            reduce_shared([(each.junction, each.values) for each in sums[depth]])
            for index, batch in enumerate(tree.batches):
                if batch.depth == depth:
                    with _MASTER if index == self._root else _FACTORING:
                        counts += self._factors[index].factor(diagonal, convex)
        return counts
