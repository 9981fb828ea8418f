"""The journal's entries as signed and encrypted pages.

A page is signed by the oldest generation that is not retired. So every copy of the registry and every worker can check
it, also one that has not heard of a rotation, up to the very entry that retires that generation.
A stolen generation's pages stop counting, and the whole journal is written again under the next.
"""

from collections.abc import Iterator

from keytide.authority.journal.ledger import Ledger
from keytide.authority.keys.key_ring import Masters, lacking
from keytide.authority.keys.master_key import Master
from keytide.authority.registry.generations import Generations
from keytide.reporting.errors import InputError
from keytide.schemas.authority.commands import decrypt_as_authority, encrypt_to_authority
from keytide.schemas.authority.journal import Entries, JournalPage
from keytide.schemas.parameters import Parameters

_PAGE_BYTES = 256 * 1024
_PAGE_ENTRIES = 2048


def genuine_page(data: bytes, known: Generations, *, stolen_too: bool = False) -> tuple[JournalPage, Parameters] | None:
    try:
        page = JournalPage.decode(data)
        for parameters in known.parameters if stolen_too else known.sound:
            if parameters.fingerprint == page.fingerprint and known.may_sign(parameters, page.last):
                page.check_signature(parameters.signing_key)
                return page, parameters
    except InputError:
        pass
    return None


def is_strangers_page(data: bytes, known: Generations) -> bool:
    """Junk, or the sign of a generation that the registry lacks."""
    try:
        return JournalPage.decode(data).fingerprint not in [each.fingerprint for each in known.parameters]
    except InputError:
        return False


def entries_of(page: JournalPage, signer: Parameters, masters: Masters) -> tuple[bytes, ...] | None:
    """None if the master key that reads it is not here."""
    key = masters.reader(signer)
    if key is None:
        return None
    return Entries.decode(decrypt_as_authority(signer, key, page.KIND, page.encrypted_entries)).entries


def _signer(masters: Masters, known: Generations, revision: int) -> Master:
    for parameters in known.sound:
        if known.may_sign(parameters, revision) and (master := masters.find(parameters)):
            return master
    raise lacking(known.newest)


def make_pages(ledger: Ledger, masters: Masters, after: int, through: int) -> Iterator[JournalPage]:
    known, entries, size = ledger.generations(), list[bytes](), 0
    for revision, digest, entry in ledger.entries(after, through):
        entries.append(entry)
        size += len(entry)
        first = revision - len(entries) + 1
        master = _signer(masters, known, first)
        is_full = size >= _PAGE_BYTES or len(entries) == _PAGE_ENTRIES
        if revision == through or is_full or not known.may_sign(master.parameters, revision + 1):
            encrypted = encrypt_to_authority(master.parameters, JournalPage.KIND, Entries(tuple(entries)).encode())
            yield JournalPage(master.parameters.fingerprint, first, revision, digest, encrypted).signed(master.signer)
            entries, size = [], 0
