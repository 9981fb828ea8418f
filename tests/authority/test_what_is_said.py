"""What the operator is told about a revocation is true, and nothing is revoked, dropped or revived without a word."""

import json
import shutil
import time

import pytest

from keytide.authority import Authority
from keytide.authority.journal.backup import backup
from keytide.authority.restoring import restore
from keytide.schemas.errors import BehindError, ClockError, UnavailableError
from tests.harness.admin import delete_topic, roll_back

ENROLL = ("enroll", "--authority", "authority")
LIST = (*ENROLL, "--from", "fleet.csv", "--out-dir", "keys")


@pytest.fixture
def listed(fleet, shell):
    (fleet.path / "fleet.csv").write_text("name,groups\na,north\nb,north\nc,\n")
    shell(*LIST)
    fleet.authority.revoke("b")
    return fleet


def revoked(fleet):
    return [key.name for key in fleet.authority.all_keys() if key.revoked_from is not None]


def test_the_hints_for_one_revoked_row_touch_no_other(listed, shell):
    hint = shell(*LIST, status=1).err
    assert "--skip-revoked" in hint and "--reissue-revoked" in hint and "--reissue " not in hint
    assert '1 name passed over as revoked: "b"' in shell(*LIST, "--skip-revoked").out
    assert "--force" in shell(*LIST, "--reissue-revoked", status=1).err
    assert 'revoked before, and enrolled again: "b"' in shell(*LIST, "--reissue-revoked", "--force").out
    assert revoked(listed) == ["b"] and listed.authority.ledger.head().dealt == 4


def test_a_list_says_how_many_keys_it_revokes_and_what_it_drops(listed, shell):
    (listed.path / "fleet.csv").write_text("name\na\nb\nc\n")
    assert "would revoke 2 live keys" in shell(*LIST, "--reissue", status=1).err
    said = shell(*LIST, "--reissue", "--force", "--dry-run").out
    assert "would revoke 2 live keys" in said and '2 names dropped from group "north"' in said
    assert revoked(listed) == ["b"]
    said = shell(*LIST, "--reissue", "--force", "--skip-revoked", "--keep-groups").out
    assert f"revoked 2 live keys, from period {listed.period}" in said and "dropped" not in said
    assert [(holder.groups, holder.revoked_from is None) for holder in listed.authority.holders()] == [
        (("north",), True),
        (("north",), False),
        ((), True),
    ]


def test_rows_whose_files_have_gone_to_their_devices_do_not_stop_a_longer_list(listed, shell):
    (listed.path / "keys/a.key").unlink()
    listed.enroll("by hand")
    (listed.path / "fleet.csv").write_text("name,groups\na,north\nby hand,\nnew,\n")
    assert "--skip-enrolled" in shell(*LIST, status=1).err
    said = shell(*LIST, "--skip-enrolled").out
    assert "enrolled 1 name" in said and "taken out of the directory" in said and revoked(listed) == ["b"]


def test_one_name_says_what_it_drops_and_what_it_brings_back(listed, shell):
    listed.authority.revoke("a", at="+9h")
    said = shell(*ENROLL, "a", "--reissue", "--keep-groups", "--group", "south", "-o", "1.key").out
    assert "was to expire" in said and "groups" not in said
    assert 'groups "north", "south"; to put it back' in shell(*ENROLL, "a", "--reissue", "-o", "2.key").out
    assert "had been revoked" in shell(*ENROLL, "b", "-o", "3.key").out
    shell("revoke", "--authority", "authority", "b")
    assert "no groups to keep" in shell(*ENROLL, "b", "--reissue", "--keep-groups", "-o", "4.key").out
    shell("revoke", "--authority", "authority", "c")
    assert 'revoked before: "c"' in shell("revoke", "--authority", "authority", "c", "a").err


def test_a_remote_reissue_can_keep_groups(listed, shell, age_key):
    listed.authority.add_operator("ops", shell("keygen", "-o", "ops.key").out)
    shell.start("serve", "--authority", "authority")
    remote = ("enroll", "--operator-key", "ops.key", "--params", listed.params, "--bus", listed.bus_url)
    remote += ("--wrap-to", age_key[1])
    assert "dropped" not in shell(*remote, "a", "--reissue", "--keep-groups", "-o", "a.key").out
    said = shell(*remote, "b", "-o", "b.key").out
    assert "had been revoked" in said and "dropped" in said
    assert [holder.groups for holder in listed.authority.holders()] == [("north",), (), ()]


def test_list_maps_every_leaf_that_watch_shows(listed, shell):
    listed.enroll("a", reissue=True)
    events = shell("watch", "--authority", "authority", "--once", "--json").out.splitlines()
    leaves = [json.loads(line)["leaf"] for line in events]
    names = {row["leaf"]: row["name"] for row in json.loads(shell("list", *ENROLL[1:], "--all", "--json").out)}
    assert [names[leaf] for leaf in leaves] == ["b", "a"]
    assert shell("list", *ENROLL[1:], "--leaf", leaves[1]).out.startswith("a ")
    assert "leaf 63" in shell("list", *ENROLL[1:], "--leaf", 63, status=1).err


