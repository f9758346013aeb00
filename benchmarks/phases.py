"""Timing the phases of a convex solve, and counting the work that each must do."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.limits import Work, least_seconds
from thevopt.factor.lanes import LaneFactor
from thevopt.factor.panels import Panels
from thevopt.factor.part import Part
from thevopt.factor.protocol import Sent
from thevopt.factor.symbolic import Plan
from thevopt.kkt.matrix import TreeMatrix
from thevopt.methods.convex.passes import Passes
from thevopt.parallel.comm import Communicator

PHASES = ("Reading", "Factoring", "Port update", "Solves", "Vector work", "Master", "Reductions")
#: The vectors that each pass reads, updates and writes: on paired unknowns, and on the others.
TRAFFIC = {
    "ASSESS": ((3, 1, 2), (2, 1, 2)),
    "ADVANCE_AND_ASSESS": ((3, 4, 1), (2, 3, 1)),
    "ADVANCE": ((3, 1, 1), (2, 0, 1)),
    "RETARGET": ((1, 2, 0), (0, 0, 0)),
    "CENTRE": ((4, 0, 1), (0, 0, 1)),
    "DEFECT": ((4, 1, 0), (4, 1, 0)),
    "AFFINE": ((3, 1, 1), (1, 0, 1)),
    "AIMED": ((3, 1, 0), (0, 0, 0)),
    "CENTRED": ((4, 1, 1), (1, 1, 0)),
    "REFINED": ((4, 1, 1), (1, 1, 0)),
}


class Account:
    """One rank's seconds in each phase, and the least that the hardware would allow."""

    def __init__(self, rates: Work) -> None:
        self.seconds: Counter[str] = Counter()
        self.least: Counter[str] = Counter()
        #: The part, the plan and the latest diagonal of each factor.
        self.factors: dict[LaneFactor, list[Any]] = {}
        self._rates = rates

    def add(self, phase: str, seconds: float, work: Work) -> None:
        self.seconds[phase] += seconds
        self.least[phase] += least_seconds(work, self._rates)

    @contextmanager
    def watching(self) -> Iterator[None]:
        watched: list[tuple[type, str, Callable[..., tuple[str, Work]]]] = [
            (LaneFactor, "factor", self._factoring),
            (LaneFactor, "condense", self._condensing),
            (LaneFactor, "expand", self._expanding),
            (Passes, "_run", _sweeping),
            (TreeMatrix, "multiply", _multiplying),
            *((Communicator, name, _reducing) for name in ("allreduce", "reduce", "broadcast")),
        ]
        construct = LaneFactor.__init__

        def remember(factor: LaneFactor, part: Part, plan: Plan, *others: Any) -> None:
            construct(factor, part, plan, *others)
            self.factors[factor] = [factor._part, plan, None]

        with ExitStack() as patches:
            patches.enter_context(mock.patch.object(LaneFactor, "__init__", remember))
            for owner, name, count in watched:
                timed = self._timed(getattr(owner, name), count)
                patches.enter_context(mock.patch.object(owner, name, timed))
            yield

    def split_ports(self) -> None:
        """Move the ports' share out of the factoring, by timing the largest batch without them."""
        part, plan, diagonal = max(self.factors.values(), key=lambda f: f[1].flops * _lanes(f[0]))
        without, flops_left = _without_ports(plan)
        sent = Sent(np.zeros(part.ports**2, np.int32), np.zeros((part.parents.max() + 1, 1)))
        whole, own = (
            _best_seconds(LaneFactor(part, each, None, sent), diagonal) for each in (plan, without)
        )
        for ledger, share in ((self.seconds, 1.0 - own / whole), (self.least, 1.0 - flops_left)):
            ledger["Port update"] = share * ledger["Factoring"]
            ledger["Factoring"] -= ledger["Port update"]

    def _timed(self, method: Callable[..., Any], count: Callable[..., tuple[str, Work]]) -> Any:
        def timed(*arguments: Any, **keywords: Any) -> Any:
            start, charged = time.perf_counter(), self.seconds.total()
            result = method(*arguments, **keywords)
            seconds = time.perf_counter() - start - (self.seconds.total() - charged)
            phase, work = count(*arguments)
            self.add(phase, seconds, work)
            return result

        return timed

    def _factoring(self, factor: LaneFactor, diagonal: Any, _: bool) -> tuple[str, Work]:
        part, plan, _ = self.factors[factor]
        self.factors[factor][2] = diagonal
        lanes = _lanes(part)
        reads, writes = 8 * lanes * (part.size + len(part.varying)), 8 * lanes * plan.stored
        return _phase(part, "Factoring"), Work(reads, 0, writes, lanes * plan.flops)

    def _condensing(self, factor: LaneFactor, _: Any) -> tuple[str, Work]:
        return self._solving(factor, updates=self.factors[factor][1].fields["keeps_border"])

    def _expanding(self, factor: LaneFactor, _: Any) -> tuple[str, Work]:
        return self._solving(factor, updates=True)

    def _solving(self, factor: LaneFactor, updates: bool) -> tuple[str, Work]:
        part, plan, _ = self.factors[factor]
        lanes = _lanes(part)
        kept, vector = 8 * lanes * (plan.stored + len(part.varying)), 8 * lanes * part.size
        work = Work(kept + vector * (not updates), vector * updates, 0, lanes * plan.nonzeros)
        return _phase(part, "Solves"), work


def _lanes(part: Part) -> int:
    return part.tiling.groups * part.tiling.width


def _phase(part: Part, otherwise: str) -> str:
    return "Master" if part.above is None else otherwise


def _sweeping(passes: Passes, kind: Any) -> tuple[str, Work]:
    paired = passes.form.layout.sections[1].stop
    return "Vector work", Work(*8 * np.dot([paired, len(passes.u) - paired], TRAFFIC[kind.name]))


def _multiplying(matrix: TreeMatrix, vector: Any, *_: Any) -> tuple[str, Work]:
    products = sum(2 * len(part.rows) * _lanes(part) for part in matrix.parts)
    return "Vector work", Work(vector.nbytes, 0, vector.nbytes, products)


def _reducing(comm: Communicator, *_: Any) -> tuple[str, Work]:
    return "Reductions", Work(reductions=comm.size > 1)


def _without_ports(plan: Plan) -> tuple[Plan, float]:
    """Return a plan whose panels end above the ports, and the share of the products left."""
    given = plan.fields
    widths = np.diff(given["firsts"][:-1])
    panel_of = np.append(np.zeros(given["simple"]), np.repeat(np.arange(len(widths)), widths))
    own = given["own_heights"].astype(np.int32)
    lists = (given["firsts"], given["row_starts"], own, given["rows"], panel_of.astype(np.int32))
    cut = Panels(*lists, given["offsets"])

    def products(heights: Any) -> float:
        return len(given["pair_places"]) + np.sum(heights**3.0 - (heights - widths) ** 3.0) / 6

    return replace(plan, fields=given | cut.fields()), products(own) / products(given["heights"])


def _best_seconds(factor: LaneFactor, diagonal: Any) -> float:
    def seconds() -> float:
        start = time.perf_counter()
        factor.factor(diagonal, True)
        return time.perf_counter() - start

    return min(seconds() for _ in range(5))
