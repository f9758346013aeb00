"""Fixtures, and the `ranks` marker, which runs a test on real MPI ranks.

@pytest.mark.ranks(1, 3)
def test_sum(comm):
    assert comm.sum(1.0) == comm.size
"""

import functools
import os

import pytest
from hypothesis import HealthCheck, settings

from mpi_tests.harness import command, pools, problems, references, worker
from thevopt.parallel.world import communicator

# Ranks must draw the same examples, and so must every run.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_configure(config):
    socket = os.environ.pop(worker.SOCKET_VARIABLE, None)
    config.pluginmanager.register(worker.Worker(socket) if socket else pools.Pools())


def pytest_generate_tests(metafunc):
    marker = metafunc.definition.get_closest_marker("ranks")
    if marker is not None:
        metafunc.parametrize("ranks", marker.args, indirect=True, ids=lambda count: f"n{count}")


@pytest.fixture(autouse=True)
def ranks(request):
    """The number of ranks that run this test."""
    return getattr(request, "param", 1)


@pytest.fixture
def comm():
    """The `Communicator` of the ranks that run this test."""
    return communicator()


@pytest.fixture
def shared_path(comm, tmp_path_factory):
    """A new folder that is the same on all ranks."""
    return comm.share(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


@pytest.fixture(scope="session")
def data():
    """The folder of public problems."""
    if references.DATA is None:
        pytest.skip(references.NO_DATA)
    return references.DATA


@pytest.fixture(scope="session")
def reference(data):
    """A function from a row's name in references.csv to that `Reference`."""
    return {row.name: row for row in references.read_references()}.__getitem__


@pytest.fixture(scope="session")
def plant(tmp_path_factory):
    """A generated stochastic program of 200 scenarios, with the optimum that HiGHS finds."""
    return problems.plant(tmp_path_factory.mktemp("plant"), 200)


@pytest.fixture
def call(capfd, monkeypatch):
    """Like `run`, but in this process, which is quicker."""
    monkeypatch.setenv("PETSC_OPTIONS", "")
    return functools.partial(command.call_thevopt, capfd)


@pytest.fixture(scope="session")
def run():
    """A function that runs the `thevopt` command as a user would."""
    return command.run_thevopt
