"""Options that several commands share."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from keytide.schemas.streams import STDIN, STDOUT, descriptor_of

F = TypeVar("F", bound=Callable[..., Any])


class _Input(click.ParamType):
    """A file to read. `-` is standard input, which only one of a command's inputs can be."""

    name = "file"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        path = STDIN if value == "-" else value
        if ctx and descriptor_of(path) == 0 and ctx.meta.setdefault("reads standard input", param) is not param:
            raise click.UsageError("two inputs would both be read from standard input; give a file for one of them")
        return path


class _Output(click.ParamType):
    """A file to write. `-` is standard output."""

    name = "file"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return STDOUT if value == "-" else value


class _Directory(click.ParamType):
    name = "directory"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if value == "-":
            self.fail("a directory cannot be a standard stream; for one that is called -, write ./-", param, ctx)
        if not value:
            self.fail("it is empty", param, ctx)
        return value


class _Periods(click.ParamType):
    name = "periods"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> range:
        match = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:(?:-|\.\.|to)\s*([0-9]{1,18})\s*)?", value)
        if not match or int(match[2] or match[1]) < int(match[1]):
            self.fail("give a period's number, or the first and the last as in 100-130", param, ctx)
        return range(int(match[1]), int(match[2] or match[1]) + 1)


INPUT, OUTPUT, DIRECTORY, PERIODS = _Input(), _Output(), _Directory(), _Periods()


def combined(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def authority(required: bool = True) -> Callable[[F], F]:
    return click.option(
        "--authority", "directory", type=DIRECTORY, metavar="DIR", required=required, help="The authority's directory."
    )


def home(required: bool = True) -> Callable[[F], F]:
    return click.option("--home", type=DIRECTORY, metavar="DIR", required=required, help="The subscriber's directory.")


def params(required: bool = True) -> Callable[[F], F]:
    return click.option("--params", type=INPUT, metavar="FILE", required=required, help="The authority's params.pub.")


def bus(required: bool = True) -> Callable[[F], F]:
    return click.option("--bus", metavar="URL", required=required, help="kafka://host:port, or an embedded bus's path.")


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
log_format = click.option("--log-format", type=click.Choice(["text", "json"]), default="text", help="Default: text.")
source = click.argument("source", type=INPUT, metavar="[IN]", default="-")
output = click.option("-o", "--output", type=OUTPUT, metavar="OUT", help="Write here, not to standard output.")
sign = click.option("--sign", type=INPUT, metavar="KEY", help="Sign with this key file from `keytide keygen`.")
require_signer = click.option(
    "--require-signer", "signers", metavar="PUBLIC", multiple=True, help="Refuse all that is not signed by such a key."
)
lossy_redis = click.option("--accept-lossy-redis", is_flag=True, help="Use a Redis that can lose acknowledged writes.")
recipients = combined(
    click.option("--to", "names", metavar="NAME", multiple=True, help="A name."),
    click.option("--to-group", "groups", metavar="GROUP", multiple=True, help="A group."),
)
moment = combined(
    click.option("--at", metavar="TIME", help="ISO 8601 (UTC if it has no zone), or an offset such as +2h."),
    click.option("--period", type=click.IntRange(0), metavar="N", help="A period, by number."),
)
show_period = click.option(
    "--show-period", is_flag=True, help="Give up hiding the period, to spare recipients a search."
)


def exactly_one(**given: object) -> None:
    """Keys are option names, with `_` for `-`. One in capitals is an argument."""
    if sum(value not in (None, False, ()) for value in given.values()) != 1:
        names = [name if name.isupper() else "--" + name.strip("_").replace("_", "-") for name in given]
        raise click.UsageError(f"give exactly one of {', '.join(names[:-1])} and {names[-1]}")


def check_one_recipient(names: tuple[str, ...], groups: tuple[str, ...]) -> None:
    if len(names) + len(groups) != 1:
        raise click.UsageError("give exactly one --to or --to-group")
