"""The subscriber's Python API. Decrypting loads no network library."""

import os
import time
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, BinaryIO, Self

from keytide.bus.address import normalize
from keytide.native import core
from keytide.proofs.authors import Names
from keytide.reporting.errors import HomeError, InputError, NoKeyError, SignerError, UnavailableError, about
from keytide.runtime.forking import cached
from keytide.schemas import limits
from keytide.schemas.age.ciphertext import open_ciphertext
from keytide.schemas.age.payload import NONCE_SIZE, decrypt_payload
from keytide.schemas.mail.message import STANZA_TAG, Message, Opened
from keytide.schemas.names import canonical_groups
from keytide.schemas.periods import Moment, parse_duration, to_length, to_seconds
from keytide.storage.streams import StrPath, patient_reader, write_all
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.key_files import read_keys
from keytide.subscriber.home.layout import SOCKET
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.status import HomeStatus, read_status
from keytide.subscriber.opening.authorship import Required, Signers, with_author
from keytide.subscriber.opening.search import EVERY_PERIOD, Progress, Search

if TYPE_CHECKING:
    from keytide.subscriber.gate.gate import Gate
    from keytide.subscriber.gate.rules import RevokedName
    from keytide.subscriber.home.secrets.value import SecretValue
    from keytide.subscriber.opening.keyring import Keyring
    from keytide.subscriber.publishing.publisher import Publisher
    from keytide.subscriber.secret_jobs import SecretJobs
    from keytide.subscriber.signing.signer import Signer

