"""Operators' commands through a relay, and what strangers can do there."""

import os
import time
from dataclasses import replace

import pytest

from keytide.authority import Operator
from keytide.authority.registry.contract import TABLES
from keytide.authority.service import commands
from keytide.relay import CommandLimits
from keytide.schemas import limits
from keytide.schemas.authority.commands import Command
from keytide.schemas.authority.ticket import Ticket
from keytide.schemas.errors import RefusedError, UnavailableError
from keytide.schemas.topics import Lane
from keytide.sender import SigningKey
from keytide.subscriber import Subscriber
from tests.clients.joining.serving import proxied_relay, worker_for
from tests.harness.fleet import relay_for
from tests.harness.processes import wait_for
from tests.harness.relays import http
from tests.harness.tickets import AgeKey, DatedOperator, answering, command_of, join_order, live, states

KEY = SigningKey(b"k" * 32)
JUNK = Command(bytes(600)).encode()


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet(clock=time.time)
    fleet.authority.add_operator("ops", KEY.public), fleet.authority.publish()
    return fleet


def test_an_operator_enrols_revokes_and_makes_tickets_through_a_relay(fleet):
    key, identity = AgeKey(), fleet.path / "identity.txt"
    identity.write_text(key.text)
    with (
        relay_for(fleet, accept_commands=CommandLimits()) as url,
        answering(fleet),
        Operator(fleet.params, url.replace("//", "//ops:secret@"), KEY) as operator,
    ):
        operator.enroll("a", fleet.path / "a.key", wrap_to=key.public, device="phone")
        with Subscriber.create(fleet.path / "a", fleet.path / "a.key", identity=identity) as device:
            assert fleet.reads(device)
        ticket = operator.create_ticket(name="b")
        assert Ticket.find_in(ticket.text).address == url
        Subscriber.join(fleet.path / "b", ticket.text).close()
        with pytest.raises(RefusedError, match="already enrolled"):
            operator.create_ticket(name="b")
        assert operator.cancel_ticket(ticket.id, revoke=True).effective_period == fleet.period + 1
        names = ["a", *(f"unknown {number}" for number in range(40))]
        assert [each.refusal for each in operator.revoke(names)] == [None] + ["unknown-name"] * 40
    assert not live(fleet) and states(fleet) == {ticket.id: ("cancelled", 1)}
    assert not fleet.records(fleet.topics.commands)


def test_an_enrolment_whose_receipt_is_lost_is_finished_unless_its_key_is_revoked(fleet):
    wrap_to = AgeKey().public
    with proxied_relay(fleet) as relay, answering(fleet):

        def enrol(name, timeout):
            with Operator(fleet.params, relay.url, KEY, timeout=timeout) as operator:
                return operator.enroll(name, fleet.path / f"{name}.key", wrap_to=wrap_to, reissue=True).leaf

        relay.answer("receipts", 204)
        for name in "ab":
            with pytest.raises(UnavailableError, match="no receipt"):
                enrol(name, 0)
        wait_for(lambda: live(fleet) == ["a", "b"])
        first, second = (each.leaf for each in fleet.authority.holders())
        relay.mend(), fleet.authority.revoke("b")
        with Operator(fleet.params, relay.url, KEY) as operator:
            wait_for(lambda: operator._is_revoked(second, fleet.parameters.fingerprint))  # The relay has heard.
        assert enrol("a", 30) == first
        assert enrol("b", 30) != second


def test_a_relay_takes_none_unless_it_is_told_to(fleet):
    with relay_for(fleet) as url, Operator(fleet.params, url, KEY) as operator:
        with pytest.raises(UnavailableError, match="--accept-commands"):
            operator.revoke("a")
        assert http("GET", f"{url}/v1/{fleet.parameters.id}/receipts/{'0' * 32}/0")[0] == 403
    assert not fleet.records(fleet.topics.relayed)


