"""Choosing the KKT solver. Problems with few ports load neither PETSc nor the GMRES code."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from thevopt.kkt.analysis import Estimate
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.network import network_solver
from thevopt.kkt.protocol import KKTSolver
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.parallel import petsc
from thevopt.parallel.memory import require_memory
from thevopt.problem.options import Options
from thevopt.problem.tree import Tree

if TYPE_CHECKING:
    from thevopt.kkt.gmres import GmresSolver

Note = Callable[[str], None]

# Costs in the multiply-adds of a dense factorisation, fitted to benchmarks/crossing.py.
#: Forming, summing and assembling one entry of a block's equivalent.
_COST_PER_EQUIVALENT_ENTRY = 30.0
#: One GMRES iteration: for each entry and each unknown of a rank, and whatever the size.
_COST_PER_ENTRY, _COST_PER_ITERATION = 250.0, 2e6
#: The fewest iterations per factorisation that GMRES has a fair chance to stay below.
_LEAST_ALLOWANCE = 25
#: With more unknowns per port, a block's own fill rivals its equivalent, and GMRES saves little.
_MOST_UNKNOWNS_PER_PORT = 10


def make_solver(matrix: TreeMatrix, options: Options, note: Note) -> KKTSolver:
    """Return the solver that the options ask for. Collective."""
    comm = matrix.comm

    def admit(needs: Estimate) -> None:
        require_memory(comm, needs.bytes, needs.fixed_bytes, options.memory_limit)

    def direct() -> KKTSolver:
        solver = TheveninSolver(matrix, options.factor, admit)
        if solver.master is not None:
            note(f"MUMPS factors the master on all {comm.size} ranks")
        if sharing := solver.sharing():
            note(sharing)
        return solver

    if options.kkt == "thevenin":
        return direct()
    if options.kkt != "auto":
        if options.factor != "auto":
            note(f"--factor belongs to the Thevenin solver, so --kkt {options.kkt} ignores it")
        petsc.require(comm, f"--kkt {options.kkt}")
        return _iterative(matrix, options, note, "")
    if options.preconditioner != "auto":
        note("--kkt auto uses the --preconditioner only if it chooses GMRES")
    if options.factor == "auto" and (wide := network_solver(matrix, direct, note)):
        return wide
    if matrix.tree.depths > 2:
        note("KKT solver: Thevenin, as nested blocks need their equivalents anyway")
        return direct()
    ports, allowance = _allowance(matrix)
    if allowance < _LEAST_ALLOWANCE:
        if ports:
            most = "1 port" if ports == 1 else f"{ports:,} ports or fewer"
            note(f"KKT solver: Thevenin, as equivalents at {most} are cheap")
        return direct()
    reason = f"equivalents at up to {ports:,} ports cost about {allowance:,} GMRES iterations"
    if missing := petsc.missing(comm):
        note(f"KKT solver: Thevenin; {reason}, but {missing}")
        return direct()
    from thevopt.kkt.automatic import AutomaticSolver

    return AutomaticSolver(
        _iterative(matrix, options, note, f", as {reason}"), direct, allowance, note
    )


def _iterative(matrix: TreeMatrix, options: Options, note: Note, reason: str) -> GmresSolver:
    from thevopt.kkt.gmres import GmresSolver, memory
    from thevopt.kkt.variants import RefiningSolver, SimpleSolver

    require_memory(matrix.comm, memory(matrix), 0, options.memory_limit)
    kind = {"refine": RefiningSolver, "simple": SimpleSolver}.get(options.kkt, GmresSolver)
    name = options.preconditioner
    name = _suited_preconditioner(matrix.tree) if name == "auto" else name
    note(f"KKT solver: {kind.name} with the {name} preconditioner{reason}")
    return kind(matrix, name, (lambda _: None) if options.kkt == "auto" else note)


def _allowance(matrix: TreeMatrix) -> tuple[int, int]:
    """Return the most ports of a block, and the GMRES iterations that the equivalents cost.

    Each equivalent is dense, so the master has at least a dense factorisation of the largest.
    """
    own = np.zeros(4)
    for part in matrix.parts:
        ports = part.ports if part.size <= _MOST_UNKNOWNS_PER_PORT * part.ports else 0
        own[:2] = np.maximum(own[:2], [part.ports, ports**3 / 6])
        own[2] += part.tiling.count * ports**2 / 2 * _COST_PER_EQUIVALENT_ENTRY
        own[3] += part.tiling.count * (len(part.rows) + part.size) * _COST_PER_ENTRY
    most, master, equivalents, iteration = matrix.comm.allreduce(own, "max")
    return int(most), int((master + equivalents) / (iteration + _COST_PER_ITERATION))


def _suited_preconditioner(tree: Tree) -> str:
    """Replicate where blocks see the same linking variables, and assign where ports are mixed."""
    counts = np.zeros(3)
    for batch, link in zip(tree.batches, tree.links, strict=True):
        if batch.depth == 1:
            ports = [1, link.variable_ports, link.ports - link.variable_ports]
            counts += batch.count * np.array(ports)
    blocks, variables, constraints = tree.comm.allreduce(counts)
    if variables and constraints:
        return "block-diagonal"
    return "replicate" if blocks > 2 and 2 * variables > blocks * tree.sizes.ports else "schur"
