"""Slow links, lost answers, redirects, proxies and released relays. An error names who answered, and what."""

import json
import time
from base64 import b64encode
from contextlib import contextmanager
from dataclasses import replace
from http.client import HTTPConnection

import pytest

from keytide.relay import MessageLimits
from keytide.schemas.mail.message import message_id
from keytide.schemas.mail.prepared import Prepared
from tests.clients.browser import chromium
from tests.clients.node import CLIENT, enrolled, mail, run_under_node, sender_for, subscriber_for, throws
from tests.clients.relays import LOGIN_PAGE, lying
from tests.harness.fleet import inbox, relay_for
from tests.harness.processes import front, http_get, wait_for
from tests.harness.servers import ROOT, free_port

OPEN = {"accept_messages": MessageLimits()}
LARGEST = 998_998


def passed_on(request, relay):
    """What the relay answers to the same request."""
    connection = HTTPConnection(relay.removeprefix("http://"))
    try:
        connection.request(request.command, request.path, request.body or None, dict(request.headers))
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


def made_earlier(stored, seconds):
    prepared = Prepared.decode(stored)
    return replace(prepared, time_ms=prepared.time_ms - 1000 * seconds, digest=b"").encode()


@contextmanager
def released_relay(shell, fleet, release, *options):
    address = f"127.0.0.1:{free_port()}"
    place = ("--params", fleet.params, "--bus", fleet.bus_url, "--listen", address)
    relay = shell.spawn(ROOT / f"build/format-{release}/bin/keytide", "relay", *place, *options)

    def has_updates():
        try:
            return b"[[" in http_get(f"http://{address}/v1/{fleet.parameters.id}/periods/0")[2]
        except OSError:
            return False

    try:
        wait_for(has_updates)
        yield f"http://{address}"
    finally:
        relay.stop()


def test_slow_links_caches_lost_answers_and_suspend(shell, make_fleet):
    # No period may begin during the simulated hours.
    length = next(days * 86400 for days in range(2, 30) if time.time() / 86400 % days < days - 1)
    fleet = make_fleet(period_length=length, ago=12, mailboxes=63, retention="400d")
    given = {"params": fleet.params.read_text(), "largest": LARGEST}
    given["keys"] = {name: enrolled(fleet, name) for name in ("slow", "ann", "bob", "cyd", "idle")}
    fleet.authority.publish()
    for _ in range(11):
        fleet.next_period()
    fleet.authority.rotate(), fleet.next_period()
    with relay_for(fleet, accept_messages=MessageLimits(rate=1000)) as relay:
        (shell.directory / "given.json").write_text(json.dumps(given | {"relay": relay}))
        run_under_node(shell, "networks.js")


def test_a_prepared_message_has_the_shared_form_and_can_be_posted_hours_later(node, fleet):
    sender = sender_for(node, fleet)
    fleet.authority.publish()
    with relay_for(fleet, **OPEN) as relay:
        prepared = sender.prepare(relay, bytes(70_000), to="a")
        stored = prepared.toBytes()
        python = Prepared.decode(stored)
        assert (python.fingerprint.hex(), python.mailbox) == (sender["fingerprint"], 0) and python.encode() == stored
        with throws("InputError: the prepared record is damaged"):
            sender.post(relay, replace(python, time_ms=python.time_ms - 1).encode())
        assert fleet.records(fleet.topics.messages) == []
        assert sender.post(relay, made_earlier(stored, 23 * 3600)) == prepared["id"] == python.id
    assert fleet.records(fleet.topics.messages) == [python.message]


def test_a_prepared_message_is_not_posted_after_a_theft_or_to_another_authority(node, make_fleet):
    fleet, other = make_fleet(), make_fleet()
    sender = sender_for(node, fleet)
    fleet.authority.publish(), other.authority.publish()
    with relay_for(fleet, **OPEN) as relay:
        prepared = sender.prepare(relay, b"", to="a")
    with relay_for(other, **OPEN) as relay, throws("InputError: .*another authority"):
        sender_for(node, other).post(relay, prepared)
    fleet.authority.rotate(stolen=True)
    with relay_for(fleet, **OPEN) as relay, throws("InputError: .*master key is stolen"):
        sender.post(relay, prepared)
    assert fleet.records(fleet.topics.messages) == other.records(other.topics.messages) == []


def test_a_prepared_message_is_not_posted_for_a_period_that_its_generation_has_no_update_for(node, fleet):
    sender = sender_for(node, fleet)
    fleet.authority.publish()
    with relay_for(fleet, **OPEN) as relay:
        for_now, for_later = (sender.prepare(relay, b"", to="a", period=fleet.period + ahead) for ahead in (0, 5))
    fleet.authority.rotate(), fleet.next_period(), fleet.authority.retire(1), fleet.next_period()
    with relay_for(fleet, **OPEN) as relay:
        with throws("InputError: .*which is retired in period"):
            sender.post(relay, for_later)
        sender.post(relay, for_now)
    assert list(map(message_id, fleet.records(fleet.topics.messages))) == [for_now["id"]]


def test_a_redirect_that_turns_a_post_into_a_get_is_blamed(node, fleet):
    python, sender = fleet.enroll("a"), sender_for(node, fleet)
    fleet.authority.publish()
    with relay_for(fleet, **OPEN) as relay:

        def moved(status):
            return front(lambda request: (status, b"", {"Location": relay + request.path}))

        for status in (301, 302, 303):
            with moved(status) as old, throws(f"^UnavailableError: .*redirect to {relay}/.*turn a post into a GET"):
                sender.send(old, b"turned", to="a")
        with moved(308) as old:
            sender.send(old, b"kept", to="a")
    assert [opened.plaintext for opened in inbox(python)] == [b"kept"]


