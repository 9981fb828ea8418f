"""The Python API for publishing secrets."""

import builtins
import logging
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal, Self

from keytide.reporting.errors import InputError, NoKeyError, RefusedError
from keytide.reporting.text import quoted, some_of
from keytide.runtime.loops import run_blocking
from keytide.schemas.names import Recipient, canonical, one_recipient
from keytide.schemas.periods import format_duration, to_length
from keytide.schemas.secrets.contents import WITHDRAWN, Contents
from keytide.schemas.secrets.place import Place, canonical_secret
from keytide.storage.streams import StrPath
from keytide.subscriber.home.secrets.value import SecretValue
from keytide.subscriber.home.turns import in_turn
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.publishing import origins, rules
from keytide.subscriber.publishing.duties import Duties
from keytide.subscriber.publishing.kept import Failure, Kept, Origin, Value
from keytide.subscriber.publishing.listing import SecretInfo, current_period, info_of
from keytide.subscriber.publishing.press import TURN, Press
from keytide.subscriber.publishing.setting import Change, Setter, check_no_revocation_is_pending, surprises

log = logging.getLogger("keytide.subscriber")

_WHERE_TO_LOOK = (
    "; `keytide secret list` shows those that it does, and `keytide status` the files of those that it takes"
)
_GLANCE = 5
"""Seconds."""

Which = Literal["current", "next", "previous"]


def _chosen(values: list[Value], which: Which, period: int) -> Value | None:
    match which:
        case "current":
            return rules.current(values, period)
        case "next":
            return next(iter(rules.pending(values, period)), None)
        case "previous":
            return rules.previous(values, period)
    raise InputError("`which` is current, next or previous")


