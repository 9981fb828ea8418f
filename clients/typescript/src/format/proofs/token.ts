/** Proofs that travel in an HTTP header: a token for a gate, and a member's proof on a post to a relay. */

import { sha256 } from "@noble/hashes/sha2.js";
import { base64urlnopad } from "@scure/base";
import { InputError } from "../../errors.js";
import { bigEndian, concatBytes, utf8ToBytes } from "../codec/bytes.js";
import { encodeRecord, RecordReader } from "../codec/record.js";
import * as limits from "../limits.js";
import type { PreparedMessage } from "../mail/prepared.js";
import { canonicalName } from "../names/names.js";
import { decodeProof, encodeProof, type Proof } from "./proof.js";

/** Whoever has it can use it until it expires, so it is never shown. */
export interface GateToken {
  readonly audience: string;
  /** In unix seconds. */
  readonly expires: number;
  readonly proof: Proof;
}

/** It is compared as it is, so it must have nothing that the eye would miss. */
export function checkAudience(audience: unknown): string {
  if (typeof audience === "string" && /^[!-~]+$/.test(audience) && audience.length <= limits.AUDIENCE_LENGTH) {
    return audience;
  }
  throw new InputError(
    `an audience is 1 to ${limits.AUDIENCE_LENGTH} ASCII characters with no space, such as api.example.org`,
  );
}

export function tokenDigest({ audience, expires }: Omit<GateToken, "proof">): Uint8Array {
  return sha256(concatBytes(bigEndian(expires, 8), utf8ToBytes(audience)));
}

export function encodeToken({ audience, expires, proof }: GateToken): string {
  return base64urlnopad.encode(encodeRecord("token", [audience, expires, encodeProof(proof)]));
}

function fromHeader(text: string): Uint8Array {
  if (text.length > limits.TOKEN_LENGTH) {
    throw new InputError(`the token is over the limit of ${limits.TOKEN_LENGTH} characters`);
  }
  try {
    return base64urlnopad.decode(text);
  } catch {
    throw new InputError("it is not a Keytide token");
  }
}

export function decodeToken(text: string): GateToken {
  const reader = new RecordReader(fromHeader(text), "token", { maxSize: limits.PROOF_SIZE + limits.KIB });
  const audience = checkAudience(reader.text());
  const expires = reader.integer();
  const record = reader.bytes();
  reader.end();
  return { audience, expires, proof: decodeProof(record) };
}

/** A member proves each post anew. So the proof admits no other message, and links no two. */
export function postDigest({ mailbox, milliseconds, message }: PreparedMessage): Uint8Array {
  return sha256(concatBytes(bigEndian(mailbox, 8), bigEndian(milliseconds, 8), message));
}

export function proofInHeader(proof: Proof): string {
  return base64urlnopad.encode(encodeProof(proof));
}

export function nameFromHeader(text: string): string {
  try {
    return canonicalName(decodeURIComponent(text));
  } catch {
    throw new InputError("the header holds no valid name");
  }
}
