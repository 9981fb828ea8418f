/**
 * Tries every record of the holder's mailboxes against its name and groups, and delivers its own.
 *
 * A message counts as delivered when the caller comes back for the next one. Until then nothing is noted, so a crash
 * brings it again, with the same id.
 */

import { attempt, InputError, type Warn } from "../../errors.js";
import type { Key } from "../../format/key-file.js";
import * as limits from "../../format/limits.js";
import { decodeMessage, messageId, type Message, type Opened, type Unjudged } from "../../format/mail/message.js";
import type { MailRecord } from "../../format/mail/page.js";
import { COMMON_MAILBOX } from "../../format/parameters.js";
import { clockSeconds } from "../../format/periods.js";
import { giveWay } from "../../waiting.js";
import type { Home } from "../home/home.js";
import { checkMessage, type Keyring, type Limits } from "../home/keyring.js";
import { candidatePeriods, type Holdings } from "../home/rules.js";
import { proveUnsummed } from "../updates/mending.js";
import type { Filter } from "./filter.js";
import { cursorAfter, type MailReader, type Reading } from "./mail-reader.js";
import type { MailState, Sighting } from "./mail-state.js";
import { Marking } from "./marking.js";
import { firstMark, markFor, type Mark } from "./marks.js";
import { SharedWait } from "./shared-wait.js";
import { Sorting } from "./sorting.js";

/** So many records at most are tried again after a crash. */
const SAVE_EVERY = 64;

export interface InboxParts {
  readonly home: Home;
  readonly keyring: Keyring;
  readonly reader: MailReader;
  readonly filter: Filter;
  readonly signal: AbortSignal;
  readonly warn: Warn;
}

type Trial = Unjudged | "not opened" | "never opens";

export interface TimedReading extends Reading {
  /** The one that follows once the mailbox is read up to `end`. */
  readonly mark: Mark;
}

/** A message on the bus, or one that is held. */
interface Found {
  readonly message: Message;
  /** Few messages open, so it is worked out only for those. */
  readonly sighting: () => Sighting;
}

export class Inbox {
  /** For a period that is not settled, the keys that its waiting mail has been tried with. */
  readonly #tried = new Map<number, string>();
  readonly #marking: Marking;
  readonly #sorting: Sorting;
  readonly #sharedWait: SharedWait;
  #hasToldOfOldMail = false;

  constructor(
    private readonly parts: InboxParts,
    private readonly state: MailState,
  ) {
    this.#marking = new Marking(parts, state);
    this.#sorting = new Sorting(parts, state);
    this.#sharedWait = new SharedWait(parts.reader.mail, () => this.mailboxes);
  }

  /** The common one, and the name's own in each generation. */
  get mailboxes(): number[] {
    const own = this.parts.home.holdings.followed.map(({ key }) => key.parameters.mailbox(key.recipients[0]));
    return [...new Set([COMMON_MAILBOX, ...own])];
  }

  /** The periods that are past, and that mail still waits for. `end` is the key's, if it has one. */
  missed(end: number | undefined): number[] {
    const { holdings } = this.parts.home;
    // Later mail waits for a key, and not for an update.
    const handoverDue = holdings.generationAfter(holdings.current)?.firstPeriod ?? Infinity;
    const stop = Math.min(end ?? holdings.newestSigned, handoverDue);
    return this.state.awaited().filter((period) => period < stop && !holdings.isSettled(period));
  }

