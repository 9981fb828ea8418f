"""One request that waits on several mailboxes."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness.fleet import relay_for
from tests.harness.processes import http_get


@pytest.fixture
def served(make_fleet):
    """A fleet with three mailboxes, and the address of the route."""
    fleet = make_fleet(mailboxes=3)
    fleet.authority.publish()
    with relay_for(fleet) as relay:
        yield fleet, f"{relay}/v1/{fleet.parameters.id}/messages/any"


def news(route, places, wait=0):
    status, headers, body = http_get(f"{route}/{places}/{wait}")
    answer = json.loads(body)
    assert (status, headers["Cache-Control"], answer["places"]) == (200, "no-store", places)
    return answer["news"]


def write(fleet, mailbox):
    fleet.bus.append(fleet.topics.messages, [(mailbox, b"mail")], fleet.clock())


def test_mail_in_any_listed_mailbox_ends_the_wait_and_other_mail_does_not(served):
    fleet, route = served
    with ThreadPoolExecutor() as pool:
        started = time.monotonic()
        woken, left = pool.submit(news, route, "0-0,2-0", 25), pool.submit(news, route, "0-0,1-0", 1)
        write(fleet, 3)
        assert left.result() == [] and time.monotonic() - started >= 1 and not woken.done()
        write(fleet, 2)
        assert woken.result(timeout=10) == [2]
    assert news(route, "3-0,0-0,2-0") == [3, 2] and news(route, "3-1,2-1") == []


def test_an_offset_that_is_not_held_is_news(served):
    _, route = served
    assert news(route, "0-0,1-7", 25) == [1]


def test_a_malformed_question_is_refused(served):
    _, route = served
    too_many = ",".join(["0-0"] * 17)
    for question in ("0/0", "0-0,/0", "4-0/0", "0-0,0-1/0", "0--1/0", "0-x/0", "0-0/61", f"{too_many}/0"):
        assert http_get(f"{route}/{question}")[0] == 400, question
