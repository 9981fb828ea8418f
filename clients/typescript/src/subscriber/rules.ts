/**
 * What a subscriber makes of its keys and updates. No I/O. These are the rules of a home in `docs/architecture.md`.
 *
 * 1. The current key is the one that was issued last. The order in which keys were installed does not count.
 * 2. In each generation, each recipient (the name, or a group) belongs to the newest key that has it. So an older key
 *    is still followed only for the groups that the newer ones lost.
 * 3. A period is settled when, in each generation that has updates for it and for every recipient, some key holds the
 *    update, or the key that the recipient belongs to is shown to be shut out. A generation whose handover has not come
 *    settles nothing. Mail for a period that is not settled waits.
 * 4. The holder is revoked when its current key is, or the one that it was handed over from. Only a signed chunk shows
 *    that. What a stolen generation says of an old key does not count against the new one.
 * 5. For a revoked holder, no more mail can come once none waits for a period before the revocation. The authority may
 *    still be catching up on those, so they are given time.
 * 6. A subscriber that keeps only recent periods counts back from the newest signed one, never from its clock.
 */

import type { UpdateNode } from "../format/chunk.js";
import type { Key } from "../format/key-file.js";
import { hasUpdatesFor, type Generation, type Lineage } from "../format/lineage.js";
import { recipientId } from "../format/names.js";
import { serialOf } from "../format/tree.js";

/** Seconds for which a missed period is waited for, after the last one came. */
const PATIENCE = 120;
/** How far, in seconds, a sender's clock may be from the record's time. At most two periods count. */
const SKEW = 120;

export interface HeldKey {
  readonly key: Key;
  readonly generation: Generation;
  readonly updates: ReadonlyMap<number, UpdateNode>;
  /** The earliest period that a signed chunk has shut it out of, or Infinity. */
  readonly shutOutFrom: number;
  /** The id of the same holder's key in a later generation. */
  readonly successor: string | undefined;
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
  readonly oldestKept: number;
  readonly #claims: ReadonlyMap<Generation, Claim[]>;

  /** `keep` is in seconds. */
  constructor(
    keys: readonly [HeldKey, ...HeldKey[]],
    readonly lineage: Lineage,
    keep: number,
  ) {
    this.keys = keys.toSorted(newestFirst);
    this.current = this.keys[0] ?? keys[0];
    this.#claims = new Map(lineage.generations.toReversed().map((each) => [each, claimsIn(each, this.keys)]));
    this.followed = [...new Set([...this.#claims.values()].flat().map(([owner]) => owner))];

    const holder = [this.current];
    for (const held of this.keys) if (held.successor === holder.at(-1)?.key.id) holder.push(held);
    this.holder = holder;
    const believed = holder.filter((held) => held === this.current || !held.generation.stolen);
    this.revokedFrom = Math.min(...believed.map((held) => held.shutOutFrom));

    const { firstPeriod, schedule } = lineage.base;
    const newestHeld = this.periods().reduce((a, b) => Math.max(a, b), firstPeriod);
    this.newestSigned = Math.max(newestHeld, this.isRevoked ? this.revokedFrom : 0);
    this.oldestKept = Math.max(firstPeriod, schedule.periodAt(schedule.start(newestHeld) - keep));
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
  handoversWanted(): { old: Key; next: Generation }[] {
    return this.followed.flatMap((held) => {
      const next = this.generationAfter(held);
      if (!next || this.keys.some(({ key }) => key.id === held.successor)) return [];
      const wasLive = held.generation.stolen || next.firstPeriod < held.shutOutFrom;
      return wasLive ? [{ old: held.key, next }] : [];
    });
  }

  /** Whether no update that could still come would open anything more of the period. */
  isSettled(period: number): boolean {
    if (period < this.oldestKept || period >= this.revokedFrom) return true;
    const isClaimSettled = (claim: Claim) =>
      period >= claim[0].shutOutFrom || claim.some((held) => held.updates.has(period));
    for (const [generation, claims] of this.#claims) {
      if (!hasUpdatesFor(generation, period)) continue;
      const awaitsHandover = generation.parameters.generation > this.current.key.parameters.generation;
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
  const skew = Math.min(SKEW, 2 * schedule.length);
  const likeliest = schedule.periodAt(sent);
  const nearby = new Set([0, -1, 1, -2, 2].map((distance) => likeliest + distance));
  const [first, last] = [Math.max(firstPeriod, schedule.periodAt(sent - skew)), schedule.periodAt(sent + skew)];
  return [...nearby].filter((period) => first <= period && period <= last);
}

/** For a revoked holder. `missed` are the earlier periods that mail waits for, unchanged for so many seconds. */
export function moreMailCanCome(missed: readonly number[], quietSeconds: number): boolean {
  return missed.length > 0 && quietSeconds < PATIENCE;
}
