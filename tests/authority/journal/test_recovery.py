"""Rule 5: a registry that is behind the bus stops, and there is a safe way back."""

import pytest
from redis import Redis

from keytide.authority import Authority
from keytide.authority.journal.backup import backup
from keytide.authority.restoring import restore
from keytide.schemas.errors import BehindError, InputError, RefusedError
from keytide.subscriber import Subscriber
from tests.harness.admin import delete_topic, roll_back
from tests.harness.fleet import flipped


@pytest.fixture
def history(make_fleet, bus_url, registry_url):
    """A backup, and after it an enrolment, a revocation and a seal."""
    fleet = make_fleet(bus=bus_url, registry=registry_url, ago=1)
    fleet.kept, fleet.stolen = fleet.enroll("kept"), fleet.enroll("stolen")
    fleet.authority.publish()
    fleet.saved = backup(fleet.authority, fleet.path / "backup")
    fleet.late = fleet.enroll("late")
    fleet.authority.revoke("stolen")
    fleet.next_period()
    return fleet


def assert_whole(fleet, authority):
    authority.enroll("newest", fleet.path / "newest.key")
    fleet.clock.now += fleet.length
    authority.publish()
    holders = list(authority.holders())
    assert len({holder.leaf for holder in holders}) == len(holders) == 4
    newest = Subscriber.create(fleet.path / "newest", fleet.path / "newest.key")
    assert [fleet.reads(device) for device in (fleet.stolen, fleet.late, newest)] == [False, True, True]
    versions = {}
    assert all(versions.setdefault((chunk.period, chunk.first_leaf), chunk) == chunk for chunk in fleet.chunks())


def test_a_stale_registry_refuses_until_it_is_recovered(history):
    roll_back(history.authority, history.saved)
    for call in (
        history.authority.publish,
        lambda: history.enroll("x"),
        lambda: history.authority.publish(history.period - 1),
    ):
        with pytest.raises(BehindError, match="keytide recover"):
            call()
    assert history.authority.recover().replayed == 3
    assert_whole(history, history.authority)
    assert history.reads(history.kept)


def test_revocations_on_a_stale_registry_do_not_hide_it_and_are_not_lost(history):
    roll_back(history.authority, history.saved)
    for at in ("+9h", "+8h", "+7h", "+6h", None):  # Takes it past the bus's revision.
        with pytest.raises(BehindError, match="takes effect only on recovery"):
            history.authority.revoke("kept", at=at)
    with pytest.raises(BehindError):
        history.authority.publish()
    assert history.authority.recover().revoked_again == {"kept": history.period + 1}
    assert_whole(history, history.authority)
    assert not history.reads(history.kept)


@pytest.mark.parametrize("target", ["sqlite", "redis"])
def test_a_stale_backup_restores_to_either_registry_and_catches_up(history, redis, target):
    registry = f"{redis.url}/1" if target == "redis" else None
    assert restore(history.path / "backup", history.path / "moved", registry=registry).replayed == 3
    with Authority.open(history.path / "moved", clock=history.clock) as moved:
        assert list(moved.audit()) == list(history.authority.audit())
        assert_whole(history, moved)
    with pytest.raises(BehindError):
        history.authority.publish()


def test_a_write_that_the_registry_loses_at_once_gives_no_key_and_no_update(fleet, monkeypatch):
    registry, commit = fleet.authority.ledger.registry, fleet.authority.ledger.registry.commit
    monkeypatch.setattr(registry, "commit", lambda *_: True)
    for call in (lambda: fleet.enroll("a"), fleet.authority.publish):
        with pytest.raises(BehindError, match="has lost"):
            call()
    assert not fleet.chunks() and not (fleet.path / "0.key").exists()
    monkeypatch.setattr(registry, "commit", commit)
    assert fleet.authority.publish()


def test_an_emptied_redis_is_refused_and_recovered(make_fleet, redis):
    fleet = make_fleet(registry=redis.url)
    device = fleet.enroll("a")
    fleet.authority.revoke("a")
    fleet.authority.publish()
    with Redis.from_url(redis.url) as client:
        for lost, cause in (("*revocations", "lost revocations"), ("*", "empty")):
            client.delete(*client.keys(f"keytide:{{{fleet.parameters.id}}}:{lost}"))
            with pytest.raises(BehindError, match=cause):
                fleet.next_period()
            fleet.authority.recover()
            assert fleet.authority.publish() and not fleet.reads(device)


def test_with_the_journal_topic_lost_the_updates_give_a_stale_registry_away(history):
    roll_back(history.authority, history.saved)
    delete_topic(history.bus_url, history.topics.journal)
    for _ in range(2):
        with pytest.raises(BehindError, match="seal of period"):
            history.authority.publish()
    with pytest.raises(RefusedError, match="newer backup"):
        history.authority.recover(new_bus=True)


def test_a_lost_journal_topic_is_written_again_by_a_sound_registry(history):
    delete_topic(history.bus_url, history.topics.journal)
    history.authority.publish()
    assert restore(history.path / "backup", history.path / "moved").replayed == 3


def test_of_two_copies_that_race_only_the_first_on_the_bus_publishes(fleet, monkeypatch):
    device = fleet.enroll("a")
    backup(fleet.authority, fleet.path / "backup")
    restore(fleet.path / "backup", fleet.path / "copy")
    with Authority.open(fleet.path / "copy", clock=fleet.clock) as copy:
        append = copy.bus_copy.append

        def overtaken(*arguments):
            fleet.authority.revoke("a")
            fleet.authority.publish()
            append(*arguments)

        with monkeypatch.context() as patch, pytest.raises(BehindError):
            patch.setattr(copy.bus_copy, "append", overtaken)
            copy.publish()
        assert fleet.next_period()
        copy.recover()
        assert copy.ledger.head() == fleet.authority.ledger.head()
    assert not fleet.reads(device, period=fleet.period - 1)


def test_restoring_onto_an_empty_bus_needs_the_operators_word(fleet, kafka, redis):
    device = fleet.enroll("a")
    backup(fleet.authority, fleet.path / "backup")
    with pytest.raises(RefusedError, match="--new-bus"):
        restore(fleet.path / "backup", fleet.path / "moved", bus=kafka.url, registry=redis.url)
    with Redis.from_url(redis.url) as client:
        assert not (fleet.path / "moved").exists() and not client.keys(f"*{fleet.parameters.id}*")
    restore(fleet.path / "backup", fleet.path / "moved", bus=kafka.url, new_bus=True)
    with Authority.open(fleet.path / "moved", clock=fleet.clock) as moved:
        moved.publish()
    device.use_bus(kafka.url)
    assert fleet.reads(device)


def test_a_damaged_backup_is_refused(fleet):
    fleet.enroll("a")
    backup(fleet.authority, fleet.path / "backup")
    data = (fleet.path / "backup").read_bytes()
    for damaged, cause in (
        (data[:-4], "cut short"),
        (flipped(data, len(data) - 9), "damaged"),
        (b"hello", "not a file from"),
    ):
        (fleet.path / "damaged").write_bytes(damaged)
        with pytest.raises(InputError, match=cause):
            restore(fleet.path / "damaged", fleet.path / "moved")
    assert not (fleet.path / "moved").exists()
