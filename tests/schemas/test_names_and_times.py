from datetime import UTC, datetime

import precis_i18n
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytide.reporting.text import printable
from keytide.schemas.errors import InputError
from keytide.schemas.names import canonical, canonical_groups
from keytide.schemas.parameters import Layout
from keytide.schemas.periods import Schedule, parse_duration, to_seconds

MARCH = datetime(2027, 3, 1, tzinfo=UTC).timestamp()


@pytest.mark.parametrize("text", ["Pump 7", " pump  7 ", "PUMP\u00a07", "Ｐｕｍｐ ７"])
def test_spellings_of_a_name_are_one_name(text):
    assert canonical(text) == "pump 7"


def test_composed_and_decomposed_accents_are_one_name():
    assert canonical("Cafe\u0301") == canonical("CAFÉ") == "café"


@given(st.text(st.characters(min_codepoint=32, max_codepoint=126)).filter(str.strip))
def test_the_ascii_shortcut_agrees_with_precis(text):
    assert canonical(text) == precis_i18n.get_profile("NicknameCaseMapped").enforce(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("\u3000", "empty"),
        ("a\x1b[2J", "U\\+001B"),
        ("a\u200bb", "U\\+200B"),
        ("\udcff", "U\\+DCFF"),
        ("x" * 257, "longer"),
    ],
)
def test_a_bad_name_is_refused_with_its_cause(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        canonical(text)
    assert str(caught.value).isprintable()


def test_groups_are_canonical_and_bounded():
    assert canonical_groups(["B", "a", "b"]) == ("a", "b")
    assert canonical_groups("north") == ("north",)
    with pytest.raises(InputError, match="at most 16"):
        canonical_groups(map(str, range(17)))


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("2027-03-01", MARCH),
        ("20270301", MARCH),
        ("2027-03-01T09:30", MARCH + 34200),
        ("2027-03-01 09:30:00z", MARCH + 34200),
        ("2027-03-01T01:00+01:00", MARCH),
        ("+2h", 107_200),
        ("-1h30m", 94_600),
        ("now", 100_000),
    ],
)
def test_times(text, seconds):
    assert to_seconds(text, 100_000) == seconds


@pytest.mark.parametrize(
    ("moment", "cause"),
    [
        ("01/02/2027", "ambiguous"),
        ("1.2.27", "ambiguous"),
        ("tomorrow", "not a time"),
        ("1801011012", "not a time"),
        ("2027-02-30", "not a time"),
        ("+2", "not a length"),
        ("+999999999999w", "9999"),
        (float("nan"), "9999"),
        (datetime(2027, 3, 1), "time zone"),
    ],
)
def test_bad_times(moment, cause):
    with pytest.raises(InputError, match=cause):
        to_seconds(moment, 0)


def test_periods_are_the_floor_of_seconds_over_length():
    schedule = Schedule(parse_duration("1h"))
    assert [schedule.period_at(second) for second in (3599.9, 3600)] == [0, 1]
    assert schedule.describe(1) == "period 1 (1970-01-01T01:00:00Z to 1970-01-01T02:00:00Z)"


@pytest.mark.parametrize("partitions", [1, 3, 8, 13, 64])
def test_leaves_are_dealt_round_robin_and_each_once(partitions):
    layout = Layout(64, partitions)
    dealt = [layout.leaf(serial) for serial in range(64)]
    assert (
        sorted(dealt)
        == [leaf for partition in range(partitions) for leaf in layout.leaves(partition)]
        == list(range(64))
    )
    assert [layout.partition_of(leaf) for leaf in dealt] == [serial % partitions for serial in range(64)]


def test_printable_escapes_only_what_can_drive_a_terminal():
    assert printable("é\u00a0x\x1b[1m\x9b\u202e\r\n", keep="\n") == "é\u00a0x\\x1b[1m\\x9b\\u202e\\r\n"
