"""`keygen`, `operator` and `audit`."""

from collections.abc import Iterator
from typing import Any

import click

from keytide.cli.authority.journal_lines import entry_line, entry_row
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options, proof_options
from keytide.cli.console.suggestions import SuggestingGroup
from keytide.cli.console.terminal import show, show_done, to_json
from keytide.reporting.text import quoted
from keytide.schemas.authority.journal import OperatorAdded
from keytide.schemas.codec.ed25519 import SigningKey, format_public_key
from keytide.schemas.names import canonical
from keytide.schemas.periods import format_time


@click.command()
@click.option(
    "-o", "--output", type=options.OUTPUT, metavar="FILE", required=True, help="The private key file to write."
)
def keygen(output: str) -> None:
    """Make a signing key, for an operator or a sender."""
    key = SigningKey.generate()
    key.save(output)
    show_done(key.public, beside=output)


@click.group(cls=SuggestingGroup)
def operator() -> None:
    """Add, list and remove those who may send commands."""


@operator.command()
@options.authority()
@click.argument("label")
@click.argument("public_key", metavar="PUBLIC")
@click.option("--revoke-only", is_flag=True, help="May revoke, but not enrol.")
@click.option("--names", metavar="PATTERN", help="May touch only names that fit this, and give only its --group.")
@click.option("--group", "groups", metavar="GROUP", multiple=True, help="May put keys only into these groups.")
@click.option("--uses", type=click.IntRange(1), metavar="N", help="May enrol this many keys, by its tickets too.")
@click.option("--expires", type=proof_options.LENGTH, metavar="LENGTH", help="Lasts this long, such as 90d.")
def add(directory: str, label: str, public_key: str, groups: tuple[str, ...], **limits: Any) -> None:
    """Accept commands signed by this public key."""
    with open_authority(directory) as authority:
        authority.add_operator(label, public_key, groups=groups or None, **limits)
        added = next(each for each in authority.operators() if each.label == canonical(label))
    may = "revoke" if added.revoke_only else "revoke and enrol"
    show_done("; ".join([f"operator {quoted(label)} may now {may}", *_limits(added, 0)]))


def _limits(operator: OperatorAdded, used: int) -> Iterator[str]:
    if operator.names is not None:
        yield f"names {quoted(operator.names)}"
    if operator.groups is not None:
        yield f"groups: {', '.join(operator.groups) or 'none'}"
    if operator.uses is not None:
        yield f"{used:,} of {operator.uses:,} used"
    if operator.expires_ms is not None:
        yield f"until {format_time(operator.expires_ms / 1000)}"


def _row(operator: OperatorAdded, used: int) -> dict[str, object]:
    """A limit that does not apply is left out."""
    row = {"label": operator.label, "public_key": format_public_key(operator.key), "revoke_only": operator.revoke_only}
    limits = {"names": operator.names, "groups": operator.groups, "uses": operator.uses}
    more = {"used": operator.uses and used, "expires": operator.expires_ms and operator.expires_ms / 1000}
    return {key: value for key, value in {**row, **limits, **more}.items() if value is not None}


@operator.command()
@options.authority()
@click.argument("label")
def remove(directory: str, label: str) -> None:
    """Stop accepting an operator, by label or public key. Its tickets end."""
    with open_authority(directory) as authority:
        authority.remove_operator(label)
    show_done(f"removed operator {quoted(label)}")


@operator.command("list")
@options.authority()
@options.as_json
def list_operators(directory: str, as_json: bool) -> None:
    """List the operators."""
    with open_authority(directory) as authority:
        draft = authority.ledger.draft(authority.actor)
        found = [(each, draft.used_by(each)) for each in authority.operators()]
    if as_json:
        print(to_json([_row(*each) for each in found]))
    for each, used in () if as_json else found:
        may = "; ".join(["revoke" if each.revoke_only else "revoke, enrol", *_limits(each, used)])
        show(f"{each.label:16}  {format_public_key(each.key)}  {may}")


@click.command()
@options.authority()
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines.")
def audit(directory: str, as_json: bool) -> None:
    """Show who did what, and when."""
    with open_authority(directory) as authority:
        for revision, entry in authority.audit():
            if as_json:
                print(to_json(entry_row(revision, entry)))
            else:
                show(entry_line(revision, entry))
