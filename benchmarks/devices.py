"""The daemon and the relay."""

import asyncio
import random
import resource
import statistics
import time
from contextlib import closing
from pathlib import Path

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
from tests.harness.fleet import Fleet
from tests.harness.processes import Shell, http_get, wait_for
from tests.harness.servers import Kafka


def _relay(shell: Shell, fleet: Fleet) -> str:
    url: str = shell.start("relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", 0).url
    wait_for(lambda: http_get(url + "/readyz")[0] == 200)
    return url


def daemon(directory: Path) -> str:
    days, idle, rows, running = 90, 60, [], {}
    with Kafka(directory) as kafka, Shell(directory) as shell:
        for bus in ("Kafka", "A relay", "The embedded bus"):
            settings = {
                "bus": None if "embedded" in bus else kafka.url,
                "capacity": 2**20,
                "partitions": 1,
                "retention": "100d",
            }
            with closing(Fleet(directory / bus, ago=days * 24, **settings)) as fleet:
                device = fleet.enroll("a")
                for _ in range(days * 24):
                    fleet.next_period()
                address = _relay(shell, fleet) if "relay" in bus else fleet.bus_url
                unit = [pairing() for _ in range(50)]
                start = time.perf_counter()
                process = shell.start("subscribe", "--home", device.home.path, "--bus", address)
                wait_for(lambda device=device, fleet=fleet: device.home.newest() == fleet.period)
                current = time.perf_counter() - start
                wait_for(lambda device=device: len(device.home.periods()) > days * 24, 300, 0.1)
                whole = time.perf_counter() - start
                unit += [pairing() for _ in range(50)]
                each = (whole - current) / (days * 24) / statistics.median(unit)
                aim(f"{bus}, catching up", f"{each:.1f} P a period", "3 P", each <= 3)
                running[bus] = (process.pid, current, whole, each)
        time.sleep(2)
        before = {bus: cpu_seconds(pid) for bus, (pid, *_) in running.items()}
        time.sleep(idle)
        for bus, (pid, current, whole, each) in running.items():
            share, size = (cpu_seconds(pid) - before[bus]) / idle, megabytes(pid, "VmRSS")
            aim(f"{bus}, resident", f"{size:.0f} MB", "80 MB", size < 80)
            aim(f"{bus}, idle", f"{share:.2%}", "1%", share < 0.01)
            rows.append((bus, f"{current:.1f} s", f"{whole:.1f} s", f"{each:.1f} P", f"{size:.0f} MB", f"{share:.2%}"))
    header = (
        f"After {days} days off",
        "Current key",
        f"All {days * 24:,} periods",
        "Each older one",
        "Resident",
        "Idle, of a core",
    )
    return table(header, rows)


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
