/** Reads one mailbox from a cursor on, and starts over when mail has aged out or the topic has been made anew. */

import { UnavailableError } from "../../errors.js";
import { bytesToHex } from "../../format/codec/bytes.js";
import { digestOf, type MailRecord, type RecordDigest } from "../../format/mail/page.js";
import type { RelayMail } from "../../http/mail.js";
import { sleep, steadySeconds } from "../../waiting.js";
import type { Cursor } from "./mail-state.js";

/** Seconds that an empty long poll takes at least, so that a cache, which answers at once, is not hammered. */
export const SHORTEST_POLL = 1;

export interface Reading {
  readonly records: readonly MailRecord[];
  /** Where they were read from, which is not the cursor that was given if its place is gone. */
  readonly from: Cursor;
  /** Where the mailbox ended. A relay shares a page that has records for half a second, so it may be that old. */
  readonly end: number;
}

function anchorOf({ milliseconds, digest }: RecordDigest): string {
  return `${milliseconds} ${bytesToHex(digest)}`;
}

export function cursorAfter(record: MailRecord): Cursor {
  return { offset: record.offset + 1, anchor: anchorOf(digestOf(record)) };
}

export class MailReader {
  constructor(readonly mail: RelayMail) {}

  /** The first offset that the mailbox holds. */
  async first(mailbox: number, signal: AbortSignal): Promise<number> {
    return (await this.mail.bounds(mailbox, signal)).first;
  }

  /** Where the mailbox ends now. */
  async end(mailbox: number, signal: AbortSignal): Promise<number> {
    return (await this.mail.bounds(mailbox, signal)).end;
  }

  /** Whether the record before the cursor is still there, and is the same one. */
  async isAnchored(mailbox: number, { offset, anchor }: Cursor, signal: AbortSignal): Promise<boolean> {
    const before = await this.mail.digestAt(mailbox, offset - 1, signal);
    return before !== undefined && anchorOf(before) === anchor;
  }

  /** With no cursor, from the mailbox's beginning. */
  async readOn(mailbox: number, cursor: Cursor | undefined, wait: number, signal: AbortSignal): Promise<Reading> {
    const started = steadySeconds();
    const reading =
      (cursor && (await this.#readAt(mailbox, cursor, wait, signal))) ?? (await this.#startOver(mailbox, signal));
    if (wait > 0 && reading.records.length === 0) await sleep(started + SHORTEST_POLL - steadySeconds(), signal);
    return reading;
  }

  /** The records from `first` to `last` that the mailbox still holds, a page at a time. */
  async *between(mailbox: number, first: number, last: number, signal: AbortSignal): AsyncGenerator<MailRecord[]> {
    let offset = Math.max(first, await this.first(mailbox, signal));
    while (offset <= last) {
      const page = await this.mail.read(mailbox, offset, { signal });
      if (page === "not held") {
        const oldest = await this.first(mailbox, signal);
        if (oldest <= offset) return;
        offset = oldest; // Some have aged out meanwhile.
        continue;
      }
      yield page.records.filter((record) => record.offset <= last);
      const latest = page.records.at(-1);
      if (!latest) return;
      offset = latest.offset + 1;
    }
  }

  /** Undefined if the cursor's place is gone, or the record before it is another one now. */
  async #readAt(mailbox: number, cursor: Cursor, wait: number, signal: AbortSignal): Promise<Reading | undefined> {
    const page = await this.mail.read(mailbox, cursor.offset, { wait, signal });
    if (page === "not held") return undefined;
    // A new topic may have as many records as the old one had. A reader that waits finds out with the next.
    if (cursor.anchor !== undefined && (wait === 0 || page.records.length > 0)) {
      if (!(await this.isAnchored(mailbox, cursor, signal))) return undefined;
    }
    return { records: page.records, from: cursor, end: page.end };
  }

  async #startOver(mailbox: number, signal: AbortSignal): Promise<Reading> {
    const first = await this.first(mailbox, signal);
    const reading = await this.#readAt(mailbox, { offset: first }, 0, signal);
    if (!reading) throw new UnavailableError(`the relay ${this.mail.http.url} does not hold the mail that it offers`);
    return reading;
  }
}
