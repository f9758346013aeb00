"""What goes wrong between ranks in other solvers."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import thevopt
from mpi_tests.harness.command import CHECKOUT, run_python
from mpi_tests.harness.problems import newsvendor
from thevopt.parallel.launch import library
from thevopt.parallel.threads import THREAD_VARIABLES, fair_share, usable_cores

SCRIPT = """
import thevopt
from mpi_tests.harness.problems import newsvendor
from thevopt.parallel.world import communicator
last = communicator().rank == 2
"""
COMMAND = """
import sys, thevopt.cli.main, thevopt.methods.monitor as monitor
iteration = monitor.Monitor.iteration
def failing(self, *arguments, **figures):
    if self._comm.rank == 1:
        raise {error}("planted fault")
    return iteration(self, *arguments, **figures)
monitor.Monitor.iteration = failing
thevopt.cli.main.run()
"""


def run_script(text, *arguments, **options):
    return run_python("-c", text, *arguments, cwd=CHECKOUT, **options)


def test_a_mistake_in_a_file_is_printed_once(run, plant, tmp_path):
    core, time, stoch = plant.files
    lines = stoch.read_text().splitlines()
    lines[5] = lines[5].replace(lines[5].split()[1], "NOWHERE")
    (tmp_path / "bad.sto").write_text("\n".join(lines))
    done = run("solve", core, time, tmp_path / "bad.sto", "--json", "-q", ranks=3)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.startswith(f"thevopt: error: {tmp_path / 'bad.sto'}:6: ")
    assert done.stderr.count("\n") == 1


def test_a_usage_error_under_a_launcher_is_printed_once(run):
    for done in (run("solve", "--tol", ranks=3), run("solve", "--tol", "-n", 2)):
        assert (done.returncode, done.stderr.count("thevopt: error")) == (2, 1)


def test_the_command_loads_only_what_a_solve_needs_and_the_rest_on_demand(plant):
    script = """
import sys, thevopt.cli.main
assert thevopt.cli.main.main(sys.argv[1:]) == 0
assert not {"scipy", "petsc4py", "mpi4py", "numpy.fft", "numpy.polynomial"} & set(sys.modules)
import numpy
assert numpy.fft.fft([1.0, 1.0]).tolist() == [2.0, 0.0]
assert numpy.ma.masked_less([1.0, 3.0], 2.0).mean() == 3.0
"""
    done = run_script(script, "solve", *plant.files)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(("error", "code"), [("RuntimeError", 3), ("thevopt.InputError", 2)])
def test_a_failure_on_one_rank_ends_the_command(plant, error, code):
    done = run_script(COMMAND.format(error=error), "solve", *plant.files, ranks=2)
    assert (done.returncode, done.stderr.count("planted fault")) == (code, 1)
    assert ("internal error on rank 1" in done.stderr) == (code == 3)


def test_an_exception_in_one_ranks_callback_ends_the_script():
    script = SCRIPT + "thevopt.solve(newsvendor(7), callback=lambda it: last and 1 / 0)"
    done = run_script(script, ranks=3)
    assert (done.returncode, done.stderr.count("ZeroDivisionError")) == (3, 1)


def test_an_input_error_in_a_script_is_printed_once():
    done = run_script(SCRIPT + "thevopt.read('absent.mps')", ranks=3)
    assert (done.returncode, done.stderr.count("InputError: absent.mps")) == (2, 1)


@pytest.mark.ranks(3)
def test_one_ranks_bad_block_raises_on_all(comm):
    problem = thevopt.Problem(None, lambda i: thevopt.Block([np.nan if i == 5 else 1.0]), 6)
    with pytest.raises(thevopt.InputError, match=r"block 5: cost\[0\] is nan"):
        thevopt.solve(problem)


def test_a_launcher_of_another_mpi_is_explained(run, plant):
    """Such a launcher sets variables that the library ignores, so each process is a world."""
    names = ("PMI_SIZE", "PMI_RANK")
    if not library().open_mpi:
        names = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK")

    def copy(rank):
        return run("solve", *plant.files, env=dict(zip(names, ("2", str(rank)), strict=True)))

    with ThreadPoolExecutor() as pool:
        first, second = pool.map(copy, range(2))
    assert first.returncode == 2
    assert "started 2 processes, but mpi4py uses" in first.stderr
    assert first.stdout + second.stdout + second.stderr == ""


@pytest.mark.parametrize(
    ("node", "threads"),
    [
        ([range(8)] * 2, 4),
        ([range(8)] * 3, 2),
        ([range(2)] * 5, 1),
        ([range(4), range(4, 8)], 4),
        ([range(6)] * 3 + [range(6, 12)], 2),
    ],
)
def test_cores_are_divided_among_the_ranks_that_share_them(node, threads):
    assert fair_share(set(node[0]), [set(cores) for cores in node]) == threads


@pytest.mark.ranks(2)
@pytest.mark.parametrize("chosen", [False, True])
def test_a_solve_limits_blas_unless_the_user_has(comm, monkeypatch, chosen):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    if chosen:
        monkeypatch.setenv("OMP_NUM_THREADS", "3")

    def threads():
        return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}

    seen = set()
    with threadpool_limits(3):
        before = threads()
        thevopt.solve(newsvendor(3), callback=lambda _: seen.update(threads()))
        assert threads() == before
    assert seen == (before if chosen else {max(1, len(usable_cores()) // 2)})
    assert "OPENBLAS_NUM_THREADS" not in os.environ


@pytest.mark.ranks(3)
def test_repeated_solves_leak_no_memory_and_no_communicators(comm):
    def resident_mb():
        with open("/proc/self/statm") as status:
            return int(status.read().split()[1]) * os.sysconf("SC_PAGESIZE") / 2**20

    def next_handle():
        spare = comm.mpi.Dup()
        handle = spare.py2f()
        spare.Free()
        return handle

    marks = []
    for _ in range(2):
        for _ in range(10):
            thevopt.solve(newsvendor(5), max_iterations=1)
        marks.append((resident_mb(), next_handle()))
    assert marks[1][0] - marks[0][0] < 3.0
    assert marks[1][1] == marks[0][1]


@pytest.mark.ranks(1, 3)
def test_arrays_and_text_travel_in_rank_order(comm):
    counts = list(range(comm.size))
    whole = comm.gather_array(np.full(comm.rank, comm.rank), counts)
    assert whole.tolist() == ([1, 2, 2] if comm.size == 3 and comm.rank == 0 else [])
    assert comm.scatter_array(whole, counts).tolist() == [comm.rank] * comm.rank
    assert comm.hand_out(lambda rank: rank * 10) == comm.rank * 10
    text = "".join(comm.stream(f"{comm.rank}{letter}" for letter in "ab"))
    assert text == ("" if comm.rank else "0a0b1a1b2a2b"[: 4 * comm.size])


@pytest.mark.long
def test_64_ranks_give_the_same_optimum(run, plant):
    result = run("solve", *plant.files, "-n", 64, "--json", timeout=110).json
    assert (result["status"], result["ranks"]) == ("optimal", 64)
    assert result["objective"] == pytest.approx(plant.objective)
