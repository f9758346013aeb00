"""The tree matrix and the Thevenin solver against dense linear algebra, on every vector unit."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from mpi_tests.methods.convex.test_random import solve_and_compare
from mpi_tests.problem.random_trees import assemble, random_tree
from thevopt.factor import storage
from thevopt.factor.narrowing import narrowed
from thevopt.kkt.matrix import Piece, TreeMatrix, saddle_entries
from thevopt.kkt.thevenin import TheveninSolver
from thevopt.methods.convex import passes
from thevopt.native import library
from thevopt.problem.batch import Entries, Values
from thevopt.problem.block import Block
from thevopt.problem.problem import Problem


@functools.cache
def eight_lanes_anywhere():
    """Build the AVX-512 source without its flags: the same code, split over narrower registers."""
    source = Path(library.__file__).with_name("kernel_avx512.c")
    if not source.exists() or not shutil.which("cc"):
        pytest.skip("this processor has no AVX-512, and there is no source or compiler to stand in")
    with tempfile.TemporaryDirectory() as folder:
        built = Path(folder) / "kernel.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-w", source, "-o", built], check=True)
        return library.Library(built)


@pytest.fixture(params=list(library.LANES))
def unit(request, monkeypatch):
    name, load = request.param, library.load
    if name == "avx512" and name not in library.available_units():
        stand_in = eight_lanes_anywhere()
        monkeypatch.setattr(library, "load", lambda each: stand_in if each == name else load(each))
    elif name not in library.available_units():
        pytest.skip(f"this processor has no {name}")
    monkeypatch.setattr(library, "vector_unit", lambda: name)


def pieces(tree):
    return [Piece(saddle_entries(*each)) for each in zip(tree.batches, tree.links, strict=True)]


class System:
    """A random tree's matrix, both distributed and dense. Its pieces are weighted at random."""

    def __init__(self, root, comm, seed, spread=2.0):
        rng = np.random.default_rng(seed)
        weights = {path: rng.uniform(1.0 / spread, spread) for path, _ in root.walk()}
        for _, node in root.walk():
            node.fields["weight"] = 1.0
        whole = assemble(root)
        n, m = whole.matrix.shape[::-1]
        self.signs = np.concatenate([np.ones(n), -np.ones(m)])
        self.dense = np.block([[whole.hessian, whole.matrix.T], [whole.matrix, np.zeros((m, m))]])
        self.tree = root.problem()._distribute(comm)
        places = {p: np.concatenate([whole.columns[p], n + whole.rows[p]]) for p in weights}
        self.unit = np.empty(n + m)
        for path, weight in weights.items():
            self.unit[places[path]] = weight
        self.places, lane_weights, divided = [], [], []
        for batch, piece in zip(self.tree.batches, pieces(self.tree), strict=True):
            paths = [batch.path(block) for block in range(batch.count)]
            self.places.append(np.array([places[path] for path in paths]))
            lane_weights.append(np.array([weights[path] for path in paths]))
            values = Values.of(piece.entries.values.rows() / lane_weights[-1][:, None])
            entries = Entries(piece.entries.rows, piece.entries.columns, values)
            divided.append(Piece(entries, sections=np.arange(batch.size) % 3))
        self.matrix = TreeMatrix(self.tree, divided, lane_weights, sections=3)
        self.dense /= self.unit[:, None]

    def pack(self, vector):
        return self.matrix.layout.pack([vector[places] for places in self.places])


def check_solves(root, comm, seed, convex=True, spread=2.0):
    rng = np.random.default_rng(seed)
    system = System(root, comm, seed, spread)
    vector = rng.normal(size=len(system.signs))
    product = system.matrix.multiply(system.pack(vector))
    np.testing.assert_allclose(product, system.pack(system.dense @ vector), atol=1e-11)

    solver = TheveninSolver(system.matrix)
    for _ in range(2):
        diagonal = system.signs * rng.uniform(0.1, 3.0, len(vector))
        if not convex:
            diagonal *= np.where(rng.random(len(vector)) < 0.2, -7.0, 1.0)
        dense = system.dense + np.diag(diagonal)
        inertia = solver.factor(system.pack(diagonal), convex=convex)
        negative = np.count_nonzero(np.linalg.eigvalsh(system.unit[:, None] * dense) < 0)
        assert inertia.surplus_negative == negative - np.count_nonzero(system.signs < 0)
        assert inertia.repaired == 0
        solution = system.pack(vector)
        solver.solve(solution)
        expected = system.pack(np.linalg.solve(dense, vector))
        np.testing.assert_allclose(solution, expected, atol=1e-9 if convex else 1e-5)
    system.tree.close()


