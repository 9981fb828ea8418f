"""Who gets a key in the new generation, under crashes and races, and what a handover is good for."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace

import pytest

from keytide.authority import Authority
from keytide.authority.rotation.handing import Handing
from keytide.authority.service.sightings import look
from keytide.schemas.authority.journal import HandedOver
from keytide.schemas.errors import InputError, RefusedError
from keytide.schemas.handover import Handover
from keytide.schemas.slots import slot_of
from keytide.scheme.derive import handover_key
from keytide.sender import Sender
from keytide.storage import outputs
from keytide.subscriber.updates.rotations import take_handover
from tests.harness.fleet import flipped


class Crash(BaseException):
    pass


def handovers(fleet):
    new = fleet.authority.master.parameters
    found = (Handover.genuine(value, new) for value in fleet.records(fleet.topics.handovers))
    return {handover.old_leaf: handover for handover in found if handover}


def rotate_with(fleet, step, interruption, **wish):
    """Whether the rotation reached that durable step, before which the interruption comes."""
    steps = itertools.count()

    def guarded(real):
        def run(*arguments):
            if next(steps) == step:
                interruption()
            return real(*arguments)

        return run

    with Authority.open(fleet.authority.directory, clock=fleet.clock) as worker, pytest.MonkeyPatch.context() as patch:
        for owner, name in (
            (worker.ledger.registry, "commit"),
            (worker.bus_copy.bus.bus, "append"),
            (outputs, "sync_directory"),
        ):
            patch.setattr(owner, name, guarded(getattr(owner, name)))
        with suppress(Crash):
            worker.rotate(**wish)
    return next(steps) > step


def crash():
    raise Crash


def test_each_live_holder_gets_one_key_with_its_groups_and_its_expiry(make_fleet, registry_url):
    fleet = make_fleet(registry=registry_url, ago=6)
    plain, expiring, lost = map(fleet.enroll, "acd")
    grouped = fleet.enroll("b", groups="north")
    fleet.authority.revoke("d"), fleet.authority.revoke("c", at=fleet.clock.now + 3 * 3600), fleet.authority.publish()
    done = fleet.authority.rotate(at=fleet.clock.now + 3600, capacity=8, scheme="dlin")
    assert (done.generation, done.first_period, done.handed_over) == (2, fleet.period + 1, 3)
    late, new_sender = fleet.enroll("e", groups="north"), Sender(fleet.lineage, clock=fleet.clock)
    for periods_on in (1, 2, 3):
        fleet.next_period()
        for sender in (Sender(fleet.parameters, clock=fleet.clock), new_sender):
            fleet.sender = sender
            readers = [fleet.reads(device) for device in (plain, grouped, expiring, lost, late)]
            assert readers == [True, True, periods_on < 3, False, True]
            assert [fleet.reads(device, group="north") for device in (plain, grouped, late)] == [False, True, True]
    assert [device.status().generation for device in (plain, expiring, lost, late)] == [2, 2, 1, 2]


@pytest.mark.parametrize("announced", [False, True])
def test_a_rotation_that_is_killed_at_any_step_is_finished_by_the_same_command(make_fleet, announced):
    for step in itertools.count():
        fleet = make_fleet(ago=2, capacity=4)
        devices, wish = [fleet.enroll(name) for name in "ab"], {"at": fleet.clock.now + 3600} if announced else {}
        fleet.authority.publish()
        if not rotate_with(fleet, step, crash, **wish):
            break
        devices.append(fleet.enroll("c"))
        assert fleet.authority.rotate(**wish).generation == 2
        fleet.next_period()
        fleet.sender = Sender.load(fleet.params)
        assert all(fleet.reads(device, period=fleet.period) for device in devices), step
        assert fleet.sender.generation_for(fleet.period).generation == 2
        assert fleet.authority.ledger.head().dealt_in(2) == 3
    assert step > 6


@pytest.mark.parametrize("action", ["revoke", "reissue"])
def test_a_revocation_at_any_step_of_a_rotation_holds_in_both_generations(make_fleet, action):
    for step in itertools.count():
        fleet = make_fleet(ago=2, capacity=4)
        thief, live = fleet.enroll("a"), [fleet.enroll("b")]
        fleet.authority.publish()

        def interrupt(fleet=fleet, live=live):
            with ThreadPoolExecutor() as pool:  # Away from the rotation's own event loop.
                if action == "revoke":
                    pool.submit(fleet.authority.revoke, "a").result()
                else:
                    live.append(pool.submit(fleet.enroll, "a", reissue=True).result())

        if not rotate_with(fleet, step, interrupt):
            break
        fleet.next_period()
        for sender in (fleet.sender, Sender(fleet.lineage, clock=fleet.clock)):
            fleet.sender = sender
            assert not fleet.reads(thief) and all(map(fleet.reads, live)), step
        # Past the device's own scruples: no leaf that it was ever dealt has a node.
        for generation, leaf in fleet.authority.all_keys()[0].leaves.items():
            parameters = fleet.lineage.numbered(generation).parameters
            chunks = [chunk for chunk in fleet.chunks(fleet.period) if chunk.fingerprint == parameters.fingerprint]
            path = {(parameters.capacity + leaf) >> level for level in range(3)}
            assert chunks and not path & {node for chunk in chunks for node, _ in chunk.nodes}, step
    assert step > 6


def kill_before_the_handovers(fleet, **wish):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Crash):
        patch.setattr(Handing, "run", lambda *_: crash())
        fleet.authority.rotate(**wish)


def test_the_cut_over_waits_for_the_handovers_and_says_that_it_is_late(make_fleet):
    fleet = make_fleet(ago=4)
    lost, live = fleet.enroll("a"), fleet.enroll("b")
    fleet.authority.publish()
    at = fleet.clock.now + 3600
    kill_before_the_handovers(fleet, at=at)
    fleet.next_period(), fleet.authority.revoke("a")
    last_live = fleet.period
    fleet.next_period()
    done = fleet.authority.rotate(at=at)
    assert (done.first_period, done.is_late, done.handed_over) == (fleet.period + 1, True, 1)
    fleet.next_period()
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    assert fleet.reads(lost, period=last_live) and not fleet.reads(lost) and fleet.reads(live)


def test_a_run_that_carries_on_keeps_the_start_that_was_asked_for(fleet):
    fleet.enroll("a"), fleet.authority.publish()
    kill_before_the_handovers(fleet, at="+5h")
    with pytest.raises(RefusedError, match="cannot be moved"):
        fleet.authority.rotate(at="+2h")
    done = fleet.authority.rotate()
    assert (done.first_period, done.is_late) == (fleet.period + 5, False)


def test_a_fleet_that_never_stops_enrolling_is_linked_with_a_leaf_for_everyone(make_fleet, monkeypatch):
    fleet, devices, write_directory = make_fleet(ago=3), [], Handing.write_directory
    fleet.authority.publish()

    def enrol_in_every_pass(handing):
        write_directory(handing)
        devices.append(fleet.enroll(f"d{len(devices)}"))

    def stop_once_linked(handing, progress, run=Handing.run):
        return crash() if fleet.lineage.links else run(handing, progress)

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(Handing, "write_directory", enrol_in_every_pass)
        patch.setattr(Handing, "run", stop_once_linked)
        fleet.authority.rotate()
    fleet.next_period(), fleet.authority.revoke(f"d{len(devices) - 1}")
    last_live = fleet.period
    fleet.next_period()
    assert fleet.authority.rotate().handed_over == len(devices) == 3
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    assert fleet.sender.generation_for(last_live).generation == 2
    assert all(fleet.reads(device, period=last_live) for device in devices) and not fleet.reads(devices[-1])


def test_after_a_theft_a_holder_revoked_between_the_cut_over_and_its_handover_gets_none(make_fleet, age_key):
    fleet, (_, wrap_to) = make_fleet(ago=3), age_key
    for name in "ab":
        fleet.authority.enroll(name, fleet.path / f"{name}.key", wrap_to=wrap_to)
    fleet.authority.publish()
    kill_before_the_handovers(fleet, stolen=True)
    fleet.next_period(), fleet.authority.revoke("a"), fleet.next_period()
    fleet.authority.rotate(stolen=True)
    assert {holder.name: holder.generation for holder in fleet.authority.holders()} == {"a": 1, "b": 2}


def test_two_rotations_at_once_make_one_generation(fleet, shell):
    devices = [fleet.enroll(f"d{i}") for i in range(8)]
    fleet.authority.publish()
    runs = [shell.start("rotate", "--authority", "authority", "--json") for _ in range(2)]
    assert [run.wait(60) for run in runs] == [0, 0] and all('"generation": 2' in run.log for run in runs)
    assert sum(isinstance(entry, HandedOver) for _, entry in fleet.authority.audit()) == len(devices)


def test_a_handover_is_of_no_use_to_another_holder_or_an_older_leaf(fleet):
    older, other = fleet.enroll("a"), fleet.enroll("a-much-longer-name")
    newer = fleet.enroll("a", reissue=True)
    fleet.authority.publish(), fleet.authority.rotate()
    new, found = fleet.authority.master.parameters, handovers(fleet)
    assert found.keys() == {other.home.current.leaf, newer.home.current.leaf}
    assert len({len(handover.encode()) for handover in found.values()}) == 1
    handover = found[newer.home.current.leaf]
    assert b"a-much-longer-name" not in found[other.home.current.leaf].encode()
    for key in (older.home.current, other.home.current):
        size = len(key.leaf_vector)
        for vector in (key.paths[0][start : start + size] for start in range(0, len(key.paths[0]), size)):
            with pytest.raises(InputError, match="not for this key"):
                handover.open(handover_key(vector, new.fingerprint))
    assert b"keytide-key" in handover.open(handover_key(newer.home.current.leaf_vector, new.fingerprint))


def test_a_bad_handover_changes_nothing_and_the_good_one_still_comes(make_fleet):
    fleet, foreign = make_fleet(ago=1), make_fleet()
    device, _, _ = fleet.enroll("a"), fleet.enroll("b"), foreign.enroll("a")
    fleet.authority.rotate(), foreign.authority.rotate()
    old, master = device.home.current, fleet.authority.master
    good = handovers(fleet).pop(old.leaf)
    (others,) = (each for each in handovers(fleet).values() if each != good)
    bad = [flipped(good.encode(), 500), good.encode()[:-1], good.encode() + bytes(10**6), others.encode()]
    bad += [handovers(foreign)[old.leaf].encode(), replace(others, old_leaf=old.leaf).signed(master.signer).encode()]
    for value in bad:
        with pytest.raises(InputError):
            take_handover(device.home, old, master.parameters, value)
    assert device.home.current == old
    fleet.bus.append(fleet.topics.links, [(0, value) for value in (b"junk", *foreign.records(foreign.topics.links))])
    fleet.bus.append(fleet.topics.handovers, [(0, value) for value in bad[:2]])
    fleet.next_period()
    status = device.sync()
    assert (status.generation, status.junk > 0, status.rotation_fault) == (2, True, None)


def test_a_full_tree_is_answered_by_a_rotation_and_too_small_a_one_is_refused(make_fleet):
    fleet = make_fleet(capacity=4, ago=2)
    for name in "abcd":
        fleet.enroll(name)
    with pytest.raises(RefusedError, match="keytide rotate"):
        fleet.enroll("e")
    with pytest.raises(RefusedError, match="do not fit"):
        fleet.authority.rotate(capacity=2)
    assert fleet.authority.rotate(capacity=8).generation == 2
    fleet.next_period()
    assert fleet.authority.enroll("f", fleet.path / "f.key").left_out_of == (1,)
    fleet.authority.retire(1)
    device, fleet.sender = fleet.enroll("e"), Sender(fleet.lineage, clock=fleet.clock)
    fleet.next_period()
    assert fleet.reads(device)


def test_a_start_lies_within_a_year_and_is_not_moved_in_silence(fleet):
    authority, now = fleet.authority, fleet.clock.now
    with pytest.raises(InputError, match="within a year"):
        authority.rotate(at="2207-01-01")
    with pytest.raises(RefusedError, match="--capacity must be at least"):
        authority.rotate(capacity=1)
    first_period = authority.rotate(at="+1d").first_period
    for other in ("+2h", now + 7200, now + 2 * 86400):
        with pytest.raises(RefusedError, match="cannot be moved"):
            authority.rotate(at=other)
    fleet.next_period()
    assert {authority.rotate(at=same).first_period for same in ("+1d", now + 86400, None)} == {first_period}


def test_a_worker_that_reads_the_registry_just_as_a_rotation_begins_sees_one_state(fleet, monkeypatch):
    fleet.enroll("a"), fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    with Authority.open(fleet.authority.directory, clock=fleet.clock) as worker:
        registry = worker.ledger.registry
        before = [registry.head()]
        fleet.authority.rotate()
        monkeypatch.setattr(registry, "head", lambda real=registry.head: before.pop() if before else real())
        assert [place for place, _ in look(worker.ledger).counts] == [slot_of(3, 1)]
