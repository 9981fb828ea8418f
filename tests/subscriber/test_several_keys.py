"""A device with more than one key, or back from time away."""

import pytest

from keytide.subscriber import Subscriber
from tests.harness.admin import age_out, delete_topic
from tests.harness.fleet import inbox, sync_by
from tests.harness.processes import wait_for

WAYS = ["bus", "relay", "bundle"]


def texts(device):
    return [message.plaintext for message in inbox(device)]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("order", [(1, 2), (2, 1)])
def test_an_old_key_is_followed_for_the_groups_that_the_new_one_lost(make_fleet, bus_url, way, order):
    fleet = make_fleet(ago=3, bus=bus_url)
    fleet.authority.enroll("a", fleet.path / "1.key", groups="north")
    fleet.next_period(2)
    file = fleet.sender.encrypt(b"file", group="north")
    fleet.send(b"north, in time", group="north")
    new = fleet.authority.enroll("a", fleet.path / "2.key", groups="south", reissue=True).holder
    fleet.next_period()
    fleet.send(b"north, too late", group="north"), fleet.send(b"south", group="south")
    device, _ = (Subscriber.create(fleet.path / "home", fleet.path / f"{number}.key") for number in order)
    status = sync_by(way, fleet, device)
    assert (status.leaf, status.revoked_from, status.gaps, status.up_to_date) == (new.leaf, None, [], True)
    assert device.decrypt(file) == b"file" and texts(device) == [b"north, in time", b"south"]


def test_a_period_that_only_the_old_key_lacks_is_a_gap_and_its_mail_waits(make_fleet):
    fleet = make_fleet(ago=2)
    device, first = fleet.enroll("a", home="home", groups="north"), fleet.period
    fleet.authority.publish()
    fleet.send(b"north", group="north"), fleet.send(b"name", to="a")
    fleet.enroll("a", home="home", reissue=True)
    fleet.next_period()
    age_out(fleet.bus_url, fleet.topics.updates, 0, 1)
    assert texts(device) == [b"name"] and device.status().gaps == [range(first, first + 1)]
    age_out(fleet.bus_url, fleet.topics.messages, 0, 2)
    fleet.authority.publish(first)
    assert texts(device) == [b"north"] and device.status().gaps == []


@pytest.mark.parametrize("way", ["bus", "relay"])
def test_a_key_that_expires_in_downtime_gets_its_mail_and_names_the_right_period(make_fleet, shell, way):
    fleet = make_fleet(ago=5)
    device = fleet.enroll("a", home="home")
    fleet.authority.publish(), device.sync()
    expiry = fleet.authority.revoke("a", at="+3h").effective_period
    fleet.clock.now += 3600
    fleet.send(b"while still valid", to="a")
    fleet.clock.now += 4 * 3600
    due = fleet.authority.publisher.publish_due("worker")
    next(due)
    once = shell("receive", "--home", "home", "--once", status=4).err
    assert "or earlier" in once and f"--period {expiry - 2}" in once
    if way == "relay":
        device.use_bus(shell.start("relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", 0).url)
    else:
        receiver = shell.start("receive", "--home", "home")
        receiver.expect("waiting for those")
    daemon = shell.start("subscribe", "--home", "home", "--on-revoked", "sh -c 'echo hook $KEYTIDE_PERIOD'")
    daemon.expect("or earlier")
    list(due)
    assert int(daemon.expect(r"hook (\d+)")[1]) == expiry
    if way == "bus":
        assert receiver.wait(60) == 4 and "while still valid" in receiver.log and f"period {expiry} " in receiver.log


def test_a_revoked_home_does_not_wait_for_periods_that_aged_out_long_ago(make_fleet, shell):
    fleet = make_fleet(ago=4)
    fleet.enroll("a", home="home")
    fleet.authority.publish()
    fleet.send(b"x", to="a"), fleet.authority.revoke("a")
    fleet.next_period(4)
    age_out(fleet.bus_url, fleet.topics.updates, 0, 1)
    assert "it is kept" in shell("receive", "--home", "home", status=4, timeout=100).err


def test_mail_on_a_new_topic_is_read_though_it_has_as_many_records(fleet):
    device = fleet.enroll("a")
    fleet.authority.publish()
    for text in (b"old", b"new"):
        delete_topic(fleet.bus_url, fleet.topics.messages)
        fleet.authority.bus_copy.create_topics()
        fleet.send(text, to="a")
        assert texts(device) == [text]


def test_mail_that_aged_out_unread_is_reported(fleet, caplog):
    device = fleet.enroll("a")
    fleet.authority.publish()
    fleet.send(b"1", to="a"), texts(device), fleet.send(b"2", b"3", b"4", to="a")
    age_out(fleet.bus_url, fleet.topics.messages, 0, 3)
    assert texts(device) == [b"4"] and "2 messages aged out" in caplog.text


def test_export_names_missing_periods_and_its_hint_brings_them_back(make_fleet, shell):
    fleet = make_fleet(ago=4)
    first = fleet.period
    fleet.authority.publish()
    for _ in range(4):
        fleet.next_period()
    age_out(fleet.bus_url, fleet.topics.updates, 0, 2), age_out(fleet.bus_url, fleet.topics.updates, 1, 3)
    export = ("export", "--authority", "authority", "--since", "-9h", "-o", "bundle")
    assert f"`keytide publish --period {first}-{first + 2}`" in shell(*export).err
    assert (
        "not sealed" in shell("publish", "--authority", "authority", "--period", f"{first}..{first + 5}", status=1).err
    )
    assert shell("publish", "--authority", "authority", "--period", f"{first}-{first + 2}").out.count("published") == 3
    assert not shell(*export).err


def test_a_hook_that_fails_is_run_again(fleet, shell):
    fleet.enroll("a", home="home"), fleet.authority.publish()
    subscribe = ("subscribe", "--home", "home", "--on-key", "sh -c 'echo ran; test -e mended'")
    assert "ended with status 1" in shell(*subscribe, "--once", status=1).err
    daemon = shell.start(*subscribe)
    wait_for(lambda: daemon.log.count("ran") >= 2)
    (fleet.path / "mended").touch()
    daemon.expect("working again")
    assert "ran" not in shell(*subscribe, "--once").out


@pytest.mark.parametrize("way", WAYS)
def test_a_home_keeps_only_as_far_back_as_it_is_told(make_fleet, way, caplog):
    fleet = make_fleet(ago=6)
    device, first = fleet.enroll("a"), fleet.period
    fleet.send(b"old", to="a")
    fleet.next_period(5)
    device.keep("2h")
    assert sync_by(way, fleet, device).periods == [range(first + 3, first + 6)]
    fleet.next_period()
    status = sync_by(way, fleet, device)
    assert (status.periods, status.gaps) == ([range(first + 4, first + 7)], [])
    assert texts(device) == [] and "older than this home keeps" in caplog.text
    device.keep(None)
    assert texts(device) == [b"old"]
