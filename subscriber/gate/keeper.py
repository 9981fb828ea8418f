"""Decides whether a token may pass, from what the gate knows now. It waits for nothing, and asks no one."""

import hashlib
import logging
import math
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace

from keytide.proofs.examining import require_timely, require_true
from keytide.proofs.rules import Verdict, judge, oldest_believed
from keytide.proofs.tokens import TokenPolicy, require_unexpired
from keytide.reporting.errors import ProofError, UnavailableError
from keytide.reporting.text import quoted
from keytide.runtime.forking import ProcessLock
from keytide.runtime.frozen import frozen
from keytide.schemas.parameters import Parameters
from keytide.schemas.proofs.proof import Author, Proof, Purpose
from keytide.schemas.proofs.token import Token
from keytide.schemas.rotation.lineage import Lineage
from keytide.subscriber.gate.clock_watch import ClockWatch
from keytide.subscriber.gate.own_key import describe_own_key_fault
from keytide.subscriber.gate.rules import Revocations, Standing
from keytide.subscriber.opening.keyring import Keyring

log = logging.getLogger("keytide.gate")

REMEMBERED = 100_000


class NoticeError(ProofError):
    """The token is true, and a notice has revoked its name."""


class DoubtError(UnavailableError):
    """A notice that has not been read could be of this name."""


@dataclass(frozen=True, slots=True)
class TrueToken:
    """Its proof holds. Whether it may pass is asked anew each time."""

    author: Author
    expires: int
    proof: Proof
    lineage: Lineage
    timely_from: float
    timely_until: float
    """While the lineage is that one, the rules for age can say nothing new between these times."""


@frozen
class Screened:
    """A token of which only the curve work is left."""

    key: bytes
    token: Token
    generation: Parameters


@frozen
class _View:
    lineage: Lineage
    begun: int
    begun_by: float
    """When that period was first seen, on the steady timer."""
    shut: str | None
    """Why no token can pass."""


class Keeper:
    def __init__(self, keyring: Keyring, policy: TokenPolicy, max_age: int, clock: Callable[[], float]) -> None:
        self._home, self._kems, self._schedule = keyring.home, keyring.kems, keyring.parameters.schedule
        self._policy, self._max_age, self._clock = policy, max_age, clock
        self._known: OrderedDict[bytes, TrueToken] = OrderedDict()
        self._remembering = ProcessLock()
        self.revocations, self.clock_watch = Revocations(), ClockWatch()
        self.knows_the_links_until = -math.inf
        """On the steady timer. Until then, a generation that the home does not know does not exist."""
        self._view = _View(self._home.lineage, 0, time.monotonic(), None)
        self._tidied_for: tuple[Lineage, int] | None = None
        self.look_at_the_home()

    def __len__(self) -> int:
        return len(self._known)

    def look_at_the_home(self) -> None:
        """Only the thread that reads the notices calls this."""
        home, view = self._home, self._view
        lineage, begun = home.lineage, home.newest_signed()
        shut = lineage.alarm or home.lineage_fault or describe_own_key_fault(home)
        if shut and shut != view.shut:
            log.warning("the gate refuses everyone: %s", shut)
        begun_by = view.begun_by if begun == view.begun else time.monotonic()
        self._view = _View(lineage, begun, begun_by, shut)
        if (tidy_for := (lineage, self.oldest_that_may_matter())) != self._tidied_for:
            self.revocations.keep_what_matters(*tidy_for)
            self._tidied_for = tidy_for

    @property
    def shut(self) -> str | None:
        return self._view.shut

    def now(self) -> float:
        """It moves on even if the clock is behind and no update comes."""
        view = self._view
        return max(self._clock(), self._schedule.start(view.begun) + time.monotonic() - view.begun_by)

    def oldest_believed(self) -> int:
        return oldest_believed(self._schedule, self.now(), self._max_age)

    def oldest_that_may_matter(self) -> int:
        """By the updates alone. A clock that leaps ahead, and is then set right, must not cost a notice."""
        return oldest_believed(self._schedule, self._schedule.start(self._view.begun), self._max_age)

    def _require_timely(self, lineage: Lineage, proof: Proof, now: float) -> Parameters:
        oldest = oldest_believed(self._schedule, now, self._max_age)
        match judge(lineage, proof, now, oldest):
            case Verdict.UNKNOWN if time.monotonic() < self.knows_the_links_until:
                raise ProofError("the token is of a generation that no link leads to")
            case Verdict.UNKNOWN:
                raise UnavailableError("the token is of an unknown generation, and the gate may have missed a link")
            case Verdict.LATE:
                # With no word of --max-age: every revoked device's tokens end up here.
                raise ProofError(f"the token is late: it is for {self._schedule.describe(proof.period)}")
            case _:
                return require_timely(lineage, proof, now, oldest)

    def screen(self, text: str) -> TrueToken | Screened:
        """With no curve work. It does not look at the notices, or its speed would tell anyone who is revoked."""
        if self._view.shut:
            raise UnavailableError(self._view.shut)
        key = hashlib.sha256(text.encode(errors="replace")).digest()
        if known := self._known.get(key):
            return known
        now = self.now()
        token = self._policy.read(text, now=0)  # Its expiry comes last, when it says something of the clocks.
        generation = self._require_timely(self._view.lineage, token.proof, now)
        if token.expires <= now:
            self.clock_watch.saw_an_expired_token(token.expires, now)
        require_unexpired(token.expires, now)
        return Screened(key, token, generation)

    def _true_token(self, token: Token) -> TrueToken:
        lineage, now, proof = self._view.lineage, self.now(), replace(token.proof, responses=())
        self._require_timely(lineage, proof, now)
        late_from = self._schedule.start(proof.period + 1) + max(self._schedule.tolerance, self._max_age)
        return TrueToken(proof.claimed_author, token.expires, proof, lineage, now, min(late_from, token.expires))

    def prove(self, screened: Screened) -> TrueToken:
        if known := self._known.get(screened.key):
            return known  # It came in several requests at once.
        token = screened.token
        require_true(self._kems, screened.generation, token.proof, Purpose.TOKEN, token.digest)
        self.clock_watch.saw_a_true_token()
        true = self._true_token(token)
        with self._remembering:
            self._known[screened.key] = true
            now, oldest = self.now(), self.oldest_believed()
            while self._known:
                first = next(iter(self._known.values()))
                if len(self._known) <= REMEMBERED and first.expires > now and first.author.period >= oldest:
                    break
                self._known.popitem(last=False)
        return true

    def admit(self, token: TrueToken) -> Author:
        view, now, author = self._view, self.now(), token.author
        if view.shut:
            raise UnavailableError(view.shut)
        if token.lineage is not view.lineage or not token.timely_from <= now < token.timely_until:
            require_unexpired(token.expires, now)
            self._require_timely(view.lineage, token.proof, now)
        match self.revocations.standing(author):
            case Standing.LIVE:
                return author
            case Standing.REVOKED:
                raise NoticeError(f"{quoted(author.name or '')} has been revoked, or its key replaced")
            case Standing.TOO_OLD:
                raise ProofError("the token is from before a notice that this gate's key can never open")
            case Standing.IN_DOUBT:
                raise DoubtError("a notice of a revocation has not been read yet, and it could be of this name")
