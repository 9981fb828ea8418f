/** Ed25519: the authority's signatures, and those of senders who sign. */

import { ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE } from "@noble/curves/utils.js";
import { sha512 } from "@noble/hashes/sha2.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { bech32 } from "@scure/base";
import { InputError } from "../../errors.js";
import { unwrapAll, wrap } from "./armor.js";
import { concatBytes, equalBytes, type Data } from "./bytes.js";
import { pasted } from "./encodings.js";
import { decodeSmallRecord, encodeSmallRecord } from "./record.js";

export const SIGNATURE_SIZE = 64;
export const PUBLIC_KEY_SIZE = 32;
const PREFIX = "ktsign";

/**
 * The equation with no cofactor, as the format demands. The library's own `verify` multiplies by the cofactor, so a
 * signer could make a signature that holds here and not in Python.
 */
export function isSigned(publicKey: Uint8Array, signature: Uint8Array, data: Uint8Array): boolean {
  const { Point } = ed25519;
  const encodedR = signature.subarray(0, 32);
  const s = bytesToNumberLE(signature.subarray(32));
  if (signature.length !== SIGNATURE_SIZE || s >= Point.Fn.ORDER) return false;
  let a;
  try {
    a = Point.fromBytes(publicKey);
  } catch {
    return false;
  }
  if (a.isSmallOrder()) return false; // Anyone can sign under such a key.
  const k = Point.Fn.create(bytesToNumberLE(sha512(concatBytes(encodedR, publicKey, data))));
  return equalBytes(Point.BASE.multiplyUnsafe(s).subtract(a.multiplyUnsafe(k)).toBytes(), encodedR);
}

/** A signed record ends with the signature of all its bytes before that. */
export function checkSignedRecord(record: Uint8Array, publicKey: Uint8Array, kind: string): void {
  if (!isSigned(publicKey, record.subarray(-SIGNATURE_SIZE), record.subarray(0, -SIGNATURE_SIZE))) {
    throw new InputError(`the ${kind} record has been changed: its signature does not hold`);
  }
}

export function formatPublicKey(key: Uint8Array): string {
  return bech32.encode(PREFIX, bech32.toWords(key));
}

/** The key in the form that `formatPublicKey` gives. Errors do not repeat the text: it may be a secret. */
export function canonicalPublicKey(given: unknown): string {
  const text = typeof given === "string" ? pasted(given).toLowerCase() : "";
  if (!text.startsWith(`${PREFIX}1`)) throw new InputError(`a signer is a public key that begins with ${PREFIX}1`);
  const decoded = bech32.decodeUnsafe(text);
  const key = decoded && decoded.prefix === PREFIX ? bech32.fromWordsUnsafe(decoded.words) : undefined;
  if (!key || key.length !== PUBLIC_KEY_SIZE) {
    throw new InputError(`the ${PREFIX}1... string fails its checksum; copy it again, whole`);
  }
  return formatPublicKey(key);
}

/** A sender's private key. It is the same as the one that `keytide keygen` writes. */
export class SigningKey {
  /** The text to give to others. */
  readonly public: string;
  /** @internal */
  readonly publicBytes: Uint8Array;
  readonly #seed: Uint8Array;

  private constructor(seed: Uint8Array) {
    this.#seed = seed;
    this.publicBytes = ed25519.getPublicKey(seed);
    this.public = formatPublicKey(this.publicBytes);
  }

  static generate(): SigningKey {
    return new SigningKey(randomBytes(32));
  }

  /** @internal */
  static fromSeed(seed: Uint8Array): SigningKey {
    return new SigningKey(seed);
  }

  /** From the contents of its file. */
  static load(text: Data): SigningKey {
    return new SigningKey(decodeSmallRecord("signing-key", unwrapAll(text, "the signing key")[0].data));
  }

  /** The contents of its file, which are secret. */
  toText(): string {
    const data = encodeSmallRecord("signing-key", this.#seed);
    return `# public key: ${this.public}\n${wrap({ kind: "signing-key", data })}`;
  }

  /** @internal */
  sign(data: Uint8Array): Uint8Array {
    return ed25519.sign(data, this.#seed);
  }
}
