/** Fetches a subscriber's updates, believes only the chunks that check out, and keeps the one node that fits a key. */

import { attempt, InputError, UnavailableError, VersionError, type Warn } from "../../errors.js";
import { nodeFor, verifyChunk, type UpdateNode } from "../../format/chunk.js";
import type { Key } from "../../format/key-file.js";
import { latestBegun } from "../../format/listings.js";
import { formatRuns, runsOf, type Run } from "../../format/periods.js";
import { Pace } from "../../http/pace.js";
import { OnlyByLeaf, Unknown, type Offer, type Site } from "../../http/site.js";
import { giveWay, Turns } from "../../waiting.js";
import type { Home } from "../home/home.js";
import { checkUpdate, type Keyring } from "../home/keyring.js";
import type { Rotations } from "./rotations.js";

/** The head is only the server's word. One that fails to give so many periods in a row is left for later. */
const MOST_FAILURES = 8;

/** A period that was offered and did not come. */
interface Failure {
  readonly period: number;
  readonly reason: string;
}

export class Follower {
  readonly #turns = new Turns();
  readonly #pace = new Pace();
  /** After a failure, a browser's cache may hold the bad answer. */
  #distrustsCache = false;
  #hasAllUpdates = false;

  constructor(
    private readonly site: Site,
    private readonly home: Home,
    private readonly keyring: Keyring,
    private readonly rotations: Rotations,
    private readonly warn: Warn,
  ) {}

  /** Whether the last sync got every update that was on offer. */
  get hasAllUpdates(): boolean {
    return this.#hasAllUpdates;
  }

  /** Takes all that the server offers now. */
  sync(signal: AbortSignal): Promise<void> {
    return this.#turns.take(async () => {
      this.#hasAllUpdates = false;
      const head = await this.site.head(signal);
      // Links come before chunks. Or a period could count as settled whose new generation is not yet known.
      if (head instanceof OnlyByLeaf) {
        await this.rotations.learn(head);
        if (this.home.holdings.current.generation.number > 1) throw new UnavailableError(head.reason);
        await this.#take(await this.site.byLeaf(head, signal));
      } else {
        await this.rotations.learn(await this.site.lineageRecords(head, signal));
        await this.#take(this.site.tree(head, this.#distrustsCache ? "no-cache" : "default", signal));
        await this.home.noteReached(latestBegun(head, this.home.holdings.lineage));
      }
    }, signal);
  }

  async learnLinks(signal: AbortSignal): Promise<void> {
    const { head } = await this.site.newestHead({ mayBeASite: true, signal });
    await this.rotations.learn(await this.site.lineageRecords(head, signal));
  }

  async #take(offer: Offer): Promise<void> {
    await this.rotations.takeHandovers(offer);
    const failures: Failure[] = [];
    for (const { key } of this.home.holdings.followed) failures.push(...(await this.#catchUp(key, offer)));
    await this.home.dropOldUpdates();
    this.#distrustsCache = failures.length > 0;
    this.#hasAllUpdates = failures.length === 0;
    this.#report(failures);
  }

  #report(failures: readonly Failure[]): void {
    const [first] = failures;
    if (!first) return;
    const periods = formatRuns(runsOf(failures.map(({ period }) => period)));
    const text = `${this.site.http.url} offers periods that it has no valid chunk of (${periods}): ${first.reason}`;
    const { newestSigned } = this.home.holdings;
    if (failures.some(({ period }) => period >= newestSigned)) throw new UnavailableError(text);
    this.warn(text);
  }

  /** The newest period goes first and alone, since it decides which of the others are wanted. */
  async #catchUp(key: Key, offer: Offer): Promise<Failure[]> {
    const lacking = this.#lacking(key, await offer.periods(key));
    const failures: Failure[] = [];
    let failedInARow = 0;
    for (let periods = take(lacking, 1); periods.length > 0; periods = take(lacking, this.#pace.width)) {
      const failed = await this.#fetch(key, periods, offer);
      failures.push(...failed);
      failedInARow = failed.length === periods.length ? failedInARow + failed.length : 0;
      if (failedInARow >= MOST_FAILURES) break;
    }
    return failures;
  }

  /** The offered periods that are still wanted at the time when each is asked for, the newest first. */
  *#lacking(key: Key, offered: readonly Run[]): Generator<number, void> {
    let period = Infinity;
    for (const [first, last] of offered.toReversed()) {
      period = Math.min(period, last);
      for (;;) {
        const { keys, oldestKept } = this.home.holdings;
        const held = keys.find((each) => each.key.id === key.id);
        if (!held) return;
        period = Math.min(period, held.shutOutFrom - 1, held.generation.stolenFrom - 1);
        while (held.updates.has(period)) period--;
        if (period < Math.max(first, oldestKept)) break;
        yield period--;
      }
    }
  }

  async #fetch(key: Key, periods: readonly number[], offer: Offer): Promise<Failure[]> {
    const answers = await this.#pace.round(periods, async (period) => ({
      period,
      record: await offer.chunk(key, period).catch(keepInputError),
    }));
    const found = new Map<number, UpdateNode | "revoked">();
    const failures: Failure[] = [];
    for (const { period, record } of answers) {
      await giveWay();
      const update = record instanceof InputError ? record : attempt(() => this.#check(key, period, record));
      if (update instanceof InputError) failures.push({ period, reason: update.message });
      else found.set(period, update);
    }
    if (found.size > 0) await this.home.addUpdates(key, found);
    if (found.has(this.home.holdings.newestSigned)) await this.home.noteClockLag();
    return failures;
  }

  #check(key: Key, period: number, record: Uint8Array | Unknown): UpdateNode | "revoked" {
    if (record instanceof Unknown) throw new InputError(`a file is missing (${record.reason})`);
    const update = nodeFor(verifyChunk(record, key.parameters), key.leaf, period);
    if (update === "revoked") return update;
    // A trial costs three times as much as the points' checks, so a backlog of older periods goes without.
    if (period >= this.home.holdings.newestSigned) this.keyring.prove(key, period, update);
    else checkUpdate(key, update);
    return update;
  }
}

function keepInputError(error: unknown): InputError {
  if (error instanceof InputError && !(error instanceof VersionError)) return error;
  throw error;
}

function take(numbers: Iterator<number, void>, count: number): number[] {
  const taken = [];
  while (taken.length < count) {
    const next = numbers.next();
    if (next.done) break;
    taken.push(next.value);
  }
  return taken;
}
