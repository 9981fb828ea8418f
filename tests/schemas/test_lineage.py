"""No reader skips a link, goes back, or takes a link that lacks the pinned root's signature."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keytide.authority.keys.master_key import Master, make_parameters
from keytide.schemas.errors import AlarmError, InputError
from keytide.schemas.rotation.lineage import Lineage
from keytide.schemas.rotation.links import Link, Retirement
from keytide.sender import Sender, SigningKey
from tests.harness.fleet import flipped

ROOT, OTHER_ROOT = SigningKey(b"r" * 32), SigningKey(b"s" * 32)


def master(letter, after=None, root=None, period_length=3600):
    seed, root = letter.encode() * 32, root and root.public_bytes
    return Master(
        seed, make_parameters(seed, "sxdh", 4, 1, period_length, 10, root=root, after=after and after.parameters)
    )


def link(old, new, root=None, first_period=20, stolen=False):
    unsigned = Link(old.parameters.fingerprint, new.parameters.encode(), first_period, stolen)
    return unsigned.signed(old.signer, new.signer, root).encode()


def numbers(lineage):
    return [generation.number for generation in lineage.generations]


ONE = master("a")
TWO, RIVAL = master("b", ONE), master("x", ONE)
THREE = master("c", TWO)
FIRST, SECOND, START = link(ONE, TWO), link(TWO, THREE, first_period=30), Lineage(ONE.parameters)


@given(st.permutations([FIRST, SECOND, FIRST, b"junk", b"", SECOND[:-1], link(master("f"), TWO)]))
def test_links_are_followed_in_turn_whatever_their_order(records):
    assert START.extended(records) == START.extended([FIRST]).extended([SECOND])


def test_none_is_skipped_and_none_is_forgotten():
    assert numbers(START.extended([SECOND])) == numbers(START.extended([link(ONE, THREE)])) == [1]
    assert numbers(START.extended([FIRST, SECOND]).extended([])) == [1, 2, 3]
    assert numbers(START.extended([FIRST, link(TWO, ONE)])) == [1, 2]


@given(st.integers(0, len(FIRST) - 1))
def test_a_changed_link_is_passed_over_with_a_reason(position):
    damaged = flipped(FIRST, position)
    assert START.extended([damaged]) == START and len(START.unrecognised([damaged])) == 1


def test_a_link_needs_both_generations_and_keeps_the_schedule():
    unsigned = Link.decode(FIRST)
    for old, new in ((ONE, ONE), (TWO, TWO)):
        assert START.extended([unsigned.signed(old.signer, new.signer, None).encode()]) == START
    assert START.extended([link(ONE, master("b", ONE, period_length=60))]) == START
    assert START.extended([FIRST + bytes(2_000_000)]) == START


def test_a_pinned_root_must_sign_and_stays_pinned():
    pinned = master("b", ONE, ROOT)
    known, successor = START.extended([link(ONE, pinned)]), master("c", pinned, OTHER_ROOT)
    for refused in (
        link(pinned, successor),
        link(pinned, successor, OTHER_ROOT),
        link(pinned, master("c", pinned), ROOT),
    ):
        assert known.extended([refused]) == known and "root" in known.unrecognised([refused])[0]
    assert numbers(known.extended([link(pinned, successor, ROOT)])) == [1, 2, 3]


@pytest.mark.parametrize("seen_first", [[], [FIRST], [link(ONE, RIVAL)]])
def test_two_links_raise_an_alarm_that_only_trust_ends(seen_first, tmp_path):
    path, offered = tmp_path / "params.pub", [FIRST, link(ONE, RIVAL), SECOND]
    path.write_bytes(START.extended(seen_first).extended(offered).to_text())
    alarmed = Lineage.load(path)
    assert 3 not in numbers(alarmed) and alarmed.extended([]).alarm
    with pytest.raises(AlarmError, match=TWO.parameters.fingerprint.hex()):
        Sender(alarmed).encrypt(b"x", to="a")
    for wrong in ("abc", "0" * 64):
        with pytest.raises(InputError):
            alarmed.extended(offered, wrong)
    path.write_bytes(alarmed.extended(offered, TWO.parameters.fingerprint.hex().upper()).to_text())
    settled = Lineage.load(path).extended(offered)
    assert (settled.alarm, settled.newest.parameters) == (None, THREE.parameters)


def test_only_a_later_generation_retires_one():
    known = START.extended([FIRST])

    def retired_from(signer, number):
        record = Retirement(signer.parameters.fingerprint, number, 25, False).signed(signer.signer)
        return [each.retired_from for each in known.extended([record.encode()]).generations]

    assert retired_from(TWO, 1) == [25, None]
    assert retired_from(ONE, 1) == retired_from(TWO, 2) == retired_from(RIVAL, 1) == [None, None]


def test_a_sender_picks_the_generation_by_the_period_and_never_a_stolen_one():
    sender = Sender(START.extended([FIRST, SECOND]))
    assert [sender.generation_for(period).generation for period in (19, 20, 29, 30)] == [1, 2, 2, 3]
    with pytest.raises(InputError, match="stolen"):
        Sender(START.extended([link(ONE, TWO, stolen=True)])).generation_for(19)


def test_a_file_with_a_link_that_does_not_hold_is_damaged(tmp_path):
    forged = replace(START, links=(replace(Link.decode(FIRST), first_period=21),))
    (tmp_path / "params.pub").write_bytes(forged.to_text())
    with pytest.raises(InputError, match="not signed by both"):
        Lineage.load(tmp_path / "params.pub")


def retirement(signer, number, from_period=25, erased=False):
    return Retirement(signer.parameters.fingerprint, number, from_period, erased).signed(signer.signer).encode()


PINNED = master("b", ONE, ROOT)
UNDER_THE_ROOT = master("c", PINNED, ROOT)
ROOTED = [link(ONE, PINNED), link(PINNED, UNDER_THE_ROOT, ROOT, first_period=30)]


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("stolen", [False, True])
def test_a_key_from_before_the_root_raises_no_alarm(steps, stolen):
    known, fork = START.extended(ROOTED[:steps]), [link(ONE, RIVAL, stolen=stolen)]
    assert known.extended(fork) == known
    # A thief can pin a root too, so a claim of theft is heard, and can be trusted.
    assert [RIVAL.parameters.fingerprint.hex() in warning for warning in known.overruled(fork)] == [True] * stolen
    assert known.extended(fork, RIVAL.parameters.fingerprint.hex()).newest.parameters == RIVAL.parameters


def test_a_root_that_a_reader_has_not_seen_yet_wins_no_fork():
    assert START.extended([*ROOTED, link(ONE, RIVAL)]).alarm


def test_under_a_root_only_the_newest_generation_erases(tmp_path):
    def erased(lineage):
        return [each.erased for each in lineage.generations]

    by_the_second = retirement(PINNED, 1, erased=True)
    assert erased(START.extended([*ROOTED, by_the_second])) == [False, False, False]
    assert erased(START.extended([*ROOTED, retirement(UNDER_THE_ROOT, 2, 30, erased=True)])) == [True, True, False]
    (tmp_path / "params.pub").write_bytes(START.extended([ROOTED[0], by_the_second]).extended(ROOTED).to_text())
    assert erased(Lineage.load(tmp_path / "params.pub")) == [True, False, False]


def test_a_stolen_generation_erases_nothing_and_is_not_believed_after_the_theft():
    cured = START.extended([FIRST, link(TWO, THREE, first_period=30, stolen=True), retirement(TWO, 1, erased=True)])
    one, two, _ = cured.generations
    assert not one.erased and [two.is_believed_for(period) for period in (29, 30)] == [True, False]


def test_no_retirement_ends_a_generation_before_the_next_begins():
    assert START.extended([FIRST, retirement(TWO, 1, from_period=0)]).generations[0].retired_from == 20


def test_only_a_periods_own_generation_tells_the_time():
    known = START.extended([FIRST])
    told = [known.tells_the_time(each.parameters.fingerprint, period) for each in (ONE, TWO) for period in (19, 20)]
    assert told == [True, False, False, True]
