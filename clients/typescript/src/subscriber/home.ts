/**
 * A subscriber's keys, lineage and updates: in memory, and written to its store first.
 *
 * Other tabs or processes may write to the same store. So each entry states one fact that stays true, and none is
 * written over, but for the lineage, which is merged with the stored one.
 */

import { sha256 } from "@noble/hashes/sha2.js";
import { base64 } from "@scure/base";
import { InputError, quoted, StateError, type Warn } from "../errors.js";
import { unwrapAll } from "../format/armor.js";
import { bytesToHex, utf8ToBytes } from "../format/bytes.js";
import type { UpdateNode } from "../format/chunk.js";
import { Key, type KeyFile } from "../format/key-file.js";
import { Lineage } from "../format/lineage.js";
import type { Changes, Store } from "../store/store.js";
import { Turns } from "../waiting.js";
import { Holdings, type HeldKey } from "./rules.js";

const BUS = "home/bus";
const LINEAGE = "home/lineage";

/** An entry is named `home/FACT/KEY ID`, and then `/PERIOD` for an update or a revocation. */
type Fact = "key" | "installed" | "successor" | "update" | "shut-out";

function entry(fact: Fact, key: Key, period?: number): string {
  return `home/${fact}/${key.id}${period === undefined ? "" : `/${period}`}`;
}

interface Facts {
  key?: Key;
  successor?: string;
  readonly updates: Map<number, UpdateNode>;
  readonly shutOut: Set<number>;
}

export interface HomeSettings {
  /** Seconds, or Infinity. */
  readonly keep: number;
  readonly forgetErased: boolean;
  readonly warn: Warn;
}

export class Home {
  readonly #settings: HomeSettings;
  readonly #facts = new Map<string, Facts>();
  readonly #installed = new Set<string>();
  readonly #turns = new Turns();
  #lineage: Lineage | undefined;
  #bus: string | undefined;
  #holdings: Holdings | undefined;

  private constructor(
    readonly store: Store,
    settings: HomeSettings,
  ) {
    this.#settings = settings;
  }

  static async load(store: Store, settings: HomeSettings): Promise<Home> {
    const home = new Home(store, settings);
    home.#apply(await store.read("home/"));
    return home;
  }

