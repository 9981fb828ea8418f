"""A fleet behind a cache, mail through a relay, and a relay's memory."""

import asyncio
import gc
import multiprocessing
import random
import resource
import ssl
import time
from bisect import bisect_right
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

from benchmarks.measure import fill, megabytes, seconds, targets
from keytide.authority.updates.chunking import make_chunks
from keytide.schemas import site
from keytide.schemas.chunk import Chunk
from keytide.schemas.names import Recipient
from keytide.schemas.parameters import Parameters
from keytide.scheme.cores import parallel_map
from keytide.subscriber.updates.polling import Polling
from tests.harness.fleet import Fleet, collect
from tests.harness.nginx import caching_nginx
from tests.harness.processes import Shell, http_get, wait_for
from tests.harness.relays import served, start_relay
from tests.harness.servers import Kafka

_PROCESSES = 2
"""One process would be the slowest part, and leave a core half idle."""
_TIME_TO_CONNECT = 35


class _Connection:
    """Just enough HTTP, since a full client would take the cores from the servers."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    @classmethod
    async def to(cls, url: str, context: ssl.SSLContext | None = None) -> Self:
        return cls(*await asyncio.open_connection("127.0.0.1", int(url.rpartition(":")[2]), ssl=context))

    async def ask(self, method: str, path: str, body: bytes = b"") -> bytes:
        self._writer.write(
            f"{method} /{path} HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n".encode() + body
        )
        head = await self._reader.readuntil(b"\r\n\r\n")
        assert head[9:12] in (b"200", b"201"), head
        return await self._reader.readexactly(int(head.partition(b"Content-Length: ")[2].split()[0]))

    def close(self) -> None:
        self._writer.transport.abort()


async def _device(connection: _Connection, parameters: Parameters, leaf: int, period: int) -> float:
    """Runs through the whole period, and returns when in it the chunk was checked."""
    schedule, name, took = parameters.schedule, parameters.generation_id, None
    polling = Polling(schedule, time.monotonic() - 3600)
    polling.saw(period - 1, time.monotonic() - 3600, time.time())
    while time.time() + (pause := polling.pause(time.monotonic(), time.time())) < schedule.start(period + 1):
        await asyncio.sleep(pause)
        newest = site.Head.decode(await connection.ask("GET", site.HEAD)).periods[name][-1][-1]
        polling.saw(newest, time.monotonic(), time.time())
        if newest == period and took is None:
            index = await connection.ask("GET", site.index_path(name, period, parameters.layout.partition_of(leaf)))
            first_leaves = site.decode_index(index)
            path = site.chunk_path(name, period, first_leaves[bisect_right(first_leaves, leaf) - 1])
            chunk = Chunk.verify(await connection.ask("GET", path), parameters)
            assert chunk.spans(leaf) and chunk.period == period
            took = time.time() - schedule.start(period)
    assert took is not None
    return took


async def _devices(url: str, authority_file: Path, parameters: Parameters, leaves: list[int], period: int) -> float:
    context, connections = ssl.create_default_context(cafile=authority_file), list[_Connection]()
    while len(connections) < len(leaves):  # Many at once, or nginx would drop the first as idle.
        connections += await asyncio.gather(*(_Connection.to(url, context) for _ in range(50)))
    wait = parameters.schedule.start(period) - 1 - time.time()
    assert wait > 0, "the connections were not open before the period began"
    await asyncio.sleep(wait)
    devices = zip(connections, leaves, strict=True)
    took = await asyncio.gather(*(_device(each, parameters, leaf, period) for each, leaf in devices))
    for connection in connections:
        connection.close()
    return max(took)


def _share_of_the_fleet(url: str, authority_file: Path, parameters: bytes, leaves: list[int], period: int) -> float:
    """In a process of its own. No real device would stop to search the objects of thousands of others for garbage."""
    gc.disable()
    return asyncio.run(_devices(url, authority_file, Parameters.decode(parameters), leaves, period))


def cache(directory: Path) -> str:
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    draw, shape = random.Random(0), {"capacity": 2**20, "partitions": 8, "period_length": 20}
    with (
        Kafka(directory) as kafka,
        Shell(directory) as shell,
        closing(Fleet(directory, bus=kafka.url, clock=time.time, **shape)) as fleet,
    ):
        fill(fleet, 100_000)
        fleet.authority.revoke(map(str, draw.sample(range(100_000), 100)))
        shell.start("serve", "--authority", "authority")
        relay, parameters = start_relay(shell, fleet), fleet.parameters

        def requests() -> float:
            return sum(served(relay, kind) for kind in ("head", "index", "chunk", "parameters"))

        def one_period(url: str, authority_file: Path, count: int) -> tuple[float, float]:
            leaves = [parameters.layout.leaf(each) for each in draw.sample(range(100_000), count)]
            period = parameters.schedule.period_at(time.time() + _TIME_TO_CONNECT) + 1
            time.sleep(max(0, parameters.schedule.start(period) - _TIME_TO_CONNECT - time.time()))
            before, share = requests(), partial(_share_of_the_fleet, url, authority_file, parameters.encode())
            with ProcessPoolExecutor(_PROCESSES, multiprocessing.get_context("spawn")) as pool:
                shares = [pool.submit(share, leaves[each::_PROCESSES], period) for each in range(_PROCESSES)]
                worst = max(each.result() for each in shares)
            return requests() - before, worst

        with caching_nginx(shell, relay.url) as (url, authority_file):
            wait_for(lambda: http_get(relay.url + "/readyz")[0] == 200)
            few, _ = one_period(url, authority_file, 500)
            counts, times = zip(*(one_period(url, authority_file, 5000) for _ in range(3)), strict=True)
    many, worst = max(counts), max(times)
    return targets(
        (
            f"Requests that reach the relay in a period, 5,000 devices against 500 ({many:.0f} and {few:.0f})",
            f"{many / few:.2f}×",
            "1.2×",
            many / few <= 1.2,
        ),
        (
            "From a period's start until 5,000 devices have a checked chunk, worst of 3",
            f"{worst:.1f} s",
            "3 s",
            worst <= 3,
        ),
    )


def _messages_a_second(directory: Path) -> float:
    connections, each = 200, 100
    with (
        Kafka(directory) as kafka,
        Shell(directory) as shell,
        closing(Fleet(directory, bus=kafka.url)) as fleet,
    ):
        fleet.authority.publish()
        relay = start_relay(shell, fleet, "--accept-messages", "--message-rate", 10**6)
        messages = [fleet.sender.encrypt(b"x", to="a", pad=True) for _ in range(each)]

        async def post() -> None:
            with closing(await _Connection.to(relay.url)) as connection:
                for message in messages:
                    path = f"v1/{fleet.parameters.id}/messages/0?time={time.time_ns() // 10**6}"
                    await connection.ask("POST", path, message)

        async def post_all() -> None:
            await asyncio.gather(*(post() for _ in range(connections)))

        took = seconds(lambda: asyncio.run(post_all()))
        assert len(fleet.bus.bounds(fleet.topics.messages, 0)) == connections * each
    return connections * each / took


def _time_to_find_mail(directory: Path, mailboxes: int) -> float:
    with closing(Fleet(directory, mailboxes=mailboxes)) as fleet:
        device = fleet.enroll("0")
        fleet.authority.publish()
        device.sync()

        def make(number: int) -> tuple[int, bytes]:
            name = str(number % 6400)
            return fleet.parameters.mailbox(Recipient(name)), fleet.sender.encrypt(b"x", to=name, pad=True)

        # In the middle of the period, so that each record has one period to be tried for.
        sent = fleet.parameters.schedule.start(fleet.period) + 1800
        fleet.bus.append(fleet.topics.messages, list(parallel_map(make, range(64_000))), sent)
        start = time.perf_counter()
        assert len(collect(device.receive(once=True))) == 10
        return time.perf_counter() - start


def mail(directory: Path) -> str:
    rate = _messages_a_second(directory)
    none, split = (_time_to_find_mail(directory / str(count), count) for count in (0, 64))
    return targets(
        ("Messages that one relay takes, acknowledged by Kafka", f"{rate:,.0f} a second", "2,000", rate >= 2000),
        (
            f"Finding one's mail among 64,000 messages to 6,400 names, 64 mailboxes against none ({none:.0f} s)",
            f"1/{none / split:.0f}",
            "1/40",
            none / split >= 40,
        ),
    )


def history(directory: Path) -> str:
    periods, draw = 30 * 24, random.Random(0)
    with (
        Kafka(directory) as kafka,
        Shell(directory) as shell,
        closing(Fleet(directory, bus=kafka.url, ago=periods, capacity=2**20, partitions=8)) as fleet,
    ):
        parameters, master, size = fleet.parameters, fleet.authority.master, 0
        revoked = sorted(draw.sample(range(2**20), 100))
        chunks = [Chunk.decode(made.data) for made in make_chunks(master, fleet.period, 1, revoked, range(8), {})]
        for period in range(fleet.period, fleet.period + periods + 1):
            signed = (replace(chunk, period=period).signed(master.signer) for chunk in chunks)
            records = [(parameters.layout.partition_of(chunk.first_leaf), chunk.encode()) for chunk in signed]
            fleet.bus.append(fleet.topics.updates, records)
            size += sum(len(value) for _, value in records)
        relay = start_relay(shell, fleet)
        head = f"{relay.url}/{site.HEAD}"
        wait_for(lambda: len(site.Head.decode(http_get(head)[2]).periods[parameters.id][0]) > periods, 300)

        async def fetch_all() -> None:
            with closing(await _Connection.to(relay.url)) as connection:
                for period in range(fleet.period, fleet.period + periods):
                    for chunk in chunks[::4]:
                        await connection.ask("GET", site.chunk_path(parameters.id, period, chunk.first_leaf))

        asyncio.run(fetch_all())
        peak = megabytes(relay.pid, "VmHWM")
    what = f"A relay's peak memory, with 30 days of hourly updates ({size / 1e6:.0f} MB on the bus)"
    return targets((what, f"{peak:.0f} MB", "200 MB", peak <= 200))
