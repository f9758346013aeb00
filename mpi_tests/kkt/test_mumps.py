"""MUMPS in the Thevenin solver: for blocks, for the master, in teams, and as a rescue."""

import numpy as np
import pytest
import scipy.sparse

from mpi_tests.kkt.systems import check_contract, need_petsc
from mpi_tests.kkt.test_thevenin import pieces
from mpi_tests.problem.random_trees import random_tree
from thevopt.factor import mumps
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.problem.block import Block
from thevopt.problem.problem import Problem


def by_mumps(matrix):
    return TheveninSolver(matrix, "mumps")


@pytest.mark.ranks(2, 3)
def test_no_rank_holds_a_distributed_master(comm):
    """Each block of a chain has its own two ports, so the master is tridiagonal."""
    need_petsc(comm)
    count = 30

    def link(index):
        ends = np.zeros((1, count + 1))
        ends[0, index : index + 2] = -1.0
        return Block([0.0], hessian=[[2.0]], cross_hessian=scipy.sparse.csr_matrix(ends))

    root = Block(np.zeros(count + 1), hessian=2.5 * scipy.sparse.identity(count + 1))
    tree = Problem(root, link, count)._distribute(comm)
    solver = by_mumps(TreeMatrix(tree, pieces(tree)))
    (own,) = solver._analysis.sums[0]
    assert solver.master is not None
    assert len(own.pairs) == 2 * count // comm.size + 1
    solver.close()
    tree.close()


@pytest.mark.ranks(3, 5)
def test_ranks_without_blocks_join_a_factorisation(comm):
    need_petsc(comm)
    for seed, branching in enumerate([[], [1], [1], [1, 1], [], [1]]):
        root = random_tree(seed, branching, quadratic=True, largest=40, density=0.2)
        solver = check_contract(by_mumps, root, comm, seed, convex=seed < 4)
        assert sum(len(team.ranks) - 1 for team in solver.teams) >= comm.size - 2


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("count", [1, 21])
def test_failing_blocks_move_to_mumps(comm, count):
    """Every diagonal pivot of [[t, 1], [1, t]] is t, so a tiny t defeats any static order."""
    need_petsc(comm)
    sizes = np.where(np.arange(count) % 10 == 0, 1e-13, 2.0)

    def block(index):
        t = sizes[index]
        return Block([0.0, 0.0], hessian=[[t, 1.0], [1.0, t]], cross_hessian=[[0.3], [0.0]])

    tree = Problem(Block([0.0], hessian=[[50.0]]), block, count)._distribute(comm)
    matrix = TreeMatrix(tree, pieces(tree))
    layout, solver = matrix.layout, TheveninSolver(matrix)
    known = layout.pack([np.linspace(0.3, 0.7, batch.size)[None] for batch in tree.batches])

    def error():
        inertia = solver.factor(layout.zeros(), convex=False)
        assert inertia.surplus_negative == np.count_nonzero(sizes < 1.0)
        vector = matrix.multiply(known)
        solver.solve(vector)
        return comm.max(np.abs(vector - known).max(initial=0.0))

    assert error() > 1e-6
    assert f"in {len(sizes[::10])} block" in solver.strengthen()
    assert error() < 1e-13
    assert solver.strengthen() is None
    solver.close()
    tree.close()


@pytest.mark.ranks(1)
def test_workspace_grows_after_error_9(comm, monkeypatch):
    """A diagonal that vanishes after the analysis delays pivots, which the estimate left out."""
    need_petsc(comm)
    monkeypatch.setattr(mumps, "_FIRST_EXTRA_SPACE", 1)
    size = 1500
    half = scipy.sparse.triu(scipy.sparse.random(size, size, 0.002, random_state=0), 1)
    half = (half + scipy.sparse.eye(size, k=1)).tocoo()
    solver = mumps.Mumps(comm, size, 0, half.row, half.col)
    solver.factor(half.data, np.full(size, 50.0))
    solver.factor(half.data, np.full(size, 1e-9))
    known = np.cos(np.arange(size))
    found = solver.solve((half + half.T) @ known + 1e-9 * known)
    solver.close()
    assert solver._extra_space > 1
    np.testing.assert_allclose(found, known, atol=1e-6)


@pytest.mark.ranks(1)
def test_dependent_constraints_and_nan(comm):
    need_petsc(comm)
    block = Block([0.0, 0.0], hessian=np.eye(2), matrix=[[1.0, 2.0], [2.0, 4.0]])
    tree = Problem(None, [block])._distribute(comm)
    matrix = TreeMatrix(tree, pieces(tree))
    solver = by_mumps(matrix)
    vector = matrix.layout.zeros()
    solver.factor(vector + np.nan)
    solver.solve(vector)
    assert np.isnan(vector).all()
    assert solver.factor(matrix.layout.zeros()).repaired == 1
    vector[:] = [0.0, 0.0, 5.0, 10.0]
    solver.solve(vector)
    solver.close()
    np.testing.assert_allclose(vector[:2], [1.0, 2.0], atol=1e-9)
