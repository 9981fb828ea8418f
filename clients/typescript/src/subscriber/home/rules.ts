/**
 * What a subscriber makes of its keys and updates. No I/O. These are the rules of a home in `docs/architecture.md`.
 *
 * 1. The current key is the one that was issued last. The order in which keys were installed does not count.
 * 2. In each generation, each recipient (the name, or a group) belongs to the newest key that has it. So an older key
 *    is still followed only for the groups that the newer ones lost.
 * 3. A period is settled when, in each generation that has updates for it and for every recipient, some key holds the
 *    update, or the key that the recipient belongs to is shown to be shut out. A generation whose handover has not come
 *    settles nothing. Mail for a period that is not settled waits.
 * 4. The holder is revoked when its current key is, or the one that it was handed over from. Only a signed chunk or a
 *    farewell shows that. What is said of an old key does not count against a new one whose generation has begun and
 *    says otherwise, nor if the old generation is stolen.
 * 5. For a holder that is revoked or stranded, no more mail can come once none waits for a period before its end. The
 *    authority may still be catching up on those, so they are given time.
 * 6. A subscriber that keeps only recent periods counts back from the newest signed one, never from its clock.
 */

import type { UpdateNode } from "../../format/chunk.js";
import type { Farewell } from "../../format/handover.js";
import type { Key } from "../../format/key-file.js";
import { recipientId } from "../../format/names/names.js";
import type { Generation } from "../../format/rotation/generation.js";
import type { Lineage } from "../../format/rotation/lineage.js";
import { serialOf } from "../../format/tree.js";

/** Seconds for which a missed period is waited for, after the last one came. */
const PATIENCE = 120;

export interface HeldKey {
  readonly key: Key;
  readonly generation: Generation;
  readonly updates: ReadonlyMap<number, UpdateNode>;
  /** The earliest period that a signed chunk, or a farewell that is due, has shut it out of. Or Infinity. */
  readonly shutOutFrom: number;
  /** The id of the same holder's key in a later generation. */
  readonly successor: string | undefined;
  readonly farewell: Farewell | undefined;
}

function newestFirst({ key: a }: HeldKey, { key: b }: HeldKey): number {
  const byGeneration = b.parameters.generation - a.parameters.generation;
  return byGeneration !== 0 ? byGeneration : serialOf(b.parameters, b.leaf) - serialOf(a.parameters, a.leaf);
}

/** The keys of one generation that have one recipient, the newest first. The recipient belongs to that one. */
type Claim = readonly [owner: HeldKey, ...older: HeldKey[]];

function claimsIn(generation: Generation, keys: readonly HeldKey[]): Claim[] {
  const claims = new Map<string, Claim>();
  for (const held of keys.filter((each) => each.generation === generation)) {
    for (const id of held.key.recipients.map(recipientId)) {
      const newer = claims.get(id);
      claims.set(id, newer ? [...newer, held] : [held]);
    }
  }
  return [...claims.values()];
}

/** The period from which a key's chunks no longer show that a period has begun: an old master key could sign any. */
function tellsTheTimeUntil({ generation }: HeldKey, all: readonly HeldKey[], lineage: Lineage): number {
  const newestHeld = Math.max(...all.map((held) => held.generation.number));
  const later = lineage.generations.filter(({ number }) => generation.number < number && number <= newestHeld);
  return Math.min(generation.stolenFrom, ...later.map(({ firstPeriod }) => firstPeriod));
}

export class Holdings {
  /** The newest first. */
  readonly keys: readonly HeldKey[];
  readonly current: HeldKey;
  /** Those whose updates are fetched, the current key first. */
  readonly followed: readonly HeldKey[];
  /** The current key, and those that it was handed over from. */
  readonly holder: readonly HeldKey[];
  /** Infinity unless the holder is revoked. */
  readonly revokedFrom: number;
  /** The latest period that the authority is known to have begun. */
  readonly newestSigned: number;
  /** Like `newestSigned`, but a server's word counts too. It is only for when to give bad news. */
  readonly begun: number;
  readonly oldestKept: number;
  readonly #claims: ReadonlyMap<Generation, Claim[]>;

