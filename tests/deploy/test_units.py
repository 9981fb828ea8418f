"""The units' own command lines, started as systemd 247 would start them. Their sandbox is not tried."""

import re
import shlex
import shutil
import socket
import time
from contextlib import contextmanager

import pytest

from keytide.authority import Lock
from keytide.subscriber import Subscriber
from tests.harness.processes import BIN, http_get, wait_for
from tests.harness.relays import http, start_relay
from tests.harness.servers import ROOT, free_port

UNITS = ROOT / "deploy/systemd"


class Service:
    """A unit and its drop-ins, on a host whose root is the shell's directory. `override` is the site's own drop-in."""

    def __init__(self, shell, *files, override="", moved=None):
        self._shell, root = shell, shell.directory
        text = "".join((UNITS / name).read_text() for name in files).replace("\\\n", " ") + override
        places = {"/usr/local/bin": BIN, "/etc/keytide": root / "etc"}
        places |= {"/var/lib/keytide-gate": root, "/var/lib/keytide": root}
        for theirs, ours in (places | (moved or {})).items():
            text = text.replace(theirs, str(ours))
        self._settings = re.findall(r"^(\w+)=(.*)", text, re.MULTILINE)
        assert not any("%" in value for _, value in self._settings), "systemd 247 lacks the newer specifiers"
        self._environment = dict(word.split("=", 1) for line in self._all("Environment") for word in shlex.split(line))

    def _all(self, name):
        """An empty value drops those before it."""
        values = []
        for value in (value for key, value in self._settings if key == name):
            values = [*values, value] if value else []
        return values

    def _command(self, name, variables):
        (line,), words = self._all(name), []
        for word in shlex.split(line):
            if re.fullmatch(r"\$\w+", word):
                words += shlex.split(variables[word[1:]])
            else:
                words.append(re.sub(r"\$\{(\w+)\}", lambda match: variables[match[1]], word))
        return words

    @contextmanager
    def running(self):
        """At the end of the block it must reload, and then stop cleanly."""
        (credentials := self._shell.directory / "credentials").mkdir(exist_ok=True)
        for name, source in (line.split(":") for line in self._all("LoadCredential")):
            shutil.copyfile(source, credentials / name)
        address = f"keytide-unit-{free_port()}"
        variables = self._environment | {"CREDENTIALS_DIRECTORY": str(credentials), "NOTIFY_SOCKET": f"@{address}"}
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
            systemd.bind(f"\0{address}")
            systemd.settimeout(60)
            if self._all("ExecStartPre"):
                program, *words = self._command("ExecStartPre", variables)
                self._shell.program(program.removeprefix("-"), *words)
            daemon = self._shell.spawn(*self._command("ExecStart", variables), env=variables)
            if self._all("Type") == ["notify"]:
                assert systemd.recv(100) == b"READY=1"
            yield daemon
            self._shell.program(*self._command("ExecReload", {"MAINPID": str(daemon.pid)}))
            daemon.expect("tokens again")
            assert daemon.stop() == 0, daemon.log
        shutil.rmtree(credentials)


@pytest.fixture
def etc(tmp_path):
    (tmp_path / "etc").mkdir()
    return tmp_path / "etc"


def wait_for_key(shell, fleet):
    with Subscriber.open(shell.directory / "home") as device:
        wait_for(lambda: device.status().newest_period == fleet.period)
        return device.status()


def test_systemd_accepts_the_units_and_creates_their_users(shell, tmp_path, etc):
    (tmp_path / "etc/sysusers.d").mkdir()
    shutil.copy(UNITS / "keytide.sysusers", tmp_path / "etc/sysusers.d/keytide.conf")
    dry_run = shell.program("systemd-sysusers", "--dry-run", f"--root={tmp_path}")
    users = {re.search(r"^User=(.*)", unit.read_text(), re.MULTILINE)[1] for unit in UNITS.glob("*.service")}
    assert set(re.findall(r"Creating user '?([\w-]+)", dry_run.err)) == users

    places = {path.name: path.name for path in UNITS.glob("*.service")}
    places |= {
        name: f"keytide-subscriber.service.d/{name}" for name in ("wrapped-key.conf", "secrets.conf", "ticket.conf")
    }
    places["passphrase.conf"] = "keytide-worker.service.d/passphrase.conf"
    for name, place in places.items():
        (etc / place).parent.mkdir(exist_ok=True)
        (etc / place).write_text((UNITS / name).read_text().replace("/usr/local/bin", str(BIN)))
    assert "keytide" not in shell.program("systemd-analyze", "verify", *etc.glob("*.service")).err


def test_the_subscriber_follows_the_relay_that_its_options_name(fleet, shell, etc):
    fleet.authority.enroll("a", etc / "device.key"), fleet.authority.publish()
    relay = start_relay(shell, fleet)
    with Service(shell, "keytide-subscriber.service", override=f'Environment="OPTIONS=--bus {relay.url}"').running():
        wait_for_key(shell, fleet)
    with Subscriber.open(shell.directory / "home") as device:
        assert device.home.bus == relay.url


def test_with_its_drop_in_the_subscriber_takes_a_wrapped_key_and_later_a_handover(make_fleet, shell, etc, age_key):
    fleet, (identity, recipient) = make_fleet(ago=1), age_key
    identity.rename(etc / "identity")
    fleet.authority.enroll("a", etc / "device.key", wrap_to=recipient), fleet.authority.publish()
    service = Service(shell, "keytide-subscriber.service", "wrapped-key.conf")
    with service.running():
        assert wait_for_key(shell, fleet).generation == 1
    fleet.authority.rotate(), fleet.next_period()
    with service.running():
        assert wait_for_key(shell, fleet).generation == 2


@pytest.mark.parametrize("drop_ins", [(), ("passphrase.conf",)])
def test_the_worker_publishes(make_fleet, shell, etc, drop_ins):
    fleet = make_fleet(clock=time.time, lock=Lock("open sesame" if drop_ins else None))
    (etc / "passphrase").write_text("open sesame\n")
    with Service(shell, "keytide-worker.service", *drop_ins, moved={":9464": ":0"}).running() as worker:
        wait_for(lambda: http_get(worker.url + "/readyz")[0] == 200)
        assert wait_for(fleet.chunks)


def test_the_relay_takes_mail_with_the_options_that_its_unit_suggests(fleet, shell, etc):
    fleet.authority.publish()
    shutil.copy(fleet.params, etc)
    suggested = re.search(r'Environment="OPTIONS=(.*)"', (UNITS / "keytide-relay.service").read_text())[1]
    override = f'Environment=BUS={fleet.bus_url} "OPTIONS={suggested} --listen 0"'
    with Service(shell, "keytide-relay.service", override=override).running() as relay:
        wait_for(lambda: http_get(relay.url + "/readyz")[0] == 200)
        shell("send", "--params", fleet.params, "--bus", relay.url, "--to", "a", input=b"x")
    assert len(fleet.records(fleet.topics.messages)) == 1


def test_the_gate_makes_its_home_and_lets_a_device_pass(fleet, shell, etc):
    fleet.authority.enroll("gate", etc / "gate.key", groups="keytide:gates")
    device, _ = fleet.enroll("a"), fleet.authority.publish()
    with Service(shell, "keytide-gate.service", override='Environment="OPTIONS=--listen 0"').running() as gate:
        header = f"Bearer {device.signer().token('api.example.org')}"
        wait_for(lambda: http("GET", gate.url + "/check", Authorization=header)[0] == 200)
