"""The authority's Python API. Any number of these may be open on one registry, beside running workers."""

import getpass
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import NoReturn, Self, TypeVar

from keytide.authority import revoking
from keytide.authority.directory import MASTER, PARAMS, Config, check_is_no_part, new_directory, save_lineage
from keytide.authority.enrolment.single import KeyOutput, Request, check_planned, enroll
from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.journal.ledger import Ledger
from keytide.authority.keys.key_ring import Masters
from keytide.authority.keys.locking import Lock, Secrets, Unlock
from keytide.authority.keys.master_key import Master, check_recipient, make_parameters
from keytide.authority.recovery.recovering import Recovery, recover
from keytide.authority.registry.contract import HAS_TICKETS, Holder, Writes
from keytide.authority.registry.opening import is_redis, open_registry
from keytide.authority.revocation_rules import Revocation, Target, cancel_ticket, period_asked_for, revoke_all
from keytide.authority.rotation import rules as rotation_rules
from keytide.authority.rotation.curing import Cure
from keytide.authority.rotation.handing import restore_handovers
from keytide.authority.rotation.rotating import Rotation, Rotator, Wish
from keytide.authority.rotation.suspects import Trusted
from keytide.authority.rules import Draft, Enrolment, first_head
from keytide.authority.tickets import operators
from keytide.authority.tickets import rules as ticket_rules
from keytide.authority.tickets.listing import TicketInfo, list_tickets
from keytide.authority.tickets.offering import offer_joining
from keytide.authority.tickets.terms import NewTicket, Wanted, draw, parse_id
from keytide.authority.updates.progress import Update
from keytide.authority.updates.publisher import Publisher
from keytide.bus.base import DeniedError
from keytide.bus.blocking import BlockingBus
from keytide.bus.opening import open_bus
from keytide.bus.topic_settings import Finding, compare
from keytide.reporting.errors import ClockError, InputError, RefusedError
from keytide.runtime.forking import cached
from keytide.schemas import limits
from keytide.schemas.authority.journal import Entry, OperatorAdded, decode_entry
from keytide.schemas.codec.ed25519 import SigningKey, parse_public_key
from keytide.schemas.names import canonical, canonical_groups, label_or_none, several
from keytide.schemas.parameters import check_mailboxes, check_shape
from keytide.schemas.periods import Moment, format_time, is_relative, parse_duration
from keytide.schemas.rotation.lineage import Generation, Lineage
from keytide.schemas.topics import Topics
from keytide.storage.locks import alone_in
from keytide.storage.streams import StrPath

T = TypeVar("T")
log = logging.getLogger("keytide.authority")

_EARLIEST = 1_577_836_800
"""The start of 2020. An earlier clock has never been set, and its first period would be in the parameters for good."""


def _power_of_two(count: int) -> int:
    return 1 << (count - 1).bit_length()


def _local_user() -> str:
    try:
        return f"user {os.environ.get('SUDO_USER') or getpass.getuser()}"
    except (KeyError, OSError):
        return f"user {os.getuid()}"


