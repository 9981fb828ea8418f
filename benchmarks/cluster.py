"""Faust workers on real Kafka, with Redis fsyncing every write. All of it shares this machine's cores."""

import json
import os
import random
import re
import statistics
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from itertools import count
from pathlib import Path

from benchmarks.measure import cpu_seconds, fill, interleave, ratio, seconds, targets
from keytide.authority import Operator
from keytide.authority.updates.progress import Progress
from keytide.schemas.codec.ed25519 import SigningKey
from tests.harness.fleet import Fleet
from tests.harness.processes import BIN, Daemon, Shell, wait_for
from tests.harness.servers import Kafka, Redis


@contextmanager
def _cluster(directory: Path, period_length: int, partitions: int = 8) -> Iterator[tuple[Fleet, Shell]]:
    with Kafka(directory) as kafka, Redis(directory) as redis, Shell(directory) as shell:
        settings = {"bus": kafka.url, "registry": redis.url, "capacity": 2**20, "partitions": partitions}
        with closing(Fleet(directory, clock=time.time, period_length=period_length, **settings)) as fleet:
            yield fleet, shell


def _serve(shell: Shell) -> Daemon:
    return shell.start("serve", "--authority", "authority", "--log-format", "json")


def _logged(daemon: Daemon, text: str) -> dict[int, float]:
    """When the daemon first said this of each period."""
    lines = [json.loads(line) for line in daemon.log.splitlines() if text in line and line.endswith("}")]
    return {line["period"]: datetime.fromisoformat(line["time"]).timestamp() for line in reversed(lines)}


def latency(directory: Path) -> str:
    length, periods = 3, 100
    with _cluster(directory, length) as (fleet, shell):
        # The two devices are dealt last, so their chunks are the last of the update.
        fill(fleet, 2**20 - 2)
        devices = [fleet.enroll(name) for name in "ab"]
        fleet.authority.publish()
        fleet.authority.revoke(map(str, random.Random(0).sample(range(2**20 - 2), 1000)))
        _serve(shell)
        daemons = [shell.start("subscribe", "--home", device.home.path, "--log-format", "json") for device in devices]
        shell.daemons[0].expect("now the leader(.|\n)*published")
        wait_for(lambda: not fleet.authority.publisher.progress().backlog, 600, 1)
        first = fleet.period + 3
        time.sleep((first + periods) * length - time.time())
        arrivals = [_logged(daemon, "have the key") for daemon in daemons]
    delays = sorted(
        1000 * (times[period] - period * length) for times in arrivals for period in range(first, first + periods)
    )
    worst = delays[int(len(delays) * 0.99) - 1]
    what = f"Period's start to its key, 99th percentile of {len(delays)} (median {statistics.median(delays):.0f} ms)"
    return targets((what, f"{worst:.0f} ms", "500 ms", worst <= 500))


def revocations(directory: Path) -> str:
    total, key = 10_000, SigningKey.generate()
    with _cluster(directory, 3600) as (fleet, shell), Operator(fleet.params, fleet.bus_url, key) as operator:
        fill(fleet, 100_000)
        fleet.authority.add_operator("inventory", key.public)
        _serve(shell).expect("now the leader")
        names, start = list(map(str, random.Random(0).sample(range(100_000), total))), time.perf_counter()
        receipts = operator.revoke(names)
        rate = total / (time.perf_counter() - start)
        assert not any(receipt.refusal for receipt in receipts) and fleet.authority.ledger.head().revocations == total
    return targets(
        ("10,000 revocations, from signing to checked receipts", f"{rate:,.0f} a second", "500", rate >= 500)
    )


def _partitions(worker: Daemon) -> int:
    return int(["0", *re.findall(r"now publishing (\d+) of", worker.log)][-1])


