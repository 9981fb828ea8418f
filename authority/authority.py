"""The authority's Python API. Any number of these may be open on one registry, beside running workers."""

import getpass
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NoReturn, Self, TypeVar

from keytide.authority.directory import MASTER, PARAMS, Config, check_is_no_part, new_directory
from keytide.authority.enrolment.single import KeyOutput, Request, enroll
from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.journal.ledger import Ledger
from keytide.authority.journal.recovery import Recovery, recover
from keytide.authority.master import Lock, Master, Unlock, check_recipient, make_parameters
from keytide.authority.publisher import Publisher, Update
from keytide.authority.registry.contract import Holder, Writes
from keytide.authority.registry.opening import open_registry
from keytide.authority.revoking import Revocation, draft_revocation, revoke
from keytide.authority.rules import Draft, Enrolment, first_head
from keytide.bus.base import DeniedError
from keytide.bus.blocking import BlockingBus
from keytide.bus.opening import open_bus
from keytide.bus.topic_settings import Finding, compare
from keytide.reporting.errors import ClockError, InputError, RefusedError, about
from keytide.reporting.text import quoted
from keytide.runtime.forking import cached
from keytide.schemas.journal import Entry, OperatorAdded, OperatorRemoved, decode_entry
from keytide.schemas.names import canonical, canonical_groups, several
from keytide.schemas.parameters import Parameters, check_shape
from keytide.schemas.periods import Moment, format_time, is_relative, parse_duration
from keytide.schemas.signing import format_public_key, parse_public_key
from keytide.storage.files import read_limited
from keytide.storage.outputs import write_secret
from keytide.storage.streams import StrPath

T = TypeVar("T")
log = logging.getLogger("keytide.authority")

_EARLIEST = 1_577_836_800
"""The start of 2020. An earlier clock has never been set, and its first period would be in the parameters for good."""


def _local_user() -> str:
    try:
        return f"user {os.environ.get('SUDO_USER') or getpass.getuser()}"
    except (KeyError, OSError):
        return f"user {os.getuid()}"


