/**
 * What a receiver remembers: its place in each mailbox, the mail that waits for a key, and what it has delivered.
 * Only the holder of the store's lock writes these entries.
 */

import { base64 } from "@scure/base";
import { InputError } from "../../errors.js";
import * as limits from "../../format/limits.js";
import { messageId } from "../../format/mail/message.js";
import type { Store } from "../../store/store.js";
import { checksum } from "../home/checksum.js";
import type { Home } from "../home/home.js";

export interface Cursor {
  /** The next to read. */
  readonly offset: number;
  /** A digest of the record before it. An offset alone would mean something in a topic that was made anew, too. */
  readonly anchor?: string;
}

/** A message that may be for periods that are not settled. */
export interface Waiting {
  readonly message: Uint8Array;
  readonly periods: readonly number[];
}

/** Where mail lies that waits for a period, and that there was no room to hold. */
export interface Overflow {
  readonly mailbox: number;
  readonly period: number;
  readonly first: number;
  readonly last: number;
}

/** An entry is named `mail/KIND/ID`, and holds JSON. */
type Kind = "cursor" | "held" | "overflow" | "delivered";

function encodeEntry(name: string, value: object | number): string {
  return JSON.stringify(typeof value === "number" ? value : { ...value, sum: checksum(name, JSON.stringify(value)) });
}

function decodeObject(name: string, json: string): object {
  const { sum, ...value } = JSON.parse(json) as { sum?: string };
  if (sum !== undefined && sum !== checksum(name, JSON.stringify(value))) throw new InputError("it is damaged");
  return value;
}

export class MailState {
  /** The names of the entries that could not be loaded. */
  readonly #damaged: string[] = [];
  readonly #store: Store;
  readonly #cursors = new Map<string, Cursor & { edition: string }>();
  readonly #held = new Map<string, Waiting>();
  readonly #overflows = new Map<string, Overflow>();
  /** The oldest first. */
  #delivered = new Set<string>();
  #deliveries = 0;
  #heldBytes = 0;
  #unsaved = new Map<string, string | undefined>();

  private constructor(store: Store) {
    this.#store = store;
  }