Stanza = tuple[str, list[str], bytes]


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

    Make one with `create`, `join` or `open`. It decrypts through the home's daemon if one runs, or else by itself.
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
    def join(
        cls, home: StrPath, ticket: str, *, name: str | None = None, device: str | None = None, timeout: float = 60
    ) -> Self:
        """Enrols with a ticket, makes a home, and fetches the newest update. It blocks.

        If it is interrupted, the same call finishes it. On a home with a key of the name, it only fetches the update.

        Args:
            home: The directory.
            ticket: From `keytide ticket create`, or any text that holds it.
            name: The name to take. A ticket for one name knows it.
            device: A label for this one among the name's devices. By default the authority picks one if it must.
            timeout: How many seconds to wait for the relay, and then for the answer.

        Raises:
            InputError: The ticket is damaged or foreign, the name is not acceptable, or the home has a key of
                another name or authority, or has joined with another label.
            RefusedError: The ticket is used, expired or cancelled, or the name is taken, revoked or not the ticket's.
            UnavailableError: The relay cannot be reached, or no answer came.
            RevokedError: The home has joined before, and its key is revoked.
        """
        from keytide.subscriber.joining.joining import join

        return cls(join(home, ticket, name, device, timeout))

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
        from keytide.subscriber.opening.keyring import Keyring

        return Keyring(self.home)

    def use_bus(self, bus: StrPath) -> None:
        """Makes the home follow another bus from now on.

        Args:
            bus: Kafka, a relay's or a site's address, or the path of an embedded bus.

        Raises:
            InputError: It is no such address.
        """
        self.home.choices.use_bus(normalize(bus))

    def set_metered(self, metered: bool = True) -> None:
        """Over HTTP, makes the home wake once a period, and fetch single nodes. The host then learns more of its leaf.

        Args:
            metered: False goes back to whole chunks.

        Raises:
            UnavailableError: The home cannot be written.
        """
        self.home.choices.set_metered(metered)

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
        from keytide.storage.config_file import may_list_secrets
        from keytide.subscriber.home.secrets.store import PUBLISHED

        if not may_list_secrets(self.home.path) and not (self.home.path / PUBLISHED).exists():
            return read_status(self.home, time.time())
        with self._secret_jobs() as jobs:
            return jobs.status()

    def _secret_jobs(self) -> "closing[SecretJobs]":
        from keytide.subscriber.secret_jobs import SecretJobs

        return closing(SecretJobs(self.keyring))

    def sync(self) -> HomeStatus:
        """Fetches all the updates that the bus holds. It blocks, so async code may prefer `asyncio.to_thread`.

        It also brings the secrets of the home's `keytide.toml` up to date, and those that the home publishes.

        Returns:
            The status afterwards. A revocation or a secret's fault shows there, and is no error.

        Raises:
            UnavailableError: The bus cannot be read, or the home cannot be written.
            HomeError: A key in the home is damaged.
        """
        from keytide.runtime.loops import run_blocking
        from keytide.subscriber.updates.follower import keep_up

        with self._secret_jobs() as jobs:
            try:
                run_blocking(keep_up(self.keyring, once=True))
            except UnavailableError:
                run_blocking(jobs.do_with_no_network())
                raise
            run_blocking(jobs.do_all())
            self._forget_if_due()
            return jobs.status()

    async def run(
        self,
        *,
        on_key: Sequence[str] = (),
        on_revoked: Sequence[str] = (),
        on_fault: Sequence[str] = (),
        listen: str | None = None,
    ) -> None:
        """Runs the daemon until it is cancelled. It keeps the secrets current, and waits out every fault of the bus.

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
        from keytide.subscriber.secret_tasks import SecretTasks

        await run_daemon(self.keyring, Hooks(on_key, on_revoked, on_fault), listen, SecretTasks(self.keyring))

    def import_updates(self, path: StrPath) -> HomeStatus:
        """Takes updates and secrets from a bundle, for a device with no network.

        Args:
            path: A file that `keytide export` wrote.

        Returns:
            The status afterwards.

        Raises:
            InputError: The file is damaged, or of another authority.
            OSError: The file cannot be read.
            AlarmError: Two links lead from one generation.
        """
        from keytide.runtime.loops import run_blocking
        from keytide.subscriber.importing import import_bundle

        with self._secret_jobs() as jobs:
            run_blocking(jobs.do_with_no_network(import_bundle(self.keyring, path, jobs.wants())))
            return jobs.status()

    def secret(
        self, name: str, *, publisher: str, group: str | None = None, max_age: int | str = 0, fetch: bool = True
    ) -> "SecretValue":
        """Gives a secret's current value, for a program that needs no file. It blocks.

        Args:
            name: The secret's.
            publisher: The name that sets it. No other's value is taken.
            group: The group that it is sent to. Leave it out for one that is sent to this device's name.
            max_age: Also believe a late record whose period ended this long ago, in seconds or as text such as `1h`.
            fetch: With False it asks no one, and gives the newest value that the home can open.

        Raises:
            NoKeyError: No value has taken effect, or it is withdrawn.
            UnavailableError: With `fetch`, the bus cannot be read, or there may be a newer value.
            RevokedError: With `fetch`, the key is revoked.
            InputError: A name is not acceptable, or the key is not in the group.
        """
        from keytide.subscriber.secrets.reading import read_secret

        return read_secret(self.keyring, name, publisher, group, to_length(max_age), fetch=fetch)

    def publisher(self) -> "Publisher":
        """Gives what publishes secrets under this home's name. Close it when you are done."""
        from keytide.subscriber.publishing.publisher import Publisher

        return Publisher(self.keyring)

    def receive(
        self,
        *,
        once: bool = False,
        require_signer: Signers = None,
        from_names: Names = None,
        from_groups: Names = None,
        max_age: int | str = 0,
        again: bool = False,
    ) -> AsyncGenerator[Opened, None]:
        """Delivers this holder's messages, each at least once. It fetches the updates too, so it needs no daemon.

        A message counts as delivered when you ask for the next one.

        Args:
            once: Stop at the end of the topic, and raise faults of the bus in place of waiting them out.
            require_signer: A public key, or several. The message must be signed by one of them. Others are dropped,
                with a warning.
            from_names: Take only mail from these names. Any one listed name, group or signer will do. The rest is set
                aside with a warning, and a later call with other arguments reads it again.
            from_groups: Take only mail from proven members of these groups.
            max_age: Also believe a late proof whose period ended this long ago, in seconds or as text such as `7d`.
            again: Read all that the bus holds once more, and deliver what has not been delivered.

        Yields:
            Each message, opened.

        Raises:
            RevokedError: The key is revoked, and all its mail has been delivered.
            UnavailableError: A rotation has cut the key off or, with `once`, the bus cannot be read.
            KeytideError: Something else is receiving for this home.
        """
        from keytide.subscriber.mail.receiver import receive

        return receive(
            self.keyring, Required.of(require_signer, from_names, from_groups, max_age), once=once, again=again
        )

    def decrypt(
        self,
        message: bytes,
        *,
        at: Moment | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        require_signer: Signers = None,
        from_names: Names = None,
        from_groups: Names = None,
        max_age: int | str = 0,
    ) -> bytes:
        """Opens a message, and gives its plaintext.

        Args:
            message: From `Sender.encrypt`.
            at: A hint of when it is for, if it hides its period.
            since: Search no earlier period.
            until: Search no later period.
            require_signer: A public key, or several. The message must be signed by one of them.
            from_names: Take it only from one of these names. Any one listed name, group or signer will do.
            from_groups: Take it only from a proven member of one of these groups.
            max_age: Believe a proof whose period ended this long ago, in seconds or as text such as `7d`.

        Raises:
            NoKeyError: No held key opens it.
            SignerError: It opens, but is not from a required signer or author.
            InputError: It is damaged, or no ciphertext at all.
        """
        required = Required.of(require_signer, from_names, from_groups, max_age)
        return self._open_message(message, Search(_hints(at), self._between(since, until)), required).plaintext

    def open_message(
        self,
        message: bytes,
        *,
        at: Moment | None = None,
        since: Moment | None = None,
        until: Moment | None = None,
        require_signer: Signers = None,
        from_names: Names = None,
        from_groups: Names = None,
        max_age: int | str = 0,
    ) -> Opened:
        """Like `decrypt`, but gives the recipient, the period, the author or signer, and the id too.

        Args:
            message: From `Sender.encrypt`.
            at: A hint of when it is for, if it hides its period.
            since: Search no earlier period.
            until: Search no later period.
            require_signer: A public key, or several. The message must be signed by one of them.
            from_names: Take it only from one of these names. Any one listed name, group or signer will do.
            from_groups: Take it only from a proven member of one of these groups.
            max_age: Believe a proof whose period ended this long ago, in seconds or as text such as `7d`.

        Raises:
            NoKeyError: No held key opens it.
            SignerError: It opens, but is not from a required signer or author.
            InputError: It is damaged, or no ciphertext at all.
        """
        required = Required.of(require_signer, from_names, from_groups, max_age)
        return self._open_message(message, Search(_hints(at), self._between(since, until)), required)

    def _open_message(self, message: bytes, search: Search, required: Required) -> Opened:
        opened = self._open([message], search)
        if opened.unchecked:
            opened = with_author(self.home, self.keyring.kems, opened, required.max_age)
        required.check(opened)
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
        if os.path.exists(os.path.join(self.home.path, SOCKET)):
            from keytide.subscriber.daemon.socket_client import ask_daemon

            if opened := ask_daemon(self.home.path, messages, search):
                return opened
        return self.keyring.open(decoded, search, time.time())

    def unwrap(self, stanzas: Iterable[Stanza], hints: Sequence[float] = (), *, since: Moment | None = None) -> Opened:
        """Opens one of an age header's stanzas, searching no period before `since`. The plaintext is the file key."""
        return self._unwrap(stanzas, Search(hints, self._between(since, None)))

    def _unwrap(self, stanzas: Iterable[Stanza], search: Search) -> Opened:
        bodies = [body for tag, arguments, body in stanzas if tag == STANZA_TAG and not arguments]
        if not bodies:
            raise NoKeyError("it is an age file with no Keytide recipient; try `age --decrypt`")
        opened = self._open(bodies, search)
        # A signature on a file key would vouch for nothing: any recipient could put other contents under it.
        if len(opened.plaintext) != 16 or opened.signer or opened.unchecked:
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
        from_names: Names = None,
        from_groups: Names = None,
        max_age: int | str = 0,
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
            from_names: Take it only from one of these names. Any one listed name, group or signer will do.
            from_groups: Take it only from a proven member of one of these groups.
            max_age: Believe a proof whose period ended this long ago, in seconds or as text such as `7d`.

        Returns:
            Whom and when it was for, with no plaintext.

        Raises:
            NoKeyError: No held key opens it.
            SignerError: It opens, but is not from a required signer or author.
            InputError: It is damaged, or no ciphertext at all.
        """
        required = Required.of(require_signer, from_names, from_groups, max_age)
        search = Search(_hints(at, written), self._between(since, until), progress)
        ciphertext = open_ciphertext(patient_reader(source))
        found: list[Opened] = []

        def unwrap(stanzas: list[Stanza]) -> bytes:
            found.append(self._unwrap(stanzas, search))
            return found[0].plaintext

        if not ciphertext.header:
            found.append(self._open_message(ciphertext.whole(), search, required))
            write_all(target, found[0].plaintext)
        elif required.signers or required.authors:
            flag = "--home" if required.authors else "--sign"
            raise SignerError(f"it is an age file, which carries no signature; have it made with `encrypt {flag}`")
        else:
            try:
                core.check_age_header(ciphertext.header, unwrap)
            except core.AgeError as error:
                raise InputError(str(error)) from None
            for chunk in decrypt_payload(found[0].plaintext, ciphertext.header[-NONCE_SIZE:], ciphertext.blocks):
                write_all(target, chunk)
        return replace(found[0], plaintext=b"")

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

    def gate(
        self, audience: str, *, from_groups: Names = None, allow_anonymous: bool = False, max_age: int | str = 0
    ) -> "Gate":
        """Makes a gate, which checks tokens and hears of revocations. The key must be in the group `keytide:gates`.

        Args:
            audience: The one that tokens must be for, such as the service's host name.
            from_groups: Take only tokens that prove one of these groups.
            allow_anonymous: Take a token that proves a group and no name. A revoked key can make those until its
                period is over.
            max_age: How long ago a token's period may have ended, to ride out an outage of the authority. In seconds,
                or as text such as `6h`. The default is two minutes.

        Raises:
            InputError: The key is not a gate's, or an argument is not acceptable.
        """
        from keytide.subscriber.gate.gate import Gate

        return Gate(self.keyring, audience, from_groups, allow_anonymous=allow_anonymous, max_age=max_age)

    def watch(self, *, history: bool = True, follow: bool = True) -> AsyncGenerator["RevokedName", None]:
        """Follows the revocations by name, for a key in the group `keytide:gates`. An expiry is not among them.

        Args:
            history: Include those from before the call.
            follow: Wait for more at the end.

        Yields:
            Each `name`, with its `effective_period`.

        Raises:
            InputError: The key is not a gate's.
            RevokedError: The key is revoked.
            UnavailableError: Without `follow`, the bus cannot be read, or a notice cannot be opened.
        """
        from keytide.subscriber.gate.watching import watch

        return watch(self.keyring, history=history, follow=follow)

    def close(self) -> None:
        """Closes the home's database."""
        self.home.database.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