@pytest.mark.parametrize("how", ["restore", "recover", "unasked"])
def test_on_a_new_bus_no_revocation_is_dated_to_a_period_that_is_out(make_fleet, how):
    fleet = make_fleet(ago=5)
    device = fleet.enroll("a")
    fleet.authority.publish()
    revision = backup(fleet.authority, fleet.path / "backup")
    fleet.next_period(5), device.sync()
    roll_back(fleet.authority, revision)
    for topic in fleet.topics.all:
        delete_topic(fleet.bus_url, topic)
    if how == "restore":
        fleet.close()
        shutil.rmtree(fleet.authority.directory)
        restore(fleet.path / "backup", fleet.authority.directory, new_bus=True)
    with Authority.open(fleet.authority.directory) as authority:
        if how == "recover":
            assert authority.recover(new_bus=True).sealed_through == fleet.period
        assert authority.revoke("a").effective_period == fleet.period + 1
        assert fleet.period in [update.period for update in authority.publish()]


def test_a_new_bus_takes_no_wrong_clock_on_trust(fleet):
    fleet.authority.publish()
    backup(fleet.authority, fleet.path / "backup")
    where = {"bus": fleet.path / "new.db", "new_bus": True}
    with pytest.raises(ClockError, match="behind"):
        restore(fleet.path / "backup", fleet.path / "moved", clock=lambda: 20.0, **where)
    fleet.clock.now += 30 * 3600
    restore(fleet.path / "backup", fleet.path / "moved", clock=fleet.clock, **where)
    with Authority.open(fleet.path / "moved", clock=fleet.clock) as moved:
        with pytest.raises(ClockError, match="--accept-jump"):
            moved.publish()
        assert len(moved.publish(accept_jump=True)) == 31


def test_a_stale_registry_notes_a_revocation_or_says_that_it_did_not(fleet):
    authority = fleet.authority
    fleet.enroll("a"), authority.revoke("a")
    revision = authority.ledger.head().revision
    fleet.enroll("a"), fleet.enroll("b")
    roll_back(authority, revision)
    with pytest.raises(BehindError, match="nothing was revoked"):
        authority.revoke(["a", "b"])
    with pytest.raises(BehindError, match="is noted"):
        authority.revoke("a")
    assert authority.recover().revoked_again == {"a": fleet.period}
    assert revoked(fleet) == ["a", "a"]


def test_with_the_bus_down_only_the_next_period_is_promised(fleet, monkeypatch):
    device = fleet.enroll("a")
    revision = fleet.authority.ledger.head().revision
    fleet.authority.publish()
    roll_back(fleet.authority, revision)

    async def down(*_):
        raise UnavailableError("down")

    with monkeypatch.context() as patch:
        patch.setattr(fleet.bus.bus, "read", down)
        promised = fleet.authority.revoke("a").effective_period
    assert fleet.reads(device) and promised == fleet.period + 1
    assert fleet.authority.recover().revoked_again == {"a": promised}


def test_a_key_that_was_issued_with_a_clock_ahead_can_be_revoked_remotely(fleet, shell):
    fleet.authority.add_operator("ops", shell("keygen", "-o", "ops.key").out)
    with Authority.open(fleet.authority.directory, clock=lambda: time.time() + 365 * 86400) as wrong:
        wrong.enroll("a", fleet.path / "a.key")
    remote = ("revoke", "--operator-key", "ops.key", "--params", fleet.params, "--bus", fleet.bus_url, "a")
    shell.start("serve", "--authority", "authority").expect("published")
    assert 'revoked "a"' in shell(*remote).out


def test_a_rerun_with_a_recipient_leaves_no_key_plain(listed, shell, age_key):
    again = (*LIST, "--skip-revoked", "--wrap-to", age_key[1])
    assert "is not wrapped" in shell(*again, status=1).err
    assert "2 names with a plain key file, now wrapped" in shell(*again, "--force").out
    assert b"AGE ENCRYPTED" in (listed.path / "keys/a.key").read_bytes() and revoked(listed) == ["b"]


def test_a_column_that_is_nearly_ours_is_named(fleet, shell):
    (fleet.path / "fleet.csv").write_text("name,Group(s),site\na,north,x\n")
    assert shell(*LIST).err.count("is not read") == 1


def test_force_never_replaces_the_authoritys_own_files(fleet, shell):
    for command in ("enroll a -o authority/master.key", "backup -o authority/registry.db"):
        assert "own files" in shell(*command.split(), "--authority", "authority", "--force", status=1).err


def test_names_that_were_revoked_before_are_not_counted_again(listed, shell):
    command = ("revoke", "--authority", "authority")
    assert "would revoke nothing" in shell(*command, "--dry-run", "b").out
    assert "would revoke 2 names" in shell(*command, "--dry-run", "a", "b", "c").out
    assert len(json.loads(shell(*command, "--dry-run", "--json", "a", "b").out)["holders"]) == 2
    done = shell(*command, "a", "b")
    assert 'revoked "a" from' in done.out and 'revoked before: "b"' in done.err
