"""A cluster of three, with quotas, leader moves and a broker down. Its brokers would create topics on request."""

import asyncio
import os
import re
import threading
import time

import pytest

from keytide.schemas.errors import UnavailableError
from tests.harness.fleet import inbox
from tests.harness.platform import Platform
from tests.harness.processes import wait_for
from tests.harness.servers import KafkaCluster

pytestmark = pytest.mark.xdist_group("three brokers")


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with KafkaCluster(tmp_path_factory.mktemp("cluster"), lambda _: "auto.create.topics.enable=true\n") as cluster:
        cluster.platform = Platform(cluster.url)
        yield cluster


def test_a_quota_slows_a_reader_and_hides_nothing(make_fleet, cluster, caplog):
    fleet = make_fleet(bus=cluster.url)
    device = fleet.enroll("a")
    fleet.authority.publish()
    sent = fleet.send(*(os.urandom(60_000) for _ in range(12)), to="a")
    cluster.platform.set_quota("consumer_byte_rate", 50_000)
    try:
        assert [message.id for message in inbox(device)] == sent and "over its quota" in caplog.text
    finally:
        cluster.platform.set_quota("consumer_byte_rate", None)


def test_a_reader_that_is_told_to_wait_for_hours_goes_on_once_the_quota_is_lifted(
    make_fleet, cluster, caplog, monkeypatch
):
    monkeypatch.setattr("keytide.bus.kafka.cluster._LONGEST_WAIT", 2)
    monkeypatch.setattr("keytide.bus.kafka.cluster.Link._said_at", float("-inf"))
    fleet = make_fleet(bus=cluster.url)
    device = fleet.enroll("a")
    fleet.authority.publish()
    device.sync()
    sent, received = fleet.send(*(os.urandom(60_000) for _ in range(12)), to="a"), []
    reader = threading.Thread(target=lambda: received.extend(inbox(device)), daemon=True)
    cluster.platform.set_quota("consumer_byte_rate", 10)
    try:
        reader.start()
        wait_for(lambda: re.search(r"asks it to wait \d{3,} s", caplog.text))
    finally:
        cluster.platform.set_quota("consumer_byte_rate", None)
    wait_for(lambda: not reader.is_alive())
    assert [message.id for message in received] == sent


def test_no_request_of_ours_or_of_fausts_makes_the_broker_create_a_topic(make_fleet, cluster, shell):
    fleet = make_fleet(bus=cluster.url)
    fleet.bus_url = f"{cluster.url}/absent."
    with pytest.raises(UnavailableError, match="no topic"):
        fleet.send(b"x", to="a")
    program = f"""
import asyncio, aiokafka
from keytide.bus.kafka.group_members import only_join
async def main():
    only_join(["absent.ours"])
    for topic in ("absent.ours", "theirs"):
        client = aiokafka.AIOKafkaClient(bootstrap_servers="{cluster.url.removeprefix("kafka://")}")
        await client.bootstrap()
        await client.add_topic(topic)
        await client.close()
asyncio.run(main())
"""
    shell.program("python", "-c", program)
    wait_for(lambda: "theirs" in cluster.platform.topics())
    assert not [name for name in cluster.platform.topics() if name.startswith("absent.")]


def test_a_broker_dies_and_no_one_fails_or_settles_for_less(make_fleet, cluster):
    first = cluster.brokers[0]
    fleet = make_fleet(bus=first.url, clock=time.time, partitions=3)
    device = fleet.enroll("a")
    fleet.authority.publish()

    async def send_through_it_all():
        async with fleet.sender.outbox(first.url) as outbox:
            sent = [await outbox.send(b"before", to="a")]
            cluster.platform.move_leaders()
            sent.append(await outbox.send(b"after a move", to="a"))
            first.kill()
            return [*sent, await outbox.send(b"after the only given broker died", to="a")]

    sent = asyncio.run(send_through_it_all())
    assert fleet.authority.publish(fleet.period)
    device.use_bus(cluster.url)
    assert [message.id for message in inbox(device)] == sent
    journal = make_fleet(bus=cluster.url).topics.journal.name
    platform = Platform(cluster.brokers[1].url)
    assert len(platform.topics()[journal].partitions[0].replicas) == 3
    assert platform.settings(journal)["min.insync.replicas"] == "2"
