"""A wrong clock delays, or causes an error that names it. It destroys nothing, and never passes for health."""

import time

import pytest

from keytide.authority import Authority
from keytide.schemas.errors import ClockError
from keytide.sender import Sender
from keytide.subscriber import Subscriber
from tests.harness.fleet import inbox
from tests.harness.hosts import clock_at
from tests.harness.processes import http_get

DAY = 86400


@pytest.fixture
def running(fleet):
    fleet.device = fleet.enroll("a", home="home")
    fleet.authority.publish(), fleet.device.sync()
    return fleet


@pytest.mark.parametrize(
    "command",
    [
        "encrypt --params authority/params.pub --to a -o out",
        "encrypt --params authority/params.pub --to a --at +2h -o out",
        "send --params authority/params.pub --bus authority/bus.db --to a",
        "init new",
        "publish --authority authority",
        "revoke --authority authority a --at +30d",
        "export --authority authority --since -7d -o out",
        "status --authority authority",
        "status --home home",
    ],
)
def test_a_command_in_1970_names_the_clock(running, shell, command):
    result = shell(*command.split(), env=clock_at(running.path, 20), status=1)
    assert "clock is behind" in result.out + result.err
    assert not (running.path / "out").exists() and not running.authority.ledger.head().revocations


def test_the_plugin_and_the_api_in_1970(running, shell):
    recipient = shell("recipient", "--params", running.params, "--to", "a").out.strip()
    assert "clock is behind" in shell.program("age", "-r", recipient, env=clock_at(running.path, 20), status=1).err
    sender = Sender(running.parameters, clock=lambda: 20.0)
    for address in ({}, {"at": 20.0}, {"period": 0}, {"at": "-1h"}):
        with pytest.raises(ClockError):
            sender.encrypt(b"x", to="a", **address)
    assert running.device.decrypt(sender.encrypt(b"x", to="a", period=running.period)) == b"x"
    with pytest.warns(UserWarning, match="no one could ever open"):
        running.sender.encrypt(b"x", to="a", period=7)


def test_a_worker_whose_clock_is_behind_is_not_ready(running, shell):
    worker = shell.start("serve", "--authority", "authority", "--listen", 0, env=clock_at(running.path, 20))
    worker.expect("clock is behind")
    status, _, body = http_get(worker.url + "/readyz")
    assert status == 503 and b"clock" in body


def test_an_outbox_tells_the_time_by_the_newest_update(make_fleet, bus_url):
    fleet = make_fleet(bus=bus_url, period_length=DAY, ago=3)
    fleet.clock.now += 3 * DAY
    fleet.authority.publish(accept_jump=True), fleet.authority.publish(fleet.period)
    for error in (-2 * DAY, 400 * DAY):
        fleet.sender.clock = lambda error=error: time.time() + error
        with pytest.raises(ClockError):
            fleet.send(b"x", to="a")
    assert not fleet.records(fleet.topics.messages)


def test_a_sender_whose_clock_is_ahead_wipes_out_no_mail(running, shell):
    running.send(b"kept", to="a")
    send = ("send", "--params", running.params, "--bus", running.bus_url, "--to", "a")
    shell(*send, env=clock_at(running.path, time.time() + 200 * DAY))
    running.next_period()
    assert [message.plaintext for message in inbox(running.device)] == [b"kept"]


@pytest.mark.parametrize("clock", [DAY, 4e9])
def test_a_receiver_drops_no_mail_that_comes_before_its_key(fleet, monkeypatch, clock):
    device = fleet.enroll("a")
    fleet.send(b"hello", to="a")
    with monkeypatch.context() as patch:
        patch.setattr("time.time", lambda: clock)
        assert inbox(device) == []
    fleet.authority.publish()
    assert [message.plaintext for message in inbox(device)] == [b"hello"]


@pytest.mark.parametrize("days", [7, 90])
def test_a_long_period_can_be_published_at_any_time_within_it(make_fleet, days):
    length = days * DAY
    fleet = make_fleet(period_length=length)
    fleet.clock.now = (fleet.period + 0.9) * length
    assert fleet.authority.publish() and fleet.next_period()
    with pytest.raises(ClockError, match="--accept-jump"):
        fleet.next_period(2)


@pytest.mark.parametrize("clock", [20.0, 4e9])
def test_a_key_that_was_issued_by_a_wrong_clock_reports_the_true_gaps(make_fleet, clock):
    fleet = make_fleet(ago=2)
    fleet.authority.publish()
    with Authority.open(fleet.authority.directory, clock=lambda: clock) as wrong:
        wrong.enroll("a", fleet.path / "a.key")
    fleet.clock.now += 2 * fleet.length
    next(fleet.authority.publisher.publish_due("worker"))
    with Subscriber.create(fleet.path / "home", fleet.path / "a.key") as device:
        assert device.sync().gaps == [range(fleet.period - 1, fleet.period)]
