/** `receive`: fetches updates and reads mail by turns, until no more mail can come. */

import { RevokedError, StateError, UnavailableError } from "../errors.js";
import type { Opened } from "../format/message.js";
import { clockSeconds, formatRuns, runsOf } from "../format/periods.js";
import { abortedWith, sleep, steadySeconds } from "../waiting.js";
import { Inbox, type InboxParts } from "./inbox.js";
import type { Reading } from "./mail-reader.js";
import { MailState } from "./mail-state.js";
import { backoff, Polling } from "./polling.js";
import { moreMailCanCome } from "./rules.js";
import { describeRevocation, type Status } from "./status.js";

const LONG_POLL = 25;
/** Seconds between a revoked holder's looks for the periods that it missed. */
const LOOK_AGAIN = 2;

export interface ReceiverParts extends InboxParts {
  readonly sync: (signal: AbortSignal) => Promise<Status>;
}

/** A read of one mailbox, which goes on while updates are fetched. It never rejects, so it can be left unawaited. */
type Poll = Promise<{ mailbox: number; edition: string } & ({ reading: Reading } | { error: unknown })>;

export async function* receive(parts: ReceiverParts, once: boolean): AsyncGenerator<Opened, void> {
  const { store } = parts.home;
  const unlock = await store.lock();
  if (!unlock) throw new StateError("another tab, process or loop is receiving with this state");
  try {
    const receiver = new Receiver(parts, new Inbox(parts, await MailState.load(store)));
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
  #syncAt = 0;
  #syncFailures = 0;
  #rotationFault: string | undefined;

  constructor(
    private readonly parts: ReceiverParts,
    private readonly inbox: Inbox,
  ) {
    this.#polling = new Polling(parts.home.holdings.lineage.base.schedule, steadySeconds());
  }

  /** Fetches every update that there is, and then delivers all that opens. */
  async *readToTheEnd(): AsyncGenerator<Opened> {
    const { home, signal } = this.parts;
    this.#rotationFault = (await this.parts.sync(signal)).rotationFault;
    yield* this.inbox.release();
    for (const mailbox of this.inbox.mailboxes) {
      for (let isAtTheEnd = false; !isAtTheEnd;) {
        const { edition } = home;
        const reading = await this.inbox.read(mailbox, 0, signal);
        yield* this.inbox.scan(mailbox, reading, edition);
        isAtTheEnd = reading.records.length === 0;
      }
    }
  }

  async *readWhileMailCanCome(): AsyncGenerator<Opened> {
    const { home, signal } = this.parts;
    const polling = new AbortController();
    try {
      while (!home.holdings.isRevoked) yield* this.#retrying(() => this.#step(polling.signal));
    } finally {
      polling.abort();
    }
    // The last of the mail for the periods before the revocation. The authority may still be catching up on those.
    let before = { missed: "", since: 0 };
    for (;;) {
      yield* this.#retrying(() => this.readToTheEnd());
      const { missed } = this.inbox;
      if (missed.join() !== before.missed) before = { missed: missed.join(), since: steadySeconds() };
      if (!moreMailCanCome(missed, steadySeconds() - before.since)) return;
      this.parts.warn("this key is revoked, but mail waits for earlier updates; waiting for those");
      await sleep(LOOK_AGAIN, signal);
    }
  }

  report(): void {
    const { holdings } = this.parts.home;
    this.#warnOfMissed();
    if (holdings.isRevoked) throw new RevokedError(`this key is ${describeRevocation(holdings)}`);
    if (this.#rotationFault !== undefined) throw new UnavailableError(this.#rotationFault);
  }

  #warnOfMissed(): void {
    const { missed } = this.inbox;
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
    if (steadySeconds() < this.#syncAt) return;
    try {
      await this.parts.sync(this.parts.signal);
      const { newestSigned } = this.parts.home.holdings;
      this.#syncAt = steadySeconds() + this.#polling.pause(newestSigned, steadySeconds(), clockSeconds());
      this.#syncFailures = 0;
      this.#warnOfMissed();
    } catch (error) {
      this.#warnIfPassing(error);
      this.#syncAt = steadySeconds() + backoff(++this.#syncFailures);
    }
  }

  /** Delivers the waiting mail whose key has come, and then the first page to arrive before the next sync is due. */
  async *#step(pollSignal: AbortSignal): AsyncGenerator<Opened> {
    await this.#syncIfDue();
    yield* this.inbox.release();
    if (this.parts.home.holdings.isRevoked) return;
    for (const mailbox of this.inbox.mailboxes) {
      if (!this.#polls.has(mailbox)) this.#polls.set(mailbox, this.#poll(mailbox, pollSignal));
    }
    const done = await this.#firstPollDone();
    if (!done) return;
    // Its next poll goes to the back, so a busy mailbox does not starve the others.
    this.#polls.delete(done.mailbox);
    this.#atTheEnd.delete(done.mailbox);
    if ("error" in done) throw done.error;
    if (done.reading.records.length === 0) this.#atTheEnd.add(done.mailbox);
    yield* this.inbox.scan(done.mailbox, done.reading, done.edition);
  }

  #poll(mailbox: number, signal: AbortSignal): Poll {
    const { edition } = this.parts.home;
    return this.inbox.read(mailbox, this.#atTheEnd.has(mailbox) ? LONG_POLL : 0, signal).then(
      (reading) => ({ mailbox, edition, reading }),
      (error: unknown) => ({ mailbox, edition, error }),
    );
  }

  async #firstPollDone(): Promise<Awaited<Poll> | undefined> {
    const { signal, release } = abortedWith(this.parts.signal);
    try {
      const due = sleep(this.#syncAt - steadySeconds(), signal).then(() => undefined);
      return await Promise.race([...this.#polls.values(), due]);
    } finally {
      release();
    }
  }
}
