"""The rules that make revocation hold. Two updates for one period would hand a key to whoever is in either.

1. A seal fixes which revocations count for a period. It is one entry, in one atomic commit.
2. A revocation takes effect at the first unsealed period, or later on request. So the leaves that
   are shut out of a sealed period never change, and its update is the same bytes for ever.
3. No period is sealed before it starts. A clock that jumps back seals nothing again, and one that
   jumps forward past the bound needs the operator's word.
4. A leaf is dealt once. Each device of a name has at most one holder that outlives the sealed periods.
5. With no bus to say what has gone out, every period up to now counts as sealed.
6. A holder has at most one leaf in each generation. One entry revokes them all, and a leaf that it is handed
   later is revoked from the same period in the entry that deals it. One seal covers all generations.

`rotation_rules` has the steps of a rotation, and `notice_rules` says what the gates are told.

A `Draft` writes nothing. It reads rows through `lookup`, takes the time as given, and yields `Writes`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Self

from keytide.authority.registry.contract import (
    ANSWERS,
    GENERATIONS,
    HAS_DEVICES,
    HAS_LIMITS,
    HAS_TICKETS,
    HOLDERS,
    JOINS,
    LOG,
    MARKS,
    NAMES,
    OPERATORS,
    RUN_ID_SIZE,
    TICKETS,
    USES,
    Head,
    Holder,
    Writes,
)
from keytide.authority.registry.generations import ROW, Generations, read_generations
from keytide.authority.registry.noticed import NO_NOTICE, NOTICE, Noticed, earliest_that_matters, exception_id
from keytide.authority.registry.tickets import NameRow, TicketRow, join_key, request_key
from keytide.reporting.errors import ClockError, RefusedError
from keytide.reporting.text import quoted
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.commands import REFUSALS
from keytide.schemas.authority.journal import (
    Answered,
    Completed,
    Enrolled,
    Entry,
    HandedOver,
    Linked,
    OperatorAdded,
    OperatorRemoved,
    Retired,
    Revoked,
    Rotated,
    Sealed,
    TicketCancelled,
    TicketMade,
    chain,
)
from keytide.schemas.authority.ticket import ticket_id
from keytide.schemas.codec.records import Record
from keytide.schemas.key_file import key_size
from keytide.schemas.names import canonical_groups, holder_id
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import format_duration, format_time
from keytide.schemas.proofs.notice import GATES
from keytide.schemas.slots import generation_of, leaf_of, slot_of

Lookup = Callable[[str, Sequence[bytes]], list[bytes | None]]

_DAMAGED = "the journal names a key that it never issued; it is damaged"

NOTED = "revoke-noted"
"""The action of an `Answered` entry that records a revocation which was asked of a registry in doubt."""


class Refusal(RefusedError):
    """`code` is a key of `REFUSALS`, fit for a public receipt. The text names the name."""

    def __init__(self, code: str, name: str) -> None:
        super().__init__(REFUSALS[code].replace("the name", quoted(name), 1))
        self.code = code
        self.name = name

    def __reduce__(self) -> tuple[type["Refusal"], tuple[str, str]]:
        # A process pool that cannot rebuild a worker's error waits for its result for ever.
        return type(self), (self.code, self.name)


def first_head(parameters: Parameters) -> Head:
    return Head(0, parameters.fingerprint, 0, 0, parameters.first_period)


def newest_begun(parameters: Parameters, head: Head) -> int:
    """The latest period that has begun for certain, whatever this machine's clock says."""
    return max(parameters.first_period, head.unsealed - 1)


def check_jump(parameters: Parameters, due: int, now: float, max_jump: int) -> None:
    """`due` is the first period without an update. It can always be published while it is the current one."""
    bound, due_at = max(max_jump, parameters.period_length), parameters.schedule.start(due)
    if now - due_at > bound:
        raise ClockError(
            f"the clock says {format_time(now)}, over {format_duration(bound)} after the next update was "
            f"due ({format_time(due_at)}), and a seal cannot be undone; if the clock is right, "
            "run `keytide publish --accept-jump`"
        )


