"""`rotate --stolen` after a thief has had the authority's directory and the bus."""

import json
import shutil
from contextlib import closing

import pytest

from keytide.authority import Authority, watch
from keytide.authority.journal.backup import backup
from keytide.authority.restoring import restore
from keytide.schemas.authority.commands import encrypt_to_authority
from keytide.schemas.authority.journal import Entries, JournalPage, Linked, Revoked
from keytide.schemas.errors import BehindError, InputError, NoKeyError, RefusedError, RevokedError
from keytide.schemas.rotation.links import Retirement
from keytide.sender import Sender, SigningKey
from keytide.subscriber import Subscriber
from tests.harness.admin import delete_topic, roll_back
from tests.harness.fleet import collect, inbox, sync_by
from tests.harness.processes import http_get, wait_for
from tests.harness.thief import Thief

AUTHORITY = ("--authority", "authority")
WEEK = 7 * 4
"""In periods of six hours."""


class Scene:
    """A fleet whose devices all have a `wrap_to` key. The thief's have the same, which changes nothing."""

    def __init__(self, fleet, age_key):
        self.fleet, self.authority, (self.identity, self.recipient) = fleet, fleet.authority, age_key
        self.devices = {}
        for name in ("pump", "lost"):
            self.enroll(self.authority, name)
        self.authority.publish()
        self.revision = self.authority.ledger.head().revision

    def enroll(self, authority, name):
        key = self.fleet.path / f"{name}.key"
        authority.enroll(name, key, groups="wifi", wrap_to=self.recipient)
        self.devices[name] = Subscriber.create(self.fleet.path / name, key, identity=self.identity)
        self.fleet.opened.append(self.devices[name])

    def reopen(self, directory=None):
        """As a new command would."""
        self.authority.close()
        directory = directory or self.authority.directory
        self.authority = self.fleet.authority = Authority.open(directory, clock=self.fleet.clock)

    def readers(self):
        """Who opens a secret for the group in the next period, once each has been given the right fingerprint."""
        fleet, found = self.fleet, set()
        fleet.next_period()
        secret = Sender(fleet.lineage, clock=fleet.clock).encrypt(b"secret", group="wifi", show_period=True)
        for name, device in self.devices.items():
            for fingerprint in fleet.lineage.trusted:
                device.trust(fingerprint.hex())
            device.sync()
            try:
                found |= {name} if device.decrypt(secret) == b"secret" else set()
            except NoKeyError:
                continue
        return found


@pytest.fixture
def make_scene(make_fleet, age_key):
    def make(**settings):
        return Scene(
            make_fleet(**({"ago": WEEK + 8, "period_length": 6 * 3600, "retention": "900d"} | settings)), age_key
        )

    return make


def a_weeks_work(scene, thief, **rotation):
    scene.enroll(thief.authority, "intruder")
    thief.add_an_operator()
    thief.authority.revoke("lost")
    thief.wait(WEEK)
    thief.rotate_retire_and_erase(**rotation)
    scene.enroll(thief.authority, "latecomer")
    thief.publish_ahead(1000)


@pytest.mark.parametrize("way", ["bus", "relay", "site", "bundle"])
def test_after_a_week_with_a_copy_of_the_directory_only_the_trusted_read(make_scene, way):
    scene = make_scene()
    fleet, pump = scene.fleet, scene.devices["pump"]
    with closing(Thief(fleet)) as thief:
        a_weeks_work(scene, thief)
    assert pump.sync().generation == 2  # With no root, nothing can tell.
    with pytest.raises(BehindError, match="rotate --authority DIR --stolen"):
        scene.authority.publish(accept_jump=True)

    done = scene.authority.rotate(stolen=True)
    assert (done.first_period, done.handed_over, done.cure.trusted_revision) == (fleet.period + 1, 1, scene.revision)
    assert "intruder" in done.cure.shut_out and done.cure.dropped_operators == ["back door"]
    assert len(done.cure.passed_over) == 1 and done.cure.unreadable_pages and not scene.authority.operators()
    with pytest.raises(InputError, match="enrol the name again"):
        scene.devices.pop("latecomer").trust(done.fingerprint)
    assert scene.readers() == {"pump"} and "must be sent again" in pump.status().missed_mail
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    fleet.next_period()
    assert sync_by(way, fleet, pump).newest_period == fleet.period
    fleet.send(b"after the cure", to="pump")
    assert [message.plaintext for message in inbox(pump)] == [b"after the cure"]


