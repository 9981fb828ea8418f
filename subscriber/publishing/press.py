"""Makes a publisher's records, puts them on the bus, and notes what has gone out."""

import asyncio
import hashlib
import logging
import os
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field, replace

from keytide.bus.base import DeniedError
from keytide.bus.opening import open_feed, open_secrets
from keytide.bus.rotation.link_reader import LinkReader
from keytide.bus.secrets import SecretHost
from keytide.proofs.secrets import highest_first, is_genuine
from keytide.reporting.errors import UnavailableError, UnconfirmedError
from keytide.schemas.proofs.proof import Prover
from keytide.schemas.rotation.lineage import generation_for
from keytide.schemas.secrets.place import Place
from keytide.schemas.secrets.record import KEY_LABEL, EncryptedValue, SecretRecord
from keytide.scheme.cores import parallel_map
from keytide.scheme.derive import derive, identity_scalar
from keytide.scheme.kem import SIGMA_SIZE
from keytide.subscriber.home.secrets.store import PUBLISHED, SecretStore
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.publishing import rules
from keytide.subscriber.publishing.kept import Kept, Publication, Rival, Value
from keytide.subscriber.signing.signer import Signer
from keytide.subscriber.updates.rotations import learn

log = logging.getLogger("keytide.subscriber")

TURN = "publishing"
BATCH = 64


@dataclass
class Survey:
    """What the bus has of a publisher's tags."""

    present: set[bytes] = field(default_factory=set)
    """It has the record that was last published, or a later one of that version."""
    rivals: dict[bytes, Rival] = field(default_factory=dict)


class Press:
    def __init__(self, keyring: Keyring, clock: Callable[[], float]) -> None:
        self.keyring, self.home, self.clock = keyring, keyring.home, clock
        self.schedule, self.store = keyring.parameters.schedule, SecretStore(keyring.home.path, PUBLISHED)
        self._signer = Signer(keyring, (), anonymous=False, clock=clock)

    def place_of(self, kept: Kept) -> Place:
        return Place.of(self.keyring.parameters.id, self.home.current.name, kept.recipient, kept.name)

    def as_of(self, kept: Kept, period: int) -> Kept:
        return replace(kept, rows=tuple(rules.without_the_future(kept.values, period, self.schedule.start(period))))

    async def _follow_the_links(self) -> int:
        """As a sender does, so that nothing is encrypted to a stolen key. Gives the latest period that has begun."""
        feed = open_feed(self.home.bus, self.keyring.parameters, self.home.path)
        try:
            links = LinkReader(feed, log)
            await links.follow(self.home.lineage)
            learn(self.keyring, links.offered)
            signs = await feed.signs(self.home.lineage)
            if signs.has_strangers:
                links.met_a_stranger()
            return signs.begun or 0
        finally:
            await feed.close()

    @asynccontextmanager
    async def running(self) -> AsyncIterator["Run"]:
        begun = await self._follow_the_links()
        host = open_secrets(self.home.bus, self.keyring.parameters, self.home.path)
        try:
            yield Run(self, host, lambda: self._signer.prover(begun))
        finally:
            await host.close()

    def _encrypted(self, place: Place, value: Value, current: int) -> EncryptedValue:
        period = max(value.period, current)
        generation = generation_for(self.home.lineage.generations, period)
        if not generation.can_be_served:
            raise UnavailableError(f"period {period} belongs to generation {generation.number}, which is out of use")
        identity = identity_scalar(place.recipient.name, group=place.recipient.is_group)
        capsule, key = self.keyring.kems.of(generation.parameters).encapsulate(identity, period, os.urandom(SIGMA_SIZE))
        blank = EncryptedValue(value.version, period, capsule, b"")
        return blank.holding(value.contents, derive(KEY_LABEL, 32, key), place.tag)

    def records_of(self, secrets: Iterable[Kept], prover: Prover) -> list[bytes]:
        period = prover.blank.period

        def record_of(secret: tuple[Kept, Place]) -> bytes:
            kept, place = secret
            values = [self._encrypted(place, value, period) for value in rules.to_publish(kept.values, period)]
            return SecretRecord.signed(place, kept.serial, values, prover).encode()

        return list(parallel_map(record_of, [(kept, self.place_of(kept)) for kept in secrets]))

    def close(self) -> None:
        self.store.close()


