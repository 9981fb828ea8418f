"""Keeps aiokafka's consumer, which Faust uses to join a group, from two things that it has no setting against.

It would let a metadata request create a topic. And it would fetch records, which a member has no use for, and stop
for good at one that it cannot read. Both changes apply only to the topics that are named here, so the consumers of
a program that Keytide runs in are left as they are.
"""

from collections.abc import Iterable
from typing import Any

from aiokafka import client
from aiokafka.consumer.fetcher import Fetcher
from aiokafka.protocol.metadata import MetadataRequest

_ours: set[str] = set()
_plan_requests = Fetcher._get_actions_per_node


def _metadata_request(topics: list[str] | None = None) -> Any:
    return MetadataRequest(topics, allow_auto_topic_creation=_ours.isdisjoint(topics or ()))


def _plan_no_fetches(self: Any, assignment: Any) -> Any:
    fetches, *others = _plan_requests(self, assignment)
    is_ours = any(place.topic in _ours for place in assignment.tps)
    return ([] if is_ours else fetches), *others


def only_join(topics: Iterable[str]) -> None:
    _ours.update(topics)
    client.__dict__["MetadataRequest"] = _metadata_request
    Fetcher._get_actions_per_node = _plan_no_fetches