class Authority:
    def __init__(self, directory: Path, config: Config, unlock: Unlock | None, clock: Callable[[], float]) -> None:
        """Use `create` or `open`."""
        self.directory = directory
        self.config = config
        self.parameters = Parameters.load(directory / PARAMS)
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
        lock: Lock | None = None,
        clock: Callable[[], float] = time.time,
    ) -> Self:
        """`capacity` is rounded up to a power of two. It counts every key ever issued."""
        length = parse_duration(period_length) if isinstance(period_length, str) else period_length
        partitions = min(8, capacity) if partitions is None else partitions
        check_shape(scheme, capacity, partitions, length)
        config = Config(retention=retention, accept_lossy_redis=accept_lossy_redis, replicas=replicas or 0)
        config = config.placed(bus, registry)
        if clock() < _EARLIEST:
            raise ClockError(f"this machine's clock is behind: it says {format_time(clock())}; set the clock")
        seed, first = os.urandom(32), int(clock() // length)
        parameters = make_parameters(seed, scheme, 1 << (capacity - 1).bit_length(), partitions, length, first)
        with new_directory(Path(directory), parameters, (lock or Lock()).store(seed), config):
            authority = cls(Path(directory), config, None, clock)
            try:
                vars(authority)["master"] = Master(seed, parameters)  # So a lock that was just set is not asked for.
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
        """The master key is read, and the bus reached, only when something needs them."""
        return cls(Path(directory), Config.load(Path(directory)), unlock, clock)

    @cached
    def master(self) -> Master:
        with about(self.directory / MASTER):
            return Master(self._unlock.load(read_limited(self.directory / MASTER)), self.parameters)

    @cached
    def bus_copy(self) -> BusCopy:
        master, topics = self.master, self.config.topics(self.parameters)
        bus = BlockingBus(open_bus(self.bus_address, self.directory))
        return BusCopy(self.ledger, master, bus, topics, parse_duration(self.config.max_jump))

    @property
    def mirror(self) -> BusCopy:
        """The name under which programs for format 1 know `bus_copy`."""
        return self.bus_copy

    @cached
    def publisher(self) -> Publisher:
        return Publisher(self.bus_copy)

    def __reduce__(self) -> NoReturn:
        raise TypeError("an Authority holds the master key, and is not sent to other processes; call `open` there")

    def _create_topics_if_allowed(self) -> None:
        try:
            self.bus_copy.create_topics()
        except DeniedError as error:
            self.lacks_topics = True
            log.warning("%s", error)

    def check_topics(self) -> list[Finding]:
        """How the topics on the bus differ from what is needed. It needs no master key."""
        topics = self.config.topics(self.parameters)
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
    ) -> Enrolment:
        """Issues a key and writes its file. An existing file is replaced only with `force`.

        If it is interrupted, the same call finishes it.
        """
        request = Request(canonical(name), canonical_groups(groups), reissue, keep_groups)
        check_is_no_part(output, self.directory, self.config)
        recipient = None if wrap_to is None else check_recipient(wrap_to)
        self.check_registry()
        return enroll(self.bus_copy, self.actor, request, KeyOutput(output, self.bus_address, recipient, force))

    def revoke(self, names: str | Iterable[str], *, at: Moment | None = None, dry_run: bool = False) -> Revocation:
        """All the names or none. It works while the bus is down: that may be just when it is needed."""
        wanted = list(dict.fromkeys(map(canonical, several(names))))
        if not wanted:
            raise RefusedError("there is no name to revoke")
        if is_relative(at):
            self.ledger.check_clock()
        period = None if at is None else self.parameters.schedule.choose(self.ledger.clock(), at)
        if dry_run:
            return draft_revocation(self.ledger.draft(self.actor), wanted, period)
        self.check_registry()
        return revoke(self.bus_copy, self.actor, wanted, period)

    def holders(self) -> Iterator[Holder]:
        """The newest key of each name, by name."""
        return self.ledger.holders()

    def all_keys(self) -> list[Holder]:
        """Every key ever issued, replaced ones too, oldest first."""
        return self.ledger.all_keys()

    def publish(self, period: int | range | None = None, *, accept_jump: bool = False) -> list[Update]:
        """Seals and publishes what is due, or publishes sealed periods again."""
        self.check_registry()
        if period is None:
            return list(self.publisher.publish_due(self.actor, accept_jump=accept_jump))
        periods = period if isinstance(period, range) else range(period, period + 1)
        if not periods:
            raise InputError("the range of periods is empty")
        return self.publisher.publish_again(periods)

    def add_operator(self, label: str, public_key: str, *, revoke_only: bool = False) -> None:
        label, key = canonical(label), parse_public_key(public_key)

        def decide(draft: Draft) -> None:
            for other in self.ledger.operators():
                if label == other.label or key == other.key:
                    raise RefusedError(f"operator {quoted(other.label)} has that label or key; remove it first")
            draft.apply(OperatorAdded(draft.now_ms, draft.actor, label, key, revoke_only))

        self.change(decide)

    def remove_operator(self, label_or_key: str) -> None:
        wanted = canonical(label_or_key)

        def decide(draft: Draft) -> None:
            for operator in self.ledger.operators():
                if wanted in (operator.label, format_public_key(operator.key)):
                    return draft.apply(OperatorRemoved(draft.now_ms, draft.actor, operator.label, operator.key))
            raise RefusedError(f"there is no operator {quoted(wanted)}; see `keytide operator list`")

        self.change(decide)

    def operators(self) -> list[OperatorAdded]:
        return self.ledger.operators()

    def audit(self) -> Iterator[tuple[int, Entry]]:
        """Every change ever made, with its revision."""
        for revision, _, entry in self.ledger.entries(0, self.ledger.head().revision):
            yield revision, decode_entry(entry)

    def recover(self, *, new_bus: bool = False) -> Recovery:
        self.check_registry()
        return recover(self.bus_copy, new_bus=new_bus)

    def protect(self, lock: Lock) -> None:
        """Stores the master key anew, under another lock or none."""
        write_secret(self.directory / MASTER, lock.store(self.master.seed), replace=True)

    def close(self) -> None:
        if "bus_copy" in vars(self):
            self.bus_copy.bus.close()
        self.ledger.registry.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
