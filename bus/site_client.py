"""Reads the tree of files, from a relay, a cache or a static host. No address in it names a leaf, but a handover's."""

from bisect import bisect_right

from keytide.bus.http_client import HttpClient
from keytide.network.settings import Access
from keytide.reporting.errors import InputError, UnavailableError, VersionError
from keytide.schemas import armor, limits, site
from keytide.schemas.links import Link, Retirement
from keytide.schemas.parameters import Parameters
from keytide.schemas.records import kind_of
from keytide.storage.files import TEXT_FILE_SIZE


class SiteClient(HttpClient):
    def __init__(self, url: str, authority_id: str, access: Access) -> None:
        super().__init__(url, access)
        self._authority_id = authority_id
        self._records: list[bytes] = []
        self.last_head: site.Head | None = None

    async def head(self) -> site.Head | None:
        """None where the server has no tree to offer, as a relay of the first release has not."""
        answer = await self.request(site.HEAD, limits.MIB)
        if answer.is_missing or answer.status == 503:
            return None
        if answer.status != 200:
            raise self.refusal(answer)
        try:
            head = site.Head.decode(answer.body)
        except VersionError:
            raise
        except InputError:
            return None
        if head.authority != self._authority_id:
            raise UnavailableError(f"{self.url} is a relay or a site of another authority")
        self.last_head = head
        return head

    async def chunk(self, parameters: Parameters, period: int, leaf: int) -> bytes | None:
        """None while one of its files is missing, as during a copy."""
        path = site.index_path(parameters.generation_id, period, parameters.layout.partition_of(leaf))
        try:
            first_leaves = site.decode_index(await self.get(path, TEXT_FILE_SIZE) or b"")
        except InputError:
            return None
        position = bisect_right(first_leaves, leaf)
        if not position:
            return None
        path = site.chunk_path(parameters.generation_id, period, first_leaves[position - 1])
        return await self.get(path, limits.CHUNK_SIZE)

    async def records(self, *, use_last_head: bool = False) -> list[bytes]:
        """The links and retirements on offer."""
        head = self.last_head if use_last_head else await self.head()
        if head and head.lineage != len(self._records):
            try:
                blocks = armor.unwrap_all(await self.get(site.PARAMS, TEXT_FILE_SIZE) or b"")
            except InputError as error:
                raise UnavailableError(f"{self.url}/{site.PARAMS}: {error}") from None
            self._records = [data for _, data in blocks if kind_of(data) in (Link.KIND, Retirement.KIND)]
            if len(self._records) < head.lineage:
                raise UnavailableError(f"{self.url}/{site.PARAMS} is older than its head; try again")
        return self._records

    async def handovers(self, new: Parameters, old_leaf: int) -> list[bytes]:
        # Not asked for before the head offers it, or the 404 could stick in a cache.
        if self.last_head is None or new.generation_id not in self.last_head.handovers:
            return []
        found = await self.get(site.handover_path(new.generation_id, old_leaf), limits.BUS_RECORD_SIZE)
        return [found] if found else []

    async def check_is_sound(self) -> None:
        if self.last_head is None:
            raise UnavailableError(f"{self.url} offers no {site.HEAD}: it is not up, too old, or no relay or site")
