"""Drives the real authority and subscribers through crashes, races, clock jumps and restores.

1. A key whose revocation was acknowledged for period t opens nothing from t on, whatever is on the bus.
2. Every other key gets every period.
3. No period has two different updates, and none appears before it starts.
4. No leaf is dealt twice, and no acknowledged enrolment, revocation or message is lost.
"""

import itertools
import shutil
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from keytide.authority import Authority
from keytide.authority.backup import backup, restore
from keytide.authority.ledger import Ledger
from keytide.authority.publisher import Publisher
from keytide.schemas.errors import NoKeyError, RefusedError, RevokedError
from keytide.schemas.journal import Enrolled, Revoked
from keytide.schemas.signed import Signed
from keytide.scheme.tree import Tree
from keytide.subscriber import Subscriber
from tests.harness.fleet import Fleet, collect

NAMES = st.sampled_from("abcd")
# Stop before the n-th durable step: to crash there, or to let the other worker revoke and publish first.
FAULTS = st.none() | st.tuples(st.integers(0, 6), st.just("crash") | NAMES)


class Crash(BaseException):
    pass


class Revocation(RuleBasedStateMachine):
    @initialize(capacity=st.sampled_from([2, 4, 8]), running=st.booleans())
    def start(self, capacity, running):
        self.fleet = Fleet(tempfile.mkdtemp(), ago=1000, capacity=capacity)
        self.directory, self.numbers = self.fleet.authority.directory, itertools.count()
        self.workers = [self.open(), self.open()]
        self.latest = self.fleet.clock.now
        self.devices, self.acknowledged, self.attempted, self.mail = {}, {}, set(), []
        self.backups, self.forged = [], set()
        self.enrol("a", False, None), self.enrol("b", False, None)
        self.back_up()
        if running:
            self.workers[0].publish()

    def open(self):
        return Authority.open(self.directory, clock=self.fleet.clock)

    @contextmanager
    def working(self, fault):
        """The first worker, with a fault planted. Whatever does not return is not acknowledged."""
        worker, steps = self.workers[0], itertools.count()

        def guarded(step):
            def run(*arguments):
                if fault and next(steps) == fault[0]:
                    if fault[1] == "crash":
                        raise Crash
                    with suppress(RefusedError):
                        self.revoke_on(self.workers[1], [fault[1]], None)
                    with suppress(RefusedError):
                        self.workers[1].publish()
                return step(*arguments)

            return run

        try:
            with pytest.MonkeyPatch.context() as patch, suppress(RefusedError):
                for owner, name in (
                    (worker.ledger.registry, "commit"),
                    (worker.ledger.registry, "mark"),
                    (worker.mirror.bus, "append"),
                ):
                    patch.setattr(owner, name, guarded(getattr(owner, name)))
                yield worker
        except Crash:
            worker.close()
            self.workers[0] = self.open()

    def acknowledge(self, leaf, period):
        self.acknowledged[leaf] = min(period, self.acknowledged.get(leaf, period))

    def revoke_on(self, worker, names, at):
        self.attempted.update(holder.leaf for holder in worker.holders() if holder.name in names)
        for holder in worker.revoke(names, at=at).holders:
            self.acknowledge(holder.leaf, holder.revoked_from)

    @rule(name=NAMES, reissue=st.booleans(), fault=FAULTS)
    def enrol(self, name, reissue, fault):
        key = self.fleet.path / f"{next(self.numbers)}.key"
        with self.working(fault) as worker:
            old = [holder.leaf for holder in worker.holders() if holder.name == name]
            self.attempted.update(old if reissue else ())
            done = worker.enroll(name, key, reissue=reissue)
            assert done.holder.leaf not in self.devices, "invariant 4: a leaf was dealt twice"
            self.devices[done.holder.leaf] = Subscriber.create(key.with_suffix(""), key)
            if done.replaced_from is not None:
                self.acknowledge(old[0], done.replaced_from)

    @rule(names=st.sets(NAMES, min_size=1, max_size=2), at=st.sampled_from([None, None, "+2h", "-3h"]), fault=FAULTS)
    def revoke(self, names, at, fault):
        with self.working(fault) as worker:
            self.revoke_on(worker, sorted(names), at)

    @rule(fault=FAULTS)
    def revoke_everyone(self, fault):
        self.revoke({holder.name for holder in self.workers[0].holders()}, None, fault)

    @rule(periods=st.sampled_from([0, 1, 1, 1, 3, -2]), fault=FAULTS)
    def move_the_clock_and_publish(self, periods, fault):
        self.fleet.clock.now += periods * self.fleet.length
        self.latest = max(self.latest, self.fleet.clock.now)
        with self.working(fault) as worker:
            worker.publish()

    @rule(step=st.integers(0, 3), name=st.sampled_from("ab"))
    def publish_the_next_period_in_a_race(self, step, name):
        self.move_the_clock_and_publish(1, (step, name))

    @rule()
    def publish_with_a_clock_far_ahead(self):
        self.fleet.clock.now += 100 * self.fleet.length
        with self.working(None) as worker:
            worker.publish()
        self.fleet.clock.now -= 100 * self.fleet.length

    @rule(back=st.integers(0, 2))
    def change_leader_and_publish_again(self, back):
        self.workers.reverse()
        with self.working(None) as worker:
            worker.publisher.compute_ahead()
            worker.publish(self.fleet.period - back)

    @rule()
    def back_up(self):
        self.backups.append(self.fleet.path / f"{next(self.numbers)}.backup")
        backup(self.workers[0], self.backups[-1])

    @rule(which=st.integers(0, 9))
    def lose_the_registry_and_restore(self, which):
        directory = self.fleet.path / f"restored-{next(self.numbers)}"
        with suppress(RefusedError):
            restore(self.backups[which % len(self.backups)], directory)
            for worker in self.workers:
                worker.close()
            self.directory = directory
            self.workers = [self.open(), self.open()]

    @rule(which=st.integers(0, 99))
    def replay_and_forge_records(self, which):
        fleet = self.fleet
        for topic in (fleet.topics.journal, fleet.topics.events, fleet.topics.updates):
            if values := fleet.records(topic, 0):
                fleet.bus.append(topic, [(0, values[which % len(values)]), (0, b"junk")])
        for chunk in fleet.chunks()[:1]:
            for change in ({}, {"nodes": (), "end_leaf": fleet.parameters.capacity}):
                forgery = replace(chunk, period=fleet.period + 1, signature=bytes(64), **change)
                self.forged.add(forgery)
                fleet.bus.append(fleet.topics.updates, [(0, forgery.encode())])
        self.follow(which)  # While the forgery is the newest word on its period.

    @rule(name=NAMES)
    def send(self, name):
        if self.fleet.period >= self.fleet.parameters.first_period:
            self.mail.append((name, self.fleet.period, *self.fleet.send(b"mail", to=name)))

    @rule(which=st.integers(0, 7))
    def follow(self, which):
        list(self.devices.values())[which % len(self.devices)].sync()

    @invariant()
    def the_bus_holds_one_timely_update_for_each_period_and_none_for_a_revoked_leaf(self):
        tree, versions = Tree(self.fleet.parameters.capacity), {}
        for chunk in set(self.fleet.chunks()) - self.forged:
            assert chunk.period * self.fleet.length <= self.latest, "invariant 3: an update came early"
            for leaf in range(chunk.first_leaf, chunk.end_leaf):
                assert versions.setdefault((chunk.period, leaf), chunk) == chunk, "invariant 3: two updates"
            for leaf, start in self.acknowledged.items():
                fits = set(tree.path(leaf)) & dict(chunk.nodes).keys()
                assert chunk.period < start or not fits, "invariant 1: a revoked key has a node"

    def settle(self):
        """With the faults over, everything that was promised must be there, by the real keys."""
        fleet, worker = self.fleet, self.workers[0]
        fleet.clock.now = self.latest = self.latest + fleet.length
        with suppress(RefusedError):
            worker.publish(accept_jump=True)
        self.the_bus_holds_one_timely_update_for_each_period_and_none_for_a_revoked_leaf()
        entries = [entry for _, entry in worker.audit()]
        dealt = [entry.leaf for entry in entries if isinstance(entry, Enrolled)]
        revoked = {entry.leaf: entry.period for entry in entries if isinstance(entry, Revoked)}
        assert len(set(dealt)) == len(dealt) and set(self.devices) <= set(dealt), "invariant 4: enrolments"
        assert all(revoked.get(leaf, 2**60) <= start for leaf, start in self.acknowledged.items()), "invariant 4"
        assert revoked.keys() <= self.attempted, "invariant 2: a key was revoked unasked"
        for leaf, device in self.devices.items():
            name, end = device.sync().name, revoked.get(leaf, fleet.period + 1)
            for period in range(fleet.parameters.first_period, fleet.period + 1):
                opened = None
                with suppress(NoKeyError):
                    opened = device.decrypt(fleet.sender.encrypt(b"x", to=name, period=period, show_period=True))
                assert opened or period >= end, "invariant 2: a key lacks a period"
                assert not opened or period < end, "invariant 1: a revoked key opens"
            received = collect(until_revoked(device))
            assert set(received) == {sent for to, period, sent in self.mail if to == name and period < end}, (
                "invariant 4: mail"
            )

    def teardown(self):
        if not hasattr(self, "workers"):
            return
        try:
            self.settle()
        finally:
            for opened in (*self.workers, *self.devices.values(), self.fleet):
                opened.close()
            shutil.rmtree(self.fleet.path)


