"""What the tests of the KKT solvers share."""

import numpy as np
import pytest

from mpi_tests.kkt.test_thevenin import System
from thevopt.parallel import petsc


def need_petsc(comm):
    if not petsc.has_mumps(comm):
        pytest.skip("there is no PETSc with MUMPS")


def check_contract(make, root, comm, seed, convex=True, rounds=2):
    """Factor and solve, and compare with dense linear algebra. Return the closed solver."""
    rng = np.random.default_rng(seed)
    system = System(root, comm, seed)
    solver = make(system.matrix)
    for _ in range(rounds):
        diagonal = system.signs * rng.uniform(0.1, 3.0, len(system.signs))
        if not convex:
            diagonal *= np.where(rng.random(len(diagonal)) < 0.2, -7.0, 1.0)
        dense = system.dense + np.diag(diagonal)
        inertia = solver.factor(system.pack(diagonal), convex=convex)
        if inertia.exact:
            negative = np.count_nonzero(np.linalg.eigvalsh(system.unit[:, None] * dense) < 0)
            assert inertia.surplus_negative == negative - np.count_nonzero(system.signs < 0)
        for _ in range(2):
            side = rng.normal(size=len(diagonal))
            solution = system.pack(side)
            solver.solve(solution)
            expected = system.pack(np.linalg.solve(dense, side))
            np.testing.assert_allclose(solution, expected, atol=1e-7 if convex else 1e-5)
    solver.close()
    system.tree.close()
    return solver