@pytest.mark.parametrize("trusted_by", ["revision", "time"])
def test_after_a_week_in_the_directory_itself_only_the_trusted_read(make_scene, trusted_by, registry_url):
    scene = make_scene(registry=registry_url)
    fleet, before = scene.fleet, scene.fleet.clock.now + 1
    fleet.clock.now += 60
    with closing(Thief(fleet, in_place=True)) as thief:
        a_weeks_work(scene, thief, capacity=8, at="+1s")
    scene.reopen()
    done = scene.authority.rotate(stolen=True, trusted=scene.revision if trusted_by == "revision" else before)
    assert (done.generation, done.first_period) == (3, fleet.period + 1)
    assert done.cure.shut_out == ["intruder", "latecomer"] and not scene.authority.operators()
    assert fleet.lineage.newest.parameters.capacity == fleet.parameters.capacity
    assert scene.readers() == {"pump"}
    assert scene.authority.revoke("pump").effective_period == fleet.period + 1
    assert scene.readers() == set()


def test_a_thief_who_pins_a_root_of_their_own_is_passed_over(make_scene):
    scene = make_scene()
    with closing(Thief(scene.fleet, in_place=True)) as thief:
        thief.authority.rotate(root=SigningKey.generate().public)
        thief.wait(1)
    scene.reopen(), scene.devices["pump"].sync()
    done = scene.authority.rotate(stolen=True, trusted=scene.revision)
    assert done.generation == 2 and len(done.cure.passed_over) == 1
    assert done.fingerprint in scene.devices["pump"].sync().rotation_fault
    assert scene.readers() == {"pump", "lost"}


def test_where_the_thief_has_left_nothing_usable_a_backup_is_cured(make_scene):
    scene = make_scene()
    fleet = scene.fleet
    backup(scene.authority, fleet.path / "backup")
    scene.enroll(scene.authority, "newer")
    honest = scene.authority.ledger.head().revision
    with closing(Thief(fleet, in_place=True)) as thief:
        a_weeks_work(scene, thief, root=SigningKey.generate().public)
    scene.reopen()
    with pytest.raises(RefusedError, match="restore --stolen"):
        scene.authority.rotate(stolen=True, trusted=honest)
    with pytest.raises(BehindError, match="restore --stolen"):
        restore(fleet.path / "backup", fleet.path / "clean", clock=fleet.clock)

    restore(fleet.path / "backup", fleet.path / "clean", stolen=True, clock=fleet.clock)
    scene.reopen(fleet.path / "clean")
    for command in (scene.authority.publish, scene.authority.recover, scene.authority.rotate):
        with pytest.raises(BehindError, match="rotate --stolen"):
            command()
    assert scene.authority.preview_cure().shut_out[:2] == ["newer", "intruder"]
    with pytest.raises(RefusedError, match="give --trusted"):
        scene.authority.rotate(stolen=True)
    scene.authority.rotate(stolen=True, trusted=honest)
    del scene.devices["latecomer"]
    assert scene.readers() == {"pump", "newer"}


def test_what_a_recovery_took_from_the_thief_is_not_trusted(make_scene):
    scene = make_scene()
    with closing(Thief(scene.fleet)) as thief:
        scene.enroll(thief.authority, "intruder")
    scene.authority.recover()
    assert scene.authority.rotate(stolen=True).cure.shut_out == ["intruder"]
    assert scene.readers() == {"pump", "lost"}
    with pytest.raises(RevokedError):
        collect(scene.devices["intruder"].receive(once=True))


def test_a_seal_far_ahead_does_not_put_off_the_cure_or_a_revocation(make_scene):
    scene = make_scene()
    with closing(Thief(scene.fleet, in_place=True)) as thief:
        thief.publish_ahead(1000)
    assert scene.authority.revoke("lost").effective_period > scene.fleet.period + 1000
    assert scene.authority.rotate(stolen=True).first_period == scene.fleet.period + 1
    assert scene.readers() == {"pump"}


def test_with_a_root_the_thief_stops_no_reader_and_destroys_no_key(make_scene):
    root = SigningKey.generate()
    scene = make_scene(root=root.public)
    fleet, pump = scene.fleet, scene.devices["pump"]
    archive = fleet.sender.encrypt(b"archive", to="pump")
    scene.authority.rotate(root_key=root), fleet.next_period()
    pump.forget_erased(), pump.sync()
    with closing(Thief(fleet)) as thief:
        scene.authority.rotate(stolen=True, root_key=root)
        master = thief.authority.master
    erasure = Retirement(master.parameters.fingerprint, 1, fleet.period, True).signed(master.signer)
    fleet.bus.append(fleet.topics.links, [(0, erasure.encode())])
    fleet.next_period()
    assert not inbox(pump) and pump.sync().generation == 3 and pump.decrypt(archive) == b"archive"


