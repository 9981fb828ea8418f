"""The steps of the state machine: all that operators, senders, devices and bad luck can do to the world."""

import asyncio
import itertools
from contextlib import closing, suppress
from dataclasses import replace

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from keytide.authority import Operator
from keytide.authority.enrolment.bulk import enroll_all
from keytide.authority.enrolment.name_list import NameList, Row
from keytide.authority.restoring import restore
from keytide.authority.service.commands import answer_commands
from keytide.schemas.authority.commands import Command, Receipt
from keytide.schemas.chunk import Chunk
from keytide.schemas.errors import BehindError, ClockError, RefusedError, UnavailableError
from keytide.schemas.names import Recipient
from keytide.schemas.proofs.notice import GATES
from keytide.schemas.rotation.lineage import genuine_in
from keytide.sender import Sender, SigningKey
from keytide.subscriber.mail import receiver as receiving
from tests.faults import proving
from tests.faults.world import Device, Mail, World
from tests.harness.admin import delete_topic, roll_back
from tests.harness.damage import damage_updates, denied
from tests.harness.fleet import relay_for, sync_by
from tests.harness.thief import Thief

NAMES = st.sampled_from("abcd")
GROUPS = st.sampled_from([(), ("north",), ("north", "south")])
FAULTS = st.none() | st.tuples(st.integers(0, 8), st.sampled_from(["crash", "crash", "backup"]) | NAMES)
YEAR = 366 * 86400
OPERATOR = SigningKey(b"o" * 32)


def has_room(count):
    return precondition(
        lambda self: self.world.workers[0].ledger.head().dealt + count <= self.fleet.parameters.capacity
    )


