"""The curve work of the inbox: tries records against the held keys, on every core."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

from keytide.bus.base import BusRecord
from keytide.reporting.errors import HomeError, InputError
from keytide.schemas.mail.message import Message, Opened
from keytide.scheme.cores import parallel_map
from keytide.subscriber.mail.rules import periods_to_try
from keytide.subscriber.opening.keyring import Keyring


@dataclass(frozen=True)
class Trial:
    opened: Opened | None = None
    awaited: tuple[int, ...] = ()
    """Periods that it may be for, and whose key has not come."""
    too_old: bool = False
    """It may be for a period that the home no longer keeps."""


class Scanner:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._home = keyring.home
        self._schedule = keyring.parameters.schedule

    def scan(
        self,
        records: Sequence[BusRecord],
        only: int | None = None,
        *,
        groups: bool = True,
        among: Container[int] | None = None,
        slots: Container[int] | None = None,
    ) -> list[Trial]:
        """`only` is the one period to try, for records that were waiting for it.

        `among` and `slots` leave out all other periods and keys.
        """
        holdings, first = self._home.holdings(), self._keyring.parameters.first_period

        def attempt(record: BusRecord) -> Trial:
            message = Message.decode(record.value)
            periods = periods_to_try(self._schedule, message.shown_period, record.time) if only is None else [only]
            periods = [period for period in periods if period >= first and (among is None or period in among)]
            # Asked before the keys are tried, so that one that comes in between is not missed.
            awaited = [period for period in periods if not holdings.is_settled(period, self._home.slots_with(period))]
            checked = self._keyring.check(message) if periods else None
            if checked is None:
                return Trial()
            if opened := self._keyring.try_periods(checked, periods, groups=groups, slots=slots):
                return Trial(opened)
            return Trial(None, tuple(awaited), too_old=periods[0] < holdings.oldest_kept)

        def attempt_unless_junk(record: BusRecord) -> Trial:
            try:
                return attempt(record)
            except HomeError:
                raise
            except InputError:
                return Trial()

        return list(parallel_map(attempt_unless_junk, records))