def test_what_is_too_large_or_no_command_does_not_reach_the_bus(fleet):
    with relay_for(fleet, accept_commands=CommandLimits()) as url:
        base = f"{url}/v1/{fleet.parameters.id}"
        for lane, body, status in (
            (0, Command(bytes(limits.COMMAND_SIZE)).encode(), 413),
            (1, iter([JUNK]), 411),
            (1, b"junk", 400),
            (0, b"", 400),
            (2, JUNK, 400),
            ("-1", JUNK, 400),
        ):
            assert http("POST", f"{base}/commands/{lane}", body)[0] == status
        for path, status in ((f"{'0' * 32}/0", 204), ("00/0", 400), (f"{'0' * 32}/61", 400)):
            assert http("GET", f"{base}/receipts/{path}")[0] == status
    assert not fleet.records(fleet.topics.relayed)


def test_each_client_has_its_own_rate_in_each_lane(fleet):
    with relay_for(fleet, accept_commands=CommandLimits(rate=0.001, proxies=1)) as url:

        def post(lane, client):
            return http("POST", f"{url}/v1/{fleet.parameters.id}/commands/{lane}", JUNK, X_Forwarded_For=client)

        assert post(1, "192.0.2.1")[0] == 202
        status, headers, _ = post(1, "192.0.2.9, 192.0.2.1")
        assert status == 429 and int(headers["Retry-After"]) > 900
        assert [post(0, "192.0.2.1")[0], post(1, "192.0.2.2")[0]] == [202, 202]
    assert len(fleet.records(fleet.topics.relayed)) == 3


def test_a_strangers_commands_store_nothing(fleet):
    stranger, registry = DatedOperator(fleet, "gone"), fleet.authority.ledger.registry
    ticket = fleet.authority.create_ticket(name="a")
    fleet.authority.remove_operator("gone")

    def flood():
        orders = [stranger.order("revoke", "a"), replace(join_order(fleet, ticket, "a"), signature=bytes(64))]
        for lane in Lane:
            values = [JUNK, os.urandom(99), *(command_of(fleet, order) for order in orders)]
            commands.answer_commands(fleet.authority, values, lane)
        return [list(registry.scan(table)) for table in TABLES], fleet.records(fleet.topics.journal)

    assert flood() == flood()  # The first notes how many leaves are dealt, as any look does.
    assert not live(fleet)


def test_a_replayed_enrolment_is_made_once_for_each_batch(fleet):
    order = DatedOperator(fleet, "web").order("enroll", "a", wrap_to=AgeKey().public)
    commands.answer_commands(fleet.authority, [command_of(fleet, order)] * 20, Lane.OPERATORS)
    assert len(fleet.records(fleet.topics.relayed_receipts)) == 1


def test_a_revocation_does_not_wait_for_joins_and_a_new_worker_takes_up_each_lane(fleet, monkeypatch):
    fleet.enroll("a")
    ticket, answer = fleet.authority.create_ticket(name="b"), commands.answer_commands

    def stuck_on_joins(authority, values, lane, strangers):
        if lane is Lane.TICKETS:
            raise UnavailableError("stuck")
        answer(authority, values, lane, strangers)

    monkeypatch.setattr("keytide.authority.service.command_reader.answer_commands", stuck_on_joins)
    fleet.bus.append(fleet.topics.relayed, [(1, command_of(fleet, join_order(fleet, ticket, "b")))])
    fleet.bus.append(fleet.topics.relayed, [(lane, JUNK) for lane in Lane] * 200)
    with relay_for(fleet, accept_commands=CommandLimits()) as url:
        with worker_for(fleet), Operator(fleet.params, url, KEY) as operator:
            assert operator.revoke("a")[0].refusal is None and not live(fleet)
        monkeypatch.undo()
        with worker_for(fleet):
            wait_for(lambda: len(fleet.records(fleet.topics.relayed_receipts)) == 2)
    assert live(fleet) == ["b"] and len(fleet.records(fleet.topics.relayed_receipts)) == 2
