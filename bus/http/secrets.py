"""Secrets over HTTP: each tag is a file, and a relay may take new ones."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from typing import TypeVar

from keytide.bus.base import DeniedError
from keytide.bus.http.tree import SiteClient
from keytide.bus.secrets import Look, Take
from keytide.network.settings import Access
from keytide.reporting.errors import UnavailableError
from keytide.schemas import limits, site
from keytide.schemas.secrets.record import claimed_tag

T = TypeVar("T")

_AT_ONCE = 8
_NO_SUCH_ROUTE = (404, 405, 501)
_REFUSALS = (400, 401, 403, 407, 411, 413)
"""With any other status, a proxy may have lost the answer after the work was done."""
_POST_ATTEMPTS = 20


async def _for_each(items: Iterable[T], work: Callable[[T], Awaitable[None]]) -> None:
    left = iter(items)

    async def work_through() -> None:
        for item in left:
            await work(item)

    try:
        async with asyncio.TaskGroup() as tasks:
            for _ in range(_AT_ONCE):
                tasks.create_task(work_through())
    except ExceptionGroup as group:
        raise group.exceptions[0] from None


class HttpSecrets:
    is_a_log = False

    def __init__(self, url: str, authority_id: str, access: Access) -> None:
        self._client, self._posts = SiteClient(url, authority_id, access), f"v1/{authority_id}/secrets"

    async def _read_one(self, tag: bytes, etag: bytes, take: Take, look: Look) -> None:
        client, headers = self._client, {"If-None-Match": etag.decode()} if etag else None
        answer = await client.request(site.secret_path(tag), limits.BUS_RECORD_SIZE, headers=headers)
        if answer.status == 304 and etag:
            look.bookmarks[tag] = etag
        elif answer.status == 200 and claimed_tag(answer.body) == tag:
            await take([answer.body])
            look.bookmarks[tag] = answer.etag.encode()
        elif answer.status in (404, 410):
            look.lacking[tag] = f"{client.url} has none"
        elif answer.status == 200 and not answer.is_page:
            look.unknown[tag] = f"{client.url} answered with something else"
        else:
            look.unknown[tag] = str(client.refusal(answer))

    async def read(self, bookmarks: Mapping[bytes, bytes], take: Take, wait: float = 0) -> Look:
        look = Look()
        await _for_each(bookmarks.items(), lambda item: self._read_one(*item, take, look))
        return look

    async def _post_one(self, record: bytes, rivals: list[bytes]) -> None:
        """The same record can be posted any number of times."""
        client = self._client
        answer, may_be_stored = await client.request(self._posts, limits.BUS_RECORD_SIZE, body=record), False
        for _ in range(_POST_ATTEMPTS):
            if answer.status != 503 or not answer.has_relay_headers:
                break
            answer, may_be_stored = await client.request(self._posts, limits.BUS_RECORD_SIZE, body=record), True
        if answer.status == 202:
            return
        if answer.status == 200 and claimed_tag(answer.body) == claimed_tag(record):
            rivals.append(answer.body)
            return
        reason = str(client.refusal(answer))
        if answer.status in _NO_SUCH_ROUTE:
            reason = f"{client.url} takes no secrets (it answered {answer.reason}), like a site or a relay before 0.3"
        is_certain = answer.status in (*_NO_SUCH_ROUTE, *_REFUSALS) and not may_be_stored
        raise DeniedError(reason) if is_certain else UnavailableError(reason)

    async def post(self, records: Sequence[bytes]) -> list[bytes]:
        rivals: list[bytes] = []
        await self._post_one(records[0], rivals)
        try:
            await _for_each(records[1:], lambda record: self._post_one(record, rivals))
        except DeniedError as error:
            raise UnavailableError(str(error)) from None  # Some have been stored.
        return rivals

    async def oldest_period(self) -> int | None:
        head = await self._client.head()
        return min((runs[0].start for runs in head.periods.values() if runs), default=None)

    async def close(self) -> None:
        await self._client.close()
