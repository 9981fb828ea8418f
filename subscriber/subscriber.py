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
from keytide.schemas.names import canonical_groups, several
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
    from keytide.subscriber.signing.signer import Signer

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
    """A device's home, opened: the directory with its key and the updates that it has fetched.

    Make one with `create` or `open`. It decrypts through the home's daemon if one runs, and otherwise by itself.
    Threads and processes can share it.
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
        """Makes a home, or gives one a reissued key. It fetches nothing yet.

        Args:
            home: The directory.
            key: A key file from the authority.
            bus: Where updates come from. The default is the bus that the key file names.
            identity: The file of the age or SSH private key that unwraps `key`.
            trust: Of two rival links, the fingerprint that the right one leads to.

        Raises:
            InputError: A file or the address is not acceptable, or the home is of another name or authority.
        """
        address = None if bus is None else normalize(bus)
        subscriber = cls(Home.install(home, read_keys(key, identity or _remembered_identity(home)), trust))
        if address:
            subscriber.use_bus(address)
        if identity is not None:
            subscriber.use_identity(identity)
        return subscriber

    @classmethod
    def open(cls, home: StrPath) -> Self:
        """Opens a home that exists.

        Args:
            home: The directory.

        Raises:
            HomeError: It is no home.
            UnavailableError: Its database is damaged.
        """
        return cls(Home(home))

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return type(self).open, (str(self.home.path),)

    @cached
    def keyring(self) -> "Keyring":
        """What derives the period keys. It is no part of the public API."""
        from keytide.subscriber.home.keyring import Keyring

        return Keyring(self.home)

    def use_bus(self, bus: StrPath) -> None:
        """Makes the home follow another bus from now on.

        Args:
            bus: Kafka, a relay's or a site's address, or the path of an embedded bus.

        Raises:
            InputError: It is no such address.
        """
        self.home.choices.use_bus(normalize(bus))

    def use_identity(self, identity: StrPath) -> None:
        """Remembers the file that unwraps later keys and handovers. The key in it is not copied.

        Args:
            identity: The file of an age or SSH private key.

        Raises:
            InputError: It cannot be read.
        """
        with about(identity):
            self.home.choices.use_identity(identity)

    def trust(self, fingerprint: str) -> None:
        """Settles an alarm, by naming the generation that the right link leads to.

        Args:
            fingerprint: From the authority's operator. Its first 32 hex digits are enough.

        Raises:
            InputError: No link leads there, or the home would be left with no key.
            UnavailableError: The links cannot be read.
        """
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
        """From now on, destroys the keys of each generation that the authority erases, once no mail waits for them."""
        self.home.notes.set(Note.FORGETS_ERASED, 1)
        self._forget_if_due()

    def _forget_if_due(self) -> None:
        if self.home.to_forget():
            from keytide.runtime.loops import run_blocking
            from keytide.subscriber.mail.forgetting import forget_erased

            run_blocking(forget_erased(self.keyring))

    def keep(self, length: int | str | None) -> None:
        """Sets how far back the home keeps periods. What is older no longer opens.

        Args:
            length: In seconds, or as text such as `90d`. None keeps all.

        Raises:
            InputError: It is no length of time.
        """
        seconds = parse_duration(length) if isinstance(length, str) else length
        if seconds is not None and not 0 < seconds < limits.LAST_SECOND:
            raise InputError("a home keeps periods for at least 1s; for no limit, write forever")
        self.home.set_keep(seconds)

    def status(self) -> HomeStatus:
        """Says what the home holds, and whether it is up to date. It asks no one.

        Raises:
            HomeError: A key in the home is damaged.
        """
        return read_status(self.home, time.time())

    def sync(self) -> HomeStatus:
        """Fetches all the updates that the bus holds. It blocks, so async code may prefer `asyncio.to_thread`.

        Returns:
            The status afterwards. A revocation shows there, and is no error.

        Raises:
            UnavailableError: The bus cannot be read, or the home cannot be written.
            HomeError: A key in the home is damaged.
        """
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
        """Runs the daemon until it is cancelled. It waits out every fault of the bus.

        Args:
            on_key: A program and its arguments, to run when a new period's key comes.
            on_revoked: One to run when the key is revoked.
            on_fault: One to run when the home is cut off, or has missed something.
            listen: `HOST:PORT` for health and metrics.

        Raises:
            KeytideError: Another daemon runs on this home, or it cannot listen there.
        """
        from keytide.subscriber.daemon.daemon import run_daemon
        from keytide.subscriber.daemon.hooks import Hooks

        await run_daemon(self.keyring, Hooks(on_key, on_revoked, on_fault), listen)

    def import_updates(self, path: StrPath) -> HomeStatus:
        """Takes updates from a bundle, for a device with no network.

        Args:
            path: A file that `keytide export` wrote.

        Returns:
            The status afterwards.

        Raises:
            InputError: The file is damaged, or of another authority.
            OSError: The file cannot be read.
            AlarmError: Two links lead from one generation.
        """
        from keytide.subscriber.importing import import_bundle

        import_bundle(self.keyring, path)
        return self.status()

    def receive(self, *, once: bool = False, require_signer: Signers = None) -> AsyncGenerator[Opened, None]:
        """Delivers this holder's messages, each at least once. It fetches the updates too, so it needs no daemon.

        A message counts as delivered when you ask for the next one.

        Args:
            once: Stop at the end of the topic, and raise faults of the bus in place of waiting them out.
            require_signer: A public key, or several. The message must be signed by one of them. Others are dropped,
                with a warning.

        Yields:
            Each message, opened.

        Raises:
            RevokedError: The key is revoked, and all its mail has been delivered.
            UnavailableError: A rotation has cut the key off or, with `once`, the bus cannot be read.
            KeytideError: Something else is receiving for this home.
        """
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
        """Opens a message, and gives its plaintext.

        Args:
            message: From `Sender.encrypt`.
            at: A hint of when it is for, if it hides its period.
            since: Search no earlier period.
            until: Search no later period.
            require_signer: A public key, or several. The message must be signed by one of them.

        Raises:
            NoKeyError: No held key opens it.
            SignerError: It opens, but lacks the required signature.
            InputError: It is damaged, or no ciphertext at all.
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
        """Like `decrypt`, but gives the recipient, the period, the signer and the id too.

        Args:
            message: From `Sender.encrypt`.
            at: A hint of when it is for, if it hides its period.
            since: Search no earlier period.
            until: Search no later period.
            require_signer: A public key, or several. The message must be signed by one of them.

        Raises:
            NoKeyError: No held key opens it.
            SignerError: It opens, but lacks the required signature.
            InputError: It is damaged, or no ciphertext at all.
        """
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
        """Streams an age file, or opens a message. Either may be armoured. If this raises, discard what `target` got.

        Args:
            source: The ciphertext.
            target: Where the plaintext goes.
            at: A hint of when it is for, if it hides its period.
            since: Search no earlier period.
            until: Search no later period.
            written: The file's time, a weaker hint than `at`.
            require_signer: A public key, or several. The message must be signed by one of them.
            progress: Is told how many periods a search has tried, and of how many.

        Returns:
            Whom and when it was for, with no plaintext.

        Raises:
            NoKeyError: No held key opens it.
            SignerError: It opens, but lacks the required signature.
            InputError: It is damaged, or no ciphertext at all.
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

    def signer(self, *, groups: str | Iterable[str] = (), anonymous: bool = False) -> "Signer":
        """Gives what signs files, tokens and messages with this home's key. Keep it, since it gets faster with use.

        Args:
            groups: Groups of the key to prove as well, three at most beside the name.
            anonymous: Leave the name out. The proof then shows only that some member of the groups has signed.

        Raises:
            InputError: The key is not in one of the groups, or there are too many or too few.
        """
        from keytide.subscriber.signing.signer import Signer

        return Signer(self.keyring, canonical_groups(groups), anonymous=anonymous)

    def close(self) -> None:
        """Closes the home's database."""
        self.home.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
