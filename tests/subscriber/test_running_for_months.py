"""Daemons through renewed credentials, suspends, stuck hooks and failing consumers."""

import asyncio
import os
import shutil
import signal
import socket
import ssl
import threading
import time
from contextlib import suppress
from pathlib import Path

import pytest
from aiokafka.errors import KafkaError
from redis import Redis as RedisPy

from keytide.network.listener import listening
from keytide.network.oauth import Tokens
from keytide.network.redis_client import RedisClient
from keytide.network.settings import Access, load_settings
from keytide.runtime import reloading, sleeping
from keytide.schemas.errors import UnavailableError
from tests.harness.admin import with_admin
from tests.harness.certificates import make_certificates
from tests.harness.fleet import relay_for
from tests.harness.processes import BIN, front, http_get, wait_for
from tests.harness.relays import start_relay
from tests.harness.servers import Redis, free_port


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


def is_gone(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    return True


def test_a_daemon_takes_up_renewed_certificates_and_outlives_sighup(make_fleet, shell):
    fleet = make_fleet(ago=1)
    device, (server, client) = fleet.enroll("a"), (fleet.path / "server", fleet.path / "client")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server.mkdir(), fleet.authority.publish()

    def renew():
        make_certificates(server)
        context.load_cert_chain(server / "both.pem")
        shutil.copytree(server, client, dirs_exist_ok=True)

    def proxy(request):
        status, _, body = http_get(relay + request.path)
        return status, body

    renew()
    with relay_for(fleet) as relay, front(proxy, context) as address:
        env = {"KEYTIDE_RELAY_CA_FILE": str(client / "ca.pem")}
        daemon = shell.start("subscribe", "--home", device.home.path, "--bus", address, env=env)
        wait_for(lambda: device.status().newest_period)
        renew(), daemon.send_signal(signal.SIGHUP), fleet.next_period()
        wait_for(lambda: device.status().up_to_date)
    assert daemon.poll() is None and "took up a change" in daemon.log


def test_a_half_renewed_pair_leaves_the_old_one_in_use(tmp_path, monkeypatch, caplog):
    for name in ("old", "new"):
        (tmp_path / name).mkdir(), make_certificates(tmp_path / name)
    for name in ("cert", "key"):
        monkeypatch.setenv(f"KEYTIDE_KAFKA_{name.upper()}_FILE", str(tmp_path / f"old/{name}.pem"))
    access = load_settings().kafka
    before = access.current()
    shutil.copy(tmp_path / "new/cert.pem", tmp_path / "old"), reloading.request_reload()
    assert access.current() is before and "as before" in caplog.text
    shutil.copy(tmp_path / "new/key.pem", tmp_path / "old"), reloading.request_reload()
    assert access.current() != before


def test_a_new_password_for_redis_is_taken_up(tmp_path, monkeypatch):
    (password := tmp_path / "password").write_text("first\n")
    monkeypatch.setenv("KEYTIDE_REDIS_PASSWORD_FILE", str(password))
    with Redis(tmp_path, free_port(), "requirepass first") as server:
        client = RedisClient(server.url, load_settings().redis)
        with RedisPy.from_url(server.url, password="first") as admin:
            admin.config_set("requirepass", "second")
        with pytest.raises(UnavailableError), client() as redis:
            redis.ping()
        password.write_text("second\n"), reloading.request_reload()
        with client() as redis:
            assert redis.ping()


def test_a_relay_takes_up_a_new_token(fleet, shell):
    (token := fleet.path / "token").write_text("the-first-token\n")
    fleet.authority.publish()
    relay = start_relay(shell, fleet, "--accept-messages", "--token-file", token)
    token.write_text("the-second-token\n"), relay.send_signal(signal.SIGHUP), relay.expect("tokens again")
    command = ("send", "--params", fleet.params, "--bus", relay.url, "--to", "a")
    shell(*command, env={"KEYTIDE_RELAY_TOKEN": "the-first-token"}, status=1)
    shell(*command, env={"KEYTIDE_RELAY_TOKEN_FILE": str(token)})


def test_a_pause_ends_when_the_machine_wakes(monkeypatch):
    monkeypatch.setattr(sleeping, "_LOOK_EVERY", 0.01)
    leads = iter([0, 0, 0, 7200])
    monkeypatch.setattr(sleeping, "_lead_of_the_clock", lambda: next(leads))
    assert asyncio.run(sleeping.sleep(3600))


def test_a_token_server_that_hangs_or_breaks_off_stops_nothing_while_the_token_holds(monkeypatch):
    release, asked = threading.Event(), []

    def login(_):
        asked.append(1)
        if len(asked) == 1:
            return 200, b'{"access_token": "t", "expires_in": 3600}'
        release.wait()
        return 200, b"40\r\n{", {"Transfer-Encoding": "chunked"}

    with front(login) as address:
        tokens = Tokens(Access(username="id", password="secret", oauth_token_url=address + "/"))
        tokens.current()
        clock = time.time
        monkeypatch.setattr(time, "time", lambda: clock() + 3000)  # As after a suspend.
        assert [tokens.current() for _ in range(4)] == ["t"] * 4 and wait_for(lambda: len(asked) == 2)
        release.set(), tokens.forget()
        with pytest.raises(UnavailableError, match="cut off"):
            tokens.current()


def test_a_hook_that_is_stopped_takes_its_children_along(fleet, shell):
    home, child = fleet.enroll("a").home.path, fleet.path / "child"
    hook = script(fleet.path / "hook", f"sh -c 'echo $$ >{child}; exec sleep 600'; echo done")
    fleet.authority.publish()
    daemon = shell.start("subscribe", "--home", home, "--on-key", hook)
    pid = int(wait_for(lambda: child.exists() and child.read_text()))
    daemon.stop()
    assert wait_for(lambda: is_gone(pid), 20)


def test_as_process_1_it_reaps_orphans_and_passes_signals_on(fleet, shell):
    """The command is told that it is process 1, and the kernel that it inherits orphans."""
    home, child = fleet.enroll("a").home.path, fleet.path / "child"
    hook = script(fleet.path / "hook", f"sleep 1 & echo $! >{child}")
    program = (
        "import ctypes, os; from keytide.cli.main import main; ctypes.CDLL(None).prctl(36, 1);"
        "real, answers = os.getpid, [1]; os.getpid = lambda: answers.pop() if answers else real(); main()"
    )
    fleet.authority.publish()
    daemon = shell.spawn(BIN / "python", "-c", program, "subscribe", "--home", home, "--on-key", hook)
    try:
        pid = int(wait_for(lambda: child.exists() and child.read_text()))
        wait_for(lambda: not os.path.exists(f"/proc/{pid}"), 20)
    finally:
        assert daemon.stop() == 0


def test_every_address_that_is_given_is_listened_on(fleet, shell):
    fleet.authority.publish()
    ports = free_port(), free_port()
    start_relay(shell, fleet, "--listen", ports[1], listen=ports[0])
    assert [http_get(f"http://127.0.0.1:{port}/healthz")[0] for port in ports] == [200, 200]


def test_the_any_address_of_ipv6_takes_ipv4_too(monkeypatch):
    """It is bound to loopback in its place, as a test listens nowhere else."""
    asked = []

    def create_server(address, **options):
        asked.append((address[0], options["dualstack_ipv6"]))
        return real(("127.0.0.1", 0))

    async def run():
        async with listening([], "[::]:0"):
            pass

    real = socket.create_server
    monkeypatch.setattr(socket, "has_dualstack_ipv6", lambda: True)
    monkeypatch.setattr(socket, "create_server", create_server)
    asyncio.run(run())
    assert asked == [("::", True)]


def test_a_worker_with_no_partitions_stays_in_its_group(make_fleet, kafka, shell):
    """Faust's own limit on polling is cut from 1,000 s to one, and the second worker outlasts several of those."""
    fleet = make_fleet(bus=kafka.url, partitions=1, period_length=1, clock=time.time)
    program = (
        "import importlib.util; spec = importlib.util.find_spec('faust'); import faust; faust.__spec__ = spec;"
        "from faust.types.settings import Settings; Settings.SETTINGS['broker_max_poll_interval'].default = 1.0;"
        "from keytide.cli.main import main; main()"
    )
    for _ in range(2):
        shell.spawn(BIN / "python", "-c", program, "serve", "--authority", "authority")

    def members():
        with suppress(KafkaError):
            found = with_admin(kafka.url, lambda admin: admin.describe_consumer_groups([fleet.topics.prefix]))
            return len(found[0].groups[0][5])

    wait_for(lambda: members() == 2, interval=0.3)
    later = fleet.period + 4
    wait_for(lambda: fleet.chunks(later), interval=0.5)
    assert members() == 2


def test_a_message_is_delivered_only_when_its_command_ends_well(fleet, shell):
    home, got = ("--home", fleet.enroll("a", groups="crew").home.path), fleet.path / "got"
    consumer = script(fleet.path / "consumer", f'test -e well && echo "$KEYTIDE_ID $KEYTIDE_GROUP $(cat)" >>{got}')
    fleet.authority.publish()
    ids = fleet.send(b"first", to="a") + fleet.send(b"second", group="crew")
    assert ids[0] in shell("receive", *home, "--once", "--exec", consumer, status=1).err
    daemon = shell.start("receive", *home, "--exec", consumer)
    daemon.expect("is not delivered; retrying")
    (fleet.path / "well").touch()
    wait_for(lambda: got.exists() and "second" in got.read_text())
    assert got.read_text() == f"{ids[0]}  first\n{ids[1]} crew second\n"


def test_a_consumer_gets_the_whole_message_even_if_receive_is_killed(fleet, shell):
    home, size = ("--home", fleet.enroll("a").home.path), fleet.path / "size"
    consumer = script(fleet.path / "consumer", f"kill -9 $PPID; wc -c >{size}")
    fleet.authority.publish(), fleet.send(bytes(500_000), to="a")
    shell("receive", *home, "--once", "--exec", consumer, status=-signal.SIGKILL)
    assert wait_for(lambda: size.exists() and size.read_text()) == "500000\n"


def test_a_run_that_is_stopped_does_not_say_that_all_is_delivered(fleet, shell):
    home = ("--home", fleet.enroll("a").home.path)
    consumer = script(fleet.path / "consumer", "kill $PPID; sleep 60")
    fleet.authority.publish(), fleet.send(b"x", to="a")
    assert "stopped before the end" in shell("receive", *home, "--once", "--exec", consumer, status=1).err
