import csv
import math
import os

import pytest

from thevopt.scaling import model
from thevopt.scaling.points import Point


def machine(blocks, ranks, cores=64):
    """A run on an imagined machine whose costs are known."""
    share = 1000 * math.ceil(blocks / ranks)
    master = 30 * 2e-3
    solve = 30 * (1e-7 * share + 1e-4 * math.log2(ranks)) + master
    return Point(
        *(blocks, ranks, cores, ranks > cores, "optimal", 0.0, 1000 * blocks, blocks, 30),
        *(solve + 0.2 + 1e-7 * share, solve, 0.0, 0.0, master, 0.0, 1.0, 50 + 3e-4 * share),
    )


RUNS = [machine(blocks, ranks) for blocks in (100, 400, 1600) for ranks in (1, 2, 4, 8)]


@pytest.mark.parametrize(("blocks", "ranks"), [(50_000, 1), (50_000, 512), (300, 4096)])
def test_the_model_predicts_sizes_and_ranks_that_it_has_not_seen(blocks, ranks):
    fitted, truth = model.CostModel(RUNS), machine(blocks, ranks)
    shape = model.Shape(truth.unknowns, blocks, ranks)
    assert fitted.seconds(shape) == pytest.approx(truth.total, rel=0.02)
    assert fitted.memory_mb(shape) == pytest.approx(truth.memory_mb, rel=0.02)


def test_the_recommendation_is_the_last_efficient_rank_count():
    predictions = model.CostModel(RUNS).sweep(RUNS[-1], weak=False)
    efficient = [
        p.ranks
        for p in predictions
        if machine(1600, 1).total / machine(1600, p.ranks).total >= 0.7 * p.ranks
    ]
    assert predictions[-1].ranks == 4096
    assert model.recommended_ranks(predictions) == max(efficient) == 8


def test_the_check_holds_out_the_largest_size():
    checks = model.held_out(RUNS)
    assert {check.unknowns for check in checks} == {1_600_000}
    assert [c.predicted_seconds for c in checks] == pytest.approx([c.seconds for c in checks], 0.02)


def test_oversubscribed_runs_teach_the_model_nothing():
    assert model.usable([machine(100, 1, cores=1), machine(100, 2, cores=1)]) == []


def test_a_weak_study_is_written_marked_and_resumed(call, tmp_path):
    cores = os.sched_getaffinity(0)
    words = ["scale", "--generate", "--weak", "--sizes", 4, "-o", tmp_path / "a study", "--json"]
    os.sched_setaffinity(0, {min(cores)})
    try:
        call(*words, "--ranks", 1)
        done = call(*words, "--ranks", 1, 2)
    finally:
        os.sched_setaffinity(0, cores)
    assert done.returncode == 0
    assert "ranks-1" not in done.stderr
    assert "oversubscribed: 1 cores" in done.stderr
    assert "prediction" not in done.json
    with open(tmp_path / "a study" / "measured.csv") as table:
        one, two = csv.DictReader(table)
    assert [(row["blocks"], row["oversubscribed"]) for row in (one, two)] == [
        ("4", "False"),
        ("8", "True"),
    ]
    assert float(two["efficiency"]) == pytest.approx(float(one["solve"]) / float(two["solve"]))
    assert float(two["factoring"]) > 0.0
    assert (tmp_path / "a study" / "measured.png").read_bytes().startswith(b"\x89PNG")
    assert "holds another study" in call(*words, "--tol", "1e-6").stderr
    (tmp_path / "a study" / "study.json").write_text('{"version": 2}')
    assert "has version 2, and this thevopt reads version 1" in call(*words).stderr


def test_an_input_error_ends_a_study_at_once(call, tmp_path):
    done = call("scale", tmp_path / "absent.mps", "--ranks", 1, 2, "-o", tmp_path)
    assert (done.returncode, done.stderr.count("absent.mps: cannot be read")) == (2, 1)
