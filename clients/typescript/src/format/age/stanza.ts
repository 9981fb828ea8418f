/** Keytide's stanza in an age file, in the shapes that the `age-encryption` package takes. */

import { startsWith } from "../codec/bytes.js";

export const STANZA_TAG = "keytide";
export const FILE_KEY_SIZE = 16;

export interface AgeStanza {
  readonly args: string[];
  readonly body: Uint8Array;
}

export interface AgeRecipient {
  wrapFileKey(fileKey: Uint8Array): AgeStanza[] | Promise<AgeStanza[]>;
}

export interface AgeIdentity {
  unwrapFileKey(stanzas: AgeStanza[]): Uint8Array | null | Promise<Uint8Array | null>;
}

export function isAgeFile(data: Uint8Array): boolean {
  return startsWith(data, "age-encryption.org/");
}
