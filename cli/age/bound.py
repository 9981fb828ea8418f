"""How far back the plugin searches. age passes it no options and shows no progress, so the bound has a default."""

import os
import re

from keytide.reporting.errors import InputError, NoKeyError
from keytide.reporting.text import counted, quoted
from keytide.schemas.mail.message import STANZA_TAG, Message, Opened
from keytide.subscriber import Subscriber

VARIABLE = "KEYTIDE_SEARCH_PERIODS"
DEFAULT = 10_000
"""Over a year of hourly periods."""
_FLAGS_OF_DECRYPT = "--since and --until"


def read_bound() -> int | None:
    """How many of the newest held periods to try. None is all."""
    text = os.environ.get(VARIABLE) or str(DEFAULT)
    if text == "all":
        return None
    if not re.fullmatch("[1-9][0-9]{0,17}", text):
        raise InputError(f"{VARIABLE} is {quoted(text)}; it must be a number of periods, from 1 up, or `all`")
    return int(text)


def unwrap_within(subscriber: Subscriber, bodies: list[bytes], bound: int | None) -> Opened:
    stanzas: list[tuple[str, list[str], bytes]] = [(STANZA_TAG, [], body) for body in bodies]
    takes_a_search = any(Message.decode(body).shown_period is None for body in bodies)
    held = subscriber.home.periods() if takes_a_search else []
    if bound is None or len(held) <= bound:
        return subscriber.unwrap(stanzas)
    try:
        return subscriber.unwrap(stanzas, since=subscriber.home.lineage.base.schedule.start(held[-bound]))
    except NoKeyError as error:
        reason = str(error).replace(_FLAGS_OF_DECRYPT, "the plugin's bound")
        bounded = f"the plugin tries only the newest {counted(bound, 'period')}"
        raise NoKeyError(f"{bounded}: set {VARIABLE} to a larger number, or to `all`\n  {reason}") from None
