"""A receiver waits on all its mailboxes with one request, or on each by itself where the relay cannot."""

import json
from contextlib import contextmanager

import pytest

from tests.clients.joining.serving import proxied_relay
from tests.clients.node import enrolled, subscriber_for
from tests.harness.processes import wait_for


@contextmanager
def receiving(node, fleet):
    key = enrolled(fleet, "a", groups="all")
    with proxied_relay(fleet, accept_commands=None) as relay:
        device = subscriber_for(node, key, relay.url)
        try:
            yield relay, device.receive()
        finally:
            device.close()


def long_polls(relay, route):
    return sum(route in each and each.endswith("/25") for each in relay.asked)


def test_one_request_waits_and_either_mailbox_ends_it(node, make_fleet):
    fleet = make_fleet(mailboxes=4)
    with receiving(node, fleet) as (relay, loop):
        for count, whom in enumerate(({"to": "a"}, {"group": "all"}, {"to": "a"}), 1):
            step = node.begin(loop, "next")
            wait_for(lambda: long_polls(relay, "/any/") == count)  # noqa: B023
            fleet.send(b"%d" % count, **whom)
            assert step.result()["value"]["plaintext"] == b"%d" % count
        assert long_polls(relay, "/from/") <= 3 and node.warnings() == []


@pytest.mark.parametrize("status", [404, 405])
def test_with_an_older_relay_each_mailbox_has_its_own_wait(node, make_fleet, status):
    fleet = make_fleet(mailboxes=4)
    with receiving(node, fleet) as (relay, loop):
        relay.answer("/any/", status)
        step = node.begin(loop, "next")
        wait_for(lambda: long_polls(relay, "/from/") == 2), fleet.send(b"mail", to="a")
        assert step.result()["value"]["plaintext"] == b"mail"
        assert relay.count("/any/") == 1 and node.warnings() == []


def test_the_answer_to_another_question_is_not_taken_for_no_mail(node, make_fleet):
    fleet = make_fleet(mailboxes=4)
    with receiving(node, fleet) as (relay, loop):
        relay.answer("/any/", 200, json.dumps({"places": "0-9", "news": []}).encode())
        step = node.begin(loop, "next")
        wait_for(lambda: "the answer to another request" in "".join(node.warnings())), fleet.send(b"mail", to="a")
        assert step.result()["value"]["plaintext"] == b"mail"