class Authority:
    """An authority's directory, opened: it issues and revokes keys, and publishes updates.

    Make one with `create` or `open`, and close it, as with `with`. Threads can share it. Another process opens its own.
    """

    def __init__(self, directory: Path, config: Config, unlock: Unlock | None, clock: Callable[[], float]) -> None:
        """Use `create` or `open`."""
        self.directory = directory
        self.config = config
        self._own = Lineage.load(directory / PARAMS)
        self.parameters = self._own.base
        """The first generation's, for the id and the schedule."""
        self.bus_address = config.bus_address(directory)
        self.ledger = Ledger(self.parameters, open_registry(config.registry, self.parameters.id, directory), clock)
        self.actor = _local_user()
        self._unlock = unlock or Unlock()
        self._registry_checked = False
        self.lacks_topics = False
        """Whether `create` was not allowed to make the topics."""

    @classmethod
    def create(
        cls,
        directory: StrPath,
        *,
        scheme: str = "sxdh",
        capacity: int = 2**20,
        period_length: int | str = "1h",
        partitions: int | None = None,
        bus: StrPath | None = None,
        registry: StrPath | None = None,
        retention: str = Config.retention,
        accept_lossy_redis: bool = False,
        replicas: int | None = None,
        mailboxes: int = 0,
        root: str | None = None,
        lock: Lock | None = None,
        clock: Callable[[], float] = time.time,
    ) -> Self:
        """Makes a new authority. Senders need only the `params.pub` that it writes.

        Args:
            directory: Where its files go. It must not hold an authority already.
            scheme: `sxdh`, or the larger and slower `dlin`.
            capacity: How many keys it can ever issue, reissues included. It is rounded up to a power of two.
            period_length: In seconds, or as text such as `1h`. A revoked key works for at most this long.
            partitions: Of the update topic. The default is 8, or the capacity if that is less.
            bus: `kafka://host:port` or a path. The default is a file in the directory.
            registry: `redis://...` or a path. The default is a file in the directory.
            retention: How long updates and messages stay on the bus.
            accept_lossy_redis: Use a Redis even if its settings can lose a write.
            replicas: Of new Kafka topics. The default is three.
            mailboxes: Into how many parts the mail to names is split.
            root: The public half of an offline key that must sign every rotation.
            lock: How to keep the master key. The default is in the clear.
            clock: Gives the time in unix seconds. It is for tests.

        Raises:
            InputError: A setting is not acceptable.
            RefusedError: The directory is taken, Redis can lose writes, or the clock has never been set.
            UnavailableError: The registry or the bus cannot be reached.
        """
        length = parse_duration(period_length) if isinstance(period_length, str) else period_length
        partitions = min(8, capacity) if partitions is None else partitions
        check_shape(scheme, capacity, partitions, length)
        config = Config(retention=retention, accept_lossy_redis=accept_lossy_redis, replicas=replicas or 0)
        config = config.placed(bus, registry)
        if clock() < _EARLIEST:
            raise ClockError(f"this machine's clock is behind: it says {format_time(clock())}; set the clock")
        check_mailboxes(mailboxes)
        secrets, lock, root_key = Secrets(os.urandom(32)), lock or Lock(), parse_public_key(root) if root else None
        shape = (scheme, _power_of_two(capacity), partitions, length, int(clock() // length))
        parameters = make_parameters(secrets.seed, *shape, mailboxes=mailboxes, root=root_key)
        with new_directory(Path(directory), parameters, lock.store(secrets), config):
            authority = cls(Path(directory), config, None, clock)
            try:
                # So that a lock that was just set is not asked for.
                vars(authority)["masters"] = Masters(Path(directory, MASTER), Unlock(), (secrets, lock))
                authority.check_registry()
                authority.ledger.registry.head()  # Refuses a file that is another authority's.
                authority._create_topics_if_allowed()
                authority.ledger.registry.commit(None, Writes(first_head(parameters)))
            except BaseException:
                authority.close()
                raise
        return authority

    @classmethod
    def open(cls, directory: StrPath, *, unlock: Unlock | None = None, clock: Callable[[], float] = time.time) -> Self:
        """Opens an authority. The master key is read, and the bus reached, only when something needs them.

        Args:
            directory: The authority's directory.
            unlock: How to open a locked master key. The default is by the environment.
            clock: Gives the time in unix seconds. It is for tests.

        Raises:
            InputError: The directory holds no authority, or its settings or parameters are damaged.
            UnavailableError: Its SQLite registry is damaged.
        """
        return cls(Path(directory), Config.load(Path(directory)), unlock, clock)

    @cached
    def masters(self) -> Masters:
        """The master keys of all generations. It is no part of the public API, like the next four."""
        masters = Masters(self.directory / MASTER, self._unlock)
        masters.check_is_of(self.parameters)
        return masters

    @property
    def master(self) -> Master:
        """The newest generation's."""
        return self.masters.of(self.ledger.generations().newest)

    @cached
    def bus_copy(self) -> BusCopy:
        """The journal's copy on the bus, and the connection to that bus."""
        masters, topics = self.masters, self.config.topics(self.parameters)
        bus = BlockingBus(open_bus(self.bus_address, self.directory))
        return BusCopy(self.ledger, masters, bus, topics, parse_duration(self.config.max_jump), self._own)

    @property
    def mirror(self) -> BusCopy:
        """The name under which programs for format 1 know `bus_copy`."""
        return self.bus_copy

    @cached
    def publisher(self) -> Publisher:
        """What makes the updates."""
        return Publisher(self.bus_copy)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Authority holds the master key, and is not sent to other processes; call `open` there")

    def _create_topics_if_allowed(self) -> None:
        try:
            self.bus_copy.bus.run(self.bus_copy.bus.bus.prepare(self.bus_copy.topics.every))
        except DeniedError as error:
            self.lacks_topics = True
            log.warning("%s", error)

    def topics(self) -> Topics:
        """The topics that this authority needs now."""
        topics = self.config.topics(self.ledger.generations().parameters)
        if HAS_TICKETS in self.ledger.head().features:
            topics.all = list(dict.fromkeys([*topics.all, *topics.for_joining]))
        return topics

    def check_topics(self) -> list[Finding]:
        """How the topics on the bus differ from what is needed. It needs no master key."""
        topics = self.topics()
        with closing(BlockingBus(open_bus(self.bus_address, self.directory))) as bus:
            return compare(topics, bus.run(bus.bus.describe(topics.all)), self.parameters.period_length)

    def check_registry(self) -> None:
        """Refuses a Redis that can lose an acknowledged write, unless that has been accepted."""
        if self._registry_checked or self.config.accept_lossy_redis:
            return
        risks = self.ledger.registry.risks()
        if risks:
            raise RefusedError(
                f"this Redis can lose acknowledged writes ({'; '.join(risks)}); change its settings, or accept that "
                "with --accept-lossy-redis (in authority.toml: accept_lossy_redis = true)",
                public="this Redis can lose acknowledged writes; the log says which of its settings allow that",
            )
        if risks is None:
            log.warning("this Redis hides its settings; make sure that it fsyncs every write and evicts nothing")
        self._registry_checked = True

    def change(self, decide: Callable[[Draft], T]) -> T:
        """Makes a change on a registry that is up to date, and returns once it is on the bus too."""
        self.check_registry()
        return self.bus_copy.change(self.actor, decide)

    def enroll(
        self,
        name: str,
        output: StrPath,
        *,
        groups: str | Iterable[str] = (),
        reissue: bool = False,
        keep_groups: bool = False,
        wrap_to: str | None = None,
        force: bool = False,
        planned: bool = False,
        device: str | None = None,
    ) -> Enrolment:
        """Issues a key and writes its file. If it is interrupted, the same call finishes it.

        Args:
            name: The name that senders will encrypt to.
            output: The key file to write.
            groups: The groups that the key is in.
            reissue: Revoke the name's live key, and issue a new one.
            keep_groups: Add the groups of the name's last key.
            wrap_to: The device's age or SSH public key, to encrypt the file to.
            force: Replace the file if it exists.
            planned: With `reissue`: the old key is not stolen, so gates take the name until the next period.
            device: A label, for one of several devices of the name. Each has its own key, and gets the name's mail.

        Returns:
            The new `holder`, and what became of any earlier key.

        Raises:
            InputError: A name, a group, the file or `wrap_to` is not acceptable.
            RefusedError: The name has a live key, or the tree is full.
            UnavailableError: The registry or the bus cannot be reached.
            BehindError: The registry lacks something that the bus shows.
        """
        check_planned(planned=planned, reissue=reissue)
        request = Request(
            canonical(name), canonical_groups(groups), reissue, keep_groups, planned, label_or_none(device)
        )
        check_is_no_part(output, self.directory, self.config)
        recipient = None if wrap_to is None else check_recipient(wrap_to)
        self.check_registry()
        return enroll(self.bus_copy, self.actor, request, KeyOutput(output, self.bus_address, recipient, force))

    def revoke(
        self, names: str | Iterable[str], *, at: Moment | None = None, dry_run: bool = False, device: str | None = None
    ) -> Revocation:
        """Revokes all the names or none. It works while the bus is down, which may be just when it is needed.

        That takes every device of a name, and cancels the tickets that are for that one name.

        Args:
            names: One name, or several.
            at: Let the keys expire with the period that holds this time. The default is as soon as can be.
            dry_run: Change nothing, and say what would happen.
            device: Only the device with this label. The one with none is `default`.

        Returns:
            The holders, and the `effective_period` from which they open nothing.

        Raises:
            InputError: A name or the time is not acceptable.
            RefusedError: A name is not enrolled.
            UnavailableError: The registry cannot be reached.
            BehindError: The registry is stale. The text says whether the revocation is noted.
        """
        label = label_or_none(device)
        return self.revoke_targets([(canonical(name), label) for name in several(names)], at, dry_run=dry_run)

    def revoke_targets(self, targets: Sequence[Target], at: Moment | None, *, dry_run: bool) -> Revocation:
        """`revoke`, with a device for each name. It is no part of the public API."""
        wanted = list(dict.fromkeys(targets))
        if not wanted:
            raise RefusedError("there is no name to revoke")
        if is_relative(at):
            self.ledger.check_clock()
        period = period_asked_for(self.parameters.schedule, self.ledger.clock(), at)
        if dry_run:
            return revoke_all(self.ledger.draft(self.actor), wanted, period)
        self.check_registry()
        return revoking.revoke(
            self.bus_copy, self.actor, lambda draft, doubt: revoke_all(draft, wanted, period, in_doubt=doubt)
        )

    def create_ticket(
        self,
        relay: StrPath | None = None,
        *,
        name: str | None = None,
        names: str | None = None,
        groups: str | Iterable[str] = (),
        uses: int = 1,
        expires: int | str = "7d",
        add_device: bool = False,
    ) -> NewTicket:
        """Makes a ticket, with which a device enrols itself. A worker must be running when it does.

        Args:
            relay: Where the device joins, and then gets its updates: a relay, or a bus. The default is this one's bus.
            name: The one name that it is for.
            names: In place of that, a pattern such as `pump-*`.
            groups: The groups that its keys are in.
            uses: How many keys it can enrol.
            expires: How long it lasts, in seconds or as text.
            add_device: Let it add a device to `name`, if that is enrolled already.

        Raises:
            InputError: An argument is not acceptable.
            RefusedError: The name is taken or revoked.
            UnavailableError: The registry or the bus cannot be reached.
            BehindError: The registry lacks something that the bus shows.
        """
        wanted = Wanted(name, names, groups, uses, expires, add_device)
        terms, ticket = draw(self.ledger.generations().lineage, relay or self.bus_address, wanted)
        offer_joining(self.bus_copy)
        self.change(lambda draft: ticket_rules.make(draft, terms, None))
        return ticket

    def tickets(self) -> list[TicketInfo]:
        """Gives every ticket that was ever made, the oldest first.

        Raises:
            UnavailableError: The registry cannot be reached.
        """
        return list_tickets(self.ledger)

    def cancel_ticket(self, ticket_id: str, *, revoke: bool = False) -> Revocation:
        """Ends a ticket. Like `revoke`, it works while the bus is down.

        Args:
            ticket_id: Its id.
            revoke: Also revoke every key that it has enrolled.

        Returns:
            The `holders` that are revoked.

        Raises:
            InputError: It is no id.
            RefusedError: There is no such ticket.
            UnavailableError: The registry cannot be reached.
            BehindError: The registry is stale. The text says whether the cancellation is noted.
        """
        identifier = parse_id(ticket_id)
        self.check_registry()
        return revoking.revoke(
            self.bus_copy,
            self.actor,
            lambda draft, doubt: cancel_ticket(draft, identifier, revokes=revoke, in_doubt=doubt),
        )

    def holders(self) -> Iterator[Holder]:
        """Gives the newest key of each device of each name, in the order of the names.

        Raises:
            UnavailableError: The registry cannot be reached.
            BehindError: The registry is empty.
        """
        return self.ledger.holders()

    def all_keys(self) -> list[Holder]:
        """Gives every key that was ever issued, replaced ones too, the oldest first.

        Raises:
            UnavailableError: The registry cannot be reached.
            BehindError: The registry is empty.
        """
        return self.ledger.all_keys()

    def publish(self, period: int | range | None = None, *, accept_jump: bool = False) -> list[Update]:
        """Publishes the updates that are due, once. A worker does this each period.

        Args:
            period: A past period, or a range of them, to publish again.
            accept_jump: Go on even though the last update is long ago. Check the clock first.

        Returns:
            The updates that were published.

        Raises:
            ClockError: The clock is far past the last update.
            RefusedError: `period` has never been published.
            UnavailableError: The registry or the bus cannot be reached.
            BehindError: The registry lacks something that the bus shows.
        """
        self.check_registry()
        if period is None:
            updates = list(self.publisher.publish_due(self.actor, accept_jump=accept_jump))
            restore_handovers(self.bus_copy, self.actor, self.bus_address)
            return updates
        periods = period if isinstance(period, range) else range(period, period + 1)
        if not periods:
            raise InputError("the range of periods is empty")
        return self.publisher.publish_again(periods)

    def add_operator(
        self,
        label: str,
        public_key: str,
        *,
        revoke_only: bool = False,
        names: str | None = None,
        groups: str | Iterable[str] | None = None,
        uses: int | None = None,
        expires: int | str | None = None,
    ) -> None:
        """Accepts commands that are signed by a key.

        Args:
            label: What the audit log calls the operator.
            public_key: From `keytide keygen`, or `SigningKey.public`.
            revoke_only: It may revoke, but not enrol.
            names: A pattern such as `pump-*`. It can then touch no other name, and give only the `groups`.
            groups: The only groups that it may put a key into.
            uses: How many keys it may enrol, those by its tickets included.
            expires: How long it lasts, in seconds or as text.

        Raises:
            InputError: The label or the key is not acceptable.
            RefusedError: Another operator has that label or key.
            UnavailableError: The registry or the bus cannot be reached.
            BehindError: The registry lacks something that the bus shows.
        """
        label, key = canonical(label), parse_public_key(public_key)
        kept_to = operators.limits_of(names, groups, uses, expires)
        self.change(lambda draft: operators.add(draft, self.ledger.operators(), label, key, revoke_only, kept_to))

    def remove_operator(self, label_or_key: str) -> None:
        """Stops accepting an operator's commands, and ends its tickets.

        Args:
            label_or_key: Its label, or its public key.

        Raises:
            RefusedError: There is no such operator.
            UnavailableError: The registry or the bus cannot be reached.
            BehindError: The registry lacks something that the bus shows.
        """
        wanted = canonical(label_or_key)
        self.change(lambda draft: operators.remove(draft, self.ledger.operators(), wanted))

    def operators(self) -> list[OperatorAdded]:
        """Gives the operators, each with its `label`, `key`, `revoke_only`, `names`, `groups`, `uses` and `expires_ms`.

        Raises:
            UnavailableError: The registry cannot be reached.
        """
        return self.ledger.operators()

    def audit(self) -> Iterator[tuple[int, Entry]]:
        """Gives every change that was ever made, with its revision.

        Raises:
            UnavailableError: The registry cannot be reached.
            BehindError: The registry is empty.
        """
        for revision, _, entry in self.ledger.entries(0, self.ledger.head().revision):
            yield revision, decode_entry(entry)

    def recover(self, *, new_bus: bool = False, drop_rotation: bool = False) -> Recovery:
        """Brings a stale or emptied registry up to date from the journal on the bus.

        Args:
            new_bus: Your word that the bus is new, and that the registry lacks no enrolment, revocation,
                rotation, cancellation of a ticket or removal of an operator.
            drop_rotation: On a new bus, give up a rotation that was under way.

        Returns:
            How many changes came from the bus, and which names were revoked again.

        Raises:
            RefusedError: The bus cannot show that the registry would be safe.
            UnavailableError: The registry or the bus cannot be reached.
        """
        self.check_registry()
        lineage = Lineage.load(self.directory / PARAMS)
        recovery = recover(self.bus_copy, new_bus=new_bus, lineage=lineage, drop_rotation=drop_rotation)
        self.settle_directory()
        return recovery

    def rotate(
        self,
        *,
        at: Moment | None = None,
        capacity: int | None = None,
        scheme: str | None = None,
        mailboxes: int | None = None,
        root: str | None = None,
        root_key: SigningKey | None = None,
        stolen: bool = False,
        trusted: Trusted | None = None,
        progress: Callable[[int, int], None] = lambda done, total: None,
    ) -> Rotation:
        """Starts a new generation, and returns once its handovers are on the bus. The same call finishes it.

        Args:
            at: The earliest start of the new generation.
            capacity: Of the new tree. Like the next two, it stays as it is by default.
            scheme: `sxdh` or `dlin`.
            mailboxes: Into how many parts the mail to names is split.
            root: The public half of an offline key, to pin for later rotations.
            root_key: The private key of the root that is pinned.
            stolen: The master key is stolen: retire every generation at once. See `preview_cure`.
            trusted: With `stolen`, the last revision (an `int`) or a time from before the theft.
            progress: Is told how many handovers are done, and of how many.

        Returns:
            The new generation, and the holders that got no handover.

        Raises:
            InputError: A setting is not acceptable.
            RefusedError: The root's key is missing, or another rotation is under way with other settings.
            UnavailableError: The registry or the bus cannot be reached.
            BehindError: The registry lacks something that the bus shows.
        """
        if trusted is not None and not stolen:
            raise InputError("--trusted goes with --stolen")
        if stolen and at is not None:
            raise InputError("a stolen key is retired at once, so --stolen does not go with --at")
        if capacity is not None and not 1 <= capacity <= limits.CAPACITY:
            raise InputError(f"the capacity must be between 1 and {limits.CAPACITY}")
        self.check_registry()
        rounded, pinned = capacity and _power_of_two(capacity), parse_public_key(root) if root else None
        period = self._start_of_rotation(at)
        rotator = self._rotator(
            Wish(period, rounded, scheme, mailboxes, pinned, root_key, stolen, is_relative(at), trusted)
        )
        completed = self.ledger.generations().completed
        with self._alone():
            return rotator.run(completed, progress, has_other_workers=is_redis(self.config.registry))

    def preview_cure(self, *, trusted: Trusted | None = None, root_key: SigningKey | None = None) -> Cure:
        """Says what `rotate(stolen=True)` would trust, and what it would undo. It changes nothing.

        Args:
            trusted: As for `rotate`.
            root_key: As for `rotate`.

        Raises:
            InputError: There is no such revision, or the time is in the future.
            RefusedError: The registry is empty, or no link could be made with this master key.
            UnavailableError: The registry or the bus cannot be reached.
        """
        return self._rotator(Wish(root_key=root_key, stolen=True, trusted=trusted)).preview()

    def _rotator(self, wish: Wish) -> Rotator:
        return Rotator(self.bus_copy, self.actor, self.bus_address, wish, self.settle_directory)

    def retire(self, generation: int, *, erase: bool = False) -> Generation:
        """Stops an old generation's updates.

        Args:
            generation: Its number.
            erase: Also drop its master key, for good.

        Raises:
            RefusedError: Devices still depend on it, or an older one must go first.
            UnavailableError: The registry or the bus cannot be reached.
            BehindError: The registry lacks something that the bus shows.
        """
        self.check_registry()
        with self._alone():
            signer = self.masters.of(self.ledger.generations().lineage.newest.parameters).signer

            def decide(draft: Draft) -> None:
                was_retired = rotation_rules.check_retirable(draft, generation).retired_from is not None
                if not was_retired:
                    draft.seal(self.bus_copy.max_jump)  # Mail may be waiting for a period that has begun.
                rotation_rules.retire(draft, generation, signer)
                if erase:
                    progress = self.publisher.progress()
                    published_before = progress.backlog_start if progress.backlog else progress.next
                    rotation_rules.erase(draft, generation, signer, published_before, was_retired=was_retired)
                rotation_rules.confirm_erasures(draft, signer)

            self.change(decide)
            self.settle_directory()
        return self.ledger.generations().lineage.generations[generation - 1]

    def _alone(self) -> AbstractContextManager[None]:
        return alone_in(
            self.directory, lambda: log.warning("waiting for another command to finish in %s", self.directory)
        )

    def settle_directory(self) -> None:
        """Brings `params.pub` and `master.key` in line with the registry."""
        lineage = self.ledger.generations().lineage
        if lineage.links:
            save_lineage(self.directory, lineage)
            self.masters.drop_erased(lineage)

    def _period_at(self, at: Moment | None) -> int | None:
        if is_relative(at):
            self.ledger.check_clock()
        return None if at is None else self.parameters.schedule.choose(self.ledger.clock(), at)

    def _start_of_rotation(self, at: Moment | None) -> int | None:
        """A mistyped year would hold up every later rotation, since a link cannot be taken back."""
        period, schedule, now = self._period_at(at), self.parameters.schedule, self.ledger.clock()
        if period is not None and schedule.start(period) > now + limits.ROTATION_NOTICE:
            raise InputError(
                f"a rotation starts within a year, and {schedule.describe(period)} is further off; "
                f"this machine's clock says {format_time(now)}"
            )
        return period

    def protect(self, lock: Lock) -> None:
        """Stores the master key anew, under another lock or none.

        Args:
            lock: The new lock. `Lock()` is none.

        Raises:
            InputError: The old lock cannot be opened, or the new one is not acceptable.
        """
        with self._alone():
            self.masters.relock(lock)

    def close(self) -> None:
        """Closes the connections to the registry and the bus."""
        if "bus_copy" in vars(self):
            self.bus_copy.bus.close()
        self.ledger.registry.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
