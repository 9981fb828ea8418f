"""`Subscriber.join`: a working home or none, whatever is killed and whatever the relay does."""

import itertools
import logging
import shutil
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest

from keytide.schemas.authority.commands import Receipt
from keytide.schemas.authority.ticket import Ticket
from keytide.schemas.errors import InputError, NoKeyError, RefusedError, RevokedError, UnavailableError
from keytide.schemas.topics import Lane
from keytide.sender import Sender
from keytide.subscriber import Subscriber
from keytide.subscriber.home.choices import Choices
from keytide.subscriber.home.home import Home
from keytide.subscriber.joining import joining, pending
from tests.clients.joining.serving import proxied_relay, worker_for
from tests.harness.fleet import relay_for, site_for
from tests.harness.processes import wait_for
from tests.harness.thief import Thief
from tests.harness.tickets import AgeKey, answering, live, refusal, states


class Killed(BaseException):
    pass


def die(*_, **__):
    raise Killed


@pytest.fixture(autouse=True)
def _no_ticket_in_the_log(caplog, monkeypatch):
    monkeypatch.setattr("keytide.bus.http.desk._PAUSE", 0.05)
    caplog.set_level(logging.DEBUG, "keytide")
    yield
    assert not any("ktticket_" in each.getMessage() for each in caplog.get_records("call"))


@pytest.fixture
def fleet(make_fleet):
    fleet = make_fleet(ago=3)
    fleet.authority.publish()
    with answering(fleet):
        yield fleet


@pytest.fixture
def relay(fleet):
    with proxied_relay(fleet) as proxy:
        yield proxy


def join(fleet, ticket, home="new/home", **options):
    fleet.opened.append(Subscriber.join(fleet.path / home, getattr(ticket, "text", ticket), **options))
    return fleet.opened[-1]


def fails(fleet, ticket, error, cause, *, leaves_a_home=False, **options):
    with pytest.raises(error, match=cause) as caught:
        join(fleet, ticket, **options)
    said = "".join([str(caught.value), *getattr(caught.value, "__notes__", ())])
    assert getattr(ticket, "text", ticket)[30:50] not in said
    assert (fleet.path / "new").exists() == leaves_a_home
    return said


def test_a_real_worker_answers_on_the_bus_and_through_a_relay(make_fleet, bus_url):
    fleet = make_fleet(bus=bus_url)
    with proxied_relay(fleet) as relay, worker_for(fleet):
        for name, address in (("a", None), ("b", relay.url)):
            ticket = fleet.authority.create_ticket(address, name=name, groups="north")
            device = join(fleet, ticket, name)
            assert device.status().bus == (address or fleet.bus_url)
            assert device.decrypt(fleet.sender.encrypt(b"at once", group="north")) == b"at once"
    assert live(fleet) == ["a", "b"]


def test_the_home_is_private_holds_no_ticket_and_joins_once(fleet):
    ticket = fleet.authority.create_ticket(names="pump-*", uses=9)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: join(fleet, ticket, name=name), ("Pump-1", "pump-1")))
    home, seed = fleet.path / "new/home", Ticket.find_in(ticket.text).seed
    assert stat.S_IMODE(home.stat().st_mode) == 0o700 and stat.S_IMODE((home / "identity.txt").stat().st_mode) == 0o600
    stored = b"".join(path.read_bytes() for path in fleet.path.rglob("*") if path.is_file())
    assert b"ktticket_" not in stored and seed not in stored and ticket.text not in repr(ticket)
    assert states(fleet) == {ticket.id: ("open", 1)} and len(fleet.records(fleet.topics.relayed)) == 1
    fails(fleet, ticket, InputError, 'holds a key of "pump-1"', name="pump-2", leaves_a_home=True)
    fleet.authority.revoke("pump-1"), fleet.next_period()
    fails(fleet, ticket, RevokedError, "no ticket undoes", name="pump-1", leaves_a_home=True)


