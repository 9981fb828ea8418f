/** The authority's answer to a command. */

import { InputError } from "../../errors.js";
import { bytesToHex } from "../codec/bytes.js";
import { readStatement } from "../codec/statement.js";
import * as limits from "../limits.js";
import type { Lineage } from "../rotation/lineage.js";
import { COMMAND_ID_SIZE } from "./order.js";

export type Receipt = { readonly refusal: string } | { readonly wrappedKey: Uint8Array };

/** Throws unless it answers that command, and a generation that is not stolen has signed it. */
export function verifyReceipt(record: Uint8Array, lineage: Lineage, commandId: string): Receipt {
  const signers = lineage.generations.filter(({ stolen }) => !stolen).map(({ parameters }) => parameters);
  const { id, refusal, wrappedKey } = readStatement(record, signers, {
    kind: "receipt",
    maxSize: limits.BUS_RECORD_SIZE,
    read: (reader) => ({
      id: bytesToHex(reader.bytes(COMMAND_ID_SIZE)),
      refusal: reader.optional(() => reader.text()),
      leaf: reader.optional(() => reader.integer()),
      effectivePeriod: reader.optional(() => reader.integer()),
      wrappedKey: reader.optional(() => reader.bytes()),
    }),
  });
  if (id !== commandId) throw new InputError("the receipt is for another command");
  if (refusal !== undefined) return { refusal };
  if (!wrappedKey) throw new InputError("the receipt has neither a key nor a refusal");
  return { wrappedKey };
}
