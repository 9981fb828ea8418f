"""Mail that is signed by name: who is shown as its author, what is late, and what a filter sets aside."""

import asyncio
import hashlib
import time
from contextlib import aclosing, closing
from dataclasses import replace

import pytest

from keytide.bus.embedded import EmbeddedBus
from keytide.schemas.errors import InputError, ProofError, SignerError
from keytide.schemas.mail.message import Address, Message
from keytide.schemas.names import Recipient
from keytide.schemas.proofs.proof import Purpose
from keytide.sender import Sender, SigningKey
from keytide.subscriber import Author
from keytide.subscriber.home.notes import Note
from keytide.subscriber.mail.inbox import Inbox
from keytide.subscriber.mail.mail_state import MailState
from keytide.subscriber.opening.authorship import Required, with_author
from keytide.subscriber.updates.intake import Intake
from tests.harness.admin import delete_topic
from tests.harness.fleet import inbox, relay_for
from tests.harness.proofs import Dated, signer_of
from tests.harness.thief import Thief


@pytest.fixture
def fleet(make_fleet, monkeypatch):
    """Every clock is the fleet's."""
    fleet = make_fleet(ago=100, mailboxes=2)
    fleet.clock.now = fleet.period * fleet.length + 1800
    monkeypatch.setattr(time, "time", fleet.clock)
    fleet.ann, fleet.bob, fleet.reader = (fleet.enroll(name, groups="crew") for name in ("ann", "bob", "reader"))
    fleet.authority.publish(), fleet.ann.sync(), fleet.bob.sync()
    return fleet


def authors(device, **options):
    return [(message.plaintext, message.author and message.author.name) for message in inbox(device, **options)]


def test_a_receiver_sees_names_members_signers_and_strangers(fleet):
    key = SigningKey.generate()
    for signer in (signer_of(fleet, fleet.ann), signer_of(fleet, fleet.bob, ("crew",), True), key, None):
        fleet.send(b"x", to="reader", signer=signer)
    assert [(each.author, each.signer, each.unproven) for each in inbox(fleet.reader)] == [
        (Author("ann", (), fleet.period), None, None),
        (Author(None, ("crew",), fleet.period), None, None),
        (None, key.public, None),
        (None, None, None),
    ]


def test_what_a_filter_leaves_out_comes_once_when_it_is_wanted(fleet, caplog):
    key = SigningKey.generate()
    fleet.send(b"ann", to="reader", signer=signer_of(fleet, fleet.ann))
    fleet.send(b"bob", group="crew", signer=signer_of(fleet, fleet.bob, ("crew",)))
    fleet.send(b"key", to="reader", signer=key), fleet.send(b"nobody", to="reader")
    assert authors(fleet.reader, from_names="ANN", require_signer=key.public) == [(b"ann", "ann"), (b"key", None)]
    assert caplog.text.count("aside") == 2
    assert not authors(fleet.reader, from_names="ann", require_signer=key.public)
    assert caplog.text.count("aside") == 2
    fleet.next_period(3), inbox(fleet.reader, from_names="ann")
    assert authors(fleet.reader, from_groups="crew") == [(b"bob", "bob")]  # By the mark of its first reading.
    assert authors(fleet.reader) == [(b"nobody", None)]
    assert not authors(fleet.reader, from_names="bob")


def test_a_home_that_keeps_up_catches_a_revoked_key_that_dates_mail_back(fleet, caplog):
    thief = Dated(fleet.ann, fleet.period)
    fleet.authority.revoke("ann"), fleet.next_period(), inbox(fleet.reader)
    fleet.send(b"open the valve", to="reader", signer=thief)
    assert not authors(fleet.reader, from_names="ann")
    assert 'claims to be from "ann", but the proof is late' in caplog.text
    (message,) = inbox(fleet.reader)
    assert message.author is None and "--max-age 31m" in message.unproven
    assert not authors(fleet.reader, max_age="10m")
    assert authors(fleet.reader, max_age="1h") == [(b"open the valve", "ann")]
    assert not authors(fleet.reader, max_age="2h") and not authors(fleet.reader)


def test_the_mark_moves_in_a_mailbox_that_is_never_empty(fleet):
    thief = Dated(fleet.ann, fleet.period)
    fleet.authority.revoke("ann"), fleet.next_period(), fleet.reader.sync()

    async def keep_up():
        delivered, reading = [], Inbox(fleet.reader.keyring, Required())
        async with fleet.sender.outbox(fleet.bus_url) as outbox, aclosing(reading):
            for signer in (None, None, None, thief):
                await outbox.send(b"x", group="crew", signer=signer)
                count = len(delivered)
                while len(delivered) == count:
                    delivered += [each async for each in reading.step(0)]
                    assert not reading.is_at_the_end
        return delivered[-1]

    assert "is late" in asyncio.run(keep_up()).unproven