async def until_revoked(device):
    with suppress(RevokedError):
        async for message in device.receive(once=True):
            yield message.id


def explore(examples):
    chosen = settings(
        max_examples=examples,
        stateful_step_count=20,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )
    run_state_machine_as_test(Revocation, settings=chosen)


def test_the_invariants_hold():
    explore(60)


def test_it_fails_when_publishing_precedes_sealing(monkeypatch):
    publish_due, snapshot = Publisher.publish_due, Ledger.snapshot

    def hasty(self, *arguments, **options):
        if self._current() == self._ledger.head().unsealed:
            self._publish(self._current())
        return publish_due(self, *arguments, **options)

    def as_if_sealed(self, period):
        found = snapshot(self, period)
        return replace(found, seal=found.seal or self.head().revision + 1)

    monkeypatch.setattr(Publisher, "publish_due", hasty)
    monkeypatch.setattr(Ledger, "snapshot", as_if_sealed)
    # 2 breaks when the authority sees its own unsealed update on the bus, and rightly stops.
    with pytest.raises(AssertionError, match=r"invariant [123]"):
        explore(400)


def test_it_fails_when_an_all_revoked_tree_gets_the_root(monkeypatch):
    cover = Tree.cover
    monkeypatch.setattr(
        Tree,
        "cover",
        lambda self, revoked, within=None: cover(self, () if len(revoked) == self.capacity else revoked, within),
    )
    with pytest.raises(AssertionError, match="invariant 1"):
        explore(400)


def test_it_fails_when_a_signature_goes_unchecked(monkeypatch):
    monkeypatch.setattr(Signed, "check_signature", lambda *_: None)
    with pytest.raises(AssertionError, match="invariant 2"):
        explore(400)
