"""What a gate decides, on a clock that the test moves."""

import os
from contextlib import closing
from dataclasses import replace

import pytest

from keytide.proofs.backlog import Backlog, BusyError
from keytide.schemas.errors import InputError, ProofError, UnavailableError
from keytide.schemas.proofs.notice import Notice
from keytide.subscriber import Subscriber
from keytide.subscriber.gate import keeper
from tests.harness.fleet import Clock
from tests.harness.processes import wait_for
from tests.harness.proofs import AUDIENCE, Dated, SteppedGate, signer_of
from tests.harness.thief import Thief


def with_a_gate(fleet):
    fleet.door = fleet.enroll("gate", groups="keytide:gates")
    fleet.pump, fleet.valve = fleet.enroll("pump", groups="north"), fleet.enroll("valve", groups="north")
    fleet.authority.publish(), fleet.pump.sync(), fleet.valve.sync()
    return fleet


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet(ago=100)
    fleet.clock.now = fleet.period * fleet.length + 1800
    return with_a_gate(fleet)


def token_of(fleet, device, **options):
    return Dated(device, fleet.period, **options).token()


def test_a_notice_ends_a_remembered_token_and_no_other(fleet):
    gate, stolen, live = (
        SteppedGate(fleet, fleet.door).catch_up(),
        *(token_of(fleet, d) for d in (fleet.pump, fleet.valve)),
    )
    assert gate.passes(stolen) and gate.passes(live)
    fleet.authority.revoke("pump"), gate.catch_up()
    assert not gate.passes(stolen) and not gate.passes(token_of(fleet, fleet.pump)) and gate.passes(live)
    assert not SteppedGate(fleet, fleet.door).catch_up().passes(stolen)


def test_a_replaced_name_passes_again_from_the_next_period(fleet):
    gate, stolen = SteppedGate(fleet, fleet.door, max_age="1d"), token_of(fleet, fleet.pump)
    new = fleet.enroll("pump", reissue=True)
    assert not gate.catch_up().passes(signer_of(fleet, new).token(AUDIENCE))
    fleet.next_period(5)
    assert gate.catch_up().passes(signer_of(fleet, new).token(AUDIENCE)) and not gate.passes(stolen)
    assert not SteppedGate(fleet, fleet.door, max_age="1d").catch_up().passes(stolen)


def test_an_expiry_counts_from_its_period(fleet):
    fleet.authority.revoke("pump", at="+1h")
    gate, token = SteppedGate(fleet, fleet.door).catch_up(), token_of(fleet, fleet.pump)
    assert gate.passes(token)
    fleet.next_period()
    assert not gate.passes(token)


def test_a_gate_whose_clock_is_behind_goes_by_the_updates(fleet):
    gate, old = SteppedGate(fleet, fleet.door, clock=Clock(86400)), token_of(fleet, fleet.pump)
    assert gate.catch_up().passes(old)
    fleet.next_period(2), fleet.pump.sync()
    assert gate.catch_up().passes(token_of(fleet, fleet.pump)) and not gate.passes(old)


def test_a_clock_that_leaps_ahead_and_back_costs_no_notice(fleet):
    clock, stolen = Clock(fleet.clock.now + 86400), [token_of(fleet, each) for each in (fleet.pump, fleet.valve)]
    gate = SteppedGate(fleet, fleet.door, clock=clock)
    for name in ("pump", "valve"):
        fleet.authority.revoke(name), gate.catch_up()
    clock.now = fleet.clock.now
    assert not any(map(gate.passes, stolen))


def test_groups_and_anonymous_tokens_count_only_on_request(fleet):
    named, member, anonymous = (
        token_of(fleet, fleet.pump, **claims)
        for claims in ({}, {"groups": ("north",)}, {"groups": ("north",), "anonymous": True})
    )
    for options, expected in (
        ({}, [True, True, False]),
        ({"from_groups": "North"}, [False, True, False]),
        ({"from_groups": "north", "allow_anonymous": True}, [False, True, True]),
        ({"from_groups": "south", "allow_anonymous": True}, [False, False, False]),
    ):
        assert (
            list(map(SteppedGate(fleet, fleet.door, **options).catch_up().passes, (named, member, anonymous)))
            == expected
        )


def test_it_is_in_doubt_until_it_has_read_the_notices(fleet):
    gate = SteppedGate(fleet, fleet.door)
    with pytest.raises(UnavailableError):
        gate.check(token_of(fleet, fleet.pump))
    assert "until it has read the notices" in gate.gate.lookout.fault()
    assert gate.catch_up().gate.lookout.fault() is None


def test_a_notice_that_it_cannot_open_puts_every_name_in_doubt(fleet, monkeypatch):
    monkeypatch.setattr("keytide.subscriber.gate.lookout.PATIENCE", 0)
    gate, stolen, live = (
        SteppedGate(fleet, fleet.door, max_age="1d"),
        *(token_of(fleet, d) for d in (fleet.pump, fleet.valve)),
    )
    fleet.clock.now += fleet.length
    fleet.authority.change(lambda draft: draft.seal(None)), fleet.authority.revoke("pump"), gate.catch_up()
    for token in (stolen, live):
        with pytest.raises(UnavailableError, match="could be of this name"):
            gate.check(token)
    assert "cannot open a notice" in gate.gate.lookout.fault()
    fleet.authority.publish(), gate.catch_up()
    assert not gate.passes(stolen) and gate.passes(live)


