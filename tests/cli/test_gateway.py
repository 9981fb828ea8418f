"""`token`, `gate` and `watch --home`, as commands, and behind nginx."""

import json
import re
import ssl
import threading
import urllib.error
import urllib.request
from http.client import HTTPSConnection
from urllib.parse import unquote

import pytest

from keytide.cli.main import keytide
from keytide.network.clients import client_of
from tests.harness.nginx import gated_nginx
from tests.harness.processes import front, http_get, metric, wait_for
from tests.harness.proofs import AUDIENCE
from tests.harness.relays import http, start_relay

AWKWARD = 'pümp, "7" %0d%0a+'


def start_gate(shell, home, *options):
    gate = shell.start("gate", "--home", home, "--audience", AUDIENCE, "--listen", 0, *options)
    wait_for(lambda: http_get(gate.url + "/readyz")[0] == 200)
    return gate


def ask(gate, token):
    return http("GET", gate.url + "/check", Authorization=f"Bearer {token}")


@pytest.mark.parametrize("way", ["bus", "relay"])
def test_a_revoked_device_is_refused_and_watch_names_it(make_fleet, shell, bus_url, way):
    fleet = make_fleet(bus=bus_url)
    door, pump, valve = fleet.enroll("gate", groups="keytide:gates"), fleet.enroll("pump"), fleet.enroll("valve")
    fleet.enroll("earlier"), fleet.authority.publish(), fleet.authority.revoke("earlier")
    if way == "relay":
        door.use_bus(start_relay(shell, fleet).url)
    gate, watch = start_gate(shell, door.home.path), shell.start("watch", "--home", door.home.path)
    stolen = shell("token", "--home", pump.home.path, "--audience", AUDIENCE).out.strip()
    status, headers, _ = ask(gate, stolen)
    assert (status, headers["X-Keytide-Name"], headers["X-Keytide-Groups"]) == (200, "pump", "")
    fleet.authority.revoke("pump")
    wait_for(lambda: ask(gate, stolen)[0] == 401)
    assert ask(gate, valve.signer().token(AUDIENCE))[0] == 200
    watch.expect(rf'"earlier" is revoked.*\n"pump" is revoked from period {fleet.period + 1} ')
    lines = shell("watch", "--home", door.home.path, "--once", "--json").out.splitlines()
    assert json.loads(lines[-1]) == {"name": "pump", "effective_period": fleet.period + 1}
    assert metric(gate, "gate_revoked_names") == 2 and metric(gate, 'gate_answers_total{outcome="revoked"}') == 1
    assert stolen not in gate.log


def test_a_gate_that_loses_its_relay_goes_on_and_one_that_never_had_it_refuses(fleet, shell):
    door, pump = fleet.enroll("gate", groups="keytide:gates"), fleet.enroll("pump")
    fleet.authority.publish()
    relay, token = start_relay(shell, fleet), pump.signer().token(AUDIENCE)
    door.use_bus(relay.url)
    gate = start_gate(shell, door.home.path)
    relay.stop()
    wait_for(lambda: b"goes by periods alone" in http_get(gate.url + "/readyz")[2])
    assert ask(gate, token)[0] == 200 and metric(gate, "gate_reads_notices") == 0
    second = shell.start("gate", "--home", door.home.path, "--audience", AUDIENCE, "--listen", 0)
    assert ask(second, token)[0] == http_get(second.url + "/readyz")[0] == 503
    fleet.authority.revoke("pump"), start_relay(shell, fleet, listen=relay.url.removeprefix("http://"))
    for each in (gate, second):
        wait_for(lambda each=each: ask(each, token)[0] == 401 and http_get(each.url + "/readyz")[0] == 200)