def test_the_mark_waits_until_a_backlog_is_read(fleet, monkeypatch):
    monkeypatch.setattr("keytide.subscriber.mail.inbox._BATCH", 1)
    monkeypatch.setattr(EmbeddedBus, "read", _one_at_a_time(EmbeddedBus.read))
    fleet.send(*[b"x"] * 5, group="crew", signer=signer_of(fleet, fleet.ann)), fleet.next_period(2)
    assert authors(fleet.reader) == [(b"x", "ann")] * 5


def _one_at_a_time(read):
    async def read_one(*arguments, **options):
        return (await read(*arguments, **options))[:1]

    return read_one


def leave_with(device, text, **options):
    """As a caller that closes `receive` once it has its message, and so never acknowledges that one."""

    async def run():
        async with aclosing(device.receive(**options)) as messages:
            async for message in messages:
                if message.plaintext == text:
                    return message

    return asyncio.run(run())


@pytest.mark.parametrize("whom", [{"to": "reader"}, {"group": "crew"}], ids=["own mailbox", "common mailbox"])
def test_the_mark_moves_for_a_caller_that_leaves_with_its_message(fleet, whom):
    thief = Dated(fleet.ann, fleet.period)
    fleet.send(b"honest", **whom, signer=thief), fleet.next_period(), fleet.reader.sync()
    for _ in range(2):
        assert leave_with(fleet.reader, b"honest").author.name == "ann"
    fleet.send(b"dated back", group="crew", signer=thief)
    assert "is late" in leave_with(fleet.reader, b"dated back").unproven


def test_short_runs_keep_their_place_and_reach_the_goal_of_an_earlier_one(fleet, monkeypatch):
    thief = Dated(fleet.ann, fleet.period)
    fleet.send(b"1", b"2", b"3", group="crew", signer=thief), fleet.next_period()
    assert leave_with(fleet.reader, b"2", once=True)
    assert MailState(fleet.reader.home).cursor(0).offset == 1

    fleet.send(b"4", group="crew"), fleet.next_period(), fleet.reader.sync()
    late = Dated(fleet.reader, fleet.period - 1)
    monkeypatch.setattr(EmbeddedBus, "read", _one_at_a_time(EmbeddedBus.read))
    assert leave_with(fleet.reader, b"3", once=True).author
    fleet.send(b"dated back", b"5", group="crew", signer=late)
    assert "is late" in leave_with(fleet.reader, b"dated back", once=True).unproven


def test_once_ends_though_mail_keeps_coming(fleet):
    async def answer_each():
        count = 0
        async with fleet.sender.outbox(fleet.bus_url) as outbox:
            async for _ in fleet.reader.receive(once=True):
                count += 1
                assert count < 4
                await outbox.send(b"more", group="crew")
        return count

    fleet.send(b"first", group="crew")
    assert asyncio.run(answer_each()) == 1
    assert asyncio.run(answer_each()) in (1, 2)


def test_what_a_release_has_read_is_not_late_when_it_is_read_again(fleet):
    fleet.send(b"honest", to="reader", signer=signer_of(fleet, fleet.ann)), inbox(fleet.reader)
    home = fleet.reader.home
    # A release passes over such mail, and leaves only its cursors.
    home.database.execute("DELETE FROM delivered"), home.database.execute("DROP TABLE read_marks")
    home.database.execute("DROP TABLE read_ends")
    home.notes.drop(Note.MAIL_MARK)
    fleet.next_period(2)
    assert not authors(fleet.reader)
    assert authors(fleet.reader, again=True) == [(b"honest", "ann")]


def test_mail_that_is_set_aside_keeps_its_mark_at_another_address(fleet):
    fleet.send(b"honest", to="reader", signer=signer_of(fleet, fleet.ann)), fleet.next_period(2)
    assert not authors(fleet.reader, from_names="bob")
    with relay_for(fleet) as address:
        fleet.reader.use_bus(address)
        assert authors(fleet.reader, from_names="ann") == [(b"honest", "ann")]


def test_what_a_required_signer_drops_comes_back_only_on_request(fleet, caplog):
    fleet.send(b"nobody", to="reader"), fleet.send(b"ann", to="reader", signer=signer_of(fleet, fleet.ann))
    assert not authors(fleet.reader, require_signer=SigningKey.generate().public)
    dropped, set_aside = caplog.messages
    assert "dropped" in dropped and "not signed" in dropped and "signed by name and not with a key" in set_aside
    assert authors(fleet.reader) == [(b"ann", "ann")]
    assert authors(fleet.reader, again=True) == [(b"nobody", None)]


