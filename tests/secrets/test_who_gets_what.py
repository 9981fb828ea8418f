"""Which value a device ends with, and which keys can open it."""

import asyncio
import time
from dataclasses import replace
from itertools import pairwise

import pytest

from keytide.bus.bundle import export_updates
from keytide.relay import export_site
from keytide.relay.secrets.export import BundleSecrets
from keytide.schemas.errors import InputError, NoKeyError, RefusedError, RevokedError, UnavailableError
from keytide.schemas.mail.message import Message
from keytide.schemas.secrets.record import LAST_COUNTER, SecretRecord
from keytide.subscriber import Subscriber
from keytide.subscriber.publishing import rules
from keytide.subscriber.publishing.duties import Duties
from keytide.subscriber.publishing.kept import Kept
from keytide.subscriber.updates.follower import keep_up
from tests.harness.admin import delete_topic
from tests.harness.fleet import sync_by
from tests.harness.proofs import Dated
from tests.harness.secrets import (
    PUMPS,
    content,
    made_by,
    on_the_bus,
    outdoing,
    place_of,
    publisher_of,
    put_on_the_bus,
    want,
)
from tests.harness.thief import Thief

WAYS = ["bus", "relay", "site", "bundle"]


def in_force(fleet, publisher, value, **options):
    info = publisher.set("token", value, **({"group": "pumps"} | options))
    while fleet.period < info.period:
        fleet.next_period()
    return info


def do_duties(publisher):
    asyncio.run(keep_up(publisher._press.keyring, once=True))
    return asyncio.run(Duties(publisher._press).do_once())


def opens(device, data):
    values = SecretRecord.decode(data).values
    return [bool(device.keyring.decapsulate(value.capsule, PUMPS, value.period)) for value in values]


@pytest.mark.parametrize("way", WAYS)
def test_a_value_that_is_set_after_a_revocation_reaches_only_the_live(fleet, publisher, pump, way):
    stolen = fleet.enroll("pump-2", groups=["pumps"])
    ours, theirs = want(pump), want(stolen)
    first = in_force(fleet, publisher, b"first")
    assert sync_by(way, fleet, pump).secrets[0].version == first.version
    sync_by(way, fleet, stolen)
    fleet.authority.revoke("pump-2")
    info = publisher.set("token", b"second", group="pumps")
    assert sync_by(way, fleet, pump).secrets[0].pending_period == info.period
    assert content(ours) == publisher.get("token").value == b"first"
    while fleet.period < info.period:
        fleet.next_period()
    sync_by(way, fleet, pump), sync_by(way, fleet, stolen)
    assert (content(ours), content(theirs)) == (b"second", b"first")
    assert publisher.get("token").value == b"second" and publisher.get("token", which="previous").value == b"first"
    assert opens(stolen, on_the_bus(fleet)[-1]) == [True, False]
    assert do_duties(publisher) == 1 and opens(stolen, on_the_bus(fleet)[-1]) == [False]


def test_it_goes_over_kafka(make_fleet, kafka):
    fleet = make_fleet(bus=kafka.url, ago=5)
    fleet.authority.publish()
    publisher, pump = publisher_of(fleet, fleet.enroll("controller")), fleet.enroll("pump-1", groups=["pumps"])
    path, value = want(pump), bytes(range(256)) * 1024
    in_force(fleet, publisher, b"first"), in_force(fleet, publisher, value)
    pump.sync()
    assert content(path) == value


@pytest.mark.parametrize(("into_the_period", "ahead"), [(0, 1), (3479, 1), (3480, 2)])
def test_the_next_period_allows_for_a_clock_that_is_behind(fleet, publisher, into_the_period, ahead):
    fleet.clock.now = fleet.period * fleet.length + into_the_period
    assert publisher.set("token", b"x", group="pumps").period == fleet.period + ahead


def test_a_clock_that_is_far_behind_goes_by_the_newest_update(fleet, publisher):
    fleet.next_period(5)
    newest = fleet.period
    fleet.clock.now -= 4 * fleet.length
    assert publisher.set("token", b"x", group="pumps").period == newest + 1


