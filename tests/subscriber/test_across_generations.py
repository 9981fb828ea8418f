"""A device takes its new key by itself, from any source, and misses nothing."""

import asyncio

import pytest

from keytide.sender import Sender
from keytide.subscriber.mail import receiver as receiving
from keytide.subscriber.mail.inbox import Inbox
from keytide.subscriber.updates.intake import Intake
from tests.harness.admin import delete_topic
from tests.harness.fleet import inbox, sync_by
from tests.harness.processes import wait_for
from tests.harness.relays import start_relay


def opens(device, sender, period):
    return device.decrypt(sender.encrypt(b"x", to=device.status().name, period=period)) == b"x"


@pytest.mark.parametrize("way", ["bus", "relay", "site", "bundle"])
def test_a_device_that_slept_through_two_rotations_follows_them_in_turn(make_fleet, bus_url, way):
    fleet = make_fleet(bus=bus_url, ago=3)
    device, lost, first, senders = fleet.enroll("a"), fleet.enroll("b"), fleet.period, [fleet.sender]
    fleet.authority.publish()
    for _ in range(2):
        fleet.authority.rotate(), fleet.next_period()
        senders.append(Sender.load(fleet.params))
    fleet.authority.revoke("b"), fleet.authority.retire(1), fleet.next_period()
    status = sync_by(way, fleet, device)
    assert (status.generation, status.gaps, status.up_to_date) == (3, [], True)
    assert all(opens(device, sender, period) for sender in senders for period in range(first, fleet.period))
    assert all(opens(device, sender, fleet.period) for sender in senders[1:])
    assert sync_by(way, fleet, lost).revoked_from == fleet.period


@pytest.mark.parametrize("through_a_relay", [False, True])
def test_a_running_receiver_misses_no_message_across_the_cut_over(make_fleet, shell, bus_url, through_a_relay):
    fleet = make_fleet(bus=bus_url, ago=2)
    device, old_sender = fleet.enroll("a", groups="north"), Sender(fleet.parameters, clock=fleet.clock)
    fleet.authority.publish()
    if through_a_relay:
        device.use_bus(start_relay(shell, fleet).url)
    daemon, reader = (shell.start(command, "--home", device.home.path) for command in ("subscribe", "receive"))
    fleet.send(b"before", to="a"), fleet.send(b"dated ahead", to="a", period=fleet.period + 1)
    reader.expect("before")
    fleet.authority.rotate(mailboxes=3)
    fleet.clock.now += 3600
    fleet.send(b"early", to="a"), fleet.send(b"to all", group="north")
    assert fleet.sender.lineage.newest.number == 2
    fleet.bus.append(fleet.topics.messages, [(0, old_sender.encrypt(b"old file", to="a", pad=True))], fleet.clock.now)
    fleet.authority.publish()
    for text in ("dated ahead", "early", "to all", "old file"):
        reader.expect(text)
    fleet.authority.retire(1), fleet.next_period(), fleet.send(b"after", to="a")
    reader.expect("after")
    wait_for(lambda: device.status().up_to_date)
    assert opens(device, fleet.sender, fleet.period) and reader.log.count("before") == 1
    assert daemon.stop() == reader.stop() == 0


def test_a_site_with_no_network_gets_a_rotation_by_bundle(make_fleet, shell):
    fleet = make_fleet(ago=1)
    device = fleet.enroll("a")
    (fleet.path / "old.pub").write_bytes(fleet.params.read_bytes())
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    shell("export", "--authority", "authority", "-o", "bundle")
    for _ in range(2):
        shell("import", "bundle", "--params", "old.pub", "--bus", "site.db")
    shell("subscribe", "--home", device.home.path, "--bus", "site.db", "--once")
    assert opens(device, Sender.load(fleet.params), fleet.period) and device.status().generation == 2


def test_a_new_bus_gets_the_links_and_handovers_again(make_fleet, bus_url):
    fleet = make_fleet(bus=bus_url, ago=2)
    device = fleet.enroll("a")
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    for topic in fleet.topics.every:
        delete_topic(bus_url, topic)
    fleet.next_period(), fleet.send(b"mail", to="a")
    assert [message.plaintext for message in inbox(device)] == [b"mail"] and device.status().generation == 2


