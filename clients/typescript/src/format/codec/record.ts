/**
 * The one reader of every record: a msgpack array of kind, version and fields, in shortest form.
 *
 * The caller asks for each field by its type. So nothing is unpacked or allocated that the schema does not have, and
 * each value has one encoding only. A general msgpack library promises neither.
 */

import { InputError, VersionError } from "../../errors.js";
import * as limits from "../limits.js";
import { bigEndian, concatBytes, startsWith, utf8ToBytes, type Bytes } from "./bytes.js";

export const NIL = 0xc0;
const FALSE = 0xc2;
const TRUE = 0xc3;
const PREFIX = "keytide-";

/** How msgpack writes a number or a length: within the first byte, or in the 1 to 8 bytes after a marker. */
interface Family {
  readonly short?: { readonly base: number; readonly count: number };
  readonly long: readonly (readonly [marker: number, size: number])[];
}

// prettier-ignore
const FAMILIES = {
  integer: { short: { base: 0x00, count: 128 }, long: [[0xcc, 1], [0xcd, 2], [0xce, 4], [0xcf, 8]] },
  text: { short: { base: 0xa0, count: 32 }, long: [[0xd9, 1], [0xda, 2], [0xdb, 4]] },
  bytes: { long: [[0xc4, 1], [0xc5, 2], [0xc6, 4]] },
  array: { short: { base: 0x90, count: 16 }, long: [[0xdc, 2], [0xdd, 4]] },
} as const;

/** Kind and version stand first in every version, so that a newer record can be named as such. */
export function kindOf(data: Uint8Array): string | undefined {
  const [array = 0, text = 0] = data;
  if (array < 0x92 || array > 0x9f || text < 0xa9 || text > 0xbf) return undefined;
  const label = data.subarray(2, 2 + text - 0xa0);
  const kind = String.fromCharCode(...label.subarray(PREFIX.length));
  return startsWith(label, PREFIX) && /^[a-z-]+$/.test(kind) ? kind : undefined;
}

export function checkVersion(version: number, what: string, newest = 1): void {
  if (version > newest) {
    throw new VersionError(`the ${what} has version ${version}, from a newer Keytide; upgrade this one`);
  }
  if (version < 1) throw new InputError(`the ${what} is damaged: it has no valid version`);
}

export class RecordReader {
  readonly version: number;
  readonly #data: Uint8Array;
  readonly #kind: string;
  #position = 0;
  /** How many values the arrays that have been begun still owe. */
  #owed = 1;

  constructor(data: Uint8Array, kind: string, { maxSize = limits.RECORD_SIZE, newestVersion = 1 } = {}) {
    const found = kindOf(data);
    if (found !== kind) {
      throw new InputError(
        `expected a Keytide ${kind} record, but found ${found ? `a ${found} record` : "something else"}`,
      );
    }
    this.#data = data;
    this.#kind = kind;
    this.#arrayLength();
    this.text();
    this.version = this.integer();
    checkVersion(this.version, `${kind} record`, newestVersion);
    if (data.length > maxSize) throw new InputError(`the ${kind} record is over the limit of ${maxSize} bytes`);
  }

  get position(): number {
    return this.#position;
  }

  /** One that is counted or compared with, so it must be exact in a JavaScript number. */
  integer(): number {
    const value = this.roundedInteger();
    if (!Number.isSafeInteger(value)) throw this.#damaged();
    return value;
  }

  /** Any up to 2^63 − 1, to the nearest number. */
  roundedInteger(): number {
    return this.#header(FAMILIES.integer);
  }

  boolean(): boolean {
    const marker = this.#marker();
    if (marker !== TRUE && marker !== FALSE) throw this.#damaged();
    return marker === TRUE;
  }

  bytes(size?: number): Uint8Array {
    const value = this.#take(this.#header(FAMILIES.bytes));
    if (size !== undefined && value.length !== size) throw this.#damaged();
    return value;
  }

