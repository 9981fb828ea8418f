/** What a new generation has for a leaf of the old one: a handover if it is live, and a farewell if it is revoked. */

import { chacha20poly1305 } from "@noble/ciphers/chacha.js";
import { InputError } from "../errors.js";
import { withoutPadding } from "./codec/bytes.js";
import { readStatement } from "./codec/statement.js";
import * as limits from "./limits.js";
import type { Parameters } from "./parameters.js";

/** The new key's record, or an age file of that for the holder's own age key. */
export function openHandover(record: Uint8Array, next: Parameters, leaf: number, secret: Uint8Array): Uint8Array {
  const { oldLeaf, nonce, payload } = readStatement(record, [next], {
    kind: "handover",
    maxSize: limits.BUS_RECORD_SIZE,
    read: (reader) => ({ oldLeaf: reader.integer(), nonce: reader.bytes(12), payload: reader.bytes() }),
  });
  if (oldLeaf !== leaf) throw new InputError("the handover is for another leaf");
  let padded;
  try {
    padded = chacha20poly1305(secret, nonce).decrypt(payload);
  } catch {
    throw new InputError("the handover is not for this key");
  }
  const contents = withoutPadding(padded);
  if (!contents) throw new InputError("the handover opens, but what is inside is malformed");
  return contents;
}

export interface Farewell {
  /** The id of the generation that has signed it. */
  readonly signerId: string;
  readonly revokedFrom: number;
}

/** The old generation may end before any of its chunks shows the revocation. */
export function verifyFarewell(record: Uint8Array, next: Parameters, leaf: number): Farewell {
  const { oldLeaf, revokedFrom } = readStatement(record, [next], {
    kind: "farewell",
    read: (reader) => ({ oldLeaf: reader.integer(), revokedFrom: reader.integer() }),
  });
  if (oldLeaf !== leaf) throw new InputError("the farewell is for another leaf");
  if (revokedFrom > limits.LAST_SECOND) throw new InputError("the farewell has no valid period");
  return { signerId: next.generationId, revokedFrom };
}
