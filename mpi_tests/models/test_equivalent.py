"""Equivalents of random blocks against dense solves of the blocks themselves."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.sparse.linalg import minres

import thevopt
from thevopt import Block, InputError, Problem
from thevopt.models.equivalent import Equivalent

FREE = {"lower": -np.inf}


def random_block(seed, n=9, m=4, reads=3, enters=0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(n + reads, n + reads + 2))
    hessian, sides = root @ root.T, rng.normal(size=m)
    return Block(
        rng.normal(size=n),
        hessian=hessian[:n, :n],
        cross_hessian=hessian[:n, n:],
        linking_hessian=hessian[n:, n:],
        matrix=rng.normal(size=(m, n)),
        coupling=rng.normal(size=(m, reads)),
        contribution=rng.normal(size=(enters, n)),
        row_lower=sides,
        row_upper=sides,
        constant=rng.normal(),
        **FREE,
    )


def system(block, ports):
    z, totals = np.split(ports, [block.coupling.shape[1]])
    rows = np.vstack([block.matrix, block.contribution])
    kkt = np.block([[block.hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    sides = [-block.cost - block.cross_hessian @ z, block.row_lower - block.coupling @ z, totals]
    return kkt, np.concatenate(sides)


def outcome(block, ports, solution):
    """Return the value, its gradient, and the variables."""
    z = ports[: block.coupling.shape[1]]
    x, y, prices = np.split(solution, np.cumsum([len(block.cost), len(block.matrix)]))
    pull = block.cross_hessian @ z
    value = block.constant + x @ (block.cost + pull + block.hessian @ x / 2)
    by_z = block.cross_hessian.T @ x + block.linking_hessian @ z + block.coupling.T @ y
    return value + z @ block.linking_hessian @ z / 2, np.append(by_z, -prices), x


def dense(block, ports):
    return outcome(block, ports, np.linalg.solve(*system(block, ports)))


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(0, 4), st.integers(0, 3), st.integers(0, 2))
def test_the_closed_form_gives_the_blocks_own_answers(seed, m, reads, enters):
    block = random_block(seed, 8, m, reads, enters)
    equivalent = Equivalent.of(block)
    ports = np.random.default_rng(seed).normal(size=reads + enters)
    value, gradient, x = dense(block, ports)
    gap = ports - equivalent.offset
    assert gap @ equivalent.matrix @ gap / 2 + equivalent.constant == pytest.approx(value, rel=1e-9)
    assert equivalent.value(ports) == pytest.approx(value, rel=1e-9)
    assert equivalent.gradient(ports) == pytest.approx(gradient, rel=1e-9)
    assert equivalent.interior(ports) == pytest.approx(x, rel=1e-9)


def test_the_matrix_is_that_of_proposition_2_1():
    rng = np.random.default_rng(0)
    r, w, b, d = np.diag(rng.uniform(1, 2, 7)), *(rng.normal(size=s) for s in (7, (3, 7), (2, 7)))
    null = linalg.null_space(d)
    inverse = null @ np.linalg.inv(null.T @ r @ null) @ null.T
    sides = [1, 2, 3, 0, 0]
    rows = {"matrix": np.vstack([b, d]), "row_lower": sides, "row_upper": sides}
    equivalent = Equivalent.of(Block(w, hessian=r, coupling=np.eye(5, 3), **rows, **FREE))
    assert equivalent.matrix == pytest.approx(np.linalg.inv(b @ inverse @ b.T), rel=1e-10)
    assert equivalent.offset == pytest.approx([1, 2, 3] + b @ inverse @ w, rel=1e-10)
    assert equivalent.constant == pytest.approx(-w @ inverse @ w / 2, rel=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_warm_started_probes_agree_with_the_closed_form(seed):
    block, starts = random_block(seed, enters=1), []

    def iterative(ports, start):
        starts.append(start)
        kkt, rhs = system(block, ports)
        solution = np.zeros(len(rhs)) if start is None else start
        for _ in range(4):
            solution += minres(kkt, rhs - kkt @ solution)[0]
        return *outcome(block, ports, solution)[:2], solution

    probed = Equivalent.from_probes(iterative, 4, around=seed, step=[1, 2, -1, 0.5])
    closed = Equivalent.of(block)
    assert [start is None for start in starts] == [True] + [False] * 4
    for name in ("matrix", "offset", "constant"):
        assert getattr(probed, name) == pytest.approx(getattr(closed, name), rel=1e-9, abs=1e-9)
    assert probed.interior([1, 2, 3, 4])[:9] == pytest.approx(
        closed.interior([1, 2, 3, 4]), rel=1e-9
    )


@pytest.mark.parametrize(
    ("probe", "message"),
    [
        (lambda p, _: (p @ p, -2 * p, None), "check their sign"),
        (lambda p, _: (np.inf if p[1] else 0.0, 0 * p, None), "port z1 moved"),
        (lambda p, _: (0.0, [0.0], None), "gradient has shape"),
        (lambda p, _: (0.0, [p[1], 0], None), "unsymmetric"),
        (lambda p, _: 0.0, "must return"),
    ],
)
def test_faulty_probes_are_refused(probe, message):
    with pytest.raises(InputError, match=message):
        Equivalent.from_probes(probe, 2)


@pytest.mark.ranks(1, 2, 3)
def test_equivalents_take_their_blocks_places(comm):
    blocks = [replace(random_block(k, enters=2), weight=0.5 + k) for k in range(3)]
    root = Block([1, -2, 3], hessian=np.eye(3), upper=0.1, row_lower=[1, 2], row_upper=[1, 5])
    whole = thevopt.solve(Problem(root, blocks))
    parts = [Equivalent.of(block) for block in blocks]
    for stand_ins in ([parts[0], *blocks[1:]], parts, [Equivalent.combine(parts)]):
        result = thevopt.solve(Problem(root, stand_ins))
        assert result.objective == pytest.approx(whole.objective, rel=1e-7)
        assert result.root.values == pytest.approx(whole.root.values, abs=1e-5)
        if comm.size == 1 and len(stand_ins) == 3:
            interior = parts[0].interior(result.block(0).values)
            assert interior == pytest.approx(whole.block(0).values, abs=1e-5)


def test_combining_eliminates_the_ports_that_are_not_kept():
    spring = Equivalent([[2, -2], [-2, 2]], [0, 1], 0.5)
    chain = Equivalent.combine([spring, spring.at([1, 2]), spring.at([2, 3])], keep=["z0", "z3"])
    assert chain.matrix == pytest.approx(np.array([[1, -1], [-1, 1]]) * 2 / 3)
    assert chain.value([0, 3]) == pytest.approx(1.5)
    assert chain.interior([0, 6]) == pytest.approx([0, 2, 2, 4, 4, 6])
    renamed = Equivalent.combine([spring.renamed({"z1": "m"}), spring.renamed({"z0": "m"})], [])
    assert renamed.constant == pytest.approx(1)


def test_dependent_ports_become_restrictions():
    # x = z0 and x = 2 z1 - 1, with the second row given twice. No flow can take z2.
    coupling = [[-1, 0, 0], [0, -2, 0], [0, -4, 0], [0, 0, 1]]
    rows = {
        "matrix": [[1], [1], [2], [0]],
        "row_lower": [0, -1, -2, 0],
        "row_upper": [0, -1, -2, 0],
    }
    block = Block([0], hessian=[[2]], coupling=coupling, **rows, **FREE)
    equivalent = Equivalent.of(block)
    assert len(equivalent.restrictions[0]) == 2
    assert equivalent.value([3, 2, 0]) == pytest.approx(9)
    assert equivalent.offset == pytest.approx([0, 0.5, 0])
    with pytest.raises(InputError, match="infeasible at these values of z2"):
        equivalent.interior([3, 2, 1])
    result = thevopt.solve(Problem(Block([-2, 0, 1], **FREE), [equivalent]))
    assert result.root.values == pytest.approx([1, 1, 0], abs=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_an_ungrounded_path_keeps_its_current(unit):
    arcs = 2000
    incidence = sparse.eye(arcs + 1, arcs) - sparse.eye(arcs + 1, arcs, -1)
    ends = sparse.csr_matrix(([1.0, 1.0], ([0, arcs], [0, 1])))
    rows = {"matrix": incidence, "coupling": ends, "row_lower": 0, "row_upper": 0}
    path = Equivalent.of(Block(np.zeros(arcs), hessian=unit * sparse.eye(arcs), **rows, **FREE))
    assert np.abs(path.restrictions[0]) == pytest.approx(np.full((1, 2), 0.5**0.5))
    assert path.value([2, -2]) == pytest.approx(2 * arcs * unit, rel=1e-9, abs=0)


def test_a_hessian_need_only_be_definite_on_the_null_space():
    rows = {"matrix": [[0, 1, 0]], "coupling": [[-1]], "row_lower": 0, "row_upper": 0}
    bounds = {"lower": [-np.inf, -np.inf, 2], "upper": [np.inf, np.inf, 2]}
    equivalent = Equivalent.of(Block([1, 0, 3], hessian=np.diag([1, -1, 0]), **rows, **bounds))
    assert equivalent.value([2]) == pytest.approx(-0.5 - 2 + 6)


def test_a_linear_block_has_a_slope():
    block = Block([3], matrix=[[1]], coupling=[[-1]], row_lower=0, row_upper=0, **FREE)
    equivalent = Equivalent.of(block)
    assert (equivalent.matrix.item(), equivalent.slope.item()) == pytest.approx((0, 3))


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (Block([1], hessian=[[1]]), "unless you give lower=-inf"),
        (Block([1], matrix=[[1]], row_upper=1, **FREE), "constraint c0 has the bounds"),
        (Block([1], **FREE), "unbounded"),
        (Block([1, 1], hessian=[[1, 2], [2, 1]], **FREE), "not convex"),
        (Block([1], matrix=[[1], [1]], row_lower=[0, 1], row_upper=[0, 1], **FREE), "contradict"),
    ],
)
def test_blocks_without_an_equivalent(block, message):
    with pytest.raises(InputError, match=message):
        Equivalent.of(block)


def test_saving_keeps_everything(tmp_path):
    before = Equivalent.of(replace(random_block(0, enters=1), weight=0.25))
    before.save(tmp_path / "e.npz")
    after = Equivalent.load(tmp_path / "e.npz")
    assert (after.ports, after.weight) == (("z0", "z1", "z2", "c0"), 0.25)
    assert (after.value(1.5), after.constant) == (before.value(1.5), before.constant)
    assert np.array_equal(after.interior(1.5), before.interior(1.5))
    before.save(tmp_path / "e.npz", interior=False)
    with pytest.raises(InputError, match="does not hold its interior"):
        Equivalent.load(tmp_path / "e.npz").interior(0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"thevopt_equivalent": 2}, "version 2"),
        ({"matrix": np.eye(3)}, "'matrix' is missing or malformed"),
        ({"linear": np.array([np.nan])}, "'linear'"),
        ({"ports": np.array([{}], object)}, "damaged"),
    ],
)
def test_foreign_files_are_refused(tmp_path, change, message):
    path = tmp_path / "e.npz"
    Equivalent([[1]], [0]).save(path)
    whole = path.read_bytes()
    with np.load(path) as archive:
        arrays = dict(archive)
    np.savez(path, **arrays | change)
    with pytest.raises(InputError, match=message):
        Equivalent.load(path)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(InputError, match="damaged"):
        Equivalent.load(path)


def test_files_as_other_programs_name_and_store_them(tmp_path):
    equivalent = Equivalent([[2.0, 1.0], [1.0, 2.0]], [1.0, 0.0], ports=["é", "Σ"])
    equivalent.save(tmp_path / "côté 1.sp.gz")
    assert b"\n.subckt " in gzip.decompress((tmp_path / "côté 1.sp.gz").read_bytes())
    with pytest.raises(InputError, match="not compressed"):
        equivalent.save(tmp_path / "e.npz.gz")
    equivalent.save(tmp_path / "côté 1.NPZ")
    with pytest.raises(InputError, match="read by 'thevopt equivalent'"):
        thevopt.read(tmp_path / "côté 1.NPZ")
    arrays = dict(np.load(tmp_path / "côté 1.NPZ"))
    np.savez(tmp_path / "e.npz", **arrays | {"matrix": arrays["matrix"].astype(">f2")})
    assert Equivalent.load(tmp_path / "e.npz").offset == pytest.approx([1.0, 0.0])
    np.savez(tmp_path / "e.npz", **arrays | {"ports": ["a", "a"]})
    with pytest.raises(InputError, match="two ports have the same name"):
        Equivalent.load(tmp_path / "e.npz")
