"""One block whose dense tail all ranks factor, against dense linear algebra and known optima."""

import io

import numpy as np
import pytest
import scipy.sparse

import thevopt
from mpi_tests.kkt.systems import check_contract, need_petsc
from mpi_tests.kkt.test_thevenin import pieces
from mpi_tests.models.linear_cases import model_of
from mpi_tests.problem.random_trees import random_tree
from thevopt.factor import dense
from thevopt.kkt import sharing
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.models.linear import LinearProblem
from thevopt.parallel import petsc


@pytest.fixture
def small_tails(monkeypatch):
    monkeypatch.setattr(sharing, "_COST_PER_TAIL_ENTRY", 0.0)
    monkeypatch.setattr(dense, "PANEL", 7)


@pytest.mark.ranks(2, 3)
def test_solves_and_inertia(comm, small_tails):
    tails = []
    for seed in range(8):
        root = random_tree(seed, [], quadratic=seed % 2, largest=60, density=0.15)
        solver = check_contract(lambda m: TheveninSolver(m, "auto"), root, comm, seed, seed % 4 < 3)
        tails += [team.tail for team in solver.teams]
    assert len(tails) > 4
    assert max(tails) > 3 * dense.PANEL


@pytest.mark.ranks(1, 3)
def test_dependent_rows_are_repaired(comm, small_tails):
    factor = np.random.default_rng(0).integers(-3, 4, (20, 30)) * 1.0
    factor[[9, 17]] = 0.0
    matrix = -factor @ factor.T
    side, solver = matrix @ np.arange(20.0), dense.DenseFactor(comm, -np.ones(20))
    counts = solver.factor(matrix[np.tri(20, dtype=bool)][: 0 if comm.rank else None], True)
    assert comm.rank or counts == (20, 2)
    found = solver.solve(side[: 0 if comm.rank else None])
    np.testing.assert_allclose(matrix @ found, side, atol=1e-8)


@pytest.mark.ranks(2)
def test_the_team_breaks_up_when_static_pivots_fail(comm, small_tails):
    need_petsc(comm)
    hessian = np.random.default_rng(0).normal(size=(12, 12))
    hessian += hessian.T
    np.fill_diagonal(hessian, 1e-13)
    tree = thevopt.Problem(thevopt.Block(np.zeros(12), hessian=hessian))._distribute(comm)
    matrix = TreeMatrix(tree, pieces(tree))
    solver, zeros = TheveninSolver(matrix, "auto"), matrix.layout.zeros()
    assert solver.teams[0].tail
    solver.factor(zeros, convex=False)
    assert "MUMPS" in solver.strengthen()
    solver.factor(zeros, convex=False)
    vector = matrix.multiply(zeros + 1.0)
    solver.solve(vector)
    solver.close()
    tree.close()
    np.testing.assert_allclose(vector, 1.0)


@pytest.mark.ranks(2)
@pytest.mark.parametrize(("rows", "words"), [(1000, "all 2 ranks share"), (40, "rank 0 alone")])
def test_a_program_without_structure_needs_no_petsc(comm, monkeypatch, rows, words):
    """The optimum is built from a complementary pair of points. One equation is given twice."""
    monkeypatch.setattr(petsc, "missing", lambda comm: "petsc4py is not installed")
    monkeypatch.setattr(sharing, "_COST_PER_TAIL_ENTRY", 50.0)
    rng, columns = np.random.default_rng(0), np.arange(15 * rows) // 5
    places = rng.integers(rows, size=len(columns)), columns
    matrix = scipy.sparse.csr_matrix((rng.normal(size=len(columns)), places))
    matrix = scipy.sparse.vstack([matrix, matrix[0] + matrix[1]])
    basic = rng.random(3 * rows) < 0.5
    cost, side = matrix.T @ rng.normal(size=rows + 1) + ~basic, matrix @ (1.0 * basic)
    log, problem = io.StringIO(), LinearProblem(model_of(cost, matrix, side, side), comm)
    result = thevopt.solve(problem, comm=comm, log=log)
    assert (result.status, result.blocks) == ("optimal", 1)
    assert result.objective == pytest.approx(cost @ basic, rel=1e-7)
    assert comm.rank or ("no useful block structure" in log.getvalue() and words in log.getvalue())
    assert (result._rank_seconds[1]["factoring"] > 0.0) == ("share" in words)
