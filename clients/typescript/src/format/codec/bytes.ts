/** Bytes, and the format's integers, text and padding as bytes. */

import { numberToBytesBE } from "@noble/curves/utils.js";
import { InputError } from "../../errors.js";
import { classOf } from "../../realms.js";

export { equalBytes } from "@noble/ciphers/utils.js";
export { bytesToHex, concatBytes, hexToBytes, utf8ToBytes } from "@noble/hashes/utils.js";

/** A string stands for its UTF-8. */
export type Data = Uint8Array | ArrayBuffer | string;

/** What `Blob` and `fetch` take. It is `Uint8Array<ArrayBuffer>`, in a form that compilers before 5.7 read too. */
export type Bytes = ReturnType<typeof Uint8Array.of>;

export const END_MARK = 0x80;

export function bigEndian(value: number, size: number): Uint8Array {
  return numberToBytesBE(BigInt(value), size);
}

export function isBytes(value: unknown): value is ArrayBufferLike | ArrayBufferView {
  return ArrayBuffer.isView(value) || ["ArrayBuffer", "SharedArrayBuffer"].includes(classOf(value));
}

/**
 * A copy, since the caller may reuse its buffer.
 * Plain JavaScript can pass anything, and must not have "[object Object]" encrypted for it.
 */
export function toBytes(data: unknown, what: string): Bytes {
  if (typeof data === "string") return new TextEncoder().encode(data);
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength).slice();
  if (isBytes(data)) return new Uint8Array(data as ArrayBufferLike).slice();
  const found = classOf(data) === "Promise" ? "a promise; await it first" : data === null ? "null" : typeof data;
  throw new InputError(`${what} must be a string or bytes, not ${found}`);
}

export function cut(data: Uint8Array, size: number): Uint8Array[] {
  return Array.from({ length: Math.ceil(data.length / size) }, (_, i) => data.subarray(i * size, (i + 1) * size));
}

export function startsWith(data: Uint8Array, text: string): boolean {
  return String.fromCharCode(...data.subarray(0, text.length)) === text;
}

/** What stands before the end mark and the zero bytes, or undefined if there is no such mark. */
export function withoutPadding(padded: Uint8Array): Bytes | undefined {
  const end = padded.findLastIndex((byte) => byte !== 0);
  return padded[end] === END_MARK ? padded.slice(0, end) : undefined;
}