def test_nonsense_that_the_thief_has_signed_does_not_stop_the_cure(make_scene, shell):
    scene = make_scene(ago=0)
    fleet, master = scene.fleet, scene.authority.master
    for entries in ([b"junk"], [Linked(0, "", b"junk").encode()], [Revoked(0, "\x1b[2J", "pump", 0, 2**62).encode()]):
        encrypted = encrypt_to_authority(master.parameters, JournalPage.KIND, Entries(tuple(entries)).encode())
        page = JournalPage(master.parameters.fingerprint, 900, 900, bytes(32), encrypted).signed(master.signer)
        fleet.bus.append(fleet.topics.journal, [(0, page.encode())])
    delete_topic(fleet.bus_url, fleet.topics.events)
    said = shell("rotate", *AUTHORITY, "--stolen").out
    assert "2 holders handed over" in said and "damaged entry" in said and "\x1b" not in said


def test_the_thiefs_pages_count_for_nothing_afterwards(make_scene):
    scene = make_scene()
    fleet = scene.fleet
    backup(scene.authority, fleet.path / "before")
    with closing(Thief(fleet)) as thief:
        scene.enroll(thief.authority, "intruder"), thief.wait(3)
        scene.authority.rotate(stolen=True), fleet.next_period()
    journal = list(scene.authority.audit())
    backup(scene.authority, fleet.path / "after")
    with pytest.raises(BehindError, match="before the rotation"):
        restore(fleet.path / "before", fleet.path / "stale", clock=fleet.clock)
    for revision in (0, scene.revision):
        roll_back(scene.authority, revision)
        with pytest.raises(BehindError):
            scene.authority.publish()
        scene.authority.recover()
        assert list(scene.authority.audit()) == journal
    restore(fleet.path / "after", fleet.path / "restored", clock=fleet.clock)
    scene.reopen(fleet.path / "restored")
    assert list(scene.authority.audit()) == journal and scene.readers() == {"pump", "lost"}


def test_gateways_hear_of_the_cures_revocations(make_scene):
    scene = make_scene()
    scene.enroll(scene.authority, "intruder")
    start = scene.authority.rotate(stolen=True, trusted=scene.revision).first_period
    (event,) = collect(watch(scene.fleet.params, scene.fleet.bus_url, follow=False))
    assert (event.leaf, event.effective_period) == (scene.devices["intruder"].status().leaf, start)


def test_the_same_command_carries_on_and_a_different_one_starts_afresh(make_scene):
    scene = make_scene()
    first, again = (scene.authority.rotate(stolen=True, trusted=scene.revision) for _ in range(2))
    assert again.was_begun and again.fingerprint == first.fingerprint
    assert scene.authority.rotate(stolen=True, trusted=1).cure.shut_out == ["lost"]
    assert scene.readers() == {"pump"}


@pytest.mark.parametrize(
    ("trusted", "words"), [(99, "no revision 99"), ("+1d", "in the future"), ("soon", "not a time")]
)
def test_a_trusted_moment_that_cannot_be_is_refused(make_scene, trusted, words):
    scene = make_scene()
    with pytest.raises(InputError, match=words):
        scene.authority.rotate(stolen=True, trusted=trusted)
    assert scene.authority.ledger.head().revision == scene.revision


def test_with_no_trusted_revision_it_shows_what_it_takes_on_trust(make_scene, shell):
    scene = make_scene(ago=0)
    scene.enroll(scene.authority, "intruder")
    preview = shell("rotate", *AUTHORITY, "--stolen", "--dry-run")
    assert "intruder" in preview.err and "--trusted REVISION" in preview.err and not scene.fleet.lineage.links
    shown = json.loads(shell("rotate", *AUTHORITY, "--stolen", "--dry-run", "--trusted", scene.revision, "--json").out)
    assert [gain["name"] for gain in shown["gains"]] == shown["shut_out"] == ["intruder"]


