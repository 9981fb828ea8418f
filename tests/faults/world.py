"""The state machine's world: real workers and devices, and a record of all that was promised to anyone.

1. A key whose revocation was acknowledged for period t opens nothing from t on, whatever is on the bus.
2. Every other key gets every period.
3. No period has two different updates, and none appears before it starts.
4. No leaf is dealt twice, and no acknowledged enrolment or revocation is lost.
5. A live holder receives every acknowledged message, and no one else does.
"""

import itertools
import shutil
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import pytest

from keytide.authority import Authority
from keytide.schemas.errors import InputError, NoKeyError, RefusedError
from keytide.schemas.journal import Enrolled
from keytide.schemas.names import Recipient
from keytide.scheme.tree import Tree
from keytide.storage import outputs
from keytide.subscriber import Subscriber
from keytide.subscriber.key_store import read_key_file
from tests.harness.fleet import Fleet, inbox


class Crash(BaseException):
    pass


@dataclass(frozen=True)
class Mail:
    recipient: Recipient
    period: int
    id: str


class Device:
    def __init__(self, path, key_path):
        self.subscriber = Subscriber.create(path, key_path)
        self.keys = [read_key_file(key_path)]
        self.received = set()

    def install(self, key_path):
        Subscriber.create(self.subscriber.home.path, key_path).close()
        self.keys.append(read_key_file(key_path))

    def receive(self, **options):
        self.received.update(message.id for message in inbox(self.subscriber, **options))


