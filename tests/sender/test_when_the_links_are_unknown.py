"""A sender never takes "I could not find out" for "there was no rotation"."""

import asyncio
import shutil

import pytest

from keytide.relay import MessageLimits
from keytide.schemas.errors import ClockError, UnavailableError
from keytide.schemas.rotation.lineage import Lineage
from keytide.sender import Sender
from tests.harness.admin import delete_topic
from tests.harness.damage import denied
from tests.harness.fleet import inbox, relay_for
from tests.harness.nginx import caching_nginx
from tests.harness.processes import front, http_get, wait_for

LOGIN_PAGE = (200, b"<html>Please log in</html>")


@pytest.fixture
def cured(make_fleet):
    """An authority whose first generation is stolen, and `old.pub` from before that."""
    fleet = make_fleet(ago=2)
    fleet.authority.publish()
    shutil.copy(fleet.params, fleet.path / "old.pub")
    fleet.authority.rotate(stolen=True), fleet.next_period(2)
    return fleet


@pytest.mark.parametrize("answer", [(503, b"try later"), (403, b"forbidden"), LOGIN_PAGE])
@pytest.mark.parametrize("failing", ["head", "params.pub"])
def test_nothing_is_sent_or_refreshed_while_a_relay_cannot_show_the_links(cured, shell, answer, failing):
    before, posted = (cured.path / "old.pub").read_bytes(), []

    def proxy(request):
        if request.command == "POST":
            posted.append(request.body)
        if failing in request.path:
            return answer
        status, _, body = http_get(relay + request.path)
        return status, body

    with relay_for(cured, accept_messages=MessageLimits()) as relay, front(proxy) as address:
        shell("send", "--params", "old.pub", "--bus", address, "--to", "a", input=b"x", status=1)
        shell("refresh", "--params", "old.pub", "--bus", address, status=1)
    assert not posted and (cured.path / "old.pub").read_bytes() == before


def test_refresh_does_not_go_by_the_head_that_a_cache_has_kept(make_fleet, shell):
    fleet = make_fleet()
    fleet.authority.publish()
    shutil.copy(fleet.params, fleet.path / "old.pub")
    relay = shell.start("relay", "--params", fleet.params, "--bus", fleet.bus_url, "--listen", 0)
    wait_for(lambda: http_get(relay.url + "/readyz")[0] == 200)
    with caching_nginx(shell, relay.url) as (address, authority):
        place, env = ("--params", "old.pub", "--bus", address), {"KEYTIDE_RELAY_CA_FILE": str(authority)}
        shell("subscribe", "--home", fleet.enroll("a").home.path, *place[2:], "--once", env=env)
        shell("refresh", *place, env=env)
        relay.stop(), fleet.authority.rotate(stolen=True)
        shell("refresh", *place, env=env, status=1)


def test_a_sender_with_no_right_to_the_links_stops_once_the_updates_show_a_rotation(cured):
    with denied("-links"), pytest.raises(UnavailableError, match="-links"):
        cured.send(b"x", to="a")
    assert not cured.records(cured.topics.messages)


def test_where_there_was_never_a_rotation_it_goes_on_with_a_warning(fleet, caplog):
    device = fleet.enroll("a")
    fleet.authority.publish()
    with denied("-links", "-handovers"):
        fleet.send(b"x", to="a")
        assert [message.plaintext for message in inbox(device)] == [b"x"]
        assert device.status().up_to_date and "-links" in device.status().links_unknown
    assert "a rotation would go unnoticed" in caplog.text


def test_a_sender_that_has_seen_a_link_keeps_it_when_the_bus_loses_it(cured):
    device = cured.enroll("a")
    cured.send(b"first", to="a")
    delete_topic(cured.bus_url, cured.topics.links), cured.authority.bus_copy.create_topics()
    cured.send(b"second", to="a")
    assert [message.plaintext for message in inbox(device)] == [b"first", b"second"]


def test_send_remembers_the_links_that_it_has_learned(cured, shell):
    shell("send", "--params", "old.pub", "--bus", cured.bus_url, "--to", "a", input=b"x")
    assert Lineage.load(cured.path / "old.pub").generations[0].stolen


@pytest.mark.parametrize("way", ["bus", "relay"])
def test_a_slow_clock_does_not_reach_a_revoked_key(make_fleet, way):
    """With periods of a minute, two of them are less than the five minutes by which a relay lets a clock be off."""
    fleet = make_fleet(ago=2, period_length=60)
    revoked, live = fleet.enroll("revoked", groups="all"), fleet.enroll("live", groups="all")
    start = fleet.clock.now
    fleet.authority.publish(), fleet.authority.revoke("revoked"), fleet.next_period(2)

    async def post(address, clock):
        async with Sender(fleet.parameters, clock=lambda: clock).outbox(address) as outbox:
            await outbox.send(b"secret", group="all")

    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        address = relay if way == "relay" else fleet.bus_url
        asyncio.run(post(address, start))
        with pytest.raises(ClockError):
            asyncio.run(post(address, start - 2 * 86400))
    assert len(inbox(live)) == 1 and not inbox(revoked)


@pytest.mark.parametrize("longest_tail", [500, 8])
def test_nor_does_it_after_old_periods_were_published_again(make_fleet, monkeypatch, longest_tail):
    monkeypatch.setattr("keytide.bus.rotation.feed._LONGEST_TAIL", longest_tail)
    fleet = make_fleet(ago=12)
    revoked = fleet.enroll("revoked")
    fleet.next_period(11), fleet.authority.revoke("revoked"), fleet.next_period()
    fleet.authority.publish(range(fleet.period - 12, fleet.period - 1))
    fleet.clock.now -= fleet.length
    fleet.send(b"secret", to="revoked")
    assert not inbox(revoked)
