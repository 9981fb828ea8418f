/** Raises a receiver's mark as its mailboxes are read, and says under which one a record was first read. */

import { messageId } from "../../format/mail/message.js";
import type { MailRecord } from "../../format/mail/page.js";
import type { Home } from "../home/home.js";
import type { MailReader } from "./mail-reader.js";
import type { Cursor, MailState, Sighting } from "./mail-state.js";
import { oldestUnder, type Mark } from "./marks.js";

interface MarkingParts {
  readonly home: Home;
  readonly reader: MailReader;
  readonly signal: AbortSignal;
}

/** Where a mailbox ended at some moment, and the mark that follows once it is read that far with that edition. */
interface End {
  readonly offset: number;
  readonly mark: Mark;
  readonly edition: string;
}

export class Marking {
  /** The last that each mailbox has been read up to. */
  readonly #ends = new Map<number, End>();
  /** The next. In a busy mailbox, there is a later one by the time that it is reached. */
  readonly #goals = new Map<number, End>();

  constructor(
    private readonly parts: MarkingParts,
    private readonly state: MailState,
  ) {}

  sighting(mailbox: number, { offset, message }: MailRecord): Sighting {
    const held = this.state.markOfHeld(messageId(message));
    return { place: { mailbox, offset }, mark: held ?? this.state.marks.of(mailbox, offset, this.parts.home.holdings) };
  }

  /** For when the cursor has passed the records of a reading, which saw the mailbox end at `seen`. */
  async noteReading(mailbox: number, seen: End, all: readonly number[]): Promise<void> {
    const cursor = this.state.cursor(mailbox, seen.edition)?.offset ?? 0;
    const earlier = this.#goals.get(mailbox);
    const goal = cursor < seen.offset && earlier?.edition === seen.edition ? earlier : seen;
    const isReached = cursor >= goal.offset;
    this.#goals.set(mailbox, isReached ? seen : goal);
    if (isReached) await this.#noteEnd(mailbox, goal, all);
  }

  /** Once all of the mailboxes have been read up to an end, the earliest of those moments counts. */
  async #noteEnd(mailbox: number, end: End, all: readonly number[]): Promise<void> {
    const { holdings, edition } = this.parts.home;
    this.#ends.set(mailbox, end);
    const cursors = new Map<number, Cursor>();
    let earliest = end.mark;
    for (const each of all) {
      const [last, cursor] = [this.#ends.get(each), this.state.cursor(each, edition)];
      if (last?.edition !== edition || !cursor) return;
      cursors.set(each, cursor);
      if (oldestUnder(last.mark, holdings.lineage) < oldestUnder(earliest, holdings.lineage)) earliest = last.mark;
    }
    if (this.state.marks.raise(earliest, cursors, holdings)) await this.state.save();
  }

  /** The reading may be of a topic that has been made anew. Saved with the mailbox's next cursor. */
  async noteStartingOver(mailbox: number): Promise<void> {
    const { reader, signal } = this.parts;
    const end = this.state.marks.endOf(mailbox);
    this.#ends.delete(mailbox);
    this.#goals.delete(mailbox);
    if (end && !(await reader.isAnchored(mailbox, end, signal))) this.state.marks.forget(mailbox);
  }
}
