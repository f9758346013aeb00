"""Controlled sources and ports, solved against the equivalent of the passive network around them.

The *core* is the supernodes that a controlled source, a negative or stiff resistor, or a port
touches. The ranks reduce all else to its Norton equivalent there. The modified nodal equations of
the core are small and unsymmetric, and are solved by LU with pivoting.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError, InputWarning
from thevopt.formats.netlist import GROUND, Controlled, Netlist
from thevopt.models.circuit_nodal import Nodal, Supernodes
from thevopt.models.circuit_ties import nominal_voltages, stiff_resistors
from thevopt.models.network import listed
from thevopt.models.subnetwork import root_matrix
from thevopt.parallel.comm import Communicator

#: Beyond this many nodes a dense equivalent costs more than one sparse LU of the whole circuit.
DENSE_CORE = 3000
#: An equilibrated matrix that amplifies a vector by more than this is singular but for rounding.
_SINGULAR_GROWTH = 1e14
#: More stiff resistors than this would make the core's LU the slowest step by far.
_STIFF_LIMIT = 20_000
_ROUNDING = 4 * np.finfo(float).eps
_CANCELLED = 1e-3
_RIGHT_SIDES_AT_ONCE = 32


@dataclass(frozen=True)
class CoreSolution:
    supernodes: Integers
    voltages: Floats
    #: The current of each of `Core.branches`.
    currents: Floats
    #: The voltage across each port for a unit current into each.
    resistance: Floats


class Core:
    """A netlist, split into its passive network and the rest."""

    def __init__(self, netlist: Netlist) -> None:
        self.netlist = netlist
        sources, resistors = netlist.voltage_sources, netlist.resistors
        wanted = {name for each in netlist.controlled for _, name in each.by_current}
        sensed = np.zeros(len(sources), bool)
        if wanted:
            sensed[:] = [name.lower() in wanted for name in sources.names]
        negative = (resistors.values < 0.0) & (not netlist.passive)
        self.negative = resistors.take(np.flatnonzero(negative))
        self.merged = Supernodes(sources.take(np.flatnonzero(~sensed)), netlist)
        #: The resistors among the `branches`.
        self.stiff = _affordable(stiff_resistors(resistors, self.merged), netlist)
        self.passive = resistors.take(np.flatnonzero(~negative & ~self.stiff))
        #: The elements whose currents are unknowns.
        self.branches = [*netlist.controlled]
        for k in np.flatnonzero(sensed):
            ends = int(sources.plus[k]), int(sources.minus[k])
            self.branches.append(Controlled(sources.names[k], *ends, True, sources.values[k]))
        for k in np.flatnonzero(self.stiff):
            ends = int(resistors.plus[k]), int(resistors.minus[k])
            self.branches.append(Controlled("", *ends, True, resistance=1 / resistors.values[k]))

    @property
    def active(self) -> bool:
        return bool(self.branches or len(self.negative))

    def nodal(self, solution: CoreSolution | None) -> tuple[Nodal, Floats]:
        """Return the passive network around the solved core, and the voltages it departs from."""
        known, voltages = np.arange(len(self.merged)) == GROUND, np.zeros(len(self.merged))
        if solution is not None:
            known[solution.supernodes], voltages[solution.supernodes] = True, solution.voltages
        voltages = nominal_voltages(self.passive, self.merged, known, voltages)
        return Nodal.of(self.netlist, self.passive, self.merged, known, voltages), voltages

    def solve(self, ports: Integers, comm: Communicator, parts: int) -> CoreSolution:
        """Solve for the core, which includes the pairs of nodes `ports`. Collective."""
        touched = [end for each in self.branches for end in (each.plus, each.minus)]
        touched += [end for each in self.branches for _, *ends in each.by_voltage for end in ends]
        nodes = np.concatenate([touched, self.negative.plus, self.negative.minus, ports.ravel()])
        kept = np.setdiff1d(self.merged.of[nodes.astype(np.int64)], [GROUND]) - 1
        grounded = np.arange(len(self.merged)) == GROUND
        nodal = Nodal.of(self.netlist, self.passive, self.merged, grounded, np.zeros(len(grounded)))
        norton = None
        if len(kept) > DENSE_CORE + len(ports) or len(kept) == len(nodal.shunt):
            kept = np.arange(len(nodal.shunt))
        else:
            with closing(nodal.tree(comm, parts, kept)[0]) as tree:
                norton = root_matrix(tree)
        solution = None
        with comm.shared_errors():
            if comm.rank == 0:
                solution = self._solve(nodal, kept, norton, ports)
        solution = comm.share(solution)
        assert solution is not None
        return solution

    def _solve(
        self, nodal: Nodal, kept: Integers, norton: Floats | None, ports: Integers
    ) -> CoreSolution:
        from scipy import sparse

        count, size = len(kept), len(kept) + len(self.branches)
        # Ground's supernode and the right-hand side share the last row and column.
        index = np.full(len(self.merged), size)
        index[kept + 1] = np.arange(count)
        index = index[self.merged.of]
        stamps = np.array([*self._stamps(index, count)], np.float64).reshape(-1, 3).T
        places = stamps[:2].astype(np.int64)
        extended = sparse.csr_matrix((stamps[2], tuple(places)), (size + 1, size + 1))
        passive, injection = _passive_part(nodal, norton)
        passive.resize(size, size)
        rhs = np.append(injection, np.zeros(size - count)) - extended[:size, size].toarray().ravel()
        names = [
            *(nodal.names[k] for k in kept),
            *(each.name or "a resistor" for each in self.branches),
        ]
        terms = sparse.csr_matrix((np.abs(stamps[2]), tuple(places)), extended.shape)
        terms = abs(passive) + terms[:size, :size]
        factors = _Factors(passive + extended[:size, :size], terms, names, self.netlist)
        solution = factors.solve(rhs[:, None])[:, 0]
        resistance = _resistance(factors, index[ports], size)
        if not self.netlist.controlled:
            resistance = 0.5 * (resistance + resistance.T)
        return CoreSolution(kept + 1, solution[:count], solution[count:], resistance)

    def _stamps(self, index: Integers, count: int) -> Iterator[tuple[int, int, float]]:
        """Yield the entries of the core's equations. The last column holds their constants."""
        last = count + len(self.branches)
        branch = {each.name.lower(): count + k for k, each in enumerate(self.branches)}

        def across(row: int, gain: float, a: int, b: int) -> Iterator[tuple[int, int, float]]:
            for node, sign in ((a, gain), (b, -gain)):
                if index[node] != last:
                    yield row, index[node], sign
                yield row, last, sign * self.merged.offsets[node]

        negative = self.negative
        for a, b, g in zip(negative.plus, negative.minus, negative.values, strict=True):
            yield from across(index[a], g, a, b)
            yield from across(index[b], -g, a, b)
        for row, each in enumerate(self.branches, count):
            yield from ((index[each.plus], row, 1.0), (index[each.minus], row, -1.0))
            if each.sets_voltage:
                yield from across(row, 1.0, each.plus, each.minus)
                yield row, row, -each.resistance
            else:
                yield row, row, 1.0
            yield row, last, -each.constant
            for gain, a, b in each.by_voltage:
                yield from across(row, -gain, a, b)
            for gain, name in each.by_current:
                yield row, branch[name], -gain


