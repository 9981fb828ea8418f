"""What a writer can see of revocations that have not yet taken effect."""

import asyncio

import pytest

from keytide.bus.pending_revocations import pending_revocation
from keytide.schemas.authority.commands import RevocationEvent
from keytide.schemas.errors import UnavailableError
from keytide.sender import SigningKey
from tests.harness.fleet import relay_for, site_for


def pending(fleet, bus=None, later=0, **options):
    return asyncio.run(pending_revocation(bus or fleet.bus_url, fleet.lineage, fleet.period + later, **options))


def test_a_revocation_is_pending_until_its_period(fleet):
    fleet.enroll("a"), fleet.enroll("b"), fleet.authority.publish()
    assert pending(fleet) is None
    fleet.authority.revoke("a")
    assert (pending(fleet), pending(fleet, later=1)) == (fleet.period + 1, None)
    fleet.authority.revoke("b", at="+5h")
    assert (pending(fleet), pending(fleet, through=fleet.period + 2)) == (fleet.period + 5, fleet.period + 1)
    fleet.authority.revoke("b")
    with relay_for(fleet) as relay:
        assert pending(fleet, relay) == fleet.period + 1


def test_junk_neither_hides_a_revocation_nor_makes_one(fleet):
    leaf = fleet.enroll("a").status().leaf
    fleet.authority.publish(), fleet.authority.revoke("a")
    key, fingerprint = SigningKey.generate(), fleet.parameters.fingerprint
    forged = [
        RevocationEvent(fingerprint, 1, *said).signed(key).encode() for said in ((leaf, 0), (9, fleet.period + 9))
    ]
    fleet.bus.append(fleet.topics.events, [(0, value) for value in (*forged, *[b"junk"] * 40)])
    assert pending(fleet) == fleet.period + 1


def test_where_events_are_not_served_it_is_unknown(fleet):
    fleet.authority.publish()
    with site_for(fleet) as site, pytest.raises(UnavailableError):
        pending(fleet, site)