  static async load(home: Home): Promise<MailState> {
    const state = new MailState(home.store);
    const delivered: [id: string, serial: number][] = [];
    for (const [name, json] of await home.read("mail/")) {
      const [, kind, id = ""] = name.split("/");
      try {
        if (kind === "cursor") state.#cursors.set(id, decodeObject(name, json) as Cursor & { edition: string });
        if (kind === "overflow") state.#overflows.set(id, decodeObject(name, json) as Overflow);
        if (kind === "delivered") delivered.push([id, Number(json) || 0]);
        if (kind === "held") state.#loadHeld(id, decodeObject(name, json));
      } catch {
        state.#damaged.push(name);
      }
    }
    // The bus may still have what was in them.
    if (state.#damaged.length > 0) for (const cursor of state.#cursors.values()) cursor.edition = "";
    delivered.sort(([, a], [, b]) => a - b);
    state.#delivered = new Set(delivered.map(([id]) => id));
    state.#deliveries = delivered.at(-1)?.[1] ?? 0;
    return state;
  }

  get hasReceived(): boolean {
    return this.#cursors.size > 0 || this.#damaged.length > 0;
  }

  /** For the holder of the lock. All mail is read again. */
  async dropDamage(home: Home): Promise<void> {
    if (this.#damaged.some((name) => !name.startsWith("mail/cursor/"))) {
      await home.tellOfALoss(
        "mail that waited for its key is damaged in the state, and lost unless the bus still has it",
      );
    }
    await home.discard(this.#damaged.splice(0));
  }

  /** How far the mailbox has been read, with any edition of the home. */
  readBefore(mailbox: number): number {
    return this.#cursors.get(`${mailbox}`)?.offset ?? 0;
  }

  /** Undefined if the mailbox has not been read with this edition of the home. */
  cursor(mailbox: number, edition: string): Cursor | undefined {
    const cursor = this.#cursors.get(`${mailbox}`);
    return cursor?.edition === edition ? cursor : undefined;
  }

  /** The cursor and the mail that it has passed are saved in one write, so a crash cannot lose that mail. */
  advance(mailbox: number, cursor: Cursor, edition: string): Promise<void> {
    this.#cursors.set(`${mailbox}`, { ...cursor, edition });
    this.#note("cursor", `${mailbox}`, { ...cursor, edition });
    return this.#save();
  }

  /** Saved by the next `advance`. Returns false if there was no room, and only its place has been noted. */
  hold(mailbox: number, offset: number, { message, periods }: Waiting): boolean {
    const id = messageId(message);
    const known = this.#held.get(id);
    const hasRoom = this.#held.size < limits.HELD_MESSAGES && this.#heldBytes + message.length <= limits.HELD_BYTES;
    if (known ?? hasRoom) {
      // A copy, or it would keep its whole page in memory.
      this.#setHeld(id, { message: message.slice(), periods: [...new Set([...(known?.periods ?? []), ...periods])] });
      return true;
    }
    for (const period of periods) {
      const { first = offset, last = offset } = this.#overflows.get(`${mailbox}-${period}`) ?? {};
      const overflow = { mailbox, period, first: Math.min(first, offset), last: Math.max(last, offset) };
      this.#overflows.set(`${mailbox}-${period}`, overflow);
      this.#note("overflow", `${mailbox}-${period}`, overflow);
    }
    return false;
  }

  /** The periods that mail waits for, the oldest first. */
  awaited(): number[] {
    const held = [...this.#held.values()].flatMap(({ periods }) => periods);
    const overflowed = Array.from(this.#overflows.values(), ({ period }) => period);
    return [...new Set([...held, ...overflowed])].sort((a, b) => a - b);
  }

  heldFor(period: number): Uint8Array[] {
    return [...this.#held.values()].filter(({ periods }) => periods.includes(period)).map(({ message }) => message);
  }

  overflowsFor(period: number): Overflow[] {
    return [...this.#overflows.values()].filter((overflow) => overflow.period === period);
  }

  stopWaitingFor(period: number): Promise<void> {
    for (const [id, { message, periods }] of [...this.#held]) {
      if (periods.includes(period)) this.#setHeld(id, { message, periods: periods.filter((each) => each !== period) });
    }
    for (const { mailbox } of this.overflowsFor(period)) {
      this.#overflows.delete(`${mailbox}-${period}`);
      this.#note("overflow", `${mailbox}-${period}`, undefined);
    }
    return this.#save();
  }

  wasDelivered(id: string): boolean {
    return this.#delivered.has(id);
  }

  markDelivered(id: string): Promise<void> {
    this.#delivered.add(id);
    this.#note("delivered", id, ++this.#deliveries);
    const [oldest = id] = this.#delivered;
    if (this.#delivered.size > limits.DELIVERED_IDS) {
      this.#delivered.delete(oldest);
      this.#note("delivered", oldest, undefined);
    }
    const held = this.#held.get(id);
    if (held) this.#setHeld(id, { ...held, periods: [] });
    return this.#save();
  }

  /** With no periods left, it is dropped. */
  #setHeld(id: string, waiting: Waiting): void {
    this.#heldBytes -= this.#held.get(id)?.message.length ?? 0;
    if (waiting.periods.length > 0) {
      this.#keep(id, waiting);
      this.#note("held", id, { message: base64.encode(waiting.message), periods: waiting.periods });
    } else {
      this.#held.delete(id);
      this.#note("held", id, undefined);
    }
  }

  #loadHeld(id: string, stored: object): void {
    const { message, periods } = stored as { message: string; periods: number[] };
    const waiting = { message: base64.decode(message), periods: [...periods] };
    if (messageId(waiting.message) !== id) throw new InputError("it is damaged");
    this.#keep(id, waiting);
  }

  #keep(id: string, waiting: Waiting): void {
    this.#held.set(id, waiting);
    this.#heldBytes += waiting.message.length;
  }

  #note(kind: Kind, id: string, value: object | number | undefined): void {
    const name = `mail/${kind}/${id}`;
    this.#unsaved.set(name, value === undefined ? undefined : encodeEntry(name, value));
  }

  /** If this fails, `receive` ends, and the next one starts from what the store holds. */
  async #save(): Promise<void> {
    const changes = this.#unsaved;
    this.#unsaved = new Map();
    await this.#store.write(changes);
  }
}
