/**
 * A subscriber's keys, lineage and updates: in memory, and written to its store first.
 *
 * Other tabs or processes may write to the same store. So an entry about a key states one fact, and is not written
 * over with another. The lineage is merged with the stored one. What is damaged is dropped, and so fetched again.
 */

import { sha256 } from "@noble/hashes/sha2.js";
import { randomBytes } from "@noble/hashes/utils.js";
import { InputError, quoted, StateError, type Warn } from "../../errors.js";
import type { UpdateNode } from "../../format/chunk.js";
import { bytesToHex, utf8ToBytes } from "../../format/codec/bytes.js";
import type { Farewell } from "../../format/handover.js";
import type { Key, KeyFile } from "../../format/key-file.js";
import { clockSeconds, formatTime } from "../../format/periods.js";
import { Lineage } from "../../format/rotation/lineage.js";
import { DamageError, type Changes, type Store } from "../../store/store.js";
import { Turns } from "../../waiting.js";
import * as entries from "./facts.js";
import { Facts, nameOf, type Entry } from "./facts.js";
import { Holdings, type HeldKey } from "./rules.js";

export interface HomeSettings {
  /** Seconds, or Infinity. */
  readonly keep: number;
  readonly forgetErased: boolean;
  readonly warn: Warn;
}

/** One key's update for one period. */
export interface KeyPeriod {
  readonly key: Key;
  readonly period: number;
}

function newRound(): Entry {
  return [entries.ROUND, bytesToHex(randomBytes(8))];
}

function lossEntry(text: string): Entry {
  return [entries.MISSED_MAIL, `${formatTime(clockSeconds())}: ${text}`];
}

function removing(names: readonly string[]): Map<string, string | undefined> {
  return new Map(names.map((name) => [name, undefined]));
}

export class Home {
  readonly #settings: HomeSettings;
  readonly #facts: Facts;
  readonly #turns = new Turns();
  #holdings: Holdings | undefined;

  private constructor(
    readonly store: Store,
    settings: HomeSettings,
  ) {
    this.#settings = settings;
    this.#facts = new Facts(settings.warn);
  }

