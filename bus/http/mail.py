"""The message topic through a relay."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence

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
from keytide.bus.http.answers import Answer
from keytide.bus.http.client import HttpClient, NoAnswerError
from keytide.network.settings import Access
from keytide.reporting.errors import ClockError, InputError, KeytideError, UnavailableError
from keytide.schemas import limits
from keytide.schemas.mail.message import message_id
from keytide.schemas.mail.page import MailPage
from keytide.schemas.topics import Topic

_Asking = Callable[[], Awaitable[Answer]]


_TRIES = 3
_TRY_NEW_ROUTES_EVERY = 300
_NO_WORD = (500, 502, 503, 504)
"""With these, the message may be on the bus all the same."""
_CACHED_FOR = 1


class RelayMail(HttpClient):
    """A cache may go by the path alone, so that holds the whole question. Released relays take it as a query."""

    def __init__(self, url: str, authority_id: str, access: Access, clock: Callable[[], float] = time.time) -> None:
        super().__init__(url, access)
        self._base = f"v1/{authority_id}/messages"
        self._is_released_until = 0.0
        self._clock = clock

    async def _by_either_route(self, by_path: _Asking, by_query: _Asking) -> tuple[Answer, bool]:
        """With whether it came by the path."""
        if time.monotonic() >= self._is_released_until:
            answer = await by_path()
            if answer.status != 404:
                return answer, True
        answer = await by_query()
        if answer.status != 404 and time.monotonic() >= self._is_released_until:
            self._is_released_until = time.monotonic() + _TRY_NEW_ROUTES_EVERY
        return answer, False

    def _has_no_mail(self, answer: Answer) -> UnavailableError:
        return NoMailError(
            f"{self.url} only serves updates (it answered {answer.reason}), like a site or a relay of the first "
            "release; mail needs a current relay, or the bus itself"
        )

    async def _page(self, mailbox: int, offset: int | None = None, wait: int = 0, size: int = 0) -> MailPage:
        base = f"{self._base}/{mailbox}"
        path = f"{base}/bounds" if offset is None else f"{base}/from/{offset}/{size}/{wait}"
        query = {} if offset is None else {"offset": offset, "wait": wait, "size": size}
        answer, is_by_path = await self._by_either_route(
            lambda: self.request(path, MailPage.MAX_SIZE, wait=wait),
            lambda: self.request(base, MailPage.MAX_SIZE, query, wait=wait),
        )
        if answer.status == 416:
            raise OutOfRangeError(f"the relay {self.url} does not hold that offset")
        if answer.is_missing and answer.status != 200 and not answer.redirected_to:
            raise self._has_no_mail(answer)
        if answer.status != 200 or answer.is_page:
            raise self.refusal(answer)
        try:
            page = MailPage.decode(answer.body)
        except InputError as error:
            raise UnavailableError(f"the relay {self.url} sent no valid page of mail: {error}") from None
        if is_by_path and (page.mailbox, page.offset) != (mailbox, offset):
            raise UnavailableError(f"a cache in front of {self.url} gave the answer to another request for mail")
        return page

    async def bounds(self, topic: Topic, partition: int) -> range:
        page = await self._page(partition)
        return range(page.first, page.end)

    async def read(
        self, topic: Topic, partition: int, offset: int, wait: float = 0, size: int = limits.MIB
    ) -> list[BusRecord]:
        started, records = time.monotonic(), []
        page = await self._page(partition, offset, int(wait), size)
        if not page.records:  # A cache may repeat an empty answer at once.
            await asyncio.sleep(min(int(wait), _CACHED_FOR) - (time.monotonic() - started))
        for number, time_ms, value in page.records:
            if number < offset:
                raise UnavailableError(f"the relay {self.url} sent mail out of order")
            records.append(BusRecord(number, time_ms / 1000, value, Content.VALUE if value else Content.NOTHING))
            offset = number + 1
        return records

    def _token(self) -> dict[str, str]:
        """A proxy's login takes the usual header."""
        token = self.current_access().token
        if not token:
            return {}
        return {"Keytide-Token": token} if self.has_login else {"Authorization": f"Bearer {token}"}

    async def _post_once(self, mailbox: int, message: bytes, time_ms: int) -> Answer:
        base, limit, now_ms = f"{self._base}/{mailbox}", 64 * limits.KIB, int(self._clock() * 1000)
        answer, _ = await self._by_either_route(
            lambda: self.request(f"{base}/at/{time_ms}/{now_ms}", limit, body=message, headers=self._token()),
            lambda: self.request(base, limit, {"time": time_ms}, body=message, headers=self._token()),
        )
        return answer

    async def _post(self, mailbox: int, message: bytes, time_ms: int) -> None:
        """The same bytes have the same id, so a second try cannot double the message."""
        lost: UnavailableError | None = None
        for pause in range(_TRIES):
            await asyncio.sleep(pause / 2)
            try:
                answer = await self._post_once(mailbox, message, time_ms)
                if answer.status not in _NO_WORD:
                    return self._check_taken(answer, message_id(message))
                lost = self.refusal(answer)
            except NoAnswerError as error:
                lost = error
            except KeytideError as error:
                if lost is None:
                    raise
                raise NoAnswerError(f"{lost}; and then {error}") from None  # The first try may have arrived.
        raise NoAnswerError(str(lost))

    async def append(self, topic: Topic, records: Sequence[tuple[int, bytes]], time: Times = None) -> None:
        check_sizes(records)
        for (partition, value), seconds in zip(records, each_time(time, len(records)), strict=True):
            await self._post(partition, value, round(seconds * 1000))

    def _check_taken(self, answer: Answer, expected_id: str) -> None:
        """Only 201 with its id is an acknowledgement. A host that is no relay may answer 200 to anything."""
        who = f"the server at {self.url}" if answer.is_page or not answer.body else f"the relay {self.url}"
        refused = f"{who} refuses the message ({answer.reason})"
        match answer.status:
            case 201 if answer.body.strip() == expected_id.encode():
                return
            case 201:
                raise UnavailableError(f"{self.url} acknowledged another message; a cache may be in the way")
            case 400 | 413:
                raise InputError(refused)
            case 409:
                raise ClockError(refused)
            case 401 if answer.redirected_to and self._token():
                raise DeniedError(f"{refused}; a token is not sent on through a redirect, so give that address")
            case 401 if self.has_login and self._token():
                raise DeniedError(
                    f"{refused}; check the login and the token, which release 2's relay cannot take together"
                )
            case 401 | 403:
                raise DeniedError(refused)
            case 200:
                # A proxy may have put its own page in place of the relay's answer.
                raise UnavailableError(f"{self._has_no_mail(answer)}, unless that answer is a proxy's")
            case 404 | 405 | 501 if not answer.redirected_to:
                raise self._has_no_mail(answer)
        raise self.refusal(answer)