  /** `stored` goes by chunks alone. `keep` is in seconds, and `reached` is a server's word. */
  constructor(
    stored: readonly [HeldKey, ...HeldKey[]],
    readonly lineage: Lineage,
    keep: number,
    reached: number,
  ) {
    const { firstPeriod, schedule } = lineage.base;
    let newestHeld = firstPeriod;
    let newestShutOut = firstPeriod;
    for (const held of stored) {
      const end = tellsTheTimeUntil(held, stored, lineage);
      for (const period of held.updates.keys()) if (period < end) newestHeld = Math.max(newestHeld, period);
      if (held.shutOutFrom < end) newestShutOut = Math.max(newestShutOut, held.shutOutFrom);
    }
    this.newestSigned = Math.max(newestHeld, newestShutOut);
    this.begun = Math.max(this.newestSigned, reached);
    this.oldestKept = Math.max(firstPeriod, schedule.periodAt(schedule.start(newestHeld) - keep));

    this.keys = stored.map((held) => this.#withFarewell(held, stored)).sort(newestFirst);
    this.current = this.keys[0] ?? stored[0];
    this.#claims = new Map(lineage.generations.toReversed().map((each) => [each, claimsIn(each, this.keys)]));
    this.followed = [...new Set([...this.#claims.values()].flat().map(([owner]) => owner))];

    const holder = [this.current];
    for (const held of this.keys) if (held.successor === holder.at(-1)?.key.id) holder.push(held);
    this.holder = holder;
    this.revokedFrom = Math.min(...holder.filter((held) => this.#counts(held)).map((held) => held.shutOutFrom));
  }

  /** A farewell counts once its period has begun. Until then the key still gets mail. */
  #withFarewell(held: HeldKey, all: readonly HeldKey[]): HeldKey {
    const period = this.farewellOf(held) ?? Infinity;
    const isHandedOver = all.some(({ key }) => key.id === held.successor);
    return isHandedOver || period > this.begun ? held : { ...held, shutOutFrom: Math.min(held.shutOutFrom, period) };
  }

  /** Whether the holder is revoked if this key of it is. */
  #counts(held: HeldKey): boolean {
    if (held === this.current) return true;
    if (held.generation.stolen) return false;
    if (this.current.shutOutFrom !== Infinity) return true;
    // An old master key could say this of any leaf. Once the new generation has begun, that one must agree.
    const { firstPeriod } = this.current.generation;
    return held.shutOutFrom < firstPeriod && this.begun < firstPeriod;
  }

  /** The period that the next generation says the key is revoked from, whether or not it has begun. */
  farewellOf(held: HeldKey): number | undefined {
    const signer = this.generationAfter(held);
    const { farewell } = held;
    if (!farewell || signer?.parameters.generationId !== farewell.signerId) return undefined;
    return signer.isBelievedFor(farewell.revokedFrom) ? farewell.revokedFrom : undefined;
  }

  get isRevoked(): boolean {
    return this.revokedFrom !== Infinity;
  }

  /** Those for which some key holds the update, in no order. */
  periods(): number[] {
    return [...new Set(this.keys.flatMap((held) => [...held.updates.keys()]))];
  }

  /** The generation after this key's, if its link is known. */
  generationAfter({ generation }: HeldKey): Generation | undefined {
    return this.lineage.generations[this.lineage.generations.indexOf(generation) + 1];
  }

  /** Each followed key that may have a successor waiting, with that one's generation. */
  handoversWanted(): { old: HeldKey; next: Generation }[] {
    return this.followed.flatMap((held) => {
      const next = this.generationAfter(held);
      if (!next || this.keys.some(({ key }) => key.id === held.successor)) return [];
      const wasLive = held.generation.stolen || next.firstPeriod < held.shutOutFrom;
      return wasLive ? [{ old: held, next }] : [];
    });
  }

  /** Whether no update that could still come would open anything more of the period. */
  isSettled(period: number): boolean {
    if (period < this.oldestKept || period >= this.revokedFrom) return true;
    const isClaimSettled = (claim: Claim) =>
      period >= claim[0].shutOutFrom || claim.some((held) => held.updates.has(period));
    for (const [generation, claims] of this.#claims) {
      if (!generation.hasUpdatesFor(period)) continue;
      const awaitsHandover = generation.number > this.current.generation.number;
      if (awaitsHandover || !claims.every(isClaimSettled)) return false;
    }
    return true;
  }

  /** False while the revocation may have begun before `revokedFrom`. */
  get isRevocationExact(): boolean {
    const earliest = Math.max(Math.min(...this.holder.map(({ key }) => key.issuedPeriod)), this.oldestKept);
    return this.revokedFrom <= earliest || this.holder.some((held) => held.updates.has(this.revokedFrom - 1));
  }
}

/** The periods that a record on the bus may be for, the likeliest first. This machine's clock has no say. */
export function candidatePeriods(lineage: Lineage, shownPeriod: number | undefined, sent: number): number[] {
  const { schedule, firstPeriod } = lineage.base;
  if (shownPeriod !== undefined) return shownPeriod >= firstPeriod ? [shownPeriod] : [];
  const skew = schedule.tolerance;
  const likeliest = schedule.periodAt(sent);
  const nearby = new Set([0, -1, 1, -2, 2].map((distance) => likeliest + distance));
  const [first, last] = [Math.max(firstPeriod, schedule.periodAt(sent - skew)), schedule.periodAt(sent + skew)];
  return [...nearby].filter((period) => first <= period && period <= last);
}

/** For a holder whose key has ended. `missed` are the earlier periods that mail waits for, unchanged for so many seconds. */
export function moreMailCanCome(missed: readonly number[], quietSeconds: number): boolean {
  return missed.length > 0 && quietSeconds < PATIENCE;
}
