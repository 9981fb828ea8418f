/** What a sender needs of a subscriber's `Signer`, since the roles do not import each other. */

import type { Data } from "../codec/bytes.js";
import type { Proof, Purpose } from "./proof.js";

/** A holder's keys of one period, ready to sign. */
export interface Prover {
  /** What its proofs look like, with zeros for the challenge and the responses. */
  readonly blank: Proof;
  prove(purpose: Purpose, digest: Uint8Array): Proof;
}

/** What a prover is wanted for. */
export interface Occasion {
  /** A period that has begun, by a relay's word. */
  readonly begun?: number;
  readonly signal?: AbortSignal;
}

/** Get one from `Subscriber.signer`. */
export abstract class NameSigner {
  abstract sign(data: Data): Promise<string>;

  /** @internal For the current period. It may wait for that period's update. */
  abstract prover(occasion: Occasion): Promise<Prover>;

  /** @internal The same holder, as an anonymous member. Throws `InputError` if it is not in that group. */
  abstract asMemberOf(group: string): NameSigner;
}
