"""Keeps one malformed record from stopping an aiokafka consumer for good.

A broker lets any bytes pass as a header's key, and aiokafka raises on one that is not UTF-8, at the
same offset after every restart. Anyone who can write to a topic could so silence a Faust agent.
aiokafka has no setting for this, so its fetcher is given a reader that turns such a batch into one
empty record.
"""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

from aiokafka.consumer import fetcher
from aiokafka.record.memory_records import MemoryRecords


class _Batch:
    def __init__(self, batch: Any) -> None:
        self._batch = batch

    def __getattr__(self, name: str) -> Any:
        return getattr(self._batch, name)

    def __iter__(self) -> Iterator[Any]:
        try:
            return iter(list(self._batch))
        except UnicodeDecodeError:
            empty: dict[str, Any] = {"key": None, "value": b"", "headers": [], "checksum": None}
            return iter([SimpleNamespace(offset=self._batch.next_offset - 1, timestamp=0, timestamp_type=0, **empty)])


class TolerantRecords:
    def __init__(self, data: bytes) -> None:
        self._records = MemoryRecords(data)
        self.has_next, self.size_in_bytes = self._records.has_next, self._records.size_in_bytes

    def next_batch(self) -> _Batch:
        return _Batch(self._records.next_batch())


def use_in_consumers() -> None:
    fetcher.MemoryRecords = TolerantRecords
