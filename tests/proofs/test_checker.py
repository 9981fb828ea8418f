"""Signing files and making tokens, and checking both with the public file."""

import io
import pickle
import time
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest

from keytide.proofs import Author, Checker
from keytide.schemas import limits
from keytide.schemas.errors import AlarmError, InputError, ProofError, RevokedError, UnavailableError
from keytide.schemas.proofs.proof import Proof, Purpose
from keytide.schemas.proofs.token import Token, from_header, to_header
from keytide.subscriber import Subscriber
from keytide.subscriber.signing import signer as signing
from tests.harness.fleet import Clock, flipped, relay_for
from tests.harness.processes import wait_for
from tests.harness.proofs import AUDIENCE, Dated, signer_of


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet(ago=50)
    fleet.clock.now = fleet.period * fleet.length + 1800
    return fleet


@pytest.fixture
def pump(fleet):
    device = fleet.enroll("Pump 7", groups=["north", "pumps"])
    fleet.authority.publish()
    return device


@pytest.fixture(autouse=True)
def _little_patience(monkeypatch):
    monkeypatch.setattr(signing, "PATIENCE", 1)


def checker(fleet, ahead=0):
    return Checker(fleet.lineage, clock=Clock(fleet.clock.now + ahead))


@pytest.mark.parametrize("scheme", ["sxdh", "dlin"])
def test_a_file_is_signed_by_name_by_groups_or_by_both(make_fleet, scheme):
    fleet = make_fleet(scheme=scheme)
    pump, _ = fleet.enroll("Pump 7", groups=["north", "pumps"]), fleet.authority.publish()
    for groups, anonymous in (((), False), (("north", "pumps"), False), (("pumps",), True)):
        proof = pump.signer(groups=[each.upper() for each in groups], anonymous=anonymous).sign(io.BytesIO(b"data"))
        author = pickle.loads(pickle.dumps(Checker.load(fleet.params))).verify(b"data", proof.decode())
        assert author == Author(None if anonymous else "pump 7", groups, fleet.period)


def test_only_a_listed_author_is_taken(fleet, pump):
    proof, verify = signer_of(fleet, pump, ("north",)).sign(b"x"), checker(fleet).verify
    assert verify(b"x", proof, from_names=["PUMP  7", "other"]) == verify(b"x", proof, from_groups="North")
    assert verify(b"x", proof, from_names="other", from_groups="north")
    for wanted in ({"from_names": "north"}, {"from_groups": "pumps"}, {"from_groups": "pump 7"}):
        with pytest.raises(ProofError, match="not among the required"):
            verify(b"x", proof, **wanted)
    with pytest.raises(InputError, match="no name or group is listed"):
        verify(b"x", proof, from_names=[])


def test_a_signer_claims_only_what_its_key_has(fleet, pump):
    many = fleet.enroll("many", groups=list("abcd"))
    for device, options, reason in (
        (pump, {"groups": "south"}, 'not in the group "south"; its groups are "north", "pumps"'),
        (pump, {"anonymous": True}, "name one with --as-group"),
        (many, {"groups": list("abcd")}, "at most 4 claims"),
    ):
        with pytest.raises(InputError, match=reason):
            device.signer(**options)
    assert len(checker(fleet).verify(b"", signer_of(fleet, many, tuple("abcd"), True).sign(b"")).groups) == 4


def test_a_proof_is_believed_from_just_before_its_period_until_just_after(fleet, pump):
    proof = signer_of(fleet, pump).sign(b"x")
    for ahead, max_age in ((-1920, 0), (1919, 0), (1919, "1s"), (1800 + 86399, "1d")):
        assert checker(fleet, ahead).verify(b"x", proof, max_age=max_age)
    for ahead, max_age, reason in (
        (-1921, 0, "says only"),
        (1920, 0, "--max-age 150s; any key that was revoked in that time"),
        (1800 + 600, 0, "--max-age 11m"),
        (1800 + 86400, "1d", "age 25h"),
    ):
        with pytest.raises(ProofError, match=reason):
            checker(fleet, ahead).verify(b"x", proof, max_age=max_age)


def test_no_flipped_bit_goes_unnoticed(fleet, pump):
    proof, verify = Proof.from_text(signer_of(fleet, pump, ("north",)).sign(b"x")).encode(), checker(fleet).verify
    for position in [*range(110), *range(110, len(proof), 37)]:
        with pytest.raises((ProofError, InputError, UnavailableError)):
            verify(b"x", flipped(proof, position))


