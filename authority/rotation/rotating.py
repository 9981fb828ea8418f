"""`rotate`: begins a generation or carries on with one that was begun, and ends when its handovers are on the bus."""

import os
from collections.abc import Callable
from dataclasses import replace

from keytide.authority.enrolment.unfinished import saying_what_changed
from keytide.authority.journal.bus_copy import BusCopy
from keytide.authority.keys.master_key import make_parameters
from keytide.authority.registry.contract import Head
from keytide.authority.registry.generations import Generations
from keytide.authority.rotation import rules as rotation_rules
from keytide.authority.rotation.curing import Cure, Cured, Curing
from keytide.authority.rotation.handing import Handing, restore_handovers, write_farewells
from keytide.authority.rotation.suspects import Suspects, Trusted, find_suspects
from keytide.authority.rules import Draft
from keytide.reporting.errors import RefusedError, UnavailableError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.journal import Enrolled, decode_entry
from keytide.schemas.codec.ed25519 import SigningKey, format_public_key
from keytide.schemas.parameters import Parameters, check_mailboxes, check_shape
from keytide.schemas.topics import Topics

_PASSES_BEFORE_LINKING = 3
_ATTEMPTS_AT_A_CURE = 5


@frozen
class Wish:
    """What is None stays as it is."""

    period: int | None = None
    capacity: int | None = None
    scheme: str | None = None
    mailboxes: int | None = None
    root: bytes | None = None
    root_key: SigningKey | None = None
    stolen: bool = False
    is_offset: bool = False
    """The period was given as an offset from now, so the same command names a later one when it is run again."""
    trusted: Trusted | None = None

    def is_met_by(self, parameters: Parameters) -> bool:
        names = ("capacity", "scheme", "mailboxes", "root")
        return all(getattr(self, name) in (None, getattr(parameters, name)) for name in names)

    def starts_before(self, first_period: int, unsealed: int) -> bool:
        return self.period is not None and max(self.period, unsealed) < first_period

    def starts_after(self, first_period: int) -> bool:
        return self.period is not None and self.period > first_period and not self.is_offset


@frozen
class Rotation:
    """What `Authority.rotate` has done: the new `generation`, its `first_period` and its `fingerprint`."""

    generation: int
    first_period: int
    fingerprint: str
    handed_over: int
    stranded: tuple[str, ...]
    """Live holders that got no handover, and must be enrolled again by hand."""
    was_begun: bool
    """An earlier run had begun this generation, or had even finished it."""
    root_signed: bool
    stolen: bool
    """It follows a theft, whether this run was told so or an earlier one."""
    is_late: bool
    """The period that this run asked for was sealed before the handovers were out, so it starts with a later one."""
    cure: Cure | None = None
    """If this very run answered a theft."""