def test_a_new_bus_gets_the_handover_of_a_key_that_has_been_replaced_since(make_fleet):
    fleet = make_fleet(ago=3)
    asleep = fleet.enroll("a")
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    last_live = fleet.period
    fleet.enroll("a", reissue=True)
    for topic in fleet.topics.every:
        delete_topic(fleet.bus_url, topic)
    fleet.next_period(), fleet.authority.publish(last_live)
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    assert fleet.reads(asleep, period=last_live) and not fleet.reads(asleep)


def test_receive_waits_for_the_new_mailbox_when_handover_and_expiry_come_in_one_step(make_fleet, monkeypatch):
    fleet = make_fleet(ago=5)
    device = fleet.enroll("a")
    fleet.authority.publish(), fleet.authority.rotate(mailboxes=2)
    fleet.authority.revoke("a", at=fleet.clock.now + 2 * fleet.length)
    fleet.clock.now += fleet.length
    fleet.send(b"mail", to="a")
    fleet.clock.now += 2 * fleet.length
    due = fleet.authority.publisher.publish_due("worker", accept_jump=True)
    next(due)  # The current period. The one that the mail needs comes only if `receive` waits for it.
    step, keep_up, rule = Inbox.step, receiving.keep_up, receiving.more_mail_can_come

    async def step_and_then_follow(self, wait):
        async for opened in step(self, wait):
            yield opened
        if self.is_at_the_end:
            await keep_up(device.keyring, once=True)

    async def follow_only_on_request(keyring, once=False):
        await (keep_up(keyring, once=True) if once else asyncio.Event().wait())

    def publish_if_waited_for(*facts):
        if can_come := rule(*facts):
            list(due)
        return can_come

    monkeypatch.setattr(Inbox, "step", step_and_then_follow)
    monkeypatch.setattr(receiving, "keep_up", follow_only_on_request)
    monkeypatch.setattr(receiving, "more_mail_can_come", publish_if_waited_for)
    assert [message.plaintext for message in inbox(device, once=False)] == [b"mail"]


@pytest.mark.parametrize("clock_is_behind", [False, True])
def test_a_new_key_reads_back_to_its_first_update_and_little_further(make_fleet, monkeypatch, clock_is_behind):
    fleet = make_fleet(ago=0 if clock_is_behind else 2, partitions=1)
    device = fleet.enroll("a")
    # A worker dates its records by its own clock. Only that shows a device that a late period is not the newest.
    monkeypatch.setattr("keytide.bus.embedded.each_time", lambda _, count: [fleet.clock()] * count)
    fleet.bus.append(fleet.topics.updates, [(0, b"from long ago")] + [(0, b"junk")] * 100)
    fleet.authority.publish(), device.sync(), fleet.authority.rotate(), fleet.next_period(2)
    fleet.bus.append(fleet.topics.updates, [(0, b"junk")] * 3)
    read, take = [], Intake.take
    monkeypatch.setattr(Intake, "take", lambda self, values: read.extend(values) or take(self, values))
    assert device.sync().generation == 2
    assert device.home.periods(device.home.current.slot) == [fleet.period - 1, fleet.period]
    assert b"from long ago" not in read


@pytest.mark.parametrize("last", ["the old generation's chunk", "junk", "old periods"])
def test_a_later_key_on_a_slow_clock_gets_the_newest_update(make_fleet, last):
    fleet = make_fleet(partitions=1)
    device = fleet.enroll("a")
    fleet.authority.publish(), device.sync(), fleet.authority.rotate(), fleet.next_period()
    if last != "the old generation's chunk":
        device.sync(), fleet.authority.retire(1), fleet.next_period()
        old = fleet.chunks(fleet.period - 1)[0].encode()
        fleet.bus.append(fleet.topics.updates, [(0, b"junk" if last == "junk" else old)] * 300, fleet.clock())
    device.sync()
    assert device.home.newest(device.home.current.slot) == fleet.period
