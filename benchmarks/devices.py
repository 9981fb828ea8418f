"""The daemon, a long search and the relay."""

import asyncio
import random
import resource
import statistics
import time
from contextlib import closing
from functools import partial
from pathlib import Path

from benchmarks.measure import (
    aim,
    cpu_seconds,
    fill,
    interleave,
    megabytes,
    on_cores,
    pairing,
    ratio,
    run_measured,
    table,
    targets,
)
from keytide.bus.http.by_leaf import RelayClient
from keytide.network.settings import Access
from keytide.schemas.chunk import Chunk
from keytide.scheme.cores import core_count
from tests.harness.fleet import Fleet
from tests.harness.processes import BIN, Shell, http_get, wait_for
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


def search(directory: Path) -> str:
    """Rejects a foreign file, which tries every period with the name and two groups."""
    timers, peaks = {}, {}
    for periods in (721, 7210):
        settings = {"capacity": 2**20, "partitions": 1, "retention": "400d"}
        with closing(Fleet(directory / str(periods), ago=periods - 1, **settings)) as fleet:
            device = fleet.enroll("a", groups=["north", "south"])
            fleet.clock.now += (periods - 1) * fleet.length
            fleet.authority.publish(accept_jump=True)
            assert len(device.sync().periods[0]) == periods
            (fleet.path / "foreign").write_bytes(fleet.sender.encrypt(b"x", to="b"))

        def reject(cores: int, periods: int = periods, home: Path = device.home.path) -> float:
            command = (BIN / "keytide", "decrypt", "--home", home, "foreign")
            with on_cores(cores):
                took, peaks[periods, cores] = run_measured(*command, cwd=home.parent, status=3)
            return took

        timers[str(periods)] = partial(reject, core_count())
        timers.setdefault("one core", partial(reject, 1))
    samples = interleave(timers, 3)
    small, large = (peaks[periods, core_count()] for periods in (721, 7210))
    growth, speed = ratio(samples, "7210", "721"), ratio(samples, "one core", "721")
    times = f"{statistics.median(samples['721']):.1f} s and {statistics.median(samples['7210']):.0f} s"
    return targets(
        ("Time with 721 and with 7,210 periods", f"{times}: {growth:.1f}×", "in proportion", growth <= 11),
        ("Peak memory with each", f"{small:.0f} MB and {large:.0f} MB", "no growth", large <= 1.05 * small),
        (f"721 periods on {core_count()} cores against one, with start-up", f"{speed:.2f}×", "1.7×", speed >= 1.7),
    )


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
