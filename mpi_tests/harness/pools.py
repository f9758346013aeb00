"""The pytest plug-in that hands tests marked `ranks` to running MPI jobs.

There is one job for each rank count. Its ranks sleep between tests, so a test costs no launch.
A job in which a test failed or hung is replaced, as its ranks may be out of step.
"""

import contextlib
import socket
import subprocess
import tempfile
import time
from multiprocessing.connection import Connection, wait
from pathlib import Path

import pytest

from mpi_tests.harness.command import start_python, stop
from mpi_tests.harness.worker import SOCKET_VARIABLE

#: How long ranks may take to import and collect.
START_SECONDS = 180
#: How long the other ranks get once one has failed: they are probably waiting for it.
GRACE_SECONDS = 2


class JobError(Exception):
    """The ranks died or hung."""


class Pool:
    """One MPI job whose ranks have collected some test files."""

    def __init__(self, ranks, files, config):
        self._ranks = ranks
        self._config = config
        self._folder = tempfile.TemporaryDirectory(prefix="thevopt-")
        self._connections = []
        self._log = Path(self._folder.name, "log")
        address = f"{self._folder.name}/socket"
        self._listener = socket.create_server(address, family=socket.AF_UNIX, backlog=ranks)
        with self._log.open("w") as log:
            self._process = start_python(
                *("-m", "pytest", "-q", "--timeout=0", "-p", "no:cacheprovider", "--capture=sys"),
                *("-m", config.option.markexpr),
                *(f"--tb={config.option.tbstyle}", "--continue-on-collection-errors", *files),
                ranks=ranks,
                env={SOCKET_VARIABLE: address, "OPENBLAS_NUM_THREADS": "1"},
                cwd=config.invocation_params.dir,
                stdout=log,
                stderr=subprocess.STDOUT,
            )

    def run(self, name, following, seconds):
        """Return the reports of the rank whose outcome was worst."""
        self._connect()
        deadline = time.monotonic() + seconds
        pending, outcomes = list(self._connections), {}
        with contextlib.suppress(EOFError, ConnectionError):
            for connection in pending:
                connection.send((name, following))
            while pending and (ready := wait(pending, deadline - time.monotonic())):
                pending.remove(ready[0])
                rank, reports = ready[0].recv()
                outcomes[rank] = [self._report(report) for report in reports]
                if any(report.failed for report in outcomes[rank]):
                    deadline = min(deadline, time.monotonic() + GRACE_SECONDS)
        failed = [rank for rank in sorted(outcomes) if any(r.failed for r in outcomes[rank])]
        if failed:
            for report in outcomes[failed[0]]:
                report.sections.append(("ranks", f"failed on {failed}; rank {failed[0]} is shown"))
            return outcomes[failed[0]]
        if pending or len(outcomes) < self._ranks:
            cause = "died" if time.monotonic() < deadline else f"did not finish in {seconds:g} s"
            raise self._failure(f"ranks {sorted(set(range(self._ranks)) - set(outcomes))} {cause}")
        return outcomes[0]

    def close(self, gently):
        if gently:
            with contextlib.suppress(ConnectionError, subprocess.TimeoutExpired):
                for connection in self._connections:
                    connection.send(None)
                self._process.wait(20)
        stop(self._process)
        for connection in [self._listener, *self._connections]:
            connection.close()
        self._folder.cleanup()

    def _connect(self):
        deadline = time.monotonic() + START_SECONDS
        while len(self._connections) < self._ranks:
            if wait([self._listener], 0.2):
                self._connections.append(Connection(self._listener.accept()[0].detach()))
            elif self._process.poll() is not None or time.monotonic() > deadline:
                raise self._failure("the ranks did not start")

    def _report(self, data):
        return self._config.hook.pytest_report_from_serializable(config=self._config, data=data)

    def _failure(self, cause):
        return JobError(f"{cause}\n{self._log.read_text(errors='replace')[-6000:]}")


class Pools:
    def __init__(self):
        self._pools = {}

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item, nextitem):
        ranks = _rank_count(item)
        if ranks == 1:
            return None
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        reports = self._run(item, ranks)
        if any(report.failed for report in reports):
            self._pools.pop(ranks).close(gently=False)
        # The previous local test left its fixtures up for this one.
        item.session._setupstate.teardown_exact(nextitem)
        for report in reports:
            item.ihook.pytest_runtest_logreport(report=report)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
        return True

    @pytest.hookimpl(tryfirst=True)
    def pytest_timeout_set_timer(self, item):
        return True if _rank_count(item) > 1 else None

    def pytest_sessionfinish(self, exitstatus):
        while self._pools:
            self._pools.popitem()[1].close(gently=exitstatus != pytest.ExitCode.INTERRUPTED)

    def _run(self, item, ranks):
        peers = [other for other in item.session.items if _rank_count(other) == ranks]
        later = peers[peers.index(item) + 1 :]
        if ranks not in self._pools:
            files = dict.fromkeys(other.path for other in [item, *later])
            self._pools[ranks] = Pool(ranks, files, item.config)
        marker = item.get_closest_marker("timeout")
        seconds = float(marker.args[0] if marker else item.config.getini("timeout"))
        try:
            return self._pools[ranks].run(item.nodeid, later[0].nodeid if later else None, seconds)
        except JobError as error:
            return [pytest.TestReport(item.nodeid, item.location, {}, "failed", str(error), "call")]


def _rank_count(item):
    marked = item.get_closest_marker("ranks") is not None
    return item.callspec.params["ranks"] if marked else 1
