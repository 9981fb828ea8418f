"""`keygen`, `operator` and `audit`."""

import click

from keytide.cli.authority.journal_lines import entry_line, entry_row
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.suggestions import SuggestingGroup
from keytide.cli.console.terminal import show, show_done, to_json
from keytide.reporting.text import quoted
from keytide.schemas.codec.ed25519 import SigningKey, format_public_key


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
def add(directory: str, label: str, public_key: str, revoke_only: bool) -> None:
    """Accept commands signed by this public key."""
    with open_authority(directory) as authority:
        authority.add_operator(label, public_key, revoke_only=revoke_only)
    show_done(f"operator {quoted(label)} may now {'revoke' if revoke_only else 'revoke and enrol'}")


@operator.command()
@options.authority()
@click.argument("label")
def remove(directory: str, label: str) -> None:
    """Stop accepting an operator, named by label or public key."""
    with open_authority(directory) as authority:
        authority.remove_operator(label)
    show_done(f"removed operator {quoted(label)}")


@operator.command("list")
@options.authority()
@options.as_json
def list_operators(directory: str, as_json: bool) -> None:
    """List the operators."""
    with open_authority(directory) as authority:
        found = [(entry.label, format_public_key(entry.key), entry.revoke_only) for entry in authority.operators()]
    if as_json:
        print(to_json([{"label": label, "public_key": key, "revoke_only": only} for label, key, only in found]))
    for label, key, only in () if as_json else found:
        show(f"{label:16}  {key}  {'revoke' if only else 'revoke, enrol'}")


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
