"""A device's believed records and values. It applies the rules to what is offered, from any source."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from keytide.proofs.rules import mark_at, oldest_believed, true_time
from keytide.proofs.secrets import highest_first, is_genuine
from keytide.reporting.errors import UnavailableError
from keytide.schemas.codec.records import Record
from keytide.schemas.secrets.place import Place
from keytide.schemas.secrets.record import KEY_LABEL, EncryptedValue, SecretRecord, Version, claimed_tag
from keytide.scheme.derive import derive
from keytide.subscriber.home.secrets.store import RECEIVED, SecretStore
from keytide.subscriber.opening.keyring import Keyring
from keytide.subscriber.secrets import rules
from keytide.subscriber.secrets.rules import Fate
from keytide.subscriber.secrets.state import Held, Looked, SetAside, Taken

log = logging.getLogger("keytide.subscriber")

_LONGEST_FAULT = 2000

Interests = Mapping[Place, int]
"""The secrets that are wanted, each with its `max_age`."""


@dataclass
class Standing:
    """Of one secret. What is void is left out."""

    taken: Taken | None
    aside: SetAside | None
    in_force: Version | None
    looked: Looked

    @property
    def record(self) -> SecretRecord | None:
        return self.taken.record if self.taken else None

    @property
    def known(self) -> Version | None:
        return self.record.newest if self.record else self.in_force


class Vault:
    def __init__(self, keyring: Keyring, clock: Callable[[], float] = time.time) -> None:
        self.keyring, self.home, self.clock = keyring, keyring.home, clock
        self.schedule, self.store = keyring.parameters.schedule, SecretStore(keyring.home.path, RECEIVED)

    def now(self) -> float:
        return true_time(self.schedule, self.clock(), self.home.newest_signed())

    def check_the_links(self) -> None:
        """Without them, a good proof would look void."""
        self.home.lineage.check_no_alarm()
        if self.home.lineage_fault:
            raise UnavailableError(self.home.lineage_fault)

    def standing(self, tag: bytes) -> Standing:
        lineage, store = self.home.lineage, self.store
        taken, aside, held = store.get(Taken, tag), store.get(SetAside, tag), store.get(Held, tag)
        looked = store.get(Looked, tag) or Looked()
        standing = Standing(
            taken if taken and not rules.is_void(lineage, taken.record.proof) else None,
            None,
            held.in_force if held and not rules.is_void(lineage, held.proof) else None,
            looked if looked.footing == rules.footing(lineage) else replace(looked, mark=0, time=0),
        )
        if aside and not rules.is_void(lineage, aside.record.proof):
            standing.aside = aside if rules.is_news(aside.record, standing.record, standing.in_force) else None
        return standing

    def judge(self, standing: Standing, record: SecretRecord, mark: int, max_age: int) -> None:
        """For a genuine record that is news. It changes `standing`, and not the store."""
        now = self.now()
        oldest = rules.oldest_for(self.schedule, mark, now, max_age)
        match rules.fate(self.home.lineage, record, standing.known, now, oldest):
            case Fate.TAKEN:
                standing.taken = Taken(record.encode())
            case Fate.SET_ASIDE if standing.aside is None or record.rank > standing.aside.record.rank:
                standing.aside = SetAside(record.encode(), mark)

    def _open(self, place: Place, record: SecretRecord, value: EncryptedValue) -> Held | None:
        key = self.keyring.decapsulate(value.capsule, place.recipient, value.period)
        if key is None:
            return None
        contents = value.open(derive(KEY_LABEL, 32, key), place.tag)
        return Held(value.version, value.period, contents.encode(), record.encoded_proof)

    def settle(self, place: Place, max_age: int) -> None:
        """Opens the newest value that has taken effect. It needs no network."""
        self.check_the_links()
        tag, standing = place.tag, self.standing(place.tag)
        if aside := standing.aside:
            self.judge(standing, aside.record, aside.mark, max_age)
            if standing.taken and standing.taken.data == aside.data:
                self.store.put([(tag, standing.taken)])
        if (record := standing.record) is None:
            return
        for value in rules.newer_values(record, standing.in_force):
            if held := self._open(place, record, value):
                self.store.put([(tag, held)])
                log.info("took version %s of the secret %s", held.in_force, place)
                return

    def close(self) -> None:
        self.store.close()


class Offers:
    """One reading of a source. Nothing is stored until it ends, so that no superseded value is ever applied."""

    def __init__(self, vault: Vault, interests: Interests) -> None:
        vault.check_the_links()
        self._vault, self._lineage = vault, vault.home.lineage
        self._max_ages = {place.tag: max_age for place, max_age in interests.items()}
        self.standings = {tag: vault.standing(tag) for tag in self._max_ages}
        self._before = {tag: replace(standing) for tag, standing in self.standings.items()}
        self._false: set[bytes | None] = set()
        self._began_at = mark_at(vault.schedule, vault.clock(), vault.home.newest() or 0)
        self._time = max(0, int(vault.now()))

    def take(self, values: Sequence[bytes]) -> None:
        records = highest_first(values)
        self._false |= set(map(claimed_tag, values)) - {record.tag for record in records}
        for record in records:
            standing = self.standings.get(record.tag)
            if standing is None or not rules.is_news(record, standing.record, standing.in_force):
                continue
            if standing.aside and standing.aside.data == record.encode():
                continue
            if is_genuine(self._vault.keyring.kems, self._lineage, record):
                self._vault.judge(standing, record, standing.looked.mark, self._max_ages[record.tag])
            else:
                self._false.add(record.tag)

    def has_met_a_false_one(self, tag: bytes) -> bool:
        return tag in self._false

    def read_whole(self, tag: bytes, source: bytes = b"", bookmark: bytes = b"") -> None:
        """The source has given all that it has of this secret."""
        standing, schedule = self.standings[tag], self._vault.schedule
        mark = max(standing.looked.mark, oldest_believed(schedule, self._began_at)) if standing.record else 0
        standing.looked = Looked(mark, self._time, "", source, bookmark, footing=rules.footing(self._lineage))

    def failed(self, tag: bytes, fault: str, *, is_lacking: bool) -> None:
        standing = self.standings[tag]
        standing.looked = replace(
            standing.looked, fault=fault[:_LONGEST_FAULT], source=b"", bookmark=b"", is_lacking=is_lacking
        )

    def _changes(self, tag: bytes) -> Iterable[Record]:
        """Another process may have stored a higher record meanwhile."""
        new, old, stored = self.standings[tag], self._before[tag], self._vault.standing(tag)
        has_news = new.taken != old.taken or new.aside != old.aside
        if new.taken and new.taken != old.taken and rules.is_news(new.taken.record, stored.record, stored.in_force):
            yield new.taken
        if new.aside and new.aside != old.aside:
            yield new.aside
        # A device asks often, and its disk may be flash.
        is_the_same = replace(new.looked, time=0, bookmark=b"") == replace(stored.looked, time=0, bookmark=b"")
        if has_news or not is_the_same or abs(new.looked.time - stored.looked.time) > self._vault.schedule.length / 2:
            yield new.looked

    def store(self) -> None:
        """Call it in the turn for secrets."""
        self._vault.store.put([(tag, change) for tag in self.standings for change in self._changes(tag)])
