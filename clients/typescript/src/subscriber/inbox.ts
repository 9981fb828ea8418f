/**
 * Tries every record of the holder's mailboxes against its name and groups, and delivers its own.
 *
 * A message counts as delivered when the caller comes back for the next one. Until then nothing is noted, so a crash
 * brings it again, with the same id.
 */

import { attempt, InputError, type Warn } from "../errors.js";
import * as limits from "../format/limits.js";
import type { MailRecord } from "../format/mail-page.js";
import { decodeMessage, type Message, type Opened } from "../format/message.js";
import { COMMON_MAILBOX } from "../format/parameters.js";
import { clockSeconds } from "../format/periods.js";
import { giveWay } from "../waiting.js";
import type { Home } from "./home.js";
import { checkMessage, type Keyring } from "./keyring.js";
import { cursorAfter, type MailReader, type Reading } from "./mail-reader.js";
import type { MailState } from "./mail-state.js";
import { candidatePeriods, type Holdings } from "./rules.js";
import type { Signers } from "./signers.js";

/** So many records at most are tried again after a crash. */
const SAVE_EVERY = 64;

export interface InboxParts {
  readonly home: Home;
  readonly keyring: Keyring;
  readonly reader: MailReader;
  readonly signers: Signers;
  readonly signal: AbortSignal;
  readonly warn: Warn;
}

type Trial = Opened | "not opened" | "never opens";

export class Inbox {
  /** For a period that is not settled, the keys that its waiting mail has been tried with. */
  readonly #tried = new Map<number, string>();

  constructor(
    private readonly parts: InboxParts,
    private readonly state: MailState,
  ) {}

  /** The common one, and the name's own in each generation. */
  get mailboxes(): number[] {
    const own = this.parts.home.holdings.followed.map(({ key }) => key.parameters.mailbox(key.recipients[0]));
    return [...new Set([COMMON_MAILBOX, ...own])];
  }

  /** The periods that are past, and that mail still waits for. */
  get missed(): number[] {
    const { holdings } = this.parts.home;
    return this.state.awaited().filter((period) => period < holdings.newestSigned && !holdings.isSettled(period));
  }

  read(mailbox: number, wait: number, signal: AbortSignal): Promise<Reading> {
    return this.parts.reader.readOn(mailbox, this.state.cursor(mailbox, this.parts.home.edition), wait, signal);
  }

  /** Delivers what opens, holds what may open later, and moves the mailbox's cursor past both. */
  async *scan(mailbox: number, { records, from }: Reading, edition: string): AsyncGenerator<Opened> {
    if (records.length === 0 && from !== this.state.cursor(mailbox, edition))
      await this.state.advance(mailbox, from, edition);
    for (const [index, record] of records.entries()) {
      if (record.message.length > 0) yield* this.#scanRecord(mailbox, record);
      if ((index + 1) % SAVE_EVERY === 0 || index + 1 === records.length) {
        await this.state.advance(mailbox, cursorAfter(record), edition);
      }
    }
  }

  /** Delivers the waiting mail whose key has come. Mail stays held until every key that could open it has been tried. */
  async *release(): AsyncGenerator<Opened> {
    for (const period of this.state.awaited()) {
      const { holdings } = this.parts.home;
      const keys = holdings.keys.flatMap(({ key, updates }) => (updates.has(period) ? key.id : [])).join();
      if (keys !== (this.#tried.get(period) ?? "")) {
        for await (const record of this.#waitingFor(period)) {
          yield* this.#deliver(await this.#try(decodeMessage(record), [period], holdings, true));
        }
        this.#tried.set(period, keys);
      }
      // What has waited a year past its period will wait for ever, and takes room from the rest.
      const aYearBack = holdings.newestSigned - limits.DATED_AHEAD / holdings.lineage.base.schedule.length;
      const isLongPast = period < Math.max(aYearBack, holdings.oldestKept);
      if (isLongPast && keys === "") this.parts.warn(`gave up on mail that waited for the long-past period ${period}`);
      if (isLongPast || holdings.isSettled(period)) {
        await this.state.stopWaitingFor(period);
        this.#tried.delete(period);
      }
    }
  }

  async *#waitingFor(period: number): AsyncGenerator<Uint8Array> {
    const { home, reader, signal } = this.parts;
    yield* this.state.heldFor(period);
    for (const { mailbox, first, last } of this.state.overflowsFor(period)) {
      for await (const record of reader.between(mailbox, first, last, signal)) {
        const message = attempt(() => decodeMessage(record.message));
        if (message instanceof InputError) continue; // It was reported when it was first read.
        if (periodsOf(message, record, home.holdings).includes(period)) yield record.message;
      }
    }
  }

  async *#scanRecord(mailbox: number, record: MailRecord): AsyncGenerator<Opened> {
    const { home, warn } = this.parts;
    const message = attempt(() => decodeMessage(record.message));
    if (message instanceof InputError) {
      warn(`skipped a record on the bus: ${message.message}`);
      return;
    }
    // The same holdings decide what is tried and what is awaited, so a key that comes in between is not missed.
    const { holdings } = home;
    const periods = periodsOf(message, record, holdings);
    // Mail to a group is always in the common mailbox.
    const trial = await this.#try(message, periods, holdings, mailbox === COMMON_MAILBOX);
    yield* this.#deliver(trial);
    if (trial !== "not opened") return;

    if ((periods[0] ?? -1) < holdings.oldestKept) {
      warn("passed over mail for periods that are older than the authority, or than this subscriber keeps");
    }
    const unsettled = periods.filter((period) => !holdings.isSettled(period));
    const awaited = unsettled.filter((period) => period <= horizon(holdings));
    if (awaited.length < unsettled.length) warn("passed over mail that is dated over 366 days ahead");
    if (awaited.length > 0 && !this.state.hold(mailbox, record.offset, { message: record.message, periods: awaited })) {
      warn("there is no room to hold all waiting mail; it will be read again if the bus keeps it");
    }
  }

  async #try(message: Message, periods: readonly number[], holdings: Holdings, groups: boolean): Promise<Trial> {
    const { keyring, signal, warn } = this.parts;
    await giveWay();
    signal.throwIfAborted();
    try {
      const checked = checkMessage(message, holdings);
      if (!checked) throw new InputError("it is of a scheme that this authority does not use");
      for (const period of periods) {
        const opened = await keyring.tryPeriod(holdings, [checked], period, { groups, signal });
        if (opened) return opened;
      }
      return "not opened";
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      warn(`skipped a record on the bus: ${error.message}`);
      return "never opens";
    }
  }

  async *#deliver(trial: Trial): AsyncGenerator<Opened> {
    if (typeof trial === "string" || this.state.wasDelivered(trial.id)) return;
    const { id } = trial;
    const complaint = this.parts.signers.complaint(trial);
    if (complaint) {
      this.parts.warn(`dropped message ${id}: ${complaint.message}`);
      return;
    }
    yield trial;
    await this.state.markDelivered(id);
  }
}

function periodsOf(message: Message, record: MailRecord, { lineage }: Holdings): number[] {
  return candidatePeriods(lineage, message.shownPeriod, record.milliseconds / 1000);
}

/** The last period that mail is held for. The newest update tells the time too, should this clock be far behind. */
function horizon({ lineage, newestSigned }: Holdings): number {
  const { schedule } = lineage.base;
  return schedule.periodAt(Math.max(clockSeconds(), schedule.start(newestSigned)) + limits.DATED_AHEAD) + 1;
}
