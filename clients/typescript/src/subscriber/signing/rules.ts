/**
 * What a signer claims, and with which key. No I/O.
 *
 * 1. It claims only what the holder's current key has: the name, and those of its groups that were asked for.
 * 2. With a name, it takes the oldest generation that has the period. A checker whose file is from before a rotation
 *    then goes on working until that generation is retired.
 * 3. With no name, it takes the generation that the period belongs to, as every other member does. Any other choice
 *    would tell members apart. So would a clock, and by default an anonymous token has no expiry beyond that of its
 *    period.
 * 4. It never signs in a stolen generation.
 */

import { InputError, quoted } from "../../errors.js";
import type { UpdateNode } from "../../format/chunk.js";
import type { Key } from "../../format/key-file.js";
import * as limits from "../../format/limits.js";
import type { Schedule } from "../../format/periods.js";
import { recipientsOf, type Claims } from "../../format/proofs/proof.js";
import type { Generation } from "../../format/rotation/generation.js";
import type { Lineage } from "../../format/rotation/lineage.js";
import type { Holdings } from "../home/rules.js";

export const TOKEN_LIFETIME = 300;
const LONGEST_REST = 10;

/** What proofs are made with. */
export interface Means {
  readonly key: Key;
  readonly period: number;
  readonly update: UpdateNode;
}

export function checkClaims(key: Key, claims: Claims): void {
  const has = key.groups.length > 0 ? `its groups are ${key.groups.map(quoted).join(", ")}` : "it is in no group";
  const lacking = claims.groups.find((group) => !key.groups.includes(group));
  const count = recipientsOf(claims).length;
  if (lacking !== undefined) {
    throw new InputError(`the key of ${quoted(key.name)} is not in the group ${quoted(lacking)}; ${has}`);
  }
  if (count === 0) throw new InputError(`an anonymous proof is that of a group, so name one in \`groups\`; ${has}`);
  if (count > limits.CLAIMS) {
    throw new InputError(`a proof holds at most ${limits.CLAIMS} claims, and the name is one of them`);
  }
}

/** The best first. */
export function generationsToSignIn(lineage: Lineage, { name }: Claims, period: number): Generation[] {
  const choices = name === undefined ? [lineage.generationFor(period)] : lineage.generations;
  return choices.filter((each) => each.hasUpdatesFor(period) && !each.stolen);
}

/** Seconds. Short beside a period, or a live device's tokens would be late. Long beside a look at a silent bus. */
export function restBetweenLooks({ length }: Schedule, lastTook: number, reason: "outage" | "doubt"): number {
  const wanted = reason === "outage" ? Math.min(1, length / 4) : length / 4;
  return Math.min(LONGEST_REST, Math.max(wanted, 4 * lastTook));
}

/** Undefined if no key that may sign holds the period's update. */
export function meansFor({ holder, lineage }: Holdings, claims: Claims, period: number): Means | undefined {
  for (const generation of generationsToSignIn(lineage, claims, period)) {
    const held = holder.find((each) => each.generation === generation);
    const update = held?.updates.get(period);
    if (held && update) return { key: held.key, period, update };
  }
  return undefined;
}

interface TokenTimes {
  readonly period: number;
  readonly clock: number;
  /** Seconds by which the clock was seen to be behind. */
  readonly lag: number;
  readonly lifetime: number | undefined;
}

/** The rules for age end a token in any case. */
export function expiry(schedule: Schedule, { name }: Claims, { period, clock, lag, lifetime }: TokenTimes): number {
  const isAnonymous = name === undefined;
  if (isAnonymous && lifetime === undefined) return limits.LAST_SECOND;
  // A clock that is provably behind does not say how much of the period is left.
  const isBehind = schedule.isBehind(clock, period);
  const now = isBehind ? schedule.start(period + 1) : Math.max(clock + lag, schedule.start(period));
  const step = isAnonymous ? 60 : 1;
  return Math.min(limits.LAST_SECOND, step * Math.ceil((now + (lifetime ?? TOKEN_LIFETIME)) / step));
}
