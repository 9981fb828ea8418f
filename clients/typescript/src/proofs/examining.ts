/** Joins the record of a proof to the scheme, and to the rules for its age. */

import { sha256 } from "@noble/hashes/sha2.js";
import { attempt, InputError, ProofError } from "../errors.js";
import { toBytes, type Data } from "../format/codec/bytes.js";
import type { Parameters } from "../format/parameters.js";
import { recipientsOf, type Author, type Proof, type Purpose } from "../format/proofs/proof.js";
import type { Lineage } from "../format/rotation/lineage.js";
import { identityOf } from "../scheme/derive.js";
import { holds, type Subject } from "../scheme/proof.js";
import { refusal } from "./refusals.js";
import { doubtOf, type Timing } from "./rules.js";

export function fileDigest(data: Data): Uint8Array {
  return sha256(toBytes(data, "what is signed"));
}

export function subjectOf(parameters: Parameters, author: Author, purpose: Purpose, digest: Uint8Array): Subject {
  return { purpose, parameters, period: author.period, identities: recipientsOf(author).map(identityOf), digest };
}

/** Gives the proof's generation. */
export function requireTimely(lineage: Lineage, proof: Proof, timing: Timing): Parameters {
  const generation = lineage.withFingerprint(proof.fingerprint);
  const doubt = doubtOf(lineage, proof, timing);
  if (doubt !== undefined || !generation) throw refusal(doubt ?? "unknown", lineage, proof, timing.now);
  return generation.parameters;
}

/** The curve work. Undefined if the proof holds. */
export function faultOf(
  generation: Parameters,
  proof: Proof,
  purpose: Purpose,
  digest: Uint8Array,
): ProofError | undefined {
  const isTrue = attempt(() => holds(subjectOf(generation, proof, purpose, digest), proof));
  if (isTrue instanceof InputError) return new ProofError(`the proof is damaged: ${isTrue.message}`);
  if (isTrue) return undefined;
  return new ProofError(
    `the proof does not hold for this ${purpose}: one of them has been changed, or it is another's`,
  );
}
