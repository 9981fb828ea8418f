/**
 * The paper's scheme as a Fujisaki-Okamoto KEM: "Messages" in `docs/format.md`. SXDH has one block of three bases, and
 * DLIN two. No I/O and no clock.
 */

import { attempt, InputError } from "../errors.js";
import { bigEndian, concatBytes, equalBytes, hexToBytes } from "../format/codec/bytes.js";
import { SIGMA_SIZE } from "../format/mail/message.js";
import { DIMENSIONS, type Parameters } from "../format/parameters.js";
import * as curve from "./curve.js";
import type { G1, Gt, PreparedG2, Scalar, Term } from "./curve.js";
import { derive, deriveScalars } from "./derive.js";
import { PowerTable } from "./power-table.js";

const BLOCKS = { sxdh: 1, dlin: 2 } as const;
export const SCALAR_SIZE = 32;
const CACHED_PERIODS = 8;

/** D1, D2 and D3, or D4, D5 and D6. */
export interface Block {
  readonly fixed: readonly G1[];
  readonly byIdentity: readonly G1[];
  readonly byPeriod: readonly G1[];
}

/** An identity and a period. For each block, it has terms whose sum is `D1 + id·D2 + t·D3`. */
export interface Target {
  readonly identity: Scalar;
  readonly period: number;
  readonly blocks: readonly (readonly Term[])[];
}

/** One whose points have been checked. */
export interface Capsule {
  readonly bytes: Uint8Array;
  readonly c0: readonly G1[];
}

export function scalarOf(value: number): Scalar {
  return curve.scalarFrom(bigEndian(value, SCALAR_SIZE));
}

/** The same target with each block's sum worked out, which pays for itself if it is used again. */
export function summed(target: Target): Target {
  return { ...target, blocks: target.blocks.map((terms) => [[scalarOf(1), curve.sumOf(terms)]]) };
}

function masked(sigma: Uint8Array, shared: Gt, c0: Uint8Array): Uint8Array {
  const mask = derive("mask", SIGMA_SIZE, curve.encodeGt(shared), c0);
  return mask.map((byte, i) => byte ^ (sigma[i] ?? 0));
}

function claimedSigma({ bytes }: Capsule, shared: Gt): Uint8Array {
  return masked(bytes.subarray(-SIGMA_SIZE), shared, bytes.subarray(0, -SIGMA_SIZE));
}

function payloadSecret(sigma: Uint8Array, capsule: Uint8Array): Uint8Array {
  return derive("payload-key", 32, sigma, capsule);
}

export class Kem {
  static readonly #loaded = new WeakMap<Parameters, Kem>();

  readonly #dimension: number;
  readonly #fingerprint: Uint8Array;
  readonly #gtAlpha: PowerTable;
  readonly #blocks: Block[] = [];
  /** `D1 + t·D3` of each block, for the last few periods. */
  readonly #byPeriod = new Map<number, G1[][]>();

  private constructor({ scheme, fingerprint, gtAlpha, bases }: Parameters) {
    this.#dimension = DIMENSIONS[scheme];
    this.#fingerprint = hexToBytes(fingerprint);
    this.#gtAlpha = new PowerTable(curve.decodeGt(gtAlpha));
    const points = curve.decodeG1(bases, 3 * BLOCKS[scheme] * this.#dimension);
    const next = () => points.splice(0, this.#dimension);
    while (points.length > 0) this.#blocks.push({ fixed: next(), byIdentity: next(), byPeriod: next() });
  }

  /** Checks every element of the parameters, the first time. */
  static of(parameters: Parameters): Kem {
    const kem = Kem.#loaded.get(parameters) ?? attempt(() => new Kem(parameters));
    if (kem instanceof InputError) throw new InputError(`the parameters are not valid: ${kem.message}`);
    Kem.#loaded.set(parameters, kem);
    return kem;
  }

  get blocks(): readonly Block[] {
    return this.#blocks;
  }

  target(identity: Scalar, period: number): Target {
    const one = scalarOf(1);
    const sums =
      this.#byPeriod.get(period) ??
      this.#blocks.map(({ fixed, byPeriod }) =>
        curve.sumOf([
          [one, fixed],
          [scalarOf(period), byPeriod],
        ]),
      );
    if (this.#byPeriod.size > CACHED_PERIODS) this.#byPeriod.clear();
    this.#byPeriod.set(period, sums);
    const blocks = curve.zip(sums, this.#blocks).map(([sum, { byIdentity }]): Term[] => [
      [one, sum],
      [identity, byIdentity],
    ]);
    return { identity, period, blocks };
  }

  /** `D1 + id·D2 + t·D3` of each block. */
  blocksOf(identity: Scalar, period: number): G1[][] {
    return this.target(identity, period).blocks.map(curve.sumOf);
  }

  gtAlphaTo(exponent: Scalar): Gt {
    return this.#gtAlpha.power(exponent);
  }

  encapsulate(target: Target, sigma: Uint8Array): { capsule: Uint8Array; secret: Uint8Array } {
    const { z0, c0 } = this.#makeC0(target, sigma);
    const capsule = concatBytes(c0, masked(sigma, this.#gtAlpha.power(z0), c0));
    return { capsule, secret: payloadSecret(sigma, capsule) };
  }

  decodeCapsule(bytes: Uint8Array): Capsule {
    const c0 = attempt(() => curve.decodeG1(bytes.subarray(0, -SIGMA_SIZE), this.#dimension));
    if (c0 instanceof InputError) throw new InputError(`the message is damaged: ${c0.message}`);
    return { bytes, c0 };
  }

  /** The payload's secret, or undefined if the capsule is not for this key. */
  decapsulate(capsule: Capsule, target: Target, key: PreparedG2): Uint8Array | undefined {
    const c0 = capsule.bytes.subarray(0, -SIGMA_SIZE);
    const sigma = claimedSigma(capsule, key.pair(capsule.c0));
    // All of C0 is computed again and compared, with no early exit: a part that went unchecked would be an oracle.
    const isForThisKey = equalBytes(this.#makeC0(target, sigma).c0, c0);
    return isForThisKey ? payloadSecret(sigma, capsule.bytes) : undefined;
  }

  /** What `C0` must have been made with, if it is for the key K for which `shared` is `e(C0, K)`. */
  claimedZs(capsule: Capsule, identity: Scalar, period: number, shared: Gt): Scalar[] {
    return this.#zs(claimedSigma(capsule, shared), identity, period);
  }

  #zs(sigma: Uint8Array, identity: Scalar, period: number): Scalar[] {
    const fields = [sigma, this.#fingerprint, identity.serialize(), bigEndian(period, SCALAR_SIZE)];
    return deriveScalars("z", this.#blocks.length, ...fields);
  }

  /** `C0 = Σ z·(D1 + id·D2 + t·D3)`, over the blocks. */
  #makeC0({ identity, period, blocks }: Target, sigma: Uint8Array): { z0: Scalar; c0: Uint8Array } {
    const zs = this.#zs(sigma, identity, period);
    const terms = curve
      .zip(zs, blocks)
      .flatMap(([z, block]) => block.map(([scalar, vector]): Term => [curve.multiplyScalars(z, scalar), vector]));
    const [z0] = zs as [Scalar];
    return { z0, c0: curve.encodePoints(curve.sumOf(terms)) };
  }
}
