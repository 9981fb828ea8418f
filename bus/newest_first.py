"""Reads a partition from its end backwards, while keeping up with what is added.

A device that was off for months needs the newest update first. This needs no clock and no index,
so neither a wrong local time nor forged record times can mislead it.
"""

from collections.abc import Callable
from dataclasses import replace

from keytide.bus.base import Bus, BusRecord, OutOfRangeError
from keytide.bus.cursor import Cursor
from keytide.schemas.topics import Topic

_WINDOW = 256
_GROWTH = 4
_MOST_GAPS = 64


class NewestFirst:
    """`cursor` covers all that `step` has returned. Store it only with what was made of those records.

    A reader that may not need the old records gives `has_enough`. It is asked before each step back, and the first
    steps are short. What is passed over stays in the cursor, and is asked about again after a restart or a fault.
    """

    def __init__(
        self, bus: Bus, topic: Topic, partition: int, cursor: Cursor, has_enough: Callable[[], bool] | None = None
    ) -> None:
        self._bus = bus
        self._place = (topic, partition)
        self.cursor = cursor
        self.reached_end = False
        """The newest record has been seen. Older ones may still be to come."""
        self.caught_up = False
        self.starts = 0
        """How often reading has begun afresh, as on a topic that was made anew."""
        self._placed = False
        self._unchecked: Cursor | None = None
        self._window: range | None = None
        self._has_enough, self._is_satisfied = has_enough, False
        self._span = 1 if has_enough and not cursor.anchor else _WINDOW
        """How many records the tail has, or the window that is being read."""

    async def step(self, wait: float) -> list[BusRecord]:
        """The next records. It waits for new ones only when no old ones are left."""
        try:
            return await self._step(wait)
        except OutOfRangeError:
            self._placed = self.caught_up = False
            return []
        except BaseException:
            self._placed = self.caught_up = False  # Anything may have happened to the topic meanwhile.
            raise

    async def _step(self, wait: float) -> list[BusRecord]:
        # The anchor is checked a step late, so that a new update is never kept waiting for it.
        if self._unchecked and not await self._unchecked.holds(self._bus, *self._place):
            self.cursor, self._placed = Cursor(), False
        self._unchecked = None
        if not self._placed:
            await self._jump_to_end()
        if self._window:
            return await self._read_window(self._window)
        records = await self._bus.read(*self._place, self.cursor.offset, wait if self.caught_up else 0)
        if records:
            self._unchecked = self.cursor if self.cursor.anchor else None
            self.cursor, self.caught_up = self.cursor.after(records[-1]), False
            return records
        if not self._goes_further_back():
            self.reached_end, self.caught_up, self._span = True, True, _WINDOW
            return []
        # A short window may have ended within the newest update.
        self.reached_end, self.caught_up = self._span == _WINDOW, False
        self._span = min(_GROWTH * self._span, _WINDOW)
        start, stop = self.cursor.gaps[-1]
        self._window = range(max(start, stop - self._span), stop)
        return []

    def _goes_further_back(self) -> bool:
        if self.cursor.gaps and self._has_enough and not self._is_satisfied:
            self._is_satisfied = self._has_enough()
        return bool(self.cursor.gaps) and not self._is_satisfied

    async def _jump_to_end(self) -> None:
        held = await self._bus.bounds(*self._place)
        if not await self.cursor.holds(self._bus, *self._place):
            self.cursor, self.starts = Cursor(), self.starts + 1
        cursor = self.cursor
        tail = max(held.start, held.stop - self._span)
        gaps = [(max(start, held.start), stop) for start, stop in (*cursor.gaps, (cursor.offset, tail))]
        gaps = [(start, stop) for start, stop in gaps if start < stop]
        if len(gaps) > _MOST_GAPS:
            gaps = [(gaps[0][0], gaps[-1][1])]
        self.cursor = replace(cursor if cursor.offset >= tail else Cursor(tail), gaps=tuple(gaps))
        self._placed, self.reached_end, self.caught_up, self._window = True, False, False, None
        self._is_satisfied = False

    async def _read_window(self, window: range) -> list[BusRecord]:
        """A window takes several reads when its records are large. The gap shrinks once it is done."""
        found = await self._bus.read(*self._place, window.start)
        self._window = range(found[-1].offset + 1, window.stop) if found else None
        if not self._window:
            *earlier, (start, stop) = self.cursor.gaps
            rest = [(start, stop - self._span)] if stop - self._span > start else []
            self.cursor = replace(self.cursor, gaps=(*earlier, *rest))
        return [record for record in found if record.offset < window.stop]