@frozen
class Enrolment:
    holder: Holder
    replaced_from: int | None
    """For a reissue, the period from which the old key is shut out."""
    previous: Holder | None = None
    """The name's last key, as it stood before."""
    resumed: bool = False
    """An interrupted run had issued the key, and only its file was missing."""
    left_out_of: tuple[int, ...] = ()
    """Generations with no room for it, in their tree or in its file. It opens nothing that is encrypted to those."""
    other_devices: tuple[Holder, ...] = ()
    """The name's, which stay live."""
    cancelled_tickets: tuple[str, ...] = ()
    """The id of the ticket that the device came by, if a reissue has ended that."""

    @property
    def revives(self) -> bool:
        """The name had been revoked."""
        return self.previous is not None and self.replaced_from is None

    @property
    def dropped_groups(self) -> tuple[str, ...]:
        groups = self.previous.groups if self.previous else ()
        return tuple(group for group in groups if group not in self.holder.groups)

    @property
    def dropped_expiry(self) -> int | None:
        """The period with which the replaced key would have expired. The new one does not."""
        return self.previous.revoked_from if self.previous and not self.revives else None


@frozen
class Origin:
    """How a key came to be issued."""

    run: bytes = b""
    wrap_to: str | None = None
    ticket: bytes = b""
    charged_to: bytes = b""

    @property
    def note(self) -> bytes:
        return self.run.ljust(RUN_ID_SIZE, b"\0") + self.wrap_to.encode() if self.wrap_to else self.run


def _nothing_stored(table: str, keys: Sequence[bytes]) -> list[bytes | None]:
    return [None] * len(keys)


