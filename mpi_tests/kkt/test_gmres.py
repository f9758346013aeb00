"""GMRES and its variants in whole solves, and what PETSc holds and shows."""

import ctypes
import gc
import io
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import thevopt
from benchmarks.crossing import day_ahead
from benchmarks.inner_iterations import replicated
from mpi_tests.kkt.systems import need_petsc
from mpi_tests.kkt.test_thevenin import System, pieces
from mpi_tests.problem.random_trees import random_tree
from thevopt.kkt.gmres import GmresSolver
from thevopt.kkt.matrix import TreeMatrix
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.kkt.variants import SimpleSolver
from thevopt.parallel import petsc
from thevopt.problem.block import Block
from thevopt.problem.problem import Problem

THREE_AREAS = Path(__file__).parents[2] / "examples" / "three_areas.m"
POWER = ["case9", *(f"case{n}_ieee" for n in (30, 57, 118)), "case24_ieee_rts", "case73_ieee_rts"]
STOCHASTIC = ["fxm2-6", "fxm2-16", "pltexpa2-6", "pltexpa2-16", "stormg2-27"]


def quiet(text):
    pass


def heap_in_use():
    """Return the bytes that malloc has given out, which are steadier than the process's size."""
    if not hasattr(library := ctypes.CDLL(None), "mallinfo2"):
        pytest.skip("this C library does not count its heap")
    fields = [(f"field{index}", ctypes.c_size_t) for index in range(10)]
    library.mallinfo2.restype = type("Heap", (ctypes.Structure,), {"_fields_": fields})
    heap = library.mallinfo2()
    mapped, allocated = heap.field4, heap.field7
    return mapped + allocated


def plain_matrix(problem, comm):
    tree = problem._distribute(comm)
    return TreeMatrix(tree, pieces(tree))


@pytest.mark.ranks(2, 3)
@pytest.mark.filterwarnings("ignore::thevopt.InputWarning")
@pytest.mark.parametrize("name", POWER + STOCHASTIC)
def test_reference_optimum_with_every_solve_by_ksp(comm, reference, name, monkeypatch):
    need_petsc(comm)
    row, iterations = reference(name), []
    problem = thevopt.read(*row.files, **row.options)
    solve, direct = GmresSolver.solve, TheveninSolver.__init__

    def counted(self, *arguments):
        solve(self, *arguments)
        assert self.ksp.getType() == "fgmres"
        assert self.ksp.getOperators()[0].getType() == "mpiaij"
        iterations.append(self.ksp.getIterationNumber())

    def not_for_kkt(self, matrix, *arguments, **options):
        """Starting voltages and the test of convexity factor other matrices, which are unsigned."""
        assert not any((part.signs < 0).any() and part.ports for part in matrix.parts)
        direct(self, matrix, *arguments, **options)

    monkeypatch.setattr(GmresSolver, "solve", counted)
    monkeypatch.setattr(TheveninSolver, "__init__", not_for_kkt)
    result = thevopt.solve(problem, kkt="gmres")
    assert (result.status, result.kkt) == ("optimal", "gmres")
    assert result.objective == pytest.approx(row.objective, rel=1e-4 if name in POWER else 1e-6)
    assert len(iterations) >= result.iterations
    assert result.krylov_iterations == sum(iterations) > len(iterations)


@pytest.mark.ranks(2, 3)
def test_rows_live_with_their_blocks(comm):
    need_petsc(comm)
    system = System(random_tree(2, [13]), comm, 0)
    solver = GmresSolver(system.matrix, "schur", quiet)
    matrix, size = solver.assembly.mat, len(system.signs)
    first, end = matrix.getOwnershipRange()
    assert matrix.getSize() == (size, size)
    assert 0 < end - first == sum(batch.count * batch.size for batch in system.tree.batches) < size

    own = np.concatenate([places.ravel() for places in system.places])
    order, root = np.concatenate(comm.allgather(own)), np.sqrt(system.unit)
    allocated = matrix.getInfo()["nz_allocated"]
    for shift in (1.0, 2.0):
        solver.factor(system.pack(shift * system.signs))
        expected = root[:, None] * (system.dense + np.diag(shift * system.signs)) / root
        rows = matrix.getValues(range(first, end), range(size))
        np.testing.assert_allclose(rows, expected[np.ix_(own, order)], atol=1e-13)
    assert (matrix.getInfo()["nz_allocated"], matrix.getInfo()["mallocs"]) == (allocated, 0)
    solver.close()
    system.tree.close()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("name", ["block-diagonal", "replicate", "schur"])
