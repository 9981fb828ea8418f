import json
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor

import pytest

from keytide.schemas.chunk import Chunk
from keytide.schemas.errors import UnavailableError
from tests.harness.admin import delete_topic
from tests.harness.certificates import make_certificates
from tests.harness.processes import front, http_get, wait_for
from tests.harness.relays import start_relay
from tests.harness.servers import free_port


def test_a_daemon_follows_a_relay_through_its_restart_until_it_is_revoked(make_fleet, shell, bus_url):
    fleet, port = make_fleet(bus=bus_url, ago=22), free_port()
    device, first = fleet.enroll("a"), fleet.period
    fleet.next_period(20)
    relay = start_relay(shell, fleet, listen=port)
    daemon = shell.start("subscribe", "--home", device.home.path, "--bus", relay.url)
    wait_for(lambda: device.home.periods() == list(range(first, first + 21)))
    assert relay.stop() == 0
    daemon.expect("cannot reach the relay")
    fleet.next_period(2)
    start_relay(shell, fleet, listen=port)
    wait_for(lambda: len(device.home.periods()) == 23)
    fleet.authority.revoke("a")
    fleet.next_period()
    daemon.expect(f"revoked from period {fleet.period}")


def test_chunks_are_immutable_and_nothing_else_is_cached(fleet, shell):
    fleet.authority.publish()
    fleet.bus.append(fleet.topics.updates, [(0, b"junk"), (0, fleet.chunks()[1].encode())])
    relay = start_relay(shell, fleet)
    status, headers, body = http_get(f"{relay.base}/chunks/{fleet.period}/40")
    assert (status, headers["Cache-Control"], body) == (
        200,
        "public, max-age=31536000, immutable",
        fleet.chunks()[1].encode(),
    )
    for path, expected in {
        f"/chunks/{fleet.period + 1}/0": 404,
        f"/newest/0?after={fleet.period}": 204,
        "/newest/0": 200,
        "/periods/0": 200,
        "/newest/64": 400,
        "/newest/0?wait=61": 400,
        "/chunks/-1/0": 400,
        "/chunks/" + "9" * 1000 + "/0": 400,
    }.items():
        status, headers, _ = http_get(relay.base + path)
        assert (status, headers["Cache-Control"]) == (expected, "no-store")
    for request in (
        b"GET /" + b"x" * 5000 + b" HTTP/1.1\r\n\r\n",
        b"GET / HTTP/1.1\r\n" + b"A: b\r\n" * 300 + b"\r\n",
        b"\xff\x00\r\n\r\n",
    ):
        with socket.create_connection(("127.0.0.1", int(relay.url.rpartition(":")[2])), 30) as connection:
            connection.sendall(request)
            assert b" 400 " in connection.recv(100)


def test_a_long_poll_ends_with_the_next_period_even_on_a_recreated_topic(make_fleet, shell, bus_url):
    fleet = make_fleet(bus=bus_url)
    fleet.next_period(3)
    relay = start_relay(shell, fleet)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(http_get, f"{relay.base}/newest/5?after={fleet.period}&wait=50", 60)
        with pytest.raises(TimeoutError):
            waiting.result(0.3)
        delete_topic(bus_url, fleet.topics.updates)
        fleet.next_period()
        assert Chunk.verify(waiting.result()[2], fleet.parameters).period == fleet.period
    assert json.loads(http_get(relay.base + "/periods/5")[2]) == {"periods": [[fleet.period] * 2]}


def test_a_relay_cut_off_from_the_bus_serves_from_the_shared_cache(make_fleet, shell, redis):
    fleet = make_fleet(ago=2)
    device = fleet.enroll("a")
    fleet.next_period(2)
    start_relay(shell, fleet, "--cache", redis.url)
    cut_off = start_relay(shell, fleet, "--cache", redis.url, bus=f"kafka://127.0.0.1:{free_port()}")
    assert http_get(cut_off.url + "/readyz")[0] == 503
    device.use_bus(cut_off.url)
    assert device.sync().periods == [range(fleet.period - 2, fleet.period + 1)]
    without_cache = start_relay(shell, fleet, "--cache", f"redis://127.0.0.1:{free_port()}")
    assert http_get(without_cache.base + "/newest/0")[0] == 200


def test_https_through_a_proxy_checks_the_certificate(fleet, shell, tmp_path, monkeypatch):
    device = fleet.enroll("a")
    fleet.authority.publish()
    make_certificates(tmp_path)
    relay, context = start_relay(shell, fleet), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "both.pem")
    with front(lambda request: http_get(relay.url + request.path)[::2], context) as url:
        assert "certificate" in shell("subscribe", "--home", device.home.path, "--bus", url, "--once", status=1).err
        monkeypatch.setenv("KEYTIDE_RELAY_CA_FILE", str(tmp_path / "ca.pem"))
        assert fleet.reads(device)


@pytest.mark.parametrize(
    ("body", "cause"), [(b"junk", "not valid"), (bytes(100_000), "more than the limit")], ids=["junk", "large"]
)
def test_a_relay_is_not_trusted(fleet, body, cause):
    device = fleet.enroll("a")

    def first_release(request):
        if "head" in request.path:
            return 404, b""
        return 200, b'{"periods": []}' if "/periods/" in request.path else body

    with front(first_release) as url, pytest.raises(UnavailableError, match=cause):
        device.use_bus(url)
        device.sync()
    assert device.status().revoked_from is None


def test_updates_travel_as_a_file_to_a_home_or_a_sites_own_bus(make_fleet, shell, bus_url):
    fleet = make_fleet(bus=bus_url, ago=3)
    fleet.enroll("a"), fleet.enroll("b")
    fleet.next_period(2)
    fleet.authority.revoke("b")
    fleet.next_period()
    assert "exported 3 periods" in shell("export", "--authority", "authority", "--since", "-2h", "-o", "updates").out
    assert f"period {fleet.period}" in shell("import", "updates", "--home", "offline", "--key", "0.key").out
    shell("import", "updates", "--params", fleet.params, "--bus", "site.db")
    shell("subscribe", "--home", "site", "--key", "1.key", "--bus", "site.db", "--once", status=4)
    assert shell("decrypt", "--home", "offline", input=fleet.sender.encrypt(b"x", to="a")).stdout == b"x"
    (fleet.path / "short").write_bytes((fleet.path / "updates").read_bytes()[:-4])
    assert "cut short" in shell("import", "short", "--home", "offline", status=1).err
    assert (
        "another authority"
        in shell("import", "updates", "--params", make_fleet().params, "--bus", "x.db", status=1).err
    )
