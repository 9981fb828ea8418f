"""Options that several commands share."""

import math
import os
import re
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import click

from keytide.reporting.errors import InputError
from keytide.reporting.text import name_of
from keytide.schemas.periods import is_relative, to_seconds
from keytide.storage.files import expanded, read_text
from keytide.storage.streams import STDIN, STDOUT, descriptor_of

F = TypeVar("F", bound=Callable[..., Any])
_ANY_TIME = 2e9
"""Stands for now, so that a wrong clock does not make an offset wrong usage."""


class _Input(click.ParamType):
    """A file to read. `-` is standard input, which only one of a command's inputs can be."""

    name = "file"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        path = STDIN if value == "-" else expanded(value)
        if ctx and descriptor_of(path) == 0 and ctx.meta.setdefault("reads standard input", param) is not param:
            raise click.UsageError("two inputs would both be read from standard input; give a file for one of them")
        return path


class _Output(click.ParamType):
    """A file to write. `-` is standard output."""

    name = "file"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return STDOUT if value == "-" else expanded(value)


class _Directory(click.ParamType):
    name = "directory"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if value == "-":
            self.fail("a directory cannot be a standard stream; for one that is called -, write ./-", param, ctx)
        if not value:
            self.fail("it is empty", param, ctx)
        return expanded(value)


class _Time(click.ParamType):
    name = "time"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            to_seconds(value, _ANY_TIME if is_relative(value) else 0)
        except InputError as error:
            self.fail(str(error), param, ctx)
        return value


def _signers(ctx: click.Context, param: click.Parameter, values: tuple[str, ...]) -> tuple[str, ...]:
    """Each is a public key, or a file with one on each line."""
    found: list[str] = []
    for value in values:
        is_a_path = value == "-" or os.path.exists(expanded(value)) or ("ktsign1" not in value.lower() and "." in value)
        if not is_a_path:
            found.append(value)
            continue
        path = INPUT.convert(value, param, ctx)
        text = read_text(path)
        if "-----BEGIN" in text:
            raise InputError(
                f"{name_of(path)} is not a list of public keys; `keytide inspect` shows a key's public half"
            )
        lines = [line for raw in text.split("\n") if (line := raw.partition("#")[0].strip(" \t\x1a"))]
        if not lines:
            raise InputError(f"{name_of(path)} names no signer")
        found += lines
    return tuple(found)


class _Periods(click.ParamType):
    name = "periods"

    def convert(self, value: str, param: click.Parameter | None, ctx: click.Context | None) -> range:
        match = re.fullmatch(r"\s*([0-9]{1,18})\s*(?:(?:-|\.\.|to)\s*([0-9]{1,18})\s*)?", value)
        if not match or int(match[2] or match[1]) < int(match[1]):
            self.fail("give a period's number, or the first and the last as in 100-130", param, ctx)
        return range(int(match[1]), int(match[2] or match[1]) + 1)


