/** A holder's key of a new generation, on its way to the holder of the old one. */

import { chacha20poly1305 } from "@noble/ciphers/chacha.js";
import { InputError } from "../errors.js";
import { withoutPadding } from "./bytes.js";
import * as limits from "./limits.js";
import type { Parameters } from "./parameters.js";
import { readStatement } from "./statement.js";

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
