"""What a stolen or an old master key signs has no say, once the reader knows better."""

import json
import shutil
from dataclasses import replace

import pytest

from keytide.authority import Authority
from keytide.relay import MessageLimits
from keytide.schemas.codec import armor
from keytide.schemas.rotation.links import Retirement
from keytide.schemas.site import encode_index
from keytide.sender import SigningKey
from tests.clients.node import enrolled, mail, sender_for, subscriber_for, throws
from tests.clients.relays import chunks_for, install, lying, started, synced
from tests.harness.fleet import relay_for
from tests.harness.processes import http_get


def steal(fleet):
    return shutil.copytree(fleet.path / "authority", fleet.path / "thief")


def master_of(fleet, number):
    return fleet.authority.masters.of(fleet.lineage.numbered(number).parameters)


def put_on_the_bus(fleet, topic, values):
    fleet.bus.append(topic, [(0, value) for value in values])


def revocation_by(fleet, signer, period):
    """A chunk of the first generation that shuts every leaf of the first partition out."""
    return replace(fleet.chunks()[0], period=period, nodes=()).signed(signer).encode()


def test_a_thiefs_chunk_for_a_far_period_does_not_outlive_the_cure(node, make_fleet, age_key):
    fleet = make_fleet(ago=1, partitions=1)
    options = {"identity": age_key[0].read_text(), "keep": "2d"}
    install(node, fleet, enrolled(fleet, "a", wrap_to=age_key[1]), **options), fleet.authority.publish()
    first, far = fleet.period, fleet.period + 1000
    fleet.send(b"pushed out", to="a")
    fleet.bus.append(fleet.topics.updates, chunks_for(fleet, steal(fleet), far))
    with started(node, fleet, **options) as device:
        assert mail(device) == [] and device.status()["periods"] == [[far, far]]
    assert "older than this subscriber keeps" in device.status()["missedMail"]

    fleet.authority.rotate(stolen=True), fleet.next_period(), fleet.send(b"after the cure", to="a")
    with started(node, fleet, **options) as device:
        assert mail(device) == [b"pushed out", b"after the cure"]
    assert (device.status()["periods"], device.status()["upToDate"]) == ([[first, first + 1]], True)
    assert any("a stolen master key had signed" in text for text in node.warnings())


@pytest.mark.parametrize("ahead", [0, 1])
def test_mail_that_a_thiefs_revocation_hid_comes_after_the_cure(node, make_fleet, age_key, ahead):
    fleet, identity = make_fleet(ago=2, partitions=1), age_key[0].read_text()
    install(node, fleet, enrolled(fleet, "a", wrap_to=age_key[1]), identity=identity), fleet.authority.publish()
    forged = revocation_by(fleet, fleet.authority.master.signer, fleet.period + ahead)
    periods = {fleet.parameters.id: [[fleet.period + ahead] * 2]}
    head = {"version": 1, "authority": fleet.parameters.id, "periods": periods, "lineage": 0, "handovers": []}
    lies = {
        "/head.json": (200, json.dumps(head).encode()),
        "/0.json": (200, encode_index([0])),
        "/0.chunk": (200, forged),
    }
    fleet.authority.rotate(stolen=True), fleet.next_period(2), fleet.send(b"hidden", to="a")
    with started(node, fleet, lambda _: lying(fleet, lies)) as device, throws("RevokedError"):
        mail(device)
    with started(node, fleet, identity=identity) as device:
        assert device.receive().next()["value"]["plaintext"] == b"hidden"
        assert device.status()["revokedFrom"] is None


def test_an_old_master_key_neither_revokes_a_new_key_nor_tells_the_time(node, make_fleet):
    fleet = make_fleet(ago=1, partitions=1)
    key, signer, sender = enrolled(fleet, "a"), fleet.authority.master.signer, sender_for(node, fleet)
    fleet.authority.publish()
    copy = steal(fleet)
    fleet.authority.rotate(), fleet.next_period()
    fleet.bus.append(fleet.topics.updates, chunks_for(fleet, copy, fleet.period + 1000))
    put_on_the_bus(fleet, fleet.topics.updates, [revocation_by(fleet, signer, fleet.period + 2000)])
    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        assert str(fleet.period + 2000).encode() in http_get(f"{relay}/head.json")[2]
        sender.send(relay, b"now", to="a")
        device = subscriber_for(node, key, relay, keep="2d")
        assert mail(device) == [b"now"] and device.status()["upToDate"] and node.warnings() == []