def test_iterations_are_bounded_by_the_rank_of_the_error(comm, name):
    need_petsc(comm)
    for seed, branching in [(1, [5]), (2, [9]), (3, [3, 2])]:
        system = System(random_tree(seed, branching, largest=12), comm, seed)
        solver = GmresSolver(system.matrix, name, quiet)
        solver.factor(system.pack(system.signs))
        solver.solve(system.pack(np.cos(np.arange(len(system.signs)))), 1e-8)
        rank = system.tree.sizes.ports * (2 if name == "block-diagonal" else 1)
        assert solver.converged
        assert solver.krylov_iterations <= rank + 1
        solver.close()
        system.tree.close()


@pytest.mark.ranks(1, 3)
def test_replicating_equal_blocks_is_exact(comm):
    need_petsc(comm)
    block = Block([0.0] * 3, matrix=[[1.0, 2.0, 0.0], [0.0, 1.0, 1.0]], coupling=[[1, 0], [3, 1]])
    matrix = plain_matrix(Problem(Block([0.0, 0.0], matrix=[[1.0, 1.0]]), [block] * 11), comm)
    solver = GmresSolver(matrix, "replicate", quiet)
    solver.factor(matrix.layout.pack([part.signs[None] for part in matrix.parts]))
    solver.solve(matrix.layout.zeros() + 1.0)
    assert solver.krylov_iterations == 1
    solver.close()
    matrix.tree.close()


@pytest.mark.ranks(1, 2)
def test_a_block_gets_no_more_constraints_than_it_can_meet(comm):
    """Both linking constraints weigh most in a block that has one variable to spare."""
    need_petsc(comm)
    heavy = Block([0.0, 0.0], matrix=[[1.0, 1.0]], contribution=[[9.0, 0.0], [0.0, 8.0]])
    light = Block([0.0, 0.0], contribution=np.eye(2))
    matrix = plain_matrix(Problem(Block(row_lower=[0, 0], row_upper=[0, 0]), [heavy, light]), comm)
    solver = GmresSolver(matrix, "block-diagonal", quiet)
    inertia = solver.factor(matrix.layout.pack([1.0 * (p.signs[None] > 0) for p in matrix.parts]))
    assert (inertia.surplus_negative, inertia.repaired) == (0, 0)
    assert solver._shell._preconditioner._stays.sum() == 1
    solver.close()
    matrix.tree.close()


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("coupling", [0.3, 1.5])
def test_spectral_radius(comm, coupling):
    """With K = I + c (e_0 1' + 1 e_0') on four blocks, I - K has the eigenvalues 2 c and -2 c."""
    need_petsc(comm)
    block = Block([0.0], hessian=[[1.0]], cross_hessian=[[coupling]])
    matrix = plain_matrix(Problem(Block([0.0], hessian=[[1.0]]), [block] * 4), comm)
    notes = []
    solver = SimpleSolver(matrix, "block-diagonal", notes.append)
    solver.factor(matrix.layout.zeros(), convex=False)
    assert solver.spectral_radius() == pytest.approx(2.0 * coupling)
    solver.close()
    assert ("not below 1" in notes[-1]) == (coupling > 0.5)
    matrix.tree.close()


@pytest.mark.ranks(2)
@pytest.mark.parametrize("kkt", ["simple", "refine"])
def test_inexact_variants_on_weakly_tied_areas(comm, data, kkt):
    need_petsc(comm)
    problem = replicated("pglib_opf_case24_ieee_rts.m", 2, 3)
    direct, result = (thevopt.solve(problem, kkt=each) for each in ("thevenin", kkt))
    assert (result.status, result.kkt) == ("optimal", kkt)
    assert result.objective == pytest.approx(direct.objective, rel=1e-7)
    if kkt == "simple":
        assert result.krylov_iterations == 0
        assert result.iterations > 2 * direct.iterations


@pytest.mark.ranks(1, 2)
def test_auto_keeps_gmres_while_it_pays(comm, monkeypatch):
    need_petsc(comm)
    monkeypatch.setattr("thevopt.kkt.choice._allowance", lambda matrix: (60, 30))
    for spread, ending in [(False, "gmres"), (True, "thevenin")]:
        problem, log = day_ahead(60, 8, spread), io.StringIO()
        result = thevopt.solve(problem, log=log)
        text = comm.share(log.getvalue())
        assert (result.status, result.kkt) == ("optimal", ending)
        assert result.objective == pytest.approx(thevopt.solve(problem, kkt="thevenin").objective)
        assert "cost about 30 GMRES iterations" in text
        assert text.count("changes to the Thevenin solver") == spread


