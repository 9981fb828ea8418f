"""Updates, links and handovers from a relay or a site, which is trusted for nothing."""

import json
import shutil
from dataclasses import replace

import pytest

from keytide.authority import Authority
from keytide.schemas.key_file import KeySet
from keytide.sender import Sender
from tests.clients.node import enrolled, sender_for, subscriber_for, throws
from tests.clients.relays import first_release, install, meddling, opens, synced
from tests.harness.fleet import flipped, relay_for, site_for


@pytest.mark.parametrize("server", [relay_for, site_for, first_release])
def test_a_holder_gets_every_period_until_a_chunk_proves_its_revocation(node, make_fleet, server):
    fleet = make_fleet(ago=5, partitions=3)
    *_, key = (enrolled(fleet, name) for name in "cba")
    first = fleet.period
    install(node, fleet, key), fleet.authority.revoke("b"), fleet.authority.publish(), fleet.next_period()
    assert synced(node, fleet, server).status()["periods"] == [[first, first + 1]]
    fleet.next_period(), fleet.authority.revoke("a"), fleet.next_period(3)
    device = synced(node, fleet, server)
    assert (device.status()["revokedFrom"], device.status()["upToDate"]) == (first + 3, False)
    assert opens(device, fleet.sender, first) and opens(device, fleet.sender, first + 2)
    with throws(rf"(?s)NoKeyError: .*revoked from period {first + 3} \([^)]*\)$"):
        opens(device, fleet.sender, first + 3)


def test_no_lie_of_a_server_revokes_a_key_or_keeps_it_from_the_truth_later(node, make_fleet):
    fleet, lies = make_fleet(ago=1), {}
    key, signer = enrolled(fleet, "a"), fleet.authority.master.signer
    fleet.authority.publish(), fleet.next_period()
    earlier, (own, other) = fleet.chunks(fleet.period - 1)[0], fleet.chunks(fleet.period)
    ((number, vector),) = own.nodes

    def meddle(path, body):
        return next((answer for ending, answer in lies.items() if path.endswith(ending)), None)

    def chunk(data):
        return {f"{fleet.period}/0.chunk": (200, data)}

    def head(**fields):
        told = {"version": 1, "authority": fleet.parameters.id, "periods": {}, "lineage": 0, "handovers": []}
        return {"head.json": (200, json.dumps(told | fields).encode())}

    cases = {
        "signature does not hold": chunk(replace(own, nodes=()).encode()),
        "for other leaves": chunk(other.encode()),
        f"is for period {earlier.period}": chunk(earlier.encode()),
        "does not work": chunk(replace(earlier, period=fleet.period).signed(signer).encode()),
        "off the curve": chunk(replace(own, nodes=((number, flipped(vector, 95)),)).signed(signer).encode()),
        "more than the limit": chunk(bytes(40_000)),
        "a file is missing": chunk(b"<!doctype html>" + bytes(40_000)),
        "answered 500: <U.001B>": {"head.json": (500, b"\x1b[2J")},
        "not a JSON object": {"head.json": (200, b"[" * 100_000)},
        "another authority": head(authority="0" * 16),
        "has no valid chunk": head(periods={fleet.parameters.id: [[fleet.period + 1, 2**37]]}),
        "older than its head": head(lineage=1),
    }
    with meddling(fleet, meddle) as address:
        device = subscriber_for(node, key, address)
        for complaint, lies in cases.items():  # noqa: B007
            with throws(f"UnavailableError: .*{complaint}"):
                device.sync()
            status = device.status()
            assert status["revokedFrom"] is None and status["syncFault"] and not status["upToDate"]
        lies = head(version=2)
        with throws("VersionError: .*upgrade"):
            device.sync()
        lies = {}
        assert device.sync()["upToDate"] and opens(device, fleet.sender, fleet.period)


def test_only_the_periods_to_keep_are_fetched_and_kept(node, make_fleet):
    fleet = make_fleet(ago=22)
    install(node, fleet, enrolled(fleet, "a")), fleet.authority.publish(), fleet.next_period(20)
    assert synced(node, fleet, keep="2h").status()["periods"] == [[fleet.period - 2, fleet.period]]
    assert synced(node, fleet).status()["periods"] == [[fleet.period - 20, fleet.period]]
    assert synced(node, fleet, keep=3600).status()["periods"] == [[fleet.period - 1, fleet.period]]
    assert node.warnings() == []


def test_a_reissued_key_is_the_current_one_in_whichever_order_they_come(node, make_fleet):
    fleet = make_fleet(ago=1)
    old = enrolled(fleet, "a", groups="north")
    fleet.authority.publish()
    install(node, fleet, enrolled(fleet, "a", reissue=True)), install(node, fleet, old), fleet.next_period()
    device = synced(node, fleet)
    assert device.status()["revokedFrom"] is None and opens(device, fleet.sender, fleet.period)
    assert opens(device, fleet.sender, fleet.period - 1, group="north")
    with throws("NoKeyError"):
        opens(device, fleet.sender, fleet.period, group="north")


