"""Carries out operators' commands and answers each with a signed receipt.

A command's outcome is journalled in the same commit as its effect, so a redelivery acts once and
gets the same receipt. Nothing is stored for a stranger's command.
"""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from keytide.authority.authority import Authority
from keytide.authority.journal.ledger import Ledger
from keytide.authority.keys.key_ring import Masters
from keytide.authority.keys.master_key import check_recipient
from keytide.authority.registry.contract import ANSWERS, HOLDERS, OPERATORS, Holder
from keytide.authority.registry.generations import Generations
from keytide.authority.rules import Draft, Refusal
from keytide.authority.service.sightings import Sightings, look
from keytide.reporting.errors import InputError
from keytide.schemas import limits
from keytide.schemas.authority.commands import ENROLL, ENROLL_KEEPING, REVOKE, Command, Order, Receipt
from keytide.schemas.authority.journal import Answered, OperatorAdded
from keytide.schemas.codec.records import Record
from keytide.schemas.names import canonical, canonical_groups
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.slots import leaf_of
from keytide.scheme.cores import parallel_map

log = logging.getLogger("keytide.commands")

_SKEW_MS = 300_000


@dataclass(frozen=True)
class Counts(Record):
    """Commands by outcome: `done`, `repeated`, `malformed`, `unsigned`, or the code of a refusal."""

    KIND = "counts"
    outcomes: tuple[tuple[str, int], ...] = ()


def _is_timely(order: Order, now_ms: int) -> bool:
    expires = min(order.expires_ms, order.issued_ms + limits.COMMAND_LIFETIME * 1000)
    return order.issued_ms - _SKEW_MS <= now_ms <= expires


def _carry_out(
    draft: Draft, order: Order, operator: OperatorAdded, sightings: Sightings, masters: Masters
) -> tuple[int, int | None]:
    """The holder's first slot, and the period from which a key is shut out."""
    if not _is_timely(order, draft.now_ms):
        raise Refusal("expired", order.name)
    if operator.revoke_only and order.action != REVOKE:
        raise Refusal("not-allowed", order.name)
    try:
        name, groups = canonical(order.name), canonical_groups(order.groups)
        draft.parameters.schedule.choose(0, period=order.period)
        holder = draft.holder(name)
        if order.action == ENROLL_KEEPING and holder:
            groups = canonical_groups(groups + holder.groups)
        if order.action in (ENROLL, ENROLL_KEEPING):
            check_recipient(order.wrap_to or "")
        elif order.action != REVOKE:
            raise InputError
    except InputError:
        raise Refusal("invalid", order.name) from None
    # A command that was held back on the bus must not hit a key that its operator never knew of.
    is_newer = holder is not None and sightings.issued_by(holder, draft.generations) > order.issued_ms
    if is_newer and (order.action == REVOKE or order.reissue):
        raise Refusal("newer-key", name)
    if order.action == REVOKE:
        holder = draft.revoke_on_request(name, order.period)
        return holder.slots[0], holder.revoked_from
    if not all(map(masters.find, draft.open_generations())):
        raise Refusal("no-master-key", name)  # Waiting for it would hold up the revocations behind this one.
    wrap_to = check_recipient(order.wrap_to or "")
    enrolment = draft.enroll(name, groups, reissue=order.reissue, planned=order.is_planned, wrap_to=wrap_to)
    return enrolment.holder.slots[0], holder.revoked_from if holder and enrolment.revives else enrolment.replaced_from


def _key_on(ledger: Ledger, name: str, slot: int) -> Holder:
    (newest,) = ledger.named([name])
    if newest and newest.slots[0] == slot:
        return newest
    return next(key for key in ledger.all_keys() if key.slots[0] == slot)


def _decide(draft: Draft, order: Order, sightings: Sightings, masters: Masters) -> tuple[str, Answered | None]:
    """The outcome to count, and the answer to send."""
    if earlier := draft.row(ANSWERS, order.id):
        return "repeated", Answered.decode(earlier) if _is_timely(order, draft.now_ms) else None
    row = draft.row(OPERATORS, order.operator)
    refusal, leaf, period = None if row else "unknown-operator", None, None
    if row:
        operator = OperatorAdded.decode(row)
        draft.actor = f"operator {operator.label}"
        try:
            leaf, period = _carry_out(draft, order, operator, sightings, masters)
        except Refusal as error:
            refusal = error.code
    name = order.name[: limits.NAME_LENGTH]
    answer = Answered(draft.now_ms, draft.actor, order.id, order.action[:16], name, refusal, leaf, period)
    if row:
        draft.apply(answer)
    return refusal or "done", answer


def _order_in(command: Command, known: Generations, masters: Masters) -> Order:
    """An operator may have the file of any generation. Its own signature is what counts."""
    for parameters in known.parameters:
        if key := masters.reader(parameters):
            with suppress(InputError):
                return command.order(parameters, key)
    raise InputError("the command is damaged, or is for another authority")


def _receipt(authority: Authority, lineage: Lineage, order: Order, answer: Answered) -> bytes:
    """Signed by the generation that the operator wrote to, unless that is erased. A new key's leaf is that one's."""
    addressed = lineage.with_fingerprint(order.fingerprint)
    master = authority.masters.of((addressed if addressed and not addressed.erased else lineage.newest).parameters)
    key, leaf = None, None if answer.leaf is None else leaf_of(answer.leaf)
    if order.action != REVOKE and answer.leaf is not None:
        holder = _key_on(authority.ledger, canonical(order.name), answer.leaf)
        leaf = holder.leaves.get(master.parameters.generation, leaf)
        if all(each.erased or authority.masters.find(each.parameters) for each in lineage.generations):
            key = authority.masters.key_file(holder, lineage, authority.bus_address, holder.wrap_to or order.wrap_to)
    receipt = Receipt(master.parameters.fingerprint, order.id, answer.refusal, leaf, answer.period, key)
    return receipt.signed(master.signer).encode()


def answer_commands(authority: Authority, values: Sequence[bytes]) -> None:
    """Raises only when the registry or the bus fails. Calling again with the same values is then right."""
    masters, known = authority.masters, authority.ledger.generations()
    counts: Counter[str] = Counter()
    orders = []
    for value in values:
        fault = "malformed"
        try:
            order = _order_in(Command.decode(value), known, masters)
            fault = "unsigned"
            order.check_signature(order.operator)
            orders.append(order)
        except InputError:
            counts[fault] += 1

    def decide(draft: Draft) -> list[tuple[str, Answered | None]]:
        draft.prefetch(ANSWERS, (order.id for order in orders))
        draft.prefetch(OPERATORS, {order.operator for order in orders})
        draft.prefetch(HOLDERS, (order.name.encode() for order in orders))
        return [_decide(draft, order, sightings, masters) for order in orders]

    if orders:
        sightings = look(authority.ledger)
        results = authority.change(decide)
        counts.update(outcome for outcome, _ in results)
        answered = [(order, answer) for order, (_, answer) in zip(orders, results, strict=True) if answer]
        lineage, is_heavy = authority.ledger.generations().lineage, any(order.action != REVOKE for order in orders)
        receipts = (parallel_map if is_heavy else map)(lambda pair: (0, _receipt(authority, lineage, *pair)), answered)
        authority.bus_copy.append(authority.bus_copy.topics.receipts, list(receipts))
    log.info("commands: %s", ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items())))
    counts.update(dict((authority.ledger.read_mark(Counts) or Counts()).outcomes))
    authority.ledger.write_mark(Counts(tuple(sorted(counts.items()))))
