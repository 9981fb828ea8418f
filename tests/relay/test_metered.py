"""Single nodes for a metered device, and many periods in one request."""

import asyncio
import re
import time
from contextlib import contextmanager

import pytest

from keytide.authority.rotation.handing import Handing
from keytide.relay import export_site
from keytide.schemas import site
from keytide.schemas.periods import Schedule
from keytide.scheme.derive import identity_scalar
from keytide.subscriber.home.stored_updates import UpdateNode
from keytide.subscriber.updates.http_source import HttpSource
from keytide.subscriber.updates.polling import MeteredPolling
from tests.harness.fleet import Clock, relay_for
from tests.harness.processes import front, http_get
from tests.harness.tickets import joined


@pytest.fixture
def fleet(make_fleet):
    start = (time.time() // 3600 - 400) // 64 * 64 + 1  # Where the blocks of a series lie does not go by the date.
    fleet = make_fleet(clock=Clock(start * 3600 + 1800), retention="100d")
    fleet.authority.publish()
    return fleet


@pytest.fixture
def device(fleet):
    device = fleet.enroll("pump", groups=["pumps"])
    device.sync(), device.set_metered()
    return device


@contextmanager
def watched(fleet, device, lie=lambda path: None):
    """The device follows a relay, and this lists what it asks for under `updates`."""
    asked = []

    def answer(request):
        asked.extend(re.findall(r"^/updates/\w+/(.*)", request.path))
        status, _, body = http_get(url + request.path)
        return lie(request.path) or (status, body)

    with relay_for(fleet) as url, front(answer) as address:
        device.use_bus(address)
        yield asked


def kinds(asked):
    return [path.rpartition(".")[2] for path in asked]


def pass_periods(fleet, count):
    fleet.clock.now += count * fleet.length
    fleet.authority.publish(accept_jump=True)


def test_it_asks_for_its_node_and_for_a_chunk_only_when_that_fails(fleet, device):
    fleet.enroll("other"), fleet.next_period()
    with watched(fleet, device) as asked:
        assert fleet.reads(device, group="pumps") and kinds(asked) == ["node"]
    fleet.authority.revoke("other"), fleet.next_period()
    with watched(fleet, device) as asked:
        assert fleet.reads(device) and kinds(asked) == ["node", "json", "chunk"]
    fleet.next_period()
    with watched(fleet, device) as asked:
        assert fleet.reads(device) and kinds(asked) == ["node"]
    fleet.authority.revoke("pump"), fleet.next_period()
    with watched(fleet, device):
        status = device.sync()
    assert (status.revoked_from, status.revoked_exactly, status.junk) == (fleet.period, True, 0)


def test_it_learns_of_a_rotation(fleet, device):
    fleet.authority.rotate(), fleet.next_period(), fleet.authority.retire(1), pass_periods(fleet, 3)
    with watched(fleet, device):
        status = device.sync()
    assert (status.generation, status.newest_period, status.gaps) == (2, fleet.period, [])


def of_another_period(fleet, node):
    return fleet.authority.master.key.update_nodes(fleet.period - 1, [node])[node]


def of_another_place(fleet, node):
    return fleet.authority.master.key.update_nodes(fleet.period, [node + 1])[node + 1]


def for_one_name(fleet, node):
    """With the difference of two private vectors of that name, which pairs to nothing for it alone."""
    key = fleet.authority.master.key
    identity, first, second = identity_scalar("pump", group=False), *key.duals[:2]
    difference = key.backend.g2([identity * a - b for a, b in zip(first, second, strict=True)])
    return (key.backend.decode_g2(key.update_nodes(fleet.period, [node])[node]) + difference).encode()


@pytest.mark.parametrize(
    "forge", [of_another_period, of_another_place, for_one_name, lambda *_: bytes(576), lambda *_: b"x"]
)
def test_a_node_that_fails_its_check_is_junk_and_is_never_stored(fleet, device, forge):
    fleet.next_period()
    false = forge(fleet, 1)
    if forge is for_one_name:
        device.keyring.prove(UpdateNode(fleet.period, device.home.current.slot, 1, false))
    with watched(fleet, device, lambda path: ".node" in path and (200, site.Series((false,)).encode())) as asked:
        assert device.sync().junk == 1 and kinds(asked) == ["node", "json", "chunk"]
    assert [node.vector for node in device.home.nodes(fleet.period)] == [fleet.chunks(fleet.period)[0].nodes[0][1]]


def test_one_bad_node_of_many_costs_no_other_period(fleet, device):
    def lie(path):
        if found := re.search(r"/(\d+)-(\d+)/1.node", path):
            nodes = [fleet.chunks(period)[0].nodes[0][1] for period in range(int(found[1]), int(found[2]) + 1)]
            return 200, site.Series((nodes[1], *nodes[1:])).encode()
        return None

    pass_periods(fleet, 8)
    with watched(fleet, device, lie):
        status = device.sync()
        assert status.junk and status.gaps == [] and fleet.reads(device, period=fleet.period - 7)


def test_an_export_completes_the_nodes_that_an_earlier_one_left_out(fleet, device, tmp_path):
    fleet.authority.revoke("pump"), fleet.next_period()
    asyncio.run(export_site(fleet.params, fleet.bus_url, tmp_path / "www", nodes=True))
    nodes = {path: path.read_bytes() for path in (tmp_path / "www").rglob("*.node")}
    max(nodes).unlink(), min(nodes).write_bytes(b"")
    assert any(max(nodes).parent.glob("*.node"))
    asyncio.run(export_site(fleet.params, fleet.bus_url, tmp_path / "www"))
    assert {path: path.read_bytes() for path in (tmp_path / "www").rglob("*.node")} == nodes


@pytest.mark.parametrize("nodes", [True, False])
def test_a_site_with_or_without_nodes(fleet, device, tmp_path, caplog, nodes):
    def answer(request):
        asked.append(request.path)
        path = tmp_path / "www" / request.path[1:]
        return (200, path.read_bytes()) if path.is_file() else (200, b"<html>no such page")

    pass_periods(fleet, 6)
    for asks_for_nodes in (False, nodes):
        asyncio.run(export_site(fleet.params, fleet.bus_url, tmp_path / "www", nodes=asks_for_nodes))
    fleet.next_period(), asyncio.run(export_site(fleet.params, fleet.bus_url, tmp_path / "www"))
    asked = []
    with front(answer) as address:
        device.use_bus(address)
        status = device.sync()
    assert (status.newest_period, status.gaps, status.junk, status.metered) == (fleet.period, [], 0, True)
    assert kinds(asked).count("chunk") == (0 if nodes else 7) and ("no valid single nodes" in caplog.text) != nodes


@pytest.mark.parametrize("metered", [True, False])
def test_a_catch_up_takes_few_requests_while_the_cover_changes(fleet, device, metered):
    device.set_metered(metered)
    for name in "abc":
        fleet.enroll(name), pass_periods(fleet, 30), fleet.authority.revoke(name)
    fleet.next_period()
    with watched(fleet, device) as asked:
        status = device.sync()
    assert (len(status.periods[0]), status.junk) == (92, 0) and len(asked) < 24
    assert metered or "node" not in kinds(asked)


@pytest.mark.parametrize("metered", [True, False])
@pytest.mark.parametrize("fault", ["one 503", "only 500", "junk"])
def test_a_series_that_fails_costs_no_period(fleet, device, caplog, metered, fault):
    def lie(path):
        if not (found := re.search(r"/(\d+)-(\d+)/\d+.(chunks|node)", path)):
            return None
        junk = site.Series((b"x",) * (int(found[2]) - int(found[1]) + 1)).encode()
        return next(once, None) if fault == "one 503" else (500, b"") if fault == "only 500" else (200, junk)

    once = iter([(503, b"")])
    device.set_metered(metered), pass_periods(fleet, 20)
    with watched(fleet, device, lie):
        status = device.sync()
    assert len(status.periods[0]) == 21 and (fault == "junk" or "no valid single nodes" not in caplog.text)


def test_it_fetches_no_chunk_that_it_would_not_keep_and_halves_its_way_to_a_revocation(fleet, device):
    other = fleet.enroll("other")
    other.sync(), other.set_metered(), device.keep("3h"), pass_periods(fleet, 30)
    with watched(fleet, device) as asked:
        assert len(device.sync().periods[0]) == 4 and "chunk" not in kinds(asked)
    revoked_from = fleet.authority.revoke("other").effective_period
    pass_periods(fleet, 30)
    with watched(fleet, other) as asked:
        status = other.sync()
    assert (status.revoked_from, status.revoked_exactly) == (revoked_from, True) and kinds(asked).count("chunk") < 10


def pause_after_one_step(fleet, device):
    async def one_step(source):
        await source.step(0), await source.close()

    with relay_for(fleet) as url:
        source = HttpSource(device.keyring, device.home.holdings().followed, url)
        asyncio.run(one_step(source))
    return source._ask_at - time.monotonic()


@pytest.mark.parametrize(("periods", "hurries"), [(2, True), (27, False)])
def test_a_device_whose_handover_is_late_keeps_asking_for_a_day(make_fleet, monkeypatch, periods, hurries):
    fleet = make_fleet(ago=periods)
    device = joined(fleet, fleet.authority.create_ticket(name="pump"), "pump")
    fleet.authority.publish(), device.sync(), device.set_metered()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Handing, "run", lambda *_: 1 / 0)
        fleet.authority.rotate(stolen=True)
    pass_periods(fleet, periods)
    pause = pause_after_one_step(fleet, device)
    assert pause <= 300 if hurries else pause > 3600 - time.time() % 3600


