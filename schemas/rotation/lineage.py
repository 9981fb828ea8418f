"""An authority's generations as a reader knows them, and the rules for learning of more. No I/O but `load`.

1. A reader goes from one generation to the next only, by a link that both have signed, and the root if one is pinned.
2. It never goes back: a link that it has followed stays, whatever is withheld later.
3. Two valid links from one generation raise an alarm. Nothing is sent, and no further link is followed, until the
   user trusts one. That alone can undo a step.
4. A period belongs to the newest generation that has begun by then. A stolen one is never encrypted to, and nothing
   that it has signed for a period from the theft's link on is believed.
5. Once a reader's links have pinned a root, an old master key has no say. A rival link from before the root raises no
   alarm, and only the newest generation can say that one is erased. A stolen generation never can.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Self, TypeVar

from keytide.reporting.errors import AlarmError, InputError, about
from keytide.reporting.text import quoted
from keytide.runtime.forking import cached
from keytide.runtime.frozen import frozen
from keytide.schemas.codec import armor
from keytide.schemas.codec.records import kind_of
from keytide.schemas.codec.statements import Statement
from keytide.schemas.parameters import Parameters
from keytide.schemas.rotation.links import Link, Retirement, Trust
from keytide.storage.encodings import pasted
from keytide.storage.files import read_limited
from keytide.storage.streams import StrPath

S = TypeVar("S", bound=Statement)

_RIVAL = "rival-link"
_MOST_RIVALS = 8


@frozen
class Generation:
    parameters: Parameters
    first_period: int
    retired_from: int | None = None
    erased: bool = False
    stolen_from: int | None = None
    """The first period of the generation that answered the theft."""

    @property
    def number(self) -> int:
        return self.parameters.generation

    @property
    def stolen(self) -> bool:
        return self.stolen_from is not None

    def is_believed_for(self, period: int) -> bool:
        """Otherwise only the thief can have signed it."""
        return self.stolen_from is None or period < self.stolen_from

    @property
    def can_be_served(self) -> bool:
        """Whether `publish --period` can still give its updates, retired or not."""
        return not self.erased and not self.stolen

    def has_updates_for(self, period: int) -> bool:
        return self.first_period <= period and (self.retired_from is None or period < self.retired_from)


def generation_for(generations: Sequence[Generation], period: int) -> Generation:
    begun = [generation for generation in generations if generation.first_period <= period]
    return begun[-1] if begun else generations[0]


@frozen
class Lineage:
    base: Parameters
    links: tuple[Link, ...] = ()
    retirements: tuple[Retirement, ...] = ()
    rivals: tuple[Link, ...] = ()
    """Valid links that are not followed, since another leads from the same generation."""
    trusted: tuple[bytes, ...] = ()

    @cached
    def generations(self) -> list[Generation]:
        starts = [(self.base, self.base.first_period), *((link.parameters, link.first_period) for link in self.links)]
        found = []
        for index, (parameters, first_period) in enumerate(starts):
            number, later = parameters.generation, self.links[index:]
            stolen_from = min((link.first_period for link in later if link.stolen), default=None)
            # No generation ends before the next has begun, whatever a retirement says.
            ends = [max(r.from_period, later[0].first_period) for r in self.retirements if r.generation == number]
            retired_from = min(ends if stolen_from is None else [*ends, stolen_from], default=None)
            # They are erased from the oldest on, so one record speaks for the older ones too.
            erased = any(each.erased and each.generation >= number for each in self.retirements)
            found.append(Generation(parameters, first_period, retired_from, erased, stolen_from))
        return found

    @property
    def newest(self) -> Generation:
        return self.generations[-1]

    def numbered(self, number: int) -> Generation | None:
        return next((each for each in self.generations if each.number == number), None)

    def with_fingerprint(self, fingerprint: bytes) -> Generation | None:
        return next((each for each in self.generations if each.parameters.fingerprint == fingerprint), None)

    def tells_the_time(self, fingerprint: bytes, period: int) -> bool:
        """Whether a chunk shows that its period has begun. An old master key could sign one for any period."""
        owner = generation_for(self.generations, period)
        return owner.parameters.fingerprint == fingerprint and owner.is_believed_for(period)

    @property
    def alarm(self) -> str | None:
        if not self.rivals:
            return None
        fork = self.rivals[0]
        offered = [
            link.parameters.fingerprint.hex() for link in (*self.links, *self.rivals) if link.previous == fork.previous
        ]
        return (
            f"alarm: more than one link leads from generation {fork.parameters.generation - 1}, so its master key may "
            f"be stolen. They lead to {' and '.join(offered)}. Ask the authority's operator which is right, and name "
            "it with --trust, to `keytide refresh` or `keytide subscribe`"
        )

    def check_no_alarm(self) -> None:
        if self.alarm:
            raise AlarmError(self.alarm)

    @property
    def records(self) -> list[bytes]:
        return [record.encode() for record in (*self.links, *self.rivals, *self.retirements)]

    def _follow(self, pool: Sequence[Link], trusted: Sequence[bytes]) -> tuple[list[Link], list[Link]]:
        """The links to follow, and the rivals."""
        followed_before = {link.signed_bytes for link in self.links}
        current, followed, rivals = self.base, list[Link](), list[Link]()
        while True:
            offered = list({link.signed_bytes: link for link in reversed(pool) if link.leads_from(current)}.values())
            known = [link for link in offered if link.signed_bytes in followed_before]
            if chosen := [link for link in (*known, *offered) if link.parameters.fingerprint in trusted]:
                step = chosen[:1]
            elif known and self._is_behind_the_root(current):
                step = known
            elif len(offered) > 1 or rivals:
                step = known
                rivals += [link for link in offered if link not in known and len(offered) > 1]
            else:
                step = offered
            if not step:
                return followed, rivals[:_MOST_RIVALS]
            followed += step
            current = step[0].parameters

    def _is_behind_the_root(self, parameters: Parameters) -> bool:
        return parameters.root is None and self.newest.parameters.root is not None

    def _may_erase(self, signer: Generation) -> bool:
        has_root = self.newest.parameters.root is not None
        return signer == self.newest or not (has_root or signer.stolen)

    def _with_retirements(self, known: Iterable[Retirement], offered: Iterable[Retirement] = ()) -> Self:
        """`known` counted when they were learnt, and so they still do."""
        kept: dict[tuple[int, int, bool], Retirement] = {}
        for is_known, retirements in ((True, known), (False, offered)):
            for retirement in retirements:
                signer = self.with_fingerprint(retirement.fingerprint)
                if signer is None or signer.number <= retirement.generation:
                    continue
                place = (signer.number, retirement.generation, retirement.erased)
                is_allowed = is_known or not retirement.erased or self._may_erase(signer)
                if place not in kept and is_allowed and Retirement.genuine(retirement.encode(), signer.parameters):
                    kept[place] = retirement
        return replace(self, retirements=tuple(kept.values()))

    def extended(self, values: Iterable[bytes], trust: str | None = None) -> Self:
        """With all that counts among records from anywhere. `trust` is the fingerprint of a link's generation."""
        offered_links, retirements = _decoded(values)
        links = [*self.links, *self.rivals, *offered_links]
        trusted = self.trusted if trust is None else _trusting(self.trusted, links, trust)
        followed, rivals = self._follow(links, trusted)
        if trust is not None and trusted[-1] not in [link.parameters.fingerprint for link in followed]:
            raise InputError("the link to trust is not valid, or lies beyond another that must be settled first")
        chosen = replace(self, links=tuple(followed), rivals=tuple(rivals), trusted=trusted)
        return chosen._with_retirements(self.retirements, retirements)

    def with_own(self, values: Sequence[bytes]) -> Self:
        """Like `extended`, for records from the reader's own store."""
        followed = self.extended(value for value in values if kind_of(value) == Link.KIND)
        return followed._with_retirements([*followed.retirements, *_decoded(values)[1]])

    def overruled(self, values: Iterable[bytes]) -> list[str]:
        """A warning for each link that is passed over only for the root, and claims a theft or pins the same root.

        It may be true. A thief who came before any root can pin one of their own, and a rotation can be given up.
        """
        warnings = []
        for link in links_among(values):
            old, new = self.with_fingerprint(link.previous), link.parameters
            may_be_true = link.stolen or new.root == self.newest.parameters.root
            if not may_be_true or old is None or self.with_fingerprint(new.fingerprint):
                continue
            taken = self.numbered(new.generation)
            is_settled = taken is not None and taken.parameters.fingerprint in self.trusted
            if not is_settled and self._is_behind_the_root(old.parameters) and link.leads_from(old.parameters):
                claim = (
                    f"says that generation {old.number} is stolen"
                    if link.stolen
                    else f"leads from generation {old.number} too"
                )
                warnings.append(
                    f"passed over a link which {claim}, since a root was pinned after that one. Only if the "
                    f"authority's operator confirms {new.fingerprint.hex()}, name it with --trust, to "
                    "`keytide refresh` or `keytide subscribe`"
                )
        return warnings

    def unrecognised(self, values: Iterable[bytes]) -> list[str]:
        """Why each of the records that `extended` passed over does not count."""
        known, reasons = set(self.records), []
        for value in values:
            try:
                if value not in known and kind_of(value) != Retirement.KIND:
                    link = Link.decode(value)
                    link.check((self.with_fingerprint(link.previous) or self.newest).parameters)
            except InputError as error:
                reasons.append(str(error))
        return reasons

    def _blocks(self) -> Iterator[tuple[str, bytes]]:
        # The first release reads only the first block. It must not go on with a generation that is retired.
        oldest_open = next(each for each in self.generations if each.retired_from is None)
        for parameters in dict.fromkeys([oldest_open.parameters, self.base]):
            yield Parameters.KIND, parameters.encode()
        yield from ((Link.KIND, link.encode()) for link in self.links)
        yield from ((_RIVAL, link.encode()) for link in self.rivals)
        yield from ((Retirement.KIND, retirement.encode()) for retirement in self.retirements)
        yield from ((Trust.KIND, Trust(fingerprint).encode()) for fingerprint in self.trusted)

    def to_text(self) -> bytes:
        return b"".join(armor.wrap(kind, data) for kind, data in self._blocks())

    @classmethod
    def from_blocks(cls, blocks: Sequence[tuple[str, bytes]]) -> Self:
        """A file is the user's own, so anything in it that does not count is damage."""

        def all_of(kind: str) -> list[bytes]:
            return [data for label, data in blocks if label == kind]

        listed = [Parameters.decode(data) for data in all_of(Parameters.KIND) or [blocks[0][1]]]
        lineage = cls(min(listed, key=lambda parameters: parameters.generation))
        for data in all_of(Link.KIND):
            link = Link.decode(data)
            link.check(lineage.newest.parameters)
            lineage = replace(lineage, links=(*lineage.links, link))
        if not all(lineage.with_fingerprint(parameters.fingerprint) for parameters in listed):
            raise InputError("it holds parameters that none of its links leads to")
        if len(blocks) == 1:
            return lineage
        lineage = replace(lineage, trusted=tuple(Trust.decode(data).fingerprint for data in all_of(Trust.KIND)))
        retirements = [Retirement.decode(data).encode() for data in all_of(Retirement.KIND)]
        return lineage.with_own([*all_of(_RIVAL), *retirements])

    @classmethod
    def load(cls, path: StrPath) -> Self:
        with about(path):
            return cls.from_blocks(armor.unwrap_all(read_limited(path)))


