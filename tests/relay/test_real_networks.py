"""Mail and updates through what stands between a device and its relay: slow lines, caches, proxies and redirects."""

import asyncio
import base64
import hashlib
import os
import re
import shlex
import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from urllib.parse import urlsplit

import pytest

from keytide.bus.base import BusRecord
from keytide.bus.cursor import Cursor
from keytide.bus.http.mail import RelayMail
from keytide.network.settings import Access
from keytide.relay import MessageLimits, export_site
from keytide.relay.mail.mailboxes import Mailboxes
from keytide.schemas.errors import InputError, RefusedError, UnavailableError, UnconfirmedError
from keytide.sender import Prepared
from keytide.subscriber.updates.pacing import MOST, Pacing
from tests.harness.fleet import inbox, relay_for
from tests.harness.platform import Platform
from tests.harness.processes import front, http_get, wait_for
from tests.harness.relays import http, start_relay
from tests.harness.servers import free_port


@pytest.fixture
def relay(fleet):
    fleet.authority.publish()
    with relay_for(fleet, accept_messages=MessageLimits()) as address:
        yield address


def passed_on(relay, request):
    headers = {name: value for name, value in request.headers.items() if name in ("Keytide-Token", "Authorization")}
    status, _, body = http(request.command, relay + request.path, request.body or None, **headers)
    return status, body


def texts(device, address):
    device.use_bus(address)
    return [message.plaintext for message in inbox(device)]


def send(fleet, address, action):
    async def run():
        async with fleet.sender.outbox(address) as outbox:
            return await action(outbox)

    return asyncio.run(run())


@contextmanager
def slow_line(target, rate):
    """Passes bytes on in both directions, at `rate` a second for all connections together."""
    line, place = threading.Lock(), urlsplit(target)

    def pump(source, sink):
        with suppress(OSError), source, sink:
            while block := source.recv(2048):
                with line:
                    time.sleep(len(block) / rate)
                sink.sendall(block)
            sink.shutdown(socket.SHUT_RDWR)

    def accept():
        with suppress(OSError):
            while near := server.accept()[0]:
                far = socket.create_connection((place.hostname, place.port))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=pump, args=ends, daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=accept, daemon=True).start()
        yield f"http://127.0.0.1:{server.getsockname()[1]}"


def test_a_transfer_may_take_far_longer_than_a_silence_may(fleet, relay, monkeypatch):
    monkeypatch.setattr("keytide.bus.http.client._SILENCE", 2)
    monkeypatch.setattr("keytide.network.connections._REQUEST_WITHIN", 2)
    device, largest = fleet.enroll("a"), bytes(998_998)
    fleet.authority.rotate(), fleet.send(b"first", to="a")
    with slow_line(relay, 300_000) as address:
        send(fleet, address, lambda outbox: outbox.send(largest, to="a"))
        assert texts(device, address) == [b"first", largest] and device.status().generation == 2


def test_a_server_that_only_trickles_is_given_up(fleet, monkeypatch):
    monkeypatch.setattr("keytide.bus.http.client._SILENCE", 0.5)
    device = fleet.enroll("a")

    def trickle():
        with suppress(OSError), server.accept()[0] as connection:
            connection.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 100000\r\n\r\n")
            while connection.send(b"{"):
                time.sleep(0.1)

    with socket.create_server(("127.0.0.1", 0)) as server, pytest.raises(UnavailableError, match="trickles"):
        threading.Thread(target=trickle, daemon=True).start()
        device.use_bus(f"http://127.0.0.1:{server.getsockname()[1]}"), device.sync()


def test_a_body_that_only_trickles_is_given_up(fleet, relay, monkeypatch):
    monkeypatch.setattr("keytide.network.connections._REQUEST_WITHIN", 0.5)
    start = f"POST /v1/{fleet.parameters.id}/messages/0/at/1/1 HTTP/1.1\r\nHost: x\r\nContent-Length: 9000\r\n\r\n"
    with socket.create_connection(("127.0.0.1", urlsplit(relay).port), 0.1) as connection:
        connection.sendall(start.encode())

        def answer():
            with suppress(TimeoutError):
                return connection.send(b"x") and connection.recv(100)

        assert b" 408 " in wait_for(answer, 30)