class Publisher:
    """Publishes secrets under a home's name. Get one from `Subscriber.publisher`.

    Its calls block. The home keeps the values, and its daemon publishes them again before they age out.
    """

    def __init__(self, keyring: Keyring, *, clock: Callable[[], float] = time.time) -> None:
        """Use `Subscriber.publisher`."""
        self._press = Press(keyring, clock)

    def _place(self, secret: str, recipient: Recipient) -> Place:
        return Place.of(self._press.keyring.parameters.id, self._press.home.current.name, recipient, secret)

    def _place_for(self, secret: str, to: str | None, group: str | None) -> Place:
        if (to is None) == (group is None):
            raise InputError("a secret is for exactly one name or one group")
        return self._place(secret, one_recipient(to, group))

    def _find(self, secret: str, to: str | None, group: str | None) -> Place:
        if (to, group) != (None, None):
            return self._place_for(secret, to, group)
        name = canonical_secret(secret)
        found = [kept.recipient for kept in self._press.store.all_of(Kept).values() if kept.name == name]
        if not found:
            raise InputError(f"this home publishes no secret {quoted(name)}{_WHERE_TO_LOOK}")
        if len(found) > 1:
            whom = some_of([each.name for each in found])
            raise InputError(f"there is a secret {quoted(name)} for each of {whom}; say which with --to or --to-group")
        return self._place(name, found[0])

    async def _set(self, changes: builtins.list[Change], *, now: bool) -> builtins.list[SecretInfo]:
        press, by_tag = self._press, {each.place.tag: replace(each, is_for_now=now) for each in changes}
        if len(by_tag) < len(changes):
            raise InputError("two of the names are the same in canonical form")
        async with press.running() as run:
            period = (await run.prover()).blank.period
            if now and not all(each.contents.is_withdrawn for each in changes):
                await check_no_revocation_is_pending(press, period)
            before = {tag: press.store.get(Kept, tag) for tag in by_tag}
            done = await Setter(press, run).set(by_tag)
        for warning in dict.fromkeys(text for tag, kept in before.items() for text in surprises(kept, by_tag[tag])):
            log.warning("%s", warning)
        return [info_of(press, done[tag], period) for tag in by_tag]

    def _set_one(self, change: Change, *, now: bool) -> SecretInfo:
        return run_blocking(self._set([change], now=now))[0]

    def set(
        self,
        secret: str,
        value: bytes | Mapping[str, bytes],
        *,
        to: str | None = None,
        group: str | None = None,
        now: bool = False,
    ) -> SecretInfo:
        """Gives a secret a new value, from the next period. No key that was revoked before this call can open it.

        Args:
            secret: Its name.
            value: Up to 256 KiB. Or parts by name, which change together, such as a certificate and its key.
            to: The name that it is for.
            group: In place of `to`, the group that it is for.
            now: Let it take effect at once. A key that is revoked in this period can then read it.

        Returns:
            Its version, and the period from which it takes effect.

        Raises:
            InputError: A name or the value is not acceptable.
            RefusedError: With `now`, a revocation has not yet taken effect. Or the version cannot be outdone yet.
            UnconfirmedError: The home has the value, and it may or may not be on the bus. `publish` sends it again.
            UnavailableError: The bus cannot be reached or takes no secrets, and nothing has changed.
            RevokedError: The home's key is revoked.
        """
        return self._set_one(Change(self._place_for(secret, to, group), Contents.of(value)), now=now)

    def set_each(
        self, secret: str, values: Mapping[str, bytes | Mapping[str, bytes]], *, now: bool = False
    ) -> builtins.list[SecretInfo]:
        """Like `set`, with a value of its own for each of many names. If it fails midway, `list` shows how far it came.

        Args:
            secret: Its name.
            values: By the name that each is for.
            now: As for `set`.

        Raises:
            KeytideError: As for `set`.
        """
        places = {name: self._place(secret, Recipient(canonical(name))) for name in values}
        return run_blocking(self._set([Change(places[name], Contents.of(values[name])) for name in values], now=now))

    def set_random(
        self,
        secret: str,
        size: int,
        *,
        to: str | None = None,
        group: str | None = None,
        now: bool = False,
        every: int | str | None = None,
        binary: bool = False,
    ) -> SecretInfo:
        """Like `set`, with a random value, which `get` gives.

        Args:
            secret: Its name.
            size: How many letters and digits, 16 at the least. Each has nearly six bits.
            to: The name that it is for.
            group: In place of `to`, the group that it is for.
            now: As for `set`.
            every: Have the home's daemon draw it anew this often, in seconds or as text such as `30d`.
            binary: Draw any bytes, and not only letters and digits.

        Raises:
            KeytideError: As for `set`.
        """
        length, seconds = self._press.schedule.length, 0 if every is None else to_length(every)
        if every is not None and seconds < length:
            raise InputError(f"a value lasts at least one period, which is {format_duration(length)}")
        origin = Origin(random_size=size, is_binary=binary, every=seconds)
        change = Change(self._place_for(secret, to, group), origins.drawn(origin), origin if seconds else Origin())
        return self._set_one(change, now=now)

    def follow(
        self,
        secret: str,
        path: StrPath | Mapping[str, StrPath],
        *,
        to: str | None = None,
        group: str | None = None,
        now: bool = False,
    ) -> SecretInfo:
        """Like `set`, with the contents of a file. The home's daemon sets it again whenever the file changes.

        Args:
            secret: Its name.
            path: The file, or one for each part.
            to: The name that it is for.
            group: In place of `to`, the group that it is for.
            now: As for `set`, and for this first value only.

        Raises:
            KeytideError: As for `set`.
        """
        files = dict(path) if isinstance(path, Mapping) else {"": path}
        origin = origins.following(files)
        return self._set_one(Change(self._place_for(secret, to, group), origins.read_files(files), origin), now=now)

    def _period_of_the_devices(self, kept: Kept) -> int:
        """They change over when the update comes, and not by any clock."""
        home, by_the_clock = self._press.home, current_period(self._press)
        if any(home.newest_signed() < value.period <= by_the_clock for value in kept.values):
            from keytide.subscriber.signing.fetching import fetch_once

            if fault := fetch_once(self._press.keyring, lambda: True, _GLANCE):
                log.warning("cannot tell whether the devices have changed over to a newer value: %s", fault)
        return home.newest_signed()

    def get(
        self, secret: str, *, to: str | None = None, group: str | None = None, which: Which = "current"
    ) -> SecretValue:
        """Gives the value that the devices have now. It asks the bus only if they may just have changed over.

        Args:
            secret: Its name.
            to: The name that it is for, if this home has several secrets of that name.
            group: The same, for a group.
            which: `next` gives the pending value, and `previous` the one before, for a server that takes both for a
                while.

        Raises:
            InputError: The home publishes no such secret, or several.
            NoKeyError: It has no such value, or is withdrawn.
            RefusedError: Another key of this name has set a higher version.
        """
        place = self._find(secret, to, group)
        if (kept := self._press.store.get(Kept, place.tag)) is None:
            raise InputError(f"this home publishes no secret {place}{_WHERE_TO_LOOK}")
        period = self._period_of_the_devices(kept)
        info = info_of(self._press, kept, period)
        if kept.rival:
            raise RefusedError(info.faults[0])
        if not kept.values[-1].is_out:
            log.warning("%s", info.faults[0])
        out = [value for value in kept.values if value.is_out]
        value, waiting = _chosen(out, which, period), rules.pending(out, period)
        if value and not value.contents.is_withdrawn:
            return SecretValue.of(value.contents, value.version, value.period)
        if which == "current" and waiting:
            start = self._press.schedule.describe(waiting[0].period)
            raise NoKeyError(f"the secret {place} takes effect only with {start}; --next gives that value")
        raise NoKeyError(f"the secret {place} " + ("is withdrawn" if value else f"has no {which} value"))

    def list(self) -> builtins.list[SecretInfo]:
        """Gives the secrets that this home publishes, with no value. It asks no one."""
        period, secrets = current_period(self._press), self._press.store.all_of(Kept).values()
        return [info_of(self._press, kept, period) for kept in sorted(secrets, key=lambda each: (each.name, each.whom))]

    def remove(self, secret: str, *, to: str | None = None, group: str | None = None) -> SecretInfo:
        """Withdraws a secret at once. Devices delete its file, and run its reload command.

        Args:
            secret: Its name.
            to: The name that it is for, if this home has several secrets of that name.
            group: The same, for a group.

        Raises:
            InputError: The home publishes no such secret, or several.
            KeytideError: As for `set`.
        """
        return self._set_one(Change(self._known(secret, to, group), WITHDRAWN), now=True)

    def _known(self, secret: str, to: str | None, group: str | None) -> Place:
        place = self._find(secret, to, group)
        if self._press.store.get(Kept, place.tag) is None:
            raise InputError(
                f"this home publishes no secret {place}; to withdraw one that another key of this name has set, "
                "set it first"
            )
        return place

    def forget(self, secret: str, *, to: str | None = None, group: str | None = None) -> None:
        """Drops a secret from this home, and tells no one. Devices keep their files.

        Args:
            secret: Its name.
            to: The name that it is for, if this home has several secrets of that name.
            group: The same, for a group.

        Raises:
            InputError: The home publishes no such secret, or several.
        """

        async def drop(tag: bytes) -> None:
            async with in_turn(TURN, self._press.home.path):
                self._press.store.drop(Kept, [tag])
                self._press.store.drop(Failure, self._press.store.all_of(Failure))  # The next try notes it again.

        run_blocking(drop(self._known(secret, to, group).tag))

    def publish(self) -> int:
        """Publishes every secret again now, with its version as it is, unless that is superseded.

        Returns:
            How many have gone out.

        Raises:
            UnavailableError: The bus cannot be reached, or takes no secrets.
            RevokedError: The home's key is revoked.
        """
        return run_blocking(Duties(self._press).do_once(everything=True))

    def close(self) -> None:
        """Closes its database."""
        self._press.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
