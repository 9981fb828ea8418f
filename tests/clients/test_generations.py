"""No mail falls between generations, and a key that can get nothing more says why."""

import pytest

from keytide.schemas.handover import Farewell
from keytide.schemas.key_file import KeySet
from tests.clients.node import enrolled, mail, subscriber_for, throws
from tests.clients.relays import install, lying, send_with_the_old_file, started, synced
from tests.harness.fleet import relay_for, site_for
from tests.harness.processes import wait_for


def hiding_missing_files(fleet):
    """As an object store does."""
    return lying(fleet, {".handover": (403, b"")})


@pytest.mark.parametrize("server", [relay_for, site_for, hiding_missing_files])
def test_a_key_that_is_revoked_as_its_generation_ends_gets_a_farewell(node, make_fleet, server):
    fleet = make_fleet(ago=1)
    install(node, fleet, enrolled(fleet, "a")), fleet.authority.publish(), fleet.send(b"the last", to="a")
    fleet.authority.revoke("a"), fleet.authority.rotate(), fleet.authority.retire(1)
    status = synced(node, fleet, server).status()
    assert status["revokedFrom"] is None and "which has begun by this clock" in status["rotationFault"]

    fleet.next_period()
    assert synced(node, fleet, server).status()["revokedFrom"] == fleet.period
    with started(node, fleet) as device:
        assert device.status()["revokedFrom"] == fleet.period
        loop = device.receive()
        assert loop.next()["value"]["plaintext"] == b"the last"
        with throws(f"RevokedError: this key is revoked from period {fleet.period}"):
            loop.next()


def test_a_farewell_counts_only_with_its_signature_and_for_its_leaf(node, make_fleet):
    fleet, lies = make_fleet(ago=1), {".handover": (404, b"")}
    key, old_signer = enrolled(fleet, "a"), fleet.authority.master.signer
    leaf = KeySet.from_text(key.encode()).keys[0].leaf
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    new = fleet.authority.masters.of(fleet.lineage.newest.parameters)
    forgeries = {"signature does not hold": (leaf, old_signer), "for another leaf": (leaf + 1, new.signer)}
    with lying(fleet, lies) as relay:
        device = subscriber_for(node, key, relay)
        for complaint, (whose, signer) in forgeries.items():
            lies[".farewell"] = (200, Farewell(new.parameters.fingerprint, whose, fleet.period).signed(signer).encode())
            status = device.sync()
            assert status["revokedFrom"] is None and complaint in status["rotationFault"]


def test_a_key_that_a_rotation_leaves_behind_ends_with_the_reason(node, make_fleet):
    fleet = make_fleet(ago=1)
    install(node, fleet, enrolled(fleet, "a")), fleet.authority.publish(), fleet.send(b"the last", to="a")
    fleet.authority.rotate(stolen=True), fleet.next_period(), fleet.send(b"for the next key", to="a")
    with started(node, fleet) as device:
        loop = device.receive()
        assert loop.next()["value"]["plaintext"] == b"the last"
        with throws("UnavailableError: .*none will come, so unless it was revoked, it must be enrolled again by hand"):
            loop.next()
    status = device.status()
    assert "none will come" in status["rotationFault"] and (status["revokedFrom"], status["upToDate"]) == (None, False)
    assert not any("publish --period" in text for text in node.warnings())


def test_a_device_that_slept_past_an_erasure_says_so(node, make_fleet):
    fleet = make_fleet(ago=2)
    install(node, fleet, enrolled(fleet, "a")), fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    fleet.authority.retire(1, erase=True), fleet.next_period()
    with started(node, fleet) as device, throws("UnavailableError: generation 1 is erased, .*enrolled again"):
        device.receive().next()


@pytest.mark.parametrize("is_enrolled_late", [False, True])
def test_mail_to_a_retired_generation_opens_once_its_period_is_served(node, make_fleet, is_enrolled_late):
    fleet = make_fleet(ago=2)
    key = None if is_enrolled_late else enrolled(fleet, "a")
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period(), fleet.authority.retire(1)
    install(node, fleet, key or enrolled(fleet, "a"))
    send_with_the_old_file(fleet, b"in its last period", to="a"), fleet.next_period()
    send_with_the_old_file(fleet, b"too late", to="a"), fleet.send(b"to the new", to="a")
    with started(node, fleet) as device:
        assert mail(device) == [b"in its last period", b"to the new"]
    fleet.authority.publish(fleet.period), synced(node, fleet)
    with started(node, fleet) as device:
        assert mail(device) == [b"too late"] and mail(device) == [] and device.status()["upToDate"]


@pytest.fixture
def erased(node, make_fleet):
    """A holder with a key of an erased generation, and one unread message that only this key opens."""
    fleet = make_fleet(ago=2)
    install(node, fleet, enrolled(fleet, "a")), fleet.authority.publish(), fleet.send(b"unread", to="a")
    fleet.authority.rotate(), fleet.next_period(), synced(node, fleet)
    fleet.authority.retire(1, erase=True), fleet.next_period()
    return fleet


def holds_the_old_key(node, fleet):
    return node.openStore(fleet.path / "state").read(f"home/key/{fleet.parameters.id}")["size"] == 1


def test_an_erased_key_stays_until_its_mail_is_delivered(node, erased):
    with started(node, erased, forgetErased=True) as device:
        device.sync()
        assert holds_the_old_key(node, erased) and "unread mail needs them" in node.warnings()[0]
        assert mail(device) == [b"unread"] and not holds_the_old_key(node, erased)


def test_a_running_receiver_forgets_an_erased_key_once_it_has_read_everything(node, erased):
    with started(node, erased, forgetErased=True) as device:
        loop = device.receive()
        assert loop.next()["value"]["plaintext"] == b"unread" and holds_the_old_key(node, erased)
        waiting = node.begin(loop, "next")
        wait_for(lambda: not holds_the_old_key(node, erased))
        device.close()
        assert waiting.result()["done"]


def test_an_erased_key_stays_while_its_mail_cannot_be_read_unless_there_is_none(node, erased):
    synced(node, erased, lambda fleet: lying(fleet, {"/messages/0/bounds": (503, b"")}), forgetErased=True)
    assert holds_the_old_key(node, erased) and "cannot be told now" in node.warnings()[0]
    synced(node, erased, site_for, forgetErased=True)
    assert not holds_the_old_key(node, erased)
