"""Puts right what a home has stored and should not go by: damaged updates, and a stolen generation's later ones."""

import logging
from collections import defaultdict

from keytide.reporting.errors import HomeError
from keytide.schemas.slots import slot_of
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.notes import Note
from keytide.subscriber.home.stored_updates import Check, UpdateNode
from keytide.subscriber.opening.keyring import Keyring

log = logging.getLogger("keytide.subscriber")


def check_updates(keyring: Keyring) -> None:
    """Those that an earlier release stored have no checksum. They are proven once, and given one."""
    home = keyring.home

    def visit(check: Check) -> None:
        damaged, by_node = list(check.damaged), defaultdict[tuple[int, int], list[UpdateNode]](list)
        for node in check.without_a_sum:
            by_node[node.slot, node.node].append(node)
        for (slot, _), batch in by_node.items():
            try:
                working = keyring.working(batch)[0] if home.holds(slot) else []
            except HomeError:
                continue  # It is the key's file that is damaged, which is told elsewhere.
            with home.database.transaction():
                home.updates.put(working)
            damaged += set(batch).difference(working)
        if damaged:
            home.discard(damaged)

    home.updates.check_all(visit)


def forget_what_a_thief_signed(home: Home) -> None:
    """Its periods may have pushed the true ones out of `--keep`, so updates and mail are then read again."""
    stolen = [each for each in home.lineage.generations if each.stolen_from is not None]
    theft = " ".join(str(each.stolen_from) for each in stolen)
    if not stolen or home.notes.get(Note.MENDED_THEFT) == theft:
        return
    with home.database.transaction() as connection:
        changes = connection.total_changes
        for generation in stolen:
            later = (slot_of(generation.number, 0), slot_of(generation.number + 1, 0) - 1, generation.stolen_from)
            home.updates.delete("leaf BETWEEN ? AND ? AND period >= ?", *later)
            connection.execute(
                "UPDATE keys SET revoked_from = NULL WHERE leaf BETWEEN ? AND ? AND revoked_from >= ?", later
            )
        for note in (Note.SHUT_OUT_OF, Note.REACHED):
            if home.notes.number(note) >= (stolen[-1].stolen_from or 0):
                home.notes.drop(note)
        if connection.total_changes != changes:
            log.warning("dropped what a stolen master key had signed for period %d or later", stolen[-1].stolen_from)
            home.notes.start_over(Note.UPDATE_ROUND, Note.MAIL_ROUND)
        home.notes.set(Note.MENDED_THEFT, theft)
