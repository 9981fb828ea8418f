/** Derives period keys, in memory only, and tries them on messages. It gives way to the page before each trial. */

import { randomBytes } from "@noble/hashes/utils.js";
import { InputError } from "../../errors.js";
import type { UpdateNode } from "../../format/chunk.js";
import type { Key } from "../../format/key-file.js";
import { openPayload, SIGMA_SIZE, type Address, type Message, type Unjudged } from "../../format/mail/message.js";
import { recipientId, type Recipient } from "../../format/names/names.js";
import { DIMENSIONS } from "../../format/parameters.js";
import { addVectors, decodeG2, PreparedG2, sumOf, type G2 } from "../../scheme/curve.js";
import { identityOf } from "../../scheme/derive.js";
import { Kem, summed, type Capsule, type Target } from "../../scheme/kem.js";
import type { Witness } from "../../scheme/proof.js";
import { giveWay } from "../../waiting.js";
import type { Holdings } from "./rules.js";
import type { Sifter } from "./sifter.js";

/** A period key with its Miller lines takes 120 to 180 kB. */
const CACHED_KEYS = 96;

/** A message whose capsule has been checked. */
export interface CheckedMessage {
  readonly message: Message;
  readonly capsule: Capsule;
}

/** What a trial leaves out, and what ends it. */
export interface Limits {
  readonly groups?: boolean;
  readonly only?: readonly Key[];
  /** It only spares keys their trial. Whatever opens has been through all of `Kem.decapsulate`. */
  readonly sifter?: Sifter | undefined;
  readonly signal?: AbortSignal;
}

/** All that one period key is made of. */
export interface KeyParts {
  readonly key: Key;
  readonly recipient: Recipient;
  readonly period: number;
  readonly update: UpdateNode;
}

interface PeriodKey {
  readonly target: Target;
  readonly points: readonly G2[];
  readonly vector: PreparedG2;
}

/** Undefined for a message of a scheme that no generation has, which must be another authority's. */
export function checkMessage(message: Message, { lineage }: Holdings): CheckedMessage | undefined {
  const generation = lineage.generations.findLast(({ parameters }) => parameters.scheme === message.scheme);
  return generation && { message, capsule: Kem.of(generation.parameters).decodeCapsule(message.capsule) };
}

/** Checks every point of an update's node. */
export function checkUpdate({ parameters }: Key, update: UpdateNode): void {
  decodeG2(update.vector, DIMENSIONS[parameters.scheme]);
}

function derivePeriodKey({ key, recipient, period, update }: KeyParts): PeriodKey {
  const dimension = DIMENSIONS[key.parameters.scheme];
  const own = decodeG2(key.vector(recipient, update.node), dimension);
  const target = summed(Kem.of(key.parameters).target(identityOf(recipient), period));
  const points = addVectors(own, decodeG2(update.vector, dimension));
  return { target, points, vector: new PreparedG2(points) };
}

/** The name and then each group, in the newest generation first. Each comes once, though several keys may have it. */
function partsFor(holdings: Holdings, period: number, only: Limits["only"]): KeyParts[] {
  const found = new Map<string, KeyParts>();
  for (const { key, updates } of holdings.keys) {
    if (only && !only.some(({ id }) => id === key.id)) continue;
    const update = updates.get(period);
    for (const recipient of key.recipients) {
      const id = `${key.parameters.generationId} ${recipientId(recipient)}`;
      if (update && !found.has(id)) found.set(id, { key, recipient, period, update });
    }
  }
  return [...found.values()];
}

function cacheId({ key, recipient, period }: KeyParts): string {
  return `${key.id} ${period} ${recipientId(recipient)}`;
}

export class Keyring {
  /** The one that was used longest ago comes first. */
  readonly #cache = new Map<string, PeriodKey>();

  /** Tries a new key on a message of its own. */
  prove(key: Key, period: number, update: UpdateNode): void {
    const parts = { key, recipient: key.recipients[0], period, update };
    const kem = Kem.of(key.parameters);
    const { capsule } = kem.encapsulate(kem.target(identityOf(parts.recipient), period), randomBytes(SIGMA_SIZE));
    if (this.#decapsulate(kem.decodeCapsule(capsule), parts)) return;
    this.#evict(cacheId(parts));
    throw new InputError("it is signed, but gives a key that does not work");
  }

  /** Opens any one of the messages, such as the stanzas of a file, if it is for this period. */
  async tryPeriod(
    holdings: Holdings,
    candidates: readonly CheckedMessage[],
    period: number,
    { groups = true, only, sifter, signal }: Limits,
  ): Promise<Unjudged | undefined> {
    for (const parts of partsFor(holdings, period, only)) {
      const address: Address = { parameters: parts.key.parameters, recipient: parts.recipient, period };
      if (parts.recipient.isGroup && !groups) continue;
      if (sifter) {
        await giveWay();
        signal?.throwIfAborted();
        if (!sifter.mayOpen(parts)) continue;
      }
      for (const { message, capsule } of candidates) {
        if (message.scheme !== address.parameters.scheme || (message.shownPeriod ?? period) !== period) continue;
        await giveWay();
        signal?.throwIfAborted();
        const secret = this.#decapsulate(capsule, parts);
        if (secret) return openPayload(message, secret, address);
      }
    }
    return undefined;
  }

  /** A period key, to sign with. */
  witness(parts: KeyParts): Witness {
    const { target, points } = this.#periodKey(parts);
    return { blocks: target.blocks.map(sumOf), key: points };
  }

  forget(): void {
    for (const id of [...this.#cache.keys()]) this.#evict(id);
  }

  /** Never awaits, so no other trial can free the key while it is in use. */
  #decapsulate(capsule: Capsule, parts: KeyParts): Uint8Array | undefined {
    const { target, vector } = this.#periodKey(parts);
    return Kem.of(parts.key.parameters).decapsulate(capsule, target, vector);
  }

  #periodKey(parts: KeyParts): PeriodKey {
    const id = cacheId(parts);
    const periodKey = this.#cache.get(id) ?? derivePeriodKey(parts);
    this.#cache.delete(id);
    this.#cache.set(id, periodKey);
    const [oldest = id] = this.#cache.keys();
    if (this.#cache.size > CACHED_KEYS) this.#evict(oldest);
    return periodKey;
  }

  #evict(id: string): void {
    this.#cache.get(id)?.vector.free();
    this.#cache.delete(id);
  }
}
