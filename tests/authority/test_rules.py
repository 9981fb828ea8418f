import random
from itertools import pairwise

import pytest

from keytide.authority import Authority, Lock, Unlock
from keytide.authority.plan import expected_cover, plan
from keytide.schemas.errors import ClockError, InputError, RefusedError, UnavailableError
from keytide.schemas.parameters import Layout
from keytide.scheme.tree import Tree


@pytest.mark.parametrize("scheme", ["sxdh", "dlin"])
def test_revoked_holder_gets_no_key_for_the_next_period(make_fleet, bus_url, registry_url, scheme):
    fleet = make_fleet(scheme=scheme, bus=bus_url, registry=registry_url)
    kept, stolen = fleet.enroll("Pump 1"), fleet.enroll("pump 2")
    fleet.authority.publish()
    revocation = fleet.authority.revoke("PUMP  2")
    assert revocation.effective_period == fleet.period + 1 and revocation.announced
    assert fleet.reads(kept) and fleet.reads(stolen)
    fleet.next_period()
    assert fleet.reads(kept) and not fleet.reads(stolen)
    assert fleet.reads(stolen, period=fleet.period - 1)
    assert stolen.status().revoked_from == fleet.period


def test_an_update_of_over_a_mebibyte_reaches_every_device_through_kafka(make_fleet, kafka):
    fleet = make_fleet(bus=kafka.url, capacity=2**20, partitions=1)
    kept, stolen = fleet.enroll("first"), fleet.enroll("stolen")
    fleet.authority.change(lambda draft: [draft.enroll(str(i), (), reissue=False) for i in range(5000)])
    last = fleet.enroll("last")
    fleet.authority.revoke(["stolen", *map(str, range(0, 5000, 2))])
    (update,) = fleet.authority.publish()
    assert update.size == sum(map(len, fleet.records(fleet.topics.updates))) > 2**20
    assert fleet.reads(kept) and fleet.reads(last) and not fleet.reads(stolen)


def test_chunks_tile_the_tree_and_hold_the_nodes_that_touch_them(make_fleet):
    fleet, tree = make_fleet(capacity=1024, partitions=3), Tree(1024)
    fleet.authority.change(lambda draft: [draft.enroll(str(i), (), reissue=False) for i in range(900)])
    revoked = fleet.authority.revoke(map(str, random.Random(1).sample(range(900), 150))).holders
    (update,) = fleet.authority.publish()
    chunks, cover = fleet.chunks(), list(tree.cover(sorted(holder.leaf for holder in revoked)))
    assert (chunks[0].first_leaf, chunks[-1].end_leaf, update.nodes) == (0, 1024, len(cover))
    assert all(left.end_leaf == right.first_leaf for left, right in pairwise(chunks))
    assert max(len(chunk.nodes) for chunk in chunks) == 32
    for chunk in chunks:
        assert [node for node, _ in chunk.nodes] == [node for node in cover if any(map(chunk.spans, tree.leaves(node)))]


def test_with_everyone_revoked_the_update_is_empty_and_proves_it(make_fleet):
    fleet = make_fleet(capacity=2)
    devices = [fleet.enroll(name) for name in "ab"]
    fleet.authority.revoke(["a", "b"])
    fleet.authority.publish()
    assert [chunk.nodes for chunk in fleet.chunks()] == [(), ()]
    assert [device.sync().revoked_from for device in devices] == [fleet.period] * 2


@pytest.mark.parametrize("capacity", [1, 2**32])
def test_the_smallest_and_largest_trees_work(make_fleet, capacity):
    fleet = make_fleet(capacity=capacity, partitions=None)
    device = fleet.enroll("only")
    fleet.authority.publish()
    assert fleet.reads(device)
    fleet.authority.revoke("only")
    assert fleet.next_period()[0].nodes == capacity.bit_length() - 1
    assert not fleet.reads(device)


