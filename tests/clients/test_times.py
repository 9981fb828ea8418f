"""A time that is typed means the same to the command and to the client, or is refused by both."""

from itertools import product

from keytide.schemas.errors import InputError
from keytide.schemas.periods import to_seconds

DAYS = [
    *("2031-03-01", "20310301", "2031-0301", "203103-01", "2032-02-29", "2031-02-29", "2031-13-01", "2031-00-10"),
    *("2031-W09-6", "2031W096", "2031-W09", "2031W09", "2032-W53-7", "2031-W53-1", "2031-W00-1", "2031-W09-8"),
    *("2030-W01-1", "2031-W096", "2031-060", "2031-03", "1969-12-31", "0070-01-01", "9999-12-31", "01/03/2031"),
]
TIMES = ["09", "09:30", "0930", "09:30:05", "093005", "09:30:05.25", "093005,1234567", "23:59:59", "09:30.5"]
NO_TIMES = ["", "9:30", "09:60", "09:30:60", "25:00", "09:3005", "24:00:01"]
ZONES = ["", "Z", "z", "+01", "-0130", "+01:30", "+01:30:15", "+24:00", "+1", " UTC", "+"]


def in_python(text):
    try:
        return to_seconds(text, 0)
    except InputError:
        return None


def test_every_form_means_the_same_to_both(node):
    texts = [*DAYS, *(f"{day}T09:30" for day in DAYS), "now", " NOW ", "+1h 30m", "-1s", "+", "1930000000", ""]
    texts += ["2031-03-01 09:30 +01:00", "2031-03-01 09:30:05 Z", "2031-03-01 09:30:05.123456 -0100"]
    texts += map("".join, product(DAYS[:2], "Tt _", TIMES + NO_TIMES, ZONES))
    found = zip(texts, map(in_python, texts), node.times(texts), strict=True)
    assert [(text, ours, theirs) for text, ours, theirs in found if ours != theirs] == []
