"""`keygen`, `operator` and `audit`."""

from dataclasses import asdict

import click

from keytide.cli import options
from keytide.cli.suggestions import SuggestingGroup
from keytide.cli.terminal import show, show_done, to_json
from keytide.cli.unlocking import open_authority
from keytide.reporting.text import quoted
from keytide.schemas.journal import Entry, Linked, Retired, Rotated
from keytide.schemas.links import Link, Retirement
from keytide.schemas.parameters import Parameters
from keytide.schemas.periods import format_time
from keytide.schemas.signing import SigningKey, format_public_key
from keytide.schemas.slots import generation_of, leaf_of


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


def _details(entry: Entry) -> dict[str, object]:
    match entry:
        case Rotated():
            new = Parameters.decode(entry.parameters)
            return {"generation": new.generation, "fingerprint": new.fingerprint, "holders": entry.holders}
        case Linked():
            link = Link.decode(entry.link)
            return {"generation": link.parameters.generation, "first_period": link.first_period, "stolen": link.stolen}
        case Retired():
            retirement = Retirement.decode(entry.retirement)
            return {"generation": retirement.generation, "period": retirement.from_period, "erased": retirement.erased}
    details = {name: value for name, value in asdict(entry).items() if name not in ("time_ms", "actor", "run")}
    if "key" in details:
        details["key"] = format_public_key(details["key"])
    if "slot" in details:
        slot = details.pop("slot")
        details |= {"generation": generation_of(slot), "leaf": leaf_of(slot)}
    if slots := details.pop("slots", ()):
        details["leaves"] = {generation_of(slot): leaf_of(slot) for slot in slots}
    return details


@click.command()
@options.authority()
@click.option("--json", "as_json", is_flag=True, help="Print JSON lines.")
def audit(directory: str, as_json: bool) -> None:
    """Show who did what, and when."""
    with open_authority(directory) as authority:
        for revision, entry in authority.audit():
            time, actor, details = format_time(entry.time_ms / 1000), entry.actor, _details(entry)
            if as_json:
                print(to_json({"revision": revision, "time": time, "actor": actor, "event": entry.KIND, **details}))
            else:
                facts = " ".join(f"{key}={to_json(value)}" for key, value in details.items() if value not in (None, ()))
                show(f"{revision:>6}  {time}  {actor}: {entry.KIND} {facts}")
