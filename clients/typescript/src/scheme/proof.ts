/**
 * A proof that its maker has the period key K of a name or a group: "Proofs" in `docs/format.md`. No I/O and no clock.
 *
 * It is a Schnorr proof, as in Hess's identity-based signature (SAC 2002). With `A_b = D1 + id·D2 + t·D3` for each
 * block b, a period key has `e(A_0, K) = gt_alpha`, and under DLIN also `e(A_1, K) = 1`. For each claim:
 *
 *     prove   R = n uniform points of G2      T_b = e(A_b, R)
 *             c = a hash of the text and of every claim's T_b
 *             S = R + c·K
 *     check   T_0 = e(A_0, S) / gt_alpha^c    T_1 = e(A_1, S)      and c must come out the same
 *
 * Two proofs with one R and different c give K away, and with it the private key. So R depends on fresh randomness and
 * also on all that c depends on: a cloned machine, or one whose random source is stuck, repeats R only along with c.
 */

import { bigEndian, equalBytes, hexToBytes, utf8ToBytes } from "../format/codec/bytes.js";
import { DIMENSIONS, type Parameters } from "../format/parameters.js";
import { CHALLENGE_SIZE, type Purpose, type Transcript } from "../format/proofs/proof.js";
import * as curve from "./curve.js";
import type { G1, G2, Gt, Scalar } from "./curve.js";
import { derive, deriveScalars } from "./derive.js";
import { Kem, SCALAR_SIZE } from "./kem.js";

export const RANDOMNESS_SIZE = 32;

/** All that a proof holds for. */
export interface Subject {
  readonly purpose: Purpose;
  readonly parameters: Parameters;
  readonly period: number;
  readonly identities: readonly Scalar[];
  readonly digest: Uint8Array;
}

/** One claim's period key, with the A of each block. */
export interface Witness {
  readonly blocks: readonly (readonly G1[])[];
  readonly key: readonly G2[];
}

function inputsOf({ purpose, parameters, period, identities }: Subject): Uint8Array[] {
  return [
    utf8ToBytes(purpose),
    hexToBytes(parameters.fingerprint),
    bigEndian(period, SCALAR_SIZE),
    bigEndian(identities.length, SCALAR_SIZE),
    ...identities.map((identity) => identity.serialize()),
  ];
}

function challengeOf(subject: Subject, commitments: readonly Gt[]): Uint8Array {
  return derive("proof", CHALLENGE_SIZE, ...inputsOf(subject), ...commitments.map(curve.encodeGt), subject.digest);
}

/** `witnesses` are in the order of the subject's identities. */
export function prove(subject: Subject, witnesses: readonly Witness[], randomness: Uint8Array): Transcript {
  const dimension = DIMENSIONS[subject.parameters.scheme];
  const bound = [...inputsOf(subject), ...witnesses.map(({ key }) => curve.encodePoints(key)), subject.digest];
  const claims = witnesses.map((witness, index) => ({
    ...witness,
    exponents: deriveScalars("proof-r", dimension, randomness, bigEndian(index, SCALAR_SIZE), ...bound),
  }));
  const commitments = claims.flatMap(({ blocks, exponents }) =>
    blocks.map((block) => curve.pairWithMultiplesOfG2(block, exponents)),
  );
  const challenge = challengeOf(subject, commitments);
  const responses = claims.map(({ key, exponents }) =>
    curve.addVectors(curve.multiplesOfG2(exponents), curve.scaleVector(key, curve.scalarFrom(challenge))),
  );
  return { challenge, responses: responses.map(curve.encodePoints) };
}

/** Throws `InputError` for a response that is not a vector of this scheme's G2. */
export function holds(subject: Subject, { challenge, responses }: Transcript): boolean {
  const { parameters, identities, period } = subject;
  const kem = Kem.of(parameters);
  const vectors = responses.map((response) => curve.decodeG2(response, DIMENSIONS[parameters.scheme]));
  const ofTheKey = kem.gtAlphaTo(curve.scalarFrom(challenge));
  const commitments = curve.zip(identities, vectors).flatMap(([identity, vector]) => {
    const response = new curve.PreparedG2(vector);
    try {
      const pairings = kem.blocksOf(identity, period).map((block) => response.pair(block));
      return pairings.map((pairing, block) => (block === 0 ? curve.divide(pairing, ofTheKey) : pairing));
    } finally {
      response.free();
    }
  });
  return commitments.length > 0 && equalBytes(challengeOf(subject, commitments), challenge);
}