def test_the_number_of_requests_follows_the_link():
    pacing = Pacing()
    for _ in range(5):
        pacing.took(pacing.at_once, 0.1)
    assert pacing.at_once == MOST
    for _ in range(5):
        pacing.took(pacing.at_once, 2 + pacing.at_once * 19_000 / 8000)  # Full chunks, at 64 kbit/s.
    assert pacing.at_once <= 3


def test_a_page_for_another_question_is_refused_and_no_mail_is_lost(fleet, relay):
    device = fleet.enroll("a")
    fleet.send(b"first", b"second", to="a")

    def confused(request):
        request.path = request.path.replace("/from/0/", "/from/1/")
        return passed_on(relay, request)

    with front(confused) as address, pytest.raises(UnavailableError, match="a cache"):
        texts(device, address)
    assert texts(device, relay) == [b"first", b"second"]


def losing_answers(relay, count):
    lost = []

    def proxy(request):
        answer = passed_on(relay, request)
        if request.command == "POST" and len(lost) < count:
            lost.append(request.body)
            return 502, b"<html>Bad gateway</html>"
        return answer

    return front(proxy)


def test_a_lost_answer_does_not_double_a_message(fleet, relay):
    device = fleet.enroll("a")
    with losing_answers(relay, 1) as address:
        sent = send(fleet, address, lambda outbox: outbox.send(b"pay", to="a"))
    assert len(fleet.records(fleet.topics.messages)) == 2 and [message.id for message in inbox(device)] == [sent]


def test_a_message_in_doubt_can_be_posted_again_hours_later(make_fleet):
    fleet = make_fleet(ago=2)
    device = fleet.enroll("a")
    fleet.authority.publish()
    stored = send(fleet, fleet.bus_url, lambda outbox: outbox.prepare(b"pay", to="a")).encode()
    fleet.next_period(2)
    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        with losing_answers(relay, 3) as address, pytest.raises(UnconfirmedError, match="502") as doubt:
            send(fleet, address, lambda outbox: outbox.post(Prepared.decode(stored)))
        sent = send(fleet, relay, lambda outbox: outbox.post(doubt.value.prepared))
    assert [message.id for message in inbox(device)] == [sent]
    fleet.clock.now += 86400
    with pytest.raises(InputError, match="over a day old"):
        send(fleet, fleet.bus_url, lambda outbox: outbox.post(Prepared.decode(stored)))


def test_a_prepared_message_is_not_posted_after_a_theft(fleet):
    fleet.authority.publish()
    prepared = send(fleet, fleet.bus_url, lambda outbox: outbox.prepare(b"secret", to="a"))
    fleet.authority.rotate(stolen=True)
    with pytest.raises(InputError, match="stolen"):
        send(fleet, fleet.bus_url, lambda outbox: outbox.post(prepared))


def test_the_command_says_how_to_send_again(fleet, relay, shell):
    device, env = fleet.enroll("a"), {"TMPDIR": str(fleet.path)}
    with losing_answers(relay, 3) as address:
        place = ("--params", fleet.params, "--bus", address)
        said = shell("send", *place, "--to", "a", input=b"pay", status=1, env=env).err
        sent = shell(*shlex.split(re.search("`keytide (.*)`", said)[1])).out.strip()
        (fleet.path / "taken").write_text("another file")
        assert "exists" in shell("send", *place, "--to", "a", "--save", "taken", status=1).err
    assert sent in said and [message.id for message in inbox(device)] == [sent]


@pytest.mark.parametrize("hop", ["192.0.2.1:{}", "[2001:db8::1]:{}"])
def test_a_new_port_buys_no_new_rate(hop):
    limits = MessageLimits(proxies=1)
    assert len({limits.client("127.0.0.1", [hop.format(port)]) for port in (50_000, 50_001)}) == 1
    assert limits.client("127.0.0.1", [hop.format(1)]) != limits.client("127.0.0.1", ["192.0.2.9:1"])


