"""Which joins with an unknown ticket are told so. Anyone can send them, and each receipt stays on the bus.

A few are told at once. The others are passed over, and a few of those are told when they ask again.
"""

import hashlib
import time
from collections import OrderedDict

from keytide.schemas.authority.commands import Order

_TOLD = 32
_IN_SECONDS = 10
_REMEMBERED = 50_000


class Strangers:
    def __init__(self) -> None:
        self._passed_over = OrderedDict[bytes, None]()
        self._since = time.monotonic()
        self._told_at_once = self._told_later = 0

    def is_to_be_told(self, order: Order) -> bool:
        if time.monotonic() - self._since >= _IN_SECONDS:
            self._since, self._told_at_once, self._told_later = time.monotonic(), 0, 0
        # A `join` that is run again signs a new order, with the same age key.
        asker = hashlib.sha256(order.operator + (order.wrap_to or "").encode()).digest()
        if asker in self._passed_over and self._told_later < _TOLD:
            self._told_later += 1
            return True
        if self._told_at_once < _TOLD:
            self._told_at_once += 1
            return True
        self._passed_over[asker] = None
        if len(self._passed_over) > _REMEMBERED:
            self._passed_over.popitem(last=False)
        return False