@pytest.mark.ranks(2)
def test_an_explicit_choice_is_kept_and_a_stall_is_reported(comm, monkeypatch):
    need_petsc(comm)
    monkeypatch.setattr("thevopt.kkt.gmres.restart_length", lambda *_: 1)
    log = io.StringIO()
    result = thevopt.solve(day_ahead(30, 4, True), kkt="gmres", max_iterations=5, log=log)
    assert (result.status, result.kkt) == ("iteration_limit", "gmres")
    assert comm.share(log.getvalue()).count("GMRES stopped short") == 1


@pytest.mark.ranks(2)
@pytest.mark.parametrize("options", [{"kkt": "gmres"}, {"kkt": "thevenin", "factor": "mumps"}])
def test_memory_is_flat_over_repeated_solves(comm, options):
    """Each solve allocates some megabytes in PETSc, and must not leave them to the collector."""
    need_petsc(comm)
    problem, sizes = day_ahead(300, 6), []
    for _ in range(4):
        gc.disable()
        try:
            thevopt.solve(problem, max_iterations=1, **options)
            kept = [each for each in gc.get_objects() if type(each).__module__ == "petsc4py.PETSc"]
        finally:
            gc.enable()
        assert not [
            each for each in kept if isinstance(each, petsc.module().Object) and each.handle
        ]
        del kept
        gc.collect()
        sizes.append(heap_in_use())
    assert comm.max(sizes[-1] - sizes[1]) < 2e5


@pytest.mark.ranks(2)
@pytest.mark.parametrize(("option", "value"), [("ksp_type", "gmers"), ("pc_type", "ilu")])
def test_a_wrong_petsc_option_is_an_input_error(comm, option, value):
    need_petsc(comm)
    options = petsc.module().Options()
    options[option] = value
    try:
        with pytest.raises(thevopt.InputError, match=f"(?i)PETSc cannot use.*{value}"):
            thevopt.solve(day_ahead(5, 2), kkt="gmres")
    finally:
        del options[option]


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("name", ["block-diagonal", "replicate", "schur", "diagonal"])
def test_roots_without_variables_or_without_anything(comm, name):
    """Minimise the sum of x_i^2 / 2 - i x_i: x_i = i, or i - 1 if their sum must be 3."""
    need_petsc(comm)
    free = [Block([-i], hessian=[[1.0]], lower=-np.inf) for i in (1.0, 2.0, 3.0)]
    linked = [replace(block, contribution=[[1.0]]) for block in free]
    total = Block(row_lower=[3.0], row_upper=[3.0])
    for problem, optimum in [(Problem(None, free), -7.0), (Problem(total, linked), -5.5)]:
        result = thevopt.solve(problem, kkt="gmres", preconditioner=name)
        assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))


def test_petsc_options_and_names(run):
    done = run("solve", THREE_AREAS, "--kkt", "gmres", "--json", "-ksp_view", "-log_view", ranks=2)
    if "needs PETSc" in done.stderr:
        pytest.skip("there is no PETSc")
    assert done.json["status"] == "optimal"
    for words in ("KSP Object: KKT solver 2 MPI", "thevopt block-diagonal: 3 blocks", "mpiaij"):
        assert words in done.stderr
    assert re.search(r"ThevoptFactor +\d+", done.stderr)
    # PETSc's own count of objects: every one that was made has been destroyed.
    for kind in ("Matrix", "Vector", "Krylov Solver", "Preconditioner"):
        made, destroyed = re.search(rf"^ +{kind} +(\d+) +(\d+)", done.stderr, re.M).groups()
        assert made == destroyed


def test_without_petsc(comm, monkeypatch):
    monkeypatch.setattr("thevopt.parallel.petsc._locate", lambda: "petsc4py is not installed")
    with pytest.raises(thevopt.InputError, match=r"--kkt gmres needs PETSc.*make setup"):
        thevopt.solve(day_ahead(5, 2), kkt="gmres")
    monkeypatch.setattr("thevopt.kkt.choice._allowance", lambda matrix: (5, 100))
    log = io.StringIO()
    assert thevopt.solve(day_ahead(5, 2), log=log).status == "optimal"
    assert "but petsc4py is not installed" in log.getvalue()


def test_few_ports_load_no_petsc():
    script = (
        f"import sys, thevopt; thevopt.solve(thevopt.read({str(THREE_AREAS)!r}), log=True);"
        "assert not {'petsc4py', 'thevopt.kkt.gmres', 'thevopt.factor.mumps'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stderr
    assert "KKT solver: Thevenin, as equivalents" in done.stdout
