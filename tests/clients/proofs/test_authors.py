"""Mail that is signed by name: who is shown, what is late, and what a filter sets aside."""

import json
import shutil
import time
from dataclasses import replace

import pytest

from keytide.authority import Authority
from keytide.proofs import Author
from keytide.relay import MessageLimits
from keytide.schemas.names import Recipient
from keytide.sender import Sender, SigningKey
from tests.clients.node import all_of, enrolled, sender_for, subscriber_for, throws
from tests.clients.relays import chunks_for, lying, until_current
from tests.harness.admin import delete_topic
from tests.harness.fleet import Clock, inbox, relay_for
from tests.harness.processes import http_get, wait_for
from tests.harness.proofs import Dated


class Reader:
    """The holder `a`, which is started anew for each `receive`, on the fleet's clock."""

    def __init__(self, node, fleet, wrap_to=None, **options):
        self.node, self.fleet, self.options = node, fleet, options
        self.key, self.store = enrolled(fleet, "a", wrap_to=wrap_to), node.memoryStore()

    def __call__(self, **options):
        """Each message's text, with its author's name, or else whether it is unproven."""
        self.node.setClockOff(self.fleet.clock() - time.time())
        with relay_for(self.fleet) as relay:
            device = subscriber_for(self.node, self.key, relay, state=self.store, **self.options)
            found = all_of(device.receive(once=True, **options))
        assert not any(each["author"] and each["unproven"] for each in found)
        return [(each["plaintext"], shown(each)) for each in found]


def shown(opened):
    return opened["author"]["name"] if opened["author"] else opened["unproven"] and "unproven"


def write(fleet, text, signer, period=None):
    """Straight to the bus, as a revoked holder could."""
    message = Sender(fleet.lineage).make_message(text, Recipient("a"), period or fleet.period, True, signer.prover())
    fleet.bus.append(fleet.topics.messages, [(0, message)], fleet.clock())


