"""What `rotate --stolen` says about the journal."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress

from keytide.authority import Cure
from keytide.authority.rotation.suspects import Gain
from keytide.cli.authority.journal_lines import entry_line, entry_row
from keytide.reporting.errors import InputError
from keytide.reporting.text import counted, some_of
from keytide.schemas.authority.journal import HandedOver, Sealed

_MOST_RECENT = 20


def _line(gain: Gain) -> str:
    line = f"{gain.revision:>6}  a damaged entry of the kind {gain.entry.KIND}"
    with suppress(InputError):
        # Too short for --trust, so that a thief's fingerprint cannot be taken for the new one.
        line = re.sub(r'(fingerprint="[0-9a-f]{16})[0-9a-f]{48}', r"\1...", entry_line(gain.revision, gain.entry))
    return line + ("  (only on the bus)" if gain.only_on_the_bus else "")


def _row(gain: Gain) -> dict[str, object]:
    row: dict[str, object] = {"revision": gain.revision, "event": gain.entry.KIND}
    with suppress(InputError):
        row = entry_row(gain.revision, gain.entry)
    return row | {"only_on_the_bus": gain.only_on_the_bus}


def _gain_lines(gains: Sequence[Gain]) -> Iterator[str]:
    """Seals and handovers come by the thousand, so only the last of each is shown."""
    routine = (Sealed, HandedOver)
    counts = Counter(type(gain.entry) for gain in gains)
    last = {type(gain.entry): gain for gain in gains}
    for gain in gains:
        kind = type(gain.entry)
        if kind not in routine or counts[kind] == 1:
            yield _line(gain)
        elif gain is last[kind]:
            yield f"{_line(gain)}  (and {counts[kind] - 1:,} more of this kind before it)"


def cure_lines(cure: Cure, *, dry_run: bool) -> Iterator[str]:
    gained = "it has gained since:" if cure.gains else "it has gained nothing since"
    reason = f", as {cure.reason}" if cure.reason else ""
    yield f"the journal is trusted through revision {cure.trusted_revision}{reason}; {gained}"
    yield from _gain_lines(cure.gains)
    are = "would be" if dry_run else "are"
    if cure.gains:
        yield f"the revocations among these {are} kept; enrol again any name that the thief has revoked"
    if cure.shut_out:
        yield f"the keys that were enrolled since {are} shut out: {some_of(cure.shut_out)}"
        yield "any of them may be the thief's; enrol again only those that you know to be yours"
    if cure.dropped_operators:
        yield f"the operators who were added since {are} dropped: {some_of(cure.dropped_operators)}"
    if cure.cancelled_tickets:
        yield f"the tickets that were made since {are} cancelled: {some_of(cure.cancelled_tickets)}"
    if cure.uncounted_tickets:
        yield f"the tickets whose uses cannot all be accounted for {are} cancelled: {some_of(cure.uncounted_tickets)}"


def cure_warnings(cure: Cure, *, was_told: bool) -> Iterator[str]:
    """`was_told` says whether the operator gave `--trusted`."""
    if cure.unreadable_pages:
        pages = counted(cure.unreadable_pages, "page")
        yield f"warning: {pages} of the bus's journal cannot be read with this key; a revocation in them may be lost"
    if cure.doubtful_operators:
        yield (
            "warning: a gap in the journal may hide the removal or the uses of these operators, who stay: "
            f"{some_of(cure.doubtful_operators)}. Check `keytide operator list`, and run `keytide operator remove` "
            "for any that should be gone before you start a worker"
        )
    if cure.doubtful_handovers:
        yield (
            "warning: the backup is from within a rotation, and a gap in the journal may hide which leaves these keys "
            f"got in it: {some_of(cure.doubtful_handovers)}. Restore a later backup if you have one. Otherwise check "
            "`keytide status --home DIR` on their devices, and run `keytide enroll --reissue` for any that is cut off"
        )
    for fingerprint in cure.passed_over:
        yield (
            f"warning: the generation {fingerprint[:16]} is passed over. Every reader that has followed it must be "
            "given the new fingerprint with --trust. Until then it raises an alarm or, if that generation pinned a "
            "root, goes on with it. If it is your own, pass its --root-key"
        )
    if cure.is_from_a_backup:
        yield (
            "warning: only the bus shows who was revoked after the backup, and the thief could change that; "
            "check `keytide list`, and revoke again any name that should not be live"
        )
    if was_told and (taken := [gain for gain in cure.recent if gain.only_on_the_bus]):
        yield "warning: --trusted takes these from the bus, where the thief could have forged them:"
        yield from map(_line, taken)
    if cure.recent and not was_told:
        yield "warning: with no --trusted, these recent changes are taken for your own (`keytide audit` has them all):"
        yield from map(_line, cure.recent[-_MOST_RECENT:])
        yield "if one may be the thief's, run `keytide rotate --stolen --trusted REVISION` with a revision before it"


def cure_json(cure: Cure) -> dict[str, object]:
    return {
        "trusted_revision": cure.trusted_revision,
        "gains": [_row(gain) for gain in cure.gains],
        "shut_out": cure.shut_out,
        "dropped_operators": cure.dropped_operators,
        "cancelled_tickets": cure.cancelled_tickets,
        "uncounted_tickets": cure.uncounted_tickets,
        "doubtful_operators": cure.doubtful_operators,
        "doubtful_handovers": cure.doubtful_handovers,
        "passed_over": cure.passed_over,
        "unreadable_pages": cure.unreadable_pages,
    }
