"""What becomes of one order whose signature holds. It works on a `Draft`, and writes nothing.

An operator's order is journalled with its outcome, so that it acts once however often it is delivered. A ticket's needs
no such entry: the key that it has enrolled is its record.
"""

from keytide.authority.keys.key_ring import Masters
from keytide.authority.keys.master_key import check_recipient
from keytide.authority.registry.contract import ANSWERS, Holder
from keytide.authority.revocation_rules import cancel_ticket, end_tickets, keys_of, revoke_all
from keytide.authority.rules import Draft, Origin, Refusal
from keytide.authority.service.sightings import Sightings
from keytide.authority.tickets import operator_rules
from keytide.authority.tickets import rules as ticket_rules
from keytide.authority.tickets.terms import checked
from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.authority.commands import (
    ACTIONS,
    CANCEL_TICKET,
    ENROLL,
    ENROLL_KEEPING,
    GRANTING,
    MAKE_TICKET,
    REVOKE,
    Order,
)
from keytide.schemas.authority.journal import Answered, OperatorAdded
from keytide.schemas.authority.ticket import Terms, ticket_id
from keytide.schemas.names import canonical, canonical_groups

_SKEW_MS = 300_000


@frozen
class Outcome:
    refusal: str | None = None
    slot: int | None = None
    """The first slot of the key that was issued or revoked."""
    period: int | None = None
    """From which a key is shut out."""
    joined: Holder | None = None
    is_repeated: bool = False

    @property
    def word(self) -> str:
        """What it is counted under."""
        return "repeated" if self.is_repeated else self.refusal or "done"


def _is_timely(order: Order, now_ms: int) -> bool:
    expires = min(order.expires_ms, order.issued_ms + limits.COMMAND_LIFETIME * 1000)
    return order.issued_ms - _SKEW_MS <= now_ms <= expires


def _predates(order: Order, operator: OperatorAdded, now_ms: int) -> bool:
    """It may have been refused then, with no entry. An operator whose entry is dated ahead must still get through."""
    return order.issued_ms + _SKEW_MS < min(operator.time_ms, now_ms)


