"""Retiring, erasing, the root, and a stolen master key, by the commands."""

import base64
import json
import shutil

import pytest

from keytide.authority import Authority
from keytide.authority.keys.locking import Unlock
from keytide.schemas.errors import InputError, NoKeyError, RefusedError
from keytide.schemas.handover import Handover
from keytide.schemas.rotation.links import Link
from keytide.scheme.derive import handover_key
from keytide.sender import Sender
from keytide.subscriber import Subscriber
from tests.harness.relays import start_relay

AUTHORITY = ("--authority", "authority")


def everything_in(*directories):
    """All bytes, with armoured text decoded."""
    found = b""
    for path in (path for directory in directories for path in directory.rglob("*") if path.is_file()):
        found += (data := path.read_bytes())
        if data.startswith(b"-----BEGIN"):
            found += b"".join(base64.b64decode(block) for block in data.split(b"-----")[2::4])
    return found


def test_a_retired_generation_gets_no_updates_and_still_serves_a_late_sender(make_fleet, shell):
    fleet = make_fleet(ago=3)
    live, lost = fleet.enroll("a"), fleet.enroll("b")
    shutil.copy(fleet.params, fleet.path / "old.pub")
    assert "rotate" in shell("retire", *AUTHORITY, 1, status=1).err
    fleet.authority.publish(), fleet.authority.rotate(), fleet.next_period()
    fleet.authority.retire(1)  # By the fleet's clock. The command would seal up to the real one.
    assert "cannot know" in shell("retire", *AUTHORITY, 1).err
    fleet.authority.revoke("b"), fleet.next_period(2)
    assert fleet.parameters.fingerprint not in {chunk.fingerprint for chunk in fleet.chunks(fleet.period)}
    assert not fleet.reads(live)
    for show_period, period in ((True, fleet.period), (False, "N")):
        with pytest.raises(NoKeyError, match=f"generation 1 is retired.*`keytide publish --period {period}`"):
            live.decrypt(fleet.sender.encrypt(b"late", to="a", show_period=show_period))
    shell("send", "--params", "old.pub", "--bus", fleet.bus_url, "--to", "a", input=b"followed")
    assert "followed" in shell("receive", "--home", live.home.path, "--once").out
    shell("publish", *AUTHORITY, "--period", fleet.period)
    assert (fleet.reads(live), fleet.reads(lost)) == (True, False)
    assert "generation 2" in shell("refresh", "--params", "old.pub", "--bus", fleet.bus_url).out
    assert (fleet.path / "old.pub").read_bytes() == fleet.params.read_bytes()


@pytest.mark.parametrize("through_a_relay", [False, True])
def test_after_erasing_nothing_in_the_directory_or_the_home_opens_the_old_generation(
    make_fleet, shell, through_a_relay
):
    fleet = make_fleet(ago=3)
    device, keeper = fleet.enroll("a"), fleet.enroll("b")
    fleet.authority.publish(), device.sync()
    past, to_keeper = (fleet.sender.encrypt(b"past", to=name) for name in "ab")
    seed, old_key = Unlock().load((fleet.path / "authority/master.key").read_bytes())[0].seed, device.home.current
    places = (fleet.authority.directory, device.home.path)
    assert seed in everything_in(*places) and old_key.leaf_vector in everything_in(*places)
    fleet.authority.rotate()
    with pytest.raises(RefusedError, match="nothing has changed"):
        fleet.authority.retire(1, erase=True)
    device.sync(), fleet.next_period(), fleet.authority.retire(1), fleet.next_period(2)
    shell("retire", *AUTHORITY, 1, "--erase"), shell("retire", *AUTHORITY, 1, "--erase")
    if through_a_relay:
        device.use_bus(url := start_relay(shell, fleet).url)
        assert (
            "is erased"
            in shell("subscribe", "--home", "asleep", "--key", "1.key", "--bus", url, "--once", status=1).err
        )
    shell("subscribe", "--home", device.home.path, "--forget-erased", "--once")
    left = everything_in(*places)
    assert seed not in left and not any(
        old_key.paths[0][i : i + 96] in left for i in range(0, len(old_key.paths[0]), 96)
    )
    with pytest.raises(NoKeyError):
        Subscriber.open(device.home.path).decrypt(past)
    assert keeper.sync().generation == 2 and keeper.decrypt(to_keeper) == b"past"
    assert (
        "erased"
        in shell("encrypt", "--params", fleet.params, "--to", "a", "--period", old_key.issued_period, status=1).err
    )
    # What is left still reads the journal.
    shell("backup", *AUTHORITY, "-o", "backup"), shell("restore", "backup", "restored")
    assert seed not in (fleet.path / "backup").read_bytes() + everything_in(fleet.path / "restored")
    assert shell("audit", "--authority", "restored").out == shell("audit", *AUTHORITY).out