class Rotator:
    def __init__(self, bus_copy: BusCopy, actor: str, bus_address: str, wish: Wish, save: Callable[[], None]) -> None:
        """`save` writes the parameters' file."""
        self._save = save
        self._bus_copy, self._ledger, self._masters = bus_copy, bus_copy.ledger, bus_copy.masters
        self._actor, self._bus_address, self._wish = actor, bus_address, wish

    def _check_root(self, old: Parameters) -> None:
        given = self._wish.root_key
        if old.root and (given is None or given.public_bytes != old.root):
            planted = (
                "; if the thief pinned it, give --trusted with a revision before that" if self._wish.stolen else ""
            )
            raise RefusedError(
                f"a link needs the root's signature; pass --root-key with the key of {format_public_key(old.root)}"
                + planted
            )
        if given and not old.root and given.public_bytes != self._wish.root:
            raise RefusedError(
                "no root is pinned, so --root-key has no use; --root pins one for the rotations after this"
            )

    def _link(self, draft: Draft, *, stolen: bool) -> None:
        old, new = draft.generations.parameters[-2:]
        root, wanted = self._wish.root_key if old.root else None, self._wish.period
        rotation_rules.link(
            draft, wanted, self._masters.of(old).signer, self._masters.of(new).signer, root, stolen=stolen
        )

    def _prepare_topics(self, generations: list[Parameters]) -> None:
        given, bus = self._bus_copy.topics.messages, self._bus_copy.bus
        topics = Topics(generations, given.retention or 0, given.replicas)
        bus.run(bus.bus.widen(topics.messages))
        bus.run(bus.bus.prepare(topics.all))

    def _new_generation(self, old: Parameters, model: Parameters, draft: Draft) -> tuple[bytes, Parameters]:
        """Its seed and parameters. What the wish leaves open is as in `model`."""
        wish = self._wish
        if old.generation >= limits.GENERATIONS:
            raise RefusedError(f"an authority has at most {limits.GENERATIONS} generations")
        self._check_root(old)
        self._masters.of(old)
        scheme, capacity = wish.scheme or model.scheme, wish.capacity or model.capacity
        mailboxes = model.mailboxes if wish.mailboxes is None else wish.mailboxes
        if capacity < old.partitions:
            raise RefusedError(f"--capacity must be at least {old.partitions}, the number of partitions")
        check_shape(scheme, capacity, old.partitions, old.period_length)
        check_mailboxes(mailboxes)
        seed = os.urandom(32)  # Never derived from an older seed.
        earliest = max(wish.period or 0, draft.head.unsealed)  # Kept in the parameters, for a run that carries on.
        shape = (scheme, capacity, old.partitions, old.period_length, earliest)
        return seed, make_parameters(seed, *shape, mailboxes=mailboxes, root=wish.root or old.root, after=old)

    def _begin(self, known: Generations, *, has_other_workers: bool) -> None:
        if has_other_workers and self._wish.period is None:
            raise RefusedError("other workers need the new master.key before the cut-over; say when that is with --at")
        old, draft = known.newest, self._ledger.draft(self._actor)
        seed, new = self._new_generation(old, old, draft)
        holders = sum(draft.is_live(each) and each.generation == old.generation for each in self._ledger.holders())
        rotation_rules.begin(draft, new, holders)  # A refusal comes before anything is touched.
        self._prepare_topics([*known.parameters, new])
        self._masters.add(seed)  # On disk before anything depends on it.
        self._bus_copy.change(self._actor, lambda draft: rotation_rules.begin(draft, new, holders))

    def _curing(self, suspects: Suspects) -> Curing:
        root_key = self._wish.root_key
        return Curing(self._bus_copy, self._actor, suspects, root_key.public_bytes if root_key else None)

    def _try_to_cure(self, suspects: Suspects) -> Cure | None:
        """None if the registry changed meanwhile."""
        curing = self._curing(suspects)
        if self._wish.trusted is None:
            curing.check_no_guess_is_needed()
        drafted, old = curing.drafted(), curing.old
        draft = drafted.draft
        seed, new = self._new_generation(old, curing.model, draft)
        holders = filter(None, map(draft.holder, curing.holder_ids()))
        rotation_rules.begin(
            draft, new, sum(draft.is_live(each) and each.generation == old.generation for each in holders)
        )
        self._prepare_topics([*curing.kept, new])
        self._masters.add(seed)
        self._link(draft, stolen=True)
        return drafted.cure if curing.commit(draft) else None

    def _is_this_cure(self, suspects: Suspects, completed_before: int) -> bool:
        known, cured = self._ledger.generations(), self._ledger.read_mark(Cured)
        if self._bus_copy.awaits_the_cure() or not self._is_this_one(known, completed_before):
            return False
        if self._wish.trusted is None:
            return not suspects.later
        return cured == Cured(len(suspects.trusted), known.newest.fingerprint)

    def _cure(self, completed_before: int) -> Cure | None:
        """None if an earlier run has done it."""
        for _ in range(_ATTEMPTS_AT_A_CURE):
            suspects = find_suspects(self._bus_copy, self._wish.trusted)
            if self._is_this_cure(suspects, completed_before):
                self._check_same_wish(self._ledger.generations())
                return None
            if cure := self._try_to_cure(suspects):
                return cure
        raise UnavailableError("the registry keeps changing; stop the workers, and run the command again")

    def preview(self) -> Cure:
        return self._curing(find_suspects(self._bus_copy, self._wish.trusted)).drafted().cure

    def _finish(self, progress: Callable[[int, int], None]) -> None:
        known = self._ledger.generations()
        old, new = known.parameters[-2:]
        if not known.is_linked:
            self._check_root(old)
        if known.is_complete:
            return
        handing, passes = Handing(self._bus_copy, self._actor, self._bus_address, old, new), 0
        while not self._ledger.generations().is_complete:
            was_linked, before = self._ledger.generations().is_linked, self._ledger.head()
            handing.run(progress)
            write_farewells(self._bus_copy, self._actor, new)
            handing.write_directory()
            self._complete_unless_outrun(old, new, before, was_linked=was_linked)
            if not was_linked and (passes := passes + 1) >= _PASSES_BEFORE_LINKING:
                self._link_with_newcomers(new, before.revision)

    def _complete_unless_outrun(self, old: Parameters, new: Parameters, before: Head, *, was_linked: bool) -> None:
        """Until the link, a name that was enrolled during the pass needs a handover too. Then there is another pass."""

        def decide(draft: Draft) -> None:
            has_newcomers = draft.head.dealt_in(old.generation) != before.dealt_in(old.generation)
            if draft.generations.newest == new and (was_linked or not has_newcomers):
                self._link(draft, stolen=False)
                rotation_rules.complete(draft)

        self._bus_copy.change(self._actor, decide)

    def _link_with_newcomers(self, new: Parameters, since: int) -> None:
        """A fleet that never stops enrolling would keep the passes going. The link ends that.

        Those enrolled after revision `since` get their leaves in the link's commit, and their keys in the next pass.
        """

        def decide(draft: Draft) -> None:
            if draft.generations.newest != new or draft.generations.is_linked:
                return
            for _, _, data in self._ledger.entries(since, draft.head.revision):
                entry = decode_entry(data)
                if isinstance(entry, Enrolled):
                    rotation_rules.hand_over(draft, entry.holder_id)
            self._link(draft, stolen=False)

        self._bus_copy.change(self._actor, decide)

    def _is_this_one(self, known: Generations, completed_before: int) -> bool:
        """Whether the newest generation is the one that is asked for: by a run that was killed, or that ran beside."""
        if known.newest.generation == 1:
            return False
        if self._wish.stolen and not (known.is_linked and known.lineage.links[-1].stolen):
            return False
        has_begun = known.is_complete and known.lineage.newest.first_period < self._ledger.head().unsealed
        return not has_begun or known.completed > completed_before

    def _check_same_wish(self, known: Generations) -> None:
        cure = "to finish it, and rotate again once it has begun"
        if not self._wish.is_met_by(known.newest):
            raise RefusedError(
                f"generation {known.newest.generation} is under way with other settings; run `keytide rotate` with "
                f"none {cure}"
            )
        first_period = known.lineage.newest.first_period if known.is_linked else known.newest.first_period
        is_sooner = self._wish.starts_before(first_period, self._ledger.head().unsealed)
        if is_sooner or (known.is_linked and self._wish.starts_after(first_period)):
            raise RefusedError(
                f"generation {known.newest.generation} begins with {known.newest.schedule.describe(first_period)}, "
                f"and a start that is set cannot be moved; run `keytide rotate` with no --at {cure}"
            )

    def _what_changed(self) -> str | None:
        known = self._ledger.generations()
        if known.is_complete:
            return None
        return f"generation {known.newest.generation} is begun; run `keytide rotate` again to finish its handovers"

    def _run_after_a_theft(self, completed_before: int, progress: Callable[[int, int], None]) -> Rotation:
        cure = self._cure(completed_before)
        with saying_what_changed(self._what_changed):
            self._bus_copy.sync(is_sealed=True)
            self._save()  # Senders need the new file before the handovers are out.
            self._finish(progress)
            restore_handovers(self._bus_copy, self._actor, self._bus_address, after_a_theft=True)
        return replace(self._outcome(was_begun=cure is None), cure=cure)

    def run(self, completed_before: int, progress: Callable[[int, int], None], *, has_other_workers: bool) -> Rotation:
        if self._wish.stolen:
            return self._run_after_a_theft(completed_before, progress)
        self._bus_copy.sync()
        known = self._ledger.generations()
        was_begun = self._is_this_one(known, completed_before)
        if was_begun:
            self._check_same_wish(known)
        with saying_what_changed(self._what_changed):
            if not was_begun:
                self._begin(known, has_other_workers=has_other_workers)
            self._save()
            self._finish(progress)
        self._save()
        return self._outcome(was_begun=was_begun)

    def _outcome(self, *, was_begun: bool) -> Rotation:
        draft, handed, stranded = self._ledger.draft(self._actor), 0, []
        newest = draft.generations.lineage.newest
        for holder in self._ledger.holders():
            handed += holder.generation == newest.number and holder.handed_over > 0
            stranded += [holder.title] if draft.is_stranded(holder) else []
        link = draft.generations.lineage.links[-1]
        return Rotation(
            generation=newest.number,
            first_period=newest.first_period,
            fingerprint=newest.parameters.fingerprint.hex(),
            handed_over=handed,
            stranded=tuple(stranded),
            was_begun=was_begun,
            root_signed=link.by_root is not None,
            stolen=link.stolen,
            is_late=self._wish.period is not None and self._wish.period < newest.first_period,
        )