  async read(mailbox: number, wait: number, signal: AbortSignal): Promise<TimedReading> {
    const { home, reader } = this.parts;
    const mark = markFor(home.holdings, clockSeconds());
    const cursor = this.state.cursor(mailbox, home.edition);
    if (wait > 0 && cursor && (await this.#sharedWait.staysEmpty(mailbox, cursor.offset, wait, signal))) {
      return { records: [], from: cursor, end: cursor.offset, mark };
    }
    return { ...(await reader.readOn(mailbox, cursor, wait, signal)), mark };
  }

  /** For each reading, before it is scanned. */
  async noteReading(mailbox: number, { records, from, end, mark }: TimedReading, edition: string): Promise<void> {
    if (from === this.state.cursor(mailbox, edition)) {
      await this.#marking.checkTheMarks(mailbox, from.offset);
    } else {
      await this.#tellWhatIsLost(mailbox, from.offset, edition);
      await this.#marking.noteStartingOver(mailbox, from.offset);
      await this.state.advance(mailbox, from, edition);
    }
    const last = records.at(-1);
    // An open transaction can put the end beyond what can be read.
    const seen = { offset: last ? end : from.offset, mark };
    await this.#marking.noteReading(mailbox, last ? cursorAfter(last) : from, seen, edition);
    await this.#marking.raise(this.mailboxes);
  }

  /** Delivers what opens, holds what may open later, and moves the mailbox's cursor past both. */
  async *scan(mailbox: number, { records }: Reading, edition: string): AsyncGenerator<Opened> {
    for (const [index, record] of records.entries()) {
      if (record.message.length > 0) yield* this.#scanRecord(mailbox, record);
      this.state.moveTo(mailbox, cursorAfter(record), edition);
      if ((index + 1) % SAVE_EVERY === 0 || index + 1 === records.length) await this.state.save();
    }
  }

  /** Delivers the waiting mail whose key has come. Mail is held until every key that could open it has been tried. */
  async *release(): AsyncGenerator<Opened> {
    const { home, keyring } = this.parts;
    for (const period of this.state.awaited()) {
      await proveUnsummed(home, keyring, period);
      const { holdings } = home;
      const keys = holdings.keys.flatMap(({ key, updates }) => (updates.has(period) ? key.id : [])).join();
      if (keys !== (this.#tried.get(period) ?? "")) {
        await this.#tellOfAgedOverflow(period);
        for await (const { message, sighting } of this.#waitingFor(period)) {
          yield* this.#deliver(await this.#try(message, [period], holdings, {}), sighting);
        }
        this.#tried.set(period, keys);
      }
      // What has waited a year past its period will wait for ever, and takes room from the rest.
      const aYearBack = holdings.newestSigned - limits.DATED_AHEAD / holdings.lineage.base.schedule.length;
      const isLongPast = period < Math.max(aYearBack, holdings.oldestKept);
      if (isLongPast && keys === "") {
        await home.tellOfALoss(`gave up on mail that waited for the long-past period ${period}`);
      }
      if (isLongPast || holdings.isSettled(period)) {
        await this.state.stopWaitingFor(period);
        this.#tried.delete(period);
      }
    }
    yield* this.#readAgain();
    yield* this.#takeUpWhatWasSetAside();
  }

  /** Whether one of these keys opens a message that has not been delivered. It changes nothing of the mail. */
  async hasUnreadMailFor(only: readonly Key[]): Promise<boolean> {
    const { home, reader, signal } = this.parts;
    const opens = async (message: Message, periods: readonly number[]) => {
      if (this.state.wasDelivered(messageId(message.record))) return false;
      return typeof (await this.#try(message, periods, home.holdings, { only })) !== "string";
    };
    const held = home.holdings.periods();
    for (const period of this.state.awaited().filter((each) => held.includes(each))) {
      for await (const { message } of this.#waitingFor(period)) if (await opens(message, [period])) return true;
    }
    for (const mailbox of this.mailboxes) {
      const cursor = home.lateUpdates.length > 0 ? undefined : this.state.cursor(mailbox, home.edition);
      const { from } = await reader.readOn(mailbox, cursor, 0, signal);
      for await (const { message, periods } of this.#between(mailbox, from.offset, Infinity)) {
        if (await opens(message, periods)) return true;
      }
    }
    return false;
  }

  /** Tries what has been passed over with the updates that were not waited for. */
  async *#readAgain(): AsyncGenerator<Opened> {
    const { home } = this.parts;
    const { holdings, lateUpdates } = home;
    if (lateUpdates.length === 0) return;
    const only = lateUpdates.map(({ key }) => key);
    for (const mailbox of this.mailboxes) {
      const readUpTo = this.state.cursor(mailbox, home.edition)?.offset ?? 0;
      for await (const { message, periods, sighting } of this.#between(mailbox, 0, readUpTo - 1)) {
        const late = periods.filter((period) => lateUpdates.some((update) => update.period === period));
        if (late.length > 0) yield* this.#deliver(await this.#try(message, late, holdings, { only }), sighting);
      }
    }
    await home.markReadAgain(lateUpdates);
  }

  async *#takeUpWhatWasSetAside(): AsyncGenerator<Opened> {
    const { home } = this.parts;
    await this.#sorting.takeUpUnlisted();
    const due = this.#sorting.due();
    if (due.size === 0) return;
    for (const [mailbox, { first, last }] of offsetsToRead([...due.values()], this.mailboxes)) {
      for await (const { message, sighting } of this.#between(mailbox, first, last)) {
        const id = messageId(message.record);
        const aside = due.get(id);
        const trial = aside && (await this.#try(message, [aside.period], home.holdings, {}));
        if (typeof trial !== "object") continue;
        due.delete(id);
        yield* this.#deliver(trial, sighting);
      }
    }
    await this.#sorting.giveUp([...due.keys()]);
  }

  /** For a reading that had to start over, at `first`. */
  async #tellWhatIsLost(mailbox: number, first: number, edition: string): Promise<void> {
    const { home } = this.parts;
    const reached = this.state.readBefore(mailbox);
    if (reached > 0 && reached < first) {
      await home.tellOfALoss(`${first - reached} of the bus's messages aged out unread; any for this holder are lost`);
    } else if (first < (this.state.cursor(mailbox, edition)?.offset ?? 0)) {
      await home.tellOfALoss("the message topic has been made anew; any mail that was unread on the old one is gone");
    }
  }

  async #tellOfAgedOverflow(period: number): Promise<void> {
    const { home, reader, signal } = this.parts;
    for (const { mailbox, first } of this.state.overflowsFor(period)) {
      if (first >= (await reader.first(mailbox, signal))) continue;
      await home.tellOfALoss("some mail that there was no room to hold aged out of the bus before its key came");
    }
  }

  /** Junk is left out, since it is reported when it is first read. */
  async *#between(mailbox: number, first: number, last: number): AsyncGenerator<Found & { periods: number[] }> {
    const { home, reader, signal } = this.parts;
    for await (const records of reader.between(mailbox, first, last, signal)) {
      await this.#marking.checkTheMarks(mailbox, records[0]?.offset ?? Infinity);
      for (const record of records) {
        const message = attempt(() => decodeMessage(record.message));
        if (message instanceof InputError) continue;
        yield {
          message,
          periods: periodsOf(message, record, home.holdings),
          sighting: () => this.#marking.sighting(mailbox, record),
        };
      }
    }
  }

