"""Faust workers on real Kafka, with Redis fsyncing every write. All of it shares this machine's cores."""

import json
import random
import re
import statistics
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime
from pathlib import Path

from benchmarks.measure import fill, targets
from keytide.authority import Operator
from keytide.schemas.signing import SigningKey
from tests.harness.fleet import Fleet
from tests.harness.processes import Daemon, Shell, wait_for
from tests.harness.servers import Kafka, Redis


@contextmanager
def _cluster(directory: Path, period_length: int) -> Iterator[tuple[Fleet, Shell]]:
    with Kafka(directory) as kafka, Redis(directory) as redis, Shell(directory) as shell:
        settings = {"bus": kafka.url, "registry": redis.url, "capacity": 2**20, "partitions": 8}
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
    count, key = 10_000, SigningKey.generate()
    with _cluster(directory, 3600) as (fleet, shell), Operator(fleet.params, fleet.bus_url, key) as operator:
        fill(fleet, 100_000)
        fleet.authority.add_operator("inventory", key.public)
        _serve(shell).expect("now the leader")
        names, start = list(map(str, random.Random(0).sample(range(100_000), count))), time.perf_counter()
        receipts = operator.revoke(names)
        rate = count / (time.perf_counter() - start)
        assert not any(receipt.refusal for receipt in receipts) and fleet.authority.ledger.head().revocations == count
    return targets(
        ("10,000 revocations, from signing to checked receipts", f"{rate:,.0f} a second", "500", rate >= 500)
    )


def failover(directory: Path) -> str:
    outages = []
    with _cluster(directory, 1) as (fleet, shell):
        leader = _serve(shell)
        leader.expect("now the leader")
        for _ in range(5):
            standby = _serve(shell)
            time.sleep(8)  # For the group to take it in.

            def leads(worker: Daemon) -> bool:
                return re.findall("now (the leader|a standby)", worker.log)[-1:] == ["the leader"]

            wait_for(lambda pair=(leader, standby): sum(map(leads, pair)) == 1)
            standby, leader = sorted((leader, standby), key=leads)
            leader.kill()
            killed = time.time()
            later = wait_for(lambda w=standby, t=killed: [at for at in _logged(w, "published").values() if at > t])
            outages.append(min(later) - killed)
            leader = standby
        last = fleet.period
        wait_for(lambda: {chunk.period for chunk in fleet.chunks()} >= set(range(fleet.parameters.first_period, last)))
    return targets(
        (
            "From kill -9 of the leader to the next update, worst of 5",
            f"{max(outages):.1f} s",
            "15 s",
            max(outages) <= 15,
        )
    )