@pytest.mark.parametrize("stolen", [False, True])
def test_a_fork_behind_the_root_raises_no_alarm(node, make_fleet, stolen):
    fleet = make_fleet(ago=1)
    install(node, fleet, enrolled(fleet, "a")), fleet.authority.publish()
    with Authority.open(steal(fleet), clock=fleet.clock) as thief:
        theirs = thief.rotate(stolen=stolen).fingerprint
        rival = thief.ledger.generations().lineage
    ours = fleet.authority.rotate(root=SigningKey.generate().public).fingerprint
    fleet.next_period()
    sender = sender_for(node, fleet)
    assert synced(node, fleet).status()["generation"] == 2

    both = replace(fleet.lineage, rivals=rival.links)
    with lying(fleet, {"/params.pub": (200, both.to_text())}, accept_messages=MessageLimits()) as relay:
        sender.send(relay, b"goes on", to="a")
        device = node["Subscriber"].open(fleet.path / "state", bus=relay)
        assert mail(device) == [b"goes on"] and device.status()["upToDate"] and sender["fingerprint"] == ours
        # A thief can pin a root too, so a claim of theft is heard, and can be trusted.
        assert [theirs in text for text in node.warnings()] == [True, True] * stolen
        sender.trust(theirs), device.trust(theirs)
        assert sender["fingerprint"] == theirs and device.status()["generation"] == 1


@pytest.mark.parametrize("guard", ["a root", "a theft", None])
def test_only_a_generation_that_is_believed_can_say_that_one_is_erased(node, make_fleet, guard):
    fleet, root = make_fleet(ago=2), SigningKey.generate()
    first, sender = fleet.period, sender_for(node, fleet)
    fleet.authority.publish(), fleet.authority.rotate(root=root.public if guard == "a root" else None)
    second = master_of(fleet, 2)
    erasure = Retirement(second.parameters.fingerprint, 1, 0, True).signed(second.signer)
    fleet.next_period()
    knew = node["Sender"].load(replace(fleet.lineage, retirements=(erasure,)).to_text())
    fleet.authority.rotate(root_key=root if guard == "a root" else None, stolen=guard == "a theft"), fleet.next_period()

    offered = replace(fleet.lineage, retirements=(*fleet.lineage.retirements, erasure))
    with lying(fleet, {"/params.pub": (200, offered.to_text())}) as relay:
        sender.refresh(relay), knew.refresh(relay)
    assert (erasure.encode() in records_in(sender.toText())) == (guard is None)
    # What counted when it was learnt still does, also after it is saved and loaded.
    assert erasure.encode() in records_in(node["Sender"].load(knew.toText()).toText())
    if guard is None:
        with throws("which is erased"):
            sender.encrypt(b"", to="a", period=first)


def records_in(text):
    return [data for _, data in armor.unwrap_all(text.encode())]


def test_no_retirement_ends_a_generation_before_the_next_begins(node, make_fleet):
    fleet = make_fleet(ago=1)
    key, lies = enrolled(fleet, "a"), {}
    fleet.authority.publish(), fleet.send(b"waits for its update", to="a"), fleet.authority.rotate()
    second = master_of(fleet, 2)
    early = Retirement(second.parameters.fingerprint, 1, 0, False).signed(second.signer)
    put_on_the_bus(fleet, fleet.topics.links, [early.encode()])
    with lying(fleet, lies) as relay:
        lies["/head.json"] = (200, json.dumps(json.loads(http_get(f"{relay}/head.json")[2]) | {"periods": {}}).encode())
        store = node.memoryStore()
        assert mail(subscriber_for(node, key, relay, state=store)) == []
    assert store.read("mail/held/")["size"] == 1