class Draft:
    @classmethod
    def from_nothing(cls, parameters: Parameters, now: float, actor: str) -> Self:
        """One that replaces the whole registry."""
        draft = cls(parameters, first_head(parameters), _nothing_stored, now, actor)
        draft.writes.reset = True
        return draft

    def __init__(self, parameters: Parameters, head: Head, lookup: Lookup, now: float, actor: str) -> None:
        self.parameters = parameters
        self.writes = Writes(head)
        self.now_ms = int(now * 1000)
        self.actor = actor
        self._lookup = lookup
        self._read: dict[tuple[str, bytes], bytes | None] = {}
        self._has_gates: bool | None = None

    @property
    def head(self) -> Head:
        return self.writes.head

    def prefetch(self, table: str, keys: Iterable[bytes]) -> None:
        wanted = list(keys)
        self._read.update(zip(((table, key) for key in wanted), self._lookup(table, wanted), strict=True))

    def row(self, table: str, key: bytes) -> bytes | None:
        if (table, key) in self.writes.rows:
            return self.writes.rows[table, key]
        if (table, key) not in self._read:
            self.prefetch(table, [key])
        return self._read[table, key]

    def holder(self, identifier: str) -> Holder | None:
        """By its id. That of a name's default device is the name."""
        row = self.row(HOLDERS, identifier.encode())
        return Holder.decode(row) if row else None

    def prefetch_names(self, names: Sequence[str]) -> None:
        for table in (HOLDERS, NAMES) if self.head.features else (HOLDERS,):
            self.prefetch(table, (name.encode() for name in names))

    def name_row(self, name: str) -> NameRow:
        row = self.row(NAMES, name.encode()) if self.head.features else None
        return NameRow.decode(row) if row else NameRow()

    def devices(self, name: str) -> list[Holder]:
        """The newest key of each, live or not. There is none only if the name has never been enrolled."""
        found = (self.holder(holder_id(name, label)) for label in ("", *self.name_row(name).labels))
        return [holder for holder in found if holder]

    def ticket(self, identifier: bytes) -> TicketRow | None:
        row = self.row(TICKETS, identifier)
        return TicketRow.decode(row) if row else None

    def unspent_tickets(self, name: str) -> list[TicketRow]:
        """Those for this one name. Some may have expired, but a clock can be wrong about that."""
        return [each for each in map(self.ticket, self.name_row(name).tickets) if each and not each.is_spent]

    def joined_by(self, ticket: TicketRow) -> list[str]:
        """The ids of the holders that it has enrolled, whatever keys they have now."""
        keys = [join_key(ticket.id, use) for use in range(ticket.used)]
        self.prefetch(JOINS, keys)
        return [(self.row(JOINS, key) or b"").decode() for key in keys]

    def tickets_behind(self, holder: Holder) -> list[TicketRow]:
        """The one that the device came by, if that could add it to its name again."""
        return [each for each in self.unspent_tickets(holder.name) if holder.id in self.joined_by(each)]

    def operator(self, key: bytes) -> OperatorAdded | None:
        row = self.row(OPERATORS, key)
        return OperatorAdded.decode(row) if row else None

    def used_by(self, operator: OperatorAdded) -> int:
        return int.from_bytes(self.row(USES, operator.key) or b"")

    def is_live(self, holder: Holder) -> bool:
        return holder.revoked_from is None or holder.revoked_from > self.head.unsealed

    @property
    def clock_is_behind(self) -> bool:
        return self.parameters.schedule.is_behind(self.now_ms / 1000, newest_begun(self.parameters, self.head))

    @property
    def begun_ms(self) -> int:
        """A time that has come for certain."""
        return self.parameters.schedule.start(newest_begun(self.parameters, self.head)) * 1000

    @property
    def generations(self) -> Generations:
        row = self.row(GENERATIONS, ROW) if self.head.generation > 1 else None
        return read_generations(self.parameters, row)

    def is_stranded(self, holder: Holder) -> bool:
        """A rotation has ended without a handover for it, so it must be enrolled again by hand."""
        return self.is_live(holder) and holder.generation < self.generations.completed

    def free_leaves(self, parameters: Parameters) -> int:
        return parameters.capacity - self.head.dealt_in(parameters.generation)

    def next_slot(self, parameters: Parameters) -> int:
        return slot_of(parameters.generation, parameters.layout.leaf(self.head.dealt_in(parameters.generation)))

    def open_generations(self) -> list[Parameters]:
        """Those in which a new key gets a leaf. Retired ones too, since `publish --period` still serves them."""
        return [each.parameters for each in self.generations.lineage.generations if each.can_be_served]

    def _with_room_for(self, groups: tuple[str, ...]) -> list[Parameters]:
        """The open generations, less the full ones, and the retired ones that would make its file too large."""
        chosen, size = list[Parameters](), 0
        for generation in reversed(self.generations.lineage.generations):
            parameters = generation.parameters
            if generation.can_be_served and self.free_leaves(parameters) > 0:
                size += key_size(parameters, groups)
                is_in_use = generation.retired_from is None or generation.retired_from >= self.head.unsealed
                if is_in_use or size <= limits.KEY_FILE_SIZE:
                    chosen.insert(0, parameters)
        return chosen

    def enroll(
        self,
        name: str,
        groups: tuple[str, ...],
        *,
        reissue: bool,
        keep_groups: bool = False,
        planned: bool = False,
        device: str | None = None,
        origin: Origin | None = None,
    ) -> Enrolment:
        """With no `device` it is the default one, unless the name has only others."""
        label, origin, open_ones = device or "", origin or Origin(), self.open_generations()
        old, others = self.holder(holder_id(name, label)), [each for each in self.devices(name) if each.device != label]
        live_others = tuple(filter(self.is_live, others))
        self._check_there_is_a_place(name, device, old, live_others, reissue=reissue)
        if self.free_leaves(open_ones[-1]) <= 0:
            raise Refusal("full", name)
        if keep_groups:
            groups = self.with_kept_groups(name, label, groups)
        replaced_from = self._shut_out_the_old_key(old, reissue=reissue, planned=planned) if old else None
        tickets = self.tickets_behind(old) if old and reissue and not planned else []
        for ticket in tickets:  # Whoever has the old key may have its ticket too.
            self.apply(TicketCancelled(self.now_ms, self.actor, ticket.id, False))
        joined = self._with_room_for(groups)
        slots = tuple(map(self.next_slot, joined))
        full = tuple(each.generation for each in open_ones if each not in joined)
        time_ms = self.now_ms
        if self.clock_is_behind:
            # Dated too early, the key could be hit by a command that was signed before it existed.
            time_ms = self.parameters.schedule.start(newest_begun(self.parameters, self.head) + 1) * 1000 - 1
        place = (leaf_of(slots[-1]), origin.note, slots if generation_of(slots[-1]) > 1 else ())
        self.apply(
            entry := Enrolled(time_ms, self.actor, name, groups, *place, label, origin.ticket, origin.charged_to)
        )
        previous = old or (others[-1] if others and not live_others else None)
        done = Enrolment(Holder.of(entry), replaced_from, previous, left_out_of=full, other_devices=live_others)
        return replace(done, cancelled_tickets=tuple(each.id.hex() for each in tickets)) if tickets else done

    def _check_there_is_a_place(
        self, name: str, device: str | None, old: Holder | None, others: Sequence[Holder], *, reissue: bool
    ) -> None:
        """`others` are the name's live devices beside this one."""
        if old and self.is_live(old):
            if not reissue and not self.is_stranded(old):
                raise Refusal("enrolled", name)
        elif device is None and others:
            raise Refusal("which-device" if reissue else "enrolled", name)
        elif len(others) >= limits.DEVICES:
            raise Refusal("many-devices", name)

    def with_kept_groups(self, name: str, label: str, groups: tuple[str, ...]) -> tuple[str, ...]:
        """Those of the device's last key. A new device gets those of the name's live ones."""
        old = self.holder(holder_id(name, label))
        models = [old] if old else list(filter(self.is_live, self.devices(name))) or self.devices(name)[-1:]
        return canonical_groups([*groups, *(group for each in models for group in each.groups)])

    def _shut_out_the_old_key(self, old: Holder, *, reissue: bool, planned: bool) -> int | None:
        """The period from which it is, if it was live."""
        if not self.is_live(old):
            if reissue and not planned:
                self.revoke_on_request(old.id, None)  # It may only be about to expire.
            return None
        if planned:
            self.record(NO_NOTICE, old.name, None)
        return self.revoke(old.id).revoked_from

    def record(self, action: str, name: str, period: int | None, device: str | None = None) -> None:
        """In an entry that the earlier releases can read, unless it names a device."""
        self.apply(Answered(self.now_ms, self.actor, self.head.digest[:16], action, name, None, None, period, device))

    @property
    def has_gates(self) -> bool:
        if self._has_gates is None:
            mark = self.row(MARKS, Noticed.KIND.encode())
            self._has_gates = bool(mark and Noticed.decode(mark).gates)
        return self._has_gates

    def is_expiry(self, period: int | None) -> bool:
        """Whether a request for that period is one: it has not begun."""
        return (period or 0) > self.parameters.schedule.period_at(self.now_ms / 1000)

    def revoke_on_request(self, identifier: str, period: int | None) -> Holder:
        """`revoke`, with any exception to the rule for notices."""
        if period is not None and self.is_expiry(period):
            return self.expire(identifier, period)
        return self.revoke_with_a_notice(identifier, period)

    def expire(self, identifier: str, period: int) -> Holder:
        """With no notice. That is recorded with no gate too, since the first is told of what came before it."""
        holder = self.holder(identifier)
        if holder and self.is_live(holder) and period <= self.head.unsealed:
            self._record_exception(NO_NOTICE, holder, self.head.unsealed)
        return self.revoke(identifier, period)

    def revoke_with_a_notice(self, identifier: str, period: int | None) -> Holder:
        """Also for a key that has expired, while a gate may still pass it. Asking again adds at most one entry."""
        before, holder = self.holder(identifier), self.revoke(identifier, period)
        end, unsealed = holder.revoked_from or 0, self.head.unsealed
        follows_by_the_rule = holder != before and end <= unsealed
        if follows_by_the_rule or end < earliest_that_matters(self.parameters.schedule, unsealed):
            return holder
        is_wanted = self.has_gates or self._has_exception(NO_NOTICE, holder, end)
        if is_wanted and not self._has_exception(NOTICE, holder, end):
            self._record_exception(NOTICE, holder, end)
        return holder

    def _has_exception(self, action: str, holder: Holder, end: int) -> bool:
        return self.row(ANSWERS, exception_id(action, holder.slots[0], end)) is not None

    def _record_exception(self, action: str, holder: Holder, end: int) -> None:
        identifier = exception_id(action, holder.slots[0], end)
        self.apply(Answered(self.now_ms, self.actor, identifier, action, holder.name, None, None, end))

    def revoke(self, identifier: str, period: int | None = None) -> Holder:
        """One holder. A revocation can be brought forward, but never put off. Asking twice is harmless."""
        holder = self.holder(identifier)
        if holder is None:
            raise Refusal("unknown-name", identifier)
        effective = max(period or 0, self.head.unsealed)
        if holder.revoked_from is not None and holder.revoked_from <= effective:
            return holder
        self.apply(
            Revoked(self.now_ms, self.actor, holder.name, holder.leaf, effective, holder.all_slots, holder.device)
        )
        return replace(holder, revoked_from=effective)

    def seal(self, max_jump: int | None) -> int:
        """Seals every period that has started, and returns the current one."""
        now = self.now_ms / 1000
        current = self.parameters.schedule.period_at(now)
        if current >= self.head.unsealed:
            if max_jump is not None:
                check_jump(self.parameters, self.head.unsealed, now, max_jump)
            self.apply(Sealed(self.now_ms, self.actor, current))
        return current

    def note(self, mark: Record) -> None:
        """Stores a mark in the same commit."""
        self.writes.rows[MARKS, mark.KIND.encode()] = mark.encode()

    def _known(self, identifier: str) -> Holder:
        holder = self.holder(identifier)
        if holder is None:
            raise RefusedError(_DAMAGED)
        return holder

    def _shut_out(self, slots: Sequence[int], period: int, *, is_new: bool) -> None:
        self.writes.revocations.update(dict.fromkeys(slots, period))
        if is_new:
            self.writes.head = replace(self.head, revocations=self.head.revocations + len(slots))

    def _list_the_device(self, entry: Enrolled) -> None:
        if not entry.device:
            return
        self.writes.head = self.head.using(HAS_DEVICES)
        labels = [
            each.device
            for each in self.devices(entry.name)
            if each.device not in ("", entry.device)
            and (each.revoked_from or self.head.unsealed) >= self.head.unsealed - 2
        ]
        row = replace(self.name_row(entry.name), labels=(*labels, entry.device))
        self.writes.rows[NAMES, entry.name.encode()] = row.encode()

    def _count_the_use(self, entry: Enrolled) -> None:
        if entry.charged_to:
            self.writes.head = self.head.using(HAS_LIMITS)
            used = int.from_bytes(self.row(USES, entry.charged_to) or b"")
            self.writes.rows[USES, entry.charged_to] = (used + 1).to_bytes(8)
        if entry.ticket:
            request = request_key(entry.ticket, entry.name, entry.run[RUN_ID_SIZE:])
            self.writes.rows[JOINS, request] = entry.holder_id.encode()
            if ticket := self.ticket(entry.ticket):
                self.writes.rows[JOINS, join_key(entry.ticket, ticket.used)] = entry.holder_id.encode()
            self._change_ticket(entry.ticket, lambda row: replace(row, used=row.used + 1))

    def _change_ticket(self, identifier: bytes, change: Callable[[TicketRow], TicketRow]) -> None:
        """A cure may take in an entry of another history, whose ticket is not known here."""
        self.writes.head = self.head.using(HAS_TICKETS)
        if row := self.ticket(identifier):
            self.writes.rows[TICKETS, identifier] = change(row).encode()

    def _list_the_ticket(self, entry: TicketMade) -> None:
        self.writes.head, identifier = self.head.using(HAS_TICKETS), ticket_id(entry.key)
        self.writes.rows[TICKETS, identifier] = TicketRow(entry.encode()).encode()
        if entry.name is not None:
            # By the seals, and not by the entry's time: one that is dated ahead would hide the others from `revoke`.
            row, past_ms = self.name_row(entry.name), self.begun_ms
            others = [each.id for each in self.unspent_tickets(entry.name) if each.made.expires_ms > past_ms]
            self.writes.rows[NAMES, entry.name.encode()] = replace(row, tickets=(*others, identifier)).encode()

    def apply(self, entry: Entry) -> None:  # noqa: C901 (one case for each kind of entry)
        """Appends an entry that has been decided, here or (on a restore) long ago."""
        rows, data = self.writes.rows, entry.encode()
        revision, digest = self.head.revision + 1, chain(self.head.digest, data)
        match entry:
            case Enrolled():
                holder = Holder.of(entry)
                rows[HOLDERS, entry.holder_id.encode()] = holder.encode()
                for slot in holder.slots:
                    self.writes.head = self.head.after_dealing(slot)
                if GATES.name in entry.groups:
                    self._has_gates = True
                self._list_the_device(entry)
                self._count_the_use(entry)
            case Revoked():
                holder = self._known(entry.holder_id)
                if holder.slots != (entry.slots or (entry.leaf,)):
                    raise RefusedError(_DAMAGED)
                rows[HOLDERS, entry.holder_id.encode()] = replace(holder, revoked_from=entry.period).encode()
                self._shut_out(holder.slots, entry.period, is_new=holder.revoked_from is None)
            case HandedOver():
                holder = self._known(entry.holder_id)
                rows[HOLDERS, entry.holder_id.encode()] = holder.with_slot(entry.slot).encode()
                self.writes.head = self.head.after_dealing(entry.slot)
                if holder.revoked_from is not None:
                    self._shut_out([entry.slot], holder.revoked_from, is_new=True)
            case Sealed():
                self.writes.seals[entry.period] = revision
                self.writes.head = replace(self.head, unsealed=entry.period + 1)
            case Rotated():
                rows[GENERATIONS, ROW] = self.generations.after(entry, revision).stored.encode()
                self.writes.head = replace(self.head, later_dealt=(*self.head.later_dealt, 0))
            case Linked() | Completed() | Retired():
                rows[GENERATIONS, ROW] = self.generations.after(entry, revision).stored.encode()
            case OperatorAdded():
                rows[OPERATORS, entry.key] = data
                if entry.version > 1:
                    self.writes.head, rows[USES, entry.key] = self.head.using(HAS_LIMITS), None
            case OperatorRemoved():
                rows[OPERATORS, entry.key] = None
            case Answered():
                rows[ANSWERS, entry.command_id] = data
                if entry.device is not None:
                    self.writes.head = self.head.using(HAS_DEVICES)
            case TicketMade():
                self._list_the_ticket(entry)
            case TicketCancelled():
                self._change_ticket(entry.ticket, lambda row: replace(row, is_cancelled=True))
        rows[LOG, revision.to_bytes(8)] = digest + data
        self.writes.head = replace(self.head, revision=revision, digest=digest)
