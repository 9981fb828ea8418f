"""`ticket`."""

import shlex
import sys
from typing import Any

import click

from keytide.authority import Authority, Operator, TicketInfo
from keytide.authority.tickets.terms import parse_id
from keytide.cli.authority.holder_options import Who, who_options
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options, proof_options
from keytide.cli.console.suggestions import SuggestingGroup
from keytide.cli.console.terminal import say, show, show_done, to_json
from keytide.reporting.errors import InputError
from keytide.reporting.text import counted, in_full, some_of
from keytide.schemas.names import canonical, canonical_groups
from keytide.schemas.periods import format_time


@click.group(cls=SuggestingGroup)
def ticket() -> None:
    """Make, list and cancel tickets, with which devices enrol themselves."""


def _draw_qr(text: str) -> None:
    """On standard error, so that standard output stays one line."""
    import segno

    try:
        segno.make(text, error="l", micro=False).terminal(out=sys.stderr, compact=True)
    except segno.DataOverflowError:
        say("the ticket is too long for a QR code")


def _groups_note(maker: Authority | Operator, name: str, given: tuple[str, ...]) -> str | None:
    """A ticket gives no group unasked, so a device that it adds may miss mail that the name's others get."""
    if isinstance(maker, Operator):  # It cannot see the name's groups.
        return None if given else "the new device will be in no group, whichever the name's others are in; see --group"
    draft, own = maker.ledger.draft(maker.actor), canonical_groups(given)
    held = {group for each in draft.devices(canonical(name)) if draft.is_live(each) for group in each.groups}
    if lacking := sorted(held.difference(own)):
        flags = shlex.join(f"--group={group}" for group in lacking)
        return f"the new device will lack some of the name's groups; to give them, make a ticket with `{flags}` too"
    return None


@ticket.command()
@click.argument("name", required=False)
@who_options
@click.option("--relay", metavar="URL", help="Where devices join: a relay, or a bus. Default: the bus in use here.")
@click.option("--add-device", is_flag=True, help="Let it add a device to NAME, if that is enrolled already.")
@click.option("--names", metavar="PATTERN", help="In place of NAME, all that fit this, such as 'pump-*'.")
@click.option("--group", "groups", metavar="GROUP", multiple=True, help="A group that its keys are in.")
@click.option("--uses", type=click.IntRange(1), default=1, metavar="N", help="How many keys it enrols. Default: 1.")
@click.option("--expires", type=proof_options.LENGTH, default="7d", metavar="LENGTH", help="Default: 7d.")
@click.option("--link", metavar="URL", help="Print it as a link to this page, after a #.")
@click.option("--qr", is_flag=True, help="Show it as a QR code too.")
@options.as_json
def create(relay: str | None, link: str | None, qr: bool, as_json: bool, **given: Any) -> None:
    """Make a ticket, and print it. It is a secret, and is kept nowhere."""
    terms = {key: given.pop(key) for key in ("name", "names", "groups", "uses", "expires", "add_device")}
    options.exactly_one(NAME=terms["name"], names=terms["names"])
    if link is not None and "#" in link.rstrip("#"):
        raise InputError("the ticket goes after the link's #, so --link cannot have a fragment of its own")
    if "*" in (terms["name"] or ""):
        say("warning: this ticket is for one name, star and all; for a pattern, give it with --names")
    with Who(**given).open() as maker:
        made = maker.create_ticket(relay, **terms)
        if terms["add_device"] and (note := _groups_note(maker, terms["name"] or terms["names"], terms["groups"])):
            say(note)
    text = made.text if link is None else f"{link.rstrip('#')}#{made.text}"
    if qr:
        _draw_qr(text)
    show(to_json({"id": made.id, "ticket": text}) if as_json else text)
    if not as_json:
        say(f"its id is {made.id}")


def _line(info: TicketInfo) -> str:
    whom = (
        in_full(info.name) + ", adds devices" * info.add_device if info.name else f"names {in_full(info.names or '')}"
    )
    groups = f"  groups: {', '.join(info.groups)}" if info.groups else ""
    uses, end = f"{info.used:,} of {info.uses:,} used", f"until {format_time(info.expires)}"
    return f"{info.id}  {info.state:9}  {uses}  {end}  {whom}{groups}  by {info.made_by}"


@ticket.command("list")
@options.authority()
@options.as_json
def list_tickets(directory: str, as_json: bool) -> None:
    """List the tickets, with their uses and expiry."""
    with open_authority(directory) as authority:
        found = authority.tickets()
    for line in [to_json(found)] if as_json else map(_line, found):
        show(line)


@ticket.command()
@click.argument("ticket_id", metavar="ID")
@who_options
@click.option("--revoke", is_flag=True, help="Also revoke every key that it has enrolled.")
def cancel(ticket_id: str, revoke: bool, **given: Any) -> None:
    """End a ticket, as after a leak."""
    who, identifier = Who(**given), parse_id(ticket_id).hex()
    lines = [f"cancelled the ticket {identifier}"]
    if who.directory:
        with open_authority(who.directory) as authority:
            done, schedule = authority.cancel_ticket(identifier, revoke=revoke), authority.parameters.schedule
            used = next(each.used for each in authority.tickets() if each.id == identifier)
        titles = [holder.title for holder in done.holders]
        if titles:
            since = schedule.describe(done.effective_period)
            lines.append(f"revoked {counted(len(titles), 'key')} from {since}: {some_of(titles)}")
        if used and not revoke:
            lines.append(f"it has enrolled {counted(used, 'key')}; to revoke those too, run this again with --revoke")
    else:
        with who.operator() as operator:
            period = operator.cancel_ticket(identifier, revoke=revoke).effective_period
            if period is not None:
                lines.append(
                    f"revoked the keys that it has enrolled from {operator.parameters.schedule.describe(period)}"
                )
    show_done(*lines)