def test_a_home_that_was_away_believes_as_long(fleet):
    inbox(fleet.reader), fleet.send(b"early", to="reader", signer=signer_of(fleet, fleet.ann))
    fleet.next_period(20)
    assert authors(fleet.reader, from_names="ann") == [(b"early", "ann")]


def test_mail_from_a_periods_last_moment_is_not_late(fleet):
    slow = Dated(fleet.ann, fleet.period)
    fleet.clock.now += 1800 + 119
    fleet.authority.publish(), inbox(fleet.reader), fleet.send(b"slow", to="reader", signer=slow)
    assert authors(fleet.reader) == [(b"slow", "ann")]


def test_a_receivers_clock_that_is_ahead_makes_no_current_mail_late(fleet, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(time, "time", lambda: fleet.clock.now + 86400)
        inbox(fleet.reader)
        fleet.send(b"x", to="reader", signer=Dated(fleet.ann, fleet.period))
        assert authors(fleet.reader) == [(b"x", "ann")]


@pytest.mark.parametrize("room", [10, 0], ids=["held", "only noted"])
def test_mail_that_waits_is_judged_by_the_mark_of_its_first_reading(fleet, monkeypatch, room):
    monkeypatch.setattr("keytide.schemas.limits.HELD_MESSAGES", room)
    old, due = Dated(fleet.ann, fleet.period), fleet.period + 5
    fleet.send(b"honest", to="reader", period=due, signer=old)
    for _ in range(2):
        inbox(fleet.reader), fleet.next_period()
    inbox(fleet.reader), fleet.send(b"dated back", to="reader", period=due, signer=old), inbox(fleet.reader)
    fleet.next_period(3)
    assert authors(fleet.reader) == [(b"honest", "ann"), (b"dated back", None)]


def test_a_thiefs_updates_do_not_leave_the_mark_in_the_future(fleet):
    with closing(Thief(fleet, fleet.path / "thief")) as thief:
        thief.publish_ahead(1000)
    inbox(fleet.reader), fleet.authority.rotate(stolen=True), fleet.next_period()
    ann, reader = (
        fleet.enroll(name, home=each.home.path, reissue=True)
        for name, each in (("ann", fleet.ann), ("reader", fleet.reader))
    )
    fleet.send(b"honest", to="reader", signer=signer_of(fleet, ann)), fleet.next_period(3)
    assert authors(reader) == [(b"honest", "ann")]


def test_a_proof_from_a_period_that_the_reader_has_not_reached_is_taken_up_later(fleet, monkeypatch):
    start = fleet.clock.now
    inbox(fleet.reader), fleet.next_period(), fleet.ann.sync()
    fleet.send(b"x", to="reader", period=fleet.period - 1, signer=signer_of(fleet, fleet.ann))
    monkeypatch.setattr(time, "time", lambda: start)
    with monkeypatch.context() as patch:
        patch.setattr(Intake, "take_verified", lambda *_: None)
        assert not authors(fleet.reader, from_names="ann")
    fleet.reader.home.notes.start_over(Note.UPDATE_ROUND)
    assert authors(fleet.reader, from_names="ann") == [(b"x", "ann")]


@pytest.mark.parametrize("again", [False, True])
def test_a_new_topic_does_not_get_the_old_ones_marks(fleet, again):
    old = Dated(fleet.ann, fleet.period)
    fleet.send(b"a", b"b", to="reader"), inbox(fleet.reader), fleet.next_period(2), inbox(fleet.reader)
    delete_topic(fleet.bus_url, fleet.topics.messages), fleet.authority.bus_copy.create_topics()
    fleet.send(b"dated back", to="reader", signer=old)
    assert authors(fleet.reader, again=again) == [(b"dated back", None)]


@pytest.mark.parametrize("reason", ["set aside", "no room to hold"])
def test_a_new_topic_is_noticed_before_mail_is_read_again(fleet, monkeypatch, reason):
    monkeypatch.setattr("keytide.schemas.limits.HELD_MESSAGES", 0)
    old, due = Dated(fleet.ann, fleet.period), fleet.period + (0 if reason == "set aside" else 2)
    fleet.send(b"unsigned", to="reader", period=due), inbox(fleet.reader, from_names="ann")
    fleet.next_period(), inbox(fleet.reader, from_names="ann"), fleet.next_period()
    delete_topic(fleet.bus_url, fleet.topics.messages), fleet.authority.bus_copy.create_topics()
    fleet.send(b"dated back", to="reader", period=due, signer=old)
    assert authors(fleet.reader) == [(b"dated back", None)]


def test_a_new_mailbox_inherits_the_mark(fleet):
    old = Dated(fleet.ann, fleet.period)
    fleet.authority.rotate(mailboxes=7), fleet.next_period(2), inbox(fleet.reader)
    fleet.send(b"dated back", to="reader", signer=old)
    fleet.send(b"fresh", to="reader", signer=signer_of(fleet, fleet.ann))
    assert authors(fleet.reader) == [(b"dated back", None), (b"fresh", "ann")]


class Copying:
    """Puts another message's proof into its own."""

    def __init__(self, proof):
        self.blank = proof

    def prover(self, begun=0):
        return self

    def prove(self, purpose, digest):
        return self.blank


def test_a_strangers_proof_for_a_later_period_is_read_only_once(fleet, caplog):
    blank = signer_of(fleet, fleet.ann).prover().blank
    for ahead in (1, 10**6):
        fleet.send(
            b"x", to="reader", signer=Copying(replace(blank, fingerprint=bytes(32), period=fleet.period + ahead))
        )
    for _ in range(3):
        assert not authors(fleet.reader, from_names="ann")
        fleet.next_period()
    assert caplog.text.count("aside") == 2


def test_a_recipient_cannot_pass_a_message_on_as_anothers(fleet, caplog):
    message = fleet.sender.encrypt(b"I owe you", group="crew", signer=signer_of(fleet, fleet.ann), pad=True)
    keyring = fleet.bob.keyring
    proof = keyring.try_period([keyring.check(Message.decode(message))], fleet.period).unchecked.proof
    fleet.reader.sync()
    for whom in ({"to": "reader"}, {"group": "crew"}):
        with pytest.raises(InputError, match="its proof does not hold"):
            fleet.reader.decrypt(fleet.sender.encrypt(b"I owe you", **whom, signer=Copying(proof), pad=True))
    fleet.send(b"I owe you", to="reader", signer=Copying(proof))
    assert not inbox(fleet.reader) and "its proof does not hold" in caplog.text


def test_a_files_proof_does_not_sign_a_message(fleet):
    header = Message("sxdh", None, bytes(320))
    address = Address(fleet.parameters.fingerprint, Recipient("reader"), fleet.period)
    digest = hashlib.sha256(header._signed_text(address, b"\x02x\x80")).digest()
    prover = signer_of(fleet, fleet.ann).prover()
    for purpose in (Purpose.MESSAGE, Purpose.FILE):
        made = header.encrypt(bytes(32), address, b"x", Copying(prover.prove(purpose, digest)), pad=False)
        opened = Message.decode(made).open(bytes(32), address)
        if purpose is Purpose.MESSAGE:
            assert with_author(fleet.bob.home, fleet.bob.keyring.kems, opened, 0).author.name == "ann"
        else:
            with pytest.raises(InputError, match="does not hold"):
                with_author(fleet.bob.home, fleet.bob.keyring.kems, opened, 0)


def test_decrypt_goes_by_the_clock(fleet):
    message = fleet.sender.encrypt(b"x", to="reader", signer=signer_of(fleet, fleet.ann))
    fleet.reader.sync()
    assert fleet.reader.decrypt(message, from_names="ann") == b"x"
    for wanted in ({"from_names": "bob"}, {"require_signer": SigningKey.generate().public}):
        with pytest.raises(SignerError):
            fleet.reader.decrypt(message, **wanted)
    fleet.next_period()
    assert fleet.reader.open_message(message).author is None
    with pytest.raises(ProofError, match="late"):
        fleet.reader.decrypt(message, from_names="ann")
    assert fleet.reader.open_message(message, from_names="ann", max_age="1h").author.name == "ann"


def test_the_largest_message_fits_and_a_foreign_signer_is_refused(fleet, make_fleet):
    signer = signer_of(fleet, fleet.ann, ("crew",))
    fleet.reader.sync()
    assert len(fleet.reader.decrypt(fleet.sender.encrypt(bytes(16 << 20), to="reader", signer=signer))) == 16 << 20
    with pytest.raises(InputError, match=r"holds at most 997,\d+ bytes"):
        fleet.send(bytes(998_000), to="reader", signer=signer)
    with pytest.raises(InputError, match="different authorities"):
        Sender(make_fleet().parameters).encrypt(b"", to="reader", signer=signer)
