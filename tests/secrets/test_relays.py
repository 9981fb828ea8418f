"""What a relay takes and serves, and what a host that lies can do."""

import asyncio
import ssl
import urllib.request
from contextlib import closing

import pytest

from keytide.bus.base import DeniedError
from keytide.relay import SecretLimits
from keytide.schemas import limits, site
from keytide.schemas.errors import UnconfirmedError
from keytide.schemas.secrets.record import LAST_COUNTER
from keytide.subscriber.secret_jobs import SecretJobs
from tests.harness import relays
from tests.harness.admin import delete_topic
from tests.harness.fleet import relay_for, site_for, sync_by
from tests.harness.nginx import caching_nginx
from tests.harness.processes import front, http_get, wait_for
from tests.harness.relays import http, start_relay
from tests.harness.secrets import content, made_by, on_the_bus, outdoing, place_of, publisher_of, put_on_the_bus, want


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet(ago=2)
    fleet.authority.publish(), fleet.next_period(), fleet.next_period()
    return fleet


@pytest.fixture
def relay(fleet, controller):
    with relay_for(fleet, accept_secrets=SecretLimits()) as url:
        controller.use_bus(url), controller.sync()
        yield url


def served(url, place, **headers):
    return http("GET", f"{url}/{site.secret_path(place.tag)}", **headers)


def post(url, fleet, record):
    return http("POST", f"{url}/v1/{fleet.parameters.id}/secrets", record)


def test_no_one_else_replaces_or_removes_a_secret(fleet, relay, publisher, controller, pump):
    place = place_of(fleet)
    for value in (b"old", b"new"):
        publisher.set("token", value, group="pumps", now=True)
    (old, true), _ = on_the_bus(fleet), pump.sync()
    as_another = made_by(pump, place, fleet.period, b"false", counter=9)
    dated_back = made_by(controller, place_of(fleet, "other"), fleet.period - 2, b"false")
    offered = (b"junk", as_another, outdoing(true), dated_back, old, true, bytes(limits.BUS_RECORD_SIZE))
    assert [post(relay, fleet, each)[0] for each in offered] == [400, 400, 403, 403, 200, 202, 400]
    assert on_the_bus(fleet) == [old, true]
    put_on_the_bus(fleet, b"junk", as_another, outdoing(true), old, dated_back)
    wait_for(lambda: served(relay, place_of(fleet, "other"))[0] == 200)
    status, headers, body = served(relay, place)
    assert (status, body) == (200, true) and served(relay, place, If_None_Match=headers["ETag"])[0] == 304
    with relay_for(fleet) as restarted:
        assert served(restarted, place)[2] == true


def test_a_publisher_crowds_out_only_its_own(fleet, relay, publisher, pump, monkeypatch):
    monkeypatch.setattr(limits, "SECRETS_OF_A_PUBLISHER", 3)
    monkeypatch.setattr("keytide.relay.index._CACHE_BYTES", 3000)
    publisher.set("token", b"true", group="pumps", now=True), pump.sync()
    flood = [made_by(pump, place_of(fleet, f"s{number}", "pump-1"), fleet.period, b"x") for number in range(5)]
    assert [post(relay, fleet, each)[0] for each in flood] == [202, 202, 202, 403, 403]
    assert served(relay, place_of(fleet))[2] == on_the_bus(fleet)[0]


def test_a_revoked_key_crowds_out_nothing_of_its_successor(fleet, publisher, controller, monkeypatch):
    monkeypatch.setattr(limits, "SECRETS_OF_A_PUBLISHER", 3)
    monkeypatch.setattr("keytide.bus.newest_first._WINDOW", 2)
    publisher.set("token", b"true", group="pumps", now=True), controller.sync()
    put_on_the_bus(fleet, *(made_by(controller, place_of(fleet, f"s{n}"), fleet.period - 1, b"x") for n in range(6)))
    with relay_for(fleet) as url:
        assert served(url, place_of(fleet))[2] == on_the_bus(fleet)[0]


def test_a_renewed_file_that_cannot_be_published_fails_the_status(fleet, publisher, controller, tmp_path, monkeypatch):
    monkeypatch.setattr("keytide.subscriber.publishing.origins._AT_REST_AFTER", 0)
    (tmp_path / "cert").write_bytes(b"one"), publisher.follow("token", tmp_path / "cert", group="pumps")
    (tmp_path / "cert").write_bytes(b"renewed"), sync_by("relay", fleet, controller)
    assert "--accept-secrets" in controller.status().secret_faults[0]
    assert controller.sync().secret_faults == [] and publisher.get("token", which="next").value == b"renewed"
    (tmp_path / "cert").write_bytes(b"again"), sync_by("relay", fleet, controller), publisher.forget("token")
    assert controller.status().secret_faults == []


