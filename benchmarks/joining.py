"""Many devices joining at once, and revoking meanwhile. A Faust worker and a relay run on real Kafka and Redis."""

import asyncio
import multiprocessing
import os
import random
import re
import signal
import statistics
import subprocess
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from itertools import count, cycle
from pathlib import Path

from benchmarks.measure import aim, fill, interleave, ratio, seconds, table, targets
from keytide.authority import Operator
from keytide.bus.cursor import Cursor
from keytide.network.listener import raise_descriptor_limit
from keytide.schemas.authority.ticket import Ticket
from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.topics import Lane
from keytide.subscriber import Subscriber
from keytide.subscriber.joining.asking import Wish, ask
from keytide.subscriber.joining.finding import find_lineage
from keytide.subscriber.joining.pending import Pending
from tests.faults.proxy import Proxy
from tests.harness.fleet import Fleet
from tests.harness.processes import Daemon, Shell, wait_for
from tests.harness.relays import start_relay
from tests.harness.servers import Kafka, Redis

_DEVICES, _HOLDERS, _ROUNDS, _TIMEOUT = 1000, 10_000, 3, 120
_WAYS = ("The command, by a relay", "`Operator.revoke`, by a relay", "`Operator.revoke`, on Kafka")
_JOINS = f"While {_DEVICES:,} join"
_FLOODS = {"A flood from one address": 1, "A flood from 50,000": 50_000}


def _join_all(text: str, recipients: dict[str, str], directory: Path) -> tuple[float, bytes]:
    """In a process of its own. The seconds until each device has its wrapped key, and the first one's."""
    ticket = Ticket.find_in(text)

    async def join(name: str) -> bytes:
        lineage = await find_lineage(ticket, directory, _TIMEOUT)
        return await ask(ticket, lineage, Wish(name, None), recipients[name], directory, _TIMEOUT)

    async def join_all() -> list[bytes]:
        return await asyncio.gather(*map(join, recipients))

    start = time.perf_counter()
    keys = asyncio.run(join_all())
    took = time.perf_counter() - start
    assert len(set(keys)) == len(recipients)
    return took, keys[0]


class _Factory:
    """Each batch has new names, and the same age keys."""

    def __init__(self, fleet: Fleet, shell: Shell, relay: Daemon, pool: Executor) -> None:
        self._fleet, self._shell, self._relay, self._pool, self._batches = fleet, shell, relay, pool, count()
        self._proxy, self._recipients = Proxy(int(relay.url.rpartition(":")[2])), []
        for number in range(_DEVICES):
            (home := fleet.path / f"devices/{number}").mkdir(parents=True)
            self._recipients.append(Pending(home).begin(b"", "", None))

    def _batch(self) -> dict[str, str]:
        batch = next(self._batches)
        return {f"pump-{batch}-{number}": recipient for number, recipient in enumerate(self._recipients)}

    def enroll_a_list(self) -> float:
        rows = "".join(f"{name},{recipient}\n" for name, recipient in self._batch().items())
        (self._fleet.path / "list.csv").write_text("name,wrap_to\n" + rows)
        command = ("enroll", "--authority", "authority", "--from", "list.csv", "--out-dir", os.urandom(4).hex())
        return seconds(lambda: self._shell(*command))

    def start_joining(self) -> Future[tuple[float, bytes]]:
        ticket = self._fleet.authority.create_ticket(self._relay.url, names="pump-*", uses=_DEVICES)
        return self._pool.submit(_join_all, ticket.text, self._batch(), self._fleet.path)

    def join(self) -> float:
        took, wrapped = self.start_joining().result()
        (key := self._fleet.path / f"{os.urandom(4).hex()}.key").write_bytes(wrapped)
        with Subscriber.create(key.with_suffix(""), key, identity=self._fleet.path / "devices/0/identity.txt") as first:
            assert self._fleet.reads(first)
        return took

    @contextmanager
    def under_way(self) -> Iterator[Future[tuple[float, bytes]]]:
        """From when the first of a batch's requests is on the bus."""
        before, joining = _end(self._fleet, Lane.TICKETS), self.start_joining()
        wait_for(lambda: _end(self._fleet, Lane.TICKETS) > before)
        yield joining
        joining.result()

    def download_meanwhile(self) -> int:
        """The bytes that one whole join receives."""
        ticket = self._fleet.authority.create_ticket(f"http://127.0.0.1:{self._proxy.port}", name="counted")
        with self.under_way(), Subscriber.join(self._fleet.path / "counted", ticket.text, timeout=_TIMEOUT) as device:
            assert device.status().newest_period == self._fleet.period
        return self._proxy.received


