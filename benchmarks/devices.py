"""The daemon and the relay."""

import asyncio
import random
import resource
import statistics
import time
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import (
    aim,
    cpu_seconds,
    fill,
    megabytes,
    pairing,
    table,
    targets,
)
from keytide.bus.http.by_leaf import RelayClient
from keytide.network.settings import Access
from keytide.schemas.chunk import Chunk
from keytide.subscriber import Subscriber
from tests.harness.fleet import Fleet
from tests.harness.processes import Shell, http_get, wait_for
from tests.harness.servers import Kafka

_PERIODS, _FOLLOWED, _IDLE = 90 * 24, 120, 20


class _CatchUp(NamedTuple):
    pid: int
    current: float
    """Seconds until the current key."""
    whole: float
    each: float
    """In P, for each older period."""


def _relay(shell: Shell, fleet: Fleet) -> str:
    url: str = shell.start("relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", 0).url
    wait_for(lambda: http_get(url + "/readyz")[0] == 200)
    return url


def _away(fleet: Fleet, *names: str) -> list[Subscriber]:
    """Devices that have missed `_PERIODS` periods."""
    devices = [fleet.enroll(name) for name in names]
    fleet.clock.now += (_PERIODS - 1) * fleet.length
    fleet.authority.publish(accept_jump=True)
    fleet.next_period()  # After a jump the newest update is written first. A worker that kept running writes it last.
    return devices


def _catch_up(shell: Shell, fleet: Fleet, device: Subscriber, address: str) -> _CatchUp:
    unit, start = [pairing() for _ in range(50)], time.perf_counter()
    process = shell.start("subscribe", "--home", device.home.path, "--bus", address)
    wait_for(lambda: device.home.newest() == fleet.period)
    current = time.perf_counter() - start
    wait_for(lambda: len(device.home.periods()) > _PERIODS, 300, 0.1)
    whole = time.perf_counter() - start
    unit += [pairing() for _ in range(50)]
    return _CatchUp(process.pid, current, whole, (whole - current) / _PERIODS / statistics.median(unit))


def _size_with_a_day(shell: Shell, device: Subscriber, address: str) -> float:
    device.keep("1d")
    process = shell.start("subscribe", "--home", device.home.path, "--bus", address)
    wait_for(lambda: len(device.home.periods()) >= 24)
    size = megabytes(process.pid, "VmRSS")
    process.stop()
    return size


def _growth_while_following(fleet: Fleet, device: Subscriber, pid: int) -> float:
    """Each period comes alone, as it does in a running daemon. On Kafka that needs no wait for a poll."""
    before = megabytes(pid, "VmRSS")
    for _ in range(_FOLLOWED):
        fleet.next_period()
        wait_for(lambda: device.home.newest() == fleet.period, interval=0.005)
    return megabytes(pid, "VmRSS") - before


def daemon(directory: Path) -> str:
    settings = {"ago": _PERIODS, "capacity": 2**20, "partitions": 1, "retention": "100d"}
    rows = []
    with (
        Kafka(directory) as kafka,
        Shell(directory) as shell,
        closing(Fleet(directory / "kafka", bus=kafka.url, **settings)) as fleet,
        closing(Fleet(directory / "embedded", **settings)) as embedded,
    ):
        direct, relayed, forgetful = _away(fleet, "a", "b", "c")
        url = _relay(shell, fleet)
        running = {
            "Kafka": _catch_up(shell, fleet, direct, fleet.bus_url),
            "A relay": _catch_up(shell, fleet, relayed, url),
            "The embedded bus": _catch_up(shell, embedded, _away(embedded, "a")[0], embedded.bus_url),
        }
        with_a_day = _size_with_a_day(shell, forgetful, url)
        before = {bus: cpu_seconds(run.pid) for bus, run in running.items()}
        time.sleep(_IDLE)
        for bus, run in running.items():
            share, size = (cpu_seconds(run.pid) - before[bus]) / _IDLE, megabytes(run.pid, "VmRSS")
            most = 40 if bus == "A relay" else 80
            aim(f"{bus}, catching up", f"{run.each:.1f} P a period", "3 P", run.each <= 3)
            aim(f"{bus}, resident", f"{size:.0f} MB", f"{most} MB", size <= most)
            aim(f"{bus}, idle", f"{share:.2%}", "1%", share < 0.01)
            times = (f"{run.current:.1f} s", f"{run.whole:.1f} s", f"{run.each:.1f} P")
            rows.append((bus, *times, f"{size:.0f} MB", f"{share:.2%}"))
        held = megabytes(running["A relay"].pid, "VmRSS") / with_a_day
        grown = _growth_while_following(fleet, direct, running["Kafka"].pid)
    header = (
        f"After {_PERIODS // 24} days off",
        "Current key",
        f"All {_PERIODS:,} periods",
        "Each older one",
        "Resident",
        "Idle, of a core",
    )
    growth = targets(
        (f"Resident on a relay, with {_PERIODS:,} periods against 24", f"{held:.2f}×", "1.05×", held <= 1.05),
        (f"What {_FOLLOWED} more periods add, one at a time, on Kafka", f"{grown:.1f} MB", "2.5 MB", grown <= 2.5),
    )
    return f"{table(header, rows)}\n\n{growth}"


async def _long_poll(fleet: Fleet, url: str, leaves: list[int]) -> float:
    clients, after = [RelayClient(url, fleet.parameters, Access()) for _ in leaves], fleet.period

    async def poll(client: RelayClient, leaf: int) -> float:
        chunk = Chunk.verify(await client.newest(leaf, after, 60) or b"", fleet.parameters)
        assert chunk.spans(leaf) and chunk.period == after + 1
        return time.perf_counter()

    polls = asyncio.gather(*map(poll, clients, leaves))
    await asyncio.to_thread(fleet.authority.publisher.compute_ahead)
    await asyncio.sleep(5)  # For all of them to connect.
    start = time.perf_counter()
    await asyncio.to_thread(fleet.next_period)
    last = max(await polls)
    await asyncio.gather(*(client.close() for client in clients))
    return last - start


def relay(directory: Path) -> str:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    draw = random.Random(0)
    with (
        Kafka(directory) as kafka,
        Shell(directory) as shell,
        closing(Fleet(directory, bus=kafka.url, capacity=2**20, partitions=8)) as fleet,
    ):
        fill(fleet, 100_000)
        fleet.authority.revoke(map(str, draw.sample(range(100_000), 1000)))
        fleet.authority.publish()
        url, leaves = (
            _relay(shell, fleet),
            list(map(fleet.parameters.layout.leaf, draw.sample(range(100_000), 2000))),
        )
        worst = max(asyncio.run(_long_poll(fleet, url, leaves)) for _ in range(3))
    return targets(
        (
            "From the start of publishing until 2,000 long polls have a checked chunk, worst of 3",
            f"{worst:.2f} s",
            "3 s",
            worst <= 3,
        )
    )
