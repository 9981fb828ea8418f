"""`Subscriber.join`, against a real worker and relay."""

import textwrap

import pytest

from tests.clients.joining.serving import proxied_relay, worker_for
from tests.clients.node import NodeError, enrolled, mail, start_node, stop_node, subscriber_for, throws
from tests.clients.relays import until_current
from tests.harness.fleet import flipped
from tests.harness.processes import wait_for


@pytest.fixture
def relay(fleet):
    with proxied_relay(fleet) as proxy, worker_for(fleet):
        yield proxy


@pytest.fixture
def state(tmp_path):
    return tmp_path / "states/state"


def ticket_for(fleet, relay, **terms):
    return fleet.authority.create_ticket(relay.url, **(terms or {"name": "a"})).text


def join(node, ticket, state, **options):
    return node["Subscriber"].join(ticket, state=state, **options)


def test_a_ticket_becomes_a_home_that_follows_a_theft_with_no_identity_given(node, fleet, relay, state):
    ticket = ticket_for(fleet, relay, name="Pump 7", groups="north")
    quoted_mail = "\n> ".join(textwrap.wrap(f"https://example.org/#{ticket}", 60)) + "\n."
    device = join(node, quoted_mail, state)
    fleet.send(b"hello", group="north")
    assert (device.status()["name"], mail(device)) == ("pump 7", [b"hello"])
    assert node.describeTicket(ticket)["name"] == "pump 7" and not any("pump" in each for each in relay.asked)

    relay.answer("", 503)
    assert join(node, ticket, state).status()["groups"] == ["north"]
    relay.mend()
    fleet.authority.rotate(stolen=True), fleet.next_period(), until_current(fleet, relay.url)
    reopened = node["Subscriber"].open(state)
    wait_for(lambda: reopened.sync()["generation"] == 2)


def test_devices_join_under_a_pattern_and_a_name_gets_a_second_one(node, fleet, relay, state):
    many = ticket_for(fleet, relay, names="pump-*", uses=2)
    with throws("pass this device's as `name`"):
        join(node, many, state)
    first = join(node, many, state, name="PUMP-1")
    another = ticket_for(fleet, relay, name="pump-1", add_device=True)
    second = join(node, another, node.memoryStore(), device="Spare")
    labelled, spare = ticket_for(fleet, relay, name="b"), node.memoryStore()
    join(node, labelled, spare, device="My phone"), join(node, labelled, spare, device="my phone")
    with throws("InputError: .* the ticket was not used"):
        join(node, labelled, spare, device="pc")
    fleet.send(b"for both", to="pump-1")
    assert mail(first) == mail(second) == [b"for both"]
    with throws('holds a key of "pump-1"'):
        join(node, many, state, name="pump-2")
    join(node, many, node.memoryStore(), name="pump-2")

    fleet.authority.revoke("pump-1", device="spare"), fleet.next_period(), until_current(fleet, relay.url)
    assert first.sync()["revokedFrom"] is None and second.sync()["revokedFrom"] == fleet.period


@pytest.mark.parametrize("made", ["before", "after"])
def test_a_ticket_from_either_side_of_a_rotation_joins(node, fleet, relay, state, made):
    early = ticket_for(fleet, relay)
    fleet.authority.rotate(), fleet.next_period(), fleet.authority.retire(1), fleet.next_period()
    until_current(fleet, relay.url)
    device = join(node, early if made == "before" else ticket_for(fleet, relay), state)
    assert device.sync()["generation"] == 2


def test_a_join_that_is_killed_after_the_ticket_is_spent_gets_its_key_next_time(node, fleet, relay, state):
    ticket, doomed = ticket_for(fleet, relay), start_node()
    relay.answer("/receipts/", 503, is_passed_on=True)
    doomed.begin(doomed["Subscriber"], "join", ticket, state=state)
    wait_for(lambda: relay.count("POST") == 2)
    with throws("StateError: another tab or process is joining"):
        join(node, ticket, state)
    stop_node(doomed), relay.mend()
    # A refusal of something else must not cost the age key that the first key waits for.
    with throws("TicketError"):
        join(node, ticket_for(fleet, relay, names="b-*"), state, name="c")
    assert join(node, ticket, state).sync()["upToDate"]