def test_now_takes_effect_at_once_unless_a_revocation_has_not(fleet, publisher, pump):
    path = want(pump)
    fleet.enroll("leaving"), fleet.enroll("stolen")
    fleet.authority.revoke("leaving", at=fleet.clock.now + 1000 * fleet.length)
    publisher.set("token", b"pending", group="pumps"), publisher.set("token", b"at once", group="pumps", now=True)
    assert pump.sync().secrets[0].pending_period is None and content(path) == b"at once"
    fleet.authority.revoke("stolen")
    with pytest.raises(RefusedError, match="leave out --now"):
        publisher.set("token", b"never", group="pumps", now=True)
    fleet.next_period(2), pump.sync()
    assert content(path) == publisher.get("token").value == b"at once"


def test_a_new_device_gets_the_newest_value_and_no_older_one(fleet, publisher, pump, caplog):
    for number in range(3):
        in_force(fleet, publisher, b"value %d" % number)
    path = want(pump)
    with caplog.at_level("INFO"):
        pump.sync()
    assert content(path) == b"value 2" and caplog.text.count("took version") == 1


def test_a_device_gets_it_long_after_the_retention(make_fleet):
    fleet = make_fleet(ago=100, retention="12h")
    fleet.authority.publish()
    publisher, sleeper = publisher_of(fleet, fleet.enroll("controller")), fleet.enroll("pump-1", groups=["pumps"])
    path, first = want(sleeper), in_force(fleet, publisher, b"old")
    sleeper.sync()
    info = in_force(fleet, publisher, b"new")
    for _ in range(8):
        fleet.next_period(3), do_duties(publisher)
    assert min(chunk.period for chunk in fleet.chunks()) > info.period > first.period
    assert sleeper.sync().secrets[0].version == info.version and content(path) == b"new"


@pytest.mark.parametrize(("retention", "longest", "most"), [(4, 1, 2000), (24, 8, 260), (720, 168, 20)])
def test_it_is_published_again_in_time_and_no_more_often(fleet, publisher, retention, longest, most):
    first, lineage = in_force(fleet, publisher, b"value").period, fleet.lineage
    (kept,), signer, periods = publisher._press.store.all_of(Kept).values(), lineage.base.fingerprint, []
    for period in range(first, first + 2000):
        pause = rules.longest_pause(lineage.base.schedule, period, period - retention)
        if rules.is_due(kept, lineage, signer, period, pause):
            generations = rules.generations_for(lineage, signer, kept.values, period)
            kept, periods = replace(kept, publication_row=(period, b"", generations)), [*periods, period]
    assert periods[0] == first and len(periods) <= most
    assert max(later - earlier for earlier, later in pairwise(periods)) == longest


def test_it_follows_rotations_to_a_sleeper_and_to_a_new_device(fleet, publisher, pump, controller):
    path = want(pump)
    in_force(fleet, publisher, b"value")
    for generation in (1, 2):
        fleet.authority.rotate(), fleet.next_period(), controller.sync()
        fleet.authority.retire(generation), fleet.next_period()
        assert do_duties(publisher) == 1
    new = fleet.enroll("pump-2", groups=["pumps"])
    new_path = want(new)
    pump.sync(), new.sync()
    assert content(path) == content(new_path) == b"value"


def test_a_lost_bus_gets_it_again(fleet, publisher, pump):
    path = want(pump)
    publisher.set("token", b"value", group="pumps", now=True)
    assert do_duties(publisher) == 0
    delete_topic(fleet.bus_url, fleet.topics.secrets)
    assert pump.sync().secrets[0].state == "missing"
    assert do_duties(publisher) == 1
    pump.sync()
    assert content(path) == b"value"