def test_the_runbook_from_the_command_line_with_a_relay(make_scene, shell, bus_url):
    scene = make_scene(ago=WEEK + 3, bus=bus_url)
    fleet = scene.fleet
    for copy in ("sender.pub", "relay.pub"):
        shutil.copy(fleet.params, fleet.path / copy)
    with closing(Thief(fleet)) as thief:
        a_weeks_work(scene, thief)
    shell("subscribe", "--home", "pump", "--once", status=None)

    assert "intruder" in shell("rotate", *AUTHORITY, "--stolen", "--dry-run").out
    cured = shell("rotate", *AUTHORITY, "--stolen", "--trusted", scene.revision, "--json")
    fingerprint, start = (json.loads(cured.out)[key] for key in ("fingerprint", "first_period"))
    assert "--trust" in cured.err and "relay" in cured.err
    shell("publish", *AUTHORITY)
    for output in (("-o", "bundle"), ("--site", "www")):
        assert "alarm" in shell("export", "--params", "relay.pub", "--bus", bus_url, *output, status=1).err
    for copy in ("sender.pub", "relay.pub"):
        shutil.copy(fleet.params, fleet.path / copy)
    relay = shell.start("relay", "--params", "relay.pub", "--bus", bus_url, "--listen", 0, "--accept-messages")
    wait_for(lambda: http_get(relay.url + "/readyz")[0] == 200)
    shell("send", "--params", "sender.pub", "--bus", relay.url, "--to-group", "wifi", input=b"changed")
    fleet.clock.now = start * fleet.length
    scene.authority.publish()
    wait_for(lambda: str(start).encode() in http_get(relay.url + "/head.json")[2])

    def gets_it(name):
        shell("subscribe", "--home", name, "--bus", relay.url, "--trust", fingerprint, "--once", status=None)
        return "changed" in shell("receive", "--home", name, "--once", status=None).out

    assert [name for name in scene.devices if gets_it(name)] == ["pump"]


def restore_for_the_cure(scene, **options):
    restore(scene.fleet.path / "backup", scene.fleet.path / "clean", stolen=True, clock=scene.fleet.clock, **options)
    scene.reopen(scene.fleet.path / "clean")


@pytest.mark.parametrize("journal_is_lost", [False, True])
def test_a_revocation_after_the_backup_keeps_its_period(make_scene, journal_is_lost):
    scene = make_scene()
    fleet = scene.fleet
    backup(scene.authority, fleet.path / "backup")
    start = scene.authority.revoke("lost").effective_period
    fleet.next_period(), fleet.send(b"not for the lost", group="wifi"), fleet.next_period(2)
    if journal_is_lost:
        delete_topic(fleet.bus_url, fleet.topics.journal)
        with pytest.raises(RefusedError, match="--new-bus"):
            restore_for_the_cure(scene)
    restore_for_the_cure(scene, new_bus=journal_is_lost)
    cure = scene.authority.rotate(stolen=True).cure
    assert cure.is_from_a_backup and [gain.entry.name for gain in cure.gains if isinstance(gain.entry, Revoked)] == [
        "lost"
    ]
    assert {holder.name: holder.revoked_from for holder in scene.authority.holders()} == {"lost": start, "pump": None}
    assert scene.readers() == {"pump"} and not inbox(scene.devices["lost"])


def test_a_trusted_time_takes_in_what_only_the_bus_has_from_before_it(make_scene):
    scene = make_scene()
    fleet = scene.fleet
    backup(scene.authority, fleet.path / "backup")
    scene.enroll(scene.authority, "newer"), fleet.next_period(2), scene.enroll(scene.authority, "intruder")
    restore_for_the_cure(scene)
    cure = scene.authority.rotate(stolen=True, trusted="-1h").cure
    assert [gain.entry.name for gain in cure.recent if gain.only_on_the_bus] == ["newer"]
    assert scene.readers() == {"pump", "lost", "newer"}


def test_a_registry_that_was_only_lost_is_trusted_after_its_recovery(make_scene):
    scene = make_scene()
    roll_back(scene.authority, 0), scene.authority.recover()
    assert scene.authority.rotate(stolen=True).handed_over == 2


def test_the_cure_does_not_guess_that_a_root_is_the_thiefs(make_scene):
    scene, root = make_scene(), SigningKey.generate()
    with closing(Thief(scene.fleet, in_place=True)) as thief:
        thief.publish_ahead(1000)
    scene.authority.rotate(root=root.public)
    with pytest.raises(RefusedError, match="--root-key"):
        scene.authority.rotate(stolen=True)
    assert scene.authority.rotate(stolen=True, root_key=root).root_signed and scene.readers() == {"pump", "lost"}


def test_a_key_that_only_an_event_tells_of_gets_no_later_period(make_scene):
    scene = make_scene()
    fleet = scene.fleet
    backup(scene.authority, fleet.path / "backup")
    scene.enroll(scene.authority, "brief"), scene.authority.revoke("brief")
    fleet.next_period(2), fleet.send(b"not for it", group="wifi"), delete_topic(fleet.bus_url, fleet.topics.journal)
    restore_for_the_cure(scene, new_bus=True)
    scene.authority.rotate(stolen=True), scene.authority.publish()
    assert scene.readers() == {"pump", "lost"} and not inbox(scene.devices["brief"])
