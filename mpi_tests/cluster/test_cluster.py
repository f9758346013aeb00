"""The job scripts under a real SLURM, and solves between hosts. cluster.sh provides both."""

import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from mpi_tests.harness.command import CHECKOUT

pytestmark = [
    pytest.mark.cluster,
    pytest.mark.timeout(300),
    pytest.mark.skipif("THEVOPT_CLUSTER" not in os.environ, reason="run `make test-cluster`"),
]
HERE = Path(__file__).parent
UNFINISHED = ("PENDING", "RUNNING", "COMPLETING", "REQUEUED")
HOSTS = ["node1", "node2", "node3", "node4"]


def shell(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wait_until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, shell("squeue")
        time.sleep(0.2)


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    """Work in a folder with a space in its name, and leave no job behind."""
    (tmp_path / "my runs").mkdir()
    monkeypatch.chdir(tmp_path / "my runs")
    monkeypatch.setenv("THEVOPT", str(Path(sys.executable).with_name("thevopt")))
    monkeypatch.setenv("SLURM_MPI_TYPE", "pmix")
    # The hosts share this machine's cores, which MPI cannot know.
    monkeypatch.setenv("OMPI_MCA_mpi_yield_when_idle", "1")
    yield
    shell("scancel", "--partition=test")


class Job:
    """A script of job_scripts, submitted unchanged and as its comment says."""

    def __init__(self, script, options, *arguments):
        words = ["sbatch", "--parsable", *options.split(), CHECKOUT / "job_scripts" / script]
        site = shlex.quote(str(CHECKOUT / "job_scripts" / "site.sh"))
        self.id = shell("bash", "-c", f'source {site} && "$@"', "-", *words, *arguments).strip()
        self.folder = Path(f"thevopt-{script.removesuffix('.sbatch')}-{self.id}")

    def field(self, name):
        return re.search(rf"\b{name}=(\S+)", shell("scontrol", "show", "job", self.id))[1]

    def log(self):
        path = self.folder.with_suffix(".log")
        return path.read_text() if path.exists() else ""

    def wait(self, state="COMPLETED"):
        wait_until(lambda: self.field("JobState") not in UNFINISHED)
        assert self.field("JobState") == state, self.log()

    def wait_for_iteration(self, number):
        wait_until(lambda: re.search(rf"^ +{number} ", self.log(), re.MULTILINE), 60)

    def output(self, name="result.json"):
        self.wait()
        return json.loads((self.folder / name).read_text())


@pytest.fixture
def slow_down(monkeypatch):
    def install(seconds):
        command = shlex.join([sys.executable, str(CHECKOUT / "mpi_tests/harness/slowed.py")])
        Path("slowed").write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        Path("slowed").chmod(0o755)
        monkeypatch.setenv("THEVOPT", str(Path("slowed").resolve()))
        monkeypatch.setenv("THEVOPT_TEST_PAUSE", str(seconds))

    return install


def test_the_solve_job_runs_on_four_nodes(plant):
    job = Job("solve.sbatch", "--nodes=4", *plant.files)
    result = job.output()
    assert (result["ranks"], result["objective"]) == (4, pytest.approx(plant.objective))
    lines = (job.folder / "solution.csv").read_text().count("\n")
    assert lines == 1 + result["variables"] + result["constraints"]


@pytest.mark.parametrize(("tasks", "cores"), [(2, 1), (1, 2)])
def test_ranks_are_bound_to_their_own_cores_with_a_thread_for_each(monkeypatch, tasks, cores):
    if "task/affinity" not in shell("scontrol", "show", "config") or os.cpu_count() < 2:
        pytest.skip("binding needs all of the machine's cores, two or more, with one thread each")
    show = "print(json.dumps([list(os.sched_getaffinity(0)), os.environ['OPENBLAS_NUM_THREADS']]))"
    Path("show").write_text(f"#!{sys.executable}\nimport json, os\n{show}\n")
    Path("show").chmod(0o755)
    monkeypatch.setenv("THEVOPT", str(Path("show").resolve()))
    job = Job("solve.sbatch", f"--nodes=1 --ntasks={tasks} --cpus-per-task={cores}")
    job.wait()
    ranks = list(map(json.loads, (job.folder / "result.json").read_text().splitlines()))
    assert [(len(bound), int(threads)) for bound, threads in ranks] == [(cores, cores)] * tasks
    assert len({core for bound, _ in ranks for core in bound}) == tasks * cores


def test_a_job_with_bad_input_fails_with_one_message():
    job = Job("requeue.sbatch", "--nodes=2 --ntasks=2", "absent.mps")
    job.wait("FAILED")
    assert job.log().count("absent.mps: cannot be read") == 1
    assert job.field("Restarts") == "0"


@pytest.mark.parametrize("cause", ["signal", pytest.param("time limit", marks=pytest.mark.long)])
def test_a_job_that_runs_out_of_time_is_requeued_and_finishes(plant, slow_down, cause):
    limited = cause == "time limit"
    slow_down(5.0 if limited else 0.5)
    # SLURM looks at the clock every 30 s, so this signal comes 10 to 40 s before the limit.
    limit = "--time=1 --signal=TERM@10" if limited else ""
    job = Job("requeue.sbatch", f"--nodes=2 --ntasks=2 {limit}", *plant.files)
    if not limited:
        job.wait_for_iteration(2)
        shell("scancel", "--signal=TERM", f"{job.id}.0")
    result = job.output()
    assert job.field("Restarts") == "1"
    assert result["checkpoint"]["resumed_at"] > 0
    assert (result["status"], result["objective"]) == ("optimal", pytest.approx(plant.objective))


@pytest.mark.long
def test_a_cancelled_job_stays_cancelled_and_keeps_its_checkpoint(plant, slow_down):
    slow_down(0.5)
    job = Job("requeue.sbatch", "--nodes=2 --ntasks=2", *plant.files)
    job.wait_for_iteration(2)
    shell("scancel", job.id)
    job.wait("CANCELLED")
    assert (job.folder / "checkpoint" / "checkpoint.json").exists()


@pytest.mark.long
def test_a_killed_rank_ends_the_job(plant, slow_down):
    slow_down(1.0)
    job = Job("solve.sbatch", "--nodes=2 --ntasks=2", *plant.files)
    job.wait_for_iteration(1)
    # This is the cluster's own process namespace, and the job has the only ranks in it.
    ranks = [
        p for p in Path("/proc").glob("[0-9]*") if b"slowed.py" in (p / "cmdline").read_bytes()
    ]
    os.kill(int(ranks[-1].name), signal.SIGKILL)
    wait_until(lambda: not any(rank.exists() for rank in ranks), 10)
    job.wait("FAILED")


def test_the_strong_study_solves_one_problem_on_each_rank_count(plant):
    job = Job("strong.sbatch", "--nodes=3 --ntasks=3", *plant.files)
    points = job.output("scaling.json")["measured"]
    assert [point["ranks"] for point in points] == [1, 2, 3]
    assert [point["objective"] for point in points] == pytest.approx([plant.objective] * 3)


def test_the_weak_study_grows_with_the_ranks(plant):
    job = Job("weak.sbatch", "--nodes=2 --ntasks=2", *plant.files, "--sizes", 10)
    points = job.output("scaling.json")["measured"]
    assert [(point["blocks"], point["status"]) for point in points] == [
        (10, "optimal"),
        (20, "optimal"),
    ]


def test_scale_submits_each_run_once_and_collects_them(run, plant):
    words = ["scale", *plant.files, "--ranks", 1, 2, "--launcher", "sbatch", "--json"]
    queued = run(*words, "--sbatch=--hold").json["queued"]
    assert len(queued) == 2
    assert run(*words).json["queued"] == queued
    shell("scontrol", "release", ",".join(queued))
    wait_until(lambda: not shell("squeue", "--noheader"))
    done = run(*words)
    assert (done.returncode, done.json["queued"]) == (0, [])
    assert [p["objective"] for p in done.json["measured"]] == pytest.approx([plant.objective] * 2)


def round_trip(host):
    """Return the seconds in which a host's slurmd accepts a connection."""
    started = time.perf_counter()
    socket.create_connection((host, 6818), timeout=10).close()
    return time.perf_counter() - started


@pytest.mark.parametrize("delay_ms", [0, 2])
def test_mpirun_solves_over_tcp_between_four_hosts(plant, delay_ms):
    def received(host):
        return int(Path("/proc/net/dev").read_text().partition(f"to-{host}:")[2].split()[0])

    for host in HOSTS[1:] if delay_ms else ():
        shell(HERE / "delay-link", host, delay_ms)
        assert min(round_trip(host) for _ in range(3)) > 1.5 * delay_ms / 1000
    before = list(map(received, HOSTS))
    settings = ["--mca", "plm_rsh_agent", HERE / "on-host", "--mca", "plm_rsh_no_tree_spawn", 1]
    settings += ["--mca", "btl", "self,tcp", "--mca", "pml", "ob1", "--bind-to", "none"]
    words = ["mpirun", "--allow-run-as-root", *settings, "--host", ",".join(HOSTS)]
    result = json.loads(shell(*words, os.environ["THEVOPT"], "solve", *plant.files, "--json"))
    assert (result["ranks"], result["objective"]) == (4, pytest.approx(plant.objective))
    assert all(received(host) > old + 20_000 for host, old in zip(HOSTS, before, strict=True))


@pytest.mark.parametrize(
    ("mount", "message"), [("ro", "read-only"), ("size=16k", "no space left on device")]
)
def test_a_read_only_or_full_disk_gives_one_message(run, plant, mount, message):
    disk = Path("disk")
    disk.mkdir()
    shell("mount", "-t", "tmpfs", "disk", disk)
    try:
        (disk / "out.csv").write_text("earlier")
        shell("mount", "-o", f"remount,{mount}", disk)
        written = run("solve", *plant.files, "-n", 2, "-q", "--solution", disk / "out.csv")
        assert (written.returncode, written.stderr.count("\n")) == (2, 1)
        assert message in written.stderr
        saved = run(
            "solve", *plant.files, "-n", 2, "-q", "--checkpoint", disk, "--checkpoint-every=0"
        )
        assert (saved.returncode, saved.stderr.count("\n")) == (2 if mount == "ro" else 0, 1)
        assert message in saved.stderr
        assert [(path.name, path.read_text()) for path in disk.iterdir()] == [
            ("out.csv", "earlier")
        ]
    finally:
        shell("umount", disk)
