import errno
import json
import os
import shutil
import signal
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import thevopt
from mpi_tests.harness.problems import newsvendor, newsvendor_optimum
from mpi_tests.problem.random_trees import random_tree
from thevopt.checkpoints import files
from thevopt.checkpoints.fingerprint import fingerprint
from thevopt.checkpoints.store import FolderStore
from thevopt.models.scenario_example import write_example
from thevopt.parallel.comm import Communicator
from thevopt.presolve import trees
from thevopt.problem.options import Options
from thevopt.problem.state import State
from thevopt.problem.tree import Tree

ALONE = Communicator()
OPTIMUM = pytest.approx(newsvendor_optimum(7)[1])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def marked(tree):
    """Give every block rows that only its path decides."""
    codes = [batch.paths @ 100.0 ** np.arange(batch.depth) + batch.depth for batch in tree.batches]
    rows = [c[:, None] + np.arange(b.size) / 64 for c, b in zip(codes, tree.batches, strict=True)]
    return {"rows": rows, "empty": [np.zeros((batch.count, 0)) for batch in tree.batches]}


@pytest.mark.ranks(3)
@pytest.mark.parametrize("seed", range(4))
def test_a_nested_state_moves_between_rank_counts(comm, shared_path, seed):
    problem = random_tree(seed).problem()
    options = Options(checkpoint=shared_path, resume=shared_path)
    for step, ranks in enumerate([comm, ALONE, comm]):
        if ranks is comm or comm.rank == 0:
            with closing(problem._distribute(ranks)) as tree:
                store = FolderStore(options, ranks, print)
                saved = store.load(tree)
                store.save(tree, State(marked(tree), {"mu": step}), step + 10)
                if step:
                    assert (saved.iteration, saved.shared) == (step + 9, {"mu": step - 1})
                    np.testing.assert_equal(saved.blocks, marked(tree))
        comm.any(False)
    assert len(os.listdir(shared_path)) == 2


@pytest.mark.ranks(3)
def test_the_fingerprint_sees_the_data_and_not_the_ranks(comm, shared_path):
    paths = comm.share(write_example(shared_path / "p", 12, stages=3) if comm.rank == 0 else None)
    with closing(thevopt.read(*paths)._distribute(comm)) as spread:
        whole = thevopt.read(*paths, comm=ALONE)._distribute(ALONE)
        assert fingerprint(spread) == fingerprint(whole)
    *upper, leaves = whole.batches
    variants = [
        replace(leaves, weights=leaves.weights * 1.001),
        replace(leaves, cost=leaves.cost.scaled(1.001)),
        replace(leaves, paths=leaves.paths[::-1]),
        replace(leaves, row_lower=leaves.row_upper, row_upper=leaves.row_lower),
        replace(leaves, matrix=leaves.matrix.take(np.arange(1, len(leaves.matrix)))),
    ]
    prints = {fingerprint(Tree([*upper, each], ALONE)) for each in [leaves, *variants]}
    assert len(prints) == 6


@pytest.mark.ranks(2)
@pytest.mark.parametrize("method", ["interior-point", "primal", "dual", "prox", "rosen"])
def test_every_method_resumes_on_another_rank_count(comm, shared_path, method):
    first = thevopt.solve(newsvendor(7), method=method, checkpoint=shared_path, max_iterations=2)
    assert (first.status, first.details["checkpoint"]["saved_at"]) == ("iteration_limit", 2)
    seen = []
    result = thevopt.solve(
        newsvendor(7),
        method=method,
        resume=shared_path,
        comm=ALONE,
        callback=lambda iteration: seen.append(iteration.number),
    )
    assert seen[0] in (2, 3)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(newsvendor_optimum(7)[1], rel=2e-4)


@pytest.mark.ranks(3)
@pytest.mark.parametrize("name", ["case14_ieee", "sc205"])
def test_blocks_that_suit_one_rank_count_resume_on_any(comm, shared_path, reference, name):
    row = reference(name)
    for step, ranks in enumerate([comm, ALONE, comm]):
        if ranks is comm or comm.rank == 0:
            problem = thevopt.read(*row.files, comm=ranks)
            limit = 2 + 2 * step if step < 2 else None
            folders = {"checkpoint": shared_path, "resume": shared_path}
            result = thevopt.solve(problem, max_iterations=limit, **folders)
            assert result.details["checkpoint"]["resumed_at"] == (2 * step or None)
        comm.any(False)
    assert (result.status, result.objective) == ("optimal", pytest.approx(row.objective, rel=1e-4))


