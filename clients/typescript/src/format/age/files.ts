/** Opens age files with the `age-encryption` package, which is loaded only when one turns up. */

import { explain, InputError, KeytideError, NoKeyError, StateError } from "../../errors.js";
import type { Bytes, Data } from "../codec/bytes.js";
import { decodeText } from "../codec/encodings.js";
import * as limits from "../limits.js";
import type { AgeIdentity } from "./stanza.js";

const NEEDS_WEB_CRYPTO = "an age key needs `crypto.subtle`, which a page has only from https:// or localhost";

/** The contents of a file from `age-keygen`, or an identity object for the `age-encryption` package. */
export type Identity = Data | AgeIdentity;

function hasWebCrypto(): boolean {
  return (crypto as Partial<Crypto>).subtle !== undefined;
}

function identitiesIn(identity: Identity): (string | AgeIdentity)[] {
  if (typeof identity === "object" && "unwrapFileKey" in identity) return [identity];
  const text = decodeText(identity, "the identity", limits.TEXT_FILE_SIZE);
  const keys = text.match(/AGE-SECRET-KEY-[0-9A-Z-]+/g);
  if (keys?.some((key) => key.startsWith("AGE-SECRET-KEY-1")) && !hasWebCrypto()) {
    throw new InputError(NEEDS_WEB_CRYPTO);
  }
  if (keys) return keys;
  const hint = text.includes("PRIVATE KEY") ? "; an SSH key works only with the Python subscriber" : "";
  throw new InputError(`the identity has no AGE-SECRET-KEY line${hint}`);
}

/** `what` names the file in errors. */
export async function decryptAgeFile(file: Uint8Array, given: readonly Identity[], what: string): Promise<Bytes> {
  const identities = given.flatMap(identitiesIn);
  const { Decrypter } = await import("age-encryption");
  const decrypter = new Decrypter();
  for (const each of identities) {
    try {
      decrypter.addIdentity(each);
    } catch {
      // The package's own error may repeat the secret.
      throw new InputError("the identity's AGE-SECRET-KEY line is damaged; copy it again");
    }
  }
  decrypter.addIdentity({
    unwrapFileKey() {
      throw new NoKeyError(`${what} is not encrypted to this identity`);
    },
  });
  try {
    return new Uint8Array(await decrypter.decrypt(file));
  } catch (error) {
    if (error instanceof KeytideError) throw error;
    throw new InputError(`${what} is damaged: ${explain(error)}`);
  }
}

/** For a key that has joined or was enrolled with `--wrap-to`, and for its handovers. */
export function unwrapKey(
  file: Uint8Array,
  given: readonly (Identity | undefined)[],
  what: string,
): Promise<Uint8Array> {
  const identities = given.filter((each) => each !== undefined);
  if (identities.length === 0) throw new InputError(`${what} is wrapped to an age key; pass that as \`identity\``);
  return decryptAgeFile(file, identities, what);
}

/** The text of a new X25519 key, which every release of age reads. */
export async function generateAgeKey(): Promise<string> {
  if (!hasWebCrypto()) throw new InputError(NEEDS_WEB_CRYPTO);
  return (await import("age-encryption")).generateX25519Identity();
}

export async function recipientOf(ageKey: string): Promise<string> {
  const { identityToRecipient } = await import("age-encryption");
  try {
    return await identityToRecipient(ageKey);
  } catch {
    // The package's own error may repeat the secret.
    throw new StateError("the age key in the state is damaged; join with another `state`");
  }
}