def test_a_publisher_outdoes_what_the_relay_has(fleet, relay, publisher, controller, pump):
    path = want(pump)
    assert post(relay, fleet, made_by(controller, place_of(fleet), fleet.period, b"other", counter=7))[0] == 202
    assert publisher.set("token", b"ours", group="pumps", now=True).version.split(".")[1] == "8"
    pump.use_bus(relay), pump.sync()
    assert content(path) == b"ours"
    post(relay, fleet, made_by(controller, place_of(fleet), fleet.period, b"other", counter=LAST_COUNTER))
    assert publisher.publish() == 0 and publisher.list()[0].state == "superseded"


@pytest.mark.parametrize(
    ("taking", "cause"), [(None, "--accept-secrets"), (SecretLimits(publishers=("Another",)), 'from "controller"')]
)
def test_a_refusal_leaves_the_publishers_home_as_it_was(fleet, controller, publisher, taking, cause):
    with relay_for(fleet, accept_secrets=taking) as url, pytest.raises(DeniedError, match=cause):
        controller.use_bus(url)
        publisher.set("token", b"value", group="pumps")
    assert publisher.list() == []


def test_an_authority_without_the_topic_works_as_before(fleet, pump, controller, publisher):
    delete_topic(fleet.bus_url, fleet.topics.secrets)
    assert fleet.authority.check_topics() == []
    with relay_for(fleet, accept_secrets=SecretLimits()) as url:
        assert http_get(url + "/readyz")[0] == 200 and served(url, place_of(fleet))[0] == 404
        controller.use_bus(url), publisher.set("token", b"value", group="pumps")
        assert served(url, place_of(fleet))[0] == 200


def test_a_site_whose_export_has_stopped_does_not_pass_for_current(fleet, publisher, pump):
    def after(periods):
        with closing(SecretJobs(pump.keyring, lambda: (fleet.period + periods + 0.5) * fleet.length)) as jobs:
            asyncio.run(jobs.do_all())
            return jobs.status().secrets

    want(pump), publisher.set("token", b"value", group="pumps", now=True)
    with site_for(fleet) as address:
        pump.use_bus(address), pump.sync()
        assert after(1)[0].state == "current"
        with closing(SecretJobs(pump.keyring, lambda: (fleet.period + 2.5) * fleet.length)) as asleep:
            assert asleep.status().secrets[0].state == "current"  # The host was well when it was last asked.
        assert after(2)[0].state == "stale" and "has no update after period" in after(2)[0].fault


def test_a_host_that_lies_only_withholds_and_that_is_said(fleet, relay, publisher, controller, pump):
    def answer(request):
        if "secrets" in request.path:
            return lie
        status, _, body = http_get(relay + request.path)
        return status, body

    path = want(pump)
    for name, value in (("token", b"old"), ("token", b"new"), ("other", b"other")):
        publisher.set(name, value, group="pumps", now=True)
    (old, new, other), _ = on_the_bus(fleet), pump.sync()
    with front(answer) as url:
        pump.use_bus(url), controller.use_bus(url)
        for lie in (
            (200, outdoing(new)),
            (200, other),
            (200, new[:-9]),
            (200, b"<html>"),
            (403, b""),
            (404, b""),
            (500, b""),
        ):
            assert pump.sync().secrets[0].state == "stale", lie
        lie = (200, old)
        pump.sync()
        with pytest.raises(UnconfirmedError, match="older version"):
            publisher.set("token", b"newer", group="pumps")
        lie = (524, b"a proxy has given up waiting")
        with pytest.raises(UnconfirmedError, match="may or may not"):
            publisher.set("token", b"newest", group="pumps")
    assert content(path) == b"new"


def test_it_goes_through_nginx_which_asks_once_for_many(fleet, shell, pump, controller, monkeypatch):
    origin, path = start_relay(shell, fleet, "--accept-secrets", "--proxies", 1), want(pump)
    with caching_nginx(shell, origin.url) as (url, ca):
        monkeypatch.setenv("KEYTIDE_RELAY_CA_FILE", str(ca))
        controller.use_bus(url), pump.use_bus(url)
        publisher_of(fleet, controller).set("token", bytes(256 * 1024), group="pumps", now=True)
        pump.sync()
        assert content(path) == bytes(256 * 1024)
        context = ssl.create_default_context(cafile=ca)
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
        )
        for _ in range(30):
            opener.open(f"{url}/{site.secret_path(place_of(fleet).tag)}").close()
        assert relays.served(origin, "secret") < 20
