/** Follows an authority from one generation to the next: its links, and this holder's handovers. */

import { InputError, NoKeyError, type Warn } from "../errors.js";
import { isAgeFile } from "../format/age.js";
import { openHandover } from "../format/handover.js";
import { Key } from "../format/key-file.js";
import type { Parameters } from "../format/parameters.js";
import type { Offer } from "../http/site.js";
import { handoverSecret } from "../scheme/derive.js";
import { Kem } from "../scheme/kem.js";
import { unwrapKey, type Identity } from "./age-files.js";
import type { Home } from "./home.js";

export class Rotations {
  /** Why the handover that is on offer cannot be taken. */
  fault: string | undefined;
  readonly #identity: Identity | undefined;
  #learnt: readonly Uint8Array[] = [];

  constructor(
    private readonly home: Home,
    identity: Identity | undefined,
    private readonly warn: Warn,
  ) {
    this.#identity = identity;
  }

  async learn(records: readonly Uint8Array[]): Promise<void> {
    if (records === this.#learnt || records.length === 0) return;
    await this.home.changeLineage((known) => known.extended(records, this.warn));
    this.#learnt = records;
  }

  async trust(fingerprint: string): Promise<void> {
    await this.home.changeLineage((known) => known.trusting(fingerprint, this.warn));
    this.#learnt = []; // What lies beyond the fork has not been followed.
  }

  /** In turn, for a device that has slept through several. A fault does not keep the old updates from coming. */
  async takeHandovers(offer: Offer): Promise<void> {
    while (await this.#takeOne(offer));
  }

  async #takeOne(offer: Offer): Promise<boolean> {
    let fault;
    for (const { old, next } of this.home.holdings.handoversWanted()) {
      const record = await offer.handover(old, next.parameters);
      if (!record) continue;
      try {
        await this.home.addSuccessor(old, await this.#open(record, old, next.parameters));
        return true;
      } catch (error) {
        if (!(error instanceof InputError || error instanceof NoKeyError)) throw error;
        fault ??= `the handover to generation ${next.parameters.generation} cannot be taken: ${error.message}`;
      }
    }
    this.fault = fault;
    return false;
  }

  async #open(record: Uint8Array, old: Key, next: Parameters): Promise<Key> {
    const contents = openHandover(record, next, old.leaf, handoverSecret(old.leafVector(), next.fingerprint));
    const key = new Key(isAgeFile(contents) ? await unwrapKey(contents, this.#identity, "it") : contents);
    if (key.parameters.fingerprint !== next.fingerprint || key.name !== old.name) {
      throw new InputError("it holds a key of another name or generation");
    }
    Kem.of(next);
    return key;
  }
}
