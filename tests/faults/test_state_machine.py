"""The invariants hold, and the state machine finds each fault that is planted. Every run is bounded by its steps."""

import functools
import inspect
import os
import shutil
import tempfile
from contextlib import contextmanager
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import RULE_MARKER, run_state_machine_as_test

from keytide.authority import revocation_rules
from keytide.authority.enrolment.unfinished import Marker
from keytide.authority.journal.ledger import Ledger
from keytide.authority.journal.notices import Notices
from keytide.authority.registry.noticed import Noticed
from keytide.authority.rotation import cure_rules
from keytide.authority.rotation import rules as rotation_rules
from keytide.authority.rotation.rotating import Rotator
from keytide.authority.rules import Draft
from keytide.authority.updates.progress import Update
from keytide.authority.updates.publisher import Publisher
from keytide.bus.base import Unknown
from keytide.bus.rotation.feed import BusFeed
from keytide.schemas.authority.journal import Enrolled
from keytide.schemas.codec.ed25519 import is_signed
from keytide.schemas.codec.statements import Signed
from keytide.scheme.tree import Tree
from keytide.subscriber.home.home import Home
from keytide.subscriber.home.rules import Holdings
from keytide.subscriber.mail.marks import Marks
from keytide.subscriber.publishing import rules as publishing_rules
from keytide.subscriber.secrets import rules as secret_rules
from keytide.subscriber.updates.rotations import Rotations
from tests.faults.keeping import Keeping
from tests.faults.machine import YEAR
from tests.faults.world import World

MEMORY = "/dev/shm"


@pytest.fixture(autouse=True)
def _files_in_memory(monkeypatch):
    """A crash here is an exception, so no step can tell whether a write has reached a disk."""
    if os.access(MEMORY, os.W_OK) and shutil.disk_usage(MEMORY).free > 2**30:
        with tempfile.TemporaryDirectory(prefix="keytide-", dir=MEMORY) as directory:
            monkeypatch.setattr(tempfile, "tempdir", directory)
            yield
    else:
        yield


@pytest.fixture(autouse=True)
def _each_signature_checked_once(monkeypatch):
    """Every worker and device of a world asks about the same records. Only the very same bytes get a kept answer."""
    monkeypatch.setattr("keytide.schemas.codec.statements.is_signed", functools.lru_cache(4096)(is_signed))


def explore(number=0, machine=Keeping):
    chosen = settings(
        max_examples=15,
        stateful_step_count=15,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
        report_multiple_bugs=False,
    )
    run_state_machine_as_test(seed(number)(lambda: machine()), settings=chosen)


def as_plain_method(step):
    return lambda *arguments: step(*arguments)


def explore_only(*steps):
    """With a few of the steps, so that a planted fault is met early whatever the seed gives."""
    kept = {"move_the_clock_and_publish", "revoke", "send", *steps}
    rules = {name: value for name, value in inspect.getmembers(Keeping) if hasattr(value, RULE_MARKER)}
    others = {name: as_plain_method(value) for name, value in rules.items() if name not in kept}
    explore(machine=type("Narrowed", (Keeping,), others))


@pytest.mark.parametrize("number", range(3))
def test_the_invariants_hold(number):
    explore(number)


def test_it_fails_when_publishing_precedes_sealing(monkeypatch):
    publish_due, snapshot = Publisher.publish_due, Ledger.snapshot

    def hasty(self, *arguments, **options):
        if self._current() == self._ledger.head().unsealed:
            self._publish(self._current())
        return publish_due(self, *arguments, **options)

    def as_if_sealed(self, period):
        found = snapshot(self, period)
        return replace(found, seal=found.seal or self.head().revision + 1)

    monkeypatch.setattr(Publisher, "publish_due", hasty)
    monkeypatch.setattr(Ledger, "snapshot", as_if_sealed)
    # 2 breaks when the authority sees its own unsealed update on the bus, and rightly stops.
    with pytest.raises(AssertionError, match=r"invariant [123]"):
        explore_only("publish_the_next_period_in_a_race")


def test_it_fails_when_an_all_revoked_tree_gets_the_root(monkeypatch):
    cover = Tree.cover
    monkeypatch.setattr(
        Tree,
        "cover",
        lambda self, revoked, within=None: cover(self, () if len(revoked) == self.capacity else revoked, within),
    )
    with pytest.raises(AssertionError, match=r"invariant [15]"):
        explore_only("revoke_everyone")


def test_it_fails_when_a_signature_goes_unchecked(monkeypatch):
    monkeypatch.setattr(Signed, "check_signature", lambda *_: None)
    with pytest.raises(AssertionError, match=r"invariant [25]"):
        explore_only("replay_and_forge_records")


