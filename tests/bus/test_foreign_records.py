"""What other teams' producers write: compressed batches, batches that unpack to too much, and transactions."""

import os
import time
from contextlib import closing

import pytest
from aiokafka.record.default_records import DefaultRecordBatchBuilder

from keytide.authority import Operator, watch
from keytide.bus.base import Content, values_of
from keytide.bus.blocking import BlockingBus
from keytide.bus.kafka.batches import read_batches
from keytide.bus.opening import open_bus
from keytide.schemas.topics import Topic
from keytide.sender import SigningKey
from tests.harness.admin import age_out
from tests.harness.fleet import collect, inbox
from tests.harness.platform import Platform
from tests.harness.processes import http_get, metric, wait_for

CODECS = ["gzip", "snappy", "lz4", "zstd"]
KEY = SigningKey(b"k" * 32)


@pytest.fixture
def platform(kafka):
    return Platform(kafka.url)


@pytest.fixture
def shared(make_fleet, kafka, platform):
    """A fleet whose topics keep whatever compression their producers choose."""
    fleet = make_fleet(bus=kafka.url, clock=time.time, partitions=1)
    fleet.authority.add_operator("ops", KEY.public)
    for topic in fleet.topics.all:
        platform.configure(topic.name, compression_type="producer")
    with Operator(fleet.params, kafka.url, KEY) as fleet.operator:
        yield fleet


def revoked(fleet):
    return [holder.name for holder in fleet.authority.holders() if holder.revoked_from is not None]


@pytest.mark.parametrize("codec", CODECS)
def test_every_reader_reads_every_compression(shared, platform, kafka, codec):
    device, _ = shared.enroll("a"), shared.enroll("b")
    shared.authority.revoke("b"), shared.authority.publish(), shared.send(b"mail", to="a")
    for topic in (shared.topics.updates, shared.topics.events, shared.topics.messages):
        values = shared.records(topic)
        platform.produce(topic.name, values * 20, compression_type=codec)
        age_out(kafka.url, topic, 0, len(values))
    assert [message.plaintext for message in inbox(device)] == [b"mail"] and device.status().junk == 0
    assert len(collect(watch(shared.params, kafka.url, follow=False))) == 1


@pytest.mark.parametrize("codec", range(1, 5), ids=CODECS)
def test_a_batch_over_the_bound_or_damaged_is_skipped_and_what_follows_is_read(codec, caplog):
    def batch(offset, value):
        builder = DefaultRecordBatchBuilder(2, codec, False, -1, -1, -1, 2**26)
        builder.append(0, 1000, b"key", value, [("header", b"")])
        return offset.to_bytes(8) + bytes(builder.build())[8:]

    damaged = batch(1, bytes(5000))[:61] + bytes(len(batch(1, bytes(5000))) - 61)
    data = batch(0, bytes(2**24 + 1)) + damaged + batch(2, bytes(2**23))
    found = [read_batches(f"topic-{codec}", data, offset, [])[0] for offset in range(3)]
    assert [record.content for record in found] == [Content.UNREADABLE, Content.UNREADABLE, Content.VALUE]
    assert found[2].value == bytes(2**23) and "skipped offsets 0 to 0" in caplog.text


def test_a_worker_takes_compressed_and_committed_commands_and_no_others(shared, platform, shell):
    for name in ("compressed", "aborted", "committed"):
        shared.enroll(name)
    topic, command = shared.topics.commands.name, shared.operator.revoke_command
    platform.produce(topic, [bytes(2**25)], compression_type="zstd", message_max_bytes=2**26)
    platform.produce(topic, [command("compressed")] * 3, compression_type="lz4")
    producer = platform.producer(transactional_id=topic)
    for name, end in (("aborted", producer.abort_transaction), ("committed", producer.commit_transaction)):
        producer.begin_transaction(), producer.produce(topic, command(name)), producer.flush(), end()
    worker = shell.start("serve", "--authority", "authority", "--listen", 0)
    wait_for(lambda: "committed" in revoked(shared))
    assert revoked(shared) == ["committed", "compressed"] and "skipped offsets 0 to 0" in worker.log
    wait_for(lambda: metric(worker, 'commands_refused_total{reason="malformed"}') == 1)
    wait_for(lambda: http_get(worker.url + "/readyz")[0] == 200 and not metric(worker, "oldest_command_age_seconds"))


def test_an_open_transaction_hides_what_follows_until_it_ends(platform, kafka):
    topic = Topic(f"open-{os.urandom(6).hex()}")
    with closing(BlockingBus(open_bus(kafka.url))) as bus:
        bus.run(bus.bus.prepare([topic]))
        producer = platform.producer(transactional_id=topic.name)
        producer.begin_transaction(), producer.produce(topic.name, b"aborted"), producer.flush()
        bus.append(topic, [(0, b"plain")])
        assert (bus.bounds(topic), bus.run(bus.bus.end(topic, 0))) == (range(0), 2)
        assert bus.run(bus.bus.read(topic, 0, 0)) == []
        producer.abort_transaction()
        wait_for(lambda: bus.bounds(topic) == range(3))
        assert values_of(bus.scan(topic, 0, range(3))) == [b"plain"]
