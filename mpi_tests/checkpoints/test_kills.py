"""Real jobs, ended by real signals."""

import contextlib
import json
import os
import random
import re
import signal
import sys
import time
from pathlib import Path

import pytest

from mpi_tests.harness.command import CHECKOUT, finish, start_python, stop
from thevopt.parallel.launch import descendants

TRIALS = [pytest.param(seed, marks=[pytest.mark.long] * (seed >= 2)) for seed in range(50)]
END_SECONDS = 10


@pytest.fixture(scope="module")
def large(reference):
    """A problem that is still being solved when the test has found its ranks."""
    return reference("stormg2-125")


def wait_for_iteration(job, number):
    for line in job.stderr:
        if line.split()[:1] == [str(number)]:
            return
    pytest.fail(f"the job ended before iteration {number}")


def running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] not in "ZX"
    except OSError:
        return False


def all_end(processes, deadline):
    while any(map(running, processes)) and time.monotonic() < deadline:
        time.sleep(0.02)
    return not any(map(running, processes))


def freeze_inside_a_checkpoint(rank, folder):
    """Stop a rank at a moment when a new checkpoint is begun and the old one is still there."""
    while running(rank):
        if len(list(folder.glob("iterate-*"))) > 1:
            os.kill(rank, signal.SIGSTOP)
            time.sleep(0.05)
            if len(list(folder.glob("iterate-*"))) > 1:
                return
            os.kill(rank, signal.SIGCONT)
    pytest.fail("the job ended with no checkpoint caught half written")


@pytest.fixture
def start(large, tmp_path):
    """Start a job that saves at every iteration, and return it with its processes and ranks."""
    jobs = []

    def started(ranks, iteration):
        words = ["solve", *large.files, "-n", ranks, "--json", "--checkpoint", tmp_path]
        jobs.append(job := start_python("-m", "thevopt", *words, "--checkpoint-every", 0))
        wait_for_iteration(job, iteration)
        family, python = descendants(job.pid), os.path.realpath(sys.executable)
        return job, family, [p for p in family if os.path.realpath(f"/proc/{p}/exe") == python]

    yield started
    for job in jobs:
        stop(job)


@pytest.mark.parametrize("seed", TRIALS)
def test_a_killed_rank_ends_the_job_and_loses_nothing(run, start, large, tmp_path, seed):
    draw = random.Random(seed)
    before, after = draw.choice([(2, 1), (2, 3), (3, 1), (3, 2)])
    job, family, ranks = start(before, draw.randint(1, 10))
    victim = draw.choice(ranks)
    if seed % 2:
        freeze_inside_a_checkpoint(victim, tmp_path)
    else:
        time.sleep(draw.uniform(0.0, 0.05))
    os.kill(victim, signal.SIGKILL)
    deadline = time.monotonic() + END_SECONDS
    killed = finish(job, END_SECONDS)
    assert killed.returncode == 3
    assert "signal 9" in killed.stderr
    assert all_end(family, deadline)

    folders = ["--resume", tmp_path, "--checkpoint", tmp_path, "--checkpoint-every", 0]
    result = run("solve", *large.files, "-n", after, "--json", *folders).json
    assert result["checkpoint"]["resumed_at"] is not None
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(large.objective))
    assert len(os.listdir(tmp_path)) == 2


def test_ctrl_c_returns_the_best_point(start):
    job, _, ranks = start(2, 2)
    # A frozen rank holds the solve until the signal has been passed on.
    os.kill(ranks[0], signal.SIGSTOP)
    os.killpg(job.pid, signal.SIGINT)
    time.sleep(0.3)
    os.kill(ranks[0], signal.SIGCONT)
    done = finish(job)
    assert (done.returncode, done.json["status"]) == (1, "interrupted")
    assert done.json["objective"] > 0.0
    assert done.json["checkpoint"]["saved_at"] >= 2


def test_ctrl_c_at_mpirun_returns_the_best_point(plant):
    # Open MPI waits this long before it passes SIGTERM on, and again before it kills.
    env = {"OMPI_MCA_odls_base_sigkill_timeout": "2", "THEVOPT_TEST_PAUSE": "0.5"}
    words = ["-m", "mpi_tests.harness.slowed", "solve", *plant.files, "--json"]
    job = start_python(*words, ranks=2, env=env, cwd=CHECKOUT)
    wait_for_iteration(job, 0)
    job.send_signal(signal.SIGINT)
    # MPICH's launcher writes to standard output too.
    result = json.loads(re.search(r"\{.*\}", finish(job).stdout)[0])
    assert result["status"] == "interrupted"
    assert result["objective"] > 0.0


def test_no_rank_outlives_the_command(start):
    job, family, ranks = start(2, 1)
    os.kill(ranks[0], signal.SIGSTOP)
    job.kill()
    time.sleep(0.3)
    with contextlib.suppress(ProcessLookupError):
        os.kill(ranks[0], signal.SIGCONT)
    assert all_end(family, time.monotonic() + END_SECONDS)
    assert "optimal" not in job.stdout.read()