def test_it_fails_when_a_reissue_hands_back_a_key_that_has_left(monkeypatch):
    monkeypatch.setattr(Marker, "wrote", lambda *_: False)
    with pytest.raises(AssertionError, match=r"invariant [14]"):
        explore_only("reissue_a_list_twice_with_a_crash")


def test_it_fails_when_a_new_bus_seals_nothing(monkeypatch):
    seal = Draft.seal
    monkeypatch.setattr(Draft, "seal", lambda self, jump: None if self.actor == "recovery" else seal(self, jump))
    with pytest.raises(AssertionError, match=r"invariant [13]"):
        explore_only("lose_everything_and_restore_on_a_new_bus")


def test_it_fails_when_a_stale_registry_drops_a_revocation(monkeypatch):
    monkeypatch.setattr(Draft, "record", lambda *_: None)
    with pytest.raises(AssertionError, match=r"invariant [14]"):
        explore_only("revoke_on_a_stale_registry_and_recover")


def test_it_fails_when_only_the_newest_key_is_followed(monkeypatch):
    monkeypatch.setattr(Holdings, "followed", property(lambda self: (self.current.slot,)))
    with pytest.raises(AssertionError, match="invariant 5"):
        explore_only("change_groups_while_the_device_is_away")


def test_it_fails_when_a_revoked_home_waits_for_no_mail(monkeypatch):
    monkeypatch.setattr("keytide.subscriber.mail.receiver.more_mail_can_come", lambda *_: False)
    with pytest.raises(AssertionError, match="invariant 5"):
        explore_only("expire_while_the_workers_are_down")


def test_it_fails_when_one_workers_share_counts_as_the_whole(monkeypatch):
    publish_share = Publisher._publish_share

    def hasty(self, period, *arguments, **options):
        return publish_share(self, period, *arguments, **options) or Update(period, 0, 0, 0)

    monkeypatch.setattr(Publisher, "_publish_share", hasty)
    with pytest.raises(AssertionError, match=r"invariant [25]"):
        explore_only("share_the_publishing")


def test_it_holds_through_a_theft_and_an_erasure(monkeypatch):
    ends, settle = [], World.settle
    monkeypatch.setattr(World, "settle", lambda self: ends.append(self.fleet.lineage.generations[0]) or settle(self))
    explore_only("rotate_after_a_theft", "retire_the_first_generation")
    assert any(first.stolen and first.erased for first in ends)


def test_it_holds_through_rotations():
    explore_only(
        "rotate", "rotate_after_a_theft", "revoke_during_a_rotation", "retire_the_first_generation", "enrol", "follow"
    )


def test_it_fails_when_a_revocation_leaves_out_the_new_generation(monkeypatch):
    holder = Draft.holder

    def in_its_first_generation(self, name):
        found = holder(self, name)
        return found and replace(found, all_slots=found.all_slots[:1])

    monkeypatch.setattr(Draft, "holder", in_its_first_generation)
    with pytest.raises(AssertionError, match=r"invariant [15]"):
        explore_only("revoke_during_a_rotation")


def test_it_fails_when_a_holder_is_not_handed_over(monkeypatch):
    is_owed = rotation_rules.is_owed
    monkeypatch.setattr(rotation_rules, "is_owed", lambda draft, holder: holder.name != "a" and is_owed(draft, holder))
    with pytest.raises(AssertionError, match=r"invariant [25]"):
        explore_only("rotate")


def test_it_fails_when_the_cut_over_does_not_wait_for_the_handovers(monkeypatch):
    finish = Rotator._finish

    def link_first(self, progress):
        self._bus_copy.change("test", lambda draft: self._link(draft, stolen=False))
        finish(self, progress)

    monkeypatch.setattr(Rotator, "_finish", link_first)
    with pytest.raises(AssertionError, match=r"invariant [25]"):
        explore_only("revoke_while_a_rotation_is_overdue")


THEFTS = ("be_robbed_and_cure_it", "follow", "enrol", "lose_the_registry_and_restore")
HARD_TIMES = (
    "restore_a_backup_from_within_a_rotation_on_a_new_bus",
    "send_and_receive_with_no_right_to_the_links",
    "damage_a_home",
    "rotate_retire_and_enrol_in_one_period",
    "expire_while_the_workers_are_down",
)


@pytest.mark.parametrize("steps", [THEFTS, HARD_TIMES], ids=["thefts", "hard times"])
def test_it_holds_through(steps):
    explore_only(*steps)


def test_it_fails_when_a_restore_goes_on_with_a_rotation(monkeypatch):
    for module in ("restoring", "recovery.new_bus"):
        monkeypatch.setattr(f"keytide.authority.{module}.check_dealt", lambda *_, **__: False)
    with pytest.raises(AssertionError, match=r"invariant [1456]"):
        explore_only("restore_a_backup_from_within_a_rotation_on_a_new_bus")


