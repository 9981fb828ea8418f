import json
import os
import signal
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from keytide.schemas.codec.frames import frame, read_frame
from keytide.schemas.errors import InputError, NoKeyError
from keytide.subscriber import Subscriber
from keytide.subscriber.daemon.socket_client import Reply, socket_path
from tests.harness.processes import wait_for


def start(shell, device, *options, **more):
    daemon = shell.start("subscribe", "--home", device.home.path, *options, **more)
    daemon.expect("have the key")
    return daemon


@pytest.mark.parametrize("home", ["home", "deep/" + "x" * 120])
def test_local_programs_decrypt_through_a_private_socket(fleet, shell, home):
    device = fleet.enroll("a", home=home)
    fleet.authority.publish()
    daemon, message = start(shell, device), fleet.sender.encrypt(b"hello", to="a")
    assert (device.home.path / "daemon.sock").stat().st_mode & 0o777 == 0o600
    assert "another `keytide subscribe`" in shell("subscribe", "--home", device.home.path, "--keep", "1s", status=1).err
    assert device.home.keep is None
    keys = device.home.path / "keys"
    keys.rename(fleet.path / "away")  # So only the daemon can do it.
    with Subscriber.open(device.home.path) as client:
        assert client.decrypt(message) == b"hello"
        with pytest.raises(NoKeyError, match="tried 1 period"):
            client.decrypt(fleet.sender.encrypt(b"x", to="b"))
        with pytest.raises(InputError, match="damaged"):
            client.decrypt(message[:-1] + bytes([message[-1] ^ 1]))
    (fleet.path / "away").rename(keys)
    for fault in (signal.SIGSTOP, signal.SIGKILL):
        daemon.send_signal(fault)
        assert shell("decrypt", "--home", device.home.path, input=message).stdout == b"hello"
    daemon.wait()
    assert start(shell, device).stop() == 0 and not (device.home.path / "daemon.sock").exists()


def test_bad_requests_on_the_socket_are_refused_and_stop_nothing(fleet, shell):
    device = fleet.enroll("a")
    fleet.authority.publish()
    daemon = start(shell, device)
    for request, cause in ((b"\xff\xff\xff\xff", "over the limit"), (frame(b"junk"), "expected a Keytide request")):
        with socket.socket(socket.AF_UNIX) as connection, socket_path(device.home.path) as path:
            connection.connect(path)
            connection.sendall(request)
            with connection.makefile("rb") as answers:
                assert answers.read(1) and cause in Reply.decode(read_frame(answers.read, 1000)).error
    big = os.urandom(3_000_000)
    assert device.decrypt(fleet.sender.encrypt(big, to="a")) == big and daemon.poll() is None


def test_at_a_periods_start_decrypt_waits_for_the_update(make_fleet, shell):
    fleet = make_fleet(clock=time.time, period_length=4)
    device = fleet.enroll("a")
    fleet.authority.publish()
    start(shell, device)
    period = fleet.period + 1
    wait_for(lambda: fleet.period >= period and time.time() % 4 < 0.5)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(device.decrypt, fleet.sender.encrypt(b"early", to="a"))
        with pytest.raises(TimeoutError):
            waiting.result(0.3)
        fleet.authority.publish()
        assert waiting.result() == b"early"


def test_hooks_get_no_shell_and_no_secret_and_systemd_is_told(make_fleet, shell, tmp_path):
    fleet = make_fleet(ago=3)
    device, calls = fleet.enroll("a"), tmp_path / "calls"
    fleet.next_period(2)
    record = "import json, os, sys; print(json.dumps([sys.argv[1:], dict(os.environ)]), file=open('calls', 'a'))"
    hook = f'{sys.executable} -c "{record}" $HOME ; *'
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0keytide-test-{os.getpid()}")
        systemd.settimeout(60)
        environment = {"NOTIFY_SOCKET": f"@keytide-test-{os.getpid()}", "KEYTIDE_REDIS_PASSWORD": "hunter2"}
        daemon = start(shell, device, "--on-key", hook, "--on-revoked", hook, env=environment)
        assert systemd.recv(100) == b"READY=1"
    wait_for(lambda: device.home.notes.get("hook key"))
    fleet.authority.revoke("a")
    fleet.next_period()
    wait_for(lambda: device.home.notes.get("hook revoked") is not None)
    assert daemon.stop() == 0
    shell("subscribe", "--home", device.home.path, "--once", "--on-revoked", hook, status=4)
    found = [json.loads(line) for line in calls.read_text().splitlines()]
    assert [(env["KEYTIDE_EVENT"], int(env["KEYTIDE_PERIOD"])) for _, env in found] == [
        ("key", fleet.period - 1),
        ("revoked", fleet.period),
    ]
    assert found[0][0] == ["$HOME", ";", "*"] and "hunter2" not in calls.read_text()
    assert (
        "cannot find a program"
        in shell("subscribe", "--home", device.home.path, "--on-key", "no-such-hook", status=1).err
    )


def test_status_exit_codes_suit_a_health_check(make_fleet, shell):
    fleet = make_fleet(ago=2)
    device = fleet.enroll("a")
    status = ("status", "--home", device.home.path)
    assert "no update for this key yet" in shell("subscribe", *status[1:], "--once", status=1).err
    fleet.authority.publish(), device.sync()
    assert (
        "behind" in shell(*status, status=1).out
        and "overdue" in shell("status", "--authority", "authority", status=1).out
    )
    fleet.next_period(2), device.sync()
    assert json.loads(shell(*status, "--json").out)["periods"] == [[fleet.period - 2, fleet.period]]
    fleet.authority.revoke("a")
    fleet.next_period(), device.sync()
    assert "revoked" in shell(*status, status=4).out


def test_a_flood_of_junk_delays_a_daemon_but_does_not_grow_it(make_fleet, shell, bus_url):
    fleet = make_fleet(bus=bus_url, ago=2)
    device = fleet.enroll("a")
    fleet.authority.publish()
    daemon, forged = start(shell, device), fleet.chunks()[0].encode()[:-1]
    receiver = shell.start("receive", "--home", device.home.path)

    def flood(megabytes):
        for topic in (fleet.topics.updates, fleet.topics.messages):
            fleet.bus.append(topic, [(0, forged + bytes([i % 256])) for i in range(500)] + [(0, b"\xcb")] * 3000)
            fleet.bus.append(topic, [(0, os.urandom(1_000_000))] * megabytes)
        fleet.next_period()
        (sent,) = fleet.send(b"through", to="a")
        daemon.expect(f"have the key for period {fleet.period}")
        receiver.expect(sent)
        reports = [open(f"/proc/{process.pid}/status").read() for process in (daemon, receiver)]  # noqa: SIM115
        return [int(report.split("VmHWM:")[1].split()[0]) for report in reports]

    before, after = flood(10), flood(100)
    assert all(peak - earlier < 20_000 for earlier, peak in zip(before, after, strict=True))
    assert device.status().junk > 7000