  text(): string {
    const value = this.#take(this.#header(FAMILIES.text));
    try {
      return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(value);
    } catch {
      throw this.#damaged();
    }
  }

  optional<T>(read: () => T): T | undefined {
    if (this.#data[this.#position] !== NIL) return read();
    this.#marker();
    return undefined;
  }

  list<T>(readItem: () => T, most = limits.ARRAY_LENGTH): T[] {
    const length = this.#arrayLength();
    if (length > most) throw new InputError(`the ${this.#kind} record has a list of over ${most} items`);
    return Array.from({ length }, readItem);
  }

  /** An array of a fixed length, all of whose values `read` takes. */
  tuple<T>(length: number, read: () => T): T {
    if (this.#arrayLength() !== length) throw this.#damaged();
    return read();
  }

  end(): void {
    if (this.#owed !== 0 || this.#position !== this.#data.length) throw this.#damaged();
  }

  #arrayLength(): number {
    const length = this.#header(FAMILIES.array);
    this.#owed += length;
    return length;
  }

  #header({ short, long }: Family): number {
    const marker = this.#marker();
    if (short && short.base <= marker && marker < short.base + short.count) return marker - short.base;
    let least = BigInt(short?.count ?? 0);
    for (const [candidate, size] of long) {
      if (marker === candidate) {
        const value = this.#take(size).reduce((sum, byte) => sum * 256n + BigInt(byte), 0n);
        if (value < least || value >= 2n ** 63n) throw this.#damaged();
        return Number(value);
      }
      least = 256n ** BigInt(size); // Anything less has a shorter form.
    }
    throw this.#damaged();
  }

  #marker(): number {
    const marker = this.#data[this.#position++];
    if (marker === undefined || this.#owed-- === 0) throw this.#damaged();
    return marker;
  }

  #take(size: number): Uint8Array {
    if (size > this.#data.length - this.#position) throw this.#damaged();
    this.#position += size;
    return this.#data.subarray(this.#position - size, this.#position);
  }

  #damaged(): InputError {
    return new InputError(`the ${this.#kind} record is damaged or cut short`);
  }
}

function encodeHeader({ short, long }: Family, value: number): Uint8Array {
  if (short && value < short.count) return Uint8Array.of(short.base + value);
  const form = long.find(([, size]) => value < 256 ** size);
  if (!form) throw new RangeError(`${value} is too large for a record`);
  const [marker, size] = form;
  return concatBytes(Uint8Array.of(marker), bigEndian(value, size));
}

export type Field = boolean | number | string | Uint8Array | undefined | readonly Field[];

function withLength(family: Family, data: Uint8Array): Uint8Array {
  return concatBytes(encodeHeader(family, data.length), data);
}

function encodeList(fields: readonly Field[]): Bytes {
  return concatBytes(encodeHeader(FAMILIES.array, fields.length), ...fields.map(encodeField));
}

function encodeField(field: Field): Uint8Array {
  if (field === undefined) return Uint8Array.of(NIL);
  if (typeof field === "boolean") return Uint8Array.of(field ? TRUE : FALSE);
  if (typeof field === "number") return encodeHeader(FAMILIES.integer, field);
  if (typeof field === "string") return withLength(FAMILIES.text, utf8ToBytes(field));
  return ArrayBuffer.isView(field) ? withLength(FAMILIES.bytes, field) : encodeList(field);
}

export function encodeRecord(kind: string, fields: readonly Field[], version = 1): Bytes {
  return encodeList([PREFIX + kind, version, ...fields]);
}

/** These have one field of 32 bytes. */
type SmallKind = "signing-key" | "trust";

export function encodeSmallRecord(kind: SmallKind, field: Uint8Array): Uint8Array {
  return encodeRecord(kind, [field]);
}

export function decodeSmallRecord(kind: SmallKind, data: Uint8Array): Uint8Array {
  const reader = new RecordReader(data, kind);
  const field = reader.bytes(32);
  reader.end();
  return field;
}
