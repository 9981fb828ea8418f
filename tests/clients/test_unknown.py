"""An answer that tells nothing is never taken for "no rotation", and a sender goes by the evidence that it has."""

import json

import pytest

from keytide.relay import MessageLimits
from keytide.schemas.site import HAS_A_CACHE
from tests.clients.node import enrolled, mail, sender_for, subscriber_for, throws
from tests.clients.relays import LOGIN_PAGE, first_release, install, lying, send_with_the_old_file, started
from tests.harness.fleet import inbox, relay_for, site_for
from tests.harness.processes import http_get

OPEN = {"accept_messages": MessageLimits()}
NO_ANSWERS = [(503, b"the relay is not up with the bus"), (403, b"denied"), (401, b""), LOGIN_PAGE]


def head_of(fleet):
    with relay_for(fleet) as relay:
        return http_get(f"{relay}/head.json")[::2]


def test_nothing_is_sent_while_the_links_cannot_be_read(node, make_fleet):
    fleet, lies = make_fleet(ago=1), {}
    python, sender = fleet.enroll("a"), sender_for(node, fleet)
    fleet.authority.publish(), fleet.authority.rotate(), fleet.authority.retire(1), fleet.next_period()
    with lying(fleet, lies, **OPEN) as relay:
        for answer in [*NO_ANSWERS, (404, b""), (503, HAS_A_CACHE.encode())]:
            for withheld in (("/head", "/head.json"), ("/params.pub",)):
                lies.clear(), lies.update(dict.fromkeys(withheld, answer))
                with throws("^UnavailableError"):
                    sender.send(relay, b"blind", to="a")
                with throws("^UnavailableError"):
                    sender.refresh(relay)
        assert fleet.records(fleet.topics.messages) == []
        lies.clear(), sender.send(relay, b"seeing", to="a")
    assert [opened.plaintext for opened in inbox(python)] == [b"seeing"]


def test_a_cached_head_from_before_a_rotation_is_not_believed(node, make_fleet):
    fleet = make_fleet(ago=2)
    sender, lies = sender_for(node, fleet), {}
    fleet.authority.publish()
    lies["/head.json"] = head_of(fleet)
    newest = fleet.authority.rotate().fingerprint
    fleet.next_period(2)
    with lying(fleet, lies, **OPEN) as relay:
        lies["/head"] = (503, b"")
        with throws("UnavailableError: .*answered 503"):
            sender.send(relay, b"", to="a")
        lies["/head"] = (404, b"")  # As a relay of the second release does.
        for call in (lambda: sender.refresh(relay), lambda: sender.send(relay, b"", to="a")):
            with throws("UnavailableError: .*may be an old copy"):
                call()
        del lies["/head"]
        sender.refresh(relay)
    assert sender["fingerprint"] == newest and fleet.records(fleet.topics.messages) == []


def test_a_sender_takes_a_fresh_copy_and_never_goes_back_on_a_link(node, make_fleet):
    fleet = make_fleet(ago=1)
    sender = sender_for(node, fleet)
    fleet.authority.publish()
    before = head_of(fleet)
    newest = fleet.authority.rotate().fingerprint
    fleet.next_period()
    with site_for(fleet) as site:
        sender.refresh(site)
    assert sender["fingerprint"] == newest
    with lying(fleet, {"/head": before}) as relay:
        sender.refresh(relay)
    assert sender["fingerprint"] == newest


def test_a_head_with_a_generation_that_no_link_names_is_refused(node, fleet):
    key = enrolled(fleet, "a")
    fleet.authority.publish()
    head = json.loads(head_of(fleet)[1])
    head["periods"]["0" * 16] = [[fleet.period, fleet.period]]
    with lying(fleet, dict.fromkeys(("/head", "/head.json"), (200, json.dumps(head).encode()))) as relay:
        with throws("UnavailableError: .*older than its head"):
            sender_for(node, fleet).refresh(relay)
        with throws("UnavailableError: .*older than its head"):
            subscriber_for(node, key, relay).sync()


def test_a_slow_clock_is_moved_to_the_period_that_has_begun(node, fleet):
    revoked, live = fleet.enroll("a", groups="all"), fleet.enroll("b", groups="all")
    fleet.authority.publish(), fleet.authority.revoke("a"), fleet.next_period(2)
    with relay_for(fleet, **OPEN) as relay:
        sender_for(node, fleet).send(relay, b"after the revocation", group="all")
    assert inbox(revoked) == [] and [opened.period for opened in inbox(live)] == [fleet.period]
    assert ["clock is behind" in text for text in node.warnings()] == [True]


def test_a_clock_that_is_over_a_day_behind_is_an_error(node, make_fleet):
    fleet = make_fleet(period_length=86400)
    fleet.clock.now += 3 * 86400
    fleet.authority.publish(accept_jump=True)
    with relay_for(fleet, **OPEN) as relay, throws("ClockError: .*set the clock"):
        sender_for(node, fleet).send(relay, b"", to="a")


def test_a_device_goes_by_leaf_only_where_the_relay_asks_for_that(node, fleet):
    key, lies, asked = enrolled(fleet, "a"), {}, []
    fleet.authority.publish()
    with lying(fleet, lies, asked) as relay:
        device = subscriber_for(node, key, relay)
        for lies["/head.json"] in NO_ANSWERS:
            with throws("^UnavailableError"):
                device.sync()
        assert set(asked) == {"/head.json"}

        lies["/head.json"] = (503, f"the relay is not up with the bus; {HAS_A_CACHE}".encode())
        status = device.sync()
        assert status["upToDate"] and HAS_A_CACHE in status["linksUnknown"]
        assert ["a rotation would go unnoticed" in text for text in node.warnings()] == [True]

        lies.clear()
        assert device.sync()["linksUnknown"] is None
        asked.clear()
        lies["/head.json"] = (404, b"")
        with throws("UnavailableError: .*offers no head.json"):
            device.sync()
        assert asked == ["/head.json"]


def test_mail_that_was_passed_over_while_a_link_was_unknown_comes_later(node, make_fleet):
    fleet = make_fleet(ago=1)
    install(node, fleet, enrolled(fleet, "a")), fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    send_with_the_old_file(fleet, b"to the old", to="a"), fleet.send(b"to the new", to="a")
    with started(node, fleet, first_release) as device:
        assert mail(device) == [b"to the old"] and "first release" in device.status()["linksUnknown"]
    with started(node, fleet) as device:
        assert mail(device) == [b"to the new"]


@pytest.mark.parametrize("answer", [(503, b"busy"), (403, b"denied"), LOGIN_PAGE])
def test_a_handover_that_cannot_be_read_is_waited_for(node, make_fleet, answer):
    fleet, lies = make_fleet(ago=1), {".handover": answer}
    key = enrolled(fleet, "a")
    fleet.authority.publish(), fleet.authority.rotate(), fleet.authority.retire(1), fleet.next_period()
    fleet.send(b"kept", to="a")
    with lying(fleet, lies) as relay:
        device = subscriber_for(node, key, relay)
        with throws(f"UnavailableError: .*no handover to it has come for this key: .* answered {answer[0]}"):
            mail(device)
        lies.clear()
        assert mail(device) == [b"kept"] and device.status()["upToDate"]