def test_a_ticket_that_fails_says_why_is_not_repeated_and_leaves_nothing(node, fleet, make_fleet, relay, state):
    def refused(pattern, ticket, **options):
        with throws(pattern) as caught:
            join(node, ticket, state, **options)
        assert ticket[20:40] not in f"{caught.value} {node.warnings()}" and not list(state.parent.glob("*"))

    used, expired = ticket_for(fleet, relay), ticket_for(fleet, relay, name="b", expires=1)
    cancelled, many = fleet.authority.create_ticket(relay.url, name="c"), ticket_for(fleet, relay, names="*", uses=5)
    join(node, used, node.memoryStore()), fleet.authority.cancel_ticket(cancelled.id)
    enrolled(fleet, "gone"), fleet.authority.revoke("gone")
    fleet.clock.now += 2

    refused("TicketError: that is no ticket", "a text that is long enough, and holds nothing")
    refused("TicketError: the ticket is damaged", used[:-3])
    refused("TicketError: the ticket is damaged", used[:30] + ("A" if used[30] != "A" else "B") + used[31:])
    refused("TicketError: the ticket is used up", used)
    refused("TicketError: the ticket has expired", expired)
    refused("TicketError: the ticket has been cancelled", cancelled.text)
    refused("TicketError: the ticket is of another authority", ticket_for(make_fleet(), relay))
    refused('TicketError: the ticket is only for "a"', used, name="b")
    refused('TicketError: "a" is enrolled already', many, name="a")
    refused("TicketError: .* is revoked", many, name="gone")
    refused("InputError: `name` or `device` holds a ticket", many, name=many)
    refused("InputError: the ticket names a bus that is no relay", fleet.authority.create_ticket(name="d").text)


def test_a_join_that_finds_too_many_devices_keeps_its_age_key(node, fleet, relay, state, monkeypatch):
    monkeypatch.setattr("keytide.schemas.limits.DEVICES", 1)
    enrolled(fleet, "a")
    with throws("TicketError: .* as many devices"):
        join(node, ticket_for(fleet, relay, name="a", add_device=True), state)
    assert state.exists()


def test_a_false_relay_gets_no_key_accepted(node, fleet, make_fleet, relay, state):
    receipts = []

    def record(_, path, ask):
        status, body = ask()
        receipts.extend([body] if "/receipts/" in path else [])
        return status, body

    other = make_fleet()
    with proxied_relay(other) as others_relay, worker_for(other):
        others_relay.meddle = record
        join(node, ticket_for(other, others_relay), node.memoryStore())
    relay.meddle = record
    join(node, ticket_for(fleet, relay, name="b"), node.memoryStore())
    ticket = ticket_for(fleet, relay)
    lies = {"another authority": receipts[0], "another command": receipts[1], "changed": flipped(receipts[1], 200)}
    for complaint, lie in lies.items():
        relay.answer("/receipts/", 200, lie)
        with throws(f"UnavailableError: not joined within 1 s: .*not believed: .*{complaint}"):
            join(node, ticket, state, timeout=1)
        with throws("holds no key"):
            node["Subscriber"].open(state)
    relay.mend()
    assert join(node, ticket, state).status()["name"] == "a"


def test_a_wait_ends_with_its_time_or_its_signal_and_a_closed_relay_says_so(node, fleet, state):
    with proxied_relay(fleet) as relay:
        ticket, ending = ticket_for(fleet, relay), node.aborter()
        joining = node.begin(node["Subscriber"], "join", ticket, state=state, signal=ending["signal"])
        wait_for(lambda: relay.count("/receipts/")), ending.abort()
        with pytest.raises(NodeError, match="AbortError"):
            joining.result()
        with throws("UnavailableError: .*worker may not be running"):
            join(node, ticket, state, timeout=0.3)
    with proxied_relay(fleet, accept_commands=None) as closed, throws("RefusedError: .*--accept-commands"):
        join(node, ticket, state, bus=closed.url)


def test_a_revoked_device_joins_anew_in_its_old_state(node, fleet, relay, state):
    subscriber_for(node, enrolled(fleet, "a"), relay.url)
    join(node, ticket_for(fleet, relay, name="a", add_device=True), state, device="lost")
    fleet.authority.revoke("a", device="lost"), fleet.next_period(), until_current(fleet, relay.url)
    assert node["Subscriber"].open(state).sync()["revokedFrom"] == fleet.period
    assert join(node, ticket_for(fleet, relay, name="a", add_device=True), state).sync()["revokedFrom"] is None