def _resistance(factors: _Factors, ports: Integers, size: int) -> Floats:
    """Drive a unit current through each pair of unknowns. Ground is unknown number `size`."""
    resistance = np.zeros((len(ports), len(ports)))
    for start in range(0, len(ports), _RIGHT_SIDES_AT_ONCE):
        chosen = slice(start, start + _RIGHT_SIDES_AT_ONCE)
        columns = (np.arange(size + 1)[:, None, None] == ports[chosen]) @ [1.0, -1.0]
        columns[:size], columns[size] = factors.solve(columns[:size]), 0.0
        plus, minus = columns[ports[:, 0]], columns[ports[:, 1]]
        resistance[:, chosen] = (plus - minus) * (np.abs(plus - minus) > _ROUNDING * np.abs(plus))
    return resistance


def _affordable(stiff: Flags, netlist: Netlist) -> Flags:
    """Return the stiff resistors, or none of them, with a warning, if they are too many."""
    if np.count_nonzero(stiff) <= _STIFF_LIMIT:
        return stiff
    names = listed(netlist.nodes.__getitem__, np.unique(netlist.resistors.plus[stiff]), 3)
    cause = f"nodes {names} are tied to ground so weakly that their common voltage loses digits"
    warnings.warn(InputWarning(cause, netlist.path), stacklevel=2)
    return np.zeros_like(stiff)