@pytest.fixture
def past(make_fleet):
    """A fleet in the middle of a period, some hours ago, with the writer `b`."""
    fleet = make_fleet(clock=Clock(time.time() // 3600 * 3600 - 5.5 * 3600), partitions=1)
    fleet.writer = fleet.enroll("b", groups="north")
    fleet.authority.publish(), fleet.writer.sync()
    return fleet


def test_signed_messages_cross_both_ways(node, make_fleet):
    fleet = make_fleet(mailboxes=3)
    key, python = enrolled(fleet, "a", groups="north"), fleet.enroll("b", groups="north")
    fleet.authority.publish(), python.sync()
    fleet.send(b"named", to="a", signer=python.signer()), fleet.send(b"unsigned", to="a")
    fleet.send(b"anonymous", to="a", signer=python.signer(groups="north", anonymous=True))
    with relay_for(fleet, accept_messages=MessageLimits()) as relay:
        device, sender = subscriber_for(node, key, relay), sender_for(node, fleet)
        assert {each["plaintext"]: each["author"] for each in all_of(device.receive(once=True))} == {
            b"named": {"name": "b", "groups": [], "period": fleet.period},
            b"unsigned": None,
            b"anonymous": {"name": None, "groups": ["north"], "period": fleet.period},
        }
        sender.send(relay, b"sent", to="b", signer=device.signer(groups="north"))
        message = sender.encrypt(b"encrypted", to="b", signer=device.signer())
    (opened,) = inbox(python, from_groups="north")
    assert opened.author == Author("a", ("north",), fleet.period) and node.warnings() == []
    assert python.decrypt(message, from_names="a") == b"encrypted"

    signed = fleet.sender.encrypt(b"signed", to="a", signer=python.signer())
    assert device.decrypt(signed, fromNames=["B", "c"]) == b"signed"
    with throws("ProofError: .*not among the required"):
        device.openMessage(signed, fromGroups="north")
    with throws("ProofError: the message is not signed, and an author is required"):
        device.decrypt(fleet.sender.encrypt(b"", to="a"), fromNames="b")

    # A proof on a file key would vouch for nothing, and an age file has no other.
    stanza = {"args": ["keytide"], "body": fleet.sender.encrypt(bytes(16), to="a", signer=python.signer())}
    with throws("does not hold a plain file key"):
        device.ageIdentity().unwrapFileKey([stanza])
    with throws("SignerError: it is an age file"):
        device.decrypt(b"age-encryption.org/v1\n", fromNames="b")


def test_what_a_filter_sets_aside_comes_with_other_options(node, past):
    read, key, other = Reader(node, past), SigningKey.generate(), past.enroll("c")
    other.sync()
    write(past, b"by b", Dated(past.writer, past.period)), write(past, b"by c", Dated(other, past.period))
    write(past, b"by a member", Dated(past.writer, past.period, ("north",), anonymous=True))
    past.send(b"by a key", to="a", signer=key), past.send(b"by no one", to="a")

    assert read(fromNames="b", requireSigner=key.public) == [(b"by b", "b"), (b"by a key", None)]
    assert ["aside" in text for text in node.warnings()] == [True] * 3
    assert read(fromNames=["B"], requireSigner=[key.public]) == [] and node.warnings() == []
    past.send(b"dropped", to="a")
    assert read(requireSigner=key.public) == []
    assert read(fromGroups="north") == [(b"by a member", None)]
    assert read() == [(b"by c", "c"), (b"by no one", None)]
    assert node.entries(read.store, "mail/aside/") == {}


def test_what_there_was_no_room_to_list_comes_too(node, past):
    read = Reader(node, past)
    past.send(b"first", to="a")
    assert read(fromNames="b") == []
    (entry,) = map(json.loads, node.entries(read.store, "mail/aside/").values())
    del entry["sum"]
    later = json.dumps(entry | {"period": past.period + 1})
    node.put(read.store, {f"mail/aside/{number}": later for number in range(9_999)})
    past.send(b"second", to="a")
    assert read(fromNames="b") == [] and len(node.entries(read.store, "mail/aside/")) == 10_000
    assert sorted(read()) == [(b"first", None), (b"second", None)]


def test_back_dated_mail_is_never_shown_as_proven_unless_max_age_allows(node, past):
    read, dated = Reader(node, past), Dated(past.writer, past.period)
    past.authority.revoke("b"), past.next_period()
    assert read() == []
    write(past, b"one", dated)
    assert read() == [(b"one", "unproven")] and "is late" in node.warnings()[0]
    write(past, b"two", dated)
    assert read(fromNames="b") == [] and "aside" in node.warnings()[0]
    assert read(fromNames="b", maxAge="10m") == []
    assert read(fromNames="b", maxAge="1h") == [(b"one", "b"), (b"two", "b")]
    assert read() == []


def test_a_record_is_judged_by_the_mark_that_stood_when_it_was_first_read(node, past):
    read, dated = Reader(node, past), Dated(past.writer, past.period)
    write(past, b"set aside", dated), write(past, b"waits", dated, past.period + 3)
    past.next_period(2)
    assert read(fromNames="c") == []
    write(past, b"late", dated), write(past, b"late, and waits", dated, past.period + 1), past.next_period()
    assert sorted(read(fromNames="b")) == [(b"set aside", "b"), (b"waits", "b")]


def test_mail_that_opens_only_when_all_is_read_again_keeps_its_mark(node, past):
    read, dated = Reader(node, past), Dated(past.writer, past.period)

    def to_the_group(text):
        message = past.sender.make_message(text, Recipient("south", is_group=True), past.period, True, dated.prover())
        past.bus.append(past.topics.messages, [(0, message)], past.clock())

    to_the_group(b"timely"), past.next_period()
    assert read() == []
    to_the_group(b"late")
    assert read() == []
    read.key = enrolled(past, "a", groups="south", reissue=True)
    assert read() == [(b"timely", "b"), (b"late", "unproven")]

    # A new topic's records do not get the marks of the old ones at their offsets.
    delete_topic(past.bus_url, past.topics.messages), past.bus.run(past.bus.bus.prepare([past.topics.messages]))
    write(past, b"anew", dated)
    assert read() == [(b"anew", "unproven")]


def test_a_clock_that_is_ahead_makes_no_later_mail_late(node, past):
    read = Reader(node, past)
    past.clock.now += 4 * 3600
    assert read() == []
    past.clock.now -= 4 * 3600
    write(past, b"fresh", Dated(past.writer, past.period)), past.next_period(2)
    assert read() == [(b"fresh", "b")]


def test_a_false_proof_is_a_damaged_message(node, past):
    class Liar:
        """It claims another's name."""

        def __init__(self):
            self._own = Dated(past.writer, past.period).prover()
            self.blank = replace(self._own.blank, name="c")

        def prover(self):
            return self

        def prove(self, purpose, digest):
            return replace(self._own.prove(purpose, digest), name="c")

    read = Reader(node, past)
    write(past, b"false", Liar())
    assert read() == [] and "its proof does not hold" in node.warnings()[0]
    assert node.entries(read.store, "mail/aside/") == {}


def test_a_proof_of_an_unknown_generation_is_believed_once_its_link_has_come(node, past):
    read = Reader(node, past)
    before = shutil.copytree(past.path / "authority", past.path / "before")
    old_period = past.period
    past.authority.rotate(), past.next_period(), past.writer.sync()
    dated = Dated(past.writer, past.period, slot=past.writer.home.holdings().current.slot)
    write(past, b"rotated", dated, old_period)
    (message,) = past.records(past.topics.messages)

    # A bus that has the message, and not yet the link.
    with Authority.open(before, clock=past.clock) as behind:
        behind.bus_copy.bus.append(past.topics.messages, [(0, message)], past.clock())
        bus_url, past.bus_url, params, past.params = (
            past.bus_url,
            behind.bus_address,
            past.params,
            before / "params.pub",
        )
        assert read() == [(b"rotated", "unproven")] and "not known here" in node.warnings()[0]
    past.bus_url, past.params = bus_url, params
    assert read() == [(b"rotated", "b")]
    assert read() == []


def test_a_theft_voids_proofs_and_the_thiefs_update_makes_no_later_mail_late(node, past, age_key):
    read = Reader(node, past, wrap_to=age_key[1], identity=age_key[0].read_text())
    dated, copy = Dated(past.writer, past.period), shutil.copytree(past.path / "authority", past.path / "thief")
    past.bus.append(past.topics.updates, chunks_for(past, copy, past.period + 1000))
    assert read() == []
    write(past, b"void", dated), past.authority.rotate(stolen=True), past.next_period()
    other = past.enroll("c")
    other.sync(), write(past, b"cured", Dated(other, past.period)), past.next_period(2)
    assert read() == [(b"void", "unproven"), (b"cured", "c")]


def test_a_proof_that_came_early_is_believed_once_its_period_has_begun(node, past):
    read, lies, first = Reader(node, past), {}, past.period
    node.setClockOff(past.clock() - time.time())
    with lying(past, lies) as relay:
        lies["/head.json"] = (200, http_get(f"{relay}/head.json")[2])
        past.next_period(), past.writer.sync(), write(past, b"early", Dated(past.writer, past.period), first)
        device = subscriber_for(node, read.key, relay, state=read.store)
        assert [shown(each) for each in all_of(device.receive(once=True))] == ["unproven"]
        lies.clear(), until_current(past, relay)
        assert [shown(each) for each in all_of(device.receive(once=True))] == ["b"]


def test_a_loop_that_goes_on_raises_its_mark_only_when_all_mailboxes_are_read(node, make_fleet):
    fleet, store = make_fleet(ago=2, mailboxes=1), node.memoryStore()
    key, writer = enrolled(fleet, "a"), fleet.enroll("b")
    fleet.authority.publish(), writer.sync()
    dated = Dated(writer, fleet.period)
    fleet.next_period(2), fleet.send(b"in its own mailbox", to="a", signer=dated)
    with relay_for(fleet) as relay:
        device = subscriber_for(node, key, relay, state=store)
        loop = device.receive()
        assert shown(loop.next()["value"]) == "b"
        step = node.begin(loop, "next")
        wait_for(lambda: node.entries(store, "mail/mark/")), fleet.send(b"dated back", to="a", signer=dated)
        assert shown(step.result()["value"]) == "unproven"
        device.close()


def test_the_mark_moves_in_a_mailbox_that_is_never_empty(node, past):
    key, dated = enrolled(past, "a"), Dated(past.writer, past.period)
    past.authority.revoke("b"), past.next_period(), node.setClockOff(past.clock() - time.time())
    past.send(b"first", to="a")
    with relay_for(past) as relay:
        device = subscriber_for(node, key, relay)
        loop = device.receive()
        assert loop.next()["value"]["plaintext"] == b"first"
        write(past, b"dated back", dated)
        assert shown(loop.next()["value"]) == "unproven"
        device.close()


def test_the_mark_moves_for_a_caller_that_leaves_with_its_message(node, make_fleet):
    fleet, store = make_fleet(ago=2, mailboxes=1), node.memoryStore()
    key, writer = enrolled(fleet, "a", groups="north"), fleet.enroll("b")
    fleet.authority.publish(), writer.sync()
    dated = Dated(writer, fleet.period)
    fleet.next_period(2), fleet.send(b"honest", group="north", signer=dated)
    with relay_for(fleet) as relay:
        device = subscriber_for(node, key, relay, state=store)

        def leave_with_the_last_of(count, **options):
            loop = device.receive(**options)
            found = [shown(loop.next()["value"]) for _ in range(count)]
            node.begin(loop, "return").result()
            return found

        assert leave_with_the_last_of(1) == ["b"]
        fleet.send(b"dated back", group="north", signer=dated)
        assert leave_with_the_last_of(2, once=True) == ["b", "unproven"]


def test_once_ends_though_mail_keeps_coming(node, make_fleet):
    fleet = make_fleet()
    key = enrolled(fleet, "a")
    fleet.authority.publish(), fleet.send(b"first", to="a")
    with relay_for(fleet) as relay:
        loop = subscriber_for(node, key, relay).receive(once=True)
        assert loop.next()["value"]["plaintext"] == b"first"
        fleet.send(b"more", to="a")
        assert loop.next()["done"]


def test_a_new_topic_is_noticed_before_mail_is_read_again(node, past):
    read, dated = Reader(node, past), Dated(past.writer, past.period)
    past.send(b"unsigned", to="a"), past.next_period()
    assert read() == [(b"unsigned", None)]
    overflow = {"mailbox": 0, "period": past.period, "first": 0, "last": 0}
    node.put(read.store, {f"mail/overflow/0-{past.period}": json.dumps(overflow)})
    delete_topic(past.bus_url, past.topics.messages), past.bus.run(past.bus.bus.prepare([past.topics.messages]))
    write(past, b"dated back", dated)
    assert read() == [(b"dated back", "unproven")]


def test_it_is_told_when_what_was_set_aside_has_left_the_bus(node, past):
    read = Reader(node, past)
    past.send(b"gone", to="a")
    assert read(fromNames="b") == []
    delete_topic(past.bus_url, past.topics.messages), past.bus.run(past.bus.bus.prepare([past.topics.messages]))
    assert read() == [] and any("set aside have left the bus" in text for text in node.warnings())
    assert node.entries(read.store, "mail/aside/") == {}
