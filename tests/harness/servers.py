"""Real Kafka and Redis on loopback, started by the scripts in deploy/local."""

import fcntl
import os
import random
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import redis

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


class KafkaCluster:
    """Three brokers. `extra` gives further settings for a broker's port, in which CONTROLLER_PORT is filled in."""

    def __init__(self, directory, extra=lambda port: ""):
        ports, controllers = ([free_port() for _ in range(3)] for _ in range(2))
        voters = ",".join(f"{node}@127.0.0.1:{port}" for node, port in enumerate(controllers, 1))
        self.brokers = []
        for node, (port, controller) in enumerate(zip(ports, controllers, strict=True), 1):
            settings = {"KAFKA_NODE": str(node), "KAFKA_VOTERS": voters, "KAFKA_CONTROLLER_PORT": str(controller)}
            self.brokers.append(
                Kafka(
                    Path(directory, f"broker-{node}"),
                    port,
                    extra(port).replace("CONTROLLER_PORT", str(controller)),
                    **settings,
                )
            )
        self.url = "kafka://" + ",".join(f"127.0.0.1:{port}" for port in ports)

    def start(self):
        with ThreadPoolExecutor() as pool:
            list(pool.map(Kafka.start, self.brokers))
        return self

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.__exit__()
            raise

    def __exit__(self, *_):
        for broker in self.brokers:
            with suppress(ProcessLookupError):
                broker.kill()


class RedisWithSentinel:
    """A primary, a replica, and a Sentinel that watches them under the name `keytide`."""

    def __init__(self, directory, shell):
        self._directory, self._shell, self.port = Path(directory), shell, free_port()
        quick = "repl-diskless-sync-delay 0\n"
        self.servers = [Redis(self._directory / name, extra=quick) for name in ("first", "second")]
        self.url = f"redis+sentinel://127.0.0.1:{self.port}/keytide"
        self._sentinel = redis.Redis("127.0.0.1", self.port, decode_responses=True)

    def __enter__(self):
        first, second = (server.start() for server in self.servers)
        redis.Redis.from_url(second.url).replicaof("127.0.0.1", first.port)
        wait_for(lambda: redis.Redis.from_url(second.url).info("replication")["master_link_status"] == "up")
        lines = ["bind 127.0.0.1", f"port {self.port}", f"sentinel monitor keytide 127.0.0.1 {first.port} 1"]
        lines += ["sentinel down-after-milliseconds keytide 1500", "sentinel failover-timeout keytide 5000"]
        (self._directory / "sentinel.conf").write_text("\n".join(lines) + "\n")
        program = first.directory / "redis/redis-server"
        self._shell.spawn(program, self._directory / "sentinel.conf", "--sentinel").expect(r"\+slave")
        return self

    @property
    def primary(self):
        port = int(self._sentinel.sentinel_master("keytide")["port"])
        return next(server for server in self.servers if server.port == port)

    @property
    def replica(self):
        return next(server for server in self.servers if server is not self.primary)

    def fail_over(self):
        """The old primary goes on taking writes for some seconds, and those are lost."""
        old = self.primary

        def has_begun():
            with suppress(redis.ResponseError):  # Until the replica is fit.
                return self._sentinel.execute_command("SENTINEL", "FAILOVER", "keytide")

        while self.primary is old:
            wait_for(has_begun, 120, 0.2)
            wait_for(lambda: "failover_in_progress" not in self._sentinel.sentinel_master("keytide")["flags"])

    def __exit__(self, *_):
        for server in self.servers:
            with suppress(ProcessLookupError):
                server.kill()


def debian_program(name):
    """One that `make services` has unpacked, or else the system's."""
    return next(ROOT.glob(f"build/debian/usr/*bin/{name}"), name)
