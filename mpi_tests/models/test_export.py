"""A written file is what HiGHS reads as the assembled problem."""

from contextlib import closing
from dataclasses import replace

import highspy
import numpy as np
import pytest
from scipy import sparse

from mpi_tests.problem.random_trees import assemble, random_tree
from thevopt import Block, InputError, Problem
from thevopt.models import export
from thevopt.models.export import write_mps
from thevopt.models.scenarios import read_smps
from thevopt.problem.batch import Entries, Values
from thevopt.problem.tree import Tree


def through_highs(tree, folder):
    with closing(tree):
        write_mps(tree, folder / "out.mps")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(folder / "out.mps")) == highspy.HighsStatus.kOk
    return highs


def places(names, indices, letter):
    """Return the place in the assembled problem of each name in the file."""
    known = {}
    for path, own in indices.items():
        suffix = "@" + ".".join(map(str, path)) if path else ""
        known |= {f"{letter}{k}{suffix}": place for k, place in enumerate(own)}
    return np.array([known[name] for name in names], int)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("seed", range(12))
def test_nested_problems_with_both_kinds_of_linking(shared_path, comm, monkeypatch, seed):
    monkeypatch.setattr(export, "_LINES_PER_PIECE", 7)
    monkeypatch.setattr(export, "_BYTES_PER_MESSAGE", 500)
    root = random_tree(seed, [[4], [2, 3], [2, 2, 2]][seed % 3], quadratic=seed >= 4)
    whole, maximize = assemble(root), seed % 5 == 0
    model = through_highs(root.problem(maximize=maximize)._distribute(comm), shared_path).getModel()
    lp, a, q = model.lp_, model.lp_.a_matrix_, model.hessian_
    x, y = places(lp.col_names_, whole.columns, "x"), places(lp.row_names_, whole.rows, "c")
    assert sorted(x) == list(range(len(whole.cost)))
    assert sorted(y) == list(np.flatnonzero(np.isfinite([whole.row_lower, whole.row_upper]).any(0)))
    assert (lp.sense_ == highspy.ObjSense.kMaximize) == maximize
    hessian = np.zeros((len(x), len(x)))
    if q.dim_:
        hessian = sparse.csc_matrix((q.value_, q.index_, q.start_), hessian.shape).toarray()
    for found, expected in (
        (lp.offset_, whole.constant),
        (lp.col_cost_, whole.cost[x]),
        ([lp.col_lower_, lp.col_upper_], [whole.lower[x], whole.upper[x]]),
        ([lp.row_lower_, lp.row_upper_], [whole.row_lower[y], whole.row_upper[y]]),
        (
            sparse.csc_matrix((a.value_, a.index_, a.start_), (len(y), len(x))).toarray(),
            whole.matrix[y][:, x],
        ),
        (hessian, np.tril(whole.hessian[x][:, x])),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-13, atol=1e-13)


@pytest.mark.ranks(1, 2)
def test_terms_of_several_blocks_at_one_place_add_up(shared_path, comm):
    root = Block([1.0], matrix=[[1.0]], row_lower=7.0)
    block = Block([9.0], coupling=[[1.0]], contribution=[[1.0]])
    batches = Problem(root, [block] * 3)._distribute(comm).batches
    term = Entries(np.array([1]), np.array([1]), Values(np.array([2.0])))
    batches = [
        replace(b, matrix=Entries.joined([b.matrix, term])) if b.depth else b for b in batches
    ]
    highs = through_highs(Tree(batches, comm), shared_path)
    highs.run()
    assert highs.getInfo().objective_function_value == pytest.approx(7.0 / (1 + 3 * 2))


@pytest.mark.ranks(1, 2)
def test_names_are_kept_where_they_can_be(shared_path, comm):
    def written(*names):
        blocks = [Block(np.ones(len(own)), variable_names=own) for own in names]
        tree = Problem(blocks[0], blocks[1:])._distribute(comm)
        return through_highs(tree, shared_path).getLp().col_names_

    assert written(["a{0}", "b c", "b_c"], ["d@1"], ["$e"]) == ["a{0}", "b_c", "b_c#2", "d@1", "_e"]
    comm.any(False)
    assert written(["a@0"], ["a"], ["a", "b"]) == ["a_0", "a@0", "a@1", "b@1"]


@pytest.mark.ranks(1, 3)
def test_a_failure_to_write_reaches_every_rank(shared_path, comm):
    tree = Problem(Block([1.0]), [Block([1.0])] * 3)._distribute(comm)
    with pytest.raises(InputError, match="cannot be written"):
        write_mps(tree, shared_path / "missing" / "out.mps")
    crossed = Block([1.0], matrix=[[1.0]], row_lower=2.0, row_upper=1.0)
    with pytest.raises(InputError, match="cross"):
        write_mps(
            Problem(Block(), [Block([1.0]), crossed])._distribute(comm), shared_path / "out.mps"
        )
    assert not list(shared_path.iterdir())


@pytest.mark.ranks(2)
@pytest.mark.filterwarnings("ignore::thevopt.InputWarning")
@pytest.mark.parametrize("name", ["fxm3-6", "pltexpb3-6", "dakota", "wati-10-16", "assets-small"])
def test_highs_solves_deterministic_equivalents_to_the_published_optima(
    shared_path, comm, reference, name
):
    row = reference(name)
    highs = through_highs(read_smps(row.files, comm, **row.options)._distribute(comm), shared_path)
    if comm.rank == 0:
        highs.run()
        assert highs.getInfo().objective_function_value == pytest.approx(row.objective, rel=1e-7)
