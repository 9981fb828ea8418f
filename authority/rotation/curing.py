"""The first step of `rotate --stolen`: one commit that undoes what a thief may have done, and links a new generation.

It asks nothing of the bus but to be read, since the thief may have written anything there. `cure_rules` has the rules.
"""

import logging
from dataclasses import replace

from keytide.authority.journal.bus_copy import AWAITING_THE_CURE, BusCopy, Copied
from keytide.authority.journal.replaying import Replayed, with_rotations
from keytide.authority.registry.generations import Generations
from keytide.authority.rotation import cure_leaves, cure_rules
from keytide.authority.rotation.suspects import Gain, Suspects, revoked_by_events
from keytide.authority.rules import Draft
from keytide.authority.tickets import rules as ticket_rules
from keytide.authority.updates.progress import Progress
from keytide.reporting.errors import ClockError, RefusedError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.journal import Enrolled, Entry, OperatorAdded, Revoked, Rotated, TicketMade
from keytide.schemas.authority.ticket import ticket_id
from keytide.schemas.codec.ed25519 import format_public_key
from keytide.schemas.codec.records import Digest, Record
from keytide.schemas.names import holder_title
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.lineage import links_among

log = logging.getLogger("keytide.authority")


@frozen
class Cure:
    """What `rotate --stolen` trusts, and what it does not."""

    trusted_revision: int
    gains: tuple[Gain, ...]
    """All that the journal has gained since."""
    recent: tuple[Gain, ...]
    """Trusted enrolments, operators, tickets and rotations of the last 30 days or from the bus, to look through."""
    passed_over: tuple[str, ...]
    """The fingerprints of generations that readers may have followed, and that the new one does not come from."""
    unreadable_pages: int
    """Of the bus's journal, written by such generations. A revocation in one of them may not be kept."""
    reason: str | None = None
    """Why the trust ends where it does, if the cure chose that."""
    is_from_a_backup: bool = False
    """Then only the bus, which the thief could change, shows who was revoked after the backup."""
    uncounted_tickets: tuple[str, ...] = ()
    """The ids of trusted tickets that are cancelled, since not all of their uses can be accounted for."""
    doubtful_operators: tuple[str, ...] = ()
    """The labels of those who stay, though a gap in the journal may hide their removal or their uses."""
    doubtful_handovers: tuple[str, ...] = ()
    """The keys whose leaves in an unfinished generation such a gap may hide. Their devices may find no handover."""

    @property
    def shut_out(self) -> list[str]:
        """The names, each with any label, whose keys were enrolled after the trusted revision."""
        return list(
            dict.fromkeys(holder_title(gain.entry.holder_id) for gain in self.gains if isinstance(gain.entry, Enrolled))
        )

    @property
    def dropped_operators(self) -> list[str]:
        """The labels of those who were added after the trusted revision."""
        return list(dict.fromkeys(gain.entry.label for gain in self.gains if isinstance(gain.entry, OperatorAdded)))

    @property
    def cancelled_tickets(self) -> list[str]:
        """The ids of those that were made after the trusted revision. See `uncounted_tickets` too."""
        made = (gain.entry for gain in self.gains if isinstance(gain.entry, TicketMade))
        return list(dict.fromkeys(ticket_id(entry.key).hex() for entry in made))


@frozen
class Drafted:
    draft: Draft
    """All but the new generation."""
    cure: Cure


@frozen
class Cured(Record):
    """So that the same command, run again, carries on with its generation and starts no other."""

    KIND = "cured"

    trusted_revision: int
    fingerprint: Digest


@frozen
class RestoredBlind(Record):
    """The backup was restored onto a bus that has lost the journal."""

    KIND = "restored-blind"


def _generations_in(base: Parameters, entries: list[Entry]) -> Generations:
    return with_rotations(Generations(base), 1, (entry.encode() for entry in entries))


