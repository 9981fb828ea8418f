"""Proofs and notices, with what each release has stored, and beside its programs."""

import json

import pytest

from tests.harness.processes import http_get, wait_for
from tests.harness.relays import http
from tests.harness.servers import ROOT

AUTHORITY = ("--authority", "authority")
PUBLIC = ("--params", "authority/params.pub", "--bus", "authority/bus.db")


@pytest.mark.parametrize("release", [1, 2])
def test_a_releases_keys_sign_and_its_programs_pass_over_what_is_new(shell, release):
    def old(*arguments, **options):
        return shell.program(ROOT / f"build/format-{release}/bin/keytide", *arguments, **options)

    old("init", "authority", "--capacity", 8)
    for name, group in (("gate", "keytide:gates"), ("a", "north"), ("b", "north")):
        old("enroll", *AUTHORITY, name, "--group", group, "-o", f"{name}.key")
    old("publish", *AUTHORITY)
    for name in ("gate", "a", "b"):
        old("subscribe", "--home", name, "--key", f"{name}.key", "--once")

    shell("send", "--home", "a", "--to", "b", input=b"mail")
    assert not old("receive", "--home", "b", "--once").out
    assert 'from "a"' in shell("receive", "--home", "b", "--once", "--again", "--from", "a").out
    old("send", *PUBLIC, "--to", "b", input=b"later")
    assert old("receive", "--home", "b", "--once").out.count("|") == 1

    gate = shell.start("gate", "--home", "gate", "--audience", "api", "--listen", 0)
    wait_for(lambda: http_get(gate.url + "/readyz")[0] == 200)
    header = "Bearer " + shell("token", "--home", "a", "--audience", "api").out.strip()
    assert http("GET", gate.url + "/check", Authorization=header)[0] == 200
    old("revoke", *AUTHORITY, "a")
    shell("enroll", *AUTHORITY, "b", "--reissue", "--planned", "-o", "new.key")  # The notice of "a" goes out now.
    wait_for(lambda: http("GET", gate.url + "/check", Authorization=header)[0] == 401)
    assert [
        json.loads(line)["name"] for line in shell("watch", "--home", "gate", "--once", "--json").out.splitlines()
    ] == ["a"]

    assert len(old("watch", *PUBLIC, "--once").out.splitlines()) == 2
    assert "no-notice" in old("audit", *AUTHORITY).out
    old("revoke", *AUTHORITY, "b"), old("publish", *AUTHORITY)