def test_receivers_who_all_wait_for_one_large_message_share_it(fleet, shell):
    """They do not read until all have their answer's start, so the relay must hold it for each of them."""
    fleet.authority.publish()
    relay = start_relay(shell, fleet)
    asking = f"GET {urlsplit(relay.base).path}/messages/0/from/0/1048576/50 HTTP/1.1\r\nHost: x\r\n\r\n".encode()
    with ExitStack() as stack:
        receivers = [stack.enter_context(socket.socket()) for _ in range(200)]
        for each in receivers:
            each.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 32768), each.settimeout(60)
            each.connect(("127.0.0.1", urlsplit(relay.url).port)), each.sendall(asking)
        fleet.send(bytes(998_000), group="all")
        answers = [stack.enter_context(each.makefile("rb")) for each in receivers]
        assert all(answer.readline().startswith(b"HTTP/1.1 200") for answer in answers)
        assert all(len(answer.read(999_000)) == 999_000 for answer in answers)


def test_a_message_that_kafka_refuses_fails_only_its_own_sender(make_fleet, kafka, shell):
    fleet = make_fleet(bus=kafka.url)
    fleet.authority.publish()
    Platform(kafka.url).configure(fleet.topics.messages.name, max_message_bytes=520_000)
    assert "too small" in shell("topics", "--authority", "authority", "--check", status=1).out

    async def many(outbox):
        sizes = [10] * 10 + [600_000] + [10] * 10
        prepared = [await outbox.prepare(bytes(size), to="a") for size in sizes]
        return await asyncio.gather(*map(outbox.post, prepared), return_exceptions=True)

    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        outcomes = send(fleet, relay, many)
    assert [type(each) for each in outcomes] == [str] * 10 + [InputError] + [str] * 10


def test_a_redirect_that_turns_a_message_into_a_request_is_named(fleet, relay):
    moved = front(lambda request: (301, b"", {"Location": relay + request.path}))
    with moved as address, pytest.raises(InputError, match=f"redirects \\(301\\) to {relay}"):
        send(fleet, address, lambda outbox: outbox.send(b"x", to="a"))


def test_a_proxys_login_and_the_relays_token_go_together(fleet, monkeypatch):
    device = fleet.enroll("a")
    fleet.authority.publish(), monkeypatch.setenv("KEYTIDE_RELAY_TOKEN", "a-long-token\n")

    def guarded(request):
        is_known = request.headers["Authorization"] == "Basic " + base64.b64encode(b"u:p").decode()
        return passed_on(relay, request) if is_known else (401, b"<html>Who?</html>")

    with relay_for(fleet, accept_messages=MessageLimits(token="a-long-token")) as relay, front(guarded) as address:
        send(fleet, address.replace("//", "//u:p@"), lambda outbox: outbox.send(b"x", to="a"))
        with pytest.raises(UnavailableError, match=r"the server at .* answered 401 .a login page"):
            texts(device, address)
        assert texts(device, relay) == [b"x"]


def test_of_the_environment_only_the_proxy_counts_and_an_error_names_it(fleet, relay, monkeypatch):
    device, seen = fleet.enroll("a"), []
    (fleet.path / "netrc").write_text("default login someone password secret\n")
    monkeypatch.setenv("NETRC", str(fleet.path / "netrc"))
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)

    def proxy(request):
        seen.append(request.headers)
        status, _, body = http_get(request.path)
        return status, body

    device.use_bus(relay)
    with front(proxy) as address:
        monkeypatch.setenv("http_proxy", address.removeprefix("http://"))
        assert device.sync().up_to_date
    assert seen and not any("Authorization" in headers for headers in seen)
    monkeypatch.setenv("http_proxy", closed := f"127.0.0.1:{free_port()}")
    with pytest.raises(UnavailableError, match=f"the proxy http://{closed}"):
        device.sync()


def test_a_server_that_is_not_ours_is_never_sent_the_leaf(fleet):
    fleet.enroll("first")
    device, asked = fleet.enroll("a"), []
    stranger = front(lambda request: asked.append(request.path) or (404, b"Not found"))
    with stranger as address, pytest.raises(UnavailableError, match="neither a relay nor a site"):
        device.use_bus(address), device.sync()
    assert asked == ["/head.json", f"/v1/{fleet.parameters.id}/periods/0"] and device.status().leaf != 0


