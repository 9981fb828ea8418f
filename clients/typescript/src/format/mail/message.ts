/**
 * A message: header, capsule and payload, for one name or group.
 *
 * The payload is ChaCha20-Poly1305 with the header as associated data. Each payload key is used once, so the nonce is
 * zero. Inside are the body (a flag, the signer, the plaintext, padding) and the signature or the proof.
 */

import { chacha20poly1305 } from "@noble/ciphers/chacha.js";
import { bytesToNumberBE } from "@noble/curves/utils.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { InputError } from "../../errors.js";
import {
  bigEndian,
  bytesToHex,
  concatBytes,
  END_MARK,
  hexToBytes,
  utf8ToBytes,
  withoutPadding,
  type Bytes,
} from "../codec/bytes.js";
import { checkVersion } from "../codec/record.js";
import { formatPublicKey, isSigned, PUBLIC_KEY_SIZE, SIGNATURE_SIZE, SigningKey } from "../codec/signing.js";
import * as limits from "../limits.js";
import type { Recipient } from "../names/names.js";
import { DIMENSIONS, G1_SIZE, type Parameters, type Scheme } from "../parameters.js";
import type { Prover } from "../proofs/name-signer.js";
import { decodeProof, encodeProof, type Author, type Proof } from "../proofs/proof.js";

export const MAGIC = 0xcb;
export const SIGMA_SIZE = 32;
const VERSION = 1;
const SHOWS_PERIOD = 1;
const DLIN = 2;
const UNSIGNED = 0;
const SIGNED = 1;
const PROVEN = 2;
const PROOF_LENGTH_SIZE = 2;
const NONCE_SIZE = 12;
const TAG_SIZE = 16;
/** The last size class, which keeps a message within a bus record. The others are the powers of two below it. */
const LARGEST_PADDED = 999_000;
const SMALLEST_PADDED = 256;

/** Whom a message is for. A signature binds it, so that a recipient cannot pass the message on. */
export interface Address {
  readonly parameters: Parameters;
  readonly recipient: Recipient;
  readonly period: number;
}

export interface Message {
  readonly record: Uint8Array;
  readonly scheme: Scheme;
  readonly shownPeriod: number | undefined;
  readonly header: Uint8Array;
  readonly capsule: Uint8Array;
}

interface Contents {
  readonly plaintext: Bytes;
  readonly recipient: Recipient;
  readonly period: number;
  /** The Ed25519 key whose signature was checked, or undefined if the message has none. */
  readonly signer: string | undefined;
  /** The same for every copy of the message. */
  readonly id: string;
}

export interface Opened extends Contents {
  /** The name and groups that have signed it, if that is proven. */
  readonly author: Author | undefined;
  /** Why a proof that it carries is not believed. */
  readonly unproven: string | undefined;
}

/** A proof takes curve work and the rules for age, so opening leaves it unchecked. */
export interface Unjudged extends Contents {
  readonly unchecked: { readonly proof: Proof; readonly digest: Uint8Array } | undefined;
}

export interface Wrapping {
  /** Gives the period away, and spares the recipient a search. */
  readonly showPeriod?: boolean;
  /** Hides the length within a size class. */
  readonly pad?: boolean;
}

export function messageId(record: Uint8Array): string {
  return bytesToHex(sha256(record).subarray(0, 16));
}

export function decodeMessage(record: Uint8Array): Message {
  const [magic, version = 0, flags] = record;
  if (magic !== MAGIC || flags === undefined) throw new InputError("it is not a Keytide message");
  checkVersion(version, "message");
  if (record.length > limits.MESSAGE_SIZE) {
    throw new InputError(`the message is over the limit of ${limits.MESSAGE_SIZE} bytes`);
  }
  const scheme = flags & DLIN ? "dlin" : "sxdh";
  const start = flags & SHOWS_PERIOD ? 11 : 3;
  const end = start + DIMENSIONS[scheme] * G1_SIZE + SIGMA_SIZE;
  const damaged = () => new InputError("the message is damaged or cut short");
  if (flags > (DLIN | SHOWS_PERIOD) || record.length < end + 2 + TAG_SIZE) throw damaged();
  const shownPeriod = flags & SHOWS_PERIOD ? Number(bytesToNumberBE(record.subarray(3, start))) : undefined;
  if (shownPeriod !== undefined && shownPeriod > limits.LAST_SECOND) throw damaged();
  return { record, scheme, shownPeriod, header: record.subarray(0, end), capsule: record.subarray(start, end) };
}

function signedText({ parameters, recipient, period }: Address, header: Uint8Array, body: Uint8Array): Uint8Array {
  const name = utf8ToBytes(recipient.name);
  return concatBytes(
    utf8ToBytes("keytide/1/message"),
    hexToBytes(parameters.fingerprint),
    bigEndian(period, 8),
    Uint8Array.of(recipient.isGroup ? 1 : 0),
    bigEndian(name.length, 2),
    name,
    header,
    body,
  );
}

