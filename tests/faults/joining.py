"""The state machine's steps for tickets and for several devices of a name. The world's invariants hold for each device.

11. A ticket enrols no more keys than its uses, no name outside its pattern, into no other group, and nothing after its
    expiry or its acknowledged cancellation.
12. No ticket gives a key to a name that is revoked, to a device that has had one, or to a taken name unasked.
13. One ticket, name and age key bring at most one key, whatever has become of that.
"""

from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import rule

from keytide.authority.tickets.offering import offer_joining
from keytide.schemas.errors import BehindError
from tests.faults.machine import FAULTS, GROUPS, NAMES, Revocation, has_room
from tests.harness.admin import roll_back
from tests.harness.tickets import AgeKey, deliver, join_order

LABELS = st.sampled_from(["phone", "", "laptop"])
SUBJECTS = st.sampled_from(["a", "*", "b", "c*", "c"])
WHICH = st.integers(0, 5)


@dataclass
class Promise:
    """What a ticket was made for. One that is for a single name adds devices to it."""

    ticket: object
    subject: str
    groups: tuple
    uses: int
    expires: float
    revocations_before: int
    is_cancelled: bool = False
    slots: set = field(default_factory=set)
    requests: set = field(default_factory=set)


class Joining(Revocation):
    def __init__(self):
        super().__init__()
        self.promises, self.age_keys = [], {}

    def _age_key(self, label):
        """Its file and its public half. The default device has the world's, since `enrol` may replace its key."""
        world = self.world
        if not label and world.wrap_to:
            return world.identity, world.wrap_to
        if label not in self.age_keys:
            key, path = AgeKey(), world.new_path()
            path.write_text(key.text)
            self.age_keys[label] = path, key.public
        return self.age_keys[label]

    def _promise(self, which):
        if not self.promises:
            self.make_a_ticket("*", (), 2, None)
        return self.promises[-1 - which % len(self.promises)] if self.promises else None

    @rule(subject=SUBJECTS, groups=GROUPS, uses=st.integers(1, 2), fault=FAULTS)
    def make_a_ticket(self, subject, groups, uses, fault):
        world, is_for_one = self.world, "*" not in subject
        lifetime = (300 if is_for_one else 2) * self.fleet.length
        with world.working(fault) as worker:
            ticket = worker.create_ticket(
                names=subject, groups=groups, uses=uses, expires=lifetime, add_device=is_for_one
            )
            earlier = world.revoked_names.count(subject)
            self.promises.append(Promise(ticket, subject, groups, uses, world.latest + lifetime, earlier))

    def _check_may_enrol(self, promise, key, namesakes, unsealed):
        """`namesakes` and `unsealed` are from before the join."""
        is_for_one = "*" not in promise.subject
        has_ended = promise.is_cancelled or self.world.revoked_names.count(promise.subject) > promise.revocations_before
        assert len(promise.slots) < promise.uses, "invariant 11: too many uses"
        assert fnmatchcase(key.name, promise.subject) and key.groups == promise.groups, "invariant 11: outside"
        assert not has_ended and self.fleet.clock.now < promise.expires, "invariant 11: after its end"
        assert (key.name, key.wrap_to) not in promise.requests, "invariant 13: a second key"
        is_live = any(each.revoked_from is None or each.revoked_from > unsealed for each in namesakes)
        assert not namesakes or (is_live and is_for_one), "invariant 12: a revoked or taken name"
        assert key.device not in [each.device for each in namesakes], "invariant 12: a device that has had a key"

    @rule(which=WHICH, name=st.none() | NAMES, label=LABELS, fault=FAULTS)
    def join(self, which, name, label, fault, *, says_the_label=True):
        """The order is delivered again, to the other worker."""
        if not (promise := self._promise(which)):
            return
        world, (identity, wrap_to), receipts = self.world, self._age_key(label), []
        name = name or promise.subject.strip("*") or "d"
        order = join_order(self.fleet, promise.ticket, name, wrap_to, label if says_the_label else None)
        before = world.workers[0].all_keys()
        unsealed = world.workers[0].ledger.head().unsealed
        for each in (fault, None):
            with world.working(each) as worker:
                offer_joining(worker.bus_copy)
                receipts += deliver(self.fleet, order, worker=worker)
            world.workers.reverse()
        for key in world.workers[0].all_keys()[len(before) :]:
            self._check_may_enrol(promise, key, [each for each in before if each.name == name], unsealed)
            promise.slots.add(key.slots[0])
            promise.requests.add((key.name, key.wrap_to))
            if key.revoked_from is not None:  # It expires with its name.
                world.attempted.add(key.slots[0])
                world.spared.add(key.slots[0])
        for receipt in [each for each in receipts if each.wrapped_key][-1:]:
            (path := world.new_path()).write_bytes(receipt.wrapped_key)
            world.hand_out(path, label, identity)

    @rule(subject=st.sampled_from(["a", "*"]), fault=FAULTS)
    def join_once_more_than_a_ticket_allows(self, subject, fault):
        self.make_a_ticket(subject, ("north",), 1, None)
        for name, label in zip("aa" if subject == "a" else "cd", ("phone", "laptop"), strict=True):
            self.join(0, name, label, fault)

    @rule(which=WHICH, revoke=st.booleans(), fault=FAULTS)
    def cancel_a_ticket_and_try_it(self, which, revoke, fault):
        if not (promise := self._promise(which)):
            return
        self.world.attempted |= promise.slots if revoke else set()
        with self.world.working(fault) as worker:
            worker.cancel_ticket(promise.ticket.id, revoke=revoke)
            promise.is_cancelled = True
            self.world.acknowledge_all(promise.slots if revoke else ())
        self.join(which, None, "laptop", None)

    @has_room(1)
    @rule(subject=st.sampled_from(["a", "*"]))
    def cancel_on_a_stale_registry_and_recover(self, subject):
        self.make_a_ticket(subject, (), 2, None)
        promise = self._promise(0)  # It may be an older one, or yet another.
        revision = self.world.workers[0].ledger.head().revision
        self.join(0, None, "phone", None)
        worker = self.world.workers[0]
        if promise and worker.ledger.head().revision > revision:
            self.world.attempted |= promise.slots
            roll_back(worker, revision)
            with pytest.raises(BehindError, match="is noted"):
                worker.cancel_ticket(promise.ticket.id, revoke=True)
            worker.recover()
            promise.is_cancelled = True
            self.world.acknowledge_all(promise.slots)

    @rule(name=st.sampled_from("ab"), label=st.sampled_from(["phone", "laptop"]), fault=FAULTS)
    def enrol_or_reissue_a_device(self, name, label, fault):
        world, path, (identity, wrap_to) = self.world, self.world.new_path(), self._age_key(label)
        earlier = world.leaves_out([name], label)
        world.attempt([name], label)
        with world.working(fault) as worker:
            worker.enroll(name, path, device=label, reissue=True, wrap_to=wrap_to)
            world.acknowledge_all(earlier)
        if path.exists():
            world.hand_out(path, label, identity)

    @rule(name=st.sampled_from("ab"), fault=FAULTS)
    def reissue_a_joined_device_and_replay_its_join(self, name, fault):
        self.make_a_ticket(name, (), 2, None)
        self.join(0, name, "phone", None)
        self.enrol_or_reissue_a_device(name, "phone", fault)
        if self.promises and (name, self._age_key("phone")[1]) in self.promises[-1].requests:
            self.join(0, name, "phone", None, says_the_label=False)

    @rule(name=st.sampled_from("ab"), label=LABELS, at=st.sampled_from([None, None, 2]), fault=FAULTS)
    def revoke_a_device(self, name, label, at, fault):
        with self.world.working(fault) as worker:
            self.world.revoke(worker, [name], at and self.fleet.clock.now + at * self.fleet.length, label)