def test_another_ticket_or_label_is_told_that_it_was_not_used(fleet, caplog):
    first, second = (fleet.authority.create_ticket(name="a", add_device=True, uses=9) for _ in range(2))
    for label in ("phone", "Phone", None):
        join(fleet, first, device=label)
    fails(fleet, first, InputError, "was not used", device="pc", leaves_a_home=True)
    fails(fleet, second, InputError, "was not used", device="pc", leaves_a_home=True)
    assert "was not used" not in caplog.text
    join(fleet, second), join(fleet, second, device="phone")
    assert caplog.text.count("was not used") == 2
    fleet.authority.revoke("a", device="phone"), fleet.next_period()
    fails(fleet, second, RevokedError, "a new home", leaves_a_home=True)
    assert states(fleet)[second.id] == ("open", 0)


def test_a_file_from_before_the_join_opens_by_the_hint(fleet):
    earlier = fleet.sender.encrypt(b"x", to="a")
    fleet.next_period(3)
    with proxied_relay(fleet) as relay:
        device = join(fleet, fleet.authority.create_ticket(relay.url, name="a"))
        with pytest.raises(NoKeyError, match="`keytide subscribe --once` fetches"):
            device.decrypt(earlier)
        device.sync()
    assert device.decrypt(earlier) == b"x"


def test_a_home_that_a_cure_has_left_behind_does_not_pass_for_joined(make_fleet):
    fleet = make_fleet(ago=2)
    device = fleet.enroll("a", home="own")
    fleet.authority.publish(), device.sync()
    assert fleet.authority.rotate(stolen=True).stranded == ("a",)
    fleet.next_period(2)
    ticket = fleet.authority.create_ticket(name="a", add_device=True)
    with pytest.raises(RefusedError, match="enroll --reissue"):
        Subscriber.join(fleet.path / "own", ticket.text)


def test_a_ticket_from_after_a_rotation_is_not_foreign_to_a_home_that_slept_through_it(make_fleet):
    fleet = make_fleet(ago=2)
    device = fleet.enroll("a", home="own")
    fleet.authority.publish(), device.sync()
    fleet.authority.rotate(), fleet.next_period(), fleet.authority.retire(1), fleet.next_period()
    with relay_for(fleet) as url:
        ticket = fleet.authority.create_ticket(url, names="*")
        assert not device.home.lineage.with_fingerprint(Ticket.find_in(ticket.text).fingerprint)
        with Subscriber.join(fleet.path / "own", ticket.text, name="a") as again:
            assert again.status().generation == 2


def test_a_home_whose_key_came_by_a_reissue_goes_on_joining_at_every_start(fleet, caplog):
    ticket = fleet.authority.create_ticket(name="a")
    refusal(fleet, ticket, "a", device="pc")
    fleet.authority.enroll("a", fleet.path / "a.key", reissue=True, device="pc")
    Subscriber.create(fleet.path / "own", fleet.path / "a.key").close()
    assert join(fleet, ticket, "own", device="pc").status().name == "a" and "was not used" in caplog.text


def test_a_join_that_finds_too_many_devices_keeps_its_age_key(fleet, monkeypatch):
    monkeypatch.setattr("keytide.schemas.limits.DEVICES", 1)
    fleet.enroll("a")
    ticket = fleet.authority.create_ticket(name="a", add_device=True)
    fails(fleet, ticket, RefusedError, "live devices", leaves_a_home=True)
    assert (fleet.path / "new/home/identity.txt").exists()


def test_a_bad_ticket_is_told_apart_and_leaves_no_home(fleet, relay, make_fleet):
    def make(**terms):
        return fleet.authority.create_ticket(relay.url, **terms)

    used, expired, cancelled, pattern = make(name="a"), make(name="b", expires=1), make(name="c"), make(names="p*")
    refusal(fleet, used, "a"), fleet.authority.cancel_ticket(cancelled.id), fleet.enroll("p1")
    fleet.clock.now += 1
    fails(fleet, used, RefusedError, "used up")
    fails(fleet, expired, RefusedError, "has expired")
    fails(fleet, cancelled, RefusedError, "cancelled")
    fails(fleet, pattern, RefusedError, "not one that the ticket is for", name="q")
    fails(fleet, pattern, RefusedError, "already enrolled", name="p1")
    fails(fleet, pattern, InputError, "--name")
    fails(fleet, used, InputError, 'for "a" alone', name="b")
    fails(fleet, pattern.text[:-3], InputError, "cut short")
    fails(fleet, "a line of text that is long enough to be looked for in the error", InputError, "holds no ticket")
    fails(fleet, replace(Ticket.find_in(used.text), seed=bytes(32)).to_text(), RefusedError, "does not know")
    other = make_fleet()
    for address in (relay.url, fleet.bus_url):
        fails(fleet, other.authority.create_ticket(address, name="a"), InputError, "foreign")