def test_a_sealed_period_is_the_same_bytes_whatever_happens_later(fleet):
    fleet.enroll("a"), fleet.enroll("b")
    fleet.authority.publish()
    first, period = fleet.chunks(), fleet.period
    fleet.authority.revoke("a", at="-5h")
    fleet.next_period()
    fleet.authority.publish(period)
    assert fleet.chunks(period) == [chunk for chunk in first for _ in range(2)]


def test_nodes_computed_ahead_stay_in_memory_and_yield_to_the_seal(fleet):
    kept, stolen = fleet.enroll("a"), fleet.enroll("b")
    fleet.authority.publish()
    fleet.authority.publisher.compute_ahead()
    assert not fleet.chunks(fleet.period + 1)
    fleet.authority.revoke("b")
    fleet.next_period()
    assert fleet.reads(kept) and not fleet.reads(stolen)


def test_no_period_is_published_before_it_starts(fleet):
    fleet.authority.publish()
    with pytest.raises(RefusedError, match="not sealed"):
        fleet.authority.publish(fleet.period + 1)
    assert fleet.authority.publish() == []


def test_after_downtime_the_current_period_comes_first_and_none_is_skipped(fleet):
    fleet.authority.publish()
    start = fleet.period
    assert [update.period - start for update in fleet.next_period(4)] == [4, 1, 2, 3]


def test_a_clock_that_jumps_back_seals_nothing_again(fleet):
    fleet.enroll("a")
    fleet.next_period(2)
    sealed, revision = fleet.period, fleet.authority.ledger.head().revision
    assert fleet.next_period(-1) == [] and fleet.authority.ledger.head().revision == revision
    assert fleet.authority.revoke("a").effective_period == sealed + 1


def test_a_long_forward_jump_needs_the_operators_word(fleet):
    fleet.authority.publish()
    with pytest.raises(ClockError, match="--accept-jump"):
        fleet.next_period(26)
    assert not fleet.chunks(fleet.period)
    assert len(fleet.authority.publish(accept_jump=True)) == 26


def test_a_scheduled_expiry_can_be_brought_forward_but_not_put_off(fleet):
    device, start = fleet.enroll("a"), fleet.period
    fleet.authority.publish()
    periods = [fleet.authority.revoke("a", at=at).effective_period - start for at in ("+5h", "+9h", "+2h")]
    assert periods == [5, 5, 2]
    with pytest.raises(RefusedError, match="already enrolled"):
        fleet.enroll("a")
    assert [bool(fleet.next_period()) and fleet.reads(device) for _ in range(2)] == [True, False]


def test_a_reissued_name_gets_a_new_leaf_and_the_old_key_stays_dead(fleet):
    old = fleet.enroll("a", groups="g")
    fleet.authority.publish()
    new = fleet.enroll("a", reissue=True)
    fleet.next_period()
    assert new.status().leaf != old.status().leaf
    assert fleet.reads(new) and not fleet.reads(old) and not fleet.reads(new, group="g")
    fleet.authority.revoke("a")
    again = fleet.enroll("a")
    fleet.next_period()
    assert [fleet.reads(device) for device in (old, new, again)] == [False, False, True]


def test_a_group_is_one_small_ciphertext_that_a_revoked_member_cannot_read(fleet):
    first, second = fleet.enroll("a", groups=["North", "all"]), fleet.enroll("b", groups="north")
    namesake = fleet.enroll("north")
    fleet.authority.publish()
    assert [fleet.reads(device, group="north") for device in (first, second, namesake)] == [True, True, False]
    assert [fleet.reads(device, to="north") for device in (first, second, namesake)] == [False, False, True]
    assert len(fleet.sender.encrypt(b"x", group="north")) == len(fleet.sender.encrypt(b"x", to="a"))
    fleet.authority.revoke("a")
    fleet.next_period()
    assert fleet.reads(second, group="north")
    assert not fleet.reads(first, group="north") and not fleet.reads(first, group="all")


