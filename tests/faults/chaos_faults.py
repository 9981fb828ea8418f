"""The faults of `make chaos`. Each leaves the servers running when it returns."""

import signal
import threading
import time
from contextlib import suppress

from confluent_kafka import KafkaException
from redis import Redis

from tests.faults import disks

WEIGHTS = {
    "kill_subscriber": 8,
    "kill_worker": 6,
    "kill_redis": 2,
    "fail_over_redis": 3,
    "kill_broker": 2,
    "restart_brokers_in_turn": 1,
    "move_leaders": 5,
    "tighten_quotas": 3,
    "pause_leader": 2,
    "cut_kafka": 5,
    "cut_redis": 4,
    "fill_homes": 2,
    "fill_redis": 1,
    "fill_broker": 1,
    "rotate": 0.6,
}


class Faults:
    def __init__(self, run):
        self._run, self._random = run, run.random

    def linger(self, least=0.5, most=2.0):
        time.sleep(self._random.uniform(least, most))

    def _kill(self, names):
        run, name = self._run, self._random.choice(names)
        status = run.processes[name].poll()
        assert status is None, f"{name} ended by itself, with status {status}:\n{run.processes[name].log}"
        run.processes[name].kill()
        run.processes[name].wait()
        self.linger(0, 1)
        run.processes[name] = run.shell.start(*run.commands[name])

    def kill_subscriber(self):
        kind = self._random.choice(("d", "mail"))
        self._kill([name for name in self._run.commands if name.startswith(kind)])

    def kill_worker(self):
        self._kill(["worker-0", "worker-1"])

    def _restart(self, server):
        with suppress(ProcessLookupError):
            server.kill()
        self.linger(0, 1)
        server.start()

    def kill_redis(self):
        self._restart(self._run.redis.primary)

    def fail_over_redis(self):
        self._run.redis.fail_over()

    def kill_broker(self):
        self._restart(self._random.choice(self._run.kafka.brokers))
        self._wait_for_replicas()

    def _wait_for_replicas(self):
        """As a platform team does before it touches the next broker."""
        self._run.wait_until(
            lambda: all(len(p.isrs) == 3 for t in self._run.platform.topics().values() for p in t.partitions.values())
        )

    def restart_brokers_in_turn(self):
        for broker in self._run.kafka.brokers:
            broker.stop(), broker.start()
            self._wait_for_replicas()

    def move_leaders(self):
        with suppress(KafkaException):
            self._run.platform.move_leaders()

    def tighten_quotas(self):
        quota = self._random.choice(("consumer_byte_rate", "producer_byte_rate"))
        self._run.platform.set_quota(quota, 5000)
        self.linger(2, 4)
        self._run.platform.set_quota(quota, None)

    def pause_leader(self):
        """For longer than its session, and often just as it publishes, so that it wakes in another's place."""
        leader = self._run.leader() or self._run.processes["worker-0"]
        time.sleep(-time.time() % self._run.fleet.length + self._random.uniform(0, 0.05))
        leader.send_signal(signal.SIGSTOP)
        self.linger(8, 11)
        leader.send_signal(signal.SIGCONT)

    def cut_kafka(self):
        proxies = self._random.sample(self._run.to_kafka, self._random.randint(1, 3))
        for proxy in proxies:
            proxy.refusing = True
            proxy.cut()
        self.linger(0, 1.5)
        for proxy in proxies:
            proxy.refusing = False

    def cut_redis(self):
        Redis.from_url(self._run.redis.primary.url).client_kill_filter(_type="normal")

    def fill_homes(self):
        writers = [process.pid for name, process in self._run.processes.items() if not name.startswith("worker")]
        with disks.full(self._run.disks["homes"], writers):
            self.linger(3, 4)

    def fill_redis(self):
        servers = self._run.redis.servers
        with disks.full(self._run.disks["redis"], [server.pid for server in servers]):
            self.linger(3, 4)
        for server in servers:  # A server stops for good when it cannot write.
            self._restart(server)

    def fill_broker(self):
        broker = self._random.choice(self._run.kafka.brokers)
        with disks.full(broker.directory, [broker.pid]):
            self.linger(3, 4)
        self._restart(broker)
        self._wait_for_replicas()

    def rotate(self):
        run = self._run
        if run.rotating is None or not run.rotating.is_alive():
            run.rotating = threading.Thread(target=run.rotate, args=(self._random.uniform(2, 12),), daemon=True)
            run.rotating.start()
