"""Nodal analysis: voltage sources merge nodes, and what is left is resistors and injections."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from thevopt.arrays import Flags, Floats, Integers
from thevopt.errors import InputError
from thevopt.formats.netlist import GROUND, Branches, Netlist
from thevopt.models.network import listed
from thevopt.models.subnetwork import Names, Subnetwork, place
from thevopt.parallel.comm import Communicator
from thevopt.partition.dissection import Dissection, dissect, groups, whole
from thevopt.partition.graph import Graph, components
from thevopt.problem.tree import Tree

#: Sources around a loop agree if they miss by less than this fraction of their largest voltage.
_LOOP_TOLERANCE = 1e-10


class Supernodes:
    """Nodes that voltage sources join. A node's voltage is its supernode's plus an offset.

    Supernode 0 holds ground. Offsets and currents both come from the Laplacian of the sources
    with unit weights, so sources in parallel share their current equally.
    """

    def __init__(self, sources: Branches, netlist: Netlist) -> None:
        nodes = len(netlist.nodes)
        self.sources = sources
        self.of = components(nodes, sources.plus, sources.minus)
        #: The first node of each supernode. Its offset is 0.
        self.leaders = np.unique(self.of, return_index=True)[1]
        self._followers = np.flatnonzero(self.leaders[self.of] != np.arange(nodes))
        self._solve = self._factor(nodes)
        self.offsets = self._potentials(sources.outflow(sources.values, nodes))
        self.offsets += self._potentials(sources.outflow(self._mismatch(), nodes))
        largest = np.abs(sources.values).max(initial=0.0)
        wrong = np.flatnonzero(np.abs(self._mismatch()) > _LOOP_TOLERANCE * largest)
        if len(wrong):
            wrong = wrong[np.argsort(-np.abs(self._mismatch()[wrong]).round(9), kind="stable")]
            names = listed(sources.names.__getitem__, [k for k in wrong if sources.names[k]])
            cause = "these voltage sources, inductors or shorts form a loop and disagree"
            raise InputError(f"{cause}: {names}", netlist.path)

    def __len__(self) -> int:
        return len(self.leaders)

    def currents(self, outflow: Floats) -> Floats:
        """Return the sources' currents, given what leaves each node through all else."""
        potentials = self._potentials(-outflow)
        return potentials[self.sources.plus] - potentials[self.sources.minus]

    def _mismatch(self) -> Floats:
        sources = self.sources
        return sources.values - (self.offsets[sources.plus] - self.offsets[sources.minus])

    def _factor(self, nodes: int) -> Callable[[Floats], Floats]:
        plus, minus = self.sources.plus, self.sources.minus
        proper = plus != minus
        follows = np.isin(np.arange(nodes), self._followers)
        if not (follows[plus] & follows[minus] & proper).any():
            # Pads and single vias: the Laplacian is diagonal, and SciPy need not be loaded.
            degrees = np.bincount(np.concatenate([plus[proper], minus[proper]]), minlength=nodes)
            return lambda rhs: rhs / degrees[self._followers]
        from scipy import sparse
        from scipy.sparse.linalg import splu

        each = np.arange(len(plus))
        entries = (np.repeat([1.0, -1.0], len(plus)), (np.r_[plus, minus], np.r_[each, each]))
        incidence = sparse.csr_matrix(entries, (nodes, len(plus)))[self._followers]
        return splu((incidence @ incidence.T).tocsc(), "MMD_AT_PLUS_A").solve

    def _potentials(self, injection: Floats) -> Floats:
        potentials = np.zeros(len(injection))
        potentials[self._followers] = self._solve(injection[self._followers])
        return potentials


