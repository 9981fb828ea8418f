"""Secrets: publishing many, a device among them, and a fleet behind a cache."""

import asyncio
import os
import random
import re
import resource
import ssl
import statistics
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import cpu_seconds, targets
from keytide.schemas import site
from keytide.scheme.cores import parallel_map
from keytide.subscriber import Publisher
from keytide.subscriber.secrets.fetching import Fetcher
from keytide.subscriber.secrets.vault import Vault
from tests.faults.proxy import Proxy
from tests.harness.fleet import Fleet
from tests.harness.nginx import caching_nginx
from tests.harness.processes import Shell, http_get, wait_for
from tests.harness.proofs import signer_of
from tests.harness.relays import served, start_relay
from tests.harness.secrets import content, on_the_bus, place_of, publisher_of, want

Row = tuple[str, str, str, bool]

_PERIOD, _CHANGES = 2, 8
_PATIENCE = 300


class _Cost(NamedTuple):
    seconds: float
    processor: float


def _cost(work: Callable[[], object]) -> _Cost:
    start, used = time.perf_counter(), time.process_time()
    work()
    return _Cost(time.perf_counter() - start, time.process_time() - used)


def _publishing(fleet: Fleet, count: int) -> Row:
    """Half of the messages are made before the secrets and half after, so that a drift falls on both alike."""
    home, values = fleet.enroll("provisioner"), {f"device {number}": os.urandom(32) for number in range(count)}
    fleet.authority.publish()
    publisher, signer, names = publisher_of(fleet, home), signer_of(fleet, home), list(values)

    def encrypt(name: str) -> object:
        return fleet.sender.encrypt(values[name], to=name, signer=signer, pad=True)

    encrypt(names[0])  # It fetches the update.
    before = _cost(lambda: list(parallel_map(encrypt, names[::2])))
    secrets = _cost(lambda: publisher.set_each("password", values))
    after = _cost(lambda: list(parallel_map(encrypt, names[1::2])))
    assert len(on_the_bus(fleet)) == count
    messages = _Cost(before.seconds + after.seconds, before.processor + after.processor)
    ratio = secrets.seconds / messages.seconds
    return (
        f"Publishing {count:,} secrets, against encrypting and signing as many messages "
        f"({secrets.seconds:.1f} s and {messages.seconds:.1f} s)",
        f"{ratio:.2f}× ({secrets.processor / messages.processor:.2f}× the processor time)",
        "1.5×",
        ratio <= 1.5,
    )


class _Site:
    """A worker, a relay, a publisher, and a daemon behind a proxy that counts, all on the real clock."""

    def __init__(self, shell: Shell, fleet: Fleet) -> None:
        self.device, controller = fleet.enroll("pump", groups=["pumps"]), fleet.enroll("controller")
        fleet.clock.now = time.time()
        fleet.authority.publish(accept_jump=True)
        shell.start("serve", "--authority", fleet.authority.directory)
        relay = start_relay(shell, fleet, "--accept-secrets")
        wait_for(lambda: http_get(f"{relay.url}/{site.secret_path(place_of(fleet).tag)}")[0] == 404, _PATIENCE)
        controller.use_bus(relay.url)
        self.publisher, self.path = Publisher(controller.keyring), want(self.device)
        fleet.opened.append(self.publisher)
        self.proxy, self._shell = Proxy(int(relay.url.rpartition(":")[2])), shell

    def start_the_daemon(self) -> int:
        address = f"http://127.0.0.1:{self.proxy.port}"
        return int(self._shell.start("subscribe", "--home", self.device.home.path, "--bus", address).pid)


def _change(sites: list[_Site], value: bytes) -> list[float]:
    """For each daemon, the seconds from the key of the value's period until the file has it."""
    periods = {each: each.publisher.set("token", value, group="pumps").period for each in sites}
    key_times, file_times = dict[_Site, float](), dict[_Site, float]()

    def all_have_it() -> bool:
        for each, period in periods.items():
            if (each.device.home.newest() or 0) >= period:
                key_times.setdefault(each, time.perf_counter())
                if content(each.path) == value:
                    file_times.setdefault(each, time.perf_counter())
        return len(file_times) == len(sites)

    wait_for(all_have_it, interval=0.004)
    return [file_times[each] - key_times[each] for each in sites]


