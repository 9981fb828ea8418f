"""Mail through a real relay: nothing is lost, and nothing is dropped without a word."""

import json
import sqlite3
import time
from base64 import b64encode
from contextlib import closing

import pytest

from keytide.relay import MessageLimits
from keytide.schemas import limits
from keytide.schemas.mail.message import message_id
from keytide.schemas.mail.page import MailPage
from keytide.sender import SigningKey
from tests.clients.node import enrolled, mail, sender_for, start_node, stop_node, subscriber_for, throws
from tests.harness.admin import delete_topic
from tests.harness.fleet import flipped, inbox, relay_for, site_for
from tests.harness.processes import front, http_get, wait_for


def next_text(loop):
    return loop.next()["value"]["plaintext"]


def until_offered(relay, period):
    wait_for(lambda: f"{period}]".encode() in http_get(f"{relay}/head.json")[2])


@pytest.mark.parametrize("mailboxes", [0, 5])
def test_mail_crosses_both_ways(node, make_fleet, mailboxes):
    fleet, signer = make_fleet(mailboxes=mailboxes), node["SigningKey"].generate()
    key, python, sender = enrolled(fleet, "a", groups="all"), fleet.enroll("b", groups="all"), sender_for(node, fleet)
    fleet.authority.publish()
    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        ids = [sender.send(relay, "to b", to="B", signer=signer), sender.send(relay + "/", b"to all", group="all")]
        fleet.send(b"to a", to="a"), fleet.send(b"to another", to="c")
        device = subscriber_for(node, key, relay)
        assert sorted(mail(device)) == [b"to a", b"to all"] and mail(device) == []
    got = {opened.id: (opened.plaintext, opened.signer) for opened in inbox(python)}
    assert got == {ids[0]: (b"to b", signer["public"]), ids[1]: (b"to all", None)} and node.warnings() == []


def test_a_message_comes_again_after_a_crash_unless_the_next_was_asked_for(node, fleet):
    key, state = enrolled(fleet, "a"), fleet.path / "state"
    fleet.authority.publish(), fleet.send(b"one", b"two", b"three", to="a")
    fleet.bus.append(fleet.topics.messages, [(0, value) for value in fleet.records(fleet.topics.messages)])
    with relay_for(fleet) as relay:
        doomed = start_node()
        try:
            loop = subscriber_for(doomed, key, relay, state=state).receive()
            assert [next_text(loop), next_text(loop)] == [b"one", b"two"]
            device = subscriber_for(node, key, relay, state=state)
            with throws("StateError: another tab, process or loop is receiving"):
                mail(device)
        finally:
            stop_node(doomed)
        assert mail(device) == [b"two", b"three"]


def test_mail_waits_for_its_key_across_a_restart_and_the_bus_dropping_it(node, make_fleet):
    fleet = make_fleet(ago=1)
    key, state = enrolled(fleet, "a"), fleet.path / "state"
    fleet.authority.publish(), fleet.send(b"dated ahead", to="a", period=fleet.period + 1)
    fleet.clock.now += 3600
    fleet.send(b"before its update", to="a")
    with relay_for(fleet) as relay:
        assert mail(subscriber_for(node, key, relay, state=state)) == []
    delete_topic(fleet.bus_url, fleet.topics.messages), fleet.bus.run(fleet.bus.bus.prepare([fleet.topics.messages]))
    fleet.authority.publish(), fleet.send(b"a", b"new", b"topic", to="a")
    with relay_for(fleet) as relay:
        device = node["Subscriber"].open(state, bus=relay)
        texts = mail(device)
    assert "the message topic has been made anew" in device.status()["missedMail"]
    assert texts == [b"dated ahead", b"before its update", b"a", b"new", b"topic"]