def test_a_site_can_be_read_whatever_the_umask(fleet):
    fleet.authority.publish()
    before = os.umask(0o077)
    try:
        asyncio.run(export_site(fleet.params, fleet.bus_url, fleet.path / "www/keys"))
    finally:
        os.umask(before)
    paths = [fleet.path / "www", *(fleet.path / "www").rglob("*")]
    assert {path.stat().st_mode & 0o777 for path in paths} == {0o755, 0o644}


def test_an_empty_answer_from_a_cache_is_not_asked_for_again_at_once(fleet, relay, monkeypatch):
    pauses, pause = [], asyncio.sleep

    async def noted(seconds):
        pauses.append(seconds)
        await pause(0)

    def impatient(request):
        request.path = re.sub(r"/\d+$", "/0", request.path)
        return passed_on(relay, request)

    async def read(address):
        client = RelayMail(address, fleet.parameters.id, Access())
        monkeypatch.setattr("keytide.bus.http.mail._CACHED_FOR", 1000)
        monkeypatch.setattr("keytide.bus.http.mail.asyncio", type("Patched", (), {"sleep": noted}))
        try:
            return await client.read(fleet.topics.messages, 0, 0, wait=50)
        finally:
            await client.close()

    with front(impatient) as address:
        assert asyncio.run(read(address)) == [] and pauses[0] > 0


def test_a_page_in_place_of_the_answer_leaves_the_message_in_doubt(fleet, relay):
    def proxy(request):
        answer = passed_on(relay, request)
        return (200, b"<html>Welcome</html>") if request.command == "POST" else answer

    with front(proxy) as address, pytest.raises(UnconfirmedError):
        send(fleet, address, lambda outbox: outbox.send(b"x", to="a"))


def test_a_send_that_is_stopped_while_it_waits_says_how_to_try_again(fleet, relay, shell):
    release = threading.Event()

    def proxy(request):
        answer = passed_on(relay, request)
        return answer if request.command == "GET" or release.wait() else None

    with front(proxy) as address:
        place = ("--params", fleet.params, "--bus", address)
        sender = shell.start("send", *place, "--to", "a", env={"TMPDIR": str(fleet.path)})
        wait_for(lambda: fleet.records(fleet.topics.messages))
        sender.stop(), release.set()
    assert "may have arrived" in sender.log and "--again" in sender.log


def with_client(fleet, address, action):
    async def run():
        client = RelayMail(address, fleet.parameters.id, Access())
        try:
            return await action(client)
        finally:
            await client.close()

    return asyncio.run(run())


def as_released(relay, request):
    return (404, b"") if re.search("/(bounds|from|digest|at)\\b", request.path) else passed_on(relay, request)


def answering_posts(relay, *answers):
    left = list(answers)
    return front(lambda request: left.pop(0) if request.command == "POST" else passed_on(relay, request))


def test_a_stray_404_does_not_lead_to_the_query_routes_once_the_others_have_worked(fleet, relay):
    async def read(client):
        await client.bounds(fleet.topics.messages, 0)
        await client.read(fleet.topics.messages, 0, 0)

    stray = front(lambda request: (404, b"") if "/from/" in request.path else passed_on(relay, request))
    with stray as address, pytest.raises(UnavailableError, match=r"answered 404$"):
        with_client(fleet, address, read)


def test_on_the_query_routes_a_page_that_begins_past_the_offset_is_refused(fleet, relay):
    device = fleet.enroll("a")
    fleet.send(b"first", b"second", to="a")

    def confused(request):
        request.path = request.path.replace("offset=0", "offset=1")
        return as_released(relay, request)

    with front(confused) as address, pytest.raises(UnavailableError, match="a cache"):
        texts(device, address)
    assert texts(device, relay) == [b"first", b"second"]


