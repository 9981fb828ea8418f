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
    ProveMembership,
    Times,
    check_sizes,
    each_time,
    read_anchor,
)
from keytide.bus.http.answers import Answer
from keytide.bus.http.client import TOKEN_HEADER, HttpClient, NoAnswerError
from keytide.network.settings import Access
from keytide.reporting.errors import ClockError, InputError, KeytideError, RefusedError, UnavailableError, about
from keytide.schemas import limits
from keytide.schemas.mail.message import message_id
from keytide.schemas.mail.page import MailDigest, MailPage
from keytide.schemas.names import canonical
from keytide.schemas.proofs.token import MEMBER_HEADER, post_digest
from keytide.schemas.topics import Topic

_Asking = Callable[[], Awaitable[Answer]]


_TRIES = 3
_TRY_NEW_ROUTES_EVERY = 300
_NO_WORD = (500, 502, 503, 504)
"""With these, the message may be on the bus all the same."""
_CACHED_FOR = 1
_RELEASED_RELAY_TAKES = 300
"""Seconds by which a record's time may be from the clock of a released relay."""


def _skips_mail(page: MailPage, offset: int | None) -> bool:
    """For a page that does not name its question. A true gap in the offsets begins with an empty record."""
    if offset is None or not page.records:
        return False
    first, _, message = page.records[0]
    return bool(message) and first > offset


class RelayMail(HttpClient):
    """A cache may go by the path alone, so that holds the whole question. Released relays take it as a query."""

    TOPIC = "messages"

    def __init__(
        self,
        url: str,
        authority_id: str,
        access: Access,
        clock: Callable[[], float] = time.time,
        prove_membership: ProveMembership | None = None,
    ) -> None:
        super().__init__(url, access)
        self._base = f"v1/{authority_id}/{self.TOPIC}"
        self._prove_membership = prove_membership
        self._members_of: str | None = None
        """The group that the relay has asked for."""
        self._is_released_until = 0.0
        self._is_current = False
        """The routes by path have worked, so a 404 from now on is a fault of something in front of the relay."""
        self._clock = clock

    @property
    def _seems_released(self) -> bool:
        return not self._is_current and time.monotonic() < self._is_released_until

    async def _by_either_route(self, by_path: _Asking, by_query: _Asking) -> tuple[Answer, bool]:
        """With whether it came by the path."""
        if not self._seems_released:
            answer = await by_path()
            if answer.status == 404 and self._is_current:
                raise self.refusal(answer)
            if answer.status != 404:
                return answer, True
        answer = await by_query()
        if answer.status != 404 and not self._seems_released:
            self._is_released_until = time.monotonic() + _TRY_NEW_ROUTES_EVERY
        return answer, False

    def _has_no_mail(self, answer: Answer) -> UnavailableError:
        return NoMailError(
            f"{self.url} only serves updates (it answered {answer.reason}), like a site or a relay of the first "
            "release; mail needs a current relay, or the bus itself"
        )

    def _answers_another(self) -> UnavailableError:
        self._is_released_until = 0  # The relay may have the routes that no cache confuses, after all.
        return UnavailableError(f"a cache in front of {self.url} gave the answer to another request for mail")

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
        is_for_another = (page.mailbox, page.offset) != (mailbox, offset) if is_by_path else _skips_mail(page, offset)
        if is_for_another:
            raise self._answers_another()
        self._is_current |= is_by_path
        return page

    async def anchor_at(self, topic: Topic, partition: int, offset: int) -> bytes | None:
        path = f"{self._base}/{partition}/digest/{offset}"
        body = None if self._seems_released else await self.get(path, MailPage.MAX_SIZE)
        if body is None:  # A released relay can only send the record itself.
            return await read_anchor(self, topic, partition, offset)
        try:
            digests = MailDigest.decode(body)
        except InputError as error:
            raise UnavailableError(f"{self.url} sent no valid digest of mail: {error}") from None
        if (digests.mailbox, digests.offset) != (partition, offset):
            raise self._answers_another()
        self._is_current = True
        return digests.anchor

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
        if not token.isprintable():
            raise InputError("the relay's token must be one line, with no control characters")
        return {TOKEN_HEADER: token} if self.has_login else {"Authorization": f"Bearer {token}"}

    async def _post_once(self, mailbox: int, message: bytes, time_ms: int) -> Answer:
        headers = self._token()
        if self._members_of and self._prove_membership:
            digest = post_digest(mailbox, time_ms, message)
            headers[MEMBER_HEADER] = await self._prove_membership(self._members_of, digest)
        base, limit, now_ms = f"{self._base}/{mailbox}", 64 * limits.KIB, int(self._clock() * 1000)
        answer, is_by_path = await self._by_either_route(
            lambda: self.request(f"{base}/at/{time_ms}/{now_ms}", limit, body=message, headers=headers),
            lambda: self.request(base, limit, {"time": time_ms}, body=message, headers=headers),
        )
        self._is_current |= is_by_path and answer.status == 201
        if answer.status == 409 and not is_by_path and now_ms - time_ms > _RELEASED_RELAY_TAKES * 1000:
            raise RefusedError(
                f"the relay {self.url} is of an older release, which takes a message only within 5 minutes of its "
                "making; upgrade the relay, or send the message anew"
            )
        return answer

    async def _post_as_asked(self, mailbox: int, message: bytes, time_ms: int) -> Answer:
        """A relay for members names its group when it refuses a post."""
        proven = self._members_of
        answer = await self._post_once(mailbox, message, time_ms)
        if answer.status != 401 or not answer.members_of or answer.members_of == proven:
            return answer
        with about(f"the group that {self.url} asks for"):
            self._members_of = canonical(answer.members_of)
        return await self._post_once(mailbox, message, time_ms)

    async def _post(self, mailbox: int, message: bytes, time_ms: int) -> None:
        """The same bytes have the same id, so a second try cannot double the message."""
        lost: UnavailableError | None = None
        for pause in range(_TRIES):
            await asyncio.sleep(pause / 2)
            try:
                answer = await self._post_as_asked(mailbox, message, time_ms)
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

    def _hint_on_the_token(self, answer: Answer) -> str:
        if answer.status != 401 or answer.members_of or not self._token():
            return ""
        if answer.redirected_to:
            return "; a token is not sent on through a redirect, so give that address"
        return "; check the login and the token, which a relay on 0.2 cannot take together" if self.has_login else ""

    def _check_taken(self, answer: Answer, expected_id: str) -> None:
        """Only 201 with its id is an acknowledgement. A host that is no relay may answer 200 to anything."""
        refused = f"{answer.author(self.url)} refuses the message ({answer.reason})"
        match answer.status:
            case 201 if answer.body.strip() == expected_id.encode():
                return
            case 201:
                raise UnavailableError(f"{self.url} acknowledged another message; a cache may be in the way")
            case 400 | 413:
                raise InputError(refused)
            case 409:
                raise ClockError(refused)
            case 401 | 403:
                raise DeniedError(refused + self._hint_on_the_token(answer))
            case 200:
                # A proxy may have put its own page in place of the relay's answer.
                raise UnavailableError(f"{self._has_no_mail(answer)}, unless that answer is a proxy's")
            case 404 | 405 | 501 if not answer.redirected_to:
                raise self._has_no_mail(answer)
        raise self.refusal(answer)