@dataclass(frozen=True)
class Nodal:
    """A passive network whose unknowns are its free supernodes' departures from some voltages."""

    #: The supernode of each unknown.
    supernodes: Integers
    names: Names
    tails: Integers
    heads: Integers
    conductances: Floats
    shunt: Floats
    injection: Floats
    #: The co-content when all unknowns are 0.
    constant: float

    @staticmethod
    def of(
        netlist: Netlist, resistors: Branches, merged: Supernodes, known: Flags, voltages: Floats
    ) -> Nodal:
        """Fold in the sources. Supernodes that are `known` stay at their `voltages`."""
        free = np.flatnonzero(~known)
        unknown = np.where(known, -1, np.cumsum(~known) - 1)[merged.of]
        base = merged.offsets + voltages[merged.of]
        loads, g = netlist.current_sources, resistors.values
        across = base[resistors.plus] - base[resistors.minus]
        constant = 0.5 * g @ across**2 + loads.values @ (base[loads.plus] - base[loads.minus])
        a, b = unknown[resistors.plus], unknown[resistors.minus]
        inner, shunting = (a != b) & (np.minimum(a, b) >= 0), (a < 0) != (b < 0)
        flows = np.where(a != b, g * across, 0.0)
        outflow = resistors.outflow(flows, len(base)) + loads.outflow(loads.values, len(base))
        return Nodal(
            free,
            Names(netlist.nodes.__getitem__, merged.leaders[free]),
            a[inner],
            b[inner],
            g[inner],
            np.bincount(np.maximum(a, b)[shunting], g[shunting], len(free)).astype(np.float64),
            -np.bincount(unknown + 1, outflow, len(free) + 1)[1:].astype(np.float64),
            float(constant),
        )

    def tree(
        self, comm: Communicator, parts: int, kept: Integers | None = None
    ) -> tuple[Tree, dict[tuple[int, ...], Integers]]:
        """Tear the network, and return this rank's blocks and their unknowns by path. Collective.

        With `kept`, the root is those unknowns, in increasing order, and the number 1.
        """
        count = len(self.shunt)
        torn = np.arange(count) if kept is None else np.setdiff1d(np.arange(count), kept)
        dissection = comm.share(self._dissect(torn, parts) if comm.rank == 0 else None)
        assert dissection is not None
        paths = [region.path for region in dissection.regions]
        home, owned = dissection.home, dissection.owned(comm.rank, comm.size)
        if kept is not None:
            paths = [*((0, *path) for path in paths), ()]
            home = np.full(count, len(paths) - 1)
            home[torn] = dissection.home
            owned += [len(paths) - 1] * (comm.rank == 0)
        members = groups(home, len(paths))
        places = np.zeros(count, np.int64)
        for path, nodes in zip(paths, members, strict=True):
            places[nodes] = place(len(path), np.arange(len(nodes)))
        tails, heads = places[self.tails], places[self.heads]
        edges = groups(home[np.where(tails > heads, self.tails, self.heads)], len(paths))
        batches = []
        for index in owned:
            nodes, chosen = members[index], edges[index]
            spare = np.zeros(int(kept is not None and not paths[index]))
            piece = Subnetwork(
                paths[index],
                Names(self.names.__getitem__, nodes),
                tails[chosen],
                heads[chosen],
                self.conductances[chosen],
                np.append(self.shunt[nodes], spare),
                np.append(self.injection[nodes], spare),
                0.0 if paths[index] else self.constant,
            )
            batches.append(piece.batch(None if kept is None else len(kept)))
        return Tree(batches, comm), {paths[index]: members[index] for index in owned}

    def _dissect(self, torn: Integers, parts: int) -> Dissection:
        if parts == 1:
            return whole(len(torn))
        graph = Graph.of_edges(len(self.shunt), self.tails, self.heads)
        return dissect(graph if len(torn) == graph.vertices else graph.induced(torn), parts)


def islands(netlist: Netlist, outputs: bool = True, controls: bool = True) -> Integers:
    """Label the groups of nodes that DC paths join. Ground's is 0.

    The outputs of controlled current sources, and the inputs that sense a voltage, may count.
    """
    pairs = [(c.plus, c.minus) for c in netlist.controlled if c.sets_voltage or outputs]
    pairs += [(a, b) for c in netlist.controlled if controls for _, a, b in c.by_voltage]
    plus, minus = np.array(pairs, np.int64).reshape(-1, 2).T
    paths: Sequence[Branches] = (netlist.resistors, netlist.voltage_sources)
    tails = np.concatenate([plus, *(each.plus for each in paths)])
    heads = np.concatenate([minus, *(each.minus for each in paths)])
    return components(len(netlist.nodes), tails, heads)


def refuse_floating(netlist: Netlist) -> None:
    """A node needs a path for its current, and something that depends on its voltage."""
    for outputs in (True, False) if netlist.controlled else (True,):
        floating = np.flatnonzero(islands(netlist, outputs, not outputs) != GROUND)
        if len(floating):
            names = listed(netlist.nodes.__getitem__, floating)
            nodes = f"node {names} has" if len(floating) == 1 else f"nodes {names} have"
            raise InputError(f"{nodes} no DC path to ground (node 0)", netlist.path)