def test_after_a_theft_the_old_master_key_and_the_bus_open_nothing_new(make_fleet, shell, age_key):
    fleet, (identity, recipient) = make_fleet(), age_key
    bare = fleet.enroll("bare")
    shell("enroll", *AUTHORITY, "wrapped", "--wrap-to", recipient, "-o", "wrapped.key")
    wrapped = Subscriber.create(fleet.path / "wrapped", fleet.path / "wrapped.key", identity=identity)
    fleet.authority.publish()
    # The thief can make any old key, so give it the very ones.
    thiefs_keys = {key.leaf: key for key in (bare.home.current, wrapped.home.current)}
    result = shell("rotate", *AUTHORITY, "--stolen", "--json")
    assert json.loads(result.out)["stranded"] == ["bare"] and "compare the fingerprint" in result.err
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    at_once = fleet.sender.encrypt(b"at once", to="wrapped")
    fleet.next_period()
    new = fleet.lineage.newest.parameters
    assert {chunk.fingerprint for chunk in fleet.chunks(fleet.period)} == {new.fingerprint}
    (handover,) = filter(None, (Handover.genuine(value, new) for value in fleet.records(fleet.topics.handovers)))
    inside = handover.open(handover_key(thiefs_keys[handover.old_leaf].leaf_vector, new.fingerprint))
    assert b"age" in inside[:40].lower() and b"keytide-key" not in inside
    assert fleet.reads(wrapped) and wrapped.decrypt(at_once) == b"at once" and not fleet.reads(bare)
    assert "by hand" in shell("status", "--home", bare.home.path, status=1).out
    assert "enrol it again" in shell("list", *AUTHORITY).out
    shell("enroll", *AUTHORITY, "bare", "-o", "again.key")
    shell("subscribe", "--home", bare.home.path, "--key", "again.key", "--once")
    assert fleet.reads(bare)


def test_a_thiefs_link_raises_an_alarm_until_the_right_one_is_trusted(make_fleet, shell, age_key):
    fleet, (identity, recipient) = make_fleet(ago=1), age_key
    fleet.authority.enroll("a", fleet.path / "a.key", wrap_to=recipient)
    device = Subscriber.create(fleet.path / "home", fleet.path / "a.key", identity=identity)
    fleet.authority.publish()
    shutil.copy(fleet.params, fleet.path / "sender.pub")
    shutil.copytree(fleet.path / "authority", fleet.path / "thief")
    with Authority.open(fleet.path / "thief", clock=fleet.clock) as thief:
        thief.rotate()
        for topic in (fleet.topics.handovers, fleet.topics.links):
            values = [record.value for record in thief.bus_copy.bus.scan(topic, 0, thief.bus_copy.bounds(topic))]
            fleet.bus.append(topic, [(0, value) for value in values])
    assert device.sync().generation == 2  # With no root, nothing can tell.
    right = fleet.authority.rotate(stolen=True).fingerprint
    fleet.next_period()
    place = ("--params", "sender.pub", "--bus", fleet.bus_url)
    for command in (("send", *place, "--to", "a"), ("refresh", *place), ("encrypt", *place[:2], "--to", "a")):
        assert right in shell(*command, status=1).err
    assert "alarm" in shell("subscribe", "--home", "home", "--once", status=1).err
    shell("refresh", *place, "--trust", right), shell("subscribe", "--home", "home", "--trust", right, "--once")
    shell("send", *place, "--to", "a", input=b"trusted")
    assert "trusted" in shell("receive", "--home", "home", "--once").out
    assert device.home.current.parameters.fingerprint.hex() == right


def test_with_a_root_no_link_counts_without_it(shell):
    root, _ = (shell("keygen", "-o", name).out.strip() for name in ("root.key", "other.key"))
    shell("init", "authority", "--root", root, "--capacity", 8)
    before = (shell.directory / "authority/master.key").read_bytes()
    for options in ((), ("--root-key", "other.key"), ("--stolen",)):
        assert root in shell("rotate", *AUTHORITY, *options, status=1).err
    assert (shell.directory / "authority/master.key").read_bytes() == before
    assert "fingerprint on each" not in shell("rotate", *AUTHORITY, "--stolen", "--root-key", "root.key").err
    lineage = Sender.load(shell.directory / "authority/params.pub").lineage
    (link,) = lineage.links
    with pytest.raises(InputError, match="root"):
        Link(link.previous, link.encoded_parameters, link.first_period, True, link.by_old, link.by_new).check(
            lineage.base
        )


def test_a_plain_rotate_that_finishes_one_after_a_theft_gives_the_warnings(fleet, shell):
    fleet.authority.publish(), fleet.authority.rotate(stolen=True)
    said = shell("rotate", *AUTHORITY).err
    assert "the thief reads" in said and "compare the fingerprint" in said and "keytide retire" not in said


def test_a_key_that_is_enrolled_after_a_theft_says_when_it_starts(fleet, shell):
    fleet.authority.publish()
    first_period = fleet.authority.rotate(stolen=True).first_period
    device = fleet.enroll("a")
    home = ("--home", device.home.path)
    assert f"starts with period {first_period}" in shell("subscribe", *home, "--once", status=1).err
    assert f"starts with period {first_period}" in shell("status", *home, status=1).out
    fleet.next_period()
    assert device.sync().starts_with is None


def test_mail_for_a_period_that_had_begun_before_a_theft_still_opens(make_fleet):
    fleet = make_fleet(ago=2)
    device = fleet.enroll("a")
    fleet.authority.publish()
    fleet.clock.now += fleet.length
    waiting = fleet.sender.encrypt(b"waiting", to="a")
    assert fleet.authority.rotate(stolen=True).first_period == fleet.period + 1
    fleet.authority.publish(), device.sync()
    assert device.decrypt(waiting) == b"waiting"


def test_a_clock_that_has_jumped_does_not_hold_up_the_answer_to_a_theft(fleet):
    fleet.authority.publish()
    unsealed = fleet.period + 1
    fleet.clock.now += 400 * 86400
    assert fleet.authority.rotate(stolen=True).first_period == unsealed


def test_an_early_erasure_advises_retiring_only_what_is_not_retired(fleet):
    fleet.authority.publish(), fleet.authority.rotate()
    with pytest.raises(RefusedError, match="changed; retire it now"):
        fleet.authority.retire(1, erase=True)
    fleet.authority.retire(1)
    with pytest.raises(RefusedError, match="changed; erase it after that"):
        fleet.authority.retire(1, erase=True)
