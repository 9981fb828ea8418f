"""What an administrator, or retention, does to a topic."""

import asyncio
import sqlite3
from contextlib import closing

from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, RecordsToDelete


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