class World:
    def __init__(self, capacity, period_length):
        self.fleet = Fleet(
            tempfile.mkdtemp(), ago=200, capacity=capacity, period_length=period_length, retention="9000d"
        )
        self.directory, self.numbers = self.fleet.authority.directory, itertools.count()
        self.workers = [self.open(), self.open()]
        self.latest = self.fleet.clock.now
        self.copies = {}
        """By leaf, a device with that one key, as a thief would have."""
        self.homes = {}
        """By name, the device that is given each of the name's keys."""
        self.acknowledged, self.attempted, self.mail = {}, set(), []
        self.forged, self.lost_chunks, self.lost_mail = set(), set(), []

    def open(self):
        return Authority.open(self.directory, clock=self.fleet.clock)

    def new_path(self):
        return self.fleet.path / str(next(self.numbers))

    def move_to(self, directory):
        for worker in self.workers:
            worker.close()
        self.directory = directory
        self.workers = [self.open(), self.open()]

    def move_clock(self, periods):
        self.fleet.clock.now += periods * self.fleet.length
        self.latest = max(self.latest, self.fleet.clock.now)

    def catch_up(self):
        self.fleet.clock.now = self.latest
        with suppress(RefusedError):
            self.workers[0].publish(accept_jump=True)

    @property
    def devices(self):
        return [*self.homes.values(), *self.copies.values()]

    @contextmanager
    def working(self, fault):
        """The first worker, with a fault planted. Whatever does not return is not acknowledged.

        A fault stops it before its n-th durable step: to crash there, or to let the other revoke and publish first.
        """
        worker, steps = self.workers[0], itertools.count()

        def guarded(step):
            def run(*arguments):
                if fault and next(steps) == fault[0]:
                    if fault[1] == "crash":
                        raise Crash
                    with suppress(RefusedError):
                        self.revoke(self.workers[1], [fault[1]])
                    with suppress(RefusedError):
                        self.workers[1].publish()
                return step(*arguments)

            return run

        try:
            with pytest.MonkeyPatch.context() as patch, suppress(RefusedError, InputError):
                patch.setattr("keytide.scheme.cores.core_count", lambda: 1)  # So that the steps have one order.
                for owner, name in (
                    (worker.ledger.registry, "commit"),
                    (worker.ledger.registry, "mark"),
                    (worker.bus_copy.bus, "append"),
                    (outputs, "sync_directory"),
                ):
                    patch.setattr(owner, name, guarded(getattr(owner, name)))
                yield worker
        except Crash:
            worker.close()
            self.workers[0] = self.open()

    def acknowledge(self, leaf, period):
        self.acknowledged[leaf] = min(period, self.acknowledged.get(leaf, period))

    def attempt(self, names):
        self.attempted.update(key.leaf for key in self.workers[1].all_keys() if key.name in names)

    def revoke(self, worker, names, at=None):
        self.attempt(names)
        for holder in worker.revoke(names, at=at).holders:
            self.acknowledge(holder.leaf, holder.revoked_from)

    def leaves_out(self, names):
        return {leaf for leaf, copy in self.copies.items() if copy.keys[0].name in names}

    def acknowledge_all(self, leaves):
        """The operator has been told that these keys are revoked, as of now."""
        for leaf in leaves:
            self.acknowledge(leaf, self.workers[1].ledger.head().unsealed)

    def hand_out(self, path):
        """Takes a key file away to its device."""
        key = read_key_file(path)
        if key.leaf in self.copies:
            assert self.copies[key.leaf].keys[0] == key, "invariant 4: a leaf was dealt twice"
        else:
            self.copies[key.leaf] = Device(self.new_path(), path)
        if key.name in self.homes:
            self.homes[key.name].install(path)
        else:
            self.homes[key.name] = Device(self.new_path(), path)
        path.unlink()

    def check_the_bus(self):
        tree, versions = Tree(self.fleet.parameters.capacity), {}
        chunks = set(self.fleet.chunks()) - self.forged
        for chunk in chunks | self.lost_chunks:
            assert chunk.period * self.fleet.length <= self.latest, "invariant 3: an update came early"
            for leaf, start in self.acknowledged.items():
                fits = set(tree.path(leaf)) & dict(chunk.nodes).keys()
                assert chunk.period < start or not fits, "invariant 1: a revoked key has a node"
            for leaf in range(chunk.first_leaf, chunk.end_leaf):
                # On a new bus a period has a new seal, but the same nodes.
                assert versions.setdefault((chunk.period, leaf), chunk.nodes) == chunk.nodes, "invariant 3: two updates"
        assert len({(chunk.period, chunk.first_leaf) for chunk in chunks}) == len(chunks), "invariant 3: two seals"

    def _ends(self):
        after = self.fleet.parameters.schedule.period_at(self.latest) + 1
        return {key.leaf: min(key.revoked_from or after, after) for key in self.workers[0].all_keys()}

    def check_mail(self, device):
        ends = self._ends()

        def entitled(sent):
            pairs = itertools.product(sent, device.keys)
            return {mail.id for mail, key in pairs if mail.recipient in key.recipients and mail.period < ends[key.leaf]}

        assert entitled(self.mail) <= device.received <= entitled(self.mail + self.lost_mail), "invariant 5: mail"

    def settle(self):
        """With the faults over, everything that was promised must be there, by the real keys."""
        fleet, worker = self.fleet, self.workers[0]
        self.latest += fleet.length
        self.catch_up()
        self.check_the_bus()
        dealt = [entry.leaf for _, entry in worker.audit() if isinstance(entry, Enrolled)]
        revoked = {key.leaf: key.revoked_from for key in worker.all_keys() if key.revoked_from is not None}
        assert len(set(dealt)) == len(dealt) and set(self.copies) <= set(dealt), "invariant 4: enrolments"
        assert all(revoked.get(leaf, 2**60) <= start for leaf, start in self.acknowledged.items()), "invariant 4"
        assert revoked.keys() <= self.attempted, "invariant 2: a key was revoked unasked"
        for device in self.devices:
            device.receive()
            self.check_mail(device)
        ends = self._ends()
        for leaf, copy in self.copies.items():
            for period in range(fleet.parameters.first_period, fleet.period + 1):
                opened, probe = None, fleet.sender.encrypt(b"x", to=copy.keys[0].name, period=period, show_period=True)
                with suppress(NoKeyError):
                    opened = copy.subscriber.decrypt(probe)
                assert opened or period >= ends[leaf], "invariant 2: a key lacks a period"
                assert not opened or period < ends[leaf], "invariant 1: a revoked key opens"

    def close(self):
        for opened in (*self.workers, *(device.subscriber for device in self.devices), self.fleet):
            opened.close()
        shutil.rmtree(self.fleet.path)
