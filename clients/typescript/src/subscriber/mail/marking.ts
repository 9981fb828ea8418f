/**
 * Raises a receiver's mark as its mailboxes are read, and says under which one a record was first read.
 *
 * A record counts as read when it is fetched. So the mark can rise while the cursor waits for a caller, who may never
 * come back.
 */

import { messageId } from "../../format/mail/message.js";
import type { MailRecord } from "../../format/mail/page.js";
import type { Home } from "../home/home.js";
import type { MailReader } from "./mail-reader.js";
import type { Cursor, MailState, Sighting } from "./mail-state.js";
import { oldestUnder, type Goal, type Mark } from "./marks.js";

interface MarkingParts {
  readonly home: Home;
  readonly reader: MailReader;
  readonly signal: AbortSignal;
}

/** How far a mailbox has been fetched with an edition of the home. */
interface Progress {
  readonly fetched: Cursor;
  readonly edition: string;
  /** The one that follows from the last moment whose mail has all been fetched. */
  readonly mark?: Mark;
}

export class Marking {
  readonly #progress = new Map<number, Progress>();

  constructor(
    private readonly parts: MarkingParts,
    private readonly state: MailState,
  ) {}

  sighting(mailbox: number, { offset, message }: MailRecord): Sighting {
    const held = this.state.markOfHeld(messageId(message));
    return { place: { mailbox, offset }, mark: held ?? this.state.marks.of(mailbox, offset, this.parts.home.holdings) };
  }

  /** For a reading that has fetched the records before `fetched`, and saw the mailbox end at `seen`. */
  async noteReading(mailbox: number, fetched: Cursor, seen: Goal, edition: string): Promise<void> {
    const { holdings } = this.parts.home;
    const { goals, marks } = this.state;
    const stored = goals.get(`${mailbox}`);
    const kept = stored && marks.wouldRaise(stored.mark, holdings) ? stored : undefined;
    const reached = [seen, kept].find((goal) => goal && fetched.offset >= goal.offset);
    const before = this.#progress.get(mailbox);
    const earlier = before?.edition === edition && before.fetched.offset <= fetched.offset ? before.mark : undefined;
    this.#progress.set(mailbox, { fetched, edition, mark: reached?.mark ?? earlier });
    if (!kept && !reached && marks.wouldRaise(seen.mark, holdings)) {
      goals.set(`${mailbox}`, seen);
      await this.state.save();
    }
  }

  /** Once all of the mailboxes have been read up to an end, the earliest of those moments counts. */
  async raise(all: readonly number[]): Promise<void> {
    const { holdings, edition } = this.parts.home;
    const cursors = new Map<number, Cursor>();
    const marks: Mark[] = [];
    for (const mailbox of all) {
      const progress = this.#progress.get(mailbox);
      if (progress?.edition !== edition || !progress.mark) return;
      cursors.set(mailbox, progress.fetched);
      marks.push(progress.mark);
    }
    const [earliest] = marks.sort((a, b) => oldestUnder(a, holdings.lineage) - oldestUnder(b, holdings.lineage));
    if (earliest && this.state.marks.raise(earliest, cursors, holdings)) await this.state.save();
  }

  /** The reading may be of a topic that has been made anew. Saved with the mailbox's next cursor. */
  async noteStartingOver(mailbox: number, first: number): Promise<void> {
    this.#progress.delete(mailbox);
    this.state.goals.delete(`${mailbox}`);
    await this.checkTheMarks(mailbox, first);
    if (first >= (this.state.marks.endOf(mailbox)?.offset ?? 0)) this.state.marks.forget(mailbox);
  }

  /** For after records from `first` on have been fetched, and before they are judged: the topic may be a new one. */
  async checkTheMarks(mailbox: number, first: number): Promise<void> {
    const { reader, signal } = this.parts;
    const end = this.state.marks.endOf(mailbox);
    if (end && first < end.offset && !(await reader.isAnchored(mailbox, end, signal))) this.state.marks.forget(mailbox);
  }
}