  /** A new object after each change. */
  get holdings(): Holdings {
    return (this.#holdings ??= this.#makeHoldings());
  }

  get bus(): string {
    return this.#bus ?? this.holdings.current.key.bus;
  }

  /** Changes when mail that was passed over may open after all: with a reissued key, or another choice of link. */
  get edition(): string {
    const parts = [[...this.#installed].sort(), this.holdings.lineage.trusted, String(this.#settings.keep)];
    return bytesToHex(sha256(utf8ToBytes(JSON.stringify(parts))));
  }

  /** Earlier keys stay, for what was encrypted in their time. A key file's links are held to the same rules as any. */
  async install({ keys, lineage: given }: KeyFile, trust: string | undefined): Promise<void> {
    const [first] = keys;
    for (const { key } of this.#facts.values()) {
      const isOurs = key?.parameters.authorityId === first.parameters.authorityId;
      if (key && (!isOurs || key.name !== first.name)) {
        const whose = isOurs ? quoted(key.name) : "another authority";
        throw new InputError(`the state holds a key of ${whose}; give this key a \`state\` of its own`);
      }
    }
    const { warn } = this.#settings;
    let lineage = (this.#lineage ?? given).extended(given.records, warn);
    if (trust !== undefined) lineage = lineage.trusting(trust, warn);
    if (!keys.every((key) => lineage.generationOf(key.parameters))) {
      throw new InputError(lineage.alarm ?? "no link leads from the generations in the state to that key's");
    }
    const changes = new Map([
      [LINEAGE, lineage.toText()],
      [entry("installed", first), ""],
    ]);
    for (const [index, key] of keys.entries()) {
      if (this.#isForgettable(key, lineage, keys)) continue;
      changes.set(entry("key", key), base64.encode(key.encode()));
      const successor = keys[index + 1];
      if (successor) changes.set(entry("successor", key), successor.id);
    }
    await this.#write(changes);
  }

  useBus(address: string): Promise<void> {
    return this.#write(new Map(address === this.#bus ? [] : [[BUS, address]]));
  }

  /** `change` gets the stored lineage, so that no link is forgotten that another tab or process has followed. */
  changeLineage(change: (known: Lineage) => Lineage): Promise<void> {
    return this.#turns.take(async () => {
      const before = this.holdings.lineage;
      const stored = await this.store.read(LINEAGE);
      this.#apply(stored);
      const text = change(this.holdings.lineage.extended(before.records, this.#settings.warn)).toText();
      if (text !== stored.get(LINEAGE)) await this.#write(new Map([[LINEAGE, text]]));
    });
  }

  addSuccessor(old: Key, key: Key): Promise<void> {
    return this.#write(
      new Map([
        [entry("key", key), base64.encode(key.encode())],
        [entry("successor", old), key.id],
      ]),
    );
  }

  /** What chunks have said of a key, by period. Of those that shut it out, only the earliest matters. */
  async addUpdates(key: Key, found: ReadonlyMap<number, UpdateNode | "revoked">): Promise<void> {
    const changes = new Map<string, string | undefined>();
    const shutOut = [...this.#factsOf(key.id).shutOut];
    for (const [period, update] of found) {
      if (update === "revoked") shutOut.push(period);
      else changes.set(entry("update", key, period), `${update.node} ${base64.encode(update.vector)}`);
    }
    for (const period of shutOut)
      changes.set(entry("shut-out", key, period), period === Math.min(...shutOut) ? "" : undefined);
    await this.#write(changes);
  }

  async dropOldUpdates(): Promise<void> {
    const { keys, oldestKept } = this.holdings;
    const old = keys.flatMap(({ key, updates }) =>
      [...updates.keys()].filter((period) => period < oldestKept).map((period) => entry("update", key, period)),
    );
    await this.#write(new Map(old.map((name) => [name, undefined])));
  }

  /** Drops the keys of erased generations, if it has been told to. Returns whether there were any. */
  async forgetErased(): Promise<boolean> {
    const { keys, lineage } = this.holdings;
    const names = keys
      .filter(({ key }) => this.#isForgettable(key, lineage, []))
      .flatMap(({ key, updates }) => [
        entry("key", key),
        ...Array.from(updates.keys(), (period) => entry("update", key, period)),
      ]);
    await this.#write(new Map(names.map((name) => [name, undefined])), { erase: true });
    return names.length > 0;
  }

  /** Never a key of the newest generation that is held, which is all that can open a handover. */
  #isForgettable(key: Key, lineage: Lineage, incoming: readonly Key[]): boolean {
    const held = [...this.#facts.values()].flatMap((facts) => facts.key ?? []);
    const hasNewer = [...held, ...incoming].some(
      ({ parameters }) => lineage.generationOf(parameters) && parameters.generation > key.parameters.generation,
    );
    return this.#settings.forgetErased && hasNewer && lineage.generationOf(key.parameters)?.erased === true;
  }

  /** A key that came by a link that the user does not trust is in no generation, and is left out. */
  #makeHoldings(): Holdings {
    const lineage = this.#lineage;
    const [first, ...rest] = [...this.#facts.values()].flatMap(({ key, successor, updates, shutOut }): HeldKey[] => {
      const generation = key && lineage?.generationOf(key.parameters);
      if (!key || !generation) return [];
      return [{ key, generation, successor, updates: new Map(updates), shutOutFrom: Math.min(...shutOut) }];
    });
    if (!first || !lineage) throw new StateError("the state holds no key; give one to Subscriber.create");
    return new Holdings([first, ...rest], lineage, this.#settings.keep);
  }

  async #write(changes: Changes, options?: { erase: boolean }): Promise<void> {
    if (changes.size === 0) return;
    await this.store.write(changes, options);
    this.#apply(changes);
  }

  #apply(changes: Changes): void {
    this.#holdings = undefined;
    for (const [name, value] of changes) {
      try {
        this.#applyEntry(name, value);
      } catch (error) {
        throw new StateError(`the state's entry ${quoted(name)} is damaged; remove the state, and give the key again`, {
          cause: error,
        });
      }
    }
  }

  #applyEntry(name: string, value: string | undefined): void {
    const [, fact, id = "", period] = name.split("/");
    if (name === BUS) {
      this.#bus = value;
    } else if (name === LINEAGE) {
      if (value === this.#lineage?.toText()) return;
      this.#lineage = Lineage.fromBlocks(unwrapAll(value ?? "", "the lineage"), this.#settings.warn);
    } else if (fact === "installed") {
      this.#installed.add(id);
    } else if (fact === "key") {
      this.#factsOf(id).key = value === undefined ? undefined : new Key(base64.decode(value));
    } else if (fact === "successor") {
      this.#factsOf(id).successor = value;
    } else if (fact === "shut-out") {
      if (value === undefined) this.#factsOf(id).shutOut.delete(Number(period));
      else this.#factsOf(id).shutOut.add(Number(period));
    } else if (fact === "update") {
      const [node, vector] = value?.split(" ") ?? [];
      if (vector === undefined) this.#factsOf(id).updates.delete(Number(period));
      else this.#factsOf(id).updates.set(Number(period), { node: Number(node), vector: base64.decode(vector) });
    }
  }

  #factsOf(id: string): Facts {
    const facts = this.#facts.get(id) ?? { updates: new Map(), shutOut: new Set() };
    this.#facts.set(id, facts);
    return facts;
  }
}
