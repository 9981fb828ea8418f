"""The rules that make revocation hold. Two updates for one period would hand a key to whoever is in either.

1. A seal fixes which revocations count for a period. It is one entry, in one atomic commit.
2. A revocation takes effect at the first unsealed period, or later on request. So the leaves that
   are shut out of a sealed period never change, and its update is the same bytes for ever.
3. No period is sealed before it starts. A clock that jumps back seals nothing again, and one that
   jumps forward past the bound needs the operator's word.
4. A leaf is dealt once. A name has at most one holder that outlives the sealed periods.
5. With no bus to say what has gone out, every period up to now counts as sealed.
6. A holder has at most one leaf in each generation. One entry revokes them all, and a leaf that it is handed
   later is revoked from the same period in the entry that deals it. One seal covers all generations.

`rotation_rules` has the steps of a rotation, and `notice_rules` says what the gates are told.

A `Draft` writes nothing. It reads rows through `lookup`, takes the time as given, and yields `Writes`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from keytide.authority.registry.contract import (
    ANSWERS,
    GENERATIONS,
    HOLDERS,
    LOG,
    MARKS,
    OPERATORS,
    RUN_ID_SIZE,
    Head,
    Holder,
    Writes,
)
from keytide.authority.registry.generations import ROW, Generations, read_generations
from keytide.authority.registry.noticed import NO_NOTICE, NOTICE, Noticed
from keytide.reporting.errors import ClockError, RefusedError
from keytide.reporting.text import quoted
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
    chain,
)
from keytide.schemas.codec.records import Record
from keytide.schemas.key_file import key_size
from keytide.schemas.names import canonical_groups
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


@dataclass(frozen=True)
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

    def holder(self, name: str) -> Holder | None:
        row = self.row(HOLDERS, name.encode())
        return Holder.decode(row) if row else None

    def is_live(self, holder: Holder) -> bool:
        return holder.revoked_from is None or holder.revoked_from > self.head.unsealed

    @property
    def clock_is_behind(self) -> bool:
        return self.parameters.schedule.is_behind(self.now_ms / 1000, newest_begun(self.parameters, self.head))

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
        run: bytes = b"",
        wrap_to: str | None = None,
    ) -> Enrolment:
        old, open_ones = self.holder(name), self.open_generations()
        replaces = old is not None and self.is_live(old)
        if old and replaces and not reissue and not self.is_stranded(old):
            raise Refusal("enrolled", name)
        if self.free_leaves(open_ones[-1]) <= 0:
            raise Refusal("full", name)
        if old and keep_groups:
            groups = canonical_groups(groups + old.groups)
        replaced_from = self._shut_out_the_old_key(old, reissue=reissue, planned=planned) if old else None
        joined = self._with_room_for(groups)
        slots = tuple(map(self.next_slot, joined))
        full = tuple(each.generation for each in open_ones if each not in joined)
        time_ms = self.now_ms
        if self.clock_is_behind:
            # Dated too early, the key could be hit by a command that was signed before it existed.
            time_ms = self.parameters.schedule.start(newest_begun(self.parameters, self.head) + 1) * 1000 - 1
        note = run.ljust(RUN_ID_SIZE, b"\0") + wrap_to.encode() if wrap_to else run
        listed = slots if generation_of(slots[-1]) > 1 else ()
        self.apply(entry := Enrolled(time_ms, self.actor, name, groups, leaf_of(slots[-1]), note, listed))
        return Enrolment(Holder.of(entry), replaced_from, old, left_out_of=full)

    def _shut_out_the_old_key(self, old: Holder, *, reissue: bool, planned: bool) -> int | None:
        """The period from which it is, if it was live."""
        if not self.is_live(old):
            if reissue and not planned:
                self.revoke_on_request(old.name, None)  # It may only be about to expire.
            return None
        if planned:
            self._record(NO_NOTICE, old, None)
        return self.revoke(old.name).revoked_from

    def _record(self, action: str, holder: Holder, period: int | None) -> None:
        """In an entry that the earlier releases can read."""
        self.apply(
            Answered(self.now_ms, self.actor, self.head.digest[:16], action, holder.name, None, holder.leaf, period)
        )

    @property
    def has_gates(self) -> bool:
        if self._has_gates is None:
            mark = self.row(MARKS, Noticed.KIND.encode())
            self._has_gates = bool(mark and Noticed.decode(mark).gates)
        return self._has_gates

    def revoke_on_request(self, name: str, period: int | None) -> Holder:
        """`revoke`, with any exception to the rule for notices. A period that has not begun makes it an expiry."""
        before, unsealed = self.holder(name), self.head.unsealed
        if before is None or not self.has_gates:
            return self.revoke(name, period)
        is_expiry = (period or 0) > self.parameters.schedule.period_at(self.now_ms / 1000)
        gets_a_notice = self.is_live(before) and (period or 0) <= unsealed
        if is_expiry and gets_a_notice:
            self._record(NO_NOTICE, before, None)
        holder = self.revoke(name, period)
        # The tolerance spans two periods at most.
        may_still_pass = (holder.revoked_from or 0) >= unsealed - 2
        if not is_expiry and not gets_a_notice and may_still_pass:
            self._record(NOTICE, holder, holder.revoked_from)
        return holder

    def revoke(self, name: str, period: int | None = None) -> Holder:
        """A revocation can be brought forward, but never put off. Asking twice is harmless."""
        holder = self.holder(name)
        if holder is None:
            raise Refusal("unknown-name", name)
        effective = max(period or 0, self.head.unsealed)
        if holder.revoked_from is not None and holder.revoked_from <= effective:
            return holder
        self.apply(Revoked(self.now_ms, self.actor, name, holder.leaf, effective, holder.all_slots))
        return replace(holder, revoked_from=effective)

    def revoke_in_doubt(self, name: str, period: int | None) -> Holder:
        """For a registry that may be stale, where the name may have a newer key than the one that it knows.

        The request itself is journalled, whether or not it changes anything here, so that a recovery carries it out.
        """
        holder = self.revoke_on_request(name, period)
        self._record(NOTED, holder, period)
        return holder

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

    def _known(self, name: str) -> Holder:
        holder = self.holder(name)
        if holder is None:
            raise RefusedError(_DAMAGED)
        return holder

    def _shut_out(self, slots: Sequence[int], period: int, *, is_new: bool) -> None:
        self.writes.revocations.update(dict.fromkeys(slots, period))
        if is_new:
            self.writes.head = replace(self.head, revocations=self.head.revocations + len(slots))

    def apply(self, entry: Entry) -> None:  # noqa: C901 (one case for each kind of entry)
        """Appends an entry that has been decided, here or (on a restore) long ago."""
        rows, data = self.writes.rows, entry.encode()
        revision, digest = self.head.revision + 1, chain(self.head.digest, data)
        match entry:
            case Enrolled():
                holder = Holder.of(entry)
                rows[HOLDERS, entry.name.encode()] = holder.encode()
                for slot in holder.slots:
                    self.writes.head = self.head.after_dealing(slot)
                if GATES.name in entry.groups:
                    self._has_gates = True
            case Revoked():
                holder = self._known(entry.name)
                if holder.slots != (entry.slots or (entry.leaf,)):
                    raise RefusedError(_DAMAGED)
                rows[HOLDERS, entry.name.encode()] = replace(holder, revoked_from=entry.period).encode()
                self._shut_out(holder.slots, entry.period, is_new=holder.revoked_from is None)
            case HandedOver():
                holder = self._known(entry.name)
                rows[HOLDERS, entry.name.encode()] = holder.with_slot(entry.slot).encode()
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
            case OperatorRemoved():
                rows[OPERATORS, entry.key] = None
            case Answered():
                rows[ANSWERS, entry.command_id] = data
        rows[LOG, revision.to_bytes(8)] = digest + data
        self.writes.head = replace(self.head, revision=revision, digest=digest)
