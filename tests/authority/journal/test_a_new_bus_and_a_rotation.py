"""With no bus to ask, a restore must not go on with a generation whose leaves it may not know, or with an old one."""

import shutil

import pytest

from keytide.authority import Authority
from keytide.authority.journal.backup import backup
from keytide.authority.restoring import restore
from keytide.authority.rotation.handing import Handing
from keytide.schemas.errors import RefusedError
from keytide.sender import Sender, SigningKey
from tests.harness.admin import delete_topic, roll_back


def back_up_before_the_handovers(fleet, monkeypatch, **wish):
    run = Handing.run

    def after_a_backup(self, *arguments):
        if not (fleet.path / "backup").exists():
            backup(fleet.authority, fleet.path / "backup")
        return run(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Handing, "run", after_a_backup)
        return fleet.authority.rotate(**wish)


def lose_the_bus(fleet):
    for topic in fleet.topics.every:
        delete_topic(fleet.bus_url, topic)


def restored(fleet, **options):
    restore(fleet.path / "backup", fleet.path / "restored", clock=fleet.clock, **options)
    fleet.authority.close()
    fleet.authority = Authority.open(fleet.path / "restored", clock=fleet.clock)


def test_a_backup_from_within_a_rotation_says_so_and_is_restored_with_its_bus(make_fleet, monkeypatch, caplog):
    fleet = make_fleet(ago=3)
    device = fleet.enroll("a")
    back_up_before_the_handovers(fleet, monkeypatch)
    assert "a rotation is under way" in caplog.text
    restored(fleet), fleet.authority.revoke("a"), fleet.next_period()
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    assert fleet.lineage.newest.number == 2 and not fleet.reads(device)


def test_on_a_new_bus_it_is_refused_until_the_rotation_is_given_up(make_fleet, monkeypatch):
    fleet = make_fleet(ago=4)
    revoked, live = fleet.enroll("revoked"), fleet.enroll("live")
    fleet.authority.publish()
    lost = back_up_before_the_handovers(fleet, monkeypatch).fingerprint
    assert revoked.sync().generation == live.sync().generation == 2
    lose_the_bus(fleet)
    with pytest.raises(RefusedError, match="--drop-rotation"):
        restored(fleet, new_bus=True)
    assert not (fleet.path / "restored").exists()

    restored(fleet, new_bus=True, drop_rotation=True)
    fleet.authority.revoke("revoked")
    right = fleet.authority.rotate().fingerprint
    fleet.next_period()
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    revoked.trust(right), live.trust(right)
    assert right != lost and fleet.reads(live) and not fleet.reads(revoked)
    backup(fleet.authority, fleet.path / "later"), lose_the_bus(fleet)
    assert restore(fleet.path / "later", fleet.path / "again", new_bus=True, clock=fleet.clock).generation == 2


def test_a_generation_that_began_before_its_leaves_were_dealt_cannot_be_given_up(fleet, monkeypatch, age_key):
    fleet.authority.enroll("a", fleet.path / "a.key", wrap_to=age_key[1])
    back_up_before_the_handovers(fleet, monkeypatch, stolen=True)
    lose_the_bus(fleet)
    with pytest.raises(RefusedError, match="restore --stolen"):
        restored(fleet, new_bus=True, drop_rotation=True)
    restored(fleet, stolen=True, new_bus=True)
    assert fleet.authority.rotate(stolen=True).handed_over == 1 and fleet.lineage.newest.number == 3


@pytest.mark.parametrize("witness", ["params", "old bus"])
def test_a_backup_from_before_a_theft_is_refused_where_anything_shows_the_cure(fleet, witness):
    fleet.authority.publish(), backup(fleet.authority, fleet.path / "backup")
    fleet.authority.rotate(stolen=True)
    if witness == "params":
        lose_the_bus(fleet)
    options = {"params": fleet.params} if witness == "params" else {"bus": fleet.path / "new.db"}
    with pytest.raises(RefusedError, match="shows generation 2"):
        restored(fleet, new_bus=True, **options)


def test_with_nothing_to_show_it_the_command_says_which_generation_it_goes_on_with(fleet, shell):
    fleet.authority.publish(), backup(fleet.authority, fleet.path / "backup")
    shutil.rmtree(fleet.path / "authority")
    assert "goes on with generation 1" in shell("restore", "backup", "authority", "--new-bus").err


def test_a_registry_that_was_rolled_back_behind_its_own_params_is_not_recovered_on_a_new_bus(fleet):
    fleet.enroll("a"), fleet.authority.publish()
    revision = fleet.authority.ledger.head().revision
    fleet.authority.rotate()
    roll_back(fleet.authority, revision), lose_the_bus(fleet)
    with pytest.raises(RefusedError, match=r"params\.pub shows generation 2"):
        fleet.authority.recover(new_bus=True, drop_rotation=True)
    with pytest.raises(RefusedError, match=r"params\.pub"), Authority.open(fleet.authority.directory) as authority:
        authority.publish()


def test_with_the_registry_and_the_bus_both_gone_nothing_goes_on(fleet, shell):
    fleet.enroll("a"), fleet.authority.publish(), fleet.close()
    for path in fleet.path.glob("authority/*.db*"):
        path.unlink()
    assert "restore --new-bus" in shell("recover", "--authority", "authority", "--new-bus", status=1).err
    assert "registry is empty" in shell("publish", "--authority", "authority", status=1).err


def test_a_sender_that_followed_a_root_which_was_given_up_is_warned(make_fleet, monkeypatch, caplog):
    fleet, root = make_fleet(ago=2), SigningKey.generate().public
    back_up_before_the_handovers(fleet, monkeypatch, root=root)
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    lose_the_bus(fleet), restored(fleet, new_bus=True, drop_rotation=True)
    right = fleet.authority.rotate(root=root).fingerprint
    fleet.next_period(), fleet.send(b"x", to="a")
    assert right in caplog.text
