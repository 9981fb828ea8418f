/** Anyone can encrypt to anyone, so a reader may take only what is signed by authors or keys that it lists. */

import { InputError, ProofError, SignerError } from "../../errors.js";
import { canonicalPublicKey } from "../../format/codec/signing.js";
import type { Opened } from "../../format/mail/message.js";
import { toLength } from "../../format/periods.js";
import { Authors, type AgeOptions, type AuthorOptions } from "../../proofs/authors.js";

export const REQUIRING = ["requireSigner", "fromNames", "fromGroups", "maxAge"] as const;

/** Any one of the listed keys, names and groups will do. */
export interface Requiring extends AuthorOptions, AgeOptions {
  /** Public keys from `keytide keygen`. */
  readonly requireSigner?: string | readonly string[];
}

export class Filter {
  readonly maxAge: number;
  readonly #authors: Authors;
  readonly #keys: readonly string[];

  constructor(options: Requiring) {
    const { requireSigner, maxAge = 0 } = options;
    this.#keys = requireSigner === undefined ? [] : [requireSigner].flat().map(canonicalPublicKey).sort();
    if (requireSigner !== undefined && this.#keys.length === 0) {
      throw new InputError("a signer is required, but the list of signers is empty");
    }
    this.#authors = new Authors(options);
    this.maxAge = toLength(maxAge, "`maxAge`");
  }

  get listsAuthors(): boolean {
    return this.#authors.areListed;
  }

  get takesAnything(): boolean {
    return !this.listsAuthors && this.#keys.length === 0;
  }

  /** The same for options that mean the same. */
  toString(): string {
    return JSON.stringify([this.#keys, this.#authors.names, this.#authors.groups, this.maxAge]);
  }

  complaint({ signer, author, unproven }: Opened): SignerError | undefined {
    if (this.takesAnything || (signer !== undefined && this.#keys.includes(signer))) return undefined;
    const signed = signer === undefined ? "not signed" : `signed by ${signer}`;
    if (!this.listsAuthors) {
      const found = author !== undefined || unproven !== undefined ? "signed by name and not with a key" : signed;
      return new SignerError(`the message is ${found}, and a listed signer is required`);
    }
    if (author) return this.#authors.complaint(author);
    return new ProofError(unproven ?? `the message is ${signed}, and an author is required`);
  }
}
