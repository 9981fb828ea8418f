"""The state machine's steps for secrets. One publisher has a secret for a group, and one for a name.

13. A value that was set after a revocation was acknowledged never opens with that key, unless that was dated later.
14. Every live device ends with the newest value, and says that it is current.
15. A device never goes back to an older value, and takes none of another publisher, secret or recipient.
"""

import asyncio
from contextlib import closing, suppress
from dataclasses import dataclass

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import invariant, precondition, rule

from keytide.bus.secrets import BusSecrets
from keytide.schemas.errors import AlarmError, RefusedError, RevokedError, UnavailableError
from keytide.schemas.names import Recipient
from keytide.schemas.secrets.record import KEY_LABEL, SecretRecord
from keytide.scheme.derive import derive
from keytide.subscriber import Publisher
from keytide.subscriber.secret_jobs import SecretJobs
from keytide.subscriber.updates.follower import keep_up
from tests.faults.joining import Joining
from tests.faults.world import Crash
from tests.harness.admin import delete_topic
from tests.harness.secrets import content, made_by, on_the_bus, outdoing, place_of, put_on_the_bus, want

PUBLISHER = "controller"
RECIPIENTS = {"north": Recipient("north", is_group=True), "b": Recipient("b")}
WHOM = st.sampled_from(list(RECIPIENTS))
WHICH = st.integers(0, 11)
WAYS = st.sampled_from(["bus", "bundle", "site", "relay"])
CRASHES = st.sampled_from([None, None, "before the post", "after the post"])


@dataclass
class Setting:
    """One call of `set`. If that did not return, its value may go out all the same."""

    value: bytes
    barred: set
    """The slots that must never open it."""
    is_acknowledged: bool = False


def _address(to):
    return {"group" if RECIPIENTS[to].is_group else "to": to}


def _file_of(device, to):
    return device.subscriber.home.path.with_name(f"{device.subscriber.home.path.name}-{to}")


def _configure(device):
    """For the key that it has now. Returns the recipients whose secrets it wants."""
    home = device.subscriber.home
    wanted = [to for to, recipient in RECIPIENTS.items() if recipient in home.current.recipients]
    (home.path / "keytide.toml").unlink(missing_ok=True)
    for to in wanted:
        want(device.subscriber, group=_address(to).get("group"), path=_file_of(device, to))
    return wanted


def _crashing(moment):
    post = BusSecrets.post

    async def crash(self, records):
        if moment == "after the post":
            await post(self, records)
        raise Crash

    return crash if moment else post