class Clerk:
    def __init__(self, draft: Draft, sightings: Sightings, masters: Masters) -> None:
        self._draft, self._sightings, self._masters = draft, sightings, masters

    def _is_newer(self, holder: Holder, order: Order) -> bool:
        """A command that was held back on the bus must not hit a key that its operator never knew of."""
        return self._sightings.issued_by(holder, self._draft.generations) > order.issued_ms

    def _is_from_before_a_cure(self, order: Order) -> bool:
        """The cure may have undone it, or the revocation that followed it. A thief may have forged its answer too."""
        addressed = self._draft.generations.lineage.with_fingerprint(order.fingerprint)
        return addressed is None or addressed.stolen

    def _check_can_issue(self, name: str) -> None:
        """Waiting for the key would hold up the revocations behind this order."""
        if not all(map(self._masters.find, self._draft.open_generations())):
            raise Refusal("no-master-key", name)

    def _revoke(self, order: Order, operator: OperatorAdded) -> Outcome:
        target = (canonical(order.name), order.extras.label)
        self._draft.parameters.schedule.choose(0, period=order.period)
        operator_rules.check_within(operator, target[0])
        keys = keys_of(self._draft, target)
        # A key that came by a ticket is never spared, or a thief with a ticket could turn every revocation away.
        meant = [each for each in keys if each.ticket or not self._is_newer(each, order)]
        if meant != keys:
            return self._revoke_all_but_the_newer(target[0], meant, order.period)
        done = revoke_all(self._draft, [target], order.period)
        return Outcome(None, done.holders[0].slots[0], done.effective_period) if done.holders else Outcome()

    def _revoke_all_but_the_newer(self, name: str, meant: list[Holder], period: int | None) -> Outcome:
        """Adding a device must not shield the name's others."""
        draft = self._draft
        if not any(map(draft.is_live, meant)):
            return Outcome("newer-key")
        done = revoke_all(draft, [(name, each.device) for each in meant], period)
        end_tickets(draft, (name, None), period)
        return Outcome("newer-key", done.holders[0].slots[0], done.effective_period)

    def _enroll(self, order: Order, operator: OperatorAdded) -> Outcome:
        draft, name, device = self._draft, canonical(order.name), order.extras.label
        groups, wrap_to = canonical_groups(order.groups), check_recipient(order.wrap_to or "")
        draft.parameters.schedule.choose(0, period=order.period)
        if order.action == ENROLL_KEEPING:
            groups = draft.with_kept_groups(name, device or "", groups)
        operator_rules.check_within(operator, name, groups)
        if order.reissue and any(self._is_newer(each, order) for each in keys_of(draft, (name, device or ""))):
            raise Refusal("newer-key", name)
        self._check_can_issue(name)
        origin = Origin(wrap_to=wrap_to, charged_to=operator_rules.charge(draft, operator, name))
        done = draft.enroll(
            name, groups, reissue=order.reissue, planned=order.extras.is_planned, device=device, origin=origin
        )
        period = done.previous.revoked_from if done.previous and done.revives else done.replaced_from
        return Outcome(None, done.holder.slots[0], period)

    def _cancel(self, order: Order, operator: OperatorAdded) -> Outcome:
        identifier = order.extras.ticket_id or b""
        ticket = self._draft.ticket(identifier)
        if ticket and ticket.made.maker != (operator.key, operator.time_ms):
            operator_rules.check_within(operator, ticket.made.name or ticket.made.pattern or "")
        done = cancel_ticket(self._draft, identifier, revokes=order.extras.revokes)
        return Outcome(period=done.effective_period or None)

    def _carry_out(self, order: Order, operator: OperatorAdded) -> Outcome:
        """Each case raises any refusal before it changes the draft."""
        if not _is_timely(order, self._draft.now_ms):
            raise Refusal("expired", order.name)
        if order.action in GRANTING and _predates(order, operator, self._draft.now_ms):
            raise Refusal("expired", order.name)
        if operator.revoke_only and order.action not in (REVOKE, CANCEL_TICKET):
            raise Refusal("not-allowed", order.name)
        if order.action == REVOKE:
            return self._revoke(order, operator)
        if order.action in (ENROLL, ENROLL_KEEPING):
            return self._enroll(order, operator)
        if order.action == CANCEL_TICKET:
            return self._cancel(order, operator)
        if order.action == MAKE_TICKET:
            ticket_rules.make(self._draft, checked(Terms.decode(order.extras.terms or b"")), operator)
            return Outcome()
        raise Refusal("invalid", order.name)

    def _earlier_answer(self, order: Order) -> Answered | None:
        """An entry of another action with this order's id is a thief's, and must hold off no revocation."""
        row = self._draft.row(ANSWERS, order.id)
        answer = Answered.decode(row) if row else None
        if answer and order.action in (REVOKE, CANCEL_TICKET) and answer.action != order.action:
            return None
        return answer

    def from_an_operator(self, order: Order) -> Outcome | None:
        """None for a repeat that has expired, which gets no receipt."""
        draft = self._draft
        earlier, operator = self._earlier_answer(order), draft.operator(order.operator)
        if earlier and not _is_timely(order, draft.now_ms):
            return None
        if order.action in GRANTING and self._is_from_before_a_cure(order):
            return Outcome("stolen-generation" if operator else "unknown-operator")
        if earlier:
            return Outcome(earlier.refusal, earlier.leaf, earlier.period, is_repeated=True)
        if operator is None:
            return Outcome("unknown-operator")
        if operator_rules.has_expired(draft, operator):
            return Outcome("operator-expired")  # Like a stranger, it can no longer add to the journal.
        draft.actor = f"operator {operator.label}"
        try:
            outcome = self._carry_out(order, operator)
        except Refusal as refusal:
            outcome = Outcome(refusal.code)
        except InputError:
            outcome = Outcome("invalid")
        # The authority's own notes are entries of this kind too. A recovery must not take a refused order for one.
        action = order.action if order.action in ACTIONS else "unknown"
        about = (order.id, action, order.name[: limits.NAME_LENGTH])
        draft.apply(Answered(draft.now_ms, draft.actor, *about, outcome.refusal, outcome.slot, outcome.period))
        return outcome

    def from_a_ticket(self, order: Order) -> Outcome:
        """Its times do not count: a new device may not know the time, and the ticket has an expiry of its own."""
        draft, ticket = self._draft, self._draft.ticket(ticket_id(order.operator))
        if ticket is None or ticket.made.key != order.operator:
            return Outcome("unknown-ticket")
        if order.action != ENROLL or order.reissue or order.groups:
            return Outcome("invalid")
        draft.actor = f"ticket {ticket.id.hex()}"
        try:
            name, wrap_to = canonical(order.name), check_recipient(order.wrap_to or "")
            self._check_can_issue(name)
            holder = ticket_rules.admit(draft, ticket, name, order.extras.label, wrap_to)
        except Refusal as refusal:
            return Outcome(refusal.code)
        except InputError:
            return Outcome("invalid")
        return Outcome(None, holder.slots[0], joined=holder)
