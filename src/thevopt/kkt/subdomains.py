"""Diagonal blocks of the assembled matrix, factored by the lane kernel on their own rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from thevopt.arrays import Floats, Integers, ranges
from thevopt.factor.lanes import LaneFactor
from thevopt.factor.part import Part, Tiling
from thevopt.factor.symbolic import analyse
from thevopt.kkt.assembly import Assembly
from thevopt.kkt.layout import Layout
from thevopt.parallel import petsc
from thevopt.parallel.timing import phase

_FACTORING, _SOLVES = phase("factoring"), phase("solves")


class View:
    """The assembled matrix on the root's unknowns and this rank's, numbered in that order.

    Methods are collective unless they say otherwise. A view needs the matrix's first values.
    """

    def __init__(self, assembly: Assembly) -> None:
        self.assembly, self.comm = assembly, assembly.comm
        self.root = assembly.root
        self._skipped = self.root if self.comm.rank else 0
        self.size = self._skipped + assembly.size
        #: For each batch, the number here of each block's unknowns.
        self.numbers = [self._skipped + each for each in assembly.numbers]
        self.signs = self.widen(assembly.signs)
        self.firm = self.widen(1.0 * assembly.firm) > 0.0
        library = petsc.module()
        wanted = np.append(np.arange(self._skipped), assembly.first + np.arange(assembly.size))
        self._wanted = library.IS().createGeneral(wanted.astype(library.IntType), library.COMM_SELF)
        self._copies: Any = None
        self.refresh()

    def refresh(self) -> None:
        """Fetch the matrix's present values."""
        self._copies = self.assembly.mat.createSubMatrices(self._wanted, submats=self._copies)
        self.starts, self.columns, self.values = self._copies[0].getValuesCSR()

    def entries(self, rows: Integers) -> tuple[Integers, Integers]:
        """Return the entries of some rows, and which of the rows each is in. Local."""
        lengths = self.starts[rows + 1] - self.starts[rows]
        return ranges(self.starts[rows], lengths), np.repeat(np.arange(len(rows)), lengths)

    def padded(self, local: Floats) -> Floats:
        """Put zeros for the root before this rank's values, unless it has the root. Local."""
        return np.concatenate([np.zeros(self._skipped), local])

    def local(self, wide: Floats) -> Floats:
        """Return this rank's values. Local."""
        return wide[self._skipped :]

    def widen(self, local: Floats) -> Floats:
        """Put the root's values before this rank's."""
        wide = self.padded(local)
        self.comm.broadcast(wide[: self.root])
        return wide

    def narrow(self, wide: Floats) -> Floats:
        """Return this rank's values, with the root's summed over all ranks."""
        self.comm.reduce(wide[: self.root])
        return self.local(wide)

    def close(self) -> None:
        self._copies[0].destroy()
        self._wanted.destroy()


@dataclass(frozen=True)
class Family:
    """Subdomains with one pattern, in a view's numbers."""

    #: (subdomains, size): the unknowns that each has to itself.
    own: Integers
    #: Unknowns of which each has a copy.
    copied: Integers = field(default_factory=lambda: np.zeros(0, np.int64))
    #: (subdomains, copied): the square root of each one's share in those.
    roots: Floats | None = None


