/** `receive`: fetches updates and reads mail by turns, until no more mail can come. */

import { RevokedError, StateError, UnavailableError } from "../../errors.js";
import type { Opened } from "../../format/mail/message.js";
import { clockSeconds, formatRuns, runsOf } from "../../format/periods.js";
import { abortedWith, Deadline, sleep, steadySeconds } from "../../waiting.js";
import { describeRotationFault, endOfTheKey } from "../home/rotation-faults.js";
import { moreMailCanCome } from "../home/rules.js";
import { describeRevocation } from "../home/status.js";
import { backoff, Polling } from "../updates/polling.js";
import type { Rotations } from "../updates/rotations.js";
import { Inbox, type InboxParts, type TimedReading } from "./inbox.js";
import { MailState } from "./mail-state.js";

const LONG_POLL = 25;
/** Seconds between looks for the missed periods, once the key has ended. */
const LOOK_AGAIN = 2;
/** Seconds between tries to destroy the keys of an erased generation. */
const FORGET_EVERY = 60;

export interface ReceiverParts extends InboxParts {
  readonly rotations: Rotations;
  readonly sync: () => Promise<void>;
  readonly forgetErased: () => Promise<void>;
}

interface Page {
  readonly mailbox: number;
  readonly edition: string;
  readonly reading: TimedReading;
}

/** A read of one mailbox, which goes on while updates are fetched. It never rejects, so it can be left unawaited. */
type Poll = Promise<Page | { mailbox: number; edition: string; error: unknown }>;

export async function* receive(parts: ReceiverParts, once: boolean): AsyncGenerator<Opened, void> {
  const { store } = parts.home;
  const unlock = await store.lock();
  if (!unlock && parts.signal.aborted) return;
  if (!unlock) throw new StateError("another tab, process or loop is receiving with this state");
  try {
    const state = await MailState.load(parts.home);
    await state.dropDamage(parts.home);
    const receiver = new Receiver(parts, new Inbox(parts, state));
    yield* once ? receiver.readToTheEnd() : receiver.readWhileMailCanCome();
    receiver.report();
  } catch (error) {
    if (!parts.signal.aborted) throw error;
  } finally {
    await unlock();
  }
}

class Receiver {
  readonly #polling: Polling;
  readonly #polls = new Map<number, Poll>();
  /** The mailboxes whose last read was empty. Only there does a read wait. */
  readonly #atTheEnd = new Set<number>();
  #polledEdition: string | undefined;
  #nextSync = new Deadline(0);
  #syncFailures = 0;
  #forgetAt = 0;

  constructor(
    private readonly parts: ReceiverParts,
    private readonly inbox: Inbox,
  ) {
    this.#polling = new Polling(parts.home.holdings.lineage.base.schedule, steadySeconds());
  }