def test_mail_that_there_is_no_room_for_is_read_again(node, make_fleet):
    fleet = make_fleet(ago=1)
    key, ahead = enrolled(fleet, "a"), fleet.period + 1
    fleet.authority.publish()
    # Held mail is put straight into the state, since trying as many real messages would take half a minute.
    stand_ins = (b"%d" % number for number in range(limits.HELD_MESSAGES))
    held = {message_id(each): {"message": b64encode(each).decode(), "periods": [ahead + 1]} for each in stand_ins}
    full = node.memoryStore({f"mail/held/{name}": json.dumps(entry) for name, entry in held.items()})
    fleet.send(b"first", to="a", period=ahead), fleet.send(b"", to="b"), fleet.send(b"second", to="a", period=ahead)
    with relay_for(fleet) as relay:
        device = subscriber_for(node, key, relay, state=full)
        assert mail(device) == [] and "no room" in node.warnings()[0]
        fleet.next_period(), until_offered(relay, ahead)
        assert mail(device) == [b"first", b"second"]


def test_the_largest_message_crosses_both_ways(node, fleet):
    key, python, largest = enrolled(fleet, "a"), fleet.enroll("b"), bytes(range(1, 200)) * 5020 + bytes(18)
    fleet.authority.publish(), fleet.send(largest, to="a")
    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        assert len(largest) == 998_998 and mail(subscriber_for(node, key, relay)) == [largest]
        sender_for(node, fleet).send(relay, largest, to="b")
    assert [opened.plaintext for opened in inbox(python)] == [largest]


def test_junk_and_unlisted_signers_are_passed_over_with_a_word(node, fleet):
    key, signer = enrolled(fleet, "a"), SigningKey.generate()
    fleet.authority.publish()
    good = fleet.sender.encrypt(b"signed", to="a", signer=signer)
    far = fleet.sender.encrypt(b"", to="a", period=fleet.period + 10_000, show_period=True)
    for value in (b"junk", flipped(good, len(good) - 1), flipped(good, 20), far):
        fleet.bus.append(fleet.topics.messages, [(0, value)])
    fleet.bus.append(fleet.topics.messages, [(0, fleet.sender.encrypt(b"", to="b"))], 2.0**52)
    fleet.send(b"unsigned", to="a"), fleet.bus.append(fleet.topics.messages, [(0, good)])
    with relay_for(fleet) as relay:
        assert mail(subscriber_for(node, key, relay), requireSigner=signer.public) == [b"signed"]
    expected = ["not a Keytide message", "contents are damaged", "off the curve", "366 days ahead", "not signed"]
    said = "\n".join(node.warnings())
    assert [text for text in expected if text not in said] == []


@pytest.mark.parametrize("options", [{}, {"keep": "7d"}], ids=["from its place", "from the start"])
def test_a_receiver_is_told_of_mail_that_aged_out(node, fleet, options):
    key, store = enrolled(fleet, "a"), node.memoryStore()
    fleet.authority.publish(), fleet.send(b"read", to="a")
    with relay_for(fleet) as relay:
        device = subscriber_for(node, key, relay, state=store)
        assert mail(device) == [b"read"] and device.status()["missedMail"] is None
        fleet.send(b"lost", b"lost too", b"kept", to="a")
        with closing(sqlite3.connect(fleet.bus_url)) as database, database:
            database.execute("UPDATE partitions SET first = 3 WHERE topic = ?", (fleet.topics.messages.name,))
        assert mail(node["Subscriber"].open(store, **options)) == [b"kept"]
    assert "2 of the bus's messages aged out" in node.warnings()[0]
    assert "2 of the bus's messages aged out" in node["Subscriber"].open(store).status()["missedMail"]


def test_a_running_receiver_crosses_a_rotation_and_ends_with_its_revocation(node, make_fleet):
    fleet = make_fleet(period_length=4, ago=4)
    key = enrolled(fleet, "a", groups="all")
    fleet.authority.publish()
    with relay_for(fleet) as relay:
        device = subscriber_for(node, key, relay)
        loop = device.receive()
        waiting = node.begin(loop, "next")
        wait_for(lambda: device.status()["periods"]), fleet.send(b"before", to="a")
        assert waiting.result()["value"]["plaintext"] == b"before"
        fleet.authority.rotate(mailboxes=3)
        fleet.clock.now += 4
        fleet.send(b"early", to="a"), fleet.send(b"to all", group="all"), fleet.authority.publish()
        assert {next_text(loop), next_text(loop)} == {b"early", b"to all"}
        fleet.authority.revoke("a"), fleet.send(b"the last", to="a")
        fleet.next_period(), fleet.send(b"too late", to="a")
        assert next_text(loop) == b"the last"
        with throws(f"RevokedError: this key is revoked from period {fleet.period}"):
            loop.next()


