"""`make chaos`: two workers, real Kafka and Redis, and a fleet of daemons, under streaming changes and faults.

It injects a fixed number of faults, waits a bounded time for recovery, and stays on loopback.
"""

import argparse
import itertools
import logging
import random
import re
import signal
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from keytide.authority import Operator
from keytide.schemas.errors import KeytideError
from keytide.schemas.signing import SigningKey
from tests.faults import checker, disks
from tests.faults.proxy import Proxy
from tests.harness.fleet import Fleet
from tests.harness.processes import Shell, wait_for
from tests.harness.servers import Kafka, Redis, free_port

WEIGHTS = {
    "kill_subscriber": 8,
    "kill_worker": 6,
    "kill_redis": 3,
    "kill_kafka": 2,
    "pause_leader": 3,
    "cut_kafka": 5,
    "cut_redis": 5,
    "fill_homes": 2,
    "fill_redis": 2,
    "fill_kafka": 1,
}
SPARE = 2000


class Run:
    def __init__(self, stack, subscribers, seed):
        self.random, self.stopping = random.Random(seed), threading.Event()
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keytide-chaos-")))
        self.disks = {name: stack.enter_context(disks.disk(path / name)) for name in ("kafka", "redis", "homes")}
        self.to_kafka, self.to_redis = Proxy(kafka_port := free_port()), Proxy(redis_port := free_port())
        advertised = f"advertised.listeners=PLAINTEXT://127.0.0.1:{self.to_kafka.port}\n"
        self.kafka = stack.enter_context(Kafka(self.disks["kafka"], kafka_port, advertised))
        self.redis = stack.enter_context(Redis(self.disks["redis"], redis_port))
        places = {
            "bus": f"kafka://127.0.0.1:{self.to_kafka.port}",
            "registry": f"redis://127.0.0.1:{self.to_redis.port}",
        }
        self.fleet = fleet = Fleet(path, clock=time.time, period_length=3, capacity=8192, partitions=4, **places)
        stack.enter_context(closing(fleet))
        self.shell = stack.enter_context(Shell(path))
        self.devices = {f"d{i}": fleet.enroll(f"d{i}", home=f"homes/d{i}", groups="all") for i in range(subscribers)}
        fleet.authority.change(lambda draft: [draft.enroll(f"s{i}", (), reissue=False) for i in range(SPARE)])
        self.enrolled = {holder.name: holder.leaf for holder in fleet.authority.holders()}
        self.acknowledged, self.attempted, self.sent, self.doomed = {}, set(), [], []
        fleet.authority.add_operator("chaos", (key := SigningKey.generate()).public)
        self.operator = stack.enter_context(Operator(fleet.params, fleet.bus_url, key, timeout=5))
        self.readers = list(self.devices)[:3]
        self.commands = {f"worker-{i}": ("serve", "--authority", "authority") for i in range(2)}
        self.commands |= {name: ("subscribe", "--home", f"homes/{name}") for name in self.devices}
        self.commands |= {
            f"mail-{name}": ("receive", "--home", f"homes/{name}", "--out-dir", f"mail/{name}") for name in self.readers
        }
        self.processes = {name: self.shell.start(*command) for name, command in self.commands.items()}
        wait_for(self.leader, 120)

    def stream(self, step):
        """Repeats a step. One that fails is not acknowledged, and may or may not have happened."""

        def run():
            for number in itertools.count():
                if self.stopping.wait(0.5):
                    return
                with suppress(KeytideError):
                    step(number)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        return thread

    def revoke(self, number):
        names = [f"s{number * 7 % SPARE}", *self.doomed]
        self.attempted.update(names)
        for name, receipt in zip(names, self.operator.revoke(names), strict=True):
            if not receipt.refusal:
                self.acknowledged[receipt.leaf] = receipt.effective_period
                with suppress(ValueError):
                    self.doomed.remove(name)

    def enrol(self, number):
        self.enrolled[f"n{number}"] = self.fleet.authority.enroll(
            f"n{number}", self.fleet.path / "new.key", force=True
        ).holder.leaf

    def send(self, number):
        name = self.readers[number % len(self.readers)]
        self.sent += [(name, sent) for sent in self.fleet.send(b"mail", to=name)]

    def leader(self):
        workers = [self.processes[f"worker-{i}"] for i in range(2)]
        return next(
            (w for w in workers if re.findall("now (the leader|a standby)", w.log)[-1:] == ["the leader"]), None
        )

    def linger(self, least=0.5, most=2.5):
        time.sleep(self.random.uniform(least, most))

    def _kill(self, names):
        name = self.random.choice(names)
        assert self.processes[name].poll() is None, f"{name} ended by itself:\n{self.processes[name].log}"
        self.processes[name].kill()
        self.processes[name].wait()
        self.linger(0, 1)
        self.processes[name] = self.shell.start(*self.commands[name])

    def kill_subscriber(self):
        kind = self.random.choice(("d", "mail"))
        self._kill([name for name in self.commands if name.startswith(kind)])

    def kill_worker(self):
        self._kill(["worker-0", "worker-1"])

    def _restart(self, server):
        with suppress(ProcessLookupError):
            server.kill()
        self.linger(0, 1)
        server.start()

    def kill_redis(self):
        self._restart(self.redis)

    def kill_kafka(self):
        self._restart(self.kafka)

    def pause_leader(self):
        """For longer than its session, and often just as it publishes, so that it wakes in another's place."""
        leader = self.leader() or self.processes["worker-0"]
        time.sleep(-time.time() % self.fleet.length + self.random.uniform(0, 0.05))
        leader.send_signal(signal.SIGSTOP)
        self.linger(8, 11)
        leader.send_signal(signal.SIGCONT)

    def _cut(self, proxy):
        proxy.refusing = True
        proxy.cut()
        self.linger(0, 1.5)
        proxy.refusing = False

    def cut_kafka(self):
        self._cut(self.to_kafka)

    def cut_redis(self):
        self._cut(self.to_redis)

    def fill_homes(self):
        writers = [process.pid for name, process in self.processes.items() if not name.startswith("worker")]
        with disks.full(self.disks["homes"], writers):
            self.linger(3, 4)

    def _fill(self, server):
        with disks.full(server.directory, [server.pid]):
            self.linger(3, 4)
        self._restart(server)  # Either server stops for good when it cannot write.

    def fill_redis(self):
        self._fill(self.redis)

    def fill_kafka(self):
        self._fill(self.kafka)

    def inject(self, count):
        """Every kind at least once. Half of the devices are revoked along the way."""
        kinds = [*WEIGHTS, *self.random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=count)][:count]
        self.random.shuffle(kinds)
        victims = list(self.devices)[len(self.readers) :][: len(self.devices) // 2]
        threads = [self.stream(step) for step in (self.revoke, self.enrol, self.send)]
        for number, kind in enumerate(kinds):
            self.doomed += victims[number * len(victims) // count : (number + 1) * len(victims) // count]
            print(f"{number + 1}/{count} {kind}", flush=True)
            getattr(self, kind)()
            self.linger()
        wait_for(lambda: not self.doomed, 180)
        self.stopping.set()
        for thread in threads:
            thread.join()
        return Counter(kinds)

    def check(self):
        fleet = self.fleet
        periods = range(fleet.parameters.first_period, fleet.period + 2)

        def has_all(device):
            return all(device.home.is_settled(period) for period in reversed(periods))

        wait_for(lambda: all(map(has_all, self.devices.values())), 240, 1)
        wait_for(lambda: all((fleet.path / "mail" / name / sent).exists() for name, sent in self.sent), 240, 1)
        for name, process in self.processes.items():
            assert process.poll() is None and process.stop() == 0, (
                f"{name} did not last, or stop cleanly:\n{process.log}"
            )
        for process in self.shell.daemons:
            assert "Traceback" not in process.log, process.log
        revoked = checker.check_registry(fleet, self.enrolled, self.acknowledged, self.attempted)
        checker.check_keys(fleet, self.devices.values(), periods, checker.read_updates(fleet, periods), revoked)
        return periods


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--subscribers", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    disks.enter_namespace()
    logging.disable()
    with ExitStack() as stack:
        run = Run(stack, options.subscribers, options.seed)
        try:
            kinds = run.inject(options.faults)
            periods = run.check()
        except BaseException:
            for name, process in run.processes.items():
                print(f"--- {name}\n{process.log[-1500:]}")
            raise
    print(", ".join(f"{count} {kind}" for kind, count in kinds.most_common()))
    print(
        f"the invariants hold over {len(periods)} periods, with {len(run.acknowledged)} revocations, "
        f"{len(run.enrolled) - SPARE} enrolments and {len(run.sent)} messages acknowledged"
    )


if __name__ == "__main__":
    main()