def test_a_stored_cursor_is_checked_without_its_record(fleet, relay):
    topic, sizes = fleet.topics.messages, []
    fleet.bus.append(topic, [(0, bytes(50_000))], 1_700_000_000.25)
    anchor = hashlib.sha256(b"1700000000.25" + bytes(50_000)).digest()

    async def check(client):
        cursors = [Cursor(1, anchor), Cursor(1, bytes(32)), Cursor(2, anchor), Cursor(9, anchor)]
        return [await cursor.holds(client, topic, 0) for cursor in cursors]

    def measuring(request):
        status, body = passed_on(relay, request)
        sizes.append(len(body))
        return status, body

    def confused(request):
        request.path = request.path.replace("/digest/1", "/digest/0")
        return passed_on(relay, request)

    for server in (measuring, lambda request: as_released(relay, request)):
        with front(server) as address:
            assert with_client(fleet, address, check) == [True, False, False, False]
    assert max(sizes) < 200
    with front(confused) as address, pytest.raises(UnavailableError, match="a cache"):
        with_client(fleet, address, check)


def test_receivers_who_check_the_same_record_share_one_reading():
    reads = []

    class OneRecord:
        async def read(self, *place, size):
            reads.append(place)
            return [BusRecord(0, 1.0, b"message")]

    async def ask():
        mailboxes = Mailboxes(OneRecord(), None)
        return await asyncio.gather(*(mailboxes.digests(0, 0) for _ in range(200)))

    assert len(set(asyncio.run(ask()))) == len(reads) == 1


def test_the_token_is_not_sent_on_to_another_origin(fleet, relay, monkeypatch):
    seen = []
    monkeypatch.setenv("KEYTIDE_RELAY_TOKEN", "a-long-token")
    with (
        front(lambda request: seen.append(request.headers) or (404, b"")) as elsewhere,
        answering_posts(relay, (307, b"", {"Location": elsewhere})) as address,
        pytest.raises(InputError, match=f"redirects .307. to {elsewhere}"),
    ):
        send(fleet, address.replace("//", "//u:p@"), lambda outbox: outbox.send(b"x", to="a"))
    assert seen == []


def test_a_refusal_after_a_503_leaves_the_message_in_doubt(fleet, relay):
    busy_then_closed = answering_posts(relay, (503, b"", {"Retry-After": "0"}), (403, b"no"))
    with busy_then_closed as address, pytest.raises(UnconfirmedError, match=r"503.*and then.*403"):
        send(fleet, address, lambda outbox: outbox.send(b"x", to="a"))


def test_a_prepared_record_with_any_byte_changed_is_refused():
    stored = Prepared(bytes(32), 3, 1_700_000_000_000, b"message").encode()
    for place in range(len(stored)):
        with pytest.raises(InputError):
            Prepared.decode(stored[:place] + bytes([stored[place] ^ 1]) + stored[place + 1 :])


def test_a_late_post_through_a_released_relay_does_not_blame_the_clock(fleet, relay):
    fleet.send(b"x", to="a")
    records = [(0, fleet.records(fleet.topics.messages)[0])]
    released = front(lambda request: as_released(relay, request))
    with released as address, pytest.raises(RefusedError, match="only within 5 minutes of its making"):
        with_client(fleet, address, lambda client: client.append(fleet.topics.messages, records, time.time() - 600))


@pytest.mark.parametrize("status", [403, 418])
def test_an_error_in_plain_text_is_the_relays_only_with_its_headers(fleet, relay, status):
    passed = dict(http("GET", f"{relay}/missing")[1].items()) | {"Content-Length": "2"}
    for headers, who in (({}, r"the server at \S+ .BaseHTTP"), (passed, "the relay http")):
        refusing = answering_posts(relay, (status, b"no", headers))
        with refusing as address, pytest.raises(UnavailableError, match=f"^{who}"):
            send(fleet, address, lambda outbox: outbox.send(b"x", to="a"))


def test_a_token_with_a_line_break_inside_is_wrong_input(fleet, relay, monkeypatch):
    monkeypatch.setenv("KEYTIDE_RELAY_TOKEN", "first\nsecond")
    with pytest.raises(InputError, match="one line"):
        send(fleet, relay, lambda outbox: outbox.send(b"x", to="a"))
