"""Signs files, tokens and messages with a home's key."""

import logging
import math
import os
import time
from collections.abc import Callable
from typing import BinaryIO

from keytide.proofs.examining import file_digest
from keytide.proofs.rules import oldest_believed
from keytide.reporting.errors import InputError, RevokedError, UnavailableError
from keytide.runtime.frozen import frozen
from keytide.schemas import limits
from keytide.schemas.names import canonical_groups
from keytide.schemas.periods import CLOCK_TOLERANCE, format_time, to_length
from keytide.schemas.proofs.proof import Prover, Purpose
from keytide.schemas.proofs.token import Token, check_audience, to_header, token_digest
from keytide.subscriber.daemon.socket_client import daemon_runs
from keytide.subscriber.home.notes import NoHandover, Note
from keytide.subscriber.home.relay_clock import relay_lead
from keytide.subscriber.home.status import describe_revocation, describe_rotation_fault
from keytide.subscriber.home.stored_updates import UpdateNode
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.signing import rules
from keytide.subscriber.signing.prover import prover_for

log = logging.getLogger("keytide.subscriber")

PATIENCE = 10
"""Seconds for which an update that is needed is waited for."""
_GLANCE = 3
"""Seconds for a look at the bus that a proof can do without."""
_WARN_EVERY = 10
_POLL = 0.1


@frozen
class _Means:
    """What proofs are made with."""

    update: UpdateNode
    name: str | None


@frozen
class _Present:
    """What the home has for the current period. It holds for as long as `occasion` stays the same."""

    occasion: object
    period: int
    means: _Means | None
    lags: bool


