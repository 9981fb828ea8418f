/** Signs files, tokens and messages with a subscriber's key. */

import { AlarmError, InputError, RevokedError, UnavailableError, type Warn } from "../../errors.js";
import type { Data } from "../../format/codec/bytes.js";
import { LAST_SECOND } from "../../format/limits.js";
import { CLOCK_TOLERANCE, clockSeconds, toLength, type Schedule } from "../../format/periods.js";
import { NameSigner, type Occasion, type Prover } from "../../format/proofs/name-signer.js";
import { proofToText, type Claims } from "../../format/proofs/proof.js";
import { checkAudience, encodeToken, tokenDigest } from "../../format/proofs/token.js";
import { takeOptions } from "../../options.js";
import { fileDigest } from "../../proofs/examining.js";
import { oldestBelieved } from "../../proofs/rules.js";
import { abortedWith, sleep, steadySeconds } from "../../waiting.js";
import type { Home } from "../home/home.js";
import type { Keyring } from "../home/keyring.js";
import { describeRotationFault, getsNoHandover } from "../home/rotation-faults.js";
import { describeRevocation } from "../home/status.js";
import type { Rotations } from "../updates/rotations.js";
import type { Fetching } from "./fetching.js";
import { proverFor } from "./prover.js";
import { checkClaims, expiry, generationsToSignIn, meansFor, TOKEN_LIFETIME, type Means } from "./rules.js";

/** Seconds for which an update that is needed is waited for. */
const PATIENCE = 10;
/** Seconds for a look at the bus that a proof can do without. */
const GLANCE = 3;
const FIRST_PAUSE = 0.1;

export interface SignOptions {
  /** Ends the wait for an update. */
  readonly signal?: AbortSignal;
}

export interface TokenOptions extends SignOptions {
  /** How long it lasts, in seconds or as `90s`. The default is five minutes, and for an anonymous one no limit. */
  readonly expires?: number | string;
}

/** @internal */
export interface SignerParts {
  readonly home: Home;
  readonly keyring: Keyring;
  readonly rotations: Rotations;
  readonly fetching: Fetching;
  readonly relay: { readonly lead: number };
  readonly closing: AbortSignal;
  readonly warn: Warn;
}

type Wanted = Required<Occasion>;

/**
 * Signs as a subscriber's name, as a member of its groups, or both. Get one from `Subscriber.signer`, and give it to a
 * sender as `signer` to sign messages. It fetches the newest update by itself, at first and whenever it lacks one.
 *
 * Each use throws `RevokedError` for a revoked key, `UnavailableError` if the update that it needs does not come in a
 * few seconds, and `AlarmError` if two links lead from one generation.
 */
export class Signer extends NameSigner {
  readonly #parts: SignerParts;
  readonly #claims: Claims;
  readonly #schedule: Schedule;

  /** @internal */
  constructor(parts: SignerParts, claims: Claims) {
    super();
    const { key } = parts.home.holdings.current;
    checkClaims(key, claims);
    this.#parts = parts;
    this.#claims = claims;
    this.#schedule = key.parameters.schedule;
  }

  /** The proof of a file, as text. `Checker.verify` and `keytide verify` check it. */
  override async sign(data: Data, given: SignOptions = {}): Promise<string> {
    const options = takeOptions(given, ["signal"]);
    const digest = fileDigest(data);
    return proofToText((await this.prover(options)).prove("file", digest));
  }

