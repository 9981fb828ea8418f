/** A proof that the key of a name, of some groups, or of both has signed something in one period. */

import { attempt, InputError, printable } from "../../errors.js";
import { unwrapAll, wrap } from "../codec/armor.js";
import { bytesToHex, hexToBytes, toBytes, type Data } from "../codec/bytes.js";
import { encodeRecord, kindOf, RecordReader } from "../codec/record.js";
import { readFingerprint } from "../codec/statement.js";
import * as limits from "../limits.js";
import { canonicalGroups, canonicalName, type Recipient } from "../names/names.js";
import { DIMENSIONS, G2_SIZE, ID_SIZE } from "../parameters.js";

export const CHALLENGE_SIZE = 16;

/** A proof that was made for one of these holds for no other. */
export type Purpose = "message" | "file" | "token" | "post";

/** In canonical form. */
export interface Claims {
  /** Undefined if the proof is anonymous. */
  readonly name: string | undefined;
  readonly groups: readonly string[];
}

/** Who has signed, as a proof that was checked shows it. */
export interface Author extends Claims {
  /** The period in which its key was live. */
  readonly period: number;
}

/** c, and the S of each claim. */
export interface Transcript {
  readonly challenge: Uint8Array;
  readonly responses: readonly Uint8Array[];
}

/** Nothing in it is true until it has been checked. A signer can make many for one text. */
export interface Proof extends Author, Transcript {
  readonly authorityId: string;
  /** Of the generation. */
  readonly fingerprint: string;
}

/** In the order of a proof's responses. */
export function recipientsOf({ name, groups }: Claims): Recipient[] {
  const named = name === undefined ? [] : [{ name, isGroup: false }];
  return [...named, ...groups.map((group) => ({ name: group, isGroup: true }))];
}

export function claimedAuthor({ name, groups, period }: Proof): Author {
  return { name, groups: [...groups], period };
}

/** Two names may differ only at their ends, so none is cut short. */
function inFull(name: string): string {
  return `"${printable(name, Infinity)}"`;
}

export function describeClaims({ name, groups }: Claims): string {
  const member = `a member of ${groups.map(inFull).join(" and ")}`;
  if (name === undefined) return member;
  return groups.length > 0 ? `${inFull(name)}, ${member}` : inFull(name);
}

export function encodeProof(proof: Proof): Uint8Array {
  const { authorityId, fingerprint, period, name, groups, challenge, responses } = proof;
  const place = [hexToBytes(authorityId), hexToBytes(fingerprint), period];
  return encodeRecord("proof", [...place, name, groups, challenge, responses]);
}

function areCanonical({ name, groups }: Claims): boolean {
  const canonical = attempt(() => ({ name: name && canonicalName(name), groups: canonicalGroups(groups) }));
  if (canonical instanceof InputError || name === "") return false;
  return canonical.name === name && groups.every((group, i) => group === canonical.groups[i]);
}

function hasAVectorForEachClaim(proof: Proof): boolean {
  const { responses } = proof;
  const isOneScheme = Object.values(DIMENSIONS).some((n) => responses.every(({ length }) => length === n * G2_SIZE));
  const count = recipientsOf(proof).length;
  return count >= 1 && count <= limits.CLAIMS && responses.length === count && isOneScheme;
}

export function decodeProof(record: Uint8Array): Proof {
  const reader = new RecordReader(record, "proof", { maxSize: limits.PROOF_SIZE });
  const proof = {
    authorityId: bytesToHex(reader.bytes(ID_SIZE)),
    fingerprint: readFingerprint(reader),
    period: reader.integer(),
    name: reader.optional(() => reader.text()),
    groups: reader.list(() => reader.text(), limits.CLAIMS),
    challenge: reader.bytes(CHALLENGE_SIZE),
    responses: reader.list(() => reader.bytes(), limits.CLAIMS),
  };
  reader.end();
  const damaged = (fault: string) => new InputError(`the proof is damaged: ${fault}`);
  if (!hasAVectorForEachClaim(proof)) throw damaged(`it must have 1 to ${limits.CLAIMS} claims, and a vector for each`);
  if (proof.period > limits.LAST_SECOND) throw damaged("it has no valid period");
  if (!areCanonical(proof)) throw damaged("its name and groups are not in canonical form");
  return proof;
}

export function proofToText(proof: Proof): string {
  return wrap({ kind: "proof", data: encodeProof(proof) });
}

/** The bare record will do too. */
export function proofFromText(text: Data): Proof {
  const data = toBytes(text, "the proof");
  return decodeProof(kindOf(data) ? data : unwrapAll(text, "the proof")[0].data);
}
