import csv
import io
import os

import pytest

import thevopt
from mpi_tests.harness.command import run_python
from mpi_tests.harness.problems import newsvendor, newsvendor_optimum
from thevopt.models.scenario_example import write_example


def test_nothing_is_loaded_before_it_is_needed(plant):
    script = """
import sys
def loaded():
    return sorted({"numpy", "scipy", "mpi4py", "petsc4py", "highspy"} & sys.modules.keys())
import thevopt, thevopt.cli.main
thevopt.cli.main.parse(["solve", "file"])
print(loaded())
print(thevopt.solve(thevopt.read(*sys.argv[1:])).status, loaded())
"""
    assert run_python("-c", script, *plant.files).stdout == "[]\noptimal ['numpy']\n"


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("count", [2, 7])
def test_a_result_is_in_the_users_sense_on_every_rank(comm, maximize, count):
    result = thevopt.solve(newsvendor(count, maximize))
    order, cost = newsvendor_optimum(count)
    sign = -1 if maximize else 1
    assert (result.status, result.blocks, result.ranks) == ("optimal", count, comm.size)
    assert result.objective == pytest.approx(sign * cost)
    assert result.root.values == pytest.approx([order], abs=1e-5)
    # One more unit in every scenario's stock is worth what a unit costs.
    assert comm.sum(sum(b.duals.sum() for b in result.local_blocks())) == pytest.approx(-sign, 1e-5)
    assert len(result.peak_memory_mb) == comm.size
    assert result.seconds["total"] >= result.seconds["solve"] >= result.seconds["factoring"]


@pytest.mark.ranks(3)
def test_groups_of_ranks_solve_different_problems(comm):
    group = comm.mpi.Split(comm.rank % 2)
    count = 4 + comm.rank % 2
    result = thevopt.solve(newsvendor(count), comm=group)
    assert result.ranks == group.Get_size()
    assert result.objective == pytest.approx(newsvendor_optimum(count)[1])
    group.Free()


@pytest.mark.ranks(2)
def test_a_file_can_be_solved_on_other_ranks_than_read_it(comm, shared_path):
    from mpi4py import MPI

    files = comm.share(write_example(shared_path / "p", 6) if comm.rank == 0 else None)
    problem = thevopt.read(*files)
    together, alone = thevopt.solve(problem), thevopt.solve(problem, comm=MPI.COMM_SELF)
    assert (together.ranks, alone.ranks) == (2, 1)
    assert alone.objective == pytest.approx(together.objective)


@pytest.mark.ranks(1, 3)
@pytest.mark.parametrize("status", ["iteration_limit", "time_limit", "interrupted"])
def test_a_stop_that_one_rank_sees_gives_all_the_same_point(comm, status):
    last = comm.rank == comm.size - 1
    options = {
        "iteration_limit": {"max_iterations": 2},
        "time_limit": {"time_limit": 0.0 if last else 1e6},
        "interrupted": {"callback": lambda iteration: last and iteration.number == 2},
    }[status]
    result = thevopt.solve(newsvendor(7), **options)
    assert len(set(comm.allgather((result.status, result.objective, result.iterations)))) == 1
    assert result.status == status
    assert result.root.values[0] > 0.0
    assert 1e-8 < max(result.gap, result.primal_residual, result.dual_residual) < float("inf")


@pytest.mark.ranks(2)
def test_only_rank_0_writes_the_log(comm):
    stream = io.StringIO()
    result = thevopt.solve(newsvendor(4), log=stream)
    numbers = [line.split()[0] for line in stream.getvalue().splitlines() if line.endswith("s")]
    expected = list(map(str, range(result.iterations + 1))) if comm.rank == 0 else []
    assert [number for number in numbers if number.isdigit()] == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 1e-6}, "no option 'tolerance'"),
        ({"max_iteration": 3}, "did you mean 'max_iterations'"),
        ({"method": "interior_point"}, "did you mean 'interior-point'"),
        ({"tol": 0}, "--tol must be a number above 0"),
        ({"tol": float("nan")}, "--tol must be"),
        ({"tol": "1e-6"}, "--tol must be"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"time_limit": -1}, "from 0 up"),
        ({"momentum": True}, "belongs to --method prox"),
        ({"kkt": "thevenin", "preconditioner": "schur"}, "no --preconditioner"),
        ({"method": "prox", "kkt": "gmres"}, "belongs to --method interior-point"),
        ({"method": "dual", "master": "bisection", "step": 1}, "belongs to --master subgradient"),
        ({"checkpoint_every": 5}, "needs --checkpoint DIR"),
        ({"method": "prox", "resistance": "thevnin"}, "or a number .did you mean 'thevenin'"),
        ({"method": "prox", "momentum": "no"}, "True or False"),
        ({"resume": 3}, "a folder's path"),
        ({"callback": 3}, "a function"),
        ({"log": "solve.log"}, "an open text stream"),
        ({"comm": "world"}, "mpi4py intracommunicator"),
        ({"start": [1.0]}, "Result of an earlier solve"),
        ({"evaluate": True}, "two-stage"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(thevopt.InputError, match=message):
        thevopt.solve(newsvendor(2), **options)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"root": [thevopt.Block()]}, "the blocks come second"),
        ({"count": 2.0}, "a whole number"),
        ({"maximize": "no"}, "True or False"),
        ({"work": [1, float("inf")]}, "2 finite numbers"),
        ({"work": "ab"}, "2 finite numbers"),
    ],
)
def test_bad_problems_are_refused(arguments, message):
    with pytest.raises(thevopt.InputError, match=message):
        thevopt.Problem(**{"blocks": lambda _: thevopt.Block(), "count": 2, **arguments})


def test_a_word_does_not_switch_a_reading_option_on(plant):
    with pytest.raises(thevopt.InputError, match="maximize must be True or False"):
        thevopt.read(*plant.files, maximize="no")


@pytest.mark.parametrize("option", ["--solution", "--report"])
def test_an_input_that_was_not_named_is_not_overwritten(call, tmp_path, option):
    core, _, stoch = write_example(tmp_path / "p", 2)
    before = core.read_bytes()
    assert call("solve", stoch, option, core).returncode == 2
    assert core.read_bytes() == before


@pytest.mark.ranks(1, 3)
def test_the_solution_file_has_every_block_in_order(comm, shared_path):
    result = thevopt.solve(newsvendor(7))
    thevopt.write_solution(result, shared_path / "out.csv")
    with open(shared_path / "out.csv", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert list(rows[0]) == ["kind", "block", "name", "value", "dual"]
    assert (rows[0]["name"], float(rows[0]["value"])) == ("order", result.root.values[0])
    sold = {row["block"]: float(row["value"]) for row in rows if row["name"] == "sold"}
    assert list(sold) == list("0123456")
    assert list(sold.values()) == pytest.approx([1, 2, 3, 4, 5, 5, 5], abs=1e-5)
    assert sum(row["kind"] == "constraint" for row in rows) == 7


@pytest.mark.ranks(1, 3)
def test_a_solution_that_cannot_be_written_fails_on_all_ranks(comm, shared_path):
    result = thevopt.solve(newsvendor(7))
    with pytest.raises(thevopt.InputError, match="no such file"):
        thevopt.write_solution(result, shared_path / "absent" / "out.csv")
    with pytest.raises(thevopt.InputError, match="no space left"):
        thevopt.write_solution(result, "/dev/full")
    with pytest.raises(thevopt.InputError, match=r"written as \.csv, not \.m"):
        thevopt.write_solution(result, shared_path / "out.m")
    assert os.listdir(shared_path) == []