  /**
   * A token for the gate of that audience, to send as `Authorization: Bearer`. Use it for a minute, and then make
   * another. If the current period's update cannot be had, it takes the newest that is held, with a warning.
   */
  async token(audience: string, given: TokenOptions = {}): Promise<string> {
    const options = takeOptions(given, ["expires", "signal"]);
    checkAudience(audience);
    const lifetime = options.expires === undefined ? undefined : toLength(options.expires, "`expires`");
    if (lifetime !== undefined && lifetime < 1) throw new InputError("a token must last for at least 1s");
    const prover = await this.#proverBy((wanted) => this.#currentOrOlder(wanted), options);
    const times = { period: prover.blank.period, clock: clockSeconds(), lag: this.#parts.home.clockLag, lifetime };
    const terms = { audience, expires: expiry(this.#schedule, this.#claims, times) };
    this.#warnOfASlowClock(terms.expires, lifetime ?? TOKEN_LIFETIME);
    return encodeToken({ ...terms, proof: prover.prove("token", tokenDigest(terms)) });
  }

  /** @internal */
  override prover(occasion: Occasion): Promise<Prover> {
    return this.#proverBy((wanted) => this.#current(wanted), occasion);
  }

  /** @internal */
  override asMemberOf(group: string): Signer {
    return new Signer(this.#parts, { name: undefined, groups: [group] });
  }

  async #proverBy(choose: (wanted: Wanted) => Promise<Means>, occasion: Occasion): Promise<Prover> {
    const { signal, release } = abortedWith(this.#parts.closing, occasion.signal);
    try {
      signal.throwIfAborted();
      const means = await choose({ begun: occasion.begun ?? 0, signal });
      signal.throwIfAborted();
      return proverFor(this.#parts.keyring, means, this.#claims);
    } finally {
      release();
    }
  }

  /** A relay's word never lengthens a token. The lag is made up for, but it is only the least that it can be. */
  #warnOfASlowClock(expires: number, lifetime: number): void {
    const { home, relay, warn } = this.#parts;
    const cure = "a gate may take its tokens for expired; set the clock";
    if (relay.lead > CLOCK_TOLERANCE && expires - (clockSeconds() + relay.lead) < lifetime / 2) {
      warn(`this machine's clock is ${Math.round(relay.lead / 60)} min behind the relay's. If that is right, ${cure}`);
    } else if (home.clockLag > CLOCK_TOLERANCE && expires < LAST_SECOND) {
      warn(`this machine's clock was at least ${home.clockLag} s behind when the newest update came, so ${cure}`);
    }
  }

  #currentPeriod({ begun }: Wanted): number {
    return Math.max(this.#schedule.periodAt(clockSeconds()), this.#parts.home.holdings.newestSigned, begun);
  }

  /** Throws if no proof can be made, whatever update may come. */
  #held(period: number): Means | undefined {
    const { holdings } = this.#parts.home;
    if (holdings.lineage.alarm) throw new AlarmError(holdings.lineage.alarm);
    if (holdings.isRevoked) throw new RevokedError(`this key is ${describeRevocation(holdings)}, and signs nothing`);
    checkClaims(holdings.current.key, this.#claims);
    return meansFor(holdings, this.#claims, period);
  }

  #look(seconds: number, wanted: Wanted): Promise<void> {
    const { home, fetching } = this.#parts;
    const isEnough = () => meansFor(home.holdings, this.#claims, this.#currentPeriod(wanted)) !== undefined;
    return fetching.look({ seconds, isEnough, signal: wanted.signal });
  }

  /** A clock that is behind would not show that the held update is old. `begun` is the bus's word on that. */
  async #heldForNow(wanted: Wanted): Promise<Means | undefined> {
    const { home, fetching } = this.#parts;
    const period = this.#currentPeriod(wanted);
    const means = this.#held(period);
    const isClockBehind = home.clockLag > CLOCK_TOLERANCE || this.#schedule.isBehind(clockSeconds(), period);
    const isInDoubt = wanted.begun === 0 && (isClockBehind || !fetching.hasLooked);
    if (!means || !isInDoubt || !fetching.mayLookAgain(this.#schedule, "doubt")) return means;
    await this.#look(GLANCE, wanted);
    return this.#held(this.#currentPeriod(wanted));
  }

  async #current(wanted: Wanted): Promise<Means> {
    const held = await this.#heldForNow(wanted);
    if (held) return held;
    // A sound clock may be a little ahead of the authority's.
    const untilSurelyDue = this.#schedule.start(this.#currentPeriod(wanted)) + CLOCK_TOLERANCE - clockSeconds();
    const deadline = steadySeconds() + Math.max(PATIENCE, Math.min(untilSurelyDue, CLOCK_TOLERANCE));
    for (let pause = FIRST_PAUSE; ; pause = Math.min(1, 1.5 * pause)) {
      await this.#look(PATIENCE, wanted);
      const fetched = this.#held(this.#currentPeriod(wanted));
      if (fetched) return fetched;
      const period = this.#currentPeriod(wanted);
      if (!this.#isWorthWaiting(period, deadline - steadySeconds())) throw new UnavailableError(this.#whyNot(period));
      await sleep(pause, wanted.signal);
    }
  }

  async #currentOrOlder(wanted: Wanted): Promise<Means> {
    const { home, fetching, warn } = this.#parts;
    const current = await this.#heldForNow(wanted);
    if (current) return current;
    const isLate = (period: number) => period < oldestBelieved(this.#schedule, clockSeconds());
    // In an outage, not every token waits for the bus.
    const mayLook = !isLate(home.holdings.newestSigned) || fetching.mayLookAgain(this.#schedule, "outage");
    if (mayLook) await this.#look(PATIENCE, wanted);
    const newest = this.#held(home.holdings.newestSigned);
    if (!newest) return this.#current(wanted);
    if (isLate(newest.period)) {
      const why = this.#whyNot(this.#currentPeriod(wanted));
      warn(`${why}. The token is for period ${newest.period}, which a gate may take only with --max-age`);
    }
    return newest;
  }

  /** Its key's generation cannot sign for the period, and no key of a later one will come. */
  #isStranded(period: number): boolean {
    const { holdings } = this.#parts.home;
    const choices = generationsToSignIn(holdings.lineage, this.#claims, period);
    const areAllLater = choices.every(({ number }) => number > holdings.current.generation.number);
    return areAllLater && getsNoHandover(holdings, this.#parts.rotations.findings);
  }

  /** The first period of a generation that answers a theft, if that is still to come. */
  #cureAfter(period: number): number | undefined {
    const { links } = this.#parts.home.holdings.lineage;
    return links.findLast((link) => link.stolen && link.firstPeriod > period)?.firstPeriod;
  }

  #isWorthWaiting(period: number, seconds: number): boolean {
    const cure = this.#cureAfter(period);
    const comesInTime = cure === undefined || this.#schedule.start(cure) < clockSeconds() + seconds;
    return seconds > 0 && comesInTime && !this.#isStranded(period);
  }

  #whyNot(period: number): string {
    const { home, rotations, fetching } = this.#parts;
    const cure = this.#cureAfter(period);
    if (cure !== undefined && !this.#isStranded(period)) {
      return `the master key was stolen, and nothing can be signed until ${this.#schedule.describe(cure)}`;
    }
    const lacking = `this subscriber has no key for the current ${this.#schedule.describe(period)}`;
    const cause = describeRotationFault(home.holdings, rotations.findings, period) ?? fetching.fault;
    return cause ? `${lacking}: ${cause}` : `${lacking}; check that the authority publishes, and this machine's clock`;
  }
}
