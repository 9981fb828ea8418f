/**
 * Rules out a key for a capsule by computing one point, where `C0` has six or nine. It never opens anything.
 *
 * It compares a weighted sum of `C0`'s points with that of what σ says they should be: the test of batch verification.
 * The weights are drawn after the capsule has come, and all points are in the subgroup. So if any point differs, the
 * sums agree with a chance of 1/r, and the answer tells a sender or a watcher of the time no more than the whole
 * comparison does. Comparing the first point alone would not do: the others would be an oracle.
 */

import { randomBytes } from "@noble/hashes/utils.js";
import { equalBytes } from "../format/codec/bytes.js";
import * as curve from "./curve.js";
import type { G1, Gt, Scalar, Term } from "./curve.js";
import { deriveScalars } from "./derive.js";
import { scalarOf, type Block, type Capsule, type Kem } from "./kem.js";

const SEED_SIZE = 32;

export class Sieve {
  /** The sum is linear, so that of any `C0` comes from those of the bases. */
  readonly #blocks: Block[];
  readonly #sum: Uint8Array;

  constructor(
    private readonly kem: Kem,
    readonly capsule: Capsule,
  ) {
    const weights = deriveScalars("sieve-weights", capsule.c0.length, randomBytes(SEED_SIZE));
    const sum = (vector: readonly G1[]) => [curve.weightedSum(vector, weights)];
    this.#blocks = kem.blocks.map(({ fixed, byIdentity, byPeriod }) => ({
      fixed: sum(fixed),
      byIdentity: sum(byIdentity),
      byPeriod: sum(byPeriod),
    }));
    this.#sum = curve.encodePoints(sum(capsule.c0));
  }

  /** Whether `Kem.decapsulate` would open it with a key K for which `shared` is `e(C0, K)`. */
  passes(identity: Scalar, period: number, shared: Gt): boolean {
    const zs = this.kem.claimedZs(this.capsule, identity, period, shared);
    const terms = curve.zip(zs, this.#blocks).flatMap(([z, { fixed, byIdentity, byPeriod }]): Term[] => [
      [z, fixed],
      [curve.multiplyScalars(z, identity), byIdentity],
      [curve.multiplyScalars(z, scalarOf(period)), byPeriod],
    ]);
    return equalBytes(curve.encodePoints(curve.sumOf(terms)), this.#sum);
  }
}
