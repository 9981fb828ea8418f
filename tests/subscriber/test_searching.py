"""A message hides its period, so a home tries those that it holds."""

import os
import pty
import subprocess
import sys
from contextlib import suppress
from io import BytesIO

import pytest

from keytide.schemas.errors import InputError, NoKeyError
from keytide.subscriber import Subscriber
from keytide.subscriber.daemon import socket_client
from keytide.subscriber.home.keyring import Keyring
from tests.harness.processes import BIN, wait_for
from tests.harness.servers import ROOT

SLOWED = """
import time
from keytide.cli.main import main
from keytide.subscriber.home.keyring import Keyring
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