def test_another_authoritys_proof_is_told_from_an_unknown_generations(make_fleet, fleet, pump):
    with pytest.raises(ProofError, match="is of the authority"):
        Checker(make_fleet().parameters, clock=fleet.clock).verify(b"x", signer_of(fleet, pump).sign(b"x"))
    old = Checker(fleet.parameters, clock=fleet.clock)
    fleet.authority.rotate(), fleet.next_period(), pump.sync()
    assert old.verify(b"x", signer_of(fleet, pump).sign(b"x")).name == "pump 7"
    fleet.authority.retire(1), fleet.next_period(), pump.sync()
    proof = signer_of(fleet, pump).sign(b"x")
    assert checker(fleet).verify(b"x", proof)
    with pytest.raises(UnavailableError, match=r"cannot tell.*keytide refresh"):
        old.verify(b"x", proof)


def test_a_retired_generation_that_is_served_again_proves_nothing(fleet, pump):
    fleet.authority.rotate(), fleet.next_period(), fleet.authority.retire(1), fleet.next_period()
    fleet.authority.publish(fleet.period), pump.sync()
    token = Dated(pump, fleet.period, slot=min(pump.home.slots_with(fleet.period))).token()
    with pytest.raises(ProofError, match="not in use"):
        checker(fleet).check_token(token, audience=AUDIENCE)


def test_a_theft_voids_every_earlier_proof(fleet, age_key):
    key = fleet.path / "wrapped.key"
    fleet.authority.enroll("pump", key, wrap_to=age_key[1]), fleet.authority.publish()
    with Subscriber.create(fleet.path / "wrapped", key, identity=age_key[0]) as pump:
        proof = signer_of(fleet, pump).sign(b"x")
        fleet.authority.rotate(stolen=True)
        with pytest.raises(ProofError, match="stolen"):
            checker(fleet).verify(b"x", proof, max_age="1d")
        with pytest.raises(UnavailableError, match="nothing can be signed until"):
            signer_of(fleet, pump).token(AUDIENCE)
        fleet.next_period()
        assert checker(fleet).verify(b"x", signer_of(fleet, pump).sign(b"x"))


def test_a_home_that_a_theft_has_stranded_says_so_with_no_wait(fleet, pump, monkeypatch):
    pump.sync(), fleet.authority.rotate(stolen=True), fleet.next_period()
    monkeypatch.setattr(signing, "time", SimpleNamespace(monotonic=time.monotonic, sleep=pytest.fail))
    with pytest.raises(UnavailableError, match="none will come"):
        signer_of(fleet, pump).token(AUDIENCE)


def test_a_signer_sees_at_once_what_another_process_writes_to_its_home(fleet, pump):
    stopped = Clock(fleet.clock.now)
    signer = signer_of(fleet, pump, ("north",), True, clock=stopped)
    signer.sign(b""), signer.sign(b"")
    with Subscriber.open(pump.home.path) as other:
        fleet.authority.rotate(), fleet.next_period(), other.sync()
        proof = Proof.from_text(signer.sign(b""))
        assert (proof.period, proof.fingerprint) == (fleet.period, fleet.lineage.newest.parameters.fingerprint)
        fleet.authority.revoke("pump 7"), fleet.next_period(), other.sync()
    with pytest.raises(RevokedError):
        signer.sign(b"")


def test_after_an_outage_tokens_are_fresh_again_within_a_second(fleet, pump):
    signer = signer_of(fleet, pump)
    signer.token(AUDIENCE)
    fleet.clock.now += 2 * fleet.length
    assert Token.from_text(signer.token(AUDIENCE)).proof.period < fleet.period
    fleet.authority.publish()
    wait_for(lambda: Token.from_text(signer.token(AUDIENCE)).proof.period == fleet.period)
    rest = partial(signing.rules.rest_between_looks, fleet.parameters.schedule, in_an_outage=True)
    assert (rest(0.01), rest(10)) == (1, 10)


def test_a_relays_clock_warns_of_an_expired_token_and_never_lengthens_one(fleet, pump, caplog, monkeypatch):
    with relay_for(fleet) as address:
        pump.use_bus(address)
        for lead in (900, 0):
            caplog.clear()
            behind = SimpleNamespace(monotonic=time.monotonic, time=lambda lead=lead: time.time() - lead)
            monkeypatch.setattr("keytide.bus.http.client.time", behind)
            assert Token.from_text(signer_of(fleet, pump).token(AUDIENCE)).expires == fleet.clock.now + 300
            assert ("takes this token for expired" in caplog.text) == bool(lead)


def test_nothing_is_believed_during_an_alarm(fleet, pump):
    proof = signer_of(fleet, pump).sign(b"x")
    fleet.authority.rotate()
    disputed = replace(fleet.lineage, rivals=fleet.lineage.links)
    with pytest.raises(AlarmError):
        Checker(disputed, clock=fleet.clock).verify(b"x", proof)


