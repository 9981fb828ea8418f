"""`make chaos`: two workers, three Kafka brokers, Redis behind a Sentinel,
and a fleet of daemons, under streaming changes and faults.

It injects a fixed number of faults, waits a bounded time for recovery, and stays on loopback.
"""

import argparse
import itertools
import logging
import random
import re
import subprocess
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from confluent_kafka import KafkaException

from keytide.authority import Operator
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.errors import BehindError, KeytideError
from keytide.schemas.mail.message import message_id
from tests.faults import checker, disks
from tests.faults.chaos_faults import WEIGHTS, Faults
from tests.faults.proxy import Proxy
from tests.harness.fleet import Fleet
from tests.harness.platform import Platform
from tests.harness.processes import Shell, wait_for
from tests.harness.servers import KafkaCluster, RedisWithSentinel, free_port


class Run:
    def __init__(self, stack, subscribers, spare, seed):
        self.spare, self.rotating = spare, None
        self.patience = 240 + 10 * subscribers
        """Seconds for each thing to settle after the faults. Every daemon catches up on the same few cores."""
        self.random, self.stopping = random.Random(seed), threading.Event()
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keytide-chaos-")))
        self.shell = Shell(path)
        names = ("broker-1", "broker-2", "broker-3", "redis", "homes")
        self.disks = {name: stack.enter_context(disks.disk(path / name)) for name in names}
        self.to_kafka = []
        self.kafka = stack.enter_context(KafkaCluster(path, self.behind_a_proxy))
        self.redis = stack.enter_context(RedisWithSentinel(self.disks["redis"], self.shell))
        stack.enter_context(self.shell)
        bus = "kafka://" + ",".join(f"127.0.0.1:{proxy.port}" for proxy in self.to_kafka) + "/chaos."
        # Every daemon works in every period. Too many for its length would leave the workers no time to publish.
        shape = {"period_length": max(3, subscribers // 6), "capacity": 8192, "partitions": 4}
        self.fleet = fleet = Fleet(path, clock=time.time, bus=bus, registry=self.redis.url, **shape)
        stack.enter_context(closing(fleet))
        self.platform, self.producer = Platform(bus), None
        for topic in (fleet.topics.commands, fleet.topics.messages):
            self.platform.configure(f"chaos.{topic.name}", compression_type="producer")
        self.committed, self.aborted, self.recoveries = set(), [], 0
        self.devices = {f"d{i}": fleet.enroll(f"d{i}", home=f"homes/d{i}", groups="all") for i in range(subscribers)}
        fleet.authority.change(lambda draft: [draft.enroll(f"s{i}", (), reissue=False) for i in range(spare)])
        self.enrolled = {holder.name: holder.slots[0] for holder in fleet.authority.holders()}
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
        self.finished = threading.Event()
        stack.callback(self.finished.set), stack.callback(self.stopping.set)
        self.stream(self.recover_if_told_to, self.finished)
        wait_for(self.leader, 120)

    def stream(self, step, until=None):
        """Repeats a step. One that fails is not acknowledged, and may or may not have happened."""

        def run():
            for number in itertools.count():
                if (until or self.stopping).wait(0.5):
                    return
                with suppress(KeytideError):
                    step(number)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        return thread

    def revoke(self, number):
        names = [f"s{number * 7 % self.spare}", *self.doomed]
        self.attempted.update(names)
        for name, receipt in zip(names, self.operator.revoke(names), strict=True):
            if not receipt.refusal:
                self.acknowledged[name] = receipt.effective_period
                with suppress(ValueError):
                    self.doomed.remove(name)

    def enrol(self, number):
        self.enrolled[f"n{number}"] = self.fleet.authority.enroll(
            f"n{number}", self.fleet.path / "new.key", force=True
        ).holder.slots[0]

    def send(self, number):
        name = self.readers[number % len(self.readers)]
        self.sent += [(name, sent) for sent in self.fleet.send(b"mail", to=name)]

    def leader(self):
        workers = [self.processes[f"worker-{i}"] for i in range(2)]
        return next(
            (w for w in workers if re.findall("now (the leader|a standby)", w.log)[-1:] == ["the leader"]), None
        )

    def behind_a_proxy(self, port):
        """Clients come through a proxy that can be cut. The brokers reach each other directly."""
        self.to_kafka.append(proxy := Proxy(port))
        inside = f"INSIDE://127.0.0.1:{free_port()}"
        return (
            f"listeners=PLAINTEXT://127.0.0.1:{port},{inside},CONTROLLER://127.0.0.1:CONTROLLER_PORT\n"
            f"advertised.listeners=PLAINTEXT://127.0.0.1:{proxy.port},{inside}\n"
            "listener.security.protocol.map=PLAINTEXT:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT\n"
            "inter.broker.listener.name=INSIDE\nbroker.session.timeout.ms=6000\n"
        )

    def wait_until(self, condition):
        def holds():
            with suppress(KafkaException):
                return condition()

        wait_for(holds, 240, 0.5)

    def produce_as_another_team(self, number):
        """A command and a message in one compressed transaction. Every other one is aborted."""
        fleet, reader, commits = self.fleet, self.readers[0], number % 2
        name = f"s{number * 11 % self.spare}" if commits else self.readers[1]
        message = fleet.sender.encrypt(b"foreign", to=reader, show_period=True, pad=True)
        try:
            if self.producer is None:
                codec = ("gzip", "snappy", "lz4", "zstd")[number // 2 % 4]
                settings = {"transactional_id": "chaos", "transaction_timeout_ms": 10_000, "compression_type": codec}
                self.producer = self.platform.producer(**settings)
            self.attempted.update([name] if commits else [])
            self.aborted += [] if commits else [message_id(message)]
            self.producer.begin_transaction()
            for topic, value in (
                (fleet.topics.commands, self.operator.revoke_command(name)),
                (fleet.topics.messages, message),
            ):
                for _ in range(3):
                    self.producer.produce(f"chaos.{topic.name}", value, partition=0)
            self.producer.flush(10)
            (self.producer.commit_transaction if commits else self.producer.abort_transaction)(10)
        except KafkaException:
            self.producer = None
            return
        if commits:
            self.committed.add(name)
            self.sent.append((reader, message_id(message)))
        if number % 21 == 0:
            self.producer = None
        self.stopping.wait(1)

    def rotate(self, kill_after):
        """Beside the other faults. It is killed once, and run again until it ends well."""
        lineage = self.fleet.sender.lineage
        if lineage.links:
            self.shell("retire", "--authority", "authority", lineage.newest.number - 1, status=None)
        command = ("rotate", "--authority", "authority", "--at", f"+{5 * self.fleet.length}s")
        first = self.shell.start(*command)
        with suppress(subprocess.TimeoutExpired):
            first.wait(kill_after)
        first.kill()
        status = first.wait()
        while status != 0 and not self.finished.is_set():
            status = self.shell.start(*command).wait()

    def recover_if_told_to(self, _):
        """As the operator does whom the alert has woken."""
        try:
            self.fleet.authority.bus_copy.sync()
        except BehindError:
            self.fleet.authority.recover()
            self.recoveries += 1

    def inject(self, count):
        """Every kind at least once. Half of the devices are revoked along the way."""
        kinds = [*WEIGHTS, *self.random.choices(list(WEIGHTS), list(WEIGHTS.values()), k=count)][:count]
        self.random.shuffle(kinds)
        victims = list(self.devices)[len(self.readers) :][: len(self.devices) // 2]
        threads = [self.stream(step) for step in (self.revoke, self.enrol, self.send, self.produce_as_another_team)]
        faults = Faults(self)
        for number, kind in enumerate(kinds):
            self.doomed += victims[number * len(victims) // count : (number + 1) * len(victims) // count]
            print(f"{number + 1}/{count} {kind}", flush=True)
            getattr(faults, kind)()
            faults.linger()
        wait_for(lambda: not self.doomed, self.patience)
        wait_for(lambda: self.rotating is None or not self.rotating.is_alive(), 2 * self.patience)
        self.stopping.set()
        for thread in threads:
            thread.join()
        return Counter(kinds)

    def check(self):
        print("waiting for every device to have every period and message", flush=True)
        fleet = self.fleet
        periods = range(fleet.parameters.first_period, fleet.period + 2)

        def has_all(device):
            return all(device.home.is_settled(period) for period in reversed(periods))

        wait_for(lambda: all(map(has_all, self.devices.values())), self.patience, 1)
        wait_for(
            lambda: all((fleet.path / "mail" / name / sent).exists() for name, sent in self.sent), self.patience, 1
        )
        wait_for(
            lambda: self.committed <= {h.name for h in fleet.authority.holders() if h.revoked_from}, self.patience, 1
        )
        assert not {path.name for path in fleet.path.glob("mail/*/*")} & set(self.aborted), "aborted mail came"
        self.finished.set()
        for name, process in self.processes.items():
            assert process.poll() is None and process.stop() == 0, (
                f"{name} did not last, or stop cleanly:\n{process.log}"
            )
        for process in self.shell.daemons:
            assert "Traceback" not in process.log, process.log
        holders = checker.check_registry(fleet, self.enrolled, self.acknowledged, self.attempted)
        updates = checker.read_updates(fleet)
        for generation in fleet.lineage.generations:
            own = [period for period in periods if generation.has_updates_for(period)]
            checker.check_updates(generation.parameters, own, updates[generation.number], holders)
            checker.check_keys(generation.parameters, self.devices.values(), own, updates[generation.number], holders)
        return periods


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--subscribers", type=int, default=50)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    disks.enter_namespace()
    logging.disable()
    with ExitStack() as stack:
        run = Run(stack, options.subscribers, min(2000, 20 * options.faults), options.seed)
        try:
            kinds = run.inject(options.faults)
            periods, rotations = run.check(), len(run.fleet.lineage.links)
        except BaseException:
            for name, process in run.processes.items():
                print(f"--- {name}\n{process.log[-1500:]}")
            raise
    print(", ".join(f"{count} {kind}" for kind, count in kinds.most_common()))
    print(
        f"the invariants hold over {len(periods)} periods, with {len(run.acknowledged)} revocations, "
        f"{len(run.enrolled) - run.spare} enrolments and {len(run.sent)} messages acknowledged, "
        f"{len(run.aborted)} transactions aborted, {rotations} rotations and {run.recoveries} recoveries"
    )


if __name__ == "__main__":
    main()
