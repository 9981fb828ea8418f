"""The state machine's world: real workers and devices, and a record of all that was promised to anyone.

1. A key whose revocation was acknowledged for period t opens nothing from t on, whatever is on the bus.
2. Every other key gets every period.
3. No period has two different updates, and none appears before it starts.
4. No leaf is dealt twice, and no acknowledged enrolment or revocation is lost.
5. A live holder receives every acknowledged message or is told that it has not, and no one else receives it.
6. A holder that can get nothing more is told so, and is not left waiting.
7. After a cure, a thief's key and a thief's operator count for nothing.

`proving.py` has three more, `joining.py` two, and `keeping.py` three.
All of it holds in every generation. A key goes by its first slot, which stays its own through handovers.
"""

import asyncio
import itertools
import shutil
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import pytest

from keytide.authority import Authority
from keytide.authority.journal.backup import backup
from keytide.schemas.authority.journal import Enrolled, HandedOver
from keytide.schemas.errors import AlarmError, InputError, NoKeyError, RefusedError, RevokedError, UnavailableError
from keytide.schemas.names import DEFAULT_DEVICE, Recipient, holder_id
from keytide.schemas.proofs.notice import GATES
from keytide.schemas.rotation.lineage import generation_for
from keytide.scheme.tree import Tree
from keytide.sender import Sender
from keytide.storage import outputs
from keytide.subscriber import Subscriber
from keytide.subscriber.home.key_files import read_keys
from tests.harness.fleet import Fleet
from tests.harness.processes import Shell

PATIENCE = 60
"""Seconds. It only bounds a wait that would otherwise never end."""


class Crash(BaseException):
    pass


@dataclass(frozen=True)
class Mail:
    recipient: Recipient
    period: int
    id: str


def first_key(path, identity):
    return read_keys(path, identity).keys[0]


class Device:
    def __init__(self, path, key_path, identity):
        self.subscriber, self.identity = Subscriber.create(path, key_path, identity=identity), identity
        self.keys = [first_key(key_path, identity)]
        self.received, self.authors, self.complaint = set(), {}, None

    def install(self, key_path):
        Subscriber.create(self.subscriber.home.path, key_path, identity=self.identity).close()
        self.keys.append(first_key(key_path, self.identity))

    def reopen(self):
        """As a new command would, with no key left in memory."""
        self.subscriber.close()
        self.subscriber = Subscriber.open(self.subscriber.home.path)

    def receive(self, **options):
        """`complaint` is then what it was told, if `receive` did not end well."""

        async def read():
            async for message in self.subscriber.receive(**({"once": True} | options)):
                self.received.add(message.id)
                self.authors[message.id] = message.author and message.author.name

        self.complaint = None
        try:
            asyncio.run(asyncio.wait_for(read(), PATIENCE))
        except TimeoutError:
            raise AssertionError("invariant 6: receive neither ended nor spoke") from None
        except (RevokedError, UnavailableError, AlarmError) as error:
            self.complaint = error


