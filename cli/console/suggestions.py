"""A group of commands that answers a mistyped one with those that it may have meant."""

from collections.abc import Mapping
from typing import ClassVar

import click

from keytide.reporting.text import quoted


class SuggestingGroup(click.Group):
    other_words: ClassVar[Mapping[str, str]] = {"ls": "list", "help": "--help"}
    """What other programs call a command."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        names = self.list_commands(ctx)
        if args[0] not in names and not args[0].startswith("-") and not ctx.resilient_parsing:
            from difflib import get_close_matches

            typed = args[0].lower()
            near = [self.other_words[typed]] if typed in self.other_words else get_close_matches(typed, names, 2, 0.7)
            hint = f" Did you mean {' or '.join(map(quoted, near))}?" if near else ""
            raise click.UsageError(f"No such command {quoted(args[0])}.{hint}", ctx)
        return super().resolve_command(ctx, args)
