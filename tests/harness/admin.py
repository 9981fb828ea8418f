"""What an administrator, or retention, does to a topic or a registry."""

import asyncio
import sqlite3
from contextlib import closing

from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, RecordsToDelete
from aiokafka.conn import create_conn
from aiokafka.protocol.produce import ProduceRequest
from aiokafka.record.default_records import DefaultRecordBatchBuilder
from aiokafka.record.util import calc_crc32c

from keytide.authority.journal.replaying import replay
from keytide.authority.registry.contract import Writes
from keytide.authority.rules import first_head
from keytide.bus.address import brokers


def roll_back(authority, revision):
    """As if an old copy of the registry's files had been put back."""
    ledger = authority.ledger
    entries = [entry for *_, entry in ledger.entries(0, revision)]
    assert ledger.registry.commit(ledger.registry.head(), Writes(first_head(authority.parameters), reset=True))
    replay(ledger, entries)


def with_admin(url, action):
    async def run():
        admin = AIOKafkaAdminClient(bootstrap_servers=url.removeprefix("kafka://"))
        await admin.start()
        try:
            return await action(admin)
        finally:
            await admin.close()

    return asyncio.run(run())


def _sql(path, *statements):
    with closing(sqlite3.connect(path, timeout=30)) as connection, connection:
        for statement in statements:
            connection.execute(statement)


def delete_topic(url, topic):
    async def delete(admin):
        await admin.delete_topics([topic.name])
        while topic.name in await admin.list_topics():
            await asyncio.sleep(0.05)

    if url.startswith("kafka://"):
        return with_admin(url, delete)
    rows = f"FROM partitions WHERE topic = '{topic.name}'"
    _sql(url, f"DELETE FROM records WHERE partition IN (SELECT id {rows})", f"DELETE {rows}")


def age_out(url, topic, partition, before):
    if url.startswith("kafka://"):
        return with_admin(
            url, lambda admin: admin.delete_records({TopicPartition(topic.name, partition): RecordsToDelete(before)})
        )
    row = f"WHERE topic = '{topic.name}' AND number = {partition}"
    _sql(
        url,
        f"DELETE FROM records WHERE offset < {before} AND partition IN (SELECT id FROM partitions {row})",
        f"UPDATE partitions SET first = {before} {row}",
    )


def put_odd_records(url, topic):
    """Junk that our own producer cannot write: no value, compression, and a header whose key is not UTF-8."""

    def batch(value, compression=0, headers=()):
        builder = DefaultRecordBatchBuilder(2, compression, False, -1, -1, -1, 2**22)
        builder.append(0, None, None, value, list(headers))
        data = bytes(builder.build()).replace(b"header", b"\xff" * 6)
        return data[:17] + calc_crc32c(data[21:]).to_bytes(4) + data[21:]

    async def run():
        connection = await create_conn(*brokers(url)[0])
        for data in (batch(None), batch(bytes(500_000), 1), batch(b"junk", headers=[("header", b"")])):
            response = await connection.send(ProduceRequest(None, 1, 10_000, [(topic.name, [(0, data)])]))
            assert response.topics[0][1][0][1] == 0
        connection.close()

    asyncio.run(run())