class Curing:
    def __init__(self, bus_copy: BusCopy, actor: str, suspects: Suspects, root: bytes | None) -> None:
        """`root` is the public half of the root's key, if that was given."""
        self._bus_copy, self._ledger, self._actor, self._suspects = bus_copy, bus_copy.ledger, actor, suspects
        base = self._ledger.parameters
        self._known = _generations_in(base, [*suspects.trusted, *suspects.later])
        trusted = _generations_in(base, suspects.trusted)
        self.model = trusted.lineage.newest.parameters
        """The newest generation whose settings the operator chose."""
        self.old = cure_rules.generation_to_leave(self._known, trusted, bus_copy.masters.has, root)
        if not bus_copy.masters.has(self.old):
            raise RefusedError(
                f"master.key lacks the key of generation {self.old.generation}, and no link can be made from a later "
                "one. If you rotated after that yourself, use the master.key from then, and a --trusted revision from "
                "after it. Otherwise make a new directory from a backup, with `keytide restore --stolen`"
            )
        self.is_from_a_backup = bus_copy.awaits_the_cure()
        self._announced = revoked_by_events(bus_copy) if self.is_from_a_backup else {}
        self.kept = self._known.parameters[: self.old.generation]

    def check_no_guess_is_needed(self) -> None:
        """For an operator who gave no `trusted`. A wrong guess here could not be undone."""
        for parameters in self._known.parameters[self.old.generation : self._known.lineage.newest.number]:
            if parameters.root and self._bus_copy.masters.has(parameters):
                raise RefusedError(
                    f"generation {parameters.generation} pins the root {format_public_key(parameters.root)}; pass "
                    "--root-key with its key or, if the thief pinned it, --trusted with a revision before that"
                )
        if self.is_from_a_backup and self._suspects.unreadable_pages:
            raise RefusedError(
                "the bus shows a rotation after this backup, and who was revoked after that cannot be read. If you "
                "made it, restore a newer backup. If the thief did, look with --dry-run, and give --trusted"
            )

    def _shown_by_events_alone(self, by_events: list[Revoked]) -> list[Gain]:
        """They have no revision that is known."""
        suspects = self._suspects
        entries = (*suspects.trusted, *(gain.entry for gain in suspects.gains))
        told = {(entry.holder_id, entry.period) for entry in entries if isinstance(entry, Revoked)}
        found = {each.holder_id: each for each in by_events}
        return [
            Gain(0, each, only_on_the_bus=True) for each in found.values() if (each.holder_id, each.period) not in told
        ]

    def _report(self, by_events: list[Revoked], uncounted: list[bytes]) -> Cure:
        suspects, since_ms = self._suspects, (self._ledger.clock() - limits.UNNOTICED_THEFT) * 1000
        recent = [
            Gain(revision, entry, only_on_the_bus=revision > suspects.in_registry)
            for revision, entry in enumerate(suspects.trusted, 1)
            if isinstance(entry, Enrolled | OperatorAdded | TicketMade | Rotated)
            and (entry.time_ms >= since_ms or revision > suspects.in_registry)
        ]
        offered = [*self._known.lineage.links, *links_among(self._bus_copy.links_on_the_bus())]
        forks = [link.parameters for link in offered if any(link.leads_from(each) for each in self.kept)]
        passed_over = dict.fromkeys(each.fingerprint.hex() for each in forks if each not in self.kept)
        return Cure(
            len(suspects.trusted),
            (*suspects.gains, *self._shown_by_events_alone(by_events)),
            tuple(recent),
            tuple(passed_over),
            suspects.unreadable_pages,
            suspects.reason,
            self.is_from_a_backup,
            tuple(each.hex() for each in uncounted),
        )

    def _starting_point(self) -> Draft:
        """The registry as it stands, if all of that is trusted and kept. Otherwise it is made anew from the journal."""
        ledger, suspects = self._ledger, self._suspects
        is_all_trusted = len(suspects.trusted) == suspects.in_registry == suspects.head.revision
        is_whole = ledger.registry.snapshot(0).revocations == suspects.head.revocations
        if is_all_trusted and is_whole and self.old == self._known.newest:
            return Draft(ledger.parameters, suspects.head, ledger.registry.get, ledger.clock(), self._actor)
        draft = Draft.from_nothing(ledger.parameters, ledger.clock(), self._actor)
        cure_rules.take_in(draft, suspects.trusted, suspects.later, self.old.generation, self._bus_copy.masters.has)
        if progress := ledger.read_mark(Progress):
            draft.note(progress.before(draft.head.unsealed))
        return draft

    def _seal(self, draft: Draft) -> None:
        """Mail may wait for the periods that have begun, and a thief on the bus stops the workers for days."""
        try:
            draft.seal(max(self._bus_copy.max_jump, limits.UNNOTICED_THEFT))
        except ClockError as doubt:
            log.warning("the cure goes by the last sealed period, and later mail is lost: %s", doubt)

    def drafted(self) -> Drafted:
        draft, suspects = self._starting_point(), self._suspects
        own, elsewhere = [*suspects.trusted, *suspects.later], [gain.entry for gain in suspects.elsewhere]
        taken = cure_leaves.follow_the_dealing(draft, suspects.sequel)
        known, recorded = [*own, *taken], set(taken)
        by_events = list(cure_leaves.announced(known, self._announced)) if self._announced else []
        cure_rules.keep_refusals(draft, [entry for entry in elsewhere if entry not in recorded], by_events)
        is_blind = self._ledger.read_mark(RestoredBlind) is not None
        has_a_gap = self.is_from_a_backup and (is_blind or suspects.unreadable_pages > 0)
        holder_ids = self.holder_ids()
        owed = cure_leaves.still_owed(draft, holder_ids)
        if self._announced:
            has_a_gap |= cure_leaves.shut_out_unknown(draft, self._announced, known, owed)
        self._seal(draft)
        cure_rules.shut_out_newcomers(draft, suspects.later)
        if has_a_gap:
            uncounted = ticket_rules.cancel_all(draft, own)
        else:
            uncounted = cure_rules.cancel_the_miscounted(draft, [*own, *elsewhere])
            uncounted += cure_rules.cancel_for_the_unrecorded(draft, own, [*suspects.later, *elsewhere])
        cure_leaves.finish_dealing(draft, holder_ids)
        cure = self._report(by_events, uncounted)
        if has_a_gap:
            cure = replace(
                cure,
                doubtful_operators=tuple(cure_rules.remaining_operators(draft, own)),
                doubtful_handovers=tuple(holder_title(each.id) for each in owed if draft.is_live(each)),
            )
        return Drafted(draft, cure)

    def holder_ids(self) -> set[str]:
        entries = (*self._suspects.trusted, *self._suspects.later)
        return {entry.holder_id for entry in entries if isinstance(entry, Enrolled)}

    def commit(self, draft: Draft) -> bool:
        """False, with nothing changed, if the registry has changed since it was read."""
        suspects, mark = self._suspects, self._ledger.read_mark(Copied) or Copied()
        announced = 0 if mark == AWAITING_THE_CURE or draft.writes.reset else mark.announced
        draft.note(Copied(announced=announced))  # So that the whole journal is written again.
        draft.note(Replayed(0, 0))
        draft.note(Cured(len(suspects.trusted), draft.generations.newest.fingerprint))
        return self._ledger.registry.commit(suspects.head.encode(), draft.writes)