@pytest.mark.ranks(2)
def test_a_checkpoint_does_not_depend_on_presolve(comm, shared_path, reference, monkeypatch):
    monkeypatch.setattr(trees, "LEAST_UNKNOWNS", 0)
    row = reference("stormg2-8")
    first = thevopt.solve(thevopt.read(*row.files), checkpoint=shared_path, max_iterations=16)
    assert first.details["presolved_variables"] < first.variables
    seen = []
    problem = thevopt.read(*row.files, comm=ALONE, presolve=comm.rank == 0)
    result = thevopt.solve(problem, resume=shared_path, callback=seen.append)
    assert ("presolved_variables" in result.details) == (comm.rank == 0)
    assert (seen[0].number, seen[0].figures["objective"]) == (
        16,
        pytest.approx(row.objective, rel=0.01),
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(row.objective))


@pytest.mark.ranks(2)
def test_signals_to_one_rank_save_and_stop_all(comm, shared_path):
    def send(iteration):
        number = {1: signal.SIGUSR1, 3: signal.SIGTERM}.get(iteration.number)
        if number and comm.rank == 1:
            signal.raise_signal(number)
        if iteration.number == 3:
            assert files.read_manifest(shared_path)["iteration"] == 1
            comm.any(False)

    result = thevopt.solve(newsvendor(7), checkpoint=shared_path, callback=send)
    assert (result.status, result.details["checkpoint"]["saved_at"]) == ("interrupted", 3)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.fixture
def saved(shared_path):
    thevopt.solve(newsvendor(7), checkpoint=shared_path / "saved", max_iterations=2)
    return shared_path / "saved"


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def rewrite(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


DAMAGE = {
    "flipped bit": (lambda manifest, shard: flip(shard), "damaged .its checksum is wrong"),
    "cut short": (lambda manifest, shard: os.truncate(shard, 100), "damaged"),
    "lost shard": (lambda manifest, shard: shard.unlink(), "damaged .no such file"),
    "cut manifest": (lambda manifest, shard: os.truncate(manifest, 50), "damaged .it is not JSON"),
    "edited": (lambda manifest, shard: rewrite(manifest, iteration=9), "damaged"),
    "newer": (lambda manifest, shard: rewrite(manifest, version=2), "has version 2"),
}


@pytest.mark.ranks(2)
@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_checkpoint_is_refused_and_left_alone(comm, saved, kind):
    damage, message = DAMAGE[kind]
    if comm.rank == 0:
        damage(saved / "checkpoint.json", next(saved.glob("*/rank-1.npz")))
    before = comm.share(contents(saved) if comm.rank == 0 else None)
    with pytest.raises(thevopt.InputError, match=message):
        thevopt.solve(newsvendor(7), resume=saved, checkpoint=saved)
    assert contents(saved) == before


@pytest.mark.parametrize("role", ["resume", "checkpoint"])
@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (newsvendor(8), {}, "another problem, with 8 variables .* not 9 variables"),
        (newsvendor(7, price=3.01), {}, "another problem, of the same size"),
        (newsvendor(7), {"method": "prox"}, "--method interior-point, not prox"),
    ],
)
def test_a_checkpoint_of_something_else_is_refused(saved, role, problem, options, message):
    before = contents(saved)
    with pytest.raises(thevopt.InputError, match=message):
        thevopt.solve(problem, **{role: saved}, **options)
    assert contents(saved) == before


@pytest.mark.ranks(2)
def test_a_full_disk_on_one_rank_keeps_the_last_checkpoint(comm, saved, monkeypatch):
    def fill(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = comm.share(contents(saved) if comm.rank == 0 else None)
    if comm.rank == 1:
        monkeypatch.setattr(os, "fsync", fill)
    with pytest.warns(thevopt.InputWarning, match="no space left on device; the last") as caught:
        result = thevopt.solve(newsvendor(7), resume=saved, checkpoint=saved, checkpoint_every=0)
    assert len({str(warning.message) for warning in caught}) == 1
    assert (result.objective, result.details["checkpoint"]["saved_at"]) == (OPTIMUM, None)
    assert contents(saved) == before


def test_folders_are_checked_before_the_solve(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(thevopt.InputError, match="holds no checkpoint"):
        thevopt.solve(newsvendor(7), resume=tmp_path)
    with pytest.raises(thevopt.InputError, match="is a file"):
        thevopt.solve(newsvendor(7), checkpoint=tmp_path / "notes.txt")
    result = thevopt.solve(newsvendor(7), resume=tmp_path, checkpoint=tmp_path, checkpoint_every=0)
    assert result.objective == OPTIMUM
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_a_stored_checkpoint_of_version_1_still_resumes(tmp_path):
    shutil.copytree(Path(__file__).with_name("version-1"), tmp_path / "old")
    result = thevopt.solve(newsvendor(7), resume=tmp_path / "old")
    assert (result.objective, result.details["checkpoint"]["resumed_at"]) == (OPTIMUM, 2)