class Signer:
    """Signs as a home's name, as a member of its groups, or both. Get one from `Subscriber.signer`.

    Give it to a sender as `signer` to sign messages. Threads can share it, and it gets faster with use. Unless the
    home's daemon runs, it fetches the newest update by itself, at first and whenever it lacks one.
    """

    def __init__(
        self,
        keyring: Keyring,
        groups: tuple[str, ...],
        *,
        anonymous: bool,
        clock: Callable[[], float] = time.time,
        random: Callable[[int], bytes] = os.urandom,
    ) -> None:
        """Use `Subscriber.signer`."""
        self._keyring, self._home, self._schedule = keyring, keyring.home, keyring.parameters.schedule
        self._groups, self._is_anonymous, self._clock, self._random = groups, anonymous, clock, random
        self._looked_at: float | None = None
        self._look_took = 0.0
        self._fault: str | None = None
        self._last_present: _Present | None = None
        self._warned_at: dict[str, float] = {}
        key = self._home.current
        rules.check_claims(key.name, key.groups, groups, anonymous=anonymous)

    def as_member_of(self, group: str) -> "Signer":
        """The same holder, as an anonymous member of a group. It is no part of the public API, like `prover`."""
        member = Signer(self._keyring, canonical_groups(group), anonymous=True, clock=self._clock, random=self._random)
        member._looked_at = self._looked_at
        return member

    def _current_period(self, begun: int) -> int:
        return max(self._schedule.period_at(self._clock()), self._home.newest_signed(), begun)

    def _means(self, period: int) -> _Means | None:
        """Raises if no proof can be made, whatever update may come."""
        home, holdings = self._home, self._home.holdings()
        home.lineage.check_no_alarm()
        if holdings.revoked_from is not None:
            raise RevokedError(f"this key is {describe_revocation(home)}, and signs nothing")
        key = home.key(holdings.current.slot)
        rules.check_claims(key.name, key.groups, self._groups, anonymous=self._is_anonymous)
        slots = {each.generation: each.slot for each in holdings.holder}
        updates = {update.slot: update for update in home.nodes(period)}
        for generation in rules.generations_to_sign_in(home.lineage.generations, period, anonymous=self._is_anonymous):
            if update := updates.get(slots.get(generation.number, -1)):
                return _Means(update, None if self._is_anonymous else key.name)
        return None

    def _prover(self, means: _Means | None) -> Prover | None:
        return prover_for(self._keyring, means.update, means.name, self._groups, self._random) if means else None

    def _held(self, period: int) -> Prover | None:
        return self._prover(self._means(period))

    def _present(self, begun: int) -> _Present:
        """It is worked out anew after any write to the home, by any process, and in each period."""
        home = self._home
        # Taken first, so that a write in between makes the next call look again.
        occasion = (home.database.stamp(), home.lineage, self._schedule.period_at(self._clock()), begun)
        present = self._last_present
        if present is None or present.occasion != occasion:
            period, lags = self._current_period(begun), home.notes.number(Note.CLOCK_LAG) > CLOCK_TOLERANCE
            present = self._last_present = _Present(occasion, period, self._means(period), lags)
        return present

    def _warn(self, text: str, *facts: object) -> None:
        if time.monotonic() - self._warned_at.get(text, -math.inf) > _WARN_EVERY:
            self._warned_at[text] = time.monotonic()
            log.warning(text, *facts)

    def _look(self, begun: int, seconds: float) -> None:
        """One try for the newest update."""
        from keytide.subscriber.signing.fetching import fetch_once

        started = time.monotonic()
        if not daemon_runs(self._home.path):
            self._fault = fetch_once(self._keyring, lambda: bool(self._held(self._current_period(begun))), seconds)
        self._looked_at, self._look_took = time.monotonic(), time.monotonic() - started

    def _may_look_again(self, *, in_an_outage: bool) -> bool:
        rest = rules.rest_between_looks(self._schedule, self._look_took, in_an_outage=in_an_outage)
        return self._looked_at is None or time.monotonic() - self._looked_at > rest

    def _for_now(self, begun: int) -> Prover | None:
        """A clock that is behind would not show that the held update is old. `begun` is the bus's word on that."""
        present = self._present(begun)
        is_in_doubt = self._looked_at is None or present.lags or self._schedule.is_behind(self._clock(), present.period)
        if present.means and not begun and is_in_doubt and self._may_look_again(in_an_outage=False):
            self._look(begun, _GLANCE)
            present = self._present(begun)
        return self._prover(present.means)

    def _is_stranded(self, period: int) -> bool:
        """Its key's generation cannot sign for the period, and no key of a later one will come."""
        current, found = self._home.holdings().current, self._home.notes.record(NoHandover)
        choices = rules.generations_to_sign_in(self._home.lineage.generations, period, anonymous=self._is_anonymous)
        gets_no_handover = found is not None and found.is_final and found.slot == current.slot
        return gets_no_handover and all(each.number > current.generation for each in choices)

    def _cure_after(self, period: int) -> int | None:
        """The first period of a generation that answers a theft, if that is still to come."""
        starts = [link.first_period for link in self._home.lineage.links if link.stolen and link.first_period > period]
        return starts[-1] if starts else None

    def _is_worth_waiting(self, period: int, seconds: float) -> bool:
        cure = self._cure_after(period)
        comes_in_time = cure is None or self._schedule.start(cure) < self._clock() + seconds
        return seconds > 0 and comes_in_time and not self._is_stranded(period)

    def _why_not(self, period: int) -> str:
        lacking = f"this home has no key for the current {self._schedule.describe(period)}"
        if (cure := self._cure_after(period)) and not self._is_stranded(period):
            return f"the master key was stolen, and nothing can be signed until {self._schedule.describe(cure)}"
        cause = describe_rotation_fault(self._home, period) or self._fault
        guess = f"check that the authority publishes, and this machine's clock, which says {format_time(self._clock())}"
        return f"{lacking}: {cause}" if cause else f"{lacking}; {guess}"

    def prover(self, begun: int = 0) -> Prover:
        """Gives the keys of the current period, which is `begun` at the least."""
        if prover := self._for_now(begun):
            return prover
        # A sound clock may be a little ahead of the authority's.
        until_surely_due = self._schedule.start(self._current_period(begun)) + CLOCK_TOLERANCE - self._clock()
        deadline = time.monotonic() + max(PATIENCE, min(until_surely_due, CLOCK_TOLERANCE))
        pause = _POLL
        while True:
            self._look(begun, PATIENCE)
            if prover := self._held(self._current_period(begun)):
                return prover
            if not self._is_worth_waiting(self._current_period(begun), deadline - time.monotonic()):
                raise UnavailableError(self._why_not(self._current_period(begun)))
            time.sleep(pause)
            pause = min(1, 1.5 * pause)

    def _current_or_older(self) -> Prover:
        if prover := self._for_now(0):
            return prover
        newest, now = self._home.newest() or 0, self._clock()
        is_late = newest < oldest_believed(self._schedule, now)
        if is_late and not self._may_look_again(in_an_outage=True) and (prover := self._held(newest)):
            return prover
        self._look(0, PATIENCE)
        prover = self._held(self._home.newest() or 0)
        if prover is None:
            return self.prover()
        if prover.blank.period < oldest_believed(self._schedule, now):
            self._warn(
                "%s. The token is for period %d, which a gate may take only with --max-age",
                self._why_not(self._current_period(0)),
                prover.blank.period,
            )
        return prover

    def _warn_of_a_slow_clock(self, end: int, lifetime: int, lag: int) -> None:
        """A relay's word never lengthens a token. The lag is made up for, but it is only the least that it can be."""
        now, lead = self._clock(), relay_lead(self._home)
        if lead and end - (now + lead) < lifetime / 2:
            self._warn(
                "this machine's clock says %s, and the relay's %s. If the relay is right, a gate %s; set the clock",
                format_time(now),
                format_time(now + lead),
                "takes this token for expired" if end <= now + lead else "takes this token only briefly",
            )
        elif lag > CLOCK_TOLERANCE and end < limits.LAST_SECOND:
            self._warn(
                "this machine's clock was at least %d s behind when the newest update came. If it is further behind, "
                "a gate may take this token for expired; set the clock",
                lag,
            )

    def sign(self, data: bytes | BinaryIO) -> bytes:
        """Makes the proof of a file, as text. `Checker.verify` and `keytide verify` check it.

        Args:
            data: Bytes or a binary file, of any size.

        Raises:
            RevokedError: The key is revoked.
            UnavailableError: The current period's update is not held, and did not come in a few seconds.
            AlarmError: Two links lead from one generation.
        """
        digest = file_digest(data)  # First, so that a long file does not use up the period.
        return self.prover().prove(Purpose.FILE, digest).to_text()

    def token(self, audience: str, *, expires: int | str | None = None) -> str:
        """Makes a token for a gate, to send as `Authorization: Bearer`. Use it for a minute, and then make another.

        If the current period's update cannot be had, it takes the newest that is held, with a warning.

        Args:
            audience: The gate's. No other takes the token.
            expires: How long it lasts, in seconds or as text such as `90s`. The default is five minutes, and for an
                anonymous one no limit. Either way it ends two minutes after its period.

        Raises:
            InputError: The audience or `expires` is not acceptable.
            RevokedError: The key is revoked.
            UnavailableError: The home holds no update, and none came.
            AlarmError: Two links lead from one generation.
        """
        check_audience(audience)
        lifetime = None if expires is None else to_length(expires)
        if lifetime == 0:
            raise InputError("a token must last for at least 1s")
        prover, lag = self._current_or_older(), self._home.notes.number(Note.CLOCK_LAG)
        end = rules.expiry(
            self._schedule, prover.blank.period, self._clock(), lag, lifetime, anonymous=self._is_anonymous
        )
        self._warn_of_a_slow_clock(end, lifetime or rules.TOKEN_LIFETIME, lag)
        return to_header(Token(audience, end, prover.prove(Purpose.TOKEN, token_digest(audience, end)).encode()))