class Revocation(RuleBasedStateMachine):
    @initialize(
        capacity=st.sampled_from([16, 2, 4, 16]),
        length=st.sampled_from([3600, 7 * 86400]),
        run=st.booleans(),
        wrapped=st.booleans(),
    )
    def start(self, capacity, length, run, wrapped):
        self.world = World(capacity, length, wrapped)
        self.fleet, self.backups = self.world.fleet, self.world.backups
        self.world.workers[0].add_operator("ops", OPERATOR.public)
        self.enrol("a", ("north",), False, None), self.enrol("b", (), False, None)
        self.back_up()
        if run:
            self.world.workers[0].publish()

    # The operator

    @rule(name=NAMES, groups=GROUPS, reissue=st.booleans(), fault=FAULTS)
    def enrol(self, name, groups, reissue, fault):
        world, path = self.world, self.world.new_path()
        earlier = world.leaves_out([name] if reissue else [], "")
        world.attempt([name] if reissue else [], "")
        with world.working(fault) as worker:
            done = worker.enroll(name, path, groups=groups, reissue=reissue, wrap_to=world.wrap_to, device="default")
            world.acknowledge_all(earlier)
            if done.replaced_from is not None:
                world.acknowledge(done.previous.slots[0], done.replaced_from)
        if path.exists():
            world.hand_out(path)

    @rule(
        names=st.sampled_from(["a", "ab", "abcd", "cd"]),
        mode=st.sampled_from(["skip_revoked", "reissue", "reissue_revoked"]),
        fault=FAULTS,
    )
    def enrol_a_list(self, names, mode, fault):
        world, directory = self.world, self.fleet.path / "keys"
        rows = NameList("list", [Row(number, name, wrap_to=world.wrap_to) for number, name in enumerate(names)], [])
        replaced = names if mode == "reissue" else ""
        earlier = world.leaves_out(replaced, "")
        world.attempt(replaced, "")
        with world.working(fault) as worker:
            options = {mode: True, "skip_enrolled": mode != "reissue", "keep_groups": True}
            enroll_all(worker, rows, directory, **options)
            world.acknowledge_all(earlier)
        for path in sorted(directory.glob("*.key")):
            world.hand_out(path)

    @has_room(4)
    @rule(step=st.integers(4, 6))
    def reissue_a_list_twice_with_a_crash(self, step):
        self.enrol_a_list("ab", "reissue", (step, "crash"))
        self.enrol_a_list("ab", "reissue", None)

    @rule(names=st.sets(NAMES, min_size=1, max_size=2), at=st.sampled_from([None, None, 2, -3]), fault=FAULTS)
    def revoke(self, names, at, fault):
        with self.world.working(fault) as worker:
            self.world.revoke(worker, sorted(names), at and self.fleet.clock.now + at * self.fleet.length)

    @rule(fault=FAULTS)
    def revoke_everyone(self, fault):
        self.revoke({holder.name for holder in self.world.workers[0].holders()}, None, fault)

    @rule(name=NAMES, fault=FAULTS)
    def revoke_by_command(self, name, fault):
        world, fleet, now = self.world, self.fleet, int(self.fleet.clock.now * 1000)
        with Operator(fleet.params, fleet.bus_url, OPERATOR) as operator:
            order = replace(operator.order("revoke", name), issued_ms=now, expires_ms=now + 1000).signed(OPERATOR)
        world.attempt([name])
        earlier = len(fleet.records(fleet.topics.receipts))
        for each in (fault, None):  # It is delivered again.
            with world.working(each) as worker:
                answer_commands(worker, [Command.holding(order, fleet.parameters).encode()])
        for receipt in map(Receipt.decode, fleet.records(fleet.topics.receipts)[earlier:]):
            if receipt.effective_period is not None and not receipt.refusal:  # A name with only a ticket has none.
                holders = [each for each in world.workers[0].holders() if each.name == name]
                assert any(receipt.leaf in holder.leaves.values() for holder in holders)
                for holder in holders:
                    world.acknowledge(holder.slots[0], receipt.effective_period)

    @precondition(lambda self: len(self.fleet.lineage.links) < 2)
    @rule(ahead=st.sampled_from([None, None, 2]), mailboxes=st.sampled_from([0, 2]), fault=FAULTS)
    def rotate(self, ahead, mailboxes, fault):
        world, wanted = self.world, self.fleet.lineage.newest.number + 1
        at = ahead and self.fleet.clock.now + ahead * self.fleet.length
        for each in (fault, None):  # It is run again.
            if world.workers[1].ledger.generations().completed < wanted:
                with world.working(each) as worker:
                    worker.rotate(at=at, capacity=32, mailboxes=mailboxes)
        self.back_up()

    @rule(name=st.sampled_from("ab"), step=st.integers(0, 9))
    def revoke_during_a_rotation(self, name, step):
        if len(self.fleet.lineage.links) < 2:
            self.rotate(None, 0, (step, name))
            self.move_the_clock_and_publish(1, None)

    @precondition(lambda self: len(self.fleet.lineage.links) < 2)
    @rule(name=st.sampled_from("ab"), step=st.integers(0, 6))
    def revoke_while_a_rotation_is_overdue(self, name, step):
        """It is killed, and run again only when the start that it announced is long past."""
        world, wanted = self.world, self.fleet.lineage.newest.number + 1
        with world.working((step, "crash")) as worker:
            worker.rotate(at=self.fleet.clock.now + self.fleet.length, capacity=32)
        self.move_the_clock_and_publish(2, None)
        self.revoke({name}, None, None)
        self.move_the_clock_and_publish(1, None)
        if world.workers[1].ledger.generations().completed < wanted:
            with world.working(None) as worker:
                worker.rotate(capacity=32)
        self.back_up()

    @precondition(lambda self: self.fleet.lineage.links)
    @rule(erase=st.booleans(), fault=FAULTS)
    def retire_the_first_generation(self, erase, fault):
        self.fleet.clock.now = self.world.latest
        with self.world.working(fault) as worker:
            worker.retire(1)
        if erase:
            self.move_the_clock_and_publish(1, None)
            with self.world.working(fault) as worker:
                worker.retire(1, erase=True)

    @precondition(lambda self: self.world.wrap_to and len(self.fleet.lineage.links) < 2)
    @rule(fault=FAULTS)
    def rotate_after_a_theft(self, fault):
        """Every holder has a `wrap_to` key, so none may be left behind."""
        self._cure(self.world.workers[0].ledger.head().revision, fault)

    def _cure(self, trusted, fault):
        world = self.world
        self.fleet.clock.now = world.latest
        for each in (fault, None):
            with world.working(each) as worker:
                world.attempt([fault[1]] if fault else [])
                worker.rotate(stolen=True, trusted=trusted, capacity=32)
                break
        # What was dated ahead with the stolen generation must not open.
        end = self.fleet.lineage.newest.first_period
        world.mail = [mail for mail in world.mail if mail.period < end]
        self.back_up()

    @precondition(lambda self: self.world.wrap_to and len(self.fleet.lineage.links) < 2)
    @has_room(1)
    @rule(
        in_place=st.booleans(), rotates=st.booleans(), fault=st.none() | st.tuples(st.integers(0, 8), st.just("crash"))
    )
    def be_robbed_and_cure_it(self, in_place, rotates, fault):
        """The thief enrols, adds an operator, revokes, perhaps rotates, and publishes far ahead."""
        world, fleet, key = self.world, self.fleet, self.world.new_path()
        self.move_the_clock_and_publish(0, None), world.catch_up()
        trusted, honest_chunks = world.workers[0].ledger.head().revision, set(fleet.chunks())
        with closing(Thief(fleet, world.new_path(), in_place=in_place)) as thief:
            with suppress(RefusedError):  # The tree may be full.
                thief.authority.enroll(f"thief {key.name}", key, groups="north", wrap_to=world.wrap_to)
                world.thiefs_devices.append(Device(world.new_path(), key, world.identity))
                world.attempted.add(world.thiefs_devices[-1].keys[0].slot)
            thief.add_an_operator()
            world.revoke(thief.authority, ["b"])
            if rotates:
                thief.authority.rotate(capacity=32)
            thief.publish_ahead(500)
            world.forged |= (
                set(
                    filter(
                        None, (genuine_in(thief.lineage, Chunk, value) for value in fleet.records(fleet.topics.updates))
                    )
                )
                - honest_chunks
            )
        world.homes["a"].receive()
        self._cure(trusted, fault)
        for device, fingerprint in itertools.product(world.devices + world.thiefs_devices, fleet.lineage.trusted):
            device.subscriber.trust(fingerprint.hex())

    # The workers

    @rule(periods=st.sampled_from([0, 1, 1, 1, 3, -2]), fault=FAULTS)
    def move_the_clock_and_publish(self, periods, fault):
        self.world.move_clock(periods)
        with self.world.working(fault) as worker:
            worker.publish()

    @rule(step=st.integers(0, 3), name=st.sampled_from("ab"))
    def publish_the_next_period_in_a_race(self, step, name):
        self.move_the_clock_and_publish(1, (step, name))

    @rule(
        periods=st.sampled_from([0, 1, 1, 3]), turns=st.lists(st.integers(0, 1), min_size=1, max_size=3), fault=FAULTS
    )
    def share_the_publishing(self, periods, turns, fault):
        """The workers take turns, each with one partition. What they leave undone is left to whoever comes next."""
        self.world.move_clock(periods)
        for partition in turns:
            with self.world.working(fault) as worker:
                list(worker.publisher.publish_due("worker", partitions=[partition]))
                worker.publisher.compute_ahead([partition])
            self.world.workers.reverse()

    @rule()
    def publish_with_a_clock_far_ahead(self):
        self.fleet.clock.now += 100 * self.fleet.length
        with self.world.working(None) as worker:
            worker.publish()
        self.fleet.clock.now -= 100 * self.fleet.length

    @rule(back=st.integers(0, 2))
    def change_leader_and_publish_again(self, back):
        self.world.workers.reverse()
        with self.world.working(None) as worker:
            worker.publisher.compute_ahead()
            worker.publish(range(self.fleet.period - back, self.fleet.period + 1))

    # Losses

    @rule()
    def back_up(self):
        self.world.back_up()

    @rule(which=st.integers(0, 9))
    def lose_the_registry_and_restore(self, which):
        directory = self.world.new_path()
        with suppress(RefusedError):
            restore(self.backups[which % len(self.backups)], directory, clock=self.fleet.clock)
            self.world.move_to(directory)

    @has_room(1)
    @rule(name=st.sampled_from("ab"), was_revoked=st.booleans())
    def revoke_on_a_stale_registry_and_recover(self, name, was_revoked):
        world, worker = self.world, self.world.workers[0]
        if was_revoked:
            world.revoke(worker, [name])
        worker.change(lambda _: None)
        revision = worker.ledger.head().revision
        self.enrol(name, (), True, None)
        world.attempt([name])
        roll_back(worker, revision)
        with pytest.raises(BehindError, match="is noted"):
            worker.revoke(name)
        worker.recover()
        world.acknowledge_all(world.leaves_out([name]))

    @rule(periods=st.integers(0, 2), name=st.sampled_from("ab"))
    def lose_everything_and_restore_on_a_new_bus(self, periods, name):
        world, fleet, directory = self.world, self.fleet, self.world.new_path()
        world.catch_up()
        self.back_up()
        world.move_clock(periods)
        world.catch_up()
        self._deliver_and_drop_the_mail()
        self._lose_the_bus()
        restore(self.backups[-1], directory, new_bus=True, drop_rotation=True, clock=fleet.clock)
        world.move_to(directory)
        world.revoke(world.workers[0], [name])

    @precondition(lambda self: len(self.fleet.lineage.links) < 2)
    @rule(step=st.integers(1, 9), name=st.sampled_from("ab"))
    def restore_a_backup_from_within_a_rotation_on_a_new_bus(self, step, name):
        """Where that is refused, the backup from after the rotation serves."""
        world, directory, earlier = self.world, self.world.new_path(), len(self.backups)
        world.catch_up()
        self.rotate(None, 0, (step, "backup"))
        for device in world.devices:
            device.receive()
        self._deliver_and_drop_the_mail(), self._lose_the_bus()
        try:
            restore(self.backups[earlier], directory, new_bus=True, clock=self.fleet.clock)
        except RefusedError:
            restore(self.backups[-1], directory, new_bus=True, drop_rotation=True, clock=self.fleet.clock)
        world.move_to(directory)
        world.revoke(world.workers[0], [name])
        if not world.workers[0].ledger.generations().is_complete:
            world.workers[0].rotate()

    def _lose_the_bus(self):
        self.world.lost_chunks |= set(self.fleet.chunks()) - self.world.forged
        for topic in self.fleet.topics.every:
            delete_topic(self.fleet.bus_url, topic)

    def _deliver_and_drop_the_mail(self):
        """What is on a lost bus is gone, so later keys cannot be owed it."""
        has_erased = self.fleet.lineage.generations[0].erased  # Its updates and handovers cannot be made again.
        for device in self.world.devices if self.world.mail or has_erased else ():
            device.receive()
            self.world.check_mail(device)
        self.world.lost_mail += self.world.mail
        self.world.mail.clear()

    @rule(which=st.integers(0, 99))
    def replay_and_forge_records(self, which):
        fleet = self.fleet
        for topic in (fleet.topics.journal, fleet.topics.events, fleet.topics.updates):
            if values := fleet.records(topic, 0):
                fleet.bus.append(topic, [(0, values[which % len(values)]), (0, b"junk")])
        for chunk in fleet.chunks()[:1]:
            for change in ({}, {"nodes": (), "end_leaf": fleet.parameters.capacity}):
                forgery = replace(chunk, period=fleet.period + 1, signature=bytes(64), **change)
                self.world.forged.add(forgery)
                fleet.bus.append(fleet.topics.updates, [(0, forgery.encode())])
        self.follow(which, "bus")  # While the forgery is the newest word on its period.

    # Senders and devices

    @rule(to=NAMES | st.sampled_from(["north", "south"]), error=st.sampled_from([0, 0, 0, -50 * YEAR, 2 * YEAR]))
    def send(self, to, error):
        fleet, now = self.fleet, self.fleet.clock.now + error
        recipient = Recipient(to, is_group=len(to) > 1)

        # An old file, unless a thief's link calls for the one that the cure wrote.
        sender = Sender(fleet.lineage if self.world.thiefs_devices else fleet.parameters, clock=lambda: now)

        async def post():
            async with sender.outbox(fleet.bus_url) as outbox:
                return await outbox.send(b"mail", **{"group" if recipient.is_group else "to": to})

        # A sender cannot know of a revocation or a theft before some update shows that its period has begun.
        lineage, schedule = fleet.lineage, fleet.parameters.schedule
        begun = [chunk.period for chunk in set(fleet.chunks()) - self.world.forged if chunk.first_leaf == 0]
        sound = next(each for each in lineage.generations if not each.stolen)
        period = max(schedule.period_at(now), sound.first_period, *begun)
        with suppress(ClockError, UnavailableError):
            self.world.mail.append(Mail(recipient, period, asyncio.run(post())))

    @precondition(lambda self: self.fleet.lineage.links)
    @rule(which=st.integers(0, 11), to=st.sampled_from(["a", "north"]))
    def send_and_receive_with_no_right_to_the_links(self, which, to):
        """Either may fail, but neither may succeed with the wrong generation."""
        self.move_the_clock_and_publish(1, None), self.world.catch_up()
        self.send(to, 0)
        with denied("-links", "-handovers"):
            self.send(to, 0)
            self._device(which).receive()
        self.world.check_mail(self._device(which))

    @rule(which=st.integers(0, 11), position=st.integers(0, 95))
    def damage_a_home(self, which, position):
        self.world.catch_up()
        device = self._device(which)
        device.receive()
        damage_updates(device.subscriber, position)
        device.reopen()
        self.send(device.keys[-1].name, 0)

    @has_room(1)
    @precondition(lambda self: not self.fleet.lineage.links)
    @rule(name=st.sampled_from("ac"))
    def rotate_retire_and_enrol_in_one_period(self, name):
        self.world.catch_up(), self.revoke({"b"}, None, None), self.rotate(None, 0, None)
        self.retire_the_first_generation(False, None)
        self.enrol(name, (), True, None), self.send(name, 0)

    def _device(self, which):
        return self.world.devices[which % len(self.world.devices)]

    @rule(which=st.integers(0, 11), way=st.sampled_from(["bus", "relay", "site", "bundle"]))
    def follow(self, which, way):
        if set(self.fleet.chunks()) - self.world.forged:
            sync_by(way, self.fleet, self._device(which).subscriber)

    @rule(which=st.integers(0, 11))
    def receive_through_a_relay(self, which):
        device = self._device(which)
        if set(self.fleet.chunks()) - self.world.forged:
            with relay_for(self.fleet) as address:
                device.subscriber.use_bus(address)
                device.receive()
            device.subscriber.use_bus(self.fleet.bus_url)

    @rule(which=st.integers(0, 11), clock=st.sampled_from([86400.0, 4e9]))
    def receive_with_a_wrong_clock(self, which, clock):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("time.time", lambda: clock)
            self._device(which).receive()

    @has_room(1)
    @rule(groups=GROUPS)
    def change_groups_while_the_device_is_away(self, groups):
        self.move_the_clock_and_publish(1, None)
        self.send("north", 0)
        self.enrol("a", groups, True, None)

    @rule(name=st.sampled_from("ab"))
    def expire_while_the_workers_are_down(self, name):
        """The current period comes first, and the missed ones only if `receive` waits for them."""
        world, worker, rule = self.world, self.world.workers[0], receiving.more_mail_can_come
        world.catch_up()
        world.revoke(worker, [name], self.fleet.clock.now + 2 * self.fleet.length)
        world.move_clock(1)
        self.send(name, 0)
        world.move_clock(2)
        due = worker.publisher.publish_due("worker", accept_jump=True)
        next(due)

        def more_mail_can_come(*facts):
            if can_come := rule(*facts):
                list(due)
            return can_come

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(receiving, "more_mail_can_come", more_mail_can_come)
            patch.setattr(receiving, "_WAIT", 0.02)
            world.homes[name].receive(once=False)
        list(due)
        world.check_mail(world.homes[name])

    # Proofs and gates

    @has_room(1)
    @precondition(lambda self: proving.GATE not in self.world.homes)
    @rule(fault=FAULTS)
    def enrol_a_gate(self, fault):
        self.enrol(proving.GATE, (GATES.name,), True, fault)

    @rule(name=st.sampled_from("ab"), at=st.sampled_from([None, None, 1]), step=st.sampled_from([2, 9, 1, 3, 4, 0]))
    def revoke_and_try_the_gate(self, name, at, step):
        self.world.catch_up()
        if proving.GATE not in self.world.homes:
            self.enrol_a_gate(None)
        self.revoke({name}, at, (step, "crash"))
        proving.check_proofs(self.world)

    @rule(which=st.integers(0, 11), to=st.sampled_from("ab"))
    def send_by_name_and_date_it_back(self, which, to):
        proving.check_signed_mail(self.world, self._device(which), self.world.homes[to])

    @invariant()
    def the_bus_holds_one_timely_update_for_each_period_and_none_for_a_revoked_leaf(self):
        self.world.check_the_bus()

    def check_the_end(self):
        self.world.settle()
        if proving.GATE in self.world.homes:
            proving.check_proofs(self.world)

    def teardown(self):
        if hasattr(self, "world"):
            try:
                self.check_the_end()
            finally:
                self.world.close()
