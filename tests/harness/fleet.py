"""An authority and its devices in one process, on a clock that the test moves."""

import asyncio
import tempfile
import threading
import time
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

from keytide.authority import Authority
from keytide.bus.bundle import export_updates
from keytide.relay import export_site, serve
from keytide.relay.secrets.export import BundleSecrets
from keytide.schemas.chunk import Chunk
from keytide.schemas.errors import NoKeyError, RevokedError
from keytide.schemas.rotation.lineage import Lineage, genuine_in
from keytide.sender import Sender
from keytide.subscriber import Subscriber
from tests.harness.processes import front, http_get, wait_for
from tests.harness.servers import free_port


class Clock:
    def __init__(self, now):
        self.now = now

    def __call__(self):
        return self.now


class Fleet:
    """`ago` is how many periods in the past the clock starts. `clock=time.time` gives the real one."""

    def __init__(self, directory, ago=0, clock=None, **settings):
        settings = {"capacity": 64, "partitions": 2, "period_length": 3600} | settings
        self.path = Path(directory)
        self.length = settings["period_length"]
        self.clock = clock or Clock(time.time() - ago * self.length)
        self.authority = Authority.create(self.path / "authority", clock=self.clock, **settings)
        self.parameters, self.params = self.authority.parameters, self.path / "authority/params.pub"
        self.bus_url = self.authority.bus_address
        self.topics = self.authority.bus_copy.topics
        self.sender = Sender(self.parameters, clock=self.clock)
        self.opened = []

    @property
    def bus(self):
        return self.authority.bus_copy.bus

    @property
    def period(self):
        return self.parameters.schedule.period_at(self.clock())

    @property
    def lineage(self):
        return self.authority.ledger.generations().lineage

    def enroll(self, name, home=None, **options):
        key = self.path / f"{len(self.opened)}.key"
        self.authority.enroll(name, key, **options)
        self.opened.append(Subscriber.create(self.path / (home or f"home-{len(self.opened)}"), key))
        return self.opened[-1]

    def next_period(self, count=1):
        self.clock.now += count * self.length
        return self.authority.publish()

    def records(self, topic, partition=None):
        partitions = range(topic.partitions) if partition is None else [partition]
        return [record.value for p in partitions for record in self.bus.scan(topic, p, self.bus.bounds(topic, p))]

    def chunks(self, period=None):
        lineage = self.lineage
        found = (genuine_in(lineage, Chunk, value) for value in self.records(self.topics.updates))
        return [chunk for chunk in found if chunk and period in (None, chunk.period)]

    def reads(self, subscriber, **address):
        """Whether the subscriber, once up to date, opens a message to its name or to the given address."""
        if not address.keys() & {"to", "group"}:
            address["to"] = subscriber.sync().name
        subscriber.sync()
        try:
            return subscriber.decrypt(self.sender.encrypt(b"probe", **address)) == b"probe"
        except NoKeyError:
            return False

    def send(self, *texts, **options):
        async def post():
            async with self.sender.outbox(self.bus_url) as outbox:
                return [await outbox.send(text, **options) for text in texts]

        return asyncio.run(post())

    def close(self):
        self.authority.close()
        for subscriber in self.opened:
            subscriber.close()


def collect(stream):
    async def drain():
        return [item async for item in stream]

    return asyncio.run(drain())


def flipped(data, position, bit=1):
    return data[:position] + bytes([data[position] ^ bit]) + data[position + 1 :]


@contextmanager
def relay_for(fleet, **options):
    """The address of a relay that runs in this process, once it has read the whole bus."""
    address, loop = f"127.0.0.1:{free_port()}", asyncio.new_event_loop()
    task = loop.create_task(serve(fleet.params, fleet.bus_url, address, **options))
    thread = threading.Thread(target=loop.run_until_complete, args=(asyncio.wait([task]),))
    thread.start()

    def is_ready():
        with suppress(OSError):
            return http_get(f"http://{address}/head.json")[0] == 200

    try:
        wait_for(is_ready, interval=0.005)
        yield f"http://{address}"
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
        loop.close()


def site_for(fleet):
    """The address of a static host with what the bus holds now."""
    root = Path(tempfile.mkdtemp(dir=fleet.path))
    asyncio.run(export_site(fleet.params, fleet.bus_url, root))

    def answer(request):
        path = root / request.path[1:]
        return (200, path.read_bytes()) if path.is_file() else (404, b"")

    return front(answer)


def sync_by(way, fleet, device):
    """Brings a device up to date from its bus, a relay, a static site or a bundle."""
    if way == "bundle":
        export_updates(Lineage.load(fleet.params), fleet.bus_url, fleet.path / "bundle", secrets=BundleSecrets)
        return device.import_updates(fleet.path / "bundle")
    with {"relay": relay_for, "site": site_for, "bus": lambda _: nullcontext(fleet.bus_url)}[way](fleet) as address:
        device.use_bus(address)
        status = device.sync()
    device.use_bus(fleet.bus_url)
    return status


def inbox(device, **options):
    """What `receive` delivers, also if it ends by saying that the key is revoked."""

    async def until_revoked():
        with suppress(RevokedError):
            async for message in device.receive(**({"once": True} | options)):
                yield message

    return collect(until_revoked())