class NumberRange(click.FloatRange):
    """Click's own lets `nan` through, which is neither below nor above a bound."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = float(super().convert(value, param, ctx))
        if math.isnan(number):
            self.fail("it is not a number", param, ctx)
        return number


INPUT, OUTPUT, DIRECTORY, PERIODS, TIME = _Input(), _Output(), _Directory(), _Periods(), _Time()


def combined(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    def apply(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


class _Place(click.Option):
    """An option that can come from the environment, unless the command line names a rival place."""

    def __init__(self, names: list[str], rivals: tuple[str, ...], needs: str | None, **settings: Any) -> None:
        super().__init__(names, show_envvar=True, **settings)
        self._rivals, self._needs = rivals, needs

    def consume_value(self, ctx: click.Context, opts: Mapping[str, Any]) -> tuple[Any, Any]:
        has_no_use = self._needs is not None and self._needs not in opts
        ctx.meta["passes over the environment"] = has_no_use or any(rival in opts for rival in self._rivals)
        return super().consume_value(ctx, opts)

    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        return None if ctx.meta.get("passes over the environment") else super().resolve_envvar_value(ctx)


def _place(
    flag: str, name: str, kind: click.ParamType, text: str, required: bool, rivals: tuple[str, ...], needs: str | None
) -> Callable[[F], F]:
    metavar, variable = "DIR" if kind is DIRECTORY else "FILE", f"KEYTIDE_{flag.upper()}"
    shown = {"metavar": metavar, "help": text, "required": required, "envvar": variable}
    return click.option(f"--{flag}", name, cls=_Place, type=kind, rivals=rivals, needs=needs, **shown)


def authority(required: bool = True, rivals: tuple[str, ...] = ()) -> Callable[[F], F]:
    return _place("authority", "directory", DIRECTORY, "The authority's directory.", required, rivals, None)


def home(required: bool = True, rivals: tuple[str, ...] = ()) -> Callable[[F], F]:
    return _place("home", "home", DIRECTORY, "The device's home: the directory with its key.", required, rivals, None)


def params(required: bool = True, rivals: tuple[str, ...] = (), needs: str | None = None) -> Callable[[F], F]:
    """With `needs`, the environment counts only if that option is given."""
    return _place("params", "params", INPUT, "The authority's params.pub.", required, rivals, needs)


def mailboxes(default: int | None) -> Callable[[F], F]:
    text = "Split mail into this many parts. Receivers try less of it, but the bus shows more about whom it is for."
    return click.option("--mailboxes", type=click.IntRange(0), default=default, metavar="N", help=text)


def listen(text: str, default: str | None = None) -> Callable[[F], F]:
    def joined(_: click.Context, __: click.Parameter, values: tuple[str, ...]) -> str | None:
        return ",".join(values) or default

    return click.option(
        "--listen", metavar="HOST:PORT", multiple=True, callback=joined, help=f"{text} It may be repeated."
    )


def bus(required: bool = True) -> Callable[[F], F]:
    return click.option("--bus", metavar="URL", required=required, help="kafka://host:port, or an embedded bus's path.")


as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
log_format = click.option("--log-format", type=click.Choice(["text", "json"]), default="text", help="Default: text.")
source = click.argument("source", type=INPUT, metavar="[IN]", default="-")
output = click.option("-o", "--output", type=OUTPUT, metavar="OUT", help="Write here, not to standard output.")
sign = click.option("--sign", type=INPUT, metavar="KEY", help="Sign with this key file from `keytide keygen`.")
require_signer = click.option(
    "--require-signer",
    "signers",
    metavar="PUBLIC|FILE",
    multiple=True,
    callback=_signers,
    help="Refuse all that is not signed by this key, or by one in this file.",
)
lossy_redis = click.option("--accept-lossy-redis", is_flag=True, help="Use a Redis that can lose acknowledged writes.")
replicas = click.option("--replicas", type=click.IntRange(1), metavar="N", help="Of new Kafka topics. Default: 3.")
root = click.option(
    "--root",
    metavar="PUBLIC",
    help="Pin an offline key from `keytide keygen` that must approve each change of master key.",
)
trust = click.option("--trust", metavar="FINGERPRINT", help="After an alarm about rival master keys, the right one.")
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


def is_from_environment(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) is click.core.ParameterSource.ENVIRONMENT


def exactly_one(**given: object) -> None:
    """Keys are option names, with `_` for `-`. One in capitals is an argument."""
    if sum(value not in (None, False, ()) for value in given.values()) != 1:
        names = [name if name.isupper() else "--" + name.strip("_").replace("_", "-") for name in given]
        raise click.UsageError(f"give exactly one of {', '.join(names[:-1])} and {names[-1]}")


def check_one_recipient(names: tuple[str, ...], groups: tuple[str, ...]) -> None:
    if len(names) + len(groups) != 1:
        raise click.UsageError("give exactly one --to or --to-group")
