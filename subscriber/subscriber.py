"""The subscriber's Python API. Decrypting loads no network library."""

import time
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import closing, suppress
from typing import TYPE_CHECKING, BinaryIO, Self

from keytide.bus.address import normalize
from keytide.native import core
from keytide.reporting.errors import HomeError, InputError, NoKeyError, SignerError, UnavailableError, about
from keytide.runtime.forking import cached
from keytide.schemas import limits
from keytide.schemas.age.ciphertext import open_ciphertext
from keytide.schemas.age.payload import NONCE_SIZE, decrypt_payload
from keytide.schemas.codec.ed25519 import format_public_key, parse_public_key
from keytide.schemas.mail.message import STANZA_TAG, Message, Opened, require_signed
from keytide.schemas.names import several
from keytide.schemas.periods import Moment, parse_duration, to_seconds
from keytide.storage.streams import StrPath, patient_reader, write_all
from keytide.subscriber.daemon.socket_client import ask_daemon
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.key_files import read_keys
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.search import EVERY_PERIOD, Progress, Search
from keytide.subscriber.home.status import HomeStatus, read_status

if TYPE_CHECKING:
    from keytide.subscriber.home.keyring import Keyring

Stanza = tuple[str, list[str], bytes]
Signers = str | Iterable[str] | None
"""Public keys from `keytide keygen`. If any are given, a message must be signed by one of them."""


def required_signers(keys: Signers) -> list[str]:
    with about("the required signer"):
        found = [format_public_key(parse_public_key(key)) for key in several(keys)]
    if keys is not None and not found:
        raise InputError("a signer is required, but the list of signers is empty")
    return found


def _remembered_identity(path: StrPath) -> str | None:
    with suppress(HomeError):
        home = Home(path)
        with closing(home.database):
            return home.choices.identity
    return None


def _hints(*moments: Moment | None) -> list[float]:
    return [to_seconds(moment, time.time()) for moment in moments if moment is not None]