@pytest.mark.ranks(1, 2, 3)
def test_random_trees(comm, unit):
    for seed in range(8 * comm.size, 8 * comm.size + 8):
        check_solves(random_tree(seed, quadratic=seed % 4 > 1), comm, seed)


@pytest.mark.parametrize("density", [0.06, 0.15, 0.6])
def test_every_shape_of_tile(comm, unit, density, monkeypatch):
    monkeypatch.setattr(storage, "_CACHED_BYTES", 0)
    for seed in (0, 2, 4, 6, 7):
        root = random_tree(seed, [5], quadratic=seed == 4, largest=45, density=density)
        check_solves(root, comm, seed)
    check_solves(random_tree(1, [2], largest=160, density=density / 2), comm, 1)


@pytest.mark.ranks(1, 2)
def test_many_ports_on_few_unknowns(comm, unit):
    root = random_tree(4, [2, 18])
    rng = np.random.default_rng(0)
    for path, node in root.walk():
        if len(path) == 2:
            coupling = np.zeros_like(node.fields["coupling"])
            coupling[:1] = 1.0 + np.arange(coupling.shape[1])
            node.fields.update(coupling=coupling, contribution=0 * node.fields["contribution"])
            node.fields["matrix"] = node.fields["matrix"] * rng.uniform(0.5, 2.0)
    tree = root.problem()._distribute(comm)
    assert narrowed(TreeMatrix(tree, pieces(tree)).parts[-1]) is not None
    tree.close()
    # Sharing the border takes equal weights.
    check_solves(root, comm, 0, spread=1.0)


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize("cached", [0, np.inf])
def test_the_method_runs_on_each_unit(comm, unit, cached, monkeypatch):
    monkeypatch.setattr(passes, "_CACHED_BYTES", cached)
    assert solve_and_compare(random_tree(2, [2, 9], quadratic=True), comm) == "optimal"


@pytest.mark.parametrize("seed", range(6))
def test_many_blocks_with_wide_panels(comm, unit, seed):
    root = random_tree(2 * seed, [11], quadratic=seed % 2, largest=70, density=0.15)
    check_solves(root, comm, seed)


@pytest.mark.ranks(1, 2)
def test_inertia_of_indefinite_matrices(comm):
    for seed in range(8):
        check_solves(random_tree(seed, quadratic=True), comm, seed, convex=False)


@pytest.mark.ranks(5)
def test_more_ranks_than_blocks(comm):
    for seed, branching in enumerate([[], [2], [2, 2], [1, 1, 3], [2, 1, 2, 2]]):
        check_solves(random_tree(seed, branching), comm, seed)


def test_large_block_and_its_equivalent(comm, unit):
    """A 3D grid is large enough for nested dissection and wide panels. One face is its ports."""
    side = 22
    line = scipy.sparse.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (side, side))
    grid = scipy.sparse.kronsum(scipy.sparse.kronsum(line, line), line).tocsr()
    p = side * side
    inner = Block(np.zeros(side**3 - p), hessian=grid[p:, p:], cross_hessian=grid[p:, :p])
    tree = Problem(Block(np.zeros(p), hessian=grid[:p, :p]), [inner])._distribute(comm)
    matrix = TreeMatrix(tree, pieces(tree))
    solver = TheveninSolver(matrix)
    expected = np.random.default_rng(0).normal(size=side**3)
    vector = matrix.layout.pack([each[None] for each in np.split(grid @ expected, [p])])
    solver.factor(matrix.layout.zeros())
    solver.solve(vector)
    np.testing.assert_allclose(np.hstack(matrix.layout.unpack(vector))[0], expected, atol=1e-10)

    # The face's modes decouple, and each sees a chain of `side` nodes.
    levels, modes = np.linalg.eigh(scipy.sparse.kronsum(line, line).toarray())
    pivots = levels + 2.1
    for _ in range(side - 1):
        pivots = levels + 2.1 - 1.0 / pivots
    equivalent = solver.equivalent(matrix.layout.zeros())
    np.testing.assert_allclose(equivalent, modes * pivots @ modes.T, atol=1e-11)


def test_dependent_constraints_are_repaired(comm, unit):
    block = Block([0.0, 0.0], hessian=np.eye(2), matrix=[[1.0, 2.0], [3.0, 6.0]])
    tree = Problem(None, [block] * 9)._distribute(comm)
    matrix = TreeMatrix(tree, pieces(tree))
    solver = TheveninSolver(matrix)
    assert solver.factor(matrix.layout.zeros()).repaired == 9
    vector = matrix.layout.pack([np.zeros((1, 0)), np.array([[0.0, 0.0, 5.0, 15.0]])])
    solver.solve(vector)
    np.testing.assert_allclose(matrix.layout.unpack(vector)[1][:, :2], [[1.0, 2.0]] * 9, atol=1e-9)
