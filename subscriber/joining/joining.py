"""Turns a ticket into a working home."""

import logging
import math
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NoReturn, cast

from keytide.bus.address import normalize
from keytide.bus.base import DeniedError
from keytide.reporting.errors import HomeError, InputError, RefusedError, RevokedError, UnavailableError
from keytide.reporting.text import quoted
from keytide.runtime.loops import run_blocking
from keytide.schemas.age.ciphertext import locked
from keytide.schemas.age.identities import unlock_with
from keytide.schemas.authority.ticket import PREFIX, Ticket
from keytide.schemas.key_file import KeySet
from keytide.schemas.names import canonical, label_or_none
from keytide.schemas.rotation.lineage import Lineage
from keytide.storage.locks import alone_in
from keytide.storage.streams import StrPath
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.status import describe_revocation, stranded_from
from keytide.subscriber.joining.asking import TicketRefusedError, Wish, ask
from keytide.subscriber.joining.finding import find_lineage
from keytide.subscriber.joining.pending import Pending
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.updates.follower import fetch_the_newest

log = logging.getLogger("keytide.subscriber")


def _wish(ticket: Ticket, name: str | None, device: str | None) -> Wish:
    if any(PREFIX in text.lower() for text in (name, device) if text):
        raise InputError("the name or the label holds a ticket, which is a secret")
    if name is None and ticket.name is None:
        raise InputError("the ticket is for several names, so say which with --name")
    chosen = canonical(ticket.name or "" if name is None else name)
    if ticket.name not in (None, chosen):
        raise InputError(f"the ticket is for {quoted(ticket.name or '')} alone, and not for {quoted(chosen)}")
    return Wish(chosen, label_or_none(device))


def _has_joined(path: Path, ticket: Ticket, wish: Wish) -> bool:
    """So that a device can run the same command at every start."""
    try:
        home = Home(path)
    except HomeError:
        return False
    with closing(home.database):
        keys = home.keys.readable()
        if keys and keys[0].name != wish.name:
            raise InputError(f"{path} holds a key of {quoted(keys[0].name)}; give this one a home of its own")
        if keys and not _is_of(home.lineage, ticket):
            _learn_the_tickets_generation(home, ticket)
        return bool(keys)


def _is_of(lineage: Lineage, ticket: Ticket) -> bool:
    return lineage.with_fingerprint(ticket.fingerprint) is not None


def _learn_the_tickets_generation(home: Home, ticket: Ticket) -> None:
    """The home may have slept through a rotation."""
    run_blocking(fetch_the_newest(Keyring(home)))
    if not _is_of(home.lineage, ticket):
        raise InputError(
            f"{home.path} holds a key of another authority, as far as its bus shows; give this one a home of its own "
            "or, if the authority has moved, run `keytide subscribe --once` with the new --bus"
        )


def _unwrapped(wrapped: bytes, identity: Path, ticket: Ticket, wish: Wish) -> KeySet:
    ciphertext = locked(wrapped)
    keys = KeySet.from_text(unlock_with(identity, ciphertext.whole())) if ciphertext else None
    if keys is None or keys.keys[0].name != wish.name or not _is_of(keys.lineage, ticket):
        raise RefusedError("the answer holds a key of another name or authority, so it is not taken")
    return keys


def _finish(home: Home, ticket: Ticket, pending: Pending) -> None:
    with closing(home.database):
        home.choices.use_bus(normalize(ticket.address))
    pending.finish()


def _get_the_key(path: Path, ticket: Ticket, wish: Wish, pending: Pending, timeout: float) -> None:
    lineage = run_blocking(find_lineage(ticket, path, timeout))
    lineage.check_no_alarm()
    wrap_to = pending.begin(ticket.id, wish.name, wish.device)
    try:
        wrapped = run_blocking(ask(ticket, lineage, wish, wrap_to, path, timeout))
    except TicketRefusedError as error:
        if _has_joined(path, ticket, wish):  # It was interrupted at the very end, and its key is revoked or replaced.
            return _finish(Home(path), ticket, pending)
        pending.give_up()
        raise RefusedError(str(error)) from None
    except DeniedError:
        if not pending.was_begun:
            pending.give_up()  # It never reached the bus.
        raise
    except (UnavailableError, RefusedError) as error:
        error.add_note(f"run the same command again to finish; {path} keeps what that needs")
        raise
    _finish(Home.install(path, _unwrapped(wrapped, pending.identity, ticket, wish)), ticket, pending)


def _bring_up_to_date(home: Home) -> None:
    try:
        run_blocking(fetch_the_newest(Keyring(home)))
    except UnavailableError as error:
        error.add_note("the device has its key; `keytide subscribe` or the same command fetches the update")
        raise
    _check_has_not_ended(home)


def _check_has_not_ended(home: Home) -> None:
    if home.holdings().revoked_from is not None:
        raise RevokedError(
            f"the key in {home.path} is {describe_revocation(home)}, and no ticket undoes that; "
            "have an operator run `keytide enroll`, or join under another name, and give the new key a new home"
        )
    if stranded_from(home) is not None:
        raise RefusedError(
            f"a rotation has left the key in {home.path} behind, and no ticket undoes that; "
            "have an operator run `keytide enroll --reissue`, and give the new key a new home"
        )


def _refuse_another_label(home: Home, wish: Wish) -> NoReturn:
    with suppress(UnavailableError):
        run_blocking(fetch_the_newest(Keyring(home)))
    _check_has_not_ended(home)
    raise InputError(
        f"{home.path} has a key of {quoted(wish.name)} already, which did not come with that label, "
        "so the ticket was not used; to add a device, give it a new home"
    )


def join(directory: StrPath, text: str, name: str | None, device: str | None, timeout: float) -> Home:
    if not isinstance(cast(object, text), str):
        raise TypeError("the ticket must be text; pass a new ticket's `.text`, or what its file holds")
    ticket, path = Ticket.find_in(text), Path(directory).absolute()
    wish = _wish(ticket, name, device)
    if not math.isfinite(timeout):
        raise InputError("the timeout is a number of seconds")
    made = [each for each in (path, *path.parents) if not each.exists()]
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        with alone_in(path, lambda: log.warning("waiting for another `keytide join` to finish in %s", path)):
            pending = Pending(path)
            if pending.was_begun or not _has_joined(path, ticket, wish):
                _get_the_key(path, ticket, wish, pending, timeout)
            joined = pending.finished()
    except BaseException:
        for each in made:
            with suppress(OSError):  # It stays if anything is in it.
                each.rmdir()
        raise
    with ExitStack() as on_failure:
        home = Home(path)
        on_failure.callback(home.database.close)
        if joined and wish.device not in (None, joined.device):
            _refuse_another_label(home, wish)
        if joined is None or joined.ticket != ticket.id:
            log.warning("%s has a key of %s already, so the ticket was not used", path, quoted(wish.name))
        _bring_up_to_date(home)
        on_failure.pop_all()
    return home