@pytest.mark.parametrize("way", WAYS)
def test_only_the_named_publishers_value_for_that_secret_and_recipient_is_taken(fleet, publisher, pump, way):
    other, path = fleet.enroll("other"), want(pump)
    publisher.set("token", b"right", group="pumps", now=True)
    true = on_the_bus(fleet)[0]
    publisher.set("another", b"wrong", group="pumps", now=True), publisher.set("token", b"wrong", to="pump-1", now=True)
    publisher_of(fleet, other).set("token", b"wrong", group="pumps", now=True)
    as_another = made_by(other, place_of(fleet), fleet.period, b"wrong", counter=9)
    put_on_the_bus(fleet, b"junk", true[:-5], outdoing(true), as_another)
    sync_by(way, fleet, pump)
    assert content(path) == b"right"


def test_a_value_opens_neither_as_mail_nor_under_another_tag(fleet, publisher, pump, controller):
    publisher.set("token", b"value", group="pumps", now=True), pump.sync()
    value = SecretRecord.decode(on_the_bus(fleet)[0]).values[0]
    with pytest.raises(InputError, match="damaged"):
        pump.decrypt(Message("sxdh", value.period, value.capsule).header + value.payload)
    path, prover = want(pump, name="another"), Dated(controller, fleet.period).prover()
    put_on_the_bus(fleet, SecretRecord.signed(place_of(fleet, "another"), 0, [value], prover).encode())
    assert "not encrypted for this secret" in pump.sync().secrets[0].fault and content(path) is None


def test_a_device_never_goes_back(fleet, publisher, pump):
    path = want(pump)
    publisher.set("token", b"old", group="pumps", now=True)
    old = on_the_bus(fleet)[0]
    publisher.set("token", b"new", group="pumps", now=True), pump.sync()
    delete_topic(fleet.bus_url, fleet.topics.secrets), fleet.bus.run(fleet.bus.bus.prepare([fleet.topics.secrets]))
    put_on_the_bus(fleet, old)
    pump.sync()
    assert content(path) == b"new"


def test_a_revoked_publisher_cannot_date_a_value_back(fleet, publisher, pump, controller):
    path, last_live = want(pump), fleet.period
    publisher.set("token", b"true", group="pumps", now=True)
    fleet.authority.revoke("controller"), fleet.next_period(2), pump.sync()
    put_on_the_bus(fleet, made_by(controller, place_of(fleet), last_live, b"false", counter=5))
    for _ in range(2):
        assert "dated it back" in pump.sync().secrets[0].fault and content(path) == b"true"
    with pytest.raises(RevokedError):
        publisher.set("token", b"false", group="pumps")


@pytest.mark.parametrize("cure", ["max_age", "publishing again"])
def test_an_honest_record_that_came_late_can_be_had(fleet, publisher, pump, cure):
    path = want(pump)
    publisher.set("token", b"old", group="pumps", now=True), pump.sync()
    publisher.set("token", b"new", group="pumps", now=True)
    held_back = on_the_bus(fleet)[-1]
    delete_topic(fleet.bus_url, fleet.topics.secrets), fleet.bus.run(fleet.bus.bus.prepare([fleet.topics.secrets]))
    fleet.next_period(2), pump.sync(), put_on_the_bus(fleet, held_back), pump.sync()
    assert content(path) == b"old"
    if cure == "max_age":
        (pump.home.path / "keytide.toml").unlink(), want(pump, max_age="70h")
    else:
        assert do_duties(publisher) == 1
    pump.sync()
    assert content(path) == b"new"


def test_a_replaced_publisher_gets_its_secrets_back(fleet, publisher, pump, controller):
    path = want(pump)
    publisher.set("token", b"true", group="pumps", now=True)
    planted = made_by(
        controller, place_of(fleet), fleet.period, b"planted", counter=LAST_COUNTER, takes_effect=fleet.period + 4
    )
    put_on_the_bus(fleet, planted), pump.sync()
    assert do_duties(publisher) == 0 and publisher.list()[0].state == "superseded"
    with pytest.raises(RefusedError, match="superseded"):
        publisher.get("token")
    successor = publisher_of(fleet, fleet.enroll("controller", reissue=True))
    with pytest.raises(RefusedError, match=f"set it again from period {fleet.period + 1}"):
        successor.set("token", b"too soon", group="pumps")
    assert successor.list() == []
    fleet.next_period()
    in_force(fleet, successor, b"ours")
    for _ in range(4):
        pump.sync()
        assert content(path) == b"ours"
        fleet.next_period()


