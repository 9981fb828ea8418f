"""What another team does with its cluster: its own producers, quotas, settings and leader moves."""

from aiokafka.conn import create_conn
from aiokafka.protocol.admin import AlterPartitionReassignmentsRequest
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Boolean, Float64, Int16, Int32, Schema, String
from confluent_kafka import Consumer, ElectionType, KafkaException, Producer
from confluent_kafka.admin import AdminClient, AlterConfigOpType, ConfigEntry, ConfigResource, NewPartitions

from keytide.bus.address import brokers
from keytide.runtime.loops import run_blocking

_TEXT = String("utf-8")
_ENTITY = Array(("type", _TEXT), ("name", _TEXT))


def _options(url):
    return {"bootstrap.servers": ",".join(f"{host}:{port}" for host, port in brokers(url)), "log_level": 0}


class Platform:
    def __init__(self, url):
        self._url = url
        self.admin = AdminClient(_options(url))

    def producer(self, **settings):
        options = {key.replace("_", "."): value for key, value in settings.items()}
        producer = Producer(_options(self._url) | options)
        if "transactional_id" in settings:
            producer.init_transactions(30)
        return producer

    def consumer(self, **settings):
        return Consumer(_options(self._url) | {key.replace("_", "."): value for key, value in settings.items()})

    def produce(self, topic, values, **settings):
        producer, faults = self.producer(linger_ms=200, **settings), []
        for value in values:
            producer.produce(topic, value, partition=0, on_delivery=lambda fault, _: faults.append(fault))
        assert producer.flush(30) == 0 and faults == [None] * len(values), faults

    def configure(self, topic, **settings):
        changes = [
            ConfigEntry(key.replace("_", "."), str(value), incremental_operation=AlterConfigOpType.SET)
            for key, value in settings.items()
        ]
        resource = ConfigResource("topic", topic, incremental_configs=changes)
        self.admin.incremental_alter_configs([resource])[resource].result()

    def settings(self, topic):
        (found,) = self.admin.describe_configs([ConfigResource("topic", topic)]).values()
        return {name: entry.value for name, entry in found.result().items()}

    def add_partitions(self, topic, count):
        self.admin.create_partitions([NewPartitions(topic, count)])[topic].result()

    def topics(self):
        return self.admin.list_topics(timeout=30).topics

    def _send(self, request):
        async def run():
            *_, broker = self.admin.list_topics(timeout=30).brokers.values()
            connection = await create_conn(broker.host, broker.port)
            try:
                return await connection.send(request)
            finally:
                connection.close()

        return run_blocking(run())

    def set_quota(self, name, rate):
        """For Keytide's client id. None takes it away."""
        assert self._send(_AlterQuotas(name, rate)).entries[0][0] == 0

    def move_leaders(self):
        """Gives each partition to the next of its replicas."""
        moves = [
            (
                name,
                [(number, [*part.replicas[1:], part.replicas[0]], {}) for number, part in topic.partitions.items()],
                {},
            )
            for name, topic in self.topics().items()
        ]
        self._send(AlterPartitionReassignmentsRequest(10_000, moves, {}))
        try:
            self.admin.elect_leaders(ElectionType.PREFERRED).result()
        except KafkaException as error:
            print(f"not every leader moved: {error}")


# Neither client library has this request.
class _QuotasAltered(Response):
    API_KEY, API_VERSION = 49, 0
    SCHEMA = Schema(("throttle", Int32), ("entries", Array(("code", Int16), ("text", _TEXT), ("entity", _ENTITY))))


class _AlterQuotasV0(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = 49, 0, _QuotasAltered
    SCHEMA = Schema(
        (
            "entries",
            Array(("entity", _ENTITY), ("changes", Array(("key", _TEXT), ("value", Float64), ("remove", Boolean)))),
        ),
        ("validate_only", Boolean),
    )


class _AlterQuotas(Request[_AlterQuotasV0]):
    API_KEY = 49

    def __init__(self, name, rate):
        self._entries = [([("client-id", "keytide")], [(name, float(rate or 0), rate is None)])]

    def build(self, request_struct_class):
        return request_struct_class(self._entries, False)