def test_behind_nginx_the_application_gets_the_name_and_nothing_that_the_client_made_up(fleet, shell):
    door, pump = fleet.enroll("gate", groups="keytide:gates"), fleet.enroll(AWKWARD, groups=["a,b", "north"])
    longest = [char * 256 for char in "\U00020000\U00020001\U00020002\U00020003"]
    giant, _ = fleet.enroll(longest[0], groups=longest[1:]), fleet.authority.publish()
    gate, seen = start_gate(shell, door.home.path, "--allow-anonymous"), []

    def application(request):
        seen.append(request)
        return 200, b"hello"

    with front(application) as behind, gated_nginx(shell, gate.url, behind) as (address, ca):
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca))
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), tls)

        def status_with(token, body=None):
            headers = {"X-Keytide-Name": "admin", "X-Keytide-Groups": "admins", "X_Keytide_Name": "admin"}
            headers |= {"Authorization": f"Bearer {token}"} if token else {}
            try:
                return opener.open(urllib.request.Request(address + "/data", body, headers)).status
            except urllib.error.HTTPError as error:
                return error.code

        token = pump.signer(groups=["a,b", "north"]).token(AUDIENCE)
        assert status_with(token, b"a reading") == 200 and seen[0].body == b"a reading"
        assert [unquote(name) for name in seen[0].headers.get_all("X-Keytide-Name")] == [AWKWARD]
        assert [unquote(group) for group in seen[0].headers["X-Keytide-Groups"].split(",")] == ["a,b", "north"]
        assert not {"authorization", "x_keytide_name"} & {name.lower() for name in seen[0].headers}
        assert status_with(pump.signer(groups="north", anonymous=True).token(AUDIENCE)) == 200
        assert seen[1].headers["X-Keytide-Name"] is None
        assert status_with(giant.signer(groups=longest[1:]).token(AUDIENCE)) == 200
        assert [status_with(each) for each in (None, token[:-8], pump.signer().token("other"))] == [401] * 3
        fleet.authority.revoke(AWKWARD)
        wait_for(lambda: status_with(token) == 401)
        count, _ = len(seen), gate.stop()
        assert status_with(token) == 503 and len(seen) == count


def test_nginx_tells_the_gate_the_clients_address_after_any_that_it_made_up(shell):
    seen = []

    def gate(request):
        seen.append(request.headers["X-Forwarded-For"])
        return 401, b""

    with front(gate) as url, gated_nginx(shell, url, url) as (address, ca):
        tls = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=ca))
        with pytest.raises(urllib.error.HTTPError, match="401"):
            request = urllib.request.Request(address, headers={"X-Forwarded-For": "192.0.2.1"})
            urllib.request.build_opener(urllib.request.ProxyHandler({}), tls).open(request)
    assert client_of("the proxy", seen, 1) == "127.0.0.1"


def test_nginx_refuses_none_of_many_devices_behind_one_address(shell):
    arrived, may_answer, devices = threading.Semaphore(0), threading.Event(), []

    def slow(request):
        arrived.release(), may_answer.wait(60)
        return 200, b""

    with front(lambda _: (200, b"")) as gate, front(slow) as behind, gated_nginx(shell, gate, behind) as (address, ca):
        context = ssl.create_default_context(cafile=ca)
        try:
            for _ in range(100):
                devices.append(HTTPSConnection(address.removeprefix("https://"), context=context))
                devices[-1].request("GET", "/")
                assert arrived.acquire(timeout=10)
            may_answer.set()
            assert {device.getresponse().status for device in devices} == {200}
        finally:
            may_answer.set()
            for device in devices:
                device.close()


def test_revoke_and_a_reissue_say_what_follows(fleet, capsys):
    def run(*arguments):
        keytide.main([*map(str, arguments), "--authority", str(fleet.authority.directory)], standalone_mode=False)
        return capsys.readouterr()

    for name, device in (('a"b\\c', None), ("ann", "phone"), ("ann", "laptop"), ("b", None), ("c", None)):
        fleet.authority.enroll(name, fleet.path / f"{name[0]}{device}.key", groups="north", device=device)
    fleet.authority.publish()
    period, (out, err) = fleet.period + 1, run("revoke", 'a"b\\c')
    assert out.startswith(rf'revoked "a\"b\\c" from period {period} ') and out.count("\n") == 1 and "gates" not in err
    assert f"still decrypts until period {period} begins" in err
    assert 'of the name and of the group "north" now, with `keytide secret set`' in err
    fleet.enroll("gate", groups="keytide:gates")
    assert f"at once, on any other devices too until period {period}" in run("revoke", "ann", "--device", "phone").err
    assert "gates" not in run("revoke", "b", "--at", "+5s").err
    assert "gates refuse the name at once\n" in run("revoke", "b").err
    reissue = ("enroll", "c", "--reissue", "--force", "-o", fleet.path / "c.key")
    assert not run(*reissue, "--planned").err
    assert re.search(f"at once, and the new key too until period {period}; .*--planned", run(*reissue).err)


def test_every_refusal_looks_the_same(fleet, shell):
    door, pump = fleet.enroll("gate", groups="keytide:gates"), fleet.enroll("pump")
    fleet.authority.publish()
    token, _ = pump.signer().token(AUDIENCE), fleet.authority.revoke("pump")
    gate = start_gate(shell, door.home.path)
    answers = [ask(gate, each) for each in (token, token[:-4] + "AAAA", "", "x" * 20_000, pump.signer().token("b"))]
    looks = {
        (status, body, *(pair for pair in headers.items() if pair[0] != "Date")) for status, headers, body in answers
    }
    assert len(looks) == 1 and answers[0][0] == 401