def _passive_part(nodal: Nodal, norton: Floats | None) -> tuple[Any, Floats]:
    """Return the conductance matrix and the injections: the equivalent's, or the network's own."""
    from scipy import sparse

    if norton is not None:
        return sparse.csr_matrix(norton[:-1, :-1]), -norton[-1, :-1]
    each = np.arange(len(nodal.shunt))
    a, b, g = nodal.tails, nodal.heads, nodal.conductances
    entries = np.r_[g, g, -g, -g, nodal.shunt], (np.r_[a, b, a, b, each], np.r_[a, b, b, a, each])
    return sparse.csr_matrix(entries, (len(each), len(each))), nodal.injection


class _Factors:
    """A sparse LU of the equilibrated matrix. A singular one is refused by its unknowns' names.

    `terms` holds the size of what was summed for each entry, and so of its rounding error.
    """

    def __init__(self, matrix: Any, terms: Any, names: list[str], netlist: Netlist) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.matrix, size = matrix.tocsc(), len(names)
        self.rows, self.columns = np.ones(size), np.ones(size)
        if not size:
            return
        for _ in range(8):
            rows, columns = (terms.max(axis=axis).toarray().ravel() for axis in (1, 0))
            rows, columns = (np.where(each > 0.0, each, 1.0) ** -0.5 for each in (rows, columns))
            terms = sparse.diags(rows) @ terms @ sparse.diags(columns)
            self.rows, self.columns = self.rows * rows, self.columns * columns
        self.matrix = (sparse.diags(self.rows) @ matrix @ sparse.diags(self.columns)).tocsc()
        trial = np.random.default_rng(0).uniform(0.5, 1.0, size)
        try:
            self.factors = splu(self.matrix)
            free = np.abs(self.factors.solve(trial))
            if free.max() < _SINGULAR_GROWTH or self._is_gain(trial, terms):
                return
        except RuntimeError:
            free = np.abs(splu((self.matrix + sparse.diags(1e-10 * trial)).tocsc()).solve(trial))
        culprits = listed(names.__getitem__, np.flatnonzero(~(free < 1e-3 * free.max())))
        cause = f"the circuit has no unique solution: its equations do not determine {culprits}"
        raise InputError(cause, netlist.path)

    def _is_gain(self, trial: Floats, terms: Any) -> bool:
        """Tell high gain from singularity: only the second is sensitive to rounding."""
        from scipy.sparse.linalg import splu

        noise = terms.tocsc(copy=True)
        noise.data *= 1e-14 * np.random.default_rng(1).uniform(-1.0, 1.0, noise.nnz)
        one, other = self.factors.solve(trial), splu(self.matrix + noise).solve(trial)
        return bool(np.abs(one - other).max() < 1e-3 * np.abs(one).max())

    def solve(self, rhs: Floats) -> Floats:
        if not len(rhs):
            return rhs
        scaled = self.rows[:, None] * rhs
        solution = self.factors.solve(scaled)
        correction = self.factors.solve(scaled - self.matrix @ solution)
        solution += correction
        # What refinement all but cancels is an exact 0, such as an ideal source's resistance.
        solution[np.abs(solution) < _CANCELLED * np.abs(correction)] = 0.0
        return self.columns[:, None] * solution