class Keeping(Joining):
    def __init__(self):
        super().__init__()
        self.settings = {to: [] for to in RECIPIENTS}
        self.records = {}
        """Every true record that has been on a bus, oldest first, with its recipient."""
        self.false = set()
        self.reached = {}
        """By file, the number of the setting that it was last seen to hold."""

    def _is_live(self, device):
        key = self.world.holders()[device.subscriber.home.current.slot]
        return key.revoked_from is None or key.revoked_from > self.fleet.period

    def _live_publisher(self):
        """One that is revoked gets a new key in the same home, if there is a leaf for it."""
        home = self.world.homes.get(PUBLISHER)
        if home is None or not self._is_live(home):
            self.enrol(PUBLISHER, (), True, None)
        home = self.world.homes.get(PUBLISHER)
        return home if home and self._is_live(home) else None

    def _note_the_records(self):
        with suppress(UnavailableError):  # The topic may be lost.
            tags = {place_of(self.fleet, recipient=recipient).tag: to for to, recipient in RECIPIENTS.items()}
            true = (data for data in on_the_bus(self.fleet) if data not in self.false)
            self.records |= {data: tags[SecretRecord.decode(data).tag] for data in true}

    def _subscribe_once(self, device):
        """On the fleet's clock. Returns the status, by the recipient of each secret that it wants."""
        wanted, keyring = _configure(device), device.subscriber.keyring
        with closing(SecretJobs(keyring, self.fleet.clock)) as jobs:
            with suppress(UnavailableError, AlarmError):
                asyncio.run(keep_up(keyring, once=True))
                asyncio.run(jobs.do_all())
            return dict(zip(wanted, jobs.status().secrets, strict=True))

    def _newest_update(self):
        return max((chunk.period for chunk in set(self.fleet.chunks()) - self.world.forged), default=0)

    @rule(to=WHOM, now=st.booleans(), crash=CRASHES)
    def set_a_secret(self, to, now, crash):
        """The publisher's clock is the fleet's, which may be behind the newest update."""
        world, home = self.world, self._live_publisher()
        if self._newest_update() < self.fleet.period:
            world.catch_up()
        if home is None or not self._is_live(home):
            return
        next_period = max(self.fleet.period, self._newest_update()) + 1
        barred = {slot for slot, start in world.acknowledged.items() if start <= next_period}
        setting = Setting(b"%s %d" % (to.encode(), len(self.settings[to])), barred)
        self.settings[to].append(setting)
        with (
            pytest.MonkeyPatch.context() as patch,
            Publisher(home.subscriber.keyring, clock=self.fleet.clock) as publisher,
            suppress(Crash, RefusedError, RevokedError, UnavailableError),
        ):
            patch.setattr(BusSecrets, "post", _crashing(crash))
            publisher.set("token", setting.value, now=now, **_address(to))
            setting.is_acknowledged = True
        self._note_the_records()

    @rule(to=WHOM, now=st.booleans(), periods=st.sampled_from([0, 1, -2]))
    def revoke_and_change_the_secret(self, to, now, periods):
        self.world.catch_up()
        self.revoke({"a" if to == "north" else to}, None, None)
        self.world.move_clock(periods)
        self.set_a_secret(to, now, None)

    @precondition(lambda self: self.records)
    @rule(which=WHICH, way=WAYS)
    def publish_again_and_fetch(self, which, way):
        self.world.catch_up()
        self._subscribe_once(self.world.homes[PUBLISHER]), self._note_the_records()
        _configure(self._device(which)), self.follow(which, way)

    @precondition(lambda self: self.records)
    @rule(which=WHICH, kept=WHICH, way=WAYS)
    def offer_an_old_secret_and_false_ones(self, which, kept, way):
        """To a device that is up to date. The topic loses all else."""
        fleet, device, old = self.fleet, self._device(which), list(self.records)[kept % len(self.records)]
        self.world.catch_up()
        self._subscribe_once(device), self._note_the_records()
        self.check_the_files()
        false = [outdoing(old), *self._records_of_an_impostor(device)]
        delete_topic(fleet.bus_url, fleet.topics.secrets), fleet.bus.run(fleet.bus.bus.prepare([fleet.topics.secrets]))
        put_on_the_bus(fleet, old, *false)
        self.false |= set(false)
        self.follow(which, way)

    def _records_of_an_impostor(self, device):
        """With its own proof: under the publisher's tags, and under its own."""
        fleet, home = self.fleet, device.subscriber.home
        if home.current.name == PUBLISHER or not home.nodes(fleet.period):
            return
        for recipient in RECIPIENTS.values():
            for name in (PUBLISHER, home.current.name):
                place = place_of(fleet, publisher=name, recipient=recipient)
                slot = home.nodes(fleet.period)[-1].slot
                yield made_by(device.subscriber, place, fleet.period, b"false", counter=99, slot=slot)

    @invariant()
    def check_the_files(self):
        for to, settings in self.settings.items():
            values = [None, *(setting.value for setting in settings)]
            for device in self.world.devices if settings else ():
                path = _file_of(device, to)
                assert content(path) in values, "invariant 15: another's value"
                number = values.index(content(path))
                assert number >= self.reached.get(path, 0), "invariant 15: it went back"
                self.reached[path] = number
                is_barred = number and {key.slot for key in device.keys} <= settings[number - 1].barred
                assert not is_barred, "invariant 13: a revoked device has the value"

    def _check_no_barred_key_opens(self):
        """Past a device's own scruples: each revoked key, with all its updates, on every value that went out."""
        for data, to in self.records.items():
            record, settings = SecretRecord.decode(data), {each.value: each for each in self.settings[to]}
            for value in record.values:
                for slot in self.world.copies.keys() & self.world.acknowledged.keys():
                    key = self.world.copies[slot].subscriber.keyring.decapsulate(
                        value.capsule, RECIPIENTS[to], value.period
                    )
                    opened = key and value.open(derive(KEY_LABEL, 32, key), record.tag).part(None)
                    assert not opened or slot not in settings[opened].barred, "invariant 13: a revoked key opens it"

    def _let_the_newest_take_effect(self, home):
        """Its daemon runs in each period. Returns the newest value of each secret, as `secret get` gives it."""
        with Publisher(home.subscriber.keyring, clock=self.fleet.clock) as publisher:
            for _ in range(4):
                self._subscribe_once(home), self._note_the_records()
                if all(info.state == "current" for info in publisher.list()):
                    whom = [info.to or info.group for info in publisher.list()]
                    return {to: publisher.get("token", **_address(to)).value for to in whom}
                self.world.move_clock(1), self.world.catch_up()
                if not (home := self._live_publisher()):
                    return None
            raise AssertionError(f"invariant 14: it does not take effect: {publisher.list()}")

    def _check_all_have_the_newest(self, newest):
        for to, settings in self.settings.items():
            last = max((number for number, each in enumerate(settings) if each.is_acknowledged), default=None)
            is_kept = last is None or newest.get(to) in [each.value for each in settings[last:]]
            assert is_kept, "invariant 14: the publisher has lost a value"
        for device in self.world.devices:
            for to, status in self._subscribe_once(device).items():
                if to in newest and self._is_live(device):
                    found = (content(_file_of(device, to)), status.state)
                    assert found == (newest[to], "current"), f"invariant 14: {found}, {status.fault}"

    def check_the_end(self):
        """With no leaf left for a publisher, nothing is owed."""
        self.check_the_files()
        super().check_the_end()
        if not any(self.settings.values()):
            return
        home = self._live_publisher()
        newest = self._let_the_newest_take_effect(home) if home else None
        if newest is not None:
            self._check_all_have_the_newest(newest)
        self.check_the_files()
        self._check_no_barred_key_opens()