def test_a_reissued_key_gets_the_mail_that_the_revoked_one_passed_over(node, make_fleet):
    fleet, store = make_fleet(ago=1), node.memoryStore()
    old = enrolled(fleet, "a")
    fleet.authority.publish(), fleet.send(b"read once", to="a")
    new = enrolled(fleet, "a", reissue=True)
    fleet.next_period(), fleet.send(b"for the new key", to="a")
    with relay_for(fleet) as relay:
        loop = subscriber_for(node, old, relay, state=store).receive()
        assert next_text(loop) == b"read once"
        with throws("RevokedError"):
            loop.next()
        assert mail(subscriber_for(node, new, relay, state=store)) == [b"for the new key"]


def test_a_receiver_outlasts_a_broken_relay_and_stops_when_it_is_told_to(node, fleet):
    key, aborter, lies = enrolled(fleet, "a"), node.aborter(), [(502, b""), (200, MailPage(0, 1).encode() + b"x")]
    fleet.authority.publish(), fleet.send(b"at last", to="a")
    with relay_for(fleet) as relay:

        def answer(request):
            return lies.pop() if lies and "messages" in request.path else http_get(relay + request.path)[::2]

        with front(answer) as address:
            device = subscriber_for(node, key, address)
            loop = device.receive(signal=aborter["signal"])
            assert next_text(loop) == b"at last"
            waiting = node.begin(loop, "next")
            aborter.abort()
            assert waiting.result()["done"] and mail(device) == []
    assert ["trying again" in text for text in node.warnings()] == [True, True]


def test_a_sender_with_an_old_file_follows_the_links(node, make_fleet):
    fleet = make_fleet(ago=2)
    python, sender = fleet.enroll("a"), sender_for(node, fleet)
    fleet.authority.publish(), fleet.authority.rotate(mailboxes=4), fleet.next_period()
    fleet.authority.retire(1), fleet.next_period()
    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        sender.send(relay, b"now", to="a"), sender.send(relay, b"backdated", to="a", period=fleet.period - 1)
    assert [opened.plaintext for opened in inbox(python)] == [b"now", b"backdated"]


def test_a_send_ends_well_only_once_the_bus_has_the_message(node, fleet):
    sender = sender_for(node, fleet)
    fleet.authority.publish()
    with relay_for(fleet) as relay, throws("RefusedError: .*--accept-messages"):
        sender.send(relay, b"", to="a")
    with throws("UnavailableError: cannot reach"):
        sender_for(node, fleet).send(relay, b"", to="a")
    with site_for(fleet) as site, throws("UnavailableError: .*a site only serves updates"):
        sender.send(site, b"", to="a")
    with front(lambda _: (200, b"<html>")) as host, throws("UnavailableError: .*with a web page"):
        sender.send(host, b"", to="a")
    with relay_for(fleet, accept_messages=MessageLimits(size=1000, rate=1, token="secret")) as relay:
        with throws("RefusedError: .*pass that as `token`"):
            sender.send(relay, b"", to="a")
        with throws("InputError: .*at most 1,000 bytes"):
            sender.send(relay, bytes(1000), to="a", token="secret")
        with throws("at most 366 days ahead"):
            sender.send(relay, b"", to="a", at="+400d", token="secret")
        assert fleet.records(fleet.topics.messages) == []
        started = time.monotonic()
        for _ in range(5):  # One more than the relay's burst.
            sender.send(relay, b"", to="a", token="secret\n")
    assert len(fleet.records(fleet.topics.messages)) == 5 and time.monotonic() - started >= 0.9
