"""More cores, more revocations, more holders."""

import os
import random
import shutil
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import count
from pathlib import Path

from benchmarks import crossover
from benchmarks.measure import fill, interleave, on_cores, ratio, run_measured, seconds, table, targets, timed
from keytide.authority.enrolment.bulk import enroll_all
from keytide.authority.enrolment.name_list import NameList, Row
from tests.harness.fleet import Fleet, collect
from tests.harness.processes import BIN, Shell
from tests.harness.servers import Redis

MILLION = 2**20


def cores(directory: Path) -> str:
    with closing(Fleet(directory, capacity=MILLION, partitions=8)) as fleet:
        device, numbers = fleet.enroll("reader"), count()
        fill(fleet, 50_000)
        fleet.authority.revoke(map(str, random.Random(0).sample(range(50_000), 1000)))
        fleet.authority.publish()
        device.sync()

        def enrol() -> float:
            names = NameList("list", [Row(i, f"device-{next(numbers)}") for i in range(256)], [])
            return seconds(lambda: enroll_all(fleet.authority, names, directory / f"keys-{next(numbers)}"))

        def scan() -> float:
            fleet.send(*[bytes(1024)] * 512, to="someone else")
            return seconds(lambda: collect(device.receive(once=True)))

        def limited(work: Callable[[], float], number: int) -> float:
            with on_cores(number):
                return work()

        jobs = {
            "An update": timed(lambda: fleet.authority.publish(fleet.period)),
            "Bulk enrolment": enrol,
            "Inbox scanning": scan,
        }
        samples = interleave(
            {f"{name} {n}": partial(limited, work, n) for name, work in jobs.items() for n in (1, 2)}, 9
        )
    speeds = {name: ratio(samples, f"{name} 1", f"{name} 2") for name in jobs}
    return targets(
        *(
            (f"{name}, on two cores against one", f"{speed:.2f}×", "1.7×", speed >= 1.7)
            for name, speed in speeds.items()
        )
    )


_WORKER = """
import sys
from keytide.authority import Authority
with Authority.open(sys.argv[1], clock=lambda: now) as authority:
    now = float(sys.argv[2])
    authority.publisher.compute_ahead()
    now += 3600
    assert authority.publish()
"""


def updates(directory: Path) -> str:
    """Every leaf is enrolled, and the revoked ones are drawn from all of them."""
    order, points = random.Random(0).sample(range(MILLION), MILLION), []
    with closing(Fleet(directory, capacity=MILLION, partitions=8)) as fleet:
        fill(fleet, MILLION)
        periods, done = {}, 0
        for revoked in (1, 100, 1000, 10_000, 100_000):
            fleet.authority.revoke(map(str, order[done:revoked]))
            done, fleet.clock.now = revoked, fleet.clock.now + 3600 * (done > 0)
            start = time.perf_counter()
            (update,) = fleet.authority.publish()
            points.append((revoked, update.nodes, update.size, time.perf_counter() - start))
            periods[revoked] = update
        again = {
            str(r): timed(partial(fleet.authority.publish, periods[r].period), per=periods[r].nodes)
            for r in (10_000, 100_000)
        }
        samples = interleave(again, 2)
        _, peak = run_measured(sys.executable, "-c", _WORKER, fleet.authority.directory, fleet.clock.now, cwd=directory)
    growth, per_node = ratio(samples, "100000", "10000"), statistics.median(samples["100000"])
    rows = [(f"{r:,}", f"{nodes:,}", f"{size / 1e6:,.2f} MB", f"{took:,.2f} s") for r, nodes, size, took in points]
    return "\n\n".join(
        [
            table(("Revoked at random, of 2^20", "Cover nodes", "SXDH update", "To compute and publish"), rows),
            targets(
                ("Time per node, 100,000 against 10,000 revoked", f"{growth:.2f}×", "within 20%", 0.8 <= growth <= 1.2),
                ("Publisher's peak memory, 100,000 revoked, computing ahead", f"{peak:.0f} MB", "500 MB", peak < 500),
            ),
            crossover.plot(MILLION, order, per_node),
        ]
    )


def registry(directory: Path) -> str:
    rows, numbers = [], count()
    with Redis(directory) as redis:
        for kind, url in (("SQLite", None), ("Redis", redis.url)):
            timers = {}
            for size in (100, 1_000_000):
                with closing(Fleet(directory / f"{kind}-{size}", capacity=MILLION, registry=url)) as fleet:
                    fill(fleet, size)
                shell = Shell(fleet.path)
                timers[f"enroll {size}"] = timed(
                    lambda shell=shell: shell(
                        "enroll", "--authority", "authority", f"n{next(numbers)}", "-o", f"{next(numbers)}.key"
                    )
                )
                timers[f"revoke {size}"] = timed(
                    lambda shell=shell: shell("revoke", "--authority", "authority", next(numbers) % 100)
                )
            samples = interleave(timers, 11)
            for command in ("enroll", "revoke"):
                factor = ratio(samples, f"{command} 1000000", f"{command} 100")
                what = f"`{command}` on {kind}, a million holders against 100"
                rows.append((what, f"{factor:.2f}×", "within 20%", factor < 1.2))
    return targets(*rows)


def bulk(directory: Path) -> str:
    shell, rows = Shell(directory), 100_000
    shell("init", "authority")
    (directory / "fleet.csv").write_text("name,site\n" + "".join(f"device-{i:06},north\n" for i in range(rows)))
    took, peak = run_measured(
        BIN / "keytide", "enroll", "--authority", "authority", "--from", "fleet.csv", "--out-dir", "keys", cwd=directory
    )
    assert len(os.listdir(directory / "keys")) == rows + 1
    shutil.rmtree(directory / "keys")
    return targets(
        (
            f"Peak memory of `enroll --from`, 100,000 rows (which took {took:.0f} s)",
            f"{peak:.0f} MB",
            "300 MB",
            peak < 300,
        )
    )
