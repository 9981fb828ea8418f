"""`list`."""

from collections.abc import Iterable

import click

from keytide.authority import Holder
from keytide.cli import options
from keytide.cli.terminal import to_json
from keytide.cli.unlocking import open_authority
from keytide.reporting.errors import InputError
from keytide.reporting.text import printable


def _print_json(holders: Iterable[Holder]) -> None:
    opening = "["
    for holder in holders:
        row = {"name": holder.name, "groups": holder.groups, "revoked_from": holder.revoked_from, "leaf": holder.leaf}
        print(opening, to_json(row), sep="\n", end="")
        opening = ","
    print("[]" if opening == "[" else "\n]")


def _print_lines(holders: Iterable[Holder], unsealed: int) -> None:
    for holder in holders:
        state = "active"
        if holder.revoked_from is not None:
            verb = "expires with" if holder.revoked_from > unsealed else "revoked from"
            state = f"{verb} period {holder.revoked_from}"
        groups = f"  groups: {', '.join(holder.groups)}" if holder.groups else ""
        print(printable(f"{holder.name:24}  leaf {holder.leaf:<10}  {state}{groups}"))


@click.command("list")
@options.authority()
@click.option("--all", "every_key", is_flag=True, help="Every key ever issued, replaced ones too.")
@click.option("--leaf", "leaves", type=click.IntRange(0), multiple=True, metavar="N", help="The key on this leaf.")
@options.as_json
def list_holders(directory: str, every_key: bool, leaves: tuple[int, ...], as_json: bool) -> None:
    """List each name's newest key, and its groups."""
    with open_authority(directory) as authority:
        holders: Iterable[Holder]
        if leaves:
            holders = [key for key in authority.all_keys() if key.leaf in leaves]
            if unused := sorted(set(leaves) - {key.leaf for key in holders}):
                raise InputError(f"no key has been issued on leaf {unused[0]}")
        elif every_key:
            holders = sorted(authority.all_keys(), key=lambda key: key.name)
        else:
            holders = authority.holders()
        if as_json:
            _print_json(holders)
        else:
            _print_lines(holders, authority.ledger.head().unsealed)
