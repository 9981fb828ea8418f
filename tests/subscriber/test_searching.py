"""A message hides its period, so a home tries those that it holds."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from io import BytesIO

import pytest

from keytide.reporting.errors import HomeError
from keytide.schemas.errors import InputError, NoKeyError
from keytide.schemas.mail.message import Message
from keytide.scheme.sieve import Sieve
from keytide.sender import Sender
from keytide.subscriber import Subscriber
from keytide.subscriber.daemon import socket_client
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.opening.search import Search
from tests.harness.processes import BIN, wait_for
from tests.harness.servers import ROOT

SLOWED = """
import time
from keytide.cli.main import main
from keytide.subscriber.opening.keyring import Keyring
Keyring.try_period = lambda *_, **__: time.sleep(0.7)
main()
"""


@pytest.fixture
def old(make_fleet):
    """A device with 13 periods, and a message for the fourth."""
    fleet = make_fleet(ago=12)
    device, first = fleet.enroll("a"), fleet.period
    fleet.next_period(12)
    device.sync()
    return fleet, device, fleet.sender.encrypt(b"old", to="a", period=first + 3), (first + 3) * fleet.length


@pytest.fixture(params=["by itself", "through the daemon", "beside a daemon of the first release"])
def searcher(request, old, shell, monkeypatch):
    if request.param != "by itself":
        program = BIN if request.param == "through the daemon" else ROOT / "build/format-1/bin"
        shell.spawn(program / "keytide", "subscribe", "--home", old[1].home.path)
        wait_for(lambda: socket_client.daemon_runs(old[1].home.path))
    if request.param == "through the daemon":
        monkeypatch.delattr(Keyring, "open")
    return old


def test_a_search_keeps_within_its_bounds_and_says_what_it_left_out(searcher):
    fleet, device, message, start = searcher
    assert device.decrypt(message, since=start + fleet.length - 1, until=start + fleet.length - 1) == b"old"
    assert device.decrypt(message, until=start) == device.decrypt(message, since=start, at=start - 9000) == b"old"
    with pytest.raises(NoKeyError, match=r"tried 9 periods .* left out the 4 beyond"):
        device.decrypt(message, since=start + fleet.length, at=start)
    with pytest.raises(NoKeyError, match=r"tried 3 periods .* left out the 10 beyond"):
        device.decrypt(message, until=start - 1)
    with pytest.raises(NoKeyError, match="tried no period: --since and --until leave out all"):
        device.decrypt(message, since="+2d")


def test_bounds_do_not_hide_a_shown_period_and_must_be_in_order(old, shell):
    fleet, device, message, start = old
    assert device.decrypt(fleet.sender.encrypt(b"x", to="a", at=start, show_period=True), since="-1h") == b"x"
    with pytest.raises(InputError, match="must come before"):
        device.decrypt(message, since="-1h", until="-5h")
    (fleet.path / "message").write_bytes(message)
    decrypt = ("decrypt", "--home", device.home.path, "message")
    assert "--since must come before" in shell(*decrypt, "--since", "-1h", "--until", "-5h", status=2).err
    assert "left out" in shell(*decrypt, "--since", "-2h", status=3).err
    assert shell(*decrypt, "--since", "-1d", "--until", "-2h").out == "old"


def test_each_period_is_tried_once_outwards_from_the_hint(old, monkeypatch):
    fleet, device, _, start = old
    tried, reports = [], []
    monkeypatch.setattr("keytide.scheme.cores.core_count", lambda: 1)
    wanted = start // fleet.length
    monkeypatch.setattr(Keyring, "try_period", lambda _, __, period, **___: tried.append(period - wanted))
    foreign = BytesIO(fleet.sender.encrypt(b"x", to="b"))
    with pytest.raises(NoKeyError):
        device.decrypt_file(foreign, BytesIO(), at=start, progress=lambda *report: reports.append(report))
    assert tried[:2] == [0, 9] and sorted(tried) == list(range(-3, 10))
    assert [min(abs(each), 9 - each) for each in tried] == sorted(min(abs(each), 9 - each) for each in tried)
    assert reports == [(done, 12) for done in range(1, 13)]


@pytest.mark.parametrize("with_daemon", [False, True])
def test_a_long_search_shows_a_bar_on_a_terminal(old, shell, with_daemon):
    fleet, device, *_ = old
    (fleet.path / "foreign").write_bytes(fleet.sender.encrypt(b"x", to="b"))
    slowed = [sys.executable, "-c", SLOWED]
    if with_daemon:
        shell.spawn(*slowed, "subscribe", "--home", device.home.path)
        wait_for(lambda: socket_client.daemon_runs(device.home.path))
    ours, theirs = pty.openpty()
    command = [BIN / "keytide"] if with_daemon else slowed
    command += ["decrypt", "--home", device.home.path, "--since", "-1h", "foreign"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, cwd=fleet.path, stderr=theirs, env=environment) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while data := os.read(ours, 4096):
                shown += data
    os.close(ours)
    assert process.returncode == 3 and b"Searching periods" in shown and b"tried 2 periods" in shown


def test_the_reason_for_a_refusal_follows_the_home_within_one_second(old, monkeypatch):
    fleet, device, *_ = old
    foreign, now = fleet.sender.encrypt(b"x", to="b"), fleet.clock.now
    monkeypatch.setattr("time.time", lambda: now)
    with Subscriber.open(device.home.path) as another_process:
        for periods, writer in ((13, device), (14, another_process), (15, device)):
            writer.sync()
            with pytest.raises(NoKeyError, match=f"tried {periods} periods"):
                device.decrypt(foreign)
            fleet.next_period()


@pytest.fixture
def eventful(make_fleet):
    """A holder whose node, key and scheme have all changed, and a message for each period and recipient."""
    fleet, sent = make_fleet(ago=9), []
    device, _ = fleet.enroll("a", groups=["north", "south"]), fleet.enroll("b")
    for step in range(9):
        if step == 2:
            fleet.authority.revoke(["b"])
        if step == 4:
            fleet.authority.rotate(scheme="dlin")
        fleet.next_period()
        sender = Sender(fleet.lineage, clock=fleet.clock)
        sent += [(fleet.period, "a", sender.encrypt(b"x", to="a"))]
        sent += [(fleet.period, "south", sender.encrypt(b"x", group="south"))]
    device.sync()
    return fleet, device, sent


def test_a_search_finds_each_period_and_recipient_across_nodes_and_generations(eventful):
    _, device, sent = eventful
    held = [node for period in device.home.periods() for node in device.home.nodes(period)]
    assert len({(node.slot, node.node) for node in held}) >= 3
    for period, name, message in sent[::3]:
        # The hint is wrong, so that the newer generation's periods are sifted too.
        opened = device.open_message(message, at=0)
        assert (opened.period, opened.recipient.name) == (period, name)


def test_a_search_finds_any_stanza_and_derives_only_the_key_that_opens(old, monkeypatch):
    fleet, device, message, start = old
    foreign = [fleet.sender.encrypt(b"x", to="b", at=start, show_period=shown) for shown in (False, True)]
    shown = fleet.sender.encrypt(b"shown", to="a", at=start + fleet.length, show_period=True)
    assert device._open([*foreign, shown], Search()).plaintext == b"shown"
    device.keyring.forget_derived_keys()
    assert device._open([foreign[0], message], Search()).plaintext == b"old"
    assert device.keyring._period_key.cache_info().misses == 4  # The three likeliest periods' keys, and its own.
    monkeypatch.setattr(Sieve, "passes", lambda *_: True)
    with pytest.raises(NoKeyError):
        device.decrypt(foreign[0])


@pytest.mark.parametrize("vector", [b"", b"\xff" * 576], ids=["empty", "no points"])
def test_a_search_reports_an_update_that_is_damaged(old, vector):
    fleet, device, message, start = old
    (node,) = device.home.nodes(start // fleet.length)
    device.home.store([replace(node, vector=vector)])
    with pytest.raises(HomeError, match=f"is damaged: the update for period {node.period} is not valid"):
        device.decrypt(message)


def test_mail_that_may_be_for_several_periods_is_sifted(make_fleet):
    fleet = make_fleet(ago=4)
    device, first = fleet.enroll("a", groups=["north", "south"]), fleet.period
    fleet.next_period(4)
    device.sync()
    keyring, periods = device.keyring, range(first, first + 5)
    checked = keyring.check(Message.decode(fleet.sender.encrypt(b"x", group="south")))
    keyring.forget_derived_keys()
    assert keyring.try_periods(checked, periods, groups=True, slots=None).plaintext == b"x"
    assert keyring._period_key.cache_info().misses == 1
    assert keyring.try_periods(checked, periods, groups=False, slots=None) is None
    assert keyring.try_periods(checked, periods, groups=True, slots=()) is None