class Subdomains:
    """Solves with each subdomain's rows and columns of a view. No call communicates.

    With shares `s` in its copies, a subdomain has the matrix and the right-hand side

        [ K    B    ]      [ r    ]
        [ B'   s K0 ]      [ s r0 ]

    and the copies' values are averaged with those shares.
    """

    def __init__(self, view: View, families: Sequence[Family]) -> None:
        self._view = view
        families = [family for family in families if len(family.own) and _width(family)]
        layout = self._layout = Layout(
            [np.zeros(_width(family), int) for family in families],
            1,
            [np.ones(len(family.own)) for family in families],
        )
        self._cuts = list(map(_Cut, [view] * len(families), families, layout.tilings))
        self._sources = layout.pack([cut.unknowns for cut in self._cuts]).astype(np.int64)
        self._owned = layout.pack([cut.owned for cut in self._cuts])
        self._before = layout.pack([cut.roots for cut in self._cuts])
        self._after = self._before * layout.weights()
        self._vector = layout.zeros()
        none = np.zeros(0, np.int64)
        self._factors = [LaneFactor(c.part, analyse(c.part, none, none)) for c in self._cuts]

    @_FACTORING
    def factor(self, added: Floats, convex: bool) -> Floats:
        """Factor with `added` on the own unknowns' diagonal. Return the counts of `Inertia`."""
        diagonal = self._layout.zeros()
        diagonal[:] = added[self._sources] * self._owned
        values = np.append(self._view.values, 0.0)
        counts = np.zeros(2)
        for cut, factor in zip(self._cuts, self._factors, strict=True):
            cut.load(values)
            counts += factor.factor(diagonal, convex)
        return counts

    @_SOLVES
    def solve(self, side: Floats) -> Floats:
        """Return the solution, which is 0 outside the subdomains."""
        vector = np.take(side, self._sources, out=self._vector, mode="clip")
        vector *= self._before
        for factor in self._factors:
            factor.condense(vector)
            factor.expand(vector)
        vector *= self._after
        return np.bincount(self._sources, vector, len(side)).astype(np.float64, copy=False)


class _Cut:
    """A family's entries of a view, as a `Part` without ports. Its copies come last."""

    def __init__(self, view: View, family: Family, tiling: Tiling) -> None:
        count, own = family.own.shape
        size = _width(family)
        self.unknowns = np.hstack([family.own, np.tile(family.copied, (count, 1))])
        self.owned = 1.0 * (np.arange(size) < own)[None]
        self.roots = np.ones((count, size))
        if family.roots is not None:
            self.roots[:, own:] = family.roots
        rows, columns, picks = _pattern(view, family, self.unknowns)
        border = (rows >= own) & (columns < own)
        self._picks = tiling.lanes(picks)
        self._boosts = tiling.lanes(np.where(border, 1.0 / self.roots[:, rows], 1.0))
        varying = np.arange(len(rows) if count > 1 else 0)
        none = np.zeros(0, np.int64)
        self.part = Part(
            tiling=tiling,
            signs=view.signs[self.unknowns[0]],
            firm=view.firm[self.unknowns[0]],
            rows=rows.astype(np.int32),
            columns=columns.astype(np.int32),
            shared=np.zeros(len(rows)),
            varying=varying,
            table=np.zeros((tiling.groups, len(varying), tiling.width)),
            weights=1.0 * (np.arange(tiling.groups * tiling.width) < count),
            parents=np.zeros(count, np.int32),
            slots=none,
            above=None,
            places=none,
            below=None,
        )

    def load(self, values: Floats) -> None:
        lanes = values[self._picks] * self._boosts
        if len(self.part.varying):
            self.part.table[...] = lanes
        else:
            self.part.shared[:] = lanes.ravel()


def _width(family: Family) -> int:
    return family.own.shape[1] + len(family.copied)


def _pattern(view: View, family: Family, unknowns: Integers) -> tuple[Integers, ...]:
    """Return the union of the lower triangles, and each subdomain's entry there, or else -1."""
    (count, own), size = family.own.shape, unknowns.shape[1]
    place = np.zeros(view.size, np.int64)
    place[unknowns] = np.arange(size)

    entries, at = view.entries(family.own.ravel())
    members, columns = np.divmod(at, max(own, 1))
    rows = place[view.columns[entries]]
    kept = (unknowns[members, rows] == view.columns[entries]) & (rows >= columns)
    entries, members, rows, columns = (each[kept] for each in (entries, members, rows, columns))

    common, at = view.entries(family.copied)
    others = place[view.columns[common]]
    kept = (unknowns[0, others] == view.columns[common]) & (others >= own + at)
    rows, columns = np.append(rows, others[kept]), np.append(columns, own + at[kept])

    keys = np.where(rows == columns, size, columns) * size + rows
    keys, slots = np.unique(keys, return_inverse=True)
    picks = np.full((count, len(keys)), -1)
    picks[members, slots[: len(entries)]] = entries
    picks[:, slots[len(entries) :]] = common[kept]
    columns, rows = np.divmod(keys, size)
    return rows, np.where(columns == size, rows, columns), picks