class Subscriber:
    """Decrypts through the home's daemon if one runs, and otherwise by itself. Threads and processes can
    share it.
    """

    def __init__(self, home: Home) -> None:
        """Use `create` or `open`."""
        self.home = home

    @classmethod
    def create(
        cls,
        home: StrPath,
        key: StrPath,
        *,
        bus: StrPath | None = None,
        identity: StrPath | None = None,
        trust: str | None = None,
    ) -> Self:
        """Makes a home, or gives one a reissued key. `identity` is the age or SSH key file that unwraps `key`."""
        address = None if bus is None else normalize(bus)
        subscriber = cls(Home.install(home, read_keys(key, identity or _remembered_identity(home)), trust))
        if address:
            subscriber.use_bus(address)
        if identity is not None:
            subscriber.use_identity(identity)
        return subscriber

    @classmethod
    def open(cls, home: StrPath) -> Self:
        return cls(Home(home))

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return type(self).open, (str(self.home.path),)

    @cached
    def keyring(self) -> "Keyring":
        from keytide.subscriber.home.keyring import Keyring

        return Keyring(self.home)

    def use_bus(self, bus: StrPath) -> None:
        """Remembered, in place of the bus that the key file names."""
        self.home.choices.use_bus(normalize(bus))

    def use_identity(self, identity: StrPath) -> None:
        """Its path is remembered, for the handovers that are wrapped to it. The key itself is not copied."""
        with about(identity):
            self.home.choices.use_identity(identity)

    def trust(self, fingerprint: str) -> None:
        """Settles an alarm, by naming the generation that the right link leads to."""
        from keytide.bus.base import Unknown
        from keytide.bus.opening import open_feed
        from keytide.runtime.loops import run_blocking
        from keytide.subscriber.updates.rotations import learn

        async def fetch() -> list[bytes]:
            feed = open_feed(self.home.bus, self.keyring.parameters, self.home.path)
            try:
                answer = await feed.records()
                if isinstance(answer, Unknown):
                    raise UnavailableError(f"the links cannot be read: {answer.reason}")
                return answer
            finally:
                await feed.close()

        try:
            learn(self.keyring, [], fingerprint)
        except InputError:
            learn(self.keyring, run_blocking(fetch()), fingerprint)

    def forget_erased(self) -> None:
        """Remembered. The keys of a generation that the authority erases are destroyed, once no mail waits for them."""
        self.home.notes.set(Note.FORGETS_ERASED, 1)
        self._forget_if_due()

    def _forget_if_due(self) -> None:
        if self.home.to_forget():
            from keytide.runtime.loops import run_blocking
            from keytide.subscriber.mail.forgetting import forget_erased

            run_blocking(forget_erased(self.keyring))

    def keep(self, length: int | str | None) -> None:
        """Remembered. Periods that are older than this, in seconds or as `90d`, are dropped. None keeps all."""
        seconds = parse_duration(length) if isinstance(length, str) else length
        if seconds is not None and not 0 < seconds < limits.LAST_SECOND:
            raise InputError("a home keeps periods for at least 1s; for no limit, write forever")
        self.home.set_keep(seconds)

    def status(self) -> HomeStatus:
        return read_status(self.home, time.time())

    def sync(self) -> HomeStatus:
        """Fetches all the updates that the bus holds. It blocks, so async code may prefer `asyncio.to_thread`."""
        from keytide.runtime.loops import run_blocking
        from keytide.subscriber.updates.follower import keep_up

        run_blocking(keep_up(self.keyring, once=True))
        self._forget_if_due()
        return self.status()

    async def run(
        self,
        *,
        on_key: Sequence[str] = (),
        on_revoked: Sequence[str] = (),
        on_fault: Sequence[str] = (),
        listen: str | None = None,
    ) -> None:
        """The daemon, until it is cancelled. A hook is a program and its arguments."""
        from keytide.subscriber.daemon.daemon import run_daemon
        from keytide.subscriber.daemon.hooks import Hooks

        await run_daemon(self.keyring, Hooks(on_key, on_revoked, on_fault), listen)

    def import_updates(self, path: StrPath) -> HomeStatus:
        """Takes updates from a file that `keytide export` wrote."""
        from keytide.subscriber.importing import import_bundle

        import_bundle(self.keyring, path)
        return self.status()

    def receive(self, *, once: bool = False, require_signer: Signers = None) -> AsyncGenerator[Opened, None]:
        """The holder's messages from the shared topic, each at least once. `once` stops at the topic's end."""
        from keytide.subscriber.mail.receiver import receive

        return receive(self.keyring, required_signers(require_signer), once=once)

    def decrypt(
        self,
        message: bytes,
        *,
        at: Moment | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        require_signer: Signers = None,
    ) -> bytes:
        """Raises `NoKeyError` if no held key opens it.

        `at` is a hint of when the message is for. No period before `since` or after `until` is searched.
        """
        return self.open_message(message, at=at, since=since, until=until, require_signer=require_signer).plaintext

    def open_message(
        self,
        message: bytes,
        *,
        at: Moment | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        require_signer: Signers = None,
    ) -> Opened:
        """Like `decrypt`, with the recipient, period, signer and id."""
        signers = required_signers(require_signer)
        opened = self._open([message], Search(_hints(at), self._between(since, until)))
        require_signed(opened, signers)
        return opened

    def _between(self, since: Moment | None, until: Moment | None) -> range:
        if since is None and until is None:
            return EVERY_PERIOD
        schedule, now = self.home.lineage.base.schedule, time.time()
        first = EVERY_PERIOD[0] if since is None else schedule.period_at(to_seconds(since, now))
        last = EVERY_PERIOD[-1] if until is None else schedule.period_at(to_seconds(until, now))
        if first > last:
            raise InputError("the search would end before it begins; `since` must come before `until`")
        return range(first, last + 1)

    def _open(self, messages: Sequence[bytes], search: Search) -> Opened:
        decoded = [Message.decode(message) for message in messages]
        return ask_daemon(self.home.path, messages, search) or self.keyring.open(decoded, search, time.time())

    def unwrap(self, stanzas: Iterable[Stanza], hints: Sequence[float] = ()) -> Opened:
        """Opens one of an age header's stanzas. The plaintext is the file key."""
        return self._unwrap(stanzas, Search(hints))

    def _unwrap(self, stanzas: Iterable[Stanza], search: Search) -> Opened:
        bodies = [body for tag, arguments, body in stanzas if tag == STANZA_TAG and not arguments]
        if not bodies:
            raise NoKeyError("it is an age file with no Keytide recipient; try `age --decrypt`")
        opened = self._open(bodies, search)
        # A signature on a file key would vouch for nothing: any recipient could put other contents under it.
        if len(opened.plaintext) != 16 or opened.signer:
            raise InputError("its Keytide stanza does not hold a plain file key")
        return opened

    def decrypt_file(
        self,
        source: BinaryIO,
        target: BinaryIO,
        *,
        at: Moment | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        written: float | None = None,
        require_signer: Signers = None,
        progress: Progress | None = None,
    ) -> Opened:
        """Streams an age file, or opens a message; either may be armoured. The result has no plaintext.

        `written` is the file's time, a weaker hint than `at`. `progress` is told how many periods a search has tried,
        and of how many. If this raises, discard what `target` got.
        """
        signers = required_signers(require_signer)
        search = Search(_hints(at, written), self._between(since, until), progress)
        ciphertext = open_ciphertext(patient_reader(source))
        found: list[Opened] = []

        def unwrap(stanzas: list[Stanza]) -> bytes:
            found.append(self._unwrap(stanzas, search))
            return found[0].plaintext

        if not ciphertext.header:
            found.append(self._open([ciphertext.whole()], search))
            require_signed(found[0], signers)
            write_all(target, found[0].plaintext)
        elif signers:
            raise SignerError("it is an age file, which carries no signature; have it made with `encrypt --sign`")
        else:
            try:
                core.check_age_header(ciphertext.header, unwrap)
            except core.AgeError as error:
                raise InputError(str(error)) from None
            for chunk in decrypt_payload(found[0].plaintext, ciphertext.header[-NONCE_SIZE:], ciphertext.blocks):
                write_all(target, chunk)
        return Opened(b"", found[0].recipient, found[0].period, found[0].signer, found[0].id)

    def close(self) -> None:
        self.home.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
