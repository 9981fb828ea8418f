"""The message topic through a relay."""

from collections.abc import Sequence

from keytide.bus.base import (
    BusRecord,
    Content,
    DeniedError,
    NoMailError,
    OutOfRangeError,
    Times,
    check_sizes,
    each_time,
)
from keytide.bus.http_client import Answer, HttpClient
from keytide.network.settings import Access
from keytide.reporting.errors import ClockError, InputError, UnavailableError
from keytide.schemas import limits
from keytide.schemas.mail_page import MailPage
from keytide.schemas.topics import Topic


class RelayMail(HttpClient):
    def __init__(self, url: str, authority_id: str, access: Access) -> None:
        super().__init__(url, access)
        self._base = f"v1/{authority_id}/messages"
        self._token = {"Authorization": f"Bearer {access.token}"} if access.token else {}

    def _has_no_mail(self, answer: Answer) -> UnavailableError:
        return NoMailError(
            f"{self.url} only serves updates (it answered {answer.reason}), like a site or a relay of the first "
            "release; mail needs a current relay, or the bus itself"
        )

    async def _page(self, partition: int, **query: int) -> MailPage:
        answer = await self.request(f"{self._base}/{partition}", MailPage.MAX_SIZE, query)
        if answer.status == 416:
            raise OutOfRangeError(f"the relay {self.url} does not hold that offset")
        if answer.is_missing:
            raise self._has_no_mail(answer)
        if answer.status != 200:
            raise self.refusal(answer)
        try:
            return MailPage.decode(answer.body)
        except InputError as error:
            raise UnavailableError(f"the relay {self.url} sent no valid page of mail: {error}") from None

    async def bounds(self, topic: Topic, partition: int) -> range:
        page = await self._page(partition)
        return range(page.first, page.end)

    async def read(
        self, topic: Topic, partition: int, offset: int, wait: float = 0, size: int = limits.MIB
    ) -> list[BusRecord]:
        page, records = await self._page(partition, offset=offset, wait=int(wait), size=size), []
        for number, time_ms, value in page.records:
            if number < offset:
                raise UnavailableError(f"the relay {self.url} sent mail out of order")
            records.append(BusRecord(number, time_ms / 1000, value, Content.VALUE if value else Content.NOTHING))
            offset = number + 1
        return records

    async def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: Times = None) -> None:
        check_sizes(records)
        for (partition, value), seconds in zip(records, each_time(time, len(records)), strict=True):
            path, query = f"{self._base}/{partition}", {"time": int(seconds * 1000)}
            answer = await self.request(path, limits.KIB * 64, query, body=value, headers=self._token)
            self._check_taken(answer)

    def _check_taken(self, answer: Answer) -> None:
        """Only 201 is an acknowledgement. A host that is no relay may answer 200 to anything."""
        refused = f"the relay {self.url} refuses the message ({answer.reason})"
        match answer.status:
            case 201:
                return
            case 400 | 413:
                raise InputError(refused)
            case 409:
                raise ClockError(refused)
            case 401 | 403:
                raise DeniedError(refused)
            case 200 | 404 | 405 | 501:
                raise self._has_no_mail(answer)
        raise self.refusal(answer)
