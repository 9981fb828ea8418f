"""What is damaged in a state is fetched again, and the second release's state goes on working."""

import subprocess

import pytest

from tests.clients.node import CLIENT, enrolled, mail, start_node, stop_node
from tests.clients.relays import install, started, synced
from tests.harness.fleet import flipped
from tests.harness.servers import ROOT

SECOND_RELEASE = "e9ab3c0"


def changed_in_the_middle(text):
    middle = len(text) // 2
    return text[:middle] + ("1" if text[middle] == "0" else "0") + text[middle + 1 :]


def damage(node, store, prefix, change=changed_in_the_middle):
    entries = node.entries(store, prefix)
    assert entries
    node.put(store, {name: change(text) for name, text in entries.items()})


@pytest.fixture
def rotated(node, make_fleet):
    """A state that has taken a handover and holds one message for the next period, with one more on the bus."""
    fleet = make_fleet(ago=1)
    install(node, fleet, enrolled(fleet, "a")), fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    fleet.send(b"read", to="a"), fleet.send(b"held", to="a", period=fleet.period + 1)
    with started(node, fleet) as device:
        assert mail(device) == [b"read"]
    fleet.send(b"unread", to="a"), fleet.next_period()
    return fleet


@pytest.mark.parametrize("prefix", ["home/update/", "home/lineage", "home/key/NEW", "mail/cursor/", "mail/held/"])
def test_a_damaged_entry_costs_no_mail(node, rotated, prefix):
    prefix = prefix.replace("NEW", rotated.lineage.newest.parameters.generation_id)
    damage(node, node.openStore(rotated.path / "state"), prefix)
    with started(node, rotated) as device:
        assert sorted(mail(device)) == [b"held", b"unread"]
    status = device.status()
    assert (status["generation"], status["rotationFault"]) == (2, None)
    assert (status["missedMail"] is not None) == (prefix == "mail/held/")
    assert any("damaged in the state" in text for text in node.warnings())
    synced(node, rotated)
    assert node.warnings() == []


def test_a_state_that_has_lost_its_links_is_not_called_well(node, rotated):
    damage(node, node.openStore(rotated.path / "state"), "home/lineage")
    for _ in range(2):
        status = node["Subscriber"].open(rotated.path / "state").status()
        assert "links in the state were damaged" in status["rotationFault"] and not status["upToDate"]


@pytest.mark.parametrize("inside", [b"home/update/", b"mail/held/"])
def test_a_flipped_bit_in_the_state_file_costs_no_mail(node, rotated, inside):
    path = rotated.path / "state"
    path.write_bytes(flipped(path.read_bytes(), path.read_bytes().rindex(inside) + 100))
    with started(node, rotated) as device:
        assert sorted(mail(device)) == [b"held", b"unread"]
    assert "part of the state was damaged" in device.status()["missedMail"]


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The second release's client, in a process of its own."""
    folder = tmp_path_factory.mktemp("released")
    source = subprocess.run(["git", "archive", f"{SECOND_RELEASE}:clients/typescript"], cwd=ROOT, capture_output=True)
    subprocess.run(["tar", "-x"], input=source.stdout, cwd=folder, check=True)
    (folder / "node_modules").symlink_to(CLIENT / "node_modules")
    compile_ = [CLIENT / "node_modules/.bin/esbuild", "--outdir=dist", "--target=es2022", *folder.glob("src/**/*.ts")]
    subprocess.run(compile_, cwd=folder, check=True, capture_output=True)
    node = start_node(folder)
    yield node
    stop_node(node)


def test_a_state_passes_between_this_release_and_the_second(node, released, make_fleet):
    fleet = make_fleet(ago=1)
    install(released, fleet, enrolled(fleet, "a")), fleet.authority.publish()
    for turn, client in enumerate([released, node, released, node]):
        fleet.send(b"now %d" % turn, to="a"), fleet.send(b"held %d" % turn, to="a", period=fleet.period + 1)
        with started(client, fleet) as device:
            assert mail(device) == [b"held %d" % (turn - 1)] * (turn > 0) + [b"now %d" % turn]
        if turn == 1:
            fleet.authority.rotate()
        fleet.next_period()
    assert node.warnings() == released.warnings() == []


def test_a_damaged_update_that_the_second_release_stored_is_fetched_again(node, released, make_fleet):
    fleet = make_fleet(ago=1)
    install(released, fleet, enrolled(fleet, "a")), fleet.authority.publish(), fleet.send(b"unread", to="a")
    fleet.next_period(), synced(released, fleet)
    store = node.openStore(fleet.path / "state")
    (first, _), (_, valid_points) = sorted(node.entries(store, "home/update/").items())
    node.put(store, {first: valid_points})
    with started(node, fleet) as device:
        assert mail(device) == [b"unread"] and first in node.warnings()[0]