  get #end(): number | undefined {
    return endOfTheKey(this.parts.home.holdings, this.parts.rotations.findings);
  }

  /** Fetches every update that there is, and then delivers all that opens of the mail that has come by now. */
  async *readToTheEnd(): AsyncGenerator<Opened> {
    const { home } = this.parts;
    let editionAtTheStart;
    // Another edition means that something stored was found wrong, and must be fetched and tried again.
    do {
      await this.parts.sync();
      editionAtTheStart = home.edition;
      yield* this.inbox.release();
      for (const page of await this.#firstPages()) yield* this.#scanToItsEnd(page);
    } while (home.edition !== editionAtTheStart);
    await this.parts.forgetErased();
  }

  /** The mark needs every mailbox, and the caller may leave with the first message. So these come before any. */
  async #firstPages(): Promise<Page[]> {
    const pages: Page[] = [];
    for (const mailbox of this.inbox.mailboxes) pages.push(await this.#nextPage(mailbox));
    return pages;
  }

  async #nextPage(mailbox: number): Promise<Page> {
    const { edition } = this.parts.home;
    const reading = await this.inbox.read(mailbox, 0, this.parts.signal);
    await this.inbox.noteReading(mailbox, reading, edition);
    return { mailbox, edition, reading };
  }

  /** Up to where the mailbox ends now, which a shared page may not show. In a busy one, no read finds nothing. */
  async *#scanToItsEnd(first: Page): AsyncGenerator<Opened> {
    const { reader, signal } = this.parts;
    const end = first.reading.records.length > 0 ? await reader.end(first.mailbox, signal) : first.reading.end;
    for (let page = first; ; page = await this.#nextPage(first.mailbox)) {
      yield* this.inbox.scan(page.mailbox, page.reading, page.edition);
      const last = page.reading.records.at(-1);
      if (!last || last.offset + 1 >= end) return;
    }
  }

  /** A key that seemed to have ended can go on, as when the cure for a theft comes. */
  async *readWhileMailCanCome(): AsyncGenerator<Opened> {
    do {
      yield* this.#readUntilTheKeyEnds();
      yield* this.#readWhatIsLeft();
    } while (this.#end === undefined);
  }

  async *#readUntilTheKeyEnds(): AsyncGenerator<Opened> {
    const polling = new AbortController();
    try {
      while (this.#end === undefined) yield* this.#retrying(() => this.#step(polling.signal));
    } finally {
      polling.abort();
      this.#polls.clear();
      this.#atTheEnd.clear();
    }
  }

  /** The last of the mail for the periods before the key's end. The authority may still be catching up on those. */
  async *#readWhatIsLeft(): AsyncGenerator<Opened> {
    const { home, signal, warn } = this.parts;
    let before = { missed: "", since: 0 };
    for (;;) {
      yield* this.#retrying(() => this.readToTheEnd());
      const missed = this.inbox.missed(this.#end);
      if (missed.join() !== before.missed) before = { missed: missed.join(), since: steadySeconds() };
      if (this.#end === undefined || !moreMailCanCome(missed, steadySeconds() - before.since)) return;
      const ending = home.holdings.isRevoked ? "is revoked" : "has ended";
      warn(`this key ${ending}, but mail waits for earlier updates; waiting for those`);
      await sleep(LOOK_AGAIN, signal);
    }
  }

  report(): void {
    const { holdings } = this.parts.home;
    this.#warnOfMissed();
    if (holdings.isRevoked) throw new RevokedError(`this key is ${describeRevocation(holdings)}`);
    const fault = describeRotationFault(holdings, this.parts.rotations.findings);
    if (fault !== undefined) throw new UnavailableError(fault);
  }

  #warnOfMissed(): void {
    const missed = this.inbox.missed(this.#end);
    if (missed.length === 0) return;
    this.parts.warn(
      `mail that may be this holder's waits for updates that have not come (${formatRuns(runsOf(missed))}); ` +
        "it is kept, and opens after `keytide publish --period` on the authority",
    );
  }

  async *#retrying(work: () => AsyncGenerator<Opened>): AsyncGenerator<Opened> {
    for (let failures = 1; ; failures++) {
      this.parts.signal.throwIfAborted();
      try {
        yield* work();
        return;
      } catch (error) {
        this.#warnIfPassing(error);
        await sleep(backoff(failures), this.parts.signal);
      }
    }
  }

  /** Throws any fault that trying again cannot mend. */
  #warnIfPassing(error: unknown): void {
    if (!(error instanceof UnavailableError)) throw error;
    this.parts.warn(`${error.message}; trying again`);
  }

  /** A server that gives no updates does not keep mail from being read with the keys that are held. */
  async #syncIfDue(): Promise<void> {
    if (!this.#nextSync.hasPassed) return;
    try {
      await this.parts.sync();
      const { begun } = this.parts.home.holdings;
      this.#nextSync = new Deadline(this.#polling.pause(begun, steadySeconds(), clockSeconds()));
      this.#syncFailures = 0;
      this.#warnOfMissed();
    } catch (error) {
      this.#warnIfPassing(error);
      this.#nextSync = new Deadline(backoff(++this.#syncFailures));
    }
  }

  async #forgetIfDue(): Promise<void> {
    const isAllRead = this.inbox.mailboxes.every((mailbox) => this.#atTheEnd.has(mailbox));
    if (!isAllRead || steadySeconds() < this.#forgetAt || this.parts.home.keysToForget.length === 0) return;
    this.#forgetAt = steadySeconds() + FORGET_EVERY;
    await this.parts.forgetErased();
  }

  /** Delivers the waiting mail whose key has come, and then the first page to arrive before the next sync is due. */
  async *#step(pollSignal: AbortSignal): AsyncGenerator<Opened> {
    await this.#syncIfDue();
    yield* this.inbox.release();
    if (this.#end !== undefined) return;
    await this.#forgetIfDue();
    if (this.parts.home.edition !== this.#polledEdition) {
      yield* this.#startOverWithANewEdition();
      return;
    }
    for (const mailbox of this.inbox.mailboxes) {
      if (!this.#polls.has(mailbox)) this.#polls.set(mailbox, this.#poll(mailbox, pollSignal));
    }
    const done = await this.#firstPollDone();
    if (!done) return;
    // Its next poll goes to the back, so a busy mailbox does not starve the others.
    this.#polls.delete(done.mailbox);
    this.#atTheEnd.delete(done.mailbox);
    if ("error" in done) throw done.error;
    await this.inbox.noteReading(done.mailbox, done.reading, done.edition);
    yield* this.#scanPage(done);
  }

  #scanPage({ mailbox, reading, edition }: Page): AsyncGenerator<Opened> {
    if (reading.records.length === 0) this.#atTheEnd.add(mailbox);
    return this.inbox.scan(mailbox, reading, edition);
  }

  /** A long poll from the old place would hold up the mail that is to be read again. It is left to run out. */
  async *#startOverWithANewEdition(): AsyncGenerator<Opened> {
    this.#polledEdition = this.parts.home.edition;
    this.#polls.clear();
    this.#atTheEnd.clear();
    for (const page of await this.#firstPages()) yield* this.#scanPage(page);
  }

  #poll(mailbox: number, signal: AbortSignal): Poll {
    const { edition, holdings } = this.parts.home;
    // The mark stands still during a wait, so that must be short beside the tolerance.
    const wait = Math.min(LONG_POLL, Math.ceil(holdings.lineage.base.schedule.tolerance / 4));
    return this.inbox.read(mailbox, this.#atTheEnd.has(mailbox) ? wait : 0, signal).then(
      (reading) => ({ mailbox, edition, reading }),
      (error: unknown) => ({ mailbox, edition, error }),
    );
  }

  async #firstPollDone(): Promise<Awaited<Poll> | undefined> {
    const { signal, release } = abortedWith(this.parts.signal);
    try {
      const due = this.#nextSync.wait(signal).then(() => undefined);
      return await Promise.race([...this.#polls.values(), due]);
    } finally {
      release();
    }
  }
}
