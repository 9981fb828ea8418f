import asyncio
import random
from contextlib import aclosing
from dataclasses import replace

import pytest

from keytide.schemas.codec.ed25519 import SigningKey
from keytide.schemas.errors import InputError, NoKeyError, UnavailableError
from keytide.subscriber import Subscriber
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import follow
from tests.harness.admin import age_out, delete_topic


def test_junk_is_skipped_and_counted_and_never_taken_for_a_revocation(make_fleet, bus_url):
    fleet, other = make_fleet(bus=bus_url), make_fleet()
    device = fleet.enroll("a")
    fleet.authority.publish(), other.authority.publish()
    genuine, signer = fleet.chunks()[0], fleet.authority.master.signer
    later = replace(genuine, period=fleet.period + 1)
    junk = [
        b"",
        b"junk",
        other.chunks()[0].encode(),
        replace(later, nodes=()).encode(),
        replace(later, nodes=()).signed(SigningKey.generate()).encode(),
        later.signed(signer).encode(),  # Signed, but its node is of another period: the trial message fails.
        replace(later, period=later.period + 1, nodes=((1, bytes(576)),)).signed(signer).encode(),
    ]
    fleet.bus.append(fleet.topics.updates, [(0, value) for value in junk])
    status = device.sync()
    assert (status.junk, status.revoked_from, status.newest_period) == (7, None, fleet.period)
    fleet.next_period()
    assert fleet.reads(device)


@pytest.mark.parametrize("fault", ["another period's", "not points", "too short"])
def test_one_bad_update_in_a_catch_up_costs_no_other_period(make_fleet, fault):
    fleet = make_fleet(ago=12, partitions=1)
    device, first = fleet.enroll("a"), fleet.period
    fleet.next_period(12)
    chunks = sorted(fleet.chunks(), key=lambda chunk: chunk.period)
    ((node, vector),) = chunks[4].nodes
    vector = {"another period's": vector, "not points": bytes(576), "too short": vector[:-96]}[fault]
    chunks[5] = replace(chunks[5], nodes=((node, vector),)).signed(fleet.authority.master.signer)
    age_out(fleet.bus_url, fleet.topics.updates, 0, 13)
    fleet.bus.append(fleet.topics.updates, [(0, chunk.encode()) for chunk in chunks])
    status = device.sync()
    assert (status.junk, status.periods) == (1, [range(first, first + 5), range(first + 6, first + 13)])


def test_a_catch_up_proves_its_periods_together(make_fleet, monkeypatch):
    fleet, alone, prove = make_fleet(ago=12), [], Keyring.prove
    device = fleet.enroll("a")
    fleet.next_period(12)
    monkeypatch.setattr(Keyring, "prove", lambda self, node: alone.append(node.period) or prove(self, node))
    assert len(device.sync().periods[0]) == 13 and alone == [fleet.period]


def test_silence_and_other_leaves_chunks_do_not_mean_revoked(fleet):
    device = fleet.enroll("a")
    fleet.enroll("b")
    fleet.authority.revoke("b")
    fleet.authority.publish()
    theirs = fleet.records(fleet.topics.updates, 1)
    age_out(fleet.bus_url, fleet.topics.updates, 0, 1)
    fleet.bus.append(fleet.topics.updates, [(0, value) for value in theirs])
    status = device.sync()
    assert (status.revoked_from, status.periods) == (None, [])


def test_duplicates_reordering_and_a_wrong_clock_do_no_harm(make_fleet, monkeypatch):
    fleet = make_fleet(ago=8)
    device, first = fleet.enroll("a"), fleet.period
    fleet.next_period(5)
    fleet.authority.revoke("a")
    fleet.next_period(3)
    values = fleet.records(fleet.topics.updates, 0) * 2
    random.Random(3).shuffle(values)
    age_out(fleet.bus_url, fleet.topics.updates, 0, 9)
    fleet.bus.append(fleet.topics.updates, [(0, value) for value in values])
    monkeypatch.setattr("time.time", lambda: 1000.0)
    status = device.sync()
    assert (status.periods, status.revoked_from, status.junk) == ([range(first, first + 6)], first + 6, 0)
    assert device.decrypt(fleet.sender.encrypt(b"x", to="a", period=first + 2)) == b"x"


