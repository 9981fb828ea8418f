"""Revocations by name, through a relay."""

from dataclasses import replace

from keytide.schemas.codec.records import kind_of
from keytide.schemas.proofs.notice import GATES, Names, Notice
from keytide.sender import Sender
from tests.clients.node import all_of, enrolled, subscriber_for, throws
from tests.clients.relays import lying, until_current
from tests.harness.fleet import flipped, relay_for
from tests.harness.processes import wait_for


def told(gate, **options):
    return [(each["name"], each["effectivePeriod"]) for each in all_of(gate.watch(follow=False, **options))]


def notices(fleet):
    return [value for value in fleet.records(fleet.topics.events) if kind_of(value) == "notice"]


def put(fleet, *values):
    fleet.bus.append(fleet.topics.events, [(0, value) for value in values])


def notice_of(fleet, name, period):
    message = Sender(fleet.lineage).make_message(Names((name,)).encode(), GATES, period, True, pad=True)
    return Notice(fleet.parameters.fingerprint, period + 1, message).signed(fleet.authority.master.signer).encode()


def test_names_come_once_each_and_junk_is_passed_over(node, fleet):
    key, plain = enrolled(fleet, "gate", groups=GATES.name), enrolled(fleet, "a")
    enrolled(fleet, "b"), fleet.authority.publish(), fleet.authority.revoke(["a", "b"])
    (genuine,) = notices(fleet)
    foreign = replace(Notice.decode(genuine), fingerprint=bytes(32)).encode()
    put(fleet, b"junk", genuine[:50], flipped(genuine, len(genuine) - 1), foreign, genuine)
    with relay_for(fleet) as relay:
        gate = subscriber_for(node, key, relay)
        assert told(gate) == [("a", fleet.period + 1), ("b", fleet.period + 1)]
        assert ["skipped a notice" in text for text in node.warnings()] == [True] * 3
        assert told(gate, history=False) == []
        with throws("InputError: only a gate can read notices"):
            told(subscriber_for(node, plain, relay))


def test_it_follows_past_a_fault_and_a_late_update_until_the_gate_is_revoked(node, make_fleet):
    fleet, asked = make_fleet(ago=2), []
    key, lies = enrolled(fleet, "gate", groups=GATES.name), {"/head.json": (503, b"down")}
    enrolled(fleet, "a"), enrolled(fleet, "b"), fleet.authority.publish(), fleet.authority.revoke("a")
    with lying(fleet, lies, asked) as relay:
        loop = subscriber_for(node, key, relay).watch(history=False)
        step = node.begin(loop, "next")
        wait_for(lambda: "/head.json" in asked), fleet.authority.revoke("b"), lies.clear()
        assert step.result()["value"]["name"] == "b" and "trying again" in node.warnings()[0]

        step = node.begin(loop, "next")
        asked.clear(), put(fleet, notice_of(fleet, "ahead", fleet.period + 1))
        wait_for(lambda: "/head.json" in asked), fleet.next_period()
        assert step.result()["value"] == {"name": "ahead", "effectivePeriod": fleet.period + 1}

        fleet.authority.revoke("gate"), fleet.next_period(), until_current(fleet, relay), put(fleet, b"wakes it")
        with throws("RevokedError"):
            all_of(loop)


def test_a_notice_that_cannot_be_opened_is_not_taken_for_none(node, fleet):
    key = enrolled(fleet, "gate", groups=GATES.name)
    fleet.authority.publish(), put(fleet, notice_of(fleet, "a", fleet.period + 1))
    with relay_for(fleet) as relay, throws("UnavailableError: cannot open a notice .* has not come"):
        told(subscriber_for(node, key, relay))


def test_a_stolen_master_key_names_no_one(node, make_fleet):
    fleet = make_fleet(ago=1)
    fleet.authority.publish(), put(fleet, notice_of(fleet, "innocent", fleet.period))
    fleet.authority.rotate(stolen=True), fleet.next_period()
    key = enrolled(fleet, "gate", groups=GATES.name)
    enrolled(fleet, "a"), fleet.authority.revoke("a")
    with relay_for(fleet) as relay:
        assert told(subscriber_for(node, key, relay)) == [("a", fleet.period + 1)]
    assert any("stolen" in text for text in node.warnings())
