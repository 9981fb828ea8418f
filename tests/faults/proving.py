"""The state machine's checks on proofs, beside the invariants of the world.

8. A key whose revocation was acknowledged for period t proves nothing from t on. Its older proofs are believed only
   within the rules for age, by a receiver too.
9. A live holder's fresh proof is believed.
10. A gate refuses a key from the moment of its revocation, and one that expires from its period. No name is on the bus.
"""

import asyncio
from contextlib import suppress

from keytide.proofs import Checker
from keytide.schemas.authority.journal import Revoked
from keytide.schemas.codec.records import kind_of
from keytide.schemas.errors import ClockError, ProofError, UnavailableError
from keytide.schemas.mail.message import Message
from keytide.schemas.names import Recipient
from keytide.schemas.proofs.notice import GATES, Notice
from keytide.schemas.rotation.lineage import generation_for
from keytide.sender import Sender
from tests.faults.world import Mail
from tests.harness.proofs import AUDIENCE, Dated, SteppedGate, signer_of

GATE = "the gate at the door"


def _is_believed(checker, token):
    try:
        return bool(checker.check_token(token, audience=AUDIENCE))
    except ProofError:
        return False


def _has_key_for_now(world, device):
    device.receive()
    fleet = world.fleet
    is_void = generation_for(fleet.lineage.generations, fleet.period).stolen
    return not is_void and device.complaint is None and bool(device.subscriber.home.nodes(fleet.period))


def check_proofs(world):
    """Each key that was handed out signs as well as it can, for its newest period and the one before."""
    world.catch_up()
    fleet, holders = world.fleet, world.holders()
    checker, now = Checker(fleet.lineage, clock=fleet.clock), fleet.clock.now
    door = world.homes.get(GATE)
    gate = SteppedGate(fleet, door.subscriber).catch_up() if door and _has_key_for_now(world, door) else None
    for slot, copy in world.copies.items():
        key, is_live = holders[slot], _has_key_for_now(world, copy)
        for period in copy.subscriber.home.periods()[-2:]:
            token = Dated(copy.subscriber, period).token()
            is_believed = _is_believed(checker, token)
            assert not is_believed or period < world.acknowledged.get(slot, period + 1), "invariant 8: too new"
            assert not is_believed or now - 120 < (period + 1) * fleet.length, "invariant 8: too old"
            if gate and key.revoked_from is not None and key.slots[0] not in world.spared:
                assert not gate.passes(token), "invariant 10: a revoked key passes"
        if is_live:
            token = signer_of(fleet, copy.subscriber).token(AUDIENCE)
            assert _is_believed(checker, token), "invariant 9: a live key is not believed"
            namesakes = [each for each in holders.values() if each.name == key.name]
            may_have_a_notice = any(_may_have_a_notice(world, each) for each in namesakes)
            assert not gate or may_have_a_notice or gate.passes(token), "invariant 10: a live key is refused"
    _check_no_name_shows(world)


def _may_have_a_notice(world, key):
    """For this period. An expiry has none, unless a recovery or a cure has had to make it again."""
    if key.revoked_from != world.fleet.period + 1:
        return False
    entries = [entry for _, entry in world.workers[0].audit() if isinstance(entry, Revoked)]
    was_made_again = any(entry.holder_id == key.id and entry.actor == "recovery" for entry in entries)
    return key.slots[0] not in world.only_expiring or was_made_again


def _check_no_name_shows(world):
    """Most names here are one letter, which any bytes would hold. So it also looks for the records that have names."""
    fleet = world.fleet
    telltales = (GATE.encode(), b"keytide-names", b"keytide-enrolled", b"keytide-revoked", b"keytide-answered")
    for topic in fleet.topics.all:
        assert not any(each in value for value in fleet.records(topic) for each in telltales), "invariant 10: a name"
    notices = [Notice.decode(value) for value in fleet.records(fleet.topics.events) if kind_of(value) == Notice.KIND]
    others = [copy.subscriber.keyring for copy in world.copies.values() if GATES.name not in copy.keys[0].groups]
    for message in (Message.decode(notice.message) for notice in notices[-1:]):
        for keyring in others:
            opened = keyring.try_period([keyring.check(message)], message.shown_period)
            assert opened is None, "invariant 10: a device reads a notice"


def check_signed_mail(world, author, reader):
    """The reader is up to date. Then comes an honest message, and one that is dated back."""
    world.catch_up()
    fleet = world.fleet
    if not _has_key_for_now(world, author) or not _has_key_for_now(world, reader):
        return
    name, held = reader.keys[-1].name, author.subscriber.home.periods()
    signers = [signer_of(fleet, author.subscriber), *(Dated(author.subscriber, old) for old in held[-3:-2])]

    async def post():
        async with Sender(fleet.lineage, clock=fleet.clock).outbox(fleet.bus_url) as outbox:
            return [await outbox.send(b"mail", to=name, signer=signer) for signer in signers]

    with suppress(ClockError, UnavailableError):
        honest, *dated_back = sent = asyncio.run(post())
        world.mail += [Mail(Recipient(name), fleet.period, each) for each in sent]
        reader.receive()
        assert reader.authors.get(honest) == author.keys[-1].name, "invariant 9: honest mail is not proven"
        assert all(reader.authors[each] is None for each in dated_back), "invariant 8: dated back, and believed"
