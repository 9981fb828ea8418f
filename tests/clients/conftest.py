import fcntl
import subprocess

import pytest

from tests.clients.node import CLIENT, start_node, stop_node
from tests.harness.servers import ROOT


@pytest.fixture(scope="session", autouse=True)
def _built():
    """So that no test runs on a stale build. Without Node, every test fails."""
    with open(CLIENT / "client.mk") as makefile:
        fcntl.flock(makefile, fcntl.LOCK_EX)  # Among pytest's workers.
        subprocess.run(["make", "--silent", "--file", makefile.name, "client-services"], cwd=ROOT, check=True)


@pytest.fixture(scope="session")
def _process():
    node = start_node()
    yield node
    stop_node(node)


@pytest.fixture
def node(_process):
    _process.warnings(), _process.setClockOff(0)
    return _process