  static async load(store: Store, settings: HomeSettings): Promise<Home> {
    const home = new Home(store, settings);
    await home.discard(home.#facts.apply(await home.read("home/")));
    return home;
  }

  /** A new object after each change. */
  get holdings(): Holdings {
    return (this.#holdings ??= this.#makeHoldings());
  }

  get bus(): string {
    return this.#facts.bus ?? this.holdings.current.key.bus;
  }

  /** Changes when mail that was passed over may open after all, as with a reissued key or another choice of link. */
  get edition(): string {
    const { installed, round } = this.#facts;
    const parts = [[...installed].sort(), this.holdings.lineage.trusted, String(this.#settings.keep)];
    return bytesToHex(sha256(utf8ToBytes(JSON.stringify(round === undefined ? parts : [...parts, round]))));
  }

  get ageKey(): string | undefined {
    return this.#facts.ageKey;
  }

  get hasLostItsLinks(): boolean {
    return this.#facts.lineage === undefined;
  }

  get clockLag(): number {
    return this.#facts.clockLag;
  }

  get missedMail(): string | undefined {
    return this.#facts.missedMail;
  }

  /** Updates that were not waited for, so that the mail of their periods must be read again. */
  get lateUpdates(): KeyPeriod[] {
    return this.holdings.keys.flatMap(({ key, updates }) =>
      [...this.#facts.of(key.id).late].filter((period) => updates.has(period)).map((period) => ({ key, period })),
    );
  }

  /** The keys of erased generations, if it has been told to destroy those. */
  get keysToForget(): Key[] {
    const { keys, lineage } = this.holdings;
    return keys.map(({ key }) => key).filter((key) => this.#isForgettable(key, lineage, []));
  }

  isUnsummed({ key, period }: KeyPeriod): boolean {
    return this.#facts.of(key.id).unsummed.has(period);
  }

  /** Entries of the store. A write that it cannot read back is given up, and may have been about anything. */
  async read(prefix: string): Promise<Map<string, string>> {
    try {
      return await this.store.read(prefix);
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      const loss = "part of the state was damaged; any mail that waited there is lost unless the bus still has it";
      const changes = new Map([newRound(), lossEntry(loss)]);
      await error.dropDamage(changes);
      this.#facts.apply(changes);
      this.#settings.warn(`${loss}. Updates, links and handovers are fetched again; a key file must be given again`);
      return this.store.read(prefix);
    }
  }

  /** A home has the keys of one holder. */
  checkIsFor(authorityId: string, name: string): void {
    for (const key of this.#facts.keys) {
      const isOurs = key.parameters.authorityId === authorityId;
      if (!isOurs || key.name !== name) {
        const whose = isOurs ? quoted(key.name) : "another authority";
        throw new InputError(`the state holds a key of ${whose}; give this key a \`state\` of its own`);
      }
    }
  }

  hasJoined(ticketId: string, name: string): boolean {
    return this.#facts.ticketId === ticketId && this.#facts.keys.some((key) => key.name === name);
  }

  /** The one that the join asked for, if it did. */
  get joinedLabel(): string | undefined {
    return this.#facts.joinedLabel;
  }

  noteJoined(ticketId: string, label: string | undefined): Promise<void> {
    return this.#write(new Map([[entries.TICKET, label === undefined ? ticketId : `${ticketId} ${label}`]]));
  }

  keepAgeKey(ageKey: string): Promise<void> {
    return this.#write(new Map([[entries.AGE_KEY, ageKey]]));
  }

  dropAgeKey(): Promise<void> {
    return this.#write(removing([entries.AGE_KEY]), { erase: true });
  }

  /** Earlier keys stay, for what was encrypted in their time. A key file's links are held to the same rules as any. */
  async install({ keys, lineage: given }: KeyFile, trust: string | undefined): Promise<void> {
    const [first] = keys;
    this.checkIsFor(first.parameters.authorityId, first.name);
    const { warn } = this.#settings;
    let lineage = (this.#facts.lineage ?? given).extended(given.records, warn);
    if (trust !== undefined) lineage = lineage.trusting(trust, given.records, warn);
    if (!keys.every((key) => lineage.generationOf(key.parameters))) {
      const [overruled] = lineage.overruled(given.records);
      throw new InputError(
        lineage.alarm ?? overruled ?? "no link leads from the generations in the state to that key's",
      );
    }
    const changes = new Map([
      [entries.LINEAGE, lineage.toText()],
      [nameOf("installed", first.id), ""],
    ]);
    for (const [index, key] of keys.entries()) {
      if (this.#isForgettable(key, lineage, keys)) continue;
      changes.set(...entries.keyEntry(key));
      const successor = keys[index + 1];
      if (successor) changes.set(nameOf("successor", key.id), successor.id);
    }
    await this.#write(changes);
  }

  useBus(address: string): Promise<void> {
    return this.#write(new Map(address === this.#facts.bus ? [] : [[entries.BUS, address]]));
  }

  /** `change` gets the stored lineage, so that no link is forgotten that another tab or process has followed. */
  changeLineage(change: (known: Lineage) => Lineage): Promise<void> {
    return this.#turns.take(async () => {
      const before = this.holdings;
      const stored = await this.read(entries.LINEAGE);
      this.#apply(stored);
      const lineage = change(this.holdings.lineage.withOwn(before.lineage.records, this.#settings.warn));
      const changes = new Map<string, string>();
      if (lineage.toText() !== stored.get(entries.LINEAGE)) changes.set(entries.LINEAGE, lineage.toText());
      // Mail to a generation that was not known looked like another's.
      const learnt = lineage.links.filter((link) => !before.lineage.generationOf(link.parameters));
      const held = before.periods();
      if (learnt.some((link) => held.some((period) => period >= link.firstPeriod))) changes.set(...newRound());
      await this.#write(changes);
    });
  }

  addSuccessor(old: Key, key: Key): Promise<void> {
    return this.#write(new Map([entries.keyEntry(key), [nameOf("successor", old.id), key.id]]));
  }

  addFarewell(old: Key, farewell: Farewell): Promise<void> {
    return this.#write(new Map([entries.farewellEntry(old, farewell)]));
  }

  /** What chunks have said of a key, by period. Of those that shut it out, only the earliest matters. */
  async addUpdates(key: Key, found: ReadonlyMap<number, UpdateNode | "revoked">): Promise<void> {
    const retiredFrom = this.holdings.lineage.generationOf(key.parameters)?.retiredFrom ?? Infinity;
    const changes = new Map<string, string | undefined>();
    const shutOut = [...this.#facts.of(key.id).shutOut];
    for (const [period, update] of found) {
      if (update === "revoked") {
        shutOut.push(period);
        continue;
      }
      changes.set(...entries.updateEntry(key, period, update));
      // Mail does not wait for a retired generation, or every home would hold all mail for good.
      if (period >= retiredFrom) changes.set(nameOf("late", key.id, period), "");
    }
    for (const period of shutOut) changes.set(nameOf("shut-out", key.id, period), undefined);
    if (shutOut.length > 0) changes.set(...entries.shutOutEntry(key, Math.min(...shutOut)));
    await this.#write(changes);
  }

  markReadAgain(updates: readonly KeyPeriod[]): Promise<void> {
    return this.#write(removing(updates.map(({ key, period }) => nameOf("late", key.id, period))));
  }

  /** A key that gets no more updates can tell only by a server's word that its end has come. */
  async noteReached(period: number | undefined): Promise<void> {
    const { lineage, newestSigned } = this.holdings;
    const reached = lineage.links.length > 0 && (period ?? 0) > newestSigned ? period : undefined;
    if (reached === this.#facts.reached) return;
    await this.#write(reached === undefined ? removing([entries.REACHED]) : new Map([entries.reachedEntry(reached)]));
  }

  /** For when an update has come that is the newest. A token's expiry allows for the lag. */
  async noteClockLag(): Promise<void> {
    const { lineage, newestSigned } = this.holdings;
    const lag = Math.max(0, Math.floor(lineage.base.schedule.start(newestSigned) - clockSeconds()));
    if (lag !== this.#facts.clockLag) await this.#write(new Map([entries.clockLagEntry(lag)]));
  }

  readAllMailAgain(): Promise<void> {
    return this.#write(new Map([newRound()]));
  }

  /** The note is for `status`. */
  async tellOfALoss(text: string): Promise<void> {
    this.#settings.warn(text);
    const entry = lossEntry(text);
    if (entry[1] !== this.#facts.missedMail) await this.#write(new Map([entry]));
  }

  /** Drops damaged entries. Mail may have been tried with them, so it is read again. */
  async discard(names: readonly string[]): Promise<void> {
    const [first] = names;
    if (first === undefined) return;
    this.#settings.warn(
      `dropped what is damaged in the state (${first}${names.length > 1 ? ` and ${names.length - 1} more` : ""}). ` +
        "Updates, links and handovers are fetched again; a key file must be given again",
    );
    await this.#write(removing(names).set(...newRound()));
  }

  /** Its periods may have pushed the true ones out of `keep`, or passed for a revocation, so mail is read again. */
  async dropWhatAThiefSigned(): Promise<void> {
    const names = this.holdings.keys.flatMap(({ key, generation }) => {
      const { updates, shutOut } = this.#facts.of(key.id);
      const later = (fact: "update" | "shut-out", periods: Iterable<number>) =>
        [...periods].filter((period) => !generation.isBelievedFor(period)).map((each) => nameOf(fact, key.id, each));
      return generation.stolen ? [...later("update", updates.keys()), ...later("shut-out", shutOut)] : [];
    });
    if (names.length === 0) return;
    this.#settings.warn("dropped what a stolen master key had signed for the time after the theft");
    await this.#write(removing(names).set(...newRound()));
  }

  async dropOldUpdates(): Promise<void> {
    const { keys, oldestKept } = this.holdings;
    const old = keys.flatMap(({ key, updates }) =>
      [...updates.keys()].filter((period) => period < oldestKept).map((period) => nameOf("update", key.id, period)),
    );
    await this.#write(removing(old));
  }

  async forget(keys: readonly Key[]): Promise<void> {
    const names = keys.flatMap(({ id }) => [
      nameOf("key", id),
      ...Array.from(this.#facts.of(id).updates.keys(), (period) => nameOf("update", id, period)),
    ]);
    await this.#write(removing(names), { erase: true });
  }

  /** Never a key of the newest generation that is held, which is all that can open a handover. */
  #isForgettable(key: Key, lineage: Lineage, incoming: readonly Key[]): boolean {
    const hasNewer = [...this.#facts.keys, ...incoming].some(
      ({ parameters }) => lineage.generationOf(parameters) && parameters.generation > key.parameters.generation,
    );
    return this.#settings.forgetErased && hasNewer && lineage.generationOf(key.parameters)?.erased === true;
  }

  /** A key that came by a link that the user does not trust is in no generation, and is left out. */
  #makeHoldings(): Holdings {
    const facts = this.#facts;
    const [oldest] = facts.keys.toSorted((a, b) => a.parameters.generation - b.parameters.generation);
    const lineage = facts.lineage ?? (oldest && new Lineage(oldest.parameters));
    const [first, ...rest] = [...facts.byKey.values()].flatMap((each): HeldKey[] => {
      const { key, successor, farewell } = each;
      const generation = key && lineage?.generationOf(key.parameters);
      if (!key || !generation) return [];
      const updates = new Map([...each.updates].filter(([period]) => generation.isBelievedFor(period)));
      const shutOutFrom = Math.min(...[...each.shutOut].filter((period) => generation.isBelievedFor(period)));
      return [{ key, generation, successor, farewell, updates, shutOutFrom }];
    });
    if (!first || !lineage) throw new StateError("the state holds no key; give one to Subscriber.create");
    return new Holdings([first, ...rest], lineage, this.#settings.keep, facts.reached ?? 0);
  }

  async #write(changes: Changes, options?: { erase: boolean }): Promise<void> {
    if (changes.size === 0) return;
    const revokedFrom = this.#holdings?.revokedFrom ?? Infinity;
    await this.store.write(changes, options);
    this.#apply(changes);
    // An old master key's word has been overruled, and mail was passed over on that word.
    if (revokedFrom !== Infinity && this.holdings.revokedFrom > revokedFrom) await this.readAllMailAgain();
  }

  #apply(changes: Changes): void {
    this.#holdings = undefined;
    this.#facts.apply(changes);
  }
}
