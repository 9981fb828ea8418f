/** How the authority tells gates the names that it has revoked, and tells no one else. */

import { InputError } from "../../errors.js";
import { RecordReader } from "../codec/record.js";
import { readFingerprint, readStatement } from "../codec/statement.js";
import * as limits from "../limits.js";
import { decodeMessage, type Message } from "../mail/message.js";
import type { Lineage } from "../rotation/lineage.js";

export const GATES = "keytide:gates";
const NAMES_IN_A_NOTICE = 500;
const maxSize = limits.BUS_RECORD_SIZE;

export interface Notice {
  readonly effectivePeriod: number;
  /** To the group of gates. It holds a `names` record. */
  readonly message: Message;
  /** The one that the message shows. */
  readonly period: number;
}

/** Whether a generation has signed it cannot be told until a link leads to that one. */
export function verifyNotice(record: Uint8Array, lineage: Lineage): Notice | "unknown signer" {
  const generation = lineage.withFingerprint(readFingerprint(new RecordReader(record, "notice", { maxSize })));
  if (!generation) return "unknown signer";
  if (generation.stolen) throw new InputError("it is signed by a master key that is stolen");
  const { effectivePeriod, message } = readStatement(record, [generation.parameters], {
    kind: "notice",
    maxSize,
    read: (reader) => ({ effectivePeriod: reader.integer(), message: decodeMessage(reader.bytes()) }),
  });
  if (message.shownPeriod === undefined) throw new InputError("its message does not show its period");
  return { effectivePeriod, message, period: message.shownPeriod };
}

export function decodeNames(record: Uint8Array): string[] {
  const reader = new RecordReader(record, "names", { maxSize });
  const names = reader.list(() => reader.text(), NAMES_IN_A_NOTICE);
  reader.end();
  return names;
}