def test_it_fails_when_denied_links_count_as_none(monkeypatch):
    records = BusFeed.records

    async def never_unknown(self):
        answer = await records(self)
        return [] if isinstance(answer, Unknown) else answer

    monkeypatch.setattr(BusFeed, "records", never_unknown)
    monkeypatch.setattr(Rotations, "note", lambda *_: None)
    with pytest.raises(AssertionError, match="invariant 5"):
        explore_only("rotate", "send_and_receive_with_no_right_to_the_links")


def test_it_fails_when_stored_updates_go_unchecked(monkeypatch):
    monkeypatch.setattr(Home, "discard", lambda *_: None)
    with pytest.raises(AssertionError, match=r"invariant [25]"):
        explore_only("damage_a_home")


def test_it_fails_when_the_cure_believes_the_thief(monkeypatch):
    shut_out = cure_rules.shut_out_newcomers

    def all_but_the_keys(draft, later):
        shut_out(draft, [entry for entry in later if not isinstance(entry, Enrolled)])

    monkeypatch.setattr(cure_rules, "shut_out_newcomers", all_but_the_keys)
    with pytest.raises(AssertionError, match="invariant 7"):
        explore_only("be_robbed_and_cure_it")


def test_it_fails_when_a_new_key_skips_a_retired_generation(monkeypatch):
    def not_retired(self, _):
        return [each.parameters for each in self.generations.lineage.generations if each.retired_from is None]

    monkeypatch.setattr(Draft, "_with_room_for", not_retired)
    with pytest.raises(AssertionError, match="invariant 5"):
        explore_only("rotate_retire_and_enrol_in_one_period")


def test_it_fails_when_no_farewell_is_written(monkeypatch):
    monkeypatch.setattr(rotation_rules, "is_left_behind", lambda *_: False)
    with pytest.raises(AssertionError, match="invariant 6"):
        explore_only("rotate_retire_and_enrol_in_one_period")


@contextmanager
def walking(**start):
    """Steps that are chosen by hand. Where a world is dear to settle, few of them reach more than many by chance."""
    machine = Keeping()
    machine.start(**({"capacity": 16, "length": 3600, "run": True, "wrapped": True} | start))
    try:
        yield machine
        machine.world.check_the_bus()
    finally:
        machine.teardown()


def test_proofs_and_gates_hold_through_rotations():
    with walking(wrapped=False, run=False, length=7 * 86400) as steps:
        steps.revoke({"b"}, None, None), steps.revoke({"d"}, None, None)  # Before there is a gate, or an update.
        steps.send("north", 0), steps.send("a", 2 * YEAR), steps.send("a", -50 * YEAR)
        steps.revoke_and_try_the_gate("a", 1, 9)
        steps.rotate(None, 2, (3, "crash"))
        steps.revoke_and_try_the_gate("a", None, 1)  # An expiry, and then a revocation in the old generation.
        steps.enrol("a", ("north",), True, None)
        steps.move_the_clock_and_publish(3, None)
        steps.send_by_name_and_date_it_back(0, "a")
        steps.rotate(2, 0, (4, "a"))


def test_proofs_and_gates_hold_through_a_theft():
    with walking() as steps:
        steps.enrol_a_gate(None), steps.move_the_clock_and_publish(3, None)
        steps.revoke({"b"}, 2, None), steps.send("b", 0), steps.rotate_after_a_theft((6, "crash"))
        steps.revoke_and_try_the_gate("b", None, 2)  # While every proof is void.
        steps.move_the_clock_and_publish(1, None)
        steps.send_by_name_and_date_it_back(0, "a")
        steps.revoke_and_try_the_gate("a", None, 3)
        steps.move_the_clock_and_publish(-2, None)
        steps.enrol("b", (), True, (1, "crash"))


def test_proofs_and_gates_hold_through_a_stale_registry():
    with walking() as steps:
        steps.revoke_and_try_the_gate("a", None, 0)
        steps.enrol_or_reissue_a_device("a", "phone", None)
        steps.revoke_on_a_stale_registry_and_recover("a", False)
        steps.revoke_and_try_the_gate("b", 1, 4)
        steps.revoke_on_a_stale_registry_and_recover("b", True), steps.rotate_after_a_theft((1, "backup"))
        steps.revoke_and_try_the_gate("b", None, 9)


def test_it_fails_when_a_notice_is_lost_in_a_crash(monkeypatch):
    place = Notices._place

    def as_far_as_the_events(self):
        """As if it went by their mark, and began with the process."""
        if self._reached is None:
            head = self._ledger.head()
            self._stored = self._ledger.read_mark(Noticed)
            return self._walk(self._beginning(), head).mark(head.revision, head.digest)
        return place(self)

    monkeypatch.setattr(Notices, "_place", as_far_as_the_events)
    with pytest.raises(AssertionError, match="invariant 10: a revoked key passes"):
        explore_only("revoke_and_try_the_gate")


