"""No mail falls between two generations, and a home that is cut off or has missed something says so."""

import asyncio
import json
import random
import sys

import pytest

from keytide.relay import export_site
from keytide.schemas.errors import NoKeyError, RevokedError, UnavailableError
from keytide.schemas.handover import Handover
from keytide.sender import Sender
from keytide.subscriber import Subscriber
from tests.harness.admin import age_out, delete_topic
from tests.harness.damage import damage_updates, denied
from tests.harness.fleet import collect, inbox, relay_for, sync_by
from tests.harness.processes import front, http_get, wait_for

WAYS = ["bus", "relay", "site", "bundle"]


def texts(device):
    return [message.plaintext for message in inbox(device)]


def rotate_retire_and_erase(fleet):
    fleet.authority.rotate(), fleet.next_period()
    fleet.authority.retire(1), fleet.next_period()
    fleet.authority.retire(1, erase=True), fleet.next_period()


def hook_that_notes(path):
    script = f"import os; open({str(path)!r}, 'a').write(os.environ['KEYTIDE_EVENT'] + os.getenv('KEYTIDE_REASON', ''))"
    return f'{sys.executable} -c "{script}"'


def test_a_key_that_is_enrolled_just_after_a_retirement_gets_its_mail(fleet):
    fleet.authority.publish(), fleet.authority.rotate(), fleet.authority.retire(1)
    device = fleet.enroll("new", groups="wifi")
    fleet.send(b"welcome", to="new"), fleet.send(b"secret", group="wifi")
    assert texts(device) == [b"welcome", b"secret"]


def test_a_late_sender_is_served_for_a_key_that_came_after_the_retirement(make_fleet):
    fleet = make_fleet(ago=3)
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    fleet.authority.retire(1), fleet.next_period(2)
    device, late = fleet.enroll("new"), Sender(fleet.parameters, clock=fleet.clock)
    file = late.encrypt(b"late", to="new", show_period=True)
    device.sync()
    with pytest.raises(NoKeyError, match=f"publish --period {fleet.period}"):
        device.decrypt(file)
    fleet.authority.publish(fleet.period), device.sync()
    assert device.decrypt(file) == b"late"


def test_an_erased_generations_key_stays_until_its_mail_is_read(make_fleet, caplog):
    fleet = make_fleet(ago=3)
    device = fleet.enroll("a")
    fleet.authority.publish(), device.forget_erased()
    archive = fleet.sender.encrypt(b"archive", to="a")
    fleet.send(b"unread", to="a"), rotate_retire_and_erase(fleet)
    device.sync()
    assert "unread mail needs them" in caplog.text and texts(device) == [b"unread"]
    with pytest.raises(NoKeyError):
        device.decrypt(archive)


def test_a_lost_handovers_topic_is_written_again(make_fleet, bus_url):
    fleet = make_fleet(ago=2, bus=bus_url)
    device = fleet.enroll("a")
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    delete_topic(fleet.bus_url, fleet.topics.handovers)
    fleet.next_period()
    assert device.sync().generation == 2


def test_a_site_stops_serving_an_erased_generations_handovers(make_fleet):
    fleet = make_fleet(ago=3)
    fleet.enroll("a"), fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()

    def served():
        asyncio.run(export_site(fleet.params, fleet.bus_url, fleet.path / "www"))
        return list((fleet.path / "www").rglob("*.handover"))

    assert served()
    fleet.authority.retire(1), fleet.next_period(), fleet.authority.retire(1, erase=True)
    assert not served()


def test_the_order_of_the_handovers_shows_nothing_of_the_names(fleet):
    names = random.Random(0).sample([f"person-{letter}" for letter in "abcdefghijkl"], 12)
    leaves = [fleet.authority.enroll(name, fleet.path / f"{name}.key").holder.leaf for name in names]
    fleet.authority.rotate()
    new = fleet.lineage.newest.parameters
    handovers = filter(None, (Handover.genuine(value, new) for value in fleet.records(fleet.topics.handovers)))
    assert [handover.old_leaf for handover in handovers] == leaves
    assert [holder.leaf for holder in fleet.authority.ledger.named(names)] == leaves


@pytest.mark.parametrize("way", WAYS)
def test_a_key_that_is_revoked_as_its_generation_ends_gets_its_proof(make_fleet, way):
    fleet = make_fleet(ago=2)
    device, _ = fleet.enroll("a"), fleet.enroll("b")
    fleet.authority.publish(), device.sync()
    start = fleet.authority.revoke("a").effective_period
    fleet.authority.rotate(), fleet.authority.retire(1), fleet.next_period(2)
    assert sync_by(way, fleet, device).revoked_from == start
    with pytest.raises(RevokedError):
        collect(device.receive())