def test_a_ticket_in_the_place_of_a_name_is_not_sent_or_quoted(fleet):
    ticket = fleet.authority.create_ticket(names="pump-*")
    for place in ("name", "device"):
        with pytest.raises(InputError, match="holds a ticket") as caught:
            join(fleet, ticket, **({"name": "pump-1"} | {place: ticket.text}))
        assert ticket.text[30:50].lower() not in str(caught.value).lower()


def test_an_address_that_takes_no_joins_leaves_no_home(fleet):
    with relay_for(fleet) as closed, site_for(fleet) as site:
        for address, cause in ((closed, "--accept-commands"), (site, "takes no commands"), (f"{site}/x", "no relay")):
            fails(fleet, fleet.authority.create_ticket(address, name="a"), UnavailableError, cause)
    fails(fleet, fleet.authority.create_ticket(closed, name="a"), UnavailableError, "cannot reach", timeout=0)
    elsewhere = replace(Ticket.find_in(fleet.authority.create_ticket(name="a").text), address=f"{fleet.path}/no/bus.db")
    fails(fleet, elsewhere.to_text(), (InputError, UnavailableError), "no/bus.db", timeout=0)
    assert not (fleet.path / "no").exists()


def _kill_after(patch, owner, name, count=0):
    step, calls = getattr(owner, name), itertools.count()

    def run(*arguments, **options):
        result = step(*arguments, **options)
        return die() if next(calls) == count else result

    patch.setattr(owner, name, run)


STEPS = {
    "the first file": (pending, "write_secret"),
    "the second file": (pending, "write_secret", 1),
    "the answer": (joining, "_unwrapped"),
    "the database": (Home, "_adopt"),
    "the key": (Home, "add_keys"),
    "the address": (Choices, "use_bus"),
    "the end": (pending.Pending, "finish"),
}


def kill_a_join(fleet, ticket, step, **options):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        _kill_after(patch, *STEPS[step])
        join(fleet, ticket, **options)


def test_it_is_killed_after_each_step_and_run_again(fleet, relay):
    ticket = fleet.authority.create_ticket(relay.url, names="*", uses=len(STEPS), expires="1d")
    for step in STEPS:
        kill_a_join(fleet, ticket, step, home=step, name=step)
    early, late = list(STEPS)[:2], list(STEPS)[2:]
    assert fleet.reads(join(fleet, ticket, early[0], name=early[0]))
    fleet.clock.now += 7 * 86400
    with pytest.raises(RefusedError, match="expired"):
        join(fleet, ticket, early[1], name=early[1])
    assert not list((fleet.path / early[1]).iterdir())
    fleet.clock.now -= 7 * 86400 - 3 * 3600
    fleet.authority.cancel_ticket(ticket.id), fleet.authority.publish()
    for step in late:
        device = join(fleet, ticket, step, name=step)
        assert fleet.reads(device) and device.status().bus == relay.url
    assert fleet.authority.ledger.head().dealt == len(STEPS) - 1


def test_an_interrupted_join_is_finished_weeks_later_when_its_ticket_and_its_generation_have_gone(make_fleet):
    fleet = make_fleet(ago=3, period_length=7 * 86400)
    fleet.authority.publish()
    ticket = fleet.authority.create_ticket(name="a", expires="1d")
    with answering(fleet):
        kill_a_join(fleet, ticket, "the answer")
    fleet.authority.rotate(stolen=True), fleet.next_period(), fleet.next_period()
    fleet.authority.retire(1, erase=True)
    fleet.sender = Sender(fleet.lineage, clock=fleet.clock)
    with answering(fleet):
        assert fleet.reads(join(fleet, ticket))
        assert fleet.reads(join(fleet, fleet.authority.create_ticket(name="b"), "b"))
        with proxied_relay(fleet) as relay:
            assert fleet.reads(join(fleet, fleet.authority.create_ticket(relay.url, name="c"), "c"))
    assert states(fleet)[ticket.id] == ("used", 1)


