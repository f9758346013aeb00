"""The pytest plug-in of a rank: it runs the tests that `pools` names and sends back the reports."""

from multiprocessing.connection import Client

import pytest
from _pytest.runner import runtestprotocol

from thevopt.parallel.world import world

SOCKET_VARIABLE = "THEVOPT_TEST_SOCKET"


class Worker:
    def __init__(self, socket):
        self._socket = socket
        self._rank = world().Get_rank()

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtestloop(self, session):
        items = {item.nodeid: item for item in session.items}
        config = session.config
        with Client(self._socket) as connection:
            while (request := connection.recv()) is not None:
                name, following = request
                reports = runtestprotocol(items[name], log=False, nextitem=items.get(following))
                serialise = config.hook.pytest_report_to_serializable
                connection.send((self._rank, [serialise(config=config, report=r) for r in reports]))
        return True
