"""What a gate decides, on a clock that the test moves."""

import os
import threading
from contextlib import closing, suppress
from dataclasses import replace
from types import SimpleNamespace

import pytest

from keytide.bus.base import Unknown
from keytide.bus.rotation.feed import BusFeed
from keytide.proofs.backlog import Backlog, BusyError
from keytide.schemas.errors import InputError, NoKeyError, ProofError, UnavailableError
from keytide.schemas.proofs.notice import Notice
from keytide.schemas.proofs.token import Token, to_header
from keytide.subscriber import Subscriber
from keytide.subscriber.gate import keeper
from keytide.subscriber.gate.fairness import FairBacklog, Pace
from keytide.subscriber.gate.notice_reader import NoticeReader
from tests.harness.admin import delete_topic
from tests.harness.fleet import Clock, collect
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


def test_a_gate_that_restarts_knows_the_notices_that_the_bus_has_lost(fleet):
    fleet.authority.revoke("pump"), SteppedGate(fleet, fleet.door).catch_up()
    delete_topic(fleet.bus_url, fleet.topics.events), fleet.authority.bus_copy.create_topics()
    gate = SteppedGate(fleet, fleet.door).catch_up()
    assert not gate.passes(token_of(fleet, fleet.pump)) and gate.passes(token_of(fleet, fleet.valve))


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


@pytest.mark.parametrize("is_the_only_gate", [True, False])
def test_a_running_gate_whose_new_key_lacks_the_group_refuses_everyone_until_it_is_cured(fleet, is_the_only_gate):
    if not is_the_only_gate:
        fleet.enroll("second", groups="keytide:gates")
    gate, home = SteppedGate(fleet, fleet.door).catch_up(), fleet.door.home.path.name
    fleet.enroll("gate", home, reissue=True, planned=True), fleet.next_period(), fleet.pump.sync(), fleet.valve.sync()
    fleet.authority.revoke("pump"), gate.catch_up()
    with pytest.raises(UnavailableError, match="no longer in the group"):
        gate.check(token_of(fleet, fleet.pump))
    assert "--group keytide:gates" in gate.gate.lookout.fault() and not gate.gate.lookout.reads_the_notices
    fleet.enroll("gate", home, reissue=True, planned=True, keep_groups=True, groups="keytide:gates"), gate.catch_up()
    assert not gate.passes(token_of(fleet, fleet.pump)) and gate.passes(token_of(fleet, fleet.valve))
    assert gate.gate.lookout.fault() is None


def test_a_running_watch_whose_new_key_lacks_the_group_ends(fleet):
    async def names():
        async for revoked in fleet.door.watch(follow=False):
            fleet.enroll("gate", fleet.door.home.path.name, reissue=True, planned=True)
            yield revoked

    fleet.authority.revoke("pump")
    with pytest.raises(InputError, match="--group keytide:gates"):
        collect(names())


def test_a_gate_that_a_cure_has_stranded_asks_for_a_new_key(fleet):
    gate = SteppedGate(fleet, fleet.door).catch_up()
    fleet.authority.rotate(stolen=True)
    for _ in range(2):
        assert "got no handover" in gate.catch_up().gate.lookout.fault() and "keytide enroll" in gate.gate.keeper.shut
        fleet.next_period()
    with pytest.raises(NoKeyError, match="got no handover"):
        collect(fleet.door.watch(follow=False))


