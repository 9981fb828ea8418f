import asyncio
import json
from contextlib import aclosing

import pytest

from keytide.schemas import limits
from keytide.schemas.errors import RevokedError
from keytide.sender import SigningKey
from keytide.subscriber import Subscriber
from tests.harness.admin import age_out, delete_topic
from tests.harness.fleet import collect


def texts(device, **options):
    return [message.plaintext for message in collect(device.receive(once=True, **options))]


def test_each_holder_gets_its_own_messages_once_and_in_order(make_fleet, bus_url):
    fleet = make_fleet(bus=bus_url)
    first, second = fleet.enroll("first", groups="all"), fleet.enroll("second", groups="all")
    fleet.authority.publish()
    fleet.send(b"1", b"2", to="first"), fleet.send(b"3", group="all"), fleet.send(b"4", to="second")
    fleet.bus.append(fleet.topics.messages, [(0, value) for value in (b"junk", *fleet.records(fleet.topics.messages))])
    assert (texts(first), texts(second), texts(first)) == ([b"1", b"2", b"3"], [b"3", b"4"], [])
    delete_topic(bus_url, fleet.topics.messages)
    fleet.authority.bus_copy.create_topics()
    fleet.send(b"5", to="first")
    assert texts(first) == [b"5"]


def test_a_message_whose_handling_was_cut_short_comes_again_with_the_same_id(fleet):
    device = fleet.enroll("a")
    fleet.authority.publish()
    ids = fleet.send(b"1", b"2", b"3", to="a")

    async def crash_on_the_second():
        async with aclosing(device.receive(once=True)) as messages:
            return [(await anext(messages)).id for _ in range(2)]

    assert asyncio.run(crash_on_the_second()) == ids[:2]
    assert [message.id for message in collect(device.receive(once=True))] == ids[1:]


def test_after_a_week_offline_nothing_is_lost(make_fleet):
    fleet = make_fleet(ago=7 * 24)
    device = fleet.enroll("a")
    fleet.authority.publish()
    for day in range(7):
        fleet.send(b"%d" % day, to="a")
        fleet.next_period(24)
    assert texts(device) == [b"%d" % day for day in range(7)]


def test_a_records_time_may_be_skewed_across_a_periods_edge(make_fleet):
    fleet = make_fleet(ago=2)
    device, edge = fleet.enroll("a"), fleet.parameters.schedule.start(fleet.period + 1)
    fleet.next_period()
    for text, period, time in ((b"late", fleet.period - 1, edge + 100), (b"early", fleet.period, edge - 100)):
        fleet.bus.append(fleet.topics.messages, [(0, fleet.sender.encrypt(text, to="a", period=period))], time)
    assert texts(device) == [b"late", b"early"]


def test_mail_waits_for_its_key_even_after_the_topic_has_dropped_it(fleet):
    device = fleet.enroll("a")
    fleet.send(b"before its update", to="a"), fleet.send(b"dated ahead", to="a", at="+2h")
    assert texts(device) == []
    age_out(fleet.bus_url, fleet.topics.messages, 0, 2)
    assert [bool(fleet.next_period()) and texts(device) for _ in range(3)] == [
        [b"before its update"],
        [b"dated ahead"],
        [],
    ]


def test_past_the_bound_on_held_mail_it_is_read_from_the_topic_again(fleet, monkeypatch):
    monkeypatch.setattr(limits, "HELD_MESSAGES", 3)
    device = fleet.enroll("a")
    fleet.authority.publish()
    fleet.send(*[b"flood"] * 5, to="someone else", at="+300d")
    fleet.send(b"1", b"2", to="a", at="+1h"), fleet.send(b"now", to="a"), fleet.send(b"3", to="a", at="+1h")
    assert texts(device) == [b"now"] and device.home.database.query("SELECT count(*) FROM held") == [(3,)]
    fleet.next_period()
    assert texts(device) == [b"1", b"2", b"3"]


def test_a_revoked_holder_gets_its_earlier_mail_and_is_then_told(fleet, shell):
    device = fleet.enroll("a")
    fleet.authority.publish()
    fleet.send(b"earlier", to="a"), fleet.send(b"later", to="a", at="+1h")
    fleet.authority.revoke("a")
    fleet.next_period()
    output = shell("receive", "--home", device.home.path, status=4).out
    assert "earlier" in output and "later" not in output
    with pytest.raises(RevokedError):
        texts(device)


def test_a_reissued_key_gets_the_mail_that_the_old_one_could_not_open(fleet):
    device = fleet.enroll("a", home="home")
    fleet.authority.publish()
    fleet.authority.enroll("a", fleet.path / "new.key", reissue=True)
    fleet.next_period()
    fleet.send(b"meanwhile", to="a")
    with pytest.raises(RevokedError):
        texts(device)
    Subscriber.create(fleet.path / "home", fleet.path / "new.key").close()
    assert texts(device) == [b"meanwhile"]


def test_a_required_signer_shuts_out_all_else(fleet):
    device, key = fleet.enroll("a"), SigningKey.generate()
    fleet.authority.publish()
    for text, signer in ((b"unsigned", None), (b"stranger", SigningKey.generate()), (b"genuine", key)):
        fleet.send(text, to="a", signer=signer)
    assert texts(device, require_signer=key.public) == [b"genuine"]


def test_received_text_drives_no_terminal_and_chooses_no_path(fleet, shell):
    device, hostile = fleet.enroll("a"), '../../x\x1b]0;hi\x07\x9b\u202e\rfake to "a", signed by me\nline two'
    fleet.authority.publish()
    public = shell("keygen", "-o", "sender.key").out.strip()
    send = ("send", "--params", fleet.params, "--bus", fleet.bus_url, "--to", "a")
    receive = ("receive", "--home", device.home.path, "--once")
    shell(*send, "--sign", "sender.key", input=hostile.encode())
    heading, *lines = shell(*receive).out.splitlines()
    assert heading.endswith(f"signed by {public}") and [line[:4] for line in lines] == ["  | "] * 2
    assert all(line.isprintable() for line in lines)
    shell(*send, input=hostile.encode())
    output = shell(*receive, "--json").out
    assert output.strip().isprintable() and json.loads(output)["text"] == hostile
    sent = shell(*send, input=b"\xff../../x").out.strip()
    shell(*receive, "--out-dir", "mail")
    assert [(path.name, path.read_bytes()) for path in (fleet.path / "mail").iterdir()] == [(sent, b"\xff../../x")]
