"""The client's search for a hidden period."""

import pytest

from tests.clients.node import enrolled, subscriber_for, throws
from tests.harness.fleet import relay_for


@pytest.mark.parametrize("scheme", ["sxdh", "dlin"])
def test_it_finds_an_old_period_and_a_group_across_nodes(node, make_fleet, scheme):
    fleet = make_fleet(ago=4, scheme=scheme)
    key, first = enrolled(fleet, "a", groups=["north"]), fleet.period
    enrolled(fleet, "b")
    ours, foreign = fleet.sender.encrypt(b"x", group="north"), fleet.sender.encrypt(b"x", to="c")
    fleet.next_period()
    fleet.authority.revoke(["b"])
    fleet.next_period(3)
    with relay_for(fleet) as relay:
        device = subscriber_for(node, key, relay)
        device.sync()
    opened = device.openMessage(ours)
    assert (opened["plaintext"], opened["period"], opened["recipient"]["name"]) == (b"x", first, "north")
    with throws("NoKeyError"):
        device.decrypt(foreign)