def test_a_revoked_home_signs_nothing_once_its_period_has_come(fleet, pump):
    signer = signer_of(fleet, pump)
    fleet.authority.revoke("pump 7")
    assert checker(fleet).verify(b"x", signer.sign(b"x"))
    fleet.next_period()
    for attempt in (lambda: signer.sign(b"x"), lambda: signer.token(AUDIENCE)):
        with pytest.raises(RevokedError):
            attempt()


def test_in_an_outage_only_a_token_is_made_and_only_max_age_takes_it(fleet, pump, caplog):
    pump.sync()
    fleet.clock.now += 2 * fleet.length
    with pytest.raises(UnavailableError, match="no key for the current period"):
        signer_of(fleet, pump).sign(b"x")
    token = signer_of(fleet, pump).token(AUDIENCE)
    assert "only with --max-age" in caplog.text
    assert checker(fleet).check_token(token, audience=AUDIENCE, max_age="2h").period == fleet.period - 2
    with pytest.raises(ProofError, match="late"):
        checker(fleet).check_token(token, audience=AUDIENCE)


@pytest.mark.parametrize("error", [-50 * 365 * 86400, -86400, -2000, -200, 200, 2000, 86400])
def test_a_device_with_a_wrong_clock_gets_a_token_that_is_believed(fleet, pump, error):
    pump.sync(), fleet.next_period()
    token = signer_of(fleet, pump, clock=Clock(fleet.clock.now + error)).token(AUDIENCE)
    assert checker(fleet).check_token(f"bearer  {token} ", audience=AUDIENCE).period == fleet.period


def test_a_lag_that_was_seen_when_the_update_came_is_made_up_for(fleet, pump, monkeypatch, caplog):
    monkeypatch.setattr("time.time", lambda: fleet.period * fleet.length - 900)
    pump.sync()
    token = signer_of(fleet, pump, clock=Clock(fleet.clock.now - 900)).token(AUDIENCE)
    assert Token.from_text(token).expires == fleet.clock.now + 300
    assert "at least 900 s behind" in caplog.text


def test_a_signer_that_lives_on_with_a_slow_clock_keeps_looking(fleet, pump, monkeypatch):
    monkeypatch.setattr(signing.rules, "_LONGEST_REST", 0)
    monkeypatch.setattr("time.time", lambda: fleet.clock.now - fleet.length)
    signer = signer_of(fleet, pump, clock=lambda: fleet.clock.now - fleet.length)
    for _ in range(2):
        assert checker(fleet).verify(b"", signer.sign(b"")).period == fleet.period
        fleet.next_period()


def test_a_token_is_for_one_audience_and_for_five_minutes(fleet, pump):
    signer = signer_of(fleet, pump)
    token, record = signer.token(AUDIENCE), Token.from_text(signer.token("other"))
    as_a_file = Token(AUDIENCE, 2**33, signer.prover().prove(Purpose.FILE, Token(AUDIENCE, 2**33, b"").digest).encode())
    assert checker(fleet, 299).check_token(token, audience=AUDIENCE)
    for text, ahead, reason in (
        (token, 300, "expired"),
        (signer.token(AUDIENCE, expires="10s"), 10, "expired"),
        (to_header(record), 0, 'for the audience "other"'),
        (to_header(replace(record, audience=AUDIENCE)), 0, "does not hold"),
        (to_header(replace(Token.from_text(token), expires=2**33)), 0, "does not hold"),
        (to_header(as_a_file), 0, "does not hold"),
        (token[:-3], 0, "damaged|not a Keytide token"),
        ("", 0, "not a Keytide token"),
        ("é" + token, 0, "not a Keytide token"),
        ("A" * (limits.TOKEN_LENGTH + 4), 0, "over the limit"),
    ):
        with pytest.raises(ProofError, match=reason):
            checker(fleet, ahead).check_token(text, audience=AUDIENCE)


def test_anonymous_tokens_differ_only_in_their_random_parts(fleet, pump):
    other = fleet.enroll("a much longer name", groups=["a", "b", "pumps"])
    fleet.enroll("gone"), fleet.authority.revoke("gone"), fleet.authority.rotate(), fleet.next_period()
    shapes = set()
    for device, error in ((pump, 0), (other, 700)):
        token = signer_of(fleet, device, ("pumps",), True, clock=Clock(fleet.clock.now + error)).token(AUDIENCE)
        record = Token.decode(from_header(token))
        shapes.add((len(token), record.expires, replace(record.proof, challenge=b"", responses=())))
        with pytest.raises(ProofError, match="anonymous"):
            checker(fleet).check_token(token, audience=AUDIENCE)
        assert checker(fleet).check_token(token, audience=AUDIENCE, allow_anonymous=True).name is None
    assert len(shapes) == 1