function paddedSize(size: number): number {
  let sizeClass = SMALLEST_PADDED;
  while (sizeClass < size) sizeClass *= 2;
  return Math.min(sizeClass, LARGEST_PADDED);
}

/** What a body begins with, and what follows it. */
interface Frame {
  readonly lead: Uint8Array;
  readonly closingSize: number;
  readonly closing: (signed: Uint8Array) => Uint8Array;
}

function withItsLength(proof: Proof): Uint8Array {
  const record = encodeProof(proof);
  return concatBytes(record, bigEndian(record.length, PROOF_LENGTH_SIZE));
}

function frameFor(signer: SigningKey | Prover | undefined): Frame {
  if (!signer) return { lead: Uint8Array.of(UNSIGNED), closingSize: 0, closing: () => new Uint8Array() };
  if (signer instanceof SigningKey) {
    const lead = Uint8Array.of(SIGNED, ...signer.publicBytes);
    return { lead, closingSize: SIGNATURE_SIZE, closing: (signed) => signer.sign(signed) };
  }
  return {
    lead: Uint8Array.of(PROVEN),
    closingSize: withItsLength(signer.blank).length,
    closing: (signed) => withItsLength(signer.prove("message", sha256(signed))),
  };
}

export function encodeMessage(
  { capsule, secret }: { capsule: Uint8Array; secret: Uint8Array },
  address: Address,
  plaintext: Uint8Array,
  { showPeriod, signer, pad }: Wrapping & { readonly signer?: SigningKey | Prover },
): Bytes {
  const flags = (address.parameters.scheme === "dlin" ? DLIN : 0) | (showPeriod ? SHOWS_PERIOD : 0);
  const shown = showPeriod ? bigEndian(address.period, 8) : new Uint8Array();
  const header = concatBytes(Uint8Array.of(MAGIC, VERSION, flags), shown, capsule);

  const { lead, closingSize, closing } = frameFor(signer);
  const overhead = lead.length + 1 + closingSize;
  const limit = pad ? LARGEST_PADDED - overhead : limits.PLAINTEXT_SIZE;
  if (plaintext.length > limit) {
    throw new InputError(
      `a message${pad ? " on the bus" : ""} holds at most ${limit} bytes; ` +
        "encrypt anything larger as a file, and send where to find it",
    );
  }
  const size = plaintext.length + overhead;
  const body = concatBytes(lead, plaintext, Uint8Array.of(END_MARK), new Uint8Array(pad ? paddedSize(size) - size : 0));
  const inside = signer ? concatBytes(body, closing(signedText(address, header, body))) : body;
  return concatBytes(header, chacha20poly1305(secret, new Uint8Array(NONCE_SIZE), header).encrypt(inside));
}

/** `secret` is what its capsule has given, so the message is known to be for this address. */
export function openPayload({ record, header }: Message, secret: Uint8Array, address: Address): Unjudged {
  let inside;
  try {
    inside = chacha20poly1305(secret, new Uint8Array(NONCE_SIZE), header).decrypt(record.subarray(header.length));
  } catch {
    throw new InputError("the message is for this key, but its contents are damaged");
  }
  let signer, unchecked;
  let padded = inside.subarray(1);
  if (inside[0] === SIGNED) {
    const body = inside.subarray(0, -SIGNATURE_SIZE);
    const publicKey = body.subarray(1, 1 + PUBLIC_KEY_SIZE);
    if (!isSigned(publicKey, inside.subarray(-SIGNATURE_SIZE), signedText(address, header, body))) {
      throw new InputError("the message claims a signer, but the signature does not hold");
    }
    signer = formatPublicKey(publicKey);
    padded = body.subarray(1 + PUBLIC_KEY_SIZE);
  } else if (inside[0] === PROVEN) {
    const length = Number(bytesToNumberBE(inside.subarray(-PROOF_LENGTH_SIZE)));
    const body = inside.subarray(0, Math.max(0, inside.length - PROOF_LENGTH_SIZE - length));
    const proof = decodeProof(inside.subarray(body.length, -PROOF_LENGTH_SIZE));
    unchecked = { proof, digest: sha256(signedText(address, header, body)) };
    padded = body.subarray(1);
  }
  const plaintext = withoutPadding(padded);
  if (!plaintext || ![UNSIGNED, SIGNED, PROVEN].some((flag) => flag === inside[0])) {
    throw new InputError("the message opens, but what is inside is malformed");
  }
  const { recipient, period } = address;
  return { plaintext, recipient: { ...recipient }, period, signer, id: messageId(record), unchecked };
}