def test_a_revoked_device_too_asks_only_once_a_period(make_fleet):
    fleet = make_fleet(ago=3)
    device = fleet.enroll("pump")
    fleet.authority.publish(), fleet.authority.revoke("pump"), fleet.next_period(), device.sync()
    device.set_metered(), pass_periods(fleet, 2)
    assert pause_after_one_step(fleet, device) > 3600 - time.time() % 3600


def test_a_fault_in_one_period_does_not_slow_it_down_in_the_next():
    polling = MeteredPolling(Schedule(3600), 0)
    polling.saw(1000, 0, 1000 * 3600 + 3)
    for _ in range(20):
        polling.surprise(0), polling.saw(1000, 0, 1000 * 3600 + 100)
    assert polling.pause(0, 1000 * 3600 + 100) > 3500
    assert polling.pause(0, 1001 * 3600 + 3) <= 2 and polling.pause(0, 1005 * 3600 + 3000) <= 300


def test_every_answer_for_a_period_that_is_held_can_be_cached(fleet):
    fleet.next_period()
    now, both = fleet.period, f"{fleet.period - 1}-{fleet.period}"
    with relay_for(fleet) as url:

        def ask(path):
            status, headers, _ = http_get(f"{url}/updates/{fleet.parameters.id}/{path}")
            return status, "immutable" in headers["Cache-Control"]

        assert {ask(path) for path in (f"{now}/1.node", f"{now}/77.node", f"{both}/0.indexes", f"{both}/0.chunks")} == {
            (200, True)
        }
        assert {
            ask(path)
            for path in (f"{now + 1}/1.node", f"{now}-{now + 1}/0.chunks", f"{both}/5.chunks", f"{now}/0.node")
        } == {(404, False)}
        assert {ask(path)[0] for path in (f"0-{now}/1.node", f"{now}-{now - 1}/1.node", f"{now}/128.node")} == {400}


@pytest.mark.parametrize("length", [10, 3600, 7 * 86400])
@pytest.mark.parametrize(("late_by", "most"), [(0.3, 1), (4, 1.4)])
def test_it_asks_about_once_a_period(length, late_by, most):
    schedule, clock, asks, delays = Schedule(length), 1000.0 * length + length / 2, 0, {}
    polling = MeteredPolling(schedule, 0)
    while clock < 1200 * length:
        newest = schedule.period_at(clock - late_by)
        polling.saw(newest, clock, clock)
        delays.setdefault(newest, clock - schedule.start(newest))
        asks, clock = asks + 1, clock + polling.pause(clock, clock)
    assert len(delays) == 200 and asks <= 200 * most + 1 and max(list(delays.values())[1:]) < 4 * late_by + 3