def test_it_fails_when_a_receivers_mark_stands_still(monkeypatch):
    monkeypatch.setattr(Marks, "raise_to", lambda *_: None)
    with pytest.raises(AssertionError, match="invariant 8: dated back"):
        explore_only("send_by_name_and_date_it_back")


def test_tickets_and_devices_hold_through_rotations_and_losses():
    with walking() as steps:
        steps.make_a_ticket("a", ("north",), 2, None), steps.join(0, None, "phone", (1, "crash"))
        steps.send("a", 0), steps.revoke_a_device("a", "", None, (0, "b"))
        steps.rotate(None, 2, (3, "crash"))
        steps.join(0, None, "laptop", (0, "a"))  # The name is revoked just before the commit.
        steps.make_a_ticket("*", (), 2, None), steps.join(0, "a", "laptop", None), steps.join(0, "c", "", None)
        steps.lose_the_registry_and_restore(0), steps.rotate_after_a_theft(None)
        steps.move_the_clock_and_publish(3, None), steps.join(0, "d", "", None), steps.send("c", 0)
        steps.cancel_on_a_stale_registry_and_recover("*")


def test_it_fails_when_a_use_is_not_counted(monkeypatch):
    monkeypatch.setattr(Draft, "_count_the_use", lambda *_: None)
    with pytest.raises(AssertionError, match="invariant 11: too many uses"):
        explore_only("join_once_more_than_a_ticket_allows")


def test_it_fails_when_a_revocation_takes_only_the_first_device(monkeypatch):
    keys_of = revocation_rules.keys_of
    monkeypatch.setattr(revocation_rules, "keys_of", lambda *arguments: keys_of(*arguments)[:1])
    with pytest.raises(AssertionError, match=r"invariant [14]"), walking() as steps:
        steps.enrol_or_reissue_a_device("a", "phone", None), steps.revoke({"a"}, None, None)


def test_secrets_hold_through_rotations_and_a_lost_bus():
    with walking(wrapped=False) as steps:
        steps.enrol("c", ("north",), False, None)  # It sleeps through all of this.
        steps.set_a_secret("north", True, None), steps.set_a_secret("b", False, "after the post")
        steps.publish_again_and_fetch(0, "bundle"), steps.rotate(None, 0, (3, "crash"))
        steps.revoke_and_change_the_secret("north", False, -2), steps.move_the_clock_and_publish(3, None)
        steps.offer_an_old_secret_and_false_ones(1, 0, "site"), steps.retire_the_first_generation(False, None)
        steps.set_a_secret("b", False, "before the post"), steps.lose_everything_and_restore_on_a_new_bus(1, "a")
        steps.enrol("d", ("north",), False, None)


def test_secrets_hold_through_a_theft_and_a_new_publisher():
    with walking() as steps:
        steps.set_a_secret("north", True, None), steps.publish_again_and_fetch(0, "relay")
        steps.set_a_secret("north", False, None), steps.be_robbed_and_cure_it(False, False, None)
        steps.revoke({"controller"}, None, None), steps.move_the_clock_and_publish(2, None)
        steps.revoke_and_change_the_secret("b", True, 1)


def test_it_fails_when_a_value_is_for_the_current_period(monkeypatch):
    monkeypatch.setattr(publishing_rules, "next_period", lambda schedule, clock, newest: newest)
    with pytest.raises(AssertionError, match="invariant 13"), walking(wrapped=False) as steps:
        steps.revoke_and_change_the_secret("north", False, 0)


def test_it_fails_when_a_lost_secret_is_not_published_again(monkeypatch):
    async def none(*_):
        return set()

    monkeypatch.setattr("keytide.subscriber.publishing.duties.Duties._absent_among", none)
    monkeypatch.setattr(publishing_rules, "is_due", lambda *_: False)
    with pytest.raises(AssertionError, match="invariant 14"), walking(wrapped=False) as steps:
        steps.set_a_secret("north", True, None), steps.lose_everything_and_restore_on_a_new_bus(0, "b")


def test_it_fails_when_a_device_takes_any_true_record(monkeypatch):
    monkeypatch.setattr(secret_rules, "is_news", lambda *_: True)
    monkeypatch.setattr(
        secret_rules, "newer_values", lambda record, held: [v for v in record.values if v.version != held]
    )
    with pytest.raises(AssertionError, match="invariant 15: it went back"), walking(wrapped=False) as steps:
        steps.set_a_secret("north", True, None), steps.publish_again_and_fetch(0, "bus")
        steps.set_a_secret("north", True, None), steps.offer_an_old_secret_and_false_ones(0, 0, "bus")
