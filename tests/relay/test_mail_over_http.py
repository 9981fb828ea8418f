"""Mail through a relay, and mailboxes on every bus."""

import json
import time

import pytest

from keytide.schemas.mail.message import message_id
from keytide.schemas.names import Recipient
from tests.harness.admin import delete_topic
from tests.harness.fleet import flipped, inbox, relay_for
from tests.harness.hosts import clock_at
from tests.harness.processes import front, wait_for
from tests.harness.relays import http, start_relay
from tests.harness.servers import free_port


def send(shell, fleet, url, text=b"mail", **options):
    return shell("send", "--params", fleet.params, "--bus", url, "--to", "a", input=text, **options)


def post(relay, body, mailbox=0, **headers):
    status, answered, text = http(
        "POST", f"{relay.base}/messages/{mailbox}?time={time.time_ns() // 10**6}", body, **headers
    )
    return status, text.decode(), answered


def test_mail_arrives_once_through_a_relays_restart_and_ends_with_the_revocation(make_fleet, shell, bus_url):
    fleet, port = make_fleet(bus=bus_url), free_port()
    device = fleet.enroll("a")
    fleet.authority.publish()
    relay = start_relay(shell, fleet, "--accept-messages", listen=port)
    device.use_bus(relay.url)
    send(shell, fleet, relay.url, b"first")
    reader = shell.start("receive", "--home", device.home.path)
    reader.expect("first")
    relay.kill(), relay.wait()
    assert "cannot reach" in send(shell, fleet, relay.url, b"lost", status=1).err
    fleet.send(b"second", to="a")
    start_relay(shell, fleet, "--accept-messages", listen=port)
    reader.expect("second")
    delete_topic(bus_url, fleet.topics.messages)
    fleet.bus.run(fleet.bus.bus.prepare([fleet.topics.messages]))
    wait_for(lambda: send(shell, fleet, relay.url, b"third", status=None).returncode == 0)
    reader.expect("third")
    fleet.authority.revoke("a"), fleet.next_period()
    assert reader.wait(60) == 4 and [reader.log.count(word) for word in ("first", "second", "lost")] == [1, 1, 0]


def test_a_refusal_says_why_and_nothing_refused_reaches_the_bus(fleet, shell, tmp_path):
    fleet.authority.publish()
    assert "--accept-messages" in send(shell, fleet, start_relay(shell, fleet).url, status=1).err
    (tmp_path / "token").write_text("long-secret\n")
    relay = start_relay(shell, fleet, "--accept-messages", "--message-size", 2000, "--token-file", "token")
    token, good = {"KEYTIDE_RELAY_TOKEN": "long-secret"}, fleet.sender.encrypt(b"x", to="a", pad=True)
    assert "KEYTIDE_RELAY_TOKEN" in send(shell, fleet, relay.url, status=1).err
    assert "at most 2,000" in send(shell, fleet, relay.url, bytes(3000), status=1, env=token).err
    ahead = token | clock_at(tmp_path, time.time() + 1000)
    assert "clock" in send(shell, fleet, relay.url, status=1, env=ahead).err
    for body in (b"", b"junk" * 100, good[:300], flipped(good, 3, 0x80), flipped(good, 2, 2)):
        assert post(relay, body, Authorization="Bearer long-secret")[0] == 400
    assert post(relay, good, mailbox=1, Authorization="Bearer long-secret")[0] == 400
    assert post(relay, good, Authorization="Bearer wrong")[0] == 401
    assert fleet.records(fleet.topics.messages) == []
    assert post(relay, good, Authorization="Bearer long-secret")[:2] == (201, f"{message_id(good)}\n")
    assert fleet.records(fleet.topics.messages) == [good]


def test_each_client_has_its_own_rate_and_cannot_choose_its_address(fleet, shell):
    fleet.authority.publish()
    relay = start_relay(shell, fleet, "--accept-messages", "--message-rate", 0.01, "--proxies", 1)
    message = fleet.sender.encrypt(b"x", to="a", pad=True)
    assert post(relay, message, X_Forwarded_For="192.0.2.1")[0] == 201
    status, text, headers = post(relay, message, X_Forwarded_For="192.0.2.9, 192.0.2.1")
    assert (status, "a second" in text, int(headers["Retry-After"]) > 60) == (429, True, True)
    assert post(relay, message, X_Forwarded_For="192.0.2.2")[0] == 201


def test_only_the_bus_acknowledges_a_message(fleet, shell):
    fleet.authority.publish()
    cut_off = start_relay(shell, fleet, "--accept-messages", bus=f"kafka://127.0.0.1:{free_port()}")
    assert "not up with the bus" in send(shell, fleet, cut_off.url, status=1).err
    with front(lambda _: (200, b"<html>")) as url:
        assert "only serves updates" in send(shell, fleet, url, status=1).err


@pytest.mark.parametrize("through_a_relay", [False, True])
def test_a_receiver_reads_only_its_own_mailbox_and_the_common_one(make_fleet, bus_url, through_a_relay):
    fleet = make_fleet(bus=bus_url, mailboxes=4)
    device, topic = fleet.enroll("a", groups="north"), fleet.topics.messages
    fleet.authority.publish()
    own = fleet.parameters.mailbox(Recipient("a"))
    assert topic.partitions == 5
    assert {fleet.parameters.mailbox(Recipient(f"n{i}")) for i in range(200)} == {1, 2, 3, 4}
    fleet.send(b"own", to="A"), fleet.send(b"group", group="north")
    assert [len(fleet.records(topic, partition)) for partition in (0, own)] == [1, 1]
    for partition, text in ((0, b"by an old sender"), (own % 4 + 1, b"misplaced")):
        fleet.bus.append(topic, [(partition, fleet.sender.encrypt(text, to="a", pad=True))])
    with relay_for(fleet) as url:
        device.use_bus(url if through_a_relay else bus_url)
        assert sorted(message.plaintext for message in inbox(device)) == [b"by an old sender", b"group", b"own"]
        assert inbox(device) == []


def test_plan_gives_the_price_of_mailboxes(shell):
    found = json.loads(shell("plan", "--fleet", 6400, "--mailboxes", 64, "--json").out)
    assert (found["mail_share"], found["hidden_among"]) == (1 / 64, 100)
    assert "mailboxes" in shell("init", "authority", "--mailboxes", 5000, status=None).err
    assert not (shell.directory / "authority").exists()
