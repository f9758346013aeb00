"""Which nodes a tree has, which rank gets them, and how they are sampled."""

import itertools
import random

import numpy as np
import pytest
from scipy import stats

from mpi_tests.models.smps_cases import THREE, blocks, column, write
from thevopt.errors import InputError
from thevopt.models.scenario_example import write_example
from thevopt.models.scenarios import read_smps
from thevopt.parallel.comm import Communicator

PRODUCT = """\
INDEP DISCRETE
 B DEMAND 1 T2 0.25
 B DEMAND 2 T2 0.75
 B LATER 5 T3 0.5
 B LATER 6 T3 0.3
 B LATER 7 T3 0.2
 RUSH COST 8 T3 0.1
 RUSH COST 9 T3 0.9"""
LISTED = """\
SCENARIOS DISCRETE
 SC A ROOT 0.1 T1
 B DEMAND 1 LATER 5
 SC B A 0.6 T2
 B DEMAND 2
 SC C A 0.3 T3
 B LATER 6"""


def without_ranks(found):
    return {path: {**numbers, "rank": None} for path, numbers in found.items()}


@pytest.mark.ranks(1, 2, 3)
def test_independent_factors_multiply_and_all_ranks_get_leaves(shared_path, comm):
    found = blocks(write(shared_path, comm, PRODUCT, THREE), comm)
    factors = {1: 0.25, 2: 0.75}, {5: 0.5, 6: 0.3, 7: 0.2}, {8: 0.1, 9: 0.9}
    outcomes = list(itertools.product(*factors))
    leaves = [path for path in found if len(path) == 2]
    assert outcomes == [
        (found[p[:1]]["DEMAND"][0], found[p]["LATER"][0], found[p]["RUSH", "COST"]) for p in leaves
    ]
    chances = [np.prod(list(map(dict.get, factors, outcome))) for outcome in outcomes]
    assert column(found, "weight", 2) == pytest.approx(chances)
    assert column(found, "weight", 1) == [0.25, 0.75]
    assert column(found, "rank", 2) == [k * comm.size // 12 for k in range(12)]
    assert [found[p]["rank"] for p in [(), (0,), (1,)]] == [0, 0, found[1, 0]["rank"]]


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("seed", range(8))
def test_listed_scenarios_inherit_from_their_parents(shared_path, comm, seed):
    rng, count = random.Random(seed), 16
    lines = ["SCENARIOS DISCRETE"]
    data = {"ROOT": {"DEMAND": 3, "STOCK": 0, "LATER": 4}}
    middle = {"ROOT": "ROOT"}
    for name in (f"S{k}" for k in range(count)):
        parent = rng.choice([list(data)[-1], rng.choice(list(data))])
        period = rng.choice(["T2", "T3"])
        rows = ["LATER", "DEMAND", "STOCK"] if period == "T2" else ["LATER"]
        changes = {row: rng.randint(10, 99) for row in rows if rng.random() < 0.4}
        lines += [f" SC {name} {parent} {1 / count} {period}"]
        lines += [f" B {row} {value}" for row, value in changes.items()]
        data[name] = data[parent] | changes
        middle[name] = name if period == "T2" else middle[parent]
    del data["ROOT"], middle["ROOT"]

    found = blocks(write(shared_path, comm, "\n".join(lines), THREE), comm)
    paths = {numbers["name"]: path for path, numbers in found.items() if len(path) == 2}
    assert paths.keys() == data.keys()
    for name, path in paths.items():
        seen = found[path[:1]] | found[path]
        assert {row: seen[row][0] for row in data[name]} == data[name]
        family = {other for other in data if middle[other] == middle[name]}
        assert {other for other in data if paths[other][0] == path[0]} == family
        assert found[path[:1]]["weight"] == len(family) / count


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize(
    "stoch", [PRODUCT, LISTED, "INDEP NORMAL\n B DEMAND 3 4\n B LATER 1 1"], ids=range(3)
)
@pytest.mark.parametrize("sample", [1, 11])
def test_a_sample_is_the_same_at_any_rank_count(shared_path, comm, stoch, sample):
    paths = write(shared_path, comm, stoch, THREE)
    found = blocks(paths, comm, sample=sample, seed=5)
    assert without_ranks(found) == without_ranks(
        blocks(paths, Communicator(), sample=sample, seed=5)
    )
    assert [len(column(found, "weight", depth)) for depth in (1, 2)] == [round(sample**0.5), sample]
    for path, numbers in found.items():
        below = [found[other]["weight"] for other in found if other and other[:-1] == path]
        assert len(path) == 2 or sum(below) == pytest.approx(numbers["weight"])
    if sample > 1:
        assert without_ranks(found) != without_ranks(blocks(paths, comm, sample=sample, seed=6))


def leaves(paths, comm, **options):
    return read_smps(paths, comm, **options)._distribute(comm).batches[-1]


@pytest.mark.parametrize(
    ("law", "first", "second", "expected"),
    [
        ("NORMAL", 3, 4, stats.norm(3, 2)),
        ("UNIFORM", 1, 4, stats.uniform(1, 3)),
        ("LOGNORM", 1, 0.25, stats.lognorm(0.5, scale=np.e)),
        ("GAMMA", 2, 3, stats.gamma(3, scale=2)),
        ("BETA", 2, 5, stats.beta(2, 5)),
    ],
)
def test_continuous_draws_follow_their_law_independently(
    shared_path, comm, law, first, second, expected
):
    stoch = f"INDEP {law}\n B DEMAND {first} T2 {second}\n B LATER {first} {second}"
    demand, _, later = (
        leaves(write(shared_path, comm, stoch), comm, sample=20_000).row_lower.rows().T
    )
    assert stats.kstest(demand, expected.cdf).statistic < 0.015
    assert abs(stats.spearmanr(demand, later)[0]) < 0.03
    assert abs(stats.spearmanr(demand[1:], later[:-1])[0]) < 0.03


@pytest.mark.parametrize(
    ("stoch", "expected"),
    [(PRODUCT, {5: 0.5, 6: 0.3, 7: 0.2}), (LISTED, {5: 0.7, 6: 0.3})],
    ids=range(2),
)
def test_discrete_draws_follow_their_probabilities(shared_path, comm, stoch, expected):
    batch = leaves(write(shared_path, comm, stoch, THREE), comm, sample=1_000_000)
    later = batch.row_lower.rows()[:, 0]
    shares = {value: batch.weights[later == value].sum() for value in np.unique(later)}
    assert shares == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("sample", [0, -1, 2.5, 2**40])
def test_a_sample_needs_a_sensible_size(shared_path, comm, sample):
    with pytest.raises(InputError, match="--sample must be"):
        read_smps(write(shared_path, comm, PRODUCT, THREE), comm, sample=sample)


def test_only_what_varies_is_stored_for_each_scenario(reference, comm):
    batch = leaves(reference("stormg2-1000").files, comm)
    parts = batch.cost, batch.lower, batch.upper, batch.matrix.values
    assert (batch.count, batch.variables, batch.constraints) == (1000, 1259, 528)
    assert sum(part.table.size for part in parts) == 0
    assert 0 < batch.row_lower.table.shape[1] <= 118


@pytest.mark.parametrize(("scenarios", "stages"), [(1, 2), (97, 2), (1000, 2), (360, 4)])
def test_the_example_has_the_size_asked_for(shared_path, comm, scenarios, stages):
    batch = leaves(write_example(shared_path / "plant", scenarios, stages, regions=3), comm)
    assert (batch.count, batch.depth) == (scenarios, stages - 1)
    assert batch.weights.sum() == pytest.approx(1.0)
