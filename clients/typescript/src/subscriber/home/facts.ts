/** The entries of a home in its store: their names, their texts, and what they add up to. No I/O. */

import { base64 } from "@scure/base";
import { InputError, VersionError, type Warn } from "../../errors.js";
import type { UpdateNode } from "../../format/chunk.js";
import { unwrapAll } from "../../format/codec/armor.js";
import type { Farewell } from "../../format/handover.js";
import { Key } from "../../format/key-file.js";
import { Lineage } from "../../format/rotation/lineage.js";
import type { Changes } from "../../store/store.js";
import { checksum } from "./checksum.js";

export const BUS = "home/bus";
export const LINEAGE = "home/lineage";
/** Another text here has all mail read again. */
export const ROUND = "home/round";
export const REACHED = "home/reached";
export const CLOCK_LAG = "home/clock-lag";
export const MISSED_MAIL = "home/missed-mail";
/** Of a home that has joined: its keys and handovers are wrapped to it. */
export const AGE_KEY = "home/age-key";
/** The id of the ticket that the newest key came by, and after a space any label that was asked for. */
export const TICKET = "home/ticket";

type Fact = "key" | "installed" | "successor" | "farewell" | "update" | "shut-out" | "late";
export type Entry = [name: string, text: string];

/** An entry is named `home/FACT/KEY ID`, and then `/PERIOD` for the last three facts. */
export function nameOf(fact: Fact, keyId: string, period?: number): string {
  return `home/${fact}/${keyId}${period === undefined ? "" : `/${period}`}`;
}

function summed(name: string, ...fields: (string | number)[]): Entry {
  return [name, [...fields, checksum(name, fields.join(" "))].join(" ")];
}

/** So many fields, and whether a checksum vouches for them. */
function readFields(name: string, text: string, count: number): { fields: string[]; isSummed: boolean } {
  const fields = text === "" ? [] : text.split(" ");
  const sum = fields.length > count ? fields.pop() : undefined;
  if (fields.length !== count || (sum !== undefined && sum !== checksum(name, fields.join(" ")))) {
    throw new InputError("its checksum does not hold");
  }
  return { fields, isSummed: sum !== undefined };
}

export function keyEntry(key: Key): Entry {
  return [nameOf("key", key.id), base64.encode(key.encode())];
}

export function updateEntry(key: Key, period: number, { node, vector }: UpdateNode): Entry {
  return summed(nameOf("update", key.id, period), node, base64.encode(vector));
}

export function shutOutEntry(key: Key, period: number): Entry {
  return summed(nameOf("shut-out", key.id, period));
}

export function farewellEntry(key: Key, { signerId, revokedFrom }: Farewell): Entry {
  return summed(nameOf("farewell", key.id), signerId, revokedFrom);
}

export function reachedEntry(period: number): Entry {
  return summed(REACHED, period);
}

export function clockLagEntry(seconds: number): Entry {
  return summed(CLOCK_LAG, seconds);
}

export interface KeyFacts {
  key?: Key;
  successor?: string;
  farewell?: Farewell;
  readonly updates: Map<number, UpdateNode>;
  /** The periods whose update has no checksum. */
  readonly unsummed: Set<number>;
  readonly shutOut: Set<number>;
  /** The periods whose mail may have been passed over before this key had their update. */
  readonly late: Set<number>;
}

export class Facts {
  readonly byKey = new Map<string, KeyFacts>();
  readonly installed = new Set<string>();
  lineage: Lineage | undefined;
  bus: string | undefined;
  round: string | undefined;
  /** The latest period that a server's word has shown to have begun. */
  reached: number | undefined;
  /** Seconds by which the clock was behind, at the least, when the newest update came. */
  clockLag = 0;
  missedMail: string | undefined;
  ticketId: string | undefined;
  joinedLabel: string | undefined;
  #ageKey: string | undefined;

  constructor(private readonly warn: Warn) {}

  get ageKey(): string | undefined {
    return this.#ageKey;
  }

  get keys(): Key[] {
    return [...this.byKey.values()].flatMap(({ key }) => key ?? []);
  }

  of(keyId: string): KeyFacts {
    const facts = this.byKey.get(keyId) ?? {
      updates: new Map(),
      unsummed: new Set(),
      shutOut: new Set(),
      late: new Set(),
    };
    this.byKey.set(keyId, facts);
    return facts;
  }

  /** Returns the names of the entries that are damaged, which are left out. */
  apply(changes: Changes): string[] {
    const damaged = [];
    for (const [name, text] of changes) {
      try {
        if (text === undefined) this.#remove(name);
        else this.#set(name, text);
      } catch (error) {
        if (error instanceof VersionError) throw error;
        damaged.push(name);
      }
    }
    return damaged;
  }

  #set(name: string, text: string): void {
    const [, fact, id = "", period] = name.split("/");
    if (name === BUS) {
      this.bus = text;
    } else if (name === LINEAGE) {
      if (text !== this.lineage?.toText()) this.lineage = Lineage.fromBlocks(unwrapAll(text, "it"), this.warn);
    } else if (name === ROUND) {
      this.round = text;
    } else if (name === REACHED) {
      this.reached = Number(readFields(name, text, 1).fields[0]);
    } else if (name === CLOCK_LAG) {
      this.clockLag = Number(readFields(name, text, 1).fields[0]);
    } else if (name === MISSED_MAIL) {
      this.missedMail = text;
    } else if (name === AGE_KEY) {
      this.#ageKey = text;
    } else if (name === TICKET) {
      const [id, ...label] = text.split(" ");
      this.ticketId = id;
      this.joinedLabel = label.length > 0 ? label.join(" ") : undefined;
    } else if (fact === "installed") {
      this.installed.add(id);
    } else if (fact === "key") {
      this.of(id).key = new Key(base64.decode(text));
    } else if (fact === "successor") {
      this.of(id).successor = text;
    } else if (fact === "farewell") {
      const [signerId = "", revokedFrom] = readFields(name, text, 2).fields;
      this.of(id).farewell = { signerId, revokedFrom: Number(revokedFrom) };
    } else if (fact === "shut-out") {
      readFields(name, text, 0);
      this.of(id).shutOut.add(Number(period));
    } else if (fact === "late") {
      this.of(id).late.add(Number(period));
    } else if (fact === "update") {
      const { fields, isSummed } = readFields(name, text, 2);
      const { updates, unsummed } = this.of(id);
      updates.set(Number(period), { node: Number(fields[0]), vector: base64.decode(fields[1] ?? "") });
      if (isSummed) unsummed.delete(Number(period));
      else unsummed.add(Number(period));
    }
  }

  #remove(name: string): void {
    const [, fact, id = "", period] = name.split("/");
    if (name === REACHED) {
      this.reached = undefined;
    } else if (name === AGE_KEY) {
      this.#ageKey = undefined;
    } else if (fact === "key") {
      this.of(id).key = undefined;
    } else if (fact === "shut-out") {
      this.of(id).shutOut.delete(Number(period));
    } else if (fact === "late") {
      this.of(id).late.delete(Number(period));
    } else if (fact === "update") {
      this.of(id).updates.delete(Number(period));
      this.of(id).unsummed.delete(Number(period));
    }
  }
}
