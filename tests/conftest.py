import gc
import logging
import os
import shutil
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import settings

from tests.harness.fleet import Fleet
from tests.harness.processes import Shell, wait_for
from tests.harness.servers import Kafka, Redis, free_port

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def _shared(kind):
    return kind(os.environ["TEST_SERVERS"], int(os.environ[f"TEST_{kind.name.upper()}_PORT"]))


def pytest_configure(config):
    """The first process picks the places. A server starts when a test needs it, and a missing one fails that test."""
    if hasattr(config, "workerinput"):
        return
    for name in [name for name in os.environ if name.startswith("KEYTIDE_")]:
        del os.environ[name]
    directory = tempfile.mkdtemp(prefix="keytide-servers-")
    os.environ.update(
        TEST_SERVERS=directory,
        TEST_KAFKA_PORT=str(free_port()),
        TEST_REDIS_PORT=str(free_port()),
        XDG_CONFIG_HOME=directory,
    )
    config.add_cleanup(lambda: shutil.rmtree(directory, ignore_errors=True))
    config.add_cleanup(_shared(Kafka).kill)
    config.add_cleanup(_shared(Redis).kill)


def pytest_collection_modifyitems(items):
    """The longest tests go first. At the end of a run each would keep one worker busy while the others stood idle."""
    longest = ("test_install", "test_chaos", "test_three_brokers", "test_security", "test_state_machine")
    items.sort(key=lambda item: longest.index(item.path.stem) if item.path.stem in longest else len(longest))


def pytest_collection_finish():
    """What has been imported and collected stays to the end, so the garbage collector need not search it again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _clear_of_the_hour():
    """Most tests publish one period of an hour, and their commands must run within it.

    In a period's first 30 seconds its update is not yet late, so a test that withholds it would see no complaint.
    """
    wait_for(lambda: 31 < time.time() % 3600 < 3555, seconds=90)


@pytest.fixture(autouse=True)
def _log_level_of_its_own():
    """A command that runs in this process sets the level, which would hide a later test's lines from it."""
    yield
    logging.getLogger("keytide").setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def kafka():
    return _shared(Kafka).start()


@pytest.fixture(scope="session")
def redis():
    return _shared(Redis).start()


@pytest.fixture(params=["embedded", "kafka"])
def bus_url(request, tmp_path):
    return request.getfixturevalue("kafka").url if request.param == "kafka" else str(tmp_path / "shared-bus.db")


@pytest.fixture(params=["sqlite", "redis"])
def registry_url(request, tmp_path):
    return request.getfixturevalue("redis").url if request.param == "redis" else str(tmp_path / "registry.db")


@pytest.fixture
def make_fleet(tmp_path):
    made = []

    def make(**settings):
        made.append(Fleet(tmp_path / f"fleet-{len(made)}" if made else tmp_path, **settings))
        return made[-1]

    yield make
    for fleet in made:
        fleet.close()


@pytest.fixture
def fleet(make_fleet):
    return make_fleet()


@pytest.fixture
def shell(tmp_path):
    with Shell(tmp_path) as shell:
        yield shell
    for daemon in shell.daemons:
        print(daemon.args, daemon.log[-3000:], sep="\n")  # Shown if the test failed.
    assert not any("Traceback" in daemon.log for daemon in shell.daemons)


@pytest.fixture
def age_key(shell):
    """The file of a new age identity, and its recipient."""
    path = Path(shell.directory, "age-key.txt")
    shell.program("age-keygen", "-o", path)
    return path, shell.program("age-keygen", "-y", path).out.strip()
