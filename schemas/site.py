"""Updates as a tree of files, for a relay, a cache or a static host.

The head and the indexes are not signed. A chunk states its own period and range, so a lie only withholds.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.codec.records import Record
from keytide.storage.versions import VERSION, check_version

PARAMS, HEAD = "params.pub", "head.json"
UPDATES, HANDOVERS, SECRETS = "updates", "handovers", "secrets"
HAS_A_CACHE = "its shared cache serves by leaf"
"""In a relay's 503 for the head, when it can go on without the bus."""
_MOST_RUNS = 2000


def index_path(generation_id: str, period: int, partition: int) -> str:
    return f"{UPDATES}/{generation_id}/{period}/{partition}.json"


def chunk_path(generation_id: str, period: int, first_leaf: int) -> str:
    return f"{UPDATES}/{generation_id}/{period}/{first_leaf}.chunk"


def _span(periods: range) -> str:
    return f"{periods[0]}-{periods[-1]}"


def node_path(generation_id: str, periods: range, node: int) -> str:
    """A site can have this for one period, and a relay for several too."""
    return f"{UPDATES}/{generation_id}/{_span(periods) if len(periods) > 1 else periods[0]}/{node}.node"


def indexes_path(generation_id: str, periods: range, partition: int) -> str:
    return f"{UPDATES}/{generation_id}/{_span(periods)}/{partition}.indexes"


def chunks_path(generation_id: str, periods: range, leaf: int) -> str:
    return f"{UPDATES}/{generation_id}/{_span(periods)}/{leaf}.chunks"


def handover_path(generation_id: str, old_leaf: int, kind: str = "handover") -> str:
    return f"{HANDOVERS}/{generation_id}/{old_leaf}.{kind}"


def secret_path(tag: bytes) -> str:
    return f"{SECRETS}/{tag.hex()}.secret"


def live_head_path(authority_id: str, nonce: str) -> str:
    """A relay's head as it is now. With a fresh nonce of 16 hex digits, no cache has it. A static host has none."""
    return f"v1/{authority_id}/{nonce}/head"


def _encode(**fields: object) -> bytes:
    return json.dumps({"version": VERSION, **fields}, separators=(",", ":")).encode() + b"\n"


def _decode(data: bytes, what: str) -> Any:
    try:
        document = json.loads(data)
        version = _number(document["version"])
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"it is not {what}") from None
    check_version(version, "site")
    return document


def _number(value: object) -> int:
    if type(value) is not int or not 0 <= value <= limits.LAST_SECOND:
        raise ValueError
    return value


@dataclass(frozen=True)
class Head:
    authority: str
    periods: Mapping[str, Sequence[range]]
    """By the generation's id, those whose files can all be read."""
    lineage: int = 0
    """How many links and retirements the parameters' file has, so that it is fetched only when that changes."""
    handovers: tuple[str, ...] = ()
    """The ids of the generations whose handovers can all be read."""

    def encode(self) -> bytes:
        periods = {name: [[run[0], run[-1]] for run in runs[-_MOST_RUNS:]] for name, runs in self.periods.items()}
        return _encode(authority=self.authority, periods=periods, lineage=self.lineage, handovers=self.handovers)

    @classmethod
    def decode(cls, data: bytes) -> Self:
        head = _decode(data, "a head")
        try:
            periods = {
                name: [range(_number(first), _number(last) + 1) for first, last in sorted(runs) if first <= last]
                for name, runs in head["periods"].items()
            }
            return cls(str(head["authority"]), periods, _number(head["lineage"]), tuple(map(str, head["handovers"])))
        except (ValueError, TypeError, KeyError, AttributeError):
            raise InputError("it is not a head") from None


def encode_index(first_leaves: Sequence[int]) -> bytes:
    return _encode(first_leaves=list(first_leaves))


def decode_index(data: bytes) -> list[int]:
    index = _decode(data, "an index")
    try:
        return sorted(map(_number, index["first_leaves"]))
    except (ValueError, TypeError, KeyError):
        raise InputError("it is not an index") from None


@dataclass(frozen=True, repr=False)
class Series(Record):
    """An index, a chunk or a node's vector for each of several periods, oldest first. It is not signed."""

    KIND = "series"
    MAX_SIZE = limits.SERIES_SIZE

    items: tuple[bytes, ...]
    """One is empty where the node is not in that period's cover."""