class World:
    def __init__(self, capacity, period_length, wrapped):
        self.fleet = Fleet(
            tempfile.mkdtemp(), ago=200, capacity=capacity, period_length=period_length, retention="9000d"
        )
        self.directory, self.numbers = self.fleet.authority.directory, itertools.count()
        self.identity = self.wrap_to = None
        if wrapped:
            self.identity = self.new_path()
            made = Shell(self.fleet.path).program("age-keygen", "-o", self.identity)
            self.wrap_to = made.err.split()[-1]
        self.workers = [self.open(), self.open()]
        self.latest = self.fleet.clock.now
        self.copies = {}
        """By slot, a device with that one key, as a thief would have."""
        self.sent_before = {}
        """By slot, the mail from before its key was handed out."""
        self.homes = {}
        """By name and any label, the device that is given each of its keys."""
        self.labels, self.revoked_names = {}, []
        self.acknowledged, self.attempted, self.mail = {}, set(), []
        self.spared = set()
        """The slots whose end the gates need not be told of: by an expiry, or a planned reissue."""
        self.only_expiring = set()
        """Those of them that no one has even tried to revoke."""
        self.backups, self.thiefs_devices = [], []
        self.forged, self.lost_chunks, self.lost_mail = set(), set(), []

    def open(self):
        return Authority.open(self.directory, clock=self.fleet.clock)

    def new_path(self):
        return self.fleet.path / str(next(self.numbers))

    def move_to(self, directory):
        for worker in (*self.workers, self.fleet.authority):
            worker.close()
        self.directory = directory
        self.fleet.authority = self.open()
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

        A fault stops it before its n-th durable step: to crash there, to take a backup, or to let the other revoke
        and publish first.
        """
        worker, steps = self.workers[0], itertools.count()

        def guarded(step):
            def run(*arguments):
                if fault and next(steps) == fault[0]:
                    if fault[1] == "crash":
                        raise Crash
                    self._cut_in(fault[1])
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

    def _cut_in(self, what):
        if what == "backup":
            return self.back_up()
        with suppress(RefusedError):
            self.revoke(self.workers[1], [what])
        with suppress(RefusedError):
            self.workers[1].publish()

    def back_up(self):
        self.backups.append(self.new_path())
        backup(self.workers[1], self.backups[-1])

    def acknowledge(self, leaf, period):
        self.acknowledged[leaf] = min(period, self.acknowledged.get(leaf, period))

    def _keys_of(self, names, label):
        """With no label, those of every device. It is the same in what follows."""
        return [key for key in self.workers[1].all_keys() if key.name in names and label in (None, key.device)]

    def attempt(self, names, label=None):
        slots = {key.slots[0] for key in self._keys_of(names, label)}
        self.attempted |= slots
        self.only_expiring -= slots

    def revoke(self, worker, names, at=None, label=None):
        tried = self.attempted - self.only_expiring
        self.attempt(names, label)
        is_expiry = at is not None and at > self.fleet.clock.now
        if is_expiry:
            self.only_expiring = self.attempted - tried
            self.spare(names, label)
        done = worker.revoke(names, at=at, device=None if label is None else label or DEFAULT_DEVICE)
        self.revoked_names += names if label is None and not is_expiry else []
        for key in self._keys_of(names, label):  # Whichever the answer lists.
            self.acknowledge(key.slots[0], max(done.effective_period, self.workers[1].ledger.head().unsealed))
        for holder in done.holders:
            self.acknowledge(holder.slots[0], holder.revoked_from)
            if not is_expiry and GATES.name in {group for key in self.holders().values() for group in key.groups}:
                self.spared.discard(holder.slots[0])

    def spare(self, names, label=None):
        """For keys that are live so far."""
        self.spared |= {key.slots[0] for key in self._keys_of(names, label) if key.revoked_from is None}

    def leaves_out(self, names, label=None):
        own = (leaf for leaf, copy in self.copies.items() if copy.keys[0].name in names)
        return {leaf for leaf in own if label in (None, self.labels[leaf])}

    def acknowledge_all(self, leaves):
        """The operator has been told that these keys are revoked, as of now."""
        for leaf in leaves:
            self.acknowledge(leaf, self.workers[1].ledger.head().unsealed)

    def hand_out(self, path, label="", identity=None):
        """Takes a key file away to its device."""
        identity = identity or self.identity
        key = first_key(path, identity)
        home, self.labels[key.slot] = holder_id(key.name, label), label
        if key.slot in self.copies:
            assert self.copies[key.slot].keys[0] == key, "invariant 4: a leaf was dealt twice"
        else:
            self.copies[key.slot] = Device(self.new_path(), path, identity)
            self.sent_before[key.slot] = {mail.id for mail in self.mail + self.lost_mail}
        if home in self.homes:
            self.homes[home].install(path)
        else:
            self.homes[home] = Device(self.new_path(), path, identity)
        path.unlink()

    def holders(self):
        """By each of its slots, since a key file that is written after an erasure starts with a later one."""
        return {slot: key for key in self.workers[0].all_keys() for slot in key.slots}

    def check_the_bus(self):
        chunks, holders, versions = set(self.fleet.chunks()) - self.forged, self.holders(), {}
        for chunk in chunks | self.lost_chunks:
            parameters = self.fleet.lineage.with_fingerprint(chunk.fingerprint).parameters
            tree, number = Tree(parameters.capacity), parameters.generation
            assert chunk.period * self.fleet.length <= self.latest, "invariant 3: an update came early"
            for slot, start in self.acknowledged.items():
                assert slot in holders, "invariant 4: a key was lost"
                leaf = holders[slot].leaves.get(number)
                fits = leaf is not None and set(tree.path(leaf)) & dict(chunk.nodes).keys()
                assert chunk.period < start or not fits, "invariant 1: a revoked key has a node"
            for place in ((number, chunk.period, leaf) for leaf in range(chunk.first_leaf, chunk.end_leaf)):
                # On a new bus a period has a new seal, but the same nodes.
                assert versions.setdefault(place, chunk.nodes) == chunk.nodes, "invariant 3: two updates"
        places = {(chunk.fingerprint, chunk.period, chunk.first_leaf) for chunk in chunks}
        assert len(places) == len(chunks), "invariant 3: two seals"

    def _ends(self):
        after = self.fleet.parameters.schedule.period_at(self.latest) + 1
        return {slot: min(key.revoked_from or after, after) for slot, key in self.holders().items()}

    def check_mail(self, device):
        ends = self._ends()

        def entitled(sent):
            return {
                mail.id
                for mail, key in itertools.product(sent, device.keys)
                if mail.recipient in key.recipients and mail.period < ends[key.slot] and self._is_owed(mail, key)
            }

        assert device.received <= entitled(self.mail + self.lost_mail), "invariant 5: mail for someone else"
        is_told = isinstance(device.complaint, UnavailableError | AlarmError)
        assert entitled(self.mail) <= device.received or is_told, "invariant 5: mail was dropped in silence"

    def _is_owed(self, mail, key):
        """All that is sent after its enrolment, and earlier mail unless that was for a generation that has ended."""
        generation = generation_for(self.fleet.lineage.generations, mail.period)
        if generation.number >= key.parameters.generation:
            return True
        return mail.id not in self.sent_before[key.slot] and not self._is_full(generation)

    def _is_full(self, generation):
        """A later key then has no leaf in it, and `enroll` says that it opens nothing of that one."""
        dealt = sum(generation.number in key.leaves for key in self.workers[0].all_keys())
        return dealt == generation.parameters.capacity

    def _check_the_registry(self):
        dealt = []
        for _, entry in self.workers[0].audit():
            dealt += entry.slots or [entry.leaf] if isinstance(entry, Enrolled) else []
            dealt += [entry.slot] if isinstance(entry, HandedOver) else []
        revoked = {slot: key.revoked_from for slot, key in self.holders().items() if key.revoked_from is not None}
        assert len(set(dealt)) == len(dealt) and set(self.copies) <= set(dealt), "invariant 4: enrolments"
        assert all(revoked.get(slot, 2**60) <= start for slot, start in self.acknowledged.items()), "invariant 4"
        first_slots = {key.slots[0] for key in self.holders().values()}
        assert revoked.keys() & first_slots <= self.attempted, "invariant 2: a key was revoked unasked"

    def _check_keys(self, generation):
        """From a sender that knows of this generation alone."""
        sender, ends = Sender(generation.parameters, clock=self.fleet.clock), self._ends()
        periods = filter(generation.has_updates_for, range(generation.first_period, self.fleet.period + 1))
        for period, (slot, copy) in itertools.product(periods, self.copies.items()):
            opened, probe = None, sender.encrypt(b"x", to=copy.keys[0].name, period=period, show_period=True)
            with suppress(NoKeyError):
                opened = copy.subscriber.decrypt(probe)
            came_later = copy.keys[0].parameters.generation > generation.number
            assert opened or came_later or period >= ends[slot], "invariant 2: a key lacks a period"
            assert not opened or period < ends[slot], "invariant 1: a revoked key opens"

    def settle(self):
        """With the faults over, everything that was promised must be there, by the real keys."""
        self.latest += self.fleet.length
        self.catch_up()
        self.check_the_bus()
        self._check_the_registry()
        for device in self.devices:
            device.receive()
            self.check_mail(device)
            slots = {key.slot for key in device.keys}
            newest = [holder for slot, holder in self.holders().items() if slot in slots][-1]
            if self._ends()[newest.slots[0]] <= self.fleet.period:
                # A farewell from a generation that is stolen in its turn proves nothing.
                signer = self.fleet.lineage.numbered(newest.generation + 1)
                told = RevokedError | UnavailableError if signer and signer.stolen else RevokedError
                assert isinstance(device.complaint, told), f"invariant 6: no proof, but {device.complaint}"
            else:
                assert device.complaint is None, f"invariant 2: a live key is cut off: {device.complaint}"
        for generation in self.fleet.lineage.generations:
            self._check_keys(generation)
        self._check_the_thief()

    def _check_the_thief(self):
        sender = Sender(self.fleet.lineage, clock=self.fleet.clock)
        for device in self.thiefs_devices:
            device.receive()
            for address in ({"group": "north"}, {"to": device.keys[0].name}):
                probe = sender.encrypt(b"x", show_period=True, **address)
                with suppress(NoKeyError):
                    assert not device.subscriber.decrypt(probe), "invariant 7: the thief reads"
        assert [each.label for each in self.workers[0].operators()] == ["ops"], "invariant 7: the thief's operator"

    def close(self):
        for opened in (
            *self.workers,
            *(device.subscriber for device in self.devices + self.thiefs_devices),
            self.fleet,
        ):
            opened.close()
        shutil.rmtree(self.fleet.path)
