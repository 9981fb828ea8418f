/** Everything that is hashed into a scalar or a key. Each field has its length in front, so no two inputs collide. */

import { shake256 } from "@noble/hashes/sha3.js";
import { bigEndian, cut, hexToBytes, utf8ToBytes } from "../format/codec/bytes.js";
import type { Recipient } from "../format/names/names.js";
import { scalarFrom, type Scalar } from "./curve.js";

/** So many bytes leave no bias when they are reduced. */
const WIDE_SCALAR_SIZE = 48;

export function derive(label: string, size: number, ...fields: Uint8Array[]): Uint8Array {
  const hash = shake256.create({ dkLen: size });
  for (const field of [utf8ToBytes(`keytide/1/${label}`), ...fields]) {
    hash.update(bigEndian(field.length, 4)).update(field);
  }
  return hash.digest();
}

export function deriveScalars(label: string, count: number, ...fields: Uint8Array[]): Scalar[] {
  return cut(derive(label, WIDE_SCALAR_SIZE * count, ...fields), WIDE_SCALAR_SIZE).map(scalarFrom);
}

export function identityOf({ name, isGroup }: Recipient): Scalar {
  return scalarFrom(derive(isGroup ? "group" : "name", WIDE_SCALAR_SIZE, utf8ToBytes(name)));
}

export function handoverSecret(leafVector: Uint8Array, newFingerprint: string): Uint8Array {
  return derive("handover-key", 32, leafVector, hexToBytes(newFingerprint));
}
