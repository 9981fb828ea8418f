/** Follows an authority from one generation to the next: its links, and this holder's handovers and farewells. */

import { InputError, NoKeyError, UnavailableError, type Warn } from "../../errors.js";
import { unwrapKey, type Identity } from "../../format/age/files.js";
import { isAgeFile } from "../../format/age/stanza.js";
import { openHandover, verifyFarewell } from "../../format/handover.js";
import { Key } from "../../format/key-file.js";
import type { Parameters } from "../../format/parameters.js";
import { Unknown, type Offer } from "../../http/site.js";
import { handoverSecret } from "../../scheme/derive.js";
import { Kem } from "../../scheme/kem.js";
import type { Home } from "../home/home.js";
import type { Findings, NoHandover } from "../home/rotation-faults.js";
import type { HeldKey } from "../home/rules.js";

export class Rotations {
  readonly #identity: Identity | undefined;
  #offered: readonly Uint8Array[] = [];
  #learnt: readonly Uint8Array[] | undefined;
  #linksUnknown: string | undefined;
  #handoverFault: string | undefined;
  #noHandover: NoHandover | undefined;

  constructor(
    private readonly home: Home,
    identity: Identity | undefined,
    private readonly warn: Warn,
  ) {
    this.#identity = identity;
  }

  get findings(): Findings {
    return {
      hasLostItsLinks: this.home.hasLostItsLinks,
      linksUnknown: this.#linksUnknown,
      handoverFault: this.#handoverFault,
      noHandover: this.#noHandover,
    };
  }

  async learn(offered: readonly Uint8Array[] | Unknown): Promise<void> {
    this.#linksUnknown = offered instanceof Unknown ? offered.reason : undefined;
    if (offered instanceof Unknown) {
      this.warn(`a rotation would go unnoticed, even after a theft, since the links cannot be read: ${offered.reason}`);
    } else if (offered !== this.#learnt) {
      this.#offered = offered;
      if (offered.length > 0 || this.home.hasLostItsLinks) {
        await this.home.changeLineage((known) => known.extended(offered, this.warn));
      }
      for (const warning of this.home.holdings.lineage.overruled(offered)) this.warn(warning);
      this.#learnt = offered;
    }
    await this.home.dropWhatAThiefSigned();
  }

  async trust(fingerprint: string): Promise<void> {
    await this.home.changeLineage((known) => known.trusting(fingerprint, this.#offered, this.warn));
    // What lies beyond the fork has not been followed, and what the other link's generation has said does not count.
    this.#learnt = this.#noHandover = this.#handoverFault = undefined;
    await this.home.noteReached(undefined);
  }

  /** In turn, for a device that has slept through several. A fault does not keep the old updates from coming. */
  async takeHandovers(offer: Offer): Promise<void> {
    while (await this.#takeOne(offer));
  }

  async #takeOne(offer: Offer): Promise<boolean> {
    const { holdings } = this.home;
    let fault, noHandover;
    for (const { old, next } of holdings.handoversWanted()) {
      try {
        const outcome = await this.#ask(offer, old, next.parameters);
        if (outcome === "taken") return true;
        if (old === holdings.current) noHandover = outcome;
      } catch (error) {
        const isTheServers = error instanceof UnavailableError;
        if (!(isTheServers || error instanceof InputError || error instanceof NoKeyError)) throw error;
        fault ??= `the handover to generation ${next.number} cannot be taken: ${error.message}`;
      }
    }
    this.#handoverFault = fault;
    this.#noHandover = noHandover;
    return false;
  }

  /** Takes what there is for the key. Servers withdraw an erased generation's handovers, but not its farewells. */
  async #ask(offer: Offer, old: HeldKey, next: Parameters): Promise<"taken" | NoHandover> {
    const { key, generation } = old;
    const isOffered = offer.hasHandovers(next);
    if (!isOffered && !generation.erased) {
      return { keyId: key.id, unknown: this.#linksUnknown ?? "the rotation is not finished" };
    }
    const handover = isOffered ? await offer.forLeaf("handover", key, next) : undefined;
    if (handover instanceof Uint8Array) {
      await this.home.addSuccessor(key, await this.#open(handover, key, next));
      return "taken";
    }
    if (this.home.holdings.farewellOf(old) === undefined) {
      const farewell = await offer.forLeaf("farewell", key, next);
      if (farewell instanceof Uint8Array) await this.home.addFarewell(key, verifyFarewell(farewell, next, key.leaf));
    }
    return { keyId: key.id, unknown: handover?.reason };
  }

  async #open(record: Uint8Array, old: Key, next: Parameters): Promise<Key> {
    const contents = openHandover(record, next, old.leaf, handoverSecret(old.leafVector(), next.fingerprint));
    const identities = [this.home.ageKey, this.#identity];
    const key = new Key(isAgeFile(contents) ? await unwrapKey(contents, identities, "it") : contents);
    if (key.parameters.fingerprint !== next.fingerprint || key.name !== old.name) {
      throw new InputError("it holds a key of another name or generation");
    }
    Kem.of(next);
    return key;
  }
}