  async *#waitingFor(period: number): AsyncGenerator<Found> {
    for (const { message, sighting } of this.state.heldFor(period)) {
      yield {
        message: decodeMessage(message),
        sighting: () => sighting ?? { mark: firstMark(this.parts.home.holdings) },
      };
    }
    for (const { mailbox, first, last } of this.state.overflowsFor(period)) {
      for await (const found of this.#between(mailbox, first, last)) {
        if (found.periods.includes(period)) yield found;
      }
    }
  }

  async *#scanRecord(mailbox: number, record: MailRecord): AsyncGenerator<Opened> {
    const { home, keyring, warn } = this.parts;
    const message = attempt(() => decodeMessage(record.message));
    if (message instanceof InputError) {
      warn(`skipped a record on the bus: ${message.message}`);
      return;
    }
    if (this.state.wasDelivered(messageId(record.message))) return;
    const periods = periodsOf(message, record, home.holdings);
    for (const period of periods) await proveUnsummed(home, keyring, period);
    // The same holdings decide what is tried and what is awaited, so a key that comes in between is not missed.
    const { holdings } = home;
    // Mail to a group is always in the common mailbox.
    const trial = await this.#try(message, periods, holdings, { groups: mailbox === COMMON_MAILBOX });
    yield* this.#deliver(trial, () => this.#marking.sighting(mailbox, record));
    if (trial !== "not opened") return;

    const [likeliest] = periods;
    if (likeliest === undefined) warn("passed over mail for periods that are older than the authority");
    else if (likeliest < holdings.oldestKept && !this.#hasToldOfOldMail) {
      this.#hasToldOfOldMail = true;
      await home.tellOfALoss("passed over mail for periods that are older than this subscriber keeps; see `keep`");
    }
    const unsettled = periods.filter((period) => !holdings.isSettled(period));
    const awaited = unsettled.filter((period) => period <= horizon(holdings));
    if (awaited.length < unsettled.length) warn("passed over mail that is dated over 366 days ahead");
    if (awaited.length === 0) return;
    const { mark } = this.#marking.sighting(mailbox, record);
    if (!this.state.hold(mailbox, record.offset, { message: record.message, periods: awaited }, mark)) {
      warn("there is no room to hold all waiting mail; it will be read again if the bus keeps it");
    }
  }

  async #try(message: Message, periods: readonly number[], holdings: Holdings, among: Limits): Promise<Trial> {
    const { keyring, signal, warn } = this.parts;
    await giveWay();
    signal.throwIfAborted();
    try {
      const checked = checkMessage(message, holdings);
      if (!checked) throw new InputError("it is of a scheme that this authority does not use");
      for (const period of periods) {
        const opened = await keyring.tryPeriod(holdings, [checked], period, { ...among, signal });
        if (opened) return opened;
      }
      return "not opened";
    } catch (error) {
      if (!(error instanceof InputError)) throw error;
      warn(`skipped a record on the bus: ${error.message}`);
      return "never opens";
    }
  }

  async *#deliver(trial: Trial, sighting: Found["sighting"]): AsyncGenerator<Opened> {
    if (typeof trial !== "string") yield* this.#sorting.deliver(trial, sighting());
  }
}

/** By mailbox, the offsets between which those messages lie. One whose place is not known may be anywhere. */
function offsetsToRead(
  sightings: readonly Sighting[],
  all: readonly number[],
): Map<number, { first: number; last: number }> {
  const places = sightings.flatMap(({ place }) => place ?? []);
  if (places.length < sightings.length) return new Map(all.map((mailbox) => [mailbox, { first: 0, last: Infinity }]));
  const offsets = new Map<number, { first: number; last: number }>();
  for (const { mailbox, offset } of places) {
    const { first = offset, last = offset } = offsets.get(mailbox) ?? {};
    offsets.set(mailbox, { first: Math.min(first, offset), last: Math.max(last, offset) });
  }
  return offsets;
}

function periodsOf(message: Message, record: MailRecord, { lineage }: Holdings): number[] {
  return candidatePeriods(lineage, message.shownPeriod, record.milliseconds / 1000);
}

/** The last period that mail is held for. The newest update tells the time too, should this clock be far behind. */
function horizon({ lineage, newestSigned }: Holdings): number {
  const { schedule } = lineage.base;
  return schedule.periodAt(Math.max(clockSeconds(), schedule.start(newestSigned)) + limits.DATED_AHEAD) + 1;
}