def test_an_interrupted_join_takes_no_second_name(fleet):
    ticket = fleet.authority.create_ticket(names="*", uses=9)
    kill_a_join(fleet, ticket, "the answer", name="a")
    fails(fleet, ticket, InputError, 'interrupted join as "a"', name="b", leaves_a_home=True)
    shutil.rmtree(fleet.path / "new")  # As it advises.
    assert fleet.reads(join(fleet, ticket, name="b"))


@pytest.mark.parametrize("step", ["the first file", "the second file"])
def test_a_refusal_after_an_interruption_leaves_nothing_behind(fleet, step):
    ticket = fleet.authority.create_ticket(name="a")
    kill_a_join(fleet, ticket, step), fleet.authority.cancel_ticket(ticket.id)
    fails(fleet, ticket, RefusedError, "cancelled", leaves_a_home=True)
    assert not list((fleet.path / "new/home").iterdir())


def test_a_refusal_never_deletes_an_age_key_that_was_there_before(fleet):
    ticket, key, path = fleet.authority.create_ticket(name="a"), AgeKey(), fleet.path / "new/home/identity.txt"
    path.parent.mkdir(parents=True), path.write_text(f"# public key: {key.public}\n{key.text}")
    kill_a_join(fleet, ticket, "the answer")
    assert [each.wrap_to for each in fleet.authority.holders()] == [key.public]
    fleet.authority.revoke("a")
    fails(fleet, ticket, RefusedError, "revoked", leaves_a_home=True)
    assert key.text in path.read_text()


def test_a_refusal_never_deletes_the_age_key_of_a_home_that_has_a_key(fleet):
    ticket, home = fleet.authority.create_ticket(name="a"), fleet.path / "new/home"
    kill_a_join(fleet, ticket, "the key")
    (holder,) = fleet.authority.holders()
    fleet.authority.enroll("a", fleet.path / "new.key", reissue=True, wrap_to=holder.wrap_to)
    Subscriber.create(home, fleet.path / "new.key", identity=home / "identity.txt").close()
    assert fleet.reads(join(fleet, ticket)) and (home / "identity.txt").exists()


def test_an_answer_that_is_lost_takes_no_second_use(fleet, relay):
    ticket = fleet.authority.create_ticket(relay.url, name="a")
    relay.answer("POST", 504, is_passed_on=True)
    assert "same command" in fails(fleet, ticket, UnavailableError, "may have arrived", timeout=0, leaves_a_home=True)
    relay.answer("receipts", 200, b"<html>Log in</html>")
    fails(fleet, ticket, UnavailableError, "no answer came", timeout=0.1, leaves_a_home=True)
    relay.mend()
    assert fleet.reads(join(fleet, ticket)) and fleet.authority.ledger.head().dealt == 1


@pytest.mark.parametrize("first", [202, 504])
def test_a_relay_that_closes_after_the_order_has_gone_through_does_not_lose_the_key(fleet, relay, first):
    ticket, statuses = fleet.authority.create_ticket(relay.url, name="a"), iter([first])

    def meddle(method, path, ask):
        if method == "POST":
            return (status, ask()[1]) if (status := next(statuses, None)) else (403, b"closed")
        return (204, b"") if "receipts" in path else ask()

    relay.meddle = meddle
    assert "same command" in fails(fleet, ticket, UnavailableError, "403", leaves_a_home=True)
    relay.mend()
    assert fleet.reads(join(fleet, ticket))


def test_a_busy_relay_is_waited_for_as_long_as_the_timeout_says(fleet, relay, monkeypatch):
    monkeypatch.setattr("keytide.bus.http.client._PATIENCE", 0.5)
    busy = iter([(429, b"")])
    relay.meddle = lambda method, path, ask: (method == "POST" and next(busy, None)) or ask()
    assert fleet.reads(join(fleet, fleet.authority.create_ticket(relay.url, name="a")))