def test_a_forged_notice_and_junk_are_passed_over(fleet):
    gate, live = SteppedGate(fleet, fleet.door), token_of(fleet, fleet.valve)
    fleet.authority.revoke("pump")
    notice = Notice.decode(fleet.records(fleet.topics.events)[-1])
    forged = [
        replace(notice, effective_period=2**40),
        replace(notice, fingerprint=bytes(32)),
        replace(notice, message=b""),
    ]
    values = [*(each.encode() for each in forged), notice.encode()[:50], b"junk"]
    fleet.bus.append(fleet.topics.events, [(0, value) for value in values])
    assert gate.catch_up().passes(live) and gate.gate.lookout.fault() is None


def test_a_cure_voids_the_thiefs_notices_and_every_remembered_token(make_fleet, age_key):
    fleet, devices = make_fleet(ago=100), {}
    for name, groups in (("gate", "keytide:gates"), ("pump", ())):
        fleet.authority.enroll(name, fleet.path / f"{name}.key", groups=groups, wrap_to=age_key[1])
        devices[name] = Subscriber.create(fleet.path / name, fleet.path / f"{name}.key", identity=age_key[0])
    fleet.authority.publish(), devices["pump"].sync()
    gate, old = SteppedGate(fleet, devices["gate"], max_age="1d").catch_up(), token_of(fleet, devices["pump"])
    assert gate.passes(old)
    with closing(Thief(fleet, fleet.path / "thief")) as thief:
        (notice,) = thief.authority.bus_copy._notices._notices({fleet.period + 999: ["pump"]}, fleet.period)
    fleet.bus.append(fleet.topics.events, [(0, notice.encode())]), gate.catch_up()
    fleet.authority.rotate(stolen=True), fleet.next_period(), gate.catch_up()
    with pytest.raises(ProofError, match="stolen"):
        gate.check(old)
    assert gate.passes(signer_of(fleet, devices["pump"]).token(AUDIENCE))


def test_a_gate_whose_own_key_is_revoked_refuses_everyone(fleet):
    gate = SteppedGate(fleet, fleet.door)
    fleet.authority.revoke("gate"), fleet.next_period(), fleet.pump.sync(), gate.catch_up()
    with pytest.raises(UnavailableError, match="own key is revoked"):
        gate.check(token_of(fleet, fleet.pump))


def test_a_gate_needs_the_group_and_a_sound_audience(fleet):
    for device, audience, options, reason in (
        (fleet.pump, AUDIENCE, {}, "--group keytide:gates"),
        (fleet.door, "two words", {}, "an audience is"),
        (fleet.door, AUDIENCE, {"max_age": "31d"}, "at most 30d"),
        (fleet.door, AUDIENCE, {"from_groups": []}, "no name or group"),
    ):
        with pytest.raises(InputError, match=reason):
            device.gate(audience, **options)


def test_its_memory_is_bounded_and_known_tokens_cost_no_curve_work(fleet, monkeypatch):
    monkeypatch.setattr(keeper, "REMEMBERED", 3)
    gate, signer = SteppedGate(fleet, fleet.door).catch_up(), Dated(fleet.pump, fleet.period)
    tokens = [signer.token() for _ in range(5)]
    assert all(map(gate.passes, tokens)) and len(gate.gate.keeper) == 3
    monkeypatch.setattr(keeper, "require_true", lambda *_: pytest.fail("curve work"))
    assert gate.passes(tokens[-1])
    stale, fleet.clock.now = signer.token(), fleet.clock.now + 2 * fleet.length
    assert not any(map(gate.passes, ("junk", signer.token("other"), signer.token(expires=5), stale)))


def test_the_backlog_is_bounded_also_if_every_client_leaves(monkeypatch):
    monkeypatch.setattr("keytide.proofs.backlog.core_count", lambda: 1)
    reading, writing = os.pipe()
    with closing(Backlog()) as backlog:
        wait_for(backlog.add(lambda: os.read(reading, 1)).running)
        for _ in range(512):
            backlog.add(lambda: pytest.fail("its client has left")).cancel()
        with pytest.raises(BusyError):
            backlog.add(int)
        os.write(writing, b"x")
        wait_for(lambda: backlog._room._value)
        assert backlog.add(lambda: 7).result(30) == 7


def is_refused(gate, token):
    try:
        return not gate.check(token)
    except ProofError:
        return True


def test_a_web_application_and_its_forked_child_hear_of_a_revocation(make_fleet):
    fleet = with_a_gate(make_fleet())
    header = f"Bearer {fleet.pump.signer(groups='north').token(AUDIENCE)}"
    with fleet.door.gate(AUDIENCE) as gate:
        assert gate.check(header).groups == ("north",) and is_refused(gate, None)
        wait_for(lambda: gate.fault() is None)
        reading, writing = os.pipe()
        if (child := os.fork()) == 0:
            try:
                os.read(reading, 1)
                os._exit(0 if is_refused(gate, header) else 1)
            finally:
                os._exit(2)
        fleet.authority.revoke("pump"), os.write(writing, b"x")
        wait_for(lambda: is_refused(gate, header))
        assert os.waitpid(child, 0)[1] == 0
    with pytest.raises(UnavailableError, match="closed"):
        gate.check(header)