def verify_in(lineage: Lineage, cls: type[S], data: bytes) -> tuple[S, Generation]:
    """A statement of any of the generations, stolen ones too."""
    record = cls.decode(data)
    generation = lineage.with_fingerprint(record.fingerprint)
    if generation is None:
        raise InputError(f"the {cls.KIND} record is from another authority, or a generation whose link has not come")
    record.check_signature(generation.parameters.signing_key)
    return record, generation


def stranger_in(lineage: Lineage, cls: type[S], data: bytes) -> S | None:
    """A statement of a generation that is not known. It is unchecked: junk, or the sign of a link that has not come."""
    try:
        record = cls.decode(data)
    except InputError:
        return None
    return None if lineage.with_fingerprint(record.fingerprint) else record


def genuine_in(lineage: Lineage, cls: type[S], data: bytes) -> S | None:
    """Like `verify_in`, for readers that pass over junk."""
    try:
        return verify_in(lineage, cls, data)[0]
    except InputError:
        return None


def links_among(values: Iterable[bytes]) -> list[Link]:
    """Unchecked."""
    return _decoded(values)[0]


def named_by(values: Iterable[bytes]) -> set[bytes]:
    """The fingerprints at both ends of these records' links, whether or not they hold."""
    return {end for link in links_among(values) for end in (link.previous, link.parameters.fingerprint)}


def _decoded(values: Iterable[bytes]) -> tuple[list[Link], list[Retirement]]:
    links, retirements = [], []
    for value in values:
        with suppress(InputError):
            if kind_of(value) == Link.KIND:
                links.append(Link.decode(value))
            elif kind_of(value) == Retirement.KIND:
                retirements.append(Retirement.decode(value))
    return links, retirements


def _trusting(trusted: tuple[bytes, ...], links: Sequence[Link], text: str) -> tuple[bytes, ...]:
    """The new choice takes the place of any earlier one for the same step."""
    wanted = re.sub(r"[\s:]", "", pasted(text)).lower()
    if not re.fullmatch("[0-9a-f]{32,64}", wanted):
        raise InputError(f"{quoted(text)} is not a fingerprint; give at least its first 32 hex digits")
    chosen = next((link for link in links if link.parameters.fingerprint.hex().startswith(wanted)), None)
    if chosen is None:
        raise InputError(f"no link that has been seen leads to {wanted}")
    same_step = {link.parameters.fingerprint for link in links if link.previous == chosen.previous}
    return (*(each for each in trusted if each not in same_step), chosen.parameters.fingerprint)