def _devices(shell: Shell, crowded: Fleet, empty: Fleet, count: int) -> list[Row]:
    sites = [_Site(shell, fleet) for fleet in (crowded, empty)]
    pids = [each.start_the_daemon() for each in sites]
    _change(sites, b"for the daemons to catch up, and to fall into their pace")
    before = [(cpu_seconds(pid), each.proxy.received) for pid, each in zip(pids, sites, strict=True)]
    delays = [delay for number in range(_CHANGES) for delay in _change(sites, b"%d" % number)]
    work = [cpu_seconds(pid) - used for pid, (used, _) in zip(pids, before, strict=True)]
    traffic = [each.proxy.received - size for each, (_, size) in zip(sites, before, strict=True)]
    return [
        (
            f"A device's processor time with {count:,} other secrets, against none "
            f"({work[0]:.2f} s and {work[1]:.2f} s)",
            f"{work[0] / work[1]:.2f}×",
            "1.2×",
            work[0] / work[1] <= 1.2,
        ),
        (
            f"What it downloads ({traffic[0]:,} and {traffic[1]:,} bytes)",
            f"{traffic[0] / traffic[1]:.2f}×",
            "1.2×",
            traffic[0] / traffic[1] <= 1.2,
        ),
        (
            f"From the period's key until the file is written, worst of {len(delays)}",
            f"{max(delays):.3f} s (median {statistics.median(delays):.3f} s)",
            "0.2 s",
            max(delays) < 0.2,
        ),
    ]


class _Crowd:
    """Devices behind one cache, each a connection. A full client would take the cores from the servers."""

    def __init__(self, url: str, authority_file: Path, path: str, pause: Callable[[], float]) -> None:
        self._port, self._path, self._pause = int(url.rpartition(":")[2]), path, pause
        self._context = ssl.create_default_context(cafile=authority_file)
        self.records: dict[int, bytes] = {}
        """The newest that each device has."""

    async def device(self, number: int, connecting: asyncio.Semaphore) -> None:
        async with connecting:
            reader, writer = await asyncio.open_connection("127.0.0.1", self._port, ssl=self._context)
        condition, pause = b"", random.uniform(0, self._pause())
        try:
            while True:
                writer.write(b"GET /%s HTTP/1.1\r\nHost: x\r\n%s\r\n" % (self._path.encode(), condition))
                head = await reader.readuntil(b"\r\n\r\n")
                assert head[9:12] in (b"200", b"304"), head
                if head[9:12] == b"200":
                    headers = dict(re.findall(rb"\r\n([\w-]+): ([^\r]*)", head.lower()))
                    self.records[number] = await reader.readexactly(int(headers[b"content-length"]))
                    condition = b"If-None-Match: %s\r\n" % headers[b"etag"]
                await asyncio.sleep(pause)
                pause = self._pause()
        finally:
            writer.transport.abort()


def _origin(directory: Path, counts: tuple[int, int]) -> Row:
    """The two fleets run at once, each with a cache and a relay of its own."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Shell(directory) as shell, closing(Fleet(directory)) as fleet, ExitStack() as stack:
        controller = fleet.enroll("controller")
        fleet.authority.publish()
        publisher, path = publisher_of(fleet, controller), site.secret_path(place_of(fleet).tag)
        publisher.set_random("token", 32, group="pumps", now=True)
        fetcher = Fetcher(stack.enter_context(closing(Vault(controller.keyring))))
        fetcher._unsettled_at -= 3600  # As in a daemon that has run for a while.
        relays = [start_relay(shell, fleet) for _ in counts]
        caches = [stack.enter_context(caching_nginx(shell, relay.url)) for relay in relays]
        crowds = [(_Crowd(url, ca, path, fetcher.pause), n) for (url, ca), n in zip(caches, counts, strict=True)]

        async def until_all_have_the_newest() -> None:
            newest = on_the_bus(fleet)[-1]
            while any(list(crowd.records.values()).count(newest) < count for crowd, count in crowds):
                await asyncio.sleep(0.2)

        async def change_it() -> list[float]:
            connecting = asyncio.Semaphore(100)
            async with asyncio.timeout(_PATIENCE), asyncio.TaskGroup() as tasks:
                devices = [tasks.create_task(crowd.device(i, connecting)) for crowd, n in crowds for i in range(n)]
                await until_all_have_the_newest()
                before = [served(relay, "secret") for relay in relays]
                await asyncio.to_thread(publisher.set_random, "token", 32, group="pumps")
                await until_all_have_the_newest()
                for device in devices:
                    device.cancel()
            return [served(relay, "secret") - earlier for relay, earlier in zip(relays, before, strict=True)]

        many, few = asyncio.run(change_it())
    return (
        f"Requests that reach the relay until all have a group's new secret, {counts[0]:,} devices against "
        f"{counts[1]:,} ({many:.0f} and {few:.0f})",
        f"{many / few:.2f}×",
        "1.2×",
        many / few <= 1.2,
    )


def run(directory: Path, secrets: int = 10_000, devices: int = 5000) -> str:
    with (
        Shell(directory) as shell,
        closing(Fleet(directory / "crowded", period_length=_PERIOD)) as crowded,
        closing(Fleet(directory / "empty", period_length=_PERIOD)) as empty,
    ):
        publishing = _publishing(crowded, secrets)
        rows = _devices(shell, crowded, empty, secrets)
    (directory / "cache").mkdir()
    return targets(*rows, _origin(directory / "cache", (devices, devices // 10)), publishing)
