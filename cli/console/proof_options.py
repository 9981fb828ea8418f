"""Options for signing by name, and for taking only what is signed so."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from keytide.cli.console import options
from keytide.reporting.errors import InputError
from keytide.schemas.periods import to_length

if TYPE_CHECKING:
    from keytide.subscriber.signing.signer import Signer


class _Length(click.ParamType):
    name = "length"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> int:
        try:
            return to_length(value)
        except InputError as error:
            self.fail(str(error), param, ctx)


LENGTH = _Length()

claims = options.combined(
    click.option("--as-group", "as_groups", metavar="GROUP", multiple=True, help="Prove to be in this group too."),
    click.option("--anonymous", is_flag=True, help="Leave the name out, and prove only the groups."),
)
signing_home = click.option(
    "--home",
    type=options.DIRECTORY,
    metavar="DIR",
    help="Sign as this home's name. KEYTIDE_HOME never does that.",
)
from_groups = click.option(
    "--from-group",
    "from_groups",
    metavar="GROUP",
    multiple=True,
    help="Take only what proves this group. Of several groups or names, any one will do.",
)
max_age = click.option(
    "--max-age",
    type=LENGTH,
    metavar="LENGTH",
    default=0,
    help="Believe a proof whose period ended this long ago, such as 7d. Default: 2m.",
)
authors = options.combined(
    click.option(
        "--from",
        "from_names",
        metavar="NAME",
        multiple=True,
        help="Take only what this name has signed. With --from-group too, either one will do.",
    ),
    from_groups,
    max_age,
)


@contextmanager
def signing_as(home: str, groups: tuple[str, ...], anonymous: bool) -> Iterator["Signer"]:
    from keytide.subscriber import Subscriber

    with Subscriber.open(home) as subscriber:
        yield subscriber.signer(groups=groups, anonymous=anonymous)


def hint_on_the_variable() -> str:
    """For a command that fails for want of --home."""
    return "; KEYTIDE_HOME is ignored here, so that nothing is signed unasked" if os.environ.get("KEYTIDE_HOME") else ""


def check_signing(home: str | None, sign: str | None, groups: tuple[str, ...], anonymous: bool) -> None:
    if home and sign:
        raise click.UsageError("a message has one signer, so give --home or --sign")
    if not home and (groups or anonymous):
        raise click.UsageError(f"--as-group and --anonymous go with --home{hint_on_the_variable()}")
