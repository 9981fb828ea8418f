"""Reads the tree of files, from a relay, a cache or a static host. No address in it names a leaf, but a handover's."""

import os
from bisect import bisect_right

from keytide.bus.base import Unknown
from keytide.bus.http.client import HttpClient
from keytide.bus.rotation.feed import Signs
from keytide.bus.rotation.handovers import NOT_FINISHED
from keytide.network.settings import Access
from keytide.reporting.errors import InputError, UnavailableError, VersionError
from keytide.schemas import limits, site
from keytide.schemas.codec import armor
from keytide.schemas.codec.records import kind_of
from keytide.schemas.handover import Handover, Kind
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import Lineage, named_by
from keytide.schemas.rotation.links import Link, Retirement
from keytide.storage.files import TEXT_FILE_SIZE

Series = tuple[bytes, ...] | Unknown | None


class NoHeadError(UnavailableError):
    """The server answers, but not with a head. It may be a login page."""


class NoTreeError(NoHeadError):
    """The server says that it has no head. A relay of the first release is such a one."""


class CutOffError(UnavailableError):
    """The relay has lost the bus, and says that it can still serve by leaf."""


def _first_leaf(index: bytes, leaf: int) -> int | None:
    """Of the chunk that spans the leaf."""
    try:
        first_leaves = site.decode_index(index)
    except InputError:
        return None
    position = bisect_right(first_leaves, leaf)
    return first_leaves[position - 1] if position else None


class SiteClient(HttpClient):
    def __init__(self, url: str, authority_id: str, access: Access) -> None:
        super().__init__(url, access)
        self._authority_id = authority_id
        self._records: list[bytes] = []
        self._records_for: tuple[int, frozenset[str]] | None = None
        self._is_live = False
        self.last_head: site.Head | None = None

    async def head(self, path: str = site.HEAD) -> site.Head:
        answer = await self.request(path, limits.MIB)
        if answer.status == 503 and site.HAS_A_CACHE.encode() in answer.body:
            raise CutOffError(str(self.refusal(answer)))
        if answer.status != 200 and not answer.is_missing:
            raise self.refusal(answer)
        try:
            head = site.Head.decode(b"" if answer.is_missing else answer.body)
        except VersionError:
            raise
        except InputError:
            said = answer.reason if answer.status != 200 or answer.is_page else "something else"
            if answer.status == 403:
                said += "; if it is a site, its files may not be readable by the web server"
            raise (NoTreeError if answer.status in (404, 410) else NoHeadError)(
                f"{self.url} offers no {site.HEAD} (it answered {said}): it is no relay or site, or one of the first "
                "release, which only serves updates and knows of no rotation"
            ) from None
        if head.authority != self._authority_id:
            raise UnavailableError(f"{self.url} is a relay or a site of another authority")
        self.last_head = head
        return head

    async def chunk(self, parameters: Parameters, period: int, leaf: int) -> bytes | None:
        """None while one of its files is missing, as during a copy."""
        path = site.index_path(parameters.generation_id, period, parameters.layout.partition_of(leaf))
        if (first_leaf := _first_leaf(await self.get(path, TEXT_FILE_SIZE) or b"", leaf)) is None:
            return None
        return await self.get(site.chunk_path(parameters.generation_id, period, first_leaf), limits.CHUNK_SIZE)

    async def _series(self, path: str, periods: range, limit: int = limits.SERIES_SIZE) -> Series:
        """None if the host has no such thing. A static one may answer anything for a path that it does not know."""
        try:
            answer = await self.request(path, limit)
            if answer.status >= 500 or answer.status == 408:
                return Unknown(answer.reason)
            items = site.Series.decode(answer.body).items if answer.status == 200 else ()
        except UnavailableError as error:
            return Unknown(str(error))
        except InputError:
            return None
        return items if len(items) == len(periods) else None

    async def chunks(self, parameters: Parameters, periods: range, leaf: int) -> Series:
        """The latest of their first leaves lies in each of them, and tells the host no more than they would."""
        name, partition = parameters.generation_id, parameters.layout.partition_of(leaf)
        indexes = await self._series(site.indexes_path(name, periods, partition), periods)
        if not isinstance(indexes, tuple):
            return indexes
        first_leaves = [first for index in indexes if (first := _first_leaf(index, leaf)) is not None]
        if len(first_leaves) < len(periods):
            return None
        return await self._series(site.chunks_path(name, periods, max(first_leaves)), periods)

    async def nodes(self, parameters: Parameters, periods: range, node: int) -> Series:
        """The host learns that the leaf is below this node."""
        path = site.node_path(parameters.generation_id, periods, node)
        return await self._series(path, periods, limits.KIB * (len(periods) + 1))

    async def records(self) -> list[bytes]:
        """By the relay's own word where it gives that, since a cache may have kept a head from before a rotation."""
        try:
            head, self._is_live = await self.head(site.live_head_path(self._authority_id, os.urandom(8).hex())), True
        except NoHeadError:
            head, self._is_live = await self.head(), False
        return await self.records_of(head)

    async def records_of(self, head: site.Head) -> list[bytes]:
        """The links and retirements that the head stands for."""
        stamp = (head.lineage, frozenset(head.periods))
        if stamp != self._records_for:
            self._records = await self._fetch_records(head) if head.lineage else []
            self._records_for = stamp
        return self._records

    async def _fetch_records(self, head: site.Head) -> list[bytes]:
        text = await self.get(site.PARAMS, TEXT_FILE_SIZE)
        if text is None:
            raise UnavailableError(f"{self.url} has rotated, by its head, but does not give {site.PARAMS}")
        try:
            blocks = armor.unwrap_all(text)
        except InputError as error:
            raise UnavailableError(f"{self.url}/{site.PARAMS}: {error}") from None
        records = [data for _, data in blocks if kind_of(data) in (Link.KIND, Retirement.KIND)]
        named = {fingerprint[:8].hex() for fingerprint in named_by(records)}
        if len(records) < head.lineage or not named.issuperset(head.periods):
            raise UnavailableError(f"{self.url}/{site.PARAMS} is older than its head; try again")
        return records

    async def for_leaf(self, kind: Kind, new: Parameters, old_leaf: int) -> bytes | Unknown | None:
        # Not asked for before the head offers it, or the 404 could stick in a cache.
        if kind is Handover and (self.last_head is None or new.generation_id not in self.last_head.handovers):
            return NOT_FINISHED
        path = site.handover_path(new.generation_id, old_leaf, kind.KIND)
        answer = await self.request(path, limits.BUS_RECORD_SIZE)
        if answer.status in (404, 410):
            return None
        if answer.status != 200 or answer.is_page:
            # Some hosts say this of a file that they lack. Others say it of one that they keep back.
            return Unknown(f"{self.url} answered {answer.reason}")
        return answer.body

    async def signs(self, lineage: Lineage) -> Signs:
        """As of the last head. That is not signed, so its word may only put a message off."""
        offered, begun = self.last_head.periods if self.last_head else {}, list[int]()
        starts = [each.first_period for each in lineage.generations]
        for parameters in (each.parameters for each in lineage.generations):
            for run in offered.get(parameters.generation_id, ()):
                ends = [run[-1], *(start - 1 for start in starts if start - 1 in run)]
                begun += [period for period in ends if lineage.tells_the_time(parameters.fingerprint, period)]
        return Signs(max(begun, default=None), may_be_old=not self._is_live)