def test_refusals_name_the_cause_and_change_nothing(make_fleet):
    fleet = make_fleet(capacity=2)
    authority, key = fleet.authority, fleet.path / "new.key"
    fleet.enroll("a"), fleet.enroll("b")
    before, master = authority.ledger.head(), (authority.directory / "master.key").read_bytes()
    for call, cause in (
        (lambda: authority.enroll("A", key), '"a" is already enrolled; pass --reissue'),
        (lambda: authority.enroll("c", key), "every leaf"),
        (lambda: authority.enroll("a", key, reissue=True), "every leaf"),
        (lambda: authority.revoke(["a", "nobody"]), '"nobody" is not enrolled'),
        (lambda: Authority.create(authority.directory), "already holds an authority"),
    ):
        with pytest.raises(RefusedError, match=cause):
            call()
    assert authority.ledger.head() == before and not key.exists()
    assert (authority.directory / "master.key").read_bytes() == master


def test_a_key_that_could_not_be_written_is_not_enrolled(fleet):
    (fleet.path / "taken").write_text("mine")
    for output, options in (("taken", {}), ("no/such/dir", {}), ("new", {"wrap_to": "age1nonsense"})):
        with pytest.raises(InputError):
            fleet.authority.enroll("a", fleet.path / output, **options)
    assert not list(fleet.authority.holders()) and (fleet.path / "taken").read_text() == "mine"


def test_a_revocation_holds_while_the_bus_is_down_and_enrolment_waits(fleet, monkeypatch):
    device = fleet.enroll("a")

    async def down(*_):
        raise UnavailableError("down")

    with monkeypatch.context() as patch:
        patch.setattr(fleet.bus.bus, "read", down)
        assert not fleet.authority.revoke("a").announced
        with pytest.raises(UnavailableError):
            fleet.enroll("b")
    fleet.authority.publish()
    assert not fleet.reads(device) and len(fleet.records(fleet.topics.events)) == 1
    assert [holder.name for holder in fleet.authority.holders()] == ["a"]


def test_the_master_key_under_a_passphrase_or_an_age_key(make_fleet, age_key):
    fleet = make_fleet(lock=Lock(passphrase="correct horse"))
    directory = fleet.authority.directory

    def publish(**unlock):
        with Authority.open(directory, unlock=Unlock(**unlock), clock=fleet.clock) as authority:
            assert list(authority.holders()) == []  # Needs no master key.
            fleet.clock.now += fleet.length
            return authority.publish()

    for unlock, cause in (({}, "KEYTIDE_PASSPHRASE"), ({"passphrase": "wrong"}, "no identity or passphrase")):
        with pytest.raises(InputError, match=cause):
            publish(**unlock)
    assert publish(passphrase="correct horse")
    fleet.authority.protect(Lock(recipient=age_key[1]))
    with pytest.raises(InputError, match="KEYTIDE_MASTER_IDENTITY"):
        publish()
    assert publish(identity=age_key[0])


@pytest.mark.parametrize(("used", "revoked"), [(2**20, 1000), (100_000, 3000), (5000, 1), (50, 50)])
def test_the_plans_cover_is_close_to_a_real_one(used, revoked):
    layout = Layout(2**20, 8)
    leaves = sorted(map(layout.leaf, random.Random(0).sample(range(used), revoked)))
    assert expected_cover(used, revoked, 2**20, 8) == pytest.approx(len(list(Tree(2**20).cover(leaves))), rel=0.03)


def test_the_plans_size_is_close_to_a_real_update(make_fleet):
    fleet = make_fleet(capacity=2**20, partitions=8)
    fleet.authority.change(lambda draft: [draft.enroll(str(i), (), reissue=False) for i in range(3200)])
    fleet.authority.revoke(map(str, random.Random(0).sample(range(3200), 200)))
    planned = plan(3000, 200, 3600, scheme="sxdh", partitions=8, retention=86400)
    assert planned.update_bytes == pytest.approx(fleet.authority.publish()[0].size, rel=0.05)
    assert planned.topic_bytes == pytest.approx(24 * planned.update_bytes, rel=0.001)