def test_a_false_relay_gets_no_key_of_another_authority_taken(fleet, relay, make_fleet):
    other, ticket = make_fleet(), fleet.authority.create_ticket(relay.url, name="a")
    relay.answer("params.pub", 200, other.params.read_bytes())
    fails(fleet, ticket, InputError, "foreign")
    assert not relay.count("POST")

    def forge(method, path, ask):
        """It even knows the age key. It signs in turn as the other authority, and in the name of the true one."""
        if "receipts" not in path:
            return (202, b"") if method == "POST" else ask()
        wrap_to = pending.Pending(fleet.path / "new/home").begin(bytes.fromhex(ticket.id), "a", None)
        other.authority.enroll("a", other.path / "a.key", wrap_to=wrap_to, reissue=True, force=True)
        about = (bytes.fromhex(path.split("/")[-2]), None, 0, None, (other.path / "a.key").read_bytes())
        return 200, Receipt(claimed.parameters.fingerprint, *about).signed(signer.authority.master.signer).encode()

    relay.meddle = forge
    for claimed, signer, error, cause in (  # noqa: B007
        (other, other, UnavailableError, "no answer"),
        (fleet, other, UnavailableError, "no answer"),
        (fleet, fleet, RefusedError, "another name or authority"),
    ):
        fails(fleet, ticket, error, cause, timeout=0, leaves_a_home=True)
        assert sorted(path.name for path in (fleet.path / "new/home").iterdir()) == ["identity.txt", "joining"]
    relay.mend()
    assert fleet.reads(join(fleet, ticket))


def test_a_ticket_from_after_a_cure_believes_nothing_of_the_stolen_key(fleet, relay):
    with closing(Thief(fleet, fleet.path / "thief")) as thief:
        stolen = thief.authority.master
    old_file = fleet.params.read_bytes()
    fleet.authority.rotate(stolen=True)
    ticket = fleet.authority.create_ticket(relay.url, name="a")
    relay.answer("params.pub", 200, old_file)
    fails(fleet, ticket, (InputError, UnavailableError), "generation", timeout=0)

    def forge(method, path, ask):
        if "receipts" in path:
            receipt = Receipt(stolen.parameters.fingerprint, bytes.fromhex(path.split("/")[-2]), "revoked")
            return 200, receipt.signed(stolen.signer).encode()
        return (200, fleet.params.read_bytes()) if "params.pub" in path else ask()

    relay.meddle = forge
    fails(fleet, ticket, UnavailableError, "no answer", timeout=0, leaves_a_home=True)


def test_whoever_sees_and_replays_the_traffic_gets_no_key_no_name_and_no_use(fleet):
    ticket = fleet.authority.create_ticket(names="pump-*", uses=9)
    join(fleet, ticket, name="pump-0815")
    (command,), head = fleet.records(fleet.topics.relayed), fleet.authority.ledger.head()
    fleet.bus.append(fleet.topics.relayed, [(lane, command) for lane in Lane])
    receipts = wait_for(lambda: len(found := fleet.records(fleet.topics.relayed_receipts)) == 3 and found)
    assert fleet.authority.ledger.head() == head and b"pump" not in b"".join([command, *receipts])
    (fleet.path / "own.txt").write_text(AgeKey().text)
    for wrapped in filter(None, (Receipt.decode(each).wrapped_key for each in receipts)):
        (fleet.path / "seen.key").write_bytes(wrapped)
        with pytest.raises(InputError):
            Subscriber.create(fleet.path / "watcher", fleet.path / "seen.key", identity=fleet.path / "own.txt")


def _broken(text, joint, width=40):
    return joint.join(text[start : start + width] for start in range(0, len(text), width))


WRITTEN_FORMS = {
    "a link": lambda text: f"https://chat.example.org/#{text}",
    "json": lambda text: f'{{"id": "00", "ticket": "{text}"}}',
    "a variable": lambda text: f"export KEYTIDE_TICKET='{text}'\n",
    "a sentence": lambda text: f"Use {text}. Thanks",
    "with all that create prints": lambda text: f"{text}\nkeytide: its id is 00\n",
    "broken lines": lambda text: _broken(text, "\r\n"),
    "a broken prefix": lambda text: _broken(text, "\n", 5),
    "broken, in mail": lambda text: f"Here it is:\n\n{_broken(text, chr(10))}\n\nRegards\nAnn\n",
    "broken, in a reply": lambda text: "> " + _broken(text, "\n> ") + "\n\nIt fails\n",
    "after one that is cut short": lambda text: f"{text[:50]}...\n{text}",
}


@pytest.mark.parametrize("form", WRITTEN_FORMS)
def test_a_ticket_is_found_as_people_pass_it_on(form):
    ticket = Ticket(bytes(range(32)), bytes(32), "https://relay.example.org", "a")
    assert Ticket.find_in(WRITTEN_FORMS[form](ticket.to_text())) == ticket
