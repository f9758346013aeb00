"""The Thevenin solver for a problem of one block, with all ranks at work on its dense tail."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from thevopt.kkt.analysis import Estimate
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.sharing import Team
from thevopt.kkt.thevenin import TheveninSolver


class TeamSolver(TheveninSolver):
    """Gives a team that has a tail the factorisation of `factor.tail`."""

    def __init__(
        self, matrix: TreeMatrix, factor: str, admit: Callable[[Estimate], None] | None = None
    ) -> None:
        self._admit = admit
        super().__init__(matrix, factor, admit)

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

    def strengthen(self) -> str | None:
        change = super().strengthen()
        if change is not None and any(team.tail for team in self.teams):
            self._helper, self.teams = None, []
        return change

    def _join(self, team: Team) -> None:
        if not team.tail:
            super()._join(team)
            return
        from thevopt.factor.tail import TailFactor, TailHelper, added_bytes

        comm = self._matrix.comm
        if self._admit is not None:
            needs = self._analysis.estimate()
            self._admit(replace(needs, bytes=needs.bytes + added_bytes(team.tail, comm)))
        if comm.rank:
            self._helper = 0, TailHelper(comm)
            return
        self._moved[0] = np.arange(0)
        self._factors[0] = TailFactor(
            self._matrix.parts[0], self._analysis.plans[0], team.tail, comm
        )
