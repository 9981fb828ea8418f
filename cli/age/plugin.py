"""`age-plugin-keytide`: the recipient-v1 and identity-v1 state machines."""

import os
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from keytide.cli.age import bound
from keytide.cli.age.wire import Stanza, Wire
from keytide.cli.console.descriptors import standard_streams
from keytide.reporting.errors import HomeError, InputError, KeytideError, NoKeyError, UnavailableError, explain
from keytide.reporting.text import printable
from keytide.schemas import limits
from keytide.schemas.age.plugin_strings import PluginIdentity, PluginRecipient
from keytide.schemas.mail.message import STANZA_TAG, Message
from keytide.schemas.names import Recipient, canonical
from keytide.schemas.parameters import Parameters
from keytide.sender import Sender
from keytide.storage.outputs import open_output
from keytide.storage.streams import STDIN, STDOUT, open_input
from keytide.subscriber import Subscriber

_USAGE = f"""age runs this program by itself. Use `keytide recipient` for age -r, and `keytide identity` for age -i.
It searches a home's newest {bound.DEFAULT:,} periods. Set {bound.VARIABLE} to another number, or to `all`."""


class _Failed(Exception):
    """An error that age has been told of."""


@contextmanager
def _blaming(wire: Wire, *culprit: object) -> Iterator[None]:
    try:
        yield
    except (KeytideError, OSError) as error:
        wire.ask("error", *map(str, culprit), body=printable(explain(error)).encode())
        raise _Failed from None


def _arguments(stanzas: list[Stanza], command: str) -> list[str]:
    return [" ".join(stanza.arguments) for stanza in stanzas if stanza.command == command]


def _home_paths(wire: Wire, stanzas: list[Stanza]) -> list[str]:
    found = []
    for index, text in enumerate(_arguments(stanzas, "add-identity")):
        with _blaming(wire, "identity", index):
            found.append(os.fsdecode(PluginIdentity.parse(text).home.replace(b"\0", b"")))
    return found


def _open_home(path: str) -> Subscriber:
    try:
        return Subscriber.open(path)
    except KeytideError as error:
        raise HomeError(str(error)) from None


def _period_for(sender: Sender, wanted: PluginRecipient, now: float) -> int:
    """After a theft the recipient is of a generation that may not have begun."""
    schedule = sender.parameters.schedule
    is_just_ahead = wanted.later_parameters is None and 0 < wanted.later_from - schedule.period_at(now) <= 2
    return sender.choose_period(period=wanted.later_from if is_just_ahead else wanted.period)


def _wrap(wire: Wire, stanzas: list[Stanza]) -> None:
    now, targets = time.time(), []
    for index, text in enumerate(_arguments(stanzas, "add-recipient")):
        with _blaming(wire, "recipient", index):
            wanted = PluginRecipient.parse(text)
            sender = Sender(Parameters.decode(wanted.parameters))
            if wanted.later_parameters and sender.choose_period() >= wanted.later_from:
                sender = Sender(Parameters.decode(wanted.later_parameters))
            period = _period_for(sender, wanted, now)
            targets.append((sender, Recipient(canonical(wanted.name), wanted.is_group), period, wanted.show_period))
    for index, home in enumerate(_home_paths(wire, stanzas)):
        with _blaming(wire, "identity", index), Subscriber.open(home) as subscriber:
            key = subscriber.home.current
            sender = Sender(subscriber.home.lineage)
            targets.append((sender, Recipient(key.name), sender.choose_period(), False))
    if any(period < sender.parameters.schedule.period_at(now) for sender, _, period, _ in targets):
        wire.ask("msg", body=b"warning: the pinned period is past, so keys that were revoked since then can open this")
    for index, stanza in enumerate(stanza for stanza in stanzas if stanza.command == "wrap-file-key"):
        for sender, recipient, period, shown in targets:
            wire.ask(
                "recipient-stanza",
                str(index),
                STANZA_TAG,
                body=sender.make_message(stanza.body, recipient, period, shown),
            )


def _unwrap_file(wire: Wire, file: str, stanzas: list[Stanza], homes: list[str], periods: int | None) -> None:
    ours = [(index, stanza) for index, stanza in enumerate(stanzas) if stanza.arguments[1] == STANZA_TAG]
    for count, (index, stanza) in enumerate(ours):
        with _blaming(wire, "stanza", file, index):
            if stanza.arguments[2:] or count >= limits.STANZAS:
                raise InputError(f"a Keytide stanza has no arguments, and a file at most {limits.STANZAS} of them")
            Message.decode(stanza.body)
    reasons = []
    for home in homes if ours else ():
        with _blaming(wire, "stanza", file, ours[0][0]):
            try:
                with _open_home(home) as subscriber:
                    opened = bound.unwrap_within(subscriber, [stanza.body for _, stanza in ours], periods)
            except (NoKeyError, HomeError, UnavailableError) as error:
                # An error would stop age from trying its other identities.
                reasons.append(printable(str(error).replace("\n  ", "; ")))
            else:
                wire.ask("file-key", file, body=opened.plaintext)
                return
    for reason in reasons:
        wire.ask("msg", body=reason.encode())


def _unwrap(wire: Wire, stanzas: list[Stanza]) -> None:
    homes, files = _home_paths(wire, stanzas), defaultdict(list)
    for stanza in stanzas:
        if stanza.command == "recipient-stanza" and len(stanza.arguments) >= 2 and stanza.arguments[0].isdigit():
            files[stanza.arguments[0]].append(stanza)
    with _blaming(wire, "internal"):
        periods = bound.read_bound()
    for file, its_stanzas in files.items():
        with suppress(_Failed):  # The other files may still open.
            _unwrap_file(wire, file, its_stanzas, homes, periods)


def main() -> None:
    machines = {"--age-plugin=recipient-v1": _wrap, "--age-plugin=identity-v1": _unwrap}
    machine = machines.get("=".join(sys.argv[1:]))
    if machine is None:
        print(_USAGE, file=sys.stderr)
        sys.exit(0 if sys.argv[1:] in (["-h"], ["--help"]) else 2)
    try:
        with standard_streams(), open_input(STDIN) as source, open_output(STDOUT) as target:
            wire = Wire(source, target)
            with suppress(_Failed):
                machine(wire, list(wire.phase()))
            wire.send("done")
    except (KeytideError, OSError, ImportError) as error:
        sys.exit(f"age-plugin-keytide: {printable(explain(error))}")
    except KeyboardInterrupt:
        pass  # age ends its plugins with SIGINT.