def test_a_second_home_of_the_publisher_outdoes_the_first(fleet, publisher, pump):
    second, path = publisher_of(fleet, fleet.enroll("controller", device="standby")), want(pump)
    for value in (b"one", b"two"):
        publisher.set("token", value, group="pumps", now=True)
    second.set("token", b"three", group="pumps", now=True), pump.sync()
    assert content(path) == b"three"
    assert publisher.publish() == 0 and "superseded" in publisher.list()[0].faults[0]
    delete_topic(fleet.bus_url, fleet.topics.secrets)
    assert do_duties(publisher) == 0
    publisher.forget("token")
    assert publisher.list() == []


@pytest.fixture
def wrapped(fleet, age_key):
    """A publisher's home and a device that keep their places through the cure."""
    for name, groups in (("controller", []), ("pump-1", ["pumps"])):
        fleet.authority.enroll(name, fleet.path / f"{name}.key", groups=groups, wrap_to=age_key[1])
        fleet.opened.append(Subscriber.create(fleet.path / name, fleet.path / f"{name}.key", identity=age_key[0]))
    return fleet.opened[-2:]


def test_what_a_thief_of_the_master_key_has_set_bars_nothing(fleet, wrapped):
    controller, pump = wrapped
    publisher, path = publisher_of(fleet, controller), want(pump)
    publisher.set("token", b"ours", group="pumps", now=True)
    put_on_the_bus(fleet, made_by(controller, place_of(fleet), fleet.period, b"the thief's", counter=LAST_COUNTER))
    pump.sync(), do_duties(publisher)
    fleet.authority.rotate(stolen=True), fleet.next_period()
    assert "master key that is stolen" in pump.sync().secrets[0].fault and content(path) == b"the thief's"
    assert do_duties(publisher) == 1 and "the thief may know it" in publisher.list()[0].faults[0]
    pump.sync()
    assert content(path) == b"ours"


def test_a_thiefs_update_for_a_period_to_come_spoils_no_mark_and_no_version(fleet, wrapped):
    controller, pump = wrapped
    publisher, path, thief = publisher_of(fleet, controller), want(pump), Thief(fleet)
    publisher.set("token", b"first", group="pumps", now=True)
    thief.publish_ahead(35), thief.close(), pump.sync()
    assert publisher.set("token", b"second", group="pumps").period == fleet.period + 36
    fleet.authority.rotate(stolen=True), fleet.next_period(), do_duties(publisher), fleet.next_period(), pump.sync()
    assert content(path) == b"second" and "the thief may know it" in publisher.list()[0].faults[0]
    in_force(fleet, publisher, b"third"), fleet.next_period(3), pump.sync()
    assert content(path) == b"third" and publisher.list()[0].faults == ()


def test_the_server_changes_over_with_the_devices_and_not_by_its_clock(fleet, publisher):
    publisher.set("token", b"old", group="pumps", now=True), publisher.set("token", b"new", group="pumps")
    fleet.clock.now += 3 * fleet.length
    assert publisher.get("token").value == b"old"
    fleet.authority.publish()
    assert publisher.get("token").value == b"new"


def test_many_quick_changes_all_fit_one_record(make_fleet):
    fleet = make_fleet(period_length=10, ago=100)
    fleet.authority.publish()
    publisher, pump = publisher_of(fleet, fleet.enroll("controller")), fleet.enroll("pump-1", groups=["pumps"])
    path = want(pump)
    for number in range(8):
        publisher.set("token", bytes([number]) * 256 * 1024, group="pumps")
        fleet.next_period(), pump.sync()
        assert content(path) is None or content(path) == publisher.get("token").value
    fleet.next_period(3), pump.sync()
    assert content(path) == bytes([7]) * 256 * 1024


