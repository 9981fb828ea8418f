"""Reads Kafka's record batches: committed records only, any compression, and within bounds.

Anyone who may write to a topic chooses these bytes. So no batch raises: one that cannot be read is passed over.
aiokafka's reader unpacks without a bound, and raises on a header that is not UTF-8.
"""

import logging
import struct
import time
from collections.abc import Callable, Iterable, Iterator

import cramjam

from keytide.bus.base import BusRecord, Content
from keytide.runtime.frozen import frozen
from keytide.schemas import limits

log = logging.getLogger("keytide.bus")

_HEADER = struct.Struct(">qiibIhiqqqhii")
_LENGTH_ENDS_AT = 12
_CODEC, _APPEND_TIME, _TRANSACTIONAL, _CONTROL = 0x07, 0x08, 0x10, 0x20
_XERIAL, _XERIAL_HEADER_SIZE = b"\x82SNAPPY\0", 16
_ENOUGH_BYTES, _ENOUGH_RECORDS = 4 * limits.MIB, 10_000
_LOG_EVERY = 60
_logged_at: dict[str, float] = {}


class _Unreadable(Exception):
    pass


@frozen
class _Batch:
    first_offset: int
    last_offset: int
    is_current_format: bool = False
    attributes: int = 0
    first_time_ms: int = 0
    last_time_ms: int = 0
    producer: int = -1
    count: int = 0
    body: bytes = b""

    def stand_in(self, content: Content) -> BusRecord:
        return BusRecord(self.last_offset, max(self.last_time_ms, 0) / 1000, b"", content)


def _batches(data: bytes) -> Iterator[_Batch]:
    start = 0
    while start + _LENGTH_ENDS_AT <= len(data):
        first, length = struct.unpack_from(">qI", data, start)
        end = start + _LENGTH_ENDS_AT + length
        if end > len(data):
            return  # A response may end in part of a batch.
        if end - start < _HEADER.size or data[start + 16] != 2:
            yield _Batch(first, first)
        else:
            *_, attributes, delta, first_ms, last_ms, producer, _, _, count = _HEADER.unpack_from(data, start)
            body = data[start + _HEADER.size : end]
            yield _Batch(first, first + delta, True, attributes, first_ms, last_ms, producer, count, body)
        start = end


def _unpack_stream(unpack_into: Callable[[bytes, bytearray], int], body: bytes) -> bytes:
    """The library stops at the buffer's end. Most batches fit a small one."""
    for size in (min(16 * len(body) + 4096, limits.BATCH_SIZE), limits.BATCH_SIZE):
        buffer = bytearray(size)
        try:
            return bytes(memoryview(buffer)[: unpack_into(body, buffer)])
        except cramjam.DecompressionError:
            continue
    raise _Unreadable(f"it is damaged, or unpacks to over {limits.BATCH_SIZE:,} bytes")


def _snappy_blocks(body: bytes) -> Iterator[bytes]:
    """Java's producer cuts the data into blocks, each after its length. Others send one block."""
    if not body.startswith(_XERIAL):
        yield body
        return
    start = _XERIAL_HEADER_SIZE
    while start < len(body):
        end = start + 4 + int.from_bytes(body[start : start + 4])
        yield body[start + 4 : end]
        start = end


def _unpack_snappy(body: bytes) -> bytes:
    try:
        if sum(map(cramjam.snappy.decompress_raw_len, _snappy_blocks(body))) > limits.BATCH_SIZE:
            raise _Unreadable(f"it unpacks to over {limits.BATCH_SIZE:,} bytes")
        return b"".join(bytes(cramjam.snappy.decompress_raw(block)) for block in _snappy_blocks(body))
    except cramjam.DecompressionError:
        raise _Unreadable("it is damaged") from None


def _unpacked(batch: _Batch) -> bytes:
    match batch.attributes & _CODEC:
        case 0:
            return batch.body
        case 1:
            return _unpack_stream(cramjam.gzip.decompress_into, batch.body)
        case 2:
            return _unpack_snappy(batch.body)
        case 3:
            return _unpack_stream(cramjam.lz4.decompress_into, batch.body)
        case 4:
            return _unpack_stream(cramjam.zstd.decompress_into, batch.body)
    raise _Unreadable("its compression is unknown")


def _varint(data: bytes, position: int) -> tuple[int, int]:
    """A zigzag-encoded integer, and the position after it."""
    value = 0
    for index, byte in enumerate(data[position : position + 10]):
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return (value >> 1) ^ -(value & 1), position + index + 1
    raise _Unreadable("it is damaged")


def _records(batch: _Batch) -> list[BusRecord]:
    """Keys and headers are passed over."""
    if not batch.is_current_format:
        raise _Unreadable("it is in a format from before Kafka 0.11")
    if batch.count > limits.BATCH_RECORDS:
        raise _Unreadable(f"it has over {limits.BATCH_RECORDS:,} records")
    data, position, previous, records = _unpacked(batch), 0, batch.first_offset - 1, []
    for _ in range(batch.count):
        length, position = _varint(data, position)
        end = position + length
        time_delta, position = _varint(data, position + 1)
        offset_delta, position = _varint(data, position)
        key_size, position = _varint(data, position)
        value_size, position = _varint(data, position + max(key_size, 0))
        offset, value_end = batch.first_offset + offset_delta, position + max(value_size, 0)
        if not value_end <= end <= len(data) or not previous < offset <= batch.last_offset:
            raise _Unreadable("it is damaged")
        time_ms = batch.last_time_ms if batch.attributes & _APPEND_TIME else batch.first_time_ms + time_delta
        records.append(BusRecord(offset, max(time_ms, 0) / 1000, data[position:value_end]))
        position, previous = end, offset
    if previous < batch.last_offset:  # Compaction has taken its last records away.
        records.append(batch.stand_in(Content.NOTHING))
    return records


def _records_or_stand_in(topic: str, batch: _Batch) -> list[BusRecord]:
    try:
        return _records(batch)
    except _Unreadable as reason:
        if time.monotonic() - _logged_at.get(topic, float("-inf")) > _LOG_EVERY:
            _logged_at[topic] = time.monotonic()
            log.warning("skipped offsets %d to %d of %s: %s", batch.first_offset, batch.last_offset, topic, reason)
        return [batch.stand_in(Content.UNREADABLE)]


def read_batches(topic: str, data: bytes, offset: int, aborted: Iterable[tuple[int, int]]) -> list[BusRecord]:
    """The records from `offset` on. `aborted` has the producer and first offset of each aborted transaction."""
    to_come = sorted(aborted, key=lambda transaction: transaction[1], reverse=True)
    aborting: set[int] = set()
    records: list[BusRecord] = []
    size = 0
    for batch in _batches(data):
        while to_come and to_come[-1][1] <= batch.last_offset:
            aborting.add(to_come.pop()[0])
        if batch.attributes & _CONTROL:
            aborting.discard(batch.producer)  # A producer has one transaction at a time, and this ends it.
            found = [batch.stand_in(Content.NOTHING)]
        elif batch.attributes & _TRANSACTIONAL and batch.producer in aborting:
            found = [batch.stand_in(Content.NOTHING)]
        else:
            found = _records_or_stand_in(topic, batch)
        records += [record for record in found if record.offset >= offset]
        size += sum(len(record.value) for record in found)
        is_costly = bool(found) and found[0].content is Content.UNREADABLE
        if records and (is_costly or size >= _ENOUGH_BYTES or len(records) >= _ENOUGH_RECORDS):
            break
    return records
