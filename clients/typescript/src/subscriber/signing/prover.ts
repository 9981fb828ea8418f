/** A holder's period keys for a set of claims, and the proofs that they make. */

import { randomBytes } from "@noble/hashes/utils.js";
import { DIMENSIONS, G2_SIZE } from "../../format/parameters.js";
import type { Prover } from "../../format/proofs/name-signer.js";
import { CHALLENGE_SIZE, recipientsOf, type Claims } from "../../format/proofs/proof.js";
import { subjectOf } from "../../proofs/examining.js";
import { prove, RANDOMNESS_SIZE } from "../../scheme/proof.js";
import type { Keyring } from "../home/keyring.js";
import type { Means } from "./rules.js";

export function proverFor(keyring: Keyring, means: Means, claims: Claims): Prover {
  const { parameters } = means.key;
  const witnesses = recipientsOf(claims).map((recipient) => keyring.witness({ ...means, recipient }));
  const blank = {
    authorityId: parameters.authorityId,
    fingerprint: parameters.fingerprint,
    period: means.period,
    ...claims,
    challenge: new Uint8Array(CHALLENGE_SIZE),
    responses: witnesses.map(() => new Uint8Array(DIMENSIONS[parameters.scheme] * G2_SIZE)),
  };
  return {
    blank,
    prove: (purpose, digest) => ({
      ...blank,
      ...prove(subjectOf(parameters, blank, purpose, digest), witnesses, randomBytes(RANDOMNESS_SIZE)),
    }),
  };
}
