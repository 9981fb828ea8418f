"""Creates topics, as far as the cluster allows, and reads how they are set up."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from aiokafka import errors
from aiokafka.protocol.admin import CreatePartitionsRequest, CreateTopicsRequest, DescribeConfigsRequest

from keytide.bus.base import DeniedError, TopicState
from keytide.bus.kafka.cluster import TIMEOUT, Cluster, Link, allow_more, raise_for
from keytide.bus.topic_settings import REPLICAS, wanted_settings
from keytide.reporting.errors import UnavailableError
from keytide.reporting.text import counted
from keytide.runtime.frozen import frozen
from keytide.schemas.topics import Topic

log = logging.getLogger("keytide.bus")

_TOPIC_RESOURCE = 2
_MISSING, _DENIED = errors.UnknownTopicOrPartitionError.errno, errors.TopicAuthorizationFailedError.errno
_NOT_ALLOWED = (_DENIED, errors.ClusterAuthorizationFailedError.errno, errors.PolicyViolationError.errno)
_BAD_SETTING = (errors.InvalidConfigurationError.errno, errors.PolicyViolationError.errno)


@frozen
class _Order:
    name: str
    partitions: int
    replicas: int
    settings: Mapping[str, str]

    def without(self, *names: str) -> "_Order":
        return replace(self, settings={name: value for name, value in self.settings.items() if name not in names})


@frozen
class _Answer:
    code: int
    text: str


class Admin:
    def __init__(self, cluster: Cluster, link: Link, url: str) -> None:
        self._cluster, self._link, self._url = cluster, link, url
        self._said: set[str] = set()

    def _say_once(self, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.warning("%s", text)

    async def _brokers(self) -> tuple[int, int]:
        """How many are up, and how many there are. One that is down still shows as a replica of other topics."""
        metadata = await self._cluster.metadata(self._link, None)
        up = {row[0] for row in metadata.brokers}
        replicas = {broker for *_, partitions in metadata.topics for row in partitions for broker in row[3]}
        return len(up), len(up | replicas)

    async def _ask(self, order: _Order, *, only_check: bool = False) -> _Answer:
        row: Any = (order.name, order.partitions, order.replicas, [], list(order.settings.items()))
        response = await self._link.send(CreateTopicsRequest([row], TIMEOUT * 800, only_check))
        _, code, text = response.topic_errors[0]
        code = 0 if code == errors.TopicAlreadyExistsError.errno else code
        return _Answer(code, text or errors.for_code(code).message)

    async def _fewer_replicas(self, topic: Topic, asked: int, refusal: _Answer) -> int:
        up, known = await self._brokers()
        if topic.replicas is not None or known > up or up >= asked:
            raise UnavailableError(
                f"{self._url} cannot give a topic {asked} replicas now ({refusal.text}); bring "
                "its brokers back, or settle for fewer with --replicas N (in authority.toml: replicas = N)",
                public="Kafka cannot give a topic enough replicas",
            )
        self._say_once(f"this cluster has only {counted(up, 'broker')}, so the topics get {counted(up, 'replica')}")
        return up

    async def _refused_setting(self, order: _Order, refusal: _Answer) -> str | None:
        """The one that the broker names, or else one without which it would agree."""
        for name in order.settings:
            if name in refusal.text:
                return name
        for name in order.settings:
            if (await self._ask(order.without(name), only_check=True)).code not in _BAD_SETTING:
                return name
        return None

    async def _create(self, name: str, topic: Topic) -> None:
        # Three are asked for however many are up: a cluster places replicas on a broker that is down, too.
        replicas, left_out = topic.replicas or REPLICAS, list[str]()
        while True:
            order = _Order(name, topic.partitions, replicas, wanted_settings(topic, replicas)).without(*left_out)
            answer = await self._ask(order)
            if answer.code == errors.InvalidReplicationFactorError.errno:
                replicas = await self._fewer_replicas(topic, replicas, answer)
            elif answer.code in _BAD_SETTING and (refused := await self._refused_setting(order, answer)):
                self._say_once(
                    f"the cluster refuses {refused}={order.settings[refused]}, so it is left out ({answer.text})"
                )
                left_out.append(refused)
            else:
                break
        if answer.code in (*_NOT_ALLOWED, *_BAD_SETTING):
            raise DeniedError(
                f"{self._url} does not let this user create {name} ({answer.text}); "
                "`keytide topics` prints what to ask for",
                public="a topic is missing, and Kafka does not let this user create it",
            )
        raise_for(answer.code, answer.text)

    async def create_missing(self, topics: Mapping[str, Topic]) -> None:
        """Returns once each has its leaders."""
        asked: set[str] = set()
        while True:
            metadata, is_ready = await self._cluster.metadata(self._link, list(topics)), True
            for code, name, *_, partitions in metadata.topics:
                if code in (_MISSING, _DENIED) and name not in asked:
                    asked.add(name)
                    await self._create(name, topics[name])
                    allow_more(1)
                elif code not in (_MISSING, errors.LeaderNotAvailableError.errno):
                    raise_for(code)
                    self._check_partitions(name, topics[name], len(partitions))
                is_ready = is_ready and not code
            if is_ready:
                return
            await asyncio.sleep(0.05)

    async def widen(self, name: str, partitions: int) -> None:
        asked = False
        while 0 < len((await self._cluster.metadata(self._link, [name])).topics[0][-1]) < partitions:
            if not asked:
                wanted: Any = [(name, (partitions, None))]
                response = await self._link.send(CreatePartitionsRequest(wanted, TIMEOUT * 800, False))
                _, code, text = response.topic_errors[0]
                if code in _NOT_ALLOWED:
                    raise DeniedError(
                        f"{self._url} does not let this user add partitions; ask for {partitions} on {name}"
                    )
                raise_for(code, text)
                asked = True
            await asyncio.sleep(0.05)

    def _check_partitions(self, name: str, topic: Topic, found: int) -> None:
        if found < topic.partitions:
            raise UnavailableError(
                f"{name} on {self._url} has {found} partitions and needs {topic.partitions}; "
                "add the others, or delete the topic",
                public="a topic has too few partitions",
            )

    async def describe(self, names: list[str]) -> list[TopicState]:
        metadata = await self._cluster.metadata(self._link, names)
        response = await self._link.send(DescribeConfigsRequest([(_TOPIC_RESOURCE, name, None) for name in names]))
        settings = {
            name: {key: value or "" for key, value, *_ in entries}
            for code, _, _, name, entries in response.resources
            if not code
        }
        placed = {broker for *_, partitions in metadata.topics for row in partitions for broker in row[3]}
        brokers, states = len(placed | {row[0] for row in metadata.brokers}), {}
        for code, name, *_, partitions in metadata.topics:
            raise_for(0 if code in (_MISSING, _DENIED) else code)
            replicas = min((len(row[3]) for row in partitions), default=None)
            count = None if code == _DENIED else len(partitions)
            states[name] = TopicState(name, count, replicas, brokers, settings.get(name))
        return [states[name] for name in names]
