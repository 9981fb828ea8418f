/**
 * Tells which period keys are worth deriving for some messages, with one pairing product for each period.
 *
 * A period key is a private vector plus an update's node U, so `e(C0, K)` is `e(C0, private) · e(C0, U)`. The first
 * factor is the same in all periods that use one node, and the second is the same for all recipients.
 */

import { attempt, InputError } from "../../errors.js";
import type { UpdateNode } from "../../format/chunk.js";
import { recipientId } from "../../format/names/names.js";
import { DIMENSIONS, type Parameters } from "../../format/parameters.js";
import { decodeG2, multiply, PreparedG2, zip, type Gt } from "../../scheme/curve.js";
import { identityOf } from "../../scheme/derive.js";
import { Kem } from "../../scheme/kem.js";
import { Sieve } from "../../scheme/sieve.js";
import type { CheckedMessage, KeyParts } from "./keyring.js";

/** For one search. What it keeps is bounded by the tree's depth, and not by the number of periods. */
export class Sifter {
  /** By generation: one for each message of its scheme. */
  readonly #sieves = new Map<string, Sieve[]>();
  readonly #ofPrivateVectors = new Map<string, Gt[]>();
  #ofLastUpdate: { readonly update: UpdateNode; readonly factors: Gt[] } | undefined;

  constructor(private readonly candidates: readonly CheckedMessage[]) {}

  /** False only if the key opens none of the messages. One that is damaged is left for its trial to report. */
  mayOpen(parts: KeyParts): boolean {
    const passes = attempt(() => this.#passes(parts));
    return passes instanceof InputError || passes;
  }

  #passes({ key, recipient, period, update }: KeyParts): boolean {
    const sieves = this.#sievesFor(key.parameters);
    if (sieves.length === 0) return false;
    const pairedWith = (encoded: Uint8Array) => {
      const vector = new PreparedG2(decodeG2(encoded, DIMENSIONS[key.parameters.scheme]));
      try {
        return sieves.map(({ capsule }) => vector.pair(capsule.c0));
      } finally {
        vector.free();
      }
    };
    const place = `${key.id} ${update.node} ${recipientId(recipient)}`;
    const own = this.#ofPrivateVectors.get(place) ?? pairedWith(key.vector(recipient, update.node));
    this.#ofPrivateVectors.set(place, own);
    if (this.#ofLastUpdate?.update !== update) this.#ofLastUpdate = { update, factors: pairedWith(update.vector) };
    const products = zip(own, this.#ofLastUpdate.factors).map(([first, second]) => multiply(first, second));
    const identity = identityOf(recipient);
    return zip(sieves, products).some(([sieve, shared]) => sieve.passes(identity, period, shared));
  }

  #sievesFor(parameters: Parameters): Sieve[] {
    const sieves =
      this.#sieves.get(parameters.fingerprint) ??
      this.candidates
        .filter(({ message }) => message.scheme === parameters.scheme)
        .map(({ capsule }) => new Sieve(Kem.of(parameters), capsule));
    this.#sieves.set(parameters.fingerprint, sieves);
    return sieves;
  }
}
