"""What every KKT solver promises, against dense linear algebra."""

import pytest

from mpi_tests.kkt.systems import check_contract, need_petsc
from mpi_tests.problem.random_trees import random_tree
from thevopt.kkt.choice import make_solver
from thevopt.problem.options import Options

SOLVERS = {
    "auto": {},
    "mumps": {"kkt": "thevenin", "factor": "mumps"},
    **{
        name: {"kkt": "gmres", "preconditioner": name}
        for name in ("block-diagonal", "replicate", "schur", "diagonal")
    },
}
#: One block; lanes with spares; nesting; more ranks than blocks. Even seeds share patterns.
TREES = [(1, []), (2, [11]), (3, [3]), (4, [2, 3]), (5, [2, 1, 2]), (7, [1])]


@pytest.mark.ranks(1, 2, 3)
@pytest.mark.parametrize("name", SOLVERS)
def test_solves_and_inertia(comm, name):
    if name != "auto":
        need_petsc(comm)

    def make(matrix):
        return make_solver(matrix, Options(**SOLVERS[name]), lambda text: None)

    for seed, branching in TREES:
        root = random_tree(seed, branching, quadratic=seed % 4 > 1)
        check_contract(make, root, comm, seed, convex=seed != 3)
