"""Real Kafka and Redis on loopback, started by the scripts in deploy/local."""

import fcntl
import os
import random
import signal
import socket
import subprocess
from pathlib import Path

from tests.harness.processes import wait_for

ROOT = Path(__file__).parents[2]


def free_port():
    """Below the range that the kernel deals to clients, so that none takes it before the server does."""
    while True:
        port = random.SystemRandom().randrange(12000, 32000)
        with socket.socket() as probe:
            try:
                probe.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


class Server:
    name = scheme = ""

    def __init__(self, directory, port=None, extra="", **environment):
        self.directory, self.port = Path(directory), port or free_port()
        self.url = f"{self.scheme}://127.0.0.1:{self.port}"
        self.extra = extra
        prefix = self.name.upper()
        self.environment = {
            "RUN_DIR": str(directory),
            f"{prefix}_PORT": str(self.port),
            f"{prefix}_EXTRA": str(self.directory / f"{self.name}.extra"),
            "KAFKA_CONTROLLER_PORT": str(free_port()),
            **environment,
        }

    def _script(self, action):
        self.directory.mkdir(parents=True, exist_ok=True)
        with open(self.directory / f"{self.name}.lock", "w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # Test workers share one server, and the first starts it.
            (self.directory / f"{self.name}.extra").write_text(self.extra)
            script = ROOT / f"deploy/local/{self.name}.sh"
            result = subprocess.run([script, action], env=os.environ | self.environment, capture_output=True, text=True)
        assert result.returncode == 0, result.stdout + result.stderr

    def start(self):
        self._script("start")
        return self

    def stop(self):
        self._script("stop")

    @property
    def pid(self):
        return int((self.directory / self.name / "pid").read_text())

    def kill(self):
        if (self.directory / self.name / "pid").exists():
            os.kill(self.pid, signal.SIGKILL)
            (self.directory / self.name / "pid").unlink()
            wait_for(lambda: not self._listens())

    def _listens(self):
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()


class Kafka(Server):
    name = scheme = "kafka"


class Redis(Server):
    name = scheme = "redis"


def debian_program(name):
    """One that `make services` has unpacked, or else the system's."""
    return next(ROOT.glob(f"build/debian/usr/*bin/{name}"), name)
