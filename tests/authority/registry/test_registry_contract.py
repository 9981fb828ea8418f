"""What every registry must do."""

import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from keytide.authority import Authority
from keytide.authority.registry.contract import HOLDERS, MARKS, Head, Snapshot, Writes
from keytide.authority.registry.opening import open_registry
from keytide.schemas.errors import RefusedError
from tests.harness.servers import Redis

FIRST, SECOND = (Head(revision, bytes(32), 0, 0, 0) for revision in (1, 2))


@pytest.fixture
def registry(registry_url, tmp_path):
    with closing(open_registry(registry_url, os.urandom(8).hex(), tmp_path)) as registry:
        yield registry


def test_a_commit_applies_whole_or_not_at_all(registry):
    assert registry.head() is None
    assert registry.commit(None, Writes(FIRST, {(HOLDERS, b"b"): b"2", (HOLDERS, b"a"): b"1"}, {7: 10}, {5: 1}))
    late = Writes(SECOND, {(HOLDERS, b"a"): None, (HOLDERS, b"c"): b"3"}, {8: 10}, {6: 2})
    assert not registry.commit(None, late) and not registry.commit(SECOND.encode(), late)
    assert (list(registry.scan(HOLDERS)), registry.snapshot(10)) == (
        [b"1", b"2"],
        Snapshot(FIRST.encode(), 1, None, [7]),
    )
    assert registry.commit(FIRST.encode(), late)
    assert registry.get(HOLDERS, [b"a", b"c", b"x"]) == [None, b"3", None]


def test_a_snapshot_gives_the_periods_seal_and_revoked_leaves(registry):
    registry.commit(None, Writes(FIRST, revocations={2**32 - 1: 4, 100: 5, 9: 6}, seals={4: 11, 8: 12}))
    found = [(snapshot.seal, snapshot.revoked) for snapshot in map(registry.snapshot, (3, 5, 9))]
    assert found == [(11, []), (12, [100, 2**32 - 1]), (None, [9, 100, 2**32 - 1])]


def test_a_reset_leaves_only_what_it_writes(registry):
    registry.commit(None, Writes(FIRST, {(HOLDERS, b"a"): b"1"}, {7: 1}, {5: 1}))
    registry.mark(b"note", b"x")
    assert registry.get(MARKS, [b"note"]) == [b"x"]
    registry.commit(FIRST.encode(), Writes(SECOND, revocations={8: 1}, reset=True))
    assert registry.snapshot(1) == Snapshot(SECOND.encode(), 1, None, [8])
    assert registry.get(MARKS, [b"note"]) == [None] and not list(registry.scan(HOLDERS))
    assert registry.risks() == []


def test_racing_writers_deal_no_leaf_twice_and_never_change_a_sealed_period(make_fleet, registry_url):
    fleet = make_fleet(registry=registry_url)

    def work(number):
        with Authority.open(fleet.authority.directory, clock=fleet.clock) as authority:
            seen = {}
            for step in range(8):
                name = f"{number}-{step}"
                authority.enroll(name, fleet.path / name)
                authority.revoke(name)
                fleet.clock.now += fleet.length / 3
                authority.publish()
                sealed = authority.ledger.head().unsealed - 1
                seen[sealed] = authority.ledger.snapshot(sealed).revoked
            return seen

    with ThreadPoolExecutor(4) as pool:
        views = list(pool.map(work, range(4)))
    assert len({holder.leaf for holder in fleet.authority.holders()}) == 32
    assert all(
        fleet.authority.ledger.snapshot(period).revoked == leaves for view in views for period, leaves in view.items()
    )
    versions = {}
    assert all(versions.setdefault((chunk.period, chunk.first_leaf), chunk) == chunk for chunk in fleet.chunks())


@pytest.mark.parametrize("setting", ["appendonly no", "appendfsync everysec", "maxmemory-policy allkeys-lru"])
def test_a_redis_that_can_lose_writes_is_refused_unless_accepted(tmp_path, shell, setting):
    with Redis(tmp_path / "redis", extra=setting) as server:
        with pytest.raises(RefusedError, match=setting.split()[0]):
            Authority.create(tmp_path / "a", registry=server.url)
        shell("init", "a", "--registry", server.url, "--accept-lossy-redis")
        config = tmp_path / "a/authority.toml"
        config.write_text(config.read_text().replace("true", "false"))
        assert "can lose" in shell("serve", "--authority", "a", status=1).err
        shell.start("serve", "--authority", "a", "--accept-lossy-redis").expect("published")


def test_a_redis_that_hides_its_settings_draws_a_warning(tmp_path, shell):
    with Redis(tmp_path / "redis", extra='rename-command CONFIG ""') as server:
        assert "hides its settings" in shell("init", "a", "--registry", server.url).err
