"""The commands and the daemons, in real time."""

import json
import os
import re
import time

import pytest

from tests.harness.processes import http_get, wait_for
from tests.harness.secrets import block, content, counting, want

VALUE = b"the very value"


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet(clock=time.time)
    fleet.authority.publish()
    return fleet


def test_set_list_get_status_and_remove(shell, fleet, controller, pump):
    ours, theirs, path = ("--home", controller.home.path), ("--home", pump.home.path), want(pump)
    first = shell("secret", "set", *ours, "token", "--to-group", "pumps", "--now", input=VALUE)
    assert "at once" in first.out and "can read the value" in first.err
    later = json.loads(shell("secret", "set", *ours, "token", "--to-group", "pumps", "--random", 20, "--json").out)
    assert later["period"] > fleet.period
    listed = shell("secret", "list", *ours).out
    assert f"pending from period {later['period']}" in listed and VALUE.decode() not in listed
    assert shell("secret", "get", *ours, "token").stdout == VALUE
    assert len(json.loads(shell("secret", "get", *ours, "token", "--next", "--json").out)["value"]) == 20
    assert "missing" in shell("status", *theirs, status=1).out
    shell("export", "--authority", fleet.path / "authority", "-o", "bundle")
    assert "has version" in shell("import", *theirs, "bundle").out and content(path) == VALUE
    assert f"changes with period {later['period']}" in shell("status", *theirs).out
    shell("secret", "remove", *ours, "token")
    assert "withdrawn" in shell("subscribe", *theirs, "--once", status=1).err and content(path) is None


@pytest.mark.parametrize("mistake", [["hunter2"], ["/dev/null", "hunter2"], ["--part", "a=hunter2"]])
def test_a_value_that_is_given_as_an_argument_is_not_quoted(shell, controller, mistake):
    result = shell("secret", "set", "--home", controller.home.path, "token", "--to", "a", *mistake, status=None)
    assert result.returncode and "hunter2" not in result.out + result.err


def test_daemons_carry_a_renewed_file_to_a_device(shell, make_fleet, tmp_path):
    def renew(number):
        (tmp_path / f"cert{number}").write_bytes(VALUE + b" %d" % number)
        os.symlink(f"cert{number}", tmp_path / "link"), os.replace(tmp_path / "link", tmp_path / "cert")

    fleet = make_fleet(clock=time.time, period_length=1)
    controller, pump = fleet.enroll("controller"), fleet.enroll("pump-1", groups=["pumps"])
    shell.start("serve", "--authority", fleet.path / "authority")
    relay = shell.start("relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", 0)
    device = shell.start("subscribe", "--home", pump.home.path, "--bus", relay.url, "--listen", 0)
    shell.start("subscribe", "--home", controller.home.path).expect("have the key")
    command, reloads = counting(tmp_path)
    renew(1), (tmp_path / "refuse").touch()
    shell("secret", "set", "--home", controller.home.path, "token", "--to-group", "pumps", "--follow", "cert")
    path = want(pump, reload=command)
    want(pump, path=tmp_path / "another", reload=f"sh -c 'until test -e {tmp_path}/go; do sleep 0.2; done'")
    wait_for(lambda: reloads() > 1)
    assert content(path) == VALUE + b" 1" and http_get(device.url + "/readyz")[0] == 503
    (tmp_path / "refuse").unlink(), (tmp_path / "go").touch(), renew(2)
    wait_for(lambda: content(path) == VALUE + b" 2")
    path.unlink()
    wait_for(lambda: content(path) == VALUE + b" 2")
    metrics = wait_for(
        lambda: re.search(rb"(?s).*keytide_secret_current\S+ 1.0.*", http_get(device.url + "/metrics")[2])
    )
    assert b"keytide_secret_age_seconds{" in metrics[0] and b'version="' in metrics[0]
    assert not any(VALUE.decode() in each.log for each in shell.daemons) and VALUE not in metrics[0]


def test_a_device_that_joins_gets_its_secrets(shell, fleet, publisher):
    publisher.set("token", VALUE, group="pumps", now=True)
    (home := fleet.path / "new").mkdir(), (home / "keytide.toml").write_text(block(path="token"))
    shell.start("serve", "--authority", fleet.authority.directory)
    ticket = fleet.authority.create_ticket(name="pump-2", groups="pumps")
    shell("join", "--home", home, env={"KEYTIDE_TICKET": ticket.text})
    assert content(home / "token") == VALUE