class Run:
    """One spell of publishing, with the links followed and a connection open."""

    def __init__(self, press: Press, host: SecretHost, prover: Callable[[], Prover]) -> None:
        self._press, self._store, self.host, self._prover = press, press.store, host, prover

    async def prover(self) -> Prover:
        """For the current period. It may have to wait for the update."""
        return await asyncio.to_thread(self._prover)

    def _add_to(self, survey: Survey, secrets: Mapping[bytes, Kept | None], values: list[bytes]) -> None:
        for record in highest_first(values):
            kept = secrets.get(record.tag)
            own, last = (kept.values[-1].version, kept.publication) if kept else (None, None)
            if last and last.digest == hashlib.sha256(record.encode()).digest():
                survey.present.add(record.tag)
                continue
            highest = survey.rivals[record.tag].version if record.tag in survey.rivals else own
            is_higher = highest is None or record.newest > highest
            is_renewed = last is not None and record.newest == own and record.proof.period >= last.period
            if (is_higher or is_renewed) and is_genuine(self._press.keyring.kems, self._press.home.lineage, record):
                if is_higher:
                    survey.rivals[record.tag] = Rival(record.newest, record.proof.fingerprint)
                else:
                    survey.present.add(record.tag)

    async def survey(self, secrets: Mapping[bytes, Kept | None]) -> Survey:
        survey = Survey()
        look = await self.host.read(
            dict.fromkeys(secrets, b""), lambda values: asyncio.to_thread(self._add_to, survey, secrets, values)
        )
        for reason in look.unknown.values():
            raise UnavailableError(f"cannot tell which versions are published: {reason}")
        return survey

    async def _post(self, secrets: Mapping[bytes, Kept], records: list[bytes]) -> Survey:
        try:
            refused = await self.host.post(records)
        except DeniedError:
            raise
        except UnavailableError as error:
            raise UnconfirmedError(
                f"{error}\nthe home keeps the value, which may or may not be out; its daemon or "
                "`keytide secret publish` sends it again"
            ) from None
        survey, lineage = Survey(), self._press.home.lineage
        for record in highest_first(refused):
            if record.tag not in secrets or not is_genuine(self._press.keyring.kems, lineage, record):
                raise UnconfirmedError("the relay has refused a secret for a record that is not this publisher's")
            if record.newest < secrets[record.tag].values[-1].version:
                raise UnconfirmedError("the relay has refused a secret for an older version")
            if record.newest > secrets[record.tag].values[-1].version:
                survey.rivals[record.tag] = Rival(record.newest, record.proof.fingerprint)
        return survey

    async def publish(self, secrets: Mapping[bytes, Kept], prover: Prover) -> dict[bytes, Kept]:
        """Call it in the turn for publishing. A value is stored before it goes out, so that none is ever lost."""
        lineage, period = self._press.home.lineage, prover.blank.period
        secrets = {
            tag: replace(self._press.as_of(kept, period), serial=kept.serial + 1, rival_row=None)
            for tag, kept in secrets.items()
        }
        records = await asyncio.to_thread(self._press.records_of, secrets.values(), prover)
        self._store.put(secrets.items())
        rivals, done = (await self._post(secrets, records)).rivals, {}
        for (tag, kept), record in zip(secrets.items(), records, strict=True):
            generations = rules.generations_for(lineage, prover.blank.fingerprint, kept.values, period)
            publication = Publication(period, hashlib.sha256(record).digest(), generations)
            out = replace(kept, rows=tuple(rules.once_out(kept.values, period)), publication_row=publication)
            done[tag] = replace(kept, rival_row=rivals[tag]) if tag in rivals else out
        self._store.put(done.items())
        return done
