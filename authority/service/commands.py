"""Carries out operators' commands and answers each with a signed receipt.

A command's outcome is journalled in the same commit as its effect, so a redelivery acts once and
gets the same receipt. Nothing is stored for a stranger's command.
"""

import logging
import threading
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from keytide.authority.authority import Authority
from keytide.authority.journal.ledger import Ledger
from keytide.authority.keys.key_ring import Masters
from keytide.authority.registry.contract import ANSWERS, OPERATORS, TICKETS, Holder
from keytide.authority.registry.generations import Generations
from keytide.authority.rules import Draft
from keytide.authority.service.orders import Clerk, Outcome
from keytide.authority.service.sightings import Sightings, look
from keytide.authority.service.strangers import Strangers
from keytide.authority.tickets.operator_rules import has_expired
from keytide.reporting.errors import InputError
from keytide.runtime.frozen import frozen
from keytide.schemas.authority.commands import ENROLL, ENROLL_KEEPING, Command, Order, Receipt
from keytide.schemas.authority.ticket import ticket_id
from keytide.schemas.codec.records import Record
from keytide.schemas.names import canonical, holder_id
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.slots import leaf_of
from keytide.schemas.topics import Lane
from keytide.scheme.cores import parallel_map

log = logging.getLogger("keytide.commands")

_OF_STRANGERS = ("malformed", "unsigned", "unknown-operator")
_COUNTING = threading.Lock()
_STRANGERS_TOLD = 32
"""In one batch. A client has no more than that under way, and sends a command again that gets no receipt."""


@frozen
class Counts(Record):
    """Commands by outcome: `done`, `repeated`, `malformed`, `unsigned`, or the code of a refusal."""

    KIND = "counts"
    outcomes: tuple[tuple[str, int], ...] = ()


def _key_on(ledger: Ledger, order: Order, slot: int) -> Holder:
    (newest,) = ledger.named([holder_id(canonical(order.name), order.extras.label or "")])
    if newest and newest.slots[0] == slot:
        return newest
    return next(key for key in ledger.all_keys() if key.slots[0] == slot)


def _order_in(command: Command, known: Generations, masters: Masters) -> Order:
    """An operator may have the file of any generation. Its own signature is what counts."""
    for parameters in known.parameters:
        if key := masters.reader(parameters):
            with suppress(InputError):
                return command.order(parameters, key)
    raise InputError("the command is damaged, or is for another authority")


def _brings_a_key(order: Order, outcome: Outcome) -> bool:
    return order.action in (ENROLL, ENROLL_KEEPING) and outcome.slot is not None


def _receipt(authority: Authority, lineage: Lineage, order: Order, outcome: Outcome) -> bytes:
    """Signed by the generation that the operator wrote to, unless that is erased. A new key's leaf is that one's."""
    addressed = lineage.with_fingerprint(order.fingerprint)
    master = authority.masters.of((addressed if addressed and not addressed.erased else lineage.newest).parameters)
    key, leaf = None, None if outcome.slot is None else leaf_of(outcome.slot)
    if _brings_a_key(order, outcome):
        holder = outcome.joined or _key_on(authority.ledger, order, outcome.slot or 0)
        leaf = holder.leaves.get(master.parameters.generation, leaf)
        if all(each.erased or authority.masters.find(each.parameters) for each in lineage.generations):
            with suppress(InputError):  # Its generations are erased. One such order must not stop the others.
                key = authority.masters.key_file(
                    holder, lineage, authority.bus_address, holder.wrap_to or order.wrap_to
                )
    receipt = Receipt(master.parameters.fingerprint, order.id, outcome.refusal, leaf, outcome.period, key)
    return receipt.signed(master.signer).encode()


def _refusals_after_a_cure(
    authority: Authority, lineage: Lineage, answered: list[tuple[Order, Outcome]]
) -> list[tuple[int, bytes]]:
    """A second receipt, by the newest generation. An operator or relay that knows of the theft believes no other."""
    refused = [(order, outcome) for order, outcome in answered if outcome.refusal == "stolen-generation"]
    master = authority.masters.find(lineage.newest.parameters) if refused else None
    if master is None:
        return []
    fingerprint = master.parameters.fingerprint
    receipts = (Receipt(fingerprint, order.id, outcome.refusal, None, None, None) for order, outcome in refused)
    return [(0, receipt.signed(master.signer).encode()) for receipt in receipts]