def test_a_login_page_is_named_and_its_404_is_not_taken_for_the_relays(node, fleet):
    key, asked = enrolled(fleet, "a"), []

    def portal(request):
        asked.append(request.path)
        return page if request.path.startswith("/login") else (302, b"", {"Location": "/login?session=secret"})

    with front(portal) as address:
        page = LOGIN_PAGE
        with throws(f'redirect to {address}/login, which answered 200, .*titled "Sign in", which may be a login page'):
            subscriber_for(node, key, address).sync()
        page = (404, b"")
        with throws(f"redirect to {address}/login, which answered 404"):
            subscriber_for(node, key, address).sync()
    assert set(asked) == {"/head.json", "/login?session=secret"}


def test_an_error_names_the_proxy_or_the_status_that_stood_in_the_way(node, fleet):
    key, lies = enrolled(fleet, "a"), {}
    fleet.authority.publish()
    with lying(fleet, lies) as relay:
        lies[".chunk"] = (403, b"denied")
        with throws(r"a file is missing \(it answered 403: denied\)"):
            subscriber_for(node, key, relay).sync()
        lies["/head.json"] = (502, b"", {"Via": "1.1 varnish"})
        with throws('answered 502, from the proxy "1.1 varnish"'):
            subscriber_for(node, key, relay).sync()


def test_a_refusal_in_plain_text_names_a_server_that_is_no_relay(node, fleet):
    sender = sender_for(node, fleet)
    fleet.authority.publish()

    def gateway(request):
        return (403, b'{"message": "Forbidden"}') if request.command == "POST" else passed_on(request, relay)

    with relay_for(fleet) as relay, front(gateway) as address:
        with throws('the server "BaseHTTP.* refuses'):
            sender.send(address, b"", to="a")
        with throws("the relay .* refuses"):
            sender.send(relay, b"", to="a")


def test_a_proxys_login_and_the_relays_token_both_arrive(node, fleet):
    sender, login, moved, tokens = sender_for(node, fleet), "Basic " + b64encode(b"u:made-up").decode(), {}, []
    fleet.authority.publish()

    def proxy(request):
        if request.headers["Authorization"] != login:
            return 401, b"<html>401</html>"
        return (307, b"", moved) if moved and request.command == "POST" else passed_on(request, relay)

    def elsewhere(request):
        tokens.append(request.headers["Keytide-Token"])
        return 404, b""

    with relay_for(fleet, accept_messages=MessageLimits(token="secret")) as relay, front(proxy) as address:
        with throws("answered 401.*a proxy there wants a login"):
            sender.send(address, b"", to="a", token="secret")
        with throws("answered 401.*does not accept the login"):
            sender.send(address.replace("//", "//u:wrong@"), b"", to="a", token="secret")
        address = address.replace("//", "//u:made-up@")
        with throws("RefusedError: the relay .* does not accept this token"):
            sender.send(address, b"", to="a", token="wrong")
        sender.send(address, b"", to="a", token="secret")
        with front(elsewhere) as moved["Location"], throws(f"with a redirect to {moved['Location']}"):
            sender.send(address, b"", to="a", token="secret")
    assert len(fleet.records(fleet.topics.messages)) == 1 and tokens == []


@pytest.mark.parametrize("answer", [(404, b""), LOGIN_PAGE, (200, b'{"ok": true}')])
def test_a_host_that_is_no_relay_is_never_told_the_leaf(node, fleet, answer):
    enrolled(fleet, "first")
    key, asked = enrolled(fleet, "a"), []

    def host(request):
        asked.append(request.path)
        return (404, b"") if request.path == "/head.json" else answer

    with front(host) as address, throws("^UnavailableError"):
        subscriber_for(node, key, address).sync()
    assert asked == ["/head.json", f"/v1/{fleet.parameters.id}/periods/0"]


def test_a_relay_of_the_first_release_gives_updates(node, shell, fleet):
    key = enrolled(fleet, "a")
    fleet.authority.publish()
    with released_relay(shell, fleet, 1) as relay:
        assert subscriber_for(node, key, relay).sync()["upToDate"]
    assert ["a rotation would go unnoticed" in text for text in node.warnings()] == [True]


def test_a_relay_of_the_second_release_carries_mail_from_node_and_from_a_page(node, shell, fleet):
    key, sender, token = enrolled(fleet, "a"), sender_for(node, fleet), shell.directory / "token"
    fleet.authority.publish(), token.write_text("a-secret")
    bundle = shell.program(CLIENT / "node_modules/.bin/esbuild", CLIENT / "dist/index.js", "--bundle", "--format=esm")

    def site(request):
        if request.path == "/keytide.js":
            return 200, bundle.out.encode(), {"Content-Type": "text/javascript"}
        return 200, b"<!doctype html>", {"Content-Type": "text/html"}

    with released_relay(shell, fleet, 2, "--accept-messages", "--token-file", token) as relay:
        sender.send(relay, b"from Node", to="a", token="a-secret")
        late = made_earlier(sender.prepare(relay, b"", to="a").toBytes(), 600)
        with throws("RefusedError: .*older release, which takes a message only within 5 minutes"):
            sender.post(relay, late, token="a-secret")
        with front(site) as address, chromium(node) as browser:
            page = browser.newPage()
            page.goto(address)
            page.evaluate(
                f"import('/keytide.js').then(({{ Sender }}) => Sender.load({json.dumps(fleet.params.read_text())}))"
                f".then((sender) => sender.send('{relay}', 'from a page', {{ to: 'a', token: 'a-secret' }}))"
            )
        assert mail(subscriber_for(node, key, relay)) == [b"from Node", b"from a page"]
