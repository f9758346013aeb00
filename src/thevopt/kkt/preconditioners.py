"""The four preconditioners of Conejo, Nogales and Prieto (section 4)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from thevopt.arrays import Flags, Floats
from thevopt.kkt.assembly import Assembly
from thevopt.kkt.assignment import assigned_families, replicated_families
from thevopt.kkt.subdomains import Family, Subdomains, View
from thevopt.kkt.thevenin import TheveninSolver


class Preconditioner(Protocol):
    """An approximation of the assembled matrix. It is made once that has values. Collective."""

    def update(self, convex: bool) -> Floats:
        """Follow the matrix's new values. Return this rank's surplus and repaired pivots."""

    def apply(self, side: Floats) -> Floats:
        """Return the approximation's solution."""

    def close(self) -> None: ...


class BlockDiagonal:
    """Item 1: linking constraints are given to blocks, and entries between blocks are dropped.

        [ K_1   B  ]      [ K_1    0  ]
        [ B'   K_2 ]  ->  [  0    K_2 ]

    What no block can take stays in the root. That could be singular alone, so it keeps the
    estimated diagonal of the blocks' equivalents. In a nested tree everything stays.
    """

    def __init__(self, assembly: Assembly) -> None:
        view = self._view = View(assembly)
        self._subtrees = _Subtrees(view) if assembly.matrix.tree.depths > 2 else None
        families: list[Family] = []
        self._stays = np.ones(view.root, bool)
        if self._subtrees is None:
            families, self._stays = assigned_families(view)
        self._blocks = Subdomains(view, [*families, *_root_family(view, self._stays)])

    def update(self, convex: bool) -> Floats:
        added = _refreshed(self._view)
        added[: self._view.root] *= self._stays
        counts = self._blocks.factor(added, convex)
        return counts if self._subtrees is None else counts + self._subtrees.update(convex)

    def apply(self, side: Floats) -> Floats:
        solution = self._view.narrow(self._blocks.solve(self._view.widen(side)))
        return solution if self._subtrees is None else solution + self._subtrees.apply(side)

    def close(self) -> None:
        self._view.close()


class Schur:
    """Item 3: block elimination, with an estimate of its diagonal in place of the equivalent.

        [ K    B ]      [ K    B                      ]
        [ B'   C ]  ->  [ B'   C + B' inv(K) B - diag ]

    It solves with the blocks on the way up to the root, and again on the way down.
    """

    def __init__(self, assembly: Assembly) -> None:
        view = self._view = View(assembly)
        self._nested = assembly.matrix.tree.depths > 2
        self._blocks = _Subtrees(view) if self._nested else _Leaves(view)
        self._root = Subdomains(view, self._root_families())

    def update(self, convex: bool) -> Floats:
        return self._root.factor(_refreshed(self._view), convex) + self._blocks.update(convex)

    def apply(self, side: Floats) -> Floats:
        root = self._root_values(side)
        return root + self._blocks.apply(side - self._view.assembly.from_ports(root))

    def close(self) -> None:
        self._view.close()

    def _root_families(self) -> list[Family]:
        return _root_family(self._view, np.ones(self._view.root, bool))

    def _root_values(self, side: Floats) -> Floats:
        view = self._view
        return view.local(self._root.solve(view.padded(self._condensed(side))))

    def _condensed(self, side: Floats) -> Floats:
        """Return the master's right-hand side, and 0 in the blocks' rows."""
        view = self._view
        condensed = view.padded(side - view.assembly.to_ports(self._blocks.apply(side)))
        condensed[view.root :] = 0.0
        return view.local(condensed)


class Replicate(Schur):
    """Item 2: each block solves with its own copy of the linking variables and constraints.

    The copies are averaged, and the blocks solve again for that average. This is exact if all
    blocks are alike. A block with children has only the estimate of their equivalents.
    """

    def _root_families(self) -> list[Family]:
        families, alone = replicated_families(self._view)
        return [*families, *_root_family(self._view, alone)]

    def _root_values(self, side: Floats) -> Floats:
        view = self._view
        averaged = self._root.solve(view.widen(self._condensed(side) if self._nested else side))
        averaged[view.root :] = 0.0
        return view.narrow(averaged)


class Diagonal:
    """The diagonal preconditioner of Table 4. A constraint has that of its Schur complement."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self._inverse = np.ones(assembly.size)

    def update(self, convex: bool) -> Floats:
        assembly = self._assembly
        self._inverse = assembly.signs / (assembly.pivots + assembly.equivalents)
        return np.zeros(2)

    def apply(self, side: Floats) -> Floats:
        return self._inverse * side

    def close(self) -> None:
        """Nothing to do: NumPy owns all the memory."""


class _Leaves:
    """The children of the root, with their ports held at 0."""

    def __init__(self, view: View) -> None:
        pairs = zip(view.assembly.matrix.tree.batches, view.numbers, strict=True)
        self._view = view
        self._blocks = Subdomains(view, [Family(rows) for batch, rows in pairs if batch.depth])

    def update(self, convex: bool) -> Floats:
        return self._blocks.factor(np.zeros(self._view.size), convex)

    def apply(self, side: Floats) -> Floats:
        return self._view.local(self._blocks.solve(self._view.padded(side)))


class _Subtrees:
    """Like `_Leaves` for children that have children, which the Thevenin solver eliminates.

    So GMRES has only the root's ports to correct, however deep the tree is.
    """

    def __init__(self, view: View) -> None:
        self._assembly = view.assembly
        self._solver = TheveninSolver(view.assembly.matrix, grounded=True)
        self._vector = view.assembly.matrix.layout.zeros()

    def update(self, convex: bool) -> Floats:
        inertia = self._solver.factor(self._assembly.diagonal, convex=convex)
        return np.array([inertia.surplus_negative, inertia.repaired]) * (
            not self._assembly.comm.rank
        )

    def apply(self, side: Floats) -> Floats:
        self._assembly.write(side, self._vector)
        self._solver.solve(self._vector)
        return self._assembly.side(self._vector)


def _root_family(view: View, members: Flags) -> list[Family]:
    return [] if view.comm.rank else [Family(np.flatnonzero(members)[None])]


def _refreshed(view: View) -> Floats:
    """Fetch new values, and return the estimated diagonal of the equivalents. Collective."""
    view.refresh()
    return view.signs * view.widen(view.assembly.equivalents)


PRECONDITIONERS: dict[str, Callable[[Assembly], Preconditioner]] = {
    "block-diagonal": BlockDiagonal,
    "replicate": Replicate,
    "schur": Schur,
    "diagonal": Diagonal,
}
