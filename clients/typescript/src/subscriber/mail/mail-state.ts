/**
 * What a receiver remembers: its place in each mailbox, its marks, the mail that waits for a key or is set aside, and
 * what it has delivered. Only the holder of the store's lock writes these entries.
 */

import { base64 } from "@scure/base";
import { InputError } from "../../errors.js";
import * as limits from "../../format/limits.js";
import { messageId } from "../../format/mail/message.js";
import type { Store } from "../../store/store.js";
import { checksum } from "../home/checksum.js";
import type { Home } from "../home/home.js";
import { Marks, type Goal, type Mark, type Stretch } from "./marks.js";
import { Table } from "./table.js";

export interface Cursor {
  /** The next to read. */
  readonly offset: number;
  /** A digest of the record before it. An offset alone would mean something in a topic that was made anew, too. */
  readonly anchor?: string;
}

/** Where a message was read, and under which mark. */
export interface Sighting {
  /** Undefined for mail that an earlier release has held. */
  readonly place?: { readonly mailbox: number; readonly offset: number };
  readonly mark: Mark;
}

/** The options and, if they matter, the links under which mail was set aside. Both are digests. */
interface Terms {
  readonly options: string;
  readonly links?: string;
}

/** A message that a filter has refused, or that was delivered as unproven. */
export interface Aside extends Sighting, Terms {
  readonly period: number;
  /** A period whose update may have its proof believed. */
  readonly dueIn?: number;
}

/** A message that may be for periods that are not settled. */
export interface Waiting {
  readonly message: Uint8Array;
  readonly periods: readonly number[];
  /** An earlier release noted none. */
  readonly sighting?: Sighting;
}

/** Where mail lies that waits for a period, and that there was no room to hold. */
export interface Overflow {
  readonly mailbox: number;
  readonly period: number;
  readonly first: number;
  readonly last: number;
}

/** An entry is named `mail/KIND/ID`, and holds JSON. */
type Kind = "cursor" | "held" | "overflow" | "delivered" | "mark" | "stretch" | "goal" | "aside" | "unlisted";

function encodeEntry(name: string, value: object | number): string {
  return JSON.stringify(typeof value === "number" ? value : { ...value, sum: checksum(name, JSON.stringify(value)) });
}

function decodeObject(name: string, json: string): object {
  const { sum, ...value } = JSON.parse(json) as { sum?: string };
  if (sum !== undefined && sum !== checksum(name, JSON.stringify(value))) throw new InputError("it is damaged");
  return value;
}

export class MailState {
  /** By the message's id. */
  readonly aside = this.#table<Aside>("aside");
  /** It has a row once more has been set aside than `aside` has room for. */
  readonly unlisted = this.#table<Terms>("unlisted");
  /** By mailbox. Each is kept until the mark has risen to it, so that many short runs get there too. */
  readonly goals = this.#table<Goal>("goal");
  readonly #mark = this.#table<Mark>("mark");
  readonly #stretches = this.#table<Stretch>("stretch");
  readonly marks = new Marks(this.#mark, this.#stretches);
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
        if (kind === "aside") state.aside.load(id, decodeObject(name, json));
        if (kind === "unlisted") state.unlisted.load(id, decodeObject(name, json));
        if (kind === "goal") state.goals.load(id, decodeObject(name, json));
        if (kind === "mark") state.#mark.load(id, decodeObject(name, json));
        if (kind === "stretch") state.#stretches.load(id, decodeObject(name, json));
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
    if (this.#damaged.some((name) => /^mail\/(held|overflow)\//.test(name))) {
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
    this.moveTo(mailbox, cursor, edition);
    return this.save();
  }

  /** Saved with the next write, as when a message is acknowledged. */
  moveTo(mailbox: number, cursor: Cursor, edition: string): void {
    this.#cursors.set(`${mailbox}`, { ...cursor, edition });
    this.#note("cursor", `${mailbox}`, { ...cursor, edition });
  }

  /** Saved by the next `advance`. Returns false if there was no room, and only its place has been noted. */
  hold(mailbox: number, offset: number, { message, periods }: Waiting, mark: Mark): boolean {
    const id = messageId(message);
    const known = this.#held.get(id);
    const hasRoom = this.#held.size < limits.HELD_MESSAGES && this.#heldBytes + message.length <= limits.HELD_BYTES;
    if (known ?? hasRoom) {
      this.#setHeld(id, {
        message: message.slice(), // A copy, or it would keep its whole page in memory.
        periods: [...new Set([...(known?.periods ?? []), ...periods])],
        sighting: { place: { mailbox, offset }, mark: known?.sighting?.mark ?? mark },
      });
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

  heldFor(period: number): Waiting[] {
    return [...this.#held.values()].filter(({ periods }) => periods.includes(period));
  }

  /** The one under which a message was first read, if it is held. */
  markOfHeld(id: string): Mark | undefined {
    return this.#held.get(id)?.sighting?.mark;
  }

  overflowsFor(period: number): Overflow[] {
    return [...this.#overflows.values()].filter((overflow) => overflow.period === period);
  }

  stopWaitingFor(period: number): Promise<void> {
    for (const [id, { periods, ...held }] of [...this.#held]) {
      if (periods.includes(period)) this.#setHeld(id, { ...held, periods: periods.filter((each) => each !== period) });
    }
    for (const { mailbox } of this.overflowsFor(period)) {
      this.#overflows.delete(`${mailbox}-${period}`);
      this.#note("overflow", `${mailbox}-${period}`, undefined);
    }
    return this.save();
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
    return this.save();
  }

  /** If this fails, `receive` ends, and the next one starts from what the store holds. */
  async save(): Promise<void> {
    const changes = this.#unsaved;
    this.#unsaved = new Map();
    await this.#store.write(changes);
  }

  #table<Row extends object>(kind: Kind): Table<Row> {
    return new Table<Row>((id, row) => {
      this.#note(kind, id, row);
    });
  }

  /** With no periods left, it is dropped. */
  #setHeld(id: string, waiting: Waiting): void {
    this.#heldBytes -= this.#held.get(id)?.message.length ?? 0;
    if (waiting.periods.length > 0) {
      this.#keep(id, waiting);
      this.#note("held", id, { ...waiting, message: base64.encode(waiting.message) });
    } else {
      this.#held.delete(id);
      this.#note("held", id, undefined);
    }
  }

  #loadHeld(id: string, stored: object): void {
    const { message, periods, sighting } = stored as { message: string; periods: number[]; sighting?: Sighting };
    const waiting = { message: base64.decode(message), periods: [...periods], sighting };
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
}
