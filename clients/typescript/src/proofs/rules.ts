/**
 * Which periods count, for a proof that holds. No I/O.
 *
 * The tolerance is two minutes, or two periods if that is less. Now is the later of the clock and the newest update.
 *
 * 1. The proof's generation must have updates for its period, and that period must have begun, within the tolerance. A
 *    generation that is not known is unknown, and not false. A theft voids the proofs of all earlier generations.
 * 2. A signer takes the current period. Only a token may be made with an older one, so that a gate can ride out an
 *    outage.
 * 3. A revoked key can date a proof back to a period in which it was live. So a proof is believed only if its period
 *    ended no longer ago than the tolerance, or than the `maxAge` that was asked for.
 * 4. A receiver may have been away, so it goes by its mark: the last moment whose mail it has read in full. A proof is
 *    late if its period had ended by then, with the tolerance. The mark is no later than the end of the newest period
 *    that it holds. A record is judged by the mark that stood when it was first read.
 * 5. A slow bus makes honest mail late. So late mail is never dropped, and never shown as proven.
 */

import type { Schedule } from "../format/periods.js";
import type { Proof } from "../format/proofs/proof.js";
import type { Lineage } from "../format/rotation/lineage.js";

/** Why a proof is not believed, even if it holds. */
export type Doubt =
  | "foreign" // It is of another authority.
  | "in dispute" // Two links lead from one generation, so a master key may be stolen.
  | "unknown" // No known link leads to its generation.
  | "void" // Its generation's master key is stolen.
  | "no updates" // Its generation had not begun by then, or was retired.
  | "early"
  | "late";

/** What a proof's period is measured against. */
export interface Timing {
  readonly now: number;
  /** The first period that is not late. */
  readonly oldest: number;
}

/** `begun` is the period of the newest genuine update. */
export function trueTime(schedule: Schedule, clock: number, begun: number): number {
  return Math.max(clock, schedule.start(begun));
}

/** The first period that is not late, by rule 3. */
export function oldestBelieved(schedule: Schedule, now: number, maxAge = 0): number {
  return schedule.periodAt(now - Math.max(schedule.tolerance, maxAge));
}

/** For a receiver that begins a read now, and finds nothing more. A clock that is ahead makes no later mail late. */
export function markAt(schedule: Schedule, clock: number, newest: number): number {
  return oldestBelieved(schedule, Math.min(trueTime(schedule, clock, newest), schedule.start(newest + 1)));
}

/** All that can be said with no curve work. Undefined if the proof is timely. */
export function doubtOf(lineage: Lineage, proof: Proof, { now, oldest }: Timing): Doubt | undefined {
  const { schedule, authorityId } = lineage.base;
  const generation = lineage.withFingerprint(proof.fingerprint);
  if (proof.authorityId !== authorityId) return "foreign";
  if (lineage.rivals.length > 0) return "in dispute";
  if (!generation) return "unknown";
  if (generation.stolen) return "void";
  if (!generation.hasUpdatesFor(proof.period)) return "no updates";
  if (schedule.start(proof.period) > now + schedule.tolerance) return "early";
  return proof.period < oldest ? "late" : undefined;
}
