"""The package as pip users get it: in a bare virtual environment, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from mpi_tests.harness.command import CHECKOUT

pytestmark = [pytest.mark.install, pytest.mark.timeout(900)]
#: The short form of `make test-mpich`. Tests that need PETSc skip there.
UNDER_MPICH = [
    "mpi_tests/parallel",
    "mpi_tests/test_api.py",
    "mpi_tests/checkpoints/test_store.py",
    "mpi_tests/models/test_scenario_reading.py",
]


def shell(*words, code=0, env=None, **options):
    clean = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "PETSC", "OMPI"))}
    done = subprocess.run(
        list(map(str, words)), capture_output=True, text=True, env=clean | (env or {}), **options
    )
    assert done.returncode == code, done.stdout[-5000:] + done.stderr[-5000:]
    return done


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A git repository of the checkout's present files."""
    folder = tmp_path_factory.mktemp("repository")
    listed = shell(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT
    )
    for name in filter(None, listed.stdout.split("\0")):
        if (CHECKOUT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, folder / name)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for words in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Snapshot"]):
        shell(*git, *words)
    return folder


@pytest.fixture(scope="module")
def wheel(repository, tmp_path_factory):
    """A wheel that was built from the source distribution."""
    folder = tmp_path_factory.mktemp("dist")
    shell(sys.executable, "-m", "build", "--outdir", folder, repository, cwd=folder)
    return next(folder.glob("*.whl"))


class Environment:
    def __init__(self, folder):
        self.folder = folder
        shell(sys.executable, "-m", "venv", folder)

    def run(self, program, *words, **options):
        return shell(self.folder / "bin" / program, *words, **{"cwd": self.folder} | options)

    def install(self, *requirements):
        """Install thevopt anew. Its dependencies stay, which saves a minute."""
        self.run("pip", "uninstall", "--yes", "thevopt")
        self.run("pip", "install", "--no-compile", *requirements)

    def solves(self, row, *words, **options):
        result = json.loads(
            self.run("thevopt", "solve", *row.files, *words, "--json", **options).stdout
        )
        assert (result["status"], result["objective"]) == ("optimal", pytest.approx(row.objective))
        return result


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    return Environment(tmp_path_factory.mktemp("bare"))


def test_the_wheel_solves_with_no_petsc_and_no_mpi(reference, bare, wheel):
    row = reference("stormg2-27")
    bare.install(wheel)
    no_mpi = {"MPI4PY_LIBMPI": str(bare.folder / "absent.so")}
    assert bare.solves(row, env=no_mpi)["kkt"] == "thevenin"
    for words, advice in ((["--kkt", "gmres"], "make setup"), (["-n", "2"], "pip install mpich")):
        assert advice in bare.run("thevopt", "solve", *row.files, *words, env=no_mpi, code=2).stderr
    assert "none, so solves run on one process" in bare.run("thevopt", "doctor", env=no_mpi).stdout


def test_an_install_from_git_solves_on_the_systems_mpi(reference, bare, repository):
    row = reference("stormg2-27")
    bare.install(f"git+{repository.as_uri()}")
    assert bare.solves(row, "-n", 2)["ranks"] == 2


def test_the_mpich_extra_runs_ranks_and_the_mpi_tests(data, reference, bare, wheel, repository):
    row = reference("stormg2-27")
    bare.install(f"{wheel}[mpich]", "pytest", "pytest-timeout", "hypothesis")
    assert "MPICH" in bare.run("thevopt", "doctor").stdout
    assert bare.solves(row, "-n", 2)["ranks"] == 2
    if launcher := shutil.which("mpirun.openmpi"):
        words = [launcher, "--allow-run-as-root", "--oversubscribe", "-n", 2]
        refused = shell(*words, bare.folder / "bin/thevopt", "solve", *row.files, code=2)
        assert refused.stderr.count("so each would solve alone") == 1
    # The variable may hold a path that is relative to the checkout.
    folder = {"THEVOPT_DATA": str(data)}
    bare.run("python", "-m", "pytest", "-q", *UNDER_MPICH, cwd=repository, env=folder)
