"""Updates, handovers and mail through real caches: nginx and Varnish, with our rules and with other people's."""

import re
import shlex
from contextlib import contextmanager, suppress

import pytest

from keytide.reporting.errors import UnavailableError
from keytide.schemas.mail.page import MailPage
from tests.harness import varnish
from tests.harness.fleet import inbox
from tests.harness.nginx import caching_nginx
from tests.harness.processes import http_get, wait_for
from tests.harness.relays import served, start_relay
from tests.harness.servers import ROOT

RULES = {
    "our varnish": varnish.OUR_RULES,
    "default varnish": varnish.DEFAULT_RULES,
    "path-only varnish": varnish.PATH_ONLY_RULES,
}


def options_in_nginx_conf():
    command = re.search(r"`keytide relay (.*)`", (ROOT / "deploy/nginx.conf").read_text())[1]
    return shlex.split(re.sub(r"--(params|bus|listen) \S+", "", command))


@pytest.fixture
def cache(shell, monkeypatch):
    @contextmanager
    def in_front_of(relay, kind):
        if kind == "nginx":
            with caching_nginx(shell, relay.url) as (url, authority_file):
                monkeypatch.setenv("KEYTIDE_RELAY_CA_FILE", str(authority_file))
                monkeypatch.setenv("SSL_CERT_FILE", str(authority_file))
                yield url
        else:
            with varnish.caching_varnish(shell, relay.url, RULES[kind]) as url:
                yield url

    return in_front_of


def catch_up(fleet, device):
    """A cache may give the head of a moment ago."""

    def has_the_key():
        with suppress(UnavailableError):
            return device.sync().newest_period == fleet.period

    wait_for(has_the_key, interval=0.2)


def mail_until(device, last):
    """A cache may give the page of a moment ago, which must only delay what follows it."""
    found = []

    def has_come():
        found.extend(message.plaintext for message in inbox(device))
        return last in found

    wait_for(has_come, interval=0.2)
    return found


@pytest.mark.parametrize("kind", ["nginx", *RULES])
def test_devices_follow_updates_and_a_handover_and_get_all_their_mail(make_fleet, shell, monkeypatch, cache, kind):
    fleet = make_fleet(ago=1, partitions=1)
    asleep, awake = fleet.enroll("asleep"), fleet.enroll("awake")
    fleet.authority.publish()
    (shell.directory / "token").write_text("long-secret\n")
    monkeypatch.setenv("KEYTIDE_RELAY_TOKEN", "long-secret")
    relay, large = start_relay(shell, fleet, *options_in_nginx_conf(), "--token-file", "token"), b"x" * 980_000

    with cache(relay, kind) as url:
        for device in (asleep, awake):
            device.use_bus(url)
            assert fleet.reads(device)
        assert served(relay, "chunk") == served(relay, "index") == 1

        fleet.authority.rotate(), fleet.next_period()
        for device in (asleep, awake):
            catch_up(fleet, device)
            assert device.status().generation == 2

        # With a proxy's login in Authorization, the relay's token travels in Keytide-Token.
        place = ("--params", fleet.params, "--bus", url.replace("://", "://user:password@"))
        shell("send", *place, "--to", "asleep", input=large)
        fleet.send(b"first", to="awake")
        assert mail_until(awake, b"first") == [b"first"]
        fleet.send(b"second", to="awake"), fleet.send(b"last", to="asleep")
        # The two are now at different offsets, and ask within a moment of each other.
        assert mail_until(awake, b"second") == [b"second"]
        assert mail_until(asleep, b"last") == [large, b"last"]


@pytest.mark.parametrize("kind", ["nginx", "our varnish"])
def test_our_rules_keep_no_live_head_pass_queries_on_and_hide_the_metrics(fleet, shell, cache, kind):
    fleet.authority.publish()
    fleet.send(b"one", b"two", to="a")
    relay = start_relay(shell, fleet)
    with cache(relay, kind) as url:
        base, heads = relay.base.replace(relay.url, url), served(relay, "head")
        assert [http_get(f"{base}/0123456789abcdef/head")[0] for _ in range(3)] == [200] * 3
        assert served(relay, "head") == heads + 3
        pages = [MailPage.decode(http_get(f"{base}/messages/0?offset={offset}")[2]) for offset in (0, 1)]
        assert [len(page.records) for page in pages] == [2, 1]
        assert [http_get(url + path)[0] for path in ("/metrics", "/readyz")] == [404, 200]


def test_the_path_only_rules_do_drop_the_query_and_keep_what_says_no_store(fleet, shell, cache):
    fleet.authority.publish()
    relay = start_relay(shell, fleet)
    with cache(relay, "path-only varnish") as url:
        query = "/messages/0?offset=nonsense"
        base = relay.base.replace(relay.url, url)
        assert (http_get(relay.base + query)[0], http_get(base + query)[0]) == (400, 200)
        # For a hit, Varnish names two requests: this one, and the one that filled the cache.
        wait_for(lambda: len(http_get(f"{base}/0123456789abcdef/head")[1]["X-Varnish"].split()) == 2)
