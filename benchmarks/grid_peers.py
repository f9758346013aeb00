"""Other solvers on a grid's assembled matrix. Each run prints one JSON object.

    python -m benchmarks.grid_peers splu 1000x1000 PORT...
    mpirun -n 2 python -m benchmarks.grid_peers mumps|gamg|hypre 3163x3163

`seconds` covers the factorisation or set-up and the solves, and not the assembly.
"""

from __future__ import annotations

import json
import sys
import time

import numpy as np
from scipy import sparse

from thevopt.models.mesh_lattice import Lattice
from thevopt.parallel import petsc
from thevopt.parallel.dealing import deal
from thevopt.parallel.world import communicator

_ITERATIVE = {"ksp_type": "cg", "ksp_rtol": 1e-10}
PETSC_OPTIONS = {
    "mumps": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "gamg": {**_ITERATIVE, "pc_type": "gamg"},
    "hypre": {**_ITERATIVE, "pc_type": "hypre"},
}


def assemble(lattice: Lattice, rows: range) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Return some rows of the conductance matrix, and the currents into their nodes."""
    sites = np.arange(rows.start, rows.stop)
    diagonal = lattice.pads(sites)
    currents = diagonal * lattice.supply - lattice.loads(sites)
    entries = []
    for axis, (at, stride) in enumerate(
        zip(lattice.coordinates(sites), lattice.strides, strict=True)
    ):
        for step, has in ((stride, at + 1 < lattice.box.shape[axis]), (-stride, at > 0)):
            wires = lattice.conductances(axis, sites[has] + min(step, 0))
            diagonal[has] += wires
            entries.append((sites[has], sites[has] + step, -wires))
    i, j, values = map(np.concatenate, zip(*entries, (sites, sites, diagonal), strict=True))
    return sparse.csr_matrix((values, (i - rows.start, j)), (len(rows), lattice.sites)), currents


def by_splu(lattice: Lattice, ports: list[str], symmetric: bool) -> dict:
    from scipy.sparse.linalg import splu

    z, x, y = np.array([port[1:].split("_") for port in ports], int).T
    sites = (z * lattice.y + y) * lattice.x + x
    matrix = assemble(lattice, range(lattice.sites))[0].tocsc()
    started = time.perf_counter()
    if symmetric:
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    else:
        factors = splu(matrix)
    columns = []
    for site in sites:
        unit = np.zeros(lattice.sites)
        unit[site] = 1.0
        columns.append(factors.solve(unit)[sites].tolist())
    return {"seconds": time.perf_counter() - started, "resistance": columns}


def by_petsc(lattice: Lattice, name: str) -> dict | None:
    comm = communicator(None)
    library = petsc.require(comm, "this benchmark")
    rows = deal(lattice.sites, comm.rank, comm.size)
    part, currents = assemble(lattice, rows)
    sizes = ((len(rows), lattice.sites),) * 2
    matrix = library.Mat().createAIJ(sizes, csr=(part.indptr, part.indices, part.data))
    matrix.setOption(library.Mat.Option.SPD, True)
    del part
    voltages, rhs = matrix.createVecs()
    rhs.array[:] = currents
    for option, value in PETSC_OPTIONS[name].items():
        library.Options()[option] = value
    solver = library.KSP().create()
    solver.setOperators(matrix)
    solver.setFromOptions()
    comm.sum(0.0)
    started = time.perf_counter()
    solver.solve(rhs, voltages)
    seconds = comm.max(time.perf_counter() - started)
    answer = {"seconds": seconds, "worst_drop": lattice.supply - voltages.min()[1]}
    return answer if comm.rank == 0 and solver.getConvergedReason() > 0 else None


def main() -> None:
    name, size, *ports = sys.argv[1:]
    lattice = Lattice.parse(size)
    if name in PETSC_OPTIONS:
        answer = by_petsc(lattice, name)
    else:
        answer = by_splu(lattice, ports, name == "splu-symmetric")
    if answer is not None:
        print(json.dumps(answer))


if __name__ == "__main__":
    main()
