/** The records that lead from one generation to the next, and that end an old one. */

import { sha256 } from "@noble/hashes/sha2.js";
import { attempt, InputError } from "../../errors.js";
import { bytesToHex, concatBytes } from "../codec/bytes.js";
import { NIL, RecordReader } from "../codec/record.js";
import { isSigned, SIGNATURE_SIZE } from "../codec/signing.js";
import { readFingerprint, readStatement } from "../codec/statement.js";
import * as limits from "../limits.js";
import { idOf, Parameters } from "../parameters.js";

export class Link {
  /** The fingerprint of the generation that it leads from. */
  readonly previous: string;
  readonly parameters: Parameters;
  readonly firstPeriod: number;
  /** The master keys of all earlier generations are stolen. They are retired from `firstPeriod`. */
  readonly stolen: boolean;
  /** The same for two links that differ only in their signatures. */
  readonly id: string;
  readonly #signedBytes: Uint8Array;
  readonly #signatures: Readonly<Record<"old" | "new" | "root", Uint8Array | undefined>>;

  constructor(readonly record: Uint8Array) {
    const reader = new RecordReader(record, "link");
    this.previous = readFingerprint(reader);
    this.parameters = new Parameters(reader.bytes());
    this.firstPeriod = reader.integer();
    this.stolen = reader.boolean();
    this.#signedBytes = concatBytes(record.subarray(0, reader.position), Uint8Array.of(NIL, NIL, NIL));
    const signature = () => reader.optional(() => reader.bytes(SIGNATURE_SIZE));
    this.#signatures = { old: signature(), new: signature(), root: signature() };
    reader.end();
    if (this.firstPeriod < this.parameters.firstPeriod || this.firstPeriod > limits.LAST_SECOND) {
      throw new InputError("the link has no valid first period");
    }
    this.id = bytesToHex(sha256(this.#signedBytes));
  }

  /** Throws unless it leads from these parameters. */
  check(old: Parameters): void {
    const next = this.parameters;
    if (this.previous !== old.fingerprint || next.generation !== old.generation + 1) {
      throw new InputError(`the link does not lead from generation ${old.generation} to the next`);
    }
    const isSameAuthority =
      next.authorityId === old.authorityId &&
      next.schedule.length === old.schedule.length &&
      next.partitions === old.partitions;
    if (!isSameAuthority) throw new InputError("the link changes the authority's id, period length or partitions");
    if (!this.#isSignedBy("old", old.signingKey) || !this.#isSignedBy("new", next.signingKey)) {
      throw new InputError("the link has been changed: it is not signed by both generations");
    }
    if (old.root && (!next.root || !this.#isSignedBy("root", old.root))) {
      throw new InputError("the link lacks the signature of the pinned root, or drops the root");
    }
  }

  #isSignedBy(role: "old" | "new" | "root", publicKey: Uint8Array): boolean {
    const signature = this.#signatures[role];
    return signature !== undefined && isSigned(publicKey, signature, this.#signedBytes);
  }
}

/** Those of the records that are links, whether or not they hold. */
export function linksAmong(records: readonly Uint8Array[]): Link[] {
  return records.map((record) => attempt(() => new Link(record))).filter((link) => link instanceof Link);
}

/** The ids at both ends of the links among the records. */
export function generationsNamedBy(records: readonly Uint8Array[]): string[] {
  return linksAmong(records).flatMap(({ previous, parameters }) => [idOf(previous), parameters.generationId]);
}

export interface Retirement {
  readonly record: Uint8Array;
  readonly signer: Parameters;
  readonly generation: number;
  readonly fromPeriod: number;
  readonly erased: boolean;
}

/** It counts only if a later generation has signed it. */
export function verifyRetirement(record: Uint8Array, generations: readonly Parameters[]): Retirement {
  const retirement = readStatement(record, generations, {
    kind: "retirement",
    read: (reader) => ({
      record,
      generation: reader.integer(),
      fromPeriod: reader.integer(),
      erased: reader.boolean(),
    }),
  });
  if (retirement.signer.generation <= retirement.generation) {
    throw new InputError("the retirement is not signed by a later generation");
  }
  return retirement;
}