def test_a_program_reads_a_secret_with_no_file(fleet, publisher, pump):
    def read(**options):
        return pump.secret("Token", publisher="Controller", **options)

    with pytest.raises(NoKeyError, match="no value has come"):
        read()
    while fleet.clock.now < time.time() - fleet.length:
        fleet.next_period(20)
    info = publisher.set_each("token", {"pump-1": {"a": b"1", "b": b"2"}, "pump-2": b"other"}, now=True)[0]
    assert (read().value, read().parts, read().version) == (b"12", {"a": b"1", "b": b"2"}, info.version)
    assert "12" not in repr(read()).replace(info.version, "").replace(str(info.period), "")
    with pytest.raises(InputError, match="not in the group"):
        read(group="valves")
    pump.use_bus(fleet.path / "gone.db")
    with pytest.raises(UnavailableError):
        read()
    assert read(fetch=False).value == b"12"


def test_a_value_that_may_not_be_out_is_not_given_to_the_server(fleet, publisher, pump, monkeypatch):
    async def lost(*_):
        raise UnavailableError("the bus has gone")

    publisher.set("token", b"old", group="pumps", now=True)
    with monkeypatch.context() as patch, pytest.raises(UnavailableError, match="may or may not be out"):
        patch.setattr("keytide.bus.secrets.BusSecrets.post", lost)
        publisher.set("token", b"new", group="pumps", now=True)
    assert publisher.get("token").value == b"old" and publisher.list()[0].state == "not published"
    assert do_duties(publisher) == 1 and publisher.get("token").value == b"new"


def test_a_random_value_is_drawn_anew_on_time(fleet, publisher):
    publisher.set_random("token", 32, group="pumps", now=True, every="3h")
    first = publisher.get("token").value
    assert len(first) == 32 and first.isalnum()
    fleet.next_period(2), do_duties(publisher)
    assert publisher.list()[0].state == "current"
    fleet.next_period(), do_duties(publisher)
    assert publisher.get("token").value == first != publisher.get("token", which="next").value


def test_bad_values_and_names_are_refused(publisher):
    for value, cause in ((b"", "empty"), (bytes(256 * 1024 + 1), "at most 262,144"), ({"A B": b"x"}, "part's name")):
        with pytest.raises(InputError, match=cause):
            publisher.set("token", value, group="pumps")
    with pytest.raises(TypeError, match="must be bytes"):
        publisher.set("token", "text", group="pumps")
    with pytest.raises(InputError, match="exactly one"):
        publisher.set("token", b"x")
    publisher.set("token", b"x", group="pumps"), publisher.set("token", b"y", to="pumps")
    with pytest.raises(InputError, match="say which"):
        publisher.get("token")
    with pytest.raises(NoKeyError, match="--next gives"):
        publisher.get("token", to="pumps")


def test_an_export_has_the_update_that_an_old_record_needs(fleet, publisher, pump, tmp_path):
    needed = in_force(fleet, publisher, b"value").period
    fleet.next_period(10)
    lineage, path, since = fleet.lineage, want(pump), fleet.period - 1
    export_updates(lineage, fleet.bus_url, tmp_path / "bundle", since, secrets=BundleSecrets)
    assert (
        pump.import_updates(tmp_path / "bundle").periods[0] == range(needed, needed + 1) and content(path) == b"value"
    )
    head = asyncio.run(export_site(fleet.params, fleet.bus_url, tmp_path / "www", since=since * fleet.length))
    assert head.periods[lineage.base.id] == [range(needed, needed + 1), range(since, since + 2)]


def test_setting_it_again_says_what_that_ends(publisher, caplog):
    publisher.set_random("token", 16, group="pumps", every="1d", now=True)
    publisher.set("token", publisher.get("token").value, group="pumps")
    assert "the same as before" in caplog.text and "no longer drawn anew" in caplog.text