def _end(fleet: Fleet, lane: Lane) -> int:
    return fleet.bus.bounds(fleet.topics.relayed, lane).stop


class _Revoker:
    """Times one revocation in each of the `_WAYS`."""

    def __init__(self, fleet: Fleet, shell: Shell, relay: Daemon, names: Iterator[str], stack: ExitStack) -> None:
        self._shell, self._names, key = shell, names, fleet.path / "operator.key"
        self._who = ("--operator-key", key, "--params", fleet.params, "--bus", relay.url, "--timeout", _TIMEOUT)
        self._operators = {
            way: stack.enter_context(Operator(fleet.params, bus, key, timeout=_TIMEOUT))
            for way, bus in zip(_WAYS[1:], (relay.url, fleet.bus_url), strict=True)
        }

    def _revoke(self, way: str) -> None:
        if way in self._operators:
            (receipt,) = self._operators[way].revoke(next(self._names))
            assert receipt.effective_period and not receipt.refusal
        else:
            self._shell("revoke", *self._who, next(self._names))

    def time(self, way: str) -> float:
        return seconds(lambda: self._revoke(way))

    def at_rest(self) -> dict[str, float]:
        return {way: statistics.median(self.time(way) for _ in range(1 if way == _WAYS[0] else 3)) for way in _WAYS}


def _write_false_commands(fleet: Fleet) -> int:
    """Gives the size of each. They are well formed and signed, so only the list of operators shows them false."""
    with Operator(fleet.params, fleet.bus_url, SigningKey.generate()) as stranger:
        commands = [stranger.revoke_command(str(number)) for number in range(2000)]
    (fleet.path / "false-commands").write_bytes(b"".join(commands))
    (size,) = set(map(len, commands))
    return size


@contextmanager
def _flood(fleet: Fleet, relay: Daemon, size: int, addresses: int, rates: list[float]) -> Iterator[None]:
    """It has run for 2 s at the start. At the end the worker has caught up, and `rates` has its posts a second."""
    script, url = Path(__file__).with_name("false_commands.lua"), f"{relay.base}/commands/{Lane.OPERATORS:d}"
    command = ("wrk", "-t1", "-c32", "-d600s", "-s", script, url, "--", fleet.path / "false-commands", size, addresses)
    before = _end(fleet, Lane.OPERATORS)
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as wrk:
        try:
            time.sleep(2)
            assert _end(fleet, Lane.OPERATORS) > before
            yield
        finally:
            wrk.send_signal(signal.SIGINT)
        rates += map(float, re.findall(r"Requests/sec: *(\S+)", wrk.communicate()[0]))
    marks = fleet.authority.ledger.read_marks
    wait_for(lambda: next(iter(marks(Cursor, [Lane.OPERATORS]))).offset >= _end(fleet, Lane.OPERATORS), _TIMEOUT)


Samples = dict[tuple[str, str], list[tuple[float, float]]]
"""By load and way: the seconds under that load, and those at rest just before."""


def _during_joins(factory: _Factory, revoker: _Revoker, samples: Samples) -> None:
    for _ in range(2):
        at_rest, ways = revoker.at_rest(), cycle(_WAYS)
        with factory.under_way() as joining:
            while not joining.done():
                way = next(ways)
                samples[_JOINS, way].append((revoker.time(way), at_rest[way]))


