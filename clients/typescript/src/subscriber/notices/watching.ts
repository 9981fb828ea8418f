/** `watch`: reads the authority's notices through a relay, and gives the names in them. */

import { attempt, InputError, quoted, RevokedError, UnavailableError, type Warn } from "../../errors.js";
import { kindOf } from "../../format/codec/record.js";
import * as limits from "../../format/limits.js";
import { decodeNames, GATES, verifyNotice, type Notice } from "../../format/proofs/notice.js";
import type { RelayMail } from "../../http/mail.js";
import { Deadline, giveWay, sleep } from "../../waiting.js";
import type { Home } from "../home/home.js";
import { checkMessage, type Keyring } from "../home/keyring.js";
import { describeRotationFault } from "../home/rotation-faults.js";
import { describeRevocation } from "../home/status.js";
import { cursorAfter, MailReader } from "../mail/mail-reader.js";
import type { Cursor } from "../mail/mail-state.js";
import { backoff } from "../updates/polling.js";
import type { Rotations } from "../updates/rotations.js";

const PARTITION = 0;
const LONG_POLL = 25;
/** Seconds for which a notice's update or link is looked for often. A cache's head may be behind the events. */
const PATIENCE = 10;
/** So many notices wait for an update, and so many others for a link. */
const MOST_WAITING = 32;

/** A gate refuses the name's proofs for all periods before this one. */
export interface Revocation {
  readonly name: string;
  readonly effectivePeriod: number;
}

export interface WatchOptions {
  /** With `false`, it leaves out the notices that the bus has already. */
  readonly history?: boolean;
  /** With `false`, it stops at the end of the notices that there are, and at the first fault. */
  readonly follow?: boolean;
  /** Ends the loop, without an error. */
  readonly signal?: AbortSignal;
}

export interface WatcherParts {
  readonly home: Home;
  readonly keyring: Keyring;
  readonly rotations: Rotations;
  readonly events: RelayMail;
  readonly sync: () => Promise<void>;
  readonly signal: AbortSignal;
  readonly warn: Warn;
}

/** A notice that may open later. */
interface Waiting {
  readonly record: Uint8Array;
  readonly lacks: "link" | "update";
  readonly patience: Deadline;
}

export async function* watch(parts: WatcherParts, options: WatchOptions): AsyncGenerator<Revocation, void> {
  const { history = true, follow = true } = options;
  const { name, groups } = parts.home.holdings.current.key;
  if (!groups.includes(GATES)) {
    throw new InputError(`only a gate can read notices; enrol ${quoted(name)} with --group ${GATES}`);
  }
  const watcher = new Watcher(parts, history, follow);
  for (let failures = 0, goesOn = true; goesOn;) {
    try {
      goesOn = yield* watcher.step();
      failures = 0;
    } catch (error) {
      if (parts.signal.aborted) return;
      if (!follow || !(error instanceof UnavailableError)) throw error;
      parts.warn(`${error.message}; trying again`);
      await sleep(backoff(++failures), parts.signal);
    }
  }
}

class Watcher {
  readonly #reader: MailReader;
  /** What has been given out, the oldest first. */
  readonly #seen = new Set<string>();
  readonly #waiting: Waiting[] = [];
  #cursor: Cursor | undefined;
  #hasSynced = false;
  /** The first notice that should have opened, and has not. */
  #unopened: string | undefined;

  constructor(
    private readonly parts: WatcherParts,
    private readonly history: boolean,
    private readonly follow: boolean,
  ) {
    this.#reader = new MailReader(parts.events);
  }

