"""Ranks read a stoch file together, and refuse a tree that cannot fit before they build it."""

import gzip
import re
import tracemalloc

import pytest

import thevopt
from mpi_tests.models.smps_cases import blocks, column, write
from thevopt.formats.smps_targets import TargetNames
from thevopt.parallel.comm import Communicator

COUNT = 60
HEADS = {"SCENARIOS": " SC S{k} ROOT {p} T2", "BLOCKS": " BL D T2 {p}"}


def listed(folder, comm, kind, packed, last=COUNT - 1):
    """Write scenarios in which scenario k has a demand of k, and the last one `last`."""
    lines = [f"{kind} DISCRETE"]
    for k, demand in enumerate([*range(COUNT - 1), last]):
        lines += [HEADS[kind].format(k=k, p=1 / COUNT), f" B DEMAND {demand}", f" B LATER {-k}"]
    paths = write(folder, comm, "\n".join(lines))
    if packed and comm.rank == 0:
        paths[2].write_bytes(gzip.compress(paths[2].read_bytes()))
    comm.any(False)
    return paths


@pytest.mark.ranks(3)
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", HEADS)
def test_each_value_is_parsed_by_one_rank(shared_path, comm, monkeypatch, kind, packed):
    parse, parsed = TargetNames.values, []

    def counting(names, cards, targets):
        parsed.append(len(cards))
        return parse(names, cards, targets)

    monkeypatch.setattr(TargetNames, "values", counting)
    found = blocks(listed(shared_path, comm, kind, packed), comm)
    assert [low for low, _ in column(found, "DEMAND")] == list(range(COUNT))
    assert [-low for low, _ in column(found, "LATER")] == list(range(COUNT))
    assert comm.sum(sum(parsed)) == 2 * COUNT
    assert sum(parsed) == pytest.approx(2 * COUNT / comm.size, rel=0.15)


@pytest.mark.ranks(2, 3)
@pytest.mark.parametrize("packed", [False, True])
def test_a_mistake_in_the_last_share_has_its_line_in_the_file(shared_path, comm, packed):
    paths = listed(shared_path, comm, "SCENARIOS", packed, last="many")
    with pytest.raises(thevopt.InputError, match=f"sto:{3 * COUNT + 1}: 'many' is not a number"):
        thevopt.read(*paths)


@pytest.mark.ranks(2)
def test_a_problem_can_be_built_on_other_ranks_than_those_that_read_it(shared_path, comm):
    problem = thevopt.read(*listed(shared_path, comm, "SCENARIOS", packed=False))
    leaves = problem._distribute(Communicator()).batches[-1]
    assert leaves.row_lower.rows()[:, 0].tolist() == list(range(COUNT))


@pytest.mark.ranks(1, 2)
@pytest.mark.parametrize(("sample", "limit"), [(2 * 10**9, None), (10**7, 1000)])
def test_a_tree_that_cannot_fit_is_refused_before_it_is_built(shared_path, comm, sample, limit):
    paths = write(shared_path, comm, "INDEP UNIFORM\n B DEMAND 0 9")
    problem = thevopt.read(*paths, sample=sample)
    tracemalloc.start()
    try:
        with pytest.raises(thevopt.InputError, match="such nodes would do, or --sample") as refusal:
            thevopt.solve(problem, memory_limit=limit)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
    megabytes = float(re.search(r"about ([\d,]+) MB", str(refusal.value))[1].replace(",", ""))
    # A scenario has six unknowns, and a method some tens of vectors.
    assert 10 < megabytes * 2**20 / (8 * 6 * sample) < 60