def _less_a_flood(ledger: Ledger, orders: list[Order], counts: Counter[str]) -> list[Order]:
    """A few strangers are told that they are unknown. To tell a flood would cost more than a relay spends on it."""
    if len(orders) <= _STRANGERS_TOLD:
        return orders
    draft = ledger.draft("worker")
    draft.prefetch(OPERATORS, {order.operator for order in orders})
    known = [order for order in orders if (by := draft.operator(order.operator)) and not has_expired(draft, by)]
    if len(orders) - len(known) <= _STRANGERS_TOLD:
        return orders
    counts["unknown-operator"] += len(orders) - len(known)
    return known


def _less_false_joins(ledger: Ledger, orders: list[Order], counts: Counter[str], strangers: Strangers) -> list[Order]:
    draft = ledger.draft("worker")
    draft.prefetch(TICKETS, {ticket_id(order.operator) for order in orders})
    kept = [each for each in orders if draft.row(TICKETS, ticket_id(each.operator)) or strangers.is_to_be_told(each)]
    if passed_over := len(orders) - len(kept):
        counts["unknown-ticket"] += passed_over
    return kept


def _signed_orders(
    authority: Authority, values: Sequence[bytes], counts: Counter[str], lane: Lane | None, strangers: Strangers
) -> list[Order]:
    masters, known, orders, signed = authority.masters, authority.ledger.generations(), [], []
    for value in values:
        try:
            orders.append(_order_in(Command.decode(value), known, masters))
        except InputError:
            counts["malformed"] += 1
    if lane is Lane.OPERATORS:
        orders = _less_a_flood(authority.ledger, orders, counts)
    elif lane is Lane.TICKETS:
        orders = _less_false_joins(authority.ledger, orders, counts, strangers)
    for order in orders:
        try:
            order.check_signature(order.operator)
            signed.append(order)
        except InputError:
            counts["unsigned"] += 1
    return signed


def _decide(authority: Authority, orders: list[Order], lane: Lane | None) -> list[Outcome | None]:
    def for_operators(draft: Draft) -> list[Outcome | None]:
        draft.prefetch(ANSWERS, (order.id for order in orders))
        draft.prefetch(OPERATORS, {order.operator for order in orders})
        draft.prefetch_names([order.name for order in orders])
        return list(map(Clerk(draft, sightings, authority.masters).from_an_operator, orders))

    def for_tickets(draft: Draft) -> list[Outcome | None]:
        draft.prefetch_names([order.name for order in orders])
        return list(map(Clerk(draft, Sightings(), authority.masters).from_a_ticket, orders))

    if lane is Lane.TICKETS:
        return authority.change(for_tickets)
    sightings = look(authority.ledger)
    return authority.change(for_operators)


def answer_commands(
    authority: Authority, values: Sequence[bytes], lane: Lane | None = None, strangers: Strangers | None = None
) -> None:
    """Raises only when the registry or the bus fails. Calling again with the same values is then right.

    `lane` is None for the operators' own topic. `strangers` is kept from one batch to the next.
    """
    counts, topics = Counter[str](), authority.bus_copy.topics
    values = values if lane is None else list(dict.fromkeys(values))
    orders = _signed_orders(authority, values, counts, lane, strangers or Strangers())
    if orders:
        outcomes = _decide(authority, orders, lane)
        counts.update(outcome.word if outcome else "repeated" for outcome in outcomes)
        answered = [(order, outcome) for order, outcome in zip(orders, outcomes, strict=True) if outcome]
        lineage, is_heavy = authority.ledger.generations().lineage, any(_brings_a_key(*pair) for pair in answered)
        receipts = (parallel_map if is_heavy else map)(lambda pair: (0, _receipt(authority, lineage, *pair)), answered)
        records = [*receipts, *_refusals_after_a_cure(authority, lineage, answered)]
        authority.bus_copy.append(topics.receipts if lane is None else topics.relayed_receipts, records)
    said = ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items()))
    log.info("%s: %s", "joins" if lane is Lane.TICKETS else "commands", said)
    if lane is not None:
        # Anyone can post to a relay. A stranger's commands store nothing, and raise no alert.
        counts = Counter({word: count for word, count in counts.items() if word not in _OF_STRANGERS})
    if counts and lane is not Lane.TICKETS:
        with _COUNTING:
            counts.update(dict((authority.ledger.read_mark(Counts) or Counts()).outcomes))
            authority.ledger.write_mark(Counts(tuple(sorted(counts.items()))))
