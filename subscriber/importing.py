"""Takes a bundle into a home."""

from collections.abc import Container, Iterable
from itertools import groupby, islice

from keytide.bus.bundle import read_bundle
from keytide.runtime.loops import run_blocking
from keytide.schemas.chunk import Chunk
from keytide.schemas.handover import Farewell, Handover
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.secrets.record import SecretRecord
from keytide.storage.streams import StrPath
from keytide.subscriber.mail.forgetting import destroy, forget_erased
from keytide.subscriber.mail.mail_state import has_received
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.intake import Intake, Seen
from keytide.subscriber.updates.mending import check_updates
from keytide.subscriber.updates.rotations import learn, note_how_far, take_farewell, take_handover


def _take_chunks(keyring: Keyring, chunks: Iterable[Chunk]) -> None:
    intakes, chunks = [Intake(keyring, slot) for slot in keyring.home.holdings().followed], iter(chunks)
    while batch := list(islice(chunks, 256)):
        for intake in intakes:
            intake.take_verified(batch)
        note_how_far(keyring.home, Seen(batch))


def _take_handovers(keyring: Keyring, handovers: Iterable[Handover | Farewell]) -> None:
    """They come by generation, so a home that slept through several follows them in turn."""
    home = keyring.home
    for fingerprint, of_one_generation in groupby(handovers, lambda handover: handover.fingerprint):
        steps = [(home.key(held.slot), new.parameters) for held, new in home.holdings().handovers_wanted()]
        wanted = {old.leaf: (old, new) for old, new in steps if new.fingerprint == fingerprint}
        found = {handover.old_leaf: handover for handover in of_one_generation if handover.old_leaf in wanted}
        for leaf, (old, new) in wanted.items():
            if leaf in found:
                take = take_handover if isinstance(found[leaf], Handover) else take_farewell
                take(home, old, new, found[leaf].encode())


def import_bundle(keyring: Keyring, path: StrPath, tags: Container[bytes] = ()) -> list[bytes]:
    """Returns the records that it has of these secrets, unchecked."""
    check_updates(keyring)
    secrets = []
    for kind, items in groupby(read_bundle(path, keyring.home.lineage), type):
        if kind is Chunk:
            _take_chunks(keyring, (item for item in items if isinstance(item, Chunk)))
        elif kind in (Handover, Farewell):
            _take_handovers(keyring, (item for item in items if isinstance(item, Handover | Farewell)))
        elif kind is SecretRecord:
            secrets += [item.encode() for item in items if isinstance(item, SecretRecord) and item.tag in tags]
        else:
            learn(keyring, [record for item in items if isinstance(item, Lineage) for record in item.records])
    if has_received(keyring.home):
        run_blocking(forget_erased(keyring))
    else:
        destroy(keyring, keyring.home.to_forget())  # A home that lives on bundles has no bus to ask for mail.
    return secrets