def test_a_device_that_was_off_gets_the_current_key_before_reading_the_topics_start(make_fleet, bus_url):
    fleet = make_fleet(bus=bus_url, period_length=60, ago=400, partitions=1)
    device, first = fleet.enroll("a"), fleet.period
    fleet.next_period(399), fleet.next_period()

    async def until_current():
        async with aclosing(follow(device.keyring)) as steps:
            await anext(steps)

    asyncio.run(until_current())
    assert device.home.newest() == fleet.period and first not in device.home.periods()
    assert device.sync().periods == [range(first, fleet.period + 1)]


def test_aged_out_periods_are_named_and_can_be_brought_back(make_fleet, bus_url, shell):
    fleet = make_fleet(bus=bus_url, ago=4)
    device, first = fleet.enroll("a"), fleet.period
    fleet.authority.publish()
    device.sync()
    for _ in range(4):
        fleet.next_period()
    age_out(bus_url, fleet.topics.updates, 0, 3)
    assert f"({first + 1} to {first + 2})" in shell("subscribe", "--home", device.home.path, "--once").err
    message = fleet.sender.encrypt(b"x", to="a", period=first + 1)
    with pytest.raises(NoKeyError, match="publish --period"):
        device.decrypt(message)
    shell("publish", "--authority", "authority", "--period", first + 1)
    assert device.sync().gaps == [range(first + 2, first + 3)] and device.decrypt(message) == b"x"


def test_a_recreated_topic_is_filled_and_followed_again(make_fleet, bus_url):
    fleet = make_fleet(bus=bus_url)
    device = fleet.enroll("a")
    fleet.next_period(3)
    device.sync()
    delete_topic(bus_url, fleet.topics.updates)
    with pytest.raises(UnavailableError, match="no topic"):
        device.sync()
    assert [update.period for update in fleet.authority.publish()] == [fleet.period]
    fleet.next_period()
    assert fleet.reads(device)


def test_a_home_takes_a_reissued_key_and_keeps_the_old_periods(make_fleet):
    fleet = make_fleet(ago=1)
    device = fleet.enroll("a", home="home")
    fleet.authority.publish()
    old = fleet.sender.encrypt(b"old", to="a")
    device.sync()
    age_out(fleet.bus_url, fleet.topics.updates, 1, 1)
    fleet.enroll("a", home="home", reissue=True)
    fleet.next_period()
    Subscriber.create(fleet.path / "home", fleet.path / "0.key").close()
    assert fleet.reads(device) and device.decrypt(old) == b"old" and device.status().up_to_date
    with pytest.raises(InputError, match='holds a key of "a"'):
        fleet.enroll("b", home="home")


def test_a_home_is_private_and_holds_no_period_key(fleet):
    device = fleet.enroll("a")
    fleet.authority.publish()
    assert fleet.reads(device)
    merged = device.keyring._period_key(device.home.nodes(fleet.period)[0], 0).vector.encode()
    for path in (device.home.path, *device.home.path.rglob("*")):
        assert path.stat().st_mode & 0o077 == 0
        assert path.is_dir() or merged[:96] not in path.read_bytes()


def test_a_hint_puts_an_old_period_first(make_fleet, monkeypatch):
    fleet = make_fleet(ago=20)
    device, first = fleet.enroll("a"), fleet.period
    message = fleet.sender.encrypt(b"x", to="a")
    fleet.next_period(20)
    device.sync()
    tried, attempt = [], device.keyring.try_period
    monkeypatch.setattr(
        device.keyring, "try_period", lambda *given, **options: tried.append(given[1]) or attempt(*given, **options)
    )
    assert device.decrypt(message, at="-20h") == b"x" and tried == [first]
    assert device.decrypt(message) == b"x" and tried[1] == first + 20 and len(tried) == 22


def test_when_nothing_opens_the_error_says_what_is_known(make_fleet):
    fleet = make_fleet(ago=1)
    device = fleet.enroll("a")
    fleet.authority.publish()
    device.sync()

    def reason(**address):
        with pytest.raises(NoKeyError) as caught:
            device.decrypt(fleet.sender.encrypt(b"x", **address))
        return str(caught.value)

    assert f"tried 1 period ({fleet.period})" in reason(to="b") and "run `keytide subscribe`" in reason(to="b")
    assert "for another name" in reason(to="b", show_period=True)
    assert "begins at 2099-01-01T00:00:00Z" in reason(to="a", at="2099-01-01", show_period=True)
    fleet.authority.revoke("a")
    fleet.next_period()
    device.sync()
    assert f"revoked from period {fleet.period}" in reason(to="a")