  /** Reads one page. Returns whether to go on. */
  async *step(): AsyncGenerator<Revocation, boolean> {
    const { home, events, sync, signal, warn } = this.parts;
    if (!this.#cursor && !this.history) this.#cursor = { offset: (await events.bounds(PARTITION, signal)).end };
    const { records, from } = await this.#reader.readOn(PARTITION, this.#cursor, this.#secondsToWait, signal);
    if (this.#cursor && from !== this.#cursor) {
      warn("events have aged out unread, or their topic has been made anew; notices may have been missed");
      this.#cursor = from;
    }
    // Links come before notices, or a thief's would count. If this fails, the page is read again.
    await sync();
    this.#hasSynced = true;
    for (const { record, patience } of this.#waiting.splice(0)) yield* this.#take(record, patience);
    for (const record of records) {
      if (kindOf(record.message) === "notice") yield* this.#take(record.message, new Deadline(PATIENCE));
    }
    const last = records.at(-1);
    this.#cursor = last ? cursorAfter(last) : from;
    const { holdings } = home;
    if (!last && holdings.isRevoked) throw new RevokedError(`this key is ${describeRevocation(holdings)}`);
    if (!last && !this.follow && this.#unopened !== undefined) throw new UnavailableError(this.#unopened);
    return this.follow || last !== undefined;
  }

  get #secondsToWait(): number {
    // After the first read the updates are fetched, so that the first notice need not wait for them all.
    if (!this.follow || !this.#hasSynced || this.parts.home.holdings.isRevoked) return 0;
    return this.#waiting.some(({ patience }) => !patience.hasPassed) ? 1 : LONG_POLL;
  }

  async *#take(record: Uint8Array, patience: Deadline): AsyncGenerator<Revocation> {
    const { home, warn } = this.parts;
    await giveWay();
    const notice = attempt(() => verifyNotice(record, home.holdings.lineage));
    if (notice instanceof InputError) {
      warn(`skipped a notice: ${notice.message}`);
    } else if (notice === "unknown signer") {
      const waits = !patience.hasPassed && this.#wait({ record, lacks: "link", patience });
      if (!waits) warn("skipped a notice: it is from another authority, or a generation that no link leads to");
    } else {
      const names = await this.#open(notice);
      if (typeof names !== "string") {
        yield* this.#withoutRepeats(names, notice.effectivePeriod);
        return;
      }
      const { holdings } = home;
      const waits = !holdings.isSettled(notice.period) && this.#wait({ record, lacks: "update", patience });
      if (waits && !patience.hasPassed) return;
      const fault = `cannot open a notice of names that are revoked from period ${notice.effectivePeriod}: ${names}`;
      const issued = Math.min(...holdings.keys.map(({ key }) => key.issuedPeriod));
      if (notice.period >= Math.max(issued, holdings.oldestKept)) this.#unopened ??= fault;
      warn(fault);
    }
  }

  /** Returns whether there was room. Junk, which can lack only a link, takes none from genuine notices. */
  #wait(waiting: Waiting): boolean {
    const hasRoom = this.#waiting.filter(({ lacks }) => lacks === waiting.lacks).length < MOST_WAITING;
    if (this.follow && hasRoom) this.#waiting.push({ ...waiting, record: waiting.record.slice() });
    return this.follow && hasRoom;
  }

  /** The names, or why there are none. */
  async #open({ message, period }: Notice): Promise<string[] | string> {
    const { home, keyring, rotations, signal } = this.parts;
    const { holdings } = home;
    try {
      const checked = [checkMessage(message, holdings) ?? []].flat();
      const opened = await keyring.tryPeriod(holdings, checked, period, { signal });
      if (opened) return decodeNames(opened.plaintext);
    } catch (error) {
      if (error instanceof InputError) return error.message;
      throw error;
    }
    const lacking = holdings.isSettled(period)
      ? `no key of period ${period} that is kept opens it`
      : `the update of period ${period} has not come; \`keytide publish --period\` on the authority sends it again`;
    return describeRotationFault(holdings, rotations.findings) ?? lacking;
  }

  *#withoutRepeats(names: readonly string[], effectivePeriod: number): Generator<Revocation> {
    for (const name of names) {
      const id = `${effectivePeriod} ${name}`;
      if (this.#seen.has(id)) continue;
      this.#seen.add(id);
      const [oldest = id] = this.#seen;
      if (this.#seen.size > limits.DELIVERED_IDS) this.#seen.delete(oldest);
      yield { name, effectivePeriod };
    }
  }
}
