"""What a rotation costs, and what it saves."""

import os
import random
import shutil
import statistics
import time
from contextlib import closing
from itertools import count
from pathlib import Path

from benchmarks.measure import run_measured, seconds, targets
from keytide.schemas import site
from keytide.subscriber import Subscriber
from tests.faults.proxy import Proxy
from tests.harness.fleet import Fleet
from tests.harness.processes import BIN, Shell, http_get, wait_for
from tests.harness.relays import start_relay
from tests.harness.servers import Kafka, free_port

AUTHORITY = ("--authority", "authority")
_HISTORY = 8
"""Periods before the rotation. A new key that read their updates again would show in the download."""


def _counted_kafka(directory: Path) -> tuple[Kafka, Proxy]:
    """Clients reach it through a proxy that counts their bytes."""
    proxy = Proxy(port := free_port())
    return Kafka(directory, port, f"advertised.listeners=PLAINTEXT://127.0.0.1:{proxy.port}\n"), proxy


def run(directory: Path) -> str:
    holders, spare = int(os.environ.get("ROTATION_HOLDERS", 3000)), count(1)
    kafka, proxy = _counted_kafka(directory)
    with (
        kafka,
        Shell(directory) as shell,
        closing(Fleet(directory, ago=_HISTORY, bus=kafka.url, capacity=2**20, partitions=8)) as fleet,
    ):
        (fresh,) = fleet.authority.publish()
        (directory / "fleet.txt").write_text("".join(f"d{i}\n" for i in range(holders)))
        command = ("enroll", *AUTHORITY, "--from", "fleet.txt", "--out-dir", "keys")
        enrolling, _ = run_measured(BIN / "keytide", *command, cwd=directory)
        key_size = (directory / "keys/d0.key").stat().st_size
        device = Subscriber.create(directory / "home", directory / "keys/d0.key")
        shutil.rmtree(directory / "keys")
        fleet.authority.revoke(f"d{i}" for i in random.Random(0).sample(range(100, holders), holders // 10))
        for _ in range(_HISTORY):
            (grown,) = fleet.next_period()
        device.sync()

        def revoking() -> float:
            """From next year, so that the updates' sizes are left alone."""
            command = ("revoke", *AUTHORITY, "--at", "+365d")
            return statistics.median(seconds(lambda: shell(*command, f"d{next(spare)}")) for _ in range(7))

        at_rest, start = revoking(), time.perf_counter()
        rotation = shell.spawn("/usr/bin/time", "-f", "%M", BIN / "keytide", "rotate", *AUTHORITY)
        wait_for(lambda: fleet.authority.ledger.head().later_dealt > (0,), 300)
        meanwhile = revoking()
        assert rotation.poll() is None and rotation.wait() == 0
        handed = fleet.authority.ledger.head().dealt_in(2)
        slower = (time.perf_counter() - start) / handed / (enrolling / holders)
        peak = int(rotation.log.split()[-1]) * 1024 / 1e6
        old_leaf, before = device.home.current.leaf, proxy.received
        assert device.sync().generation == 2
        on_kafka = (proxy.received - before) / key_size
        path = site.handover_path(fleet.lineage.newest.parameters.generation_id, old_leaf)
        url = f"{start_relay(shell, fleet).url}/{path}"
        wait_for(lambda: http_get(url)[0] == 200)
        over_http = len(http_get(url)[2]) / key_size
        fleet.authority.retire(1)
        (after,) = fleet.next_period()
    return targets(
        (
            f"Handing over, for each of {handed:,} holders, against bulk enrolment",
            f"{slower:.2f}×",
            "1.2×",
            slower <= 1.2,
        ),
        ("Its peak memory", f"{peak:.0f} MB", "300 MB", peak <= 300),
        ("`revoke` meanwhile, against at rest", f"{meanwhile / at_rest:.2f}×", "2×", meanwhile <= 2 * at_rest),
        ("What a device downloads from Kafka, against its key file", f"{on_kafka:.1f}×", "20×", on_kafka <= 20),
        ("The same over HTTP", f"{over_http:.1f}×", "2×", over_http <= 2),
        (
            f"An update after retiring, against one with no one revoked (before: {grown.size / fresh.size:,.0f}×)",
            f"{after.size / fresh.size:.2f}×",
            "the same",
            after.nodes == fresh.nodes,
        ),
    )