def _during_floods(fleet: Fleet, relay: Daemon, revoker: _Revoker, samples: Samples) -> dict[str, list[float]]:
    """Each revocation through the relay has a flood of its own, so that all meet one of the same age."""
    size, rates = _write_false_commands(fleet), defaultdict[str, list[float]](list)
    for _ in range(_ROUNDS):
        at_rest = revoker.at_rest()
        for load, addresses in _FLOODS.items():
            for ways in (_WAYS[:1], _WAYS[1:]):
                with _flood(fleet, relay, size, addresses, rates[load]):
                    for way in ways:
                        samples[load, way].append((revoker.time(way), at_rest[way]))
    return rates


def _revocations(samples: Samples, rates: dict[str, list[float]]) -> str:
    at_rest = [[rest for (_, each), pairs in samples.items() if each == way for _, rest in pairs] for way in _WAYS]
    rows = [["At rest", *(f"{statistics.median(times) * 1000:,.0f} ms" for times in at_rest)]]
    for load in (_JOINS, *_FLOODS):
        rows.append([f"{load}, {statistics.median(rates[load]):,.0f} posts a second" if load in rates else load])
        for way in _WAYS:
            factor = statistics.median(took / rest for took, rest in samples[load, way])
            aim(f"{load}: {way}", f"{factor:.1f}×", "3×", factor <= 3)
            rows[-1].append(
                f"{statistics.median(took for took, _ in samples[load, way]) * 1000:,.0f} ms, {factor:.1f}×"
            )
    return table(("A remote revocation, and its multiple of the time at rest", *_WAYS), rows)


def run(directory: Path) -> str:
    raise_descriptor_limit()
    with ExitStack() as stack:
        pool = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
        kafka, redis, shell = (stack.enter_context(kind(directory)) for kind in (Kafka, Redis, Shell))
        settings = {"bus": kafka.url, "registry": redis.url, "capacity": 2**20, "partitions": 8}
        fleet = stack.enter_context(closing(Fleet(directory, clock=time.time, period_length=30 * 86400, **settings)))
        fill(fleet, _HOLDERS)
        names = map(str, random.Random(0).sample(range(_HOLDERS), _HOLDERS))
        fleet.authority.revoke([next(names) for _ in range(100)])
        fleet.authority.enroll("plain", directory / "plain.key")
        (key := SigningKey.generate()).save(directory / "operator.key")
        fleet.authority.add_operator("inventory", key.public)
        shell.start("serve", "--authority", "authority").expect("now the leader(.|\n)*published")
        # All devices have one address here, so their relay has no limit on the rate.
        for_joins = start_relay(shell, fleet, "--accept-commands", "--command-rate", 1e9)
        factory = _Factory(fleet, shell, for_joins, pool)
        samples: Samples = defaultdict(list)
        download, key_size = factory.download_meanwhile(), (directory / "plain.key").stat().st_size
        times = interleave({"list": factory.enroll_a_list, "join": factory.join}, _ROUNDS)
        _during_joins(factory, _Revoker(fleet, shell, for_joins, names, stack), samples)
        for_joins.stop()
        limited = start_relay(shell, fleet, "--accept-commands", "--proxies", 1)
        rates = _during_floods(fleet, limited, _Revoker(fleet, shell, limited, names, stack), samples)
    slower, (listed, joined) = ratio(times, "join", "list"), map(statistics.median, times.values())
    figures = targets(
        (
            f"{_DEVICES:,} joins at once, against `enroll --from` ({joined:.1f} s and {listed:.1f} s)",
            f"{slower:.2f}×",
            "2×",
            slower <= 2,
        ),
        (
            f"What one device downloads meanwhile, against its key file ({download:,} and {key_size:,} bytes)",
            f"{download / key_size:.2f}×",
            "3×",
            download <= 3 * key_size,
        ),
    )
    return f"{figures}\n\n{_revocations(samples, rates)}"
