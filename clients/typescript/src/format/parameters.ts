/** The public parameters: all that a sender needs, and the root of a subscriber's trust. */

import { bytesToNumberBE } from "@noble/curves/utils.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { InputError } from "../errors.js";
import { bytesToHex, concatBytes, hexToBytes, utf8ToBytes } from "./codec/bytes.js";
import { RecordReader } from "./codec/record.js";
import { checkSignedRecord, PUBLIC_KEY_SIZE, SIGNATURE_SIZE } from "./codec/signing.js";
import * as limits from "./limits.js";
import type { Recipient } from "./names/names.js";
import { Schedule } from "./periods.js";

export type Scheme = "sxdh" | "dlin";

export const DIMENSIONS = { sxdh: 6, dlin: 9 } as const;
export const G1_SIZE = 48;
export const G2_SIZE = 96;
export const GT_SIZE = 576;
export const COMMON_MAILBOX = 0;
export const ID_SIZE = 8;

export function idOf(fingerprint: string): string {
  return fingerprint.slice(0, 2 * ID_SIZE);
}

/** Signed by its own key. That proves no origin, but a sender would never notice a changed byte otherwise. */
export class Parameters {
  readonly scheme: Scheme;
  readonly capacity: number;
  readonly partitions: number;
  readonly schedule: Schedule;
  readonly firstPeriod: number;
  readonly gtAlpha: Uint8Array;
  readonly bases: Uint8Array;
  readonly signingKey: Uint8Array;
  /** X25519. Commands are encrypted to it. */
  readonly commandKey: Uint8Array;
  readonly mailboxes: number = 0;
  /** An offline key, without whose signature no link from this generation counts. */
  readonly root: Uint8Array | undefined;
  /** In hex, as are the two ids. */
  readonly fingerprint: string;
  readonly generationId: string;
  /** The same in every generation. */
  readonly authorityId: string;
  readonly generation: number;

  constructor(readonly record: Uint8Array) {
    const reader = new RecordReader(record, "parameters", { maxSize: limits.PARAMETERS_SIZE, newestVersion: 2 });
    const scheme = reader.text();
    this.capacity = reader.integer();
    this.partitions = reader.integer();
    this.schedule = new Schedule(reader.integer());
    this.firstPeriod = reader.integer();
    this.gtAlpha = reader.bytes(GT_SIZE);
    this.bases = reader.bytes();
    this.signingKey = reader.bytes(PUBLIC_KEY_SIZE);
    this.commandKey = reader.bytes(PUBLIC_KEY_SIZE);
    let descent;
    if (reader.version === 2) {
      this.mailboxes = reader.integer();
      this.root = reader.optional(() => reader.bytes(PUBLIC_KEY_SIZE));
      descent = reader.optional(() => reader.tuple(2, () => ({ id: reader.bytes(ID_SIZE), number: reader.integer() })));
      check(Boolean(this.mailboxes || this.root) || descent !== undefined, "version for its fields");
      check(!descent || (descent.number >= 2 && descent.number <= limits.GENERATIONS), "generation");
    }
    reader.bytes(SIGNATURE_SIZE);
    reader.end();
    checkSignedRecord(record, this.signingKey, "parameters");

    check(scheme === "sxdh" || scheme === "dlin", "scheme");
    check(this.capacity <= limits.CAPACITY && /^10*$/.test(this.capacity.toString(2)), "capacity");
    check(this.partitions >= 1 && this.partitions <= Math.min(this.capacity, limits.PARTITIONS), "count of partitions");
    check(this.schedule.length >= 1 && this.schedule.length <= limits.PERIOD_LENGTH, "period length");
    check(this.mailboxes <= limits.MAILBOXES, "count of mailboxes");
    this.scheme = scheme;
    this.fingerprint = bytesToHex(sha256(record));
    this.generationId = idOf(this.fingerprint);
    this.authorityId = descent ? bytesToHex(descent.id) : this.generationId;
    this.generation = descent?.number ?? 1;
  }

  /** The partition of the message topic. Groups share the common one. */
  mailbox({ name, isGroup }: Recipient): number {
    if (isGroup || this.mailboxes === 0) return COMMON_MAILBOX;
    const digest = sha256(
      concatBytes(utf8ToBytes("keytide/1/mailbox"), hexToBytes(this.authorityId), utf8ToBytes(name)),
    );
    return 1 + Number(bytesToNumberBE(digest.subarray(0, 8)) % BigInt(this.mailboxes));
  }
}

function check(holds: boolean, what: string): asserts holds {
  if (!holds) throw new InputError(`the parameters record has no valid ${what}`);
}