def test_a_fault_between_two_notices_loses_neither_and_lets_no_one_in(fleet, monkeypatch):
    gate, stolen = SteppedGate(fleet, fleet.door).catch_up(), [token_of(fleet, d) for d in (fleet.pump, fleet.valve)]
    fleet.authority.revoke("pump"), fleet.authority.revoke("valve")
    names_in, step, calls = NoticeReader._names_in, gate.gate.lookout._step, []

    def fails_the_second_time(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise UnavailableError("disk I/O error")
        return names_in(*arguments)

    async def goes_on(reader, wait):
        try:
            await step(reader, wait)
        except UnavailableError:
            for token in stolen:
                with pytest.raises(keeper.DoubtError):
                    gate.check(token)

    monkeypatch.setattr(NoticeReader, "_names_in", fails_the_second_time)
    monkeypatch.setattr(gate.gate.lookout, "_step", goes_on)
    assert not any(map(gate.catch_up().passes, stolen)) and len(calls) == 3


def test_an_unknown_generation_is_false_only_while_the_links_can_be_read(fleet, monkeypatch):
    gate, token = SteppedGate(fleet, fleet.door).catch_up(), Token.from_text(token_of(fleet, fleet.pump))
    unknown = to_header(replace(token, encoded_proof=replace(token.proof, fingerprint=bytes(32)).encode()))
    assert not gate.passes(unknown)

    async def denied(_):
        return Unknown("denied")

    async def down(*_):
        raise UnavailableError("down")

    for patch in ((BusFeed, "records", denied), (NoticeReader, "read", down)):
        gate.catch_up()
        with monkeypatch.context() as patched, suppress(UnavailableError):
            patched.setattr(*patch), gate.catch_up()
        with pytest.raises(UnavailableError, match="may have missed a link"):
            gate.check(unknown)
    assert gate.passes(token_of(fleet, fleet.pump))


def test_a_gate_that_comes_after_an_erasure_is_ready_and_refuses_what_it_cannot_vouch_for(fleet, monkeypatch, caplog):
    monkeypatch.setattr("keytide.subscriber.gate.lookout.PATIENCE", 0)
    stolen, _ = token_of(fleet, fleet.pump), fleet.authority.revoke("pump")
    fleet.authority.rotate(), fleet.next_period(), fleet.authority.retire(1), fleet.next_period(), fleet.valve.sync()
    fleet.authority.retire(1, erase=True)
    door = fleet.enroll("second", groups="keytide:gates")
    gate = SteppedGate(fleet, door, max_age="7d").catch_up()
    assert gate.gate.lookout.fault() is None
    assert not gate.passes(stolen) and gate.passes(token_of(fleet, fleet.valve))
    assert not collect(door.watch(follow=False)) and "publish" not in caplog.text


@pytest.mark.parametrize(("max_age", "seconds"), [(0, 120), ("1h", 3600)])
def test_a_remembered_token_ends_on_the_second_and_no_hint_weakens_the_gate(fleet, max_age, seconds):
    gate, token = SteppedGate(fleet, fleet.door, max_age=max_age).catch_up(), token_of(fleet, fleet.pump)
    late = (fleet.period + 1) * fleet.length + seconds
    brief = Dated(fleet.pump, fleet.period).token(expires=late - 10)
    for fleet.clock.now, expected in ((late - 10.5, [True, True]), (late - 10, [True, False]), (late - 0.5, [True])):
        assert list(map(gate.passes, (token, brief)[: len(expected)])) == expected
    fleet.clock.now = late
    with pytest.raises(ProofError, match="is late") as refusal:
        gate.check(token)
    assert "max-age" not in str(refusal.value)


def test_a_gate_whose_clock_is_minutes_ahead_says_so(fleet, caplog):
    gate, signer = SteppedGate(fleet, fleet.door, clock=lambda: fleet.clock.now + 330), Dated(fleet.pump, fleet.period)
    tokens = [signer.token(expires=int(fleet.clock.now) + 300 + later) for later in range(3)]
    assert not any(map(gate.catch_up().passes, tokens[:1] * 5)) and "clock" not in caplog.text
    assert not any(map(gate.passes, tokens * 2)) and caplog.text.count("if that is ahead") == 1
    assert gate.gate.keeper.clock_watch.is_suspect
    assert gate.passes(signer.token()) and not gate.gate.keeper.clock_watch.is_suspect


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


def test_a_client_that_fills_the_backlog_delays_and_displaces_only_itself(monkeypatch):
    monkeypatch.setattr("keytide.proofs.backlog.core_count", lambda: 1)
    go, order = threading.Event(), []
    with closing(FairBacklog()) as backlog:
        wait_for(backlog.add("flood", go.wait).running)
        flood = [backlog.add("flood", lambda: order.append("flood")) for _ in range(512)]
        backlog.add("device", lambda: order.append("device"))
        with pytest.raises(BusyError):
            backlog.add("flood", int)
        assert isinstance(flood[-1].exception(0), BusyError)
        go.set(), flood[-2].result(30)
    assert order[:3] == ["flood", "device", "flood"] and len(order) == 512 and not backlog._waiting


def test_only_a_client_that_is_refused_again_and_again_is_made_to_wait(monkeypatch):
    monkeypatch.setattr("keytide.subscriber.gate.fairness.time", SimpleNamespace(monotonic=lambda: 0))
    pace = Pace()
    assert max(pace.pause_for("flood") for _ in range(2000)) == 5
    assert not any(pace.pause_for(str(number)) for number in range(10_001)) and len(pace._next_turns) == 10_000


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
        assert gate.check(header.encode()).name == "pump" and is_refused(gate, b"Bearer \xff")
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
