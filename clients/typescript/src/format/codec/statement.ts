/** Records that begin with a generation's fingerprint and end with its signature. */

import { InputError } from "../../errors.js";
import type { Parameters } from "../parameters.js";
import { bytesToHex } from "./bytes.js";
import { RecordReader } from "./record.js";
import { checkSignedRecord, SIGNATURE_SIZE } from "./signing.js";

export function readFingerprint(reader: RecordReader): string {
  return bytesToHex(reader.bytes(32));
}

interface Layout<T> {
  readonly kind: string;
  readonly maxSize?: number;
  /** Takes the fields between the fingerprint and the signature. */
  readonly read: (reader: RecordReader) => T;
}

/** The fields come out only if one of `signers` has signed them. */
export function readStatement<T>(
  record: Uint8Array,
  signers: readonly Parameters[],
  { kind, maxSize, read }: Layout<T>,
): T & { readonly signer: Parameters } {
  const reader = new RecordReader(record, kind, { maxSize });
  const fingerprint = readFingerprint(reader);
  const fields = read(reader);
  reader.bytes(SIGNATURE_SIZE);
  reader.end();
  const signer = signers.find((each) => each.fingerprint === fingerprint);
  if (!signer) throw new InputError(`the ${kind} record is from another authority or generation`);
  checkSignedRecord(record, signer.signingKey, kind);
  return { ...fields, signer };
}
