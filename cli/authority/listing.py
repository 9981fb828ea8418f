"""`list`."""

from collections.abc import Iterable

import click

from keytide.authority import Holder
from keytide.authority.rules import Draft
from keytide.cli.authority.unlocking import open_authority
from keytide.cli.console import options
from keytide.cli.console.terminal import say, to_json
from keytide.reporting.errors import InputError
from keytide.reporting.text import printable


def _print_json(holders: Iterable[Holder], draft: Draft) -> None:
    opening = "["
    for holder in holders:
        row: dict[str, object] = {"name": holder.name, "groups": holder.groups}
        row |= {"revoked_from": holder.revoked_from, "leaf": holder.leaf}
        if draft.head.features:
            row |= {"device": holder.device or None, "ticket": holder.ticket.hex() or None}
        if draft.head.generation > 1:
            row |= {"generation": holder.generation, "leaves": holder.leaves, "stranded": draft.is_stranded(holder)}
        print(opening, to_json(row), sep="\n", end="")
        opening = ","
    print("[]" if opening == "[" else "\n]")


def _print_lines(holders: Iterable[Holder], draft: Draft) -> None:
    for holder in holders:
        state = "active"
        if draft.is_stranded(holder):
            state = "got no handover: enrol it again"
        elif holder.revoked_from is not None:
            state = f"{'expires with' if draft.is_live(holder) else 'revoked from'} period {holder.revoked_from}"
        place = f"leaf {holder.leaf:<10}"
        if draft.head.generation > 1:
            place = ", ".join(f"leaf {leaf} of generation {number}" for number, leaf in holder.leaves.items())
        groups = f"  groups: {', '.join(holder.groups)}" if holder.groups else ""
        device = f"  device: {holder.device}" if holder.device else ""
        print(printable(f"{holder.name:24}  {place}  {state}{device}{groups}"))


def _on_leaves(keys: list[Holder], wanted: set[int], generation: int | None) -> list[Holder]:
    def leaves_of(key: Holder) -> set[int]:
        return {leaf for number, leaf in key.leaves.items() if generation in (None, number)}

    found = [key for key in keys if wanted & leaves_of(key)]
    if unused := sorted(wanted.difference(*map(leaves_of, found))):
        where = "" if generation is None else f" of generation {generation}"
        raise InputError(f"no key has been issued on leaf {unused[0]}{where}")
    return found


@click.command("list")
@options.authority()
@click.option("--all", "every_key", is_flag=True, help="Every key ever issued, replaced ones too.")
@click.option(
    "--leaf",
    "leaves",
    type=click.IntRange(0),
    multiple=True,
    metavar="N",
    help="The key with this number, as `watch` prints it. After a rotation, give --generation too.",
)
@click.option("--generation", type=click.IntRange(1), metavar="N", help="Only keys that have a leaf in this one.")
@options.as_json
def list_holders(
    directory: str, every_key: bool, leaves: tuple[int, ...], generation: int | None, as_json: bool
) -> None:
    """List the newest key of each name and device, and its groups."""
    with open_authority(directory) as authority:
        draft = authority.ledger.draft(authority.actor)
        holders: Iterable[Holder]
        if generation is not None and generation > draft.head.generation:
            raise InputError(f"there is no generation {generation}; see `keytide status`")
        if leaves:
            holders = _on_leaves(authority.all_keys(), set(leaves), generation)
            if generation is None and draft.head.generation > 1:
                say("warning: each generation has its own leaves; name the one that you mean with --generation")
        elif every_key:
            holders = sorted(authority.all_keys(), key=lambda key: key.name)
        else:
            holders = authority.holders()
        if generation is not None:
            holders = (holder for holder in holders if generation in holder.leaves)
        if as_json:
            _print_json(holders, draft)
        else:
            _print_lines(holders, draft)
