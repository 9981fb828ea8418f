"""`secret`."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from keytide.cli.console import options, proof_options
from keytide.cli.console.piping import writing
from keytide.cli.console.running import start_logging
from keytide.cli.console.suggestions import SuggestingGroup
from keytide.cli.console.terminal import say, show, show_done, to_json
from keytide.reporting.errors import InputError, KeytideError
from keytide.reporting.text import byte_size, counted, in_full, quoted
from keytide.schemas.periods import format_duration
from keytide.schemas.secrets.contents import check_part
from keytide.storage.files import is_there
from keytide.storage.outputs import Contents
from keytide.storage.streams import STDIN
from keytide.subscriber import Subscriber
from keytide.subscriber.daemon.socket_client import daemon_runs

if TYPE_CHECKING:
    from keytide.subscriber import Publisher, SecretInfo

_which_secret = options.combined(
    click.argument("name", metavar="SECRET"),
    options.home(),
    click.option("--to", "names", metavar="NAME", multiple=True, help="The name that it is for."),
    click.option("--to-group", "groups", metavar="GROUP", multiple=True, help="The group that it is for."),
)


@click.group(cls=SuggestingGroup)
def secret() -> None:
    """Publish a value that every live device keeps current."""


@contextmanager
def _publishing(home: str) -> Iterator[tuple[Subscriber, "Publisher"]]:
    start_logging()
    with Subscriber.open(home) as subscriber, subscriber.publisher() as publisher:
        yield subscriber, publisher


def _whom(names: tuple[str, ...], groups: tuple[str, ...], *, required: bool = False) -> dict[str, Any]:
    if required or names or groups:
        options.check_one_recipient(names, groups)
    return {"to": next(iter(names), None), "group": next(iter(groups), None)}


def _title(info: "SecretInfo") -> str:
    return f"{quoted(info.name)} for " + (f"group {quoted(info.group)}" if info.group else quoted(info.to or ""))


def _existing(path: str) -> str:
    """An error must not quote it, since it may be the value itself."""
    try:
        if is_there(path):
            return path
    except (InputError, ValueError):
        pass
    raise InputError("the value's file is not there, or cannot be reached; a value is never given as an argument")


def _files(context: click.Context, source: str | None, parts: tuple[str, ...]) -> dict[str, str]:
    if not parts:
        return {"": _existing(source or STDIN)}
    pairs = [part.partition("=") for part in parts]
    if not all(equals for _, equals, _ in pairs):
        raise click.UsageError("a part is given as NAME=FILE")
    files = {check_part(name): _existing(options.INPUT.convert(path, None, context)) for name, _, path in pairs}
    if len(files) < len(parts):
        raise click.UsageError("two parts have the same name")
    return files


def _check_sources(source: str | None, parts: tuple[str, ...], size: int | None, follow: bool, of_random: bool) -> None:
    if (source is not None) + bool(parts) + (size is not None) > 1:
        raise click.UsageError("give only one of IN, --part and --random")
    if size is None and of_random:
        raise click.UsageError("--every and --binary go with --random")
    if follow and source is None and not parts:
        raise click.UsageError("--follow needs a file: IN, or one for each --part")


def _report(subscriber: Subscriber, info: "SecretInfo", *, now: bool, as_json: bool) -> None:
    start = subscriber.keyring.parameters.schedule.describe(info.period)
    when = f"at once, in {start}" if now else f"with {start}"
    show_done(to_json(info) if as_json else f"set {_title(info)} to version {info.version}; it takes effect {when}")
    if now:
        say(
            "with --now, a key that is revoked during this period can read the value, even if it was revoked just "
            "before; and devices change over one by one, within a minute, or a period if they are metered"
        )
    if not daemon_runs(subscriber.home.path):
        job = "follow the file" if info.follows else "draw it anew" if info.every else "keep it from ageing out"
        say(f"to {job}, run `keytide subscribe` on this home: as a daemon, or often with --once")


@secret.command("set", context_settings={"allow_extra_args": True})
@_which_secret
@click.argument("source", type=options.INPUT, metavar="[IN]", required=False)
@click.option("--part", "parts", metavar="NAME=FILE", multiple=True, help="One of several files that change together.")
@click.option("--follow", is_flag=True, help="Have the daemon set it again whenever the files change.")
@click.option("--random", "size", type=int, metavar="BYTES", help="Draw this many letters and digits.")
@click.option("--binary", is_flag=True, help="With --random, draw any bytes.")
@click.option("--every", type=proof_options.LENGTH, metavar="LENGTH", help="Have the daemon draw it anew this often.")
@click.option("--now", is_flag=True, help="Take effect at once. A key that was just revoked may then read it.")
@options.as_json
def set_secret(
    name: str,
    home: str,
    source: str | None,
    parts: tuple[str, ...],
    follow: bool,
    size: int | None,
    binary: bool,
    every: int | None,
    now: bool,
    as_json: bool,
    **recipient: tuple[str, ...],
) -> None:
    """Give a secret a new value, from a file, standard input or --random.

    It takes effect with a period that has not begun, so that no key which was revoked before can read it. The bytes
    are taken as they are, with any line end.
    """
    from keytide.subscriber.publishing.origins import read_files

    context = click.get_current_context()
    if context.args:
        raise click.UsageError("there are too many arguments; a value comes from a file or standard input")
    whom = _whom(recipient["names"], recipient["groups"], required=True)
    _check_sources(source, parts, size, follow, binary or every is not None)
    with _publishing(home) as (subscriber, publisher):
        if size is not None:
            info = publisher.set_random(name, size, every=every, binary=binary, now=now, **whom)
        elif follow:
            info = publisher.follow(name, _files(context, source, parts), now=now, **whom)
        else:
            contents = read_files(_files(context, source, parts))
            info = publisher.set(name, dict(contents.parts) if parts else contents.part(None), now=now, **whom)
        _report(subscriber, info, now=now, as_json=as_json)


def _line(info: "SecretInfo") -> str:
    whom = f"group {in_full(info.group)}" if info.group else in_full(info.to or "")
    facts = [in_full(info.name), f"to {whom}", f"{info.state} from period {info.period}", f"version {info.version}"]
    facts += [f"until then {info.current_version}"] if info.current_version not in (None, info.version) else []
    facts += [byte_size(info.size)] if info.size else []
    facts += [f"parts: {', '.join(info.parts)}"] if info.parts else []
    facts += [f"follows {', '.join(info.follows)}"] if info.follows else []
    facts += [f"drawn anew every {format_duration(info.every)}"] if info.every else []
    return "  ".join(facts)


@secret.command("list")
@options.home()
@options.as_json
def list_secrets(home: str, as_json: bool) -> None:
    """List the secrets that this home publishes, with no values."""
    with _publishing(home) as (subscriber, publisher):
        found, faults = publisher.list(), subscriber.status().publishing_faults
    for line in [to_json(found)] if as_json else map(_line, found):
        show(line)
    for fault in faults:
        say(fault)


@secret.command()
@_which_secret
@click.option("--next", "is_next", is_flag=True, help="The value that is pending.")
@click.option("--previous", is_flag=True, help="The value before the current one.")
@click.option("--part", metavar="NAME", help="Only this part.")
@options.output
@options.as_json
def get(
    name: str,
    home: str,
    names: tuple[str, ...],
    groups: tuple[str, ...],
    is_next: bool,
    previous: bool,
    part: str | None,
    output: str | None,
    as_json: bool,
) -> None:
    """Print the value that the devices have now."""
    from base64 import b64encode

    if is_next and previous:
        raise click.UsageError("give --next or --previous, not both")
    with _publishing(home) as (_, publisher):
        found = publisher.get(
            name, which="next" if is_next else "previous" if previous else "current", **_whom(names, groups)
        )
    if part is not None and part not in found.parts:
        raise InputError(f"the value has no part {quoted(part)}; its parts are: {', '.join(found.parts) or 'none'}")
    value = found.value if part is None else found.parts[part]
    if as_json:
        text = value.decode(errors="ignore")
        facts = {"version": found.version, "period": found.period, "base64": b64encode(value).decode()}
        value = to_json(facts | {"value": text if text.encode() == value else None}).encode() + b"\n"
    with writing(output, "", Contents.PLAINTEXT) as target:
        target.write(value)


@secret.command()
@_which_secret
@click.option("--forget", is_flag=True, help="Only drop it from this home. Devices keep their files.")
@options.as_json
def remove(name: str, home: str, names: tuple[str, ...], groups: tuple[str, ...], forget: bool, as_json: bool) -> None:
    """Withdraw a secret at once: devices delete its file, and run its reload command."""
    with _publishing(home) as (_, publisher):
        if forget:
            publisher.forget(name, **_whom(names, groups))
            return show_done(to_json({"name": name}) if as_json else f"this home no longer publishes {quoted(name)}")
        info = publisher.remove(name, **_whom(names, groups))
    return show_done(to_json(info) if as_json else f"withdrew {_title(info)}; devices delete its file")


@secret.command()
@options.home()
def publish(home: str) -> None:
    """Publish all of this home's secrets again, as its daemon does in time."""
    with _publishing(home) as (subscriber, publisher):
        show_done(f"published {counted(publisher.publish(), 'secret')}")
        faults = subscriber.status().publishing_faults
    if faults:
        raise KeytideError("\n".join(faults))