def test_a_device_that_slept_through_two_rotations_follows_them_in_turn(node, make_fleet):
    fleet = make_fleet(ago=3)
    key, lost, senders = enrolled(fleet, "a"), enrolled(fleet, "b"), [fleet.sender]
    install(node, fleet, key), fleet.authority.publish()
    theirs = sender_for(node, fleet)
    for scheme in ("dlin", "sxdh"):
        fleet.authority.rotate(scheme=scheme), fleet.next_period()
        senders.append(Sender.load(fleet.params))
    fleet.authority.revoke("b"), fleet.authority.retire(1), fleet.next_period()
    device = synced(node, fleet, site_for)
    assert (device.status()["generation"], device.status()["upToDate"]) == (3, True)
    assert opens(device, senders[0], fleet.period - 1) and all(opens(device, s, fleet.period) for s in senders[1:])
    with relay_for(fleet) as address:
        assert subscriber_for(node, lost, address).sync()["revokedFrom"] == fleet.period
        theirs.refresh(address)
    assert theirs.toText() == fleet.params.read_text() == sender_for(node, fleet).toText()
    assert device.decrypt(theirs.encrypt(b"new", to="a")) == b"new" and node.warnings() == []


def test_an_erased_generation_is_forgotten_on_request(node, make_fleet):
    fleet = make_fleet(ago=2)
    key, first = enrolled(fleet, "a"), fleet.period
    install(node, fleet, key), fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    assert opens(synced(node, fleet), fleet.sender, first)
    fleet.authority.retire(1, erase=True), fleet.next_period()
    assert opens(synced(node, fleet), fleet.sender, first)
    secret = "".join(key.splitlines()[-5:-2])
    assert secret in (fleet.path / "state").read_text()
    device = synced(node, fleet, forgetErased=True)
    install(node, fleet, key, forgetErased=True)
    assert secret not in (fleet.path / "state").read_text()
    assert opens(device, Sender.load(fleet.params), fleet.period)
    with throws("NoKeyError"):
        opens(device, fleet.sender, first)
    with throws("which is erased"):
        sender_for(node, fleet).encrypt(b"", to="a", period=first)


def test_a_key_from_the_overlap_holds_both_generations(node, make_fleet):
    fleet = make_fleet(ago=1)
    fleet.authority.publish(), fleet.authority.rotate()
    key = enrolled(fleet, "a")
    assert len(KeySet.from_text(key.encode()).keys) == 2
    install(node, fleet, key), fleet.next_period()
    device = synced(node, fleet)
    assert all(opens(device, sender, fleet.period) for sender in (fleet.sender, Sender.load(fleet.params)))


def test_a_thiefs_link_raises_an_alarm_until_the_right_one_is_trusted(node, make_fleet, age_key):
    fleet, identity = make_fleet(ago=1), age_key[0].read_text()
    key, sender = enrolled(fleet, "a", wrap_to=age_key[1]), sender_for(node, fleet)
    with throws("wrapped to an age key; pass that as `identity`"):
        install(node, fleet, key)
    install(node, fleet, key, identity=identity), fleet.authority.publish()
    shutil.copytree(fleet.path / "authority", fleet.path / "thief")
    with Authority.open(fleet.path / "thief", clock=fleet.clock) as thief:
        thief.rotate()
        for topic in (fleet.topics.handovers, fleet.topics.links):
            values = [record.value for record in thief.bus_copy.bus.scan(topic, 0, thief.bus_copy.bounds(topic))]
            fleet.bus.append(topic, [(0, value) for value in values])
    with relay_for(fleet) as relay:
        sender.refresh(relay)
    assert "pass that as `identity`" in synced(node, fleet).status()["rotationFault"]
    assert synced(node, fleet, identity=identity).status()["generation"] == 2  # With no root, nothing can tell.

    right = fleet.authority.rotate(stolen=True).fingerprint
    fleet.next_period()
    with relay_for(fleet) as relay:
        device = node["Subscriber"].open(fleet.path / "state", bus=relay, identity=identity)
        assert right in device.sync()["rotationFault"]
        sender.refresh(relay)
        for each in (sender, node["Sender"].load(sender.toText())):
            with throws(f"AlarmError: .*{right}"):
                each.encrypt(b"", to="a")
        sender.trust(right[:32]), device.trust(right)
        assert device.sync()["rotationFault"] is None
    (fleet.path / "saved.pub").write_text(sender.toText())
    assert opens(synced(node, fleet), Sender.load(fleet.path / "saved.pub"), fleet.period)
    assert device.decrypt(sender.encrypt(b"trusted", to="a")) == b"trusted"
    with throws("whose master key is stolen"):
        sender.encrypt(b"", to="a", period=fleet.period - 1)
