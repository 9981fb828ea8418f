"""A relay among browsers, proxies, and clients that dawdle."""

import resource
import socket
from contextlib import ExitStack, suppress
from types import SimpleNamespace

from tests.harness.fleet import relay_for
from tests.harness.processes import BIN, http_get, wait_for
from tests.harness.relays import http, start_relay


def connect(relay):
    return socket.create_connection(("127.0.0.1", int(relay.url.rpartition(":")[2])), 30)


def is_closed(connection):
    connection.setblocking(False)
    try:
        return connection.recv(1) == b""
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


def test_pages_on_other_origins_can_use_it(fleet, shell):
    fleet.authority.publish()
    relay = start_relay(shell, fleet, "--accept-messages")
    browser = {f"X_Proxy_{i}": "x" * 100 for i in range(40)} | {"Cookie": "c=" + "x" * 8200, "Origin": "https://a.test"}
    for url, expected in ((f"{relay.url}/params.pub", 200), (f"{relay.base}/newest/0", 200), (f"{relay.url}/x", 404)):
        status, headers, _ = http("GET", url, **browser)
        assert (status, headers["Access-Control-Allow-Origin"]) == (expected, "*")
    status, headers, _ = http("OPTIONS", f"{relay.base}/messages/0", Access_Control_Request_Method="POST")
    assert status == 204 and "Authorization" in headers["Access-Control-Allow-Headers"]
    assert http_get(f"{relay.url}/params.pub")[2] == fleet.params.read_bytes()


def test_it_is_ready_only_with_the_current_period(make_fleet, shell):
    fleet = make_fleet(ago=2)
    fleet.authority.publish()
    relay = start_relay(shell, fleet)
    status, _, reason = http_get(relay.url + "/readyz")
    assert status == 503 and b"period" in reason
    fleet.next_period(2)
    wait_for(lambda: http_get(relay.url + "/readyz")[0] == 200)


def test_idle_clients_cannot_use_up_its_connections(fleet, shell):
    fleet.authority.publish()
    command = (BIN / "keytide", "relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", 0)
    relay = shell.spawn(*command, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200)))
    with ExitStack() as stack:
        idle = [stack.enter_context(connect(relay)) for _ in range(300)]
        wait_for(lambda: http_get(relay.url + "/head.json")[0] == 200)
        assert is_closed(idle[0])


def test_slow_clients_cannot_use_up_its_memory(fleet, shell):
    fleet.authority.publish()
    relay = start_relay(shell, fleet, "--accept-messages", "--message-rate", 10_000)
    start = f"POST /v1/{fleet.parameters.id}/messages/0?time=1 HTTP/1.1\r\nHost: x\r\nContent-Length: 999000\r\n\r\n"
    with ExitStack() as stack:
        slow = [stack.enter_context(connect(relay)) for _ in range(80)]
        for connection in slow:
            with suppress(ConnectionError):
                connection.sendall(start.encode() + bytes(990_000))
        wait_for(lambda: sum(map(is_closed, slow)) >= 45, 10)  # Sooner than they would be for being slow.
        assert http_get(relay.url + "/head.json")[0] == 200


def test_a_request_that_never_ends_is_dropped(fleet, monkeypatch):
    monkeypatch.setattr("keytide.network.connections._REQUEST_WITHIN", 0.5)
    fleet.authority.publish()
    with relay_for(fleet) as url, connect(SimpleNamespace(url=url)) as connection:
        connection.sendall(b"GET /head.json HTTP/1.1\r\nHost: x\r\n")
        wait_for(lambda: is_closed(connection), 10)