def test_a_home_that_a_theft_has_left_behind_says_so_everywhere(make_fleet, shell):
    fleet = make_fleet(ago=2)
    home, noted = ("--home", fleet.enroll("bare").home.path), fleet.path / "noted"
    fleet.authority.publish(), fleet.authority.rotate(stolen=True), fleet.next_period(2)
    daemon = shell.start("subscribe", *home, "--on-fault", hook_that_notes(noted), "--listen", 0)
    wait_for(lambda: noted.exists() and "by hand" in noted.read_text())
    assert noted.read_text().startswith("cut-off") and http_get(daemon.url + "/readyz")[0] == 503
    daemon.expect("by hand")
    assert "by hand" in shell("receive", *home, status=1, timeout=60).err
    assert "by hand" in shell("status", *home, status=1).out


def test_a_home_with_no_right_to_the_links_is_not_up_to_date_after_a_rotation(make_fleet):
    fleet = make_fleet(ago=2)
    device = fleet.enroll("a")
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period(2), fleet.send(b"hello", to="a")
    with denied("-links", "-handovers"):
        with pytest.raises(UnavailableError, match="-links"):
            inbox(device)
        assert not device.status().up_to_date
    assert texts(device) == [b"hello"] and device.status().up_to_date


@pytest.mark.parametrize("position", [0, 40, 95])
def test_an_update_that_is_damaged_on_disk_is_fetched_again(make_fleet, position):
    fleet = make_fleet(ago=1)
    device = fleet.enroll("a")
    fleet.authority.publish(), fleet.send(b"first", to="a"), fleet.next_period(), device.sync()
    damage_updates(device, position)
    fleet.send(b"second", to="a")
    with Subscriber.open(device.home.path) as reopened:
        assert sorted(texts(reopened)) == [b"first", b"second"] and not reopened.status().gaps


def test_mail_that_aged_out_unread_is_reported(make_fleet, shell):
    fleet = make_fleet()
    device, noted = fleet.enroll("a"), fleet.path / "noted"
    fleet.authority.publish(), fleet.send(b"read", to="a"), inbox(device)
    fleet.send(b"lost", b"lost too", b"kept", to="a"), age_out(fleet.bus_url, fleet.topics.messages, 0, 3)
    home = ("--home", device.home.path)
    received = shell("receive", *home, "--once")
    assert "kept" in received.out and received.err
    assert json.loads(shell("status", *home, "--json").out)["missed_mail"]
    shell("subscribe", *home, "--once", "--on-fault", hook_that_notes(noted))
    assert noted.read_text().startswith("missed-mail")


def test_one_503_does_not_send_a_daemon_past_the_cache(fleet, shell):
    device, asked = fleet.enroll("a"), []
    fleet.authority.publish()

    def cache(request):
        asked.append(request.path)
        if len(asked) == 1:
            return 503, b"the relay is not up with the bus\n"
        status, _, body = http_get(relay + request.path)
        return status, body

    with relay_for(fleet) as relay, front(cache) as address:
        shell.start("subscribe", "--home", device.home.path, "--bus", address)
        wait_for(lambda: device.status().up_to_date)
    assert "head" in asked[0] and not any("/newest/" in path for path in asked)


@pytest.mark.parametrize("answer", [(403, b"forbidden"), (200, b"<html>Please log in</html>")])
def test_a_login_page_is_not_told_the_leaf(fleet, answer):
    device, asked = fleet.enroll("a"), []
    with front(lambda request: asked.append(request.path) or answer) as address, pytest.raises(UnavailableError):
        device.use_bus(address), device.sync()
    assert asked == ["/head.json"]


def test_a_farewell_comes_from_a_host_that_says_403_for_a_missing_file(make_fleet):
    fleet = make_fleet(ago=2)
    device, _ = fleet.enroll("a"), fleet.enroll("b")
    fleet.authority.publish()
    start = fleet.authority.revoke("a").effective_period
    fleet.authority.rotate(), fleet.authority.retire(1), fleet.next_period(2)
    asyncio.run(export_site(fleet.params, fleet.bus_url, root := fleet.path / "www"))

    def object_store(request):
        path = root / request.path[1:]
        return (200, path.read_bytes()) if path.is_file() else (403, b"<Error/>")

    with front(object_store) as address:
        device.use_bus(address)
        assert device.sync().revoked_from == start


def test_the_fault_hook_waits_until_a_gap_has_lasted(make_fleet, shell):
    fleet = make_fleet(ago=40, partitions=1)
    home, noted = ("--home", fleet.enroll("a").home.path), fleet.path / "noted"
    for _ in range(40):
        fleet.next_period()
    age_out(fleet.bus_url, fleet.topics.updates, 0, 2)
    with relay_for(fleet) as relay:
        shell.start("subscribe", *home, "--bus", relay, "--on-fault", hook_that_notes(noted))
        wait_for(lambda: noted.exists() and noted.read_text())
    assert noted.read_text().startswith("missed-updatesno update is held for 2 periods")