def _await_dealing(workers: list[Daemon], partitions: int) -> None:
    fair = sorted((partitions + rank) // len(workers) for rank in range(len(workers)))
    wait_for(lambda: sorted(map(_partitions, workers)) == fair)


def _worst_outage(directory: Path, partitions: int) -> float:
    outages = []
    with _cluster(directory, 1, partitions) as (fleet, shell):
        workers = [_serve(shell)]
        for _ in range(5):
            workers.append(_serve(shell))
            time.sleep(8 + random.random())  # For the group to take it in, and to vary the moment of the kill.
            _await_dealing(workers, partitions)
            victim = max(workers, key=_partitions)
            victim.kill()
            killed = time.time()
            workers.remove(victim)

            def later_updates(killed: float = killed) -> list[float]:
                return [at for period, at in _logged(workers[0], "published").items() if period > killed]

            outages.append(min(wait_for(later_updates)) - killed)
        periods = range(fleet.parameters.first_period, fleet.period)
        parts = {(period, leaf) for period in periods for leaf in range(0, 2**20, 2**20 // partitions)}
        wait_for(lambda: {(chunk.period, chunk.first_leaf) for chunk in fleet.chunks()} >= parts)
    return max(outages)


def failover(directory: Path) -> str:
    rows = []
    for which, partitions in (("the worker that has the only partition", 1), ("one of two that share 8", 8)):
        worst = _worst_outage(directory / str(partitions), partitions)
        rows.append((f"From kill -9 of {which} to a whole update, worst of 5", f"{worst:.1f} s", "7 s", worst <= 7))
    return targets(*rows)


def _await_idle(workers: list[Daemon]) -> None:
    """Until they have computed the next period ahead."""

    def is_idle() -> bool:
        before = sum(cpu_seconds(worker.pid) for worker in workers)
        time.sleep(1.5)
        return sum(cpu_seconds(worker.pid) for worker in workers) - before < 0.3

    wait_for(is_idle, 300)


def sharing(directory: Path) -> str:
    """Each turn marks two past periods as missed. Nothing of those has been computed ahead."""
    holders, rounds, each_turn, cores = 200_000, 3, 2, sorted(os.sched_getaffinity(0))
    with Kafka(directory) as kafka, Redis(directory) as redis, Shell(directory) as shell:
        settings = {"bus": kafka.url, "registry": redis.url, "capacity": 2**20, "partitions": 8}
        length, ago = 30 * 86400, 2 * rounds * each_turn
        with closing(Fleet(directory, ago=ago, period_length=length, **settings)) as fleet:
            fill(fleet, holders)
            fleet.authority.revoke(map(str, random.Random(0).sample(range(holders), 10_000)))
            starts, ledger = count(fleet.period, each_turn), fleet.authority.ledger
            fleet.clock.now = time.time()
            fleet.authority.change(lambda draft: draft.seal(None))
            ledger.write_mark(Progress(fleet.period + 1))
            workers: list[Daemon] = []

            def update_with(number: int) -> float:
                while len(workers) > number:
                    workers.pop().stop()
                while len(workers) < number:
                    pinned = ("taskset", "-c", cores[len(workers)], BIN / "keytide")
                    workers.append(shell.spawn(*pinned, "serve", "--authority", "authority"))
                _await_dealing(workers, 8)
                _await_idle(workers)
                start = next(starts)
                ledger.write_mark(Progress(fleet.period + 1, start, start + each_turn))
                return (
                    seconds(lambda: wait_for(lambda: not fleet.authority.publisher.progress().backlog, 300)) / each_turn
                )

            samples = interleave({"one": lambda: update_with(1), "two": lambda: update_with(2)}, rounds)
            nodes = fleet.authority.publisher.progress().history[-1][1]
    one, two, speed = statistics.median(samples["one"]), statistics.median(samples["two"]), ratio(samples, "one", "two")
    what = f"An update of {nodes:,} nodes, by two workers against one"
    return targets((what, f"{two:.1f} s against {one:.1f} s: {speed:.2f}×", "1.7×", speed >= 1.7))
