"""What every bus must do."""

import asyncio
import os
import socket
from contextlib import closing

import pytest

from keytide.bus.address import normalize
from keytide.bus.base import MissingTopicError, OutOfRangeError
from keytide.bus.blocking import BlockingBus
from keytide.bus.cursor import Cursor, read_on
from keytide.bus.newest_first import NewestFirst
from keytide.bus.opening import open_bus
from keytide.schemas import limits
from keytide.schemas.errors import InputError, UnavailableError
from keytide.schemas.topics import Topic
from tests.harness.admin import age_out, delete_topic
from tests.harness.servers import free_port


@pytest.fixture
def bus(bus_url):
    with closing(BlockingBus(open_bus(bus_url))) as bus:
        yield bus


@pytest.fixture
def topic(bus):
    topic = Topic(f"contract-{os.urandom(6).hex()}", partitions=2)
    bus.run(bus.bus.prepare([topic]))
    return topic


def put(bus, topic, numbers):
    bus.append(topic, [(0, b"%d" % number) for number in numbers])


def values(bus, topic, partition=0):
    return [record.value for record in bus.scan(topic, partition, bus.bounds(topic, partition))]


def drain(bus, scan):
    found = []
    while True:
        found += [int(record.value) for record in bus.run(scan.step(0))]
        if scan.caught_up:
            return found


def test_records_come_back_in_order_from_their_own_partition(bus, topic):
    bus.append(topic, [(0, b"a"), (1, b"b"), (0, b""), (0, b"c")], time=1_700_000_000.5)
    bus.run(bus.bus.prepare([topic]))
    assert (values(bus, topic), values(bus, topic, 1), bus.bounds(topic)) == ([b"a", b"", b"c"], [b"b"], range(3))
    (record,) = bus.run(bus.bus.read(topic, 0, 2))
    assert (record.offset, record.time, record.value) == (2, 1_700_000_000.5, b"c")


def test_the_largest_record_passes_and_a_larger_one_is_refused(bus, topic):
    largest = [os.urandom(limits.BUS_RECORD_SIZE) for _ in range(3)]
    bus.append(topic, [(0, value) for value in largest])
    with pytest.raises(InputError, match="1,000,000"):
        bus.append(topic, [(0, b"fits"), (0, largest[0] + b"x")])
    assert values(bus, topic) == largest


def test_a_waiting_read_gets_a_later_record_and_blocks_no_other(bus, topic):
    async def story():
        waiting = asyncio.create_task(bus.bus.read(topic, 0, 0, 30))
        await asyncio.sleep(0)
        assert await bus.bus.read(topic, 0, 0) == []
        assert not waiting.done()
        await bus.bus.append(topic, [(0, b"late")])
        return await waiting

    assert [record.value for record in bus.run(story())] == [b"late"]


def test_a_missing_topic_is_named_and_not_created(bus, topic):
    absent = Topic(topic.name + "-absent")
    for call in (lambda: put(bus, absent, [1]), lambda: bus.bounds(absent)):
        with pytest.raises(MissingTopicError, match=absent.name):
            call()


def test_offsets_outside_the_topic_are_out_of_range(bus, bus_url, topic):
    put(bus, topic, range(5))
    age_out(bus_url, topic, 0, 3)
    assert bus.bounds(topic) == range(3, 5)
    for offset in (2, 6):
        with pytest.raises(OutOfRangeError):
            bus.run(bus.bus.read(topic, 0, offset))


def test_newest_first_gives_the_end_first_and_then_every_record_once(bus, topic):
    put(bus, topic, range(1000))
    scan = NewestFirst(bus.bus, topic, 0, Cursor())
    first = [int(record.value) for record in bus.run(scan.step(0))]
    assert first[-1] == 999 and first[0] > 700
    put(bus, topic, range(1000, 1400))
    resumed = NewestFirst(bus.bus, topic, 0, Cursor.decode(scan.cursor.encode()))
    assert sorted(first + drain(bus, resumed)) == list(range(1400))


def test_newest_first_stops_when_its_reader_has_enough_and_can_go_on_later(bus, topic):
    put(bus, topic, range(1000))
    scan, seen = NewestFirst(bus.bus, topic, 0, Cursor(), has_enough=lambda: 990 in seen), []
    while not scan.caught_up:
        assert not scan.reached_end
        seen += [int(record.value) for record in bus.run(scan.step(0))]
    assert seen[0] == 999 and 970 < min(seen) <= 990
    resumed = NewestFirst(bus.bus, topic, 0, scan.cursor, has_enough=lambda: False)
    assert sorted(seen + drain(bus, resumed)) == list(range(1000))


@pytest.mark.parametrize("count", [2, 5, 9])
def test_readers_notice_a_topic_that_was_made_anew(bus, bus_url, topic, count):
    put(bus, topic, range(5))
    scan = NewestFirst(bus.bus, topic, 0, Cursor())
    assert drain(bus, scan) == list(range(5))
    cursor = scan.cursor
    delete_topic(bus_url, topic)
    bus.run(bus.bus.prepare([topic]))
    fresh = list(range(100, 101 + count))
    put(bus, topic, fresh)
    records, anew = bus.run(read_on(bus.bus, topic, cursor))
    assert anew and [int(record.value) for record in records] == fresh
    assert sorted(set(drain(bus, scan))) == fresh


def test_a_broker_that_refuses_is_named():
    url = f"kafka://127.0.0.1:{free_port()}"
    with closing(BlockingBus(open_bus(url))) as bus, pytest.raises(UnavailableError, match=url):
        put(bus, Topic("any"), [1])


def test_a_silent_broker_is_named_and_does_not_hide_a_live_one(kafka):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"kafka://127.0.0.1:{silent.getsockname()[1]}"
        with closing(BlockingBus(open_bus(url))) as bus, pytest.raises(UnavailableError, match=f"{url}: no answer"):
            bus.bounds(Topic("any"))
        with closing(BlockingBus(open_bus(f"{url},127.0.0.1:{kafka.port}"))) as bus:
            topic = Topic(f"two-{os.urandom(6).hex()}")
            bus.run(bus.bus.prepare([topic]))
            put(bus, topic, [1])
            assert values(bus, topic) == [b"1"]


@pytest.mark.parametrize(
    "url",
    ["127.0.0.1:9092", "amqp://x", "~\0", "kafka://", "kafka://u:hunter2@127.0.0.1", "kafka://127.0.0.1:99999", ""],
)
def test_a_bad_address_is_refused_without_its_password(url):
    with pytest.raises(InputError, match="kafka://host:port") as caught:
        normalize(url)
    assert "hunter2" not in str(caught.value)


def test_the_embedded_bus_drops_what_is_past_its_retention_whatever_its_writers_clocks_say(tmp_path, monkeypatch):
    topic = Topic("short", retention=60)
    with closing(BlockingBus(open_bus(tmp_path / "bus.db"))) as bus:
        bus.run(bus.bus.prepare([topic]))
        for number, now in enumerate((1000, 1050, 5, 10**9)):
            with monkeypatch.context() as patch:
                patch.setattr("time.time", lambda now=now: now)
                put(bus, topic, [number])
        assert len(values(bus, topic)) == 4
        bus.run(bus.bus.expire([topic], 1100, 1110))
        assert values(bus, topic) == [b"1", b"2", b"3"]
        bus.run(bus.bus.expire([topic], 1200, 1210))
        assert values(bus, topic) == []
