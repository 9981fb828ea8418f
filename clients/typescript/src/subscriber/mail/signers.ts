/** Anyone can encrypt to anyone, so a receiver may take only what is signed by keys that it lists. */

import { InputError, SignerError } from "../../errors.js";
import { canonicalPublicKey } from "../../format/codec/signing.js";
import type { Opened } from "../../format/mail/message.js";

export interface Requiring {
  /** Public keys from `keytide keygen`. A message must be signed by one of them. */
  readonly requireSigner?: string | readonly string[];
}

export class Signers {
  /** Undefined if anything goes. */
  readonly #keys: readonly string[] | undefined;

  constructor({ requireSigner }: Requiring) {
    this.#keys = requireSigner === undefined ? undefined : [requireSigner].flat().map(canonicalPublicKey);
    if (this.#keys?.length === 0) throw new InputError("a signer is required, but the list of signers is empty");
  }

  complaint({ signer }: Pick<Opened, "signer">): SignerError | undefined {
    if (!this.#keys || (signer !== undefined && this.#keys.includes(signer))) return undefined;
    const found = signer === undefined ? "not signed" : `signed by ${signer}`;
    return new SignerError(`the message is ${found}, and a listed signer is required`);
  }
}
