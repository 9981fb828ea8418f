"""Several publishers, each with some of the partitions."""

import pytest

from keytide.authority import Authority
from keytide.authority.service.take_over import PATIENCE, TakeOver
from keytide.authority.service.worker import Worker
from tests.harness.admin import delete_topic

LOWER, UPPER = [0, 1], [2, 3]


@pytest.fixture
def fleet(make_fleet, registry_url):
    fleet = make_fleet(ago=30, partitions=4, registry=registry_url)
    for name in "abcde":
        fleet.enroll(name)
    fleet.authority.revoke("b")
    return fleet


def share(fleet, partitions):
    """By a worker that remembers nothing."""
    with Authority.open(fleet.authority.directory, clock=fleet.clock) as worker:
        return list(worker.publisher.publish_due("worker", partitions=partitions, accept_jump=True))


def places(fleet):
    return sorted((chunk.period, chunk.first_leaf // 16) for chunk in fleet.chunks())


def test_a_period_counts_once_all_partitions_are_out_and_each_is_written_once(fleet):
    assert share(fleet, UPPER) == share(fleet, UPPER) == []
    assert fleet.authority.publisher.progress().next == fleet.period
    (shared,) = share(fleet, LOWER)
    assert share(fleet, UPPER) == [] and places(fleet) == [(fleet.period, partition) for partition in range(4)]
    chunks = set(fleet.chunks())
    assert fleet.authority.publish(fleet.period) == [shared] and set(fleet.chunks()) == chunks


def test_whoever_gets_a_lost_workers_partitions_publishes_all_that_it_missed(fleet):
    first = fleet.period
    for _ in range(20):
        assert share(fleet, LOWER) == []
        fleet.clock.now += fleet.length
    assert [update.period for update in share(fleet, None)] == [fleet.period, *range(first, fleet.period)]
    assert places(fleet) == [(period, partition) for period in range(first, first + 21) for partition in range(4)]


def test_a_long_backlog_is_shared_too(fleet):
    first = fleet.period
    fleet.clock.now += 20 * fleet.length
    whole = [update.period for _ in range(3) for partitions in (LOWER, UPPER) for update in share(fleet, partitions)]
    assert sorted(whole) == list(range(first, first + 21)) and not fleet.authority.publisher.progress().backlog
    assert places(fleet) == [(period, partition) for period in range(first, first + 21) for partition in range(4)]


def test_a_share_that_went_to_a_topic_that_is_lost_is_written_again(fleet):
    share(fleet, UPPER)
    delete_topic(fleet.bus_url, fleet.topics.updates)
    share(fleet, LOWER), share(fleet, UPPER)
    assert set(places(fleet)) == {(fleet.period, partition) for partition in range(4)}


def test_every_open_generation_is_shared(fleet):
    fleet.authority.rotate(at=fleet.clock.now + fleet.length)
    fleet.next_period()
    fleet.clock.now += fleet.length
    assert share(fleet, LOWER) == []
    (update,) = share(fleet, UPPER)
    assert [number for number, *_ in update.generations] == [1, 2] and len(fleet.chunks(fleet.period)) == 8


def test_a_worker_publishes_for_one_that_is_stuck(fleet, monkeypatch, caplog):
    worker = Worker(fleet.authority)
    worker._tick(False, LOWER), worker._tick(False, LOWER)
    assert len(fleet.chunks()) == 2
    monkeypatch.setattr(worker._take_over, "_deadline", 0)
    worker._tick(False, LOWER)
    assert len(fleet.chunks()) == 4 and "is overdue" in caplog.text
    fleet.clock.now += fleet.length
    worker._tick(False, LOWER)
    assert len(fleet.chunks(fleet.period)) == 2


def test_patience_grows_with_the_work_and_starts_again_with_each_period():
    waiting = TakeOver()
    waiting.saw(7, started=0, now=30)
    waiting.saw(7, started=50, now=50)
    assert not waiting.is_due(7, 59 + PATIENCE) and not waiting.is_due(8, 999)
    assert waiting.is_due(7, 61 + PATIENCE)
    waiting.saw(8, started=80, now=81)
    assert waiting.is_due(8, 82)
    waiting.saw(None, started=82, now=83)
    assert not waiting.is_due(9, 999)
